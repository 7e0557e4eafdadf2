// The current alarms on a stream's page, each with its button.

import { AcknowledgeButton, getLayoutKey } from "./acknowledge-button.js";
import { AlarmSummary } from "./alarm-summary.js";
import { colouring } from "./alarms.js";
import { Keyed, element, setData } from "./dom.js";

export class AlarmList {
  #rows;
  #rowParts = new WeakMap();

  /** `nextFocus` gets the keyboard's focus after an acknowledgement. */
  constructor(list, nextFocus) {
    this.#rows = new Keyed(list, () => {
      const button = element("button", "", "Acknowledge");
      const texts = ["onset", "message"].map((className) => element("span", className));
      const row = element("li", "", element("strong", "headline"), ...texts, button);
      this.#rowParts.set(row, [new AlarmSummary(row), new AcknowledgeButton(button, nextFocus)]);
      return row;
    });
  }

  show(bed) {
    const rowAlarms = new Map();
    const updateRow = (row, alarm) => {
      const [summary] = this.#rowParts.get(row);
      setData(row, colouring(alarm));
      summary.show(alarm);
      rowAlarms.set(row, alarm);
    };
    this.#rows.show(bed.alarms, (alarm) => alarm.id, updateRow);
    for (const [row, alarm] of rowAlarms) {
      const [, button] = this.#rowParts.get(row);
      button.show(bed, alarm, getLayoutKey(row));
    }
  }
}
