"""What an experiment reports, and the drawing of it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from msgspec import Struct

from sim_harness.report.style import ACCENT, COLOURS, INK, styled

BEST = " at its best price"
_OTHER_COLOURS = (COLOURS["joap"], ACCENT, COLOURS["flat"], INK)


class Row(Struct):
    quantity: str
    paper: float | None  # This is None where the paper gives no number.
    ours: float
    unit: str = "%"


class Panel(Struct):
    title: str
    x_label: str
    y_label: str
    x: Sequence[float] | Sequence[str]  # Labels in place of numbers make the panel a bar chart.
    series: dict[str, list[float]]
    scale: Literal["linear", "log"] = "linear"


class Experiment(Struct):
    name: str
    title: str
    method: str
    rows: list[Row]
    reason: str  # This explains why our numbers differ from the paper's.
    panels: list[Panel]


def percent_over(value: float, baseline: float) -> float:
    return 100 * (value / baseline - 1) if baseline > 0 else float("nan")


def _bars(axes: Axes, panel: Panel, colours: list[str]) -> None:
    places, width = np.arange(len(panel.x)), 0.84 / len(panel.series)
    floor = -0.3 * max(map(max, panel.series.values()))
    for index, (name, values) in enumerate(panel.series.items()):
        at = places + (index + 0.5) * width - 0.42
        alpha = 0.5 if name.endswith(BEST) else 1
        axes.bar(at, np.maximum(values, floor), width, color=colours[index], alpha=alpha, label=name)
        for x, value in zip(at, values, strict=True):
            if value < floor:  # The bar is cut off and labelled, so that the others can still be compared.
                axes.text(x, floor, f" {value:,.0f}", rotation=90, ha="center", va="bottom", fontsize=7.5)
    axes.set_xticks(places, list(map(str, panel.x)))


def _lines(axes: Axes, panel: Panel, colours: list[str]) -> None:
    for (name, values), colour in zip(panel.series.items(), colours, strict=True):
        if name == "simulation":
            axes.plot(panel.x, values, "o", color=INK, markerfacecolor="none", label=name)
        else:
            axes.plot(panel.x, values, "--" if name.endswith(BEST) else "-", color=colour, label=name)
    axes.set_yscale(panel.scale)
    if panel.scale == "linear":
        axes.set_ylim(0, 1.06 * max(map(max, panel.series.values())))


def draw(experiment: Experiment, path: Path) -> None:
    with styled():
        figure = Figure((10, 3.7))
        figure.suptitle(experiment.title, fontweight="bold")
        row = figure.subplots(1, len(experiment.panels), squeeze=False)[0]
        for axes, panel in zip(row, experiment.panels, strict=True):
            taken = [COLOURS.get(name) for name in panel.series]
            others = (colour for colour in _OTHER_COLOURS if colour not in taken)
            colours = [COLOURS.get(name.removesuffix(BEST)) or next(others) for name in panel.series]
            (_bars if isinstance(panel.x[0], str) else _lines)(axes, panel, colours)
            axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        figure.savefig(path, dpi=110)
