"""Saving a figure."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rsjax.io.tables.writing import atomic_path
from rsjax.plots.canvas import blank_figure, house_style

DOTS_PER_INCH = 120


@contextmanager
def picture(path: Path) -> Iterator[Any]:
    """Give an empty figure to draw on, and then save it in the format that the suffix names."""
    with house_style():
        figure = blank_figure()
        yield figure
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
