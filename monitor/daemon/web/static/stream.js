// One stream's own page.

import { AlarmList } from "./alarm-list.js";
import { Analysis } from "./analysis.js";
import { Poll, act, get, showFailure } from "./api.js";
import {
  byId,
  counted,
  element,
  fromTemplate,
  setData,
  setNotice,
  setText,
  streamLink,
  visibleId,
} from "./dom.js";
import { Feed, feeds } from "./feed.js";
import { History } from "./history.js";
import { LimitsForm } from "./limits.js";
import { Review } from "./review.js";
import { Segments } from "./segments.js";
import { Sweep } from "./sweep.js";
import { Trends } from "./trends.js";
import { coverIfStill, ownLimits, showVitals, unknown } from "./vitals.js";

const POLL_MS = 1000;
const SILENCE_S = 120;
const PAPER_GAINS = [10, 5, 2.5]; // mm/mV
const ABSENT_STATES = ["ended", "unknown", "lost"]; // in which the daemon has no stream to describe

export class StreamPage {
  #root = byId("stream");
  #bed;
  #wardEntry = null; // from /api/ward, once that has answered
  #bedDetail; // from /api/bed: undefined until it answers, and null for an id that it does not know
  #dialogPatient; // the patient for whom a confirmation was opened
  #sweeps = [];
  #leads = "";
  #summary = ""; // of what the journal would show

  /** With a `segment` it shows just the past: that segment's trends, alarms and recording. */
  constructor(place) {
    const { stream, segment } = place;
    setData(this.#root, { past: Boolean(segment) });
    Object.assign(this, { stream, segment: segment && Number(segment) });
    this.#bed = unknown({ stream, alarms: [] }, "monitoring");
    this.#root.replaceChildren(fromTemplate("stream-template"));
    this.#find("h1").textContent = visibleId(stream);
    this.#find("h1").focus({ preventScroll: true });
    scrollTo(0, 0);
    this.feed = new Feed(stream, null, () => this.#draw());
    if (!segment) feeds.add(this.feed);
    this.#find(".to-live").href = streamLink(stream);
    const open = (time, own) => this.#openRecording(time, own);
    const openEvent = ({ sample, wall_time, cursor }) =>
      get("time", { stream, sample, wall_time, cursor }).then(
        (result) => open(result.time ?? wall_time, result.segment),
        (error) => showFailure(`Could not open the recording: ${error.message}.`),
      );
    const openBeat = ({ started }, { sample }) => openEvent({ sample, wall_time: started });
    const describeOwner = (time) => this.#describeOwner(time);
    this.analysis = new Analysis(this.#root, openBeat);
    this.review = new Review(this.#find(".review"), stream);
    this.trends = new Trends(this.#find(".look-back"), place, open);
    this.history = new History(this.#find(".history"), place, openEvent, describeOwner);
    this.segments = new Segments(this.#find(".segments"), stream);
    this.limits = new LimitsForm(this.#dialog("limits"));
    this.alarms = new AlarmList(this.#find(".alarms"), this.#find("h1"));
    this.poll = new Poll(() => this.#fetch(), POLL_MS);
    this.#listen();
  }

  close() {
    this.poll.stop();
    for (const part of [this.history, this.trends, this.review, this.segments]) part.close();
    this.closed = true;
    feeds.delete(this.feed);
    this.#sweeps.forEach((sweep) => sweep.close());
    this.#root.replaceChildren();
  }

  show(beds, lost) {
    this.#wardEntry = { bed: beds.find((each) => each.stream === this.stream), lost };
    this.#render();
  }

  #render() {
    const previous = this.#bed;
    const bed = (this.#bed = this.#wardEntry.bed ?? this.#describeAbsentBed());
    const { alarms, state, patient, started } = bed;
    const hasNewPatient = previous.patient && patient && patient !== previous.patient;
    const hasNewSegment = previous.patient && started && started !== previous.started;
    if (hasNewPatient || hasNewSegment) this.#clearEarlierSegment();

    showVitals(this.#root, bed);
    coverIfStill(this.#find(".trace"), bed, this.feed);
    this.alarms.show(bed);
    for (const button of this.#root.querySelectorAll(".actions button")) {
      const needsStream = !("bed" in button.dataset);
      button.disabled = !patient || state === "lost" || (state === "ended" && needsStream);
    }
    const own = ownLimits(bed.own_limits ?? {});
    setNotice(this.#find(".own"), own && `* ${own}`);
    const isRecorded = this.#bedDetail?.recording ?? true;
    this.review.isRecorded = isRecorded;
    this.#find(".unrecorded").hidden = isRecorded || !(state === "ended" || this.segment);
    this.#showOwners();
    const summary = [own, patient, started, ...alarms.map((alarm) => alarm.cursor)].join();
    if (summary !== this.#summary) this.#lookAgain();
    this.#summary = summary;
  }

  /** Return an entry for a bed that is not on the ward. Its state is "loading" at first. */
  #describeAbsentBed() {
    const detail = this.#bedDetail;
    const state = detail ? "ended" : detail === null ? "unknown" : "loading";
    const bed = { stream: this.stream, patient: detail?.patient, alarms: [] };
    return unknown(bed, this.#wardEntry.lost ? "lost" : state);
  }

  #clearEarlierSegment() {
    if (!this.segment) this.review.hide();
    this.analysis.clear();
    this.poll.hurry();
  }

  /** Return a label for data from the Unix time `time`, or "" if it is of the current segment. */
  #describeOwner(time) {
    if (time < this.history.dischargedAt) return "Earlier patient";
    return time < this.#bed.started ? "Earlier recording" : "";
  }

  #showOwners() {
    setText(this.#find(".heading .owner"), this.#describeOwner(this.segment));
    setText(this.#find(".review .owner"), this.#describeOwner(this.review.segment));
  }

  #openRecording(time, segment) {
    this.review.open(time, segment ?? this.segment ?? this.#bed.started);
    this.#showOwners();
  }

  #find = (selector) => this.#root.querySelector(selector);

  #dialog = (action) => this.#find(`dialog[data-for="${action}"]`);

  #lookAgain() {
    for (const { poll } of [this.history, this.trends, this.segments]) poll.hurry();
    this.review.marksPoll.hurry();
  }

  #listen() {
    const { stream } = this;
    const silence = (seconds) => act("silence", { stream, patient: this.#bed.patient, seconds });
    const confirmAction = (action) => {
      this.#dialogPatient = this.#bed.patient;
      this.#dialog(action).showModal();
    };
    const actions = {
      silence: () => silence(SILENCE_S),
      unsilence: () => silence(0),
      limits: () => this.#openLimits(),
      relearn: () => confirmAction("relearn"),
      discharge: () => confirmAction("discharge"),
    };
    this.#find(".actions").addEventListener("click", (e) => actions[e.target.dataset.action]?.());
    for (const action of ["relearn", "discharge"]) {
      this.#dialog(action).addEventListener("submit", (event) => {
        if (!event.submitter.value) return;
        act(action, { stream, patient: this.#dialogPatient }).then(() => this.poll.hurry());
      });
    }
    this.#find("select").addEventListener("change", () => this.#applyGain());
  }

  async #openLimits() {
    let bedDetail;
    try {
      bedDetail = await get("bed", { stream: this.stream });
    } catch (error) {
      showFailure(`Could not read the limits of ${visibleId(this.stream)}: ${error.message}.`);
      return;
    }
    if (!this.closed) this.limits.open(bedDetail);
  }

  async #fetchBed() {
    this.#bedDetail = await get("bed", { stream: this.stream }).catch((error) => {
      if (error.status === 404) return null;
      throw error;
    });
    if (this.closed) return;
    if (this.#bedDetail) this.limits.update(this.#bedDetail);
    if (this.#wardEntry) this.#render();
  }

  async #fetch() {
    if (document.hidden) return;
    await this.#fetchBed();
    if (this.closed || this.segment || ABSENT_STATES.includes(this.#bed.state)) return;
    const detail = await get("stream", { stream: this.stream });
    if (this.closed) return;
    const facts = [counted(detail.leads.length, "lead"), `${+detail.fs.toFixed(2)} Hz`];
    if (detail.gaps) facts.push(counted(detail.gaps, "gap"));
    if (detail.recording) facts.push("recorded");
    setText(this.#find(".facts"), facts.join(" · "));
    this.analysis.show(detail);
  }

  #draw() {
    const { leads } = this.feed;
    if (JSON.stringify(leads) !== this.#leads) this.#layOut(leads);
    this.#sweeps.forEach((sweep, row) => {
      sweep.draw();
      setText(sweep.canvas.nextSibling, `${leads[row]}  ${sweep.gain} mm/mV`);
    });
    coverIfStill(this.#find(".trace"), this.#bed, this.feed);
  }

  #layOut(leads) {
    this.#leads = JSON.stringify(leads);
    this.#sweeps.forEach((sweep) => sweep.close());
    const rows = leads.map(() =>
      element("div", "paper", element("canvas"), element("span", "lead")),
    );
    this.#find(".leads").replaceChildren(...rows);
    this.#sweeps = rows.map(
      (row, index) =>
        new Sweep(row.firstChild, this.feed, index, { labels: index === 0, gains: PAPER_GAINS }),
    );
    this.#applyGain();
  }

  #applyGain() {
    for (const sweep of this.#sweeps) sweep.setGain(Number(this.#find("select").value) || null);
  }
}
