// The lower part of a bed's view: its leads, the traces of the chosen one, and the averages.

import { verdict } from "./advice.js";
import { Average } from "./average.js";
import { byId, element, setAttribute, setList, setNote } from "./dom.js";
import { lanesOf } from "./lanes.js";
import { animate, Sweep } from "./sweep.js";

const WINDOW_S = 6;

export class EcgPanel {
  #bed = null;
  #chosen = new Map(); // the lead, by bed
  #sweep = new Sweep(byId("sweep"), WINDOW_S);
  #averages = ["fetal", "maternal"].map((heart) => new Average(byId(`${heart}-average`), heart));

  constructor() {
    animate((nowMs) => {
      const bed = this.#bed;
      if (!bed) return;
      const lanes = bed.whyNoEcg ? null : lanesOf(bed, this.lead);
      if (bed.reviewed) this.#sweep.hold(lanes, bed.cursorS, [bed.id, bed.moments]);
      else this.#sweep.draw(lanes, bed.state.speed, nowMs);
    });
  }

  get lead() {
    return this.#hasChosen ? this.#chosen.get(this.#bed.key) : (this.#leads[0]?.name ?? "");
  }

  get #leads() {
    return this.#bed?.leads.filter((lead) => !lead.thoracic) ?? [];
  }

  /** A restarted engine may have other leads. */
  get #hasChosen() {
    return this.#leads.some(({ name }) => name === this.#chosen.get(this.#bed.key));
  }

  show(bed) {
    this.#bed = bed;
    if (!bed) return;
    // Until the user chooses: the lead that shows the fetus best, chosen once so that the traces do not jump.
    const best = bed.traces.templates.fetal?.largest_lead;
    if (best && !this.#hasChosen) this.#chosen.set(bed.key, best);
    if (bed.reviewed) bed.read(this.lead);
    const leads = this.#leads.map((lead) => ({ name: lead.name, chosen: lead.name === this.lead, ...verdict(lead) }));
    setList(byId("leads"), leads, ({ name, chosen, level, mark, word }) => {
      const button = element("button", `${mark}${name}${["bad", "poor"].includes(level) ? ` ${word}` : ""}`);
      button.title = word ? `${name}: ${word}` : name;
      button.dataset.bad = level === "bad";
      button.setAttribute("aria-pressed", chosen);
      button.onclick = () => this.#chosen.set(this.#bed.key, name);
      return button;
    });
    for (const link of document.querySelectorAll(".to-setup")) setAttribute(link, "href", `${bed.address}&setup`);
    setNote(byId("sweep-note"), bed.whyNoEcg);
    for (const average of this.#averages) average.draw(bed, this.lead);
  }
}
