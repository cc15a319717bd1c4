"""Turning rows of a scenario table into a batch of models. A bad row affects no other."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rsjax.book.key_rates import knots_of, triangles
from rsjax.errors import InputError, InputWarning, warn
from rsjax.io.reading import quoted
from rsjax.io.tables.blocks import Block, Column
from rsjax.model.coefficients import array_of, generator_like
from rsjax.model.curve import Curve
from rsjax.model.fields import FACTOR_FIELDS, FIELDS, IN_FACTOR
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.rate_factor import HullWhite
from rsjax.model.rate_matrix import off_diagonal, with_diagonal
from rsjax.model.regimes import ROUNDING, probabilities_of, read_regime
from rsjax.scenarios.columns import (
    CREDIT,
    CURVE,
    OPERATIONS,
    SPREAD,
    Change,
    ScenarioColumns,
    Vocabulary,
)
from rsjax.text.numbers import SCALES, is_missing, parse_number

Faults = dict[int, str]
"""Why each bad row is bad, by its index in the block."""

RANGES = FIELDS | FACTOR_FIELDS
RANGES[SPREAD] = FIELDS["rate"]._replace(like_percent=0.5)
RANGES[CURVE] = FIELDS["rate"]._replace(like_percent=0.5)
NO_CHANGE = {"set": "", "scale": ": write 1 for no change", "shift": ": write 0 for no change"}


@dataclass(frozen=True)
class Scenarios:
    """A block's models, and the probabilities of their current regimes.

    A row in `faults` holds the base model, so that the batch keeps its shape and can be priced.

    Attributes:
        models: The batch. In a market it has all but what is in `credit`.
        credit: The `CREDIT` fields that change and that `models` do not hold, as rows × issuers ×
            regimes. One issuer stands for all if they are alike.
    """

    models: Model
    credit: dict[str, np.ndarray]
    probabilities: np.ndarray
    ids: list[str] | None
    faults: Faults
    warnings: list[str]


@dataclass(frozen=True)
class ScenarioReader:
    """Applies a table's columns to a base model and its regimes' probabilities.

    Attributes:
        model: One issuer's model or a market. Its curve has a knot at each of `key_times`.
        targets: A mask of the issuers for each target of a column.
        key_times: The tenors between which key rates are shifted.
        has_pool_claims: Whether the book has tranches or baskets, for which no hazard may be
            negative.
    """

    model: Model | Portfolio
    probabilities: tuple[float, ...]
    vocabulary: Vocabulary
    columns: ScenarioColumns
    decimal: str
    targets: Mapping[str, np.ndarray] = field(default_factory=dict)
    key_times: tuple[float, ...] = ()
    has_pool_claims: bool = False

    def __post_init__(self) -> None:
        for change in self.columns.changes:
            if change.field not in (SPREAD, CURVE) and array_of(self.model, change.field) is None:
                remedy = f"Add {change.field} to the model file"
                if change.field in FACTOR_FIELDS:
                    remedy = "Pass --rate-volatility"
                raise InputError(
                    f"Scenario column {quoted(change.header)} changes {change.field}, but the "
                    f"model has none. {remedy}."
                )
            is_multiplied = any((factors != 1).any() for factors in self._hazard_factors)
            if is_multiplied and change.field == "hazard" and change.operation != "scale":
                whose = "issuer's scale or" if isinstance(self.model, Portfolio) else "model's"
                warn(
                    f"Scenario column {quoted(change.header)} changes the hazard rates before the "
                    f"{whose} hazard profile multiplies them. hazard_scale and spread_shift do "
                    "not depend on that."
                )

    def unchanged(self) -> Scenarios:
        """Return one scenario that changes nothing, in the form that the table's take."""
        fields = {change.field: self._base(change.field)[None] for change in self.columns.changes}
        return self._scenarios(fields, np.array([self.probabilities]), None, {}, [])

    def read(self, block: Block) -> Scenarios:
        """Return the block's scenarios."""
        cells, faults = block.cells()
        count = len(block.rows)
        fields: dict[str, np.ndarray] = {}
        diagonals = []
        for change in sorted(self.columns.changes, key=self._precedence):
            numbers = _numbers(cells[change.column], change, self.decimal, faults)
            if change.field not in fields:
                fields[change.field] = np.repeat(self._base(change.field)[None], count, axis=0)
            if len(change.regimes) == 2 and change.regimes[0] == change.regimes[1]:
                diagonals.append((change, numbers))
            elif change.field == CURVE:
                fields[CURVE] += numbers[:, None] * self._triangle(change)
            elif change.target is None:
                _apply(fields[change.field], change, numbers)
            else:
                aimed = fields[change.field][:, self.targets[change.target]]
                _apply(aimed, change, numbers)
                fields[change.field][:, self.targets[change.target]] = aimed
        if "generator" in fields:
            fields["generator"] = off_diagonal(fields["generator"])
        for change, numbers in diagonals:
            _check_diagonal(fields["generator"], change, numbers, faults)
        cautions = [self._check(name, values, block, faults) for name, values in fields.items()]
        if SPREAD in fields:
            cautions.append(self._check_spreads(fields, block, faults))
        probabilities = self._probabilities(cells, count, faults)
        ids = None if self.columns.id is None else _texts(cells[self.columns.id])
        for name, values in fields.items():
            values[list(faults)] = self._base(name)
        return self._scenarios(fields, probabilities, ids, faults, [*filter(None, cautions)])

    def _scenarios(
        self, fields: dict[str, np.ndarray], probabilities: np.ndarray, *rest: Any
    ) -> Scenarios:
        credit = {name: fields.pop(name) for name in CREDIT if self._is_by_issuer(name, fields)}
        return Scenarios(self._models(fields, len(probabilities)), credit, probabilities, *rest)

    def _is_by_issuer(self, field: str, among: Any = CREDIT) -> bool:
        return field in among and (field == SPREAD or isinstance(self.model, Portfolio))

    def _precedence(self, change: Change) -> tuple[int, float]:
        """Put a column for fewer issuers later in its operation, so that what it sets holds."""
        size = np.inf if change.target is None else self.targets[change.target].sum()
        return OPERATIONS.index(change.operation), -size

    def _base(self, field: str) -> np.ndarray:
        """Return a field's values in the base model. Those of the curve are its shifts."""
        if field == CURVE:
            return np.zeros(knots_of(self.model).shape)
        values = np.zeros(1) if field == SPREAD else np.asarray(array_of(self.model, field))
        if not self._is_by_issuer(field):
            return values
        values = np.atleast_2d(values)
        is_aimed = any(c.target and c.field == field for c in self.columns.changes)
        issuers = self.model.size if is_aimed else len(values)  # type: ignore[union-attr]
        return np.broadcast_to(values, (issuers, self.model.regimes))

    def _triangle(self, change: Change) -> np.ndarray:
        """Return how far each of the curve's zero rates rises with a column's key rate."""
        weights = triangles(np.asarray(knots_of(self.model)), np.array(self.key_times))
        return weights[:, self.key_times.index(change.tenor)]

    @cached_property
    def _hazard_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest factor on each issuer's hazard rates, over all times."""
        profile = array_of(self.model, "hazard_profile")
        factors = np.atleast_2d(1.0 if profile is None else np.asarray(profile))
        factors = factors * np.asarray(getattr(self.model, "scale", 1.0)).reshape(-1, 1)
        return factors.min(axis=1, keepdims=True), factors.max(axis=1, keepdims=True)

    def _of_issuer(self, marked: np.ndarray) -> str:
        """Name the first issuer that is marked in issuers × regimes, if the issuers differ."""
        if len(marked) == 1 or not isinstance(self.model, Portfolio):
            return ""
        return f" of {quoted(issuer_names(self.model)[int(marked.any(axis=1).argmax())])}"

    def _check_spreads(
        self, fields: Mapping[str, np.ndarray], block: Block, faults: Faults
    ) -> str | None:
        """Record the rows whose spreads cannot move as asked, and describe the first in doubt.

        A bond or a swap has a price even if the hazard is below 0 in a calm regime, so all spreads
        can tighten by one amount. An issuer must keep some spread, though.
        """
        shift = fields[SPREAD]
        hazard, loss = (
            values.reshape(len(values), -1, self.model.regimes)
            for values in (fields.get(name, self._base(name)[None]) for name in ("hazard", "loss"))
        )
        least, most = (hazard * loss * factors + shift for factors in self._hazard_factors)
        negative = (least < 0) & (shift < 0)
        no_spread = (most < 0).all(axis=-1, keepdims=True)
        for marked, complaint in (
            ((loss == 0) & (shift != 0), "cannot move, since the loss is 0"),
            (no_spread, "falls below 0 in every regime: shift it less, or use hazard_scale"),
            (
                negative & self.has_pool_claims,
                "falls below 0 in some regime, which a pool's claims do not allow: use "
                "hazard_scale",
            ),
        ):
            for row in np.flatnonzero(marked.any(axis=(1, 2))).tolist():
                faults.setdefault(row, f"the spread{self._of_issuer(marked[row])} {complaint}")
        for row in np.flatnonzero(negative.any(axis=(1, 2))).tolist():
            if row not in faults:
                return (
                    f"row {block.rows[row]}: the spread{self._of_issuer(negative[row])} falls "
                    "below 0 in some regimes or years. It is priced so, and moves by the whole "
                    "shift. hazard_scale keeps every spread positive."
                )
        return None

    def _check(self, field: str, values: np.ndarray, block: Block, faults: Faults) -> str | None:
        """Record the rows that are out of range, and describe the first that looks like percent."""
        spec = RANGES[field]
        table = values.reshape(len(values), -1)

        def describe(row: int, marked: np.ndarray) -> str:
            index = np.unravel_index(marked[row].argmax(), values.shape[1:])[-2:]
            owner = ""
            if self._is_by_issuer(field):
                index = index[1:]
                owner = self._of_issuer(marked[row].reshape(values.shape[1:]))
            name = {SPREAD: "spread_shift", CURVE: "a key rate's shift"}.get(field)
            name = name or "_".join([field, *(self.vocabulary.names[regime] for regime in index)])
            return f"{name}{owner} is {table[row, marked[row].argmax()]:g}"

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
        model = market_of(self.model)
        if "generator" in fields:
            changed["generator"] = generator_like(model, with_diagonal(fields["generator"]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # `_check` has warned, naming the row.
            if CURVE in fields:
                assert model.curve is not None
                rates = np.asarray(model.curve.zero_rates) + fields[CURVE]
                changed[CURVE] = Curve(np.asarray(model.curve.times), rates)
            if fields.keys() & IN_FACTOR:
                terms: dict[str, Any] = {
                    name: changed.pop(field, self._base(field)) for field, name in IN_FACTOR.items()
                }
                changed["rate_factor"] = HullWhite(**terms)
            return model.replace(**changed)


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
            found = f"{quoted(cell)}, which is not a number"
            if is_missing(cell):
                found = f"missing{NO_CHANGE[change.operation]}"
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
