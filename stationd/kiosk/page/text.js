// Puts the station's sentences into the words of words.json, and its values into the driver's own forms.

export const words = {};
const DAY_MS = 86_400_000;

export const say = (key, values) => words[key].replace(/\{(\w+)\}/g, (_, name) => values[name]);
export const number = (value, options) => new Intl.NumberFormat(words.language, options).format(value);
export const money = (value, currency, more) => number(value, { style: "currency", currency, ...more });
export const rate = (value, currency) => money(value, currency, { maximumFractionDigits: 9 });
export const date = (text, timeZone) => new Date(text).toLocaleString(words.language, { dateStyle: "medium", timeStyle: "short", timeZone });

// A time has its weekday unless it comes within a day.
export function clock(text, timeZone) {
  const time = new Date(text), weekday = time - Date.now() > DAY_MS ? "short" : undefined;
  return time.toLocaleString(words.language, { weekday, hour: "numeric", minute: "2-digit", timeZone });
}

const dayAndClock = (text, timeZone) => new Date(text).toLocaleString(words.language, { weekday: "long", hour: "numeric", minute: "2-digit", timeZone });

export function when(seconds) {
  const whole = Math.ceil(seconds / 60);
  if (seconds < 60) return say(seconds > 0 ? "time.minute" : "time.now");
  if (whole < 90) return say("time.minutes", { minutes: whole });
  return say("time.hours", { hours: Math.floor(whole / 60), minutes: whole % 60 });
}

// These are the kinds of value in sentences.py.
const forms = {
  text: String,
  number: (value, maximumFractionDigits, minimumFractionDigits) => number(value, { maximumFractionDigits, minimumFractionDigits }),
  money, rate, when, clock, date,
  sentences: (inner) => inner.map(tell).join(" "),
  spans: (spans, zone, hasMore) => spans.map(([from, to]) => `${clock(from, zone)}–${clock(to, zone)}`).join(", ") + (hasMore ? ", …" : ""),
};

export function tell({ key, values }) {
  return say(key, Object.fromEntries(Object.entries(values).map(([name, [kind, ...parts]]) => [name, forms[kind](...parts)])));
}

export function refusalText({ reason, retry_after_s, text, opens_at, timezone }) {
  if (reason === "closed" && opens_at) return `${words["refusal.closed"]} ${say("refusal.opens", { time: dayAndClock(opens_at, timezone) })}`;
  const retry = retry_after_s ? ` ${say("refusal.retry", { when: when(retry_after_s) })}` : "";
  return text ?? (words[`refusal.${reason}`] ?? words["refusal.other"]) + retry;
}
