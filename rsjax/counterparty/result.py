"""What `cva` returns."""

from collections.abc import Callable
from typing import Any, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.book.key_rates import as_key_times
from rsjax.checks import Numbers, Values
from rsjax.counterparty import solving
from rsjax.counterparty.netting_set import NettingSet, Variant
from rsjax.counterparty.sensitivities import (
    Adjustment,
    CvaSensitivities,
    contributions_of,
    sensitivities_of,
)
from rsjax.display import Displayed, Table, as_column, describe, text_table
from rsjax.errors import InputError, check_choice
from rsjax.plots.exposures import plot_exposure

STANDARD_ERRORS = 3.7
"""With 16 replicates, Student's t is beyond this once in 500 times."""

# What is allowed, as a share of the adjustment, for the errors that are not measured.
SAMPLING_BIAS = 1e-3
QUADRATURE_FLOOR = 5e-5

USUAL_LEVEL = 0.95


class CounterpartyRisk(Displayed):
    """The exposure of one netting set, and its adjustments, in the positions' currency.

    The trades are worth `value - cva + dva`. The properties and methods compute when they are
    asked for, so a CVA alone costs nothing more.

    Attributes:
        cva: The expected discounted loss from the counterparty's defaulting first.
        dva: The counterparty's, from our defaulting first. It is 0 unless `own` was given.
        independent_cva: The CVA with the same expected exposure and the same default curve, if the
            two were independent.
        value: What the trades are worth today with no counterparty risk.
        times: Years from today. With quadrature they include the largest payments' dates, and the
            exposure is that just after the payment. With sampling they come in pairs, near
            the two ends of an interval, and both have the mean exposure over it.
        expected_exposure: E[D(t) max(V(t) - collateral, 0)], which is discounted to today.
        expected_negative_exposure: The same for the counterparty's exposure to us. It is positive.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03)
        >>> result = rs.cva(model, rs.ZeroBond([1.0, 5.0]), 1e6, rs.Counterparty(0.02, 0.6))
        >>> print(result.cva.round(-1), result.expected_exposure[0].round(-1))
        60670.0 1831150.0
    """

    cva: Float[Array, "*batch"]
    dva: Float[Array, "*batch"]
    independent_cva: Float[Array, "*batch"]
    value: Float[Array, "*batch"]
    times: Float[Array, "*batch times"]
    expected_exposure: Float[Array, "*batch times"]
    expected_negative_exposure: Float[Array, "*batch times"]
    _standard_errors: Float[Array, "*batch 2"]
    _netting_set: NettingSet
    _trades: int = eqx.field(static=True)
    _issuers: tuple[str, ...] = eqx.field(static=True)

    @property
    def wrong_way(self) -> Float[Values, "*batch"]:
        """The CVA less `independent_cva`. It is negative for right-way risk."""
        xp = checks.namespace(self.cva)
        return xp.asarray(self.cva) - xp.asarray(self.independent_cva)

    @property
    def paths(self) -> int:
        """How many paths were drawn, which is 0 for quadrature."""
        sampling = self._netting_set.sampling
        return 0 if sampling is None else sampling.replicates * sampling.paths

    @property
    def error(self) -> Float[Values, "*batch"]:
        """A bound on the numerical error of `cva`.

        With quadrature it comes from solving again on fewer times. With sampling it is 3.7
        standard errors and 0.1 %, which is passed about once in 500 times.
        """
        return self._over_batch(errors_of)[..., 0]

    @property
    def dva_error(self) -> Float[Values, "*batch"]:
        """The same bound for `dva`."""
        return self._over_batch(errors_of)[..., 1]

    @property
    def contributions(self) -> Float[Values, "*batch trades"]:
        """Each trade's share of `cva`, as in `CvaSensitivities`. They add up to it."""
        return self._over_batch(lambda one: contributions_of(one._netting_set, one._trades))

    def potential_exposure(self, level: float = USUAL_LEVEL) -> Float[Array, "*batch times"]:
        """Return the exposure that is passed with the probability 1 - `level`, at each time.

        It is not discounted, and the probability is risk-neutral.
        """
        levels = checks.as_values("level", level)
        if levels.ndim:
            raise InputError(f"level has shape {levels.shape}. Give one, and jax.vmap for more.")
        in_range = (levels > 0) & (levels < 1)
        levels = checks.require("level", levels, in_range, "is not between 0 and 1. Give 0.95.")
        paths = self._netting_set.sampling and self._netting_set.sampling.paths
        if paths:
            complaint = f"leaves no path above it in a replicate of {paths:,}. Give a lower one."
            levels = checks.require("level", levels, (1 - levels) * paths >= 1, complaint)
        levels = checks.as_array(levels)
        return self._over_batch(lambda one: solving.potential_exposure(one._netting_set, levels))

    def sensitivities(
        self, key_times: Numbers | None = None, *, of: Adjustment = "cva"
    ) -> CvaSensitivities:
        """Return every derivative, from one reverse pass, and the jump to each regime.

        `key_times` are the key rates' tenors in years, as in `book_risk`. `of` is "cva", "dva", or
        "net" for the first less the second.
        """
        check_choice("of", of, get_args(Adjustment))
        tenors = None if key_times is None else as_key_times(key_times)
        return self._over_batch(
            lambda one: sensitivities_of(one._netting_set, one._trades, one._issuers, tenors, of)
        )

    def table(self, level: float = USUAL_LEVEL) -> Table:
        """Return columns for a data frame, with a row for each time."""
        if np.ndim(self.cva):
            raise InputError("A batch of results has no one table. Call cva with one model.")
        return {
            "time": as_column(self.times),
            "expected_exposure": as_column(self.expected_exposure),
            "expected_negative_exposure": as_column(self.expected_negative_exposure),
            "potential_exposure": as_column(self.potential_exposure(level)),
        }

    def plot(self, ax: Any = None, level: float = USUAL_LEVEL) -> Any:
        """Draw the expected and the potential exposure through time, and return the axes."""
        return plot_exposure(ax, "Exposure to the counterparty", level, *self.table(level).values())

    def __repr__(self) -> str:
        if np.ndim(self.cva) or not checks.is_concrete(self):
            return describe(self)
        amounts = {
            "Value with no counterparty risk": self.value,
            "CVA": self.cva,
            "  of which wrong-way": self.wrong_way,
            "  its error is below": self.error,
            "DVA": self.dva,
            "Peak expected exposure": np.max(as_column(self.expected_exposure)),
        }
        method = f"{self.paths:,} paths" if self.paths else "quadrature"
        table = {"": np.array(list(amounts)), "amount": np.array(list(amounts.values()))}
        return text_table(f"Counterparty risk, by {method}", table)

    def _over_batch(self, function: Callable[["CounterpartyRisk"], Any]) -> Any:
        for _ in range(np.ndim(self.cva)):
            function = jax.vmap(function)
        return function(self)


def result_of(netting_set: NettingSet, trades: int, issuers: tuple[str, ...]) -> CounterpartyRisk:
    """Solve a netting set with so many trades and these reference issuers."""
    found = solving.exposure(netting_set, Variant())
    # Concrete results are taken apart in NumPy, which compiles nothing.
    found = jax.tree.map(checks.namespace(found).asarray, found)
    parts = (*found.adjustments, found.independent[0], found.value, found.times, *found.expected)
    arrays = map(checks.as_array, (*parts, found.standard_errors))
    return CounterpartyRisk(*arrays, netting_set, trades, issuers)  # type: ignore[call-arg, arg-type]


def errors_of(result: CounterpartyRisk) -> Float[Values, " 2"]:
    """Return the bounds on the errors of one result's CVA and DVA."""
    netting_set = result._netting_set
    xp = checks.namespace(result)
    adjustments = xp.stack([xp.asarray(result.cva), xp.asarray(result.dva)])
    rounding = 100 * float(np.finfo(adjustments.dtype).eps)
    if netting_set.sampling is not None:
        return STANDARD_ERRORS * xp.asarray(result._standard_errors) + SAMPLING_BIAS * adjustments

    def change(variant: Variant) -> Values:
        return abs(xp.asarray(solving.exposure(netting_set, variant).adjustments) - adjustments)

    # One coarser mesh may agree by chance. Where many payments share an interval, the error falls
    # no faster than its length.
    errors = xp.maximum(2 * change(Variant(stride=2)), change(Variant(stride=4)) / 2)
    errors += (QUADRATURE_FLOOR + rounding) * adjustments
    if any(payments.deposits is not None for payments in netting_set.trades.payments):
        errors += change(Variant(doubt=1.0))
    return errors
