// The choice of a plug, where there is more than one. Nothing is chosen for the driver: a wrong plug costs their turn.

import { rate, say, when } from "./text.js";

const box = document.getElementById("plugs");
let listed;

export const chosenPlug = () => (box.hidden ? undefined : box.querySelector(":checked")?.value);

// The offer as it holds for the chosen plug, or the only one.
export function forPlug(offer) {
  const own = offer.plugs?.find((each) => offer.plugs.length === 1 || each.plug === chosenPlug());
  if (!own) return offer;
  const isDown = own.reason === "no_ports";
  return {
    ...offer,
    price_per_kwh: offer.price_per_kwh === null ? null : own.price_per_kwh ?? offer.price_per_kwh,
    open: offer.open && !isDown,
    reason: isDown ? "plug_down" : own.reason,
    wait_s: own.wait_s,
    retry_after_s: own.reason === offer.reason ? offer.retry_after_s : null,
  };
}

function waitText({ reason, wait_s }) {
  if (reason === "no_ports") return say("plug.down");
  if (reason) return reason === "wait" ? say("plug.busy") : ""; // the others hold for the whole station
  return wait_s ? say("plug.wait", { when: when(wait_s) }) : say("plug.no_wait");
}

function choice({ plug, label }, checked) {
  const make = (tag, more) => Object.assign(document.createElement(tag), more), row = make("label");
  row.append(make("input", { type: "radio", name: "plug", value: plug, checked }), make("b", { textContent: label }), " ", make("span"));
  return row;
}

export function showPlugs({ plugs = [], currency }, showsWaits) {
  box.hidden = plugs.length < 2;
  if (box.hidden) return; // the choice outlasts a moment without the daemon
  const names = JSON.stringify(plugs.map((each) => each.plug)), chosen = chosenPlug();
  // Built again only for other plugs, or each new wait would take the focus away.
  if (names !== listed) box.replaceChildren(box.firstElementChild, ...plugs.map((each) => choice(each, each.plug === chosen)));
  listed = names;
  box.querySelectorAll("span").forEach((span, index) => {
    const plug = plugs[index], price = plug.price_per_kwh ?? null;
    span.textContent = [price !== null && rate(price, currency), (showsWaits || plug.reason) && waitText(plug)].filter(Boolean).join(", ");
  });
}
