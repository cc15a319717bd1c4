"""The premium for switching risk that a panel implies, and whether it can be believed."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from rsjax.calibration.optimize.objective import value_and_jacobian
from rsjax.calibration.panel.likelihood import Likelihood
from rsjax.calibration.panel.standard_errors import Uncertainty
from rsjax.checks import Values
from rsjax.claims.bonds import ZeroBond
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.model.coefficients import without_curve
from rsjax.pricing.prices import price

USUAL_MATURITY = 5.0
SIGNIFICANT = 2.0
"""The standard errors by which a premium must differ from 0 to be worth printing."""

MOSTLY = 0.9
"""A premium that is negative on a larger share of the dates has the wrong sign, whatever its mean.

It is often negative on the lowest rungs of a sound ladder, from which spreads can only widen.
"""


class Premia(NamedTuple):
    """The premium D, a year, of zero bonds with the quotes' maturities, in each regime.

    Attributes:
        mean: The premium averaged over the history's dates, by their smoothed probabilities.
        mean_errors: Its standard errors.
    """

    maturities: Float[np.ndarray, " q"]
    values: Float[np.ndarray, "q n"]
    standard_errors: Float[np.ndarray, "q n"]
    mean: Float[np.ndarray, " q"]
    mean_errors: Float[np.ndarray, " q"]

    @property
    def benchmark(self) -> int:
        """The place of the maturity that is nearest to five years."""
        return int(abs(self.maturities - USUAL_MATURITY).argmin())

    @property
    def has_one_maturity(self) -> bool:
        """Whether the quotes are a single series, which has no slope to show a premium by."""
        return len(np.unique(self.maturities)) == 1

    @property
    def is_known(self) -> bool:
        """Whether the benchmark's largest premium is significantly different from 0."""
        values = abs(self.values[self.benchmark])
        error = self.standard_errors[self.benchmark, values.argmax()]
        return not self.has_one_maturity and bool(values.max() >= SIGNIFICANT * error)


def estimate_premia(
    likelihood: Likelihood,
    point: Values,
    maturities: np.ndarray,
    shares: Float[np.ndarray, " n"],
    uncertainty: Uncertainty,
) -> Premia:
    """Return the premia at a point, with standard errors by the delta method."""
    values, slopes = (np.asarray(part)[0] for part in _premia(likelihood, point, maturities))
    mean_errors = uncertainty.errors(shares @ slopes)
    return Premia(maturities, values, uncertainty.errors(slopes), values @ shares, mean_errors)


def premium_findings(premia: Premia, shares: np.ndarray) -> Iterator[str]:
    """Describe a premium that is too uncertain to print, or that has the wrong sign."""
    values = premia.values[premia.benchmark]
    bond = f"a {premia.maturities[premia.benchmark]:.3g}-year zero bond"
    if not premia.is_known:
        yield (
            f"The premia are too uncertain to print: even the largest on {bond} is within two "
            "standard errors of 0."
        )
    negative = shares[values < 0].sum()
    if values @ shares < 0 or negative > MOSTLY:
        yield (
            f"The premium has the wrong sign: on {negative:.0%} of the dates, the holder of "
            f"{bond} pays to bear the risk of a switch."
        )


@functools.partial(quick_jit, options=UNOPTIMISED)
def _premia(likelihood: Likelihood, point: Array, maturities: Array) -> tuple[Array, Array]:
    """Return D = (Aᴾ - A) V / V for the prices V, and its slopes. Risk-free discounting cancels."""

    def premia(points: Array) -> Float[Array, "1 q n"]:
        pricing, historical, _ = likelihood.parts(points[0])
        model = without_curve(likelihood.pricing.model_at(pricing)).replace(rate_factor=None)
        excess = likelihood.chain.model_at(historical).generator_at() - model.generator_at()
        prices = price(model, ZeroBond(maturities))
        return (einsum("ij,qj->qi", excess, prices) / prices)[None]

    return value_and_jacobian(premia, point[None])
