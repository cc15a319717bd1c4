"""The chain's propagators over the intervals between the nodes of a timeline."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.claims.base import Leg, stream_numbers, system_numbers
from rsjax.kernels.propagators.doubling import propagator
from rsjax.methods.chain.system import leg_system
from rsjax.methods.sweep.contract import Timeline
from rsjax.model.coefficients import curve_growth, each_step, with_array, without_curve
from rsjax.model.model import Model


class Intervals(NamedTuple):
    """The propagators of a claim's systems over each interval.

    Legs that are discounted alike share a system, unless their running payments differ.

    Attributes:
        running: Two values at the interval's start: that of the system's running payment, and that
            of one which falls linearly from the same rate to 0 over the interval.
        floating: The first leg's propagator without the short rate, which a deposit earns back.
        system: The index of each leg's system.
    """

    propagators: Float[Array, "nodes systems states states"]
    running: Float[Array, "nodes systems states 2"] | None
    floating: Float[Array, "nodes states states"] | None
    system: tuple[int, ...]


def solve_intervals(
    model: Model,
    legs_in: Callable[[Model], tuple[Leg, ...]],
    has_floating_coupons: bool,
    timeline: Timeline,
    spread: Array,
    tol: float,
) -> Intervals:
    """Return the propagators in one model, with `spread` added to all discounting.

    `legs_in(model)` gives the legs.
    """
    legs = legs_in(model)
    system, defining_legs = _share_systems(legs)
    steps = each_step(model)
    # A running payment adds two states to the system, whose columns of the exponential are its
    # first two integrals over time. A conversion adds a second copy of the regimes.
    depth = 2 * any(leg.integrals for leg in legs)
    converts = any(leg.conversion is not None for leg in legs)
    states = model.regimes * (1 + converts)
    as_batch = jax.tree.map(lambda leaf: leaf[None], without_curve(model))
    lengths = timeline.ends - timeline.starts
    # Each interval is rescaled to a length of 1. The curve then enters as its integral over it.
    is_chain_state = jnp.asarray(np.arange(states + depth) < states)[:, None]
    scales = jnp.where(is_chain_state, lengths[None], 1)
    growth = curve_growth(model, timeline.starts, timeline.ends)

    def scaled_rates(leg: Leg, growth: Array) -> tuple[Array, Array, Array]:
        payoff = jax.vmap(lambda paid: jnp.broadcast_to(paid, (model.regimes,)), 0, 1)(leg.payoff)
        leg = dataclasses.replace(leg, integrals=depth * bool(leg.integrals))
        chain, unit = leg_system(as_batch, leg, payoff, None, depth, converts)
        switches, discount = jax.vmap(chain.rates, out_axes=-1)(timeline.starts + lengths / 2)
        added = jnp.where(is_chain_state, (growth + spread * lengths)[None], 0)
        return switches[:, :, 0] * scales[:, None], discount[:, 0] * scales + added, unit

    in_steps = jax.vmap(legs_in)
    by_step = in_steps(steps)
    parts = [scaled_rates(by_step[defining_leg], growth) for defining_leg in defining_legs]
    if has_floating_coupons:
        without_rate = in_steps(with_array(steps, "rate", 0 * steps.rate))[0]
        parts.append(scaled_rates(without_rate, 0 * growth))
    # All systems and intervals are solved as one batch.
    switches, discount, units = (jnp.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    solved = propagator(switches, discount, jnp.ones(1), tol)[:states]
    solved = solved.reshape(states, states + depth, len(parts), -1).transpose(3, 2, 0, 1)
    own = solved[:, : len(defining_legs)]
    return Intervals(
        propagators=own[..., :states],
        running=own[..., states:] * units[None, : len(defining_legs), None, None]
        if depth
        else None,
        floating=solved[:, -1, :, :states] if has_floating_coupons else None,
        system=system,
    )


def _share_systems(legs: tuple[Leg, ...]) -> tuple[tuple[int, ...], list[int]]:
    """Return each leg's system, and the leg that defines each system."""
    groups = system_numbers(legs)
    streams = stream_numbers(legs)
    running = [number for number, leg in enumerate(legs) if leg.integrals]

    # A lump leg can use the system of a running leg with its discounting, so those come first.
    def defining_leg(number: int) -> int:
        keys = streams if legs[number].integrals else groups
        return next(n for n in [*running, *range(len(legs))] if keys[n] == keys[number])

    defining_legs = list(dict.fromkeys(map(defining_leg, range(len(legs)))))
    systems = tuple(defining_legs.index(defining_leg(number)) for number in range(len(legs)))
    return systems, defining_legs
