"""The colours and labels of regimes, and a line for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.extras import require
from rsjax.model.regimes import FEW_REGIMES, regimes_shown
from rsjax.plots.canvas import COLOURS

LONGEST_NAME = 30


def regime_colours(count: int) -> np.ndarray:
    """Return a colour for each regime, from calm to distress."""
    colors = require("matplotlib.colors", "plot")
    return colors.LinearSegmentedColormap.from_list("regimes", COLOURS)(np.linspace(0, 1, count))


def regime_key(panel: Any, names: Sequence[str], others: Sequence[Any] = ()) -> None:
    """Explain the regimes' colours beside a panel: in a legend, or a colour bar if they are many.

    `others` are further handles for the legend.
    """
    colours = regime_colours(len(names))
    handles = list(others)
    if len(names) <= FEW_REGIMES:
        patch = require("matplotlib.patches", "plot").Patch
        pairs = zip(names, colours, strict=True)
        handles += [patch(color=colour, label=_label(name)) for name, colour in pairs]
    else:
        colors = require("matplotlib.colors", "plot")
        scale = require("matplotlib.cm", "plot").ScalarMappable(
            colors.Normalize(-0.5, len(names) - 0.5), colors.ListedColormap(colours)
        )
        place = panel.inset_axes((1.015, 0.2 * bool(others), 0.015, 1 - 0.2 * bool(others)))
        bar = panel.figure.colorbar(scale, cax=place, label="Regime")
        ticks = _evenly(len(names), 5)
        bar.set_ticks(ticks, labels=[names[tick][:LONGEST_NAME] for tick in ticks])
    if handles and len(names) <= FEW_REGIMES:
        panel.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5))
    elif handles:
        panel.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.06))


def regime_lines(
    panel: Any, x: np.ndarray, lines: np.ndarray, names: Sequence[str], current: int
) -> None:
    """Draw a line for each regime, with the current one in bold. Of many, draw a few."""
    colours = regime_colours(len(names))
    for regime in regimes_shown(len(names), current):
        now = regime == current
        label = _label(names[regime]) + " (now)" * now
        panel.plot(x, lines[regime], color=colours[regime], lw=2.6 if now else 1.2, label=label)


def _label(name: str) -> str:
    return f"Regime {name[:LONGEST_NAME]}"


def _evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
