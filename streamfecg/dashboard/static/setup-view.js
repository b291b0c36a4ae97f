// For placing the electrodes: every lead at once, with its figures and what to do.

import { hintFor, overall, verdict } from "./advice.js";
import { byId, setAttribute, setRate, setText } from "./dom.js";
import { laneOfLead } from "./lanes.js";
import { voltage } from "./plot.js";
import { animate, Sweep } from "./sweep.js";

const WINDOW_S = 3;
const MOST_IN_A_COLUMN = 6;

export class SetupView {
  bed = null;
  #cards = [];

  constructor() {
    animate((nowMs) => this.bed?.leads.forEach((lead, k) => this.#cards[k]?.draw(this.bed, lead, nowMs)));
  }

  show(bed) {
    this.bed = bed;
    if (!bed) return;
    const { leads, numbers } = bed;
    if (leads.length !== this.#cards.length) {
      this.#cards = leads.map((_, k) => this.#cards[k] ?? new Card());
      byId("setup-leads").replaceChildren(...this.#cards.map((card) => card.root));
    }
    setAttribute(byId("setup"), "data-many", leads.length > MOST_IN_A_COLUMN);
    setAttribute(byId("setup"), "data-twins", bed.twins);
    setAttribute(byId("setup-done"), "href", bed.address);
    setText(byId("setup-hint"), bed.state.has_ecg ? overall(bed) : "This bed plays a CTG, which has no leads.");
    ["setup-fhr", "setup-fhr2"].forEach((id, k) => {
      setRate(byId(id), numbers.fetuses[k]?.bpm);
      setAttribute(byId(id), "data-beyond", bed.inAlarm(k + 1) || !!bed.beyond(numbers.fetuses[k]?.bpm));
    });
    setRate(byId("setup-mhr"), numbers.mother.bpm);
    leads.forEach((lead, k) => this.#cards[k].show(lead, leads));
  }
}

class Card {
  root = byId("lead-card").content.firstElementChild.cloneNode(true);
  #sweep = new Sweep(this.root.querySelector("canvas"), WINDOW_S);

  show(lead, leads) {
    const part = (selector) => this.root.querySelector(selector);
    const { level, mark, word } = verdict(lead);
    setAttribute(this.root, "data-level", level);
    setAttribute(this.root, "data-thoracic", lead.thoracic);
    setText(part("h2"), lead.thoracic ? `${lead.name} (chest)` : lead.name);
    setText(part(".verdict"), mark + word.replace(/^./, (first) => first.toUpperCase()));
    setText(part(".hint"), hintFor(lead, leads));
    for (const node of this.root.querySelectorAll("[data-figure]")) {
      const uv = lead[node.dataset.figure];
      setText(node, uv === null ? "?" : voltage(uv));
    }
  }

  draw(bed, lead, nowMs) {
    this.#sweep.draw(bed.live ? [laneOfLead(bed, lead)] : null, bed.state.speed, nowMs);
  }
}
