"""Simulated markets, and a claim's price along them."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.claims.pools import PoolClaim
from rsjax.claims.swept import SweptClaim, exercise_count
from rsjax.display import Displayed, Table, as_column, spread_out
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.methods.base import Method
from rsjax.methods.monte_carlo.sampling import as_key, check_work
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.model.coefficients import check_generator
from rsjax.model.model import Model, is_valid
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import as_current, as_probabilities, is_certain
from rsjax.plots.paths import plot_paths
from rsjax.pricing.evaluation import evaluate, prepare
from rsjax.pricing.pairing import issuers_of
from rsjax.risk.exposures import over_models, with_spot
from rsjax.risk.market_paths import MarketState, Record, sample_market
from rsjax.risk.measures import Rates, under_history
from rsjax.risk.path_dependence import part_prices, path_dependence
from rsjax.risk.pools.issuer_claims import (
    FactorPaths,
    check_issuer_claim,
    issuer_claim_paths,
    market_at,
)
from rsjax.risk.pools.simulation import draw_pool, losses_on_paths, pool_claim_paths
from rsjax.risk.swept_paths import exercise_times, fixing_times_of, swept_prices

FIRST_REGIME_KEY_INDEX = 2**31 - 3
"""Gives the paths' first regimes a random stream of their own."""

MOST_VALUES = 50_000_000
"""The limit on models times claims times paths times dates, whose results take some gigabytes."""

MOST_FIXINGS = 20_000_000
"""The limit on paths times the dates on which claims are exercised or fix a rate."""

MOST_GRIDS = 100_000
"""The limit on prices that each need a finite-difference grid."""

DEFAULTS_AT_ONCE = 32
TOO_MUCH_WORK = "Simulate a shorter time, or a slower chain."


class Paths(Displayed):
    """Simulated paths. A batch of models adds its axes in front of all but `times`.

    Attributes:
        switches: How many switches there have been, including those between the times.
        default_time: Infinite on a path with no default by the last time. For a pool, or with
            `issuer`, it is paths × issuers.
        discount: The discount factor along the path, at the short rate.
        stock: `None` if the model has no volatility. It carries on after default.
        price: The claim's price, which is 0 after maturity, exercise and any default that it has.
        recovery: What the holder has got on default so far, discounted to today.
        weight: Always 1. Multiply by it before averaging, and the mean has the right derivatives
            in the hazards and the switching rates, if they are not 0.
        rate_factor: The model's rate factor, if it has one.
        exercise_time: When a call or a put on a bond, or an option on a claim, was exercised.
            Infinite on a path where it was not, and `None` for other claims.
        loss: What a pool has lost so far, in units of notional. A claim on the whole pool lives on
            after a default, and its `recovery` is the protection paid, less the premium accrued at
            those defaults. A pool's paths have no derivatives.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> paths = rs.simulate(model, [1.0, 5.0], paths=500)
        >>> print(paths.discount[0].round(4), len(paths.table()["regime"]))
        [0.9704 0.8607] 1000
    """

    times: Float[Array, " times"]
    regime: Int[Array, "paths times"]
    switches: Int[Array, "paths times"]
    default_time: Float[Array, " paths"]
    discount: Float[Array, "paths times"]
    stock: Float[Array, "paths times"] | None
    price: Float[Array, "*claims paths times"] | None
    recovery: Float[Array, "*claims paths times"] | None
    weight: Float[Array, " paths"]
    rate_factor: Float[Array, "paths times"] | None = None
    exercise_time: Float[Array, "*claims paths"] | None = None
    loss: Float[Array, "paths times"] | None = None

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each path and time.

        A batch of claims has a column for each, as `price_0`. Of a pool's default times it has the
        first.
        """
        regimes = as_column(self.regime)
        if regimes.ndim > 2:
            raise InputError("These are the paths of a batch of models. Simulate one for a table.")
        first = as_column(self.default_time).reshape(len(regimes), -1).min(axis=1, keepdims=True)
        times = as_column(self.times)
        grids = {"path": np.arange(len(regimes))[:, None], "time": times, "regime": regimes}
        grids |= {"defaulted": first <= times, "default_time": first}
        table = {name: np.broadcast_to(grid, regimes.shape).ravel() for name, grid in grids.items()}
        for name in ("discount", "stock", "rate_factor", "loss", "price", "recovery"):
            if (values := getattr(self, name)) is not None:
                rows = as_column(values).reshape(*values.shape[:-2], regimes.size)
                table |= spread_out(name, np.moveaxis(rows, -1, 0))
        return table

    def plot(self, ax: Any = None) -> Any:
        """Draw a few paths over the spread of all, and the share in each regime.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        paths = jax.tree.map(as_column, self)
        regimes = paths.regime
        if regimes.ndim > 2:
            raise InputError("These are the paths of a batch of models. Simulate one to plot it.")
        series = {"Loss": paths.loss, "Stock": paths.stock}
        if paths.price is not None:
            prices = paths.price.reshape(-1, *regimes.shape)
            name = "Price" if len(prices) == 1 else "Sum of the prices"
            series = {name: prices.sum(axis=0)} | series
        series = {name: values for name, values in series.items() if values is not None}
        # A pool lives on after a default.
        ends = paths.default_time if paths.loss is None else np.full(len(regimes), np.inf)
        names = [str(number) for number in range(regimes.max() + 1)]
        title = f"{len(regimes):,} simulated paths"
        return plot_paths(ax, title, paths.times, regimes, ends, names, series)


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
    result = _simulate(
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
    price = recovery = exercised = factor = None
    if pool.model.rate_factor is not None:
        if isinstance(claim, PoolClaim):
            warn("A tranche's or a basket's paths, and their discount, leave out the rate factor.")
        else:
            factor = FactorPaths.draw(pool.model.rate_factor, times, paths, key)
    market = market_at(drawn, factor, np.arange(paths)[:, None], times[None])
    if is_single:
        if factor is not None or isinstance(claim, SweptClaim) or isinstance(method, BackwardSweep):
            method = _method_on_paths(pool.model, claim, method, times, paths)
        found = issuer_claim_paths(pool, claim, method, issuer, times, drawn, factor)
        price, recovery, exercised = found
    elif claim is not None:
        price, recovery = pool_claim_paths(pool, claim, method, times, drawn)
    fields = {
        "times": times,
        "regime": drawn.regime,
        "switches": drawn.switches,
        "default_time": drawn.default_time,
        "discount": np.exp(-market.interest),
        "rate_factor": market.factor,
        "exercise_time": exercised,
        "stock": None,
        "price": price,
        "recovery": recovery,
        "weight": np.ones(paths),
        "loss": losses_on_paths(pool, times, drawn),
    }
    return Paths(**jax.tree.map(jnp.asarray, fields))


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


@functools.partial(jax.jit, static_argnames="count")
def _simulate(
    models: Model,
    history: Model,
    drift: Array | None,
    times: Array,
    fixing_times: Array | None,
    claim: Any,
    method: Method,
    key: PRNGKeyArray,
    regime: Array,
    spot: Array | None,
    count: int,
) -> Paths:
    on_stock = isinstance(claim, EquityClaim)
    if spot is None:
        spot = claim.spot.ravel()[0] if on_stock and claim.spot.size else jnp.ones(())

    def run(model: Model, history: Model, drift: Array | None) -> Paths:
        dependence = None if claim is None else path_dependence(model, claim)
        barrier = claim.barrier if on_stock else None
        if is_certain(regime):
            starts = jnp.full(count, regime, jnp.int32)
            valid = (regime >= 0) & (regime < model.regimes)
        else:
            draw = jax.random.fold_in(key, FIRST_REGIME_KEY_INDEX)
            starts = jax.random.choice(draw, model.regimes, (count,), p=regime).astype(jnp.int32)
            valid = jnp.isfinite(regime).all()
        record = sample_market(
            key, history, drift, starts, times, dependence, barrier, fixing_times
        )
        valid &= is_valid(history)
        weight = record.weight * checks.nan_unless(valid)
        failed = jnp.isnan(weight)

        def by_path(values: Array) -> Array:
            """Put the times last, and give NaN or -1 on the paths that could not be drawn."""
            values = jnp.moveaxis(values, (0, 1), (-1, -2))
            mask = jnp.broadcast_to(failed[:, None], values.shape)
            return jnp.where(mask, jnp.nan if values.dtype.kind == "f" else -1, values)

        markets = record.markets
        price = None
        recovery = None
        exercised = None
        default_time = jnp.where(record.defaulted[-1], record.at_default.time, jnp.inf)
        if claim is not None:
            price, recovery = _claim_paths(model, claim, method, times, record)
            if exercise_count(claim):
                exercised = exercise_times(model, claim, method, times[-1], record.fixings)  # type: ignore[arg-type]
                defaults = jnp.expand_dims(default_time, range(1, exercised.ndim))
                defaults = jnp.where(claim.can_default, defaults, jnp.inf)
                # Exercise counts only before default. It ends the claim, so nothing is recovered.
                exercised = jnp.where(exercised < defaults, exercised, jnp.inf)
                ended = exercised[None] < jnp.expand_dims(times, range(1, price.ndim))
                price = jnp.where(ended, 0, price)
                recovery = jnp.where(jnp.isfinite(exercised)[None], 0, recovery)
                exercised = by_path(exercised[None])[..., 0]
            price, recovery = map(by_path, (price, recovery))
        return Paths(
            times=None,  # type: ignore[arg-type]
            regime=by_path(markets.regime),
            switches=by_path(markets.switches),
            default_time=jnp.where(failed, jnp.nan, default_time),
            discount=by_path(jnp.exp(-markets.interest)),
            stock=None if model.volatility is None else by_path(spot * jnp.exp(markets.growth)),
            price=price,
            recovery=recovery,
            weight=weight,
            rate_factor=None if markets.factor is None else by_path(markets.factor),
            exercise_time=exercised,
        )

    result = over_models(run, models, history, drift)
    return eqx.tree_at(lambda paths: paths.times, result, times, is_leaf=lambda node: node is None)


def _claim_paths(
    model: Model, claim: Claim, method: Method, times: Array, record: Record
) -> tuple[Float[Array, "times paths *claims"], Float[Array, "times paths *claims"]]:
    """Return the price until default, and the discounted recovery from then on."""

    def on_paths(model: Model, claim: Claim, at: Array, market: MarketState) -> Array:
        if isinstance(method, BackwardSweep):
            return swept_prices(model, claim, method, at, market, record.fixings)
        return _price(model, claim, method, at, market)

    prices = lax.map(lambda pair: on_paths(model, claim, *pair), (times, record.markets))
    if not claim.can_default:
        return prices, jnp.zeros_like(prices)

    def recover(market: MarketState) -> Array:
        alone = jax.tree.map(lambda leaf: leaf[None], market)

        def reprice(other: Model, part: Claim = claim) -> Array:
            price = on_paths(other, part, market.time, alone)[0]
            return jnp.broadcast_to(price[..., None], (*price.shape, model.regimes))

        paid = claim.on_default(model, market.time, reprice(model), reprice)
        return paid[..., market.regime] * jnp.exp(-market.interest)

    # Each default has its own time, and so needs its own solve. The paths that default are sorted
    # to the front, so that groups with no default can be skipped.
    count = record.defaulted.shape[1]
    defaulted = record.defaulted[-1]
    order = jnp.argsort(~defaulted)
    groups = jnp.resize(order, (math.ceil(count / DEFAULTS_AT_ONCE), DEFAULTS_AT_ONCE))

    def recover_group(members: Array) -> Array:
        members = jnp.where(defaulted[members], members, members[0])
        markets = jax.tree.map(lambda leaf: leaf[members], record.at_default)
        nothing = jnp.zeros((len(members), *claim.batch_shape))
        return lax.cond(defaulted[members[0]], jax.vmap(recover), lambda _: nothing, markets)

    recovered = lax.map(recover_group, groups)
    recovered = recovered.reshape(groups.size, *claim.batch_shape)[jnp.argsort(order)]
    in_default = jnp.expand_dims(record.defaulted, range(2, prices.ndim))
    return jnp.where(in_default, 0, prices), jnp.where(in_default, recovered[None], 0)


def _price(
    model: Model, claim: Any, method: Method, at: Array, market: MarketState
) -> Float[Array, "paths *claims"]:
    """Return the price before default on all the paths, at one time."""
    if market.part_weights is not None:
        parts = part_prices(model, claim, method, at)[market.regime]
        return (market.part_weights * parts).sum(axis=-1)
    if not isinstance(claim, EquityClaim):
        return jnp.moveaxis(evaluate(model, claim, method, at), -1, 0)[market.regime]

    def on_path(growth: Array, extreme: Any) -> Claim:
        spot = claim.spot * jnp.exp(growth)
        moved = with_spot(claim, spot)
        if claim.barrier is None:
            return moved
        excess = claim.spot * jnp.exp(extreme) - claim.barrier.level
        touched = excess >= 0 if claim.barrier.direction == "up" else excess <= 0
        # A spot on its level counts as a touch.
        level = jnp.where(touched, spot, claim.barrier.level)
        return eqx.tree_at(lambda claim: claim.level, moved, level)

    prices = evaluate(model, jax.vmap(on_path)(market.growth, market.extreme), method, at)
    return jax.vmap(lambda price, regime: price[..., regime])(prices, market.regime)
