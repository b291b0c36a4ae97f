// The alarm bar, and acknowledgement.

import { byId, element, setList } from "./dom.js";

const MOST_SHOWN = 3;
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
  ["bed_failed", "Monitoring stopped"],
]);

/** A few words, for where the engine's sentence does not fit. */
export function shortText({ name, lead }) {
  const words = SHORT.get(name) ?? name.replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());
  return lead ? `${words}: ${lead}` : words;
}

export class AlarmBar {
  #pending = []; // acknowledgements for the server, which shares them with every other page
  #inView = [];
  #lossAcknowledged = false;

  constructor() {
    byId("acknowledge").onclick = () => {
      this.#pending = this.#inView.filter(({ bed }) => bed).map(({ bed, id }) => ({ bed: bed.key, id }));
      this.#lossAcknowledged = true;
    };
  }

  takeAcknowledgements() {
    return this.#pending.splice(0);
  }

  /** Shows the alarms of `bed`, or without one those of all. Returns the level to sound, for any bed. */
  show(beds, bed, lost, unanswered) {
    const all = beds.flatMap((each) => each.alarms.map((alarm) => ({ ...alarm, bed: each })));
    // Without a connection the server cannot be told, so this page keeps the acknowledgement.
    this.#lossAcknowledged &&= lost;
    for (const alarm of all) alarm.acknowledged ||= this.#lossAcknowledged;
    if (lost && !(beds.length && beds.every((each) => each.link === "ended"))) {
      const text = "No connection to the dashboard. Retrying";
      all.unshift({ category: "technical", text, acknowledged: this.#lossAcknowledged });
    }
    const rank = (alarm) => (alarm.bed ? 1 + 2 * (alarm.category !== "patient") + alarm.acknowledged : 0);
    this.#inView = all.filter((alarm) => !bed || !alarm.bed || alarm.bed === bed).sort((a, b) => rank(a) - rank(b));

    let lines = bed ? this.#inView.map(bedLine) : wardLines(this.#inView);
    if (lines.length > MOST_SHOWN + 1) {
      const [first, ...others] = lines.splice(MOST_SHOWN);
      lines.push({ ...first, text: `${others.length + 1} more` });
    }
    if (!bed && !lost && unanswered.length) {
      lines.push({ level: "ended", text: `No answer from ${unanswered.join(", ")}` });
    }
    if (!lines.length && bed && !bed.live) lines = [{ level: "ended", text: bed.whyNotLive }];
    setList(byId("alarms"), lines.length ? lines : [{ level: "calm", text: "No alarms" }], build);
    byId("acknowledge").hidden = this.#inView.every((alarm) => alarm.acknowledged);
    return ["patient", "technical"].find((level) => all.some((each) => each.category === level && !each.acknowledged));
  }
}

function bedLine(alarm) {
  const { bed, category, name, acknowledged } = alarm;
  const text = bed ? bed.about(alarm) : alarm.text;
  const unsure = bed && ["silent", "lost"].includes(bed.link) && name !== "no_live_data";
  return { level: category, text: unsure ? `When last heard: ${text}` : text, acknowledged };
}

/** One line for each kind of alarm, with its beds. */
function wardLines(alarms) {
  const kinds = new Map();
  for (const alarm of alarms) {
    const words = !alarm.bed || alarm.name === "no_live_data" ? alarm.text : shortText({ name: alarm.name });
    const kind = kinds.get(words) ?? { level: alarm.category, acknowledged: true, beds: new Map() };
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

function build({ level, text, acknowledged }) {
  const item = element("li", text, "marked");
  if (acknowledged) item.append(element("small", " acknowledged"));
  item.title = text;
  item.dataset.level = level;
  if (acknowledged !== undefined) item.dataset.acknowledged = acknowledged;
  return item;
}
