// A stay that is under way: its numbers, its alarms, and whether they are live.

import { Stay } from "./stay.js";
import { Traces } from "./traces.js";

const LIVE_S = 2.7; // the longest that a number stands after the engine was last heard
const AVERAGE_S = 30; // an average that has taken no beat for this long is not shown
const USUAL_LIMITS = { low_bpm: 110, high_bpm: 170 }; // for an engine that does not send its own

const BLANK = { bpm: null, bars: null, measures: {} };
const UNMEASURED = { state: "", advice: "", hum_uv: null, noise_uv: null, fetal_uv: null };

const NOT_LIVE = {
  starting: "The engine is starting",
  ended: "Monitoring has ended",
  silent: "The engine does not answer",
  late: "The engine's data arrives too late",
  stalled: "The engine sends no heart rates",
  lost: "No connection to the dashboard",
};

/** Patient alarms first, and of each kind those that wait for an acknowledgement, the active before the ended. */
export const urgency = ({ category, acknowledged, ended }) => 4 * (category !== "patient") + 2 * acknowledged + !!ended;

export class Bed extends Stay {
  traces = new Traces();

  constructor(key, connection, heldS) {
    super(key, heldS);
    this.connection = connection;
  }

  update({ traces, ...entry }) {
    super.update(entry);
    if (traces?.reset) this.traces = new Traces();
    if (traces) this.traces.update(traces);
  }

  /** "live", or a key of NOT_LIVE. It is judged when asked, so that it needs no message to turn bad. */
  get link() {
    const { link, quiet_s } = this.state;
    if (link === "ended") return link;
    if (this.connection.lost) return "lost";
    return link === "live" && quiet_s + this.connection.age() > LIVE_S ? "silent" : link;
  }

  get live() {
    return this.link === "live";
  }

  get whyNotLive() {
    return NOT_LIVE[this.link] ?? "";
  }

  get whyNoEcg() {
    return this.whyNotLive;
  }

  /** They come only while the bed's view is open. Of a bed that is not live only the names stand. */
  get leads() {
    return (this.state.leads ?? []).map((lead) => (this.live ? lead : { ...lead, ...UNMEASURED }));
  }

  average(heart) {
    const template = this.traces.templates[heart];
    return this.live && this.endS - this.runs.at(-1)?.zero_s - template?.time_s < AVERAGE_S ? template : null;
  }

  /** The only way to the numbers. */
  get numbers() {
    return this.live ? this.state : { fetuses: this.state.fetuses.map(() => BLANK), mother: BLANK };
  }

  get limits() {
    return { ...USUAL_LIMITS, ...this.state.limits };
  }

  /** "low" or "high" for a fetal rate beyond the limits, which need not have raised an alarm yet; or else "". */
  beyond(bpm) {
    const { low_bpm, high_bpm } = this.limits;
    return bpm == null ? "" : bpm < low_bpm ? "low" : bpm > high_bpm ? "high" : "";
  }

  /** In words, for the first fetus whose rate is; or else "". */
  get beyondLimits() {
    const sides = this.numbers.fetuses.map(({ bpm }) => this.beyond(bpm));
    const k = sides.findIndex(Boolean);
    if (k < 0) return "";
    const limit = sides[k] === "low" ? `under ${this.limits.low_bpm}` : `over ${this.limits.high_bpm}`;
    return `${sides.length > 1 ? `Twin ${k + 1}` : "Fetal rate"} ${limit}`;
  }

  /** Whether an active patient alarm is about the fetus of this number. One that names no twin is about both. */
  inAlarm(number) {
    const concerns = (alarm) => alarm.category === "patient" && [0, number].includes(this.twinOf(alarm));
    return this.state.alarms.some((alarm) => !alarm.ended && concerns(alarm));
  }

  /** The most urgent first, and then the newest. */
  get alarms() {
    return [...this.state.alarms].sort((a, b) => urgency(a) - urgency(b) || b.start_s - a.start_s);
  }

  get unacknowledged() {
    return this.state.alarms.filter((alarm) => !alarm.acknowledged);
  }

  get level() {
    const { link } = this;
    return this.alarms[0]?.category ?? (link === "lost" ? "technical" : link === "ended" ? "ended" : "calm");
  }

  /** Who is in it: her label and weeks; or else "". */
  get patient() {
    const { label, weeks } = this.state.stay;
    const days = Math.round(7 * weeks);
    return weeks === null ? label : `${label} · ${Math.floor(days / 7)}+${days % 7} weeks`;
  }

  /** How well one of the numbers' rates is known, in words. */
  signal({ bpm, bars, tracking }) {
    if (!this.live) return "Not live";
    if (bpm === null) return tracking === "acquiring" ? "Searching" : "No signal";
    if (!this.state.has_ecg) return "As recorded";
    if (bars === null) return "Quality unknown";
    return `${bars >= 4 ? "Good" : bars >= 3 ? "Fair" : "Poor"} signal`;
  }
}
