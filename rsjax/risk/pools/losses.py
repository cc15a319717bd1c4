"""The distribution of a pool's defaults, and of its loss, by a horizon."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values, known_values
from rsjax.display import Displayed, Table, as_column
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.linalg import dot
from rsjax.methods.pools import series, transform
from rsjax.methods.pools.issuers import counting, kind_count
from rsjax.methods.pools.method import MOST_PATHS, PoolSolver
from rsjax.methods.pools.paths import STANDARD_ERRORS, standard_error
from rsjax.methods.pools.states import States
from rsjax.model.coefficients import with_array, without_curve
from rsjax.model.model import is_valid, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import as_probabilities
from rsjax.plots.losses import Losses, plot_losses
from rsjax.risk.measures import Rates, under_history

LOSS_WORK = 2.2e10
"""The budget of complex multiplications from which the default number of paths is chosen."""

MOST_COUNTING_PATHS = 2**15
MOST_TRANSFORM_POINTS = 2**28
ROUNDING = 1e-12
LEVELS_DRAWN = (0.95, 0.99, 0.999)


class _Solution(NamedTuple):
    """A distribution as solved. `by_issuer` takes weights on the losses to each issuer's part."""

    losses: Float[Array, " outcomes"]
    replicates: Float[Array, "replicates outcomes"]
    expected: Float[Array, ""]
    by_issuer: Callable[[Values], Values]


class TailErrors(NamedTuple):
    """By how much the two measures of the tail may be off, in units of notional."""

    value_at_risk: Float[Values, "*levels"]
    expected_shortfall: Float[Values, "*levels"]


class LossDistribution(Displayed):
    """A pool's undiscounted loss by a horizon, in units of notional, as `portfolio_loss` gives it.

    Attributes:
        losses: The amounts that can be lost, in order: exactly, or as the points of a grid.
        probabilities: The probability of each. The first is that of no loss at all, on a grid too.
        expected: The mean loss.
        paths: How many paths of the regime were drawn, or 0 if none were needed.
        names: The issuers', if they have any.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6)
        >>> loss = rs.portfolio_loss(rs.Portfolio(model, size=100), 1.0)
        >>> print(loss.expected.round(3), loss.value_at_risk(0.999).round(3))
        0.385 4.2
        >>> print(abs(loss.contributions(0.999).sum() - loss.expected_shortfall(0.999)) < 1e-9)
        True
    """

    losses: Float[Values, " outcomes"]
    probabilities: Float[Values, " outcomes"]
    expected: Float[Values, ""]
    paths: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, repr=False)
    _replicates: Float[Values, "replicates outcomes"] = eqx.field(repr=False)
    _by_issuer: Callable[[Values], Values] = eqx.field(repr=False)
    _amounts: Float[Values, "#issuers #n"] = eqx.field(repr=False)

    def value_at_risk(self, level: Numbers) -> Float[Values, "*levels"]:
        """Return the quantile of the loss at this level, such as 0.999."""
        return _tail(self.losses, self.probabilities, _as_level(level))[0]

    def expected_shortfall(self, level: Numbers) -> Float[Values, "*levels"]:
        """Return the mean of the worst 1 - `level` of outcomes.

        An atom at the value at risk counts in part, so that the probability is exactly 1 - `level`.
        """
        return _tail(self.losses, self.probabilities, _as_level(level))[1]

    def contributions(self, level: float) -> Float[Values, " issuers"]:
        """Return each issuer's mean loss in the worst 1 - `level` of outcomes.

        They add up to the expected shortfall.
        """
        confidence = _as_level(level)
        if confidence.ndim:
            raise InputError(f"level has shape {confidence.shape}. Give one, such as 0.999.")
        xp = checks.namespace(self.losses, confidence)
        quantile, shortfall = _tail(self.losses, self.probabilities, confidence)
        at_quantile = abs(self.losses - quantile) <= ROUNDING * self.losses[-1]
        beyond = (self.losses > quantile) & ~at_quantile
        wanted = 1 - confidence - (self.probabilities * beyond).sum()
        share = wanted / xp.maximum((self.probabilities * at_quantile).sum(), 1e-30)
        parts = xp.maximum(xp.asarray(self._by_issuer(beyond + at_quantile * share)), 0)
        return parts * shortfall / xp.maximum(parts.sum(), 1e-30)

    def table(self) -> Table:
        """Return the columns `loss` and `probability`, for a data frame."""
        return {"loss": as_column(self.losses), "probability": as_column(self.probabilities)}

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution and its tail.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        return draw_losses(ax, "The pool's loss", self, LEVELS_DRAWN)

    def errors(self, level: Numbers) -> TailErrors:
        """Return bounds on the errors of the two measures, which hold 99 times in 100 or more.

        They are 4.5 standard errors of 8 replicates, plus what the grid may add. Both are 0 for a
        pool that is solved exactly.
        """
        xp = checks.namespace(self.losses)
        confidence = _as_level(level)
        each = xp.stack([xp.stack(_tail(self.losses, row, confidence)) for row in self._replicates])
        scatter = STANDARD_ERRORS * standard_error(each)
        if not self.paths:
            return TailErrors(*scatter)
        # If the loss has large atoms, all replicates may agree on a quantile that is one atom away
        # from the true one. So take the quantiles of a confidence band around the tail.
        beyond = _exceedance(self._replicates)
        margin = STANDARD_ERRORS * standard_error(beyond)
        low, high = (
            _quantile(self.losses, beyond.mean(axis=0) + side * margin, confidence)
            for side in (-1, 1)
        )
        # Doubling the width of the grid's kernel moves each measure by more than the kernel itself
        # did. A kernel of three times its variance does that. A quantile may happen not to move, so
        # it is also allowed two of the kernel's standard deviations.
        steps = np.arange(-transform.MARGIN, transform.MARGIN + 1)
        kernel = np.exp(-((steps / transform.KERNEL_WIDTH) ** 2) / 6)
        smoothed = xp.convolve(self.probabilities, kernel / kernel.sum(), "same")
        own, widened = (
            xp.stack(_tail(self.losses, p, confidence)) for p in (self.probabilities, smoothed)
        )
        by_grid = abs(widened - own) + self.losses[1]
        by_paths = xp.maximum(high - own[0], own[0] - low)
        by_kernel = 2 * transform.KERNEL_WIDTH * self.losses[1]
        return TailErrors(by_paths + by_kernel + by_grid[0], scatter[1] + by_grid[1])


def draw_losses(target: Any, title: str, loss: LossDistribution, levels: Sequence[float]) -> Any:
    """Draw a distribution with its values at risk marked, and return the main panel."""
    losses, probabilities, amounts = map(
        as_column, (loss.losses, loss.probabilities, loss._amounts)
    )
    outcomes = Losses(losses, probabilities, amounts, on_grid=loss.paths > 0)
    return plot_losses(target, title, outcomes, levels, np.asarray(loss.value_at_risk(levels)))


def portfolio_loss(
    pool: Portfolio,
    horizon: float,
    *,
    regime: int | str | Numbers = 0,
    historical: Rates | None = None,
    method: PoolSolver | None = None,
) -> LossDistribution:
    """Return the distribution of what a pool's issuers lose from today to a horizon.

    If the loss given default is the same in all regimes, it is exact for identical issuers, for
    issuers that differ only in `scale`, and for up to 10 of any kind. Otherwise seeded paths of the
    regime are drawn, and the loss given each path is found on a grid by its Fourier transform.
    `errors` then says how well the tail is known.

    Args:
        pool: One pool, without batch axes.
        horizon: In years from today.
        regime: Today's, by number or by name, or a probability for each.
        historical: The generator to use in place of the model's, as in `dynamics`.
        method: For another number of paths, or another seed.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6)
        >>> pool = rs.Portfolio(model, notional=[10.0, 20.0, 70.0])
        >>> loss = rs.portfolio_loss(pool, 5.0)
        >>> print(loss.value_at_risk([0.9, 0.99]))
        [ 6. 42.]
    """
    pool, years, method = _checked(pool, horizon, historical, method)
    if pool.batch_shape or years.ndim:
        raise InputError("portfolio_loss takes one pool and one horizon. Call it for each.")
    weights = as_probabilities(regime, pool)
    points = transform.points_for(pool)
    kinds = kind_count(pool)
    work = points // 2 * kinds * (1 if pool.has_even_loss else pool.regimes)
    method = _sized(method, pool, years, work, points, MOST_PATHS)
    if method.paths:
        starts = np.flatnonzero(weights) if checks.is_concrete(weights) else range(pool.regimes)
        steps = transform.steps_for(pool, years)
        found = _sampled(pool, method, years, weights, tuple(map(int, starts)), points, steps)
    else:
        found = _exact(pool, method, years, weights)
    if checks.is_concrete(found):
        found = found._replace(
            losses=np.asarray(found.losses),
            replicates=np.asarray(found.replicates),
            expected=np.asarray(found.expected),
        )
        _review(pool, method, found.replicates)
    xp = checks.namespace(pool)
    given_default = xp.atleast_2d(pool.model.loss if pool.loss is None else pool.loss)
    return LossDistribution(
        losses=found.losses,
        probabilities=found.replicates.mean(axis=0),
        expected=found.expected[()],
        paths=method.paths or 0,
        names=pool.names,
        _replicates=found.replicates,
        _by_issuer=found.by_issuer,
        _amounts=xp.asarray(pool.notional)[:, None] * given_default,
    )


def default_counts(
    pool: Portfolio,
    horizon: Numbers,
    *,
    historical: Rates | None = None,
    method: PoolSolver | None = None,
) -> Float[Array, "*pools_then_horizons issuers+1 n"]:
    """Return the probability of each number of defaults by a horizon, from each regime today.

    It is exact for identical issuers, for issuers that differ only in `scale`, and for up to 10 of
    any kind. For others it is a mean over seeded paths of the regime, and `portfolio_loss` with
    losses of 1 gives the error of its tail. The other arguments are those of `portfolio_loss`.

    Examples:
        >>> import rsjax as rs
        >>> pool = rs.Portfolio(rs.Model([[0.0]], hazard=0.1), size=2)
        >>> print(rs.default_counts(pool, 1.0)[:, 0].round(4))  # Binomial, with 1 - exp(-0.1)
        [0.8187 0.1722 0.0091]
    """
    pool, years, method = _checked(pool, horizon, historical, method)
    pool = counting(pool)
    work = max(pool.size // 2 * pool.size * pool.regimes * years.size, 1)
    method = _sized(method, pool, years, work, pool.size + 1, MOST_COUNTING_PATHS)
    found = _counts(pool, method, checks.as_array(years))
    if not pool.batch_shape and checks.is_concrete(found):
        _review(pool, method, found)
    return found


def _checked(
    pool: Any, horizon: Numbers, historical: Rates | None, method: PoolSolver | None
) -> tuple[Any, Values, PoolSolver]:
    """Check the arguments, and return them with the pool under that measure and undiscounted."""
    if not isinstance(pool, Portfolio):
        raise InputError(f"pool is {shown(pool)}. Give a Portfolio(model, size=...).")
    if not isinstance(method, PoolSolver | None):
        raise InputError(f"method is {shown(method)}. Give a PoolSolver, or leave it out.")
    model = without_curve(under_history(pool.model, historical, None)[0])
    rate = checks.as_array(np.zeros(model.rate.shape))
    pool = eqx.tree_at(lambda pool: pool.model, pool, with_array(model, "rate", rate))
    return pool, checks.as_years("horizon", horizon), method or PoolSolver()


def _sized(
    method: PoolSolver, pool: Portfolio, years: Values, work: float, points: int, most: int
) -> PoolSolver:
    known = known_values(years)
    horizon = None if known is None else float(known[0].max(initial=0))
    method = method.sized(pool, horizon, exact=True, work=work, budget=LOSS_WORK, most=most)
    if (method.paths or 0) * points > MOST_TRANSFORM_POINTS:
        raise InputError(
            f"{method.paths:,} paths on a grid of {points:,} losses pass the limit of "
            f"{MOST_TRANSFORM_POINTS:,} in all. Ask for fewer paths."
        )
    return method


def _review(pool: Portfolio, method: PoolSolver, probabilities: Values) -> None:
    if np.isnan(probabilities).any():
        raise InputError(next(iter(pool.faults()), method.limits))


def _as_level(level: Numbers) -> Values:
    values = checks.as_values("level", level)
    return checks.require(
        "level", values, (values >= 0) & (values < 1), "is not below 1. Give 0.999 for 99.9 %."
    )


def _exceedance(probabilities: Values) -> Values:
    """Return the probability of exceeding each loss. Summing from the top keeps its digits."""
    xp = checks.namespace(probabilities)
    sums = xp.cumsum(probabilities[..., :0:-1], axis=-1)[..., ::-1]
    return xp.concatenate([sums, 0 * probabilities[..., :1]], axis=-1)


def _quantile(losses: Values, beyond: Values, level: Values) -> Values:
    """Return the least loss that is exceeded with a probability of at most 1 - level."""
    rows = (1 - level).reshape(-1, 1)
    xp = checks.namespace(losses, beyond, level)
    index = (beyond[None] > rows * (1 + ROUNDING)).sum(axis=1)
    return xp.asarray(losses)[index].reshape(level.shape)


def _tail(losses: Values, probabilities: Values, level: Values) -> tuple[Values, Values]:
    """Return the value at risk, and the shortfall VaR + E[(L - VaR)⁺] / (1 - level)."""
    xp = checks.namespace(losses, probabilities, level)
    rows = xp.reshape(1 - level, (-1, 1))
    quantile = _quantile(losses, _exceedance(probabilities), level).reshape(-1)
    excess = (xp.maximum(losses[None] - quantile[:, None], 0) * probabilities[None]).sum(axis=1)
    shortfall = quantile + excess / rows[:, 0]
    return quantile.reshape(level.shape)[()], shortfall.reshape(level.shape)[()]


def _state_probabilities(states: States, horizon: Array) -> Float[Array, "n states"]:
    """Return the probability of each state of the defaults at the horizon, from each regime."""
    no_values = jnp.zeros((len(states.outcomes().lost), 1))
    last = series.solve(states, no_values, jnp.zeros(()), jnp.asarray(horizon, float)[None])[1]
    return last.sum(axis=1)


def _outcome_probabilities(states: States, horizon: Array) -> Float[Array, "outcomes n"]:
    """Return the probability of each outcome, from each regime."""
    zeros = jnp.zeros((len(states.outcomes().lost), states.pool.regimes))
    # `expected` is linear in the outcomes' values, so its transpose takes the states' probabilities
    # to the outcomes'.
    [found] = jax.vjp(states.expected, zeros)[1](_state_probabilities(states, horizon).T)
    return jnp.maximum(found, 0) * checks.nan_unless(is_valid(states.pool))


@quick_jit
def _exact(pool: Portfolio, method: PoolSolver, horizon: Array, weights: Array) -> _Solution:
    states = method.states(pool)
    losses = states.outcomes().lost
    probabilities = dot(_outcome_probabilities(states, horizon), weights)
    order = jnp.argsort(losses)
    by_issuer = jax.tree_util.Partial(_exact_contributions, pool, method, horizon, weights, order)
    expected = dot(probabilities, losses)
    return _Solution(losses[order], probabilities[order][None], expected, by_issuer)


@quick_jit
def _exact_contributions(
    pool: Portfolio, method: PoolSolver, horizon: Array, weights: Array, order: Array, tail: Array
) -> Array:
    states = method.states(pool)
    probabilities = dot(weights, _state_probabilities(states, horizon))
    return states.losses_within(jnp.zeros(len(order)).at[order].set(tail), probabilities)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _sampled(
    pool: Portfolio,
    method: PoolSolver,
    horizon: Array,
    weights: Array,
    starts: tuple[int, ...],
    points: int,
    steps: int,
) -> _Solution:
    sample = transform.Sample.of(pool, method, horizon, starts, weights, steps)
    grid = sample.grid(points, whole=False)
    transforms = sample.transforms(grid)
    replicates = sample.probabilities(grid, transforms) * checks.nan_unless(is_valid(pool))
    by_issuer = jax.tree_util.Partial(_sampled_contributions, sample, grid, transforms)
    return _Solution(grid.losses, replicates, sample.mean(), by_issuer)


_sampled_contributions = jax.jit(transform.Sample.losses_within)


@quick_jit
def _counts(pools: Any, method: PoolSolver, horizons: Array) -> Array:
    def exactly(pool: Portfolio, horizon: Array) -> Array:
        states = method.states(pool)
        counts = states.outcomes().defaults.round().astype(int)
        probabilities = _outcome_probabilities(states, horizon)
        return jnp.zeros((pool.size + 1, pool.regimes)).at[counts].add(probabilities)

    def by_paths(pool: Portfolio, horizon: Array) -> Array:
        def from_regime(start: Array) -> Array:
            weights = jnp.ones(pool.regimes)
            sample = transform.Sample.of(pool, method, horizon, start[None], weights, steps=1)
            grid = sample.grid(pool.size + 1, whole=True)
            return sample.probabilities(grid, sample.transforms(grid)).mean(axis=0)

        found = lax.map(from_regime, jnp.arange(pool.regimes)).T
        return found * checks.nan_unless(is_valid(pool))

    def of_pool(pool: Portfolio) -> Array:
        solve = by_paths if method.paths else exactly
        return lax.map(functools.partial(solve, pool), horizons.ravel())

    found = lax.map(of_pool, reshape_batch(pools, (-1,)))
    return found.reshape(*pools.batch_shape, *horizons.shape, pools.size + 1, pools.regimes)
