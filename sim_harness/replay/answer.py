"""The one sentence that answers "did it earn me more?". The terminal and the report both give it."""

from sim_harness.replay.outcomes import CURRENT, Outcome
from sim_harness.replay.table import gain, number, period


def baseline_name(baseline: Outcome) -> str:
    return (
        f"your own price of {baseline.price_per_kwh:g}"
        if baseline.policy == CURRENT
        else "the best flat price"
    )


def answer(
    lead: Outcome, baseline: Outcome, days: float, currency: str, earned: str = "would have earned"
) -> str:
    """Compares the cash margins of two runs. The wait penalty is left out, since it is paid to nobody."""
    divisor, per = period(days)
    ours, theirs = (float(each.result.margin) / divisor for each in (lead, baseline))
    if not lead.result.energy_kwh:
        why = "turned every car away" if lead.result.arrivals else "had no cars"
        return f"Nobody would have charged: the station {why}."
    rounds_to_zero = not float(number(ours - theirs).replace(",", ""))
    if rounds_to_zero:
        return f"stationd {earned} you the same cash as {baseline_name(baseline)}."
    # A share of next to nothing would mislead.
    share = f" ({gain(ours, theirs).lstrip('-')})" if theirs > 0 and 0 <= ours <= 3 * theirs else ""
    amount = f"{number(abs(ours - theirs))} {currency}{share} {'more' if ours > theirs else 'less'}"
    in_cash = f"{per} in cash" if days >= 1 else "in cash"
    return f"stationd {earned} you {amount} {in_cash} than {baseline_name(baseline)}."
