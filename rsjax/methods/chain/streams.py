"""A claim's legs, split into what depends on the model and what does not.

A stream is a payoff with its discounting, such as 1 paid on survival, or the loss paid on default.
Its value at each time depends on the model alone. The dates and amounts depend on the claim alone.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax.claims.base import ChainClaim, Claim, Leg, stream_numbers, system_numbers
from rsjax.kernels.linalg import multiply
from rsjax.kernels.propagators.doubling import speed_and_growth
from rsjax.methods.chain.system import (
    Solver,
    System,
    have_one_system,
    legs_and_amounts,
    map_systems,
)
from rsjax.model.coefficients import chain_knots, without_curve
from rsjax.model.model import Model, member


class Payments(eqx.Module):
    """When the legs of a flat batch of claims pay, and how much, in any model.

    Attributes:
        dates: A row for each claim, or one for all.
        integrals: How many times each leg is integrated.
        stream: Each leg's stream. Legs that differ in amounts and integrals alone have the same.
    """

    dates: Float[Array, "#claims times"]
    amounts: Float[Array, "legs claims times"]
    integrals: tuple[int, ...] = eqx.field(static=True)
    stream: tuple[int, ...] = eqx.field(static=True)


class Streams(eqx.Module):
    """The distinct payoffs of a claim's legs in a batch of models, without the curve.

    Attributes:
        systems: Stacked on a first axis: one for all the streams if they are discounted alike, and
            otherwise one for each.
        payoffs: Those of each system, in the order of the streams. With a hazard profile they have
            an axis of its steps before the models.
    """

    systems: System
    payoffs: Float[Array, "systems payoffs states models"]

    def rates(self, time: Array) -> tuple[Array, Array]:
        """Return each system's switching rates and discount just after `time`."""
        return jax.vmap(lambda system: system.rates(time))(self.systems)

    def speeds(self, reference: Model) -> tuple[Float[Array, " models"], Float[Array, " models"]]:
        """Return how fast value can leave a state, and grow in one, between a model's knots."""
        rates = jax.vmap(self.rates)(piece_starts(reference))
        speeds, growths = jax.vmap(jax.vmap(speed_and_growth))(*rates)
        return speeds.max(axis=(0, 1)), growths.max(axis=(0, 1))

    def paid(self, time: Array) -> Float[Array, "systems payoffs states models"]:
        """Return the payoffs just after `time`."""
        return jax.vmap(lambda system, paid: system.in_force(paid, time))(
            self.systems, self.payoffs
        )

    def solve(
        self, solve: Solver, at: Array, times: Float[Array, " times"]
    ) -> Float[Array, "streams n times models"]:
        """Return the value at `at` of each stream's payoff at each time."""

        def value(system: System, payoff: Array) -> Array:
            paying = eqx.tree_at(lambda system: system.payoff, system, payoff)
            return solve(paying, at, times)[: system.models.regimes]

        def stepwise(system: System, payoffs: Array) -> Array:
            # What is paid depends on the step, so 1 in each state is valued, and weighted after.
            states, count = system.payoff.shape
            units = jnp.broadcast_to(jnp.eye(states)[..., None], (states, states, count))
            values = jax.vmap(value, (None, 0))(system, units)
            paid = jax.vmap(system.in_force, (None, 0), 2)(payoffs, times)
            return multiply(paid, values)

        each = jax.vmap(value, (None, 0)) if self.systems.steps is None else stepwise
        values = jax.vmap(each)(self.systems, self.payoffs)
        return values.reshape(-1, *values.shape[2:])


class Outline(NamedTuple):
    """What decides how a batch of claims is best priced. It follows from shapes alone.

    Attributes:
        dates: The number of dates in one system, which is that of all claims or of each.
        runs: Whether any leg is a running payment.
        one_date_each: Whether each claim has a single date.
        one_system: Whether the claims differ in their dates and amounts alone.
        has_barrier: Whether entering some regimes can end a leg.
    """

    dates: int
    runs: bool
    one_date_each: bool
    one_system: bool
    has_barrier: bool


def piece_starts(model: Model) -> Float[Array, " pieces"]:
    """Return a time in each piece of one model's chain. The first is in force before any time."""
    return jnp.append(-1.0, chain_knots(model))


def outline(models: Model, claim: Claim) -> Outline:
    """Describe a claim without computing anything. The answer is cached by shapes."""
    leaves, tree = jax.tree.flatten((models, claim))
    own = len(jax.tree.leaves(models))
    rank = len(models.batch_shape)
    types = [leaf if hasattr(leaf, "dtype") else jax.typeof(leaf) for leaf in leaves]
    shapes = [(1, *one.shape[rank:]) for one in types[:own]] + [one.shape for one in types[own:]]
    return _outline(tree, tuple(shapes), tuple(one.dtype for one in types))


@functools.lru_cache(256)
def _outline(tree: Any, shapes: tuple[tuple[int, ...], ...], types: tuple[Any, ...]) -> Outline:
    def legs_and_dates(model: Model, claim: ChainClaim) -> tuple[tuple[Leg, ...], Array]:
        return legs_and_amounts(claim, model)[0], claim.dates

    arguments = tree.unflatten(map(jax.ShapeDtypeStruct, shapes, types))
    legs, dates = jax.eval_shape(legs_and_dates, *arguments)
    one_system = have_one_system(legs)
    return Outline(
        dates=dates.size if one_system else dates.shape[-1],
        runs=any(leg.integrals for leg in legs),
        one_date_each=dates.shape[-1] == 1,
        one_system=one_system,
        has_barrier=any(jnp.ndim(leg.alive) > 1 for leg in legs),
    )


def payments_of(claim: ChainClaim, model: Model) -> Payments:
    """Return the claim's dates and amounts. Any one model will do."""
    legs = claim.legs(model)
    dates = claim.dates
    shape = (*claim.batch_shape, dates.shape[-1])
    amounts = jnp.stack([jnp.broadcast_to(leg.amounts, shape) for leg in legs], dtype=float)
    return Payments(
        dates.reshape(-1, shape[-1]),
        amounts.reshape(len(legs), -1, shape[-1]),
        integrals=tuple(leg.integrals for leg in legs),
        stream=stream_numbers(legs),
    )


def map_streams(
    function: Callable[[Streams, Payments], tuple[Array, Array]], models: Model, claim: ChainClaim
) -> tuple[Float[Array, "models claims n"], Array]:
    """Return `function(streams, payments)`: the claim's prices, and the models that it covers."""
    first = member(models, 0)
    payments = payments_of(claim, first)
    # Each stream is solved once, as the lump payment of the first leg that has it.
    leaders = [payments.stream.index(stream) for stream in range(max(payments.stream) + 1)]
    alike = not any(system_numbers(claim.legs(first)))
    every_leg = legs_and_amounts(claim, models)[0]
    legs = tuple(dataclasses.replace(every_leg[leader], integrals=0) for leader in leaders)

    def price(systems: System, _: Array, dates: Array, amounts: Array) -> tuple[Array, Array]:
        paid = (systems.steps or [systems.payoff])[-1]
        streams = (
            Streams(member(systems, slice(1)), paid[None])
            if alike
            else Streams(systems, paid[:, None])
        )
        prices, covered = function(
            streams, dataclasses.replace(payments, dates=dates, amounts=amounts)
        )
        return prices, covered[:, None]

    rows = payments.dates, payments.amounts
    prices, covered = map_systems(price, without_curve(models), claim.batch_shape, legs, *rows)
    return prices, covered.all(axis=1)
