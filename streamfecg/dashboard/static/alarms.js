// The alarm bar, and acknowledgement.

import { urgency } from "./bed.js";
import { byId, element, setHidden, setList } from "./dom.js";
import { post, stayPath, tellError } from "./requests.js";

const MOST_SHOWN = 3;
const SILENCED_MS = 180_000; // without a connection, when this page alone can keep an acknowledgement
const SHORT = new Map([
  ["low_fhr", "Low fetal rate"],
  ["high_fhr", "High fetal rate"],
  ["prolonged_deceleration", "Prolonged decel."],
  ["fetal_heart_lost", "No fetal heartbeat"],
  ["rate_out_of_range", "Rate out of range"],
  ["second_fetus", "Second fetal heart"],
  ["sinusoidal", "Sinusoidal pattern"],
  ["signal_lost", "No fetal signal"],
  ["coincidence", "Rates coincide"],
  ["earlier_stay", "Unseen alarm of the stay before"],
  ["source_repeating", "Device repeats old signal"],
  ["bed_failed", "Monitoring stopped"],
]);

/** A few words, for where the engine's sentence does not fit. */
export function shortText({ name, lead }) {
  const words = SHORT.get(name) ?? name.replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());
  return lead ? `${words}: ${lead}` : words;
}

/** Only those that are on the screen now: one that comes meanwhile still sounds. */
export function acknowledge(bed) {
  const alarms = bed.unacknowledged.map(({ id }) => id);
  if (alarms.length) post(stayPath(bed, "acknowledge"), { alarms }).catch(tellError);
}

/** How an alarm that waits to be seen came to its end. */
export const howEnded = ({ ended, presumed }) => (ended ? (presumed ? "cut off" : "ended") : "");

export class AlarmBar {
  #shown = {};
  #silencedAtMs = -Infinity;

  constructor() {
    // In the ward the button is for the dashboard's own alarms. Each bed has its own, on its tile.
    byId("acknowledge").onclick = () => {
      const { bed, lost, storeAlarm } = this.#shown;
      if (lost) this.#silencedAtMs = performance.now();
      else if (bed?.unacknowledged.length) acknowledge(bed);
      else if (storeAlarm) post("api/store/acknowledge").catch(tellError);
    };
  }

  /** Shows the alarms of `bed`, or without one those of all. Returns the level to sound, for any bed. */
  show(beds, bed, lost, { unanswered, store_alarm: storeAlarm }) {
    this.#shown = { bed, lost, storeAlarm };
    if (bed?.reviewed) return showReview(bed);
    const all = beds.flatMap((each) => each.alarms.map((alarm) => ({ ...alarm, bed: each })));
    if (storeAlarm) all.push({ category: "technical", ...storeAlarm });
    if (!lost) this.#silencedAtMs = -Infinity;
    const isLoss = (alarm) => alarm.name === "no_connection";
    if (lost && !(beds.length && beds.every((each) => each.link === "ended"))) {
      const text = "No connection to the dashboard. Retrying";
      all.push({ category: "technical", name: "no_connection", text, acknowledged: false });
    }
    for (const alarm of all) alarm.acknowledged ||= performance.now() - this.#silencedAtMs < SILENCED_MS;
    const inView = all
      .filter((alarm) => !bed || !alarm.bed || alarm.bed === bed)
      .sort((a, b) => isLoss(b) - isLoss(a) || urgency(a) - urgency(b));

    let lines = bed ? bedLines(inView) : wardLines(inView);
    if (lines.length > MOST_SHOWN + 1) {
      const rest = lines.splice(MOST_SHOWN);
      const acknowledged = rest.every((line) => line.acknowledged);
      lines.push({ level: rest[0].level, text: `${rest.length} more`, acknowledged });
    }
    if (!bed && !lost && unanswered.length) {
      lines.push({ level: "ended", text: `No answer from ${unanswered.join(", ")}` });
    }
    if (bed && !bed.live && (!lines.length || ["ended", "starting"].includes(bed.link))) {
      lines.push({ level: "ended", text: bed.whyNotLive });
    }
    setList(byId("alarms"), lines.length ? lines : [quietLine(bed ? [bed] : beds, bed)], build);
    setHidden(byId("acknowledge"), inView.every((alarm) => alarm.acknowledged || (alarm.bed && !bed && !lost)));
    return ["patient", "technical"].find((level) => all.some((each) => each.category === level && !each.acknowledged));
  }
}

/** In the place of the alarms, so that nobody takes a recording for a patient. Nothing sounds. */
function showReview(recording) {
  const { notes } = recording.state.review;
  const lines = [{ level: "ended", text: `Review, not live: ${recording.when}` }];
  if (notes.length) lines.push({ level: "note", text: `Note: ${notes.join("; ")}` });
  setList(byId("alarms"), lines, build);
  setHidden(byId("acknowledge"), true);
}

/** "No alarms" alone would reassure while an alarm's delay is still running. */
function quietLine(beds, bed) {
  const beyond = beds.filter((each) => each.beyondLimits);
  if (beyond.length) {
    const where = beyond.length > 2 ? `${beyond.length} beds` : beyond.map(({ title }) => title).join(", ");
    const text = bed?.beyondLimits ?? `Beyond the limits: ${where}`;
    return { level: "beyond", text: `${text}. No alarm yet` };
  }
  return { level: "calm", text: bed?.state.stay.vacant ? "The bed is free: technical alarms are off" : "No alarms" };
}

/** Those of one kind that have ended are one line. */
function bedLines(alarms) {
  const lines = new Map();
  for (const alarm of alarms) {
    const { bed, category, name, acknowledged, ended } = alarm;
    const text = bed ? bed.about(alarm, ended ? shortText(alarm) : alarm.text) : alarm.text;
    const unsure = bed && !ended && ["silent", "lost", "starting"].includes(bed.link) && name !== "no_live_data";
    const key = ended ? text : alarm;
    const { count = 0, latest = alarm } = lines.get(key) ?? {};
    const times = count ? `${count + 1} times, last ` : "";
    const past = ended && `${times}at ${bed.label(latest.start_s)}, ${howEnded(latest)}`;
    const words = past ? `${text} ${past}` : unsure ? `When last heard: ${text}` : text;
    lines.set(key, { count: count + 1, latest, line: { level: category, text: words, acknowledged, ended } });
  }
  return [...lines.values()].map(({ line }) => line);
}

/** One line for each kind of alarm, with its beds. */
function wardLines(alarms) {
  const kinds = new Map();
  for (const alarm of alarms) {
    const what = !alarm.bed || alarm.name === "no_live_data" ? alarm.text : shortText({ name: alarm.name });
    const words = alarm.ended ? `${what}, ${howEnded(alarm)}` : what;
    const kind = kinds.get(words) ?? { level: alarm.category, acknowledged: true, ended: alarm.ended, beds: new Map() };
    kind.acknowledged &&= alarm.acknowledged;
    if (alarm.bed) kind.beds.set(alarm.bed, [...(kind.beds.get(alarm.bed) ?? []), alarm.bed.twinOf(alarm)]);
    kinds.set(words, kind);
  }
  return [...kinds].map(([words, { beds, ...line }]) => {
    const where = beds.size > 2 ? `${beds.size} beds` : [...beds].map(place).join(", ");
    return { ...line, text: where ? `${words}: ${where}` : words };
  });
}

function place([bed, twins]) {
  const [twin, other] = new Set(twins.filter(Boolean));
  return other ? `${bed.title} (both twins)` : twin ? `${bed.title} (twin ${twin})` : bed.title;
}

function build({ level, text, acknowledged, ended }) {
  const item = element("li", text, "marked");
  if (acknowledged) item.append(element("small", " acknowledged"));
  item.title = text;
  item.dataset.level = level;
  if (acknowledged !== undefined) item.dataset.acknowledged = acknowledged;
  item.dataset.ended = !!ended;
  return item;
}
