"use strict";
// Whatever comes from the daemon goes in as text, never as markup.

const EVERY_MS = 2000, PATIENCE_MS = 5000, MANY_PORTS = 18, MOST_ROWS = 300, LEAST_SCALE = 0.3, LEGIBLE_SCALE = 0.65;
const STATES = {
  available: "Free", called: "Drive in", charging: "Charging", paused: "Paused", scheduled: "Later",
  finished: "Finished", occupied: "Occupied", faulted: "Out of order", offline: "Offline", out_of_service: "Out of service",
};
const REFUSALS = {
  gate: "Busy just now", wait: "Busy just now", full: "The station is full",
  closed: "Not selling just now", no_ports: "No port is working",
};
const $ = (selector) => document.querySelector(selector);

function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

// Times come in the station's zone, which need not be the browser's.
const clock = (iso) => iso.slice(11, 16);
const percent = (share) => `${Math.round(share * 100)}%`;
const kw = (power) => power.toLocaleString("en", { maximumFractionDigits: power < 10 ? 1 : 0 });
const weekday = (iso) => new Date(iso.slice(0, 10)).toLocaleDateString("en", { weekday: "long", timeZone: "UTC" });
const dayAndClock = (view, iso) => (iso.slice(0, 10) === view.time.slice(0, 10) ? clock(iso) : `${weekday(iso)} ${clock(iso)}`);

function duration(seconds) {
  const minutes = Math.ceil(seconds / 60);
  if (seconds < 60) return `${Math.ceil(seconds)} s`;
  return minutes < 100 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

function money(view, amount, mostDigits = 0) {
  const coin = new Intl.NumberFormat("en", { style: "currency", currency: view.currency });
  const digits = coin.resolvedOptions().minimumFractionDigits;
  return amount.toLocaleString("en", {
    minimumFractionDigits: digits, maximumFractionDigits: Math.max(digits, mostDigits),
  });
}

function verdict(view) {
  const { next_car: { admitted, reason, wait_s, retry_after_s }, opens_at, no_power } = view;
  if (opens_at) return ["no", "Closed", `Opens ${dayAndClock(view, opens_at)}`];
  if (no_power) return ["no", "No power just now", no_power.until ? `Until ${dayAndClock(view, no_power.until)}` : "It is not known until when"];
  if (admitted) return ["yes", "Come in", wait_s >= 1 ? `The wait is about ${duration(wait_s)}` : "No wait"];
  const answer = REFUSALS[reason] ?? "Cannot take cars just now";
  return retry_after_s ? ["soon", answer, `Try again in ${duration(retry_after_s)}`] : ["no", answer, ""];
}

function plugVerdict({ reason, wait_s }) {
  if (reason === "admitted") return wait_s >= 1 ? ["soon", duration(wait_s)] : ["yes", "No wait"];
  if (reason === "no_ports") return ["no", "Not working"];
  return reason === "gate" || reason === "wait" ? ["soon", "Busy"] : ["no", "Not now"];
}

function showPlugs({ plugs: all = [], next_car, no_power }) {
  const plugs = no_power ? [] : all;
  Object.assign($("#plugs"), { hidden: plugs.length < 2, className: plugs.length > 3 ? "many" : "" });
  $("#plugs").replaceChildren(...plugs.map((each) => {
    const [tone, text] = plugVerdict(each);
    return make("li", tone, make("b", "", each.plug), " ", make("span", "", text));
  }));
  if (plugs.length > 1 && next_car.admitted) $("#detail").textContent = ""; // that wait is the luckiest plug's
}

function showPower({ power }) {
  $("#power").hidden = !power;
  if (!power) return;
  const { in_use_kw: used, limit_kw: limit, max_kw: most, month_peak_kw: peak, is_measured } = power;
  const doubt = is_measured ? "" : limit === null ? "At least " : "Up to ";
  const lowered = limit < most ? `, lowered from ${kw(most)}` : "";
  $("#in-use").textContent = `${doubt}${kw(used)}${limit === null ? "" : ` of ${kw(limit)}`} kW in use${lowered}`;
  Object.assign($("#power i"), { hidden: limit === null, className: used > 1.05 * limit + 0.5 ? "no" : "charging" });
  $("#power i").style.setProperty("--used", percent(used && Math.min(used / limit, 1)));
  $("#peak").textContent = peak === null ? "" : `Month's peak ${kw(peak)} kW`;
}

function drawText({ state, granted_kw: granted, drawn_kw: drawn }) {
  if (state === "scheduled") return "Awaits cheap hours";
  if (granted === 0 && (state === "called" || state === "paused")) return "Awaits power";
  if (drawn !== null) return granted ? `${kw(drawn)} of ${kw(granted)} kW` : `${kw(drawn)} kW`;
  return granted ? `Up to ${kw(granted)} kW` : "";
}

// The tile's further lines, at a site whose settings speak of plugs or power.
function equipmentLines(view, port) {
  const has = (fact) => view.ports.some(fact);
  return [
    view.power && ["draw", drawText(port)],
    has((each) => each.plugs?.length) && ["about", port.plugs.join(" · ")],
    has((each) => each.max_kw) && ["about", port.max_kw ? `${kw(port.max_kw)} kW port` : ""],
  ].filter(Boolean);
}

function idleText(view) {
  const { per_minute, grace_s, max, only_while_waiting } = view.idle_fee ?? {};
  if (!per_minute || max === 0) return "";
  const terms = [grace_s && `after ${duration(grace_s)}`, only_while_waiting && "while others wait", max && `at most ${money(view, max)}`];
  return [`Idle fee ${money(view, per_minute, 8)} ${view.currency}/min`, ...terms.filter(Boolean)].join(", ");
}

function showNow(view) {
  const open = view.price_per_kwh !== null && !view.opens_at && !view.no_power;
  const price = open ? money(view, view.price_per_kwh, 8) : view.no_power && !view.opens_at ? "No power" : "Closed";
  Object.assign($("#idle"), { textContent: idleText(view), hidden: !(open && idleText(view)) });
  Object.assign($("#price"), { textContent: price, className: price.length > 5 ? "long" : "" });
  $("#unit").textContent = open ? `${view.currency}/kWh${view.includes_vat ? " with VAT" : ""}` : "";
  [$("#verdict").className, $("#answer").textContent, $("#detail").textContent] = verdict(view);
}

function showForecast(view) {
  const prices = view.forecast.map((hour) => hour.price_per_kwh).filter((price) => price !== null);
  const lowest = Math.min(...prices), highest = Math.max(...prices);
  const notes = ["a forecast; your price is set on arrival"];
  if (view.forecast.some((hour) => hour.is_guess)) notes.push("dashed: less certain");
  if (view.operator) notes.push("yellow: cost");
  $("#forecast-note").textContent = view.forecast.length ? notes.join(" · ") : "working out the forecast…";
  $("#forecast").replaceChildren(...view.forecast.map(({ start, price_per_kwh: price, is_guess }, index) => {
    const kind = is_guess ? "guess" : price === lowest && lowest < highest ? "cheapest" : "";
    const label = make("b", "", price === null ? "closed" : money(view, price, 8));
    label.style.fontSize = `${Math.min(1, 5 / label.textContent.length)}em`;
    const bar = make("li", kind, label, make("i", ""), make("time", "", clock(start)));
    bar.style.setProperty("--height", price > 0 ? price / highest : 0);
    if (view.operator) bar.append(make("span", "cost", money(view, view.operator.costs_per_kwh[index], 3)));
    return bar;
  }));
}

function showPorts(view) {
  const count = view.ports.length, many = count > MANY_PORTS, list = $("#ports");
  const inState = (state) => view.ports.filter((port) => port.state === state).length;
  const moreLines = equipmentLines(view, view.ports[0]).length;
  const rows = many ? Math.ceil(Math.sqrt(count / 2)) : Math.ceil(count / (moreLines > 1 && count > 12 ? 9 : 6));
  const columns = Math.ceil(count / rows);
  list.className = many ? "many" : "";
  list.style.setProperty("--columns", columns);
  let scale = many ? Math.min(1.3, 5.8 / rows) : Math.min(2, 5.4 / columns, 2.4 / rows);
  list.style.setProperty("--scale", scale);
  list.replaceChildren(...view.ports.map((each) => {
    const { port, state, car: name, done } = each, lines = equipmentLines(view, each);
    const who = name ?? "";
    const head = make("b", "", port, make("span", "done", done === undefined ? "" : percent(done)));
    const tile = make("li", state, head, make("span", "state", STATES[state]), make("span", "car", who), make("i", ""));
    tile.lastChild.before(...lines.map(([kind, text]) => make("span", kind, text)));
    tile.style.setProperty("--done", done ?? 0);
    tile.title = [`${STATES[state]} ${who}`, ...lines.map(([, text]) => text).filter(Boolean)].join("\n");
    return tile;
  }));
  $("#ports-note").textContent = `${inState("available")} of ${count} free`;
  const legend = many ? Object.keys(STATES).filter(inState) : [];
  $("#legend").replaceChildren(...legend.map((state) => make("li", state, `■ ${STATES[state]} ${inState(state)}`)));
  // Plugs and power take room that depends on their names, so there the tiles shrink until they fit.
  const isCut = (tile) => tile.firstChild.offsetTop < (many ? 0 : tile.clientHeight / 40) || tile.scrollHeight > tile.clientHeight + 1;
  const losesPlugs = () => !many && [...list.querySelectorAll(".about")].some((line) => line.scrollWidth > line.clientWidth);
  const isTooLarge = () => (scale > LEAST_SCALE && isCut(list.firstChild)) || (scale > LEGIBLE_SCALE && losesPlugs());
  while (view.power && isTooLarge()) list.style.setProperty("--scale", (scale *= 0.9));
}

function showQueue(view) {
  const row = (kind, place, name, wait, plug) =>
    make("li", kind, place, make("span", "car", name), plug ? make("span", "plug", plug) : "", make("span", "wait", wait));
  const called = view.ports.filter((port) => port.state === "called");
  const rows = [
    ...called.map((port) => row("called", "", port.car, `Go to port ${port.port}`)),
    ...view.queue.map(({ car: name, wait_s, plug }, index) =>
      row("", make("b", "", index + 1), name, wait_s === null ? "wait unknown" : duration(wait_s), plug)),
  ];
  const list = (shown) => {
    const note = !rows.length ? "Nobody is waiting" : shown < rows.length && `and ${rows.length - shown} more`;
    $("#queue").replaceChildren(...rows.slice(0, shown), ...(note ? [make("li", "note", note)] : []));
  };
  $("#queue-note").textContent = view.queue.length ? `${view.queue.length} waiting` : "";
  // Nobody can scroll a wall display. So the rows shrink until all calls fit, and a count stands for the rest.
  const isCut = (each) => each.getBoundingClientRect().bottom > $("#queue").getBoundingClientRect().bottom + 1;
  let scale = 1;
  $("#queue").style.setProperty("--scale", scale);
  list(called.length);
  while (scale > LEAST_SCALE / 2 && isCut($("#queue").lastChild)) $("#queue").style.setProperty("--scale", (scale *= 0.9));
  list(Math.max(MOST_ROWS, called.length));
  const firstCut = rows.findIndex(isCut);
  if (firstCut >= 0) list(Math.max(firstCut - 1, called.length));
}

function showFacts(selector, facts) {
  const known = Object.entries(facts).filter(([, value]) => value);
  $(selector).hidden = !known.length;
  $(`${selector} dl`).replaceChildren(
    ...known.map(([name, value]) => make("div", "", make("dt", "", name), make("dd", "", value))));
}

function showOperator(view) {
  const { plan, today, total, prices_known_ahead_s, month_peak_cost } = view.operator;
  const amount = (value, digits) => `${money(view, value, digits)} ${view.currency}`;
  showFacts("#plan", !plan ? {} : {
    "Policy": plan.policy,
    [`Cost a kWh (${plan.cost_source})`]: amount(plan.energy_cost_per_kwh, 4),
    "Peak's cost a kWh": plan.peak_cost_per_kwh && amount(plan.peak_cost_per_kwh, 4),
    "Prices known for": prices_known_ahead_s && duration(prices_known_ahead_s),
    "Gate": plan.sub_processes && `${plan.sub_processes} in ${duration(plan.spacing_s)}`,
    "Wait limit": plan.wait_limit_s != null && duration(plan.wait_limit_s),
    "Arrivals": `${plan.arrivals_per_hour.toFixed(1)} an hour`,
    "Admitted": percent(plan.admit_probability),
    "Mean wait": duration(plan.mean_wait_s),
    "Average sale": plan.energy_kwh && `${plan.energy_kwh.toFixed(1)} kWh`,
    "Profit an hour": amount(plan.profit_per_hour),
  });
  showFacts("#takings", {
    "Profit": amount(today.profit),
    "Visits": `${today.visits} · ${Math.round(today.energy_kwh)} kWh`,
    "Revenue": amount(today.revenue),
    "Energy cost": amount(today.energy_cost),
    "Wait penalty": amount(today.wait_penalty),
    "Profit, all time": amount(total.profit),
    "Month's peak costs": month_peak_cost && amount(month_peak_cost),
  });
}

function alarm(text) {
  if ($("#alarm").textContent !== text) Object.assign($("#alarm"), { textContent: text, hidden: !text });
}

// What the page last showed may be untrue by now, so nothing is left that a driver could act on.
function showOnly(notice) {
  $("main").hidden = true;
  alarm(notice);
}

function show(view) {
  document.documentElement.classList.toggle("operator", Boolean(view.operator));
  document.title = $("#station").textContent = view.name;
  $("#clock").textContent = clock(view.time);
  const { problems = [], cures = [] } = view.operator ?? {};
  const listed = problems.map((problem, index) => `Problem: ${problem}. ${cures[index]}`).join("\n");
  if (view.next_car.reason === "unavailable") return showOnly(`The station cannot take cars just now.\n${listed}`.trim());
  $("main").hidden = false;
  alarm(listed);
  for (const part of [showNow, showPlugs, showForecast, showPower, showPorts, showQueue]) part(view);
  if (view.operator) showOperator(view);
}

async function refresh() {
  try {
    // Through origin and path, since a browser refuses to fetch from an address that holds a login.
    const url = new URL(document.body.dataset.url, location.origin + location.pathname);
    const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
    show(await response.json());
  } catch {
    const since = $("#clock").textContent;
    showOnly(`No connection to the station${since && ` since ${since}`}. Trying again…`);
  }
  setTimeout(refresh, EVERY_MS);
}

refresh();
