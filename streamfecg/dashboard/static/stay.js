// The page's copy of one stay: all that the strip and the list of events are drawn from. Nothing here is live.
// Times ending in S or _s are on the strip's clock, except in the traces.

import { spoken, timeOfDay } from "./dom.js";

export const SLOTS_A_SECOND = 4;
export const [MATERNAL, ACTIVITY, QUALITY] = [2, 3, 6]; // columns of the rates; a slot without a quality is missing
export const FETUSES = [
  { heart: "fetal", number: 1, rate: 0, baseline: 4 },
  { heart: "fetal2", number: 2, rate: 1, baseline: 5 },
];
const STEPS = [100, 100, 100, 10, 10, 10, 1000]; // in a unit of each column
const RATE_OF = { 4: 0, 5: 1 }; // the column without which a baseline is not drawn
const SETTLED = 0x8000;
const HELD_S = 24 * 3600;

export class Stay {
  first = 0; // the slots that are held
  end = 0;
  runs = [];
  episodes = new Map();
  revision = 0; // of the runs, the episodes and the past rates
  reviewed = false; // whether it is a stored recording
  cursorS = null; // which only that has
  mostEpisodes = 4000;
  #capacity; // in slots
  #codes; // steps plus one; zero is blank

  constructor(key, heldS = HELD_S) {
    this.key = key;
    this.#capacity = Math.ceil(heldS + 60) * SLOTS_A_SECOND;
    this.#codes = new Uint16Array(STEPS.length * this.#capacity);
  }

  update({ rates, runs, episodes = [], ...state }) {
    this.state = state;
    for (const span of rates) this.#store(span);
    for (const episode of episodes) {
      if (episode.superseded) this.episodes.delete(episode.id);
      else this.episodes.set(episode.id, episode);
    }
    if (this.episodes.size > this.mostEpisodes) this.#forgetEpisodes();
    this.runs = runs ?? this.runs;
    if (runs || episodes.length) this.revision++;
  }

  get id() {
    return this.state.stay.id;
  }

  get startS() {
    return this.end ? this.first / SLOTS_A_SECOND : this.endS;
  }

  get endS() {
    return this.state.now_s;
  }

  get twins() {
    return this.state.twins;
  }

  /** Whether its times are times of day. */
  get inRealTime() {
    return this.runs.every((run) => run.clock_s !== null);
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

  /** NaN is blank. */
  value(slot, column) {
    if (slot < this.first || slot >= this.end) return NaN;
    const at = STEPS.length * (slot % this.#capacity);
    const rate = RATE_OF[column];
    const stored = this.#codes[at + column];
    const code = rate === undefined ? stored : this.#codes[at + rate] && stored % SETTLED;
    return ((code || NaN) - 1) / STEPS[column];
  }

  /** The time of day if the run is in real time, or else the time since it began. */
  label(timeS) {
    const run = this.#runAt(timeS);
    return run?.clock_s === null ? spoken(Math.max(0, timeS - run.zero_s)) : timeOfDay(this.#unixS(timeS));
  }

  /** As `label`, but as hours and minutes for a field. */
  fieldValue(timeS) {
    if (this.inRealTime) return timeOfDay(this.#unixS(timeS));
    const minutes = Math.floor(Math.max(0, timeS - this.#runAt(timeS).zero_s) / 60);
    return [Math.floor(minutes / 60) % 24, minutes % 60].map((part) => String(part).padStart(2, "0")).join(":");
  }

  /** The start of the latest minute of the stay that has this `fieldValue`; null if none has. */
  timeOf(value) {
    for (let timeS = this.endS; timeS > this.startS - 60; timeS -= 30) {
      if (this.fieldValue(timeS) !== value) continue;
      const run = this.#runAt(timeS);
      const clockS = run?.clock_s === null ? timeS - run.zero_s : this.#unixS(timeS);
      return timeS - (Math.max(0, clockS) % 60);
    }
    return null;
  }

  #runAt(timeS) {
    return this.runs.findLast((each) => each.zero_s <= timeS) ?? this.runs[0];
  }

  #unixS(timeS) {
    const run = this.#runAt(timeS);
    return run ? run.clock_s + timeS - run.zero_s : timeS;
  }

  /** As on the server: technical events go first. */
  #forgetEpisodes() {
    const worth = ({ category, end_s }) => (end_s === null ? 3 : ({ technical: 0, state: 0, ctg: 1 }[category] ?? 2));
    const all = [...this.episodes.values()].sort((a, b) => worth(a) - worth(b) || a.start_s - b.start_s);
    for (const { id } of all.slice(0, all.length - 0.9 * this.mostEpisodes)) this.episodes.delete(id);
  }

  #store({ first, codes }) {
    const bytes = atob(codes);
    const end = first + bytes.length / (2 * STEPS.length);
    const at = STEPS.length * (first % this.#capacity);
    for (let k = 0; k < bytes.length / 2; k++) {
      this.#codes[(at + k) % this.#codes.length] = bytes.charCodeAt(2 * k) | (bytes.charCodeAt(2 * k + 1) << 8);
    }
    if (first < this.end) this.revision++; // caught up, or its baseline has settled
    const joins = first <= this.end && end >= this.first;
    this.end = joins ? Math.max(this.end, end) : end;
    this.first = Math.max(joins ? Math.min(this.first, first) : first, this.end - this.#capacity);
  }
}
