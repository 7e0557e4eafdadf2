// One stream's tile. It has a waveform only while it is visible.

import { AcknowledgeButton } from "./acknowledge-button.js";
import { AlarmSummary } from "./alarm-summary.js";
import { colouring, getLeadingAlarm, headline } from "./alarms.js";
import { Keyed, element, fromTemplate, setData, setText, streamLink, visibleId } from "./dom.js";
import { Feed, feeds } from "./feed.js";
import { PROJECTED_VARIABLES, formatProbability } from "./projections.js";
import { Sweep } from "./sweep.js";
import { coverIfStill, showVitals } from "./vitals.js";

function forecastText(forecast) {
  const { variable, per_minute, minutes, soonest_minutes, latest_minutes, probability } = forecast;
  const name = PROJECTED_VARIABLES[variable]?.name.replace(" change", "") ?? variable;
  const latest = latest_minutes ? Math.ceil(latest_minutes) : "60+";
  const range =
    soonest_minutes == null ? Math.ceil(minutes) : `${Math.floor(soonest_minutes)}–${latest}`;
  const suffix = probability == null ? "" : ` (${formatProbability(probability)})`;
  return `${name} ${per_minute > 0 ? "↑" : "↓"} limit in ${range} min${suffix}`;
}

export class Tile {
  #bed;
  #sweep = null;
  #summary;
  #otherAlarms;
  #button;

  constructor(stream) {
    this.node = fromTemplate("tile-template").firstElementChild;
    this.stream = stream;
    this.#find(".name").href = streamLink(stream);
    this.#find(".name").textContent = this.#find(".name").title = visibleId(stream);
    this.#summary = new AlarmSummary(this.node);
    this.#otherAlarms = new Keyed(this.#find(".others"), () => element("span"));
    const [button, link] = [".acknowledge", ".name"].map(this.#find);
    this.#button = new AcknowledgeButton(button, link, ` on ${visibleId(stream)}`);
  }

  get isVisible() {
    return this.#sweep !== null;
  }

  show(bed) {
    this.#bed = bed;
    const leading = getLeadingAlarm(bed);
    showVitals(this.node, bed);
    setData(this.node, { ...colouring(leading), worst: bed.alarms[0]?.priority ?? "" });
    this.#summary.show(leading, this.isVisible);
    // An alarm's message needs the room.
    setText(this.#find(".forecast"), bed.forecast && !leading ? forecastText(bed.forecast) : "");
    const others = bed.alarms.filter((alarm) => alarm !== leading);
    this.#otherAlarms.show(others, (alarm) => alarm.id, showOtherAlarm);
    if (this.#sweep) this.#cover();
  }

  /** Call it once the tile is in position, with its `getLayoutKey`. */
  showButton(layoutKey) {
    this.#button.show(this.#bed, getLeadingAlarm(this.#bed), layoutKey);
  }

  setVisible(isVisible) {
    if (isVisible && !this.#sweep) {
      const feed = new Feed(this.stream, 0, () => this.#draw());
      this.#sweep = new Sweep(this.#find("canvas"), feed, 0);
      feeds.add(feed);
      this.show(this.#bed);
    } else if (!isVisible && this.#sweep) {
      feeds.delete(this.#sweep.feed);
      this.#sweep.close();
      this.#sweep = null;
    }
  }

  #find = (selector) => this.node.querySelector(selector);

  #cover() {
    coverIfStill(this.#find(".trace"), this.#bed, this.#sweep.feed);
  }

  #draw() {
    const { feed } = this.#sweep;
    this.#sweep.draw();
    this.#cover();
    setText(this.#find(".lead"), feed.leads[feed.lead] ?? "");
  }
}

function showOtherAlarm(node, alarm) {
  setData(node, { priority: alarm.priority });
  setText(node, headline(alarm));
}
