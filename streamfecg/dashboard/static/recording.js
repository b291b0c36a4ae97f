// A stored recording in the place of a bed. Its numbers and its ECG are those at a cursor.

import { Bed } from "./bed.js";
import { dayAndTime } from "./dom.js";
import { request } from "./requests.js";
import { FETUSES, MATERNAL, SLOTS_A_SECOND } from "./stay.js";
import { Traces } from "./traces.js";

const RETRY_MS = 2000;

export class Recording extends Bed {
  reviewed = true;
  mostEpisodes = Infinity;
  moments = 0; // counts the answers
  #moment = null; // the last answer, with the `atS` and the `lead` that it is for
  #lead = "";
  #reading = false;

  constructor(key, connection, { now_s, review }) {
    super(key, connection, now_s);
    this.cursorS = review.opens_s;
  }

  update({ traces, leads, ...entry }) {
    super.update({ ...entry, leads: this.#moment?.leads ?? leads });
  }

  moveTo(timeS) {
    this.cursorS = Math.min(this.endS, Math.max(0, timeS));
  }

  /** Fetches the moment at the cursor, unless it is there. One question at a time, so that none queue. */
  async read(lead) {
    this.#lead = lead;
    if (this.#reading || (this.#current && !this.#current.failed)) return;
    this.#reading = true;
    const asked = { atS: this.cursorS, lead };
    try {
      const answer = await request(`api/moment?${new URLSearchParams({ at: asked.atS, lead })}`);
      const { traces, ...moment } = await answer.json();
      this.traces = new Traces();
      this.traces.update(traces);
      this.#moment = { ...moment, ...asked };
      this.moments++;
    } catch {
      this.#moment = { ...asked, failed: true, no_ecg: "The ECG cannot be fetched. Is streamfecg view still running?" };
      await new Promise((done) => setTimeout(done, RETRY_MS));
    }
    this.#reading = false;
  }

  get #current() {
    return this.#moment?.atS === this.cursorS && this.#moment.lead === this.#lead ? this.#moment : null;
  }

  get startS() {
    return 0;
  }

  get leads() {
    return this.state.leads ?? [];
  }

  get whyNoEcg() {
    return this.#current?.no_ecg ?? "Reading the ECG…";
  }

  get numbers() {
    const slot = Math.min(this.end - 1, Math.round(this.cursorS * SLOTS_A_SECOND));
    const within = this.cursorS - slot / SLOTS_A_SECOND < 1; // the results may end before the recording
    const vital = (column) => ({ bpm: (within && this.value(slot, column)) || null, bars: null });
    const fetuses = FETUSES.slice(0, this.twins ? 2 : 1).map(({ rate }, k) => ({
      ...vital(rate),
      measures: this.#current?.measures?.[k] ?? {},
    }));
    return { fetuses, mother: vital(MATERNAL), contractions: this.#current?.contractions };
  }

  /** The time of the cursor, to the second. */
  get when() {
    const [run] = this.runs;
    if (run.clock_s !== null) return dayAndTime(run.clock_s + this.cursorS, true);
    const part = (unitS) => String(Math.floor(this.cursorS / unitS) % 60).padStart(2, "0");
    return `${Math.floor(this.cursorS / 3600)}:${part(60)}:${part(1)} from the start`;
  }

  signal({ bpm }) {
    return bpm === null ? "No signal then" : "At the cursor";
  }

  /** Results hold only the last one. */
  average(heart) {
    const template = this.traces.templates[heart];
    return template && { ...template, caption: "at the end" };
  }
}
