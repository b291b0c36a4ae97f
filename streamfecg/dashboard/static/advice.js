// What the page says of a lead, and what to do about it. docs/placement.md has the rules.

const CHECK = "Check the electrode and its cable.";
const ADVICE = new Map([
  ["hum", { level: "bad", word: "hum", hint: "Press the electrode down, or replace it. Move mains cables away." }],
  ["no_signal", { level: "bad", word: "no signal", hint: CHECK }],
  ["noise", { level: "poor", word: "noisy", hint: "Help her to relax, and tape the cable. Clean the skin if it lasts." }],
  ["weak", { level: "plain", word: "faint", hint: "The baby is faint here. Move this electrode a little." }],
  ["searching", { level: "plain", word: "clean", hint: "The contact is good, but the baby has not been found." }],
  ["good", { level: "good", word: "good", hint: "Leave it as it is." }],
]);
const UNKNOWN = { level: "plain", word: "", hint: "" };
const MARKS = { good: "✓ ", bad: "✕ " };

const isGood = (lead) => !lead.thoracic && verdict(lead).level === "good";

/** Only a lead that has been measured can get a tick: its state alone does not tell of hum. */
export function verdict({ state, advice }) {
  const off = state !== "" && state !== "good" && advice !== "hum";
  const found = off ? { level: "bad", word: state, hint: CHECK } : (ADVICE.get(advice) ?? UNKNOWN);
  return { ...found, mark: MARKS[found.level] ?? "" };
}

export function hintFor(lead, leads) {
  const spare = lead.advice === "weak" && verdict(lead).level !== "bad" && leads.some(isGood);
  return spare ? "The baby is faint here. That is fine while another lead is good." : verdict(lead).hint;
}

/** The one thing to know about all the leads together. */
export function overall(bed) {
  if (!bed.live) return `${bed.whyNotLive}.`;
  const leads = bed.leads.filter((lead) => !lead.thoracic);
  const [good, bad] = [leads.filter(isGood), bed.leads.filter((lead) => verdict(lead).level === "bad")];
  if (leads.length > 1 && leads.every((lead) => bad.includes(lead))) {
    return "Every lead has a fault. Check the reference and the ground first.";
  }
  const which = bad.length > 2 ? "the leads marked ✕" : bad.map(({ name }) => name).join(" and ");
  const mend = which && ` See to ${which}.`;
  // The strength is the first twin's.
  const [who, [first, second]] = [bed.twins ? "Twin 1" : "The baby", bed.numbers.fetuses];
  if (good.length) {
    const where = leads.length > 1 ? ` on ${good.length} of ${leads.length} leads` : "";
    const other = second?.bpm === null ? " Twin 2 has not been found." : "";
    return `${who} is clear${where}.${other + mend || " That is enough."}`;
  }
  if (leads.every(({ advice }) => !advice)) return `There are no figures for the leads yet.${mend}`;
  if (first.bpm !== null) return `${who} is heard, but is not clear on any lead.${mend}`;
  return `${who} has not been found.${mend || " Wait half a minute, then move the electrodes."}`;
}
