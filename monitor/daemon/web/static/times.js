// Formats of durations, and of the times of events.

import { dayAndTime } from "./dom.js";

const MAX_CLOCK_OFFSET_S = 10; // a timeline that is further ahead of the clock is a fast replay's

const padTwoDigits = (value) => String(value).padStart(2, "0");

/** Return `seconds` as "45 s", "2 min 3 s" or "1 h 20 min". */
export function formatDuration(seconds) {
  const total = Math.max(Math.round(seconds), 0);
  const minutes = Math.floor(total / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes ? `${minutes} min ${total % 60} s` : `${total} s`;
}

/** Return `seconds` since a stream's sample 0 as "0:04:58". */
export function formatRecordTime(seconds) {
  const total = Math.floor(Math.abs(seconds));
  const parts = [Math.floor(total / 60) % 60, total % 60].map(padTwoDigits);
  return `${seconds < 0 ? "−" : ""}${Math.floor(total / 3600)}:${parts.join(":")}`;
}

/** Return the clock time of an event or a mark and, for an alarm, its time into the record. */
export const formatEventTime = ({ kind, wall_time, t }) =>
  kind ? `${dayAndTime(wall_time)} · record ${formatRecordTime(t)}` : dayAndTime(wall_time);

/** Return whether the timeline's `time` is too far after `wallTime` to be shown as a clock time. */
export const isAheadOfClock = (time, wallTime) => time - wallTime > MAX_CLOCK_OFFSET_S;
