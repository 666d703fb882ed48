// "Ready by": what the offer means for a driver who can wait.

import { clock, number, say } from "./text.js";

// A group's members, and cars that can wait for cheap hours, may get in where others do not.
export function forDriver(offer, account, readyBy) {
  const passes = account?.always_admit && ["closed", "gate", "wait"].includes(offer.reason);
  const price_per_kwh = offer.price_per_kwh ?? offer.closed_price_per_kwh ?? null;
  const mayWait = offer.reason === "closed" && !offer.opens_at && offer.deadlines && price_per_kwh !== null;
  if (passes || (mayWait && (readyBy || account?.ready_by))) return { ...offer, price_per_kwh, open: true, reason: null, plugs: offer.plugs?.map(opened) };
  return mayWait ? { ...offer, reason: "closed_for_now" } : offer;
}

const opened = (plug) => (["closed", "gate", "wait"].includes(plug.reason) ? { ...plug, reason: null } : plug);

export function readyHint({ deadlines }, account) {
  const usual = account?.ready_by ?? deadlines.ready_by, mostS = account?.name ? deadlines.max_stay_s : deadlines.guest_max_stay_s;
  return [
    usual ? say("ready.usual", { time: clock(`2000-01-01T${usual.padStart(5, "0")}Z`, "UTC") }) : say("ready.at_once"),
    mostS && say(usual ? "ready.most_or_usual" : "ready.most", { hours: number(mostS / 3600, { maximumFractionDigits: 1 }) }),
    !account?.name && say("ready.guest"),
  ].filter(Boolean).join(" ");
}
