"""Says when the replayed days of a log have other traffic than the settings expect, and why."""

from sim_harness.world.traffic import DAY_S, TrafficTrace
from stationd.core.calendar import Calendar
from stationd.settings.rules import Rules

_LAST_DAYS = 91
_CALIBRATE = "stationd-sim calibrate writes settings that fit it."


def misfit_notes(rules: Rules, log: TrafficTrace, from_day: float, to_day: float) -> list[str]:
    """Returns a note if the replayed days' traffic is over a third off the settings'.

    At a factor of two the note becomes a warning with the likely cause: holes in the log, traffic that
    changes, or settings for another site.
    """
    calendar, days = Calendar(rules), to_day - from_day
    expected = sum(calendar.arrivals_per_hour(log.start_wall_s + at_s) for at_s in range(0, DAY_S, 60)) / 60

    def cars_on(first_day: float, last_day: float) -> list[float]:
        """Lists the day of each car that came in this span."""
        return [car.at_s // DAY_S for car in log.cars if first_day <= car.at_s / DAY_S < last_day]

    def fits(cars_a_day: float, within: float = 2) -> bool:
        return cars_a_day / within <= expected <= cars_a_day * within

    cars = cars_on(from_day, to_day)
    logged = len(cars) / days
    found = f"The settings expect {expected:,.1f} cars a day, but the log brings {logged:,.1f}"
    if fits(logged):
        return [] if fits(logged, 4 / 3) else [f"{found}; {_CALIBRATE}"]
    last_days, active_days = min(_LAST_DAYS, log.days / 2), len(set(cars))
    lately, overall = len(cars_on(log.days - last_days, log.days)) / last_days, len(log.cars) / log.days
    if not cars or (days - active_days >= days / 3 and len(cars) / active_days >= 3):
        why = (
            f"{days - active_days:,.0f} of these {days:,.0f} days have no car. The record has holes, or "
            "wrong dates (see --date-order and --swap-day-month); replay a part without holes."
        )
    elif fits(overall) or fits(lately):
        why = (
            f"Its traffic changes: {overall:,.1f} a day over all its {log.days:,.0f} days, and "
            f"{lately:,.1f} over the last {last_days:,.0f}. Choose days with --skip-days and --max-days."
        )
    else:
        why = (
            f"Neither does the rest of it fit: the settings are for another site or --where, and {_CALIBRATE}"
        )
    return [f"Warning: t{found[1:]} on the replayed days, so the results mislead. {why}"]
