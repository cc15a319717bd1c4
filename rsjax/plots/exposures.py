"""A netting set's exposure through time."""

from typing import Any

import numpy as np

from rsjax.plots.canvas import COLOURS, GREY, Target, canvas


def plot_exposure(
    target: Target,
    title: str,
    level: float,
    times: np.ndarray,
    expected: np.ndarray,
    negative: np.ndarray,
    potential: np.ndarray,
) -> Any:
    """Draw our exposure above the axis, and the counterparty's exposure to us below it."""
    with canvas(target, title, [["exposure"]], (9, 4.8)) as axes:
        panel = axes["exposure"]
        panel.plot(times, potential, color=COLOURS[2], label=f"Potential, at {100 * level:.6g} %")
        panel.plot(times, expected, color=COLOURS[0], label="Expected, discounted")
        panel.fill_between(times, expected, color=COLOURS[0], alpha=0.15, lw=0)
        panel.plot(times, -negative, color=GREY, label="The counterparty's, expected")
        panel.fill_between(times, -negative, color=GREY, alpha=0.15, lw=0)
        panel.set(xlabel="Years")
        panel.yaxis.set_major_formatter("{x:z,.10g}")
        panel.margins(x=0)
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3)
    return panel
