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
from rsjax.methods.pools.paths import EXPLORATION, MOST_UNFINISHED, Proposal, Switches, sobol_points
from rsjax.model.coefficients import generator_knots
from rsjax.model.model import Model, switching_rates
from rsjax.model.rate_matrix import with_diagonal

GRID = 1 - np.linspace(1, 0, 49) ** 2
"""Shares of the horizon. They crowd towards the end, where the conditioned rates rise steeply."""

SQUARINGS = 20


def draw_bridges(
    model: Model, horizon: Array, today: Float[Array, " n"], paths: int, switches: int, seed: int
) -> tuple[Switches, Float[Array, "n replicates paths"]]:
    """Return paths that end in each regime, and their weights.

    In each replicate the first path never switches. The mean of the replicates' total weights is
    the probability of the last regime, from regimes with the probabilities `today`.
    """
    if model.regimes == 1:
        only = Switches(jnp.zeros((1, 1, 1, 2), int), jnp.full((1, 1, 1, 1), jnp.inf))
        return only, jnp.ones((1, 1, 1))
    # Time is counted in horizons, so that a path's weight carries the derivative in the horizon.
    knots = generator_knots(model) / jnp.maximum(horizon, 1e-9)
    grid = jnp.sort(jnp.append(GRID, knots.clip(0, 1)))
    lengths = jnp.diff(grid)[:, None, None]
    middles = horizon * (grid[:-1] + grid[1:]) / 2
    rates = horizon * jax.vmap(lambda time: switching_rates(model, time))(middles)
    # Rare switches are drawn more often than they occur, and impossible ones are never drawn.
    raised = lax.stop_gradient(jnp.maximum(rates, jnp.sqrt(EXPLORATION * rates)))
    halves = with_diagonal(jnp.stack([rates, raised], axis=1)) * lengths[:, None] / 2

    def back(later: Array, half: Array) -> tuple[Array, Array]:
        middle = dot(half, later)
        return dot(half, middle), middle[1]

    at_end = jnp.stack([jnp.eye(model.regimes)] * 2)
    (exact, reaching), h = lax.scan(back, at_end, exponentials(halves), reverse=True)
    staying = today * jnp.exp(-(rates * lengths).sum(axis=(0, 2)))
    switching = jnp.maximum(dot(today, exact) - staying, 0)
    # One more pair of draws for each path chooses its first regime.
    points = jnp.asarray(sobol_points(paths, switches + 1, seed), float)

    def ending_in(last: Array) -> tuple[Switches, Array]:
        own = h[..., last]
        proposal = Proposal.of(raised * share(own[:, None], own[:, :, None]), grid)
        starts = lax.stop_gradient(today * reaching[:, last]) * proposal.switching
        starts = share(starts, starts.sum())

        def one(point: Array) -> tuple[Switches, Array]:
            never_switches = point[0, 0] == 1
            drawn = (jnp.cumsum(starts)[:-1] < point[-1, 0]).sum()
            start = jnp.where(never_switches, last, drawn).astype(last.dtype)
            # Scaling the first uniform draw conditions the path on switching at least once.
            moving = proposal.switching[start]
            point = point.at[0, 0].multiply(jnp.where(never_switches, 1, moving))
            path, ratio = proposal.draw(rates, grid, start, point[:-1])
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
