// The lower half of the CTG: uterine activity, and the contractions found in it.

import { ACTIVITY } from "./stay.js";
import { stretches } from "./paper.js";
import { colour } from "./plot.js";

const ABOUT = "Uterine activity: relative, not a pressure. Bars mark contractions, and the trace lags them.";
const NOTE = { size: 0.75, align: "center" };

const isUnknown = ({ low }) => Number.isNaN(low);

/** Where the trace is unknown the paper is hatched, since a bare lane could pass for a quiet uterus. */
export function drawActivity(paper, stay, ink, hatching, thick) {
  const pixels = paper.pixels(stay, ACTIVITY);
  for (const { left, right } of stretches(pixels, isUnknown)) {
    paper.plot.hatch(left, paper.top, right - left, paper.height, hatching, paper.x(0));
  }
  paper.trace(pixels, ink, thick);
}

/** A bar over each contraction, and the reason for each unknown stretch. */
export function markUterus(paper, stay) {
  const { plot, top, height } = paper;
  const reasons = [];
  for (const episode of stay.episodes.values()) {
    const span = paper.span(episode.start_s, episode.end_s ?? stay.endS);
    if (span && episode.category === "state" && episode.text) reasons.push({ ...span, text: episode.text });
    if (!span || episode.category !== "ctg" || episode.name !== "contraction") continue;
    plot.box(span.left, top, span.right - span.left, height, "#1f293714");
    plot.box(span.left, top, span.right - span.left, 0.25 * plot.rem, "#6b7583");
  }
  const back = colour("paper");
  for (const stretch of stretches(paper.pixels(stay, ACTIVITY), isUnknown)) {
    const shared = (reason) => Math.min(reason.right, stretch.right) - Math.max(reason.left, stretch.left);
    const [reason] = reasons.filter((each) => shared(each) > 0).sort((a, b) => shared(b) - shared(a));
    const text = caption(plot, reason?.text ?? "", stretch.right - stretch.left);
    plot.text(text, (stretch.left + stretch.right) / 2, top + height / 2, "#374151", { ...NOTE, back: text && back });
  }
}

/** What the trace is; or while it is unknown, why, in the engine's words. */
export function uterusNote(bed) {
  const known = !Number.isNaN(bed.value(bed.end - 1, ACTIVITY));
  if (known || !bed.live) return ABOUT;
  const reason = [...bed.episodes.values()].findLast(({ category, end_s }) => category === "state" && end_s === null);
  return reason?.text || "Uterine activity is unknown.";
}

/** The first sentence of the reason, or as much of it as fits. */
function caption(plot, reason, width) {
  const cause = reason.replace(/^.*?: /, "").replace(/\.( .*)?$/, "");
  const choices = [cause && `Unknown: ${cause}`, "Unknown", "?"];
  return choices.find((text) => text && plot.measure(text, NOTE) + 8 < width) ?? "";
}
