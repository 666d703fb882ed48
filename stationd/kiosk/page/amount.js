// Reads an amount as a driver types it, with its unit or the currency's sign, and in any of our languages.

// Gives { value }, or { problem } with a key of words.json.
export function readAmount(typed) {
  const digits = typed.normalize("NFKC").trim().replace(/^[\p{L}\p{Sc}\s]+|[\p{L}\p{Sc}\s]+$/gu, "").replace(/[.,]-$/, "");
  // "1,000" is one to some drivers and a thousand to others.
  if (/^[1-9]\d{0,2}([.,' ]\d{3})+([.,]\d+)?$/.test(digits)) return { problem: "offer.unclear_amount" };
  const value = /^\d*[.,]?\d*$/.test(digits) ? Number(digits.replace(",", ".")) : NaN;
  return value > 0 && value < 1e6 ? { value } : { problem: "offer.bad_amount" };
}
