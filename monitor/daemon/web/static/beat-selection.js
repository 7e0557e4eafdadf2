// Pauses a stream's charts, and selects one of their beats by button or key.

import { get } from "./api.js";
import { clockTime, setText } from "./dom.js";

const RATIO_NAMES = ["features_t2", "features_spe", "shape_t2", "shape_spe"];
const LIVE_HINT = "Click a beat in a chart, or use the arrow keys.";
const KEY_ACTIONS = {
  ArrowLeft: "previous",
  ArrowRight: "next",
  PageUp: "previousOutlier",
  PageDown: "nextOutlier",
  Home: "first",
  End: "last",
};

export const isOutlier = (beat) => RATIO_NAMES.some((name) => beat[name] > 1);

export class BeatSelection {
  /** While paused: the stream's `detail` at the pause, its `beats` and their `times_ms`. */
  snapshot = null;
  #index = 0;
  #pausing = null; // a promise that `snapshot` is set
  #section;
  #getDetail;
  #onChange;

  /** `getDetail` returns the latest response of /api/stream, and `onChange` redraws the charts. */
  constructor(section, getDetail, onChange) {
    this.#section = section;
    this.#getDetail = getDetail;
    this.#onChange = onChange;
    section.addEventListener("click", ({ target }) => {
      const { select: action } = target.dataset;
      if (action === "toggle" && this.#pausing) this.resume();
      else if (action) this.#applyAction(action);
    });
    section.addEventListener("keydown", (event) => this.#handleKey(event));
    this.#showStatus(LIVE_HINT);
  }

  /** The selected beat, as in /api/beats. Undefined while the charts are live. */
  get beat() {
    return this.snapshot?.beats[this.#index];
  }

  /** Pause, and select the beat that is nearest to `sample`. */
  async selectSample(sample) {
    if (!(await this.#pause())) return;
    const distances = this.snapshot.beats.map((beat) => Math.abs(beat.sample - sample));
    this.#selectIndex(distances.indexOf(Math.min(...distances)));
  }

  resume() {
    this.snapshot = this.#pausing = null;
    this.#showStatus(LIVE_HINT);
    this.#onChange();
  }

  #handleKey(event) {
    if (event.altKey || event.ctrlKey || event.metaKey || event.target.matches("select")) return;
    if (event.key === "Escape" && this.#pausing) this.resume();
    else if (KEY_ACTIONS[event.key]) this.#applyAction(KEY_ACTIONS[event.key]);
    else return;
    event.preventDefault();
    event.stopPropagation();
  }

  async #applyAction(action) {
    if (!(await this.#pause())) return;
    const { beats } = this.snapshot;
    const current = this.#index;
    const indices = {
      previous: current - 1,
      next: current + 1,
      previousOutlier: beats.findLastIndex((beat, index) => index < current && isOutlier(beat)),
      nextOutlier: beats.findIndex((beat, index) => index > current && isOutlier(beat)),
      first: 0,
      last: beats.length - 1,
    };
    this.#selectIndex(beats[indices[action]] ? indices[action] : current);
  }

  #selectIndex(index) {
    const { beats, time } = this.snapshot;
    this.#index = index;
    const position = beats.length ? `Beat ${index + 1} of ${beats.length}.` : "There is no beat.";
    this.#showStatus(`Paused at ${clockTime(time)}. ${position}`);
    this.#onChange();
  }

  /** Return whether the charts are paused. The daemon soon drops old beats, so all are fetched. */
  async #pause() {
    const detail = this.#getDetail();
    if (!detail) return false;
    if (!this.#pausing) {
      const pausing = get("beats", { stream: detail.stream }).then(
        (response) => pausing === this.#pausing && this.#setSnapshot(detail, response),
        (error) => {
          this.#pausing = null;
          this.#showStatus(`Could not pause: ${error.message}.`);
        },
      );
      this.#pausing = pausing;
    }
    await this.#pausing;
    return this.snapshot !== null;
  }

  #setSnapshot(detail, { times_ms, beats: fetchedBeats }) {
    const bySample = new Map(fetchedBeats.map((beat) => [beat.sample, beat]));
    const columns = Object.entries(detail.beats);
    const getRow = (index) => Object.fromEntries(columns.map(([name, all]) => [name, all[index]]));
    // The oldest beats of the charts may have been dropped since they were drawn.
    const beats = detail.beats.sample.map((sample, index) => bySample.get(sample) ?? getRow(index));
    this.snapshot = { detail: { ...detail, isPaused: true }, times_ms, beats, time: new Date() };
    this.#index = beats.length - 1;
  }

  #showStatus(text) {
    const isPaused = this.snapshot !== null;
    setText(this.#section.querySelector('[role="status"]'), text);
    setText(this.#section.querySelector('[data-select="toggle"]'), isPaused ? "Resume" : "Pause");
  }
}
