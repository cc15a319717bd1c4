"""`simulate`: it checks its arguments and the work that they ask for, and then draws the paths."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.claims.pools import PoolClaim
from rsjax.claims.swept import SweptClaim
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.methods.base import Method
from rsjax.methods.monte_carlo.sampling import as_key, check_work
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.model.coefficients import check_generator
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import as_current, as_probabilities
from rsjax.pricing.evaluation import prepare
from rsjax.pricing.pairing import issuers_of
from rsjax.risk.measures import Rates, under_history
from rsjax.risk.model_paths import model_paths
from rsjax.risk.paths import Paths
from rsjax.risk.pools.issuer_claims import (
    check_issuer_claim,
)
from rsjax.risk.pools.paths import pool_paths
from rsjax.risk.pools.simulation import draw_pool
from rsjax.risk.swept_paths import fixing_times_of

MOST_VALUES = 50_000_000
"""The limit on models times claims times paths times dates, whose results take some gigabytes."""

MOST_FIXINGS = 20_000_000
"""The limit on paths times the dates on which claims are exercised or fix a rate."""

MOST_GRIDS = 100_000
"""The limit on prices that each need a finite-difference grid."""

TOO_MUCH_WORK = "Simulate a shorter time, or a slower chain."


def simulate(
    model: Model | Portfolio,
    times: Numbers,
    claim: Claim | None = None,
    *,
    paths: int = 1000,
    key: PRNGKeyArray | int = 0,
    regime: int | str | Numbers = 0,
    historical: Rates | None = None,
    stock_drift: Numbers | None = None,
    spot: Numbers | None = None,
    method: Method | None = None,
    issuer: Any = None,
) -> Paths:
    """Return exact paths of the regime, default, the stock and a claim's price, seen at `times`.

    Switches and default are drawn at their own times, so the grid adds no error. A rate factor
    moves alike under both measures, and moves the discount factor, the stock and every price.

    A batch of models shares its random draws, which suits scenarios for one issuer: two of them
    differ by their parameters and not by chance. For several issuers, give their `Portfolio`, or
    give `issuer`. They then share the regime's path, and default independently given it.

    Args:
        model: The market or the pool, in which the claim is priced under either measure.
        times: Increasing years from today.
        claim, method: What to price along the paths, if anything, and how.
        paths: How many to draw.
        key: A JAX key or a seed. It gives the same market whatever the claim.
        regime: Today's regime, by number or by name, or a probability for each.
        historical, stock_drift: As in `dynamics`. With them the measure is P, and without them Q.
        spot: Where the stock starts. By default at the claim's own spot, or at 1.
        issuer: Each claim's issuer, as in `price`: a number or a name in a `Portfolio`, or a number
            in a batch of models on one chain. A claim is priced in its issuer's model until that
            issuer defaults, and then gets its recovery. It is for bonds of every kind, swaps and
            other `ChainClaim`s without a barrier.

    Returns:
        A `Paths`. Its `regime`, `switches`, `discount` and `stock` are paths × times, and `price`
        and `recovery` have the claims' axes before those. `default_time` and `weight` have an entry
        a path. A batch of models adds its axes in front. A pool's `default_time` is paths ×
        issuers.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> market = rs.simulate(model, [1.0, 5.0], paths=500)
        >>> market.regime.shape
        (500, 2)
        >>> defaulted = (market.default_time <= 5.0).mean()
        >>> print(abs(defaulted - rs.default_probability(model, 5.0)[0]) < 0.06)
        True
        >>> pool = rs.Portfolio(model, scale=[1.0, 3.0], names=["Alder", "Birch"])
        >>> bonds = rs.ZeroBond([2.0, 5.0, 7.0])
        >>> book = rs.simulate(pool, [1.0, 5.0], bonds, issuer=["Alder", "Birch", "Birch"])
        >>> book.price.shape, book.default_time.shape
        ((3, 1000, 2), (1000, 2))
    """
    if not isinstance(model, Model | Portfolio):
        raise InputError(f"model is {shown(model)}. Give a model, such as Model(generator, ...).")
    paths = checks.check_count("paths", paths)
    grid = _as_times(times)
    if isinstance(model, Portfolio) or issuer is not None:
        if stock_drift is not None or spot is not None:
            raise InputError("A pool has no stock. Leave stock_drift and spot out.")
        return _simulate_pool(
            model,
            grid,
            claim,
            paths=paths,
            key=as_key(key),
            regime=regime,
            historical=historical,
            method=method,
            issuer=issuer,
        )
    if claim is not None:
        method = _method_on_paths(model, claim, method, grid, paths)
    fixing_times = fixing_times_of(claim, grid[-1])
    size = _check_size((*model.batch_shape, *(claim.batch_shape if claim else ())), paths, grid)
    if isinstance(claim, EquityClaim) and not claim.is_european and size > MOST_GRIDS:
        raise InputError(
            f"Each {type(claim).__name__} price needs its own grid. These paths and times "
            f"make {size:,} prices, and the limit is {MOST_GRIDS:,}. Ask for fewer."
        )
    history, drift = under_history(model, historical, stock_drift)
    check_work(history, 0.0, grid, paths, TOO_MUCH_WORK)
    result = model_paths(
        model,
        history,
        drift,
        times=checks.as_array(grid),
        fixing_times=fixing_times,
        claim=claim,
        method=method,
        key=as_key(key),
        regime=as_current(regime, model),
        spot=_as_spot(spot, model, claim),
        count=paths,
    )
    if checks.is_concrete(result):
        _review(history, result)
    return result


def _method_on_paths(model: Model, claim: Claim, method: Any, times: Values, paths: int) -> Method:
    """Return the method that prices a claim along paths, unless they would record too much."""
    swept = method is None and model.rate_factor is not None
    method = prepare(model, claim, BackwardSweep() if swept else method, 0.0)[0]
    if model.rate_factor is not None and not isinstance(method, BackwardSweep):
        raise InputError(
            f"method is {shown(method)}, which cannot see the rate factor. Leave it out."
        )
    fixing_times = fixing_times_of(claim, times[-1])
    if fixing_times is not None and paths * len(fixing_times) > MOST_FIXINGS:
        raise InputError(
            f"The claims have {len(fixing_times):,} dates on which to exercise or to fix a rate, "
            f"on {paths:,} paths, and the limit is {MOST_FIXINGS:,} in all. Ask for fewer paths."
        )
    return method.sized(model, claim, times[-1]) if isinstance(method, BackwardSweep) else method


def _simulate_pool(
    model: Model | Portfolio,
    times: Values,
    claim: Any,
    *,
    paths: int,
    key: PRNGKeyArray,
    regime: int | str | Numbers,
    historical: Rates | None,
    method: Method | None,
    issuer: Any,
) -> Paths:
    """Return `simulate`'s result for several issuers on one chain."""
    batch = model.batch_shape if issuer is None else issuers_of(model).batch_shape
    if batch or not checks.is_concrete(model, historical, times, claim, regime, key, issuer):
        raise InputError("A pool is simulated one at a time, outside jit, vmap and grad.")
    pool = model if isinstance(model, Portfolio) else Portfolio.from_issuers(model)
    is_single = issuer is not None or not getattr(claim, "can_default", True)
    if is_single:
        check_issuer_claim(pool, claim)
        _check_size(claim.batch_shape, paths, times)
    elif not isinstance(claim, PoolClaim | None):
        raise InputError(
            f"A pool's paths price a Tranche or an NthToDefault, and this is {shown(claim)}. For "
            "claims on single issuers, give each one's issuer with issuer=."
        )
    history = under_history(pool.model, historical, None)[0]
    check_work(history, 0.0, times, paths, TOO_MUCH_WORK)
    in_history = eqx.tree_at(lambda pool: pool.model, pool, history)
    drawn = draw_pool(in_history, times, as_probabilities(regime, pool), paths, key)
    times = np.asarray(times)
    is_swept = isinstance(claim, SweptClaim) or isinstance(method, BackwardSweep)
    if is_single and (is_swept or pool.model.rate_factor is not None):
        method = _method_on_paths(pool.model, claim, method, times, paths)
    return pool_paths(pool, drawn, times, claim, method, issuer, key)


def _check_size(batch: tuple[int, ...], paths: int, times: Values) -> int:
    """Return the number of values in a result, unless it is too many."""
    size = math.prod((*batch, paths, len(times)))
    if size > MOST_VALUES:
        raise InputError(
            f"{paths:,} paths at {len(times):,} times make {size:,} values, and the limit is "
            f"{MOST_VALUES:,}. Ask for fewer, in several calls with different keys."
        )
    return size


def _as_times(times: Numbers) -> Values:
    grid = checks.as_years("times", times)
    if grid.ndim > 1 or grid.size == 0:
        raise InputError(f"times has shape {grid.shape}. Give a list, such as [0.0, 0.5, 1.0].")
    grid = grid.reshape(-1)
    increasing = checks.namespace(grid).diff(grid, prepend=0.0) >= 0
    return checks.require("times", grid, increasing, "is out of order. Sort the times.")


def _as_spot(spot: Numbers | None, model: Model, claim: Claim | None) -> Array | None:
    if spot is None:
        return None
    if isinstance(claim, EquityClaim):
        raise InputError("spot is given, but the claim has its own. Leave it out.")
    if model.volatility is None:
        raise InputError("spot is given, but the model has no volatility, so no stock. Give one.")
    value = checks.as_values("spot", spot)
    if value.ndim:
        raise InputError(f"spot has shape {value.shape}. Give one price.")
    return checks.as_array(checks.require("spot", value, value > 0, "is not a positive price."))


def _review(history: Model, result: Paths) -> None:
    if np.isnan(result.weight).any():
        check_generator(history, 0.0, float(result.times[-1]))
        warn(
            "Some paths could not be drawn exactly, and are NaN: a model is invalid, or its rates "
            "are too fast or have a narrow spike. Give more times, around the spike.",
            AccuracyWarning,
        )
    elif result.price is not None and (np.isnan(result.price) | np.isnan(result.recovery)).any():  # type: ignore[arg-type]
        warn("Some prices missed the method's tolerance, and are NaN. Loosen it.", AccuracyWarning)
