"""Reports as lines of plain text, 80 columns wide. Users' text is never read as markup."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click
from rich.cells import cell_len

from rsjax.cli.console import printable

WIDTH = 80
LONGEST_LABEL = 30
GAP = "  "


class Words(list[str]):
    """A column of text, which is aligned left and may be shortened. Other columns are neither."""


def row_names(ids: Sequence[str], maturities: Iterable[float]) -> Words:
    """Name instruments by their identifiers, with the years to maturity where several share one."""
    counts = Counter(ids)
    pairs = zip(ids, maturities, strict=True)
    return Words(
        f"{name} {round(years, 1):g}Y" if counts[name] > 1 else name for name, years in pairs
    )


def fixed(values: Iterable[Any], decimals: int, scale: float = 1.0) -> list[str]:
    """Format a column with so many decimals. What is not finite is left blank."""
    numbers = (float(value) * scale for value in values)
    return [f"{x:z,.{decimals}f}" if math.isfinite(x) else "" for x in numbers]


def amounts(values: Iterable[Any], digits: int = 6) -> list[str]:
    """Format a column of any size, giving its largest entry at least `digits` digits."""
    numbers = [float(value) for value in values]
    largest = max((abs(x) for x in numbers if math.isfinite(x)), default=0.0)
    decimals = digits - 1 - math.floor(math.log10(largest)) if largest > 1e-12 else 2
    return fixed(numbers, min(max(decimals, 0 if largest >= 1e6 else 2), 10))


def heading(text: str) -> list[str]:
    """Return a section's title, bold on a terminal."""
    return [click.style(line, bold=True) for line in paragraph(text)]


def paragraph(text: str, first: str = "", later: str = "") -> list[str]:
    """Wrap text at its spaces."""
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def bullets(title: str, items: Iterable[str]) -> list[str]:
    """Return a list under a title, or nothing if it is empty."""
    lines = [line for item in items for line in paragraph(item, "- ", "  ")]
    return [*heading(title), *lines] if lines else []


def conventions(sources: Mapping[str, Mapping[str, str]]) -> list[str]:
    """Return the conventions used, an item for each input."""
    listed = {name: [f"{k}: {v}" for k, v in used.items()] for name, used in sources.items()}
    return bullets("Conventions", (f"{k.title()}. {'; '.join(v)}." for k, v in listed.items() if v))


def table(title: str, columns: Iterable[tuple[str, Sequence[str]]]) -> list[str]:
    """Set columns side by side, leaving out blank ones. A header may have two lines.

    Columns that do not fit the width continue in another table below, which repeats the first
    column.
    """
    pairs = [
        (name, cells) for index, (name, cells) in enumerate(columns) if not index or any(cells)
    ]
    first, *others = [_column(name, cells) for name, cells in pairs]
    panels = [[first]]
    for column in others:
        used = sum(cell_len(placed[0]) + len(GAP) for placed in panels[-1])
        if len(panels[-1]) > 1 and used + cell_len(column[0]) > WIDTH:
            panels.append([first])
        panels[-1].append(column)
    lines = heading(title)
    for index, panel in enumerate(panels):
        rows = [GAP.join(row).rstrip() for row in zip(*panel, strict=True)]
        if index:
            lines.append("")
        lines += rows if rows[0] else rows[1:]  # The headers' upper line may be blank.
    return lines


def _column(header: str, cells: Sequence[str]) -> list[str]:
    """Return two lines of header, a rule and the cells, all of one width."""
    upper, _, lower = header.rpartition("\n")
    words = isinstance(cells, Words)
    texts = [*map(_label, (upper, lower)), *(map(_label, cells) if words else cells)]
    width = max(map(cell_len, texts))
    texts.insert(2, "-" * width)
    spaces = [" " * (width - cell_len(text)) for text in texts]
    return [t + s if words else s + t for t, s in zip(texts, spaces, strict=True)]


def _label(text: str) -> str:
    """Shorten long text in the middle, since identifiers often differ only at their ends."""
    text = printable(text)
    keep = LONGEST_LABEL // 2 - 1
    while cell_len(text) > LONGEST_LABEL:
        text = f"{text[:keep]}..{text[-keep:]}"
        keep = keep - 1
    return text
