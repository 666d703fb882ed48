"""Holds the reference pages to the code."""

import re
from typing import get_args

import pytest
from msgspec.inspect import type_info

from stationd import config, messages
from stationd.daemon import limits
from stationd.prices.message import MAX_SLOTS
from stationd.web import routes
from stationd.web.metrics import Metrics
from tests.desk import Desk
from tests.support import ROOT, make_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAYLOADS = {
    "arrival": messages.Arrival,
    "departure": messages.Departure,
    "start": messages.Start,
    "defer": messages.Defer,
    "hurry": messages.Hurry,
    "schedule": messages.Timetable,
    "resend": messages.Resend,
    "payment": messages.Payment,
    "payment_problems": messages.PaymentProblems,
    "settled": messages.Settled,
    "idle_fees": messages.IdleCars,
    "offer": messages.Offer,
    "port/<k>/status": messages.PortStatus,
    "power_limit": messages.PowerLimit,
    "grid": messages.GridReading,
    "command": messages.Command,
    "decision": messages.Decision,
    "port/<k>/assignment": messages.Assignment,
    "plan": messages.Plan,
    "queue": messages.Queue,
    "receipt": messages.Receipt,
    "adjustment": messages.Adjustment,
    "command_result": messages.CommandResult,
    "ports": messages.Ports,
    "codes": messages.Codes,
    "charger_command": messages.ChargerCommand,
    "charger_result": messages.ChargerResult,
    "error": messages.Error,
}


def page(name):
    return (ROOT / "docs/reference" / f"{name}.md").read_text()


def rows(text):
    """For each row of each table: the names in its first cell, and its second cell."""
    cells = re.findall(r"^\| (`.*?) \|(.*?)\|", text, re.MULTILINE)
    return [(name, second.strip()) for first, second in cells for name in re.findall("`(.*?)`", first)]


def test_every_setting_is_documented_with_its_default():
    keys, documented = config.known_keys(), dict(rows(page("settings")))
    leaves = {key for key in keys if not any(other.startswith(f"{key}.") for other in keys)}
    assert (
        {key for key in leaves if not key.startswith(("ocpp.", "kiosk."))} <= documented.keys() <= set(keys)
    )
    for key in leaves - documented.keys():
        assert re.search(rf"\b{key.rpartition('.')[2]}\b", page(key.partition(".")[0])), key
    settings = make_settings(learning={"enabled": True})
    for key, default in documented.items():
        if default.startswith("`"):
            section, name = key.split(".")
            assert str(getattr(getattr(settings, section), name)).lower() == default.strip("`").lower(), key


@pytest.mark.parametrize("topic", PAYLOADS)
def test_every_field_of_a_message_is_documented(topic):
    section = page("mqtt").split(f"### `{topic}`")[1].split("\n#")[0]
    table = section[section.index("| field |") :].split("\n\n")[0]
    assert {name for name, _ in rows(table)} == set(PAYLOADS[topic].__struct_fields__)
    for field in type_info(PAYLOADS[topic]).fields:
        assert all(f"`{value}`" in table for value in getattr(field.type, "values", ()))


def test_the_stated_limits_are_the_real_ones():
    stated = page("mqtt").split("## Limits")[1]
    assert f"{limits.MAX_MESSAGE_BYTES >> 10} KiB; {limits.MAX_TARIFF_BYTES >> 20} MiB" in stated
    assert f"{limits.MAX_FOLLOWED_BYTES >> 10} KiB on a followed" in stated
    assert f"{limits.ARRIVAL_BURST:,} at once, then {limits.MIN_ARRIVALS_PER_S} a second" in stated
    assert f"{limits.ERROR_BURST} at once, then {limits.ERRORS_PER_S} a second" in stated
    assert all(
        f"| {n:,} " in stated
        for n in (limits.MAX_NESTING, limits.MAX_UNCONFIRMED, limits.MAX_HELD, MAX_SLOTS)
    )


def test_every_metric_and_route_is_documented():
    engine = Desk(learning={"enabled": True}).host.engine
    metrics, documented = Metrics(engine), {name for name, _ in rows(page("metrics"))}
    names = set(re.findall(r"^# TYPE (stationd_\w+)", metrics.text().decode(), re.MULTILINE))
    paths = routes.routes(engine, metrics, None).keys()
    assert documented == names | paths
    assert all(f'outcome="{reason}"' in metrics.text().decode() for reason in get_args(messages.Reason))


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], (
                anchor
            )
