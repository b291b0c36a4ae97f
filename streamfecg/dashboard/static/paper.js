// A window of time and value on a plot, and the pen that draws a stay's traces in it.

import { QUALITY, SLOTS_A_SECOND } from "./stay.js";

export const BPM_RANGE = [50, 210];
export const NORMAL_BPM = [110, 160];
export const ACTIVITY_RANGE = [0, 100];

/** `endS` lies at the right edge, and `range` spans the height. */
export class Paper {
  constructor(plot, { left, top, width, height, endS, spanS, range }) {
    Object.assign(this, { plot, left, top, width, height, endS, spanS, range });
    Object.assign(this, { right: left + width, bottom: top + height, startS: endS - spanS });
  }

  x(timeS) {
    return this.right - ((this.endS - timeS) * this.width) / this.spanS;
  }

  y(value) {
    const [low, high] = this.range;
    return this.bottom - ((Math.min(high, Math.max(low, value)) - low) * this.height) / (high - low);
  }

  /** The part of a span of time that is in view; null if none is. */
  span(fromS, untilS) {
    if (untilS < this.startS || fromS > this.endS) return null;
    return { left: this.x(Math.max(fromS, this.startS)), right: this.x(Math.min(untilS, this.endS)) };
  }

  shadeNormal(fill) {
    const [low, high] = NORMAL_BPM.map((bpm) => this.y(bpm));
    this.plot.box(this.left, high, this.width, low - high, fill);
  }

  /** The extremes of one column at each pixel; NaN if it is blank there. */
  pixels(stay, column) {
    // A pixel's slots never change, so the line does not shimmer as it moves.
    const step = Math.max(1, Math.floor((this.spanS * SLOTS_A_SECOND) / this.width));
    const first = step * Math.ceil(Math.max(stay.first - step + 1, this.startS * SLOTS_A_SECOND) / step);
    const end = Math.min(stay.end, Math.floor(this.endS * SLOTS_A_SECOND) + 1);
    const pixels = [];
    for (let slot = first; slot < end; slot += step) {
      let [low, high, rising] = [Infinity, -Infinity, true];
      for (let k = slot; k < Math.min(end, slot + step); k++) {
        const value = stay.value(k, column);
        if (value < low) [low, rising] = [value, false];
        if (value > high) [high, rising] = [value, true];
      }
      if (low > high) low = high = NaN;
      pixels.push({ x: this.x(slot / SLOTS_A_SECOND), low, high, rising });
    }
    return pixels;
  }

  /** Where no rates have arrived, as opposed to rates that were blank. However short, such a stretch shows. */
  missing(stay) {
    const found = [];
    const end = Math.min(stay.end, Math.floor(this.endS * SLOTS_A_SECOND) + 1);
    for (let slot = Math.max(stay.first, Math.floor(this.startS * SLOTS_A_SECOND)); slot < end; slot++) {
      const first = slot;
      while (slot < end && Number.isNaN(stay.value(slot, QUALITY))) slot++;
      if (slot === first) continue;
      const [fromS, untilS] = [first / SLOTS_A_SECOND, slot / SLOTS_A_SECOND];
      const { left, right } = this.span(fromS, untilS) ?? {};
      if (left !== undefined) found.push({ left, right: Math.max(right, left + 1), fromS, untilS });
    }
    return found;
  }

  /** A blank lifts the pen. So does a value beyond the range, which along the edge would pass for a flat trace. */
  trace(pixels, stroke, width, dash) {
    const [lowest, highest] = this.range;
    const within = (pixel) => pixel?.high >= lowest && pixel.low <= highest;
    const points = (add) =>
      pixels.forEach((pixel, k) => {
        const { x, low, high, rising } = pixel;
        const drawn = within(pixel) || within(pixels[k - 1]) || within(pixels[k + 1]); // it runs out to the edge
        add(x, drawn ? this.y(rising ? low : high) : NaN);
        if (drawn && high > low) add(x + 0.5, this.y(rising ? high : low));
      });
    this.plot.line(stroke, width, points, dash);
  }
}

/** The runs of pixels of which `holds` is true. Those that are less than `bridged` apart are one. */
export function stretches(pixels, holds, bridged = 0) {
  const found = [];
  pixels.forEach((pixel, k) => {
    if (!holds(pixel)) return;
    const [last, right] = [found.at(-1), pixels[k + 1]?.x ?? pixel.x];
    if (last && pixel.x <= last.right + bridged) {
      last.right = right;
      last.pixels.push(pixel);
    } else {
      found.push({ left: pixel.x, right, pixels: [pixel] });
    }
  });
  return found;
}
