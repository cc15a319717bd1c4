"""The terms of one claim of a batch, and its payment and exercise dates in order."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax.claims.base import Leg
from rsjax.claims.schedule import SAME_DATE
from rsjax.claims.swept import Floating, Right, floating_of, rights_of
from rsjax.kernels.ranks import order_and_ranks
from rsjax.methods.chain.streams import payments_of
from rsjax.model.model import Model


class Contract(eqx.Module):
    """The terms of one claim, which do not depend on the model.

    Attributes:
        index: The claim's position in its flattened batch.
        holds_payments, discount_spread: As in `SweptClaim`.
    """

    index: Int[Array, ""]
    dates: Float[Array, " times"]
    amounts: Float[Array, "legs times"]
    floating: Floating | None
    rights: tuple[Right, ...]
    holds_payments: bool = eqx.field(static=True)
    discount_spread: Float[Array, ""] | None

    @classmethod
    def each(cls, claim: Any, model: Model) -> "Contract":
        """Return the contracts of a batch of claims, stacked on a first axis.

        The amounts do not depend on the model, so any one model can be given.
        """
        batch = claim.batch_shape

        def flat(array: Array, rank: int = 1) -> Array:
            own = array.shape[array.ndim - rank :]
            return jnp.broadcast_to(array, batch + own).reshape(-1, *own)

        amounts = payments_of(claim, model).amounts.swapaxes(0, 1)
        floating = floating_of(claim)
        spread = getattr(claim, "discount_spread", None)
        return cls(
            jnp.arange(len(amounts)),
            flat(claim.dates),
            amounts,
            floating and Floating(flat(floating.notionals), flat(floating.accrued, 0)),
            jax.tree.map(flat, rights_of(claim)),
            getattr(claim, "holds_payments", True),
            None if spread is None else flat(spread, 0),
        )

    def period_start(self, at: Array) -> Float[Array, ""]:
        """Return when the floating period that is current at `at` began, or 0 if that is later."""
        assert self.floating is not None
        resets = self.floating.resets(self.dates)
        return jnp.where(resets < at, resets, 0).max()

    def legs(self, claim: Any, model: Model) -> tuple[Leg, ...]:
        """Return the batch's legs with this claim's payoffs. The amounts are in `amounts`."""

        def picked(payoff: Array | float) -> Array | float:
            if jnp.ndim(payoff) < 2:
                return payoff
            rows = jnp.broadcast_to(payoff, (*claim.batch_shape, model.regimes))
            return rows.reshape(-1, model.regimes)[self.index]

        return tuple(
            dataclasses.replace(leg, amounts=0.0, payoff=picked(leg.payoff))
            for leg in claim.legs(model)
        )


class ExerciseSchedule(NamedTuple):
    """The exercise dates of all of a claim's rights, merged into one list.

    A date that several rights share is listed for each, and only its first entry is active. The
    axis `levels` has one entry, or two if continuous exercise is extrapolated from all the dates
    and from every second one.

    Attributes:
        prices: Each right's exercise price on each date.
        exercisable: Whether each right can be exercised on each date.
        active: Whether any right can be exercised on each date.
    """

    times: Float[Array, " dates"]
    prices: Float[Array, "rights dates"]
    exercisable: Bool[Array, "levels rights dates"]
    active: Bool[Array, "levels dates"]

    @classmethod
    def of(cls, rights: tuple[Right, ...], at: Array) -> "ExerciseSchedule":
        """Merge the dates of some rights that remain at the time `at`."""
        rights = tuple(_remaining(right, at) for right in rights)
        times = jnp.concatenate([right.times for right in rights])
        extrapolated = any(right.coarse is not None for right in rights)
        prices = []
        masks = []
        for right in rights:
            same = _same_date(times, right.times) & right.usable[None]
            # Of several prices on one date, the right's owner takes the best.
            sign = right.owner * right.side
            best = sign * jnp.where(same, sign * right.prices[None], jnp.inf).min(axis=1)
            prices.append(jnp.where(same.any(axis=1), best, 0))
            coarse = same if right.coarse is None else same & right.coarse[None]
            masks.append(jnp.stack([same, coarse][: 1 + extrapolated]).any(axis=2))
        usable = jnp.concatenate([right.usable for right in rights])
        # Mask each date that repeats an earlier entry.
        first = usable & ~jnp.tril(_same_date(times, times) & usable[None], -1).any(axis=1)
        exercisable = jnp.stack(masks, axis=1) & first[None, None]
        return cls(times, jnp.stack(prices), exercisable, exercisable.any(axis=1))


class Timeline(NamedTuple):
    """The knots of the rates, the payment dates and the exercise dates, as sorted nodes.

    Nodes before `at` are moved to `at`. At equal times the rates change first, then a payment is
    made, and then a right may be exercised.

    Attributes:
        starts, ends: The ends of the interval that leads to each node.
        order: Each node's index in the concatenated knots, payment dates and exercise dates.
        ranks: The inverse permutation, which gives the node of each of those.
        knots: The number of knots.
    """

    starts: Float[Array, " nodes"]
    ends: Float[Array, " nodes"]
    order: Int[Array, " nodes"]
    ranks: Int[Array, " nodes"]
    knots: int

    @classmethod
    def of(cls, at: Array, knots: Array, dates: Array, exercises: Array) -> "Timeline":
        """Put the times in order."""
        last = jnp.maximum(jnp.append(dates, exercises).max(), at)
        knots = jnp.where(knots > last, last, knots)
        after_payments = exercises + _rounding_margin(last)
        order, ranks = order_and_ranks(jnp.concatenate([knots, dates, after_payments]))
        times = jnp.concatenate([knots, dates, exercises])[order]
        ends = jnp.where(times < at, at, times)
        return cls(jnp.append(at, ends[:-1]), ends, order, ranks, len(knots))

    def of_payments(self, values: Float[Array, "times ..."]) -> Float[Array, "nodes ..."]:
        """Put a value for each payment date, or the first few, on its node, and zeros elsewhere."""
        return self._on_nodes(values, self.knots)

    def of_exercises(self, values: Float[Array, "dates ..."]) -> Float[Array, "nodes ..."]:
        """Put a value for each exercise date on its node, and zeros on the rest."""
        return self._on_nodes(values, len(self.order) - len(values))

    def _on_nodes(self, values: Array, before: int) -> Array:
        after = len(self.order) - before - len(values)
        return jnp.pad(values, [(before, after)] + [(0, 0)] * (values.ndim - 1))[self.order]


def period_of(dates: Float[Array, " times"], times: Float[Array, " k"]) -> Int[Array, " k"]:
    """Return how many of some ordered dates have been paid by the time of each exercise."""
    return (dates[None] <= (times + _rounding_margin(dates[-1]))[:, None]).sum(axis=1)


def _remaining(right: Right, at: Array) -> Right:
    """Mask the dates before `at`. With continuous exercise, the latest of them moves to `at`."""
    past = right.times < at
    times = right.times
    prices = right.prices
    coarse = right.coarse
    if right.accrual is not None and coarse is not None:
        latest = (times <= at) & jnp.append(times[1:] > at, True)
        prices += jnp.where(latest, right.accrual * (at - times), 0)
        times = jnp.where(latest, at, times)
        coarse |= latest
        past &= ~latest
    return Right(times, prices, right.usable & ~past, right.side, right.owner, coarse)


def _same_date(rows: Array, columns: Array) -> Bool[Array, "rows columns"]:
    return abs(rows[:, None] - columns[None]) <= SAME_DATE


def _rounding_margin(time: Array) -> Array:
    """Return how far before a payment an exercise date may be, by rounding, and still follow it."""
    return SAME_DATE + 2 * jnp.finfo(time.dtype).eps * time
