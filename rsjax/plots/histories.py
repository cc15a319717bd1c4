"""A history of quotes, with its regimes."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.plots.canvas import INK, Target, canvas
from rsjax.plots.regimes import regime_colours, regime_labels


def plot_history(
    target: Target,
    title: str,
    dates: Sequence[datetime.date] | np.ndarray,
    probabilities: np.ndarray,
    names: Sequence[str],
    spreads: tuple[str, np.ndarray, np.ndarray],
) -> Any:
    """Draw a named spread, market then model, over each date's likeliest regime and its odds."""
    name, market, model = spreads
    colours = regime_colours(len(names))
    days = dates if isinstance(dates, np.ndarray) else np.array(dates, "M8[h]")
    edges = np.concatenate([days[:1], days[:-1] + np.diff(days) / 2, days[-1:]])
    likeliest = probabilities.argmax(axis=1)
    starts = np.flatnonzero(np.diff(likeliest, prepend=-1))
    rows = [["spread"], ["odds"]]
    with canvas(target, title, rows, (11, 5), sharex=True, height_ratios=(4, 1)) as axes:
        for start, end in zip(starts, [*starts[1:], len(days)], strict=True):
            shade = colours[likeliest[start]]
            axes["spread"].axvspan(edges[start], edges[end], color=shade, alpha=0.22, lw=0)
        axes["spread"].plot(days, 1e4 * market, color=INK, linewidth=1.3, label="Market")
        axes["spread"].plot(
            days, 1e4 * model, color=INK, lw=0.9, alpha=0.45, ds="steps-mid", label="Model"
        )
        axes["spread"].set_title(f"{name}, bp, over the likeliest regime")
        steps = 100 * np.vstack([probabilities, probabilities[-1:]]).T
        axes["odds"].stackplot(
            edges, steps, colors=colours, labels=regime_labels(names), step="post"
        )
        axes["odds"].set(title="Probability of each regime, %", ylim=(0, 100), xlim=edges[[0, -1]])
        axes["odds"].grid(False)
        handles = [h for panel in axes.values() for h in panel.get_legend_handles_labels()[0]]
        axes["spread"].legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5))
    return axes["spread"]
