"""The allowance for credit losses of a loan tape: its stages, its totals and its derivatives."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rsjax.cycle.credit_loss import PeriodLosses, losses_from, period_losses, split_loss
from rsjax.cycle.loans import LONGEST_TERM, Loans
from rsjax.cycle.migration import Migration, rating_names, rating_rates
from rsjax.errors import InputError
from rsjax.io.loans.tape import LoanBlock
from rsjax.kernels.compiling import OPTIMISED, quick_jit
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.rate_matrix import off_diagonal
from rsjax.padding import padded

FIGURES = ("loans", "balance", "twelve_month", "lifetime", "allowance")

SIZES = (1 << 10, 1 << 14, 1 << 17)
HORIZONS = (10.0, 40.0, LONGEST_TERM)
"""Blocks are padded to these counts of loans and these terms, so that few programs serve all."""

LOANS_AT_ONCE = SIZES[-1] - 1
"""This leaves room for the loan of no balance that pads the term."""

RISK_TIMES = np.geomspace(1e-3, LONGEST_TERM, 512)
"""The times between which default probabilities are interpolated, to judge a rise in risk."""


class Policy(NamedTuple):
    """How an allowance is measured.

    Attributes:
        today: The probability of each regime.
        loss: The loss given default of loans that have none of their own: one, or one a regime.
        lifetime: Whether stage 1 too has its lifetime loss, as under CECL.
        rise: A loan is in stage 2 if its lifetime default probability is over so many times that
            of its rating at origination.
    """

    today: np.ndarray
    loss: np.ndarray
    lifetime: bool = False
    rise: float = 2.0


class Inputs(NamedTuple):
    """What an allowance is differentiated in. `loss` and `prepayment` are added to each loan's."""

    economy: Any
    generators: Any
    today: Any
    loss: Any
    prepayment: Any


class SharedTable(NamedTuple):
    """A table of losses by period, which serves all the blocks with like schedules and losses.

    A table can take longer to make and to differentiate than a block does. So the blocks add up the
    allowance's derivatives in the table, and the chain rule is applied once, to their sum.

    Attributes:
        slopes: The derivatives in the table so far.
        pull_back: Turns them into derivatives in the inputs.
    """

    table: PeriodLosses
    slopes: PeriodLosses
    pull_back: Callable[[PeriodLosses], Inputs]

    @classmethod
    def of(cls, inputs: Inputs, cycle: Migration, loans: Loans, loss: np.ndarray) -> "SharedTable":
        """Make the table for the first of those blocks."""
        arguments = (inputs, cycle, loans, loss)
        table = jax.device_get(_compiled_table(*arguments))
        pull_back = _compiled_pull_back
        # A traced cycle is solved for the usual speeds alone, and a faster one gives NaN.
        if not np.isfinite(table.lifetime).all():
            table = jax.device_get(_table(*arguments))
            pull_back = _pull_back
        return cls(table, jax.tree.map(np.zeros_like, table), partial(pull_back, *arguments))


class Allowance:
    """Sums the allowance of a tape's blocks, so that no loan need be kept.

    Attributes:
        totals: The `FIGURES` of each "stage", "rating" and "group", by its name.
        risen: How many loans are in stage 2 for a rise in their risk alone.
    """

    def __init__(self, cycle: Migration, policy: Policy) -> None:
        self.cycle = cycle
        self.policy = policy
        self.totals: dict[str, dict[Any, np.ndarray]] = defaultdict(dict)
        self.risen = 0
        self.ratings = (*rating_names(cycle), "default", "unrated")
        arrays = (*_rate_arrays(cycle), policy.today, 0.0, 0.0)
        self._inputs = Inputs(*(np.asarray(array, float) for array in arrays))
        self._slopes = Inputs(*map(np.zeros_like, self._inputs))
        self._sizes: dict[int, tuple[int, float]] = {}
        self._tables: dict[Hashable, SharedTable] = {}

    def add(self, block: LoanBlock) -> dict[str, np.ndarray]:
        """Add a block's loans, and return each one's stage, loss given default and losses."""
        policy = self.policy
        stage = self._stages(block)
        loss = policy.loss[None]
        if not np.isnan(block.loss).all():
            loss = np.where(np.isnan(block.loss)[:, None], loss, block.loss[:, None])
        by_regime = np.broadcast_to(loss, (len(stage), len(policy.today)))
        loss_today = by_regime @ policy.today

        # A loan in stage 3 has defaulted, so it loses its loss given default at once.
        losses = np.tile(loss_today * block.balance, (2, 1))
        defaulted = block.balance * (stage == 3)
        self._slopes.today[:] += defaulted @ by_regime
        self._slopes.loss[...] += defaulted.sum()
        is_lifetime = (stage > 1) | policy.lifetime
        for frequency in np.flatnonzero(np.bincount(block.frequency[stage < 3])).tolist():
            rows = np.flatnonzero((stage < 3) & (block.frequency == frequency))
            losses[:, rows] = self._expected_losses(block, rows, frequency, loss, is_lifetime)

        allowance = np.where(is_lifetime, losses[1], losses[0])
        figures = (np.ones(len(stage)), block.balance, *losses, allowance)
        self._add_totals("stage", (1, 2, 3), stage - 1, figures)
        self._add_totals("rating", self.ratings, block.rating % len(self.ratings), figures)
        if block.groups:
            self._add_totals("group", *block.groups, figures)
        return {
            "stage": stage,
            "loss": loss_today,
            **dict(zip(FIGURES[2:], figures[2:], strict=True)),
        }

    @property
    def total(self) -> dict[str, float]:
        """The `FIGURES` of all the loans."""
        return dict(zip(FIGURES, np.sum([*self.totals["stage"].values()], axis=0), strict=True))

    def by_regime(self) -> np.ndarray:
        """Return the allowance if each regime were today's, with every loan in the same stage."""
        # The allowance is linear in the probabilities, which sum to 1.
        slopes = self._all_slopes().today
        return self.total["allowance"] + slopes - slopes @ self.policy.today

    def derivatives(self) -> dict[str, np.ndarray]:
        """Return the allowance's derivatives, with every loan in the same stage.

        Those in the `switching` rates, and in each regime's `default`, `downgrade` and `upgrade`
        rates, are in the logarithm of the rates. Those in `loss` and `prepayment` are per unit.
        """
        regimes = self.cycle.regimes
        slopes = self._all_slopes()
        switching = off_diagonal(self._inputs.economy * slopes.economy)
        moves = np.asarray(rating_rates(self.cycle)) * slopes.generators
        return {
            "switching": switching.reshape(-1, regimes, regimes).sum(axis=0),
            "default": moves[:, :, -1].sum(axis=1),
            "downgrade": np.triu(moves[:, :-1, :-1]).sum(axis=(1, 2)),
            "upgrade": np.tril(moves[:, :-1, :-1]).sum(axis=(1, 2)),
            "loss": slopes.loss,
            "prepayment": slopes.prepayment,
        }

    def _all_slopes(self) -> Inputs:
        """Return the derivatives in the inputs, with those that come through the tables."""
        while self._tables:
            _, shared = self._tables.popitem()
            _add(self._slopes, _finite(shared.pull_back(shared.slopes)))
        return self._slopes

    def _stages(self, block: LoanBlock) -> np.ndarray:
        """Move to stage 2 the loans whose risk has risen, unless the tape gives their stage."""
        original = block.original_rating
        has_moved = (original != block.rating) & (original >= 0)
        has_moved &= original < len(rating_names(self.cycle))
        rows = np.flatnonzero(has_moved & (block.stage == 1) & ~block.is_staged)
        if not len(rows):
            return block.stage
        place = np.interp(np.log(block.years[rows]), np.log(RISK_TIMES), np.arange(len(RISK_TIMES)))
        before = np.minimum(place.astype(int), len(RISK_TIMES) - 2)
        early, late = (
            self._log_risks[time, block.rating[rows]] - self._log_risks[time, original[rows]]
            for time in (before, before + 1)
        )
        risen = rows[early + (place - before) * (late - early) > np.log(self.policy.rise)]
        self.risen += len(risen)
        stage = block.stage.copy()
        stage[risen] = 2
        return stage

    @cached_property
    def _log_risks(self) -> np.ndarray:
        """The logarithm of each rating's default probability by each of the `RISK_TIMES`."""
        risks = np.asarray(self.cycle.default_probability(RISK_TIMES)) @ self.policy.today
        return np.log(np.maximum(risks, np.finfo(float).tiny))

    def _expected_losses(
        self,
        block: LoanBlock,
        rows: np.ndarray,
        frequency: int,
        loss: np.ndarray,
        is_lifetime: np.ndarray,
    ) -> np.ndarray:
        """Return the two losses of some loans of one frequency, and add their derivatives."""
        size, horizon = self._sizes.get(frequency, (0, 0.0))
        size = next(each for each in SIZES if each > len(rows) and each >= size)
        horizon = next(each for each in HORIZONS if each >= max(block.years[rows].max(), horizon))
        self._sizes[frequency] = size, horizon

        def column(values: np.ndarray, fill: float = 0) -> np.ndarray:
            return padded(values[rows], size, fill=fill)

        years = column(block.years, 1 / frequency)
        years[-1] = horizon
        terms = (column(block.rating), column(block.balance), column(block.rate), years)
        loans = Loans(*terms, column(block.repayment), frequency, column(block.prepayment))
        loss = column(loss) if len(loss) > 1 else loss
        arguments = (self._inputs, self.cycle, loans, loss)
        # A table depends on the loans' static fields, and on a loss that they have in common.
        key = (jax.tree.structure(loans), loss.tobytes() if len(loss) == 1 else loss.shape[1])
        if key not in self._tables:
            self._tables[key] = SharedTable.of(*arguments)
        shared = self._tables[key]
        found = _compiled_slopes(*arguments, shared.table, column(is_lifetime))
        in_inputs, in_table, losses = _finite(found)
        _add(self._slopes, in_inputs)
        _add(shared.slopes, in_table)
        return losses[:, : len(rows)]

    def _add_totals(
        self, key: str, names: Sequence[Any], codes: np.ndarray, figures: Sequence[np.ndarray]
    ) -> None:
        sums = np.stack([np.bincount(codes, each, len(names)) for each in figures], axis=1)
        totals = self.totals[key]
        for name, row in zip(names, sums, strict=True):
            totals[name] = totals.get(name, 0) + row


def _rate_arrays(cycle: Migration) -> tuple[Any, Any]:
    """Return the arrays that hold the economy's switching rates, and the ratings' rates."""
    if isinstance(cycle.economy, PiecewiseGenerator):
        return cycle.economy.matrices, cycle.generators
    return cycle.economy, cycle.generators


def _table(inputs: Inputs, cycle: Migration, loans: Loans, loss: Any) -> PeriodLosses:
    """Return the table of losses by period, as a function of the inputs."""
    moved = eqx.tree_at(_rate_arrays, cycle, (inputs.economy, inputs.generators))
    amounts, _ = split_loss(loss + inputs.loss, cycle.regimes, loans.batch_shape)
    return period_losses(moved, amounts, inputs.today, loans)


def _pull_back(
    inputs: Inputs, cycle: Migration, loans: Loans, loss: Any, slopes: PeriodLosses
) -> Inputs:
    """Turn derivatives in the table into derivatives in the inputs."""
    _, transposed = jax.vjp(lambda inputs: _table(inputs, cycle, loans, loss), inputs)
    return transposed(slopes)[0]


def _slopes_and_losses(
    inputs: Inputs, cycle: Migration, loans: Loans, loss: Any, table: PeriodLosses, is_lifetime: Any
) -> tuple[Inputs, PeriodLosses, jax.Array]:
    """Return a block's partial derivatives in the inputs and in the table, and its losses."""

    def allowance(inputs: Inputs, table: PeriodLosses, shift: Any) -> tuple[jax.Array, jax.Array]:
        faster = eqx.tree_at(lambda x: x.prepayment, loans, loans.prepayment + shift)
        _, multiples = split_loss(loss + inputs.loss, cycle.regimes, loans.batch_shape)
        losses = losses_from(table, cycle, faster, multiples)
        total = jnp.where(is_lifetime, losses.lifetime, losses.twelve_month).sum()
        return total, jnp.stack([losses.twelve_month, losses.lifetime])

    # Prepayment alone moves the loans' schedules, which is far cheaper to follow in forward mode.
    point = (inputs, table, inputs.prepayment)
    (in_inputs, in_table), losses = jax.grad(allowance, (0, 1), has_aux=True)(*point)
    in_prepayment, _ = jax.jacfwd(allowance, 2, has_aux=True)(*point)
    return in_inputs._replace(prepayment=in_prepayment), in_table, losses


_compiled_table = quick_jit(_table, OPTIMISED)
_compiled_pull_back = quick_jit(_pull_back, OPTIMISED)
_compiled_slopes = quick_jit(_slopes_and_losses, OPTIMISED)


def _finite(results: Any) -> Any:
    """Return results on the host, unless some are not finite."""
    found = jax.device_get(results)
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(found)):
        raise InputError("The losses are not finite. Check that the cycle's rates are a year.")
    return found


def _add(totals: Sequence[Any], terms: Sequence[Any]) -> None:
    """Add arrays to their totals, in place."""
    for total, term in zip(totals, terms, strict=True):
        total += term
