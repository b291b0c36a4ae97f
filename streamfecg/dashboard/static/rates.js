// Draws the heart rates, on the strip and on a tile.

import { FETUSES, MATERNAL } from "./stay.js";
import { stretches } from "./paper.js";

const BADGE_EVERY_REM = 16;
const ARROW = { size: 0.6, align: "center" };

/** `ink(heart)` is a heart's colour, and `back` the paper's. A tile has no room to be `labelled`. */
export function drawRates(paper, stay, { thick, back, ink, labelled }) {
  const maternal = paper.pixels(stay, MATERNAL);
  const [first, second] = FETUSES.map(({ rate }) => paper.pixels(stay, rate));
  paper.trace(maternal, ink("maternal"), 0.6 * thick);
  // The second twin's line is hollow, so that it needs no colour.
  paper.trace(second, ink("fetal2"), 2 * thick);
  paper.trace(second, back, 0.7 * thick);
  paper.trace(first, ink("fetal"), thick);
  const lines = [
    { pixels: first, ink: ink("fetal"), name: stay.twins ? "Twin 1: " : "" },
    { pixels: second, ink: ink("fetal2"), name: "Twin 2: " },
    { pixels: maternal, ink: ink("maternal"), name: "Maternal: " },
  ];
  for (const side of [-1, 1]) {
    let row = 0;
    for (const line of lines) row += offScale(paper, line, side, row, back, labelled);
  }
  if (labelled && stay.twins) FETUSES.forEach((fetus, k) => badges(paper, lines[k], fetus.number, back));
}

/** Arrowheads along the top (`side` 1) or the bottom edge, with the furthest rate. Returns whether there were any. */
function offScale(paper, { pixels, ink, name }, side, row, back, labelled) {
  const { plot, range } = paper;
  const [edge, edgeY] = side > 0 ? [range[1], paper.top] : [range[0], paper.bottom];
  const beyond = ({ low, high }) => side * ((side > 0 ? high : low) - edge);
  const y = edgeY + side * (0.4 + (labelled ? 1.6 : 0.6) * row) * plot.rem;
  const pitch = 0.6 * plot.rem;
  const isOff = (pixel) => beyond(pixel) > 0;
  for (const { left, right } of stretches(pixels, isOff, pitch)) {
    for (let x = left; x <= right; x += pitch) plot.text(side > 0 ? "▲" : "▼", x, y, ink, ARROW);
  }
  const groups = stretches(pixels, isOff, (name ? 9 : 5) * plot.rem); // far enough apart for their labels
  for (const group of labelled ? groups : []) {
    const furthest = edge + side * Math.max(...group.pixels.map(beyond));
    const text = `${name}${side > 0 ? "up" : "down"} to ${side > 0 ? Math.ceil(furthest) : Math.floor(furthest)}`;
    const style = { size: 0.75, bold: true, align: "center", back };
    const half = plot.measure(text, style) / 2 + 3;
    const x = Math.max(paper.left + half, Math.min(paper.right - half, (group.left + group.right) / 2));
    plot.text(text, x, y + side * 0.8 * plot.rem, ink, style);
  }
  return groups.length > 0;
}

/** A twin's number beside its line, now and then. The two take turns, and move with the paper. */
function badges(paper, { pixels, ink }, number, back) {
  const every = BADGE_EVERY_REM * paper.plot.rem;
  const turn = (x) => Math.floor((x - paper.x(0)) / every + number / 2);
  let last = turn(paper.left);
  for (const { x, low, high } of pixels) {
    if (turn(x) === last || !(low >= paper.range[0] && high <= paper.range[1])) continue;
    last = turn(x);
    paper.plot.badge(number, x, paper.y((low + high) / 2), ink, back);
  }
}
