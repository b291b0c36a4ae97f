// Moves the ECG. One instant has one x in all lanes, so each has its own pen, behind by its own delay.

import { drawLanes, extremes, withMargin } from "./lanes.js";
import { Plot } from "./plot.js";

const FRAME_MS = 30;
const ERASED_S = 0.2; // the gap ahead of a pen
const CUSHION_S = 0.3; // a pen stays this far behind the newest sample, so that it moves evenly between frames

/** Calls `draw(nowMs)` for as long as the page is in sight. */
export function animate(draw) {
  let drawnMs = 0;
  requestAnimationFrame(function next(nowMs) {
    requestAnimationFrame(next);
    if (nowMs - drawnMs >= FRAME_MS) draw((drawnMs = nowMs));
  });
}

export class Sweep {
  #pens = new WeakMap(); // by trace: its time, and the range of microvolts in its lane
  #drawnMs = 0;

  constructor(canvas, windowS) {
    this.plot = new Plot(canvas);
    this.windowS = windowS;
  }

  /** Without `lanes` it is blank. `speed` is null for full speed. */
  draw(lanes, speed, nowMs) {
    const elapsedS = Math.min(0.5, (nowMs - this.#drawnMs) / 1000);
    this.#drawnMs = nowMs;
    if (!this.plot.begin(lanes && nowMs) || !lanes) return;
    const share = (timeS) => (timeS % this.windowS) / this.windowS;
    drawLanes(this.plot, lanes, this.windowS, share, (lane) => this.#move(lane, speed ?? 1000, elapsedS));
  }

  /** Stands still, with `atS` in the middle. It is drawn again only when `revision` changes. */
  hold(lanes, atS, revision) {
    if (!this.plot.begin(lanes && revision) || !lanes) return;
    const [fromS, untilS] = [atS - this.windowS / 2, atS + this.windowS / 2];
    const viewOf = (lane) => ({ fromS, untilS, range: withMargin(extremes(lane, fromS, untilS)) });
    drawLanes(this.plot, lanes, this.windowS, (timeS) => (timeS - fromS) / this.windowS, viewOf);
  }

  #move(lane, speed, elapsedS) {
    const { trace } = lane;
    if (!this.#pens.has(trace)) this.#pens.set(trace, { untilS: -Infinity, range: [NaN, NaN] });
    const pen = this.#pens.get(trace);
    const behindS = trace.endS - CUSHION_S * Math.min(1, speed) - pen.untilS;
    pen.untilS = Math.abs(behindS) > 1 ? trace.endS : Math.min(trace.endS, pen.untilS + (speed + behindS) * elapsedS);
    pen.fromS = Math.max(0, pen.untilS - this.windowS + ERASED_S);

    // The gain holds still until the trace leaves the lane or fills less than half of it.
    const [[low, high], [least, most]] = [extremes(lane, trace.endS - this.windowS, trace.endS), pen.range];
    const fits = low >= least && high <= most && high - low > 0.5 * (most - least);
    if (!fits && low <= high) pen.range = withMargin([low, high]);
    return pen;
  }
}
