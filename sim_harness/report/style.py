"""The look that all figures share. They are drawn without pyplot, so no screen is needed."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib

# This is Okabe and Ito's palette, which stays distinct with colour blindness.
COLOURS = {
    "joap": "#0072b2",
    "wait_limit": "#009e73",
    "greedy": "#e69f00",
    "qba": "#cc79a7",
    "current": "#1f2933",
    "flat": "#6b7280",
}
ACCENT, INK, FAINT = "#d55e00", "#1f2933", "#e4e7eb"


def styled() -> AbstractContextManager[Any]:
    settings: Any = {
        "figure.constrained_layout.use": True,
        "font.size": 10,
        "svg.fonttype": "none",
        "svg.hashsalt": "stationd",
        "text.color": INK,
        "axes.labelcolor": "#52606d",
        "axes.edgecolor": "#9aa5b1",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.grid.axis": "y",
        "axes.axisbelow": True,
        "axes.titlesize": 11,
        "axes.formatter.useoffset": False,
        "grid.color": FAINT,
        "xtick.color": "#52606d",
        "ytick.color": "#52606d",
        "lines.linewidth": 1.8,
        "legend.frameon": False,
        "legend.handlelength": 1.4,
        "legend.columnspacing": 1.0,
    }
    return matplotlib.rc_context(settings)
