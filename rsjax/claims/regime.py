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
    """Pays `payoff[regime]` at `maturity` (the paper's Ξ)."""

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

    With ones in chosen regimes and zeros elsewhere, it pays for the time spent in them.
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
    """Pays `payoff[regime]` at `maturity`, unless or only if the chain has been in a marked regime.

    `barrier` is true in the marked regimes. Starting in one counts as a hit. A price at a later
    time assumes that there was none before.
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
