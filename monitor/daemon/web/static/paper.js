// Paints a span of a recording on ECG paper, with its labels, marks and calipers.

import { markTitle } from "./alarms.js";
import { clockTime } from "./dom.js";
import { formatRecordTime } from "./times.js";
import { FONT, drawLabels, drawTrace, fittingGain, resized } from "./trace.js";

const TOP_PX = 34; // for the marks and the beats' labels
const BOTTOM_PX = 18; // for the times
const TIME_LABEL_PX = 90;

export const describeMark = (mark) => `${markTitle(mark)} ${formatRecordTime(mark.t)}`;

/** `view` has `start` in seconds, `speed` in mm/s, a `gain` or null, `marks` and `calipers`. */
export function paint(canvas, recording, view) {
  const style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--${name}`);
  const mm = parseFloat(colour("mm"));
  const width = canvas.clientWidth;
  const pxPerS = view.speed * mm;
  const stop = view.start + width / pxPerS;
  const leads = recording.leads(view.start, stop);
  const rowPx = (leads.length > 3 ? 25 : 35) * mm;
  const height = TOP_PX + rowPx * (leads.length || view.rows) + BOTTOM_PX;
  canvas.style.height = `${height}px`;
  const context = resized(canvas, width, height);
  const sheet = { context, width, height, mm, colour, x: (time) => (time - view.start) * pxPerS };

  const traces = tracesOf(recording, view.start, stop, leads.length);
  const tallest = Math.max(0, ...traces.map(({ low, high }) => high - low));
  const gain = view.gain ?? fittingGain(tallest, (1.2 * rowPx) / mm);
  const timeline = recording.getTimeline(view.start);
  grid(sheet, view.start, pxPerS, timeline?.isAhead ? timeline.origin : null);
  traces.forEach((trace, row) => {
    const top = TOP_PX + row * rowPx;
    const yAt = (i) => top + rowPx * 0.6 - (trace.values[i] - trace.level) * gain * mm;
    drawTrace(context, 0, trace.values.length - 1, (i) => sheet.x(trace.times[i]), yAt);
    tag(sheet, leads[row].slice(0, 40), 4, top + 4, colour("text"));
  });
  drawLabels(context, recording.beats, ({ time }) => sheet.x(time), TOP_PX - 4);
  for (const mark of view.marks.filter(({ time }) => time >= view.start && time <= stop)) {
    const ink = colour(mark.priority ?? "text");
    upright(sheet, sheet.x(mark.time), ink);
    tag(sheet, describeMark(mark), sheet.x(mark.time) + 3, 2, ink);
  }
  if (view.calipers) calipers(sheet, view.calipers);
  return { rows: leads.length, gain, pxPerS, pxPerMv: gain * mm, stop };
}

/** Each lead's samples, NaN at breaks. Its median is its level, since the signal is unfiltered. */
function tracesOf(recording, start, stop, count) {
  const times = [];
  const leads = Array.from({ length: count }, () => []);
  recording.each(start, stop, (time, values, at, follows) => {
    if (!follows) [times, ...leads].forEach((list) => list.push(NaN));
    times.push(time);
    leads.forEach((list, lead) => list.push(values[at + lead]));
  });
  return leads.map((values) => {
    const sorted = Float32Array.from(values.filter(Number.isFinite)).sort();
    const [low = 0, level = 0, high = 0] = [0, sorted.length >> 1, -1].map((i) => sorted.at(i));
    return { times, values, low, level, high };
  });
}

/**
 * The lines move with the signal, and a bold one falls on each labelled second. The labels count
 * from `origin`, or are clock times if that is null.
 */
function grid({ context, width, height, mm, colour, x }, start, pxPerS, origin) {
  const everyS = 2 ** Math.max(Math.ceil(Math.log2(TIME_LABEL_PX / pxPerS)), 0);
  const zero = origin ?? 0;
  const first = zero + Math.floor((start - zero) / everyS) * everyS;
  const formatTime = (time) =>
    origin === null ? clockTime(new Date(time * 1000)) : formatRecordTime(Math.round(time - zero));
  for (const [step, name] of [[mm, "fine"], [5 * mm, "bold"]]) {
    context.fillStyle = colour(name);
    for (let at = x(first); at < width; at += step) {
      context.fillRect(Math.round(at), TOP_PX, 1, height - TOP_PX - BOTTOM_PX);
    }
    for (let y = TOP_PX; y <= height - BOTTOM_PX; y += step) context.fillRect(0, y, width, 1);
  }
  Object.assign(context, { fillStyle: colour("dim"), font: FONT, textAlign: "left" });
  for (let time = first; x(time) < width; time += everyS) {
    context.fillRect(Math.round(x(time)), height - BOTTOM_PX, 1, 8);
    context.fillText(formatTime(time), x(time) + 4, height - 4);
  }
}

function calipers(sheet, { from, to }) {
  const { context, colour, x } = sheet;
  for (const leg of [from, to]) upright(sheet, x(leg.time), colour("text"));
  for (const leg of [from, to]) context.fillRect(x(from.time), leg.y, x(to.time) - x(from.time), 1);
}

function upright({ context, height }, x, ink) {
  context.fillStyle = ink;
  context.fillRect(Math.round(x), 0, 1, height - BOTTOM_PX);
}

function tag({ context, colour, width }, text, x, y, ink) {
  Object.assign(context, { font: FONT, textAlign: "left", fillStyle: colour("page") });
  const size = context.measureText(text).width + 6;
  const left = Math.min(x, width - size);
  context.fillRect(left, y, size, 15);
  context.fillStyle = ink;
  context.fillText(text, left + 3, y + 11);
}
