"""Starting from an earlier fit: its prior, its regime, and what has moved since."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.calibration.parameters.free import FreeParameters
from rsjax.calibration.single_date.bootstrap import with_standard_profile
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.outcome import Moves, Outcome
from rsjax.calibration.single_date.portfolios import issuers_in
from rsjax.calibration.single_date.problem import (
    USUALLY_FREE,
    Problem,
    Settings,
    with_padded_curve,
)
from rsjax.calibration.single_date.record import Request, SavedFit
from rsjax.calibration.stacks import on_host, repeat_while, stack, without_derivatives
from rsjax.checks import Values
from rsjax.cycle.migration import Migration
from rsjax.errors import InputError, shown
from rsjax.model.coefficients import array_of, with_array, with_curve, with_profile
from rsjax.model.model import AbstractModel, Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_matrix import with_diagonal
from rsjax.model.regimes import probabilities_of

STRONGEST = 2.0
"""The strength that is tried first, in units of the quotes' noise."""

HALVINGS = 8
COST_SHARE = 0.3
MOST_COST_BP = 2.3
"""What steadiness may add to the RMSE: this share of the noise, and no more than this."""

LEAST_NOISE_BP = 0.1
CHANCE_OF_A_SWITCH = 0.01


class Previous(NamedTuple):
    """An earlier fit of each curve. `request` is None for a model file that has no record.

    Attributes:
        current: The probabilities with which it priced.
        posterior: Those that its quotes gave each regime.
    """

    models: Model
    current: Float[Values, "*curves n"]
    posterior: Float[Values, "*curves n"]
    request: Request | None

    @classmethod
    def of(cls, previous: Any, model: AbstractModel, portfolio: Portfolio | None) -> "Previous":
        """Check the argument of `calibrate`."""
        if not isinstance(previous, Fit | SavedFit) or isinstance(previous.model, Migration):
            raise InputError(
                f"previous is {shown(previous)}. Give a Fit, or what load_fit reads from its file."
            )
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
        given = previous.model
        models = issuers_in(given)
        if portfolio and models is not given and given.names != portfolio.names:
            raise InputError(
                "The previous fit's issuers are not those of the portfolio, in the same order. "
                "Start from the previous fit's model, or fit afresh."
            )
        regime = np.full(regimes, 1 / regimes) if previous.regime is None else previous.regime
        current = probabilities_of(regime, regimes)
        if isinstance(previous, Fit):
            return cls(models, current, previous.probabilities, previous._request)
        record = previous.record
        posterior = np.array(record.probabilities) if record else current
        return cls(models, current, posterior, record and record.request)

    def as_defaults(self, settings: Settings) -> Settings:
        """Return the settings, with the earlier fit's `free` and `bounds` unless they are given."""
        if self.request is None:
            return settings
        return dataclasses.replace(
            settings,
            free=self.request.free if settings.free is USUALLY_FREE else settings.free,
            bounds=self.request.limits if settings.bounds is None else settings.bounds,
        )

    def stacked(self, batch: tuple[int, ...]) -> "Previous":
        """Return it with one entry for each of today's curves."""
        own = self.models.batch_shape
        if checks.common_shape(previous=own, curves=batch) != batch:
            raise InputError(f"previous has {own} curves. Give one fit, or one for each curve.")
        return self._replace(
            models=with_padded_curve(stack(self.models, own, batch)),
            current=stack(self.current, self.current.shape[:-1], batch),
            posterior=stack(self.posterior, self.posterior.shape[:-1], batch),
        )


def continued(problem: Problem, previous: Previous) -> Problem:
    """Return the problem that starts from the earlier fit, and without a prior is pulled to it."""
    models = _starting_from(previous, problem.models, problem.free_parameters)
    problem = problem._replace(
        models=models,
        priors=problem.priors if problem.strength_bp.any() else with_curve(models, None),
        order=problem.order and problem.order.with_ties_broken_by(models),
    )
    return problem if problem.is_joint else problem.holding_jumps()


def _starting_from(previous: Previous, models: Model, free_parameters: FreeParameters) -> Model:
    """Return the models with the earlier values of what is free, where those are numbers."""
    for field in {entry.field for entry in free_parameters.entries}:
        own = array_of(models, field)
        earlier = array_of(previous.models, field)
        if earlier is None or earlier.shape != own.shape:
            raise InputError(
                f"The previous fit's {field} does not match the model's. Start from its model. A "
                'fit with exact=True cannot be passed as previous: use exact="hazard".'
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
    problem: Problem, previous: Previous, fit: Callable[[Problem], Outcome]
) -> tuple[Problem, Outcome]:
    """Return the problem with a cost of changing regime, and a prior unless it has the user's own.

    Today's quotes, fitted alone, show their noise σ. A regime then costs σ² times minus the
    logarithm of its chance, as in Bayes's rule. The prior is the strongest that costs little beside
    the noise (Morozov's discrepancy principle), so it holds while the market is calm and gives way
    when it is not. It also holds the jumps between regimes, which the quotes hardly see. Strengths
    are powers of 2, which a small change in the quotes leaves as they are.

    The fit of the quotes alone comes second. It counts as interrupted if any of these fits was.
    """
    fixed = without_derivatives(problem)
    alone = on_host(fit(fixed._replace(strength_bp=0 * problem.strength_bp)))
    xp = checks.namespace(alone, previous.posterior)
    noise = xp.fmax(alone.noise_bp, LEAST_NOISE_BP)
    regimes = problem.models.regimes
    posterior = xp.nan_to_num(without_derivatives(previous.posterior), nan=1 / regimes)
    chances = (1 - CHANCE_OF_A_SWITCH) * posterior + CHANCE_OF_A_SWITCH / regimes
    penalty = xp.log(chances.max(axis=1, keepdims=True) / chances) * noise[:, None] ** 2
    stopped = checks.is_concrete(alone) and alone.interrupted.any()
    if stopped or problem.strength_bp.any() or not problem.free_parameters.entries:
        return problem._replace(regime_penalty=penalty), alone
    allowed = alone.rmse_bp + xp.minimum(COST_SHARE * noise, MOST_COST_BP)

    def weakened(state: tuple) -> tuple:
        count, strength, *_ = state
        found = on_host(fit(fixed._replace(strength_bp=strength, regime_penalty=penalty)))
        costly = (found.rmse_bp > allowed) & ~found.interrupted.any()
        return count + 1, xp.where(costly, strength / 2, strength), costly.any(), found.interrupted

    first = (0, 2 ** xp.round(xp.log2(STRONGEST * noise)), np.True_, alone.interrupted)
    state = repeat_while(
        lambda state: (state[0] < HALVINGS) & state[2], weakened, first, fixed, penalty
    )
    _, strength, _, interrupted = state
    alone = alone._replace(interrupted=interrupted, converged=alone.converged & ~interrupted)
    return problem._replace(strength_bp=strength, regime_penalty=penalty), alone


def moves_since(previous: Previous, problem: Problem, outcome: Outcome, current: Values) -> Moves:
    """Change the earlier model into today's a part at a time, and see each quote move."""
    profiled = problem.request.exact == "hazard"

    def errors(models: Model, probabilities: Values = previous.current) -> Values:
        return problem.quotes.compare(models, probabilities).errors_bp

    def smooth(models: Model) -> Model:
        return with_profile(models, None) if profiled else models

    earlier = smooth(previous.models)
    start = errors(earlier)
    on_todays_curve = errors(with_curve(earlier, outcome.model.curve))
    in_old_regime = errors(smooth(outcome.model))
    today = errors(smooth(outcome.model), current)
    by_profile = 0 * start
    if profiled:
        profiled_start = errors(with_standard_profile(previous.models))
        by_profile = (outcome.comparison.errors_bp - today) - (profiled_start - start)
    moves = Moves(
        curve=on_todays_curve - start,
        parameters=in_old_regime - on_todays_curve,
        regime=today - in_old_regime,
        profile=by_profile,
    )
    return Moves(*(np.where(outcome.market.present, part, np.nan) for part in moves))
