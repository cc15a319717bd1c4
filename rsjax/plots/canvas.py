"""The axes, style and colours that all figures share. matplotlib is imported on first use."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

from rsjax.extras import require

Target: TypeAlias = Any
"""Where to draw: an empty matplotlib figure, axes for the main panel alone, or None for pyplot."""

INK, GREY = "#1d2733", "#8a939e"
# From calm to distress, and distinct to readers who confuse red and green.
COLOURS = ("#2a7fb8", "#e8a33d", "#c8372d")
STYLE = {
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.titleweight": "bold",
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "text.parse_math": False,  # Users' names may hold dollar signs.
    "text.usetex": False,
}


def house_style() -> AbstractContextManager[None]:
    """Return the context in which figures are drawn and saved."""
    return require("matplotlib", "plot").rc_context(STYLE)


def blank_figure() -> Any:
    """Return a figure that needs neither pyplot nor a display."""
    return require("matplotlib.figure", "plot").Figure(layout="constrained")


@contextmanager
def canvas(
    target: Target, title: str, rows: list[list[str]], size: tuple[float, float], **options: Any
) -> Iterator[dict[str, Any]]:
    """Give named axes, laid out in rows. The first is the main panel.

    If the target is one pair of axes, it is the main panel, and the others are never shown.
    """
    with house_style():
        main_only = isinstance(target, require("matplotlib.axes", "plot").Axes)
        if target is None:
            figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
        else:
            figure = blank_figure() if main_only else target
        figure.set_size_inches(size)
        figure.suptitle(title, x=0.01, ha="left")
        panels = figure.subplot_mosaic(rows, **options)
        if main_only:
            panels[rows[0][0]] = target
        yield panels
        if main_only:
            target.set_xlabel(panels[rows[-1][0]].get_xlabel())
