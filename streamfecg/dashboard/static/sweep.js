// The ECG traces. One instant has one x in all of them, so each has its own pen, behind by its own delay.

import { colour, Plot, roundStep, voltage } from "./plot.js";

const WINDOW_S = 6;
const ERASED_S = 0.2; // the gap ahead of a pen
const CUSHION_S = 0.3; // a pen stays this far behind the newest sample, so that it moves evenly between frames
const FETAL = ["fetal", "fetal2"];
const RAW = { name: "raw", title: "Raw lead", ink: "raw", hearts: [], share: 1 };
const MATERNAL = { name: "maternal", title: "Maternal ECG", ink: "maternal", hearts: ["maternal"], share: 1 };
const COMBINED = { name: "fecg", title: "Fetal ECG", ink: "fetal", hearts: ["fetal"], share: 1.5 };
const RESIDUAL = { name: "fetal", title: "Residual", ink: "raw", hearts: [], share: 1 };
const LANES = [COMBINED, RAW, MATERNAL, RESIDUAL];
// The leads are combined for the first twin, which may hide the second.
const TWIN_LANES = [{ ...COMBINED, title: "Twin 1 ECG" }, RAW, MATERNAL, { ...RESIDUAL, hearts: FETAL, share: 1.3 }];
const LANES_WITHOUT_FECG = [
  { ...RAW, hearts: FETAL },
  MATERNAL,
  { name: "fetal", title: "Fetal ECG", ink: "fetal", hearts: FETAL, share: 1 },
];
const MARKS = { maternal: "M", fetal: "▼" };
const TWIN_MARKS = { maternal: "M", fetal: "1", fetal2: "2" };

export class Sweep {
  #pens = new WeakMap(); // by trace: its time, and the range of microvolts in its lane
  #drawnMs = 0;

  constructor(canvas) {
    this.plot = new Plot(canvas);
  }

  /** Without `traces` it is blank. */
  draw(traces, twins, speed, nowMs) {
    const elapsedS = Math.min(0.5, (nowMs - this.#drawnMs) / 1000);
    this.#drawnMs = nowMs;
    if (!this.plot.begin(traces && nowMs) || !traces) return;
    const { width, height, rem } = this.plot;
    const left = 7 * rem;
    const x = (timeS) => left + ((timeS % WINDOW_S) * (width - left)) / WINDOW_S;
    for (let timeS = 0; timeS < WINDOW_S; timeS++) this.plot.box(Math.round(x(timeS)), 0, 1, height, colour("line"));
    const lanes = !traces.waves.fecg ? LANES_WITHOUT_FECG : twins ? TWIN_LANES : LANES;
    const shareHeight = height / lanes.reduce((sum, lane) => sum + lane.share, 0);
    let top = 0;
    for (const lane of lanes) {
      const [trace, box] = [traces.waves[lane.name], { x, top, height: lane.share * shareHeight }];
      top += box.height;
      this.plot.text(lane.title, 0.4 * rem, box.top + 0.3 * box.height, colour(lane.ink), { size: 0.85, bold: true });
      if (!trace) continue;
      const pen = this.#move(trace, speed, elapsedS);
      this.#lane(lane, trace, pen, box);
      const beats = traces.beats.filter(({ heart }) => lane.hearts.includes(heart));
      this.#beats(beats, twins ? TWIN_MARKS : MARKS, pen, box);
    }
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

  #lane(lane, trace, pen, { x, top, height }) {
    const { plot } = this;
    const [marks, range] = [(lane.hearts.length ? 0.7 : 0.1) * plot.rem, pen.high - pen.low];
    if (Number.isNaN(range)) return;
    const pixelsAUv = (height - marks) / range;
    plot.line(colour(lane.ink), 1.4, (add) => {
      let previousX = 0;
      for (let index = Math.ceil(oldestS(pen) * trace.fs); index < pen.timeS * trace.fs; index++) {
        const at = x(index / trace.fs);
        if (at < previousX) add(at, NaN);
        add((previousX = at), top + height - (trace.at(index) - pen.low) * pixelsAUv);
      }
    });
    const scaleUv = roundStep(0.4 * range);
    const middle = top + 0.72 * height;
    plot.box(0.5 * plot.rem, middle - (scaleUv * pixelsAUv) / 2, 2, scaleUv * pixelsAUv, colour("muted"));
    plot.text(voltage(scaleUv), plot.rem, middle, colour("muted"));
  }

  #beats(beats, marks, pen, { x, top }) {
    const style = { size: 0.65, bold: true, align: "center" };
    for (const { heart, time_s, atypical } of beats) {
      if (!marks[heart] || time_s < oldestS(pen) || time_s > pen.timeS) continue;
      this.plot.text(marks[heart] + (atypical ? "*" : ""), x(time_s), top + 0.5 * this.plot.rem, colour(heart), style);
    }
  }
}

const oldestS = (pen) => Math.max(0, pen.timeS - WINDOW_S + ERASED_S);
