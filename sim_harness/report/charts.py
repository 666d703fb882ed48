"""The report's charts, as inline SVG. None of their text comes from the user but the currency's code.

Each chart's function draws on the axes that it is given, and returns the caption.
"""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import compress
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sim_harness.replay.outcomes import DROVE_ON, GAVE_UP, Outcome
from sim_harness.replay.table import number, period, span
from sim_harness.report.study import Study
from sim_harness.report.style import ACCENT, COLOURS, INK, styled
from sim_harness.world.traffic import DAY_S
from stationd.model.erlang import Floats

_POINTS = 400  # A line has this many points, since more would only add bytes.
_STAYED_AWAY = "stayed away"
_REASONS = {
    "gate": ("gate shut", "#56b4e9"),
    "wait": ("wait too long", "#8e6bbf"),
    "full": ("car park full", ACCENT),
    "closed": ("closed", INK),
    DROVE_ON: ("price too high", "#e69f00"),
    "no_plug": ("no such plug", "#cc79a7"),
    GAVE_UP: ("would not wait", "#009e73"),
    _STAYED_AWAY: ("stayed away", "#f0c566"),
}


class Chart(NamedTuple):
    title: str
    caption: str
    svg: str


def _shown(study: Study) -> list[Outcome]:
    """Returns the policy asked about, any better one, and the baseline. The rest would swamp the scale."""
    best = max(study.policies, key=study.profit)
    return [study.lead, *([] if best is study.lead else [best]), study.flat]


def _percent(share: float, _: object) -> str:
    return f"{100 * share:g}%"


def _span_s(study: Study) -> tuple[float, float]:
    return study.skip_days * DAY_S, study.scenario.traffic.days * DAY_S


def _label_time_axis(axes: Axes, length_s: float) -> float:
    """Labels the axis in a unit that suits its length, and returns that unit in seconds."""
    units = (("days", DAY_S), ("hours", 3600), ("minutes", 60))
    name, unit_s = next((unit for unit in units if length_s >= 3 * unit[1]), ("seconds", 1))
    axes.set_xlabel(f"{name} since the start")
    axes.margins(x=0)
    return unit_s


def _profit(axes: Axes, study: Study) -> str:
    profits = [study.profit(each) for each in study.outcomes]
    # A ruinous policy is cut off, so that the others can still be compared.
    floor = -0.5 * max(profits) if max(profits) > 0 else min(profits)
    names = [each.policy for each in study.outcomes]
    axes.barh(names, np.maximum(profits, floor), 0.65, color=[COLOURS[name] for name in names])
    for row, profit in enumerate(profits):
        label = number(profit) + (" (off the scale)" if profit < floor else "")
        axes.annotate(label, (max(profit, 0), row), (4, 0), textcoords="offset points", va="center")
    _style_horizontal_bars(axes, f"{study.currency} {period(study.days)[1]}")
    peak = ", that of the peak," if study.has_peak else ""
    return f"Takings without VAT, less the cost of energy{peak} and the wait penalty."


def _style_horizontal_bars(axes: Axes, label: str) -> None:
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.grid(True, axis="x")
    axes.margins(x=0.15)
    axes.set_xlabel(label)


def _gain(axes: Axes, study: Study) -> str:
    from_s, to_s = _span_s(study)
    times_s, unit_s = np.linspace(from_s, to_s, _POINTS), _label_time_axis(axes, to_s - from_s)

    def so_far(outcome: Outcome) -> Floats:
        trace, peak_costs = outcome.trace, np.linspace(0, float(outcome.result.peak_cost), _POINTS)
        profits = np.append(0, (trace.profit * (trace.at_s >= from_s)).cumsum())
        return np.asarray(profits[trace.at_s.searchsorted(times_s, "right")] - peak_costs)

    for each in [*_shown(study), *filter(None, [study.current])]:
        gains = so_far(each) - so_far(study.flat)
        axes.plot(times_s / unit_s, gains, color=COLOURS[each.policy], label=each.policy)
    axes.set_ylabel(f"{study.currency} more than flat")
    peak = " The peak's cost is spread evenly." if study.has_peak else ""
    return f"A steady climb is a gain to count on. A few jumps are a gain from a few unusual days.{peak}"


def _prices(axes: Axes, study: Study) -> str:
    from_s, to_s = _span_s(study)
    to_s = min(to_s, from_s + 7 * DAY_S)
    plans, unit_s = study.lead.trace.plans, _label_time_axis(axes, to_s - from_s)
    times_s = np.linspace(from_s, to_s, 7 * 96, endpoint=False)
    _, prices, costs = plans[np.maximum(plans[:, 0].searchsorted(times_s, "right") - 1, 0)].T
    colour, policy = COLOURS[study.lead.policy], study.lead.policy
    axes.step(times_s / unit_s, prices, where="post", color=colour, label=policy, linewidth=1.3)
    axes.axhline(study.flat.price_per_kwh or 0, color=COLOURS["flat"], label="flat", linestyle="--")
    axes.step(times_s / unit_s, costs, where="post", color=ACCENT, label="energy cost", linewidth=1.3)
    axes.set_ylim(bottom=min(costs.min(), 0))
    axes.set_ylabel(f"{study.currency} a kWh")
    which = "The first week. " if study.days > 7 else ""
    return f"{which}Posted prices include VAT. A gap in the line is a time when the station was closed."


def _waits(axes: Axes, study: Study) -> str:
    waits_s = {
        each.policy: np.sort(
            each.trace.wait_s[(each.trace.at_s >= _span_s(study)[0]) & (each.trace.wait_s >= 0)]
        )
        for each in _shown(study)
    }
    longest_s = max([np.quantile(each, 0.995) for each in waits_s.values() if len(each)], default=0) or 600
    name, unit_s = ("minutes", 60) if longest_s > 180 else ("seconds", 1)
    limits_s = np.linspace(0, longest_s, _POINTS // 2)
    for policy, waits in waits_s.items():
        longer = (len(waits) - waits.searchsorted(limits_s, "right")) / max(len(waits), 1)
        axes.plot(limits_s / unit_s, longer, color=COLOURS[policy], label=policy)
    axes.set(xlabel=name, ylabel="waited longer", xlim=(0, longest_s / unit_s), ylim=(0, None))
    axes.yaxis.set_major_formatter(_percent)
    return "The share of admitted drivers who waited longer than this for a port."


def _turned_away(axes: Axes, study: Study) -> str:
    from_s, names = _span_s(study)[0], [each.policy for each in study.outcomes]
    counts = [
        Counter(compress(each.trace.reasons, each.trace.at_s >= from_s))
        + Counter({_STAYED_AWAY: each.result.stayed_away})
        for each in study.outcomes
    ]
    cars = np.array([each.total() or 1 for each in counts])
    left = np.zeros(len(names))
    for reason in sorted({reason for each in counts for reason in each} - {"admitted"}):
        label, colour = _REASONS.get(reason, (reason, COLOURS["flat"]))
        shares = np.array([each[reason] for each in counts]) / cars
        axes.barh(names, shares, 0.65, left, color=colour, label=label)
        left += shares
    axes.barh(names, 0)
    for row, share in enumerate(left):
        axes.annotate(f"{share:.1%}", (share, row), (4, 0), textcoords="offset points", va="center")
    _style_horizontal_bars(axes, "of all drivers")
    axes.set_xlim(0, max(left.max() * 1.2, 0.01))
    axes.xaxis.set_major_formatter(_percent)
    return "By cause, with those whom the price kept away. Each is taken to be lost, and never to try again."


def _load(axes: Axes, study: Study) -> str:
    (from_s, to_s), settings = _span_s(study), study.scenario.settings
    if by_hour := study.days >= 2:
        edges_s, zone = np.arange(from_s, to_s + 1, 900), ZoneInfo(settings.station.timezone)
        start_s = study.scenario.traffic.start_wall_s
        bins = np.array([datetime.fromtimestamp(start_s + at_s, zone).hour for at_s in edges_s[:-1]])
        places = np.arange(25.0)
        axes.set(xlabel="hour of the day", xticks=range(0, 25, 6), xlim=(0, 24))
    else:
        edges_s, bins = np.linspace(from_s, to_s, 49), np.arange(48)
        places = edges_s / _label_time_axis(axes, to_s - from_s)
    peaks = []
    for each in _shown(study):
        load_kw = each.trace.load.means_kw(edges_s)
        means_kw = np.bincount(bins, load_kw) / np.bincount(bins)
        axes.stairs(
            means_kw, places, baseline=None, color=COLOURS[each.policy], label=each.policy, linewidth=1.8
        )
        peaks.append(f"{each.policy} {number(each.result.peak_kw or load_kw.max())} kW")
    if limit_kw := settings.station.max_power_kw:
        axes.axhline(limit_kw, color=ACCENT, label="limit", linestyle="--", linewidth=1.3)
    axes.set(ylabel="kW", ylim=(0, None))
    highest = "Highest quarter of an hour" if by_hour else "Highest"
    if study.has_peak:
        highest = f"Highest mean over {span(settings.tariff.peak_period_s / DAY_S)}, as billed"
    return f"Mean power drawn. {highest}: {', '.join(peaks)}."


def _connection(axes: Axes, study: Study) -> str:
    assert study.sizes
    (divisor, per), found, colour = period(study.days), study.sizes, COLOURS[study.lead.policy]
    profits = {limit_kw: float(each.profit) / divisor for limit_kw, each in found.results.items()}
    axes.plot(list(profits), list(profits.values()), color=colour, marker="o", markersize=4)
    best = profits[found.best_kw]
    good_kw = found.good_kw
    label = (
        f"best: {good_kw[0]:g} kW" if len(good_kw) == 1 else f"as good: {good_kw[0]:g} to {good_kw[-1]:g} kW"
    )
    axes.plot(good_kw, [profits[each] for each in good_kw], "o", color=ACCENT, markersize=8, label=label)
    if found.own_kw:
        axes.axvline(found.own_kw, color=COLOURS["flat"], label="your limit", linestyle="--", linewidth=1.3)
    axes.set(xlabel="limit, kW", ylabel=f"{study.currency} {per}", xlim=(0, None))
    # A ruinous limit is cut off, so that the others can still be compared.
    if is_cut := best > 0 and min(profits.values()) < -best:
        axes.set_ylim(-best, 1.15 * best)
    return f"Profit after the peak's cost.{' The worst losses are off the scale.' * is_cut}"


_CHARTS: dict[str, Callable[[Axes, Study], str]] = {
    "Profit": _profit,
    "The gain as it builds up": _gain,
    "Price against cost": _prices,
    "Waits": _waits,
    "Drivers who did not charge": _turned_away,
    "Load": _load,
}


def _inline(figure: Figure, name: str) -> str:
    """Returns the figure as SVG without a file's prologue, and with ids that stay unique in a page."""
    text = io.StringIO()
    figure.savefig(text, format="svg", transparent=True)
    svg = text.getvalue()
    view = re.findall(r'viewBox="[^"]*"', svg)[0]
    body = re.sub(r' id="\w+\.?\w*_\d+"|<style.*?</style>', "", svg.partition("</metadata>")[2], flags=re.S)
    body = re.sub(r'( id="|href="#|url\(#)', rf"\1{name}-", body)
    body = re.sub(r"font-family: [^;\"]*;? ?", "", body)
    body = re.sub(r"(\d\.\d\d)\d{4}\b", r"\1", re.sub(r"\s+", " ", body))
    return f'<svg {view} role="img" aria-labelledby="{name}">{body}'


def _drawn(title: str, draw: Callable[[Axes, Study], str], study: Study) -> tuple[str, Chart]:
    """Draws a chart, and returns the id that its heading must have, with the chart."""
    name = f"chart{draw.__name__.replace('_', '-')}"
    with styled():
        figure = Figure((4.2, 2.7))
        caption = draw(axes := figure.subplots(), study)
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside upper center", ncols=3, fontsize=9)
        return name, Chart(title, caption, _inline(figure, name))


def charts(study: Study) -> Iterator[tuple[str, Chart]]:
    return (_drawn(title, draw, study) for title, draw in _CHARTS.items())


def connection_chart(study: Study) -> tuple[str, Chart]:
    return _drawn("Profit against the limit", _connection, study)
