"""Bonds that can be called or put, and options on any claim on the chain."""

from collections.abc import Callable
from typing import ClassVar, Literal, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import ChainClaim, Leg, Quoted
from rsjax.claims.bonds import CouponBond, ZeroBond
from rsjax.claims.exercise import Exercise, as_exercise, continuous_dates, with_accrued
from rsjax.claims.floating import FloatingBond
from rsjax.claims.rate_swaps import InterestRateSwap
from rsjax.claims.schedule import SAME_DATE
from rsjax.claims.swept import HOLDER, ISSUER, Floating, Right, SweptClaim, floating_of
from rsjax.errors import InputError, check_choice, shown
from rsjax.model.model import Model

Bond: TypeAlias = ZeroBond | CouponBond | FloatingBond
Underlying: TypeAlias = ChainClaim | FloatingBond | InterestRateSwap
OptionKind = Literal["call", "put"]


class CallableBond(SweptClaim):
    """A bond that its issuer may call, or its holder put, on given dates. Its price is dirty.

    Both sides see the regime and the rate, so an issuer calls when its credit improves as well as
    when rates fall. On an exercise date any payment due is made first, and what is left is worth

        max(put price, min(call price, continuation value)).

    Without a `rate_factor` in the model, only the regimes move. Default pays what it would on the
    bond: a fraction of this price, of the face value, or of the default-free value of the payments.

    Args:
        bond: A `CouponBond`, `FloatingBond` or `ZeroBond`.
        call_times, put_times: Years from today, on the last axis. In a batch, pad by repeating a
            date, or with the maturity, at which nothing is left to exercise.
        call_prices, put_prices: What is paid on each, per unit of face value. A floating bond pays
            the short rate's interest since its last coupon as well.
        clean: Whether the exercise prices are clean: per unit outstanding, with accrued interest
            paid on top, in proportion to time. Otherwise they are the whole amount paid.
        any_time: Whether the issuer may also call at any time after the first of `call_times`, at
            the latest price. Prices are then clean, and the times cannot be traced.
        start: For clean prices, the start of the first coupon's period: negative if it has begun.
            By default that period is as long as the second.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bullet = rs.CouponBond.regular(0.065, 10.0)
        >>> print(rs.price(model, bullet).round(4))
        [1.0475 0.9818]
        >>> print(rs.price(model, rs.CallableBond(bullet, call_times=[5.0, 6.0, 7.0])).round(4))
        [1.03   0.9667]
    """

    bond: Bond
    call_times: Float[Array, "*claims calls"]
    call_prices: Float[Array, "*claims calls"]
    put_times: Float[Array, "*claims puts"]
    put_prices: Float[Array, "*claims puts"]
    _coarse: Float[Array, "*claims calls"] | None = eqx.field(repr=False)
    _accrual: Float[Array, "*claims calls"] | None = eqx.field(repr=False)
    _schedules: ClassVar = (
        "call_times",
        "call_prices",
        "put_times",
        "put_prices",
        "_coarse",
        "_accrual",
    )

    def __init__(
        self,
        bond: Bond,
        call_times: Numbers = (),
        call_prices: Numbers = 1.0,
        put_times: Numbers = (),
        put_prices: Numbers = 1.0,
        *,
        clean: bool = False,
        any_time: bool = False,
        start: Numbers | None = None,
    ) -> None:
        if not isinstance(bond, Bond):
            raise InputError(
                f"bond is {shown(bond)}. Give a CouponBond, a FloatingBond or a ZeroBond."
            )
        if start is not None and not (clean or any_time):
            raise InputError("start is for accrued interest. Pass clean=True, or leave it out.")
        calls = as_exercise("call_times", call_times, "call_prices", call_prices)
        puts = as_exercise("put_times", put_times, "put_prices", put_prices)
        first_start = (
            getattr(bond, "start", None) if start is None else checks.as_values("start", start)
        )
        batch = checks.common_shape(
            bond=bond.batch_shape,
            call_times=calls.times.shape[:-1],
            put_times=puts.times.shape[:-1],
            start=np.shape(first_start),  # type: ignore[arg-type]
        )
        self.bond = _with_batch(bond, len(bond.batch_shape), batch)
        calls = _checked("call", calls, self.bond)
        puts = _checked("put", puts, self.bond)
        self._coarse = None
        self._accrual = None
        any_time = any_time and calls.times.shape[-1] > 0
        if any_time:
            calls, coarse = _continuous_calls(calls, self.bond)
            self._coarse = checks.as_array(coarse)
        if clean or any_time:
            first_start = None if first_start is None else checks.broadcast(first_start, batch)
            dirty, accrual = with_accrued(self.bond, first_start, calls)
            self._accrual = checks.as_array(accrual) if any_time else None
            calls = calls._replace(prices=dirty)
            puts = puts._replace(prices=with_accrued(self.bond, first_start, puts)[0])
        self.call_times, self.call_prices = map(checks.as_array, calls)
        self.put_times, self.put_prices = map(
            checks.as_array, _check_puts_below_calls(puts, calls, self.bond)
        )

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.bond.maturity

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.call_times.shape[:-1]

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        return self.bond.dates

    @property
    def quoted_as(self) -> Quoted:
        return "yield"

    @property
    def cash_flows(self) -> tuple[Values, Values]:
        """The times and the amounts that are promised if nobody exercises."""
        return self.bond.cash_flows

    @property
    def floating(self) -> Floating | None:
        return floating_of(self.bond)

    @property
    def rights(self) -> tuple[Right, ...]:
        calls = Right(
            times=self.call_times,
            prices=self.call_prices,
            usable=self._before_maturity(self.call_times),
            side=-1,
            owner=ISSUER,
            coarse=None if self._coarse is None else self._coarse > 0,
            accrual=self._accrual,
        )
        puts = Right(
            times=self.put_times,
            prices=self.put_prices,
            usable=self._before_maturity(self.put_times),
            side=-1,
            owner=HOLDER,
        )
        return tuple(right for right in (calls, puts) if right.times.shape[-1])

    @property
    def exercise_times(self) -> tuple[Array, ...]:
        return self.call_times, self.put_times

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return self.bond.legs(model)

    def on_default(
        self, model: Model, at: Array, price: Array, reprice: Callable[..., Array]
    ) -> Float[Array, "*claims n"]:
        def reprice_bond(other: Model, part: Bond = self.bond) -> Array:
            return reprice(other, part)

        return self.bond.on_default(model, at, price, reprice_bond)

    def _before_maturity(self, times: Array) -> Bool[Array, "*claims dates"]:
        return times < self.maturity[..., None] - SAME_DATE


class ClaimOption(SweptClaim):
    """An option on the remaining payments of a bond, a swap or another claim on the chain.

    On an exercise date, after any payment due, let U be the value of the rest of the underlying. A
    call pays U - strike, and a put strike - U. With several dates the option is Bermudan. It is
    void if the underlying's issuer defaults first. A call with a strike of 0 on a forward `CDS` is
    a payer swaption, with no protection before it starts, and a put is a receiver swaption.

    The same holds for an `InterestRateSwap`, whose options no default voids. Exercise inside one of
    its periods enters it at a clean price: what each leg has accrued is settled on that day.

    Attributes:
        kind: "call" or "put".
        underlying: A `ChainClaim` with no barrier, an `InterestRateSwap` or a `FloatingBond`. For
            the last, the short rate's interest since the last coupon is paid on top of the strike.
        strike: Per unit of the underlying, and dirty. It broadcasts with the batch.
        times: The exercise dates, in years from today, on the last axis. In a batch, pad by
            repeating one.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> forward = rs.CDS([2.0, 3.0, 4.0, 5.0], spread=0.03, start=1.0)
        >>> payer = rs.price(model, rs.ClaimOption("call", forward, strike=0.0, times=[1.0]))
        >>> receiver = rs.price(model, rs.ClaimOption("put", forward, strike=0.0, times=[1.0]))
        >>> print((payer - receiver).round(4), rs.price(model, forward).round(4))
        [-0.0084  0.0209] [-0.0084  0.0209]
    """

    kind: OptionKind = eqx.field(static=True)
    underlying: Underlying
    strike: Float[Array, "*claims"]
    times: Float[Array, "*claims dates"]
    _schedules: ClassVar = ()

    def __init__(
        self,
        kind: OptionKind,
        underlying: Underlying,
        strike: Numbers,
        times: Numbers,
    ) -> None:
        check_choice("kind", kind, get_args(OptionKind))
        if not isinstance(underlying, Underlying):
            raise InputError(
                f"underlying is {shown(underlying)}. Give a bond with no option in it, a CDS, an "
                "InterestRateSwap or another ChainClaim."
            )
        years = checks.as_years("times", times)
        years = years.reshape(years.shape or (1,))
        if not years.shape[-1]:
            raise InputError("times is empty. Give at least one exercise date.")
        paid = checks.as_values("strike", strike)
        if underlying.quoted_as == "yield":
            _warn_if_per_100("strike", paid)
        batch = checks.common_shape(
            underlying=underlying.batch_shape, strike=paid.shape, times=years.shape[:-1]
        )
        years = checks.broadcast(years, batch + years.shape[-1:])
        with jax.ensure_compile_time_eval():
            ends = checks.broadcast(underlying.maturity, batch)
        self.kind = kind
        self.underlying = underlying
        self.strike = checks.as_array(checks.broadcast(paid, batch))
        self.times = checks.as_array(_not_after("times", years, ends))

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.times.max(axis=-1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.strike.shape

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        return self.underlying.dates

    @property
    def floating(self) -> Floating | None:
        return floating_of(self.underlying)

    @property
    def rights(self) -> tuple[Right, ...]:
        strikes = jnp.broadcast_to(self.strike[..., None], self.times.shape)
        if isinstance(self.underlying, InterestRateSwap):
            strikes += self.underlying.accrued_by(self.times)
        side = 1 if self.kind == "call" else -1
        usable = jnp.ones(self.times.shape, bool)
        return (Right(self.times, strikes, usable, side=side, owner=HOLDER),)

    @property
    def exercise_times(self) -> tuple[Array, ...]:
        return (self.times,)

    @property
    def holds_payments(self) -> bool:
        return False

    @property
    def can_default(self) -> bool:
        return self.underlying.can_default

    def check(self, model: Model) -> None:
        self.underlying.check(model)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        # The last leg pays nothing. It gives the rights' discounting, so default voids them.
        voided = (Leg(0.0, model.rate + model.hazard),) if self.can_default else ()
        return *self.underlying.legs(model), *voided

    def on_default(
        self, model: Model, at: Array, price: Array, reprice: Callable[..., Array]
    ) -> Float[Array, "*claims n"]:
        return 0 * price if self.can_default else price


def _with_batch(tree: Bond, rank: int, batch: tuple[int, ...]) -> Bond:
    """Broadcast a bond, whose batch has `rank` axes, to a larger batch."""

    def broadcast(leaf: Array) -> Array:
        shape = batch + leaf.shape[rank:]
        return leaf if leaf.shape == shape else checks.as_array(checks.broadcast(leaf, shape))

    return jax.tree.map(broadcast, tree)


def _maturities(bond: Bond) -> Values:
    """Return what `maturity` does, in NumPy if the bond is concrete."""
    times, amounts = bond.cash_flows
    return checks.namespace(bond).where(amounts != 0, times, 0).max(axis=-1)


def _checked(name: str, exercise: Exercise, bond: Bond) -> Exercise:
    shape = bond.batch_shape + exercise.times.shape[-1:]
    times, prices = (checks.broadcast(part, shape) for part in exercise)
    _warn_if_per_100(f"{name}_prices", prices)
    prices = checks.require(f"{name}_prices", prices, prices >= 0, "is negative. Give 1 for par.")
    return Exercise(_not_after(f"{name}_times", times, _maturities(bond)), prices)


def _warn_if_per_100(field: str, prices: Values) -> None:
    suspicious = (prices > 10) & (prices < 1000)
    checks.suspect(field, prices, suspicious, "looks like a price per 100. Face is 1.")


def _not_after(field: str, times: Values, maturities: Values) -> Values:
    in_time = times <= maturities[..., None] + SAME_DATE
    return checks.require(field, times, in_time, "is after the maturity. Remove it.")


def _continuous_calls(calls: Exercise, bond: Bond) -> tuple[Exercise, np.ndarray]:
    """Return calls on dates that approximate continuous exercise, and the coarse dates' mask."""
    if not checks.is_concrete(calls.times, bond.cash_flows[0]):
        raise InputError(
            "With any_time, the dates fix how many steps are taken, so they cannot be traced. "
            "Build the bond outside jit."
        )
    times, price_index, coarse = continuous_dates(calls.times, bond.cash_flows[0])
    prices = checks.namespace(calls.prices).take_along_axis(calls.prices, price_index, -1)
    return Exercise(times, prices), coarse


def _check_puts_below_calls(puts: Exercise, calls: Exercise, bond: Bond) -> Exercise:
    """Refuse a put above the call on the same date, on which both sides would exercise."""
    xp = checks.namespace(puts, calls, bond)
    same = abs(puts.times[..., None] - calls.times[..., None, :]) <= SAME_DATE
    above = (same & (puts.prices[..., None] > calls.prices[..., None, :] + 1e-12)).any(axis=-1)
    valid = xp.logical_or(~above, puts.times >= _maturities(bond)[..., None] - SAME_DATE)
    complaint = "is above the call price on the same date. Mend one of them."
    return puts._replace(prices=checks.require("put_prices", puts.prices, valid, complaint))
