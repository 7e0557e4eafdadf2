// A button that acknowledges one alarm, and ignores a click that was aimed at something else.

import { title } from "./alarms.js";
import { act } from "./api.js";

const APPEAR_DELAY_MS = 400; // it is disabled for this long after it appears
const CHANGE_DELAY_MS = 1000; // and for this long after it moves or its alarm changes

/** Return a value that changes when `node` moves in the document. Reading it forces a layout. */
export const getLayoutKey = (node) => `${node.offsetLeft} ${node.offsetTop} ${node.offsetWidth}`;

export class AcknowledgeButton {
  #button;
  #labelSuffix;
  #request = null;
  #targetKey = null;
  #timer;

  /**
   * `nextFocus` gets the keyboard's focus after an activation, since `button` then disappears.
   * `labelSuffix` follows the alarm's title in the button's accessible name.
   */
  constructor(button, nextFocus, labelSuffix = "") {
    this.#labelSuffix = labelSuffix;
    this.#button = Object.assign(button, { hidden: true });
    button.addEventListener("click", ({ detail: clickCount }) => {
      if (button.ariaDisabled === "true" || clickCount > 1) return;
      act("acknowledge", this.#request);
      if (!clickCount) nextFocus.focus({ preventScroll: true });
    });
  }

  /** Offer `alarm` of `bed`, unless it is absent or acknowledged. See `getLayoutKey`. */
  show({ stream, patient }, alarm, layoutKey) {
    const button = this.#button;
    const isOffered = Boolean(alarm) && alarm.state !== "acknowledged";
    const targetKey = isOffered ? `${layoutKey} ${patient} ${alarm.id}` : null;
    if (targetKey === this.#targetKey) return;
    this.#targetKey = targetKey;
    if (isOffered) {
      this.#request = { stream, patient, id: alarm.id };
      button.ariaLabel = button.title = `Acknowledge ${title(alarm)}${this.#labelSuffix}`;
    }
    // It also stays for the delay after its alarm has gone, and absorbs a repeated click.
    const delayMs = button.hidden ? APPEAR_DELAY_MS : CHANGE_DELAY_MS;
    Object.assign(button, { hidden: false, ariaDisabled: true });
    clearTimeout(this.#timer);
    this.#timer = setTimeout(
      () => Object.assign(button, { hidden: !isOffered, ariaDisabled: !isOffered }),
      delayMs,
    );
  }
}
