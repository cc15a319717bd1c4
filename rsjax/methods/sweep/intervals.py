"""What the chain does between one node of a timeline and the next."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.claims.base import Leg, discounting, group_numbers
from rsjax.kernels.propagators.doubling import propagator
from rsjax.methods.chain.system import leg_system
from rsjax.methods.sweep.contract import Timeline
from rsjax.model.coefficients import curve_growth, each_step, with_array, without_curve
from rsjax.model.model import Model


class Intervals(NamedTuple):
    """The propagators of a claim's systems over each interval.

    Legs that are discounted alike share a system, unless their running payments differ.

    Attributes:
        running: The value at the interval's start of the system's running payment, and of one that
            falls from that to 0 in the course of the interval.
        floating: The first leg's propagator without the short rate, which a deposit earns back.
        system: That of each leg.
    """

    propagators: Float[Array, "nodes systems states states"]
    running: Float[Array, "nodes systems states 2"] | None
    floating: Float[Array, "nodes states states"] | None
    system: tuple[int, ...]


def solve_intervals(
    model: Model,
    legs_in: Callable[[Model], tuple[Leg, ...]],
    floats: bool,
    timeline: Timeline,
    spread: Array,
    tol: float,
) -> Intervals:
    """Solve one model, with `spread` added to all discounting.

    `legs_in(model)` gives the legs.
    """
    legs = legs_in(model)
    system, leaders = _share_systems(legs)
    steps = each_step(model)
    depth = 2 * any(leg.integrals for leg in legs)
    converts = any(leg.conversion is not None for leg in legs)
    states = model.regimes * (1 + converts)
    alone = jax.tree.map(lambda leaf: leaf[None], without_curve(model))
    lengths = timeline.ends - timeline.starts
    # Each interval is scaled to a length of 1, so that the curve enters as its whole growth.
    of_chain = jnp.asarray(np.arange(states + depth) < states)[:, None]
    scales = jnp.where(of_chain, lengths[None], 1)
    growth = curve_growth(model, timeline.starts, timeline.ends)

    def scaled_rates(leg: Leg, growth: Array) -> tuple[Array, Array, Array]:
        payoff = jax.vmap(lambda paid: jnp.broadcast_to(paid, (model.regimes,)), 0, 1)(leg.payoff)
        leg = dataclasses.replace(leg, integrals=depth * bool(leg.integrals))
        chain, unit = leg_system(alone, leg, payoff, None, depth, converts)
        switches, discount = jax.vmap(chain.rates, out_axes=-1)(timeline.starts + lengths / 2)
        added = jnp.where(of_chain, (growth + spread * lengths)[None], 0)
        return switches[:, :, 0] * scales[:, None], discount[:, 0] * scales + added, unit

    in_steps = jax.vmap(legs_in)
    by_step = in_steps(steps)
    parts = [scaled_rates(by_step[leader], growth) for leader in leaders]
    if floats:
        rateless = in_steps(with_array(steps, "rate", 0 * steps.rate))[0]
        parts.append(scaled_rates(rateless, 0 * growth))
    switches, discount, units = (jnp.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    solved = propagator(switches, discount, jnp.ones(1), tol)[:states]
    solved = solved.reshape(states, states + depth, len(parts), -1).transpose(3, 2, 0, 1)
    own = solved[:, : len(leaders)]
    return Intervals(
        own[..., :states],
        own[..., states:] * units[None, : len(leaders), None, None] if depth else None,
        solved[:, -1, :, :states] if floats else None,
        system,
    )


def _share_systems(legs: tuple[Leg, ...]) -> tuple[tuple[int, ...], list[int]]:
    """Return each leg's system, and the leg that defines each system."""
    groups = group_numbers([discounting(leg) for leg in legs])
    streams = group_numbers([(leg.payoff, *discounting(leg)) for leg in legs])
    running = [number for number, leg in enumerate(legs) if leg.integrals]

    def leader(number: int) -> int:
        keys = streams if legs[number].integrals else groups
        return next(n for n in [*running, *range(len(legs))] if keys[n] == keys[number])

    leaders = list(dict.fromkeys(map(leader, range(len(legs)))))
    return tuple(leaders.index(leader(number)) for number in range(len(legs))), leaders
