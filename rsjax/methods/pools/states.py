"""Three exact ways to follow a pool's defaults, as a chain beside that of the regime.

    Counts    Like issuers: how many have defaulted.
    Blows     Scaled issuers: the count of a Poisson process at the rate of them all, each event of
              which hits one issuer at random, and is fatal unless that has been hit before. So the
              defaults given the count depend on no model, and every term is positive.
    Subsets   A few issuers of any kind: who has defaulted.

Arrays of chances are views × regimes × states, with a view for each regime at the start.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax.kernels.linalg import dot, einsum
from rsjax.methods.pools.issuers import hazards_at, kinds_of, losses_of
from rsjax.model.portfolio import Portfolio

Operator = Callable[[Array], Array]
MOST_KEPT = 4e6
"""Past so many entries in all its tables, reverse mode computes a step's workings again."""

NEARLY_ZERO = 1e-30
"""Added to a probability, so that its logarithm and its derivative are finite at 0."""


class Outcomes(NamedTuple):
    """The ways in which a pool can stand, with what has gone since today in units of notional."""

    defaults: Float[Array, " outcomes"]
    lost: Float[Array, " outcomes"]
    recovered: Float[Array, " outcomes"]


class States(eqx.Module):
    """The states of one pool's defaults."""

    pool: Portfolio

    @abc.abstractmethod
    def outcomes(self) -> Outcomes:
        """Return the outcomes. The first is that of no default."""

    @abc.abstractmethod
    def start(self) -> Float[Array, " states"]:
        """Return the chance of each state at the time of valuation."""

    @abc.abstractmethod
    def defaults(self, time: Array) -> tuple[Float[Array, "n states"], Operator]:
        """Return the rate of leaving each state by a default, and the map to where chances go."""

    @abc.abstractmethod
    def shocks(self, rates: Float[Array, "n n"]) -> Operator:
        """Return the map to where chances go by the switches, with their shocks."""

    def expected(self, values: Float[Array, "outcomes k"]) -> Float[Array, "states k"]:
        """Return the mean of some values in each state."""
        return values

    def losses_within(
        self, weights: Float[Array, " outcomes"], chances: Float[Array, " states"]
    ) -> Float[Array, " issuers"]:
        """Return the mean of each issuer's loss times the outcome's weight, up to one factor."""
        return jnp.ones(self.pool.size)

    def drift(self, values: Float[Array, "outcomes k"]) -> Float[Array, "states k"] | None:
        """Return what a shift in the hazards adds to `expected` a year, if the states omit it."""
        return None

    def overflow(self, chances: Float[Array, "... states"]) -> Float[Array, "..."]:
        """Return the chance of having run out of states."""
        return jnp.zeros(chances.shape[:-1])

    def _hazards(self, time: Array) -> Float[Array, "#issuers n"]:
        shift = self.pool.events.shift
        return hazards_at(self.pool, time) + (0 if shift is None else shift)

    def _by_count(self, counts: Array) -> Outcomes:
        gone = counts * self.pool.notional[0]
        loss = losses_of(self.pool)[0, 0]
        return Outcomes(counts, gone * loss, gone * (1 - loss))


class Counts(States):
    """The counts from 0 to `last`, and then that of all the issuers.

    A count between those two is split between them in proportion. That keeps its mean, and since
    survivors die at a common rate, it is exact for values that are linear from `last` on.
    """

    last: int = eqx.field(static=True)

    @property
    def _counts(self) -> np.ndarray:
        return np.append(np.arange(min(self.last, self.pool.size - 1) + 1), self.pool.size)

    @property
    def _survivors(self) -> Array:
        return jnp.maximum(kinds_of(self.pool)[1] - jnp.asarray(self._counts, float), 0)

    def outcomes(self) -> Outcomes:
        return self._by_count(jnp.asarray(self._counts, float))

    def start(self) -> Array:
        struck = self.pool.events.struck
        if struck is None:
            return jnp.zeros(len(self._counts)).at[0].set(1)
        return self._after_blow(jnp.log1p(-struck[0]))[0]

    def defaults(self, time: Array) -> tuple[Array, Operator]:
        gaps = jnp.asarray(np.diff(self._counts, append=self.pool.size + 1), float)
        rates = self._hazards(time)[0][:, None] * (self._survivors / gaps)[None]
        return rates, lambda chances: _one_further(chances * rates[None])

    def shocks(self, rates: Array) -> Operator:
        assert self.pool.shock is not None
        blows = jax.vmap(jax.vmap(self._after_blow))(-self.pool.scale[0] * self.pool.shock)
        return _by_matrix(rates, blows)

    def _after_blow(self, log_spared: Array) -> Float[Array, "states states"]:
        """Return the binomial chances of each count, from each, if survivors are spared so."""
        counts = self._counts
        survivors = self._survivors[:, None]
        hit = jnp.asarray(counts[None, :-1] - counts[:, None], float)
        possible = (hit >= 0) & (hit <= survivors)
        hit = jnp.where(possible, hit, 0)
        factorial = jax.scipy.special.gammaln
        ways = factorial(survivors + 1) - factorial(hit + 1) - factorial(survivors - hit + 1)
        fatal = -jnp.expm1(log_spared)
        logs = lax.stop_gradient(ways) + hit * jnp.log(fatal + NEARLY_ZERO)
        chances = jnp.where(possible, jnp.exp(logs + (survivors - hit) * log_spared), 0)
        if counts[-1] - counts[-2] == 1:  # Nothing is split, and a small chance keeps its digits.
            all_left = survivors[:, 0] == jnp.asarray(counts[-1] - counts, float)
            return jnp.column_stack([chances, all_left * (fatal + NEARLY_ZERO) ** survivors[:, 0]])
        # The mean count fixes how the rest of the chance is split between the last two.
        left = jnp.asarray(counts[-2] - counts, float)
        below = dot(chances, left[:-1])
        top = (survivors[:, 0] * fatal - left + below) / float(counts[-1] - counts[-2])
        rest = 1 - top - chances[:, :-1].sum(axis=1)
        return jnp.column_stack([chances[:, :-1], rest, top])


class Blows(States):
    """The count of blows, from 0 to `room` - 1, where it stays."""

    room: int = eqx.field(static=True)

    @property
    def _scales(self) -> Array:
        return self.pool.scale * kinds_of(self.pool)[1]

    def outcomes(self) -> Outcomes:
        return self._by_count(jnp.arange(self.pool.size + 1.0))

    def start(self) -> Array:
        return jnp.zeros(self.room).at[0].set(1)

    def defaults(self, time: Array) -> tuple[Array, Operator]:
        unscaled = eqx.tree_at(lambda pool: pool.scale, self.pool, self._scales.sum(keepdims=True))
        rates = (
            hazards_at(unscaled, time)[0][:, None] * (np.arange(self.room) < self.room - 1)[None]
        )
        return rates, lambda chances: _one_further(chances * rates[None])

    def shocks(self, rates: Array) -> Operator:
        assert self.pool.shock is not None
        counts = np.arange(self.room)
        added = np.maximum(counts[None] - counts[:, None], -1)[:, :-1]

        def after_blow(mean: Array) -> Array:
            logs = jnp.asarray(counts, float) * jnp.log(mean + NEARLY_ZERO) - mean
            logs -= jnp.asarray(_log_factorial(counts), float)
            chances = jnp.append(jnp.exp(logs), 0)[added]
            return jnp.column_stack([chances, jnp.maximum(1 - chances.sum(axis=1), 0)])

        return _by_matrix(
            rates, jax.vmap(jax.vmap(after_blow))(self._scales.sum() * self.pool.shock)
        )

    def expected(self, values: Array) -> Array:
        return dot(self.defaults_given_blows(self._scales, self.pool.events.struck), values)

    def drift(self, values: Array) -> Array | None:
        # Over a time t a shift is, to first order, a chance of shift × t of one more fatal blow.
        shift = self.pool.events.shift
        if shift is None:
            return None
        table = self.defaults_given_blows(lax.stop_gradient(self._scales), shift[:, 0])
        return dot(table - lax.stop_gradient(table), lax.stop_gradient(values))

    def losses_within(self, weights: Array, chances: Array) -> Array:
        # Striking an issuer adds 1 to the count if it lives. So the slope, in the chance of that,
        # of a function that steps by the weights is their mean where it lives.
        stairs = jnp.cumsum(weights) - weights

        def means(struck: Array) -> tuple[Array, Array]:
            counts = dot(chances, self.defaults_given_blows(self._scales, struck))
            return dot(counts, stairs), dot(counts, weights)

        alive, in_all = jax.grad(means, has_aux=True)(jnp.zeros(self.pool.size))
        return in_all - alive

    def overflow(self, chances: Array) -> Array:
        return chances[..., -1]

    def defaults_given_blows(
        self, scales: Float[Array, " issuers"], struck: Array | None
    ) -> Float[Array, "room issuers+1"]:
        """Add one issuer at a time. Of m blows so far, a binomial number hit the newest."""
        counts = np.arange(self.room)
        hits = np.maximum(counts[:, None] - counts[None], 0)
        ways = _log_factorial(counts)[:, None] - _log_factorial(counts)[None] - _log_factorial(hits)
        ways = jnp.asarray(np.where(hits > 0, ways, -np.inf), float)
        hits, misses = jnp.asarray(hits, float), jnp.asarray(counts, float)
        totals = jnp.cumsum(scales + NEARLY_ZERO**0.5)
        shares = (scales + NEARLY_ZERO**0.5) / totals
        others = jnp.append(NEARLY_ZERO, totals[:-1] / totals[1:])

        def add(table: Array, issuer: tuple[Array, ...]) -> tuple[Array, None]:
            share, other, struck = issuer
            missed = misses * jnp.log(other)
            spared = jnp.exp(missed)[:, None] * table
            hit = dot(jnp.exp(ways + hits * jnp.log(share) + missed[None]), table)
            return (1 - struck) * spared + _one_further(hit + struck * spared), None

        nobody = jnp.zeros((self.room, len(scales) + 1)).at[:, 0].set(1)
        struck = jnp.zeros_like(scales) if struck is None else struck
        step = jax.checkpoint(add) if nobody.size * len(scales) > MOST_KEPT else add
        return lax.scan(step, nobody, (shares, others, struck))[0]


class Subsets(States):
    """Who has defaulted, as the bits of a state's number."""

    @property
    def members(self) -> Float[Array, "issuers states"]:
        """1 where an issuer has defaulted."""
        size = self.pool.size
        return jnp.asarray(np.arange(2**size)[None] >> np.arange(size)[:, None] & 1, float)

    def outcomes(self) -> Outcomes:
        notional = jnp.broadcast_to(self.pool.notional, (self.pool.size,))
        lost = notional * losses_of(self.pool)[:, 0]
        return Outcomes(*dot(jnp.stack([jnp.ones_like(lost), lost, notional - lost]), self.members))

    def losses_within(self, weights: Array, chances: Array) -> Array:
        amounts = self.pool.notional * losses_of(self.pool)[:, 0]
        return amounts * dot(self.members, weights * chances)

    def start(self) -> Array:
        nobody = jnp.zeros(2**self.pool.size).at[0].set(1)
        struck = self.pool.events.struck
        return nobody if struck is None else self._after_blow(nobody, struck)

    def defaults(self, time: Array) -> tuple[Array, Operator]:
        hazards = self._hazards(time) * kinds_of(self.pool)[1][:, None]

        def moved(chances: Array) -> Array:
            rates = hazards[:, None, :, None]
            return sum(_struck(chances * rate, issuer) for issuer, rate in enumerate(rates))  # type: ignore[return-value]

        return dot(hazards.T, 1 - self.members), moved

    def shocks(self, rates: Array) -> Operator:
        assert self.pool.shock is not None
        scales = self.pool.scale * kinds_of(self.pool)[1]
        fatal = -jnp.expm1(-scales[:, None, None] * self.pool.shock[None])[:, None, :, :, None]

        def moved(chances: Array) -> Array:
            return self._after_blow(chances[:, :, None] * rates[None, :, :, None], fatal).sum(
                axis=1
            )

        return moved

    def _after_blow(self, chances: Array, fatal: Array) -> Array:
        for issuer, chance in enumerate(fatal):
            alive = jnp.broadcast_to(1 - self.members[issuer], chances.shape)
            chances += _struck(chances * chance, issuer) - chances * chance * alive
        return chances


def _one_further(chances: Array) -> Array:
    return jnp.pad(chances[..., :-1], [(0, 0)] * (chances.ndim - 1) + [(1, 0)])


def _struck(chances: Array, issuer: int) -> Array:
    """Move the chances of the states in which an issuer lives to those in which it has gone."""
    alive = chances.reshape(*chances.shape[:-1], -1, 2, 2**issuer)[..., :1, :]
    return jnp.concatenate([jnp.zeros_like(alive), alive], axis=-2).reshape(chances.shape)


def _by_matrix(rates: Float[Array, "n n"], blows: Float[Array, "n n states states"]) -> Operator:
    size = blows.shape[0] * blows.shape[-1]
    matrix = einsum("ij,ijkl->ikjl", rates, blows).reshape(size, size)
    return lambda chances: dot(chances.reshape(-1, size), matrix).reshape(chances.shape)


def _log_factorial(counts: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln  # Slow to import, and few runs need it.

    return gammaln(counts + 1)
