"""The objective of a fit to one curve of quotes."""

import dataclasses
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rsjax.calibration.optimize.objective import Expansion, Objective, with_slopes
from rsjax.calibration.parameters.space import Space
from rsjax.calibration.quotes.comparison import Comparison, QuotedCurve
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import einsum
from rsjax.model.model import Model

RELATIVE_RESOLUTION = 1e-5


@dataclasses.dataclass(frozen=True)
class Prior:
    """A pull towards a model, such as yesterday's fit or one with the historical generator.

    It settles what the quotes leave open, and makes the fit unique.

    Attributes:
        model: The values towards which the free parameters are pulled.
        strength_bp: The error in one quote that costs as much as a parameter's being e times, or
            1/e of, its value in `model`. Near 0 the distance is in absolute terms instead.
    """

    model: Model
    strength_bp: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"The prior's model is {shown(self.model)}. Give a Model.")
        check_basis_points("strength_bp", self.strength_bp)


def check_basis_points(field: str, value: object) -> float:
    """Return a setting that must be a positive number of basis points."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{field} is {shown(value)}. Give a positive number of basis points.")
    return float(value)


class Details(NamedTuple):
    """How the quotes compare, their weighted errors, and the derivatives of those in the point."""

    comparison: Comparison
    residuals: Float[Array, "lanes q"]
    jacobian: Float[Array, "lanes q p"]


class LeastSquares(Objective):
    """Half the sum of the weighted squared errors, in basis points, and of the prior's pull.

    Attributes:
        space: The models to choose from.
        market: The quotes.
        regimes: The current regime that each lane assumes.
        robust_bp: The size past which an error counts linearly (the pseudo-Huber loss).
        centre: The point towards which the prior pulls.
        strength: How hard it pulls: 0 without a prior.
    """

    space: Space
    market: QuotedCurve
    regimes: Int[Array, " lanes"]
    robust_bp: Float[Array, ""]
    centre: Float[Array, " p"]
    strength: Float[Array, ""]

    @property
    def box(self) -> tuple[Array, Array]:
        return self.space.box

    def prepared(self) -> "LeastSquares":
        return dataclasses.replace(self, market=self.market.prepared(self.space.model))

    def compare(self, points: Float[Array, "lanes p"], regimes: Int[Array, " lanes"]) -> Comparison:
        """Price all lanes as one batch, which is several times faster than a `vmap` over them."""

        def in_regime(values: tuple[Array, ...], regime: Array) -> Comparison:
            return self.market.compare([part[..., regime] for part in values])

        values = self.market.values(jax.vmap(self.space.model_at)(points))
        return jax.vmap(in_regime, (1, 0))(values, regimes)

    def value(self, point: Array, lane: Array) -> Array:
        errors = self.compare(point[None], self.regimes[lane][None]).errors_bp
        return self._total(self.residuals(errors), point[None])[0]

    def expand(self, points: Array, lanes: Array) -> Expansion:
        def evaluate(points: Array) -> tuple[Array, Comparison]:
            comparison = self.compare(points, self.regimes[lanes])
            return self.residuals(comparison.errors_bp), comparison

        (residuals, comparison), (jacobian, _) = with_slopes(evaluate, points)
        pull = self.strength**2
        identity = jnp.eye(len(self.centre))
        return Expansion(
            points,
            self._total(residuals, points),
            einsum("lqp,lq->lp", jacobian, residuals) + pull * (points - self.centre[None]),
            einsum("lqp,lqr->lpr", jacobian, jacobian) + pull * identity[None],
            Details(comparison, residuals, jacobian),
        )

    def resolution(self, value: Array) -> Array:
        rounding_bp = max(2e4 * float(jnp.finfo(value.dtype).eps), 1e-6)
        # Only a prior makes the minimum unique, and so worth finding to the last digit.
        relative = jnp.where(self.strength > 0, 0, RELATIVE_RESOLUTION)
        return relative * value + rounding_bp * (jnp.sqrt(2 * value) + rounding_bp)

    def residuals(self, errors_bp: Float[Array, "lanes q"]) -> Float[Array, "lanes q"]:
        """Return the numbers whose squares are the weighted losses."""
        used = self.market.weights != 0
        errors = jnp.where(used[None], errors_bp, 0)
        softening = 2 / (1 + jnp.sqrt(1 + (errors * (1 / self.robust_bp)) ** 2))
        return errors * jnp.sqrt(softening * jnp.where(used, self.market.weights, 1)[None])

    def _total(self, residuals: Array, points: Array) -> Array:
        pull = self.strength * (points - self.centre[None])
        return ((residuals**2).sum(axis=1) + (pull**2).sum(axis=1)) / 2
