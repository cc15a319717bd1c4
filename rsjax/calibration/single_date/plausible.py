"""The models that fit the quotes about as well as a fit does, and differ most in regime risk.

They are those whose sum of squares is within σ²t² of the fit's, with σ the quotes' noise and t
Student's quantile. The range of any one figure over them is its profile-likelihood interval. Each
of some walkers pushes one quote's value in another regime up or down, to the edge of that set. With
the gradient g and the Gauss-Newton matrix H of half the squares, and the figure's gradient a, the
step is H⁻¹(μa - g), for the μ at which the quadratic model meets the edge.
"""

import jax
import numpy as np

from rsjax import checks
from rsjax.calibration.single_date.bootstrap import bootstrap
from rsjax.calibration.single_date.calibrate import Calibration
from rsjax.calibration.single_date.explanation.findings import EXACT_MISFIT_BP
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.trials import (
    Slopes,
    Trials,
    held_at_bounds,
    shortened,
    without_held,
)
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.errors import InputError, shown
from rsjax.model.model import Model, member
from rsjax.model.regimes import probabilities_of

WALKERS = 32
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
    if not isinstance(fit, Fit) or fit._layout.batch or not checks.is_concrete(fit):
        raise InputError(f"fit is {shown(fit)}. Give one curve's Fit, from outside jit and grad.")
    if not 0 < level < 1:
        raise InputError(f"level is {level!r}. Give a probability, such as 0.95.")
    if not fit.parameters or fit.status == "invalid" or fit._request.shared:
        raise InputError(
            "No other model can be weighed against this fit: nothing was free, or its quotes were "
            "not usable or not its own alone. The quotes then do not determine its regime risk."
        )
    task, layout, *_ = Calibration.again(fit)
    trials = Trials.of(task, layout)
    curve = trials.curves
    # Walkers go to very fast chains, which a batch's shared table would leave to slow fallbacks.
    trials = trials._replace(curves=curve._replace(common=(None,) * len(curve.common)))
    regimes = task.models.regimes
    current = probabilities_of(fit.regime, regimes)
    views = np.vstack([current, np.eye(regimes)])[None]
    at = trials.at(np.repeat(trials.origins, WALKERS, axis=1), views)
    spare = int((trials.curves.quoted.weights > 0).sum()) - fit.rank
    from scipy.special import stdtrit  # Slow to import, and few runs need it.

    quantile = stdtrit(spare if spare > 0 else 1e6, (1 + level) / 2)
    room = (max(float(fit._outcome.noise_bp), LEAST_NOISE_BP) * quantile) ** 2
    aims = _aims(current, np.asarray(fit._outcome.maturities), trials.curves.quoted.weights[0] > 0)
    models = member(on_host(trials.models(_walk(trials, at, views, aims, room))), 0)
    if fit._request.exact == "hazard":
        curves = curve.some(np.zeros(WALKERS, int))
        models, comparison = bootstrap(models, curves, np.tile(current, (WALKERS, 1)))
        excess = abs(np.asarray(comparison.errors_bp)) - abs(fit._outcome.comparison.errors_bp)
        close = ~((excess > EXACT_MISFIT_BP) & fit._outcome.used).any(axis=1)
        models = member(on_host(models), np.where(close, np.arange(WALKERS), close.argmax()))
    return jax.tree.map(checks.as_array, models)


def _aims(current: np.ndarray, maturities: np.ndarray, used: Values) -> np.ndarray:
    """Return each walker's weights on the errors in each view: another regime's, less today's."""
    others = np.flatnonzero(current < 1) if len(current) > 1 else np.zeros(1, int)
    quotes = np.flatnonzero(used)[np.argsort(maturities[used])]
    count = -(-WALKERS // (2 * len(others)))
    chosen = quotes[np.linspace(len(quotes) - 1, 0, count).round().astype(int)]
    aims = np.zeros((WALKERS, 1 + len(current), len(used)))
    for walker, (quote, regime, side) in zip(
        range(WALKERS), np.ndindex(count, len(others), 2), strict=False
    ):
        aims[walker, np.array([0, 1 + others[regime]]), chosen[quote]] = (
            np.array([1, -1]) * (-1) ** side
        )
    return aims


def _walk(
    trials: Trials, at: Slopes, views: np.ndarray, aims: np.ndarray, room: float
) -> np.ndarray:
    """Return the point at which each walker's figure is greatest, within the room."""

    def squares(at: Slopes) -> np.ndarray:
        return (at.residuals**2).sum(axis=-1)

    def figures(at: Slopes) -> Values:
        return (at.comparison.errors_bp * aims).sum(axis=(-2, -1))

    edge = squares(at) + room
    reach = np.full((1, WALKERS, 1), 0.5)

    def moved(at: Slopes, pushed: bool) -> Slopes:
        jacobian = np.nan_to_num(at.jacobian)
        gradient = np.einsum("...qp,...q->...p", jacobian, np.nan_to_num(at.residuals))
        aim = np.nan_to_num((at.error_slopes * aims[..., None]).sum(axis=(-3, -2)))
        # Where the quotes are blind, damping makes a step of the walker's reach cost the room.
        plain = jacobian.swapaxes(-1, -2) @ jacobian
        matrix = plain + (room / reach**2)[..., None] * np.eye(aim.shape[-1])
        held = np.zeros(aim.shape, bool)
        for _ in range(3):
            right = np.stack([gradient, aim], axis=-1) * ~held[..., None]
            down, along = np.moveaxis(np.linalg.solve(without_held(matrix, held), right), -1, 0)
            left = edge - 0.02 * room - squares(at) + (gradient * down).sum(axis=-1)
            cost = np.einsum("...p,...pq,...q->...", along, plain, along)
            push = np.sqrt(np.maximum(np.nan_to_num(left), 0) / np.maximum(cost, 1e-300))
            step = shortened(push[..., None] * along, reach) * pushed - down
            held |= held_at_bounds(trials, at.points, -step)
        points = np.clip(at.points + shortened(step * ~held, 2.0), trials.lower, trials.upper)
        return trials.at(points, views)

    for _ in range(ROUNDS):
        trial = moved(at, pushed=True)
        for _ in range(CORRECTIONS):
            outside = squares(trial) > edge
            trial = moved(trial, pushed=False).where(outside, trial) if outside.any() else trial
        better = (squares(trial) <= edge) & (figures(trial) > figures(at))
        at = trial.where(better, at)
        reach = np.clip(reach * np.where(better, 1.5, 0.4)[..., None], 1e-4, 1.5)
    return at.points
