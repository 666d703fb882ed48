// The screen before joining: the price, the wait, and what the driver asks for.

import { readAmount } from "./amount.js";
import { $, put, putSentences } from "./dom.js";
import { chosenPlug, forPlug, showPlugs } from "./plugs.js";
import { forDriver, readyHint } from "./ready.js";
import { money, number, rate, say, when } from "./text.js";

const kind = () => $("form").elements.kind.value;
const readyBy = (offer) => (offer.deadlines && $("ready-by").value) || undefined;
const ownOffer = (offer, account) => forPlug(forDriver(offer, account, readyBy(offer)));

function wantedKwh(price) {
  const { value, problem } = readAmount($("amount").value), energy = kind() === "money" ? value / price : value;
  const energy_kwh = Math.floor(energy * 1000 + 1e-6) / 1000;
  return { energy_kwh, problem: problem ?? (energy_kwh > 0 && energy_kwh < 1e9 ? undefined : "offer.bad_amount") };
}

// What the typed amount comes to.
function orderText({ price_per_kwh: price, currency, payment }) {
  const { energy_kwh, problem } = wantedKwh(price), energy = Math.min(energy_kwh, (payment?.hold ?? Infinity) / price);
  if (problem || price === null) return "";
  const order = { energy: number(energy, { maximumFractionDigits: 2 }), price: rate(price, currency), amount: money(energy * price, currency) };
  return say("order.energy", order) + (energy < energy_kwh ? ` ${say("order.cut")}` : "");
}

// Gives the heading, and why the driver cannot join, if that is so.
export function showOffer(offer, account, port, isJoining, isLost) {
  const hasPower = !offer.warnings.some((each) => each.key === "offer.no_power");
  showPlugs(forDriver(offer, account, readyBy(offer)), hasPower);
  const own = ownOffer(offer, account), { price_per_kwh: price, currency, plugs = [] } = own;
  const prices = price === null || chosenPlug() ? [] : plugs.map((each) => each.price_per_kwh ?? price);
  const mayJoin = offer.guests || Boolean(account?.name);
  $("offer-card").hidden = price === null;
  const isUnsure = new Set(prices).size > 1, lowest = price === null ? "" : rate(prices.length ? Math.min(...prices) : price, currency);
  put("price", isUnsure ? say("offer.from", { price: lowest }) : lowest);
  put("unit", say(offer.vat_percent ? "offer.unit_with_vat" : "offer.unit"));
  put("only-plug", plugs.length === 1 ? say("plug.only", { plug: plugs[0].label }) : isUnsure ? say("offer.by_plug") : "");
  const wait = own.wait_s ? say("offer.wait", { when: when(own.wait_s) }) : say("offer.no_wait");
  put("offer-wait", own.reason || plugs.length > 1 || !hasPower ? "" : wait); // Each plug shows its own.
  putSentences("offer-warnings", offer.warnings);
  putSentences("offer-terms", offer.terms);
  $("by-money").hidden = !price;
  $("how-much").hidden = kind() === "full";
  put("amount-label", kind() === "money" ? say("offer.money_label", { currency }) : say("offer.energy_label"));
  put("amount-read", isUnsure ? "" : orderText(own));
  $("ready").hidden = !offer.deadlines;
  put("ready-hint", offer.deadlines ? readyHint(offer, account) : "");
  put("join", say(isJoining ? "offer.joining" : "offer.join"));
  $("form").hidden = !mayJoin;
  $("join").disabled = isJoining || !own.open || isLost;
  put("account", account?.name ? say("offer.account", account) : "");
  const isAtPort = port && !offer.warnings.some((each) => each.key === "offer.port_down");
  return {
    heading: isAtPort ? say("offer.heading_at_port", { port }) : say("offer.heading"),
    standing: mayJoin ? own.reason && own : { reason: "account" },
  };
}

// Gives the body of a join; or a problem, and the field that has it.
export function readForm(offer, account, port) {
  const { price_per_kwh: price } = ownOffer(offer, account), plug = chosenPlug();
  if (offer.plugs?.length > 1 && !plug) return { problem: "plug.choose", field: $("plugs").querySelector("input") };
  const { energy_kwh, problem } = kind() === "full" ? { energy_kwh: null } : wantedKwh(price);
  if (problem) return { problem, field: $("amount") };
  return { body: { max_price_per_kwh: price, energy_kwh, port, plug, ready_by: readyBy(offer) } };
}
