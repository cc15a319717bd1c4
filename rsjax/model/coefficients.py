"""A model's coefficients at a time, and the knots at which they jump.

Most code asks these functions, and so need not know which kind of generator a model has.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Values
from rsjax.model.curve import Curve, padded_curve
from rsjax.model.generators import PiecewiseGenerator, SmoothGenerator, TimeDependent
from rsjax.model.model import AbstractModel, Model, market_of
from rsjax.model.profile import Profile, ShiftedProfile
from rsjax.pytree import with_attributes


def is_smooth(model: AbstractModel) -> bool:
    """Tell whether the switching rates change between knots too."""
    return isinstance(market_of(model).generator, SmoothGenerator)


def has_constant_generator(model: AbstractModel) -> bool:
    """Tell whether the generator is a plain matrix."""
    return not isinstance(market_of(model).generator, TimeDependent)


def generator_knots(model: Model) -> Float[Array, "*batch knots"]:
    """Return the times at which the generator jumps."""
    if isinstance(model.generator, PiecewiseGenerator):
        return model.generator.times
    return _no_knots(model)


def curve_knots(model: Model) -> Float[Array, "*batch knots"]:
    """Return the times at which the curve's forward rate jumps."""
    return _no_knots(model) if model.curve is None else model.curve.times[..., :-1]


def profile_knots(model: Model) -> Float[Array, "*batch knots"]:
    """Return the times at which the hazard profile steps. They carry no derivative."""
    if model.hazard_profile is None:
        return _no_knots(model)
    times = model.hazard_profile.times
    return times if checks.is_concrete(times) else lax.stop_gradient(times)


def chain_knots(model: Model) -> Float[Array, "*batch knots"]:
    """Return, in order, the times at which the switching rates or the hazard rates jump."""
    if model.hazard_profile is None:
        return generator_knots(model)
    if not isinstance(model.generator, PiecewiseGenerator):
        return profile_knots(model)
    return jnp.sort(jnp.concatenate([generator_knots(model), profile_knots(model)], axis=-1))


def all_knots(model: Model) -> Float[Array, "*batch knots"]:
    """Return the chain's knots, and then the curve's."""
    return jnp.concatenate([chain_knots(model), curve_knots(model)], axis=-1)


def knot_counts(model: Model) -> tuple[int, int]:
    """Return how many knots the chain has, and the curve, without computing anything."""
    steps = 0 if model.hazard_profile is None else model.hazard_profile.times.shape[-1]
    cuts = 0 if model.curve is None else model.curve.times.shape[-1] - 1
    return generator_knots(model).shape[-1] + steps, cuts


def frozen_at(model: Model, time: ArrayLike) -> Model:
    """Return the model with the hazard rates of just after one time, and no profile."""
    profile = model.hazard_profile
    if profile is None:
        return model
    return with_array(
        with_profile(model, None), "hazard", profile.applied(model.hazard, profile(time))
    )


def each_step(model: Model) -> Model:
    """Return the model in each step of its profile, with no profile, on a new first axis."""
    profile = model.hazard_profile
    if profile is None:
        return jax.tree.map(lambda leaf: leaf[None], model)

    def in_step(factor: Array) -> Model:
        return with_array(
            with_profile(model, None), "hazard", profile.applied(model.hazard, factor)
        )

    return jax.vmap(in_step, -1)(profile.values)


def forward_rate(model: Model, time: Float[Array, ""]) -> Float[Array, ""] | float:
    """Return what one model's curve adds to its short rate just after a time."""
    return 0.0 if model.curve is None else model.curve.forward(time)


def forwards_of(model: Model) -> Float[Values, "*batch knots"]:
    """Return the curve's forward rates, in NumPy if they lie on the host. No curve has none."""
    if model.curve is None:
        return _no_knots(model)
    xp = checks.where_it_lies(model.curve)
    times, rates = xp.asarray(model.curve.times), xp.asarray(model.curve.zero_rates)
    return xp.diff(rates * times, prepend=0.0) / xp.diff(times, prepend=0.0)


def curve_growth(model: Model, start: Array, end: Array) -> Array:
    """Return the integral of the curve's forward rate."""
    start, end = jnp.broadcast_arrays(start, end)
    if model.curve is None:
        return jnp.zeros_like(end)
    return model.curve.log_discount(start) - model.curve.log_discount(end)


def speed_limits(models: Model) -> tuple[Float[Values, " models"], Float[Values, " models"]]:
    """Return the fastest that value can leave a regime, and grow in one, apart from the curve.

    They hold for any claim that is discounted at the short rate and at most the hazard, in models
    whose generator is constant between knots.
    """
    xp = checks.where_it_lies(models)
    matrices = xp.asarray(array_of(models, "generator"))
    rate = xp.asarray(models.rate)
    rate_floor = rate
    hazard = xp.asarray(models.hazard)
    if models.hazard_profile is not None:
        hazard = hazard * xp.asarray(models.hazard_profile.values).max(axis=1, keepdims=True)
    if isinstance(models.hazard_profile, ShiftedProfile):
        shift = xp.asarray(models.hazard_profile.shift)
        hazard = hazard + abs(shift)
        rate_floor = rate + xp.minimum(shift, 0)  # A hazard below 0 makes value grow.
    matrices = matrices.reshape(len(rate), -1, models.regimes, models.regimes)
    # The diagonal may be stale, so the rates out of a regime are added up. NumPy is slow along a
    # short last axis, so that is a product, and the rest goes a column at a time.
    totals = matrices.reshape(-1, models.regimes) @ xp.ones(models.regimes, matrices.dtype)
    exits = totals.reshape(matrices.shape[:-1]) - xp.diagonal(matrices, axis1=-2, axis2=-1)
    speeds = growths = xp.zeros(len(rate), rate.dtype)
    for piece, regime in np.ndindex(exits.shape[1:]):
        leaving = abs(rate[:, regime]) + hazard[:, regime] + exits[:, piece, regime]
        speeds = xp.maximum(speeds, leaving)
        growths = xp.maximum(growths, -rate_floor[:, regime])
    return speeds, growths


def check_generator(model: Model, start: float, end: float) -> None:
    """Raise if a concrete generator's function gives no generator at some time between these."""
    if isinstance(model.generator, SmoothGenerator):
        model.generator.check(np.linspace(start, end, 257))


def array_of(model: AbstractModel, field: str) -> Any:
    """Return what holds a field's numbers: for a generator, its matrices or its parameters."""
    return model._array_of(field)


def with_array(model: Model, field: str, values: Array) -> Model:
    """Return the model with that array replaced, unchecked."""
    return eqx.tree_at(lambda model: array_of(model, field), model, values)


def generator_like(model: Model, matrices: Values) -> Values | PiecewiseGenerator:
    """Return a generator with the model's knots and these matrices."""
    if isinstance(model.generator, PiecewiseGenerator):
        return PiecewiseGenerator(model.generator.times, matrices)
    return matrices


def with_curve(model: AbstractModel, curve: Curve | None) -> Model:
    """Swap the curve for none, or for one with the same batch, without checking the rest again."""
    market = with_attributes(market_of(model), curve=curve)
    changed: Any = market if isinstance(model, Model) else with_attributes(model, model=market)
    return changed


def with_standard_curve(model: Model) -> Model:
    """Return a concrete model with any curve padded to a standard count of knots."""
    return model if model.curve is None else with_attributes(model, curve=padded_curve(model.curve))


def with_profile(model: Model, profile: Profile | None) -> Model:
    """Swap the hazard profile for none, or for one with the same batch, without checks."""
    return with_attributes(model, hazard_profile=profile)


def without_curve(model: Model) -> Model:
    """Return the model with no risk-free curve."""
    return with_curve(model, None)


def _no_knots(model: Model) -> Any:
    return np.zeros((*model.batch_shape, 0), model.rate.dtype)
