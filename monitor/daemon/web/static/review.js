// The recorded ECG of one moment. It scrolls and zooms, has calipers, and can be downloaded.

import { Poll, get } from "./api.js";
import { dayAndTime, element, setData, setText } from "./dom.js";
import { describeMark, paint } from "./paper.js";
import { Recording } from "./recording.js";
import { formatRecordTime } from "./times.js";

const SPEEDS = [3.125, 6.25, 12.5, 25, 50, 100, 200]; // mm/s
const POLL_MS = 1000;
const MARKS_POLL_MS = 10_000;
const LEAD_UP = 0.6; // the share of the view that is before the chosen moment
const WHEEL_NOTCH = 60; // of a wheel's travel, for one step of zoom
const NOTHING = "Nothing is recorded at this time.";
const NOT_RECORDED = "This stream is not being recorded. Start the daemon with --record.";

export class Review {
  isRecorded = true;
  #view = { start: 0, speed: 25, gain: null, rows: 2, marks: [], calipers: null };
  #scale = null; // as last painted
  #failure = "";
  #frame = 0;

  constructor(panel, stream) {
    Object.assign(this, { panel, stream, canvas: panel.querySelector("canvas") });
    this.recording = new Recording(stream);
    this.poll = new Poll(() => this.#fetch(), POLL_MS);
    this.marksPoll = new Poll(() => this.#fetchMarks(), MARKS_POLL_MS);
    this.resizes = new ResizeObserver(() => this.#redraw());
    this.resizes.observe(panel);
    this.#listenToControls();
    this.#listenToPointer();
  }

  close() {
    this.poll.stop();
    this.marksPoll.stop();
    this.resizes.disconnect();
  }

  get segment() {
    return this.recording.segment;
  }

  open(time, segment) {
    if (segment !== this.segment) {
      this.recording = new Recording(this.stream, segment);
      this.#view.marks = [];
    }
    this.marksPoll.hurry();
    if (this.panel.hidden) this.opener = document.activeElement;
    this.panel.hidden = false;
    this.#setCalipers(false);
    this.#draw();
    this.#moveTo(time - LEAD_UP * this.#spanS);
    this.canvas.focus({ preventScroll: true });
    this.panel.scrollIntoView({ block: "nearest" });
  }

  #find = (selector) => this.panel.querySelector(selector);

  get #spanS() {
    return this.canvas.clientWidth / this.#scale.pxPerS;
  }

  hide() {
    if (this.panel.hidden) return;
    this.panel.hidden = true;
    this.opener?.focus();
  }

  #moveTo(start) {
    this.#view.start = start;
    this.#redraw();
    this.poll.hurry();
  }

  #scroll = (spans) => this.#moveTo(this.#view.start + spans * this.#spanS);

  /** The time at `share` of the width stays in its place. */
  #zoom(steps, share = 0.5) {
    const view = this.#view;
    const speed = SPEEDS[SPEEDS.indexOf(view.speed) + steps] ?? view.speed;
    const start = view.start + share * this.#spanS * (1 - view.speed / speed);
    Object.assign(view, { speed, start });
    this.#draw();
    this.poll.hurry();
  }

  /** They start on the two beats in the middle, if there are any. */
  #setCalipers(on) {
    this.#find('[data-do="calipers"]').ariaPressed = on;
    setData(this.canvas, { calipers: on });
    this.#view.calipers = null;
    if (on) {
      const middle = this.#view.start + this.#spanS / 2;
      const isVisible = ({ time }) => Math.abs(time - middle) < this.#spanS / 2;
      const times = this.recording.beats.filter(isVisible).map(({ time }) => time);
      const from = times.findLast((time) => time <= middle) ?? middle - this.#spanS / 8;
      const to = times.find((time) => time > middle) ?? middle + this.#spanS / 8;
      const y = this.canvas.clientHeight / 2;
      this.#view.calipers = { from: { time: from, y }, to: { time: to, y } };
    }
    this.#redraw();
  }

  #nudge(leg, pixels) {
    if (this.#view.calipers) this.#view.calipers[leg].time += pixels / this.#scale.pxPerS;
    this.#redraw();
  }

  #download() {
    const { start } = this.#view;
    const link = element("a");
    const text = this.recording.csv(start, this.#scale.stop);
    const local = new Date(start * 1000).toLocaleString("sv").replace(" ", "T").replaceAll(":", "");
    link.download = `${this.stream.replace(/[^-\w]/g, "_")}-${local}.csv`;
    link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
    link.click();
    URL.revokeObjectURL(link.href);
  }

  #listenToControls() {
    const actions = {
      earlier: () => this.#scroll(-0.8),
      later: () => this.#scroll(0.8),
      out: () => this.#zoom(-1),
      in: () => this.#zoom(1),
      calipers: () => this.#setCalipers(!this.#view.calipers),
      download: () => this.#download(),
      close: () => this.hide(),
    };
    const keys = {
      ArrowLeft: () => this.#scroll(-0.1),
      ArrowRight: () => this.#scroll(0.1),
      PageUp: actions.earlier,
      PageDown: actions.later,
      "-": actions.out,
      "+": actions.in,
      "=": actions.in,
      c: actions.calipers,
      "[": () => this.#nudge("from", -1),
      "]": () => this.#nudge("from", 1),
      ",": () => this.#nudge("to", -1),
      ".": () => this.#nudge("to", 1),
      Escape: actions.close,
    };
    this.panel.addEventListener("click", (event) => actions[event.target.dataset.do]?.());
    this.panel.addEventListener("keydown", (event) => {
      const isOthers = event.ctrlKey || event.metaKey || event.target.matches("select");
      if (isOthers || !keys[event.key]) return;
      event.preventDefault();
      event.stopPropagation();
      keys[event.key]();
    });
    this.#find("select").addEventListener("change", ({ target }) => {
      this.#view.gain = Number(target.value) || null;
      this.#redraw();
    });
  }

  #listenToPointer() {
    const { canvas } = this;
    const view = this.#view;
    const place = ({ offsetX, offsetY }) => ({
      time: view.start + offsetX / this.#scale.pxPerS,
      y: offsetY,
    });
    let grabbed;
    let travel = 0;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      grabbed = place(event);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      if (view.calipers) view.calipers = { from: grabbed, to: place(event) };
      this.#moveTo(view.start + (view.calipers ? 0 : grabbed.time - place(event).time));
    });
    canvas.addEventListener("wheel", (event) => {
      const { deltaX, deltaY, shiftKey, ctrlKey, offsetX } = event;
      if (shiftKey || Math.abs(deltaX) > Math.abs(deltaY)) {
        this.#scroll((deltaX || deltaY) / canvas.clientWidth);
      } else if (!ctrlKey && document.activeElement !== canvas) {
        return; // somebody is scrolling past
      } else if (Math.abs((travel += deltaY)) >= WHEEL_NOTCH) {
        this.#zoom(-Math.sign(travel), offsetX / canvas.clientWidth);
        travel = 0;
      }
      event.preventDefault();
    });
  }

  async #fetch() {
    if (this.panel.hidden || !this.#scale) return;
    const span = [this.#view.start, this.#view.start + this.#spanS];
    if (this.recording.has(...span)) return;
    this.#failure = "";
    try {
      await this.recording.load(...span);
    } catch (error) {
      this.#failure = `No ECG: ${error.message}.`;
    }
    this.#redraw();
  }

  async #fetchMarks() {
    const { stream, segment } = this;
    if (this.panel.hidden || !segment) return;
    const { marks } = await get("marks", { stream, segment });
    if (segment === this.segment) this.#view.marks = marks;
    this.#redraw();
  }

  #redraw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => this.#draw());
  }

  #draw() {
    if (!this.canvas.clientWidth) return;
    const view = this.#view;
    const { rows, gain, stop } = (this.#scale = paint(this.canvas, this.recording, view));
    view.rows = rows || view.rows;
    const absence = this.isRecorded ? NOTHING : NOT_RECORDED;
    const isKnown = this.recording.covers(view.start, stop);
    setText(this.#find(".absent"), rows ? "" : this.#failure || (isKnown ? absence : "Loading…"));
    setText(this.#find("time"), formatPosition(view.start, this.recording.getTimeline(view.start)));
    const visibleMarks = view.marks.filter(({ time }) => time >= view.start && time <= stop);
    this.canvas.ariaDescription = visibleMarks.map(describeMark).join(", ");
    setText(this.#find(".scale"), `${view.speed} mm/s · ${gain} mm/mV · unfiltered`);
    setText(this.#find("output"), view.calipers ? reading(view.calipers, this.#scale) : "");
    this.#find('[data-do="download"]').disabled = !rows;
  }
}

/** Return the time into the record at `time`, after its clock time unless it is a fast replay. */
function formatPosition(time, timeline) {
  if (!timeline) return dayAndTime(time);
  const recordTime = `record ${formatRecordTime(time - timeline.origin)}`;
  return timeline.isAhead ? recordTime : `${dayAndTime(time)} · ${recordTime}`;
}

function reading({ from, to }, { pxPerMv }) {
  const seconds = Math.abs(to.time - from.time);
  const rate = seconds >= 0.1 ? [`${(60 / seconds).toFixed(0)} bpm`] : [];
  const height = `${((from.y - to.y) / pxPerMv).toFixed(2)} mV`;
  return [`${(seconds * 1000).toFixed(0)} ms`, ...rate, height].join(" · ");
}
