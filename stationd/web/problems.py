"""The one list of what is wrong at the station. `status`, /healthz, the pages and the news all show it."""

from collections.abc import Iterator

from stationd.backup.marks import failure_of_backup
from stationd.core.events import Trouble
from stationd.core.ports import Port
from stationd.daemon.engine import Engine
from stationd.health import Problem
from stationd.storage.database import DATABASE

# Something that is over stays among the problems for this long.
SET_ASIDE_SHOWS_S, PAST_SHOWS_S = 86_400, 3600
FIRST_REPORT_S = 600  # After the daemon's start, a port has this long to report for the first time.
FEED_GIVEN_UP_S = 14 * 86_400  # After so long with no prices, the owner has chosen to do without.
MANY_NO_SHOWS = 3
_REPORT = "The daemon's log has the cause. Please report it as a fault in stationd."
_PAST_TROUBLES: dict[Trouble, tuple[str, str]] = {
    "unassigned_charging": (
        "has charged a car that gets no bill",
        "Switch off that charger's free charging and its own list of cards.",
    ),
    "unsound_reading": (
        "gave a meter reading that could not be billed as it was",
        "Check the charger's meter and its unit, and correct that visit's bill if it is wrong.",
    ),
    "late_energy": (
        "reported energy that its visit's receipt lacks",
        "Compare the receipt with the charger's own record, and correct the bill.",
    ),
    "unmetered": (
        "has charged with no meter readings",
        "Set the charger to send Energy.Active.Import.Register.",
    ),
}


def damaged_files(engine: Engine) -> list[str]:
    return DATABASE.files_set_aside(engine.directory) if engine.directory else []


def stopping_problems(engine: Engine) -> Iterator[Problem]:
    """The problems during which no car is admitted."""
    if engine.publisher.mqtt is None:
        cure = "Restart the board. If that does not help, `systemctl status stationd` gives the cause."
        yield Problem("broker", "no connection to the broker", cure)
    if engine.storage_error:
        cure = "Free some space, or replace the board's memory card. Do not delete stationd's files."
        yield Problem("storage", f"the storage is failing: {engine.storage_error}", cure)
    if error := engine.solving.error(engine.station):
        cure = f"Take back the last change of settings. {_REPORT}"
        yield Problem("solver", f"the solver is failing: {error}", cure)


def _port_problems(engine: Engine, port: Port) -> Iterator[Problem]:
    key, name, share = f"port/{port.number}", f"port {port.number}", port.share
    if port.in_service and engine.publisher.mqtt:
        fault = f": {code}" if (code := engine.inbound.faults.get(port.number)) else ""
        if port.state == "faulted" or (port.state == "offline" and fault and not port.is_silent):
            cure = (
                "Restart the charger. If the fault stays, take the port out of service and call for repair."
            )
            yield Problem(f"{key}/fault", f"{name} reports a fault{fault}", cure)
        elif port.state == "offline":
            yield Problem(
                f"{key}/offline", f"{name} is offline", "Check the charger's power and its network."
            )
        elif port.state is None and engine.now().steady_s - engine.started_s > FIRST_REPORT_S:
            cure = "Connect its charger, or take the port out of service."
            yield Problem(f"{key}/unknown", f"{name} has never reported", cure)
        if port.no_shows >= MANY_NO_SHOWS:
            text = f"{port.no_shows} drivers in a row were called to {name}, and did not charge"
            yield Problem(f"{key}/no_shows", text, "See whether the bay is blocked, or the charger broken.")
    if share and share.flow.is_alerted and share.flow.starved_s is not None:
        text = f"the car at {name} gets no power, though the port has some to give"
        yield Problem(f"{key}/no_power", text, "Plug the car in again, or restart the charger.")
    if share and share.is_overdue:
        text = f"{name} does not confirm its power limit, or does not keep to it"
        cure = "Switch on that charger's smart charging, or take the port out of service."
        yield Problem(f"{key}/limit", text, cure)
    if port.status and port.status.ignores_stop:
        cure = "Stop the charge at the charger, and check the driver's bill."
        yield Problem(f"{key}/stop", f"{name} does not carry out a stop", cure)
    for trouble, (text, cure) in _PAST_TROUBLES.items():
        if _is_recent(engine, engine.publisher.alerted_s.get((port.number, trouble))):
            yield Problem(f"{key}/{trouble}", f"{name} {text}", cure, is_past=True)


def _is_recent(engine: Engine, steady_s: float | None) -> bool:
    return steady_s is not None and engine.now().steady_s - steady_s < PAST_SHOWS_S


def _input_problems(engine: Engine) -> Iterator[Problem]:
    state, refusals = engine.station.state, engine.publisher.last_refusals
    if (refusal := refusals.get("tariff")) and refusal.price_messages == state.tariff.messages:
        cure = "Check the source of the prices, and its unit. Until then, older prices or the fallback count."
        yield Problem("prices/refused", f"the price feed's message was refused: {refusal.cause}", cure)
    is_given_up = state.tariff.slots and state.tariff.slots[-1].end_s < state.now.wall_s - FEED_GIVEN_UP_S
    if state.tariff.messages and state.tariff.source != "feed" and not is_given_up:
        text = f"the price feed has run out, so the cost of energy comes from the {state.tariff.source}"
        yield Problem("prices/out", text, "Check the board's internet, and the source of the prices.")
    if (refusal := refusals.get("status")) and _is_recent(engine, refusal.steady_s):
        text = f"a charger's status on {refusal.topic!r} was refused: {refusal.cause}"
        cure = "Mend that charger's messages, and check whether a charge went without a bill."
        yield Problem("status/refused", text, cure, is_past=True)
    if state.building.is_alerted:
        text = "the site's meter is silent, so the ports share only station.grid.fallback_kw"
        yield Problem("grid", text, "Check the meter and its network.")
    for each in engine.inbound.payment_problems:
        cure = "`stationd payments` shows what each card has paid."
        yield Problem(f"payment/{each.trouble}/{each.id or ''}", str(each), cure)


def _deadline_problems(engine: Engine) -> Iterator[Problem]:
    station = engine.station
    if station.state.has_planner_failed:
        yield Problem("planner", "the planner is failing, so no car waits for cheap hours", _REPORT)
    for car in station.scheduler.timetable().cars if station.scheduler else ():
        if car.at_risk:
            where = f"at port {car.port}" if car.port else "in the queue"
            ready_by = station.calendar.local(car.ready_by.timestamp())
            text = f"a car {where} will not have its promised {car.ready_kwh:.1f} kWh by {ready_by:%H:%M}"
            cure = "Check that its charger works, and that no limit has been lowered."
            yield Problem(f"deadline/{car.id}", text, cure)


def _board_problems(engine: Engine) -> Iterator[Problem]:
    if text := engine.clock_problem:
        yield Problem("clock", text, "Check the board's internet, from which it gets the time.")
    for name in damaged_files(engine):
        cure = "Restore the latest backup, and then move that file away."
        yield Problem(f"damaged/{name}", f"a corrupt database was set aside as {name}", cure)
    if engine.directory and (cause := failure_of_backup(engine.directory)):
        cure = "Mend the cause, and run `sudo systemctl start stationd-backup`."
        yield Problem("backup", f"the nightly backup has failed: {cause}", cure)
    if (last := engine.store.last_set_aside()) and engine.now().steady_s - last.steady_s < SET_ASIDE_SHOWS_S:
        what = (
            f"a message on {last.topic!r} was set aside"
            if last.topic
            else "a time-out or a forecast of waits was put off"
        )
        yield Problem(
            "set_aside", f"{what}, since stationd failed on it: {last.error}", _REPORT, is_past=True
        )
    if _is_recent(engine, engine.session.lost_s):
        text = "the broker lost the daemon's session, and any messages that it held"
        cure = (
            "This is usual after a move to a new board, and clears within an hour. "
            "If cars were on site, check the receipts that are marked as estimated."
        )
        yield Problem("session", text, cure, is_past=True)


def other_problems(engine: Engine) -> Iterator[Problem]:
    yield from engine.process_problems
    for port in engine.station.dispatcher.ports.shown:
        yield from _port_problems(engine, port)
    yield from _input_problems(engine)
    yield from _deadline_problems(engine)
    yield from _board_problems(engine)
