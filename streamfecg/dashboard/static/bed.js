// The page's copy of one bed. Times ending in S or _s are on the strip's clock, except in the traces.

import { spoken, timeOfDay } from "./dom.js";
import { Traces } from "./traces.js";

export const SLOTS_A_SECOND = 4;
export const [FETAL, MATERNAL, BASELINE] = [0, 1, 2];
const CAPACITY = 12 * 3600 * SLOTS_A_SECOND;
const MAX_EPISODES = 2000;
const LIVE_S = 2.7; // the longest that a number stands after the engine was last heard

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
  revision = 0; // of the runs and episodes
  traces = new Traces();
  #tenths = new Uint16Array(3 * CAPACITY);

  constructor(key, connection) {
    Object.assign(this, { key, connection });
  }

  update({ rates, runs, episodes = [], traces, ...state }) {
    this.state = state;
    for (const span of rates) this.#store(span);
    for (const episode of episodes) this.episodes.set(episode.id, episode);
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
    return this.live ? this.state : { measures: {} };
  }

  /** Patient alarms first. */
  get alarms() {
    return [...this.state.alarms].sort((a, b) => (b.category === "patient") - (a.category === "patient"));
  }

  get level() {
    if (this.link === "ended") return "ended";
    return this.alarms[0]?.category ?? (this.link === "lost" ? "technical" : "calm");
  }

  /** How well the fetal rate is known, in words. */
  get signal() {
    const { fhr_bpm, quality, tracking } = this.numbers;
    if (!this.live) return "Not live";
    if (fhr_bpm == null) return tracking === "acquiring" ? "Searching" : "No signal";
    return signalWord(quality);
  }

  bpm(slot, column) {
    return slot < this.first || slot >= this.end ? NaN : this.#tenths[3 * (slot % CAPACITY) + column] / 10 || NaN;
  }

  /** The time of day if the run is in real time, or else the time since it began. */
  label(timeS) {
    const run = this.runs.findLast((each) => each.start_s <= timeS) ?? this.runs[0];
    const inputS = Math.max(0, timeS - run.zero_s);
    return run.clock_s === null ? spoken(inputS) : timeOfDay(run.clock_s + inputS);
  }

  #store({ first, tenths }) {
    const bytes = atob(tenths);
    const end = first + bytes.length / 6;
    for (let k = 0; k < bytes.length / 2; k++) {
      this.#tenths[(3 * first + k) % (3 * CAPACITY)] = bytes.charCodeAt(2 * k) | (bytes.charCodeAt(2 * k + 1) << 8);
    }
    const joins = first <= this.end && end >= this.first;
    this.end = joins ? Math.max(this.end, end) : end;
    this.first = Math.max(joins ? Math.min(this.first, first) : first, this.end - CAPACITY);
  }
}

export function signalWord(quality) {
  if (quality == null) return "Quality unknown";
  return `${quality >= 0.7 ? "Good" : quality >= 0.4 ? "Fair" : "Poor"} signal`;
}
