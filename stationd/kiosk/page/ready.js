// "Ready by": the driver's choice of a time, and what they are then told of the car's schedule.

import { kwh, number, say, words } from "./text.js";

const MOST_RUNS = 3, DAY_MS = 86_400_000;

// Times are those of the station's clock, and have their weekday unless they come within a day.
function clock(text, offer) {
  const time = new Date(text), weekday = time - Date.now() > DAY_MS ? "short" : undefined;
  return time.toLocaleString(words.language, { weekday, hour: "numeric", minute: "2-digit", timeZone: offer?.deadlines?.timezone });
}

// A group's members, and cars that can wait for cheap hours, may get in where others do not.
export function forDriver(offer, account, readyBy) {
  const passes = account?.always_admit && ["closed", "gate", "wait"].includes(offer.reason);
  const price_per_kwh = offer.price_per_kwh ?? offer.closed_price_per_kwh ?? null;
  const mayWait = offer.reason === "closed" && offer.deadlines && price_per_kwh !== null;
  if (passes || (mayWait && (readyBy || account?.ready_by))) return { ...offer, price_per_kwh, open: true, reason: null, plugs: offer.plugs?.map(opened) };
  return mayWait ? { ...offer, reason: "closed_for_now" } : offer;
}

const opened = (plug) => (["closed", "gate", "wait"].includes(plug.reason) ? { ...plug, reason: null } : plug);

export function readyHint({ deadlines }, account) {
  const usual = account?.ready_by ?? deadlines.ready_by, mostS = account?.name ? deadlines.max_stay_s : deadlines.guest_max_stay_s;
  return [
    usual ? say("ready.usual", { time: usual }) : say("ready.at_once"),
    mostS && say("ready.most", { hours: number(mostS / 3600, { maximumFractionDigits: 1 }) }),
    !account?.name && say("ready.guest"),
  ].filter(Boolean).join(" ");
}

export function promiseText(visit, offer) {
  const time = clock(visit.ready_by, offer), energy = kwh(visit.ready_kwh, 1);
  if (visit.at_risk) return say("ready.at_risk", { time, energy });
  const isLess = visit.target_kwh && visit.ready_kwh < visit.target_kwh;
  return [say(isLess ? "ready.less" : "ready.promise", { time, energy }), visit.ready_by_cut && say("ready.cut")].filter(Boolean).join(" ");
}

export function runsText({ runs }, offer) {
  const spans = runs.slice(0, MOST_RUNS).map((run) => `${clock(run.from, offer)}–${clock(run.to, offer)}`);
  return spans.length ? say("ready.runs", { times: [...spans, ...(runs.length > MOST_RUNS ? ["…"] : [])].join(", ") }) : "";
}

export function freeText({ ready_by }, offer, account) {
  return ready_by ? say(account?.name ? "ready.no_fee" : "ready.no_fee_guest", { time: clock(ready_by, offer) }) : "";
}
