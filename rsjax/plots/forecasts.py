"""A forecast of a spread and of the regime."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsjax.plots.canvas import COLOURS, INK, Target, canvas
from rsjax.plots.regimes import regime_colours, regime_key


def plot_forecast(
    target: Target,
    title: str,
    times: np.ndarray,
    mean: np.ndarray,
    quantiles: Mapping[float, np.ndarray],
    probabilities: np.ndarray,
    names: Sequence[str],
) -> Any:
    """Draw the mean inside the band of the quantiles, above the regimes' probabilities."""
    order = np.argsort(times)
    years = times[order]
    lines = {level: 1e4 * quantiles[level][order] for level in sorted(quantiles, reverse=True)}
    rows = [["spread"], ["regimes"]]
    with canvas(target, title, rows, (9, 5.5), sharex=True, height_ratios=(2, 1)) as axes:
        panel = axes["spread"]
        panel.plot(years, 1e4 * mean[order], ".-", color=INK, linewidth=2, label="Mean")
        for level, line in lines.items():
            style = "-" if level == 0.5 else "--" if level > 0.5 else ":"
            panel.plot(years, line, style, color=COLOURS[0], label=f"{100 * level:.6g} % quantile")
        band = (lines[min(lines)], lines[max(lines)])
        panel.fill_between(years, *band, color=COLOURS[0], alpha=0.12, lw=0)
        panel.set(title="Spread, bp", ylim=(0, None))
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))

        shares = 100 * probabilities[order].T
        axes["regimes"].stackplot(years, shares, colors=regime_colours(len(names)))
        axes["regimes"].set(title="Probability of each regime, %", xlabel="Years", ylim=(0, 100))
        axes["regimes"].margins(x=0)
        regime_key(axes["regimes"], names)
    return panel
