// Links to the segments that have ended: the whole ward's, or one stream's.

import { Poll, get } from "./api.js";
import { Keyed, dayAndTime, element, setText, streamLink, visibleId } from "./dom.js";

const POLL_MS = 10_000;
const LIMIT = 100;

export class Segments {
  #segments = [];
  #wanted = "";

  constructor(panel, stream) {
    this.panel = panel;
    this.list = new Keyed(panel.querySelector("ol"), row);
    this.poll = new Poll(async () => {
      if (document.hidden || panel.parentElement.hidden) return;
      const { segments } = await get("segments", { stream, limit: LIMIT });
      this.#segments = segments.filter(({ end }) => end !== null);
      this.filter(this.#wanted);
    }, POLL_MS);
  }

  close() {
    this.poll.stop();
  }

  /** By a part of the name, in lower case. */
  filter(wanted) {
    this.#wanted = wanted;
    const found = this.#segments.filter(({ stream }) => stream.toLowerCase().includes(wanted));
    this.list.show(found, ({ stream, started }) => `${started} ${stream}`, showRow);
    this.panel.hidden = !found.length;
  }
}

function row({ stream, start, end }) {
  const seconds = Math.round(end - start);
  const length = seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
  const facts = [element("time", "", dayAndTime(start)), element("span", "", length)];
  const parts = [element("strong", "", visibleId(stream)), ...facts, element("span", "hint")];
  return element("li", "", element("a", "", ...parts));
}

function showRow({ firstChild: link }, { stream, started, recorded }) {
  link.href = streamLink(stream, started);
  setText(link.lastChild, recorded ? "ECG and trends" : "trends only; --record keeps the ECG");
}
