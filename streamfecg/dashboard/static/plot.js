// A canvas that follows its box and the screen's density, and is drawn on in CSS pixels.

const root = getComputedStyle(document.documentElement);
const PIECE = 24; // points a stroke: one long, jagged path costs a browser far more than its pieces
const HATCH = 9; // pixels between slanted lines
const FONT = root.fontFamily;

const colours = {};
export const colour = (name) => (colours[name] ??= root.getPropertyValue(`--${name}`));

export class Plot {
  width = 0;
  height = 0;
  rem = 16;
  #drawn;

  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    new ResizeObserver(([{ contentRect }]) => {
      [this.width, this.height] = [contentRect.width, contentRect.height];
      this.rem = parseFloat(root.fontSize);
    }).observe(canvas);
  }

  /** Clears it for drawing, and returns true; unless it is hidden, or was last drawn from the same `inputs`. */
  begin(...inputs) {
    const signature = [this.width, this.height, devicePixelRatio, ...inputs].join();
    if (!this.width || !this.height || signature === this.#drawn) return false;
    this.#drawn = signature;
    const [width, height] = [this.width, this.height].map((size) => Math.round(size * devicePixelRatio));
    if (this.canvas.width !== width || this.canvas.height !== height) Object.assign(this.canvas, { width, height });
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.pen.clearRect(0, 0, this.width + 1, this.height + 1);
    this.pen.lineJoin = "bevel";
    this.pen.textBaseline = "middle";
    return true;
  }

  box(x, y, width, height, fill) {
    this.pen.fillStyle = fill;
    this.pen.fillRect(x, y, width, height);
  }

  /** Strokes the points that `trace(add)` gives; a point whose y is NaN lifts the pen. */
  line(stroke, width, trace, dash = []) {
    const pen = this.pen;
    let [down, points] = [false, 0];
    Object.assign(pen, { strokeStyle: stroke, lineWidth: width });
    pen.setLineDash(dash);
    pen.beginPath();
    trace((x, y) => {
      if (Number.isNaN(y)) {
        down = false;
        return;
      }
      if (!down) pen.moveTo(x - 0.5, y); // so that a lone point shows
      pen.lineTo(x, y);
      down = true;
      if (++points % PIECE || dash.length) return;
      pen.stroke();
      pen.beginPath();
      pen.moveTo(x, y);
    });
    pen.stroke();
  }

  /** Slanted lines, which mean unknown. They are set by `phase`, so that they can move with the paper. */
  hatch(x, y, width, height, stroke, phase = 0) {
    const pen = this.pen;
    pen.save();
    pen.beginPath();
    pen.rect(x, y, width, height);
    pen.clip();
    this.line(stroke, 1, (add) => {
      for (let at = phase + HATCH * Math.floor((x - height - phase) / HATCH); at < x + width; at += HATCH) {
        add(at, y + height);
        add(at + height, y);
        add(at, NaN);
      }
    });
    pen.restore();
  }

  /** A number in a disc, which is filled for the first twin and hollow for the second, as their lines are. */
  badge(number, x, y, ink, back) {
    const pen = this.pen;
    const [fill, text] = number === 1 ? [ink, back] : [back, ink];
    Object.assign(pen, { fillStyle: fill, strokeStyle: ink, lineWidth: 1.5 });
    pen.setLineDash([]);
    pen.beginPath();
    pen.arc(x, y, 0.45 * this.rem, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
    this.text(number, x, y + 0.5, text, { size: 0.7, bold: true, align: "center" });
  }

  /** `size` is in rem. */
  measure(text, { size, bold }) {
    this.pen.font = `${bold ? 700 : 400} ${size * this.rem}px ${FONT}`;
    return this.pen.measureText(text).width;
  }

  /** Returns the text's width. */
  text(text, x, y, fill, { size = 0.8, bold = false, align = "left", back = null } = {}) {
    const pen = this.pen;
    const width = this.measure(text, { size, bold });
    const left = x - { left: 0, center: width / 2, right: width }[align];
    if (back) this.box(left - 3, y - 0.6 * size * this.rem, width + 6, 1.15 * size * this.rem, back);
    pen.fillStyle = fill;
    pen.fillText(text, left, y);
    return width;
  }
}

/** The largest of 1, 2, 5, 10, 20 ... that is at most `limit`. */
export function roundStep(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return Number((power * ([5, 2].find((step) => step * power <= limit) ?? 1)).toPrecision(1));
}

/** To two digits. */
export function voltage(uv) {
  const rounded = Number(uv.toPrecision(2));
  return rounded >= 1000 ? `${rounded / 1000} mV` : `${rounded} µV`;
}
