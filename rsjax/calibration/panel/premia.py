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


class BondPremia(NamedTuple):
    """The premium D, a year, of zero bonds with the quotes' maturities, as a `PanelFit` implies it.

    Attributes:
        values, standard_errors: For each maturity and regime.
        mean: The premium averaged over the history's dates, by their smoothed probabilities.
        mean_errors: Its standard errors.

    Examples:
        >>> import rsjax as rs
        >>> import numpy as np
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> noise = 5e-4 * np.random.default_rng(0).normal(size=(48, 3))
        >>> prices = rs.price(model, bonds).T[np.repeat([0, 1, 0, 1], 12)] * np.exp(noise)
        >>> panel = rs.calibrate_panel(model, bonds, prices, np.arange(48) / 12, free="hazard")
        >>> panel.premia.maturities.tolist(), panel.premia.values.shape
        ([1.0, 5.0, 10.0], (3, 2))
    """

    maturities: Float[np.ndarray, " q"]
    values: Float[np.ndarray, "q n"]
    standard_errors: Float[np.ndarray, "q n"]
    mean: Float[np.ndarray, " q"]
    mean_errors: Float[np.ndarray, " q"]


def benchmark_of(premia: BondPremia) -> int:
    """Return the place of the maturity that is nearest to five years."""
    return int(abs(premia.maturities - USUAL_MATURITY).argmin())


def has_one_maturity(premia: BondPremia) -> bool:
    """Tell whether the quotes are a single series, which has no slope to show a premium by."""
    return len(np.unique(premia.maturities)) == 1


def is_significant(premia: BondPremia) -> bool:
    """Tell whether the benchmark's largest premium is significantly different from 0."""
    benchmark = benchmark_of(premia)
    values = abs(premia.values[benchmark])
    error = premia.standard_errors[benchmark, values.argmax()]
    return not has_one_maturity(premia) and bool(values.max() >= SIGNIFICANT * error)


def estimate_premia(
    likelihood: Likelihood,
    point: Values,
    maturities: np.ndarray,
    shares: Float[np.ndarray, " n"],
    uncertainty: Uncertainty,
) -> BondPremia:
    """Return the premia at a point, with standard errors by the delta method."""
    values, slopes = (np.asarray(part)[0] for part in _premia(likelihood, point, maturities))
    mean_errors = uncertainty.errors(shares @ slopes)
    return BondPremia(maturities, values, uncertainty.errors(slopes), values @ shares, mean_errors)


def premium_findings(premia: BondPremia, shares: np.ndarray) -> Iterator[str]:
    """Describe a premium that is too uncertain to print, or that has the wrong sign."""
    values = premia.values[benchmark_of(premia)]
    bond = f"a {premia.maturities[benchmark_of(premia)]:.3g}-year zero bond"
    if not is_significant(premia):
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
