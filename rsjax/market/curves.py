"""The risk-free curve from the prices of government bonds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax import checks
from rsjax.checks import Numbers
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

    Prices are dirty, and the curve is differentiable in them. Bonds that mature within a few weeks
    of each other share a knot, and are then fitted by least squares in yield.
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
    knots = [maturities.max()]
    for maturity in np.sort(maturities)[::-1]:
        if knots[-1] - maturity > min(CLOSEST_KNOTS, maturity / 4):
            knots.append(maturity)
    grid = np.array([0.0, *reversed(knots)])
    with jax.ensure_compile_time_eval():
        zero_rates = _fit_zero_rates(grid, times, amounts, dirty)
    return Curve(grid[1:], zero_rates)


@jax.jit
def _fit_zero_rates(grid: Array, times: Array, amounts: Array, prices: Array) -> Array:
    spans = (amounts * times).sum(axis=-1) / amounts.sum(axis=-1)

    def yield_errors(zero_rates: Array) -> Array:
        discounts = jnp.exp(-jnp.interp(times, grid, jnp.pad(zero_rates, (1, 0)) * grid))
        return jnp.log((amounts * discounts).sum(axis=-1) / prices) / spans

    def step(zero_rates: Array, _: None) -> tuple[Array, Array]:
        # JAX differentiates its QR factors with default-precision products, and a solve without.
        slopes = jax.jacfwd(yield_errors)(zero_rates)
        change = jnp.linalg.solve(dot(slopes.T, slopes), dot(slopes.T, yield_errors(zero_rates)))
        return zero_rates - change, abs(change).max()

    zero_rates, changes = lax.scan(step, jnp.zeros_like(grid[1:]), length=GAUSS_NEWTON_STEPS)
    return zero_rates * checks.nan_unless(changes[-1] < jnp.finfo(grid.dtype).eps ** 0.5)
