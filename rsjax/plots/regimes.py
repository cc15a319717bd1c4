"""The colours and labels of regimes, and a line for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.extras import require
from rsjax.plots.canvas import COLOURS


def regime_colours(count: int) -> np.ndarray:
    """Return a colour for each regime, from calm to distress."""
    colors = require("matplotlib.colors", "plot")
    return colors.LinearSegmentedColormap.from_list("regimes", COLOURS)(np.linspace(0, 1, count))


def regime_labels(names: Sequence[str]) -> list[str]:
    """Return the regimes' entries in a legend."""
    return [f"Regime {name[:30]}" for name in names]


def regime_lines(
    panel: Any, x: np.ndarray, lines: np.ndarray, names: Sequence[str], current: int
) -> None:
    """Draw a line for each regime, with the current regime's in bold."""
    labels = regime_labels(names)
    for regime, (line, colour) in enumerate(zip(lines, regime_colours(len(lines)), strict=True)):
        now = regime == current
        panel.plot(
            x, line, color=colour, lw=2.6 if now else 1.2, label=labels[regime] + " (now)" * now
        )
