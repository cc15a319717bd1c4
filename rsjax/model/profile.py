"""A factor on the hazard rates that changes with time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.display import Displayed
from rsjax.errors import InputError
from rsjax.padding import padded


class Profile(Displayed):
    """A factor on every regime's hazard rate, to give `Model` as its `hazard_profile`.

    `values[k]` applies from `times[k - 1]` until `times[k]`: K values take K - 1 times, and the
    last holds for ever. In regime i the hazard rate is then `hazard[i] × values[k]`. The chain can
    so come from a history, while the profile reprices today's quotes: see `calibrate`.

    Attributes:
        times: Years from today, in increasing order, on the last axis. They only place the steps,
            and prices are not differentiated in them.
        values: Factors of 0 or more. Axes before the last are a batch.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], hazard=0.02, hazard_profile=rs.Profile([1.0], [1.0, 3.0]))
        >>> print(rs.survival_probability(model, 2.0).round(4))  # exp(-0.02 - 0.06)
        [0.9231]
    """

    times: Float[Array, "*batch steps-1"]
    values: Float[Array, "*batch steps"]

    def __init__(self, times: Numbers, values: Numbers) -> None:
        knots = checks.as_years("The profile's times", times)
        factors = checks.as_values("The profile's values", values)
        knots = knots.reshape(knots.shape or (1,))
        factors = factors.reshape(factors.shape or (1,))
        if factors.shape[-1] != knots.shape[-1] + 1:
            raise InputError(
                f"The profile has {knots.shape[-1]} times and {factors.shape[-1]} values. Give K "
                "values and the K - 1 times at which one gives way to the next."
            )
        in_order = checks.namespace(knots).diff(knots, prepend=0.0) >= 0
        knots = checks.require(
            "The profile's times", knots, in_order, "is out of order. Sort them."
        )
        factors = checks.require(
            "The profile's values", factors, factors >= 0, "is negative. Give 0 or more."
        )
        batch = checks.common_shape(times=knots.shape[:-1], values=factors.shape[:-1])
        self.times = checks.as_array(checks.broadcast(knots, batch + knots.shape[-1:]))
        self.values = checks.as_array(checks.broadcast(factors, batch + factors.shape[-1:]))

    def __call__(self, time: ArrayLike) -> Float[Array, "*batch"]:
        """Return the factor just after one `time`, in years."""
        step = (self.times <= time).sum(axis=-1, keepdims=True)
        return jnp.take_along_axis(self.values, step, axis=-1)[..., 0]

    def applied(self, hazard: Float[Array, "*batch n"], factor: Float[Array, "*batch"]) -> Array:
        """Return the hazard rates under one of the factors."""
        return hazard * factor[..., None]


class ShiftedProfile(Profile):
    """A profile after which each regime's hazard rate gains `shift`, as it does for a CS01."""

    shift: Float[Array, "*batch n"]

    def __init__(self, profile: Profile, shift: Array) -> None:
        self.times = profile.times
        self.values = profile.values
        self.shift = shift

    def applied(self, hazard: Array, factor: Array) -> Array:
        return super().applied(hazard, factor) + self.shift


def stack_profiles(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Profile:
    """Join pairs of times and values into a batch. Shorter ones repeat their last step."""
    longest = max((times for times, _ in pairs), key=len)
    return Profile(
        np.array([padded(times if len(times) else longest, len(longest)) for times, _ in pairs]),
        np.array([padded(values, len(longest) + 1) for _, values in pairs]),
    )
