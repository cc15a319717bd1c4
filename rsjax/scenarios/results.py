"""The tables of scenarios' results: prices, and profit and loss by group and by issuer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rsjax.scenarios.parts import Part
from rsjax.workflows.books import HeldBook, Totals

OWN_COLUMNS = ("row", "scenario", "value", "error")


def column_names(ids: Sequence[str], others: Sequence[str] = OWN_COLUMNS) -> list[str]:
    """Name a column after each instrument, adding " #N" to a name that is already taken."""
    taken = set(others)
    names = []
    for position, name in enumerate(ids, 1):
        while name in taken:
            name = f"{name} #{position}"
        taken.add(name)
        names.append(name)
    return names


@dataclass(frozen=True)
class Results:
    """Turns the values that are kept of each scenario, its prices and then its value, into tables.

    Attributes:
        base: Those values if nothing changes, or None if no profit or loss is wanted.
        sizes: What each row gains if its quoted price rises by 1.
        values: What each row is worth if nothing changes.
    """

    held: HeldBook
    names: Sequence[str]
    base: np.ndarray | None = None
    sizes: np.ndarray | None = None
    values: np.ndarray | None = None

    def totals(self, values: np.ndarray) -> dict[str, Totals]:
        """Return the `value` and the `change` of the groups and issuers, with scenarios last."""
        assert self.base is not None and self.values is not None
        changes = ((values - self.base)[:, :-1] * self.sizes).T
        return self.held.totals({"value": self.values[:, None] + changes, "change": changes})

    def columns(self, part: Part) -> dict[str, Any]:
        """Return a row for each scenario: its labels, its values, its changes and its error."""
        errors: list[str | None] = [None] * len(part.rows)
        for fault in part.faults:
            errors[fault.row - part.rows.start] = fault.reason
        columns = _labels(part) | dict(zip(self.names, part.values.T, strict=True))
        if self.base is not None:
            changes = [part.values[:, -1] - self.base[-1]]
            if self.held.groups:
                changes += [*self.totals(part.values)["groups"].sums["change"]]
            columns |= dict(zip(self._change_names, changes, strict=True))
        return columns | {"error": errors}

    def long_columns(self, key: str, part: Part) -> dict[str, Any]:
        """Return a row for each scenario and each of the "groups" or the "issuers"."""
        names, sums = self.totals(part.values)[key]
        labels = {name: np.repeat(cells, len(names)) for name, cells in _labels(part).items()}
        figures = {name: values.T.ravel() for name, values in sums.items()}
        return labels | {"name": [*names] * len(part.rows)} | figures

    @cached_property
    def _change_names(self) -> list[str]:
        groups = dict.fromkeys(self.held.groups or ())
        return column_names(["change", *(f"change:{name}" for name in groups)], self.names)


def _labels(part: Part) -> dict[str, Any]:
    """Return each scenario's number, and its identifier if it has one."""
    numbers = {"row": np.arange(part.rows.start, part.rows.stop)}
    return numbers if part.ids is None else numbers | {"scenario": part.ids}
