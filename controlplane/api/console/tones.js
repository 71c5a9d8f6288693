// The sounds that tell a user of the floor without looking, and the alarm.

/** Each is a run of pitches in hertz and their lengths in milliseconds. A pitch of 0 is a pause. */
const TONES = {
  granted: [1200, 50, 1800, 70],
  queued: [700, 90, 0, 70, 700, 90],
  denied: [300, 450],
  revoked: [900, 120, 600, 120, 300, 260],
  lost: [450, 160, 0, 60, 450, 160, 0, 60, 450, 160],
  call: [1050, 140, 1300, 140, 1050, 140, 1300, 140],
  alarm: [2400, 220, 2000, 220, 2400, 220, 2000, 220],
};
const LEVEL = 0.2;
/** How long a tone takes to rise and fall, in seconds, so that it does not click. */
const RAMP = 0.004;

/** @type {AudioContext | undefined} */
let context;

/** Gets ready to play, which a browser allows once the user has touched the page or given it the microphone. */
export function prepareTones() {
  context ??= new AudioContext();
  context.resume();
  return context;
}

/** @param {keyof typeof TONES} name */
export function play(name) {
  const audio = prepareTones();
  const [oscillator, gain] = [new OscillatorNode(audio), new GainNode(audio, { gain: 0 })];
  const steps = TONES[name];
  let at = audio.currentTime;
  for (let index = 0; index < steps.length; index += 2) {
    oscillator.frequency.setValueAtTime(steps[index], at);
    gain.gain.setTargetAtTime(steps[index] ? LEVEL : 0, at, RAMP);
    at += steps[index + 1] / 1000;
  }
  gain.gain.setTargetAtTime(0, at, RAMP);
  oscillator.connect(gain).connect(audio.destination);
  oscillator.start();
  oscillator.stop(at + 10 * RAMP);
  // A tone that cannot be played now must not be played later, when it would be untrue.
  if (audio.state !== "running") setTimeout(() => audio.state === "running" || gain.disconnect(), 300);
}
