"""Claims on the regime itself. All have recovery of market value."""

from typing import Literal, get_args

import equinox as eqx
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import ChainClaim, Leg, as_regime_values, check_regimes
from rsjax.errors import InputError, check_choice
from rsjax.model.model import Model

Knock = Literal["out", "in"]
Direction = Literal["up", "down"]
Kind = Literal["digital", "call", "put"]


class RegimeClaim(ChainClaim):
    """Pays `payoff[regime]` at `maturity`, with recovery of market value.

    With Ξ the payoff, A a constant generator and c = rate + hazard × loss, the prices in the N
    regimes are exp(T (A - diag c)) Ξ.

    Attributes:
        payoff: One number, or one a regime on the last axis. Axes before it are a batch of claims.
        maturity: Years from today. It broadcasts with that batch.

    Examples:
        Claims on each of the regimes add up to a zero-coupon bond.

        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> calm = rs.price(model, rs.RegimeClaim([1.0, 0.0], 5.0))
        >>> stressed = rs.price(model, rs.RegimeClaim([0.0, 1.0], 5.0))
        >>> print((calm + stressed).round(4), rs.price(model, rs.ZeroBond(5.0)).round(4))
        [0.7607 0.7113] [0.7607 0.7113]
    """

    payoff: Float[Array, "*#claims n"]
    maturity: Float[Array, "*claims"]

    def __init__(self, payoff: Numbers, maturity: Numbers) -> None:
        self.maturity, self.payoff = _terms(maturity, payoff=as_regime_values("payoff", payoff))

    def check(self, model: Model) -> None:
        check_regimes("payoff", self.payoff, model)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return (Leg(1.0, model.risky_rate, self.payoff),)


class RegimeAccrual(ChainClaim):
    """Pays continuously, at `payoff[regime]` a year, until `maturity`.

    It is the integral over all maturities of a `RegimeClaim`, and likewise has recovery of market
    value. With ones in chosen regimes and zeros elsewhere, it pays for the time spent in them
    (their occupation time).

    Attributes:
        payoff: One number, or one a regime on the last axis. Axes before it are a batch of claims.
        maturity: Years from today. It broadcasts with that batch.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> annuity = rs.RegimeAccrual(1.0, 5.0)
        >>> print(rs.price(model, annuity).round(4))  # (1 - exp(-0.042 × 5)) / 0.042
        [4.5099]
    """

    payoff: Float[Array, "*#claims n"]
    maturity: Float[Array, "*claims"]

    def __init__(self, payoff: Numbers, maturity: Numbers) -> None:
        self.maturity, self.payoff = _terms(maturity, payoff=as_regime_values("payoff", payoff))

    def check(self, model: Model) -> None:
        check_regimes("payoff", self.payoff, model)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        return (Leg(1.0, model.risky_rate, self.payoff, integrals=1),)


class RegimeBarrier(ChainClaim):
    """Pays `payoff[regime]` at `maturity`, subject to a barrier on the regimes that are visited.

    The barrier is hit when the chain is in a marked regime, at the start too. A price at a later
    time assumes that there was no hit before. Recovery is of market value, and a knock-in and a
    knock-out add up to the `RegimeClaim`. `on_level` marks the regimes by a quantity such as their
    volatility.

    Attributes:
        payoff: One number, or one a regime on the last axis.
        maturity: Years from today. It broadcasts with the others' earlier axes into a batch.
        barrier: True in the marked regimes, with one entry a regime on the last axis.
        knock: `"out"` if a hit cancels the payment, and `"in"` if the payment needs one.

    Examples:
        This pays only if regime 0 lasts, which is discounted at 0.036 and left at the rate 0.4.

        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> claim = rs.RegimeBarrier(1.0, 5.0, barrier=[False, True])
        >>> print(rs.price(model, claim).round(4))  # exp(-5 × 0.436), and knocked out
        [0.113 0.   ]
    """

    payoff: Float[Array, "*#claims n"]
    maturity: Float[Array, "*claims"]
    barrier: Float[Array, "*#claims n"]
    knock: Knock = eqx.field(static=True)

    def __init__(
        self, payoff: Numbers, maturity: Numbers, barrier: Numbers, knock: Knock = "out"
    ) -> None:
        check_choice("knock", knock, get_args(Knock))
        marks = as_regime_values("barrier", barrier)
        complaint = "is not true or false. Mark each regime, as in [False, False, True]."
        marks = checks.require("barrier", marks, (marks == 0) | (marks == 1), complaint)
        paid = as_regime_values("payoff", payoff)
        self.maturity, self.payoff, self.barrier = _terms(maturity, payoff=paid, barrier=marks)
        self.knock = knock

    @classmethod
    def on_level(
        cls,
        values: Numbers,
        level: Numbers,
        payoff: Numbers = 1.0,
        maturity: Numbers | None = None,
        knock: Knock = "out",
        *,
        direction: Direction = "up",
        kind: Kind = "digital",
        strike: Numbers | None = None,
    ) -> "RegimeBarrier":
        """Return a barrier on a regime quantity, such as the model's volatilities.

        It is hit where `values` reach `level`, from below (`direction="up"`) or from above. A
        `"call"` or a `"put"` on the same values, struck at `strike`, multiplies the payoff.

        `values` has one entry a regime on its last axis. `level` and `strike` are in its units, and
        broadcast with `maturity`, in years, into a batch of claims.
        """
        check_choice("direction", direction, get_args(Direction))
        check_choice("kind", kind, get_args(Kind))
        if maturity is None:
            raise InputError("maturity is missing. Give it in years.")
        if (kind == "digital") != (strike is None):
            raise InputError(f"kind is {kind!r}. Give a strike for a call or a put, and only then.")
        quantity = as_regime_values("values", values)
        paid = as_regime_values("payoff", payoff)
        excess = _difference(quantity, "level", level) * (1 if direction == "up" else -1)
        if strike is not None:
            gain = _difference(quantity, "strike", strike) * (1 if kind == "call" else -1)
            shape = checks.common_shape(payoff=paid.shape, strike=gain.shape)
            paid = checks.broadcast(paid, shape) * checks.broadcast(gain * (gain > 0), shape)
        # A level typed as a decimal must still match its value once that is rounded to float32.
        hit = excess >= -1e-7 * checks.broadcast(abs(quantity), excess.shape)
        # Adding 0 × excess converts to numbers, and keeps the NaN of an invalid traced value.
        return cls(paid, maturity, hit + 0 * excess, knock)

    def check(self, model: Model) -> None:
        check_regimes("payoff", self.payoff, model)
        if self.barrier.shape[-1] != model.regimes:
            raise InputError(
                f"barrier has {self.barrier.shape[-1]} marks, but the model has {model.regimes} "
                "regimes. Mark each regime true or false, as in [False, False, True]."
            )

    def legs(self, model: Model) -> tuple[Leg, ...]:
        discount = model.risky_rate
        alive = 1 - self.barrier
        if self.knock == "out":
            return (Leg(1.0, discount, self.payoff, alive=alive),)
        return Leg(1.0, discount, self.payoff), Leg(-1.0, discount, self.payoff, alive=alive)


def _terms(maturity: Numbers, **per_regime: Values) -> tuple[Array, ...]:
    """Give the maturity the whole batch shape. Unbatched fields stay so, and share one solve."""
    years = checks.as_years("maturity", maturity)
    batches = {field: values.shape[:-1] for field, values in per_regime.items()}
    batch = checks.common_shape(maturity=years.shape, **batches)
    return tuple(map(checks.as_array, (checks.broadcast(years, batch), *per_regime.values())))


def _difference(quantity: Values, field: str, value: Numbers) -> Values:
    other = checks.as_values(field, value)[..., None]
    shape = checks.common_shape(values=quantity.shape, **{field: other.shape})
    return checks.broadcast(quantity, shape) - checks.broadcast(other, shape)
