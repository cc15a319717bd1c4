"""Three exact ways to describe a pool's defaults as a Markov chain, jointly with the regime.

    Counts           For identical issuers. The state is the number of defaults.
    PoissonEvents    For issuers that differ only in scale. The state is a number of Poisson events.
    Subsets          For a few issuers of any kind. The state is the set of those in default.

Arrays of probabilities have the axes (starting regime, current regime, state).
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
"""With more entries than this in all its tables, reverse mode recomputes each step's residuals."""

NEARLY_ZERO = 1e-30
"""Added to a probability, so that its logarithm and its derivative are finite at 0."""


class Outcomes(NamedTuple):
    """The possible results of a pool's defaults from today on. Amounts are in units of notional."""

    defaults: Float[Array, " outcomes"]
    lost: Float[Array, " outcomes"]
    recovered: Float[Array, " outcomes"]


class States(eqx.Module):
    """The states of one pool's defaults. Each gives a distribution over the `outcomes`."""

    pool: Portfolio

    @abc.abstractmethod
    def outcomes(self) -> Outcomes:
        """Return the outcomes. The first is that of no default."""

    @abc.abstractmethod
    def start(self) -> Float[Array, " states"]:
        """Return the probability of each state at the time of valuation."""

    @abc.abstractmethod
    def defaults(self, time: Array) -> tuple[Float[Array, "n states"], Operator]:
        """Return each state's rate of default, and the map from probabilities to their inflows."""

    @abc.abstractmethod
    def shocks(self, rates: Float[Array, "n n"]) -> Operator:
        """Return the map from probabilities to their inflows by switches, with their shocks."""

    def expected(self, values: Float[Array, "outcomes k"]) -> Float[Array, "states k"]:
        """Return the mean of some values in each state."""
        return values

    def losses_within(
        self, weights: Float[Array, " outcomes"], probabilities: Float[Array, " states"]
    ) -> Float[Array, " issuers"]:
        """Return the mean of each issuer's loss times the outcome's weight, up to one factor."""
        return jnp.ones(self.pool.size)

    def drift(self, values: Float[Array, "outcomes k"]) -> Float[Array, "states k"] | None:
        """Return what a shift in the hazards adds to `expected` a year, if the states omit it."""
        return None

    def overflow(self, probabilities: Float[Array, "... states"]) -> Float[Array, "..."]:
        """Return the probability of the state at which the chain is truncated."""
        return jnp.zeros(probabilities.shape[:-1])

    def _hazards(self, time: Array) -> Float[Array, "#issuers n"]:
        hazard_shift = self.pool.events.hazard_shift
        return hazards_at(self.pool, time) + (0 if hazard_shift is None else hazard_shift)

    def _by_count(self, counts: Array) -> Outcomes:
        amounts = counts * self.pool.notional[0]
        loss = losses_of(self.pool)[0, 0]
        return Outcomes(counts, amounts * loss, amounts * (1 - loss))


class Counts(States):
    """The numbers of defaults from 0 to `linear_from`, and then the state in which all default.

    A number between those last two is represented as a mixture of them with the same mean. The
    survivors default at a common rate, so the mean evolves linearly, and the mixture is exact for
    values that are linear in the number of defaults from `linear_from` on.
    """

    linear_from: int = eqx.field(static=True)

    @property
    def _counts(self) -> np.ndarray:
        return np.append(np.arange(min(self.linear_from, self.pool.size - 1) + 1), self.pool.size)

    @property
    def _survivors(self) -> Array:
        return jnp.maximum(kinds_of(self.pool)[1] - jnp.asarray(self._counts, float), 0)

    def outcomes(self) -> Outcomes:
        return self._by_count(jnp.asarray(self._counts, float))

    def start(self) -> Array:
        default_now = self.pool.events.default_now
        if default_now is None:
            return jnp.zeros(len(self._counts)).at[0].set(1)
        return self._after_shock(jnp.log1p(-default_now[0]))[0]

    def defaults(self, time: Array) -> tuple[Array, Operator]:
        # A jump over a gap of g defaults happens at 1/g of the rate, which keeps the mean.
        gaps = jnp.asarray(np.diff(self._counts, append=self.pool.size + 1), float)
        rates = self._hazards(time)[0][:, None] * (self._survivors / gaps)[None]
        return rates, lambda probabilities: _shift_up(probabilities * rates[None])

    def shocks(self, rates: Array) -> Operator:
        assert self.pool.shock is not None
        transitions = jax.vmap(jax.vmap(self._after_shock))(-self.pool.scale[0] * self.pool.shock)
        return _by_matrix(rates, transitions)

    def _after_shock(self, log_survival: Array) -> Float[Array, "states states"]:
        """Return the binomial transition matrix, given the log of each survivor's survival."""
        counts = self._counts
        survivors = self._survivors[:, None]
        hit = jnp.asarray(counts[None, :-1] - counts[:, None], float)
        possible = (hit >= 0) & (hit <= survivors)
        hit = jnp.where(possible, hit, 0)
        log_gamma = jax.scipy.special.gammaln
        log_binomial = (
            log_gamma(survivors + 1) - log_gamma(hit + 1) - log_gamma(survivors - hit + 1)
        )
        default_probability = -jnp.expm1(log_survival)
        logs = lax.stop_gradient(log_binomial) + hit * jnp.log(default_probability + NEARLY_ZERO)
        probabilities = jnp.where(possible, jnp.exp(logs + (survivors - hit) * log_survival), 0)
        # With no gap before the last state, it is computed directly and keeps its digits.
        if counts[-1] - counts[-2] == 1:
            all_left = survivors[:, 0] == jnp.asarray(counts[-1] - counts, float)
            all_default = all_left * (default_probability + NEARLY_ZERO) ** survivors[:, 0]
            return jnp.column_stack([probabilities, all_default])
        # The mean number of defaults fixes how the rest is split between the last two states.
        left = jnp.asarray(counts[-2] - counts, float)
        below = dot(probabilities, left[:-1])
        gap = float(counts[-1] - counts[-2])
        top = (survivors[:, 0] * default_probability - left + below) / gap
        rest = 1 - top - probabilities[:, :-1].sum(axis=1)
        return jnp.column_stack([probabilities[:, :-1], rest, top])


class PoissonEvents(States):
    """The number of events of a Poisson process whose rate is the sum of all the hazard rates.

    Each event picks an issuer with a probability proportional to its scale, and that issuer
    defaults if it has not yet. So the defaults given the number of events do not depend on the
    model, and no term is negative. The last state, `truncation` - 1, is absorbing.
    """

    truncation: int = eqx.field(static=True)

    @property
    def _scales(self) -> Array:
        return self.pool.scale * kinds_of(self.pool)[1]

    def outcomes(self) -> Outcomes:
        return self._by_count(jnp.arange(self.pool.size + 1.0))

    def start(self) -> Array:
        return jnp.zeros(self.truncation).at[0].set(1)

    def defaults(self, time: Array) -> tuple[Array, Operator]:
        combined = eqx.tree_at(lambda pool: pool.scale, self.pool, self._scales.sum(keepdims=True))
        total_hazard = hazards_at(combined, time)[0]
        rates = total_hazard[:, None] * (np.arange(self.truncation) < self.truncation - 1)[None]
        return rates, lambda probabilities: _shift_up(probabilities * rates[None])

    def shocks(self, rates: Array) -> Operator:
        assert self.pool.shock is not None
        counts = np.arange(self.truncation)
        added = np.maximum(counts[None] - counts[:, None], -1)[:, :-1]

        # A shock adds a Poisson number of events. The last state takes the distribution's tail.
        def after_shock(mean: Array) -> Array:
            logs = jnp.asarray(counts, float) * jnp.log(mean + NEARLY_ZERO) - mean
            logs -= jnp.asarray(_log_factorial(counts), float)
            probabilities = jnp.append(jnp.exp(logs), 0)[added]
            return jnp.column_stack([probabilities, jnp.maximum(1 - probabilities.sum(axis=1), 0)])

        means = self._scales.sum() * self.pool.shock
        return _by_matrix(rates, jax.vmap(jax.vmap(after_shock))(means))

    def expected(self, values: Array) -> Array:
        return dot(self.defaults_given_events(self._scales, self.pool.events.default_now), values)

    def drift(self, values: Array) -> Array | None:
        # To first order, a shift in an issuer's hazard over a time t is an extra, independent
        # probability of default of shift × t. The result is 0, and carries that derivative.
        hazard_shift = self.pool.events.hazard_shift
        if hazard_shift is None:
            return None
        table = self.defaults_given_events(lax.stop_gradient(self._scales), hazard_shift[:, 0])
        return dot(table - lax.stop_gradient(table), lax.stop_gradient(values))

    def losses_within(self, weights: Array, probabilities: Array) -> Array:
        # Let F(k) be the sum of the weights below k. Forcing an issuer to default adds 1 to the
        # count k if it is alive, and so adds weights[k] to F. The derivative of E F in the
        # probability of that is therefore the mean weight over the outcomes in which it is alive.
        cumulative_weights = jnp.cumsum(weights) - weights

        def means(default_now: Array) -> tuple[Array, Array]:
            counts = dot(probabilities, self.defaults_given_events(self._scales, default_now))
            return dot(counts, cumulative_weights), dot(counts, weights)

        alive, in_all = jax.grad(means, has_aux=True)(jnp.zeros(self.pool.size))
        return in_all - alive

    def overflow(self, probabilities: Array) -> Array:
        return probabilities[..., -1]

    def defaults_given_events(
        self, scales: Float[Array, " issuers"], default_now: Array | None
    ) -> Float[Array, "truncation issuers+1"]:
        """Return the distribution of the number of defaults, given each number of events.

        Issuers are added one at a time. Of m events among the issuers so far, a binomial number
        pick the newest, which defaults unless that number is 0.
        """
        counts = np.arange(self.truncation)
        hits = np.maximum(counts[:, None] - counts[None], 0)
        log_factorials = _log_factorial(counts)
        log_binomial = log_factorials[:, None] - log_factorials[None] - _log_factorial(hits)
        log_binomial = jnp.asarray(np.where(hits > 0, log_binomial, -np.inf), float)
        hits = jnp.asarray(hits, float)
        misses = jnp.asarray(counts, float)
        totals = jnp.cumsum(scales + NEARLY_ZERO**0.5)
        shares = (scales + NEARLY_ZERO**0.5) / totals
        others = jnp.append(NEARLY_ZERO, totals[:-1] / totals[1:])

        def add(table: Array, issuer: tuple[Array, ...]) -> tuple[Array, None]:
            share, other, default_now = issuer
            missed = misses * jnp.log(other)
            surviving = jnp.exp(missed)[:, None] * table
            hit = dot(jnp.exp(log_binomial + hits * jnp.log(share) + missed[None]), table)
            return (1 - default_now) * surviving + _shift_up(hit + default_now * surviving), None

        no_defaults = jnp.zeros((self.truncation, len(scales) + 1)).at[:, 0].set(1)
        default_now = jnp.zeros_like(scales) if default_now is None else default_now
        step = jax.checkpoint(add) if no_defaults.size * len(scales) > MOST_KEPT else add
        return lax.scan(step, no_defaults, (shares, others, default_now))[0]


class Subsets(States):
    """The set of issuers in default, held as the bits of the state's index."""

    @property
    def has_defaulted(self) -> Float[Array, "issuers states"]:
        """1 where an issuer has defaulted."""
        size = self.pool.size
        return jnp.asarray(np.arange(2**size)[None] >> np.arange(size)[:, None] & 1, float)

    def outcomes(self) -> Outcomes:
        notional = jnp.broadcast_to(self.pool.notional, (self.pool.size,))
        lost = notional * losses_of(self.pool)[:, 0]
        by_issuer = jnp.stack([jnp.ones_like(lost), lost, notional - lost])
        return Outcomes(*dot(by_issuer, self.has_defaulted))

    def losses_within(self, weights: Array, probabilities: Array) -> Array:
        amounts = self.pool.notional * losses_of(self.pool)[:, 0]
        return amounts * dot(self.has_defaulted, weights * probabilities)

    def start(self) -> Array:
        no_defaults = jnp.zeros(2**self.pool.size).at[0].set(1)
        default_now = self.pool.events.default_now
        return no_defaults if default_now is None else self._after_shock(no_defaults, default_now)

    def defaults(self, time: Array) -> tuple[Array, Operator]:
        hazards = self._hazards(time) * kinds_of(self.pool)[1][:, None]

        def moved(probabilities: Array) -> Array:
            rates = hazards[:, None, :, None]
            flows = (probabilities * rate for rate in rates)
            return sum(_with_default(flow, issuer) for issuer, flow in enumerate(flows))  # type: ignore[return-value]

        return dot(hazards.T, 1 - self.has_defaulted), moved

    def shocks(self, rates: Array) -> Operator:
        assert self.pool.shock is not None
        scales = self.pool.scale * kinds_of(self.pool)[1]
        exposures = scales[:, None, None] * self.pool.shock[None]
        default_probability = -jnp.expm1(-exposures)[:, None, :, :, None]

        def moved(probabilities: Array) -> Array:
            flows = probabilities[:, :, None] * rates[None, :, :, None]
            return self._after_shock(flows, default_probability).sum(axis=1)

        return moved

    def _after_shock(self, probabilities: Array, default_probability: Array) -> Array:
        for issuer, probability in enumerate(default_probability):
            alive = jnp.broadcast_to(1 - self.has_defaulted[issuer], probabilities.shape)
            flow = probabilities * probability
            probabilities += _with_default(flow, issuer) - flow * alive
        return probabilities


def _shift_up(probabilities: Array) -> Array:
    return jnp.pad(probabilities[..., :-1], [(0, 0)] * (probabilities.ndim - 1) + [(1, 0)])


def _with_default(probabilities: Array, issuer: int) -> Array:
    """Move the probability of each state in which an issuer is alive to the state in default."""
    alive = probabilities.reshape(*probabilities.shape[:-1], -1, 2, 2**issuer)[..., :1, :]
    return jnp.concatenate([jnp.zeros_like(alive), alive], axis=-2).reshape(probabilities.shape)


def _by_matrix(
    rates: Float[Array, "n n"], transitions: Float[Array, "n n states states"]
) -> Operator:
    size = transitions.shape[0] * transitions.shape[-1]
    matrix = einsum("ij,ijkl->ikjl", rates, transitions).reshape(size, size)

    def inflows(probabilities: Array) -> Array:
        return dot(probabilities.reshape(-1, size), matrix).reshape(probabilities.shape)

    return inflows


def _log_factorial(counts: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln  # Slow to import, and few runs need it.

    return gammaln(counts + 1)
