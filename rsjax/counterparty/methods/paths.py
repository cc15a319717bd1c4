"""Paths of the market and of issuers' defaults, from each point of a mesh to the next.

The regime is drawn from the chain's transition probabilities. Discounting and survival over an
interval are taken at their means given the regimes at its two ends, so no switch need be timed.

JAX treats the draws as constants. As in `kernels/chain_paths.py`, each path has a likelihood ratio
as its weight, which carries the derivatives in the probabilities. Even an event whose probability
is 0 is drawn now and then, at a weight of 0, so that the derivative in it is right.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rsjax.counterparty.methods.mesh import Mesh
from rsjax.kernels.linalg import dot, pick
from rsjax.model.model import Model
from rsjax.model.rate_factor import advance, root

EXPLORATION = 0.03
"""The share of the paths that may be spent on events with no probability."""

LATTICE_PRIMES = np.array([[2, 3, 7, 11, 19, 29], [5, 13, 17, 23, 31, 37]])
"""The roots of these step the slowest waves of the rate factor's paths, and of the stock's."""


class Paths(NamedTuple):
    """The state of each path at each point.

    Attributes:
        weight: The likelihood ratio.
        interest: The integral of the short rate, apart from the curve.
        survival: The probability that both parties are alive.
        factor: The rate factor.
        growth: The logarithm of the stock's growth, apart from the curve.
    """

    regime: Int[Array, "points paths"]
    weight: Float[Array, "points paths"]
    interest: Float[Array, "points paths"]
    survival: Float[Array, "points paths"]
    factor: Float[Array, "points paths"]
    growth: Float[Array, "points paths"]


def draw_paths(
    key: PRNGKeyArray,
    market: Model,
    mesh: Mesh,
    probabilities: Float[Array, " n"],
    steps: Float[Array, "3 intervals n n"],
    count: int,
    has_stock: bool,
) -> Paths:
    """Draw paths, given the propagators that are plain, discounted, and both that and surviving."""
    regimes = market.regimes
    lengths = mesh.lengths
    regime_key, factor_key, integral_key, stock_key = jax.random.split(key, 4)
    uniforms = _uniforms(regime_key, (len(mesh.points), count))
    # Today's regime is stratified.
    uniforms = uniforms.at[0].set((jnp.arange(count) + uniforms[0, 0]) / count)
    floors = EXPLORATION / regimes * lengths / mesh.points[-1]
    interest = exponents(steps[1], steps[0])
    survival = jnp.exp(-exponents(steps[2], steps[1]))
    factor_normals = stock_normals = None
    if market.rate_factor is not None:
        own = jax.random.normal(integral_key, (len(lengths), count // 2), jnp.float32)
        own = jnp.concatenate([own, -own], axis=1).astype(lengths.dtype)
        factor_normals = jnp.stack([_normals(factor_key, mesh, count, 0), own], axis=1)
    if has_stock:
        stock_normals = _normals(stock_key, mesh, count, 1)

    def step(state: Paths, interval: tuple) -> tuple[Paths, Paths]:
        start, length, floor, matrix, interest, survival, uniform, for_factor, for_stock = interval
        regime, ratios = _draw_regime(matrix, floor, state.regime, uniform)
        pair = state.regime * regimes + regime
        earned = pick(interest, pair)
        factor = state.factor
        growth = state.growth
        if market.rate_factor is not None:
            factor, integral = advance(market.rate_factor, start, length, factor, for_factor)
            earned += integral
        if for_stock is not None and market.volatility is not None:
            variance = _over_interval(market.volatility**2, length)
            drift = -_over_interval(market.dividend, length) - variance / 2
            growth += earned + pick(drift, pair) + pick(root(variance), pair) * for_stock
        weight = state.weight * pick(ratios, pair)
        alive = state.survival * pick(survival, pair)
        return Paths(regime, weight, state.interest + earned, alive, factor, growth), state

    zeros = jnp.zeros(count)
    none = jnp.zeros(count, np.int32)
    regime, ratios = _draw_regime(probabilities[None], EXPLORATION / regimes / 3, none, uniforms[0])
    today = Paths(regime, ratios[0, regime], zeros, zeros + 1, zeros, zeros)
    intervals = (mesh.starts, lengths, floors, steps[0], interest, survival, uniforms[1:])
    last, earlier = lax.scan(step, today, (*intervals, factor_normals, stock_normals))
    return jax.tree.map(lambda each, final: jnp.concatenate([each, final[None]]), earlier, last)


def draw_default(
    key: PRNGKeyArray,
    mesh: Mesh,
    regimes: Int[Array, "points paths"],
    hazards: Float[Array, "intervals n n"],
    issuers: int,
) -> tuple[Bool[Array, "points paths"], Float[Array, "points paths"]]:
    """Return whether an issuer is alive, and the likelihood ratio.

    `hazards` are its `exponents`. It defaults when their sum passes an exponential variable.
    """
    floors = EXPLORATION / issuers * mesh.lengths / mesh.points[-1]
    proposed = lax.stop_gradient(jnp.maximum(hazards, floors[:, None, None]))
    if_alive = jnp.exp(proposed - hazards)
    if_defaulting = jnp.expm1(-hazards) / jnp.expm1(-jnp.where(proposed > 0, proposed, 1))
    pairs = regimes[:-1] * hazards.shape[-1] + regimes[1:]

    def step(state: tuple[Array, Array], interval: tuple[Array, ...]) -> tuple[tuple, tuple]:
        left, ratio = state
        pair, *tables = interval
        hazard, if_alive, if_defaulting = (pick(table, pair) for table in tables)
        factor = jnp.where(left > hazard, if_alive, jnp.where(left > 0, if_defaulting, 1))
        later = (left - hazard, ratio * factor)
        return later, (later[0] > 0, later[1])

    count = regimes.shape[1]
    # Latin hypercube sampling gives each replicate nearly the expected number of defaults.
    order_key, offset_key = jax.random.split(key)
    strata = jax.random.permutation(order_key, count) + _uniforms(offset_key, (count,))
    today = (-jnp.log(jnp.clip(strata / count, 1e-30, 1 - 1e-7)), jnp.ones(count))
    alive, ratios = lax.scan(step, today, (pairs, proposed, if_alive, if_defaulting))[1]
    before = ((1, 0), (0, 0))
    return jnp.pad(alive, before, constant_values=True), jnp.pad(ratios, before, constant_values=1)


def exponents(weighted: Array, plain: Array) -> Array:
    """Return -log of a path's mean weight over an interval, given the regimes at its two ends."""
    least = 1e-12
    return -jnp.log((jnp.maximum(weighted, 0) + least) / (jnp.maximum(plain, 0) + least))


def _draw_regime(matrix: Array, floor: Array | float, rows: Array, uniform: Array) -> tuple:
    """Draw from some rows of probabilities. Also return the likelihood ratio of every outcome."""
    proposal = lax.stop_gradient(jnp.maximum(matrix, floor))
    proposal /= proposal.sum(axis=1, keepdims=True)
    regime = jnp.zeros_like(rows)
    for bound in jnp.cumsum(proposal, axis=1).T[:-1]:
        regime += uniform >= pick(bound, rows)
    return regime, matrix / jnp.where(proposal > 0, proposal, 1)


def _over_interval(rates: Float[Array, " n"], length: Array) -> Float[Array, " pairs"]:
    """Integrate a rate by the trapezoid rule, for each pair of regimes at the interval's ends."""
    return (length * (rates[:, None] + rates[None]) / 2).ravel()


def _uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Draw in single precision, which takes half the time."""
    return jax.random.uniform(key, shape, jnp.float32).astype(float)


def _normals(
    key: PRNGKeyArray, mesh: Mesh, count: int, row: int
) -> Float[Array, "intervals paths"]:
    """Draw independent standard normals for each path, in antithetic pairs.

    Most of a path's effect lies in its slowest waves. Their sizes are taken from a Kronecker
    sequence with a random shift, which covers their range far more evenly than random draws do.
    """
    bulk_key, shift_key = jax.random.split(key)
    dtype = mesh.points.dtype
    lengths = lax.stop_gradient(mesh.lengths)
    normals = jax.random.normal(bulk_key, (len(lengths), count // 2), jnp.float32).astype(dtype)
    primes = LATTICE_PRIMES[row]
    phases = jnp.pi * (mesh.starts + lengths / 2) / mesh.points[-1]
    waves = jnp.cos(phases[:, None] * jnp.arange(len(primes))[None]) * jnp.sqrt(lengths)[:, None]
    waves = jnp.linalg.qr(lax.stop_gradient(waves))[0]
    lattice = jnp.asarray(np.outer(np.sqrt(primes), np.arange(count // 2)) % 1, dtype)
    shifted = (lattice + _uniforms(shift_key, (len(primes), 1))) % 1
    sizes = ndtri(jnp.clip(shifted, 1e-7, 1 - 1e-7))
    normals += dot(waves, sizes - dot(waves.T, normals))
    return jnp.concatenate([normals, -normals], axis=1)
