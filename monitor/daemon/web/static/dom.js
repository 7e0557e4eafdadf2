// Small helpers. Text reaches the page through these alone, never as markup.

export const NO_VALUE = "– –";

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export const fromTemplate = (id) => byId(id).content.cloneNode(true);

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setData(node, values) {
  for (const [key, value] of Object.entries(values)) {
    if (node.dataset[key] !== String(value)) node.dataset[key] = value;
  }
}

/** Show a line of text, or hide its node if there is none. */
export function setNotice(node, text) {
  setText(node, text);
  node.hidden = !text;
}

/** Give `parent` these children in this order, moving few and keeping the keyboard's focus. */
export function arrange(parent, children) {
  const focused = document.activeElement;
  const wanted = new Set(children);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const child of children) {
    // One that has dropped down the order steps aside, so that the rest need not move.
    if (next && next !== child && next.nextElementSibling === child) {
      next.remove();
      next = child;
    }
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
  if (focused !== document.activeElement && focused?.isConnected) {
    focused.focus({ preventScroll: true });
  }
}

/** Keeps a node for each item of a list, so that a node lives as long as its item. */
export class Keyed {
  #parent;
  #make;
  #nodes = new Map();

  constructor(parent, make) {
    this.#parent = parent;
    this.#make = make;
  }

  show(items, keyOf, update) {
    const nodes = new Map();
    for (const item of items) {
      const node = this.#nodes.get(keyOf(item)) ?? this.#make(item);
      update(node, item);
      nodes.set(keyOf(item), node);
    }
    this.#nodes = nodes;
    arrange(this.#parent, [...nodes.values()]);
  }
}

export const clockTime = (date) => date.toLocaleTimeString("en-GB");

/** A Unix time, with its day unless that is today. */
export function dayAndTime(time) {
  const date = new Date(time * 1000);
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? clockTime(date) : `${date.toLocaleDateString()} ${clockTime(date)}`;
}

export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** Without what is null or undefined. */
export const queryString = (values) =>
  new URLSearchParams(Object.entries(values).filter(([, value]) => value != null));

/** With a segment, it leads to that segment alone. */
export const streamLink = (stream, segment) => `#${queryString({ stream, segment })}`;

/** A stream's id, with a mark for each space that the eye would miss. */
export const visibleId = (id) => id.replace(/^ +| +$| {2,}/g, (run) => "␣".repeat(run.length));
