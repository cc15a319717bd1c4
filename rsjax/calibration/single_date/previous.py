"""Going on from an earlier fit: its prior, its regime, and what has moved since."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.calibration.parameters.free import FreeParameters
from rsjax.calibration.quotes.many_curves import QuotedCurves
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.outcome import Moves, Outcome
from rsjax.calibration.single_date.record import Request, SavedFit
from rsjax.calibration.single_date.task import Task
from rsjax.calibration.stacks import on_host, stack
from rsjax.checks import Values
from rsjax.errors import InputError, shown
from rsjax.model.coefficients import array_of, with_array, with_curve, with_profile
from rsjax.model.model import Model
from rsjax.model.rate_matrix import with_diagonal
from rsjax.model.regimes import probabilities_of

USUAL_MOVE = 1.6
"""The change between fits, in a parameter's logarithm, that is as likely as the quotes' noise."""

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
    def of(cls, previous: Any, model: Model) -> "Previous":
        """Check the argument of `calibrate`."""
        if not isinstance(previous, Fit | SavedFit):
            raise InputError(f"previous is {shown(previous)}. Give a Fit, or what load_fit reads.")
        regimes = previous.model.regimes
        if regimes != model.regimes:
            raise InputError(
                f"The previous fit has {regimes} regimes, and the model {model.regimes}. Start "
                "from the previous fit's model, or fit afresh."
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


def steadied(task: Task, previous: Previous, alone: Outcome, *, pulled: bool) -> Task:
    """Return the task with a prior and a cost of changing regime, both in units of the noise.

    With noise σ in the quotes, σ² times minus the logarithm of the posterior is the sum of squares
    over 2, plus (σ / `USUAL_MOVE`)² times the squared move over 2, less σ² log(regime's chance).
    The noise is that of today's quotes fitted `alone`, so a prior that is `pulled` against cannot
    make itself stronger. One that the user gave is kept.
    """
    xp = checks.namespace(alone, previous.believed)
    noise = xp.fmax(jax.lax.stop_gradient(alone.noise_bp), LEAST_NOISE_BP)
    regimes = task.models.regimes
    believed = xp.nan_to_num(previous.believed, nan=1 / regimes)
    chances = (1 - CHANCE_OF_A_SWITCH) * believed + CHANCE_OF_A_SWITCH / regimes
    surprise = xp.log(chances.max(axis=1, keepdims=True) / chances) * noise[:, None] ** 2
    strength = task.strength_bp if pulled else noise / USUAL_MOVE
    return task._replace(strength_bp=strength, surprise=surprise)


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
