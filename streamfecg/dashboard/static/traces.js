// The last seconds of the watched lead, its beats and its averaged complexes, on the input's clock.

const KEPT_S = 12;

class Trace {
  end = 0; // the index after the newest sample

  constructor(fs) {
    this.fs = fs;
    this.uv = new Float32Array(Math.ceil(KEPT_S * fs)).fill(NaN);
  }

  get endS() {
    return this.end / this.fs;
  }

  append({ time_s, uv }) {
    const first = Math.max(0, Math.round(time_s * this.fs));
    const size = this.uv.length;
    for (let index = Math.max(this.end, first - size); index < first; index++) this.uv[index % size] = NaN;
    uv.forEach((value, k) => (this.uv[(first + k) % size] = value ?? NaN));
    this.end = first + uv.length;
  }

  at(index) {
    return index < Math.max(0, this.end - this.uv.length) || index >= this.end ? NaN : this.uv[index % this.uv.length];
  }
}

export class Traces {
  waves = {};
  beats = [];
  templates = {};

  update({ waves, beats, templates }) {
    for (const wave of waves) {
      if (this.waves[wave.name]?.fs !== wave.fs) this.waves[wave.name] = new Trace(wave.fs);
      this.waves[wave.name].append(wave);
    }
    this.beats = [...this.beats, ...beats].slice(-100);
    for (const template of templates) this.templates[template.heart] = template;
  }
}
