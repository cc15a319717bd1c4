"""Turning rows of a scenario table into a batch of models. A bad row affects no other."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsjax.errors import InputError, InputWarning, warn
from rsjax.io.reading import quoted
from rsjax.io.tables.blocks import Block, Column
from rsjax.model.coefficients import array_of, generator_like
from rsjax.model.fields import FACTOR_FIELDS, FIELDS, IN_FACTOR
from rsjax.model.model import Model
from rsjax.model.rate_factor import HullWhite
from rsjax.model.rate_matrix import off_diagonal, with_diagonal
from rsjax.model.regimes import ROUNDING, probabilities_of, read_regime
from rsjax.scenarios.columns import Change, ScenarioColumns, Vocabulary
from rsjax.text.numbers import SCALES, is_missing, parse_number

Faults = dict[int, str]
"""Why each bad row is bad, by its index in the block."""


@dataclass(frozen=True)
class Scenarios:
    """A block's models, and the probabilities of their current regimes.

    A row in `faults` holds the base model, so that the batch keeps its shape and can be priced.
    """

    models: Model
    probabilities: np.ndarray
    ids: list[str] | None
    faults: Faults
    warnings: list[str]


@dataclass(frozen=True)
class ScenarioReader:
    """Applies a table's columns to a base model and its regimes' probabilities."""

    model: Model
    probabilities: tuple[float, ...]
    vocabulary: Vocabulary
    columns: ScenarioColumns
    decimal: str

    def __post_init__(self) -> None:
        for change in self.columns.changes:
            if array_of(self.model, change.field) is None:
                remedy = f"Add {change.field} to the model file"
                if change.field in FACTOR_FIELDS:
                    remedy = "Pass --rate-volatility"
                raise InputError(
                    f"Scenario column {quoted(change.header)} changes {change.field}, but the "
                    f"model has none. {remedy}."
                )
            profiled = self.model.hazard_profile is not None and change.field == "hazard"
            if profiled and change.operation != "scale":
                warn(
                    f"Scenario column {quoted(change.header)} changes the hazard rates before the "
                    "model's hazard profile multiplies them. hazard_scale does not depend on that."
                )

    def read(self, block: Block) -> Scenarios:
        """Return the block's scenarios."""
        cells, faults = block.cells()
        count = len(block.rows)
        fields: dict[str, np.ndarray] = {}
        diagonals = []
        for change in self.columns.changes:
            numbers = _numbers(cells[change.column], change, self.decimal, faults)
            if change.field not in fields:
                fields[change.field] = np.repeat(self._base(change.field)[None], count, axis=0)
            if len(change.regimes) == 2 and change.regimes[0] == change.regimes[1]:
                diagonals.append((change, numbers))
            else:
                _apply(fields[change.field], change, numbers)
        if "generator" in fields:
            fields["generator"] = off_diagonal(fields["generator"])
        for change, numbers in diagonals:
            _check_diagonal(fields["generator"], change, numbers, faults)
        cautions = [self._check(name, values, block, faults) for name, values in fields.items()]
        probabilities = self._probabilities(cells, count, faults)
        ids = None if self.columns.id is None else _texts(cells[self.columns.id])
        for name, values in fields.items():
            values[list(faults)] = self._base(name)
        return Scenarios(
            self._models(fields, count), probabilities, ids, faults, [*filter(None, cautions)]
        )

    def _base(self, field: str) -> np.ndarray:
        return np.asarray(array_of(self.model, field))

    def _check(self, field: str, values: np.ndarray, block: Block, faults: Faults) -> str | None:
        """Record the rows that are out of range, and describe the first that looks like percent."""
        spec = (FIELDS | FACTOR_FIELDS)[field]
        table = values.reshape(len(values), -1)

        def describe(row: int, marked: np.ndarray) -> str:
            index = np.unravel_index(marked[row].argmax(), values.shape[1:])[-2:]
            name = "_".join([field, *(self.vocabulary.names[regime] for regime in index)])
            return f"{name} is {table[row, marked[row].argmax()]:g}"

        for marked, complaint in (
            (table < spec.least, "which is negative"),
            (table > spec.most, "which is above 1: give 0.4 for 40 %"),
            (~np.isfinite(table), "which is not finite"),
        ):
            for row in np.flatnonzero(marked.any(axis=1)).tolist():
                faults.setdefault(row, f"{describe(row, marked)}, {complaint}")
        large = abs(table) >= spec.like_percent
        for row in np.flatnonzero(large.any(axis=1)).tolist():
            if row not in faults:
                return (
                    f"row {block.rows[row]}: {describe(row, large)}, which looks like percent. "
                    "Give decimals, or put (%) in the header."
                )
        return None

    def _probabilities(self, cells: Sequence[Column], count: int, faults: Faults) -> np.ndarray:
        """Return the probability that each regime is the current one, in each row."""
        base = np.tile(self.probabilities, (count, 1))
        if self.columns.regime is not None:
            texts = _texts(cells[self.columns.regime])
            known = {text: self._current(text) for text in set(texts)}
            for row, text in enumerate(texts):
                if known[text] is None:
                    faults.setdefault(
                        row,
                        f"regime is {quoted(text)}: give its name, or 0 to "
                        f"{self.model.regimes - 1}, or a probability for each",
                    )
            indices = {text: index for index, text in enumerate(known)}
            distinct = np.array(
                [probabilities or self.probabilities for probabilities in known.values()]
            )
            return distinct.reshape(-1, self.model.regimes)[[indices[text] for text in texts]]
        if not self.columns.probabilities:
            return base
        probabilities = np.column_stack(
            [
                _numbers(cells[change.column], change, self.decimal, faults)
                for change in self.columns.probabilities
            ]
        )
        totals = probabilities.sum(axis=1, keepdims=True)
        wrong = (probabilities.min(axis=1) < 0) | (abs(totals[:, 0] - 1) > ROUNDING)
        for row in np.flatnonzero(wrong).tolist():
            given = ", ".join(f"{probability:g}" for probability in probabilities[row])
            faults.setdefault(row, f"the probabilities are {given}: give decimals that add up to 1")
        return np.divide(probabilities, totals, out=base, where=~wrong[:, None])

    def _current(self, cell: str) -> tuple[float, ...] | None:
        """Return the probabilities that a cell gives, or None if it gives none."""
        current = self.vocabulary.regime(cell)
        try:
            if current is None:
                current = read_regime(cell, self.model, "regime")
        except InputError:
            return None
        return tuple(probabilities_of(current, self.model.regimes))

    def _models(self, fields: dict[str, np.ndarray], count: int) -> Model:
        # Tiling the rate gives the model its batch axis, even if only the regime changes.
        changed: dict[str, object] = {"rate": np.tile(self._base("rate"), (count, 1)), **fields}
        if "generator" in fields:
            changed["generator"] = generator_like(self.model, with_diagonal(fields["generator"]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # `_check` has warned, naming the row.
            if fields.keys() & IN_FACTOR:
                terms: dict[str, Any] = {
                    name: changed.pop(field, self._base(field)) for field, name in IN_FACTOR.items()
                }
                changed["rate_factor"] = HullWhite(**terms)
            return self.model.replace(**changed)


def _numbers(cells: Column, change: Change, decimal: str, faults: Faults) -> np.ndarray:
    """Convert a column to decimals, with a fault for each cell that is no finite number."""
    numbers = _plain_numbers(cells, decimal) * change.unit
    for row in np.flatnonzero(~np.isfinite(numbers)).tolist():
        cell = str(cells[row])
        value, unit = parse_number(cell, decimal) or (np.nan, "unreadable")
        if unit is None or unit in SCALES:
            numbers[row] = value * (SCALES[unit] if unit else change.unit)
        else:
            numbers[row] = 0.0
            found = "missing" if is_missing(cell) else f"{quoted(cell)}, which is not a number"
            faults.setdefault(row, f"{change.header} is {found}")
    return numbers


def _plain_numbers(cells: Column, decimal: str) -> np.ndarray:
    """Convert the cells that `float` accepts, which is fast, and leave NaN for the others."""
    if isinstance(cells, np.ndarray):
        return cells.astype(float)
    if decimal == ",":
        cells = ["" if "." in cell else cell.replace(",", ".") for cell in cells]
    if "_" not in "".join(cells):  # Python reads 1_0 as ten.
        try:
            return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            pass
    return np.fromiter(map(_float_or_nan, cells), float, len(cells))


def _float_or_nan(cell: str) -> float:
    try:
        return np.nan if "_" in cell else float(cell)
    except ValueError:
        return np.nan


def _texts(cells: Column) -> list[str]:
    return [
        str(cell).strip() for cell in (cells.tolist() if isinstance(cells, np.ndarray) else cells)
    ]


def _apply(values: np.ndarray, change: Change, numbers: np.ndarray) -> None:
    """Set, scale or shift the entries of `values` that a column names, in place."""
    index: tuple = (..., *change.regimes)
    part = values[index]
    numbers = numbers.reshape(-1, *[1] * (part.ndim - 1))
    with np.errstate(all="ignore"):
        if change.operation == "scale":
            part *= numbers
        elif change.operation == "shift":
            part += numbers
        else:
            part[...] = numbers


def _check_diagonal(rates: np.ndarray, change: Change, numbers: np.ndarray, faults: Faults) -> None:
    """Check a given diagonal entry of the generator, which must be minus its row's other rates."""
    exits = rates[..., change.regimes[0], :].sum(axis=-1).reshape(len(rates), -1)[:, 0]
    for row in np.flatnonzero(abs(numbers + exits) > 2e-4 + 1e-3 * abs(exits)).tolist():
        faults.setdefault(
            row, f"{change.header} is {numbers[row]:g}, but its row's rates make it {-exits[row]:g}"
        )
