"""Turns what chargers say about their meters into the energy of one transaction."""

import math
from collections.abc import Iterator
from typing import Any

REGISTER = "Energy.Active.Import.Register"
WH_PER_UNIT = {"Wh": 1, "kWh": 1000}


def registers_wh(meter_values: list[dict[str, Any]]) -> Iterator[int]:
    """One reading for each moment that has one. Timestamps are not used: chargers' clocks are often wrong."""
    for moment in meter_values:
        by_phase = {
            sample.get("phase", "")[:2]: value_wh
            for sample in moment["sampledValue"]
            if (value_wh := _sample_wh(sample)) is not None
        }
        if by_phase:
            total_wh = by_phase.get("", sum(by_phase.get(phase, 0) for phase in ("L1", "L2", "L3")))
            yield math.floor(round(total_wh, 3))


def _sample_wh(sample: dict[str, str]) -> float | None:
    if sample.get("measurand", REGISTER) != REGISTER or sample.get("format") == "SignedData":
        return None
    if sample.get("location") in ("Inlet", "EV"):  # the grid's side, or the car's own count
        return None
    try:
        value_wh = float(sample["value"]) * WH_PER_UNIT[sample.get("unit", "Wh")]
    except (ValueError, KeyError):
        return None
    return value_wh if 0 <= value_wh < 1e15 else None


def delivered_wh(register_wh: int, start_wh: int, so_far_wh: int) -> int:
    """A register counts the meter's lifetime or this transaction alone, and does not say which.

    The meaning nearer to the energy so far wins. So a lifetime reading just under `start_wh` comes out
    just under 0, and not as a lifetime's energy.
    """
    return min(register_wh - start_wh, register_wh, key=lambda energy_wh: abs(energy_wh - so_far_wh))
