// A variable's recent course, its prediction band and its alarm limit.

import { createTimeAxis, linearAxis, plot, toMinutesFromNow } from "./chart.js";
import { element } from "./dom.js";

// By a projection's `variable`. `minSpan` keeps the noise of a steady variable looking small.
export const PROJECTED_VARIABLES = {
  heart_rate: { name: "Heart rate", hint: "bpm", column: "heart_rate_bpm", digits: 0, minSpan: 10 },
  st: { name: "ST change", hint: "mV", column: "st_change_mv", digits: 2, minSpan: 0.1 },
  qtc: { name: "QTc change", hint: "ms", column: "qtc_change_ms", digits: 0, minSpan: 20 },
  width: { name: "QRS width", hint: "% change", column: "width", digits: 0, minSpan: 10 },
  amplitude: { name: "QRS height", hint: "% change", column: "amplitude", digits: 0, minSpan: 10 },
};

/** Return `probability` in percent. It is never rounded to a certainty. */
export function formatProbability(probability) {
  const percent = Math.round(100 * probability);
  return percent < 1 ? "under 1 %" : percent > 99 ? "over 99 %" : `${percent} %`;
}

/** Return the last trend's projections of `variable`. `st_mv` is empty once that has expired. */
function listProjections({ last_trend: trend, st_mv: levels }, variable) {
  const projections = Object.keys(levels).length ? (trend.projections ?? []) : [];
  return projections.filter((projection) => projection.variable === variable);
}

/** Return the lead whose ST is the likeliest to reach its limit, or else has changed most. */
export function findLeadingStLead(detail) {
  const changes = detail.st_change_mv;
  const projections = listProjections(detail, "st");
  const probabilities = new Map(projections.map((item) => [item.lead, item.limit_probability]));
  const getPercent = (lead) => Math.round(100 * (probabilities.get(lead) ?? -1));
  const compareLeads = (a, b) =>
    getPercent(b) - getPercent(a) || Math.abs(changes[b]) - Math.abs(changes[a]);
  return Object.keys(detail.trends.st_change_mv ?? {}).sort(compareLeads)[0];
}

/** Draw `variable`, in `lead` for ST, or return the reason why it cannot be drawn. */
export function drawProjection(holder, detail, variable, lead = null) {
  const { name, column, digits, minSpan } = PROJECTED_VARIABLES[variable];
  const values = (lead === null ? detail.trends[column] : detail.trends[column][lead]) ?? [];
  const projection = listProjections(detail, variable).find((item) => item.lead === lead);
  const latest = values.findLast((value) => value !== null) ?? projection?.value;
  if (latest === undefined) return "Not measured.";

  const xs = toMinutesFromNow(detail, detail.trends.sample);
  const series = [{ name: lead ?? name, style: "first", xs, ys: values }];
  const extent = [...values];
  const chart = { x: createTimeAxis(detail, xs), series };
  if (projection) {
    const { horizon_s: horizonS, value, lower, upper, limit } = projection;
    const [start] = toMinutesFromNow(detail, [detail.last_trend.sample]);
    const bandXs = [start, start + horizonS / 60];
    series.push({ name: "predicted", style: "predicted", xs: bandXs, ys: [latest, value] });
    chart.band = { name: "90 %", xs: bandXs, lower: [latest, lower], upper: [latest, upper] };
    Object.assign(chart, { x: createTimeAxis(detail, xs, horizonS / 60), limit });
    extent.push(lower, upper, limit);
  }
  plot(holder, { ...chart, y: linearAxis(extent, latest - minSpan / 2, latest + minSpan / 2) });
  holder.append(element("p", "hint", projection ? describeProjection(projection, digits) : ""));
}

function describeProjection(projection, digits) {
  const { horizon_s: horizonS, value, lower, upper, unit, limit } = projection;
  const options = { maximumFractionDigits: digits, signDisplay: "negative" };
  const { format } = new Intl.NumberFormat("en", options);
  const range = `${format(value)} ${unit} (${format(lower)} to ${format(upper)})`;
  const prediction = `In ${horizonS / 60} min: ${range}.`;
  if (limit === null) return prediction;
  const limitText = `a limit, most likely ${+limit.toFixed(digits + 1)} ${unit}`;
  const probability = formatProbability(projection.limit_probability);
  return `${prediction} Probability of reaching ${limitText}: ${probability}.`;
}
