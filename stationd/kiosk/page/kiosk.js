// The driver's page: talks to the station, and says which screen is shown. All words come from words.json.

import { $, make, put } from "./dom.js";
import { readForm, showOffer } from "./offer.js";
import { allowRinging, hush, keepAwake, ring } from "./ring.js";
import { date, refusalText, say, words } from "./text.js";
import { saveReceipt, showCountdown, showVisit } from "./visit.js";

const RETRY_MS = 1000, OFFER_MS = 4000, ANSWER_MS = 35_000;
const JOIN_AGAIN_MS = 55_000, REPEAT_START_MS = 20_000, KEEP_RECEIPTS = 20;
const REST_MS = 600; // Buttons rest after a tap, so that a double tap is one action.
const LOOKED_AWAY_MS = 60_000; // After so long a wait for power, the phone rings again.

const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
const query = new URLSearchParams(location.search);

let offer, account, visit, refusal, screen, rung, unpoweredMs;
let token, joining, watching = new AbortController(), isLost = false, isBusy = false, isResting = false;

// Some private windows have no storage. The address keeps the token then.
function stored(name, value) {
  try {
    if (value === undefined) return JSON.parse(localStorage.getItem(`stationd ${location.pathname} ${name}`));
    localStorage.setItem(`stationd ${location.pathname} ${name}`, JSON.stringify(value));
  } catch {
    return null;
  }
}

// The screens

const namedPort = () => (/^[1-9]\d*$/.test(query.get("port")) && +query.get("port") <= offer.ports ? +query.get("port") : null);

function listReceipts() {
  const kept = stored("receipts") ?? [];
  $("earlier").hidden = !kept.length;
  $("receipts").replaceChildren(...kept.map((each) => make("button", date(each.at), { onclick: () => follow(each.token) })));
}

// A receipt that is only opened again does not ring.
function followRing(isNewScreen) {
  const wanted = (token && visit.meaning.ring) || null, lacksPower = Boolean(token && visit.waits_for_power);
  const hasLookedAway = !lacksPower && Date.now() - (unpoweredMs ?? Date.now()) >= LOOKED_AWAY_MS;
  unpoweredMs = lacksPower ? unpoweredMs ?? Date.now() : null;
  if (wanted === rung && !(wanted && hasLookedAway)) return;
  (rung = wanted) && !(isNewScreen && visit.state === "closed") ? ring() : hush();
}

function render() {
  const next = token ? visit && "visit" : offer && "offer", state = token ? visit?.state : next;
  $("lost").hidden = !(isLost || (token && visit && !visit.online));
  if (!next) return;
  if (screen && state !== screen) refusal = null;
  for (const button of document.querySelectorAll("button")) button.disabled = isResting || (isBusy && !button.closest("dialog"));
  const { heading, standing } = token ? { heading: showVisit(visit) } : showOffer(offer, account, namedPort(), Boolean(joining), isLost || isResting);
  if (token) showCountdown(visit);
  put("notice", refusal || standing ? refusalText(refusal || standing) : "");
  $("notice").hidden = !(refusal || standing);
  $("test").hidden = !(token ? visit : offer).payment?.test;
  put("heading", heading);
  put("station", (token ? visit : offer).seller?.name ?? offer?.name ?? offer?.station ?? "");
  document.title = token ? (state === "called" ? `${say("port", visit)}: ${heading}` : heading) : say("title", offer);
  followRing(!screen || screen === "offer");
  keepAwake(state === "waiting" || state === "called");
  if (state === screen) return;
  $("sure").close(); // Its question was about another state.
  for (const name of ["offer", "visit"]) $(name).hidden = name !== next;
  if (next === "offer") listReceipts();
  if (screen) $("heading").focus();
  screen = state;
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
  const kept = stored("receipts") ?? [], at = visit.receipt?.closed_at;
  if (visit.receipt?.energy_kwh && !kept.some((each) => each.token === token || each.at === at)) {
    stored("receipts", [{ token, at }, ...kept].slice(0, KEEP_RECEIPTS));
  }
}

// The token is in the address too, so that the visit goes along into another browser.
async function follow(newToken, first, mayBeOld = false) {
  watching.abort();
  const { signal } = (watching = new AbortController());
  [token, visit] = [newToken, first];
  history.replaceState(null, "", token ? `${location.pathname}#${token}` : `${location.pathname}${String(query) && `?${query}`}`);
  render();
  for (let isFresh = false; token && !signal.aborted; ) {
    const asked = Date.now(), seen = isFresh && !isLost ? visit.version : "";
    const answer = await ask(`api/visits/${encodeURIComponent(token)}?after=${seen}`, { signal });
    if (signal.aborted) return;
    if (answer?.status === 404 && answer.body.reason === "unknown") return putAway();
    if (answer?.ok) {
      [visit, isFresh] = [{ ...answer.body, heardMs: Date.now() }, true];
      keepReceipt();
      if (mayBeOld && visit.meaning.is_old) return putAway();
      mayBeOld = false;
    }
    render();
    if (!answer?.ok || visit.version === seen) await sleep(RETRY_MS - (Date.now() - asked));
  }
}

// Other tabs share the stored token, so only a new visit replaces it.
function adopt(newToken, first) {
  stored("token", newToken);
  query.delete("port"); // Next time the car may stand elsewhere.
  follow(newToken, first && { ...first, heardMs: Date.now() });
}

function putAway() {
  const isOwn = stored("token") === token || visit?.id === stored("visit");
  if (isOwn) stored("token", null);
  follow(stored("token") || null, undefined, true);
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
  if (answer?.ok) stored("visit", answer.body.id);
  if (answer?.ok) adopt(answer.body.token, answer.body);
  else refusal = { reason: "unavailable", ...answer?.body, until: Date.now() + 30_000 };
  if (refusal?.reason === "no_ports" && request.body.plug) refusal.reason = "plug_down";
  stored("joining", (joining = null));
  scrollTo(0, 0);
  await lookAround();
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

function askFirst(action) {
  put("question", say(`sure.${action}`));
  put("yes", say(`sure.${action}_yes`));
  $("sure").showModal();
}

// The tap has been acted on by the time that the buttons are switched off.
function rest() {
  setTimeout(() => { isResting = true; render(); });
  setTimeout(() => { isResting = false; render(); }, REST_MS);
}

function listen() {
  $("form").oninput = ({ target }) => {
    if (target.name === "plug" || refusal?.text) refusal = null; // It was about what the form had before.
    render();
  };
  $("form").onsubmit = (event) => {
    event.preventDefault();
    if (joining) return;
    const { body, problem, field } = readForm(offer, account, namedPort());
    if (problem) {
      refusal = { text: say(problem) };
      field.focus({ preventScroll: true });
      scrollTo(0, 0);
      return render();
    }
    const key = [...crypto.getRandomValues(new Uint8Array(16))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
    join({ key, at: Date.now(), body });
  };
  for (const action of ["start", "hurry", "defer"]) $(action).onclick = () => press("POST", `/${action}`);
  for (const action of ["leave", "cancel", "stop"]) $(action).onclick = () => askFirst(action);
  $("yes").onclick = () => { $("sure").close(); press("DELETE"); };
  $("no").onclick = () => $("sure").close();
  $("pay").onclick = () => location.assign(visit.payment.url);
  $("save").onclick = () => saveReceipt(visit);
  $("print").onclick = () => print();
  $("done").onclick = putAway;
  addEventListener("click", ({ target }) => {
    hush();
    allowRinging(render);
    if (target.closest("button")) rest();
  }, { capture: true });
  // A connection that slept with the phone may be dead without a sign.
  const wake = () => !document.hidden && (token ? follow(token, visit) : lookAround());
  document.addEventListener("visibilitychange", wake);
  addEventListener("online", wake);
  addEventListener("hashchange", () => location.hash.slice(1) !== (token ?? "") && follow(location.hash.slice(1) || null));
  addEventListener("storage", () => {
    const newest = stored("token");
    if (newest && newest !== token && (!token || visit?.state === "closed")) follow(newest);
  });
  setInterval(() => token && visit && showCountdown(visit), 1000);
}

while (!Object.assign(words, (await ask("words.json"))?.body).language) await sleep(RETRY_MS);
for (const each of document.querySelectorAll("[data-word]")) each.textContent = say(each.dataset.word);
listen();
if (query.has("link")) refusal = { reason: "revoked" };

const named = location.hash.slice(1), last = stored("token"), unanswered = stored("joining");
if (named && !last) stored("token", named);
if (named || last) follow(named || last, undefined, !named);
else if (unanswered && Date.now() < unanswered.at + JOIN_AGAIN_MS) join(unanswered);
while (true) {
  if (!offer || (!token && !document.hidden)) await lookAround();
  await sleep(offer && !isLost ? OFFER_MS : RETRY_MS);
}
