// The look-back: hours of a stream's trends on one time axis, with its alarms marked.

import { markTitle } from "./alarms.js";
import { Poll, get, lastDaemonTime } from "./api.js";
import { fixedAxis, linePath, logAxis, svg } from "./chart.js";
import { Keyed, NO_VALUE, dayAndTime, element, setData, setText } from "./dom.js";
import { formatEventTime, formatRecordTime, isAheadOfClock } from "./times.js";

const POLL_MS = 10_000;
const HEIGHT = 66;
const MARGIN = { left: 42, right: 12, top: 6, bottom: 6 };
const BRIDGED = 2; // missing points that a line passes over
const TICKS_S = [60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 14_400, 21_600, 43_200];
const TICK_PX = 70;
const STYLES = ["first", "second", "third", "latest", "fifth", "sixth"];
const RATIO_TICKS = [0.01, 1, 100];

// Each has a name, a unit, the digits of its values, and what it draws.
const ROWS = [
  ["Rate", "bpm", 0, rate],
  ["Ectopy", "a minute", 0, ectopy],
  ["T²", "divided by its limit", 2, (past) => statistic(past, "t2")],
  ["SPE", "divided by its limit", 2, (past) => statistic(past, "spe")],
  ["ST", "mV", 2, stLevels],
  ["QTc", "ms", 0, ({ columns }) => linear([["Fridericia", columns.qtc_ms]], 20)],
];

function rate({ columns }) {
  const range = [columns.lowest_bpm, columns.highest_bpm];
  return { series: [["mean", columns.heart_rate_bpm]], range, y: snugAxis(range.flat(), 10) };
}

function ectopy({ columns }) {
  const series = Object.entries({ S: columns.s_per_minute, V: columns.v_per_minute });
  return linear(series, 10, [0, 10]);
}

function statistic({ columns }, name) {
  const series = ["features", "shape"].map((model) => [model, columns[`${model}_${name}`]]);
  return { series, y: logAxis(RATIO_TICKS), limit: 1 };
}

function stLevels({ columns, leads }) {
  const series = leads.map((lead, place) => [lead, columns.st_mv[place]]);
  return linear(series, 0.1, [-0.1, 0.1]);
}

function linear(series, step, shown = []) {
  return { series, y: snugAxis([...shown, ...series.flatMap(([, ys]) => ys)], step) };
}

/** From one multiple of `step` to another. A row is too low for rounder ends. */
function snugAxis(values, step) {
  const known = values.filter((value) => value !== null);
  if (!known.length) return fixedAxis(0, 1, []);
  const first = Math.floor(Math.min(...known) / step);
  const steps = Math.max(Math.ceil(Math.max(...known) / step) - first, 2);
  const ticks = [0, Math.floor(steps / 2), steps].map((count) => (first + count) * step);
  return fixedAxis(ticks[0], ticks[2], ticks);
}

export class Trends {
  #past = null;
  #hours = 0; // as many as the present patient's data has
  #pointed = null; // a time
  #rows;

  /** `open` gets a time that was chosen, and the segment that is shown at that time. */
  constructor(panel, { stream, segment }, open) {
    this.area = panel.querySelector(".trend-rows");
    this.marks = new Keyed(panel.querySelector(".marks"), (mark) => markButton(mark, open));
    this.#rows = ROWS.map(([name, unit]) => {
      const label = element("div", "", element("h3", "", name), element("span", "hint", unit));
      const row = element("div", "trend", label, element("div", "legend"), element("div", "plot"));
      row.ariaLabel = `${name} trend`;
      return row;
    });
    this.area.prepend(...this.#rows);
    this.poll = new Poll(async () => {
      if (document.hidden) return;
      this.#past = await get("trends", { stream, segment, hours: this.#hours || 24, fit: !this.#hours });
      this.#draw();
    }, POLL_MS);
    this.resizes = new ResizeObserver(() => this.#draw());
    this.resizes.observe(this.area);
    this.#listen(panel, (time) => {
      const { segments } = this.#past;
      open(time, (segments.findLast(({ start }) => start <= time) ?? segments[0])?.started);
    });
  }

  close() {
    this.poll.stop();
    this.resizes.disconnect();
  }

  #listen(panel, open) {
    const ranges = [...panel.querySelectorAll("[data-hours]")];
    for (const button of ranges) {
      button.addEventListener("click", () => {
        this.#hours = Number(button.dataset.hours);
        for (const each of ranges) each.ariaPressed = each === button;
        this.poll.hurry();
      });
    }
    const timeAt = ({ clientX }) => {
      const { left, width } = this.#rows[0].lastChild.getBoundingClientRect();
      const share = (clientX - left - MARGIN.left) / (width - MARGIN.left - MARGIN.right);
      return share < 0 || !this.#past ? null : this.#timeOf(Math.min(share, 1));
    };
    this.area.addEventListener("pointermove", (event) => this.#point(timeAt(event)));
    this.area.addEventListener("pointerleave", () => this.#point(null));
    this.area.addEventListener("click", (event) => timeAt(event) && open(timeAt(event)));
    this.area.addEventListener("keydown", (event) => {
      if (!this.#past) return;
      const { start, end, step_s: stepS } = this.#past;
      const steps = { ArrowLeft: -1, ArrowRight: 1, PageUp: -30, PageDown: 30 }[event.key];
      const time = this.#pointed ?? end;
      if (steps) this.#point(Math.min(Math.max(time + steps * stepS, start), end));
      else if (event.key === "Enter") open(time);
      else return;
      event.preventDefault();
    });
  }

  #timeOf = (share) => this.#past.start + share * (this.#past.end - this.#past.start);

  #shareOf = (time) => (time - this.#past.start) / (this.#past.end - this.#past.start);

  /** The time of sample 0 if one fast replay is shown, whose timeline is not the clock's. */
  get #replayOrigin() {
    const { segments, marks, end } = this.#past;
    const isAhead =
      isAheadOfClock(end, lastDaemonTime) ||
      marks.some((mark) => isAheadOfClock(mark.time, mark.wall_time));
    return isAhead && segments.length === 1 ? segments[0].origin : null;
  }

  #draw() {
    const width = this.#rows[0].lastChild.clientWidth;
    if (!this.#past || !width) return;
    const { first, step_s: stepS, marks } = this.#past;
    const span = width - MARGIN.left - MARGIN.right;
    this.xOf = (time) => MARGIN.left + Math.min(Math.max(this.#shareOf(time), 0), 1) * span;
    const origin = this.#replayOrigin;
    const ticks = timeTicks(this.#past, span, origin);
    const xAt = (index) => this.xOf(first + (index + 0.5) * stepS);
    const discharges = marks.filter((mark) => mark.status === "discharged");
    const uprights = [
      ...ticks.map((time) => [this.xOf(time), "rule"]),
      ...discharges.map(({ time }) => [this.xOf(time), "limit"]),
    ];
    this.charts = ROWS.map(([, , , describe]) => describe(this.#past));
    this.charts.forEach((chart, place) => {
      this.#rows[place].lastChild.replaceChildren(drawing(chart, width, xAt, uprights));
    });
    const formatTick = (time) =>
      origin === null ? clockMinute(time) : formatRecordTime(Math.round(time - origin));
    const label = (time) =>
      svg("text", { x: this.xOf(time), y: 13, "text-anchor": "middle" }, formatTick(time));
    const clear = ticks.filter((time) => this.xOf(time) < width - 24);
    const axis = svg("svg", { width, height: 18 }, ...clear.map(label));
    this.area.querySelector(".times").replaceChildren(axis);
    this.marks.show(marks, (mark) => `${mark.time} ${mark.message}`, (button, mark) => {
      button.style.left = `${this.xOf(mark.time)}px`;
    });
    this.#point(this.#pointed);
  }

  /** The legends give the values at a time, or with none the latest. */
  #point(time) {
    this.#pointed = time;
    if (!this.charts) return;
    const { first, step_s: stepS, end } = this.#past;
    const indexOf = (each) => Math.floor((each - first) / stepS);
    const index = indexOf(time ?? end);
    const discharge = this.#past.marks.findLast((mark) => mark.status === "discharged");
    const latest = Math.max(index - BRIDGED, discharge ? indexOf(discharge.time) + 1 : 0);
    this.charts.forEach(({ series }, place) => {
      const keys = series.map(([name, ys], i) => {
        const near = ys.slice(Math.max(time ? index : latest, 0), index + 1);
        const value = near.findLast((y) => y !== null)?.toFixed(ROWS[place][2]) ?? NO_VALUE;
        return element("span", STYLES[i % STYLES.length], `${name} `, element("strong", "", value));
      });
      this.#rows[place].querySelector(".legend").replaceChildren(...keys);
    });
    const cursor = this.area.querySelector(".cursor");
    cursor.hidden = time === null;
    if (time === null) return;
    cursor.style.left = `${this.#rows[0].lastChild.offsetLeft + this.xOf(time)}px`;
    setData(cursor, { side: this.#shareOf(time) > 0.5 ? "left" : "right" });
    const origin = this.#replayOrigin;
    const text = origin === null ? dayAndTime(time) : `record ${formatRecordTime(time - origin)}`;
    setText(cursor.firstChild, text);
  }
}

function markButton(mark, open) {
  const button = element("button", "mark");
  button.ariaLabel = `${markTitle(mark)} at ${formatEventTime(mark)}`;
  button.title = `${formatEventTime(mark)}  ${mark.message}`;
  setData(button, { priority: mark.priority ?? "" });
  button.addEventListener("click", () => open(mark.time, mark.segment));
  return button;
}

const clockMinute = (time) =>
  new Date(time * 1000).toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit" });

/** Round times by the local clock, or from `origin` unless that is null. */
function timeTicks({ start, end }, spanPx, origin) {
  const step = TICKS_S.find((s) => (s / (end - start)) * spanPx >= TICK_PX) ?? TICKS_S.at(-1);
  const zone = origin ?? new Date(end * 1000).getTimezoneOffset() * 60;
  const ticks = [];
  for (let t = Math.ceil((start - zone) / step) * step + zone; t <= end; t += step) ticks.push(t);
  return ticks.filter((time) => time >= (origin ?? start));
}

function drawing({ series, y, range, limit }, width, xAt, uprights) {
  const yOf = (value) =>
    HEIGHT - MARGIN.bottom - y.share(value) * (HEIGHT - MARGIN.top - MARGIN.bottom);
  const path = (style, d) => svg("path", { class: style, d });
  const across = (value) => `M${MARGIN.left} ${yOf(value)}H${width - MARGIN.right}`;
  const chart = svg("svg", { width, height: HEIGHT });
  for (const tick of y.ticks) {
    const place = { x: MARGIN.left - 6, y: yOf(tick) + 4, "text-anchor": "end" };
    chart.append(path(tick === limit ? "limit" : "rule", across(tick)));
    chart.append(svg("text", place, y.label(tick)));
  }
  for (const [x, style] of uprights) chart.append(path(style, `M${x} 0V${HEIGHT}`));
  if (range) {
    const bar = (low, i) => (low === null ? "" : `M${xAt(i)} ${yOf(low)}V${yOf(range[1][i])}`);
    chart.append(path("range first", range[0].map(bar).join("")));
  }
  series.forEach(([, ys], place) => {
    chart.append(path(`series ${STYLES[place % STYLES.length]}`, linePath(ys, xAt, yOf, BRIDGED)));
  });
  return chart;
}
