"""The models that fit the quotes about as well as a fit does, and differ most in regime risk.

They are those whose sum of squares is within σ²t² of the fit's, with σ the quotes' noise and t
Student's quantile. The range of any one figure over them is its profile-likelihood interval.

The target figures are the jumps of a few quotes from the current regime to each other one, with
either sign. Each is maximised over that set by sequential quadratic steps in a trust region. With
the gradient g and the Gauss-Newton matrix H of half the squares, and the figure's gradient a, the
step is H⁻¹(μa - g), for the μ at which the quadratic model meets the set's boundary.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.diagnostics import check_level
from rsjax.calibration.optimize.objective import value_and_jacobian
from rsjax.calibration.optimize.optimizers import active_bounds, shortened, without_held
from rsjax.calibration.quotes.arrangement import BidAsk
from rsjax.calibration.single_date.bootstrap import Steps, bootstrap
from rsjax.calibration.single_date.explanation.findings import EXACT_MISFIT_BP
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import LeastSquares
from rsjax.calibration.single_date.problem import Problem, Settings
from rsjax.calibration.single_date.starts import Region, Starts
from rsjax.calibration.stacks import on_host, select, stack
from rsjax.checks import Values
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.coefficients import with_curve
from rsjax.model.model import Model, member
from rsjax.model.regimes import probabilities_of

TARGETS = 32
ROUNDS = 40
CORRECTIONS = 2
LEAST_NOISE_BP = 0.05


def plausible_models(fit: Fit, level: float = 0.95) -> Model:
    """Return a batch of models that fit the quotes about as well, and span their regime risk.

    Give it to `book_risk` as `plausible`, for a range beside each jump. That is a confidence
    interval at about this `level`, if the model's form and its current regime are right and the
    errors are independent noise. Any prior is left out, so the range is what the quotes alone say.
    It is found by a search, and so may fall short for a claim that is unlike any that was quoted.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 2.0, 3.0, 5.0, 7.0, 10.0])
        >>> prices = [0.9581, 0.9085, 0.8579, 0.7605, 0.6718, 0.5551]
        >>> fit = rs.calibrate(model, bonds, prices, free=("generator", "hazard"), regime=0)
        >>> others = rs.plausible_models(fit)
        >>> risk = rs.book_risk(fit.model, rs.ZeroBond(5.0), 100, regime=0, plausible=others)
        >>> low, high = risk.jump_range[0, 1]
        >>> bool(low < risk.jump_to_regime[0, 1] < high < 0)
        True
    """
    if not isinstance(fit, Fit) or fit._batch or not checks.is_concrete(fit):
        raise InputError(f"fit is {shown(fit)}. Give one curve's Fit, from outside jit and grad.")
    check_level(level)
    if not fit.parameters or fit.status == "invalid" or fit._request.shared:
        raise InputError(
            "No other model can be weighed against this fit: nothing was free, or its quotes were "
            "not usable or not its own alone. The quotes then do not determine its regime risk."
        )
    problem = _without_prior(fit)
    [bucket] = problem.quotes.buckets
    starts = Starts.of(problem, bucket, count=1, seed=0)
    objective, region = member((starts.objectives, starts.region), 0)
    outcome = fit._outcome
    current = probabilities_of(fit.regime, fit.model.regimes)
    spare = int(outcome.used.sum()) - fit.rank
    from scipy.special import stdtrit  # Slow to import, and few runs need it.

    quantile = stdtrit(spare if spare > 0 else 1e6, (1 + level) / 2)
    allowance = (max(float(outcome.noise_bp), LEAST_NOISE_BP) * quantile) ** 2
    aims = _aims(current, bucket.quoted.maturities[0], objective.quoted.weights > 0)
    models = on_host(_models_at(objective, _maximise_figures(objective, region, aims, allowance)))
    if fit._request.exact == "hazard":
        rows = np.zeros(TARGETS, int)
        curves = bucket.quoted.some(rows)
        columns = bucket.columns[rows, : len(outcome.used)]
        steps = Steps.of(curves, columns)
        models, comparison = on_host(
            bootstrap(models, curves, steps, np.tile(current, (TARGETS, 1)))
        )
        excess = abs(comparison.errors_bp[:, columns[0]]) - abs(outcome.comparison.errors_bp)
        close = ~((excess > EXACT_MISFIT_BP) & outcome.used).any(axis=1)
        models = member(models, np.where(close, np.arange(TARGETS), close.argmax()))
    return jax.tree.map(checks.as_array, with_curve(models, stack(problem.curve, (1,), (TARGETS,))))


class _Position(NamedTuple):
    """Each target's point, with the weighted errors and its figure there, and their slopes."""

    points: Float[Values, "targets p"]
    residuals: Float[Values, "targets q"]
    figure: Float[Values, " walkers"]
    jacobian: Float[Values, "targets q p"]
    figure_slopes: Float[Values, "targets p"]

    @property
    def squares(self) -> Float[Values, " walkers"]:
        return (self.residuals**2).sum(axis=-1)


def _without_prior(fit: Fit) -> Problem:
    """Return one curve's problem once more, from its fitted model."""
    request = fit._request
    market = fit._outcome.market
    prices, weights, halves = map(fit._layout.split, market[:3])
    settings = Settings(
        free=request.free,
        regime=fit.regime,
        bounds=request.limits,
        weights=BidAsk([0 * half for half in halves], [2 * half for half in halves], weights),
        robust_bp=request.robust_bp,
        exact="hazard" if request.exact == "hazard" else False,
    )
    return Problem.of(fit.model, jax.tree.map(checks.as_array, fit._claims), prices, settings)


def _aims(current: Values, maturities: Values, used: Values) -> Float[np.ndarray, "targets n q"]:
    """Return each target's weights on the errors in each regime: another's, less the current's."""
    others = np.flatnonzero(current < 1) if len(current) > 1 else np.zeros(1, int)
    quotes = np.flatnonzero(used)[np.argsort(maturities[used])]
    count = -(-TARGETS // (2 * len(others)))
    chosen = quotes[np.linspace(len(quotes) - 1, 0, count).round().astype(int)]
    aims = np.zeros((TARGETS, len(current), len(used)))
    for aim, (quote, other, side) in zip(aims, np.ndindex(count, len(others), 2), strict=False):
        aim[:, chosen[quote]] = (-1) ** side * (current - np.eye(len(current))[others[other]])
    return aims


def _maximise_figures(
    objective: LeastSquares, region: Region, aims: Values, allowance: float
) -> np.ndarray:
    """Return the point at which each target's figure is greatest, within the allowance."""
    at = on_host(_position(objective, np.tile(region.origin, (TARGETS, 1)), aims))
    edge = at.squares + allowance
    reach = np.full((TARGETS, 1), 0.5)

    def moved(at: _Position, outwards: bool) -> _Position:
        jacobian, aim = np.nan_to_num(at.jacobian), np.nan_to_num(at.figure_slopes)
        gradient = np.einsum("wqp,wq->wp", jacobian, np.nan_to_num(at.residuals))
        # In a flat direction, the damping makes a step of the full reach cost the allowance.
        plain = jacobian.swapaxes(1, 2) @ jacobian
        matrix = plain + (allowance / reach**2)[..., None] * np.eye(aim.shape[-1])
        held = np.zeros(aim.shape, bool)
        for _ in range(3):  # Each pass holds the entries that the last would take past a bound.
            right = np.stack([gradient, aim], axis=-1) * ~held[..., None]
            down, along = np.moveaxis(np.linalg.solve(without_held(matrix, held), right), -1, 0)
            left = edge - 0.02 * allowance - at.squares + (gradient * down).sum(axis=-1)
            cost = np.einsum("wp,wpq,wq->w", along, plain, along)
            length = np.sqrt(np.maximum(np.nan_to_num(left), 0) / np.maximum(cost, 1e-300))
            step = shortened(length[:, None] * along, reach) * outwards - down
            held |= active_bounds(at.points, -step, region.lower, region.upper)
        points = np.clip(at.points + shortened(step * ~held), region.lower, region.upper)
        return on_host(_position(objective, points.astype(at.points.dtype), aims))

    for _ in range(ROUNDS):
        trial = moved(at, outwards=True)
        for _ in range(CORRECTIONS):
            outside = trial.squares > edge
            trial = select(outside, moved(trial, outwards=False), trial) if outside.any() else trial
        better = (trial.squares <= edge) & (trial.figure > at.figure)
        at = select(better, trial, at)
        reach = np.clip(reach * np.where(better, 1.5, 0.4)[:, None], 1e-4, 1.5)
    return at.points


@quick_jit
def _position(objective: LeastSquares, points: Array, aims: Array) -> _Position:
    objective = objective.prepared()
    quoted = objective.quoted

    def evaluate(points: Array) -> tuple[Array, Array]:
        values = quoted.values(_models_at(objective, points))
        errors = jax.vmap(jax.vmap(quoted.compare, -1), 1)(values).errors_bp
        residuals = objective.compare(values, jnp.zeros(len(points), int))[0]
        return residuals, jnp.where(aims != 0, aims * errors, 0).sum(axis=(1, 2))

    found, slopes = value_and_jacobian(evaluate, points)
    return _Position(points, *found, *slopes)


@functools.partial(quick_jit, options=UNOPTIMISED)
def _models_at(objective: LeastSquares, points: Array) -> Model:
    return jax.vmap(objective.space.model_at)(points)
