"""A replay's totals as rows of text, for the terminal and the report."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from sim_harness.replay.outcomes import CURRENT, FLAT
from sim_harness.runs import Result

RECORDED = "recorded"  # This names the row of what a journal recorded.


def number(value: float, signed: bool = False) -> str:
    """Formats a number to about three figures, whatever the currency and the size of the station."""
    digits = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{value:{'+' if signed else ''}z,.{digits}f}"


def span(days: float) -> str:
    for unit, in_a_day in (("day", 1), ("hour", 24), ("minute", 1440), ("second", 86_400)):
        if (count := round(days * in_a_day, 1)) >= 1:
            return f"{count:,g} {unit}{'' if count == 1 else 's'}"
    return "under a second"


def gain(profit: float, baseline: float) -> str:
    """Formats the gain as a percentage, or as an amount where there is a loss or no baseline profit."""
    if baseline > 0 and profit >= 0:
        return f"{profit / baseline - 1:+z.1%}"
    return number(profit - baseline, signed=True)


def period(days: float) -> tuple[float, str]:
    """Returns the divisor for totals, and the words for it. Less than a day is not scaled up to a day."""
    return (days, "a day") if days >= 1 else (1, "in all")


def arrivals(results: Sequence[Result]) -> str:
    fewest, most = (pick(each.arrivals for each in results) for pick in (min, max))
    return f"{most:,} arrivals" if fewest == most else f"{fewest:,} to {most:,} arrivals"


def rows(results: Sequence[Result], days: float) -> list[list[str]]:
    """Returns the headings and a row for each result. Columns with nothing to show are left out."""
    divisor, _ = period(days)
    profits = {each.policy: float(each.profit) / divisor for each in results}
    baselines = [name for name in (CURRENT, FLAT) if name in profits]
    some_stay_away = any(each.stayed_away for each in results)
    headings = ["policy", "profit", *(f"over {name}" for name in baselines), "cash margin", "kWh"]
    has_peak = any(each.peak_kw is not None for each in results)
    has_unmet = any(each.unmet_kwh for each in results)
    headings += ["unmet kWh"] * has_unmet
    headings += ["peak kW", "peak cost"] * has_peak
    table = [[*headings, *["stayed away"] * some_stay_away, "served", "mean wait", "p95 wait"]]
    for each in results:
        profit, away = profits[each.policy], each.stayed_away
        peak_cost = float(each.peak_cost) / divisor
        peak = ["", ""] if each.peak_kw is None else [number(each.peak_kw), number(peak_cost)]
        away_share = "" if each.policy == RECORDED else f"{away / (away + each.arrivals or 1):.1%}"
        table.append(
            [
                each.policy,
                number(profit),
                *("" if each.policy == name else gain(profit, profits[name]) for name in baselines),
                number(float(each.margin) / divisor),
                number(float(each.energy_kwh) / divisor),
                *[number(float(each.unmet_kwh) / divisor)] * has_unmet,
                *peak * has_peak,
                *[away_share] * some_stay_away,
                f"{(each.admitted - each.gave_up) / each.arrivals:.1%}" if each.arrivals else "",
                f"{each.mean_wait_s / 60:,.1f} min",
                f"{each.p95_wait_s / 60:,.1f} min",
            ]
        )
    return table


def print_table(table: Sequence[Sequence[str]], text_columns: Sequence[int] = (0,)) -> None:
    headings, *body = table
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        drawn.add_column(heading, justify="left" if index in text_columns else "right", overflow="fold")
    for row in body:
        drawn.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 140
    console.print(drawn)
