// Findings and alarms on the strip: a bar for each, in the lane of its kind.

import { shortText } from "./alarms.js";
import { colour } from "./plot.js";

const FINDING = "#1d4f91";
const EXCURSIONS = new Map([
  ["acceleration", { mark: "▲", words: "Accel.", shade: `${FINDING}12` }],
  ["deceleration", { mark: "▼", words: "Decel.", shade: `${FINDING}2b` }],
]);
const LABEL = { bold: true, size: 0.75 };

export const markOf = ({ category, name }) =>
  ({ patient: "!!!", technical: "!" })[category] ?? EXCURSIONS.get(name)?.mark ?? "◆";

export function drawEpisodes(paper, bed) {
  const { plot, top, bottom } = paper;
  const height = 1.1 * plot.rem;
  const lanes = {
    patient: { y: top - 2 * height, fill: colour("patient"), ink: "#fff", bars: [] },
    excursion: { y: top - height, fill: "#d5e2f5", ink: FINDING, bars: [] },
    ctg: { y: top + 2, fill: FINDING, ink: "#fff", bars: [] },
    technical: { y: bottom - height + 1, fill: colour("technical"), ink: "#000", bars: [] },
  };
  for (const episode of bed.episodes.values()) {
    const endS = episode.end_s ?? bed.state.now_s;
    // Data that came too late to be live is on the strip all the same.
    if (endS < paper.startS || episode.start_s > paper.endS || episode.name === "no_live_data") continue;
    const right = paper.x(Math.min(endS, paper.endS));
    const left = Math.min(right - 0.8 * plot.rem, paper.x(Math.max(episode.start_s, paper.startS)));
    const excursion = episode.category === "ctg" && EXCURSIONS.get(episode.name);
    if (excursion) plot.box(left, top, right - left, paper.height, excursion.shade);
    const words = excursion?.words ?? shortText(episode);
    lanes[excursion ? "excursion" : episode.category]?.bars.push({ left, right, words, mark: markOf(episode) });
  }
  for (const { y, fill, ink, bars } of Object.values(lanes)) {
    for (const { left, right } of bars) plot.box(left, y, right - left, height - 2, fill);
    let free = -Infinity; // labels never cover each other
    for (const { left, right, words, mark } of bars.sort((a, b) => a.left - b.left)) {
      const x = Math.max(left, free) + 2;
      const label = [`${mark} ${words}`, mark, mark[0]].find((text) => x + plot.measure(text, LABEL) <= right);
      if (label) free = x + plot.text(label, x, y + height / 2, ink, LABEL) + 4;
    }
  }
}
