// Alarms in words, and in order.

import { KINDS } from "../declarations.js";
import { lastDaemonTime } from "./api.js";
import { formatDuration } from "./times.js";

const CHANGES = { discharged: "Discharged", limits_changed: "Limits changed" };
export const PRIORITIES = ["high", "medium", "low"];
const MARKS = { high: "!!!", medium: "!!", low: "!" }; // for those who cannot tell the colours
const STANDINGS = { active: "", latched: "ended", silenced: "silenced", acknowledged: "seen" };

export const title = (alarm) => KINDS[alarm.kind]?.headline ?? alarm.kind;

/** Of an alarm or a change of the bed, in the look-back. */
export const markTitle = (mark) => (mark.kind ? title(mark) : CHANGES[mark.status]);

export function standing(alarm) {
  if (alarm.state === "acknowledged") return "acknowledged";
  if (alarm.silenced) return "silenced";
  return alarm.active ? "active" : "latched";
}

export const callsForSomebody = (alarm) => ["active", "latched"].includes(standing(alarm));

export function headline(alarm, episodeCount = alarm.evidence.episodes) {
  const word = STANDINGS[standing(alarm)];
  const count = episodeCount ? ` ×${episodeCount}` : "";
  return `${MARKS[alarm.priority]} ${title(alarm)}${count}${word && ` · ${word}`}`;
}

/** Return the message of `alarm`. That of an active `no_data` gets the current duration. */
export function formatMessage({ kind, active, evidence, message }) {
  const silentS = lastDaemonTime - evidence.onset_time;
  const isOngoing = kind === "no_data" && active && Number.isFinite(silentS);
  return isOngoing ? `No samples have come for ${formatDuration(silentS)}.` : message;
}

/** Return the worst unanswered alarm of `bed`, or else its worst alarm, if it has any. */
export const getLeadingAlarm = ({ alarms }) => alarms.find(callsForSomebody) ?? alarms[0];

const ORDERS = [
  [PRIORITIES, (alarm) => alarm.priority],
  [Object.keys(STANDINGS), standing],
  [Object.keys(KINDS), (alarm) => alarm.kind],
];

/** Lower is worse: by priority, then what nobody has answered, then by kind, unknown last. */
function rank(alarm) {
  if (!alarm) return Infinity;
  return ORDERS.reduce((sum, [order, of]) => {
    const index = order.indexOf(of(alarm));
    return sum * (order.length + 1) + (index < 0 ? order.length : index);
  }, 0);
}

/** Order alarms worst first, and equal ones newest first. */
export const compareAlarms = (a, b) => rank(a) - rank(b) || b.wall_time - a.wall_time;

const names = new Intl.Collator("en", { numeric: true });

/** Sort the streams, and each one's alarms, worst first. */
export function sortWorstFirst(beds) {
  for (const bed of beds) bed.alarms.sort(compareAlarms);
  const ranks = new Map(beds.map((bed) => [bed, rank(bed.alarms[0])]));
  // Two infinities differ by NaN, which passes on to the names as 0 does.
  beds.sort((a, b) => ranks.get(a) - ranks.get(b) || names.compare(a.stream, b.stream));
}

/** The data attributes from which the style sheet colours an alarm. */
export const colouring = (alarm) => ({
  priority: alarm?.priority ?? "",
  standing: alarm ? standing(alarm) : "",
});
