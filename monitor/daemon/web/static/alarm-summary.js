// The text of one current alarm: its headline, when it began, its episode count and its message.

import { formatMessage, headline } from "./alarms.js";
import { get } from "./api.js";
import { dayAndTime, setText } from "./dom.js";
import { formatEventTime } from "./times.js";

const MAX_EVENTS = 500; // the daemon's limit for one request

export class AlarmSummary {
  #node;
  #alarm;
  #fetchedId = null;
  #raisedEvents = [];

  /** It fills the `.headline`, `.onset` and `.message` of `node`. */
  constructor(node) {
    this.#node = node;
  }

  /** Show `alarm`, or nothing if it is undefined. The journal is read only if `isVisible`. */
  show(alarm, isVisible = true) {
    if (alarm?.id !== this.#alarm?.id) [this.#raisedEvents, this.#fetchedId] = [[], null];
    this.#alarm = alarm;
    if (alarm && isVisible && alarm.id !== this.#fetchedId) this.#fetchEpisodes(alarm);
    this.#render();
  }

  async #fetchEpisodes(alarm) {
    const { stream, kind, priority, id } = alarm;
    this.#fetchedId = id;
    const { alarms: events } = await get("alarms", { stream, kind, priority, limit: MAX_EVENTS })
      // The page reports a lost connection elsewhere.
      .catch(() => ({ alarms: [] }));
    const raisedEvents = selectEpisodes(events, alarm);
    if (id !== this.#alarm?.id || !raisedEvents.length) {
      if (id === this.#fetchedId) this.#fetchedId = null; // the next `show` retries
      return;
    }
    this.#raisedEvents = raisedEvents;
    this.#render();
  }

  #render() {
    const alarm = this.#alarm;
    const [first] = this.#raisedEvents;
    const repeatCount = this.#raisedEvents.length > 1 ? this.#raisedEvents.length : undefined;
    const onset = this.#node.querySelector(".onset");
    setText(this.#node.querySelector(".headline"), alarm ? headline(alarm, repeatCount) : "");
    setText(this.#node.querySelector(".message"), alarm ? formatMessage(alarm) : "");
    setText(onset, first ? `began ${dayAndTime(first.wall_time)}` : "");
    onset.title = first ? formatEventTime(first) : "";
  }
}

/**
 * Return the `raised` events that `alarm` stands for, from the `events` of its kind and priority.
 * A high-priority episode replaces a latched one, so those count since the last acknowledgement.
 */
function selectEpisodes(events, { id, priority }) {
  const ownIndex = events.findLastIndex((event) => event.id === id && event.state === "raised");
  const untilOwn = events.slice(0, ownIndex + 1);
  if (priority !== "high") return untilOwn.slice(-1);
  const acknowledgedIndex = untilOwn.findLastIndex((event) => event.state === "acknowledged");
  return untilOwn.slice(acknowledgedIndex + 1).filter((event) => event.state === "raised");
}
