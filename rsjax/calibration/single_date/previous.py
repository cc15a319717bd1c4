"""Going on from an earlier fit: its prior, its regime, and what has moved since."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Float

from rsjax import checks
from rsjax.calibration.parameters.free import FreeParameters
from rsjax.calibration.quotes.many_curves import QuotedCurves
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.outcome import Moves, Outcome
from rsjax.calibration.single_date.record import Request, SavedFit
from rsjax.calibration.single_date.task import Task
from rsjax.calibration.stacks import on_host, repeat_while, stack
from rsjax.checks import Values
from rsjax.errors import InputError, shown
from rsjax.model.coefficients import array_of, with_array, with_curve, with_profile
from rsjax.model.model import AbstractModel, Model, market_of
from rsjax.model.rate_matrix import with_diagonal
from rsjax.model.regimes import probabilities_of

STRONGEST = 2.0
"""The strength that is tried first, in units of the quotes' noise."""

HALVINGS = 8
COST_SHARE, MOST_COST_BP = 0.3, 2.3
"""What steadiness may add to the RMSE: this share of the noise, and no more than this."""

LEAST_NOISE_BP = 0.1
CHANCE_OF_A_SWITCH = 0.01


class Previous(NamedTuple):
    """An earlier fit of each curve. `request` is None for a model file that has no record.

    Attributes:
        current: The probabilities with which it priced.
        believed: Those that its quotes gave each regime.
    """

    models: Model
    current: Float[Values, "*curves n"]
    believed: Float[Values, "*curves n"]
    request: Request | None

    @classmethod
    def of(cls, previous: Any, model: AbstractModel) -> "Previous":
        """Check the argument of `calibrate`."""
        if not isinstance(previous, Fit | SavedFit):
            raise InputError(f"previous is {shown(previous)}. Give a Fit, or what load_fit reads.")
        regimes = previous.model.regimes
        if regimes != model.regimes:
            raise InputError(
                f"The previous fit has {regimes} regimes, and the model {model.regimes}. Start "
                "from the previous fit's model, or fit afresh."
            )
        earlier, names = market_of(previous.model).names, market_of(model).names
        if earlier and names and earlier != names and set(earlier) == set(names):
            raise InputError(
                f"The previous fit lists its regimes as {', '.join(earlier)}, and the model as "
                f"{', '.join(names)}. Start from the previous fit's model, or fit afresh."
            )
        regime = np.full(regimes, 1 / regimes) if previous.regime is None else previous.regime
        current = probabilities_of(regime, regimes)
        if isinstance(previous, Fit):
            return cls(previous.model, current, previous.probabilities, previous._request)
        record = previous.record
        believed = np.array(record.probabilities) if record else current
        return cls(previous.model, current, believed, record and record.request)

    def stacked(self, batch: tuple[int, ...]) -> "Previous":
        """Return it with one entry for each of today's curves."""
        own = self.models.batch_shape
        if checks.common_shape(previous=own, curves=batch) != batch:
            raise InputError(f"previous has {own} curves. Give one fit, or one for each curve.")
        return Previous(*stack(self[:3], own, batch), self.request)


def starting_from(previous: Previous, models: Model, free_parameters: FreeParameters) -> Model:
    """Return the models with the earlier values of what is free, where those are numbers."""
    for field in {entry.field for entry in free_parameters.entries}:
        own = array_of(models, field)
        earlier = array_of(previous.models, field)
        if earlier is None or earlier.shape != own.shape:
            raise InputError(
                f"The previous fit's {field} does not match the model's. Start from its model. A "
                'piecewise exact fit cannot be gone on from: use exact="hazard".'
            )
        free: Values = np.zeros(own.shape, bool)
        for place in (entry.place for entry in free_parameters.entries if entry.field == field):
            free[(..., *place)] = True
        xp = checks.namespace(own, earlier)
        values = xp.where(free & xp.isfinite(earlier), earlier, own)
        models = with_array(
            models, field, with_diagonal(values) if field == "generator" else values
        )
    return models


def steadied(
    task: Task, previous: Previous, fit: Callable[[Task], Outcome]
) -> tuple[Task, Outcome]:
    """Return the task with a cost of changing regime, and a prior unless it has the user's own.

    Today's quotes, fitted alone, show their noise σ. A regime then costs σ² times minus the
    logarithm of its chance, as in Bayes's rule. The prior is the strongest that costs little beside
    the noise (Morozov's discrepancy principle), so it holds while the market is calm and gives way
    when it is not. It also holds the jumps between regimes, which the quotes hardly see. Strengths
    are powers of 2, which a small change in the quotes leaves as they are.

    The fit of the quotes alone comes second. It counts as interrupted if any of these fits was.
    """
    fixed = on_host(lax.stop_gradient(task))
    alone = on_host(fit(fixed._replace(strength_bp=0 * task.strength_bp)))
    xp = checks.namespace(alone, previous.believed)
    noise = xp.fmax(alone.noise_bp, LEAST_NOISE_BP)
    regimes = task.models.regimes
    believed = xp.nan_to_num(lax.stop_gradient(previous.believed), nan=1 / regimes)
    chances = (1 - CHANCE_OF_A_SWITCH) * believed + CHANCE_OF_A_SWITCH / regimes
    surprise = xp.log(chances.max(axis=1, keepdims=True) / chances) * noise[:, None] ** 2
    stopped = checks.is_concrete(alone) and alone.interrupted.any()
    if stopped or task.strength_bp.any() or not task.free_parameters.entries:
        return task._replace(surprise=surprise), alone
    allowed = alone.rmse_bp + xp.minimum(COST_SHARE * noise, MOST_COST_BP)

    def weakened(state: tuple) -> tuple:
        count, strength, *_ = state
        found = on_host(fit(fixed._replace(strength_bp=strength, surprise=surprise)))
        costly = (found.rmse_bp > allowed) & ~found.interrupted.any()
        return count + 1, xp.where(costly, strength / 2, strength), costly.any(), found.interrupted

    first = (0, 2 ** xp.round(xp.log2(STRONGEST * noise)), np.True_, alone.interrupted)
    state = repeat_while(
        lambda state: (state[0] < HALVINGS) & state[2], weakened, first, fixed, surprise
    )
    _, strength, _, interrupted = state
    alone = alone._replace(interrupted=interrupted, converged=alone.converged & ~interrupted)
    return task._replace(strength_bp=strength, surprise=surprise), alone


def moves_since(
    previous: Previous, curves: QuotedCurves, outcome: Outcome, current: Values, profiled: bool
) -> Moves:
    """Change the earlier model into today's a part at a time, and see each quote move."""

    def errors(models: Model, *views: Values) -> np.ndarray:
        trials = jax.tree.map(lambda leaf: leaf[:, None], on_host(models))
        found = curves.compare(trials, np.stack(views, axis=1)[:, None])
        return np.asarray(found.errors_bp)[:, 0].swapaxes(0, 1)

    def smooth(models: Model) -> Model:
        return with_profile(models, None) if profiled else models

    earlier = smooth(previous.models)
    [start] = errors(earlier, previous.current)
    [on_todays_curve] = errors(with_curve(earlier, outcome.model.curve), previous.current)
    in_old_regime, today = errors(smooth(outcome.model), previous.current, current)
    profile = 0 * start
    if profiled:
        before = errors(previous.models, previous.current)[0] - start
        profile = np.asarray(outcome.comparison.errors_bp) - today - before
    parts = (
        on_todays_curve - start,
        in_old_regime - on_todays_curve,
        today - in_old_regime,
        profile,
    )
    return Moves(*(np.where(curves.quoted.present, part, np.nan) for part in parts))
