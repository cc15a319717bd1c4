"""The risk-free curve from the prices of government bonds."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.bonds import CouponBond
from rsjax.errors import InputError
from rsjax.kernels.linalg import dot
from rsjax.model.curve import Curve

# Bonds that mature within this many years of a later one share its knot: between two knots a few
# days apart, the rounding of prices would show as a wild forward rate.
CLOSEST_KNOTS = 0.07
GAUSS_NEWTON_STEPS = 20


def curve_from_bonds(bonds: CouponBond, prices: Numbers) -> Curve:
    """Return the curve, with a knot at each maturity, on which default-free bonds have `prices`.

    It solves Σ amount × D(time) = price for each bond, with log D linear between the knots. Prices
    are dirty and per unit of face value, and the curve is differentiable in them. Bonds that mature
    within a few weeks of each other share a knot, and are then fitted by least squares in yield.

    Examples:
        >>> import rsjax as rs
        >>> bonds = rs.CouponBond.regular(0.04, [1.0, 2.0], frequency=1)
        >>> round(float(rs.curve_from_bonds(bonds, [1.0, 1.0]).zero_rates[1]), 4)  # log(1.04)
        0.0392
    """
    if not (isinstance(bonds, CouponBond) and checks.is_concrete(bonds) and bonds.times.ndim == 2):
        raise InputError("bonds must be a CouponBond with one batch axis, made outside jit.")
    times = np.asarray(bonds.times, float)
    amounts = np.asarray(bonds.amounts, float)
    dirty = checks.as_values("prices", prices)
    if dirty.shape != bonds.batch_shape:
        raise InputError(
            f"prices has shape {dirty.shape}. Give one for each of {len(times)} bonds."
        )
    dirty = checks.require("prices", dirty, dirty > 0, "is not positive.")
    checks.suspect(
        "prices", dirty, dirty > 10 * amounts.sum(axis=-1), "looks like a price per 100."
    )
    maturities = np.where(amounts != 0, times, 0).max(axis=-1)
    checks.require("maturity", maturities, maturities > 0, "leaves nothing to discount.")
    # Go back from the longest bond. At the short end, knots may be closer than `CLOSEST_KNOTS`.
    knots = [maturities.max()]
    for maturity in np.sort(maturities)[::-1]:
        if knots[-1] - maturity > min(CLOSEST_KNOTS, maturity / 4):
            knots.append(maturity)
    grid = np.array([0.0, *reversed(knots)])
    # -log D(t) is linear in the zero rates. Its coefficients are bonds × payments × knots.
    coefficients = np.stack([np.interp(times, grid, knot) for knot in np.diag(grid)[1:]], axis=-1)
    fit = _fit_on_host if checks.is_concrete(dirty) else _fit_traced
    return Curve(grid[1:], fit(coefficients, amounts, dirty))


def curve_from_forwards(times: np.ndarray, forwards: Values) -> Curve:
    """Return the curve with these instantaneous forward rates.

    The forward rate is linear between the times, and flat before the first. The zero rate at each
    time is its mean so far, for which the trapezoidal rule is exact.
    """
    xp = checks.namespace(forwards)
    order = np.argsort(times)
    rates = forwards[order]
    means = (rates + xp.append(rates[:1], rates[:-1])) / 2
    return Curve(times[order], xp.cumsum(means * np.diff(times[order], prepend=0.0)) / times[order])


def discount_factors(curve: Curve | None, rate: float, times: np.ndarray) -> np.ndarray:
    """Return the discount factors of a concrete curve plus a flat rate, computed in NumPy."""
    growth = rate * times
    if curve is not None:
        knots = np.append(0, curve.times)
        logs = knots * np.append(0, curve.zero_rates)
        # The last forward rate continues beyond the last knot.
        beyond = np.maximum(times - knots[-1], 0) * (logs[-1] - logs[-2]) / (knots[-1] - knots[-2])
        growth = growth + np.interp(times, knots, logs) + beyond
    return np.exp(-growth)


def _fit_on_host(*terms: np.ndarray) -> np.ndarray:
    """Fit the zero rates in NumPy, which avoids compiling for each number of bonds."""
    zero_rates = np.zeros(terms[0].shape[-1])
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(GAUSS_NEWTON_STEPS):
            zero_rates, change = _gauss_newton_step(zero_rates, *terms)
        if change < np.finfo(float).eps ** 0.5:
            return zero_rates
    return zero_rates * np.nan


@jax.jit
def _fit_traced(*terms: Array) -> Array:
    """Fit the zero rates differentiably. They are NaN if the steps have not converged."""
    start = jnp.zeros_like(terms[0][0, 0])
    zero_rates, changes = lax.scan(
        lambda zero_rates, _: _gauss_newton_step(zero_rates, *terms),
        start,
        length=GAUSS_NEWTON_STEPS,
    )
    return zero_rates * checks.nan_unless(changes[-1] < jnp.finfo(start.dtype).eps ** 0.5)


def _gauss_newton_step(
    zero_rates: Values, coefficients: Values, amounts: Values, prices: Values
) -> tuple[Values, Values]:
    """Take one step on the errors in yield. Return the zero rates and the largest change."""
    xp = checks.namespace(zero_rates, prices)
    product = np.matmul if xp is np else dot
    # An error in yield is about the error in log price over the mean time to the payments. A
    # payment's coefficients add up to its time.
    mean_times = (amounts * coefficients.sum(axis=-1)).sum(axis=-1) / amounts.sum(axis=-1)
    values = amounts * xp.exp(-product(coefficients, zero_rates))
    totals = values.sum(axis=-1)
    errors = xp.log(totals / prices) / mean_times
    slopes = -(values[..., None] * coefficients).sum(axis=1) / (totals * mean_times)[:, None]
    # Solve the normal equations, and not by QR: JAX differentiates QR with products of default
    # precision, which on a GPU is low.
    change = xp.linalg.solve(product(slopes.T, slopes), product(slopes.T, errors))
    return zero_rates - change, abs(change).max()
