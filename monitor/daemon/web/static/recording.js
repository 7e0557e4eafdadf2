// A window on a stream's recording, fetched as it is needed.

import { get } from "./api.js";
import { isAheadOfClock } from "./times.js";

const CHUNK_S = 10; // the longest, and so also how late a beat's last label may come
const FRESH_MS = 2000; // for a window that reaches past what had been recorded

export class Recording {
  chunks = [];
  beats = [];
  #loaded = { start: 0, stop: 0, at: 0 };

  /** With no `segment`, the latest that has each time. */
  constructor(stream, segment) {
    Object.assign(this, { stream, segment });
  }

  covers(start, stop) {
    return start >= this.#loaded.start && stop <= this.#loaded.stop;
  }

  /** And nothing can have been added since. */
  has(start, stop) {
    const isFresh = performance.now() - this.#loaded.at < FRESH_MS;
    return this.covers(start, stop) && (isFresh || stop <= this.chunks.at(-1)?.end);
  }

  /** With as much again on either side, so that scrolling seldom waits. */
  async load(from, to) {
    const [start, stop] = [2 * from - to, 2 * to - from];
    const chunks = [];
    for (let next = start - CHUNK_S; next !== null; ) {
      const span = { start: next, stop: stop + CHUNK_S };
      const page = await get("recording", { stream: this.stream, segment: this.segment, ...span });
      chunks.push(...page.chunks.map(decoded));
      next = page.next;
    }
    const labels = new Map();
    for (const { beats, started, first_sample: first, fs, time } of chunks) {
      for (const [sample, label] of beats) {
        labels.set(`${started} ${sample}`, { time: time + (sample - first) / fs, label });
      }
    }
    Object.assign(this, { chunks, beats: [...labels.values()] });
    this.#loaded = { start, stop, at: performance.now() };
  }

  /** Return the time of sample 0 as seen from `time`, and whether this is a fast replay. */
  getTimeline(time) {
    const chunk = this.chunks.findLast((each) => each.time <= time) ?? this.chunks[0];
    if (!chunk) return null;
    const isAhead = this.chunks.some((each) => isAheadOfClock(each.time, each.wall_time));
    return { origin: chunk.time - chunk.first_sample / chunk.fs, isAhead };
  }

  /** The leads in a span; if they change within it, the later ones. */
  leads(start, stop) {
    return this.chunks.findLast((chunk) => chunk.time < stop && chunk.end > start)?.leads ?? [];
  }

  /** Calls `visit(time, values, at, follows)` for each sample; its leads begin at `values[at]`. */
  each(start, stop, visit) {
    const leads = JSON.stringify(this.leads(start, stop));
    let due = NaN;
    for (const { time, fs, values, size, leads: own } of this.chunks) {
      if (JSON.stringify(own) !== leads) continue;
      const last = Math.min(Math.floor((stop - time) * fs), size - 1);
      for (let i = Math.max(Math.ceil((start - time) * fs), 0); i <= last; i++) {
        const now = time + i / fs;
        visit(now, values, i * own.length, Math.abs(now - due) < 0.5 / fs);
        due = now + 1 / fs;
      }
    }
  }

  /** A span as a table that qrsmon reads back. */
  csv(start, stop) {
    const leads = this.leads(start, stop);
    const quoted = (text) => `"${text.replace(/^[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
    const rows = [["time_s", ...leads.map((lead) => quoted(`${lead} (mV)`))].join()];
    const cell = (value) => (Number.isFinite(value) ? +value.toPrecision(7) : "");
    let first;
    this.each(start, stop, (time, values, at) => {
      first ??= time;
      const cells = Array.from(values.subarray(at, at + leads.length), cell);
      rows.push([(time - first).toFixed(6), ...cells].join());
    });
    return `${rows.join("\r\n")}\r\n`;
  }
}

function decoded(chunk) {
  const bytes = Uint8Array.from(atob(chunk.samples), (letter) => letter.charCodeAt(0));
  const values = new Float32Array(bytes.buffer);
  const size = values.length / chunk.leads.length;
  return { ...chunk, samples: null, values, size, end: chunk.time + size / chunk.fs };
}
