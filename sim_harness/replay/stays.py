"""How long a log's cars stay, and what their drivers say, under `--stays`."""

from sim_harness.sessions import Log, Visit
from sim_harness.world.traffic import DAY_S, Stay
from stationd.errors import SettingsError
from stationd.settings.rules import Rules

LONGEST_S = 31 * DAY_S  # A longer visit was never closed.


def stays_of(log: Log, kind: str | None, rules: Rules, notes: list[str]) -> list[Stay | None]:
    """Returns a stay for each visit, or None where it is unknown. Without --stays the list is empty."""
    if kind is None:
        if rules.deadlines.enabled and not rules.deadlines.ready_by:
            notes.append("No car states a time, so all charge at once. Add --stays exact to try deadlines.")
        return []
    stays = [_stay(visit, is_exact=kind == "exact") for visit in log.visits]
    if not any(stays):
        raise SettingsError("--stays needs a log with departures; name their column with --column end=COLUMN")
    if unknown := stays.count(None):
        notes.append(f"{unknown:,} visits have no usable departure, so their cars leave when charged.")
    if kind == "stated":
        silent = sum(stay.ready_s is None for stay in stays if stay)
        if silent + unknown == len(stays):
            raise SettingsError(
                "--stays stated needs the times that drivers stated, each with its date; name such a column "
                "with --column ready_by=COLUMN, or use --stays exact"
            )
        notes += [f"{silent:,} drivers stated no time."] * bool(silent)
    if not rules.deadlines.enabled:
        notes.append("Every car charges at once, since deadlines.enabled is not set.")
    return stays


def _stay(visit: Visit, *, is_exact: bool) -> Stay | None:
    """Returns when the car left, when its driver wanted it, and the stated over the delivered energy."""
    if visit.departure_s is None or not 0 < (leaves_s := visit.departure_s - visit.arrival_s) <= LONGEST_S:
        return None
    if is_exact:
        return Stay(leaves_s, leaves_s, 1)
    ready_s = None if visit.ready_s is None else min(max(visit.ready_s - visit.arrival_s, 0), LONGEST_S)
    return Stay(leaves_s, ready_s, visit.asked_kwh and visit.asked_kwh / visit.energy_kwh)
