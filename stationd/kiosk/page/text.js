// Puts the station's answers into the words of words.json.

export const words = {};

export const say = (key, values) => words[key].replace(/\{(\w+)\}/g, (_, name) => values[name]);
export const number = (value, options) => new Intl.NumberFormat(words.language, options).format(value);
export const kwh = (value, digits = 3) => number(value, { maximumFractionDigits: digits });
export const kw = (value) => number(value, { maximumFractionDigits: value < 10 ? 1 : 0 });
export const money = (value, currency, more) => number(value, { style: "currency", currency, ...more });
export const rate = (value, currency) => money(value, currency, { maximumFractionDigits: 9 });
export const minutes = (seconds) => number(Math.floor(seconds / 6) / 10);
export const date = (text) => new Date(text).toLocaleString(words.language, { dateStyle: "medium", timeStyle: "short" });

export function when(seconds) {
  const whole = Math.ceil(seconds / 60);
  if (seconds < 60) return say(seconds > 0 ? "time.minute" : "time.now");
  if (whole < 90) return say("time.minutes", { minutes: whole });
  return say("time.hours", { hours: Math.floor(whole / 60), minutes: whole % 60 });
}

export function idleText({ idle_fee: fee, currency }) {
  if (!fee?.per_minute || fee.max === 0) return "";
  return [
    say("idle.fee", { fee: rate(fee.per_minute, currency) }),
    fee.grace_s > 0 && say("idle.grace", { minutes: minutes(fee.grace_s) }),
    fee.max && say("idle.max", { max: money(fee.max, currency) }),
    fee.only_while_waiting && say("idle.only_while_waiting"),
  ].filter(Boolean).join(" ");
}

export function refusalText({ reason, retry_after_s, text }) {
  const retry = retry_after_s ? ` ${say("refusal.retry", { when: when(retry_after_s) })}` : "";
  return text ?? (words[`refusal.${reason}`] ?? words["refusal.other"]) + retry;
}

export function receiptLines({ receipt, adjustments, amount }, station) {
  const inMoney = (value) => money(value, receipt.currency);
  const vat = adjustments.reduce((sum, each) => sum + each.vat, receipt.vat);
  return [
    ["receipt.station", station],
    ["receipt.id", receipt.id],
    ["receipt.account", receipt.account],
    ["receipt.time", date(receipt.closed_at)],
    ["receipt.port", receipt.port],
    ["receipt.energy", say("kwh", { energy: kwh(receipt.energy_kwh) })],
    ["receipt.price", rate(receipt.price_per_kwh, receipt.currency)],
    ["kind.visit", adjustments.length > 0 && inMoney(receipt.amount)],
    ...adjustments.map((each) => [words[`kind.${each.kind}`] ? `kind.${each.kind}` : "kind.energy", inMoney(each.amount)]),
    ["receipt.total", inMoney(amount)],
    ["receipt.vat", receipt.vat > 0 || vat > 0 ? inMoney(vat) : null],
  ].filter(([, value]) => value);
}
