// One beat's label, scores, contributions and waveform.

import { isOutlier } from "./beat-selection.js";
import { fixedAxis, linearAxis, plot } from "./chart.js";
import { element, setData } from "./dom.js";
import { formatRecordTime } from "./times.js";

const LABEL_NAMES = {
  N: "normal",
  S: "supraventricular",
  V: "ventricular",
  F: "fusion",
  Q: "unclassified or paced",
};
const FEATURE_NAMES = {
  QA: "Q amplitude",
  RA: "R amplitude",
  SA: "S amplitude",
  PA: "P amplitude",
  QS: "QRS width",
  QR: "Q to R time",
  PQ: "PQ interval",
  RR: "RR interval",
};
const MODEL_STYLES = { features: "first", shape: "second" }; // as in the control charts
const STATISTIC_NAMES = { t2: "T²", spe: "SPE" };
const WAVEFORM_TICKS_MS = [-100, 0, 100, 200];

/** Convert a beat `event` to the fields of /api/beats, without a waveform. */
export function summariseBeat(event) {
  const beat = { ...event, contributors: {} };
  for (const model of Object.keys(MODEL_STYLES)) {
    const score = event[model];
    beat.contributors[model] = score?.contributors;
    for (const name of Object.keys(STATISTIC_NAMES)) {
      beat[`${model}_${name}`] = score && score[name] / score[`${name}_limit`];
    }
  }
  return beat;
}

/** Draw the label, scores and contributions of `beat`, whose stream has the sampling rate `fs`. */
export function drawScores(holder, beat, fs) {
  const label = element("strong", "", `${beat.label} (${LABEL_NAMES[beat.label]})`);
  const rate = beat.heart_rate_bpm ? ` · ${beat.heart_rate_bpm.toFixed(0)} bpm` : "";
  const heading = element("div", "beat", label, ` at ${formatRecordTime(beat.sample / fs)}${rate}`);
  const columns = Object.keys(MODEL_STYLES).map((model) => createModelColumn(beat, model));
  holder.replaceChildren(heading, element("div", "scores", ...columns));
}

/** The contributors belong to the statistic that is higher relative to its limit. */
function createModelColumn(beat, model) {
  const name = element("div", "legend", element("span", "", model));
  const column = element("div", MODEL_STYLES[model], name);
  const ratios = Object.entries(STATISTIC_NAMES).map(([key, statistic]) => ({
    statistic,
    ratio: beat[`${model}_${key}`],
  }));
  if (ratios.some(({ ratio }) => ratio === null)) {
    column.append(element("p", "hint", "Not scored."));
    return column;
  }
  const { statistic, ratio } = ratios.reduce((a, b) => (a.ratio > b.ratio ? a : b));
  const isFault = ratio > 1;
  const caption = isFault ? `${statistic} is above its limit:` : `No fault. Parts of ${statistic}:`;
  setData(column, { model, fault: isFault });
  column.append(
    element("div", "ratios", ...ratios.map(createRatio)),
    element("p", "hint", caption),
    ...(beat.contributors?.[model] ?? []).map((contributor) => createMeter(contributor, ratio)),
  );
  return column;
}

const createRatio = ({ statistic, ratio }) =>
  element(ratio > 1 ? "mark" : "span", "", `${statistic} ${ratio.toFixed(ratio < 100 ? 2 : 0)}`);

/** Within the limit, a contribution is shown as a fraction of the limit, and so stays small. */
function createMeter({ variable, share }, ratio) {
  const fraction = share * Math.min(ratio, 1);
  const bar = element("i");
  bar.style.width = `${100 * fraction}%`;
  const value = ratio > 1 ? `${(100 * share).toFixed(0)} %` : fraction.toFixed(2);
  const name = element("span", "", FEATURE_NAMES[variable] ?? variable);
  return element("div", "meter", name, element("span", "", value), bar);
}

/** Draw one lead of `beat`, over the median of the snapshot's normal beats that are no outliers. */
export function drawWaveform(holder, beat, { beats, times_ms: xs }, leadIndex) {
  const normalWaveforms = beats
    .filter((other) => other.values_mv && other.label === "N" && !isOutlier(other))
    .map((other) => other.values_mv[leadIndex]);
  const median = xs.map((_, index) => computeMedian(normalWaveforms.map((ys) => ys[index])));
  const series = [
    { name: "median normal beat", style: "template", xs, ys: median },
    { name: "selected", style: "latest", xs, ys: beat.values_mv[leadIndex] },
  ];
  const y = linearAxis([...median, ...beat.values_mv[leadIndex]], -0.2, 0.2);
  plot(holder, { x: fixedAxis(xs[0], xs.at(-1), WAVEFORM_TICKS_MS), y, series });
}

/** Return the median of the `values` that are not null, or null if there are none. */
function computeMedian(values) {
  const sorted = values.filter((value) => value !== null).sort((a, b) => a - b);
  return sorted[Math.floor(sorted.length / 2)] ?? null;
}
