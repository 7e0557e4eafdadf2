// Utilities that keep the items of a sorted list still while a user aims at one.

/** Measures the time since the last pointer, key or focus event in a node. */
export class IdleTimer {
  #lastEventTime = -Infinity;

  constructor(node) {
    for (const type of ["pointermove", "pointerdown", "keydown", "focusin"]) {
      node.addEventListener(type, () => (this.#lastEventTime = performance.now()));
    }
  }

  get idleMs() {
    return performance.now() - this.#lastEventTime;
  }

  expire() {
    this.#lastEventTime = -Infinity;
  }
}

/**
 * Return `items` with each one that `isPinned` at the index of its key in `previousKeys`.
 * The other items, and those with new keys, fill the remaining indices in their own order.
 */
export function pinItems(items, previousKeys, getKey, isPinned) {
  const indices = new Map(previousKeys.map((key, index) => [key, index]));
  const getIndex = (item) => indices.get(getKey(item));
  const pinned = new Set(items.filter((item) => indices.has(getKey(item)) && isPinned(item)));
  const result = items.filter((item) => !pinned.has(item));
  for (const item of [...pinned].sort((a, b) => getIndex(a) - getIndex(b))) {
    result.splice(getIndex(item), 0, item);
  }
  return result;
}
