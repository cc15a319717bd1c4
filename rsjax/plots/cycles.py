"""Default curves by rating, and a history of defaults with the economy's regimes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.extras import require
from rsjax.plots.canvas import INK, Target, canvas
from rsjax.plots.regimes import LONGEST_NAME, regime_colours, regime_key

LINE_STYLES = ("-", "--", ":", "-.")


def plot_default_curves(
    target: Target,
    times: np.ndarray,
    curves: np.ndarray,
    ratings: Sequence[str],
    regimes: Sequence[str],
) -> Any:
    """Draw probabilities of default, with a colour for each rating and a style for each regime."""
    line = require("matplotlib.lines", "plot").Line2D
    shown = np.unique(np.linspace(0, len(regimes) - 1, len(LINE_STYLES)).round().astype(int))
    styles = dict(zip(shown, LINE_STYLES, strict=False))
    with canvas(target, "Probability of default", [["curves"]], (9, 5.5)) as axes:
        panel = axes["curves"]
        handles: list[Any] = []
        for rating, colour in enumerate(regime_colours(len(ratings))):
            for regime, style in styles.items():
                panel.plot(times, 100 * curves[:, rating, regime], style, color=colour)
            handles.insert(0, line([], [], color=colour, label=ratings[rating][:LONGEST_NAME]))
        if len(regimes) > 1:
            labels = {style: f"From {regimes[n][:LONGEST_NAME]}" for n, style in styles.items()}
            handles += [line([], [], color=INK, ls=ls, label=text) for ls, text in labels.items()]
        panel.set(title="Cumulative, %", xlabel="Years from today", xlim=(0, times[-1]))
        _in_decades(panel, 100 * curves)
        panel.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5))
    return panel


def plot_default_history(
    target: Target,
    title: str,
    edges: np.ndarray,
    rates: tuple[np.ndarray, np.ndarray],
    occupation: np.ndarray,
    regimes: Sequence[str],
) -> Any:
    """Draw each period's default rate, observed and fitted, above its time in each regime."""
    observed, fitted = rates
    middles = (edges[1:] + edges[:-1]) / 2
    rows = [["defaults"], ["regimes"]]
    with canvas(target, title, rows, (10, 5.5), sharex=True, height_ratios=(3, 2)) as axes:
        panel = axes["defaults"]
        panel.plot(middles, 100 * observed, "o", color=INK, markersize=4, label="Observed")
        panel.stairs(100 * fitted, edges, baseline=None, color=regime_colours(2)[0], label="Fitted")
        panel.set(title="Defaults in a period, % of all obligors", ylim=(0, None))
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))

        shares = 100 * np.vstack([occupation, occupation[-1:]]).T
        below = axes["regimes"]
        below.stackplot(edges, shares, colors=regime_colours(len(regimes)), step="post")
        below.set(title="Expected time in each regime, %", xlim=edges[[0, -1]], ylim=(0, 100))
        below.xaxis.get_major_locator().set_params(integer=True)
        below.grid(False)
        regime_key(below, regimes)
    return panel


def _in_decades(panel: Any, percents: np.ndarray) -> None:
    """Use a logarithmic axis, on which the best ratings can be told apart too."""
    if percents.max() > 0:
        panel.set_yscale("log")
        panel.set_ylim(max(percents.min(), 1e-3 * min(percents.max(), 1)), 1.3 * percents.max())
        panel.yaxis.set_major_formatter("{x:,g}")
        panel.yaxis.set_minor_formatter("")
