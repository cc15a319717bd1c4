"""Claims on the stock, whose writer may default. All have recovery of market value.

The stock itself does not jump at the writer's default. `spot` is its price at the time of
valuation, whether that is today or a later `at`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim, Quoted
from rsjax.claims.regime import Direction, Knock
from rsjax.errors import InputError, check_choice, shown
from rsjax.kernels.black_scholes import Kind, Payoff, intrinsic, is_digital
from rsjax.model.model import Model


class Law(Protocol):
    """A law of the stock's final price. Its arrays end with the claims' axes."""

    def option(self, kind: Kind, strike: Array) -> Array:
        """Return the mean payoff of an option."""

    def expect(self, payoff: Payoff) -> Array:
        """Return the mean of any payoff."""


class Barrier(NamedTuple):
    """A level that is monitored continuously, and what touching it does."""

    level: Float[Array, "*claims"]
    direction: Direction
    knock: Knock


class EquityClaim(Claim):
    """The interface of claims on the stock. Their arrays all have the whole batch shape."""

    spot: eqx.AbstractVar[Float[Array, "*claims"]]

    is_american: ClassVar[bool] = False
    """Whether the holder may take the payout at any time."""

    @abc.abstractmethod
    def payout(self, stock: Float[Array, "..."]) -> Float[Array, "..."]:
        """Return what exercise pays at these stock prices, which end with the claims' axes."""

    def mean_payout(self, law: Law) -> Array:
        """Return the mean of `payout` under a law, in closed form if there is one."""
        return law.expect(self.payout)

    @property
    def exercise_dates(self) -> Float[Array, "*claims dates"] | None:
        """The dates on which the holder may take the payout early."""
        return None

    @property
    def barrier(self) -> Barrier | None:
        """The barrier that ends or starts the claim."""
        return None

    @property
    def is_european(self) -> bool:
        """Whether the claim depends on the stock's final price alone."""
        return not self.is_american and self.exercise_dates is None and self.barrier is None

    @property
    def quoted_as(self) -> Quoted:
        return "volatility"

    def check(self, model: Model) -> None:
        if model.volatility is None:
            raise InputError(
                f"{type(self).__name__} is a claim on the stock, but the model has no volatility. "
                "Add `volatility` to the model or its file: one number, or one for each regime."
            )
        if model.rate_factor is not None:
            raise InputError(
                f"The model has a rate factor, which would change this {type(self).__name__}'s "
                "price, and claims on the stock are not priced with one. In Python, price them in "
                "model.replace(rate_factor=None). On the command line, leave out --rate-volatility "
                "and the model file's [rate_factor]."
            )


class Option(EquityClaim):
    """A claim that pays a call's, a put's or a digital's payoff."""

    kind: eqx.AbstractVar[Kind]
    strike: eqx.AbstractVar[Float[Array, "*claims"]]

    @property
    def quoted_as(self) -> Quoted:
        return "price" if is_digital(self.kind) else "volatility"

    def payout(self, stock: Array) -> Array:
        return intrinsic(self.kind, stock, self.strike)

    def mean_payout(self, law: Law) -> Array:
        return law.option(self.kind, self.strike)


class EuropeanOption(Option):
    """A vulnerable European option: one on the stock, whose writer may default.

    The stock is a geometric Brownian motion with the present regime's volatility, and grows at the
    short rate less the dividend yield. It does not jump at the writer's default, which costs the
    holder the fraction `loss` of the option's value. With one regime, the price is that of Black
    and Scholes times exp(-hazard × loss × maturity).

    Attributes:
        kind: `"call"`, `"put"`, `"digital_call"` or `"digital_put"`. A digital pays 1.
        spot: The stock's price at the time of valuation, whether that is today or a later `at`.
        strike: In the spot's currency, as the option's price is.
        maturity: Years from today. The three numbers broadcast into a batch of options.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> call = rs.EuropeanOption("call", spot=100.0, strike=100.0, maturity=1.0)
        >>> print(rs.price(model.replace(hazard=0.0), call).round(4))  # Black and Scholes
        [9.4134]
        >>> print(rs.price(model, call).round(4))  # That times exp(-0.02 × 0.6)
        [9.3011]
    """

    kind: Kind = eqx.field(static=True)
    spot: Float[Array, "*claims"]
    strike: Float[Array, "*claims"]
    maturity: Float[Array, "*claims"]
    _schedules: ClassVar = ()

    def __init__(self, kind: Kind, spot: Numbers, strike: Numbers, maturity: Numbers) -> None:
        check_choice("kind", kind, get_args(Kind))
        self.kind = kind
        self.spot, self.strike, self.maturity = _terms(spot=spot, strike=strike, maturity=maturity)


class StockClaim(EquityClaim):
    """Pays `payoff(stock)` at `maturity`, with recovery of market value if its writer defaults.

    Attributes:
        payoff: Takes one price and returns one number, and is written with `jax.numpy`. It may have
            kinks and jumps. Define it once: a new function is compiled anew.
        spot: The stock's price at the time of valuation.
        maturity: Years from today. It broadcasts with `spot` into a batch of claims.

    Examples:
        A promise of the stock itself is worth the spot, less the writer's credit spread.

        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> share = rs.StockClaim(lambda stock: stock, spot=100.0, maturity=1.0)
        >>> print(rs.price(model, share).round(4))  # 100 exp(-0.02 × 0.6)
        [98.8072]
    """

    payoff: Callable[[Array], Any] = eqx.field(static=True)
    spot: Float[Array, "*claims"]
    maturity: Float[Array, "*claims"]
    _schedules: ClassVar = ()

    def __init__(self, payoff: Callable[[Array], Any], spot: Numbers, maturity: Numbers) -> None:
        if not callable(payoff):
            raise InputError(
                f"payoff is {shown(payoff)}. Give a function of the final stock price."
            )
        try:
            price = jax.ShapeDtypeStruct((), jnp.result_type(float))
            shape = jax.eval_shape(lambda stock: jnp.asarray(payoff(stock), float), price).shape
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                "payoff failed under JAX. It must take one stock price and use jax.numpy "
                f"(jnp.maximum and jnp.where, not max and if). It raised: {error}".splitlines()[0]
            ) from error
        if shape:
            raise InputError(f"payoff returns shape {shape} for one price. Return one number.")
        self.payoff = payoff
        self.spot, self.maturity = _terms(spot=spot, maturity=maturity)

    def payout(self, stock: Array) -> Array:
        paid = jax.vmap(lambda price: jnp.asarray(self.payoff(price), price.dtype))(stock.ravel())
        return paid.reshape(stock.shape)


class AmericanOption(Option):
    """A `"call"` or a `"put"` that may be exercised at any time until `maturity`.

    Its price is the greatest over all rules of exercise, which may depend on the regime. The
    writer's default costs the fraction `loss` of the option's value, so even a call on a stock
    without dividends may be exercised early. `FiniteDifference` prices it.

    `spot` is the stock's price at the time of valuation, `strike` is in the same currency, and
    `maturity` is in years from today. The three broadcast into a batch of options.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> put = rs.AmericanOption("put", spot=100.0, strike=100.0, maturity=1.0)
        >>> print(rs.price(model, put).round(2))  # The European put is worth 6.38
        [6.69]
        >>> deep = rs.AmericanOption("put", spot=50.0, strike=100.0, maturity=1.0)
        >>> print(rs.price(model, deep).round(2))  # Exercised at once
        [50.]
    """

    kind: Kind = eqx.field(static=True)
    spot: Float[Array, "*claims"]
    strike: Float[Array, "*claims"]
    maturity: Float[Array, "*claims"]

    is_american: ClassVar[bool] = True
    _schedules: ClassVar = ()

    def __init__(self, kind: Kind, spot: Numbers, strike: Numbers, maturity: Numbers) -> None:
        check_choice("kind", kind, ("call", "put"))
        self.kind = kind
        self.spot, self.strike, self.maturity = _terms(spot=spot, strike=strike, maturity=maturity)


class BermudanOption(Option):
    """A `"call"` or a `"put"` that may be exercised at any of `times`, the last being its maturity.

    Its price lies between the European option's and the American's. The writer's default costs the
    fraction `loss` of its value. `FiniteDifference` prices it.

    `spot` is the stock's price at the time of valuation, and `strike` is in the same currency. The
    times are years from today, on the last axis, in any order. Their other axes broadcast with the
    spot and the strike into a batch, in which a short schedule is padded with repeats.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> put = rs.BermudanOption("put", spot=100.0, strike=100.0, times=[0.25, 0.5, 0.75, 1.0])
        >>> print(rs.price(model, put).round(2))  # The European put is worth 6.38
        [6.6]
    """

    kind: Kind = eqx.field(static=True)
    spot: Float[Array, "*claims"]
    strike: Float[Array, "*claims"]
    times: Float[Array, "*claims dates"]
    _schedules: ClassVar = ()

    def __init__(self, kind: Kind, spot: Numbers, strike: Numbers, times: Numbers) -> None:
        check_choice("kind", kind, ("call", "put"))
        dates = checks.as_years("times", times)
        dates = dates.reshape(dates.shape or (1,))
        if dates.shape[-1] == 0:
            raise InputError("times is empty. Give at least one exercise date, in years.")
        self.kind = kind
        self.spot, self.strike = _terms(dates.shape[:-1], spot=spot, strike=strike)
        self.times = checks.as_array(checks.broadcast(dates, self.spot.shape + dates.shape[-1:]))

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        """The last exercise date."""
        return self.times.max(axis=-1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.spot.shape

    @property
    def exercise_dates(self) -> Float[Array, "*claims dates"]:
        return self.times


class StockBarrier(Option):
    """A European option that is knocked `"out"` or `"in"` when the stock touches `level`.

    The barrier is monitored continuously, and there is no rebate, so a knock-in and a knock-out add
    up to the `EuropeanOption` with the same `kind`, `spot`, `strike` and `maturity` (in years).
    Those numbers broadcast with `level` into a batch. The writer's default costs the fraction
    `loss` of the option's value. `FiniteDifference` prices it.

    `direction` is `"up"` for a level above the stock and `"down"` for one below. A spot at or
    beyond the level counts as a touch; otherwise a later `at` assumes that there was none before.

    Examples:
        With no interest or default, a down-and-out call struck at its barrier is worth spot less
        strike: a holder of the stock who sells on a touch ends with the same.

        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], volatility=0.2)
        >>> call = rs.StockBarrier("call", 100.0, 90.0, maturity=1.0, level=90.0, direction="down")
        >>> print(rs.price(model, call).round(3))
        [10.]
    """

    kind: Kind = eqx.field(static=True)
    spot: Float[Array, "*claims"]
    strike: Float[Array, "*claims"]
    maturity: Float[Array, "*claims"]
    level: Float[Array, "*claims"]
    direction: Direction = eqx.field(static=True)
    knock: Knock = eqx.field(static=True)
    _schedules: ClassVar = ()

    def __init__(
        self,
        kind: Kind,
        spot: Numbers,
        strike: Numbers,
        maturity: Numbers,
        level: Numbers,
        direction: Direction,
        knock: Knock = "out",
    ) -> None:
        check_choice("kind", kind, get_args(Kind))
        check_choice("direction", direction, get_args(Direction))
        check_choice("knock", knock, get_args(Knock))
        self.kind = kind
        self.direction = direction
        self.knock = knock
        self.spot, self.strike, self.maturity, self.level = _terms(
            spot=spot, strike=strike, maturity=maturity, level=level
        )

    @property
    def barrier(self) -> Barrier:
        return Barrier(self.level, self.direction, self.knock)


def _terms(schedules: tuple[int, ...] = (), **given: Numbers) -> tuple[Array, ...]:
    """Check a claim's numbers, and broadcast them together and with a batch of schedules."""
    fields = {field: _checked(field, value) for field, value in given.items()}
    shapes = {field: values.shape for field, values in fields.items()}
    batch = checks.common_shape(times=schedules, **shapes)
    return tuple(checks.as_array(checks.broadcast(values, batch)) for values in fields.values())


def _checked(field: str, value: Numbers) -> Values:
    if field == "maturity":
        return checks.as_years(field, value)
    prices = checks.as_values(field, value)
    if field == "strike":
        return checks.require(field, prices, prices >= 0, "is negative. Give a stock price.")
    return checks.require(field, prices, prices > 0, "is not positive. Give a stock price.")
