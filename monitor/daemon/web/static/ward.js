// The grid of tiles, its filter and its keys.

import { getLayoutKey } from "./acknowledge-button.js";
import { arrange, byId, counted, setData, setNotice } from "./dom.js";
import { Segments } from "./segments.js";
import { IdleTimer, pinItems } from "./stable-order.js";
import { Tile } from "./tile.js";
import { unknown } from "./vitals.js";

const FEW = 2; // up to so many tiles, each takes the whole width
const SOME = 10; // and up to so many, half
const ORDER_HOLD_MS = 3000; // all tiles keep their indices for this long after an input event
const SIZE_HOLD_MS = 30_000; // and their size for this long, while one has the pointer or the focus
const TARGETED = ":hover, :focus-within";

export class Ward {
  #grid = byId("tiles");
  #filter = byId("filter");
  segments = new Segments(byId("ended"));
  #tiles = new Map();
  #tileOf = new WeakMap();
  #beds = [];
  #idleTimer = new IdleTimer(this.#grid);
  #rowHeight = "";
  #visibility = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      this.#tileOf.get(target)?.setVisible(isIntersecting);
    }
  });

  constructor() {
    this.#filter.addEventListener("input", () => this.#showSorted());
    addEventListener("resize", () => this.#idleTimer.expire());
    this.#filter.addEventListener("keydown", (event) => {
      if (!["Enter", "ArrowDown"].includes(event.key)) return;
      event.preventDefault();
      this.#findFilteredTile()?.node.querySelector(".name").focus();
    });
    this.#grid.addEventListener("keydown", (event) => this.#moveFocus(event));
  }

  /** `beds` come worst first. With `keepsPositions`, a tile that is in use does not move. */
  show(beds, keepsPositions = true) {
    const open = (all) => all.filter((bed) => bed.started).map((bed) => bed.started);
    const now = new Set(open(beds));
    if (open(this.#beds).some((started) => !now.has(started))) this.segments.poll.hurry();
    this.#beds = beds;
    const wanted = this.#filter.value.trim().toLowerCase();
    this.segments.filter(wanted);
    const matches = (bed) => bed.stream.toLowerCase().includes(wanted);
    const matching = beds.filter(matches);
    const shown = keepsPositions ? this.#pinTiles(matching) : matching;
    const tiles = new Map();
    for (const bed of shown) {
      const tile = this.#tiles.get(bed.stream) ?? this.#newTile(bed.stream);
      tile.show(bed);
      tiles.set(bed.stream, tile);
    }
    for (const [stream, tile] of this.#tiles) if (!tiles.has(stream)) this.#drop(tile);
    this.#tiles = tiles;
    arrange(
      this.#grid,
      [...tiles.values()].map((tile) => tile.node),
    );
    this.#updateTileSize();

    const alarming = beds.filter((bed) => bed.alarms.length && !matches(bed)).length;
    const hidden = alarming ? ` The filter hides ${counted(alarming, "stream")} with alarms.` : "";
    setNotice(byId("filtered"), wanted && `${matching.length} of ${beds.length} shown.${hidden}`);
    const layoutKeys = [...tiles.values()].map((tile) => [tile, getLayoutKey(tile.node)]);
    for (const [tile, layoutKey] of layoutKeys) tile.showButton(layoutKey);
  }

  focus(stream) {
    this.segments.poll.hurry();
    this.#tiles.get(stream)?.node.querySelector(".name").focus();
  }

  #showSorted() {
    this.#idleTimer.expire();
    this.show(this.#beds, false);
  }

  /** Return the tile whose id is the filter's text, or else the first tile. */
  #findFilteredTile() {
    const text = this.#filter.value;
    const tiles = [...this.#tiles.values()];
    const hasSameId = ({ stream }) => stream.toLowerCase() === text.trim().toLowerCase();
    return this.#tiles.get(text) ?? tiles.find(hasSameId) ?? tiles[0];
  }

  /** Return `beds` in an order that moves no tile that a user is aiming at or watching. */
  #pinTiles(beds) {
    const tiles = [...this.#tiles.values()];
    const isHeld = this.#idleTimer.idleMs < ORDER_HOLD_MS;
    const isTargeted = (tile) => isHeld || (tile.isVisible && tile.node.matches(TARGETED));
    // The tile of a stream that has left the ward stays if a targeted one needs it as a spacer.
    const streams = new Set(beds.map((bed) => bed.stream));
    const needsSpacers = tiles.findLastIndex(isTargeted) >= beds.length;
    const departed = tiles
      .filter((tile) => !streams.has(tile.stream) && (needsSpacers || isTargeted(tile)))
      .map(({ stream }) => unknown({ stream, alarms: [] }, "ended"));
    // While the first tile is out of view, sorting would take a visible alarm out of view too.
    const isScrolled = !tiles[0]?.isVisible;
    const isPinned = ({ stream, alarms }) => {
      const tile = this.#tiles.get(stream);
      return isTargeted(tile) || (isScrolled && tile.isVisible && alarms.length > 0);
    };
    const previousStreams = [...this.#tiles.keys()];
    return pinItems([...beds, ...departed], previousStreams, (bed) => bed.stream, isPinned);
  }

  /** The tiles of a small ward fill the screen, so their size depends on their count. */
  #updateTileSize() {
    const grid = this.#grid;
    const { idleMs } = this.#idleTimer;
    const isHeld = idleMs < (grid.matches(TARGETED) ? SIZE_HOLD_MS : ORDER_HOLD_MS);
    grid.style.gridAutoRows = isHeld ? this.#rowHeight : "";
    if (isHeld) return;
    const { size } = this.#tiles;
    setData(grid, { count: size <= FEW ? "few" : size <= SOME ? "some" : "many" });
    this.#rowHeight = size ? `${grid.firstElementChild.getBoundingClientRect().height}px` : "";
  }

  #newTile(stream) {
    const tile = new Tile(stream);
    this.#tileOf.set(tile.node, tile);
    this.#visibility.observe(tile.node);
    return tile;
  }

  #drop(tile) {
    this.#visibility.unobserve(tile.node);
    this.#tileOf.delete(tile.node);
    tile.setVisible(false);
  }

  #moveFocus(event) {
    const columns = getComputedStyle(this.#grid).gridTemplateColumns.split(" ").length;
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
    if (!step || event.altKey || event.metaKey) return;
    event.preventDefault();
    const nodes = [...this.#grid.children];
    nodes[nodes.indexOf(event.target.closest(".tile")) + step]?.querySelector(".name").focus();
  }
}
