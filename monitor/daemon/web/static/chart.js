// Small SVG charts. The style sheet colours each series by its class.

import { element } from "./dom.js";

const HEIGHT = 150;
const SPANS_MIN = [1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 60];
const MARGIN = { left: 38, right: 10, top: 8, bottom: 20 };

export function svg(tag, attributes = {}, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** A line through the points. It passes over fewer than `bridged` nulls, and breaks at more. */
export function linePath(ys, xAt, yOf, bridged = 1) {
  let last = -Infinity;
  const step = (y, i) => {
    if (y === null) return "";
    const point = `${xAt(i).toFixed(1)} ${yOf(y).toFixed(1)}`;
    const joined = i - last <= bridged;
    last = i;
    return joined ? `L${point}` : `M${point}h0`;
  };
  return ys.map(step).join("");
}

/** An axis with round ticks that holds the values, and at least `low` to `high`. */
export function linearAxis(values, low, high) {
  const known = values.filter((value) => value !== null);
  [low, high] = [Math.min(low, ...known), Math.max(high, ...known)];
  const rough = (high - low) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  const ticks = Array.from({ length: last - first + 1 }, (_, i) => (first + i) * step);
  return fixedAxis(ticks[0], ticks.at(-1), ticks);
}

export function fixedAxis(low, high, ticks, label = (tick) => `${+tick.toPrecision(4)}`) {
  return { ticks, label, share: (value) => (value - low) / (high - low) };
}

/** Convert the `samples` of the stream that `detail` describes to minutes from its present. */
export const toMinutesFromNow = (detail, samples) =>
  samples.map((sample) => (sample - detail.sample) / detail.fs / 60);

/** Return an axis from the first of the minutes `xs` to `futureMin` after the present or pause. */
export function createTimeAxis({ isPaused }, xs, futureMin = 0) {
  const span = SPANS_MIN.find((minutes) => minutes >= -xs[0]) ?? SPANS_MIN.at(-1);
  const formatTick = (tick) => {
    if (!tick) return isPaused ? "pause" : "now";
    return Math.abs(tick) < 1 ? `${tick * 60} s` : `${tick > 0 ? "+" : ""}${tick} min`;
  };
  const start = -Math.max(span, futureMin);
  return fixedAxis(start, futureMin, [start, 0, futureMin || start / 2], formatTick);
}

/** Values past either end are drawn at that end. */
export function logAxis(ticks) {
  const [low, high] = [ticks[0], ticks.at(-1)];
  const held = (value) => Math.min(Math.max(value, low), high);
  return { ticks, label: String, share: (v) => Math.log(held(v) / low) / Math.log(high / low) };
}

/**
 * Draws `series`, each `{name, style, xs, ys}`, into `holder`. `limit` gets a line of its own,
 * `cursorX` a vertical one, and `band`, which is `{name, xs, lower, upper}`, an area.
 * Returns the functions that convert values to pixels.
 */
export function plot(holder, { x, y, series, limit, band, cursorX, dots = false }) {
  const width = holder.clientWidth;
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, HEIGHT - MARGIN.bottom];
  const xOf = (value) => left + x.share(value) * (right - left);
  const yOf = (value) => bottom - y.share(value) * (bottom - top);
  const text = (words, x, y, anchor) => svg("text", { x, y, "text-anchor": anchor }, words);
  const across = (value, style) =>
    svg("path", { class: style, d: `M${left} ${yOf(value)}H${right}` });

  const chart = svg("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, height: HEIGHT });
  for (const tick of y.ticks) {
    chart.append(across(tick, "rule"), text(y.label(tick), left - 6, yOf(tick) + 4, "end"));
  }
  for (const tick of x.ticks) {
    const anchor = x.share(tick) > 0.97 ? "end" : "middle";
    chart.append(text(x.label(tick), xOf(tick), HEIGHT - 4, anchor));
  }
  if (band) {
    const toPoints = (ys) => ys.map((value, i) => `${xOf(band.xs[i])},${yOf(value)}`);
    const points = [...toPoints(band.upper), ...toPoints(band.lower).reverse()].join(" ");
    chart.append(svg("polygon", { class: "band", points }));
  }
  if (cursorX !== undefined) {
    chart.append(svg("path", { class: "selected", d: `M${xOf(cursorX)} ${top}V${bottom}` }));
  }
  for (const { style, xs, ys } of series) {
    const seen = ys.map((value, i) => (x.share(xs[i]) < 0 ? null : value));
    const line = linePath(seen, (i) => xOf(xs[i]), yOf);
    const d = dots ? line.replace(/L([^LM]+)/g, "M$1h0") : line;
    chart.append(svg("path", { class: `series ${style}${dots ? " dots" : ""}`, d }));
  }
  if (limit != null) {
    const labelY = yOf(limit) + (y.share(limit) > 0.9 ? 13 : -4);
    chart.append(across(limit, "limit"), text("limit", left + 4, labelY, "start"));
  }
  const keys = series.map(({ name, style }) => element("span", style, name));
  if (band) keys.push(element("span", "band", band.name));
  holder.replaceChildren(chart, element("div", "legend", ...keys));
  return { xOf, yOf };
}
