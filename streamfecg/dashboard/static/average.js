// One heart's averaged complex, with its figures.

import { figure, setText } from "./dom.js";
import { colour, Plot, roundStep, voltage } from "./plot.js";

export class Average {
  constructor(root, heart) {
    this.heart = heart;
    this.plot = new Plot(root.querySelector("canvas"));
    this.count = root.querySelector("small");
    [this.qrs, this.ratio] = root.querySelectorAll("figcaption b");
  }

  draw(bed, lead) {
    const template = bed.average(this.heart);
    setText(this.count, template?.caption ?? (template?.beats ? `${template.beats} beats` : ""));
    setText(this.qrs, figure(template?.qrs_ms));
    setText(this.ratio, figure(template?.t_qrs, 2));
    if (this.plot.begin(bed.id, lead, template?.lead, template?.time_s) && template) this.#complex(template);
  }

  #complex({ uv, fs }) {
    const { plot } = this;
    const known = uv.filter((value) => value !== null);
    const [low, high] = [Math.min(...known), Math.max(...known)];
    if (!(low < high)) return;
    const [pixelsASample, pixelsAUv] = [plot.width / uv.length, (plot.height - 8) / (high - low)];
    const y = (value) => plot.height - 4 - ((value ?? NaN) - low) * pixelsAUv;
    for (let k = 0; k < uv.length; k += 0.1 * fs) {
      plot.box(Math.round(k * pixelsASample), 0, 1, plot.height, colour("line"));
    }
    plot.line(colour(this.heart), 2, (add) => uv.forEach((value, k) => add(k * pixelsASample, y(value))));
    // The scale goes in the right-hand corner that is further from the isoelectric line.
    const scaleUv = roundStep(0.5 * (high - low));
    const bar = scaleUv * pixelsAUv;
    const top = y(known.at(-1)) > plot.height / 2 ? 4 : plot.height - 4 - bar;
    plot.box(plot.width - 2, top, 2, bar, colour("muted"));
    plot.text(voltage(scaleUv), plot.width - 6, top + bar / 2, colour("muted"), { size: 0.7, align: "right" });
  }
}
