"""Works out a charge's energy from its meter's readings, and the reasons for any doubt.

Meters spike, fall back, begin again and change their unit, and no reading says which has happened. So each
reading is explained in every way that it could have come about, and each way gets penalty points for how odd
it is. An *account* is one explanation for each reading so far. The account with the fewest points is
believed; of two that are equally odd, the smaller bill wins.

For example, 10, 20, 30, 1, 2 is a reset, and is billed as 32. In 10, 90, 11 the 90 is a spike, and is left
out. Readings far above any battery are read as Wh, or as a total of which only the rise counts.
"""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from stationd.metering import reasons
from stationd.metering.steps import (
    BACKLOG_S,
    LEAP_KWH,
    ROUNDING_KWH,
    Count,
    Limits,
    Reading,
    Scale,
    is_too_fast,
    pace,
)

# These are the penalty points. All from RESET on cost more than one false reading and less than two, so a
# reading that needs such an explanation is left out until the next one goes on from it.
AGREES_WITH_OPENING = -0.5
PAST_REQUEST = 1
AFTER_RESTART = 1  # A charger that restarts may well reset its meter, or come back a little behind.
FAST = 2
OTHER_SCALE = 2
FIRST_OTHER_SCALE = 9  # A spike must not pass for the first change of a meter that has kept to one scale.
FALSE_READING = 10
FALSE_FIRST_READING = 11  # No earlier reading contradicts the first one.
RESET = 10.5
LEAP = 12
JUMP = 15
WRONG_UNIT = 16

AFTER_RESET_KWH = 5  # This much may flow between a reset and the next reading, however soon that comes.
SAVED_SHARE = 0.75  # A meter that is saved now and then comes back with at least this share of its count.
FAR_PAST = 1.5  # A charge is far past its request at this multiple of it.
MOST_SCALES, MOST_ACCOUNTS = 4, 12

Explanation = tuple[
    float, Count
]  # An explanation of a reading has its points, and the count that it leads to.


def judge(start: Count, readings: Sequence[Reading], limits: Limits) -> list[Count]:
    """Returns the count after each reading, according to the account with the fewest points."""
    if (counts := _if_all_are_sound(start, readings, limits)) is not None:
        return counts
    accounts: list[tuple[float, list[Count]]] = [(0, [start])]
    for reading in readings:
        longer = [
            (points + more, [*counts, count])
            for points, counts in accounts
            for more, count in _explanations(counts[-1], reading, limits)
        ]
        longer.sort(key=lambda account: (account[0], account[1][-1].energy_kwh))
        distinct: dict[object, tuple[float, list[Count]]] = {}
        for points, counts in longer:
            distinct.setdefault((counts[-1].energy_kwh, counts[-1].scales[:1]), (points, counts))
        accounts = list(distinct.values())[:MOST_ACCOUNTS]
    return accounts[0][1][1:]


def _if_all_are_sound(count: Count, readings: Sequence[Reading], limits: Limits) -> list[Count] | None:
    """Returns the counts without a search if the meter simply rose, as most do. Otherwise returns None."""
    counts = []
    for reading in readings:
        if len(count.scales) != 1 or reading.follows_restart:
            return None
        points, count = next(_steps(count, reading, count.scales[0], limits), (FALSE_READING, count))
        if points > PAST_REQUEST:
            return None
        counts.append(count)
    return counts


def _explanations(count: Count, reading: Reading, limits: Limits) -> Iterator[Explanation]:
    """Yields every explanation of one more reading."""
    if reading.follows_restart:
        count = replace(count, may_reset=True)
    yield _false_reading(count, reading, limits)
    if not count.scales:
        yield 0, _believed(count, reading, Scale(reading.shown_kwh), 0).doubted(reasons.NO_OPENING)
        return
    yield from _steps(count, reading, count.scales[0], limits)
    yield from _other_scales(count, reading, limits)
    yield from _new_scales(count, reading, limits)
    yield from _never_reset(count, reading, limits)
    if reading.is_closing and count.opening_kwh:
        yield from _closing_less_opening(count, reading, count.opening_kwh, limits)


def _believed(count: Count, reading: Reading, scale: Scale, energy_kwh: float) -> Count:
    """Returns the count that accepts this reading, with `scale` as the scale now in use."""
    scales = count.scales
    if scales[:1] != (scale,):
        scales = (scale, *(each for each in scales if each != scale))[:MOST_SCALES]
    return replace(count, scales=scales, last=reading, energy_kwh=energy_kwh, is_up_to_date=True)


def _false_reading(count: Count, reading: Reading, limits: Limits) -> Explanation:
    """Explains the reading as false. That marks the bill as estimated, unless it is a plain spike."""
    step_kwh = count.scales[0].energy_kwh(reading.shown_kwh) - count.energy_kwh if count.scales else 0
    found = pace(count, reading, step_kwh, limits)
    is_spike = found == "impossible" or (found == "leap" and count.energy_kwh > 0)
    points = FALSE_READING if count.energy_kwh else FALSE_FIRST_READING
    return points, replace(count if is_spike else count.doubted(reasons.UNSOUND), is_up_to_date=False)


def _steps(count: Count, reading: Reading, scale: Scale, limits: Limits) -> Iterator[Explanation]:
    """Explains the reading as the meter counting on by `scale`. Yields nothing if that is impossible."""
    energy_kwh = scale.energy_kwh(reading.shown_kwh)
    step_kwh = round(energy_kwh - count.energy_kwh, 9)
    # After a restart a small fall may be a reset, unless the meter ends on the scale that it opened with.
    ends_as_opened = reading.is_closing and 0 < scale.zero_kwh == count.opening_kwh
    least_kwh = 0 if reading.follows_restart and not ends_as_opened else -ROUNDING_KWH
    if step_kwh < least_kwh or (found := pace(count, reading, step_kwh, limits)) == "impossible":
        return
    energy_kwh = max(energy_kwh, 0 if reading.is_closing else count.energy_kwh)
    points = 0 if found == "sound" else LEAP if found == "leap" and not reading.is_closing else FAST
    points += PAST_REQUEST * (count.energy_kwh <= limits.wanted_kwh < energy_kwh)
    yield points, _doubted(count, _believed(count, reading, scale, energy_kwh), found, limits)


def _doubted(count: Count, stepped: Count, found: str, limits: Limits) -> Count:
    """Returns `stepped`, the count after a step from `count`, with the doubts that the step raises."""
    reading, energy_kwh = stepped.last, stepped.energy_kwh
    is_large = found == "leap" or (count.energy_kwh > 0 and energy_kwh > FAR_PAST * limits.wanted_kwh)
    is_too_quick = is_large and is_too_fast(count, reading, round(energy_kwh - count.energy_kwh, 9), limits)
    if reading.is_closing:
        is_too_much = _is_too_much(count, reading, energy_kwh, limits)
        is_too_quick = (is_too_quick and count.energy_kwh > 0) or is_too_much
        if count.may_reset and count.opening_kwh and stepped.scales[0].zero_kwh != count.opening_kwh:
            stepped = stepped.doubted(reasons.OTHER_ZERO)  # A reset at the restart may have gone unnoticed.
    return stepped.doubted(reasons.TOO_FAST) if is_too_quick else stepped


def _is_too_much(count: Count, reading: Reading, energy_kwh: float, limits: Limits) -> bool:
    """Whether the total is too much for both the request and the time, though each step was believable."""
    took_s = reading.at_s - count.started_s
    return took_s >= BACKLOG_S and energy_kwh > max(
        FAR_PAST * limits.wanted_kwh, limits.could_give_kwh(took_s)
    )


def _other_scales(count: Count, reading: Reading, limits: Limits) -> Iterator[Explanation]:
    """Explains the reading as a switch between counting the meter's lifetime and counting this charge."""
    for scale in count.scales[1:]:
        for points, changed in _steps(count, reading, scale, limits):
            if not count.energy_kwh:
                yield points + OTHER_SCALE, changed
            elif points < FAST or reading.is_closing:
                has_changed_before = reasons.OTHER_ZERO in count.doubts
                yield (
                    points + (OTHER_SCALE if has_changed_before else FIRST_OTHER_SCALE),
                    changed.doubted(reasons.OTHER_ZERO),
                )


def _new_scales(count: Count, reading: Reading, limits: Limits) -> Iterator[Explanation]:
    """Explains the reading as a jump of the meter, as a reset, or as being in the wrong unit."""
    scale, energy_kwh = count.scales[0], count.energy_kwh
    shown_kwh, expected_kwh = reading.shown_kwh / scale.divisor, scale.zero_kwh + energy_kwh
    is_saved = reading.follows_restart and SAVED_SHARE * expected_kwh <= shown_kwh < expected_kwh
    jumped = Scale(round(shown_kwh - energy_kwh, 9), scale.divisor)
    yield (
        AFTER_RESTART if is_saved else JUMP,
        _believed(count, reading, jumped, energy_kwh).doubted(reasons.JUMP),
    )

    could_kwh = limits.could_give_kwh(reading.at_s - count.last.earliest_s)
    if shown_kwh < expected_kwh - ROUNDING_KWH and shown_kwh <= min(could_kwh + AFTER_RESET_KWH, LEAP_KWH):
        reset = replace(count.doubted(reasons.RESET), may_reset=False)
        for points, changed in _steps(reset, reading, Scale(-energy_kwh, scale.divisor), limits):
            yield points + (AFTER_RESTART if count.may_reset else RESET), changed

    if scale.divisor == 1:
        yield from _in_wh(count, reading, limits)


def _never_reset(count: Count, reading: Reading, limits: Limits) -> Iterator[Explanation]:
    """Takes back a supposed reset if the meter goes on from where it was: it had only repeated old values."""
    reset_at_kwh = -count.scales[0].zero_kwh
    if reset_at_kwh > 0 and len(count.scales) > 1:
        doubts = tuple(each for each in count.doubts if each != reasons.RESET)
        before = replace(count, energy_kwh=reset_at_kwh, doubts=doubts, scales=count.scales[1:])
        for points, changed in _steps(before, reading, before.scales[0], limits):
            yield max(points, FAST), changed.doubted(reasons.UNSOUND)


def _in_wh(count: Count, reading: Reading, limits: Limits) -> Iterator[Explanation]:
    """Explains a figure that no car could take as being in Wh instead of kWh."""
    energy_kwh = count.energy_kwh
    step_kwh = count.scales[0].energy_kwh(reading.shown_kwh) - energy_kwh
    if pace(count, reading, step_kwh, limits._replace(is_rated=False)) != "impossible":
        return
    # A count that is far too large shows that the readings before were in Wh too.
    could_kwh = limits.could_give_kwh(reading.at_s - count.started_s)
    were_wh = energy_kwh > max(limits.wanted_kwh + LEAP_KWH, could_kwh)
    in_wh = replace(
        count.doubted(reasons.WRONG_UNIT), energy_kwh=energy_kwh / 1000 if were_wh else energy_kwh
    )
    for points, changed in _steps(in_wh, reading, Scale(count.opening_kwh or 0, 1000), limits):
        yield points + (OTHER_SCALE if were_wh else WRONG_UNIT), changed


def _closing_less_opening(
    count: Count, reading: Reading, opening_kwh: float, limits: Limits
) -> Iterator[Explanation]:
    """Explains the energy as the closing reading less the opening one, whatever came in between."""
    scale = Scale(opening_kwh)
    for points, closed in _steps(replace(count, doubts=()), reading, scale, limits):
        yield points + AGREES_WITH_OPENING, closed
    # No meter that began again gets back to so high an opening, so it was the other readings that strayed.
    if (
        opening_kwh > limits.most_kwh
        and 0 < (whole_kwh := scale.energy_kwh(reading.shown_kwh)) < count.energy_kwh - ROUNDING_KWH
    ):
        yield 0, _believed(count, reading, scale, whole_kwh).doubted(reasons.UNSOUND)
