"""The transform of the stock's final price, and its inversion for many claims at once.

Let X be the log of the final price over a central forward. Its discounted transform, the mean of
exp(zX), solves the chain's system with a complex discount. Paths that keep their first volatility
and growth are lognormal, and are left to Black's formula: they are the ones whose transform may
not decay. What remains is summed by the midpoint rule on the line Re z = 1/2 (Lewis's contour).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Complex, Float

from rsjax.kernels.linalg import multiply
from rsjax.kernels.loops import bounded_while
from rsjax.methods.diffusion import carry_and_variance, transitions
from rsjax.model.generators import SmoothGenerator
from rsjax.model.model import Model

BLOCK = 32
"""The nodes that are solved together."""

MATURITIES = 12
"""The distinct maturities that are solved together."""

MOST_NODES, MOST_SMOOTH_NODES = 8192, 1024


class Grid(NamedTuple):
    """The range that holds X, and the nodes that it takes. None of it has derivatives."""

    low: Array
    high: Array
    nodes: Array

    @property
    def period(self) -> Array:
        """The width of the range, or 1 if X is certain."""
        return jnp.where(self.nodes > 0, self.high - self.low, 1)


class Inversion(NamedTuple):
    """The parts of the discounted law of X, for each starting regime.

    Attributes:
        series: The other paths' inverted transform, at each point.
        error: How much `series` changes with half the nodes, where they ran out.
        steady: The value of 1 paid on the paths that keep their volatility and growth.
        mass: The value of 1 paid on the other paths.
        mean: The value of exp(X) paid on the other paths.
    """

    series: Float[Array, "n points"]
    error: Float[Array, "n points"]
    steady: Float[Array, "n claims"]
    mass: Float[Array, "n claims"]
    mean: Float[Array, "n claims"]


def centred_carry(model: Model) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """Split the stock's growth into the central forward's, and each regime's excess over that."""
    carry = carry_and_variance(model)[0]
    centre = lax.stop_gradient(carry.max() + carry.min()) / 2
    return centre, carry - centre


def most_nodes(model: Model) -> int:
    """Return the limit on nodes. Each costs far more when the generator keeps changing."""
    return MOST_SMOOTH_NODES if isinstance(model.generator, SmoothGenerator) else MOST_NODES


def choose_grid(model: Model, horizon: Array, tol: float) -> Grid:
    """Let the highest volatility set the range, and the lowest the last frequency that counts."""
    model, horizon = lax.stop_gradient((model, horizon))
    carry, variance = centred_carry(model)[1], carry_and_variance(model)[1]
    deviations = math.sqrt(2 * math.log(10 / tol))
    reach = deviations * jnp.sqrt(variance.max() * horizon) + carry.max() * horizon / 8
    low = (carry - variance / 2).min() * horizon - reach
    high = (carry + variance / 2).max() * horizon + reach
    nodes = deviations / jnp.sqrt(variance.min() * horizon) * (high - low) / (2 * jnp.pi)
    return Grid(low, high, jnp.where(high - low > 16 * jnp.finfo(low.dtype).eps, nodes, 0))


def invert(
    model: Model,
    at: Float[Array, ""],
    maturity: Float[Array, " claims"],
    points: Float[Array, " points"],
    divisor: Callable[[Array], Array],
    tol: float,
) -> Inversion:
    """Invert the transform over `divisor(z)` at each claim's point, or at all of one claim's.

    Claims that share a maturity share their nodes, in whatever order they come. Where the nodes
    run out, the last are faded away, which restores fast convergence wherever the law is smooth.
    """
    fixed, limit = lax.stop_gradient(maturity), most_nodes(model)
    together = min(MATURITIES, len(maturity))

    def next_maturity(before: Array, _: None) -> tuple[Array, Array]:
        later = jnp.where(fixed > before, fixed, jnp.inf).min()
        return (jnp.where(later < jnp.inf, later, before),) * 2

    def advance(state: tuple[Array, Array, Inversion]) -> tuple[Array, Array, Inversion]:
        done, first, total = state
        ends = lax.scan(next_maturity, done, length=together, unroll=True)[1]
        member = (fixed > done) & (fixed <= ends[-1])
        group = jnp.minimum((fixed[None] > ends[:, None]).sum(axis=0), together - 1)
        grid = choose_grid(model, ends - at, tol)
        spacing, short = 2 * jnp.pi / grid.period, grid.nodes > limit
        index = (first + jnp.arange(BLOCK, dtype=fixed.dtype) + 0.5)[None]
        z = lax.complex(jnp.full((together, BLOCK), 0.5, fixed.dtype), spacing[:, None] * index)

        def weighted(fade: Array) -> Array:
            return fade * spacing[:, None] / jnp.pi / divisor(z)

        spectrum, moments = _transforms(model, at, ends, z, tol)
        phases = _phases(spacing[group] * points, first)

        def summed(weights: Array) -> Array:
            terms = _at_maturity(tuple(part * weights[None] for part in spectrum), group, maturity)
            return jnp.where(member[None], (terms * phases[None]).real.sum(axis=-1), 0)

        whole, half = (jnp.where(short[:, None], _fade(k * index / limit), 1) for k in (1, 2))
        error = lax.cond(
            short.any(),
            lambda: lax.stop_gradient(summed(weighted(whole - half))),
            lambda: jnp.zeros_like(total.error),
        )
        found = jnp.moveaxis(_at_maturity(moments, group, maturity), -1, 0)
        total = Inversion(
            total.series + summed(weighted(whole)),
            total.error + error,
            *jnp.where(member[None, None], found, jnp.stack(total[2:])),
        )
        more = first + BLOCK < jnp.minimum(grid.nodes.max(), limit)
        return jnp.where(more, done, ends[-1]), jnp.where(more, first + BLOCK, 0), total

    blanks = [jnp.zeros((model.regimes, len(axis)), fixed.dtype) for axis in (points, maturity)]
    start = (
        jnp.array(-1, fixed.dtype),
        jnp.zeros((), fixed.dtype),
        Inversion(*(blanks[k] for k in (0, 0, 1, 1, 1))),
    )
    rounds = math.isqrt(math.ceil(len(maturity) / together) * limit // BLOCK - 1) + 1
    return bounded_while(lambda state: (fixed > state[0]).any(), advance, start, (rounds, rounds))[
        2
    ]


def _transforms(
    model: Model, at: Array, ends: Array, z: Complex[Array, "groups nodes"], tol: float
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Return the other paths' transform, and the three moments of an `Inversion`.

    Each comes as its first three Taylor coefficients in maturity, shaped n x groups x columns.
    """
    carry, variance = centred_carry(model)[1], carry_and_variance(model)[1]
    # Three more columns give the steady paths' value, and the transform at 0 and at 1.
    z = jnp.concatenate([jnp.broadcast_to(jnp.array([0, 0, 1], z.dtype), (len(z), 3)), z], axis=1)
    size, (groups, columns) = model.regimes, z.shape
    growth = z[None] * carry[:, None, None] + (z * z - z)[None] * variance[:, None, None] / 2
    discount = model.risky_rate[:, None, None] - growth
    alike = (carry[:, None] == carry[None]) & (variance[:, None] == variance[None])
    allowed = alike[..., None] | (jnp.arange(groups * columns) % columns > 0)[None, None]
    end = jnp.repeat(ends, columns)
    flat = discount.reshape(size, -1)
    matrix = transitions(model, jnp.full_like(end, at), end, flat, tol / 10, allowed)

    rates = jnp.repeat(jax.vmap(model.generator_at, out_axes=-1)(ends), columns, axis=-1)
    system = jnp.where(allowed, rates, 0) - jnp.eye(size)[..., None] * flat[None]
    payoffs = [jnp.ones((size, 1, len(end)), z.dtype)]
    for order in (1, 2):
        payoffs.append(multiply(system, payoffs[-1]) / order)
    whole = [multiply(matrix, payoff).reshape(growth.shape) for payoff in payoffs]

    steady = [part[..., :1] for part in whole]
    lognormal = jnp.exp(growth * (ends - at)[None, :, None])
    others = (
        whole[0] - lognormal * steady[0],
        whole[1] - lognormal * (steady[1] + growth * steady[0]),
        whole[2] - lognormal * (steady[2] + growth * (steady[1] + growth * steady[0] / 2)),
    )
    moments = (
        jnp.append(a, b[..., 1:3], axis=-1).real for a, b in zip(steady, others, strict=True)
    )
    return tuple(part[..., 3:] for part in others), tuple(moments)


@jax.custom_jvp
def _at_maturity(taylor: tuple[Array, ...], group: Array, maturity: Array) -> Array:
    """Hand each claim its group's values, with two derivatives in the claim's own maturity."""
    return taylor[0].at[:, group].get(mode="promise_in_bounds")


@_at_maturity.defjvp
def _at_maturity_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def expand(taylor: tuple[Array, ...], maturity: Array) -> Array:
        value, slope, bend = (part[:, primals[1]] for part in taylor)
        shift = (maturity - lax.stop_gradient(maturity))[None, :, None]
        return value + shift * (slope + shift * bend)

    return jax.jvp(expand, primals[::2], tangents[::2])


def _phases(angle: Float[Array, " points"], first: Array) -> Complex[Array, "points nodes"]:
    """Return exp(-i (n + 1/2) angle) for a block of n, by products, which cost less than sines."""
    turn = jnp.exp(-1j * angle)[:, None]
    phases = jnp.exp(-1j * (first + 0.5) * angle)[:, None]
    while phases.shape[1] < BLOCK:
        phases, turn = jnp.append(phases, phases * turn, axis=1), turn * turn
    return phases


def _fade(fraction: Array) -> Array:
    """Go smoothly from 1 at 0 to 0 at 1, both to rounding."""
    return erfc((fraction - 0.5) / 0.09) / 2
