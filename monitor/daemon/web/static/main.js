// The page: it follows the ward, shows the grid or one stream, and says when it has lost touch.

import { AlarmBar } from "./alarm-bar.js";
import { PRIORITIES, callsForSomebody, sortWorstFirst, title } from "./alarms.js";
import { Poll, get, setDaemonTime } from "./api.js";
import {
  byId,
  clockTime,
  counted,
  element,
  setData,
  setNotice,
  setText,
  visibleId,
} from "./dom.js";
import { Sound } from "./sound.js";
import { StreamPage } from "./stream.js";
import { unknown } from "./vitals.js";
import { Ward } from "./ward.js";

const POLL_MS = 700;
const LOST_MS = 4000; // with no answer, such as from a daemon that hangs

const alarmBar = new AlarmBar();
const grid = new Ward();
const sound = new Sound(byId("sound"));
const tallies = PRIORITIES.map(() => byId("tally").appendChild(element("span", "chip")));
let beds = [];
let page = null;
let heardAt = null;
let lostTimer = setTimeout(lose, LOST_MS);
let announced = new Set();
let hasViewChanged = false; // since the first click of a double click

async function follow() {
  let ward;
  try {
    ward = await get("ward");
  } catch (error) {
    lose(error.message);
    return;
  }
  heardAt = new Date();
  setDaemonTime(ward.time);
  beds = ward.streams;
  sortWorstFirst(beds);
  showLink(true);
  setNotice(byId("trouble"), troubleOf(ward));
  byId("no-streams").hidden = beds.length > 0;
  show();
  announce();
  // Last, so that a failure to draw is shown as a loss and not as a quiet ward.
  clearTimeout(lostTimer);
  lostTimer = setTimeout(lose, LOST_MS);
}

function lose(cause = "the daemon does not answer") {
  const since = heardAt ? ` Any alarms shown are as of ${clockTime(heardAt)}.` : "";
  setText(byId("lost-why"), `Trying again: ${cause}.${since}`);
  beds = beds.map((bed) => unknown(bed, "lost"));
  showLink(false);
  byId("no-streams").hidden = byId("trouble").hidden = true;
  // A request to a hung daemon takes longer than the pause between two tones.
  clearTimeout(lostTimer);
  lostTimer = setTimeout(lose, POLL_MS, cause);
  show();
}

function showLink(connected) {
  setData(document.body, { connected });
  byId("lost").hidden = connected;
  setText(byId("link"), connected ? "Live" : "Offline");
  setText(byId("clock"), connected ? clockTime(heardAt) : "");
}

function troubleOf(ward) {
  const late = `The daemon is overloaded: analysis is up to ${ward.lag_s.toFixed(0)} s behind.`;
  const unsaved =
    "The daemon cannot write to its disk: monitoring goes on, but is not being saved.";
  const unrecorded = "Recordings and trends are not being kept; the daemon's log says why.";
  return [ward.overloaded && late, !ward.storage_ok && unsaved, !ward.recording_ok && unrecorded]
    .filter(Boolean)
    .join(" ");
}

function show() {
  const lost = !byId("lost").hidden;
  alarmBar.show(beds);
  if (page) page.show(beds, lost);
  else grid.show(beds);
  setText(byId("census"), counted(beds.filter((bed) => bed.state !== "ended").length, "stream"));
  const calling = beds.flatMap((bed) => bed.alarms.filter(callsForSomebody));
  PRIORITIES.forEach((priority, place) => {
    const count = beds.filter((bed) =>
      bed.alarms.some((each) => each.priority === priority),
    ).length;
    const calls = calling.some((alarm) => alarm.priority === priority);
    setText(tallies[place], `${count} ${priority}`);
    setData(tallies[place], { priority: count ? priority : "", standing: calls ? "active" : "" });
  });
  const worst = PRIORITIES.find((priority) => calling.some((alarm) => alarm.priority === priority));
  sound.ring(lost && worst !== "high" ? "medium" : worst);
  const news = lost ? "NO CONNECTION" : calling.length && counted(calling.length, "alarm");
  document.title = [news, page && visibleId(page.stream), "qrsmon"].filter(Boolean).join(" · ");
}

/** Tell screen readers of the worst alarm that is new. */
function announce() {
  const key = (alarm) => `${alarm.stream}/${alarm.id}`;
  const alarms = beds.flatMap((bed) => bed.alarms);
  const fresh = alarms.find((alarm) => callsForSomebody(alarm) && !announced.has(key(alarm)));
  announced = new Set(alarms.map(key));
  if (fresh) {
    setText(byId("announcer"), `${fresh.stream}: ${title(fresh)}, ${fresh.priority} priority`);
  }
}

function route() {
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const stream = place.stream ?? null;
  const left = page?.stream;
  hasViewChanged = true;
  page?.close();
  byId("ward").hidden = byId("filter").hidden = stream !== null;
  byId("stream").hidden = stream === null;
  page = stream === null ? null : new StreamPage(place);
  if (heardAt) show();
  if (!page) grid.focus(left);
}

/** Drop the second click of a double click if the first has put another view under the pointer. */
function filterClick(event) {
  if (event.detail <= 1) hasViewChanged = false;
  if (!hasViewChanged) return;
  event.preventDefault();
  event.stopPropagation();
}

addEventListener("click", filterClick, { capture: true });
addEventListener("keydown", (event) => {
  const hasOverlay = document.querySelector("dialog[open], :popover-open");
  if (event.key === "Escape" && page && !hasOverlay) location.hash = "";
  if (event.key === "/" && !page && event.target !== byId("filter")) {
    event.preventDefault();
    byId("filter").select();
    byId("filter").focus();
  }
});
addEventListener("hashchange", route);
// The style sheets keep dialogs and the targets of scrolling below the alarm bar.
new ResizeObserver(([{ contentRect }]) => {
  document.documentElement.style.setProperty("--top-height", `${contentRect.height}px`);
}).observe(document.querySelector(".top"));
const poll = new Poll(follow, POLL_MS);
addEventListener("acted", () => poll.hurry());
document.addEventListener("visibilitychange", () => poll.hurry());
route();
