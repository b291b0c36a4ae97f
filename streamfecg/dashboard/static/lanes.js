// The ECG traces of a bed as lanes, and how one is drawn. `sweep.js` moves them.

import { colour, roundStep, voltage } from "./plot.js";

const FETAL = ["fetal", "fetal2"];
// The engine calls it raw, but has taken the mains out of it.
const LEAD = { name: "raw", title: "Lead, filtered", ink: "raw", hearts: [], share: 1 };
const MATERNAL = { name: "maternal", title: "Maternal ECG", ink: "maternal", hearts: ["maternal"], share: 1 };
const COMBINED = { name: "fecg", title: "Fetal ECG", ink: "fetal", hearts: ["fetal"], share: 1.5 };
const RESIDUAL = { name: "fetal", title: "Residual", ink: "raw", hearts: [], share: 1 };
const LANES = [COMBINED, LEAD, MATERNAL, RESIDUAL];
// The leads are combined for the first twin, which may hide the second.
const TWIN_LANES = [{ ...COMBINED, title: "Twin 1 ECG" }, LEAD, MATERNAL, { ...RESIDUAL, hearts: FETAL, share: 1.3 }];
const LANES_WITHOUT_FECG = [
  { ...LEAD, hearts: FETAL },
  MATERNAL,
  { name: "fetal", title: "Fetal ECG", ink: "fetal", hearts: FETAL, share: 1 },
];
const MARKS = { maternal: "M", fetal: "▼" };
const TWIN_MARKS = { maternal: "M", fetal: "1", fetal2: "2" };

const humOf = (lead) => (lead?.advice === "hum" && lead.hum_uv) || 0;

function filled(lane, { traces, twins }, trace, humUv) {
  const beats = traces.beats.filter(({ heart }) => lane.hearts.includes(heart));
  return { ...lane, trace, beats, marks: twins ? TWIN_MARKS : MARKS, humUv };
}

/** All that the engine makes of the lead of this name. */
export function lanesOf(bed, name) {
  const { waves } = bed.traces;
  const humUv = humOf(bed.leads.find((lead) => lead.name === name));
  const lanes = !waves.fecg ? LANES_WITHOUT_FECG : bed.twins ? TWIN_LANES : LANES;
  return lanes.map((lane) => filled(lane, bed, waves[lane.name], lane.name === LEAD.name ? humUv : 0));
}

/** One of the leads that are shown side by side. */
export function laneOfLead(bed, lead) {
  return filled({ ...LEAD, title: "", hearts: FETAL }, bed, bed.traces.leads.get(lead.name), humOf(lead));
}

/** The lowest and the highest microvolts of a span, with room for the hum. */
export function extremes({ trace, humUv }, fromS, untilS) {
  let [low, high] = [Infinity, -Infinity];
  for (let index = Math.ceil(fromS * trace.fs); index < untilS * trace.fs; index++) {
    const uv = trace.at(index);
    if (uv < low) low = uv;
    if (uv > high) high = uv;
  }
  return [low - humUv, high + humUv];
}

export function withMargin([low, high]) {
  const margin = 0.1 * (high - low) || 1;
  return [low - margin, high + margin];
}

/** `viewOf(lane)` gives its `fromS`, `untilS` and `range`. `share(timeS)` is how far along the width a time lies. */
export function drawLanes(plot, lanes, windowS, share, viewOf) {
  const { width, height, rem } = plot;
  const left = (lanes[0].title ? 7 : 4) * rem;
  const x = (timeS) => left + share(timeS) * (width - left);
  for (let second = 0; second < windowS; second++) {
    plot.box(Math.round(left + (second * (width - left)) / windowS), 0, 1, height, colour("line"));
  }
  const shareHeight = height / lanes.reduce((sum, lane) => sum + lane.share, 0);
  let top = 0;
  for (const lane of lanes) {
    const box = { x, left, top, height: lane.share * shareHeight };
    top += box.height;
    plot.text(lane.title, 0.4 * rem, box.top + 0.3 * box.height, colour(lane.ink), { size: 0.85, bold: true });
    if (lane.trace) drawLane(plot, lane, viewOf(lane), box);
  }
}

function drawLane(plot, lane, { fromS, untilS, range: [low, high] }, { x, left, top, height }) {
  if (!(low < high)) return;
  const { trace, humUv, marks } = lane;
  const { rem } = plot;
  const pixelsAUv = (height - (lane.hearts.length ? 0.7 : 0.1) * rem) / (high - low);
  const y = (uv) => top + height - (uv - low) * pixelsAUv;
  // The hum is drawn to scale around what the filter has left, or a loose electrode would look clean.
  const humTop = y((low + high) / 2 + humUv);
  if (humUv) plot.box(left, humTop, plot.width - left, 2 * humUv * pixelsAUv, `${colour("technical")}40`);
  plot.line(colour(lane.ink), 1.4, (add) => {
    let previousX = 0;
    for (let index = Math.ceil(fromS * trace.fs); index < untilS * trace.fs; index++) {
      const at = x(index / trace.fs);
      if (at < previousX) add(at, NaN);
      add((previousX = at), y(trace.at(index)));
    }
  });
  if (humUv) {
    const style = { size: 0.8, bold: true, back: colour("panel") };
    plot.text(`${voltage(humUv)} of hum`, left + 0.5 * rem, humTop + 0.5 * rem, colour("technical"), style);
  }
  const scaleUv = roundStep(0.4 * (high - low));
  const middle = top + (lane.title ? 0.72 : 0.55) * height;
  plot.box(0.5 * rem, middle - (scaleUv * pixelsAUv) / 2, 2, scaleUv * pixelsAUv, colour("muted"));
  plot.text(voltage(scaleUv), rem, middle, colour("muted"));
  const style = { size: 0.65, bold: true, align: "center" };
  for (const { heart, time_s, atypical } of lane.beats) {
    if (!marks[heart] || time_s < fromS || time_s > untilS) continue;
    plot.text(marks[heart] + (atypical ? "*" : ""), x(time_s), top + 0.5 * rem, colour(heart), style);
  }
}
