// The pages work without this script. It asks before a grave step, and keeps the live parts up to date.

const EVERY_MS = 3000;

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.dataset.isSent || (form.dataset.ask && !confirm(form.dataset.ask))) return event.preventDefault();
  if (form.method === "post") form.dataset.isSent = "yes"; // A double tap must not restart a charger twice.
});
addEventListener("pageshow", () => document.querySelectorAll("form").forEach((form) => delete form.dataset.isSent));

// A part in which the owner has begun to type, or that shows an error, is left alone.
document.addEventListener("input", (event) => event.target.closest("[data-live]")?.removeAttribute("data-live"));
const isInUse = (part) => !part.dataset.live || part.querySelector("input:focus, [aria-invalid], [data-is-sent]");

async function refresh() {
  const parts = document.hidden ? [] : [...document.querySelectorAll("[data-live]")];
  try {
    if (parts.length) {
      const response = await fetch(parts[0].dataset.live, { headers: { "X-Refresh": "1" }, signal: AbortSignal.timeout(15_000) });
      if (response.redirected) return location.assign(response.url);
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
      for (const part of parts) {
        const next = fresh.getElementById(part.id);
        if (next && !isInUse(part) && next.innerHTML !== part.innerHTML) part.replaceWith(next);
      }
      document.getElementById("lost").hidden = response.ok;
    }
  } catch {
    document.getElementById("lost").hidden = false;
  }
  setTimeout(refresh, EVERY_MS);
}
setTimeout(refresh, EVERY_MS);

const place = document.getElementById("timezone");
if (place && !place.value) place.value = Intl.DateTimeFormat().resolvedOptions().timeZone;
