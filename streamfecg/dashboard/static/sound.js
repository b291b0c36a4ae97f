// Alarm tones. A browser keeps a page silent until it has been touched, and the button says so.
// It cannot turn them off again, which would silence every bed.

import { setAttribute, setText } from "./dom.js";

const TONES = {
  patient: { hz: 880, pulsesS: [0, 0.22, 0.44, 0.9, 1.12], everyS: 4 },
  technical: { hz: 520, pulsesS: [0, 0.35], everyS: 12 },
};
const PULSE_S = 0.17;

export class Sound {
  #audio = new AudioContext();
  #last = { level: null, atS: -Infinity };

  constructor(button) {
    this.button = button;
    document.addEventListener("click", ({ target }) => {
      if (target === button) this.#burst({ ...TONES.technical, pulsesS: [0] }); // to judge the volume by
      this.#audio.resume();
    });
  }

  get #on() {
    return this.#audio.state === "running";
  }

  /** Call it often, with the level that should sound, if any. */
  update(level) {
    setText(this.button, this.#on ? "Sound on" : "Sound off: tap to turn on");
    setAttribute(this.button, "data-state", this.#on ? "on" : "off");
    const nowS = this.#audio.currentTime;
    if (!level || !this.#on) {
      this.#last.level = null;
    } else if (level !== this.#last.level || nowS - this.#last.atS > TONES[level].everyS) {
      this.#last = { level, atS: nowS };
      this.#burst(TONES[level]);
    }
  }

  #burst({ hz, pulsesS }) {
    const audio = this.#audio;
    for (const offsetS of pulsesS) {
      const startS = audio.currentTime + offsetS;
      const tone = new OscillatorNode(audio, { type: "triangle", frequency: hz });
      const volume = new GainNode(audio, { gain: 0 });
      volume.gain.setTargetAtTime(0.6, startS, 0.008);
      volume.gain.setTargetAtTime(0, startS + PULSE_S - 0.04, 0.008);
      tone.connect(volume).connect(audio.destination);
      tone.start(startS);
      tone.stop(startS + PULSE_S);
    }
  }
}
