// The screen of a visit. The station says what its state means (meaning.py), and this only shows that.

import { $, make, put, putSentences } from "./dom.js";
import { canRing } from "./ring.js";
import { say, tell } from "./text.js";

const ACTIONS = ["pay", "start", "sound", "hurry", "defer", "leave", "cancel", "stop", "save", "print", "done"];
let shownInvoice;

export function showVisit({ meaning, receipt, payment, code }) {
  put("code", code ? say("code", { code }) : "");
  $("visit").dataset.situation = meaning.situation;
  put("figure", meaning.figure ? tell(meaning.figure) : "");
  for (const id of ["lines", "warnings", "notes", "schedule"]) putSentences(id, meaning[id]);
  putSentences("invoice-notes", meaning.invoice_notes);
  if (shownInvoice !== (shownInvoice = JSON.stringify(meaning.invoice))) {
    $("invoice").replaceChildren(...meaning.invoice.map(([label, value]) => {
      const look = { className: label.key === "receipt.total" ? "total" : "" }, row = make("div");
      row.append(make("dt", tell(label), look), make("dd", tell(value), look));
      return row;
    }));
  }
  $("signed").hidden = !receipt?.signed_readings.length;
  put("readings", receipt?.signed_readings.join("\n\n") ?? "");
  for (const id of ACTIONS) $(id).hidden = !meaning.actions.includes(id);
  $("ring-off").hidden = $("sound").hidden ||= canRing() || meaning.actions.includes("pay");
  $("pay").hidden ||= !payment.url;
  return tell(meaning.heading);
}

// The phone's clock may be wrong, so the time left goes by the station's.
export function showCountdown({ meaning, now_s, heardMs }) {
  const [key, untilS] = meaning.countdown ?? [], leftS = Math.ceil(untilS - now_s - (Date.now() - heardMs) / 1000);
  put("countdown", leftS > 0 ? say(key, { time: `${Math.floor(leftS / 60)}:${String(leftS % 60).padStart(2, "0")}` }) : "");
}

export function saveReceipt({ id, meaning, receipt }) {
  const lines = [...meaning.invoice.map(([label, value]) => `${tell(label)}: ${tell(value)}`), ...meaning.invoice_notes.map(tell)];
  if (receipt.signed_readings.length) lines.push("", say("receipt.signed"), ...receipt.signed_readings);
  const file = new Blob([["\ufeff" + say("receipt.heading"), "", ...lines, ""].join("\n")], { type: "text/plain" });
  make("a", "", { href: URL.createObjectURL(file), download: `${id}.txt` }).click();
}
