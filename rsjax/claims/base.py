"""What every claim offers, and how a claim on the chain says what it pays."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError, shown
from rsjax.model.coefficients import with_array
from rsjax.model.model import AbstractModel, Model
from rsjax.pytree import Pytree

Quoted = Literal["price", "yield", "spread", "volatility"]


class Claim(Pytree):
    """A contract, or a batch of them: the base class of all that `price` takes.

    A claim is an immutable pytree that holds terms and no market data, apart from a stock's spot.
    Times are years from today. Terms given as arrays broadcast together into a batch, and prices
    have those axes after the models' and before the regime. To add a claim of your own, subclass
    `ChainClaim`, or give functions to `DecomposableClaim` or `StockClaim`.

    Attributes:
        maturity: The time of the last payment, with the claims' whole batch shape.

    Examples:
        >>> import rsjax as rs
        >>> swaps = rs.CDS.regular(spread=[[0.01], [0.05]], maturity=[1.0, 3.0, 5.0])
        >>> isinstance(swaps, rs.Claim)
        True
        >>> swaps.batch_shape  # Two spreads by three maturities
        (2, 3)
    """

    _schedules: ClassVar[tuple[str, ...]] = ()
    """The fields whose last axis is of dates, along which they may be padded.

    A class declares this, even if empty, only if all its arrays begin with its whole batch shape.
    Its claims can then be priced a block at a time. See `claims/rows.py`.
    """

    # A type checker would take the abstract variable for an argument of every subclass.
    if TYPE_CHECKING:

        @property
        def maturity(self) -> Float[Array, "*claims"]:
            """The time of the last payment, with the claims' whole batch shape."""
            raise NotImplementedError
    else:
        maturity: eqx.AbstractVar[Float[Array, "*claims"]]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that make this a batch of claims."""
        return self.maturity.shape

    @property
    def quoted_as(self) -> Quoted:
        """How the market quotes the claim, and so how a fit measures its error.

        A claim quoted as a "yield" has `cash_flows`. One quoted as a "spread" has a field `spread`,
        in which its price is linear, and all its arrays have its whole batch shape.
        """
        return "price"

    @property
    def can_default(self) -> bool:
        """Whether an issuer's default touches the claim. If not, it needs no issuer."""
        return True

    def _check_kind(self, model: AbstractModel) -> None:
        """Raise `InputError` unless this kind of claim is priced in this kind of model."""
        if not isinstance(model, Model):
            raise InputError(
                f"A pool prices a Tranche or an NthToDefault, and this is {shown(self)}. For each "
                "issuer's own claims, give issuer=, or price them by pool.issuers."
            )

    def check(self, model: Any) -> None:
        """Raise `InputError` if the claim makes no sense in this model. Only shapes are known."""

    def on_default(
        self,
        model: Model,
        at: Float[Array, ""],
        price: Float[Array, "*claims n"],
        reprice: Callable[..., Float[Array, "*claims n"]],
    ) -> Float[Array, "*claims n"]:
        """Return what the holder gets if default comes at `at`, in one model without batch axes.

        `price` is the value just before, and `reprice(model)` gives it in another model. The rule
        is recovery of market value, unless a subclass says otherwise.
        """
        return jnp.broadcast_to(1 - model.loss, price.shape) * price


class Leg(eqx.Module):
    """One stream of a `ChainClaim`'s payments, on the claim's `dates`.

    Let V(t) be the value today of `payoff[regime]` paid at t. The leg is worth the sum over the
    dates t of `amounts` times

        V(t)                   if `integrals` is 0: a lump payment,
        ∫₀ᵗ V(s) ds            if it is 1: a running payment until t,
        ∫₀ᵗ (t - s) V(s) ds    if it is 2: one that runs down to 0 at t.

    Attributes:
        amounts: The weight of each date, on the last axis. It must not depend on the model.
        discount: The discount rate a year in each of the N regimes, on top of the model's curve:
            r + hL for recovery of market value, and r + h for payments that default ends.
        payoff: What is paid in each regime, on the last axis. A running payment is a rate a year.
        integrals: 0 for lump payments, 1 or 2 for running ones.
        alive: 0 in the regimes that end the leg when they are entered, and 1 elsewhere.
        conversion: A pair (κ, c). At the rate κ a year, the holder also receives a second claim on
            the remaining payments, which is discounted at c. Recovery of treasury is (h(1 - L), r).

    Examples:
        A payment of 1 on default is worth as much as a running payment of h until default.

        >>> import rsjax as rs
        >>> import jax
        >>> class DefaultDigital(rs.ChainClaim):
        ...     maturity: jax.Array
        ...     def legs(self, model):
        ...         return (rs.Leg(1.0, model.rate + model.hazard, model.hazard, integrals=1),)
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> digital = DefaultDigital(jax.numpy.array(5.0))
        >>> print(rs.price(model, digital).round(4))  # 0.02 / 0.05 × (1 - exp(-0.05 × 5))
        [0.0885]
    """

    amounts: Float[Array, "*claims times"] | float
    discount: Float[Array, " n"]
    payoff: Float[Array, "*claims n"] | float = 1.0
    integrals: int = eqx.field(static=True, default=0)
    alive: Float[Array, "*claims n"] | float = 1.0
    conversion: tuple[Float[Array, " n"], Float[Array, " n"]] | None = None


class NamedLeg(Leg):
    """A leg that says what it has in common with the claim's other legs, which is solved once.

    Attributes:
        system: Legs that name the same system have equal `discount`, `alive` and `conversion`.
        stream: Legs that also name the same stream have equal `payoff` too.
    """

    system: str = eqx.field(static=True, kw_only=True)
    stream: str = eqx.field(static=True, kw_only=True)


class ChainClaim(Claim):
    """A claim whose payments depend on the regime and on default alone.

    A subclass gives its `maturity`, as a JAX array of years with the claims' batch shape, and its
    `legs`. If it pays before maturity it gives its `dates` too. Every method for the chain can then
    price it, and what it pays on default follows from its legs. See `Leg`.

    Examples:
        >>> import rsjax as rs
        >>> import jax
        >>> class Annuity(rs.ChainClaim):
        ...     maturity: jax.Array
        ...     def legs(self, model):
        ...         return (rs.Leg(1.0, model.risky_rate, integrals=1),)
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> annuity = Annuity(jax.numpy.array(5.0))
        >>> print(rs.price(model, annuity).round(4))  # (1 - exp(-0.042 × 5)) / 0.042
        [4.5099]
    """

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        """The times on which the legs pay: the maturity alone, unless a subclass says otherwise."""
        return self.maturity[..., None]

    @abc.abstractmethod
    def legs(self, model: Model) -> tuple[Leg, ...]:
        """Return what is paid in one model, without batch axes."""

    def on_default(
        self, model: Model, at: Array, price: Array, reprice: Callable[..., Array]
    ) -> Float[Array, "*claims n"]:
        """Return what default pays, which the legs imply by how they depend on the hazard.

        If default comes at the rate h and pays R, a value v obeys v' = (r + h) v - hR - ....
        A leg with the discount rate c, the running payment p and the conversion rate κ into a claim
        worth u obeys v' = cv - p - κu - .... Equating the derivatives in h gives

            R = (1 - ∂c/∂h) v + ∂p/∂h + u ∂κ/∂h.

        Only a leg that ends at default, and so is discounted at r + h, can pay at default. In any
        other leg, a running payment that depends on the hazard is a coupon.
        """

        def legs_at(hazard: Array, model: Model = model) -> tuple[Leg, ...]:
            return self.legs(with_array(model, "hazard", hazard))

        def slopes_in(model: Model) -> tuple[Leg, ...]:
            ones = jnp.ones_like(model.hazard)
            return jax.jvp(lambda hazard: legs_at(hazard, model), (model.hazard,), (ones,))[1]

        def per_regime(values: Array | float) -> Array:
            return jnp.broadcast_to(values, price.shape)

        legs = self.legs(model)
        slopes = slopes_in(model)
        # ∂c/∂h is 1 for r + h and L for r + hL. A loss of 1/2 tells them apart, even if L is 1.
        halved = slopes_in(with_array(model, "loss", jnp.full_like(model.loss, 0.5)))
        paid = jnp.zeros_like(price)
        for leg, slope, probe in zip(legs, slopes, halved, strict=True):
            if leg.integrals:
                # A payment that is integrated twice runs at a rate equal to the time left.
                left = self.dates - at
                rates = jnp.where(left >= 0, left if leg.integrals == 2 else 1, 0)
                running = jnp.multiply(*jnp.broadcast_arrays(leg.amounts, rates)).sum(axis=-1)
                each = per_regime(slope.payoff) * per_regime(leg.alive)
                paid += per_regime(running[..., None]) * each * per_regime(probe.discount == 1)

        groups = system_numbers(legs)
        for group in set(groups):
            first = groups.index(group)
            kept = jnp.array([own == group for own in groups], float)
            part = [SomeLegs(self.maturity, self, kept)] if any(groups) else []
            value = reprice(model, *part) if part else price
            paid += per_regime(1 - slopes[first].discount) * value
            if (conversion := legs[first].conversion) and (slope_of := slopes[first].conversion):
                # With no hazard and this short rate, the leg is discounted as the converted claim.
                none = jnp.zeros_like(model.hazard)
                rate = model.rate + conversion[1] - legs_at(none)[first].discount
                converted = with_array(with_array(model, "hazard", none), "rate", rate)
                paid += per_regime(slope_of[0]) * reprice(converted, *part)
        return paid


class SomeLegs(ChainClaim):
    """A claim with each of its legs scaled by `kept`, such as 1 for some and 0 for the rest."""

    maturity: Float[Array, "*claims"]
    claim: ChainClaim
    kept: Float[Array, " legs"]

    @property
    def dates(self) -> Float[Array, "*claims times"]:
        return self.claim.dates

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return tuple(
            eqx.tree_at(lambda leg: leg.amounts, leg, kept * leg.amounts)
            for kept, leg in zip(self.kept, self.claim.legs(model), strict=True)
        )


def system_numbers(legs: tuple[Leg, ...]) -> tuple[int, ...]:
    """Number each leg's system from 0. A leg that names none has one of its own."""
    return _numbered([getattr(leg, "system", place) for place, leg in enumerate(legs)])


def stream_numbers(legs: tuple[Leg, ...]) -> tuple[int, ...]:
    """Number each leg's stream in the same way."""
    names = [getattr(leg, "stream", place) for place, leg in enumerate(legs)]
    return _numbered(list(zip(system_numbers(legs), names, strict=True)))


def _numbered(keys: list[Any]) -> tuple[int, ...]:
    distinct = list(dict.fromkeys(keys))
    return tuple(map(distinct.index, keys))


def as_regime_values(field: str, value: Numbers) -> Values:
    """Convert to an array whose last axis is the regime, or has size 1 for all regimes."""
    values = checks.as_values(field, value)
    return values.reshape(values.shape or (1,))


def check_regimes(field: str, values: Array, model: Model) -> None:
    """Refuse a field that has neither one value for each regime nor one for all."""
    if values.shape[-1] not in (1, model.regimes):
        raise InputError(
            f"{field} has {values.shape[-1]} values on its last axis, but the model has "
            f"{model.regimes} regimes. Give one number, or one for each regime."
        )
