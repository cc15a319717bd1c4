"""A fit to a whole market."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsjax.plots.canvas import COLOURS, GREY, INK, Target, canvas

MOST_NAMED = 10
"""With more groups than this, their shapes are drawn in grey and are not named."""


def plot_market(
    target: Target,
    title: str,
    quotes: Mapping[str, np.ndarray],
    edges: np.ndarray,
    groups: np.ndarray,
    shapes: np.ndarray,
) -> Any:
    """Draw the rows of a market's fit, and each group's shape. The last shape is the common one."""
    years = quotes["maturity"]
    aside = quotes["set_aside"] != ""
    dots = {"markersize": 6 if len(years) < 200 else 2.5, "color": COLOURS[0], "alpha": 0.6}
    with canvas(target, title, [["spreads", "shapes"], ["errors", "shapes"]], (11, 6)) as axes:
        spreads = axes["spreads"]
        spreads.plot(years[~aside], quotes["spread_bp"][~aside], ".", label="Fitted", **dots)
        if aside.any():
            outside = (years[aside], quotes["spread_bp"][aside])
            spreads.plot(*outside, "x", color=COLOURS[2], label="Set aside")
            spreads.legend()
        low, high = spreads.dataLim.intervaly
        if high > 30 * max(low, 10):  # A narrower range may hold only one power of ten to label.
            spreads.set_yscale("symlog", linthresh=10, linscale=0.3)
        spreads.yaxis.set_major_formatter("{x:,g}")
        spreads.set_title("Spread over the risk-free value, bp")

        axes["errors"].plot(years[~aside], quotes["error_bp"][~aside], ".", **dots)
        axes["errors"].axhline(0, color=INK, linewidth=0.8)
        axes["errors"].set(title="Model less market, bp", xlabel="Years to maturity")

        *others, common = shapes
        for name, shape in zip(groups, others, strict=False):
            style = {"label": name} if len(others) <= MOST_NAMED else {"color": GREY, "alpha": 0.5}
            axes["shapes"].stairs(shape, edges, baseline=None, **style)
        axes["shapes"].stairs(common, edges, baseline=None, color=INK, linewidth=2.5, label="All")
        axes["shapes"].set(title="Shape of the hazard profile", xlabel="Years")
        axes["shapes"].set_ylim(bottom=0)
        axes["shapes"].legend()
    return spreads
