"""A sum of issuers' losses on a grid, from its Fourier transform given each path of the regime.

Given a path, an issuer ends in a state that loses the amount l with the probability p, or else
loses nothing, independently of the rest. So the transform is the product over the issuers of
1 + Σ p (exp(-iωl) - 1). A gain is a negative amount. No amount is rounded to the grid. Instead the
total is convolved once with a normal kernel two steps wide, after which the grid represents it with
no negative probability. The atom at no loss is kept apart. Counts of defaults need no kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, PyTree

from rsjax.kernels.linalg import dot
from rsjax.kernels.loops import in_chunks
from rsjax.methods.pools.paths import weighted_sum

KERNEL_WIDTH = 2.0
"""The kernel's standard deviation, in steps of the grid."""

MARGIN = 14
"""The steps that are left for the kernel's tails at either end of the grid."""

LOG_NEGLECTED = 25.0
"""On any path, the loss is beyond an end of the grid with a probability of at most exp(-this)."""

PATHS_AT_ONCE = 16
ISSUERS_AT_ONCE = 4

Given = Callable[[Any], Float[Array, "kinds states"]]
"""Takes one path to each kind of issuer's probability of each state. It is a `Partial`."""


def points_for(issuers: int, fewest: int = 1024, most: int = 8192) -> int:
    """Return the size of the grid. A small pool's loss is more discrete, and gets a finer one."""
    return int(np.clip(2 ** (20 - issuers.bit_length()), fewest, most))


class Grid(NamedTuple):
    """Evenly spaced losses, which are 0 at the index `origin`, and the kernel's transform."""

    step: Float[Array, ""]
    origin: Int[Array, ""]
    losses: Float[Array, " points"]
    frequencies: Float[Array, " k"]
    filter: Float[Array, " k"]

    @classmethod
    def of(cls, points: int, step: Array, origin: Array, kernel_width: float) -> "Grid":
        """Return a grid whose kernel's standard deviation is so many steps."""
        angles = 2 * jnp.pi / points * jnp.arange(points // 2 + 1.0)
        losses = step * (jnp.arange(points) - origin)
        return cls(
            step, origin, losses, angles / step, jnp.exp(-((kernel_width * angles) ** 2) / 2)
        )


class Mixture(NamedTuple):
    """Issuers that are independent given a path, mixed over weighted paths.

    Attributes:
        amounts: What each kind of issuer loses in each state.
        counts: How many issuers are of each kind. It is 1 or 0, unless there is only one kind.
        paths: Those of all the replicates, one replicate after another.
        weights: The weight of each path in each replicate's estimate.
        means, squares: Given each path, the sums of the issuers' mean losses and mean squares.
        no_loss: The probability that no issuer gains or loses, given each path.
    """

    amounts: Float[Array, "kinds states"]
    counts: Float[Array, " kinds"]
    given: Given
    paths: PyTree[Array]
    weights: Float[Array, "paths replicates"]
    means: Float[Array, " paths"]
    squares: Float[Array, " paths"]
    no_loss: Float[Array, " paths"]

    @classmethod
    def of(
        cls, amounts: Array, counts: Array, given: Given, paths: PyTree[Array], weights: Array
    ) -> "Mixture":
        """Return the mixture over paths and weights that have the axes (replicates, paths)."""
        replicates = len(weights)
        paths = jax.tree.map(lambda leaf: leaf.reshape(weights.size, *leaf.shape[2:]), paths)
        weights = (weights[..., None] * jnp.eye(replicates)[:, None]).reshape(-1, replicates)

        def moments(path: Any) -> tuple[Array, Array, Array]:
            probabilities = given(path)
            no_loss = jnp.log(jnp.maximum(1 - (probabilities * (amounts != 0)).sum(axis=1), 1e-30))
            mean, square = (dot(counts, (probabilities * amounts**n).sum(axis=1)) for n in (1, 2))
            return mean, square, jnp.exp(dot(counts, no_loss))

        found = in_chunks(jax.vmap(moments), paths, 4 * PATHS_AT_ONCE)
        return cls(amounts, counts, given, paths, weights, *found)

    def mean_of(self, values: Float[Array, " paths"]) -> Float[Array, " replicates"]:
        """Return each replicate's weighted sum of a value for each path."""
        return dot(values, self.weights)

    def grid(self, points: int, *, tight: bool = False) -> Grid:
        """Return a grid that covers 0, and the loss on every path.

        With `tight` a second bound is tried, which is much the better if a few issuers are large.
        """

        def likeliest(so_far: Array, path: Any) -> tuple[Array, None]:
            return jnp.maximum(so_far, lax.stop_gradient(self.given(path))), None

        amounts = lax.stop_gradient(self.amounts)
        if tight:
            probabilities = lax.scan(likeliest, jnp.zeros_like(amounts), self.paths)[0]

        def largest(sign: Array) -> Array:
            # By Bernstein's inequality, the loss exceeds mean + √(2 x squares) + 2 x amount / 3
            # with a probability of at most exp(-x), where no issuer loses more than the amount.
            worst = (sign * amounts).max(axis=1, initial=0)
            likely = (sign * self.means + jnp.sqrt(2 * LOG_NEGLECTED * self.squares)).max()
            likely += 2 / 3 * LOG_NEGLECTED * worst.max()
            if tight:
                likely = jnp.minimum(likely, _chernoff(sign * amounts, self.counts, probabilities))
            return lax.stop_gradient(jnp.clip(likely, 0, dot(self.counts, worst)))

        gain, loss = jax.vmap(largest)(jnp.array([-1.0, 1.0]))
        step = (gain + loss + 1e-30) / (points - 2 * MARGIN)
        return Grid.of(points, step, MARGIN + jnp.round(gain / step).astype(int), KERNEL_WIDTH)

    def probabilities(self, grid: Grid) -> Float[Array, "replicates points"]:
        """Return each replicate's distribution on the grid, without the atom at no loss."""
        changes = self._phases(grid) - 1

        def of_chunk(probabilities: Array, weights: Array) -> Array:
            return dot(weights.T.astype(changes.dtype), self._transforms(probabilities, changes))

        with_loss = self._sum_over_paths(of_chunk) - self.mean_of(self.no_loss)[:, None]
        found = jnp.fft.irfft(with_loss * grid.filter[None], len(grid.losses))
        return jnp.roll(found, grid.origin, axis=1)

    def states_within(
        self, grid: Grid, tail: Float[Array, " points"]
    ) -> Float[Array, "kinds states"]:
        """Return the mean of a weight on the total loss, times 1 where an issuer is in a state.

        Where an issuer is known to be in a state, its factor of the transform becomes p exp(-iωl).
        """
        phases = self._phases(grid)
        # By Parseval's identity, the weighted mean is a sum over the frequencies.
        spectrum = jnp.fft.rfft(jnp.roll(tail, -grid.origin)).conj() * grid.filter
        spectrum = spectrum.at[0].divide(2) * 2 / len(tail)

        def of_chunk(probabilities: Array, weights: Array) -> Array:
            whole = self._transforms(probabilities, phases - 1) * spectrum[None]
            whole *= weights.mean(axis=1, keepdims=True)

            def of_issuer(issuer: tuple[Array, Array]) -> Array:
                probabilities, phases = issuer
                factor = _factor(probabilities, phases - 1)
                # Divide the issuer's factor out of the product, and multiply a state's in.
                others = whole * factor.conj() / (factor.real**2 + factor.imag**2 + 1e-30)
                by_path = (others[:, None] * phases[None]).real.sum(axis=-1)
                return (by_path * probabilities).sum(axis=0)

            return lax.map(of_issuer, (probabilities, phases))

        return self._sum_over_paths(of_chunk)

    def _sum_over_paths(self, function: Callable[[Array, Array], Array]) -> Array:
        """Add up a function of chunks of paths, given their states' probabilities and weights."""

        def of_chunk(paths: Any, weights: Array) -> Array:
            return function(jax.vmap(self.given, out_axes=1)(paths), weights)

        return weighted_sum(of_chunk, self.paths, self.weights, PATHS_AT_ONCE)

    def _phases(self, grid: Grid) -> Complex[Array, "kinds states k"]:
        return jnp.exp(-1j * self.amounts[..., None] * grid.frequencies[None, None])

    def _transforms(self, probabilities: Array, changes: Array) -> Complex[Array, "paths k"]:
        """Return the transform of the loss given each path."""
        if len(probabilities) == 1:
            return jnp.exp(self.counts[0] * jnp.log(_factor(probabilities[0], changes[0]) + 1e-30))

        def multiply_issuer(product: Array, issuer: tuple[Array, Array]) -> tuple[Array, None]:
            return product * _factor(*issuer), None

        ones = jnp.ones((probabilities.shape[1], changes.shape[-1]), changes.dtype)
        return lax.scan(multiply_issuer, ones, (probabilities, changes), unroll=ISSUERS_AT_ONCE)[0]


def _chernoff(amounts: Array, counts: Array, probabilities: Array) -> Float[Array, ""]:
    """Return a loss that is seldom exceeded, given upper bounds on the states' probabilities.

    For any θ > 0, P(L > (log E exp(θL) + x) / θ) ≤ exp(-x). Leaving out the gains only raises L.
    """
    amounts = jnp.maximum(amounts, 0)
    thetas = 2.0 ** jnp.arange(-5.0, 5.5, 0.5) / (amounts.max() + 1e-30)
    growths = (probabilities[None] * jnp.expm1(thetas[:, None, None] * amounts[None])).sum(axis=-1)
    return ((dot(jnp.log1p(growths), counts) + LOG_NEGLECTED) / thetas).min()


def _factor(
    probabilities: Float[Array, "paths states"], changes: Complex[Array, "states k"]
) -> Array:
    """Return 1 + Σ p z over the states, unrolled so that XLA fuses it into the product's loop."""
    real: Any = 1.0
    imaginary: Any = 0.0
    for probability, change in zip(probabilities.T, changes, strict=True):
        real += probability[:, None] * change.real[None]
        imaginary += probability[:, None] * change.imag[None]
    return lax.complex(real, imaginary)
