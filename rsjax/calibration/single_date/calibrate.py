"""The stages of a fit to one date's quotes, from its arguments to its result."""

import dataclasses
import functools
from typing import Any

import numpy as np
import optax

from rsjax import checks
from rsjax.calibration.optimize.search import (
    INTERRUPTED,
    MARQUARDT,
    NO_FINITE_START,
    Search,
    check_settings,
    stage,
    stepper_for,
)
from rsjax.calibration.quotes.arrangement import Claims, check_prices
from rsjax.calibration.single_date import exact as exact_fit
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.minimise import minimise
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.portfolios import refuse_empty_tranches, unpack, with_issuers
from rsjax.calibration.single_date.previous import Previous, continued, moves_since, steadied
from rsjax.calibration.single_date.problem import Problem, Settings
from rsjax.checks import Values
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.model.coefficients import with_curve
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import probabilities_of


def fit_quotes(
    model: Any, claims: Claims, prices: Any, settings: Settings, curve_of: np.ndarray | None = None
) -> Fit:
    """Do what `calibrate` does. `curve_of` assigns the quotes to a batch of models or of pools."""
    check_settings(settings.search, settings.progress)
    models, settings, issuers, portfolio = unpack(model, claims, settings)
    previous = None
    if settings.previous is not None:
        previous = Previous.of(settings.previous, models, portfolio)
        settings = previous.as_defaults(settings)
    problem = Problem.of(models, claims, prices, settings, curve_of if issuers is None else issuers)
    refuse_empty_tranches(problem)
    exact_fit.check(problem)
    if previous:
        previous = previous.stacked(problem.batch)
        problem = continued(problem, previous)
    return solve(problem, settings, previous, portfolio)


def solve(
    problem: Problem,
    settings: Settings,
    previous: Previous | None = None,
    portfolio: Portfolio | None = None,
) -> Fit:
    """Find the best fit, and then any model that reprices every quote."""
    optimizer = settings.optimizer
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer is {shown(optimizer)}. Give one such as optax.lbfgs().")
    if optimizer is not None and problem.is_joint:
        raise InputError(
            "Curves that share parameters need Gauss-Newton steps. Leave optimizer out."
        )
    stepper = MARQUARDT if optimizer is None else stepper_for(optimizer)
    exact = problem.request.exact
    stages = 1 + bool(previous) + (exact == "generator")

    def fit(problem: Problem, number: int, search: Search = settings.search) -> Outcome:
        return minimise(problem, search, stepper, stage(settings.progress, number, stages))

    if previous:
        problem, alone = steadied(problem, previous, functools.partial(fit, number=0))
        outcome = alone if _any(alone.interrupted) else fit(problem, 1)
        # The prior holds the regimes where they were, and would hide a better order.
        outcome = outcome._replace(unordered=alone.unordered)
    else:
        outcome = fit(problem, 0)
    current = problem.probabilities
    if current is None:
        current = probabilities_of(outcome.regime, problem.models.regimes)

    if exact == "generator" and not _any(outcome.interrupted):
        problem = exact_fit.piecewise_problem(problem, outcome)
        piecewise = fit(problem, stages - 1, dataclasses.replace(settings.search, starts=1))
        outcome = exact_fit.exact_outcome(outcome, piecewise)
    if exact == "hazard":
        outcome = exact_fit.with_exact_profile(problem, outcome, current)
    if previous and checks.is_concrete(outcome, previous, problem):
        outcome = outcome._replace(moves=moves_since(previous, problem, outcome, current))
    return _as_fit(problem, outcome, portfolio)


def _as_fit(problem: Problem, outcome: Outcome, portfolio: Portfolio | None) -> Fit:
    """Return the result in the user's terms, and say at once if it is not what was asked for."""
    if _any(outcome.interrupted):
        warn(INTERRUPTED, AccuracyWarning)
    elif checks.is_concrete(outcome) and np.isnan(outcome.rmse_bp).all():
        check_prices(problem.quotes.given, problem.quotes.layout)
        raise InputError(NO_FINITE_START)
    outcome = outcome._replace(model=with_curve(outcome.model, problem.curve))
    fit = Fit._of(problem, outcome, portfolio and with_issuers(portfolio, outcome, problem))
    if problem.request.exact == "hazard" and not problem.batch and _any(outcome.converged == 0):
        warn(fit.warnings[0], AccuracyWarning)
    return fit


def _any(flags: Values) -> bool:
    return checks.is_concrete(flags) and bool(np.asarray(flags).any())
