"""Fitting a model to market prices."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import optax

from rsjax import checks
from rsjax.calibration.optimize.search import (
    MARQUARDT,
    Progress,
    Search,
    check_settings,
    stage,
    stepper_for,
)
from rsjax.calibration.parameters.free import Bounds
from rsjax.calibration.quotes.arrangement import BidAsk, Claims, check_prices
from rsjax.calibration.single_date import exact as exact_fit
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import Prior
from rsjax.calibration.single_date.minimise import minimise
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.portfolios import refuse_empty_tranches, unpack, with_issuers
from rsjax.calibration.single_date.previous import Previous, continued, moves_since, steadied
from rsjax.calibration.single_date.problem import USUALLY_FREE, Problem, Settings
from rsjax.calibration.single_date.record import SavedFit
from rsjax.checks import Numbers, Values
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.model.coefficients import with_curve
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import probabilities_of


def calibrate(
    model: Model | Portfolio,
    claims: Claims,
    prices: Numbers,
    *,
    free: str | Iterable[str] = USUALLY_FREE,
    regime: int | str | Numbers | None = None,
    optimizer: optax.GradientTransformation | None = None,
    bounds: Bounds | None = None,
    weights: Numbers | BidAsk | None = None,
    robust_bp: float | None = None,
    prior: Prior | None = None,
    exact: bool | str = False,
    search: Search = Search(),  # noqa: B008 (it is frozen)
    progress: Progress | None = None,
    shared: str | Iterable[str] = (),
    previous: Fit | SavedFit | None = None,
    issuer: Any = None,
) -> Fit:
    """Find the model that best reprices the quotes, and say how much of it they determine.

    Each error e is the model's quote less the market's, in basis points: of continuously compounded
    yield for bonds, of par spread for default swaps, of volatility for options, and otherwise of
    price. Within the bounds, the fit minimises the weighted least squares

        ½ Σ w ρ(e) + ½ s² |x - x₀|².

    The weights w are scaled to a mean of 1. ρ(e) is e², or with `robust_bp` = δ the pseudo-Huber
    loss 2δ² (√(1 + e²/δ²) - 1). The last term is the `Prior`'s, and is 0 without one.

    The search is Levenberg-Marquardt from many seeded starts, so the same input gives the same
    answer. `jax.grad` differentiates through the fit, by the implicit function theorem.

    Regimes that have names keep the order of risk that they have in `model`, and a warning says so
    if another order would fit better.

    Args:
        model: The first start, and the values of whatever is not free. A `Portfolio` is fitted to
            tranches, and its "shock" may be free, or with `issuer` to its issuers' own claims.
        claims: A claim, or a sequence of claims of any kinds.
        prices: What `price` should give for them in the current regime: dirty prices per unit of
            face value, swaps' upfronts or options' premiums. The shape is (*curves, *claims), with
            a sequence of arrays for a sequence of claims. NaN is a missing quote. Leading axes,
            here or in `model`, are independent curves.
        free: The fields to fit, such as "hazard", or single entries, such as "generator[0,1]".
        regime: The current regime, by number or name, or a probability for each. None infers it.
        optimizer: Any optax optimiser, in place of Levenberg-Marquardt.
        bounds: (lower, upper) for fields or entries. None is no limit, and equal bounds fix.
        weights: The weights of the squared errors, arranged like `prices`, or a `BidAsk`.
        robust_bp: The size past which an error counts linearly, so that an outlier pulls less.
        prior: A model towards which to pull the fit.
        exact: With "hazard", go on to the hazard `Profile` that reprices every quote, and `free`
            may be (). With True, go on to a `PiecewiseGenerator` that does.
        search: The number of starts, the most steps and the seed.
        progress: Called now and then with the fraction done and the best RMSE so far.
        shared: Free fields that all the curves have in common. They then share the regime too.
        previous: An earlier fit, or what `load_fit` reads. It gives the start, the likely regime,
            a prior as strong as the quotes' noise calls for, and the defaults of `free` and
            `bounds`. `model` still gives the curve and what is fixed.
        issuer: Shaped like the claims: the issuer of each, by number or name. It is one of a
            `Portfolio`'s, or an entry of a batch of models with one axis. Each issuer is a curve,
            and may have any number of claims. A portfolio's issuers share the regime and every
            field but "hazard", "loss" and "hazard_profile", and the fitted model is a portfolio.

    Returns:
        A `Fit`, with the model, its errors and its diagnostics.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> prices = [0.9556, 0.7568, 0.5498]
        >>> fit = rs.calibrate(model, bonds, prices, regime=0)
        >>> fit.converged, round(fit.rmse_bp, 1)
        (True, 5.7)
        >>> [round(float(rate), 2) for rate in fit.model.generator[0]]
        [-0.57, 0.57]

    References:
        J. E. Dennis, D. M. Gay and R. E. Welsch (1981), "An Adaptive Nonlinear Least-Squares
        Algorithm", ACM Transactions on Mathematical Software 7, for the secant correction.
    """
    settings = Settings(
        free=free,
        regime=regime,
        optimizer=optimizer,
        bounds=bounds,
        weights=weights,
        robust_bp=robust_bp,
        prior=prior,
        exact=exact,
        search=search,
        progress=progress,
        shared=shared,
        previous=previous,
        issuer=issuer,
    )
    return fit_quotes(model, claims, prices, settings)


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
        warn("The calibration was interrupted. This is the best fit so far.", AccuracyWarning)
    elif checks.is_concrete(outcome) and np.isnan(outcome.rmse_bp).all():
        check_prices(problem.quotes.given, problem.quotes.layout)
        raise InputError("No start gave finite errors. Check that the model prices these claims.")
    outcome = outcome._replace(model=with_curve(outcome.model, problem.curve))
    fit = Fit._of(problem, outcome, portfolio and with_issuers(portfolio, outcome, problem))
    if problem.request.exact == "hazard" and not problem.batch and _any(outcome.converged == 0):
        warn(fit.warnings[0], AccuracyWarning)
    return fit


def _any(flags: Values) -> bool:
    return checks.is_concrete(flags) and bool(np.asarray(flags).any())
