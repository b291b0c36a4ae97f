// Findings and alarms on the strip: a bar for each, in the lane of its kind.

import { shortText } from "./alarms.js";
import { colour } from "./plot.js";

const FINDING = "#1d4f91";
const fall = (words) => ({ mark: "▼", words, shade: `${FINDING}2b` });
const EXCURSIONS = new Map([
  ["acceleration", { mark: "▲", words: "", shade: `${FINDING}12` }],
  ["deceleration", fall("")],
  ["early_deceleration", fall("Early")],
  ["late_deceleration", fall("Late")],
  ["variable_deceleration", fall("Variable")],
  ["prolonged_deceleration", fall("Prolonged")],
]);
const LABEL = { bold: true, size: 0.75 };

export const markOf = ({ category, name }) =>
  ({ patient: "!!!", technical: "!" })[category] ?? EXCURSIONS.get(name)?.mark ?? "◆";

/** What concerns the uterus is on its own paper. Contractions would crowd everything else out of the list. */
export const isListed = ({ category, name }) => category !== "state" && !(category === "ctg" && name === "contraction");

export function drawEpisodes(paper, bed) {
  const { plot, top, bottom } = paper;
  const height = 1.1 * plot.rem;
  const rows = bed.twins ? 2 : 1;
  const excursions = (row) => ({ y: top - row * height, fill: "#d5e2f5", ink: FINDING, bars: [], spills: true });
  const lanes = {
    patient: { y: top - (rows + 1) * height, fill: colour("patient"), ink: "#fff", bars: [] },
    first: excursions(rows),
    second: excursions(1),
    // It lies on the paper: pale, so that a trace shows on it, and under the marks of a rate that is off the scale.
    ctg: { y: top + 0.8 * plot.rem, fill: `${FINDING}33`, ink: FINDING, bars: [], stacks: true },
    technical: { y: bottom - height + 1, fill: colour("technical"), ink: "#000", bars: [] },
  };
  for (const episode of bed.episodes.values()) {
    const span = paper.span(episode.start_s, episode.end_s ?? bed.state.now_s);
    // Data that came too late to be live is on the strip all the same.
    if (!span || !isListed(episode) || episode.name === "no_live_data") continue;
    const { right } = span;
    const left = Math.min(right - 0.8 * plot.rem, span.left);
    const [twin, mark] = [bed.twinOf(episode), markOf(episode)];
    const excursion = episode.category === "ctg" && EXCURSIONS.get(episode.name);
    // Shading could not say which twin it is about.
    if (excursion && !twin) plot.box(left, top, right - left, paper.height, excursion.shade);
    const lane = lanes[excursion ? (twin === 2 ? "second" : "first") : episode.category];
    const words = excursion ? excursion.words : bed.about(episode, shortText(episode));
    const short = excursion ? words[0] : twin && `Twin ${twin}`;
    const labels = [words && `${mark} ${words}`, short && `${mark} ${short}`, mark, mark[0]];
    lane?.bars.push({ left, right, labels: labels.filter(Boolean) });
  }
  for (const lane of Object.values(lanes)) drawLane(paper, lane, height);
  if (!bed.twins) return;
  [lanes.first, lanes.second].forEach(({ y }, k) => {
    const ink = colour(k ? "fetal2-ink" : "fetal-ink");
    plot.badge(k + 1, paper.left - 0.9 * plot.rem, y + height / 2 - 1, ink, colour("paper"));
  });
}

/** If the lane `stacks`, a bar lies under those that it overlaps. If it `spills`, a label may outrun its bar. */
function drawLane({ plot, right: edge }, { y, fill, ink, bars, stacks, spills }, height) {
  const rows = [];
  for (const bar of bars.sort((a, b) => a.left - b.left)) {
    const row = rows.find((each) => !stacks || each.at(-1).right <= bar.left);
    if (row) row.push(bar);
    else rows.push([bar]);
  }
  rows.forEach((row, level) => {
    const top = y + level * height;
    for (const { left, right } of row) plot.box(left, top, right - left - 1, height - 2, fill);
    let free = -Infinity; // labels never cover each other
    row.forEach(({ left, right, labels }, k) => {
      const x = Math.max(left, free) + 2;
      const limit = spills ? Math.max(right, (row[k + 1]?.left ?? edge + 2 * plot.rem) - 2) : right;
      const label = labels.find((text) => x + plot.measure(text, LABEL) <= limit);
      if (label) free = x + plot.text(label, x, top + height / 2, ink, LABEL) + (spills ? 0 : 4);
    });
  });
}
