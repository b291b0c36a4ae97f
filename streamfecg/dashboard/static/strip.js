// The CTG strip. Its "centimetre" follows its height, so shapes look as they do on paper at any size.
// It draws any Stay, live or not.

import { FETUSES } from "./stay.js";
import { spoken } from "./dom.js";
import { drawEpisodes, drawNotes } from "./episodes.js";
import { ACTIVITY_RANGE, BPM_RANGE, Paper } from "./paper.js";
import { colour, Plot } from "./plot.js";
import { drawRates } from "./rates.js";
import { drawActivity, markUterus } from "./uterus.js";

const BPM_A_CM = 20;
const RATES_CM = (BPM_RANGE[1] - BPM_RANGE[0]) / BPM_A_CM;
const UTERUS_CM = 2;
const TIMES_REM = 1.6;
const INK = { fine: "#ecdfd3", grid: "#d6bfac", label: "#4b5563", normal: "#e6f3e4", missing: "#d5d9df", cursor: "#1d4f91" };
const LABEL_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720];
const TAP_PX = 8;
const SHORTEST_S = 60; // a short recording is stretched over the paper, but no further than this

export class Strip {
  cmAMinute = 1;
  /** The time at the right edge while looking back; null while following the newest. */
  heldS = null;
  /** Whether all of the stay fills the width, which is not to scale. */
  whole = false;
  #stay;

  constructor(canvas, onMove) {
    this.plot = new Plot(canvas);
    this.onMove = onMove;
    let [dragX, downX] = [null, 0];
    canvas.addEventListener("pointerdown", (event) => {
      dragX = downX = event.clientX;
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      // A tap that slips must not stop the strip.
      if (dragX === null || this.whole || (this.heldS === null && Math.abs(dragX - event.clientX) < TAP_PX)) return;
      this.scroll((dragX - event.clientX) / this.#box.width);
      dragX = event.clientX;
    });
    canvas.addEventListener("lostpointercapture", () => (dragX = null));
    canvas.addEventListener("click", ({ offsetX, clientX }) => {
      const { left, width } = this.#box;
      const timeS = this.view.startS + ((offsetX - left) * this.#spanS) / width;
      const picks = this.#stay.reviewed && this.#spanS <= this.#paperS;
      if (picks && Math.abs(clientX - downX) < TAP_PX) this.pick(timeS);
      else if (!picks && this.whole) this.centreOn(timeS);
    });
    const onWheel = (event) => {
      if (this.whole) return;
      event.preventDefault();
      this.scroll((event.deltaX || event.deltaY) / this.#box.width);
    };
    canvas.addEventListener("wheel", onWheel, { passive: false });
    canvas.addEventListener("keydown", (event) => {
      const pages = { ArrowLeft: -0.25, ArrowRight: 0.25, Home: -Infinity, End: Infinity }[event.key];
      if (pages) this.scroll(pages);
    });
  }

  get view() {
    const endS = this.heldS ?? this.#stay.endS;
    return { startS: endS - this.#spanS, endS };
  }

  get toScale() {
    return this.#spanS === this.#paperS;
  }

  /** To a paper speed, or with null to the whole stay. */
  zoom(cmAMinute) {
    [this.whole, this.cmAMinute] = [cmAMinute === null, cmAMinute ?? this.cmAMinute];
    if (this.whole) this.heldS = null;
    this.onMove();
  }

  scroll(pages) {
    this.whole = false;
    this.#hold(this.view.endS + pages * this.#spanS);
  }

  /** A recording's cursor goes there too. */
  centreOn(timeS) {
    if (this.#stay.reviewed) this.#stay.moveTo(timeS);
    this.whole &&= this.#spanS < this.#paperS; // what is stretched shows more than it would to scale
    this.#hold(timeS + this.#spanS / 2);
  }

  /** Moves a recording's cursor, and the paper only if it must. */
  pick(timeS) {
    this.#stay.moveTo(timeS);
    const [{ startS, endS }, { cursorS }] = [this.view, this.#stay];
    if (cursorS < startS || cursorS > endS) this.centreOn(cursorS);
    else this.onMove();
  }

  draw(stay) {
    const { has_uterus } = stay.state;
    if (stay.id !== this.#stay?.id) [this.heldS, this.whole] = [null, stay.reviewed];
    if (this.heldS >= stay.endS) this.heldS = null;
    this.#stay = stay;
    const { endS } = this.view;
    const moved = Math.floor(((endS - stay.startS) * this.#box.width) / this.#paperS); // in whole pixels of paper
    const layout = [stay.twins, has_uterus, this.whole, this.cmAMinute, stay.cursorS];
    if (!this.plot.begin(stay.id, moved, stay.first, stay.revision, layout)) return;
    const { cm, ...box } = this.#box;
    const paper = new Paper(this.plot, { ...box, endS, spanS: this.#spanS, range: BPM_RANGE });
    const thick = this.#spanS > 2 * this.#paperS ? 1 : Math.max(1.5, cm / 29);
    paper.shadeNormal(INK.normal);
    this.#levels(paper, 10, BPM_A_CM);
    this.#minutes(paper, stay, true);
    const missing = paper.missing(stay);
    for (const { left, right } of missing) this.plot.box(left, paper.top, right - left, paper.height, INK.missing);
    drawEpisodes(paper, stay);
    this.#restarts(paper, stay);
    this.#nameMissing(paper, missing);
    drawNotes(paper, stay);
    for (const { heart, baseline } of FETUSES) {
      paper.trace(paper.pixels(stay, baseline), colour(stay.twins ? `${heart}-ink` : "baseline-ink"), 1, [6, 5]);
    }
    drawRates(paper, stay, { thick, back: colour("paper"), ink: (heart) => colour(`${heart}-ink`), labelled: true });
    if (stay.reviewed) this.#cursor(paper, stay);
    if (!has_uterus) return;
    const top = paper.bottom + TIMES_REM * this.plot.rem;
    const lower = new Paper(this.plot, { ...paper, top, height: UTERUS_CM * cm, range: ACTIVITY_RANGE });
    this.#levels(lower, 25, 50);
    this.#minutes(lower, stay, false);
    drawActivity(lower, stay, colour("uterus-ink"), "#b9bfc8", 0.9 * thick);
    markUterus(lower, stay);
  }

  /** Of the rates' paper. Above it lie the lanes of findings; below it the times, and then the uterus. */
  get #box() {
    const { width, height, rem } = this.plot;
    const top = (this.#stay.twins ? 3.6 : 2.5) * rem;
    const [lowerCm, margin] = this.#stay.state.has_uterus ? [UTERUS_CM, 0.5 * rem] : [0, 0];
    const cm = Math.max(1, (height - top - TIMES_REM * rem - margin) / (RATES_CM + lowerCm));
    return { left: 2.3 * rem, top, width: width - 4.6 * rem, height: RATES_CM * cm, cm };
  }

  get #spanS() {
    if (!this.whole) return this.#paperS;
    const { reviewed, startS, endS } = this.#stay;
    return Math.max(reviewed ? SHORTEST_S : this.#paperS, 1.01 * (endS - startS));
  }

  /** What the width holds at the paper's speed. */
  get #paperS() {
    const { width, cm } = this.#box;
    return (60 * width) / (cm * this.cmAMinute);
  }

  #hold(timeS) {
    const heldS = Math.max(timeS, this.#stay.startS + 0.9 * this.#spanS);
    this.heldS = heldS < this.#stay.endS && !this.whole ? heldS : null;
    this.onMove();
  }

  #levels(paper, step, labelStep) {
    const { plot, left, right, width, range } = paper;
    for (let level = range[0]; level <= range[1]; level += step) {
      const y = Math.round(paper.y(level));
      const labelled = level % labelStep === 0;
      plot.box(left, y, width, 1, labelled || range.includes(level) ? INK.grid : INK.fine);
      if (!labelled) continue;
      plot.text(level, left - 5, y + 1, INK.label, { align: "right", size: 0.85 });
      plot.text(level, right + 5, y + 1, INK.label, { size: 0.85 });
    }
  }

  #minutes(paper, stay, labelled) {
    const { plot, top, bottom, width, height } = paper;
    const labelS = 60 * (LABEL_MINUTES.find((n) => (60 * n * width) / paper.spanS > 5.5 * plot.rem) ?? 1440);
    const lineS = this.toScale ? 30 / this.cmAMinute : labelS / 2; // to scale, every half centimetre
    const zoneS = -60 * new Date().getTimezoneOffset();
    const runs = stay.runs.length ? stay.runs : [{ zero_s: 0, clock_s: 0, start_s: 0 }];
    runs.forEach((run, k) => {
      // Each run has its own clock. The lines fall on its whole minutes.
      const originS = run.zero_s - (run.clock_s === null ? 0 : run.clock_s + zoneS);
      const fromS = k ? Math.max(paper.startS, run.zero_s) : paper.startS;
      const untilS = Math.min(paper.endS, runs[k + 1]?.zero_s ?? Infinity);
      for (let line = Math.ceil((fromS - originS) / lineS); originS + line * lineS <= untilS; line++) {
        const [clockS, timeS] = [Math.round(line * lineS), originS + line * lineS];
        const x = Math.round(paper.x(timeS));
        plot.box(x, top, 1, height, clockS % 60 ? INK.fine : INK.grid);
        if (clockS % labelS || (run.clock_s === null && timeS < run.zero_s)) continue;
        plot.box(x, top, 1, height + (labelled ? 4 : 0), "#b39a85");
        if (!labelled) continue;
        plot.text(stay.label(timeS + 0.01), x, bottom + 0.85 * plot.rem, INK.label, { align: "center", size: 0.85 });
      }
    });
  }

  #cursor(paper, { cursorS, state }) {
    if (!paper.span(cursorS, cursorS)) return;
    const [{ plot, top, left, right }, x] = [paper, Math.round(paper.x(cursorS))];
    plot.box(x - 1, top, 2, paper.height, INK.cursor);
    const style = { size: 0.7, bold: true, align: "center", back: INK.cursor };
    const labelX = Math.max(left + plot.rem, Math.min(x, right - plot.rem));
    if (state.has_ecg) plot.text("ECG", labelX, paper.y(58), "#fff", style);
  }

  #nameMissing({ plot, top, height }, missing) {
    const style = { size: 0.85, bold: true, align: "center" };
    for (const { left, right } of missing) {
      const text = ["Missing", "?"].find((each) => plot.measure(each, style) + 4 < right - left);
      if (text) plot.text(text, (left + right) / 2, top + height / 2, INK.label, style);
    }
  }

  /** What came before the last restart is on grey paper. */
  #restarts(paper, stay) {
    const { plot, left, right, top, height } = paper;
    const { runs } = stay;
    const x = (timeS) => Math.min(right, Math.max(left, paper.x(timeS)));
    if (runs.length < 2) return;
    plot.box(x(stay.startS), top, x(runs.at(-1).start_s) - x(stay.startS), height, "#64748b1c");
    let labelled = Infinity;
    for (let k = runs.length - 1; k > 0 && runs[k].start_s > paper.startS; k--) {
      if (runs[k].start_s > paper.endS) continue;
      const to = x(runs[k].start_s);
      plot.box(to - 1, top, 2, height, colour("baseline-ink"));
      const text = `Engine restarted, ${spoken(Math.ceil(runs[k].start_s - runs[k - 1].end_s))} gap`;
      const style = { bold: true, align: to - left > 16 * plot.rem ? "right" : "left", back: colour("paper") };
      const at = to + (style.align === "right" ? -5 : 5);
      if (to < labelled) labelled = to - plot.text(text, at, paper.y(176), colour("baseline-ink"), style) - 10;
    }
  }
}
