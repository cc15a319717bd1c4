"""A history of quotes, with its hazard rate and its regimes."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.model.regimes import FEW_REGIMES
from rsjax.plots.canvas import COLOURS, INK, Target, canvas
from rsjax.plots.regimes import regime_colours, regime_key


def plot_history(
    target: Target,
    title: str,
    dates: Sequence[datetime.date] | np.ndarray,
    probabilities: np.ndarray,
    names: Sequence[str],
    hazards: np.ndarray,
    spreads: tuple[str, np.ndarray, np.ndarray],
) -> Any:
    """Draw a named spread, in the market and then in the model, above each date's regime.

    A few regimes are shown by their probabilities, and many by the path of the hazard rate.
    """
    name, market, model = spreads
    days = dates if isinstance(dates, np.ndarray) else np.array(dates, "M8[h]")
    edges = np.concatenate([days[:1], days[:-1] + np.diff(days) / 2, days[-1:]])
    few = len(names) <= FEW_REGIMES
    rows = [["spread"], ["regimes"]]
    size, heights = ((11, 5), (4, 1)) if few else ((11, 6), (3, 2))
    with canvas(target, title, rows, size, sharex=True, height_ratios=heights) as axes:
        panel = axes["spread"]
        panel.plot(days, 1e4 * market, color=INK, linewidth=1.3, label="Market")
        panel.plot(days, 1e4 * model, color=COLOURS[0], lw=1.1, ds="steps-mid", label="Model")
        panel.set_title(f"{name}, bp" + ", over the likeliest regime" * few)
        if few:
            _shade_regimes(panel, edges, probabilities)
            _stack_probabilities(axes["regimes"], edges, probabilities)
            regime_key(panel, names, panel.get_legend_handles_labels()[0])
        else:
            _draw_hazard(axes["regimes"], days, probabilities, names, hazards)
            panel.legend()
        axes["regimes"].set_xlim(edges[[0, -1]])
    return panel


def _shade_regimes(panel: Any, edges: np.ndarray, probabilities: np.ndarray) -> None:
    colours = regime_colours(probabilities.shape[1])
    likeliest = probabilities.argmax(axis=1)
    starts = np.flatnonzero(np.diff(likeliest, prepend=-1))
    for start, end in zip(starts, [*starts[1:], len(likeliest)], strict=True):
        panel.axvspan(edges[start], edges[end], color=colours[likeliest[start]], alpha=0.22, lw=0)


def _stack_probabilities(panel: Any, edges: np.ndarray, probabilities: np.ndarray) -> None:
    steps = 100 * np.vstack([probabilities, probabilities[-1:]]).T
    panel.stackplot(edges, steps, colors=regime_colours(len(steps)), step="post")
    panel.set(title="Probability of each regime, %", ylim=(0, 100))
    panel.grid(False)


def _draw_hazard(
    panel: Any,
    days: np.ndarray,
    probabilities: np.ndarray,
    names: Sequence[str],
    hazards: np.ndarray,
) -> None:
    """Draw the hazard rate's mean and its 90 % range, over a line at each regime's."""
    percents = 100 * hazards
    order = np.argsort(percents)
    cumulative = probabilities[:, order].cumsum(axis=1)
    low, high = (percents[order][(cumulative >= level).argmax(axis=1)] for level in (0.05, 0.95))
    for percent, colour in zip(percents, regime_colours(len(names)), strict=True):
        panel.axhline(percent, color=colour, lw=0.9, alpha=0.7)
    panel.fill_between(days, low, high, step="mid", color=INK, alpha=0.15, lw=0)
    panel.plot(days, probabilities @ percents, color=INK, lw=1.3, ds="steps-mid")
    panel.set(title="Hazard rate, % a year, with its 90 % range")
    panel.grid(False)
    if percents.min() > 0:
        panel.set_yscale("log")
        panel.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        panel.yaxis.set_major_formatter("{x:,g}")
        panel.yaxis.set_minor_formatter("")
    regimes = panel.secondary_yaxis("right")
    regimes.set_yticks(percents, names)
    regimes.minorticks_off()
    regimes.tick_params(labelsize=8, length=0)
    regimes.spines["right"].set_visible(False)
    regimes.set_ylabel("Regime")
