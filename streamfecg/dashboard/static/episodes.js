// Findings and alarms on the strip: a bar for each, in the lane of its kind.

import { shortText } from "./alarms.js";
import { colour } from "./plot.js";

const SQUEEZED_S = 2 * 3600; // in a view of more, bars with room for a sign would run together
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
const STAFF = { mark: "⚑", note: "✎", acknowledgement: "✓" };
const STAFF_INK = "#1f2937";
const NOTE_ROWS_BPM = [200, 188];
const LABEL = { bold: true, size: 0.75 };

export const markOf = ({ category, name }) =>
  ({ patient: "!!!", technical: "!", staff: STAFF[name] })[category] ?? EXCURSIONS.get(name)?.mark ?? "◆";

/** What concerns the uterus is on its own paper. Contractions would crowd everything else out of the list. */
export const isListed = ({ category, name }) => category !== "state" && !(category === "ctg" && name === "contraction");

export function drawEpisodes(paper, stay) {
  const { plot, top, bottom } = paper;
  const height = 1.1 * plot.rem;
  const rows = stay.twins ? 2 : 1;
  const excursions = (row) => ({ y: top - row * height, fill: "#d5e2f5", ink: FINDING, bars: [], spills: true });
  const lanes = {
    patient: { y: top - (rows + 1) * height, fill: colour("patient"), ink: "#fff", bars: [] },
    first: excursions(rows),
    second: excursions(1),
    // It lies on the paper: pale, so that a trace shows on it, and under the marks of a rate that is off the scale.
    ctg: { y: top + 0.8 * plot.rem, fill: `${FINDING}33`, ink: FINDING, bars: [], stacks: true },
    technical: { y: bottom - height + 1, fill: colour("technical"), ink: "#000", bars: [] },
  };
  for (const episode of stay.episodes.values()) {
    const span = paper.span(episode.start_s, episode.end_s ?? stay.endS);
    // Data that came too late to be live is on the strip all the same.
    if (!span || !isListed(episode) || episode.name === "no_live_data" || episode.category === "staff") continue;
    const { right } = span;
    const left = Math.min(right - (paper.spanS > SQUEEZED_S ? 3 : 0.8 * plot.rem), span.left);
    const [twin, mark] = [stay.twinOf(episode), markOf(episode)];
    const excursion = episode.category === "ctg" && EXCURSIONS.get(episode.name);
    // Shading could not say which twin it is about.
    if (excursion && !twin) plot.box(left, top, right - left, paper.height, excursion.shade);
    const lane = lanes[excursion ? (twin === 2 ? "second" : "first") : episode.category];
    const words = excursion ? excursion.words : stay.about(episode, shortText(episode));
    const short = excursion ? words[0] : twin && `Twin ${twin}`;
    const labels = [words && `${mark} ${words}`, short && `${mark} ${short}`, mark, mark[0]];
    lane?.bars.push({ left, right, labels: labels.filter(Boolean) });
  }
  for (const lane of Object.values(lanes)) drawLane(paper, lane, height);
  if (!stay.twins) return;
  [lanes.first, lanes.second].forEach(({ y }, k) => {
    const ink = colour(k ? "fetal2-ink" : "fetal-ink");
    plot.badge(k + 1, paper.left - 0.9 * plot.rem, y + height / 2 - 1, ink, colour("paper"));
  });
}

/** A line for each mark and note. The newest get their text first, in the first row that has room for it. */
export function drawNotes(paper, stay) {
  const { plot, top, bottom } = paper;
  const notes = [...stay.episodes.values()]
    .filter(({ category, name }) => category === "staff" && name !== "acknowledgement")
    .filter(({ start_s }) => start_s >= paper.startS && Math.min(start_s, stay.endS) <= paper.endS)
    .map((note) => ({ ...note, x: Math.min(paper.right, paper.x(note.start_s)) }))
    .sort((a, b) => b.start_s - a.start_s);
  for (const { x } of notes) plot.line(STAFF_INK, 1, (add) => [top, bottom].forEach((y) => add(x, y)), [2, 3]);
  const style = { size: 0.8, bold: true, back: colour("paper") };
  const free = NOTE_ROWS_BPM.map(() => Infinity); // where the text begins in each row
  for (const note of notes) {
    const whole = fitted(plot, `${markOf(note)} ${note.text}`.trim(), Math.min(20 * plot.rem, paper.width / 2), style);
    for (const text of [whole, markOf(note)]) {
      const width = plot.measure(text, style);
      const left = note.x + 5 + width < paper.right ? note.x + 5 : note.x - 5 - width;
      const row = free.findIndex((x) => left + width + 4 < x);
      if (row < 0) continue;
      plot.text(text, left, paper.y(NOTE_ROWS_BPM[row]), STAFF_INK, style);
      free[row] = left;
      break;
    }
  }
}

function fitted(plot, text, width, style) {
  if (plot.measure(text, style) <= width) return text;
  let letters = [...text].slice(0, 80);
  while (letters.length > 3 && plot.measure(`${letters.join("")}…`, style) > width) letters = letters.slice(0, -2);
  return `${letters.join("")}…`;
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
