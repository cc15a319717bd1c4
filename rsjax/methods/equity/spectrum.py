"""The transform of the stock's final price, and its inversion for many claims at once.

Let X be the log of the final price over a central forward. Its discounted transform, the mean of
exp(zX), solves the chain's system with a complex discount. Paths that keep their first volatility
and growth are lognormal, and are left to Black's formula: they are the ones whose transform may
not decay. What remains is summed by the midpoint rule on the line Re z = 1/2 (Lewis's contour).

In a regime with the excess carry b and the variance σ², the mean of exp(zX) grows at the rate

    ψ(z) = z b + (z² - z) σ²/2,

so the transform is φ(z) = P(T) 1 for the chain that is discounted at r + hL - ψ(z). With
z = 1/2 + iu, `invert` computes, at a point x,

    (1/π) ∫₀^∞ Re[ exp(-iux) φ(z) / divisor(z) ] du.

Nodes spaced 2π/period apart give that exactly, but for copies of it at whole periods from x, with
alternating signs (Poisson's summation formula), and for the nodes beyond the last.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from rsjax.kernels.linalg import identity_like, multiply, row_sums
from rsjax.kernels.loops import bounded_while
from rsjax.methods.equity.diffusion import carry_and_variance, risky_rates, transitions
from rsjax.model.coefficients import is_smooth
from rsjax.model.model import Model

BLOCK = 32
"""The nodes that are solved together."""

MATURITIES = 12
"""The distinct maturities that are solved together."""

MOST_NODES = 8192
MOST_SMOOTH_NODES = 256

Taylor = tuple[Array, ...]
"""Values, and their first two Taylor coefficients in maturity."""


class FourierGrid(NamedTuple):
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
    return MOST_SMOOTH_NODES if is_smooth(model) else MOST_NODES


def choose_grid(model: Model, horizon: Array, tol: float) -> FourierGrid:
    """Let the highest volatility set the range, and the lowest the last frequency that counts."""
    model, horizon = lax.stop_gradient((model, horizon))
    carry = centred_carry(model)[1]
    variance = carry_and_variance(model)[1]
    # A normal tail beyond d deviations is below exp(-d²/2), and this d makes that `tol`.
    deviations = math.sqrt(2 * -math.log(min(tol, 1e-4)))
    reach = deviations * jnp.sqrt(variance.max() * horizon) + carry.max() * horizon / 8
    low = (carry - variance / 2).min() * horizon - reach
    high = (carry + variance / 2).max() * horizon + reach
    # The transform decays as exp(-u²σ²T/2) at worst, so u must reach d/(σ√T), in steps of
    # 2π/period.
    nodes = deviations / jnp.sqrt(variance.min() * horizon) * (high - low) / (2 * jnp.pi)
    return FourierGrid(low, high, jnp.where(high - low > 16 * jnp.finfo(low.dtype).eps, nodes, 0))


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
    fixed = lax.stop_gradient(maturity)
    limit = most_nodes(model)
    together = min(MATURITIES, len(maturity))

    def next_maturity(before: Array, _: None) -> tuple[Array, Array]:
        later = jnp.where(fixed > before, fixed, jnp.inf).min()
        return (jnp.where(later < jnp.inf, later, before),) * 2

    @jax.checkpoint
    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Add one block of nodes, for the first few maturities beyond those that are done."""
        done, first, series, error, moments = state
        ends = lax.scan(next_maturity, done, length=together)[1]
        member = ((fixed > done) & (fixed <= ends[-1]))[:, None]
        group = jnp.minimum((fixed[None] > ends[:, None]).sum(axis=0), together - 1)
        grid = choose_grid(model, ends - at, tol)
        spacing = 2 * jnp.pi / grid.period
        short = grid.nodes > limit
        index = (first + 0.5 + jnp.arange(BLOCK, dtype=fixed.dtype))[:, None]
        z = 0.5 + 1j * index * spacing[None]
        spectrum, found = _transforms(model, at, ends, z, tol)
        angle = (spacing[group] * points)[:, None]
        turn = jnp.exp(-1j * angle)
        phase = jnp.exp(-1j * (first + 0.5) * angle)

        def summed(fade: Array) -> Array:
            """Sum by Horner's rule, which spares a sine and a cosine for each node and point."""
            weights = (fade * spacing[None] / jnp.pi / divisor(z))[..., None]

            def horner(total: Array, taylor: Taylor) -> tuple[Array, None]:
                return total * turn + _at_maturity(taylor, group, maturity), None

            terms = tuple(part * weights for part in spectrum)
            total = lax.scan(horner, jnp.zeros(series.shape, z.dtype), terms, reverse=True)[0]
            return jnp.where(member, (total * phase).real, 0)

        fades = jnp.asarray(_fades(limit), fixed.dtype)[first.astype(int) // BLOCK]
        whole, half = jnp.where(short[None, None], fades[..., None], 1)
        change = lax.cond(
            short.any(),
            lambda: lax.stop_gradient(summed(whole - half)),
            lambda: jnp.zeros_like(error),
        )
        more = first + BLOCK < jnp.minimum(grid.nodes.max(), limit)
        return (
            jnp.where(more, done, ends[-1]),
            jnp.where(more, first + BLOCK, 0),
            series + summed(whole),
            error + change,
            jnp.where(member[None], _at_maturity(found, group, maturity), moments),
        )

    shapes = (), (), *2 * [(len(points), model.regimes)], (3, len(maturity), model.regimes)
    zero, *blanks = (jnp.zeros(shape, fixed.dtype) for shape in shapes)
    rounds = math.isqrt(math.ceil(len(maturity) / together) * limit // BLOCK - 1) + 1
    *_, series, error, moments = bounded_while(
        lambda state: (fixed > state[0]).any(), advance, (zero - 1, *blanks), (rounds, rounds)
    )
    return Inversion(series.T, error.T, *moments.swapaxes(1, 2))


def _transforms(
    model: Model, at: Array, ends: Array, z: Complex[Array, "nodes groups"], tol: float
) -> tuple[Taylor, Taylor]:
    """Return the other paths' transform, and an `Inversion`'s three moments, by groups x n."""
    carry = centred_carry(model)[1]
    variance = carry_and_variance(model)[1]
    # Three more rows give the steady paths' value, and the transform at 0 and at 1.
    extra = np.repeat([[0], [0], [1]], len(ends), axis=1)
    z = jnp.concatenate([jnp.asarray(extra, z.dtype), z])[None]
    growth = z * carry[:, None, None] + (z * z - z) * variance[:, None, None] / 2
    discount = (model.risky_rate[:, None, None] - growth).reshape(model.regimes, -1)
    alike = (carry[:, None] == carry[None]) & (variance[:, None] == variance[None])
    allowed = alike[..., None] | (np.arange(z.size) >= len(ends))[None, None]
    end = jnp.tile(ends, z.shape[1])
    matrix = transitions(model, jnp.full_like(end, at), end, discount, tol / 10, allowed)

    rates = jnp.tile(jax.vmap(model.generator_at, out_axes=-1)(ends), z.shape[1])
    excess = jnp.tile(risky_rates(model, ends).T - model.risky_rate[:, None], z.shape[1])
    system = jnp.where(allowed, rates, 0) - identity_like(rates) * (discount + excess)[None]
    # P' = PG gives the Taylor coefficients in maturity: the row sums of P, PG and PG²/2.
    slope = row_sums(system)
    sums = row_sums(matrix), multiply(matrix, slope), multiply(matrix, multiply(system, slope)) / 2
    whole = [part.reshape(growth.shape) for part in sums]
    steady = [part[:, :1] for part in whole]
    lognormal = jnp.exp(growth * (ends - at)[None, None])
    # The steady paths' transform is exp(ψT) times their value, and its coefficients follow by the
    # product rule.
    others = (
        whole[0] - lognormal * steady[0],
        whole[1] - lognormal * (steady[1] + growth * steady[0]),
        whole[2] - lognormal * (steady[2] + growth * (steady[1] + growth * steady[0] / 2)),
    )
    spectrum = tuple(jnp.moveaxis(part[:, 3:], 0, -1) for part in others)
    pairs = zip(steady, others, strict=True)
    return spectrum, tuple(jnp.moveaxis(jnp.hstack([a, b[:, 1:3]]).real, 0, -1) for a, b in pairs)


@jax.custom_jvp
def _at_maturity(taylor: Taylor, group: Array, maturity: Array) -> Inexact[Array, "... claims n"]:
    """Hand each claim its group's values, with two derivatives in the claim's own maturity."""
    return _pick(taylor[0], group)


@_at_maturity.defjvp
def _at_maturity_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def expand(taylor: Taylor, maturity: Array) -> Array:
        value, slope, bend = (_pick(part, primals[1]) for part in taylor)
        shift = jnp.broadcast_to((maturity - lax.stop_gradient(maturity))[:, None], value.shape)
        return value + shift * (slope + shift * bend)

    return jax.jvp(expand, primals[::2], tangents[::2])


def _pick(values: Array, group: Array) -> Array:
    return values.at[..., group, :].get(mode="promise_in_bounds", wrap_negative_indices=False)


@functools.cache
def _fades(nodes: int) -> Float[np.ndarray, "blocks 2 block"]:
    """Return weights that go smoothly from 1 to 0, over all the nodes and over half of them."""
    fractions = np.outer([1, 2], np.arange(nodes) + 0.5) / nodes
    # With this width, the weights are within 2e-15 of 1 and of 0 at the two ends.
    fades = np.vectorize(math.erfc)((fractions - 0.5) / 0.09) / 2
    return fades.reshape(2, -1, BLOCK).swapaxes(0, 1)
