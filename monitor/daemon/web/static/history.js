// A stream's recent alarms, each with its strip, and the changes of its bed between them.

import { formatMessage, headline } from "./alarms.js";
import { Poll, get } from "./api.js";
import { Keyed, dayAndTime, element, setData, setText } from "./dom.js";
import { formatEventTime } from "./times.js";
import { MM_PER_S, drawPulses, drawTrace, fittingGain, resized } from "./trace.js";

const POLL_MS = 5000;
const EVENTS = 100;
const EPISODES = 12;
const AFTER_S = 6;
const LEAD_UP = 0.75; // the share of a strip in view that is before its alarm
const PX_PER_MM = 4; // as `--mm` on the strip's paper
const PX_PER_S = MM_PER_S * PX_PER_MM;
const LEAD_PX = 100;
const ALARM_COLOUR = "#e6edf3";

export class History {
  dischargedAt = 0; // the Unix time of the bed's last discharge
  #opened = false;
  #until; // when the segment that is shown was superseded

  /**
   * `open` gets an alarm whose recording is wanted. `describeOwner` returns the label of a Unix
   * time. With a `segment`, only its events are listed.
   */
  constructor(panel, { stream, segment: since }, open, describeOwner) {
    this.open = open;
    const list = new Keyed(panel.querySelector("ol"), (episode) =>
      episode.last ? this.#row(episode) : changeRow(episode.first),
    );
    this.poll = new Poll(async () => {
      const until = since && (await this.#findSegmentEnd(stream, Number(since)));
      const { alarms } = await get("alarms", { stream, since, until, limit: EVENTS });
      const { changes } = await get("changes", { stream, since });
      this.dischargedAt = changes.findLast((each) => each.status === "discharged")?.wall_time ?? 0;
      // An earlier segment's latched alarm may be acknowledged during this one.
      const isWholeSegment = since && alarms.length < EVENTS;
      const isInherited = ({ first }) => isWholeSegment && first.state !== "raised";
      const episodes = [
        ...episodesOf(alarms).filter((episode) => !isInherited(episode)),
        ...changes.filter((each) => !until || each.wall_time <= until).map((first) => ({ first })),
      ]
        .sort((a, b) => b.first.wall_time - a.first.wall_time)
        .slice(0, EPISODES);
      list.show(episodes, ({ first }) => `${first.cursor} ${first.wall_time}`, (row, episode) => {
        if (!since) this.#markIfEarlier(row, episode, describeOwner);
        showEpisode(row, episode);
      });
      panel.querySelector(".none").hidden = episodes.length > 0;
    }, POLL_MS);
  }

  close() {
    this.poll.stop();
  }

  /** Return when the segment `started` was superseded, which may happen while it is shown. */
  async #findSegmentEnd(stream, started) {
    if (!this.#until) {
      const { segments } = await get("segments", { stream });
      this.#until = segments.find((segment) => segment.started === started)?.superseded;
    }
    return this.#until;
  }

  /** An earlier patient's alarm is dimmed, and its strip is closed until somebody asks for it. */
  #markIfEarlier(row, { first, last }, describeOwner) {
    const earlier = first.wall_time < this.dischargedAt && !last?.active;
    if (earlier && last && row.dataset.earlier !== "true") row.firstChild.open = false;
    setData(row, { earlier });
    if (!last) return;
    setText(row.querySelector(".owner"), last.active ? "" : describeOwner(first.wall_time));
  }

  #row({ first }) {
    const chip = element(
      "span",
      "chip",
      headline({ ...first, state: "raised", active: true, silenced: false }),
    );
    setData(chip, { priority: first.priority });
    const time = element("time", "", formatEventTime(first));
    const words = ["badge owner", "message", "outcome"].map((name) => element("span", name));
    const strip = element("div", "strip");
    const review = element("button", "", "Recording");
    review.addEventListener("click", () => this.open(first));
    const summary = element("summary", "", time, chip, ...words, review);
    const details = element("details", "", summary, strip);
    details.addEventListener("toggle", () => fillStrip(details, first.cursor));
    details.open = !this.#opened; // the newest, when the page opens
    this.#opened = true;
    return element("li", "", details);
  }
}

/** Gather events into episodes, newest first. An id can return when a stream starts again. */
function episodesOf(events) {
  const episodes = [];
  const byId = new Map();
  for (const event of events) {
    if (event.state === "raised" || !byId.has(event.id)) {
      byId.set(event.id, { first: event });
      episodes.push(byId.get(event.id));
    }
    const episode = byId.get(event.id);
    episode.last = event;
    episode.acknowledged ||= event.state === "acknowledged";
  }
  return episodes.reverse();
}

function changeRow({ wall_time: time, status, message }) {
  const row = element("li", "change", element("time", "", dayAndTime(time)), message);
  setData(row, { status });
  return row;
}

function showEpisode(row, { first, last, acknowledged }) {
  if (!last) return;
  fillStrip(row.firstChild, first.cursor);
  setText(row.querySelector(".message"), formatMessage({ ...first, active: last.active }));
  const seconds = last.evidence.duration_s;
  const course = last.active
    ? "active"
    : seconds == null
      ? "ended"
      : `lasted ${seconds.toFixed(0)} s`;
  setText(row.querySelector(".outcome"), acknowledged ? `${course}, acknowledged` : course);
}

/** While it is open, and until the signal after the alarm has come. */
async function fillStrip(details, cursor) {
  const holder = details.querySelector(".strip");
  if (!details.open || holder.dataset.afterS >= AFTER_S - 0.1) return;
  try {
    const strip = await get("strip", { cursor });
    const alarmS = secondsInto(strip, strip.alarm_sample);
    const afterS = strip.values_uv[0].length / strip.fs - alarmS;
    if (holder.dataset.afterS === String(afterS)) return;
    setData(holder, { afterS });
    holder.replaceChildren(...strip.leads.map((_, row) => paper(strip, row, alarmS)));
    holder.scrollLeft = alarmS * PX_PER_S - LEAD_UP * holder.clientWidth;
  } catch (error) {
    delete holder.dataset.afterS;
    holder.replaceChildren(element("p", "hint", `No strip: ${error.message}.`));
  }
}

const secondsInto = (strip, sample) => (sample - strip.start_sample) / strip.source_fs;

function paper(strip, row, alarmS) {
  const [lead, microvolts, fs] = [strip.leads[row], strip.values_uv[row], strip.fs];
  const [low, high] = [Math.min(0, ...microvolts), Math.max(0, ...microvolts)];
  const gain = fittingGain((high - low) / 1000, LEAD_PX / PX_PER_MM);
  const pxPerUv = (gain * PX_PER_MM) / 1000;
  const yAt = (i) => LEAD_PX / 2 - ((microvolts[i] ?? NaN) - (high + low) / 2) * pxPerUv;
  const width = Math.max(microvolts.length / fs, 2) * PX_PER_S;
  const canvas = element("canvas");
  canvas.style.width = `${width}px`;
  const context = resized(canvas, width, LEAD_PX);
  context.fillStyle = ALARM_COLOUR;
  context.fillRect(Math.round(alarmS * PX_PER_S) - 1, 0, 1, LEAD_PX);
  drawTrace(context, 0, microvolts.length - 1, (i) => (i / fs) * PX_PER_S, yAt);
  const pulses = strip.pacing_samples.map((sample) => secondsInto(strip, sample) * PX_PER_S);
  drawPulses(context, pulses, LEAD_PX);
  return element("div", "paper", canvas, element("span", "lead", `${lead}  ${gain} mm/mV`));
}
