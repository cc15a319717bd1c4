"""The distribution of a book's loss of value, when the regime and the issuers' states change.

Given the regime's path, the issuers move independently. Each stays as it is, or ends in one of a
few other states, such as default or another rating. Each position has a value in each state of its
issuer and each last regime. So the loss is a mixture over the last regimes. In each it is a known
amount, which the change of regime costs, plus a sum of independent amounts given the path.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.checks import Values, known_values
from rsjax.errors import InputError
from rsjax.kernels.compiling import OPTIMISED, quick_jit
from rsjax.kernels.linalg import dot, einsum
from rsjax.kernels.propagators.poisson import rough_terms
from rsjax.methods.pools.bridges import draw_bridges, share, thinned
from rsjax.methods.pools.method import MOST_SWITCHES, PoolSolver
from rsjax.methods.pools.paths import Switches
from rsjax.methods.pools.transform import Given, Grid, Mixture, points_for
from rsjax.model.coefficients import array_of
from rsjax.model.model import Model, is_valid
from rsjax.model.rate_matrix import off_diagonal
from rsjax.model.regimes import mean_over, regime_names
from rsjax.padding import padded, standard_size
from rsjax.risk.pools.distribution import Solution
from rsjax.risk.pools.value_loss import NO_ISSUER, Labels, ValueLoss, sum_by

WORK = 1e9
"""The budget of complex multiplications from which the default number of paths is chosen."""

# For each last regime.
FEWEST_PATHS = 256
MOST_PATHS = 1024
FEWEST_POINTS = 512
MOST_POINTS = 4096

DRAWN_FOR_EACH = 8
FEWEST_DRAWN = 4096
"""More paths are drawn than are kept, and `thinned` chooses among them."""

MOST_DRAWS = 2**25
"""A limit on the paths to all the last regimes, times the switches of each."""

USUAL_EXITS = 8.0
"""The switches that a traced chain is taken to make by the horizon, at its fastest rate."""

NEGLIGIBLE = 1e-4
"""A share of the tail that contributions need not resolve. It is below their sampling error."""


class EndStates(eqx.Module):
    """How issuers on one chain move by a horizon, from today's state to one of a few others."""

    @property
    @abc.abstractmethod
    def chain(self) -> Model:
        """A model with the chain's generator, under the measure that is wanted."""

    @property
    @abc.abstractmethod
    def causes(self) -> tuple[str, ...]:
        """For each state but today's, the cause to which a loss in it is put down."""

    @abc.abstractmethod
    def selected(self, issuers: Int[np.ndarray, " some"], horizon: Values) -> Self:
        """Return these issuers alone, ready for the methods below. Some may be repeated."""

    @abc.abstractmethod
    def given_path(self, horizon: Array) -> Given:
        """Return a `Partial` that takes a path's `Switches` to issuers × states probabilities."""

    @abc.abstractmethod
    def with_last_regime(self, horizon: Array, today: Array) -> Float[Array, "issuers n states"]:
        """Return the exact probability that each issuer ends in each state and regime."""

    def is_enumerable(self, issuers: int) -> bool:
        """Tell whether so many issuers are few enough for `enumerated`."""
        return False

    def enumerated(
        self, horizon: Array, today: Array
    ) -> tuple[Float[Array, "n outcomes"], Float[Array, "outcomes issuers states"]]:
        """Return the exact probability of each joint outcome, and the issuers' states in it."""
        raise NotImplementedError


def loss_of_value(
    ends: EndStates,
    horizon: Values,
    today: Float[Values, " n"],
    values: Float[Values, "positions n 1+states"],
    issuer: Int[Values, " positions"],
    labels: Labels,
    method: PoolSolver,
) -> ValueLoss:
    """Return the distribution of today's mean value less the value at the horizon.

    Args:
        today: The probability of each regime today.
        values: What each position is worth in each last regime, if its issuer is as it is today,
            and then in each of its other states.
        issuer: The number of each position's issuer.
    """
    xp = checks.namespace(values, today, issuer)
    unchanged = values[..., 0]
    worth = mean_over(unchanged, today)
    by_regime = worth[:, None] - unchanged
    by_state = unchanged[..., None] - values[..., 1:]
    # A position with no issuer is worth the same in every state, so any issuer's will do for it.
    owner = checks.namespace(issuer).where(issuer == NO_ISSUER, issuer.max(initial=0), issuer)
    held = np.arange(labels.issuers)
    if checks.is_concrete(owner):
        held, owner = np.unique(np.asarray(owner), return_inverse=True)
    is_exact = method.paths is None and ends.is_enumerable(len(held))
    if not is_exact:
        # The padding loses nothing. It lets a book with a few more issuers use the same program.
        held = padded(held, standard_size(len(held), least=16))
    ends = ends.selected(held, horizon)
    amounts = sum_by(owner, by_state, len(held)).swapaxes(0, 1)
    problem = (ends, *map(checks.as_array, (horizon, today, by_regime.sum(axis=0), amounts)))
    if is_exact:
        found = _enumerated(*problem)
    else:
        points = points_for(len(held), FEWEST_POINTS, MOST_POINTS)
        method = _sized(method, ends.chain, horizon, amounts.size * points // 2)
        found = _sampled(*problem, method, points)
    if checks.is_concrete(found) and np.isnan(found.replicates).any():
        truncated = "The paths of the regime were cut short. Give PoolSolver a larger room."
        raise InputError(
            next(iter(ends.chain.faults()), truncated if method.paths else method.limits)
        )
    return ValueLoss._of(
        found,
        paths=method.paths or 0,
        names=labels.names,
        value=worth.sum(),
        values=worth,
        _amounts=by_state,
        _by_regime=by_regime,
        _issuer=xp.asarray(issuer),
        _owner=xp.asarray(owner),
        _labels=labels._replace(regimes=tuple(regime_names(ends.chain)), causes=ends.causes),
    )


def _sized(method: PoolSolver, chain: Model, horizon: Values, work: int) -> PoolSolver:
    """Return the method with its paths and its room for switches, given the work for one path."""
    exits = USUAL_EXITS
    if (known := known_values(array_of(chain, "generator"), horizon)) is not None:
        exits = float(np.nan_to_num(off_diagonal(known[0]).sum(axis=-1).max() * known[1]))
    # A path to a far regime may have to pass through all the others.
    switches = method.room or 8 * math.ceil((rough_terms(exits + 1, 1e-6) + chain.regimes) / 8)
    if switches > MOST_SWITCHES:
        raise InputError(
            f"A path of this chain may switch {switches:,} times by the horizon, and the limit is "
            f"{MOST_SWITCHES}. Give a shorter horizon, or a slower chain."
        )
    affordable = 2 ** int(math.log2(WORK / work + 1))
    paths = method.paths or int(np.clip(affordable, FEWEST_PATHS, MOST_PATHS))
    if paths > (most := max(MOST_DRAWS // (DRAWN_FOR_EACH * chain.regimes * switches), MOST_PATHS)):
        raise InputError(f"paths is {paths:,}. For this chain and horizon, give at most {most:,}.")
    return dataclasses.replace(method, paths=paths, room=switches)


@quick_jit
def _enumerated(
    ends: EndStates, horizon: Array, today: Array, offsets: Array, amounts: Array
) -> Solution:
    probabilities, states = ends.enumerated(horizon, today)
    losses = offsets[:, None] + einsum("nis,ois->no", amounts, states)
    within = Partial(_enumerated_within, probabilities, states)
    return Solution(losses, probabilities[None], (probabilities * losses).sum(), within)


@quick_jit
def _enumerated_within(probabilities: Array, states: Array, tail: Array) -> Array:
    return einsum("no,ois->ins", probabilities * tail, states)


@functools.partial(quick_jit, options=OPTIMISED, static_argnums=6)
def _sampled(
    ends: EndStates,
    horizon: Array,
    today: Float[Array, " n"],
    offsets: Float[Array, " n"],
    amounts: Float[Array, "n issuers states"],
    method: Any,
    points: int,
) -> Solution:
    given = ends.given_path(horizon)
    regimes = jnp.arange(ends.chain.regimes)
    unswitched = Switches(jnp.stack([regimes] * 2, axis=1), jnp.full((len(regimes), 1), jnp.inf))
    severity = einsum("nis,is->n", jax.vmap(given)(unswitched), amounts.mean(axis=0))
    drawn = max(DRAWN_FOR_EACH * method.paths, FEWEST_DRAWN)
    paths, weights = draw_bridges(
        ends.chain, horizon, today, severity, drawn, method.room, method.seed
    )
    joint = ends.with_last_regime(horizon, today)
    last = weights.sum(axis=2).mean(axis=1) * checks.nan_unless(is_valid(ends.chain))
    means = einsum("ins,nis->n", joint, amounts)

    def in_last_regime(stratum: tuple) -> tuple:
        amounts, paths, weights, probability, mean = stratum
        mixed = functools.partial(Mixture.of, amounts, jnp.ones(len(amounts)), given)
        losses = mixed(paths, weights).means.reshape(weights.shape)
        mixture = _with_mean(
            mixed(*thinned(paths, weights, losses, method.paths)), probability, mean
        )
        grid = mixture.grid(points, tight=True)
        found = mixture.probabilities(grid).at[:, grid.origin].add(mixture.mean_of(mixture.no_loss))
        return mixture._replace(given=None), grid, found  # type: ignore[arg-type]

    mixtures, grids, found = lax.map(in_last_regime, (amounts, paths, weights, last, means))
    expected = (last * offsets + means).sum()
    within = Partial(_sampled_within, mixtures, given, grids, found.mean(axis=1), joint)
    return Solution(offsets[:, None] + grids.losses, found.swapaxes(0, 1), expected, within)


def _with_mean(mixture: Mixture, probability: Array, mean: Array) -> Mixture:
    """Adjust the weights, so that each replicate has the exact probability and the exact mean.

    These are two control variates, in the form of weights. A replicate's errors in them are made up
    from the paths of all the replicates, since a regression on its own few paths would be biased.
    """
    weights = mixture.weights
    each = len(weights) // weights.shape[1]
    # The path that never switches has its exact weight already.
    drawn = weights.sum(axis=1).at[::each].set(0)
    drawn = share(drawn, drawn.sum())
    weights += jnp.outer(drawn, probability - weights.sum(axis=0))
    deviations = mixture.means - dot(drawn, mixture.means)
    deviations -= dot(drawn, deviations)  # What rounding left, in case the means hardly differ.
    slopes = share(drawn * deviations, dot(drawn, deviations**2))
    changes = jnp.outer(slopes, mean - dot(mixture.means, weights))
    # No weight may fall below 0 in the mean, nor swamp the others in a replicate.
    present = weights.mean(axis=1)
    excess = jnp.maximum(-changes.mean(axis=1), abs(changes).max(axis=1) / each)
    return mixture._replace(weights=weights + changes / share(excess, present).max(initial=1))


@functools.partial(quick_jit, options=OPTIMISED)
def _sampled_within(
    mixtures: Mixture, given: Given, grids: Grid, probabilities: Array, joint: Array, tail: Array
) -> Float[Array, "issuers n states"]:
    """Return the probability of each issuer's state and last regime, jointly with the tail."""
    inside = (probabilities * tail).sum(axis=1)
    whole = probabilities.sum(axis=1)
    # A last regime that is wholly inside the tail, or outside it, needs no transform.
    is_split = jnp.minimum(inside, whole - inside) > NEGLIGIBLE * inside.sum()
    plain = joint.swapaxes(0, 1) * share(inside, whole)[:, None, None]

    def in_last_regime(stratum: tuple) -> Array:
        mixture, grid, tail, is_split, plain = stratum
        mixture = mixture._replace(given=given)
        return lax.cond(is_split, lambda: mixture.states_within(grid, tail), lambda: plain)

    return lax.map(in_last_regime, (mixtures, grids, tail, is_split, plain)).swapaxes(0, 1)
