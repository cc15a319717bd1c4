"""The value of a claim's remaining payments, on every exercise date and at any interest rate.

A payment's value is its value on the chain times a function of the rate factor, which `Factor`
holds as a few coefficients. From each node to the one before, the first is multiplied by the
chain's propagator, and the second is replaced by its conditional mean.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax.claims.base import Leg
from rsjax.kernels.linalg import dot, multiply
from rsjax.methods.sweep.contract import Contract, Timeline
from rsjax.methods.sweep.factor import Factor
from rsjax.methods.sweep.intervals import Intervals

LARGEST_UNROLLED = 4
"""With more regimes, a matrix product is quicker to compile and to differentiate."""

GAUSS = 1 / math.sqrt(12)
"""The distance of the two Gauss-Legendre nodes from the middle of an interval of length 1."""


class RemainingValue(NamedTuple):
    """The value of what remains to be paid just after a node, or at the time of valuation.

    Attributes:
        coefficients: The factor's coefficients of all payments but the current floating period's.
        deposit: The value of getting back that period's notional, with interest from now.
        to_next_exercise: The rights' propagator to the next active exercise date, at each level.
    """

    coefficients: Float[Array, "... n terms"]
    deposit: Float[Array, "... n"] | None
    to_next_exercise: Float[Array, "... levels n n"] | None


class _Node(NamedTuple):
    """What is paid at a node, and what carries values back over the interval that leads to it.

    Attributes:
        lump: The lump payment in each system and state.
        loading: The factor's coefficients of a unit payment at the node.
        resets: Whether the node starts or ends a floating period, and is not yet past.
        deposit: The opening deposit of the floating period that ends at the node.
        active: Whether the node is an active exercise date, at each level.
        propagator, floating: As in `Intervals`.
        interval: As from `Factor.intervals`.
        running, running_loading: As from `running_as_lumps`.
    """

    lump: Array
    loading: Array
    resets: Any
    deposit: Any
    active: Any
    propagator: Array
    floating: Any
    interval: Any
    running: Any
    running_loading: Any


def remaining_values(
    contract: Contract,
    legs: tuple[Leg, ...],
    timeline: Timeline,
    intervals: Intervals,
    factor: Factor,
    active: Bool[Array, "levels dates"] | None,
) -> tuple[RemainingValue, RemainingValue | None]:
    """Return the remaining value at the time of valuation, and on any exercise dates."""
    _, systems, states, _ = intervals.propagators.shape
    regimes = len(legs[0].discount)
    due = timeline.of_payments(contract.dates >= timeline.starts[0])
    amounts = timeline.of_payments(contract.amounts.T) * due[:, None]
    deposits = resets = None
    if contract.floating is not None:
        # A floating coupon is a deposit paid out with its interest, less the notional.
        amounts = amounts.at[:, 0].add(-timeline.of_payments(contract.floating.notionals) * due)
        deposits = timeline.of_payments(opening_deposits(contract))
        resets = due & timeline.of_payments(jnp.ones(len(contract.floating.notionals), bool))
    lumps = jnp.zeros((len(due), systems, states))
    for leg, system, paid in zip(legs, intervals.system, amounts.T, strict=True):
        if not leg.integrals:
            payoff = jnp.tile(jnp.broadcast_to(leg.payoff, (regimes,)), states // regimes)
            lumps = lumps.at[:, system].add(paid[:, None] * payoff[None])
    first_system = jnp.asarray(np.arange(systems) == intervals.system[0], lumps.dtype)[:, None]
    identity = jnp.eye(regimes)[None]

    # The scan keeps each system's states apart. A claim starts in the first `regimes` of them.
    def summed(state: RemainingValue) -> RemainingValue:
        deposit = None if state.deposit is None else state.deposit[:regimes]
        coefficients = state.coefficients.sum(axis=0)[:regimes]
        return RemainingValue(coefficients, deposit, state.to_next_exercise)

    def step_back(
        state: RemainingValue, node: _Node
    ) -> tuple[RemainingValue, RemainingValue | None]:
        coefficients, deposit, to_next_exercise = state
        after = None if to_next_exercise is None else summed(state)
        lump = node.lump
        if deposit is not None:
            # On a reset date the later period's deposit is made, so its value becomes a lump.
            # The deposit of the period that ends there is then the current one.
            lump += first_system * jnp.where(node.resets, deposit, 0)[None]
            deposit = jnp.where(node.resets, node.deposit, deposit)
            deposit = multiply(node.floating, deposit[:, None])[:, 0]
        coefficients += lump[:, :, None] * node.loading[None, None]
        coefficients = factor.carry_payments(_product(node.propagator, coefficients), node.interval)
        if node.running is not None:
            coefficients += _product(node.running, node.running_loading[None])
        if to_next_exercise is not None:
            # The product of propagators starts again at each active exercise date.
            to_next_exercise = jnp.where(node.active[:, None, None], identity, to_next_exercise)
            of_rights = node.propagator[intervals.system[-1], :regimes, :regimes]
            to_next_exercise = _product(of_rights[None], to_next_exercise)
        return RemainingValue(coefficients, deposit, to_next_exercise), after

    running = running_loading = None
    if intervals.running is not None:
        running, running_loading = running_as_lumps(legs, amounts, timeline, intervals, factor)
    nodes = _Node(
        lump=lumps,
        loading=factor.loading(timeline.ends, timeline.ends),
        resets=resets,
        deposit=deposits,
        active=None if active is None else timeline.of_exercises(active.T),
        propagator=intervals.propagators,
        floating=intervals.floating,
        interval=factor.intervals(timeline.starts, timeline.ends),
        running=running,
        running_loading=running_loading,
    )
    at_end = RemainingValue(
        coefficients=jnp.zeros((systems, states, factor.terms)),
        deposit=None if deposits is None else jnp.zeros(states),
        to_next_exercise=None if active is None else jnp.zeros((len(active), regimes, regimes)),
    )
    now, later = lax.scan(step_back, at_end, nodes, reverse=True)
    if active is not None:
        exercise_nodes = timeline.ranks[-active.shape[1] :]
        later = jax.tree.map(lambda part: part[exercise_nodes], later)
    return summed(now), later


def opening_deposits(contract: Contract) -> Float[Array, " times"]:
    """Return each floating period's notional, with what it had earned before today."""
    assert contract.floating is not None
    notionals, accrued = contract.floating
    return notionals.at[1].multiply(1 + accrued)


def running_as_lumps(
    legs: tuple[Leg, ...],
    amounts: Float[Array, "nodes legs"],
    timeline: Timeline,
    intervals: Intervals,
    factor: Factor,
) -> tuple[Array, Array]:
    """Replace each interval's running payments by two lumps, at the Gauss-Legendre nodes.

    Return the lumps' values at the interval's start, and the factor's coefficients of each. They
    have the running payments' value and mean time, so the value is exact. Only the exposure to the
    rate factor depends on the rule, with an error of fourth order.
    """
    assert intervals.running is not None
    lengths = timeline.ends - timeline.starts
    shares = jnp.asarray([[0.5 + GAUSS, 0.5 - GAUSS]], lengths.dtype)
    times = timeline.ends[:, None] - lengths[:, None] * shares
    level, falling = jnp.moveaxis(intervals.running, -1, 0)
    # The weights solve w₁ + w₂ = level and w₁ (½ + GAUSS) + w₂ (½ - GAUSS) = falling.
    skew = (falling - level / 2) / (2 * GAUSS)
    weights = jnp.stack([level / 2 + skew, level / 2 - skew], axis=-1)

    def from_here_on(values: Array) -> Array:
        return lax.cumsum(values, reverse=True)[:, None]

    # A leg's rate of payment at s sums its amounts on the later dates t: each times 1 if it is
    # integrated once, and times t - s if twice.
    rates = jnp.zeros((*weights.shape[:2], 2))
    for leg, system, paid in zip(legs, intervals.system, amounts.T, strict=True):
        if leg.integrals == 1:
            rates = rates.at[:, system].add(from_here_on(paid))
        elif leg.integrals == 2:
            ramp = from_here_on(paid * timeline.ends) - from_here_on(paid) * times
            rates = rates.at[:, system].add(ramp)
    return weights * rates[:, :, None], factor.loading(times, timeline.starts[:, None])


def _product(
    left: Float[Array, "#stack i j"], right: Float[Array, "#stack j k"]
) -> Float[Array, "stack i k"]:
    """Multiply stacks of matrices, by multiply-adds if they are small."""
    if right.shape[1] > LARGEST_UNROLLED:
        return dot(left, right)
    return multiply(left.transpose(1, 2, 0), right.transpose(1, 2, 0)).transpose(2, 0, 1)
