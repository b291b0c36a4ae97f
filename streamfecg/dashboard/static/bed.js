// The page's copy of one bed. Times ending in S or _s are on the strip's clock, except in the traces.

import { spoken, timeOfDay } from "./dom.js";
import { Traces } from "./traces.js";

export const SLOTS_A_SECOND = 4;
export const [MATERNAL, ACTIVITY] = [2, 3]; // columns of the rates
export const FETUSES = [
  { heart: "fetal", number: 1, rate: 0, baseline: 4 },
  { heart: "fetal2", number: 2, rate: 1, baseline: 5 },
];
const COLUMNS = 6;
const CAPACITY = 12 * 3600 * SLOTS_A_SECOND;
const MAX_EPISODES = 2000;
const LIVE_S = 2.7; // the longest that a number stands after the engine was last heard

const BLANK = { bpm: null, bars: null, measures: {} };

const NOT_LIVE = {
  ended: "Monitoring has ended",
  silent: "The engine does not answer",
  late: "The engine's data arrives too late",
  stalled: "The engine sends no heart rates",
  lost: "No connection to the dashboard",
};

export class Bed {
  first = 0; // the slots that are held
  end = 0;
  runs = [];
  episodes = new Map();
  revision = 0; // of the runs, the episodes and the past rates
  traces = new Traces();
  #codes = new Uint16Array(COLUMNS * CAPACITY); // tenths plus one; zero is blank

  constructor(key, connection) {
    Object.assign(this, { key, connection });
  }

  update({ rates, runs, episodes = [], traces, ...state }) {
    this.state = state;
    for (const span of rates) this.#store(span);
    for (const episode of episodes) {
      if (episode.superseded) this.episodes.delete(episode.id);
      else this.episodes.set(episode.id, episode);
    }
    for (const [id, episode] of this.episodes) {
      if (this.episodes.size <= MAX_EPISODES) break;
      if (episode.end_s !== null) this.episodes.delete(id);
    }
    this.runs = runs ?? this.runs;
    if (runs || episodes.length) this.revision++;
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

  /** The only way to the numbers. */
  get numbers() {
    return this.live ? this.state : { fetuses: this.state.fetuses.map(() => BLANK), mother: BLANK };
  }

  get twins() {
    return this.state.fetuses.length > 1;
  }

  /** Which twin a finding or an alarm is about: 1, 2, or 0 for neither. */
  twinOf({ heart }) {
    return heart === "fetal2" ? 2 : heart === "fetal" && this.twins ? 1 : 0;
  }

  /** Begins `text` with the twin that `episode` is about, unless the engine has named it. */
  about(episode, text = episode.text) {
    const twin = this.twinOf(episode);
    return twin && !text.toLowerCase().includes(`twin ${twin}`) ? `Twin ${twin}: ${text}` : text;
  }

  /** Whether a patient alarm is about the fetus of this number. One that names no twin is about both. */
  inAlarm(number) {
    const concerns = (alarm) => alarm.category === "patient" && [0, number].includes(this.twinOf(alarm));
    return this.link !== "ended" && this.state.alarms.some(concerns);
  }

  /** Patient alarms first. */
  get alarms() {
    return [...this.state.alarms].sort((a, b) => (b.category === "patient") - (a.category === "patient"));
  }

  get level() {
    if (this.link === "ended") return "ended";
    return this.alarms[0]?.category ?? (this.link === "lost" ? "technical" : "calm");
  }

  /** How well one of the numbers' rates is known, in words. */
  signal({ bpm, bars, tracking }) {
    if (!this.live) return "Not live";
    if (bpm === null) return tracking === "acquiring" ? "Searching" : "No signal";
    if (!this.state.has_ecg) return "As recorded";
    if (bars === null) return "Quality unknown";
    return `${bars >= 4 ? "Good" : bars >= 3 ? "Fair" : "Poor"} signal`;
  }

  /** NaN is blank. */
  value(slot, column) {
    if (slot < this.first || slot >= this.end) return NaN;
    return ((this.#codes[COLUMNS * (slot % CAPACITY) + column] || NaN) - 1) / 10;
  }

  /** The time of day if the run is in real time, or else the time since it began. */
  label(timeS) {
    const run = this.runs.findLast((each) => each.start_s <= timeS) ?? this.runs[0];
    const inputS = Math.max(0, timeS - run.zero_s);
    return run.clock_s === null ? spoken(inputS) : timeOfDay(run.clock_s + inputS);
  }

  #store({ first, codes }) {
    const bytes = atob(codes);
    const end = first + bytes.length / (2 * COLUMNS);
    for (let k = 0; k < bytes.length / 2; k++) {
      const code = bytes.charCodeAt(2 * k) | (bytes.charCodeAt(2 * k + 1) << 8);
      this.#codes[(COLUMNS * first + k) % this.#codes.length] = code;
    }
    if (first >= this.first && end <= this.end) this.revision++; // its baseline has settled
    const joins = first <= this.end && end >= this.first;
    this.end = joins ? Math.max(this.end, end) : end;
    this.first = Math.max(joins ? Math.min(this.first, first) : first, this.end - CAPACITY);
  }
}
