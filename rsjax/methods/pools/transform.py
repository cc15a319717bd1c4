"""A pool's loss by a horizon on a grid, from its Fourier transform given each path of the regime.

Given a path, an issuer loses the amount l with the probability p, independently of the rest, so the
transform is the product of 1 + p (exp(-iωl) - 1). No amount is rounded to the grid. Instead the
total is convolved once with a normal kernel two steps wide, after which the grid represents it with
no negative probability. The atom at no loss is kept apart. Counts of defaults need no kernel.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from rsjax.checks import Values, known_values
from rsjax.kernels.linalg import dot
from rsjax.methods.pools.issuers import kind_count, kinds_of, losses_of
from rsjax.methods.pools.legs import common_knots
from rsjax.methods.pools.paths import Path, default_probabilities, hazards_on
from rsjax.model.portfolio import Portfolio

FEWEST_POINTS = 1024
MOST_POINTS = 8192

KERNEL_WIDTH = 2.0
"""The kernel's standard deviation, in steps of the grid."""

MARGIN = 14
"""The steps that are left for the kernel's tails at either end of the grid."""

LOG_NEGLECTED = 25.0
"""On any path, the loss is beyond the grid with a probability of at most exp(-this)."""

FEWEST_STEPS = 8
USUAL_STEPS = 32
MOST_STEPS = 256
PATHS_AT_ONCE = 16
ISSUERS_AT_ONCE = 4


def points_for(pool: Portfolio) -> int:
    """Return the size of the grid. A small pool's loss is more discrete, and gets a finer one."""
    return int(np.clip(2 ** (20 - pool.size.bit_length()), FEWEST_POINTS, MOST_POINTS))


def steps_for(pool: Portfolio, horizon: Values) -> int:
    """Return how many steps in time it takes to tell in which regime each default falls.

    That matters only if the loss differs by regime. The error grows with an issuer's probability of
    default in one step.
    """
    if pool.has_even_loss:
        return 1
    if (known := known_values(pool, horizon)) is None:
        return USUAL_STEPS
    pool, horizon = known
    hazard = (pool.model.hazard if pool.hazard is None else pool.hazard).max()
    profile = pool.profile or pool.model.hazard_profile
    hazard *= 1 if profile is None else profile.values.max()
    shock = 0 if pool.shock is None else pool.shock.max()
    exposure = pool.scale.max() * (hazard * horizon + shock)
    wanted = np.clip(np.nan_to_num(USUAL_STEPS * exposure), FEWEST_STEPS, MOST_STEPS)
    return 2 ** math.ceil(math.log2(wanted))


class Grid(NamedTuple):
    """Evenly spaced losses from 0, their Fourier frequencies, and the kernel's deviation."""

    losses: Float[Array, " points"]
    frequencies: Float[Array, " k"]
    kernel_deviation: Float[Array, ""]

    @property
    def filter(self) -> Float[Array, " k"]:
        """The kernel's transform."""
        return jnp.exp(-((self.kernel_deviation * self.frequencies) ** 2) / 2)

    @property
    def is_up_to_zero(self) -> Array:
        """A mask of the points at or below 0. The FFT wraps negative losses to the grid's end."""
        index = np.arange(len(self.losses))
        return (self.kernel_deviation > 0) & ((index == 0) | (index[::-1] < MARGIN))


class Sample(NamedTuple):
    """A pool, and its paths of the regime, with the axes (replicates, chunks, paths)."""

    pool: Portfolio
    hazards: Float[Array, "steps kinds n"]
    paths: Path

    @classmethod
    def of(
        cls, pool: Portfolio, method: Any, horizon: Array, starts: Any, weights: Array, steps: int
    ) -> "Sample":
        """Draw paths from the regimes `starts`, weighted by those regimes' `weights`."""
        times = jnp.append(jnp.linspace(0, horizon, steps + 1), common_knots(pool))
        times = jnp.sort(jnp.clip(times, 0, horizon))

        def from_regime(start: Array) -> Path:
            paths = method.draw(pool, times, start)
            return paths._replace(weight=paths.weight * weights[start])

        paths = jax.vmap(from_regime, out_axes=1)(jnp.asarray(starts))
        paths = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1, *leaf.shape[3:]), paths)
        # Cut the paths into equal chunks, and pad the last with paths of zero weight.
        count = paths.weight.shape[1]
        chunks = -(-count // PATHS_AT_ONCE)
        index = np.arange(chunks * -(-count // chunks)).reshape(chunks, -1)
        paths = jax.tree.map(lambda leaf: leaf[:, np.minimum(index, count - 1)], paths)
        paths = paths._replace(weight=paths.weight * (index < count)[None])
        return cls(pool, hazards_on(pool, times), paths)

    @property
    def amounts(self) -> Float[Array, "kinds #n"]:
        """What each kind of issuer would lose."""
        amounts = self.pool.notional[:, None] * losses_of(self.pool)
        return jnp.broadcast_to(amounts, (kind_count(self.pool), amounts.shape[1]))

    def mean(self) -> Array:
        """Return the expected loss."""
        return (self._moments()[..., 0] * self.paths.weight).sum() / len(self.paths.weight)

    def grid(self, points: int, *, whole: bool) -> Grid:
        """Return a grid that covers the loss on every path, or with `whole` the whole numbers."""
        step = jnp.ones(())
        if not whole:
            # By Bernstein's inequality, the loss exceeds mean + √(2 x variance) + 2 x amount / 3
            # with a probability of at most exp(-x), where no issuer loses more than the amount.
            mean, variance, _ = jnp.moveaxis(self._moments(), -1, 0)
            likely = mean + jnp.sqrt(2 * LOG_NEGLECTED * variance)
            likely = likely.max() + 2 / 3 * LOG_NEGLECTED * self.amounts.max()
            most = dot(kinds_of(self.pool)[1], self.amounts.max(axis=1))
            step = lax.stop_gradient(jnp.minimum(likely, most) + 1e-30) / (points - 2 * MARGIN)
        frequencies = 2 * jnp.pi / points / step * jnp.arange(points // 2 + 1.0)
        return Grid(step * jnp.arange(points), frequencies, step * (0 if whole else KERNEL_WIDTH))

    def transforms(self, grid: Grid) -> Complex[Array, "replicates chunks paths k"]:
        """Return the transform of the loss given each path."""
        changes = self._phases(grid) - 1
        kinds, counts = kinds_of(self.pool)

        def multiply_issuer(product: Array, issuer: tuple[Array, Array]) -> tuple[Array, None]:
            return product * _factor(*issuer), None

        def of_chunk(paths: Path) -> Array:
            probabilities = self._default_probabilities(paths)
            if kinds == 1:
                return jnp.exp(counts[0] * jnp.log(_factor(probabilities[0], changes[0]) + 1e-30))
            ones = jnp.ones((len(paths.weight), changes.shape[-1]), changes.dtype)
            issuers = (probabilities, changes)
            return lax.scan(multiply_issuer, ones, issuers, unroll=ISSUERS_AT_ONCE)[0]

        return _over_chunks(of_chunk, self.paths)

    def probabilities(self, grid: Grid, transforms: Array) -> Float[Array, "replicates points"]:
        """Return each replicate's distribution on the grid."""
        weights = self.paths.weight
        no_loss = (self._moments()[..., 2] * weights).sum(axis=(1, 2))
        with_loss = (transforms * weights[..., None]).sum(axis=(1, 2)) - no_loss[:, None]
        found = jnp.maximum(jnp.fft.irfft(with_loss * grid.filter[None], len(grid.losses)), 0)
        # The first point holds only the atom at no loss, so the smallest losses go to the second.
        least = grid.is_up_to_zero[None]
        found = jnp.where(least, 0, found).at[:, 1].add((found * least).sum(axis=1))
        return found.at[:, 0].add(no_loss)

    def losses_within(self, grid: Grid, transforms: Array, tail: Array) -> Float[Array, " issuers"]:
        """Return the mean of each issuer's loss times a weight on the total, up to one factor.

        Where an issuer is known to default, its factor of the transform becomes p exp(-iωl).
        """
        if kind_count(self.pool) == 1:
            return jnp.ones(self.pool.size)
        phases = self._phases(grid)
        tail = jnp.where(grid.is_up_to_zero, tail[1], tail)
        # By Parseval's identity, the weighted mean is a sum over the frequencies.
        spectrum = (jnp.fft.rfft(tail).conj() * grid.filter).at[0].divide(2)

        def of_chunk(chunk: tuple[Path, Array]) -> Array:
            paths, whole = chunk
            weighted = whole * paths.weight[:, None] * spectrum[None]

            def of_issuer(issuer: tuple[Array, Array, Array]) -> Array:
                probabilities, phases, amounts = issuer
                factor = _factor(probabilities, phases - 1)
                own = _factor(probabilities * amounts[None], phases) - 1
                # Divide the issuer's factor out of the product, and multiply its own in.
                size = factor.real**2 + factor.imag**2 + 1e-30
                return ((weighted * own * factor.conj()).real / size).sum()

            return lax.map(of_issuer, (self._default_probabilities(paths), phases, self.amounts))

        return _over_chunks(of_chunk, (self.paths, transforms)).sum(axis=(0, 1))

    def _phases(self, grid: Grid) -> Complex[Array, "kinds #n k"]:
        return jnp.exp(-1j * self.amounts[..., None] * grid.frequencies[None, None])

    def _default_probabilities(self, paths: Path) -> Float[Array, "kinds paths #n"]:
        def by_horizon(path: Path) -> Array:
            return default_probabilities(self.pool, self.hazards, path)[-1]

        return jax.vmap(by_horizon, out_axes=1)(paths)

    def _moments(self) -> Float[Array, "replicates chunks paths 3"]:
        """Return the mean loss, a bound on its variance, and the probability of no loss."""
        counts = kinds_of(self.pool)[1]
        amounts = self.amounts[:, None]

        def of_chunk(paths: Path) -> Array:
            probabilities = self._default_probabilities(paths)
            no_loss = jnp.log(jnp.maximum(1 - (probabilities * (amounts > 0)).sum(axis=-1), 1e-30))
            mean, square = (dot(counts, (probabilities * amounts**n).sum(axis=-1)) for n in (1, 2))
            return jnp.stack([mean, square, jnp.exp(dot(counts, no_loss))], axis=-1)

        return _over_chunks(of_chunk, self.paths)


def _factor(probabilities: Float[Array, "paths #n"], changes: Complex[Array, "#n k"]) -> Array:
    """Return 1 + Σ p z over the regimes, unrolled so that XLA fuses it into the product's loop."""
    real: Any = 1.0
    imaginary: Any = 0.0
    for probability, change in zip(probabilities.T, changes, strict=True):
        real += probability[:, None] * change.real[None]
        imaginary += probability[:, None] * change.imag[None]
    return lax.complex(real, imaginary)


def _over_chunks(function: Any, chunks: Any) -> Array:
    return lax.map(lambda replicate: lax.map(function, replicate), chunks)
