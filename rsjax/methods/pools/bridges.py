"""Paths of the regime that are conditioned on the regime in which they end (Markov bridges).

A book's value depends most on the last regime, whose probabilities are known exactly. So each last
regime is a stratum with as many paths as the next, however rare it is. Within a stratum the path
that never switches has its exact weight, and the others share the rest.

Let hᵢ(t) be the probability of ending in the stratum's regime from regime i at the time t. The
conditioned chain switches from i to j at the rate Aᵢⱼ hⱼ(t) / hᵢ(t), which is Doob's h-transform.
Paths are drawn with those rates held constant on a grid, and their likelihood ratios correct that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.kernels.linalg import dot, identity_like, multiply
from rsjax.kernels.propagators.doubling import increment
from rsjax.methods.pools.paths import (
    EXPLORATION,
    MOST_UNFINISHED,
    GridRates,
    Switches,
    sobol_points,
)
from rsjax.model.coefficients import generator_knots
from rsjax.model.model import Model, switching_rates
from rsjax.model.rate_matrix import with_diagonal

GRID = 1 - np.linspace(1, 0, 49) ** 2
"""Shares of the horizon. They crowd towards the end, where the conditioned rates rise steeply."""

TILT = 0.5
"""A horizon spent in the next more dangerous regime makes a path exp(this) times as often drawn."""

SQUARINGS = 20


def draw_bridges(
    model: Model,
    horizon: Array,
    today: Float[Array, " n"],
    severity: Float[Array, " n"],
    paths: int,
    switches: int,
    seed: int,
) -> tuple[Switches, Float[Array, "n replicates paths"]]:
    """Return paths that end in each regime, and their weights.

    In each replicate the first path never switches. The mean of the replicates' total weights is
    the probability of the last regime, from regimes with the probabilities `today`. Paths that
    stay in the regimes of greater `severity` are drawn more often, and only its ranks matter.
    """
    if model.regimes == 1:
        only = Switches(jnp.zeros((1, 1, 1, 2), int), jnp.full((1, 1, 1, 1), jnp.inf))
        return only, jnp.ones((1, 1, 1))
    # Time is counted in horizons, so that a path's weight carries the derivative in the horizon.
    knots = generator_knots(model) / jnp.maximum(horizon, 1e-9)
    grid = jnp.sort(jnp.append(GRID.astype(knots.dtype), knots.clip(0, 1)))
    lengths = jnp.diff(grid)[:, None, None]
    middles = horizon * (grid[:-1] + grid[1:]) / 2
    rates = horizon * jax.vmap(lambda time: switching_rates(model, time))(middles)
    # Rare switches are drawn more often than they occur, and impossible ones are never drawn.
    raised = lax.stop_gradient(jnp.maximum(rates, jnp.sqrt(EXPLORATION * rates)))
    # A rate V on the diagonal multiplies each path's probability by exp(∫ V dt).
    tilt = -TILT * jnp.diag((severity[None] > severity[:, None]).sum(axis=1))
    generators = jnp.stack([with_diagonal(rates), with_diagonal(raised) + tilt[None]], axis=1)
    halves = generators * lengths[:, None] / 2

    def back(later: Array, half: Array) -> tuple[Array, Array]:
        middle = dot(half, later)
        return dot(half, middle), middle[1]

    at_end = jnp.stack([jnp.eye(model.regimes)] * 2)
    (exact, reaching), h = lax.scan(back, at_end, exponentials(halves), reverse=True)
    actual = GridRates.of(grid, rates)
    staying = today * jnp.exp(-actual.cumulative_exits[:, -1])
    switching = jnp.maximum(dot(today, exact) - staying, 0)
    # One more pair of draws for each path chooses its first regime.
    points = jnp.asarray(sobol_points(paths, switches + 1, seed), float)

    def ending_in(last: Array) -> tuple[Switches, Array]:
        own = h[..., last]
        proposal = lax.stop_gradient(
            GridRates.of(grid, raised * share(own[:, None], own[:, :, None]))
        )
        starts = lax.stop_gradient(today * reaching[:, last]) * proposal.switching
        starts = share(starts, starts.sum())

        def one(point: Array) -> tuple[Switches, Array]:
            never_switches = point[0, 0] == 1
            drawn = (jnp.cumsum(starts)[:-1] < point[-1, 0]).sum()
            start = jnp.where(never_switches, last, drawn).astype(last.dtype)
            # Scaling the first uniform draw conditions the path on switching at least once.
            moving = proposal.switching[start]
            point = point.at[0, 0].multiply(jnp.where(never_switches, 1, moving))
            path, ratio = proposal.draw(actual, start, point[:-1])
            counts = (path.regimes[-1] == last) & ~never_switches
            return path, counts * ratio * moving * share(today[start], starts[start])

        found, weights = jax.vmap(jax.vmap(one))(points)
        weights = switching[last] * share(weights, weights.sum(axis=1).mean())
        return found, weights.at[:, 0].set(staying[last])

    found, weights = lax.map(ending_in, jnp.arange(model.regimes))
    # A truncated path has seldom reached its last regime, and its weight would not show it.
    truncated = dot(switching, found.is_unfinished.astype(float).mean(axis=(1, 2)))
    happens = jnp.isfinite(found.times)
    years = jnp.where(happens, horizon * jnp.where(happens, found.times, 0), jnp.inf)
    return found._replace(times=years), weights * checks.nan_unless(truncated < MOST_UNFINISHED)


def thinned(
    paths: Switches, weights: Array, losses: Float[Array, "replicates paths"], kept: int
) -> tuple[Switches, Float[Array, "replicates fewer"]]:
    """Return so many of one last regime's paths, given the mean loss on each, and their weights.

    Drawing a path is cheap, and its distribution is dear. So the paths are ranked by mean loss and
    cut into strata, which are narrowest for the worst, and one is kept from each. That is double
    sampling for stratification. Each replicate also keeps its path that never switches.
    """
    replicates, count = weights.shape
    if count == 1:
        return paths, weights
    edges = np.linspace(0, 1, max(kept // replicates, 1) + 1) ** 2
    widths = np.diff(edges)

    def of_replicate(paths: Switches, weights: Array, losses: Array, place: Array) -> tuple:
        order = 1 + jnp.argsort(-losses[1:])
        so_far = lax.stop_gradient(jnp.cumsum(weights[order]))
        ranks = (so_far[None, :-1] < so_far[-1] * (edges[:-1] + place * widths)[:, None]).sum(
            axis=1
        )
        chosen = order[ranks]
        # The last factor is 1, and carries the likelihood ratio's derivatives.
        own = so_far[-1] * widths * share(weights[chosen], lax.stop_gradient(weights[chosen]))
        chosen = jnp.append(0, chosen)
        return jax.tree.map(lambda leaf: leaf[chosen], paths), jnp.append(weights[0], own)

    # The replicates take their paths from evenly spaced places within the strata.
    places = (jnp.arange(replicates) + 0.5) / replicates
    return jax.vmap(of_replicate)(paths, weights, lax.stop_gradient(losses), places)


def exponentials(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Return exp(M) for matrices with no negative entry off the diagonal, by scaling and squaring.

    Unlike a Padé approximant, it keeps the tiny probabilities of far regimes positive.
    """

    def double(change: Array, _: None) -> tuple[Array, None]:
        return 2 * change + multiply(change, change), None  # P² - I, given P - I.

    stack = jnp.moveaxis(matrices.reshape(-1, *matrices.shape[-2:]), 0, -1)
    change = lax.scan(double, increment(stack / 2**SQUARINGS, 2), length=SQUARINGS)[0]
    return jnp.moveaxis(identity_like(change) + change, -1, 0).reshape(matrices.shape)


def share(part: Array, whole: Array) -> Array:
    """Return part / whole, or 0 where the whole is too small for its square to be held."""
    usable = whole > jnp.finfo(whole.dtype).tiny ** 0.5
    return jnp.where(usable, part / jnp.where(usable, whole, 1), 0)
