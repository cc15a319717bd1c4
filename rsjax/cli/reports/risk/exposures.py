"""Exposures to several like things, such as key rates or regimes, as columns and as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsjax.cli import layout
from rsjax.cli.layout import Words, amounts
from rsjax.cli.reports.books import largest, money
from rsjax.model.model import Model

MOST_ENTRIES = 16
ENTRIES_SHOWN = 10
"""A report lists this many of the largest entries, if there are more than `MOST_ENTRIES`."""


@dataclass(frozen=True)
class Exposure:
    """Exposures to several like things, with the instruments on the first axis.

    A file has a column `prefix`_`label` for each entry that has a label. The report's headers are
    the labels too, unless `headers` gives others.
    """

    title: str
    prefix: str
    labels: Sequence[str | None]
    values: np.ndarray
    headers: Mapping[str, str] = field(default_factory=dict)

    def entries(self, values: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return the entries that have a label, of its own values or of sums of their rows."""
        values = self.values if values is None else values
        entries = zip(self.labels, values.reshape(len(values), -1).T, strict=True)
        return {label: column for label, column in entries if label is not None}

    def columns(self, values: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return the same under their headers in a file."""
        return {
            f"{self.prefix}_{label.replace(' to ', '_')}" if label else self.prefix: column
            for label, column in self.entries(values).items()
        }

    def table(self, ids: Words) -> list[str]:
        """Set out each instrument and the total, with the same decimals throughout."""
        title, shown = self._shown()
        if not shown:
            return []
        cells = amounts((x for column in shown.values() for x in (*column, column.sum())), 5)
        rows = (cells[start : start + len(ids)] for start in range(0, len(cells), len(ids)))
        headers = (header.replace(" to ", " to\n") for header in shown)
        return layout.table(title, [("Instrument", ids), *zip(headers, rows, strict=True)])

    def total_table(self, header: str) -> list[str]:
        """Set out the book's totals, one below another."""
        title, shown = self._shown()
        gains = money([column.sum() for column in shown.values()])
        return layout.table(title, [(header, Words(shown)), ("Gain", gains)]) if shown else []

    def _shown(self) -> tuple[str, dict[str, np.ndarray]]:
        """Return a title and the entries to print, leaving out what is 0 for all instruments."""
        pairs = [(label, column) for label, column in self.entries().items() if column.any()]
        title = self.title
        if len(pairs) > MOST_ENTRIES:
            title += f": the {ENTRIES_SHOWN} largest of {len(pairs):,}"
            sizes = [abs(column).sum() for _, column in pairs]
            pairs = [pairs[index] for index in sorted(largest(sizes, ENTRIES_SHOWN))]
        return title, {self.headers.get(label, label): column for label, column in pairs}


class Refitted(NamedTuple):
    """What comes of fitting a model to its quotes again.

    Attributes:
        quotes, to_curve: The exposures to those quotes, and to the curve's if it was given.
        plausible: Other models that fit about as well, if any parameter was free.
    """

    quotes: Exposure
    to_curve: np.ndarray | None
    plausible: Model | None
    conventions: dict[str, str]
