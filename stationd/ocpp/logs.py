"""Keeps a charger from filling the journal, and secrets and card numbers out of it."""

import json
import logging
import re
import time
from collections.abc import Iterable

MOST_SOURCES = 1000
TRACE_CHARACTERS = 4000
# Vendors' own fields may hold anything, so only text under a key that is known to be harmless is shown.
_HARMLESS = re.compile(
    r"status|errorcode|timestamp|currenttime|measurand|unit|context|format|location|phase|reason|type|key"
    r"|transactionid|requestedmessage|name|(chargepoint)?(vendor(name)?|model)|firmwareversion"
    r"|(connector|attribute)status|eventtype|triggerreason|chargingstate|stoppedreason|encodingmethod"
    r"|chargingprofile(purpose|kind)|chargingrateunit|startschedule"
)
_SETTINGS = re.compile("MeterValue|ChargingScheduleAllowedChargingRateUnit|ChargeProfileMaxStackLevel")
_SECRET = re.compile(r"tag|token|card|uid|passw|secret|pin|data|info|auth")
_READING = re.compile(
    r"-?\d{1,12}(\.\d+)?|[\w.,]*Energy\.Active\.Import\.Register"
    r"|(?i:(current|power|a|w)([,; ]+(current|power|a|w))?)"
)

log = logging.getLogger("stationd.ocpp")
_quiet_until_s: dict[str, float] = {}


def warn_seldom(source: str, message: str, *args: object) -> None:
    """Logs a warning, at most once a minute for each `source`."""
    now_s = time.monotonic()
    while _quiet_until_s and _quiet_until_s[oldest := next(iter(_quiet_until_s))] <= now_s:
        del _quiet_until_s[oldest]
    if source not in _quiet_until_s and len(_quiet_until_s) < MOST_SOURCES:
        _quiet_until_s[source] = now_s + 60
        log.warning(message, *args)


def masked(tag: str) -> str:
    """Shows only the end of a card's number, which is enough to tell a few cards apart."""
    return "…" + tag[len(tag) - min(len(tag) // 3, 4) :]


def _shown(key: str, value: object, depth: int) -> object:
    """Returns a copy of a frame's value in which whatever might be secret is masked."""
    if isinstance(value, dict | list) and depth > 10:
        return "…"
    if isinstance(value, dict):
        return {each: _shown(re.sub(r"\W|_", "", each.lower()), v, depth + 1) for each, v in value.items()}
    if isinstance(value, list):
        return [_shown(key, each, depth + 1) for each in value[:50]]
    if value is None or isinstance(value, bool) or (key != "key" and _HARMLESS.fullmatch(key)):
        return value
    if _SECRET.search(key):
        return masked(str(value)) if key.endswith(("tag", "token")) else "…"
    if not isinstance(value, str) or (key == "key" and _SETTINGS.match(value)):
        return value
    return value if key in ("value", "attributevalue") and _READING.fullmatch(value) else "…"


def trace(charger: str, arrow: str, frame: list[object], cards: Iterable[str]) -> None:
    """Logs a frame with its secrets masked. Its kind, id, and action or error code are shown as they are."""
    head = 3 if frame[:1] != [3] else 2
    shown = [
        each if n < head and isinstance(each, str | int) else _shown("", each, 0)
        for n, each in enumerate(frame)
    ]
    text = json.dumps(shown, ensure_ascii=False)[: 2 * TRACE_CHARACTERS]
    for tag in cards:
        # A short number would also match parts of readings and times.
        pattern = re.escape(tag) if len(tag) >= 6 else rf"(?<!\w){re.escape(tag)}(?!\w)"
        text = re.sub(pattern, lambda found: masked(found[0]), text, flags=re.IGNORECASE)
    text = "".join(each if each.isprintable() else "?" for each in text[:TRACE_CHARACTERS])
    log.info("%r %s %s", charger, arrow, text)
