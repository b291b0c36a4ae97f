// A tile for each bed, alarms first.

import { shortText } from "./alarms.js";
import { byId, setAttribute, setHidden, setRate, setText } from "./dom.js";
import { ACTIVITY_RANGE, BPM_RANGE, NORMAL_BPM, Paper } from "./paper.js";
import { colour, Plot } from "./plot.js";
import { drawRates } from "./rates.js";
import { drawActivity } from "./uterus.js";

const TILE_S = 20 * 60;
const UTERUS_SHARE = 0.2; // of a tile's plot
const HATCHING = "#46546a";
const LEVELS = ["patient", "technical", "calm", "ended"];
const NARROWEST_REM = 11.5;
const SHAPE = 1.1; // a tile's best width over its height
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

export class WardView {
  #tiles = new Map(); // by bed
  #root = byId("ward");
  #box = { width: 0, height: 0 };

  constructor() {
    new ResizeObserver(([{ contentRect }]) => {
      this.#box = contentRect;
      this.#arrange();
    }).observe(this.#root);
  }

  show(beds) {
    const rank = (bed) => LEVELS.indexOf(bed.level);
    const ordered = [...beds].sort((a, b) => rank(a) - rank(b) || byName(a.title, b.title));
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
  #parts = ["h2", ".mother", ".mhr", ".status"].map((selector) => this.root.querySelector(selector));
  #fetal = [".fhr", ".fhr2"].map((selector) => this.root.querySelector(selector));

  show(bed) {
    const [name, mother, maternal, status] = this.#parts;
    const { alarms, level, live, numbers } = bed;
    setAttribute(this.root, "href", bed.address);
    setAttribute(this.root, "data-level", level);
    setAttribute(this.root, "data-live", live);
    setText(name, bed.title);
    setAttribute(name, "title", bed.title);
    setAttribute(this.root, "data-twins", bed.twins);
    this.#fetal.forEach((node, k) => {
      setRate(node, numbers.fetuses[k]?.bpm);
      setAttribute(node, "data-alarm", bed.inAlarm(k + 1));
    });
    setRate(maternal, numbers.mother.bpm);
    setHidden(mother, !bed.state.has_ecg && !bed.state.has_mother);
    const more = alarms.length > 1 ? ` +${alarms.length - 1}` : "";
    const [first] = alarms;
    const alarm = first && (live || level === "patient") ? bed.about(first, shortText(first)) + more : "";
    setText(status, [!live && shortReason(bed.link), alarm].filter(Boolean).join(" · ") || worstSignal(bed));
    setAttribute(status, "data-level", level);
    setAttribute(status, "data-acknowledged", alarms.length > 0 && alarms.every((each) => each.acknowledged));
    this.#draw(bed);
  }

  #draw(bed) {
    const plot = this.#plot;
    const endS = bed.state.now_s;
    // Only once it has moved by a pixel, which at the bedside is every few seconds.
    const { has_uterus } = bed.state;
    if (!plot.begin(Math.floor((endS * plot.width) / TILE_S), bed.first, bed.revision, has_uterus)) return;
    const height = plot.height * (has_uterus ? 1 - UTERUS_SHARE : 1);
    const times = { left: 0, width: plot.width, endS, spanS: TILE_S };
    const paper = new Paper(plot, { ...times, top: 0, height, range: BPM_RANGE });
    plot.box(0, 0, plot.width, plot.height, colour("back"));
    paper.shadeNormal(colour("raised"));
    for (const run of bed.runs.slice(1)) plot.box(paper.x(run.start_s), 0, 1, plot.height, colour("muted"));
    if (height > 4 * plot.rem) {
      const [low, high] = NORMAL_BPM;
      plot.text(high, 3, paper.y(high) - 7, colour("muted"), { size: 0.7 });
      plot.text(low, 3, paper.y(low) + 9, colour("muted"), { size: 0.7 });
      plot.text("20 min", plot.width - 3, 0.6 * plot.rem, colour("muted"), { size: 0.7, align: "right" });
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

const shortReason = (link) =>
  ({ ended: "Ended", silent: "Engine silent", late: "Data late", stalled: "No rates", lost: "No connection" })[link];
