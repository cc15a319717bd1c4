"""Trades as flat lists of payments and of options, which can be divided into sets and padded."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.options import EuropeanOption
from rsjax.claims.rows import has_rows, sample_of
from rsjax.claims.swept import SweptClaim, exercise_count, floating_of
from rsjax.errors import InputError, shown
from rsjax.kernels.black_scholes import direction, is_digital
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.methods.chain.streams import outline, payments_of
from rsjax.methods.chain.system import check_lumps
from rsjax.model.coefficients import frozen_at
from rsjax.model.model import Model, member
from rsjax.padding import padded

NO_ISSUER = -1

WHAT_IS_VALUED = (
    "A netting set may hold interest rate swaps, bonds with no option in them, CDS and European "
    "options on the stock."
)


class Payments(NamedTuple):
    """What a batch of claims pays for a position of 1, with an entry for each claim and date.

    Attributes:
        trade: The number of the trade that pays.
        amounts: Those of the claims' legs. The first leg also repays any floating notional.
        starts, deposits: A floating coupon is a deposit, made at its period's start and returned
            with its interest on the date, less the notional.
    """

    trade: Int[Values, " entries"]
    dates: Float[Values, " entries"]
    amounts: Float[Values, "entries legs"]
    starts: Float[Values, " entries"] | None
    deposits: Float[Values, " entries"] | None


class Options(NamedTuple):
    """European options on the stock. `sign` is 1 for a call, -1 for a put and 0 for padding."""

    trade: Int[Values, " options"]
    dates: Float[Values, " options"]
    spot: Float[Values, " options"]
    strike: Float[Values, " options"]
    sign: Float[Values, " options"]
    digital: Bool[Values, " options"]


Entries = TypeVar("Entries", Payments, Options)


class Trades(NamedTuple):
    """Trades, numbered in the order of their batches.

    Attributes:
        issuer: Each trade's reference issuer, or `NO_ISSUER`.
        payments: Those of each batch of claims on the chain.
        samples: A claim like those of each batch, which says how its legs are discounted.
    """

    positions: Float[Values, " trades"]
    issuer: Int[Values, " trades"]
    payments: tuple[Payments, ...]
    samples: tuple[Claim, ...]
    options: Options | None


def trades_of(
    regimes: int, claims: Sequence[Claim], positions: Sequence[Values], issuers: Sequence[Values]
) -> Trades:
    """List batches of claims, given positions and issuers in the shape of each."""
    xp = checks.namespace(claims)
    payments = []
    samples = []
    options = []
    first = 0
    for claim, sizes in zip(claims, positions, strict=True):
        if isinstance(claim, EuropeanOption):
            options.append(_options_of(claim, first))
        elif sizes.size:
            # The amounts are the same in any model. A concrete one leaves concrete claims' so.
            with jax.ensure_compile_time_eval():
                listed = _payments_of(claim, Model(np.zeros((regimes, regimes))))
            listed = jax.tree.map(checks.namespace(listed).asarray, listed)
            payments.append(listed._replace(trade=listed.trade + first))
            samples.append(sample_of(claim))
        first += sizes.size
    return Trades(
        positions=_joined(positions),
        issuer=_joined(issuers),
        payments=tuple(payments),
        samples=tuple(samples),
        options=jax.tree.map(lambda *parts: xp.concatenate(parts), *options) if options else None,
    )


def divided(trades: Trades, sets: Int[np.ndarray, " trades"], count: int) -> list[Trades]:
    """Divide concrete trades by the number of each one's set, and drop entries that pay nothing."""
    members = _members(sets, count)
    renumbered = np.empty(len(sets), np.int32)
    for own in members:
        renumbered[own] = np.arange(len(own))

    def by_set(entries: Entries, used: np.ndarray) -> list[Entries]:
        kept = np.flatnonzero(used)
        numbered = entries._replace(trade=renumbered[entries.trade])
        return [member(numbered, kept[own]) for own in _members(sets[entries.trade[kept]], count)]

    payments = [by_set(entries, pays(entries)) for entries in trades.payments]
    options = trades.options and by_set(trades.options, trades.options.sign != 0)
    return [
        Trades(
            trades.positions[own],
            trades.issuer[own],
            tuple(entries[number] for entries in payments),
            trades.samples,
            options[number] if options else None,
        )
        for number, own in enumerate(members)
    ]


def pays(entries: Payments) -> Bool[Values, " entries"]:
    """Tell which entries are not padding."""
    paid = (entries.amounts != 0).any(axis=1)
    return paid if entries.deposits is None else paid | (entries.deposits != 0)


def with_length(entries: Any, length: int) -> Any:
    """Pad concrete lists with entries that pay nothing."""
    return jax.tree.map(
        lambda x: padded(x, length, 0, 0) if len(x) else np.zeros((length, *x.shape[1:]), x.dtype),
        entries,
    )


def _members(sets: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the places in `sets` of each set's members."""
    if count == 1:
        return [np.arange(len(sets))]
    ends = np.bincount(sets, minlength=count).cumsum()
    return np.split(sets.argsort(kind="stable"), ends[:-1])


def _joined(parts: Sequence[Values]) -> Values:
    xp = checks.namespace(parts)
    return xp.concatenate([xp.asarray(part).ravel() for part in parts])


def check_is_valued(market: Model, claim: Any) -> None:
    """Refuse a claim whose value at later times is not found here."""
    if isinstance(claim, EuropeanOption):
        # A price refuses a rate factor, but an exposure does not.
        if market.volatility is None:
            claim.check(market)
        return
    if not isinstance(claim, ChainClaim | SweptClaim) or exercise_count(claim):
        raise InputError(f"The exposure of {shown(claim)} is not computed. {WHAT_IS_VALUED}")
    claim.check(market)
    if has_rows(claim):
        return
    check_lumps(claim, frozen_at(market, 0.0))
    described = outline(market, claim)
    if described.has_barrier or not described.one_system:
        raise InputError(
            f"The exposure of {shown(claim)} is not computed, since it has a barrier, or a payoff "
            f"for each claim of its batch. {WHAT_IS_VALUED}"
        )


def _list_payments(claim: Any, model: Model) -> Payments:
    scheduled = payments_of(claim, model)
    amounts = scheduled.amounts
    shape = amounts.shape[1:]
    dates = jnp.broadcast_to(scheduled.dates, shape)
    starts = deposits = None
    if (floating := floating_of(claim)) is not None:
        notionals = floating.notionals.reshape(len(dates), -1)
        notionals = jnp.pad(notionals, ((0, 0), (0, shape[1] - notionals.shape[1])))
        amounts = amounts.at[0].add(-notionals)
        deposits = notionals.at[:, 1].multiply(1 + floating.accrued.ravel()).ravel()
        starts = jnp.minimum(jnp.roll(dates, 1, axis=1), dates).ravel()
    # What was due before today is gone.
    amounts = jnp.where(dates[None] < 0, 0, amounts).reshape(len(amounts), -1)
    trade = jnp.arange(shape[0], dtype=jnp.int32).repeat(shape[1])
    return Payments(trade, jnp.maximum(dates, 0).ravel(), amounts.T, starts, deposits)


_payments_of = quick_jit(_list_payments, UNOPTIMISED)


def _options_of(claim: EuropeanOption, first: int) -> Options:
    xp = checks.namespace(claim)
    terms: tuple[Array, ...] = (claim.maturity, claim.spot, claim.strike)
    dates, spot, strike = (xp.asarray(term).ravel() for term in terms)
    return Options(
        trade=first + np.arange(len(dates), dtype=np.int32),
        dates=dates,
        spot=spot,
        strike=strike,
        sign=np.full(len(dates), direction(claim.kind), dates.dtype),
        digital=np.full(len(dates), is_digital(claim.kind)),
    )
