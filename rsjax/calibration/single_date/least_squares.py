"""The objective of a fit to one curve of quotes."""

import dataclasses
import numbers
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion, Objective, value_and_jacobian
from rsjax.calibration.parameters.risk_order import RiskOrder, shortfalls_at
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.comparison import Comparison, QuotedCurve
from rsjax.checks import Values
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import einsum
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import mean_over

RELATIVE_RESOLUTION = 1e-5
USUAL_JUMP_MOVE = 0.01
"""The change in the quotes' jumps, as a share of their value, that costs as a factor of e does."""


@dataclasses.dataclass(frozen=True)
class Prior:
    """A pull towards a model, such as yesterday's fit or one with the historical generator.

    It settles what the quotes leave open, and makes the fit unique. This is Tikhonov (ridge)
    regularisation: to half the sum of the squared errors, in basis points, `calibrate` adds

        ½ strength_bp² Σ (x - x₀)²,    x = asinh(value / unit),

    over the free parameters, with x₀ from `model`. Each field has a small unit, such as 0.01 a year
    for a switching rate, so x is in effect the logarithm of any value well above that.

    Attributes:
        model: The values towards which the free parameters are pulled: one model, or one for each
            curve, with the regimes and the kind of generator of the model that is fitted.
        strength_bp: The error in one quote that costs as much as a parameter's being e times, or
            1/e of, its value in `model`. Near 0 the distance is in absolute terms instead.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> prices = [0.9556, 0.7568, 0.5498]
        >>> fit = rs.calibrate(model, bonds, prices, regime=0)
        >>> held = rs.calibrate(model, bonds, prices, regime=0, prior=rs.Prior(model, 100.0))
        >>> fit.values.round(2).tolist(), round(fit.rmse_bp)
        ([0.57, 0.33], 6)
        >>> held.values.round(2).tolist(), round(held.rmse_bp)  # Nearer to 0.4 and 0.2, at a cost.
        ([0.44, 0.2], 11)
    """

    model: Model
    strength_bp: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model | Portfolio):
            raise InputError(f"The prior's model is {shown(self.model)}. Give a Model.")
        check_basis_points("strength_bp", self.strength_bp)


def check_basis_points(field: str, value: object) -> float:
    """Return a setting that must be a positive number of basis points."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{field} is {shown(value)}. Give a positive number of basis points.")
    return float(value)


class Details(NamedTuple):
    """How the quotes compare, their weighted errors, and the derivatives of those in the point.

    `held` and its derivatives are the like for the jumps that a prior holds, and `shortfalls_bp`
    and theirs for the order of the regimes.
    """

    comparison: Comparison
    residuals: Float[Array, "starts q"]
    jacobian: Float[Array, "starts q p"]
    held: Float[Array, "starts k"]
    held_jacobian: Float[Array, "starts k p"]
    shortfalls_bp: Float[Array, "starts pairs"]
    shortfall_jacobian: Float[Array, "starts pairs p"]


class LeastSquares(Objective):
    """Half the sum of the weighted squared errors, in basis points, and of the prior's pull.

    Attributes:
        space: The models to choose from.
        quoted: The quotes.
        regimes: The current regime that each start assumes.
        robust_bp: The size past which an error counts linearly (the pseudo-Huber loss).
        centre: The point towards which the prior pulls.
        strength: How hard it pulls: 0 without a prior.
        probabilities: The regimes', if they are given in place of one regime.
        surprise: What is added for each regime's being the current one.
        holds_jumps: Whether the prior also holds the quotes' jumps between regimes at the centre's.
        order: The order of risk that named regimes keep.
    """

    space: ParameterSpace
    quoted: QuotedCurve
    regimes: Int[Array, " starts"]
    robust_bp: Float[Array, ""]
    centre: Float[Array, " p"]
    strength: Float[Array, ""]
    probabilities: Float[Array, " n"] | None
    surprise: Float[Array, " n"]
    holds_jumps: bool = eqx.field(static=True)
    order: RiskOrder | None

    @property
    def box(self) -> tuple[Array, Array]:
        return self.space.box

    def prepared(self) -> "LeastSquares":
        return dataclasses.replace(self, quoted=self.quoted.prepared(self.space.model))

    def compare(
        self, points: Float[Array, "starts p"], regimes: Int[Array, " starts"]
    ) -> tuple[Comparison, Float[Array, "starts k"]]:
        """Price all starts as one batch, which is several times faster than a `vmap` over them.

        With their comparison comes the pull on their jumps.
        """

        def in_regime(values: tuple[Array, ...], regime: Array) -> Comparison:
            if self.probabilities is None:
                return self.quoted.compare([part[..., regime] for part in values])
            return self.quoted.compare([mean_over(part, self.probabilities) for part in values])

        if self.holds_jumps:
            points = jnp.concatenate([points, self.centre[None]])
        values = self.quoted.values(jax.vmap(self.space.model_at)(points))
        held = jnp.zeros((len(regimes), 0))
        if self.holds_jumps:
            jumps = jax.vmap(self.quoted.jumps, 1)(values)
            held = self.strength * (jumps[:-1] - jumps[-1:]) / USUAL_JUMP_MOVE
            values = tuple(part[:, :-1] for part in values)
        return jax.vmap(in_regime, (1, 0))(values, regimes), held

    def value(self, point: Array, start: Array) -> Array:
        comparison, held = self.compare(point[None], self.regimes[start][None])
        rows = jnp.hstack([self.residuals(comparison.errors_bp), held])
        value = self._total(rows, point[None], start[None])[0]
        if self.order is None:
            return value
        return value + self.order.cost(self.order.shortfalls_bp(self.space.model_at(point)))

    def expand(self, points: Array, starts: Array) -> Expansion:
        def evaluate(points: Array) -> tuple[Array, Comparison]:
            comparison, held = self.compare(points, self.regimes[starts])
            return jnp.hstack([self.residuals(comparison.errors_bp), held]), comparison

        (rows, comparison), (slopes, _) = value_and_jacobian(evaluate, points)
        pull = self.strength**2
        identity = jnp.eye(len(self.centre))
        count = len(self.quoted.weights)
        shortfalls = shortfalls_at(self.order, self.space, points)
        # The gradient is Jᵀr + s²(x - x₀), and the Gauss-Newton curvature is JᵀJ + s²I.
        expansion = Expansion(
            points,
            self._total(rows, points, starts),
            einsum("sqp,sq->sp", slopes, rows) + pull * (points - self.centre[None]),
            einsum("sqp,sqr->spr", slopes, slopes) + pull * identity[None],
            Details(
                comparison,
                rows[:, :count],
                slopes[:, :count],
                rows[:, count:],
                slopes[:, count:],
                *shortfalls,
            ),
        )
        return expansion if self.order is None else self.order.added_to(expansion, *shortfalls)

    def resolution(self, value: Array) -> Array:
        rounding_bp = max(2e4 * float(jnp.finfo(value.dtype).eps), 1e-6)
        # Only a prior makes the minimum unique, and so worth finding to the last digit.
        relative = jnp.where(self.strength > 0, 0, RELATIVE_RESOLUTION)
        # Residuals r that are each off by ε change |r|² / 2 by about ε |r|, and |r| = √(2 value).
        return relative * value + rounding_bp * (jnp.sqrt(2 * value) + rounding_bp)

    def residuals(self, errors_bp: Float[Array, "starts q"]) -> Float[Array, "starts q"]:
        """Return the numbers whose squares are the weighted losses."""
        return weighted_residuals(errors_bp, self.quoted.weights[None], self.robust_bp)

    def _total(self, residuals: Array, points: Array, starts: Array) -> Array:
        pull = self.strength * (points - self.centre[None])
        squares = (residuals**2).sum(axis=1) + (pull**2).sum(axis=1)
        return squares / 2 + self.surprise[self.regimes[starts]]


def weighted_residuals(errors_bp: Values, weights: Values, robust_bp: Values) -> Values:
    """Return the numbers whose squares are the weighted losses."""
    xp = checks.namespace(errors_bp, weights, robust_bp)
    used = weights != 0
    errors = xp.where(used, errors_bp, 0)
    # The pseudo-Huber loss 2δ²(√(1 + e²/δ²) - 1) is e² times this, which is 1 at δ = ∞.
    softening = 2 / (1 + xp.sqrt(1 + (errors * (1 / robust_bp)) ** 2))
    return errors * xp.sqrt(softening * xp.where(used, weights, 1))
