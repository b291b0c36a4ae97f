// The three ECG traces. One instant has one x in all three, so each has its own pen, behind by its own delay.

import { colour, Plot, roundStep, voltage } from "./plot.js";

const WINDOW_S = 6;
const ERASED_S = 0.2; // the gap ahead of a pen
const CUSHION_S = 0.2; // a pen stays this far behind the newest sample, so that it moves evenly between frames
const LANES = [
  { name: "raw", title: "Raw lead", heart: "fetal" },
  { name: "maternal", title: "Maternal ECG", heart: "maternal" },
  { name: "fetal", title: "Fetal ECG", heart: "fetal" },
];
const MARKS = { maternal: "M", fetal: "▼" };

export class Sweep {
  #pens = new WeakMap(); // by trace: its time, and the range of microvolts in its lane
  #drawnMs = 0;

  constructor(canvas) {
    this.plot = new Plot(canvas);
  }

  /** Without `traces` it is blank. */
  draw(traces, speed, nowMs) {
    const elapsedS = Math.min(0.5, (nowMs - this.#drawnMs) / 1000);
    this.#drawnMs = nowMs;
    if (!this.plot.begin(traces && nowMs) || !traces) return;
    const { width, height, rem } = this.plot;
    const left = 7 * rem;
    const x = (timeS) => left + ((timeS % WINDOW_S) * (width - left)) / WINDOW_S;
    for (let timeS = 0; timeS < WINDOW_S; timeS++) this.plot.box(Math.round(x(timeS)), 0, 1, height, colour("line"));
    LANES.forEach((lane, k) => {
      const top = (k * height) / LANES.length;
      this.plot.text(lane.title, 0.4 * rem, top + 1.3 * rem, colour(lane.name), { size: 0.9, bold: true });
      const trace = traces.waves[lane.name];
      if (!trace) return;
      const pen = this.#move(trace, speed, elapsedS);
      this.#lane(lane, trace, traces.beats, pen, x, top, height / LANES.length);
    });
  }

  #move(trace, speed, elapsedS) {
    if (!this.#pens.has(trace)) this.#pens.set(trace, { timeS: -Infinity, low: NaN, high: NaN });
    const pen = this.#pens.get(trace);
    const behindS = trace.endS - CUSHION_S * Math.min(1, speed) - pen.timeS;
    pen.timeS = Math.abs(behindS) > 1 ? trace.endS : Math.min(trace.endS, pen.timeS + (speed + behindS) * elapsedS);

    let [low, high] = [Infinity, -Infinity];
    for (let index = trace.end - Math.round(WINDOW_S * trace.fs); index < trace.end; index++) {
      const uv = trace.at(index);
      if (uv < low) low = uv;
      if (uv > high) high = uv;
    }
    // The gain holds still until the trace leaves the lane or fills less than half of it.
    const fits = low >= pen.low && high <= pen.high && high - low > 0.5 * (pen.high - pen.low);
    if (!fits && low <= high) {
      const margin = 0.1 * (high - low) || 1;
      [pen.low, pen.high] = [low - margin, high + margin];
    }
    return pen;
  }

  #lane(lane, trace, beats, pen, x, top, height) {
    const { plot } = this;
    const [marks, range] = [0.7 * plot.rem, pen.high - pen.low];
    if (Number.isNaN(range)) return;
    const pixelsAUv = (height - marks) / range;
    const fromS = Math.max(0, pen.timeS - WINDOW_S + ERASED_S);
    plot.line(colour(lane.name), 1.4, (add) => {
      let previousX = 0;
      for (let index = Math.ceil(fromS * trace.fs); index < pen.timeS * trace.fs; index++) {
        const at = x(index / trace.fs);
        if (at < previousX) add(at, NaN);
        add((previousX = at), top + height - (trace.at(index) - pen.low) * pixelsAUv);
      }
    });
    for (const { heart, time_s, atypical } of beats) {
      if (heart !== lane.heart || time_s < fromS || time_s > pen.timeS) continue;
      const style = { size: 0.65, bold: true, align: "center" };
      plot.text(MARKS[heart] + (atypical ? "*" : ""), x(time_s), top + 0.7 * marks, colour(heart), style);
    }
    const scaleUv = roundStep(0.4 * range);
    const middle = top + Math.min(height - 0.8 * plot.rem, 2.9 * plot.rem);
    plot.box(0.5 * plot.rem, middle - (scaleUv * pixelsAUv) / 2, 2, scaleUv * pixelsAUv, colour("muted"));
    plot.text(voltage(scaleUv), plot.rem, middle, colour("muted"));
  }
}
