// Waveforms: fetched a few times a second for what is visible, and played out evenly.

import { Poll, post } from "./api.js";

const POLL_MS = 200;
const MAX_WAVES = 64; // the daemon's limit for one request
const WINDOW_S = 15;
const KEPT_S = 40; // enough for the widest screen
const MIN_STALE_S = 3; // with no new samples, a trace is taken down
const BLOCK_MARGIN_S = 1.5; // or this long after the next block is due, if that is later
const INITIAL_BLOCK_S = 4; // the length of the source's blocks, until it has been measured
const BLOCK_DECAY = 0.8; // of that estimate, at each arrival
const LEAST_DELAY_S = 0.5; // of the cursor behind the data, which evens out its arrival
const MAX_DELAY_S = 2;
const FRAME_MS = 15;
const MUCH_BETTER = 0.4; // in quality, before a tile changes its lead

/** One stream's recent signal. Values are counted from the first one that came. */
export class Feed {
  leads = [];
  fs = 250;
  epoch = 0; // changes when what was drawn no longer holds
  #arrivedAt = -Infinity;
  #started = null;
  #blockS = INITIAL_BLOCK_S;

  /** `lead` is the index of the one lead to follow, or null for all. */
  constructor(stream, lead, onFrame) {
    Object.assign(this, { stream, lead, onFrame });
    this.askedAt = performance.now();
    this.#forget();
  }

  get live() {
    return performance.now() - this.#arrivedAt < this.#staleMs;
  }

  get overdue() {
    return !this.live && performance.now() - this.askedAt > this.#staleMs;
  }

  get #staleMs() {
    return 1000 * Math.max(this.#blockS + BLOCK_MARGIN_S, MIN_STALE_S);
  }

  /** In millivolts; NaN where missing or no longer held. */
  value(row, index) {
    const held = index >= 0 && index < this.end && index >= this.end - this.size;
    return held ? this.rows[row][index % this.size] : NaN;
  }

  request() {
    return { stream: this.stream, lead: this.lead, seconds: WINDOW_S, after: this.next };
  }

  take(wave) {
    const step = wave.source_fs / wave.fs;
    const continues =
      wave.started === this.#started &&
      this.next !== null &&
      Math.abs(wave.start_sample - this.next) < step;
    const count = wave.values_uv[0]?.length ?? 0;
    if (!continues) this.#begin(wave);
    wave.values_uv.forEach((values, row) => {
      values.forEach((microvolts, offset) => {
        this.rows[row][(this.end + offset) % this.size] = (microvolts ?? NaN) / 1000;
      });
    });
    for (const { sample, label } of wave.beats) {
      const index = this.end + Math.round((sample - wave.start_sample) / step);
      if (sample > (this.beats.at(-1)?.sample ?? -1)) this.beats.push({ sample, label, index });
    }
    for (const sample of wave.pacing_samples) {
      this.pulses.push(this.end + Math.round((sample - wave.start_sample) / step));
    }
    this.end += count;
    while (this.pulses[0] < this.end - this.size) this.pulses.shift();
    while (this.beats[0]?.index < this.end - this.size) this.beats.shift();
    if (!continues) this.cursor = Math.max(this.end - this.delayS * this.fs, 0);
    // A first answer may be old signal; only growth shows that the source is alive.
    if (count && this.next !== null) this.#noteArrival(count / wave.fs);
    this.next = wave.next;
    if (this.lead !== null) this.#chooseLead(wave);
  }

  /** Move the cursor at the pace at which the signal comes, whatever the replay's speed. */
  advance(seconds) {
    const behind = this.end - this.cursor;
    this.pace += (behind / this.delayS - this.pace) * Math.min((2 * seconds) / this.delayS, 1);
    this.cursor = Math.min(this.cursor + this.pace * seconds, this.end);
    this.cursor = Math.max(this.cursor, this.end - WINDOW_S * this.fs);
  }

  #forget() {
    Object.assign(this, { rows: [], beats: [], pulses: [], size: 0, end: 0, cursor: 0 });
    this.next = null;
    Object.assign(this, { pace: this.fs, delayS: LEAST_DELAY_S, epoch: this.epoch + 1 });
  }

  #begin(wave) {
    const { next } = this;
    this.#forget();
    Object.assign(this, { next, fs: wave.fs, leads: wave.leads, size: KEPT_S * wave.fs });
    this.rows = wave.values_uv.map(() => new Float32Array(this.size));
    this.#started = wave.started;
  }

  /** `signalS` is the length of the signal that has arrived, which a fast replay makes large. */
  #noteArrival(signalS) {
    const now = performance.now();
    const isFirst = this.#arrivedAt === -Infinity;
    const intervalS = isFirst ? INITIAL_BLOCK_S : (now - this.#arrivedAt) / 1000;
    const pauseS = this.live ? intervalS : 0;
    this.delayS = Math.min(Math.max(this.delayS * 0.98, pauseS, LEAST_DELAY_S), MAX_DELAY_S);
    this.#blockS = Math.max(Math.min(signalS, intervalS), this.#blockS * BLOCK_DECAY);
    this.#arrivedAt = now;
  }

  /** Lead II if there is one, else the first; another only while it is much better. */
  #chooseLead({ leads, lead_quality: quality }) {
    const usual = Math.max(
      leads.findIndex((name) => /^(ml)?ii$/i.test(name)),
      0,
    );
    const best = Math.max(...quality);
    let lead = this.lead;
    if (quality[usual] > best - MUCH_BETTER / 4) lead = usual;
    else if (!(quality[lead] > best - MUCH_BETTER)) lead = quality.indexOf(best);
    if (lead !== this.lead) {
      this.lead = lead;
      this.#forget();
    }
  }
}

/** The visible feeds. Add one to have it filled and animated. */
export const feeds = new Set();

async function fetchWaves() {
  const all = document.hidden ? [] : [...feeds];
  for (let first = 0; first < all.length; first += MAX_WAVES) {
    const some = all.slice(first, first + MAX_WAVES);
    const { waves } = await post("waves", { waves: some.map((feed) => feed.request()) });
    for (const wave of waves) some.find((feed) => feed.stream === wave.stream).take(wave);
  }
}

let lastFrame = 0;

function animate(now) {
  requestAnimationFrame(animate);
  if (now - lastFrame < FRAME_MS) return;
  const seconds = (now - lastFrame) / 1000;
  lastFrame = now;
  for (const feed of feeds) {
    feed.advance(seconds);
    feed.onFrame();
  }
}

new Poll(fetchWaves, POLL_MS);
requestAnimationFrame(animate);
