// One bed in full.

import { Average } from "./average.js";
import { FETUSES } from "./bed.js";
import { byId, element, figure, setAttribute, setList, setNote, setRate, setText, spoken } from "./dom.js";
import { isListed, markOf } from "./episodes.js";
import { Strip } from "./strip.js";
import { Sweep } from "./sweep.js";
import { uterusNote } from "./uterus.js";

const LISTED_EVENTS = 100;
const SWEEP_FRAME_MS = 30;

export class BedView {
  bed = null;
  #leads = new Map(); // the one chosen for each bed
  #sweep = new Sweep(byId("sweep"));
  #strip = new Strip(byId("strip"), () => this.show(this.bed));
  #averages = ["fetal", "maternal"].map((heart) => new Average(byId(`${heart}-average`), heart));
  #listed;

  constructor() {
    const speeds = byId("speeds").querySelectorAll("button");
    const setSpeed = (chosen) => {
      this.#strip.cmAMinute = Number(chosen.value);
      for (const button of speeds) setAttribute(button, "aria-pressed", button === chosen);
      history.replaceState({ speed: chosen.value }, ""); // for a reload
      this.show(this.bed);
    };
    for (const button of speeds) button.onclick = () => setSpeed(button);
    setSpeed([...speeds].find((button) => button.value === history.state?.speed) ?? speeds[0]);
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
    this.#showEvents(bed);
    setNote(byId("sweep-note"), bed.whyNotLive);
    for (const average of this.#averages) average.draw(bed, this.lead);
  }

  #showNumbers(bed) {
    const { fetuses, mother, contractions } = bed.numbers;
    fetuses.forEach((fetus, k) => {
      const { heart, number } = FETUSES[k];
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
    const { heldS } = this.#strip;
    const quietS = bed.state.quiet_s + bed.connection.age();
    const notes = [
      heldS !== null && `Looking back ${spoken(bed.state.now_s - heldS)}`,
      !bed.live && (quietS > 2 ? `Not live: no data for ${spoken(quietS)}` : "Not live"),
    ];
    setNote(byId("strip-note"), notes.filter(Boolean).join(" · "));
    setText(byId("uterus-note"), uterusNote(bed));
    setAttribute(byId("ctg"), "data-live", bed.live);
    setAttribute(byId("newest"), "aria-pressed", heldS === null);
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

  #showEvents(bed) {
    if (this.#listed?.bed === bed && this.#listed.revision === bed.revision && this.#listed.twins === bed.twins) return;
    this.#listed = { bed, revision: bed.revision, twins: bed.twins };
    const restarts = bed.runs
      .slice(1)
      .map(({ start_s }) => ({ text: "The engine restarted", start_s, end_s: start_s }));
    const events = [...[...bed.episodes.values()].filter(isListed), ...restarts]
      .sort((a, b) => b.start_s - a.start_s)
      .slice(0, LISTED_EVENTS)
      .map((event) => ({ ...event, text: bed.about(event), when: bed.label(event.start_s) }));
    setList(byId("events"), events, (event) => {
      const button = element("button");
      const text = event.end_s === null ? `${event.text.replace(/\.$/, "")} (ongoing)` : event.text;
      button.append(element("time", event.when), element("b", markOf(event)), element("span", text));
      button.dataset.level = event.category ?? "";
      button.onclick = () => this.#strip.centreOn(event.start_s);
      const item = element("li");
      item.append(button);
      return item;
    });
  }
}

function showVital(panel, bed, vital) {
  setRate(panel.querySelector(".rate"), vital.bpm);
  setText(panel.querySelector(".word"), bed.signal(vital));
  panel.querySelectorAll(".bars i").forEach((bar, k) => setAttribute(bar, "data-lit", k < (vital.bars ?? 0)));
}
