"""Prices along paths that depend on the rate factor, on floating interest or on exercise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.schedule import SAME_DATE
from rsjax.claims.swept import SweptClaim
from rsjax.methods.sweep.factor import Factor
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.methods.sweep.solver import ClaimSolver, extrapolated
from rsjax.model.model import Model
from rsjax.risk.market_paths import Fixings, MarketState


def fixing_times_of(claim: Claim | None, horizon: Any) -> Float[Array, " fixings"] | None:
    """Return the times at which a claim can be exercised, or starts a floating period."""
    if not isinstance(claim, SweptClaim):
        return None
    with jax.ensure_compile_time_eval():
        floating = claim.floating
        dates = [*claim.exercise_times, *([floating.resets(claim.dates)] if floating else [])]
    xp = checks.namespace(dates, horizon)
    times = xp.concatenate([xp.zeros(1), *(xp.ravel(xp.asarray(each)) for each in dates)])
    return checks.as_array(np.unique(times[times <= horizon]) if xp is np else jnp.sort(times))


def swept_prices(
    model: Model, claim: Claim, method: BackwardSweep, at: Array, market: MarketState, fixings: Any
) -> Float[Array, "paths *claims"]:
    """Return the price on all the paths at one time, if nobody has exercised."""

    def on_paths(solver: ClaimSolver, model: Model) -> Array:
        swept = solver.sweep(model, at, jnp.zeros(()))
        values = swept.factor.on_grid(swept.payments) * solver.contract.holds_payments
        if swept.rights is not None:
            values += extrapolated(swept.rights)
        if market.factor is not None:
            values = swept.factor.in_currency(values, at)
        prices = _read(swept.factor, values, at, market.regime, market.factor)
        if swept.deposit is not None and solver.contract.holds_payments:
            fixing = _fixing_index(fixings, solver.contract.period_start(at))
            earned = market.interest - fixings.interest[market.path, fixing]
            prices += swept.deposit[market.regime] * jnp.exp(earned)
        return prices

    return _over_claims(on_paths, model, claim, method, at)


def exercise_times(
    model: Model, claim: Claim, method: BackwardSweep, horizon: Array, fixings: Fixings
) -> Float[Array, "paths *claims"]:
    """Return when each path first reaches a date on which somebody gains by exercising."""

    def on_paths(solver: ClaimSolver, model: Model) -> Array:
        swept = solver.sweep(model, jnp.zeros(()), jnp.zeros(()))

        def on_date(time: Array, gains: Array) -> Array:
            index = _fixing_index(fixings, time)
            factor = None if fixings.factor is None else fixings.factor[:, index]
            gain = _read(swept.factor, gains, time, fixings.regime[:, index], factor)
            return jnp.where((gain > 0) & (time <= horizon), time, jnp.inf)

        dates: Any = (swept.exercise_times, swept.gains)
        return jax.vmap(on_date)(*dates).min(axis=0)

    return _over_claims(on_paths, model, claim, method, horizon)


def _over_claims(
    function: Any, model: Model, claim: Claim, method: BackwardSweep, horizon: Array
) -> Float[Array, "paths *claims"]:
    alone = jax.tree.map(lambda leaf: leaf[None], model)
    results = method.map_pairs(function, alone, claim, jnp.zeros(()), horizon=horizon)
    return jnp.moveaxis(results[0], -1, 0)


def _fixing_index(fixings: Fixings, time: Array) -> Array:
    return jnp.minimum((fixings.times < time - SAME_DATE).sum(), len(fixings.times) - 1)


def _read(factor: Factor, values: Array, time: Array, regime: Array, level: Any) -> Array:
    """Read values at each path's regime, and at its level of the factor if there is one."""
    return values[regime, 0] if level is None else factor.read(values, time, regime, level)
