// Talking to the daemon.

import { byId, queryString, setNotice, visibleId } from "./dom.js";

const PATIENCE_MS = 10_000;
const ACTION_LIFE_S = 8; // so that one which is reported as failed is not carried out later
const FAILURE_SHOWN_MS = 10_000;

/** A request has failed, as opposed to the page's own code. */
class NoAnswer extends Error {}

async function request(path, options = {}) {
  // Relative to the page, for proxies, but without any password in its address: fetch refuses that.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  let response, answer;
  try {
    response = await fetch(url, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
    answer = await response.json();
  } catch {
    throw new NoAnswer("the daemon does not answer");
  }
  if (!response.ok) throw Object.assign(new NoAnswer(answer.error), { status: response.status });
  return answer;
}

export const get = (path, query = {}) => request(`${path}?${queryString(query)}`);

export const post = (path, body) =>
  request(path, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });

export let lastDaemonTime; // of its last answer about the ward, in Unix seconds
let failureTimer;
let daemonAhead; // of this page's steady clock, in seconds

/** Note the daemon's time in an answer. Its age can only make actions expire sooner. */
export function setDaemonTime(time) {
  lastDaemonTime = time;
  daemonAhead = time - performance.now() / 1000;
}

/** Have the daemon do something soon or never. Success sends the event "acted". */
export async function perform(action, body) {
  const expires = daemonAhead + performance.now() / 1000 + ACTION_LIFE_S;
  await post(action, { ...body, expires });
  dispatchEvent(new Event("acted"));
}

/** Acknowledge, silence, relearn or discharge. A failure is shown. */
export async function act(action, body) {
  try {
    await perform(action, body);
    showFailure("");
  } catch (error) {
    showFailure(`Could not ${action} ${visibleId(body.stream)}: ${error.message}.`);
  }
}

export function showFailure(message) {
  setNotice(byId("failure"), message);
  clearTimeout(failureTimer);
  failureTimer = setTimeout(() => setNotice(byId("failure"), ""), FAILURE_SHOWN_MS);
}

/** Runs `step` over and over, never two at once, so a slow browser just asks less often. */
export class Poll {
  #stopped = false;
  #hurried = false;
  #wake = () => {};

  constructor(step, pauseMs) {
    this.#run(step, pauseMs);
  }

  hurry() {
    this.#hurried = true;
    this.#wake();
  }

  stop() {
    this.#stopped = true;
  }

  async #run(step, pauseMs) {
    await null; // its owner finishes constructing first
    while (!this.#stopped) {
      this.#hurried = false;
      await step().catch((error) => error instanceof NoAnswer || reportError(error));
      if (this.#hurried) continue;
      await new Promise((wake) => {
        this.#wake = wake;
        setTimeout(wake, pauseMs);
      });
    }
  }
}
