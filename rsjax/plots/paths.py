"""Simulated paths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsjax.extras import require
from rsjax.plots.canvas import GREY, INK, Target, canvas
from rsjax.plots.regimes import regime_colours, regime_key

PATHS_DRAWN = 12


def plot_paths(
    target: Target,
    title: str,
    times: np.ndarray,
    regimes: np.ndarray,
    default_times: np.ndarray,
    names: Sequence[str],
    series: Mapping[str, np.ndarray],
) -> Any:
    """Draw a few paths of each series over the spread of all, and the share in each regime."""
    colours = regime_colours(len(names))
    rows = [[name] for name in (*series, "shares")]
    with canvas(target, title, rows, (10, 1 + 2.7 * len(rows)), sharex=True) as axes:
        segments = require("matplotlib.collections", "plot").LineCollection
        for name, values in series.items():
            band = np.quantile(values, [0.05, 0.95], axis=0)
            axes[name].fill_between(
                times, *band, color=GREY, alpha=0.15, lw=0, label="90 % of paths"
            )
            for line, states in zip(values[:PATHS_DRAWN], regimes, strict=False):
                points = np.column_stack([times, line])
                steps = np.stack([points[:-1], points[1:]], axis=1)
                axes[name].add_collection(segments(steps, colors=colours[states[1:]], lw=1))
            ends = np.searchsorted(times, default_times[:PATHS_DRAWN])
            if len(lost := np.flatnonzero(ends < len(times))):
                marks = times[ends[lost]], values[lost, ends[lost]]
                axes[name].plot(*marks, "x", color=INK, label="Default")
            axes[name].plot(times, values.mean(axis=0), color=INK, linewidth=2, label="Mean")
            axes[name].yaxis.set_major_formatter("{x:,.10g}")
            axes[name].set_title(
                f"{name}: {min(PATHS_DRAWN, len(values))} paths, coloured by regime"
            )
        alive = default_times[:, None] > times
        shares = [((regimes == regime) & alive).mean(axis=0) for regime in range(len(names))]
        *_, defaulted = axes["shares"].stackplot(
            times, 100 * np.array([*shares, 1 - alive.mean(axis=0)]), colors=[*colours, INK]
        )
        defaulted.set_label("Defaulted")
        regime_key(axes["shares"], names, [defaulted])
        axes["shares"].set(title="Share of all paths, %", xlabel="Years", ylim=(0, 100))
        axes["shares"].set_xlim(times[0], times[-1])
        for name in series:
            axes[name].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return axes[rows[0][0]]
