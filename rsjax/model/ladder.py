"""A ladder: a chain of many regimes and few parameters, which moves one rung at a time."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError
from rsjax.model.coefficients import has_constant_generator
from rsjax.model.model import Model
from rsjax.model.rate_matrix import check_square, with_diagonal

Batch: TypeAlias = Float[Values, "*batch"]


def ladder(
    size: int, low: Numbers, high: Numbers, up: Numbers, down: Numbers, **fields: Any
) -> Model:
    """Return a model whose hazard rate moves up and down a ladder of regimes.

    Rung k of N, counted from 0, has the hazard rate

        h[k] = low × (high / low)^(k / (N - 1)).

    From there the chain goes up one rung at the rate `up` × (N - 1 - k), and down one at the rate
    `down` × k. It is a birth-death chain, the Ehrenfest urn. The rung reverts to the mean
    (N - 1) × up / (up + down) at the speed up + down, and its stationary law is binomial. So the
    logarithm of the hazard rate reverts to a mean, as in the Black-Karasinski model.

    The model is differentiable in the four numbers. Arrays of them broadcast into a batch.

    Args:
        size: The number of rungs (N), 2 or more.
        low, high: The hazard rates of the first rung and of the last, a year.
        up, down: Risk-neutral rates, a year.
        **fields: Any other arguments of `Model`, such as `rate`, `loss` and `curve`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.ladder(3, low=0.01, high=0.09, up=0.1, down=0.4, rate=0.03, loss=0.6)
        >>> print(model.hazard.round(6))
        [0.01 0.03 0.09]
        >>> print(model.generator.round(6))
        [[-0.2  0.2  0. ]
         [ 0.4 -0.5  0.1]
         [ 0.   0.8 -0.8]]
    """
    size = checks.check_count("size", size, least=2)
    check_square("The ladder's generator", (size, size))
    for field, numbers in (("generator", "up and down"), ("hazard", "low and high")):
        if field in fields:
            raise InputError(f"A ladder's {field} follows from {numbers}. Leave {field} out.")
    given = {"low": low, "high": high, "up": up, "down": down}
    values = {name: checks.as_values(name, number) for name, number in given.items()}
    batch = checks.common_shape(**{name: value.shape for name, value in values.items()})
    lows, highs, ups, downs = (checks.broadcast(value, batch) for value in values.values())
    lows = checks.require("low", lows, lows > 0, "is not above 0. Give a hazard rate a year.")
    highs = checks.require("high", highs, highs >= lows, "is below low. Are they swapped?")
    ups = checks.require("up", ups, ups >= 0, "is negative. Give a rate a year.")
    downs = checks.require("down", downs, downs >= 0, "is negative. Give a rate a year.")
    hazard = ladder_hazards(size, lows, highs)
    return Model(ladder_generator(size, ups, downs), hazard=hazard, **fields)


def ladder_hazards(size: int, low: Batch, high: Batch) -> Float[Values, "*batch n"]:
    """Return hazard rates in geometric progression, unchecked."""
    xp = checks.namespace(low, high)
    heights = checks.broadcast(np.linspace(0, 1, size), (*low.shape, size))
    return low[..., None] * xp.exp(xp.log(high / low)[..., None] * heights)


def ladder_generator(size: int, up: Batch, down: Batch) -> Float[Values, "*batch n n"]:
    """Return a ladder's generator, unchecked."""
    steps = np.arange(1.0, size)
    shape = (*up.shape, size, size)
    rises = checks.broadcast(np.diag(steps[::-1], 1), shape)
    falls = checks.broadcast(np.diag(steps, -1), shape)
    return with_diagonal(up[..., None, None] * rises + down[..., None, None] * falls)


def ladder_rates(model: Model) -> tuple[float, float] | None:
    """Return `up` and `down`, if one concrete model's chain is a ladder of three rungs or more."""
    if model.regimes < 3 or model.batch_shape or not has_constant_generator(model):
        return None
    generator = with_diagonal(np.asarray(model.generator))
    up, down = generator[-2, -1], generator[1, 0]
    expected = ladder_generator(model.regimes, up, down)
    is_ladder = up + down > 0 and np.allclose(generator, expected, rtol=1e-5, atol=0)
    return (float(up), float(down)) if is_ladder else None
