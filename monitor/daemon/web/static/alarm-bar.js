// The bar of the ward's unanswered alarms. Its height is constant, so that it never moves a tile.

import { callsForSomebody, colouring, compareAlarms, headline } from "./alarms.js";
import { Keyed, byId, element, setData, setText, streamLink, visibleId } from "./dom.js";
import { IdleTimer, pinItems } from "./stable-order.js";

const MIN_LINK_WIDTH_PX = 136;
const MORE_BUTTON_WIDTH_PX = 84; // with the bar's padding
const HOLD_MS = 2000; // links keep their order for this long after a pointer or key event

const getAlarmKey = (alarm) => `${alarm.id} ${alarm.stream}`;

export class AlarmBar {
  #bar = byId("alarm-bar");
  #moreButton = byId("more-alarms");
  #popover = byId("alarm-overflow");
  #links = new Keyed(byId("alarm-links"), createLink);
  #overflowLinks = new Keyed(this.#popover, createLink);
  #idleTimer = new IdleTimer(this.#bar);
  #keys = [];

  constructor() {
    this.#bar.addEventListener("click", ({ target }) => {
      if (!target.closest("a")) return;
      this.#popover.hidePopover();
      scrollTo(0, 0); // the link may lead to the page that is already open
    });
  }

  show(beds) {
    const sorted = beds.flatMap((bed) => bed.alarms.filter(callsForSomebody)).sort(compareAlarms);
    const isHeld = this.#idleTimer.idleMs < HOLD_MS;
    const alarms = pinItems(sorted, this.#keys, getAlarmKey, () => isHeld);
    this.#keys = alarms.map(getAlarmKey);

    const linksWidth = this.#bar.clientWidth - MORE_BUTTON_WIDTH_PX;
    const capacity = Math.max(Math.floor(linksWidth / MIN_LINK_WIDTH_PX), 1);
    this.#links.show(alarms.slice(0, capacity), getAlarmKey, updateLink);
    this.#showOverflow(alarms.slice(capacity));
    setData(this.#bar, { priority: sorted[0]?.priority ?? "" });
  }

  #showOverflow(alarms) {
    const highCount = alarms.filter((alarm) => alarm.priority === "high").length;
    this.#overflowLinks.show(alarms, getAlarmKey, updateLink);
    setText(this.#moreButton, `+${alarms.length} more${highCount ? `\n${highCount} high` : ""}`);
    setData(this.#moreButton, { priority: alarms.toSorted(compareAlarms)[0]?.priority ?? "" });
    this.#moreButton.hidden = !alarms.length;
    if (!alarms.length) this.#popover.hidePopover();
  }
}

function createLink({ stream }) {
  const link = element("a", "chip", element("strong", "", visibleId(stream)), " ", element("span"));
  return Object.assign(link, { href: streamLink(stream), title: visibleId(stream) });
}

function updateLink(link, alarm) {
  setData(link, colouring(alarm));
  setText(link.lastChild, headline(alarm));
}
