// The driver's page. All of its words come from words.json, and all text goes in as text.

import { chosenPlug, forPlug, showPlugs } from "./plugs.js";
import { followPower, powerText } from "./power.js";
import { forDriver, freeText, promiseText, readyHint, runsText } from "./ready.js";
import { allowRinging, canRing, hush, keepAwake, ring } from "./ring.js";
import { date, idleText, kwh, minutes, money, number, rate, receiptLines, refusalText, say, when, words } from "./text.js";

const RETRY_MS = 1000, OFFER_MS = 4000, ANSWER_MS = 35_000;
const JOIN_AGAIN_MS = 55_000, REPEAT_START_MS = 20_000, SHOW_RECEIPT_MS = 2 * 3600_000, KEEP_RECEIPTS = 20;

const $ = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
const query = new URLSearchParams(location.search);

let offer, account, visit, refusal, screen, turn, power, startedCall;
let token, joining, watching = new AbortController(), isLost = false, isBusy = false;

// Without storage, as in some private windows, the address bar keeps the token.
function stored(name, value) {
  try {
    if (value === undefined) return JSON.parse(localStorage.getItem(`stationd ${location.pathname} ${name}`));
    localStorage.setItem(`stationd ${location.pathname} ${name}`, JSON.stringify(value));
  } catch {
    if (name === "token" && value !== undefined) location.hash = value ?? "";
    return name === "token" ? location.hash.slice(1) : null;
  }
}

// The screens. Each gives its heading.

function put(id, text) {
  if ($(id).textContent !== String(text)) $(id).textContent = text; // or a screen reader would repeat it
}

const make = (tag, textContent, more) => Object.assign(document.createElement(tag), { textContent }, more);
const namedPort = () => (/^[1-9]\d*$/.test(query.get("port")) && +query.get("port") <= offer.ports ? +query.get("port") : null);
const mayJoin = () => offer.guests || Boolean(account?.name);
const readyBy = () => (offer.deadlines && $("ready-by").value) || undefined;
const ownOffer = () => forDriver(offer, account, readyBy());
const feeText = () => idleText(visit) && `${idleText(visit)} ${freeText(visit, offer, account)}`.trim();

const screens = {
  offer() {
    const { price_per_kwh: price, currency, plugs = [] } = ownOffer(), { open, reason, wait_s } = forPlug(ownOffer());
    put("only-plug", plugs.length === 1 ? say("plug.only", { plug: plugs[0].label }) : "");
    $("terms").hidden = price === null;
    put("price", price === null ? "" : rate(price, currency));
    put("unit", say(offer.vat_percent ? "offer.unit_with_vat" : "offer.unit"));
    const wait = wait_s ? say("offer.wait", { when: when(wait_s) }) : say("offer.no_wait");
    put("offer-wait", reason || plugs.length > 1 ? "" : wait); // each plug shows its own
    put("offer-idle", idleText(offer));
    $("by-money").hidden = !price;
    const kind = $("form").elements.kind.value;
    $("how-much").hidden = kind === "full";
    put("amount-label", kind === "money" ? say("offer.money_label", { currency }) : say("offer.energy_label"));
    $("ready").hidden = !offer.deadlines;
    put("ready-hint", offer.deadlines ? readyHint(offer, account) : "");
    put("join", say(joining ? "offer.joining" : "offer.join"));
    $("form").hidden = !mayJoin();
    $("join").disabled = Boolean(joining) || !open || isLost;
    put("account", account?.name ? say("offer.account", account) : "");
    return namedPort() ? say("offer.heading_at_port", { port: namedPort() }) : say("offer.heading");
  },

  waiting() {
    put("position", visit.position ?? "…");
    const down = say(visit.plug ? "waiting.plug_down" : "waiting.no_ports");
    const wait = visit.wait_s === null ? down : say("waiting.wait", { when: when(visit.wait_s || 1) });
    put("wait", visit.position ? wait : "");
    put("own-plug", visit.plug ? say("waiting.plug", { plug: visit.plug_label }) : "");
    $("cut-off").hidden = !visit.energy_kwh;
    $("again").hidden = !visit.asked_port || Boolean(visit.energy_kwh);
    $("sound").hidden = canRing();
    $("defer").hidden = !visit.may_defer;
    $("defer").disabled = isBusy;
    return say("waiting.heading");
  },

  called() {
    put("port", say("port", visit));
    const starting = visit.waits_for_hour ? "ready.waits" : power.isLacking ? "called.started_no_power" : "called.starting";
    const call = `${visit.id} ${visit.port}`;
    if (visit.starting) startedCall = call;
    const steps = startedCall === call ? "called.lapsed" : "called.steps";
    put("steps", say(visit.starting ? starting : steps, visit));
    const hurry = power.wasLacking ? "called.power_came" : "called.hurry";
    put("hurry", offer && !visit.waits_for_power ? say(hurry, { minutes: minutes(offer.claim_timeout_s) }) : "");
    put("no-power", power.isLacking && !visit.starting && !visit.waits_for_hour ? say("called.no_power") : "");
    $("start").disabled = visit.starting;
    $("start").hidden = Boolean(visit.starting && visit.waits_for_hour);
    return say(visit.starting && visit.waits_for_hour ? "ready.waits_heading" : "called.heading", visit);
  },

  charging() {
    const { currency, target_kwh: target } = visit;
    put("energy", say("kwh", { energy: number(visit.energy_kwh, { minimumFractionDigits: 1, maximumFractionDigits: 1 }) }));
    put("so-far", say("charging.so_far", { amount: money(visit.amount, currency), price: rate(visit.price_per_kwh, currency) }));
    const until = target ? say("charging.target", { energy: kwh(target, 1) }) : say("charging.full");
    const isPaused = (visit.paused || visit.waits_for_hour) && !visit.leaving;
    const pause = say(visit.waits_for_hour ? "ready.waits" : visit.waits_for_power ? "charging.no_power" : "charging.paused");
    put("power", isPaused ? "" : powerText(visit));
    put("until", visit.leaving ? say("leaving") : isPaused ? pause : until);
    put("charging-idle", isPaused ? "" : feeText()); // a pause owes no fee
    const pausedHeading = visit.waits_for_hour ? "ready.waits_heading" : "charging.paused_heading";
    return say(isPaused ? pausedHeading : "charging.heading", visit);
  },

  closed() {
    const { receipt } = visit;
    const outcome = receipt?.outcome === "left" && receipt.energy_kwh ? "stopped" : receipt?.outcome ?? "missing";
    put("outcome", words[`receipt.${outcome}`] ?? "");
    $("lines").replaceChildren(...(receipt ? receiptLines(visit, offer?.station) : []).flatMap(([key, value]) => {
      const look = { className: key === "receipt.total" ? "total" : "" };
      return [make("dt", say(key), look), make("dd", value, look)];
    }));
    $("estimated").hidden = !receipt?.estimated;
    put("estimated-because", receipt?.estimated_because?.join(" ") ?? "");
    const mayIdle = receipt?.energy_kwh && !visit.adjustments.length && Date.now() - new Date(receipt.closed_at) < SHOW_RECEIPT_MS;
    put("closed-idle", mayIdle ? feeText() : "");
    $("signed").hidden = !receipt?.signed_readings.length;
    put("readings", receipt?.signed_readings.join("\n\n") ?? "");
    $("save").hidden = $("print").hidden = !receipt;
    return say("receipt.heading");
  },
};

function showSchedule(next) {
  $("schedule").hidden = !(["waiting", "called", "charging"].includes(next) && visit.ready_by && !visit.leaving);
  if ($("schedule").hidden) return;
  put("promise", promiseText(visit, offer));
  put("runs", runsText(visit, offer));
  $("charge-now").hidden = !visit.may_hurry;
  $("charge-now").disabled = isBusy;
}

function listReceipts() {
  const kept = stored("receipts") ?? [];
  $("earlier").hidden = !kept.length;
  $("receipts").replaceChildren(...kept.map((each) => make("button", date(each.at), { onclick: () => follow(each.token) })));
}

function render() {
  const next = token ? visit?.state : offer && "offer";
  $("lost").hidden = !(isLost || (token && visit && !visit.online));
  if (!next) return;
  if (next !== screen && screen) refusal = null;
  if (next === "offer") showPlugs(ownOffer().plugs);
  power = followPower(token && visit, render);
  const standing = next === "offer" && (mayJoin() ? forPlug(ownOffer()).reason && forPlug(ownOffer()) : { reason: "account" });
  put("notice", refusal || standing ? refusalText(refusal || standing) : "");
  $("notice").hidden = !(refusal || standing);
  const heading = screens[next]();
  showSchedule(next);
  put("heading", heading);
  put("station", offer?.station ?? "");
  document.title = next === "offer" ? say("title", offer) : next === "called" ? `${say("port", visit)}: ${heading}` : heading;
  for (const button of document.querySelectorAll(".leave")) button.disabled = Boolean(visit?.leaving);

  const nextTurn = next === "called" && !visit.starting && !visit.leaving ? `${visit.port} ${power.longWaits}` : null;
  if (nextTurn !== turn) (turn = nextTurn) ? ring() : hush();
  keepAwake(next === "waiting" || next === "called");
  if (next === screen) return;
  for (const name in screens) $(name).hidden = name !== next;
  if (next === "offer") listReceipts();
  if (screen) $("heading").focus();
  screen = next;
}

// The station

async function ask(path, options = {}) {
  const request = new AbortController(), timer = setTimeout(() => request.abort(), ANSWER_MS);
  options.signal?.addEventListener("abort", () => request.abort(), { signal: request.signal });
  try {
    const response = await fetch(path, { ...options, signal: request.signal });
    const body = await response.json();
    isLost = response.status >= 500;
    return isLost ? null : { ok: response.ok, status: response.status, body };
  } catch {
    isLost ||= !options.signal?.aborted;
    return null;
  } finally {
    clearTimeout(timer);
    request.abort();
  }
}

function keepReceipt() {
  const kept = stored("receipts") ?? [];
  if (visit.receipt?.energy_kwh && !kept.some((each) => each.token === token)) {
    stored("receipts", [{ token, at: visit.receipt.closed_at, seen: Date.now() }, ...kept].slice(0, KEEP_RECEIPTS));
  }
}

async function follow(newToken, first) {
  watching.abort();
  const { signal } = (watching = new AbortController());
  [token, visit] = [newToken, first];
  render();
  while (token && !signal.aborted) {
    const asked = Date.now(), seen = isLost ? "" : visit?.version ?? "";
    const answer = await ask(`api/visits/${encodeURIComponent(token)}?after=${seen}`, { signal });
    if (signal.aborted) return;
    if (answer?.status === 404 && answer.body.reason === "unknown") return putAway();
    if (answer?.ok) {
      visit = answer.body;
      keepReceipt();
    }
    render();
    if (!answer?.ok || visit.version === seen) await sleep(RETRY_MS - (Date.now() - asked));
  }
}

// Other tabs share the stored token, so only a new visit replaces it.
function adopt(newToken, first) {
  stored("token", newToken);
  follow(newToken, first);
  query.delete("port"); // next time the car may stand elsewhere
  history.replaceState(null, "", location.pathname + location.hash);
}

function putAway() {
  if (stored("token") === token) stored("token", null);
  follow(stored("token") || null);
  lookAround();
}

async function lookAround() {
  const [offered, known] = await Promise.all([ask(`api/offer?port=${parseInt(query.get("port")) || ""}`), ask("api/account")]);
  if (offered?.ok) offer = offered.body;
  if (known?.ok) account = known.body;
  if (refusal?.until < Date.now()) refusal = null;
  if (account?.token && known && !joining && (!token || visit?.state === "closed") && account.token !== token) adopt(account.token);
  render();
}

// The same key is sent until there is an answer, also after the page was closed.
async function join(request) {
  stored("joining", (joining = request));
  refusal = null;
  render();
  let answer;
  const headers = { "Content-Type": "application/json", "Idempotency-Key": request.key };
  while (true) {
    answer = await ask("api/visits", { method: "POST", headers, body: JSON.stringify(request.body) });
    if ((answer && answer.body.reason !== "unavailable") || Date.now() > request.at + JOIN_AGAIN_MS) break;
    render();
    await sleep(RETRY_MS);
  }
  if (answer?.ok) adopt(answer.body.token, answer.body);
  else refusal = { reason: "unavailable", ...answer?.body, until: Date.now() + 30_000 };
  if (refusal?.reason === "no_ports" && request.body.plug) refusal.reason = "plug_down";
  stored("joining", (joining = null));
  scrollTo(0, 0);
  await lookAround();
}

function wantedKwh() {
  const kind = $("form").elements.kind.value, amount = Number($("amount").value.trim().replace(",", "."));
  if (kind === "full") return null;
  return Math.floor((kind === "money" ? amount / ownOffer().price_per_kwh : amount) * 1000 + 1e-6) / 1000;
}

async function press(method, action = "") {
  [isBusy, refusal] = [true, null];
  render();
  const [pressedFor, port, pressedAt] = [token, visit.port, Date.now()];
  let answer;
  // Stopping and hurrying are safe to repeat. Starting is safe only at the same port, and before another car can be there.
  const isSameStart = () => action === "/start" && visit.port === port && Date.now() - pressedAt < REPEAT_START_MS;
  const mayRepeat = () => token === pressedFor && (method === "DELETE" || action === "/hurry" || isSameStart());
  while (!(answer = await ask(`api/visits/${encodeURIComponent(pressedFor)}${action}`, { method }))) {
    render();
    await sleep(RETRY_MS);
    if (!mayRepeat()) break;
  }
  isBusy = false;
  if (!answer?.ok) refusal = answer?.body ?? { reason: "other" };
  render();
}

function saveReceipt() {
  const { receipt } = visit, lines = receiptLines(visit, offer?.station).map(([key, value]) => `${say(key)}: ${value}`);
  if (receipt.estimated) lines.push(say("receipt.estimated"), ...(receipt.estimated_because ?? []));
  if (receipt.signed_readings.length) lines.push("", say("receipt.signed"), ...receipt.signed_readings);
  const file = new Blob([["\ufeff" + say("receipt.heading"), "", ...lines, ""].join("\n")], { type: "text/plain" });
  make("a", "", { href: URL.createObjectURL(file), download: `${receipt.id}.txt` }).click();
}

function listen() {
  $("form").onchange = ({ target }) => {
    if (target.name === "plug") refusal = null; // it was about another plug, or the lack of one
    render();
  };
  $("form").onsubmit = (event) => {
    event.preventDefault();
    const energy_kwh = wantedKwh(), plug = chosenPlug();
    if (offer.plugs?.length > 1 && !plug) {
      refusal = { text: say("plug.choose") };
      $("plugs").querySelector("input").focus({ preventScroll: true });
      scrollTo(0, 0);
      return render();
    }
    if (energy_kwh !== null && !(energy_kwh > 0 && energy_kwh < 1e9)) {
      refusal = { text: say("offer.bad_amount") };
      $("amount").focus({ preventScroll: true });
      scrollTo(0, 0);
      return render();
    }
    const key = [...crypto.getRandomValues(new Uint8Array(16))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
    const body = { max_price_per_kwh: ownOffer().price_per_kwh, energy_kwh, port: namedPort(), plug, ready_by: readyBy() };
    join({ key, at: Date.now(), body });
  };
  $("start").onclick = () => press("POST", "/start");
  $("charge-now").onclick = () => press("POST", "/hurry");
  $("defer").onclick = () => press("POST", "/defer");
  for (const button of document.querySelectorAll(".leave")) button.onclick = () => press("DELETE");
  $("save").onclick = saveReceipt;
  $("print").onclick = () => print();
  $("done").onclick = putAway;
  addEventListener("click", () => { hush(); allowRinging(render); }, { capture: true });
  // A connection that slept with the phone may be dead without a sign.
  const wake = () => !document.hidden && (token ? follow(token, visit) : lookAround());
  document.addEventListener("visibilitychange", wake);
  addEventListener("online", wake);
  addEventListener("storage", () => {
    const newest = stored("token");
    if (newest && newest !== token && (!token || visit?.state === "closed")) follow(newest);
  });
}

while (!Object.assign(words, (await ask("words.json"))?.body).language) await sleep(RETRY_MS);
document.documentElement.lang = words.language;
for (const each of document.querySelectorAll("[data-word]")) each.textContent = say(each.dataset.word);
listen();
if (query.has("link")) refusal = { reason: "revoked" };

const last = stored("token"), unanswered = stored("joining");
const isOld = (stored("receipts") ?? []).some((each) => each.token === last && Date.now() > each.seen + SHOW_RECEIPT_MS);
if (isOld) stored("token", null);
if (last && !isOld) follow(last);
else if (unanswered && Date.now() < unanswered.at + JOIN_AGAIN_MS) join(unanswered);
while (true) {
  if (!offer || (!token && !document.hidden)) await lookAround();
  await sleep(offer && !isLost ? OFFER_MS : RETRY_MS);
}
