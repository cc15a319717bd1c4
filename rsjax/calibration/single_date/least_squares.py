"""The objective of a fit to one curve of quotes."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion, Objective, value_and_jacobian
from rsjax.calibration.parameters.risk_order import RiskOrder, shortfalls_at
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.comparison import Comparison, QuotedCurve
from rsjax.checks import Values
from rsjax.claims.pools import PoolClaim
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import einsum
from rsjax.model.model import AbstractModel, Model
from rsjax.model.regimes import mean_over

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
        if not isinstance(self.model, AbstractModel):
            raise InputError(f"The prior's model is {shown(self.model)}. Give a Model.")
        check_basis_points("strength_bp", self.strength_bp)


def check_basis_points(field: str, value: object) -> float:
    """Return a setting that must be a positive number of basis points."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{field} is {shown(value)}. Give a positive number of basis points.")
    return float(value)


class Tolerance(NamedTuple):
    """The least gain in half a sum of squares that is worth pursuing.

    Attributes:
        relative: A share of the objective.
        absolute_bp: A change in the length of the vector of errors.
    """

    relative: Values
    absolute_bp: Values

    def at(self, value: Values) -> Values:
        """Return that gain at a value of the objective."""
        xp = checks.namespace(self, value)
        value = xp.where(xp.isfinite(value), value, 0)
        # If the length |r| = √(2 value) changes by ε, then |r|² / 2 changes by about ε |r|.
        return self.relative * value + self.absolute_bp * (xp.sqrt(2 * value) + self.absolute_bp)


class Details(NamedTuple):
    """What an evaluation keeps besides the objective.

    Attributes:
        residuals: The weighted errors, and then the pulls on any jumps that a prior holds.
        shortfalls_bp: How far each pair of named regimes is from being in order.
    """

    comparison: Comparison
    residuals: Float[Array, "starts rows"]
    jacobian: Float[Array, "starts rows p"]
    shortfalls_bp: Float[Array, "starts pairs"]
    shortfall_jacobian: Float[Array, "starts pairs p"]


class LeastSquares(Objective):
    """Half the sum of one curve's weighted squared errors, in basis points, and its prior's pull.

    Attributes:
        space: The models to choose from.
        quoted: The quotes.
        regimes: The current regime that each start assumes.
        probabilities: The regimes', if they are given in place of one regime.
        regime_penalty: The cost of assuming each current regime.
        robust_bp: The size past which an error counts linearly (the pseudo-Huber loss).
        centre: The point towards which the prior pulls.
        strength: How hard it pulls on each coordinate: 0 without a prior.
        holds_jumps: Whether the prior also holds the quotes' jumps between regimes at the centre's.
        order: The order of risk that named regimes keep.
    """

    space: ParameterSpace
    quoted: QuotedCurve
    regimes: Int[Array, " starts"]
    probabilities: Float[Array, " n"] | None
    regime_penalty: Float[Array, " n"]
    robust_bp: Float[Values, ""]
    centre: Float[Array, " p"]
    strength: Float[Array, " p"]
    holds_jumps: bool = eqx.field(static=True)
    order: RiskOrder | None
    tolerance: Tolerance

    @property
    def box(self) -> tuple[Array, Array]:
        return self.space.box

    @property
    def starts_at_once(self) -> int:
        # Pools are priced one after another, so a group's spare places would be wasted work.
        on_pool = any(isinstance(each.claim, PoolClaim) for each in self.quoted.conventions)
        return 1 if on_pool else super().starts_at_once

    def prepared(self) -> "LeastSquares":
        return dataclasses.replace(self, quoted=self.quoted.prepared(self.space.model))

    def resolution(self, value: Array) -> Array:
        return self.tolerance.at(value)

    def value(self, point: Array, start: Array) -> Array:
        starts = jnp.asarray(start)[None]
        value = self._total(self.evaluate(point[None], starts)[0], point[None], starts)[0]
        if self.order is None:
            return value
        return value + self.order.cost(self.order.shortfalls_bp(self.space.model_at(point)))

    def expand(self, points: Array, starts: Array) -> Expansion:
        evaluated = value_and_jacobian(lambda points: self.evaluate(points, starts), points)
        (residuals, comparison), (jacobian, _) = evaluated
        return self.expansion(points, starts, comparison, residuals, jacobian)

    def evaluate(
        self, points: Float[Array, "starts p"], starts: Int[Array, " starts"]
    ) -> tuple[Float[Array, "starts rows"], Comparison]:
        """Price all starts as one batch, which is several times faster than a `vmap` over them."""
        if not self.holds_jumps:
            return self.compare(self.quoted.values(jax.vmap(self.space.model_at)(points)), starts)
        with_centre = jnp.concatenate([points, self.centre[None]])
        values = self.quoted.values(jax.vmap(self.space.model_at)(with_centre))
        jumps = jax.vmap(self.quoted.jumps, 1)(values)
        pulls = self.strength.max() * (jumps[:-1] - jumps[-1:]) / USUAL_JUMP_MOVE
        residuals, comparison = self.compare([part[:, :-1] for part in values], starts)
        return jnp.hstack([residuals, pulls]), comparison

    def compare(
        self, values: Sequence[Float[Array, "parts starts *claims n"]], starts: Array
    ) -> tuple[Float[Array, "starts q"], Comparison]:
        """Return the weighted errors of prices in every regime, and how they compare."""

        def in_regime(values: Sequence[Array], regime: Array) -> Comparison:
            if self.probabilities is None:
                return self.quoted.compare([part[..., regime] for part in values])
            return self.quoted.compare([mean_over(part, self.probabilities) for part in values])

        comparison = jax.vmap(in_regime, (1, 0))(values, self.regimes[starts])
        weights = self.quoted.weights[None]
        return weighted_residuals(comparison.errors_bp, weights, self.robust_bp), comparison

    def expansion(
        self,
        points: Array,
        starts: Array,
        comparison: Comparison,
        residuals: Float[Array, "starts rows"],
        jacobian: Float[Array, "starts rows p"],
    ) -> Expansion:
        """Return the objective to second order, given the residuals r and their Jacobian J."""
        pull = self.strength[None] ** 2
        shortfalls = shortfalls_at(self.order, self.space, points)
        # The gradient is Jᵀr + s²(x - x₀), and the Gauss-Newton curvature is JᵀJ + s²I.
        expansion = Expansion(
            points,
            self._total(residuals, points, starts),
            einsum("sqp,sq->sp", jacobian, residuals) + pull * (points - self.centre[None]),
            einsum("sqp,sqr->spr", jacobian, jacobian) + jnp.diag(pull[0])[None],
            Details(comparison, residuals, jacobian, *shortfalls),
        )
        return expansion if self.order is None else self.order.added_to(expansion, *shortfalls)

    def _total(self, residuals: Array, points: Array, starts: Array) -> Array:
        pull = self.strength[None] * (points - self.centre[None])
        squares = (residuals**2).sum(axis=1) + (pull**2).sum(axis=1)
        return squares / 2 + self.regime_penalty[self.regimes[starts]]


def rmse(errors_bp: Values, used: Values, axis: int | tuple[int, ...] | None = -1) -> Values:
    """Return the root mean square of the errors that were used, or NaN if none was."""
    xp = checks.namespace(errors_bp, used)
    count = xp.broadcast_to(used, errors_bp.shape).sum(axis)
    squares = (xp.where(used, errors_bp, 0) ** 2).sum(axis)
    return xp.where(count > 0, xp.sqrt(squares / xp.maximum(count, 1)), np.nan)


def weighted_residuals(errors_bp: Values, weights: Values, robust_bp: Values) -> Values:
    """Return the numbers whose squares are the weighted losses."""
    xp = checks.namespace(errors_bp, weights, robust_bp)
    used = weights != 0
    errors = xp.where(used, errors_bp, 0)
    # The pseudo-Huber loss 2δ²(√(1 + e²/δ²) - 1) is e² times this, which is 1 at δ = ∞.
    softening = 2 / (1 + xp.sqrt(1 + (errors * (1 / robust_bp)) ** 2))
    return errors * xp.sqrt(softening * xp.where(used, weights, 1))
