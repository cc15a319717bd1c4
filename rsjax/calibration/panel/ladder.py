"""A panel's likelihood in the parameters of a ladder."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.panel.hamilton_filter import Transitions
from rsjax.calibration.panel.likelihood import Likelihood
from rsjax.calibration.parameters.free import Bounds, Entry, resolve, split_names
from rsjax.calibration.parameters.resizing import MOST_REGIMES, with_regimes
from rsjax.calibration.parameters.space import SMALLEST_LOSS, ParameterSpace
from rsjax.checks import Values
from rsjax.errors import InputError, shown
from rsjax.model.coefficients import with_array
from rsjax.model.fields import PER_REGIME
from rsjax.model.ladder import ladder_generator, ladder_hazards
from rsjax.model.model import Model

USUAL_LOSS = 0.6
"""The market's convention for senior unsecured debt, a recovery of 40 %."""

PRICING = ("low", "high", "up", "down")
HISTORICAL = ("historical_up", "historical_down")
NUMBERS = PRICING + HISTORICAL

SPREAD_RANGE = (5e-6, 5.0)
"""The default bounds on hazard × loss, at either end of the ladder."""

RATE_RANGE = (0.0, 50.0)
ONE_MATURITY_RANGE = (0.02, 0.5)
"""One maturity hardly determines the risk-neutral rates, which would otherwise drift to 0."""

RATE_UNIT = 0.002
"""The search is logarithmic in rates above this, and linear below."""

Limits = dict[str, tuple[float, float]]


class LadderSpace(ParameterSpace):
    """The ladders that differ in some of their numbers.

    Attributes:
        names: Low, high, up and down, or the two historical rates. The last two make the generator.
        numbers: Their values, of which those that are not free are used.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    numbers: Float[Array, " names"]

    def __init__(self, model: Model, names: tuple[str, ...], limits: Limits) -> None:
        free = [name for name in names if limits[name][0] < limits[name][1]]
        # A hazard rate is positive, so its unit can be far below it, for a plain logarithm.
        units = [1e-9 if name in ("low", "high") else RATE_UNIT for name in free]
        self.model = model
        self.names = names
        self.entries = tuple(Entry(name, ()) for name in free)
        self.numbers = checks.as_array([limits[name][0] for name in names])
        self.unit = checks.as_array(units)
        self.limits = checks.as_array(np.reshape([limits[name] for name in free], (-1, 2)).T)
        self.start_range = self.limits

    @property
    def places(self) -> np.ndarray:
        """Where the free entries are among the numbers."""
        return np.array([self.names.index(entry.field) for entry in self.entries], int)

    def numbers_at(self, point: Float[Array, " p"]) -> Float[Array, " names"]:
        """Return all the numbers at a point, free or not."""
        return self.numbers.at[self.places].set(self.values(point))

    def model_at(self, point: Float[Array, " p"]) -> Model:
        *ends, up, down = self.numbers_at(point)
        size = self.model.regimes
        model = with_array(self.model, "generator", ladder_generator(size, up, down))
        return with_array(model, "hazard", ladder_hazards(size, *ends)) if ends else model


class LadderLikelihood(Likelihood):
    """The likelihood when both generators are ladders, on the same rungs."""

    pricing: LadderSpace
    chain: LadderSpace

    @property
    def names(self) -> tuple[str, ...]:
        return (*map(str, self.pricing.entries + self.chain.entries), "noise_bp")

    def numbers_at(self, point: Values) -> Float[np.ndarray, " 7"]:
        """Return the six `NUMBERS` and the noise at a concrete point."""
        numbers = np.hstack([self.pricing.numbers, self.chain.numbers, np.exp(point[-1])])
        numbers[self._places] = self._units * np.sinh(point[:-1])
        return numbers

    def points_of(self, numbers: Float[np.ndarray, "k 7"]) -> Float[np.ndarray, "k p"]:
        """Return the points within the bounds that are nearest to these numbers."""
        limits = np.hstack([self.pricing.limits, self.chain.limits])
        coordinates = np.arcsinh(np.clip(numbers[:, self._places], *limits) / self._units)
        return np.hstack([coordinates, np.log(numbers[:, -1:])]).astype(limits.dtype)

    def relabelled(self, point: Values) -> np.ndarray:
        """Turn a ladder that is upside down. The same chain then has up and down exchanged."""
        numbers = self.numbers_at(point)
        if numbers[0] <= numbers[1]:
            return point
        return self.points_of(numbers[None, [1, 0, 3, 2, 5, 4, 6]])[0]

    def without_default(self) -> tuple[Likelihood, np.ndarray]:
        # The user's bounds may forbid such a ladder, so they are replaced.
        free = {entry.field for entry in self.pricing.entries}
        limits = {name: (1e-12, 1.0 if name in free else 1e-12) for name in PRICING}
        space = LadderSpace(self.pricing.model, PRICING, limits)
        riskless = dataclasses.replace(self, pricing=space)
        return riskless, riskless.points_of(np.array([[0] * len(NUMBERS) + [1e4]]))[0]

    def transitions(self, points: Array) -> Transitions:
        """Use the closed form, which keeps the digits of the tiny probability of a long climb.

        The rung is the number of N - 1 independent two-state chains that are on. After a time t,
        one that was off is on with the probability a = up × g, and one that was on is off with
        b = down × g, where g = (1 - exp(-(up + down) t)) / (up + down). So row i of the matrix is
        the convolution of i Bernoulli laws of mean 1 - b with N - 1 - i of mean a.
        """
        size = self.chain.model.regimes
        up, down = jax.vmap(self.chain.numbers_at)(points).T[:, None, None, None]
        speed = jnp.maximum(up + down, 1e-9)
        growth = -jnp.expm1(-speed * self.gaps[:, None, None, None]) / speed
        rungs = np.arange(size)[None, :, None, None]

        def add_chain(laws: Array, chain: Array) -> tuple[Array, None]:
            on = jnp.where(chain < rungs, 1 - down * growth, up * growth)
            off = jnp.where(chain < rungs, down * growth, 1 - up * growth)
            return off * laws + on * jnp.roll(laws, 1, axis=2), None

        none_on = jnp.zeros((len(self.gaps), size, size, len(points))).at[:, :, 0].set(1)
        return lax.scan(add_chain, none_on, jnp.arange(size - 1))[0][self.gap_before]

    @property
    def _places(self) -> np.ndarray:
        return np.hstack([self.pricing.places, len(PRICING) + self.chain.places])

    @property
    def _units(self) -> np.ndarray:
        return np.hstack([self.pricing.unit, self.chain.unit])


def on_rungs(
    model: Model, size: Any, free: str | Iterable[str], regimes: int | None, bounds: Bounds | None
) -> Model:
    """Check a request for a ladder, and return the model with as many regimes as it has rungs."""
    size = checks.check_count("ladder", size, least=2)
    if size > MOST_REGIMES:
        raise InputError(f"ladder is {size}. Give at most {MOST_REGIMES} rungs.")
    if regimes is not None:
        raise InputError("ladder and regimes both give the number of regimes. Leave one out.")
    if not isinstance(free, Iterable) or set(split_names(free)) != {"generator", "hazard"}:
        raise InputError(
            f"free is {shown(free)}, but a ladder fits its own numbers: {', '.join(NUMBERS)}. "
            'Leave free out. To hold one of them, give bounds={"up": (0.1, 0.1)} (--fix up=0.1).'
        )
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds is {shown(bounds)}. Give a mapping, as in {{"high": (0, 0.5)}}.')
    # The model's own chain and hazard rates play no part, not even in choosing how to price.
    model = model.replace(generator=np.zeros((model.regimes, model.regimes)), hazard=0.0)
    model = with_regimes(model, size)
    fixed = {name: pair for name, pair in bounds.items() if name not in NUMBERS}
    for name, pair in fixed.items():
        is_field = str(name).partition("[")[0] in set(PER_REGIME) - {"hazard"}
        if not (is_field and _is_one_value(pair)):
            raise InputError(
                f"bounds names {name}, which a ladder does not fit. Bound any of "
                f"{', '.join(NUMBERS)}, or fix a field such as the loss with equal bounds."
            )
    return resolve(model, (), fixed, or_nothing=True)[0]


def ladder_spaces(
    model: Model, bounds: Bounds, maturities: np.ndarray
) -> tuple[LadderSpace, LadderSpace]:
    """Return the risk-neutral ladders and the historical ones, for quotes of these maturities."""
    loss = max(float(np.asarray(model.loss).max()), SMALLEST_LOSS)
    defaults = dict.fromkeys(NUMBERS, RATE_RANGE)
    defaults["low"] = defaults["high"] = (SPREAD_RANGE[0] / loss, SPREAD_RANGE[1] / loss)
    if len(np.unique(maturities)) == 1:
        defaults["up"] = defaults["down"] = ONE_MATURITY_RANGE
    limits = {name: _limits(name, bounds.get(name), defaults[name]) for name in NUMBERS}
    return LadderSpace(model, PRICING, limits), LadderSpace(model, HISTORICAL, limits)


def _limits(name: str, given: Any, default: tuple[float, float]) -> tuple[float, float]:
    """Return one number's bounds: the user's, and the default's where they are None."""
    try:
        lower, upper = np.array((None, None) if given is None else given, float).reshape(2)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds[{name!r}] is {shown(given)}. Give (lower, upper), each None or a number."
        ) from None
    least, most = default
    is_hazard = name in ("low", "high")
    if lower > upper or lower == np.inf or upper < 0 or (upper == 0 and is_hazard):
        raise InputError(
            f"The bounds of {name}, {lower:g} and {upper:g}, allow no valid value. Give the lower "
            "first, and keep them above 0."
        )
    # A default gives way to the user's other bound.
    is_own = lower > 0 or (lower == 0 and not is_hazard)
    lower = lower if is_own else np.fmin(least, upper / 2)
    return float(lower), float(upper if np.isfinite(upper) else max(most, 2 * lower))


def _is_one_value(limits: Any) -> bool:
    is_pair = np.iterable(limits)
    return is_pair and len(limits) == 2 and np.array_equal(*limits)
