// The CTG strip. Its "centimetre" follows its height, so shapes look as they do on paper at any size.

import { FETUSES, SLOTS_A_SECOND } from "./bed.js";
import { spoken } from "./dom.js";
import { drawEpisodes } from "./episodes.js";
import { ACTIVITY_RANGE, BPM_RANGE, Paper } from "./paper.js";
import { colour, Plot } from "./plot.js";
import { drawRates } from "./rates.js";
import { drawActivity, markUterus } from "./uterus.js";

const BPM_A_CM = 20;
const RATES_CM = (BPM_RANGE[1] - BPM_RANGE[0]) / BPM_A_CM;
const UTERUS_CM = 2;
const TIMES_REM = 1.6;
const INK = { fine: "#ecdfd3", grid: "#d6bfac", label: "#4b5563", normal: "#e6f3e4" };

export class Strip {
  cmAMinute = 1;
  /** The time at the right edge while looking back; null while following the newest. */
  heldS = null;
  #bed;

  constructor(canvas, onMove) {
    this.plot = new Plot(canvas);
    this.onMove = onMove;
    let dragX = null;
    canvas.addEventListener("pointerdown", (event) => {
      dragX = event.clientX;
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      // A tap that slips must not stop the strip.
      if (dragX === null || (this.heldS === null && Math.abs(dragX - event.clientX) < 8)) return;
      this.scroll((dragX - event.clientX) / this.#box.width);
      dragX = event.clientX;
    });
    canvas.addEventListener("lostpointercapture", () => (dragX = null));
    const onWheel = (event) => {
      event.preventDefault();
      this.scroll((event.deltaX || event.deltaY) / this.#box.width);
    };
    canvas.addEventListener("wheel", onWheel, { passive: false });
    canvas.addEventListener("keydown", (event) => {
      const pages = { ArrowLeft: -0.25, ArrowRight: 0.25, Home: -Infinity, End: Infinity }[event.key];
      if (pages) this.scroll(pages);
    });
  }

  scroll(pages) {
    this.#hold((this.heldS ?? this.#bed.state.now_s) + pages * this.#spanS);
  }

  centreOn(timeS) {
    this.#hold(timeS + this.#spanS / 2);
  }

  draw(bed) {
    if (bed.key !== this.#bed?.key || this.heldS >= bed.state.now_s) this.heldS = null;
    this.#bed = bed;
    const endS = this.heldS ?? bed.state.now_s;
    const moved = Math.floor((endS * this.#box.width) / this.#spanS); // in whole pixels
    const { has_uterus } = bed.state;
    const layout = [bed.twins, has_uterus];
    if (!this.plot.begin(bed.key, moved, this.cmAMinute, bed.first, bed.live, bed.revision, layout)) return;
    const { cm, ...box } = this.#box;
    const paper = new Paper(this.plot, { ...box, endS, spanS: this.#spanS, range: BPM_RANGE });
    const thick = Math.max(1.5, cm / 29);
    paper.shadeNormal(INK.normal);
    this.#levels(paper, 10, BPM_A_CM);
    this.#minutes(paper, bed, true);
    drawEpisodes(paper, bed);
    this.#restarts(paper, bed);
    for (const { heart, baseline } of FETUSES) {
      paper.trace(paper.pixels(bed, baseline), colour(bed.twins ? `${heart}-ink` : "baseline-ink"), 1, [6, 5]);
    }
    drawRates(paper, bed, { thick, back: colour("paper"), ink: (heart) => colour(`${heart}-ink`), labelled: true });
    if (!has_uterus) return;
    const top = paper.bottom + TIMES_REM * this.plot.rem;
    const lower = new Paper(this.plot, { ...paper, top, height: UTERUS_CM * cm, range: ACTIVITY_RANGE });
    this.#levels(lower, 25, 50);
    this.#minutes(lower, bed, false);
    drawActivity(lower, bed, colour("uterus-ink"), "#b9bfc8", 0.9 * thick);
    markUterus(lower, bed);
  }

  /** Of the rates' paper. Above it lie the lanes of findings; below it the times, and then the uterus. */
  get #box() {
    const { width, height, rem } = this.plot;
    const top = (this.#bed.twins ? 3.6 : 2.5) * rem;
    const [lowerCm, margin] = this.#bed.state.has_uterus ? [UTERUS_CM, 0.5 * rem] : [0, 0];
    const cm = Math.max(1, (height - top - TIMES_REM * rem - margin) / (RATES_CM + lowerCm));
    return { left: 2.3 * rem, top, width: width - 4.6 * rem, height: RATES_CM * cm, cm };
  }

  get #spanS() {
    const { width, cm } = this.#box;
    return (60 * width) / (cm * this.cmAMinute);
  }

  #hold(timeS) {
    const heldS = Math.max(timeS, this.#bed.first / SLOTS_A_SECOND + 0.9 * this.#spanS);
    this.heldS = heldS < this.#bed.state.now_s ? heldS : null;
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

  #minutes(paper, bed, labelled) {
    const { plot, top, bottom, width, height } = paper;
    const lineS = 30 / this.cmAMinute; // every half centimetre
    const labelS = 60 * [1, 2, 5, 10, 30].find((n) => n === 30 || (60 * n * width) / paper.spanS > 5.5 * plot.rem);
    bed.runs.forEach((run, k) => {
      // Each run has its own clock. The lines fall on its whole minutes.
      const originS = run.zero_s - (run.clock_s ?? 0);
      const fromS = k ? Math.max(paper.startS, run.start_s) : paper.startS;
      const untilS = Math.min(paper.endS, bed.runs[k + 1]?.start_s ?? Infinity);
      for (let line = Math.ceil((fromS - originS) / lineS); originS + line * lineS <= untilS; line++) {
        const [clockS, timeS] = [Math.round(line * lineS), originS + line * lineS];
        const x = Math.round(paper.x(timeS));
        plot.box(x, top, 1, height, clockS % 60 ? INK.fine : INK.grid);
        if (clockS % labelS || timeS < run.start_s) continue;
        plot.box(x, top, 1, height + (labelled ? 4 : 0), "#b39a85");
        if (!labelled) continue;
        plot.text(bed.label(timeS + 0.01), x, bottom + 0.85 * plot.rem, INK.label, { align: "center", size: 0.85 });
      }
    });
  }

  /** What came before the last restart is on grey paper, and the time between two runs is darker still. */
  #restarts(paper, bed) {
    const { plot, left, right, top, height } = paper;
    const x = (timeS) => Math.min(right, Math.max(left, paper.x(timeS)));
    if (bed.runs.length < 2) return;
    plot.box(left, top, x(bed.runs.at(-1).start_s) - left, height, "#64748b26");
    let labelled = Infinity;
    for (let k = bed.runs.length - 1; k > 0 && bed.runs[k].start_s > paper.startS; k--) {
      if (bed.runs[k - 1].end_s > paper.endS) continue;
      const [from, to] = [x(bed.runs[k - 1].end_s), x(bed.runs[k].start_s)];
      plot.box(from, top, to - from, height, "#64748b55");
      plot.box(to - 1, top, 2, height, colour("baseline-ink"));
      const text = `Engine restarted, ${spoken(Math.ceil(bed.runs[k].away_s))} gap`;
      const style = { bold: true, align: to - left > 16 * plot.rem ? "right" : "left", back: colour("baseline-ink") };
      if (to < labelled) labelled = to - plot.text(text, to, top + 1.8 * plot.rem, "#fff", style) - 10;
    }
  }
}
