// Draws the rates, on the strip and on a tile.

import { SLOTS_A_SECOND } from "./bed.js";

export const [LOWEST_BPM, HIGHEST_BPM] = [50, 210];
export const NORMAL_BPM = [110, 160];

/** A window of time and rate on a plot. `endS` lies at the right edge. */
export class Paper {
  constructor(plot, { left, top, width, height, endS, spanS }) {
    Object.assign(this, { plot, left, top, width, height, endS, spanS });
    Object.assign(this, { right: left + width, bottom: top + height, startS: endS - spanS });
  }

  x(timeS) {
    return this.right - ((this.endS - timeS) * this.width) / this.spanS;
  }

  y(bpm) {
    const clamped = Math.min(HIGHEST_BPM, Math.max(LOWEST_BPM, bpm));
    return this.bottom - ((clamped - LOWEST_BPM) * this.height) / (HIGHEST_BPM - LOWEST_BPM);
  }

  shadeNormal(fill) {
    const [low, high] = NORMAL_BPM.map((bpm) => this.y(bpm));
    this.plot.box(this.left, high, this.width, low - high, fill);
  }

  /** One column of the bed's rates. A blank lifts the pen; a rate off the scale is a thick bar along the edge. */
  rates(bed, column, stroke, width, dash) {
    // Each pixel shows the extremes of its slots. Its slots never change, so the line does not shimmer as it moves.
    const step = Math.max(1, Math.floor((this.spanS * SLOTS_A_SECOND) / this.width));
    const first = step * Math.ceil(Math.max(bed.first - step, this.startS * SLOTS_A_SECOND) / step);
    const end = Math.min(bed.end, Math.floor(this.endS * SLOTS_A_SECOND) + 1);
    const offScale = [];
    const trace = (add) => {
      for (let slot = first; slot < end; slot += step) {
        let [low, high, rising] = [Infinity, -Infinity, true];
        for (let k = slot; k < Math.min(end, slot + step); k++) {
          const bpm = bed.bpm(k, column);
          if (bpm < low) [low, rising] = [bpm, false];
          if (bpm > high) [high, rising] = [bpm, true];
        }
        const x = this.x(slot / SLOTS_A_SECOND);
        if (low > high) {
          add(x, NaN);
          continue;
        }
        add(x, this.y(rising ? low : high));
        if (high > low) add(x + 0.5, this.y(rising ? high : low));
        if (low < LOWEST_BPM) offScale.push([x, this.bottom - 5]);
        if (high > HIGHEST_BPM) offScale.push([x, this.top]);
      }
    };
    this.plot.line(stroke, width, trace, dash);
    for (const [x, y] of offScale) this.plot.box(x, y, 1.5, 5, stroke);
  }
}
