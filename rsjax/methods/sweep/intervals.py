"""The chain's propagators over the intervals between the nodes of a timeline."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.claims.base import Leg, stream_numbers, system_numbers
from rsjax.kernels.propagators.doubling import propagator
from rsjax.methods.chain.system import System, leg_system
from rsjax.methods.sweep import short_intervals
from rsjax.methods.sweep.contract import Timeline
from rsjax.model.coefficients import chain_knots, curve_growth, each_step, with_array, without_curve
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

    def discounted(self, exponents: Float[Array, " nodes"]) -> "Intervals":
        """Return the propagators times exp(-exponents). There must be no running payments."""
        factors = jnp.exp(-exponents)[:, None, None]
        floating = None if self.floating is None else self.floating * factors
        return self._replace(propagators=self.propagators * factors[:, None], floating=floating)


def solve_intervals(
    model: Model,
    legs_in: Callable[[Model], tuple[Leg, ...]],
    has_floating_coupons: bool,
    timeline: Timeline,
    spread: Array,
    tol: float,
    terms: int,
) -> Intervals:
    """Return the propagators in one model, with `spread` added to all discounting.

    `legs_in(model)` gives the legs. `terms` is from `short_intervals.terms_for`.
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
    middles = timeline.starts + lengths / 2
    growth = curve_growth(model, timeline.starts, timeline.ends)

    def system_of(leg: Leg) -> tuple[System, Array]:
        payoff = jax.vmap(lambda paid: jnp.broadcast_to(paid, (model.regimes,)), 0, 1)(leg.payoff)
        leg = dataclasses.replace(leg, integrals=depth * bool(leg.integrals))
        return leg_system(as_batch, leg, payoff, None, depth, converts)

    in_steps = jax.vmap(legs_in)
    by_step = in_steps(steps)
    # Each system has a discount over each interval that is the same in all regimes.
    parts = [(*system_of(by_step[leg]), growth + spread * lengths) for leg in defining_legs]
    if has_floating_coupons:
        without_rate = in_steps(with_array(steps, "rate", 0 * steps.rate))[0]
        parts.append((*system_of(without_rate), spread * lengths))
    chains, units, common = zip(*parts, strict=True)
    if terms:
        solved = _by_powers(chains, common, chain_knots(model), middles, lengths, terms)
    else:
        solved = _by_doubling(chains, common, states, middles, lengths, tol)
    own = solved[:, : len(defining_legs)]
    return Intervals(
        propagators=own[..., :states],
        running=own[..., states:] * jnp.stack(units)[None, : len(defining_legs), None]
        if depth
        else None,
        floating=solved[:, -1, :, :states] if has_floating_coupons else None,
        system=system,
    )


def _by_doubling(
    chains: Sequence[System],
    common: Sequence[Array],
    states: int,
    middles: Array,
    lengths: Array,
    tol: float,
) -> Float[Array, "nodes systems states columns"]:
    """Solve all systems and intervals as one batch, with each interval rescaled to length 1."""
    is_chain_state = jnp.asarray(np.arange(len(chains[0].diagonal)) < states)[:, None]
    scales = jnp.where(is_chain_state, lengths[None], 1)

    def scaled_rates(chain: System, common: Array) -> tuple[Array, Array]:
        switches, discount = jax.vmap(chain.rates, out_axes=-1)(middles)
        added = jnp.where(is_chain_state, common[None], 0)
        return switches[:, :, 0] * scales[:, None], discount[:, 0] * scales + added

    parts = zip(*map(scaled_rates, chains, common), strict=True)
    switches, discount = (jnp.concatenate(part, axis=-1) for part in parts)
    solved = propagator(switches, discount, jnp.ones(1), tol)[:states]
    return solved.reshape(states, -1, len(chains), len(lengths)).transpose(3, 2, 0, 1)


def _by_powers(
    chains: Sequence[System],
    common: Sequence[Array],
    knots: Array,
    middles: Array,
    lengths: Array,
    terms: int,
) -> Float[Array, "nodes systems states states"]:
    """Solve systems with no running payments, in which the common discount is only a factor."""
    piece = (knots[None] <= middles[:, None]).sum(axis=1)

    def solve(chain: System, common: Array) -> Array:
        switches, discount = jax.vmap(chain.rates, out_axes=-1)(jnp.append(0.0, knots))
        own = short_intervals.propagators(switches[:, :, 0], discount[:, 0], piece, lengths, terms)
        return own * jnp.exp(-common)[:, None, None]

    return jnp.stack([*map(solve, chains, common)], axis=1)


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
