// What a driver is told of power.

import { kw, say } from "./text.js";

// A called car often has none for a moment, while other chargers make room. That is not worth a word.
const MOMENT_MS = 3000;
// After so long a wait the driver may have looked away, and their claim now runs: that is worth a ring.
const LONG_MS = 60_000;

let call, sinceMs = null, wasLacking = false, longWaits = 0;

export function followPower(visit, onChange) {
  const thisCall = visit?.state === "called" ? `${visit.id} ${visit.port}` : null;
  if (thisCall !== call) [call, sinceMs, wasLacking, longWaits] = [thisCall, null, false, 0];
  const lackedMs = sinceMs === null ? 0 : Date.now() - sinceMs;
  if (!(call && visit.waits_for_power)) {
    if (lackedMs >= LONG_MS) longWaits++;
    sinceMs = null;
  } else if (sinceMs === null) {
    sinceMs = Date.now();
    setTimeout(onChange, MOMENT_MS + 50);
  }
  wasLacking ||= lackedMs >= MOMENT_MS;
  return { isLacking: sinceMs !== null && lackedMs >= MOMENT_MS, wasLacking, longWaits };
}

export function powerText({ power_kw: drawn = null, granted_kw: granted }) {
  if (drawn !== null) return say("charging.power", { power: kw(drawn) });
  return granted ? say("charging.granted", { power: kw(granted) }) : "";
}
