// One bed in full.

import * as dialogs from "./dialogs.js";
import { byId, figure, setAttribute, setNote, setRate, setText, spoken } from "./dom.js";
import { EcgPanel } from "./ecg-panel.js";
import { EventList } from "./event-list.js";
import { FETUSES } from "./stay.js";
import { Strip } from "./strip.js";
import { uterusNote } from "./uterus.js";

const STEP_S = 5; // of a recording's cursor: a little less than the ECG's window

export class BedView {
  bed = null;
  #ecg = new EcgPanel();
  #strip = new Strip(byId("strip"), () => this.show(this.bed));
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
    for (const [id, stepS] of [["ecg-earlier", -STEP_S], ["ecg-later", STEP_S]]) {
      byId(id).onclick = () => this.#strip.pick(this.bed.cursorS + stepS);
    }
  }

  get lead() {
    return this.#ecg.lead;
  }

  show(bed) {
    this.bed = bed;
    this.#ecg.show(bed);
    if (!bed) return;
    const { has_ecg, has_mother, has_uterus } = bed.state;
    const shown = { twins: bed.twins, ecg: has_ecg, mother: has_ecg || has_mother, uterus: has_uterus };
    for (const [part, is] of Object.entries(shown)) setAttribute(byId("bed"), `data-${part}`, is);
    this.#showNumbers(bed);
    this.#showStrip(bed);
    this.#events.show(bed);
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
    const { heldS, whole, toScale, cmAMinute } = this.#strip;
    const quietS = bed.state.quiet_s + bed.connection.age();
    const silent = ["silent", "lost"].includes(bed.link) && quietS > 2;
    const scale = !toScale && `Whole ${bed.reviewed ? "recording" : "stay"}, not to scale`;
    const notes = [
      scale,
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
    setNote(byId("strip-note"), (bed.reviewed ? [scale] : notes).filter(Boolean).join(" · "));
    setAttribute(byId("strip-note"), "data-quiet", bed.reviewed); // nobody can take that for the present
    setText(byId("uterus-note"), uterusNote(bed));
    setAttribute(byId("ctg"), "data-live", bed.live || bed.reviewed);
    setAttribute(byId("newest"), "aria-pressed", heldS === null && !whole);
  }
}

function showVital(panel, bed, vital) {
  setRate(panel.querySelector(".rate"), vital.bpm);
  setText(panel.querySelector(".word"), bed.signal(vital));
  panel.querySelectorAll(".bars i").forEach((bar, k) => setAttribute(bar, "data-lit", k < (vital.bars ?? 0)));
}
