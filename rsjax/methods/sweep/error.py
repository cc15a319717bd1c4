"""An estimate of the error in a price from `BackwardSweep`.

The chain is solved to a tolerance. Two errors remain: that of the rate factor's grid, and that of
replacing continuous exercise by dates. Both are estimated by a second sweep that refines them. Two
sweeps can agree by chance, so terms are added that do not vanish with their difference. The
constants in those terms are empirical, and the tests check them on random claims.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.claims.schedule import SAME_DATE
from rsjax.claims.swept import Right
from rsjax.methods.sweep.solver import ClaimSolver, Resolution
from rsjax.model.coefficients import all_knots, chain_knots, curve_growth, each_step
from rsjax.model.model import Model, switching_rates

SUBDIVISIONS = 4
"""The second sweep divides each step between the dates of continuous exercise into this many."""

GRID_ERROR_FLOOR = 2e-6
"""The least error attributed to the grid, per unit of price, unless the factor's tilt is small."""


def sweep_error(solver: ClaimSolver, model: Model, at: Array) -> Float[Array, " n"]:
    """Return a bound on the error of `solver.price`, which is the same in every regime."""
    contract = solver.contract
    price = solver.price(model, at)
    size = abs(price).max() + abs(contract.amounts).sum() + 1
    nodes = len(contract.dates) + sum(len(right.times) for right in contract.rights)
    # The chain's tolerance, and one rounding for each date.
    bound = size * (solver.tol + float(jnp.finfo(price.dtype).eps) * (16 + nodes))

    has_factor = solver.resolution.points > 1
    continuous = [right.accrual is not None for right in contract.rights]
    if not (has_factor or any(continuous)):
        return jnp.full_like(price, bound)
    rights = tuple(
        _with_finer_dates(right, all_knots(model)) if is_continuous else right
        for right, is_continuous in zip(contract.rights, continuous, strict=True)
    )
    finer = solver._replace(contract=eqx.tree_at(lambda terms: terms.rights, contract, rights))
    if has_factor:
        finer = finer._replace(resolution=_finer(solver.resolution, len(contract.dates)))
    swept = finer.sweep(model, at, at)
    # If refining at least halves the error, twice the difference bounds the first sweep's error.
    bound += 2 * abs(price - finer.price_of(swept, model, at)).max()
    if has_factor:
        assert swept.exercise_times is not None
        tilt = swept.factor.tilt(swept.exercise_times).max()
        bound += GRID_ERROR_FLOOR * jnp.minimum(4 * tilt, 1) * jnp.maximum(abs(price).max(), 1)
    if any(continuous):
        assert swept.rights is not None
        # The size of the extrapolation's own correction, at the middle of the grid.
        fine, coarse = swept.rights[:, :, swept.rights.shape[-1] // 2]
        bound += abs(fine - coarse).max() / 2
        bound += _missed_between_dates(rights[continuous.index(True)], model, at)
    return jnp.full_like(price, bound)


def _finer(resolution: Resolution, dates: int) -> Resolution:
    cuts = 2 * resolution.cuts + dates + 1
    return resolution._replace(points=3 * resolution.points // 2, cuts=cuts)


def _with_finer_dates(right: Right, knots: Float[Array, " knots"]) -> Right:
    """Subdivide the steps of a continuous right, and add the times at which exercise may be best.

    Those are the knots of the rates, and the last moment before the price jumps or the right ends.
    Extrapolation would not find them, so they are included in the coarse dates too.
    """
    assert right.accrual is not None
    steps = jnp.diff(right.times, append=right.times[-1:])
    reached = right.prices + right.accrual * steps
    jumps = (abs(jnp.roll(right.prices, -1) - reached) > 1e-6) | ~jnp.roll(right.usable, -1)
    parts = np.arange(SUBDIVISIONS)[None]
    margin = 2 * SAME_DATE + 8 * jnp.finfo(steps.dtype).eps * right.times
    just_before = jumps[:, None] & (parts == SUBDIVISIONS - 1)
    even = steps[:, None] * jnp.asarray(parts / SUBDIVISIONS, steps.dtype)
    offsets = jnp.where(just_before, jnp.maximum(steps - margin, 0)[:, None], even)
    coarse = just_before | (parts % 2 == 0)

    knots = jnp.clip(knots, right.times[0], right.times[-1])
    times = jnp.append(right.times[:, None] + offsets, knots)
    step_of_knot = (right.times[None, 1:] <= knots[:, None]).sum(axis=1)
    order = jnp.argsort(times)
    step = jnp.append(np.repeat(np.arange(len(steps)), SUBDIVISIONS), step_of_knot)[order]
    return dataclasses.replace(
        right,
        times=times[order],
        prices=right.prices[step] + right.accrual[step] * (times[order] - right.times[step]),
        usable=right.usable[step],
        coarse=jnp.append(coarse, jnp.ones(len(knots), bool))[order],
        accrual=right.accrual[step],
    )


def _missed_between_dates(right: Right, model: Model, at: Array) -> Float[Array, ""]:
    """Estimate the value lost on the visits to a regime that begin and end between two dates.

    A regime that is left at the rate λ differs in value from the others by about Δc/λ, where Δc is
    the range of the discount rates. Dates δ apart miss a share of about min(λδ, 1)² of that, even
    when extrapolated, and no refinement shows it while λδ is large.
    """
    pieces = jnp.append(0.0, chain_knots(model))
    exits = jax.vmap(lambda time: switching_rates(model, time).sum(axis=-1))(pieces).reshape(-1, 1)
    steps = each_step(model)
    rates = steps.rate + steps.hazard * steps.loss
    dispersion = jnp.ptp(rates, axis=-1).max()
    times = jnp.maximum(right.times, at)
    lengths = jnp.diff(times, append=times[-1:])[None]
    missed = jnp.minimum(exits * lengths**2, 1 / exits).max(axis=0)
    discount = jnp.exp(-curve_growth(model, at, times) - rates.min() * (times - at))
    return dispersion * (missed * discount).max()
