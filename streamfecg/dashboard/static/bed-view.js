// One bed in full.

import { Average } from "./average.js";
import * as dialogs from "./dialogs.js";
import { byId, element, figure, setAttribute, setList, setNote, setRate, setText, spoken } from "./dom.js";
import { EventList } from "./event-list.js";
import { FETUSES } from "./stay.js";
import { Strip } from "./strip.js";
import { Sweep } from "./sweep.js";
import { uterusNote } from "./uterus.js";

const SWEEP_FRAME_MS = 30;

export class BedView {
  bed = null;
  #leads = new Map(); // the one chosen for each bed
  #sweep = new Sweep(byId("sweep"));
  #strip = new Strip(byId("strip"), () => this.show(this.bed));
  #averages = ["fetal", "maternal"].map((heart) => new Average(byId(`${heart}-average`), heart));
  #events = new EventList((timeS) => this.#strip.centreOn(timeS));

  constructor() {
    const setSpeed = ({ value }) => {
      this.#strip.zoom(value === "all" ? null : Number(value));
      history.replaceState({ speed: this.#strip.cmAMinute }, ""); // for a reload
    };
    for (const button of byId("speeds").querySelectorAll("button")) button.onclick = () => setSpeed(button);
    this.#strip.cmAMinute = history.state?.speed ?? 1;
    byId("patient").onclick = () => dialogs.admit(this.bed);
    byId("discharge").onclick = () => dialogs.discharge(this.bed);
    byId("mark").onclick = () => dialogs.mark(this.bed);
    byId("note").onclick = () => dialogs.note(this.bed);
    byId("print").onclick = () => dialogs.print(this.bed, this.#strip);
    byId("go-to").onclick = () => dialogs.goTo(this.bed, this.#strip);
    byId("earlier").onclick = () => this.#strip.scroll(-0.5);
    byId("later").onclick = () => this.#strip.scroll(0.5);
    byId("newest").onclick = () => this.#strip.scroll(Infinity);

    let drawnMs = 0;
    const animate = (nowMs) => {
      requestAnimationFrame(animate);
      if (!this.bed || nowMs - drawnMs < SWEEP_FRAME_MS) return;
      drawnMs = nowMs;
      const { live, traces, twins, state } = this.bed;
      this.#sweep.draw(live ? traces : null, twins, state.speed ?? 1000, nowMs);
    };
    requestAnimationFrame(animate);
  }

  get lead() {
    return this.#hasChosenLead ? this.#leads.get(this.bed.key) : (this.bed?.state.leads[0]?.[0] ?? "");
  }

  /** A restarted engine may have other leads. */
  get #hasChosenLead() {
    return this.bed?.state.leads.some(([name]) => name === this.#leads.get(this.bed.key));
  }

  show(bed) {
    this.bed = bed;
    if (!bed) return;
    // Until the user chooses: the lead that shows the fetus best, chosen once so that the traces do not jump.
    const best = bed.traces.templates.fetal?.largest_lead;
    if (best && !this.#hasChosenLead) this.#leads.set(bed.key, best);
    const { has_ecg, has_mother, has_uterus } = bed.state;
    const shown = { twins: bed.twins, ecg: has_ecg, mother: has_ecg || has_mother, uterus: has_uterus };
    for (const [part, is] of Object.entries(shown)) setAttribute(byId("bed"), `data-${part}`, is);
    this.#showNumbers(bed);
    this.#showStrip(bed);
    this.#showLeads(bed);
    this.#events.show(bed);
    setNote(byId("sweep-note"), bed.whyNotLive);
    for (const average of this.#averages) average.draw(bed, this.lead);
  }

  #showNumbers(bed) {
    const { fetuses, mother, contractions } = bed.numbers;
    const { low_bpm, high_bpm, low_delay_s, high_delay_s } = bed.limits;
    const after = (delayS) => (delayS === undefined ? "" : ` for ${delayS} s`);
    FETUSES.forEach(({ heart, number }, k) => {
      const fetus = fetuses[k] ?? { bpm: null, bars: null, measures: {} };
      const limits = byId(heart).querySelector(".limits");
      setText(limits, `${bed.state.limits ? "Limits" : "Usual limits"} ${low_bpm}–${high_bpm}`);
      const rule = `Alarms under ${low_bpm} bpm${after(low_delay_s)}, or over ${high_bpm}${after(high_delay_s)}.`;
      setAttribute(limits, "title", bed.state.limits ? rule : "This engine does not say which limits it uses.");
      setAttribute(byId(heart), "data-beyond", bed.beyond(fetus.bpm));
      showVital(byId(heart), bed, fetus);
      setAttribute(byId(heart), "data-alarm", bed.inAlarm(number));
      for (const node of byId("measures").querySelectorAll(`.${heart} b`)) {
        const { measure, digits = 0 } = node.closest("[data-measure]").dataset;
        setText(node, figure(fetus.measures[measure], Number(digits)));
      }
    });
    showVital(byId("maternal"), bed, mother);
    setText(byId("contractions"), figure(contractions));
  }

  #showStrip(bed) {
    this.#strip.draw(bed);
    const { heldS, whole, cmAMinute } = this.#strip;
    const quietS = bed.state.quiet_s + bed.connection.age();
    const silent = ["silent", "lost"].includes(bed.link) && quietS > 2;
    const notes = [
      whole && "Whole stay, not to scale",
      heldS !== null && `Looking back ${spoken(bed.endS - heldS)}`,
      !bed.live && (silent ? `Not live: no data for ${spoken(quietS)}` : "Not live"),
      bed.state.catching_up && "Fetching what was missed",
    ];
    for (const button of byId("speeds").querySelectorAll("button")) {
      setAttribute(button, "aria-pressed", button.value === (whole ? "all" : String(cmAMinute)));
    }
    const fromS = bed.state.figures_from_s;
    const why = "Until then the engine's averages hold time from before this stay.";
    setNote(byId("figures-note"), fromS === null ? "" : `Figures and findings begin at ${bed.label(fromS)}. ${why}`);
    setNote(byId("strip-note"), notes.filter(Boolean).join(" · "));
    setText(byId("uterus-note"), uterusNote(bed));
    setAttribute(byId("ctg"), "data-live", bed.live);
    setAttribute(byId("newest"), "aria-pressed", heldS === null && !whole);
  }

  #showLeads(bed) {
    const leads = bed.state.leads.map(([name, state]) => [name, bed.live ? state : "", name === this.lead]);
    setList(byId("leads"), leads, ([name, state, chosen]) => {
      const bad = state !== "" && state !== "good";
      const button = element("button", bad ? `✕ ${name} ${state}` : `${state ? "✓" : "?"} ${name}`);
      button.title = `${name}: ${state || "unknown"}`;
      button.dataset.bad = bad;
      button.setAttribute("aria-pressed", chosen);
      button.onclick = () => this.#leads.set(this.bed.key, name);
      return button;
    });
  }
}

function showVital(panel, bed, vital) {
  setRate(panel.querySelector(".rate"), vital.bpm);
  setText(panel.querySelector(".word"), bed.signal(vital));
  panel.querySelectorAll(".bars i").forEach((bar, k) => setAttribute(bar, "data-lit", k < (vital.bars ?? 0)));
}
