// What a tile and a stream's own page both show.

import { KINDS } from "../declarations.js";
import { title } from "./alarms.js";
import { NO_VALUE, setData, setText } from "./dom.js";

const QUALITIES = [
  [0.8, "good"],
  [0.5, "fair"],
  [0, "poor"],
];
const COVERS = {
  no_data: "No data from the source",
  ended: "The stream has ended",
  unknown: "There is no stream with this id",
};

/** The heart rate, the signal's quality and the badges. */
export function showVitals(root, bed) {
  const rate = bed.heart_rate_bpm;
  const quality =
    bed.quality === null ? "no" : QUALITIES.find(([from]) => bed.quality >= from)?.[1];
  // An alarm that keeps returning stays on between its episodes, when the rate is not to blame.
  const isWithin = rate >= bed.brady_bpm && rate <= bed.tachy_bpm;
  const holds = (alarm) => alarm.active && !(alarm.evidence.episodes && isWithin);
  const rateAlarm = bed.alarms.find((each) => holds(each) && KINDS[each.kind]?.is_about_rate);
  const { state, synthetic, disabled = [] } = bed;
  const passed = rate < bed.brady_bpm ? "brady" : rate > bed.tachy_bpm && "tachy";
  const unwatched = rate !== null && disabled.includes(passed) ? "off" : "";
  setData(root, { state, synthetic, quality, rateAlarm: rateAlarm?.priority ?? unwatched });
  const off = disabled.map((kind) => title({ kind })).join(", ");
  setText(root.querySelector(".off"), off && `Off: ${off}`);
  root.querySelector(".off").title = off;
  setText(root.querySelector(".silence"), bed.silenced_s == null ? "" : silence(bed.silenced_s));
  setText(root.querySelector(".rate"), rate === null ? NO_VALUE : rate.toFixed(0));
  showLimits(root.querySelector(".limits"), bed);
  setText(root.querySelector(".quality span"), state === "lost" ? "" : `${quality} signal`);
}

/** The rate's limits, starred if any of this bed's limits is its own. */
function showLimits(node, bed) {
  const changes = ownLimits(bed.own_limits ?? {});
  const limit = (kind) => (bed.disabled?.includes(kind) ? "off" : bed[`${kind}_bpm`]);
  const limits = `${limit("brady")}–${limit("tachy")}${changes && "*"}`;
  setText(node, bed.brady_bpm == null ? "" : limits);
  setData(node, { own: Boolean(changes) });
  node.title = changes || "The limits of the rate";
}

export function ownLimits(own) {
  const pairs = Object.entries(own).map(([name, value]) => `${name} ${String(value) || "none"}`);
  return pairs.length ? `Set for this bed: ${pairs.join(", ")}` : "";
}

const silence = (seconds) =>
  `silenced ${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;

/** Take down a trace that is not moving, and say why. */
export function coverIfStill(trace, bed, feed) {
  let why = bed.state === "lost" ? "No connection" : COVERS[bed.state];
  why ??= feed.overdue ? "No signal is arriving" : "";
  setData(trace, { live: feed.live && !why });
  setText(trace.querySelector(".cover"), why);
}

/** A stream as it is shown when nothing is known of it any more. */
export const unknown = (bed, state) => ({ ...bed, state, heart_rate_bpm: null, quality: null });
