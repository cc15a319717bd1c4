"""A later day's model on the first day's clock, so that one set of claims serves both days."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from rsjax.claims.schedule import SAME_DATE
from rsjax.errors import InputError
from rsjax.model.coefficients import is_smooth
from rsjax.model.curve import Curve
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.model import AbstractModel, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.profile import Profile
from rsjax.text.numbers import fold

GONE = -1
"""In place of an issuer's number on the later day, if that day's market lacks it."""


def just_after(elapsed: float, model: AbstractModel) -> float:
    """Return the time of the second valuation, by which that day's own payments have been made."""
    margin = 1e-12 if market_of(model).rate.dtype == np.float64 else 4 * SAME_DATE
    return elapsed + margin if elapsed else 0.0


def curve_growth(curve: Curve | None, times: Any) -> np.ndarray:
    """Return the integral of a curve's forward rate from today, in NumPy."""
    if curve is None:
        return np.zeros(np.shape(times))
    knots = np.append(0.0, curve.times)
    growth = knots * np.append(0.0, curve.zero_rates)
    last_forward = (growth[-1] - growth[-2]) / (knots[-1] - knots[-2])
    return np.interp(times, knots, growth) + last_forward * np.maximum(times - knots[-1], 0)


def delayed(model: Any, time: float, past: Curve | None) -> Any:
    """Return the model whose prices at `time` are those that this one gives on its own day.

    All its knots move later by that time. Until then its curve is `past`, at whose rates floating
    coupons have accrued.
    """
    if not time:
        return model
    market = market_of(model)
    if is_smooth(market):
        raise InputError("A SmoothGenerator cannot be moved in time. Use a PiecewiseGenerator.")

    def later(profile: Profile | None) -> Profile | None:
        return profile and Profile(np.asarray(profile.times) + time, profile.values)

    fields: dict[str, Any] = {"hazard_profile": later(market.hazard_profile)}
    if isinstance(generator := market.generator, PiecewiseGenerator):
        times = np.asarray(generator.times) + time
        fields["generator"] = PiecewiseGenerator(times, generator.matrices)
    if market.curve is not None or past is not None:
        earlier = np.append(() if past is None else past.times, time)
        earlier = np.append(earlier[earlier < time - SAME_DATE], time)
        own = np.ones(1) if market.curve is None else np.asarray(market.curve.times)
        growth = curve_growth(past, earlier)
        growth = np.append(growth, growth[-1] + curve_growth(market.curve, own))
        knots = np.append(earlier, time + own)
        fields["curve"] = Curve(knots, growth / knots)
    market = market.replace(**fields)
    if isinstance(model, Portfolio):
        return model.replace(model=market, profile=later(model.profile))
    return market


def are_equal(first: Any, second: Any) -> bool:
    """Tell whether two models or generators are the same. NumPy compiles nothing to find out."""
    return bool(eqx.tree_equal(*jax.tree.map(np.asarray, (first, second))))


def has_same_regimes(before: AbstractModel, after: AbstractModel) -> bool:
    """Tell whether a regime of one day's chain is also one of the other's."""
    names = {market_of(model).names for model in (before, after)} - {None}
    return before.regimes == after.regimes and len(names) <= 1


def with_rates_of(before: Any, after: AbstractModel, probabilities: np.ndarray) -> Any:
    """Return the first day's model with the second's curve, short rates and rate factor.

    If the regimes are not the same, all take the second day's short rate in its current one.
    """
    rates = market_of(after)
    rate = np.asarray(rates.rate)
    market = market_of(before).replace(
        rate=rate if has_same_regimes(before, after) else rate @ probabilities,
        curve=rates.curve,
        rate_factor=rates.rate_factor,
    )
    return before.replace(model=market) if isinstance(before, Portfolio) else market


def later_numbers(before: Portfolio, after: Portfolio) -> np.ndarray:
    """Return each issuer's number on the second day, or `GONE`. Case counts only in a tie."""
    if before.names == after.names and before.size == after.size:
        return np.arange(before.size)
    if before.names is None or after.names is None:
        raise InputError(
            "The two markets' issuers differ in number or in having names, so they cannot be "
            "matched. Name the issuers of both."
        )
    exact = {name: number for number, name in enumerate(after.names)}
    if len(exact) < after.size:
        raise InputError("Issuers of the second market share a name. Give each a name of its own.")
    taken = set(before.names)
    loose = {fold(name): number for name, number in exact.items() if name not in taken}
    return np.array([exact.get(name, loose.get(fold(name), GONE)) for name in before.names])
