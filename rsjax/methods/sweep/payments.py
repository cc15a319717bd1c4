"""The value of what is left of a claim's payments, on every exercise date and at any rate.

A payment's value is the chain's part times the rate factor's, which `Factor` holds as a few
coefficients. Both go back from node to node: the first by the chain's propagator.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax.claims.base import Leg
from rsjax.kernels.linalg import multiply
from rsjax.methods.sweep.contract import Contract, Timeline
from rsjax.methods.sweep.factor import Factor
from rsjax.methods.sweep.intervals import Intervals

GAUSS = 1 / math.sqrt(12)
"""How far the two nodes of Gauss's rule are from the middle of an interval of length 1."""


class Remainder(NamedTuple):
    """What is left just after a node, or at the time of valuation.

    Attributes:
        moments: The coefficients of all that is paid, but for the floating period under way.
        deposit: The value of getting back that period's notional, with interest from now.
        link: The rights' propagator to the next exercise date, at each level of coarseness.
    """

    moments: Float[Array, "... n terms"]
    deposit: Float[Array, "... n"] | None
    link: Float[Array, "... levels n n"] | None


def remainders(
    contract: Contract,
    legs: tuple[Leg, ...],
    timeline: Timeline,
    intervals: Intervals,
    factor: Factor,
    steps: Bool[Array, "levels dates"] | None,
) -> tuple[Remainder, Remainder | None]:
    """Return what is left at the time of valuation, and on each exercise date if there are any."""
    _, systems, states, _ = intervals.propagators.shape
    regimes = len(legs[0].discount)
    due = timeline.of_payments(contract.dates >= timeline.starts[0])
    amounts = timeline.of_payments(contract.amounts.T) * due[:, None]
    deposits = None
    if contract.floating is not None:
        # A floating coupon is a deposit paid out with its interest, less the notional.
        amounts = amounts.at[:, 0].add(-timeline.of_payments(contract.floating.notionals) * due)
        deposits = timeline.of_payments(opening_deposits(contract))
    lumps = jnp.zeros((len(due), systems, states))
    for leg, system, paid in zip(legs, intervals.system, amounts.T, strict=True):
        if not leg.integrals:
            payoff = jnp.tile(jnp.broadcast_to(leg.payoff, (regimes,)), states // regimes)
            lumps = lumps.at[:, system].add(paid[:, None] * payoff[None])
    first_system = jnp.asarray(np.arange(systems) == intervals.system[0], lumps.dtype)[:, None]
    identity = jnp.eye(regimes)[None]

    def remainder(moments: Array, deposit: Array | None, link: Array | None) -> Remainder:
        own = None if deposit is None else deposit[:regimes]
        return Remainder(moments.sum(axis=0)[:regimes], own, link)

    def back(state: tuple, node: dict[str, Array]) -> tuple[tuple, Remainder | None]:
        moments, deposit, link = state
        after = None if link is None else remainder(*state)
        lump = node["lump"]
        if deposit is not None:  # A date ends one period, and the next one's deposit is made.
            lump += first_system * jnp.where(node["due"], deposit, 0)[None]
            deposit = jnp.where(node["due"], node["deposit"], deposit)
            deposit = multiply(node["floating"], deposit[:, None])[:, 0]
        moments += lump[:, :, None] * node["loading"][None, None]
        moments = factor.carry_payments(_product(node["propagator"], moments), node["interval"])
        if intervals.running is not None:
            moments += _product(node["running"], node["running_loading"][None])
        if link is not None:
            link = jnp.where(node["step"][:, None, None], identity, link)
            of_rights = node["propagator"][intervals.system[-1], :regimes, :regimes]
            link = _product(of_rights[None], link)
        return (moments, deposit, link), after

    nodes = {
        "propagator": intervals.propagators,
        "floating": intervals.floating,
        "lump": lumps,
        "due": due,
        "deposit": deposits,
        "loading": factor.loading(timeline.ends, timeline.ends),
        "interval": factor.intervals(timeline.starts, timeline.ends),
        "step": None if steps is None else timeline.of_exercises(steps.T),
    }
    if intervals.running is not None:
        nodes |= _running_as_lumps(legs, amounts, timeline, intervals, factor)
    nothing = (
        jnp.zeros((systems, states, factor.terms)),
        None if deposits is None else jnp.zeros(states),
        None if steps is None else jnp.zeros((len(steps), regimes, regimes)),
    )
    now, later = lax.scan(back, nothing, nodes, reverse=True)
    if steps is not None and later is not None:
        places = timeline.ranks[-steps.shape[1] :]
        later = Remainder(*(None if part is None else part[places] for part in later))  # type: ignore[arg-type]
    return remainder(*now), later


def opening_deposits(contract: Contract) -> Float[Array, " times"]:
    """Return each floating period's notional, with what it had earned before today."""
    assert contract.floating is not None
    notionals, accrued = contract.floating
    return notionals.at[1].multiply(1 + accrued)


def _running_as_lumps(
    legs: tuple[Leg, ...],
    amounts: Float[Array, "nodes legs"],
    timeline: Timeline,
    intervals: Intervals,
    factor: Factor,
) -> dict[str, Array]:
    """Return two lumps in each interval that have its running payments' value, and their mean time.

    The value is exact. Only the exposure to the rate factor depends on the rule, in fourth order.
    """
    assert intervals.running is not None
    lengths = timeline.ends - timeline.starts
    shares = jnp.asarray([[0.5 + GAUSS, 0.5 - GAUSS]], lengths.dtype)
    times = timeline.ends[:, None] - lengths[:, None] * shares
    level, falling = jnp.moveaxis(intervals.running, -1, 0)
    tilt = (falling - level / 2) / (2 * GAUSS)
    weights = jnp.stack([level / 2 + tilt, level / 2 - tilt], axis=-1)

    def from_here_on(values: Array) -> Array:
        return lax.cumsum(values, reverse=True)[:, None]

    rates = jnp.zeros((*weights.shape[:2], 2))
    for leg, system, paid in zip(legs, intervals.system, amounts.T, strict=True):
        if leg.integrals == 1:
            rates = rates.at[:, system].add(from_here_on(paid))
        elif leg.integrals == 2:
            ramp = from_here_on(paid * timeline.ends) - from_here_on(paid) * times
            rates = rates.at[:, system].add(ramp)
    return {
        "running": weights * rates[:, :, None],
        "running_loading": factor.loading(times, timeline.starts[:, None]),
    }


def _product(
    left: Float[Array, "#stack i j"], right: Float[Array, "#stack j k"]
) -> Float[Array, "stack i k"]:
    """Multiply small matrices by multiply-adds."""
    return multiply(left.transpose(1, 2, 0), right.transpose(1, 2, 0)).transpose(2, 0, 1)
