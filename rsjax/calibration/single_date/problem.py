"""What is to be fitted: the settings as the user gives them, and the checked problem."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Float, Int

from rsjax import checks
from rsjax.calibration.optimize.search import Progress, Search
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
    QuoteRows,
    as_quote_rows,
    check_prices,
)
from rsjax.calibration.quotes.buckets import BucketedQuotes
from rsjax.calibration.single_date.least_squares import Prior, check_basis_points
from rsjax.calibration.single_date.record import Request, bounds_of, names_of
from rsjax.calibration.stacks import stack
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError, check_choice, shown
from rsjax.model.coefficients import array_of, is_smooth, with_curve, with_profile
from rsjax.model.curve import Curve, padded_curve
from rsjax.model.fields import EVERY_FIELD
from rsjax.model.model import Model, market_of
from rsjax.model.regimes import as_current, is_certain, likeliest

USUALLY_FREE = ("generator",)

UNKNOWN = -1
"""In place of a current regime that is to be inferred."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `calibrate`, which describes them."""

    free: str | Iterable[str] = USUALLY_FREE
    regime: int | str | Numbers | None = None
    optimizer: optax.GradientTransformation | None = None
    bounds: Bounds | None = None
    weights: Numbers | BidAsk | None = None
    robust_bp: float | None = None
    prior: Prior | None = None
    exact: bool | str = False
    search: Search = dataclasses.field(default_factory=Search)
    progress: Progress | None = None
    shared: str | Iterable[str] = ()
    previous: Any = None
    issuer: Any = None
    group: Any = None

    @property
    def repriced_by(self) -> str:
        """What is to reprice every quote: "hazard", "generator" or "none"."""
        name = self.exact if isinstance(self.exact, str) else "generator" if self.exact else "none"
        check_choice("exact", name, ("hazard", "generator", "none"))
        return name

    def request(self, **fields: Any) -> Request:
        """Return the settings in the form that a model file keeps, with its other `fields`."""
        robust_bp = self.robust_bp
        return Request(
            exact=self.repriced_by,
            robust_bp=None if robust_bp is None else check_basis_points("robust_bp", robust_bp),
            bid_ask=isinstance(self.weights, BidAsk),
            **fields,
        )


class Problem(NamedTuple):
    """A checked fit of one curve or many. Models and arrays have an entry for each curve.

    Attributes:
        batch: The axes on which the user has the curves.
        models: The first starts, with their risk-free curves padded. `curve` is as it was given.
        regimes: The current regime, the likeliest if `probabilities` are given, or `UNKNOWN`.
        regime_penalty: The cost of assuming each current regime.
        priors, strength_bp: The models towards which the fit is pulled, and how hard.
        resolved_share: The share of the objective that is worth pursuing, if not the usual one.
    """

    quotes: BucketedQuotes
    batch: tuple[int, ...]
    request: Request
    free_parameters: FreeParameters
    models: Model
    curve: Curve | None
    regimes: Int[Values, " curves"]
    probabilities: Float[Values, "curves n"] | None
    regime_penalty: Float[Values, "curves n"]
    priors: Model
    strength_bp: Float[Values, " curves"]
    order: RiskOrder | None
    resolved_share: float | None = None

    @classmethod
    def of(
        cls,
        model: Any,
        claims: Claims,
        prices: Numbers,
        settings: Settings,
        curve_of: Int[np.ndarray, " quotes"] | None = None,
    ) -> "Problem":
        """Check the arguments. With `curve_of`, each quote belongs to that one of the models."""
        is_ragged = curve_of is not None
        given, layout = as_quote_rows(
            model, claims, prices, settings.weights, () if is_ragged else None
        )
        if is_ragged and layout.batch:
            raise InputError("With issuer, prices has one entry for each claim, and no more axes.")
        batch = model.batch_shape if is_ragged else layout.batch
        if not batch:  # Among many curves, a bad one gets a status, and the others are fitted.
            check_prices(given, layout)

        profiled = settings.repriced_by == "hazard"
        model = with_profile(model, None) if profiled else model
        start = stack(model, model.batch_shape, batch)
        model, free_parameters = resolve(model, settings.free, settings.bounds, or_nothing=profiled)
        models = stack(model, model.batch_shape, batch)
        regimes, probabilities = _regimes(model, settings.regime, batch)
        prior = settings.prior
        priors = models if prior is None else _priors(prior, model, free_parameters, batch)
        problem = cls(
            _bucketed(with_padded_curve(models), given, layout, curve_of, free_parameters),
            batch,
            _request(model, free_parameters, settings, batch),
            free_parameters,
            with_padded_curve(models),
            market_of(models).curve,
            regimes,
            probabilities,
            regime_penalty=np.zeros((len(regimes), model.regimes)),
            priors=with_curve(priors, None),
            strength_bp=np.full(len(regimes), 0.0 if prior is None else float(prior.strength_bp)),
            order=RiskOrder.of(start, free_parameters),
        )
        _check_what_is_shared(problem)
        return problem

    @property
    def is_joint(self) -> bool:
        """Whether the curves have the regime, and perhaps some parameters, in common."""
        return bool(self.request.shared)

    @property
    def shared(self) -> tuple[bool, ...]:
        """Which free entries the curves have in common."""
        return tuple(entry.field in self.request.shared for entry in self.free_parameters.entries)

    def holding_jumps(self) -> "Problem":
        """Return the problem with a prior that holds the jumps between regimes too."""
        return self._replace(request=self.request._replace(holds_jumps=True))

    def requoted(self, given: QuoteRows, curve: Curve | None) -> "Problem":
        """Return the problem with other numbers in its quotes, and on another risk-free curve."""
        models = with_padded_curve(with_curve(self.models, curve))
        arrangement = (self.quotes.layout, self.quotes.issuer, self.free_parameters)
        return self._replace(
            quotes=_bucketed(models, given, *arrangement), models=models, curve=curve
        )


def with_padded_curve(models: Model) -> Model:
    """Return the models with a standard count of knots in any concrete risk-free curve."""
    curve = market_of(models).curve
    if curve is None or not checks.is_concrete(curve):
        return models
    return with_curve(models, padded_curve(curve))


def _bucketed(
    models: Model,
    given: QuoteRows,
    layout: QuoteLayout,
    curve_of: np.ndarray | None,
    free_parameters: FreeParameters,
) -> BucketedQuotes:
    any_speed = bool((np.asarray(free_parameters.upper) > USUAL_SPEED).any())
    return BucketedQuotes.of(models, given, layout, curve_of, any_speed)


def _request(
    model: Model, free_parameters: FreeParameters, settings: Settings, batch: tuple[int, ...]
) -> Request:
    """Return the settings in the form that a model file keeps."""
    if not isinstance(settings.shared, Iterable):
        raise InputError(f'shared is {shown(settings.shared)}. Give names, such as ("generator",).')
    shared = tuple(split_names(settings.shared))
    for field in shared:
        check_choice("A name in shared", field, EVERY_FIELD)
    limits = limits_of(model, settings.bounds or {})
    fixed = (entry for entry, (low, high) in limits.items() if low == high)
    return settings.request(
        free=names_of(model, free_parameters.entries, fixed),
        bounds=bounds_of(model, limits),
        shared=shared if batch else (),
    )


def _regimes(model: Model, regime: Any, batch: tuple[int, ...]) -> tuple[Values, Values | None]:
    """Return each curve's current or likeliest regime, and its probabilities if they are given."""
    current = UNKNOWN if regime is None else as_current(regime, model, batch=batch)
    regimes = checks.namespace(current).asarray(likeliest(current))
    probabilities = None if is_certain(current) else stack(current, regimes.shape, batch)
    return stack(regimes.astype(int), regimes.shape, batch), probabilities


def _check_what_is_shared(problem: Problem) -> None:
    """Refuse a joint fit of curves that differ in what they are to have in common."""
    if not problem.is_joint:
        return
    if problem.request.exact == "generator":
        raise InputError(
            'exact=True (--exact) gives each curve its own generator. Use exact="hazard" '
            "(--exact-hazard)."
        )
    current = problem.regimes if problem.probabilities is None else problem.probabilities
    fields = (name for name in problem.request.shared if not problem.free_parameters.frees(name))
    arrays = (current, *(array_of(problem.models, field) for field in fields))
    if any(x is not None and checks.is_concrete(x) and (x != x[:1]).any() for x in arrays):
        raise InputError(
            "The curves differ in their regime, or in a shared field that is not free. Give one "
            "for them all."
        )


def _priors(
    prior: Prior, model: Model, free_parameters: FreeParameters, batch: tuple[int, ...]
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
    if checks.common_shape(prior=own, curves=batch) != batch:
        raise InputError(f"The prior has batch shape {own}. Give one model, or one for each curve.")
    return stack(prior.model, own, batch)
