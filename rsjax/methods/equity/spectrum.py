"""The transform of the stock's final price, and its inversion for many claims at once.

Let X be the logarithm of the final price over the central forward. Its discounted transform, the
mean of exp(zX), solves the chain's system with a complex discount rate. On the paths that keep
their first volatility and carry, the stock is lognormal. Their transform may not decay, so they are
left to Black's formula. The transform of the other paths is inverted by the midpoint rule, on the
line Re z = 1/2 (Lewis's contour).

In a regime with the excess carry b and the variance σ², the mean of exp(zX) grows at the rate

    ψ(z) = z b + (z² - z) σ²/2,

so the transform is φ(z) = P(T) 1 for the chain that is discounted at r + hL - ψ(z). With
z = 1/2 + iu, `invert` computes, at a point x,

    (1/π) ∫₀^∞ Re[ exp(-iux) φ(z) / divisor(z) ] du.

With nodes 2π/period apart, the rule has two errors. Aliasing adds the values at whole periods from
x, with alternating signs (Poisson's summation formula). Truncation leaves out the later nodes.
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
    """The range of X, and the number of nodes needed. None of these has derivatives."""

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
        series: The inverted transform of the paths that are not lognormal, at each point.
        error: How much `series` changes with half the nodes, where the limit on them was reached.
        lognormal_mass: The value of 1 paid on the lognormal paths.
        mass: The value of 1 paid on the other paths.
        mean: The value of exp(X) paid on the other paths.
    """

    series: Float[Array, "n points"]
    error: Float[Array, "n points"]
    lognormal_mass: Float[Array, "n claims"]
    mass: Float[Array, "n claims"]
    mean: Float[Array, "n claims"]


class _Progress(NamedTuple):
    """The state of `invert`, which takes the maturities in increasing order.

    Attributes:
        done: The longest maturity whose sum is complete.
        first: The index of the next node, for the maturities in hand.
        series, error: As in `Inversion`, but transposed.
        moments: Its other three fields, stacked and transposed.
    """

    done: Float[Array, ""]
    first: Float[Array, ""]
    series: Float[Array, "points n"]
    error: Float[Array, "points n"]
    moments: Float[Array, "3 claims n"]


def centred_carry(model: Model) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """Return the central carry, midway between the regimes' extremes, and each one's excess.

    The central forward is the spot, grown at the central carry and on the curve.
    """
    carry = carry_and_variance(model)[0]
    centre = lax.stop_gradient(carry.max() + carry.min()) / 2
    return centre, carry - centre


def most_nodes(model: Model) -> int:
    """Return the limit on nodes, which is lower for a smooth generator as each costs far more."""
    return MOST_SMOOTH_NODES if is_smooth(model) else MOST_NODES


def choose_grid(model: Model, horizon: Array, tol: float) -> FourierGrid:
    """Choose the range from the highest volatility, and the last frequency from the lowest."""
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
    """Invert the transform divided by `divisor(z)`, at one point a claim, or at many for one claim.

    Claims that share a maturity share their nodes, in whatever order they come. If more nodes are
    needed than the limit allows, the last ones are tapered to zero. That spectral filter restores
    fast convergence wherever the law is smooth.
    """
    fixed = lax.stop_gradient(maturity)
    limit = most_nodes(model)
    together = min(MATURITIES, len(maturity))

    def next_maturity(before: Array, _: None) -> tuple[Array, Array]:
        later = jnp.where(fixed > before, fixed, jnp.inf).min()
        return (jnp.where(later < jnp.inf, later, before),) * 2

    @jax.checkpoint
    def advance(state: _Progress) -> _Progress:
        """Add one block of nodes, for the first few maturities beyond those that are done."""
        done, first, series, error, moments = state
        # The next few distinct maturities. Each claim with one of them belongs to that one's group.
        ends = lax.scan(next_maturity, done, length=together)[1]
        in_groups = ((fixed > done) & (fixed <= ends[-1]))[:, None]
        group = jnp.minimum((fixed[None] > ends[:, None]).sum(axis=0), together - 1)
        grid = choose_grid(model, ends - at, tol)
        spacing = 2 * jnp.pi / grid.period
        truncated = grid.nodes > limit
        index = (first + 0.5 + jnp.arange(BLOCK, dtype=fixed.dtype))[:, None]
        z = 0.5 + 1j * index * spacing[None]
        spectrum, found = _transforms(model, at, ends, z, tol)
        angle = (spacing[group] * points)[:, None]
        rotation = jnp.exp(-1j * angle)
        phase = jnp.exp(-1j * (first + 0.5) * angle)

        def summed(taper: Array) -> Array:
            """Sum by Horner's rule, which avoids a sine and a cosine for each node and point."""
            weights = (taper * spacing[None] / jnp.pi / divisor(z))[..., None]

            def horner(total: Array, taylor: Taylor) -> tuple[Array, None]:
                return total * rotation + _at_maturity(taylor, group, maturity), None

            terms = tuple(part * weights for part in spectrum)
            total = lax.scan(horner, jnp.zeros(series.shape, z.dtype), terms, reverse=True)[0]
            return jnp.where(in_groups, (total * phase).real, 0)

        tapers = jnp.asarray(_tapers(limit), fixed.dtype)[first.astype(int) // BLOCK]
        whole, half = jnp.where(truncated[None, None], tapers[..., None], 1)
        change = lax.cond(
            truncated.any(),
            lambda: lax.stop_gradient(summed(whole - half)),
            lambda: jnp.zeros_like(error),
        )
        more = first + BLOCK < jnp.minimum(grid.nodes.max(), limit)
        return _Progress(
            done=jnp.where(more, done, ends[-1]),
            first=jnp.where(more, first + BLOCK, 0),
            series=series + summed(whole),
            error=error + change,
            moments=jnp.where(in_groups[None], _at_maturity(found, group, maturity), moments),
        )

    zeros = functools.partial(jnp.zeros, dtype=fixed.dtype)
    start = _Progress(
        done=zeros(()) - 1,
        first=zeros(()),
        series=zeros((len(points), model.regimes)),
        error=zeros((len(points), model.regimes)),
        moments=zeros((3, len(maturity), model.regimes)),
    )
    # Two nested loops of this length allow every group of maturities all its blocks of nodes.
    rounds = math.isqrt(math.ceil(len(maturity) / together) * limit // BLOCK - 1) + 1
    last = bounded_while(lambda state: (fixed > state.done).any(), advance, start, (rounds, rounds))
    return Inversion(last.series.T, last.error.T, *last.moments.swapaxes(1, 2))


def _transforms(
    model: Model, at: Array, ends: Array, z: Complex[Array, "nodes groups"], tol: float
) -> tuple[Taylor, Taylor]:
    """Return the transform of the paths that are not lognormal, and an `Inversion`'s three moments.

    The last two axes of each are the group of maturities and the starting regime.
    """
    carry = centred_carry(model)[1]
    variance = carry_and_variance(model)[1]
    # Three extra rows of z give the moments. The first, at 0, allows only the switches that keep
    # the stock lognormal. The other two are the whole transform at 0 and at 1.
    extra = np.repeat([[0], [0], [1]], len(ends), axis=1)
    z = jnp.concatenate([jnp.asarray(extra, z.dtype), z])[None]
    growth = z * carry[:, None, None] + (z * z - z) * variance[:, None, None] / 2
    discount = (model.risky_rate[:, None, None] - growth).reshape(model.regimes, -1)
    same_diffusion = (carry[:, None] == carry[None]) & (variance[:, None] == variance[None])
    allowed = same_diffusion[..., None] | (np.arange(z.size) >= len(ends))[None, None]
    end = jnp.tile(ends, z.shape[1])
    matrix = transitions(model, jnp.full_like(end, at), end, discount, tol / 10, allowed)

    rates = jnp.tile(jax.vmap(model.generator_at, out_axes=-1)(ends), z.shape[1])
    excess = jnp.tile(risky_rates(model, ends).T - model.risky_rate[:, None], z.shape[1])
    system = jnp.where(allowed, rates, 0) - identity_like(rates) * (discount + excess)[None]
    # P' = PG gives the Taylor coefficients in maturity: the row sums of P, PG and PG²/2.
    slope = row_sums(system)
    sums = row_sums(matrix), multiply(matrix, slope), multiply(matrix, multiply(system, slope)) / 2
    whole = [part.reshape(growth.shape) for part in sums]
    lognormal_mass = [part[:, :1] for part in whole]
    lognormal = jnp.exp(growth * (ends - at)[None, None])
    # The lognormal paths' transform is exp(ψT) times their mass, and its Taylor coefficients follow
    # by the product rule.
    mass, mass_slope, mass_curvature = lognormal_mass
    others = (
        whole[0] - lognormal * mass,
        whole[1] - lognormal * (mass_slope + growth * mass),
        whole[2] - lognormal * (mass_curvature + growth * (mass_slope + growth * mass / 2)),
    )
    spectrum = tuple(jnp.moveaxis(part[:, 3:], 0, -1) for part in others)
    pairs = zip(lognormal_mass, others, strict=True)
    return spectrum, tuple(jnp.moveaxis(jnp.hstack([a, b[:, 1:3]]).real, 0, -1) for a, b in pairs)


@jax.custom_jvp
def _at_maturity(taylor: Taylor, group: Array, maturity: Array) -> Inexact[Array, "... claims n"]:
    """Return each claim's group's values, with two derivatives in the claim's own maturity.

    A group is solved at a fixed maturity, so those derivatives come from the Taylor coefficients.
    """
    return _pick(taylor[0], group)


@_at_maturity.defjvp
def _at_maturity_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def expand(taylor: Taylor, maturity: Array) -> Array:
        value, slope, curvature = (_pick(part, primals[1]) for part in taylor)
        shift = jnp.broadcast_to((maturity - lax.stop_gradient(maturity))[:, None], value.shape)
        return value + shift * (slope + shift * curvature)

    return jax.jvp(expand, primals[::2], tangents[::2])


def _pick(values: Array, group: Array) -> Array:
    return values.at[..., group, :].get(mode="promise_in_bounds", wrap_negative_indices=False)


@functools.cache
def _tapers(nodes: int) -> Float[np.ndarray, "blocks 2 block"]:
    """Return weights that go smoothly from 1 to 0, over all the nodes and over half of them."""
    fractions = np.outer([1, 2], np.arange(nodes) + 0.5) / nodes
    # With this width, the weights are within 2e-15 of 1 and of 0 at the two ends.
    tapers = np.vectorize(math.erfc)((fractions - 0.5) / 0.09) / 2
    return tapers.reshape(2, -1, BLOCK).swapaxes(0, 1)
