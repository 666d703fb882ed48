// Gets a waiting driver's attention. A browser allows sound and vibration only after a tap on the page.

const EVERY_MS = 3000, MOST_RINGS = 30;
let audio, timer, screenLock;

export const canRing = () => audio?.state === "running";

export function allowRinging(onChange) {
  if (navigator.audioSession) navigator.audioSession.type = "playback"; // An iPhone on silent would not ring otherwise.
  audio ??= new AudioContext();
  audio.onstatechange = onChange;
  audio.resume();
}

function ringOnce() {
  navigator.vibrate?.([400, 150, 400, 150, 400]);
  if (!canRing()) return;
  [880, 1109, 1319].forEach((hertz, index) => {
    const at = audio.currentTime + index * 0.22;
    const tone = new OscillatorNode(audio, { frequency: hertz }), volume = new GainNode(audio);
    volume.gain.setValueAtTime(0.6, at);
    volume.gain.exponentialRampToValueAtTime(0.01, at + 0.6);
    tone.connect(volume).connect(audio.destination);
    tone.start(at);
    tone.stop(at + 0.6);
  });
}

export function ring() {
  let rings = 1;
  hush();
  ringOnce();
  timer = setInterval(() => (rings++ < MOST_RINGS ? ringOnce() : hush()), EVERY_MS);
}

export const hush = () => clearInterval(timer);

// A phone whose screen is off may put the page to sleep.
export async function keepAwake(isWanted) {
  const lock = await screenLock;
  if (!isWanted) lock?.release();
  else if (!lock || lock.released) screenLock = navigator.wakeLock?.request("screen").catch(() => null);
}
