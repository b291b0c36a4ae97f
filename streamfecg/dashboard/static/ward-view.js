// A tile for each bed, alarms first.

import { acknowledge, howEnded, shortText } from "./alarms.js";
import { byId, setAttribute, setHidden, setRate, setText } from "./dom.js";
import { ACTIVITY_RANGE, BPM_RANGE, NORMAL_BPM, Paper } from "./paper.js";
import { colour, Plot } from "./plot.js";
import { drawRates } from "./rates.js";
import { drawActivity } from "./uterus.js";

const TILE_S = 20 * 60;
const UTERUS_SHARE = 0.2; // of a tile's plot
const HATCHING = "#46546a";
const LEVELS = ["patient", "technical", "calm", "ended"];
const STILL_MS = 2000;
const NARROWEST_REM = 11.5;
const SHAPE = 1.1; // a tile's best width over its height
const REASONS = {
  starting: "Starting",
  ended: "Ended",
  silent: "Engine silent",
  late: "Data late",
  stalled: "No rates",
  lost: "No connection",
};
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

export class WardView {
  #tiles = new Map(); // by bed
  #root = byId("ward");
  #box = { width: 0, height: 0 };
  #touchedMs = -Infinity;

  constructor() {
    this.#root.addEventListener("pointerdown", () => (this.#touchedMs = performance.now()));
    new ResizeObserver(([{ contentRect }]) => {
      this.#box = contentRect;
      this.#arrange();
    }).observe(this.#root);
  }

  show(beds) {
    const rank = (bed) => LEVELS.indexOf(bed.level);
    // Tiles stand still under a hand, or a second tap would acknowledge the bed that has moved up.
    const held = performance.now() - this.#touchedMs < STILL_MS && beds.every((bed) => this.#tiles.has(bed));
    const ordered = held
      ? [...this.#tiles.keys()].filter((bed) => beds.includes(bed))
      : [...beds].sort((a, b) => rank(a) - rank(b) || byName(a.title, b.title));
    const count = this.#tiles.size;
    this.#tiles = new Map(ordered.map((bed) => [bed, this.#tiles.get(bed) ?? new Tile()]));
    const nodes = [...this.#tiles.values()].map((tile) => tile.root);
    const { children } = this.#root;
    if (nodes.length !== children.length || nodes.some((node, k) => node !== children[k])) {
      this.#root.replaceChildren(...nodes);
    }
    if (count !== this.#tiles.size) this.#arrange();
    for (const [bed, tile] of this.#tiles) tile.show(bed);
  }

  /** Takes the count of columns that makes the tiles largest. Those that do not fit are scrolled to. */
  #arrange() {
    const { width, height } = this.#box;
    const count = Math.max(2, this.#tiles.size);
    const most = width / (NARROWEST_REM * parseFloat(getComputedStyle(document.documentElement).fontSize));
    const size = (columns) => Math.min(width / columns, (SHAPE * height) / Math.ceil(count / columns));
    let best = 1;
    for (let columns = 2; columns <= most; columns++) if (size(columns) > size(best)) best = columns;
    this.#root.style.setProperty("--columns", best);
    this.#root.style.setProperty("--rows", Math.ceil(count / best));
  }
}

class Tile {
  root = byId("tile").content.firstElementChild.cloneNode(true);
  #plot = new Plot(this.root.querySelector("canvas"));
  #parts = ["a", ".label", ".mother", ".mhr", ".status", "button"].map((selector) => this.root.querySelector(selector));
  #fetal = [".fhr", ".fhr2"].map((selector) => this.root.querySelector(selector));

  show(bed) {
    const [name, label, mother, maternal, status, button] = this.#parts;
    const { alarms, level, live, numbers } = bed;
    setAttribute(name, "href", bed.address);
    setAttribute(this.root, "data-level", level);
    setAttribute(this.root, "data-live", live);
    setText(name, bed.title);
    setAttribute(name, "title", bed.title);
    setText(label, bed.state.stay.vacant ? "Free" : bed.state.stay.label);
    setHidden(button, !bed.unacknowledged.length || bed.connection.lost);
    setAttribute(button, "aria-label", `Acknowledge the alarms of ${bed.title}`);
    button.onclick = () => acknowledge(bed);
    setAttribute(this.root, "data-twins", bed.twins);
    this.#fetal.forEach((node, k) => {
      setRate(node, numbers.fetuses[k]?.bpm);
      setAttribute(node, "data-alarm", bed.inAlarm(k + 1));
      setAttribute(node, "data-beyond", bed.beyond(numbers.fetuses[k]?.bpm));
    });
    setRate(maternal, numbers.mother.bpm);
    setHidden(mother, !bed.state.has_ecg && !bed.state.has_mother);
    const more = alarms.length > 1 ? ` +${alarms.length - 1}` : "";
    const [first] = alarms;
    const words = first && [bed.about(first, shortText(first)), howEnded(first)].filter(Boolean).join(", ") + more;
    // A patient alarm comes before the reason, which a narrow tile may cut off.
    const parts = [level === "patient" && words, !live && REASONS[bed.link], live && level !== "patient" && words];
    setText(status, parts.filter(Boolean).join(" · ") || bed.beyondLimits || worstSignal(bed));
    setAttribute(status, "data-level", level);
    setAttribute(status, "data-acknowledged", alarms.length > 0 && alarms.every((each) => each.acknowledged));
    this.#draw(bed);
  }

  #draw(bed) {
    const plot = this.#plot;
    const endS = bed.endS;
    // Only once it has moved by a pixel, which at the bedside is every few seconds.
    const { has_uterus } = bed.state;
    const limits = `${bed.limits.low_bpm}–${bed.limits.high_bpm}`;
    if (!plot.begin(Math.floor((endS * plot.width) / TILE_S), bed.first, bed.revision, has_uterus, limits)) return;
    const height = plot.height * (has_uterus ? 1 - UTERUS_SHARE : 1);
    const times = { left: 0, width: plot.width, endS, spanS: TILE_S };
    const paper = new Paper(plot, { ...times, top: 0, height, range: BPM_RANGE });
    plot.box(0, 0, plot.width, plot.height, colour("back"));
    paper.shadeNormal(colour("raised"));
    for (const { left, right } of paper.missing(bed)) plot.box(left, 0, right - left, height, HATCHING);
    for (const run of bed.runs.slice(1)) plot.box(paper.x(run.start_s), 0, 1, plot.height, colour("muted"));
    if (height > 4 * plot.rem) {
      const [low, high] = NORMAL_BPM;
      plot.text(high, 3, paper.y(high) - 7, colour("muted"), { size: 0.7 });
      plot.text(low, 3, paper.y(low) + 9, colour("muted"), { size: 0.7 });
      const caption = `20 min · limits ${limits}`;
      plot.text(caption, plot.width - 3, 0.6 * plot.rem, colour("muted"), { size: 0.7, align: "right" });
    }
    drawRates(paper, bed, { thick: 1.3, back: colour("back"), ink: colour, labelled: false });
    if (!has_uterus) return;
    plot.box(0, height, plot.width, 2, colour("panel"));
    const top = height + 3;
    const lower = new Paper(plot, { ...times, top, height: plot.height - top - 1, range: ACTIVITY_RANGE });
    drawActivity(lower, bed, colour("muted"), HATCHING, 1);
  }
}

/** Of twins, the one that is known less well, unless they are alike. */
function worstSignal(bed) {
  const { fetuses } = bed.numbers;
  const words = fetuses.map((fetus) => bed.signal(fetus));
  if (new Set(words).size === 1) return words[0];
  const worse = (fetuses[1].bars ?? 0) < (fetuses[0].bars ?? 0) ? 1 : 0;
  return `Twin ${worse + 1}: ${words[worse]}`;
}
