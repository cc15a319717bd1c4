"""The change between the historical measure P and the risk-neutral measure Q.

A switching rate under Q is 1 + κ times its rate under P.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError
from rsjax.model.coefficients import has_constant_generator
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.model.generators import Generator, PiecewiseGenerator, SmoothGenerator
from rsjax.model.model import Model
from rsjax.model.rate_matrix import as_generator, off_diagonal, with_diagonal

Rates: TypeAlias = Numbers | PiecewiseGenerator | SmoothGenerator | Model
Kappa: TypeAlias = Numbers | Callable[[Array], Numbers]


def risk_neutral_generator(historical: Rates, kappa: Kappa) -> Generator:
    """Return the generator whose switching rates are the historical ones times 1 + `kappa`.

    This is the change of measure from P to Q for the chain: κᵢⱼ is the risk premium of a switch
    from i to j, and the diagonal follows, so that rows sum to 0.

    Args:
        historical: Rates a year under P: an N × N matrix or a stack of them, a `PiecewiseGenerator`
            or a `SmoothGenerator`. The result is of the same kind.
        kappa: Above -1. It is a number, a matrix whose diagonal is ignored, a stack with one for
            each piece or model, or a function of time, which makes the result a `SmoothGenerator`.

    Examples:
        The market prices stress as twice as likely to start, and half as likely to end.

        >>> import rsjax as rs
        >>> historical = [[-0.2, 0.2], [0.4, -0.4]]
        >>> print(rs.risk_neutral_generator(historical, kappa=[[0.0, 1.0], [-0.5, 0.0]]))
        [[-0.4  0.4]
         [ 0.2 -0.2]]
    """
    return _rescale(_as_rates("historical", historical), kappa, 1)


def historical_generator(risk_neutral: Rates, kappa: Kappa) -> Generator:
    """Return the generator whose switching rates are the risk-neutral ones over 1 + `kappa`.

    It undoes `risk_neutral_generator`, and gives the `historical` argument of `dynamics` and
    `simulate`. κᵢⱼ is the risk premium of a switch from i to j.

    Args:
        risk_neutral: Rates a year under Q: an N × N matrix or a stack of them, a
            `PiecewiseGenerator` or a `SmoothGenerator`. The result is of the same kind.
        kappa: Above -1. It is a number, a matrix whose diagonal is ignored, a stack with one for
            each piece or model, or a function of time, which makes the result a `SmoothGenerator`.

    Examples:
        >>> import rsjax as rs
        >>> risk_neutral = [[-0.4, 0.4], [0.2, -0.2]]
        >>> print(rs.historical_generator(risk_neutral, kappa=[[0.0, 1.0], [-0.5, 0.0]]))
        [[-0.2  0.2]
         [ 0.4 -0.4]]
    """
    return _rescale(_as_rates("risk_neutral", risk_neutral), kappa, -1)


def switching_premia(
    risk_neutral: Rates, historical: Rates, *, at: ArrayLike = 0.0
) -> Float[Array, "*batch n n"]:
    """Return the risk premium κ of each switch: its risk-neutral rate over its historical, less 1.

    The generators are of any kind, and are read at the one time `at`, in years from today. The
    result has their batch axes, then N × N. It is 0 on the diagonal, and for a switch that neither
    measure has. A switch that only one has is refused, as the measures are then not equivalent.

    Examples:
        >>> import rsjax as rs
        >>> risk_neutral = [[-0.4, 0.4], [0.2, -0.2]]
        >>> historical = [[-0.2, 0.2], [0.4, -0.4]]
        >>> print(rs.switching_premia(risk_neutral, historical))
        [[ 0.   1. ]
         [-0.5  0. ]]
    """
    time = checks.as_years("at", at)
    if time.ndim:
        raise InputError(f"at has shape {time.shape}. Give one time, and jax.vmap for more.")
    q, p = (
        off_diagonal(_at(_as_rates(field, rates), time))
        for field, rates in (("risk_neutral", risk_neutral), ("historical", historical))
    )
    _check_regimes(p.shape, q.shape[-1])
    shape = checks.common_shape(risk_neutral=q.shape, historical=p.shape)
    xp = checks.namespace(q, p)
    q = checks.broadcast(q, shape)
    p = checks.broadcast(p, shape)
    complaint = "is 0 under one measure only, so no κ links them. Give both a rate, or neither."
    p = checks.require("historical", p, (q > 0) == (p > 0), complaint)
    return checks.as_array((q - p) / xp.where(p == 0, 1, p))


def under_history(
    model: Model, historical: Rates | None, stock_drift: Numbers | None
) -> tuple[Model, Float[Array, "*batch n"] | None]:
    """Return the models with their historical generator, and the stock's drift for each."""
    if historical is not None:
        rates = _as_rates("historical", historical)
        _check_regimes(rates.shape, model.regimes)
        _check_fits("historical", rates.shape[:-2], model.batch_shape)
        model = model.replace(generator=rates)
    if stock_drift is None:
        return model, None
    drift = checks.as_values("stock_drift", stock_drift)
    checks.suspect("stock_drift", drift, abs(drift) >= 1, PERCENT_FOR_DECIMAL)
    _check_fits("stock_drift", drift.shape, model.rate.shape)
    return model, checks.as_array(checks.broadcast(drift, model.rate.shape))


def _as_rates(field: str, rates: Rates) -> Any:
    if isinstance(rates, Model):
        # `generator_at` derives the diagonal, which an optimiser's step may have left stale.
        return rates.generator_at() if has_constant_generator(rates) else rates.generator
    if isinstance(rates, PiecewiseGenerator | SmoothGenerator):
        return rates
    return as_generator(field, rates)


def _at(rates: Any, time: Values) -> Values:
    return rates(time) if callable(rates) else rates


def _check_regimes(shape: tuple[int, ...], regimes: int) -> None:
    if shape[-1] != regimes:
        raise InputError(
            f"historical has {shape[-1]} regimes, but the risk-neutral generator has {regimes}. "
            "Give both the same regimes."
        )


def _check_fits(field: str, shape: tuple[int, ...], whole: tuple[int, ...]) -> None:
    sizes = zip(shape[::-1], whole[::-1], strict=False)
    if len(shape) > len(whole) or any(size not in (1, full) for size, full in sizes):
        raise InputError(f"{field} has axes {shape}. Give ones that broadcast to {whole}.")


def _rescale(rates: Any, kappa: Kappa, power: int) -> Generator:
    if callable(kappa):
        return SmoothGenerator(_Rescaled(power, kappa), (rates, None))
    premia = checks.as_values("kappa", kappa)
    if isinstance(rates, SmoothGenerator):
        return SmoothGenerator(_Rescaled(power), (rates, _checked(premia, rates.shape)))
    if isinstance(rates, PiecewiseGenerator):
        return PiecewiseGenerator(rates.times, _scaled(rates.matrices, premia, power))
    shape = checks.common_shape(generator=rates.shape[:-2], kappa=premia.shape[:-2])
    return checks.as_array(
        _scaled(checks.broadcast(rates, shape + rates.shape[-2:]), premia, power)
    )


def _checked(kappa: Values, shape: tuple[int, ...]) -> Values:
    if kappa.ndim == 1:
        raise InputError(f"kappa has shape {kappa.shape}. Give one number, or a square matrix.")
    _check_fits("kappa", kappa.shape, shape)
    kappa = off_diagonal(checks.broadcast(kappa, shape))
    return checks.require("kappa", kappa, kappa > -1, "leaves no positive rate. Give more than -1.")


def _scaled(matrices: Values, kappa: Values, power: int) -> Values:
    matrices = np.asarray(matrices) if checks.is_concrete(matrices, kappa) else matrices
    return with_diagonal(matrices * (1 + _checked(kappa, matrices.shape)) ** power)


@dataclasses.dataclass(frozen=True)
class _Rescaled:
    """The function of a rescaled `SmoothGenerator`. Equal instances share their compiled code."""

    power: int
    kappa: Callable[[Array], Numbers] | None = None

    def __call__(self, params: tuple[Any, Array], time: Array) -> Array:
        rates, kappa = params
        kappa = kappa if self.kappa is None else jnp.asarray(self.kappa(time), float)
        return _scaled(_at(rates, time), kappa, self.power)
