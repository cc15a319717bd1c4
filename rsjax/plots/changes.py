"""The parts of a change in value, as a waterfall chart."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsjax.plots.canvas import COLOURS, GREY, INK, Target, canvas


def plot_changes(target: Target, title: str, parts: Mapping[str, float]) -> Any:
    """Draw each part from where the last one ended, and then their sum. Return the axes."""
    steps = np.array([*parts.values()])
    ends = steps.cumsum()
    heights = np.append(steps, ends[-1])
    places = np.arange(len(heights))
    colours = [*(COLOURS[0] if step >= 0 else COLOURS[-1] for step in steps), INK]
    number = "z,.0f" if abs(heights).max() >= 1e3 else "z,.4g"
    with canvas(target, title, [["parts"]], (7.5, 4.2)) as panels:
        panel = panels["parts"]
        panel.use_sticky_edges = False
        bars = panel.bar(places, heights, 0.6, np.append(ends - steps, 0), color=colours)
        panel.bar_label(bars, [format(height, number) for height in heights], padding=3)
        panel.hlines(ends, places[:-1], places[1:], color=GREY, lw=0.8)
        panel.axhline(0, color=INK, lw=0.8)
        panel.set_xticks(places, [*(name.title() for name in parts), "Change"])
        panel.yaxis.set_major_formatter(f"{{x:{number}}}")
        panel.grid(False, axis="x")
        panel.margins(y=0.12)
        panel.set_ylabel("Gain")
    return panel
