"""Fitting a model to market prices."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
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
from rsjax.calibration.parameters.free import (
    Bounds,
    FreeParameters,
    limits_of,
    resolve,
    split_names,
)
from rsjax.calibration.parameters.risk_order import RiskOrder
from rsjax.calibration.quotes.arrangement import (
    USUAL_SPEED,
    BidAsk,
    Claims,
    QuoteLayout,
    arrange,
    at_any_speed,
    check_prices,
)
from rsjax.calibration.quotes.many_curves import QuotedCurves
from rsjax.calibration.single_date import exact as exact_fit
from rsjax.calibration.single_date.bootstrap import bootstrap, check_steps
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import Prior, check_basis_points
from rsjax.calibration.single_date.ordered_search import UNKNOWN
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.pools import fit_pools, pool_to_fit
from rsjax.calibration.single_date.previous import Previous, moves_since, starting_from, steadied
from rsjax.calibration.single_date.record import Request, SavedFit, bounds_of, names_of
from rsjax.calibration.single_date.response import Response, respond
from rsjax.calibration.single_date.shared import fit_shared
from rsjax.calibration.single_date.task import Task, fit_curves, plain_outcome
from rsjax.calibration.stacks import on_host, stack, unstack
from rsjax.checks import Numbers, Values
from rsjax.errors import AccuracyWarning, InputError, check_choice, shown, warn
from rsjax.model.coefficients import array_of, is_smooth, with_profile
from rsjax.model.fields import EVERY_FIELD
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import as_current, is_certain, likeliest, probabilities_of

USUALLY_FREE = ("generator",)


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
            tranches, its "shock" may be free, and its fit cannot be traced.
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
        shared: Free fields that all the curves have in common, as they then have the regime. Such
            a fit cannot be traced.
        previous: An earlier fit, or what `load_fit` reads. It gives the start, the likely regime,
            a prior as strong as the quotes' noise calls for, and the defaults of `free` and
            `bounds`. `model` still gives the curve and what is fixed.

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
    earlier = None if previous is None else Previous.of(previous, model)
    if earlier and earlier.request:
        free = earlier.request.free if free is USUALLY_FREE else free
        bounds = earlier.request.limits if bounds is None else bounds
    settings = (free, regime, bounds, weights, robust_bp, prior, exact, shared, earlier)
    calibration = Calibration.of(model, claims, prices, *settings)
    if optimizer is not None and (calibration.request.shared or isinstance(model, Portfolio)):
        raise InputError("A shared fit, and a pool's, has its own optimiser. Leave optimizer out.")
    stepper = MARQUARDT if optimizer is None else stepper_for(optimizer)
    return calibration.run(search, stepper, progress)


class Calibration(NamedTuple):
    """A checked request for a fit."""

    task: Task
    layout: QuoteLayout
    request: Request
    previous: Previous | None

    @classmethod
    def of(
        cls,
        model: Any,
        claims: Claims,
        prices: Numbers,
        free: str | Iterable[str],
        regime: int | str | Numbers | None,
        bounds: Bounds | None = None,
        weights: Numbers | BidAsk | None = None,
        robust_bp: float | None = None,
        prior: Prior | None = None,
        exact: bool | str = False,
        shared: str | Iterable[str] = (),
        previous: Previous | None = None,
    ) -> "Calibration":
        """Check the arguments of `calibrate`."""
        repriced_by = exact if isinstance(exact, str) else "generator" if exact else "none"
        check_choice("exact", repriced_by, ("hazard", "generator", "none"))
        if isinstance(model, Portfolio):
            model = pool_to_fit(model, free, repriced_by, previous is not None)
        quotes, layout = arrange(model, claims, prices, weights)
        if not layout.batch:  # Among many curves, a bad one gets a status and spares the others.
            check_prices(quotes, layout)
        profiled = repriced_by == "hazard"
        model = with_profile(model, None) if profiled else model
        given = stack(model, model.batch_shape, layout.batch)
        model, free_parameters = resolve(model, free, bounds, or_nothing=profiled)
        order = RiskOrder.of(given, free_parameters)
        if (np.asarray(free_parameters.upper) > USUAL_SPEED).any():
            quotes = at_any_speed(quotes)
        if repriced_by == "generator":
            exact_fit.check_start(model, free_parameters)
            exact_fit.check_rates(exact_fit.most_maturities(quotes, layout), free_parameters)
        if profiled:
            exact_fit.check_hazard(model, free_parameters)
            check_steps(exact_fit.most_maturities(quotes, layout))
        models = stack(model, model.batch_shape, layout.batch)
        if previous:
            previous = previous.stacked(layout.batch)
            models = starting_from(previous, models, free_parameters)
            order = order and order.with_ties_broken_by(models)
        priors = models if prior is None else _priors(prior, model, free_parameters, layout)
        regimes, probabilities = _regimes(model, regime, layout)
        robust_bp = None if robust_bp is None else check_basis_points("robust_bp", robust_bp)
        task = Task(
            quotes,
            models,
            regimes,
            priors,
            free_parameters,
            strength_bp=np.full(len(regimes), 0.0 if prior is None else float(prior.strength_bp)),
            robust_bp=robust_bp or np.inf,
            probabilities=probabilities,
            surprise=np.zeros((len(regimes), model.regimes)),
            order=order,
        )
        limits = limits_of(model, bounds or {})
        fixed = (entry for entry, (low, high) in limits.items() if low == high)
        request = Request(
            names_of(model, free_parameters.entries, fixed),
            bounds_of(model, limits),
            repriced_by,
            robust_bp,
            isinstance(weights, BidAsk),
            _shared_fields(shared, task, layout, repriced_by),
        )
        calibration = cls(task, layout, request, previous)
        return calibration.holding_jumps() if previous and not request.shared else calibration

    def holding_jumps(self) -> "Calibration":
        """Return the request with a prior that holds the jumps between regimes too."""
        request = self.request._replace(holds_jumps=True)
        return self._replace(task=self.task._replace(holds_jumps=()), request=request)

    @classmethod
    def again(cls, fit: Fit) -> "Calibration":
        """Return one curve's request once more, from its fitted model and with no prior."""
        request = fit._request
        claims, *rows = fit._outcome.quotes
        prices, weights, half_spreads = map(fit._layout.split, rows)
        spreads = BidAsk(
            [0 * half for half in half_spreads], [2 * half for half in half_spreads], weights
        )
        return cls.of(
            fit.model,
            jax.tree.map(checks.as_array, claims),
            prices,
            request.free,
            fit.regime,
            request.limits,
            spreads,
            request.robust_bp,
            exact="hazard" if request.exact == "hazard" else False,
        )

    def run(
        self, search: Search, stepper: Stepper = MARQUARDT, progress: Progress | None = None
    ) -> Fit:
        """Search for the best fit."""
        task, layout, request, previous = self
        stages = 1 + bool(previous) + (request.exact == "generator")
        curves = functools.cache(lambda: QuotedCurves.of(task.quotes, layout, task.models))

        def fit(task: Task, number: int) -> Outcome:
            watch = stage(progress, number, stages)
            entries = task.free_parameters.entries
            if not entries:
                return plain_outcome(task, curves(), common=bool(request.shared))
            if request.shared:
                shared = np.array([entry.field in request.shared for entry in entries])
                return fit_shared(on_host(task), layout, shared, search, watch)
            if isinstance(task.models, Portfolio):
                return fit_pools(on_host(task), layout, search, watch)
            return fit_curves(task, layout, search, stepper, watch)

        if previous:
            task, alone = steadied(task, previous, functools.partial(fit, number=0))
            outcome = alone if _any(alone.interrupted) else fit(task, 1)
            # The prior holds the regimes where they were, and would hide a better order.
            outcome = outcome._replace(unordered=alone.unordered)
        else:
            outcome = fit(task, 0)
        current = task.probabilities
        if current is None:
            current = probabilities_of(outcome.regime, task.models.regimes)
        else:
            outcome = outcome._replace(probabilities=current)

        if request.exact == "generator" and not _any(outcome.interrupted):
            constant = outcome
            task = exact_fit.exact_task(task, outcome)
            request = exact_fit.exact_request(request, task)
            refine = dataclasses.replace(search, starts=1)
            outcome = fit_curves(task, layout, refine, stepper, stage(progress, stages - 1, stages))
            outcome = exact_fit.exact_outcome(constant, outcome)
        if request.exact == "hazard":
            models, comparison = bootstrap(outcome.model, curves(), current)
            repriced = outcome.with_model(models, curves().quoted, comparison)
            outcome = exact_fit.exact_outcome(outcome, repriced)
        if previous and checks.is_concrete(outcome, previous, task):
            profiled = request.exact == "hazard"
            outcome = outcome._replace(
                moves=moves_since(previous, curves(), outcome, current, profiled)
            )
        return self._concluded(outcome, task, request)

    def response(self, fit: Fit, *, to_curve: bool) -> Response:
        """Return how the concrete fit of one curve follows its quotes, and perhaps its curve."""
        return respond(self.task, self.layout, fit._outcome, self.request, to_curve=to_curve)

    def _concluded(self, outcome: Outcome, task: Task, request: Request) -> Fit:
        layout = self.layout
        quotes = task.quotes
        if checks.is_concrete(outcome.rmse_bp) and np.isnan(outcome.rmse_bp).all():
            check_prices(quotes, layout)
            raise InputError(
                "No start gave finite errors. Check that the model prices these claims."
            )
        if _any(outcome.interrupted):
            warn("The calibration was interrupted. This is the best fit so far.", AccuracyWarning)
        pairs = zip(quotes.claims, layout.shared, strict=True)
        claims = tuple(
            stack(claim, (), (len(task.regimes),)) if shared else claim for claim, shared in pairs
        )
        given = (claims, quotes.prices, quotes.weights, quotes.half_spreads)
        outcome = unstack(outcome._replace(quotes=given), layout.batch)
        purpose = {"generator": "exact", "hazard": "profile"}.get(request.exact, "plain")
        entries = task.free_parameters.entries
        fit = Fit(outcome, layout, entries, purpose, request, task.probabilities is not None)
        if purpose == "profile" and not layout.batch and _any(fit._outcome.converged == 0):
            warn(fit.warnings[0], AccuracyWarning)
        return fit


def _any(flags: Values) -> bool:
    return checks.is_concrete(flags) and bool(np.asarray(flags).any())


def _regimes(model: Model, regime: Any, layout: QuoteLayout) -> tuple[Values, Values | None]:
    """Return each curve's current or likeliest regime, and its probabilities if they are given."""
    current = UNKNOWN if regime is None else as_current(regime, model, batch=layout.batch)
    regimes = checks.namespace(current).asarray(likeliest(current))
    probabilities = None if is_certain(current) else stack(current, regimes.shape, layout.batch)
    return stack(regimes.astype(int), regimes.shape, layout.batch), probabilities


def _shared_fields(
    shared: str | Iterable[str], task: Task, layout: QuoteLayout, exact: str
) -> tuple[str, ...]:
    """Return the fields that the curves have in common, or refuse a fit that cannot share them."""
    if not isinstance(shared, Iterable):
        raise InputError(f'shared is {shown(shared)}. Give names, such as ("generator",).')
    fields = tuple(split_names(shared))
    for field in fields:
        check_choice("A name in shared", field, EVERY_FIELD)
    if not fields or not layout.batch:
        return ()
    if exact == "generator":
        raise InputError(
            'exact=True (--exact) gives each curve its own generator. Use exact="hazard" '
            "(--exact-hazard)."
        )
    if not checks.is_concrete(task):
        raise InputError(
            "A shared fit cannot be traced. Make it outside jit and grad, and differentiate a "
            "refit of each curve's own fields from its model."
        )
    views = task.regimes if task.probabilities is None else task.probabilities
    fixed = (array_of(task.models, f) for f in fields if not task.free_parameters.frees(f))
    if any(x is not None and (x != x[:1]).any() for x in (views, *fixed)):
        raise InputError(
            "The curves differ in their regime, or in a shared field that is not free. Give one "
            "for them all."
        )
    return fields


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
