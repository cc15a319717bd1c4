"""The distribution of a book's loss of value from changes of rating, as in CreditMetrics."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.chain import transition_probabilities
from rsjax.checks import Numbers, Values, known_values
from rsjax.cycle.migration import (
    Migration,
    as_migration,
    as_rating_codes,
    economy_of,
    joint_generator,
    means_at,
    rating_numbers,
    rating_rates,
    state_count,
)
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import dot, einsum
from rsjax.kernels.propagators.poisson import rough_terms
from rsjax.methods.pools.method import PoolSolver
from rsjax.methods.pools.paths import Switches
from rsjax.methods.pools.transform import Given
from rsjax.model.model import Model
from rsjax.model.rate_matrix import with_diagonal
from rsjax.model.regimes import as_probabilities
from rsjax.risk.pools.revaluation import EndStates, loss_of_value
from rsjax.risk.pools.value_loss import Labels, ValueLoss

MOST_JOINT_STATES = 256
"""A book is solved exactly if the chain of the regime and all its ratings is no larger."""

USUAL_MOVES = 8.0
"""The most changes of rating that a traced cycle is taken to make by the horizon, on average."""

MOST_MOVES = 200.0


def migration_loss(
    cycle: Migration,
    horizon: float,
    rating: Any,
    values: Numbers,
    *,
    regime: int | str | Numbers = 0,
    method: PoolSolver | None = None,
) -> ValueLoss:
    """Return the distribution of a book's loss of value, from changes of rating and defaults.

    The economy and each issuer's rating run to the horizon. The loss is what the holdings are worth
    in today's state, less what they are worth in the state then. Gains are negative losses. Issuers
    move together because they share the economy, so no correlation is needed.

    A book of a few issuers is solved exactly. Otherwise seeded paths of the economy are drawn, as
    in `portfolio_loss`, and `errors` says how well the tail is known.

    Args:
        cycle: The ratings and the economy, under the historical measure.
        horizon: In years from today.
        rating: Each issuer's today, by name or by number.
        values: What each issuer's holding is worth in each rating, and then in default. The shape
            is issuers × (R + 1), or issuers × K × (R + 1) if it depends on the last regime too.
        regime: Today's: its number or name, or a probability for each.
        method: For another number of paths, or another seed.

    Returns:
        A distribution as from `portfolio_loss` for a book. The causes in its `attribution` are
        "regime", "migration" and "default".

    Examples:
        >>> import rsjax as rs
        >>> ratings = [[-0.11, 0.1, 0.01], [0.05, -0.1, 0.05], [0, 0, 0]]
        >>> cycle = rs.Migration([[0.0]], [ratings], ["IG", "HY"])
        >>> loss = rs.migration_loss(cycle, 1.0, ["IG"], [[100.0, 92.0, 40.0]])
        >>> print(loss.value_at_risk([0.8, 0.95, 0.99]))
        [ 0.  8. 60.]
    """
    cycle = as_migration(cycle)
    if not isinstance(method, PoolSolver | None):
        raise InputError(f"method is {shown(method)}. Give a PoolSolver, or leave it out.")
    worth = checks.as_values("values", values)
    worth = worth[None] if worth.ndim == 1 else worth
    states = state_count(cycle)
    if worth.shape[1:] not in ((states,), (cycle.regimes, states)) or not len(worth):
        raise InputError(
            f"values has shape {worth.shape}. Give a row for each issuer, with its value in each "
            f"of the {states - 1} ratings and then in default, or such a row for each regime."
        )
    numbers = rating_numbers(cycle, *as_rating_codes(rating))
    if numbers.shape not in ((), worth.shape[:1]):
        raise InputError(f"rating has shape {numbers.shape}. Give one for each row of values.")
    count = len(worth)
    worth = checks.broadcast(worth.reshape(count, -1, states), (count, cycle.regimes, states))
    ends = Ratings(cycle, checks.broadcast(numbers, (count,)))
    today = as_probabilities(regime, economy_of(cycle))
    return rated_loss(ends, horizon, today, worth, np.arange(count), Labels(count), method)


def rated_loss(
    ends: "Ratings",
    horizon: Numbers,
    today: Float[Values, " k"],
    values: Float[Values, "positions k r+1"],
    issuer: Int[Values, " positions"],
    labels: Labels,
    method: PoolSolver | None,
) -> ValueLoss:
    """Return what `migration_loss` does, for checked positions. An issuer may have many."""
    years = checks.as_years("horizon", horizon)
    if years.ndim:
        raise InputError(f"horizon has shape {years.shape}. Give one, and call this for each.")
    xp = checks.namespace(ends.rating, values, issuer)
    own = xp.asarray(ends.rating)[issuer][:, None, None]
    unchanged = xp.take_along_axis(xp.asarray(values), own, axis=-1)
    values = xp.concatenate([unchanged, values], axis=-1)
    # Names would only make another program of the same computation.
    ends = Ratings(ends.cycle.replace(ratings=None), ends.rating)
    return loss_of_value(ends, years, today, values, issuer, labels, method or PoolSolver())


class Ratings(EndStates):
    """Rated issuers. Their states are all the ratings and default, and their own loses nothing.

    Attributes:
        terms: The length of the series for the ratings' moves within one stay of the economy.
        moves: The fastest exit rate times the horizon that those terms cover.
    """

    cycle: Migration
    rating: Int[Values, " issuers"]
    terms: int = eqx.field(static=True, default=0)
    moves: float = eqx.field(static=True, default=0.0)

    @property
    def chain(self) -> Model:
        return economy_of(self.cycle)

    @property
    def causes(self) -> tuple[str, ...]:
        return ("migration",) * (state_count(self.cycle) - 1) + ("default",)

    def selected(self, issuers: np.ndarray, horizon: Values) -> "Ratings":
        moves = USUAL_MOVES
        if (known := known_values(rating_rates(self.cycle), horizon)) is not None:
            moves = float(np.floor(np.nan_to_num(known[0].sum(axis=-1).max() * known[1])) + 1)
        if moves > MOST_MOVES:
            raise InputError(
                f"A rating may change {moves:,.0f} times by the horizon. Give a shorter horizon."
            )
        rating = checks.namespace(self.rating).asarray(self.rating)[issuers]
        terms = int(np.ceil(rough_terms(moves, 1e-10)))
        return dataclasses.replace(self, rating=rating, terms=terms, moves=moves)

    def given_path(self, horizon: Array) -> Given:
        # Uniformisation: exp(tG) = Σₘ Poisson(m; λt) (I + G / λ)ᵐ, for any λ above the exit rates.
        generators = with_diagonal(rating_rates(self.cycle))
        identity = jnp.broadcast_to(jnp.eye(generators.shape[-1]), generators.shape)
        steps = identity + generators * horizon / self.moves
        steps *= checks.nan_unless((steps >= 0).all())
        powers = lax.scan(lambda power, _: (dot(power, steps), power), identity, length=self.terms)[
            1
        ]
        speed = self.moves / jnp.where(horizon > 0, horizon, 1)
        return Partial(_given_path, powers, speed, horizon, self.rating)

    def with_last_regime(self, horizon: Array, today: Array) -> Float[Array, "issuers k states"]:
        states = state_count(self.cycle)
        means = means_at(self.cycle, np.eye(self.cycle.regimes * states), horizon)
        by_rating = einsum("crk,k->rc", means, today).reshape(states - 1, -1, states)
        return _of_issuers(by_rating, self.rating)

    def is_enumerable(self, issuers: int) -> bool:
        states = state_count(self.cycle) ** min(issuers, MOST_JOINT_STATES)
        return self.cycle.regimes * states <= MOST_JOINT_STATES

    def enumerated(self, horizon: Array, today: Array) -> tuple[Array, Array]:
        states = state_count(self.cycle)
        issuers = len(self.rating)
        outcomes = np.indices((states,) * issuers).reshape(issuers, -1)
        # Two outcomes are one move apart if they differ in one issuer's state alone.
        differ = outcomes[:, :, None] != outcomes[:, None, :]
        one_move = differ & (differ.sum(axis=0, keepdims=True) == 1)
        rates = rating_rates(self.cycle)[:, outcomes[:, :, None], outcomes[:, None, :]]
        model = Model(joint_generator(self.cycle, (rates * one_move[None]).sum(axis=1)))
        is_today = (outcomes == self.rating[:, None]).all(axis=0)
        start = jnp.outer(today, is_today).ravel() * checks.nan_unless(
            _are_rated(self.rating, states).all()
        )
        probabilities = dot(start, transition_probabilities(model, horizon))
        return probabilities.reshape(len(today), -1), jax.nn.one_hot(outcomes.T, states)


def _given_path(
    powers: Float[Array, "terms k s s"], speed: Array, horizon: Array, rating: Array, path: Switches
) -> Float[Array, "issuers s"]:
    """Multiply the ratings' transition matrices over the economy's stays, in their order."""
    terms, regimes = powers.shape[:2]
    stays = jnp.diff(jnp.pad(jnp.minimum(path.times, horizon), (1, 0)), append=horizon)
    means = speed * stays[:, None]
    ratios = jnp.concatenate([jnp.exp(-means), means / jnp.arange(1, terms)[None]], axis=1)
    weights = (
        jnp.cumprod(ratios, axis=1)[:, :, None] * jax.nn.one_hot(path.regimes, regimes)[:, None]
    )
    matrices = einsum("tmk,mkij->tij", weights, powers)

    def advance(rows: Array, matrix: Array) -> tuple[Array, None]:
        return (rows[:, :, None] * matrix[None]).sum(axis=1), None

    by_rating = lax.scan(advance, matrices[0, :-1], matrices[1:])[0]
    return _of_issuers(by_rating, rating)


def _of_issuers(by_rating: Float[Array, "r ... s"], rating: Array) -> Float[Array, "issuers ... s"]:
    """Return each issuer's probabilities, with 0 for staying in its own rating."""
    states = by_rating.shape[-1]
    changes = 1 - np.eye(states - 1, states).reshape(
        states - 1, *[1] * (by_rating.ndim - 2), states
    )
    return (by_rating * changes)[rating] * checks.nan_unless(_are_rated(rating, states).all())


def _are_rated(rating: Array, states: int) -> Array:
    return (rating >= 0) & (rating < states - 1)
