"""Fitting a model to market prices."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import optax

from rsjax import checks
from rsjax.calibration.optimize.search import (
    MARQUARDT,
    Progress,
    Search,
    Stepper,
    check_settings,
    stage,
    stepper_for,
)
from rsjax.calibration.parameters.free import Bounds, FreeParameters, resolve
from rsjax.calibration.quotes.arrangement import (
    USUAL_SPEED,
    BidAsk,
    Claims,
    QuoteLayout,
    arrange,
    check_prices,
)
from rsjax.calibration.single_date import exact as exact_fit
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import Prior, check_basis_points
from rsjax.calibration.single_date.response import Response, respond
from rsjax.calibration.single_date.task import UNKNOWN, Task, fit_curves
from rsjax.calibration.stacks import stack, unstack
from rsjax.checks import Numbers, Values
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.methods.chain.factored_series import Variants
from rsjax.model.coefficients import array_of, is_smooth
from rsjax.model.model import Model
from rsjax.model.regimes import as_regime


def calibrate(
    model: Model,
    claims: Claims,
    prices: Numbers,
    *,
    free: str | Iterable[str] = ("generator",),
    regime: int | str | Numbers | None = None,
    optimizer: optax.GradientTransformation | None = None,
    bounds: Bounds | None = None,
    weights: Numbers | BidAsk | None = None,
    robust_bp: float | None = None,
    prior: Prior | None = None,
    exact: bool = False,
    search: Search = Search(),  # noqa: B008 (it is frozen)
    progress: Progress | None = None,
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

    Args:
        model: The first start, and the values of whatever is not free.
        claims: A claim, or a sequence of claims of any kinds.
        prices: What `price` should give for them in the current regime: dirty prices per unit of
            face value, swaps' upfronts or options' premiums. The shape is (*curves, *claims), with
            a sequence of arrays for a sequence of claims. NaN is a missing quote. Leading axes,
            here or in `model`, are independent curves.
        free: The fields to fit, such as "hazard", or single entries, such as "generator[0,1]".
        regime: The current regime, by number or name. None infers it.
        optimizer: Any optax optimiser, in place of Levenberg-Marquardt.
        bounds: (lower, upper) for fields or entries. None is no limit, and equal bounds fix.
        weights: The weights of the squared errors, arranged like `prices`, or a `BidAsk`.
        robust_bp: The size past which an error counts linearly, so that an outlier pulls less.
        prior: A model towards which to pull the fit.
        exact: Go on to a `PiecewiseGenerator` that reprices every quote.
        search: The number of starts, the most steps and the seed.
        progress: Called now and then with the fraction done and the best RMSE so far.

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
    check_settings(search, progress)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer is {shown(optimizer)}. Give one such as optax.lbfgs().")
    calibration = Calibration.of(
        model, claims, prices, free, regime, bounds, weights, robust_bp, prior, exact
    )
    stepper = MARQUARDT if optimizer is None else stepper_for(optimizer)
    return calibration.run(search, stepper, progress)


class Calibration(NamedTuple):
    """A checked request for a fit. `purpose` is "plain", "prior" or "exact"."""

    task: Task
    layout: QuoteLayout
    purpose: str

    @classmethod
    def of(
        cls,
        model: Model,
        claims: Claims,
        prices: Numbers,
        free: str | Iterable[str],
        regime: int | str | Numbers | None,
        bounds: Bounds | None = None,
        weights: Numbers | BidAsk | None = None,
        robust_bp: float | None = None,
        prior: Prior | None = None,
        exact: bool = False,
    ) -> "Calibration":
        """Check the arguments of `calibrate`."""
        quotes, layout = arrange(model, claims, prices, weights)
        if not layout.batch:  # Among many curves, a bad one gets a status and spares the others.
            check_prices(quotes, layout)
        model, free_parameters = resolve(model, free, bounds)
        if (np.asarray(free_parameters.upper) > USUAL_SPEED).any():
            quotes = quotes._replace(method=Variants())
        if exact:
            exact_fit.check_start(model, free_parameters)
        models = stack(model, model.batch_shape, layout.batch)
        task = Task(
            quotes,
            models,
            regimes=_regimes(model, regime, layout),
            priors=models if prior is None else _priors(prior, model, free_parameters, layout),
            free_parameters=free_parameters,
            strength_bp=0.0 if prior is None else float(prior.strength_bp),
            robust_bp=np.inf if robust_bp is None else check_basis_points("robust_bp", robust_bp),
        )
        purpose = "exact" if exact else "plain" if prior is None else "prior"
        return cls(task, layout, purpose)

    def run(
        self, search: Search, stepper: Stepper = MARQUARDT, progress: Progress | None = None
    ) -> Fit:
        """Search for the best fit."""
        task, layout, purpose = self
        exact = purpose == "exact"
        outcome = fit_curves(task, layout, search, stepper, stage(progress, 0, 1 + exact))
        if exact and not _any(outcome.interrupted):
            constant = outcome
            task = exact_fit.exact_task(task, outcome)
            refine = dataclasses.replace(search, starts=1)
            outcome = fit_curves(task, layout, refine, stepper, stage(progress, 1, 2))
            outcome = exact_fit.exact_outcome(constant, outcome)

        if checks.is_concrete(outcome.rmse_bp) and np.isnan(outcome.rmse_bp).all():
            check_prices(task.quotes, layout)
            raise InputError(
                "No start gave finite errors. Check that the model prices these claims."
            )
        if _any(outcome.interrupted):
            warn("The calibration was interrupted. This is the best fit so far.", AccuracyWarning)
        return Fit(unstack(outcome, layout.batch), layout, task.free_parameters.entries, purpose)

    def response(self, fit: Fit, *, to_curve: bool) -> Response:
        """Return how the concrete fit of one curve follows its quotes, and perhaps its curve."""
        return respond(self.task, self.layout, fit._outcome, to_curve=to_curve)


def _any(flags: Values) -> bool:
    return checks.is_concrete(flags) and bool(np.asarray(flags).any())


def _regimes(model: Model, regime: Any, layout: QuoteLayout) -> Values:
    """Return each curve's current regime."""
    number = UNKNOWN if regime is None else as_regime(regime, model, batch=layout.batch)
    regimes = checks.namespace(number).asarray(number)
    return stack(regimes.astype(int), regimes.shape, layout.batch)


def _priors(
    prior: Prior, model: Model, free_parameters: FreeParameters, layout: QuoteLayout
) -> Model:
    """Return the model towards which each curve's fit is pulled."""
    if not isinstance(prior, Prior):
        raise InputError(f"prior is a {type(prior).__name__}. Give rsjax.Prior(model).")
    own = prior.model.batch_shape
    for field in {entry.field for entry in free_parameters.entries}:
        values = array_of(prior.model, field)
        shape = array_of(model, field).shape
        if (
            values is None
            or (field == "generator" and is_smooth(prior.model))
            or values.shape[len(own) :] != shape[len(model.batch_shape) :]
        ):
            raise InputError(
                f"The prior's {field} does not match the model's. Give a prior with the same "
                "regimes and kind of generator."
            )
    if checks.common_shape(prior=own, curves=layout.batch) != layout.batch:
        raise InputError(f"The prior has batch shape {own}. Give one model, or one for each curve.")
    return stack(prior.model, own, layout.batch)
