// The last seconds of the watched leads, their beats and its averaged complexes, on the input's clock.

const KEPT_S = 12;
const KEPT_BEATS = 150; // of three hearts, at any rate, for as long as the traces show them
const LEVEL_S = 0.24; // much longer than a fetal QRS, and much shorter than a breath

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

/** A trace less its running median. Baseline wander is larger than the fetal complexes, and would set the gain. */
class LevelledTrace extends Trace {
  #input = new Trace(this.fs);

  append(wave) {
    const input = this.#input;
    const half = Math.ceil((LEVEL_S * this.fs) / 2);
    const stride = Math.ceil(half / 15);
    input.append(wave);
    const first = Math.max(this.end, input.end - wave.uv.length - half);
    const uv = [];
    for (let index = first; index < input.end - half; index++) {
      const around = [];
      for (let k = index - half; k <= index + half; k += stride) {
        if (!Number.isNaN(input.at(k))) around.push(input.at(k));
      }
      uv.push(input.at(index) - Float32Array.from(around).sort()[around.length >> 1]);
    }
    super.append({ time_s: first / this.fs, uv });
  }
}

export class Traces {
  waves = {}; // by name
  leads = new Map(); // the trace `raw`, by lead
  beats = [];
  templates = {};

  update({ waves, beats, templates }) {
    for (const wave of waves) {
      const Kind = ["fecg", "fetal"].includes(wave.name) ? LevelledTrace : Trace;
      const known = wave.name === "raw" ? this.leads.get(wave.lead) : this.waves[wave.name];
      const trace = (this.waves[wave.name] = known?.fs === wave.fs ? known : new Kind(wave.fs));
      if (wave.name === "raw") this.leads.set(wave.lead, trace);
      trace.append(wave);
    }
    this.beats = [...this.beats, ...beats].slice(-KEPT_BEATS);
    for (const template of templates) this.templates[template.heart] = template;
  }
}
