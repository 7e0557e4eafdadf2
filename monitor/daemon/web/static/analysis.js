// What the models make of one stream: its measurements and charts.

import { drawScores, drawWaveform, summariseBeat } from "./beat-panels.js";
import { BeatSelection } from "./beat-selection.js";
import { createTimeAxis, fixedAxis, linearAxis, logAxis, plot, toMinutesFromNow } from "./chart.js";
import { NO_VALUE, element, setData } from "./dom.js";
import { PROJECTED_VARIABLES, drawProjection, findLeadingStLead } from "./projections.js";

const STYLES = ["first", "second", "third"];
const RATIO_TICKS = [0.01, 0.1, 1, 10, 100];
const signed = new Intl.NumberFormat("en", {
  signDisplay: "exceptZero",
  minimumFractionDigits: 2,
  maximumFractionDigits: 2,
});
const LEARNING = "Learning the usual beat…";

const CONTRIBUTIONS = "Scores and contributions";
const MEANINGS = {
  "T²": "How far a beat goes in the ways that this patient's beats usually vary. Above 1 is unusual.",
  SPE: "Squared prediction error: how far a beat differs in a new way. Above 1 is unusual.",
  [CONTRIBUTIONS]: "Scores are divided by their limits. Above 1 is unusual.",
  QRS: "The latest or selected complex, beside the patient's usual one.",
  "Score trends": "How fast the QRS is changing along each of its main ways of varying.",
  Drift: "How far each measurement has slowly moved from the patient's baseline.",
};

export class Analysis {
  detail = null; // the latest response of /api/stream
  #panels = [];
  #lead = Object.assign(element("select"), { ariaLabel: "Lead of the QRS" });
  #stLead = Object.assign(element("select"), { ariaLabel: "Lead of the ST" });
  #root;
  #selection;

  /** `root` is the stream's page. `openBeat` gets a `detail` and a beat to find in the ECG. */
  constructor(root, openBeat) {
    this.#root = root;
    const redraw = () => this.#drawCharts();
    this.#selection = new BeatSelection(this.#find(".beats"), () => this.detail, redraw);
    for (const select of [this.#lead, this.#stLead]) select.addEventListener("change", redraw);
    this.#find(".open-beat").addEventListener("click", () => {
      openBeat(this.#chartedDetail, this.#selection.beat);
    });
    this.#addBeatPanels(this.#find(".beats .charts"));
    this.#addTrendPanels(this.#find(".trend-charts"));
  }

  show(detail) {
    if (this.detail && detail.started !== this.detail.started) this.clear();
    if (!this.detail) {
      this.#lead.replaceChildren(...detail.leads.map((name) => new Option(name)));
    }
    const stLeads = Object.keys(detail.trends.st_change_mv ?? {});
    if (this.#stLead.length !== stLeads.length + 1) {
      const options = stLeads.map((name) => new Option(name, name));
      this.#stLead.replaceChildren(new Option("Lead: auto", ""), ...options);
    }
    this.detail = detail;
    this.#drawCharts();
    const pair = ([name, value]) =>
      element("div", "", element("dt", "", name), element("dd", "", value));
    this.#find("dl").replaceChildren(...measurements(detail).map(pair));
    const coming = ({ message }) => element("li", "", element("strong", "", "Forecast"), message);
    this.#find(".forecasts").replaceChildren(...detail.forecasts.map(coming));
  }

  /** Remove everything that is shown, since it belongs to an earlier segment. */
  clear() {
    this.detail = null;
    this.#selection.resume();
    for (const node of [this.#find("dl"), this.#find(".forecasts"), this.#stLead]) {
      node.replaceChildren();
    }
  }

  #find = (selector) => this.#root.querySelector(selector);

  get #chartedDetail() {
    return this.#selection.snapshot?.detail ?? this.detail;
  }

  /** `draw` fills its holder from a `detail`, or returns the reason why it cannot. */
  #addPanel(parent, name, hint, draw, ...controls) {
    const titles = [element("h2", "", name), element("span", "hint", hint)];
    const header = element("header", "", ...titles, ...controls);
    const holder = element("div", "chart");
    const panel = element("section", "panel", header, holder);
    if (MEANINGS[name]) panel.append(element("p", "hint", MEANINGS[name]));
    panel.ariaLabel = name;
    parent.append(panel);
    this.#panels.push({ holder, draw });
    return holder;
  }

  #addBeatPanels(parent) {
    this.#addControlChart(parent, "T²", "t2");
    this.#addControlChart(parent, "SPE", "spe");
    this.#addPanel(parent, CONTRIBUTIONS, "", (holder, detail) => {
      const beat = this.#selection.beat ?? (detail.last_beat && summariseBeat(detail.last_beat));
      return beat ? drawScores(holder, beat, detail.fs) : "No beat yet.";
    });
    const drawQrs = (holder, detail) => {
      const { beat, snapshot } = this.#selection;
      if (!beat) return overlay(holder, detail, this.#lead.selectedIndex);
      if (!beat.values_mv?.flat().some(Number.isFinite)) {
        return `This waveform was not kept.${detail.recording ? " Try Open ECG." : ""}`;
      }
      drawWaveform(holder, beat, snapshot, this.#lead.selectedIndex);
    };
    this.#addPanel(parent, "QRS", "mV, by ms from the R peak", drawQrs, this.#lead);
  }

  #addControlChart(parent, name, statistic) {
    let points = [];
    const holder = this.#addPanel(parent, name, "divided by its limit", (_, detail) => {
      points = controlChart(holder, detail, statistic, this.#selection.beat);
      return points.length ? "" : LEARNING;
    });
    Object.assign(holder, { tabIndex: 0, role: "group" });
    holder.ariaLabel = `Beats by ${name}: the arrow keys select one`;
    holder.addEventListener("click", ({ offsetX, offsetY }) => {
      const getDistance = ({ x, y }) => Math.hypot(x - offsetX, y - offsetY);
      const [nearest] = points.toSorted((a, b) => getDistance(a) - getDistance(b));
      if (nearest) this.#selection.selectSample(nearest.sample);
    });
  }

  #addTrendPanels(parent) {
    const addPanel = (name, hint, draw, ...controls) => {
      const drawIfReady = (holder, detail) => {
        if (detail.trends.sample) return draw(holder, detail);
        return detail.model.learning ? LEARNING : "Waiting for the first trend…";
      };
      return this.#addPanel(parent, name, hint, drawIfReady, ...controls);
    };
    for (const [variable, { name, hint }] of Object.entries(PROJECTED_VARIABLES)) {
      const isSt = variable === "st";
      const draw = (holder, detail) => {
        const lead = isSt ? this.#stLead.value || findLeadingStLead(detail) : null;
        return drawProjection(holder, detail, variable, lead);
      };
      addPanel(name, hint, draw, ...(isSt ? [this.#stLead] : [])).classList.add("projection");
    }
    addPanel("Score trends", "slope in SD a minute", scoreTrends);
    addPanel("Drift", "% since the baseline", drift);
  }

  #drawCharts() {
    const detail = this.#chartedDetail;
    setData(this.#root, { paused: Boolean(this.#selection.snapshot) });
    this.#find(".open-beat").disabled = !(this.#selection.beat && detail.recording);
    for (const { holder, draw } of this.#panels) {
      const excuse = detail ? draw(holder, detail) : "Loading…";
      if (excuse) holder.replaceChildren(element("p", "hint", excuse));
    }
  }
}

function measurements(detail) {
  const { last_beat: beat, beat_counts: counts, sample, fs, hrv } = detail;
  const recent = beat && detail.has_current_vitals && sample - beat.sample < 4 * fs ? beat : {};
  const shown = (value, digits, unit) =>
    value == null ? NO_VALUE : `${value.toFixed(digits)} ${unit}`;
  const total = Object.values(counts).reduce((sum, count) => sum + count);
  return [
    ["RR", shown(recent.rr_ms, 0, "ms")],
    ["QRS", shown(recent.qrs_ms, 0, "ms")],
    ["PQ", shown(recent.pq_ms, 0, "ms")],
    ["R wave", shown(recent.ra_mv, 2, "mV")],
    stLevel(detail),
    ["QTc", shown(detail.qtc_ms, 0, "ms")],
    ["SDNN", shown(hrv?.sdnn_ms, 0, "ms")],
    ["RMSSD", shown(hrv?.rmssd_ms, 0, "ms")],
    ["pNN50", shown(hrv?.pnn50_percent, 0, "%")],
    ["Beats", String(total)],
    ["V / S", `${counts.V} / ${counts.S}`],
  ];
}

/** Of the lead that has moved furthest from its baseline, or else lies furthest from zero. */
function stLevel({ st_mv: levels, st_change_mv: changes }) {
  const size = (lead) => Math.abs(changes[lead] ?? levels[lead]);
  const measured = Object.keys(levels).filter((lead) => levels[lead] !== null);
  const [lead] = measured.sort((a, b) => size(b) - size(a));
  if (lead === undefined) return ["ST", NO_VALUE];
  return [`ST ${lead}`, `${signed.format(levels[lead])} mV`];
}

/** Draw one statistic of each beat, and return each dot's position in pixels and its `sample`. */
function controlChart(holder, detail, statistic, selectedBeat) {
  const { beats } = detail;
  const columns = { features: beats[`features_${statistic}`], shape: beats[`shape_${statistic}`] };
  const chart = overTime(detail, beats.sample, columns);
  const [cursorX] = toMinutesFromNow(detail, selectedBeat ? [selectedBeat.sample] : []);
  const y = logAxis(RATIO_TICKS);
  const { xOf, yOf } = plot(holder, { ...chart, y, cursorX, limit: 1, dots: true });
  return chart.series.flatMap(({ xs, ys }) =>
    ys.flatMap((value, i) =>
      value === null ? [] : { x: xOf(xs[i]), y: yOf(value), sample: beats.sample[i] },
    ),
  );
}

function overlay(holder, { model }, lead) {
  const xs = model.times_ms;
  const series = ["template", "predicted", "latest"]
    .map((name) => ({ name, style: name, xs, ys: model.leads[lead][name] }))
    .filter(({ ys }) => ys);
  if (!series.length) return "No beat yet.";
  const y = linearAxis(
    series.flatMap(({ ys }) => ys),
    -0.2,
    0.2,
  );
  plot(holder, { x: fixedAxis(xs[0], xs.at(-1), [-80, -40, 0, 40, 80]), y, series });
}

function scoreTrends(holder, detail) {
  return trendChart(holder, detail, ["PC1", "PC2", "PC3"], 1);
}

function drift(holder, detail) {
  return trendChart(holder, detail, ["width", "amplitude", "shape"], 10);
}

function trendChart(holder, detail, names, leastRange) {
  const { trends } = detail;
  const columns = Object.fromEntries(names.filter((n) => trends[n]).map((n) => [n, trends[n]]));
  const y = linearAxis(Object.values(columns).flat(), -leastRange, leastRange);
  plot(holder, { ...overTime(detail, trends.sample, columns), y });
}

/** The columns as series, against minutes before now. */
function overTime(detail, samples, columns) {
  const xs = toMinutesFromNow(detail, samples);
  return {
    x: createTimeAxis(detail, xs),
    series: Object.entries(columns).map(([name, ys], i) => ({ name, style: STYLES[i], xs, ys })),
  };
}
