"""The order of slots, for the `tariff` message and the general readers alike."""

from collections.abc import Iterable
from datetime import UTC, datetime

from stationd.errors import InputError
from stationd.messages import Slot


def in_order(slots: Iterable[Slot]) -> tuple[Slot, ...]:
    """Sorts the slots and drops repeats. Two different prices for one moment are an error."""
    ordered: list[Slot] = []
    for slot in sorted(slots, key=lambda slot: slot.start_s):
        if slot.end_s <= slot.start_s:
            raise InputError(f"the slot from {iso(slot.start_s)} must end after it starts")
        if not ordered or slot.start_s >= ordered[-1].end_s:
            ordered.append(slot)
        elif slot.price_per_kwh != ordered[-1].price_per_kwh:
            raise InputError(f"slots overlap: there are two different prices for {iso(slot.start_s)}")
        elif slot.end_s > ordered[-1].end_s:
            ordered.append(Slot(ordered[-1].end_s, slot.end_s, slot.price_per_kwh))
    return tuple(ordered)


def iso(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat()
