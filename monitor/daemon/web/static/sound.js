// Alarm tones. Browsers allow none before a click, so they start switched off.

const TONES = {
  high: { hertz: 880, beepsAtS: [0, 0.18, 0.36, 0.72, 0.9], everyMs: 4000 },
  medium: { hertz: 660, beepsAtS: [0, 0.3, 0.6], everyMs: 10_000 },
  low: { hertz: 520, beepsAtS: [0], everyMs: 30_000 },
};
const BEEP_S = 0.14;
const LOUDNESS = 0.2;

export class Sound {
  #audio = null;
  #last = { priority: null, at: 0 };

  constructor(button) {
    button.addEventListener("click", () => {
      this.#audio?.close();
      this.#audio = this.#audio ? null : new AudioContext();
      this.#last.priority = null;
      button.textContent = this.#audio ? "Sound on" : "Sound off";
      button.classList.toggle("on", Boolean(this.#audio));
    });
  }

  /** Call it often, with the worst priority that calls for somebody, if any does. */
  ring(priority) {
    const tone = TONES[priority];
    const now = performance.now();
    if (priority === this.#last.priority && now - this.#last.at < tone?.everyMs) return;
    this.#last = { priority, at: now };
    if (this.#audio) tone?.beepsAtS.forEach((delay) => this.#beep(tone.hertz, delay));
  }

  #beep(frequency, delay) {
    const audio = this.#audio;
    const start = audio.currentTime + delay;
    const oscillator = new OscillatorNode(audio, { type: "triangle", frequency });
    const envelope = new GainNode(audio, { gain: 0 });
    envelope.gain.setTargetAtTime(LOUDNESS, start, BEEP_S / 20);
    envelope.gain.setTargetAtTime(0, start + BEEP_S * 0.7, BEEP_S / 20);
    oscillator.connect(envelope).connect(audio.destination);
    oscillator.start(start);
    oscillator.stop(start + BEEP_S);
  }
}
