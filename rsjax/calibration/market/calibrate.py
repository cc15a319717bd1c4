"""Fitting a hazard profile for each issuer of a market, on a chain that stays as it is."""

from typing import Any

import numpy as np

from rsjax import checks
from rsjax.calibration.market.fit import Details, MarketFit
from rsjax.calibration.market.hierarchy import FIVE_YEARS, STEPS
from rsjax.calibration.market.issuers import Issuers
from rsjax.calibration.market.quotes import MarketQuotes
from rsjax.calibration.market.search import Found, search
from rsjax.calibration.optimize.search import check_settings
from rsjax.calibration.parameters.free import Entry, limits_of, resolve, split_names
from rsjax.calibration.quotes.arrangement import (
    Claims,
    QuoteLayout,
    as_quote_rows,
    check_prices,
)
from rsjax.calibration.quotes.buckets import Market
from rsjax.calibration.single_date.calibrate import fit_quotes
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import rmse
from rsjax.calibration.single_date.outcome import Outcome, Parameters
from rsjax.calibration.single_date.problem import USUALLY_FREE, Settings
from rsjax.calibration.single_date.record import Request, SavedFit, bounds_of
from rsjax.calibration.stacks import on_host
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.model.portfolio import Portfolio
from rsjax.model.profile import stack_profiles
from rsjax.model.regimes import as_current, is_certain, likeliest, probabilities_of

PROFILE = "profile"

NO_REGIME = (
    "No current regime was given, and profiles fit as well in any, so the first was taken. The "
    "regime risk depends on that choice. Give the regime (--regime)."
)


def frees_profiles(settings: Settings) -> bool:
    """Tell whether the issuers' profiles are to be fitted, by request or as they were before."""
    if settings.free is USUALLY_FREE:
        return PROFILE in _request_of(settings.previous).free
    is_names = isinstance(settings.free, str | list | tuple | set | frozenset)
    return is_names and PROFILE in (str(name).strip() for name in split_names(settings.free))


def fit_market(model: Any, claims: Claims, prices: Any, settings: Settings) -> MarketFit:
    """Do what `calibrate` does when the profiles are free."""
    given, layout = as_quote_rows(model, claims, prices, settings.weights, ())
    _check(settings, layout)
    if not checks.is_eager(model, given, settings.issuer, settings.regime):
        raise InputError(
            "A fit of the issuers' profiles sets quotes aside, so it cannot be traced. Call it "
            'outside jit and grad, or differentiate a fit with free=(), exact="hazard".'
        )
    request = _request(model, settings)
    model = resolve(model, (), settings.bounds, or_nothing=True)[0]
    previous = settings.previous and settings.previous.model
    group = request.group or None if settings.group is None else settings.group
    issuers = Issuers.of(model, layout, settings.issuer, group, previous)
    regime = settings.regime
    if regime is None and previous and previous.regimes == model.regimes:
        regime = settings.previous.regime
    current = as_current(0 if regime is None else regime, model)
    probabilities = probabilities_of(current, model.regimes)

    given = on_host(given)
    quotes = MarketQuotes.of(issuers.market, given, layout, issuers.of_quote, probabilities)
    is_quoted = ~np.isnan(given.prices[0]) & (given.weights[0] > 0)
    if 2 * (quotes.faults[is_quoted] != "").sum() >= is_quoted.sum():
        check_prices(given, layout)  # So many faults are one mistake, such as prices per 100.
    found = search(issuers, quotes, settings)
    market = issuers.market_at(found.levels)
    if request.exact == "hazard" and not found.interrupted:
        market, found = _repricing(market, found, layout, current)

    outcome = _outcome(market, found, current)
    reasons = ("", *sorted({*found.reasons.tolist()} - {""}))
    assert found.estimate.shapes is not None
    shapes = found.estimate.shapes.means
    fit = MarketFit(
        outcome,
        given.claims,
        None,
        None,
        layout,
        tuple(Entry(PROFILE, (step,)) for step in range(STEPS)),
        request._replace(group=issuers.heading),
        not is_certain(current),
        Details(
            issuers.of_quote,
            found.sample.spreads_bp * np.where(found.quotes.faults == "", 1, np.nan),
            np.searchsorted(reasons, found.reasons),
            found.sample.group,
            shapes - (shapes @ FIVE_YEARS)[:, None],
            found.levels,
            issuers.earlier,
            found.unsettled,
        ),
        reasons,
        tuple(issuers.groups[0]),
        (NO_REGIME,) if regime is None and model.regimes > 1 else (),
    )
    if not fit.converged:
        warn(fit.warnings[0], AccuracyWarning)
    return fit


def _check(settings: Settings, layout: QuoteLayout) -> None:
    """Refuse the arguments that have no meaning in this fit."""
    check_settings(settings.search, settings.progress)
    if settings.issuer is None:
        raise InputError(
            'free has "profile", which is for many issuers. Give the issuer of each claim (--by), '
            'or for one issuer ask for exact="hazard" (--exact-hazard).'
        )
    if layout.batch:
        raise InputError("With issuer, prices has one entry for each claim, and no more axes.")
    others = {
        "another free field": len(split_names(settings.free)) > 1,
        "exact=True (--exact)": settings.repriced_by == "generator",
        "shared": bool(settings.shared),
        "a prior": settings.prior is not None,
        "an optimizer": settings.optimizer is not None,
    }
    if refused := [name for name, is_given in others.items() if is_given]:
        raise InputError(
            "When the issuers' profiles are free the chain stays, and their peers are their prior. "
            f"Leave out {' and '.join(refused)}."
        )
    previous = settings.previous
    if previous is not None and not (
        isinstance(previous, Fit | SavedFit) and isinstance(previous.model, Portfolio)
    ):
        raise InputError(
            f"previous is {shown(previous)}, which has no issuers. Give an earlier fit of the "
            "market, or what load_fit reads from its file."
        )


def _request_of(previous: Any) -> Request:
    """Return what an earlier fit was asked for, if that is known."""
    if isinstance(previous, Fit):
        return previous._request
    record = getattr(previous, "record", None)
    return record.request if record else Request()


def _request(model: Any, settings: Settings) -> Request:
    """Return the settings in the form that a model file keeps, with the earlier fit's groups."""
    limits = limits_of(model, settings.bounds or {})
    if any(low != high for low, high in limits.values()):
        raise InputError(
            "Only the profiles are free, and they take no bounds. Equal bounds (--fix) may set a "
            "field of the chain."
        )
    return settings.request(
        free=(PROFILE,),
        bounds=bounds_of(model, limits),
        group=_request_of(settings.previous).group,
    )


def _repricing(
    smooth: Portfolio, found: Found, layout: QuoteLayout, current: Any
) -> tuple[Portfolio, Found]:
    """Give each issuer with several quotes the profile that reprices them, if there is one."""
    sample = found.sample
    weights = sample.weights * (found.reasons == "")
    has_several = sample.by_issuer(weights > 0) > 1
    if not has_several.any():
        return smooth, found
    given = found.quotes.given
    prices = np.where(has_several[sample.issuer] & (weights > 0), given.prices[0], np.nan)
    own: dict[str, Any] = {"weights": layout.split(weights), "issuer": layout.split(sample.issuer)}
    settings = Settings(free=(), exact="hazard", regime=current, **own)
    exact = fit_quotes(smooth.issuers, given.claims, layout.split(prices), settings)
    is_exact = has_several & exact.converged
    profiles: Any = on_host((smooth.profile, exact.model.hazard_profile))
    chosen = (profiles[flag] for flag in is_exact.tolist())
    pairs = [(profile.times[row], profile.values[row]) for row, profile in enumerate(chosen)]
    market = smooth.replace(profile=stack_profiles(pairs))
    unsettled = np.where(has_several, ~is_exact, found.unsettled)
    quotes = found.quotes.repriced(market, is_exact)
    return market, found._replace(quotes=quotes, unsettled=unsettled)


def _outcome(market: Portfolio, found: Found, current: Any) -> Outcome:
    """Describe the fit as that of one curve, whose parameters are the common shape."""
    quotes = found.quotes
    given = quotes.given
    used = (found.sample.weights > 0) & (found.reasons == "")
    comparison = quotes.comparison()
    error_bp = rmse(comparison.errors_bp, used)
    # The shape is scaled to a level of 0, which changes its covariance too.
    centred = np.eye(STEPS) - FIVE_YEARS
    assert found.estimate.shapes is not None
    mean, covariance = (part[-1] for part in found.estimate.shapes)
    values = np.exp(centred @ mean)
    unbounded = np.outer([-np.inf, np.inf], np.ones(STEPS))
    return Outcome(
        market,  # type: ignore[arg-type]
        np.asarray(likeliest(current)),
        Market(
            given.prices[0],
            given.weights[0],
            given.half_spreads[0],
            quotes.weights(used)[1],
            quotes.maturities,
            quotes.faults == "",
            used,
        ),
        comparison,
        Parameters(values, np.log(values), values, unbounded, np.zeros(STEPS, bool), values),
        converged=np.asarray(not (found.unsettled.any() or found.interrupted)),
        stationary=np.asarray(False),
        interrupted=np.asarray(found.interrupted),
        steps=np.asarray(found.pricings),
        jacobian=np.zeros((STEPS, STEPS)),
        rank=np.asarray(STEPS),
        standard_errors=values * np.sqrt(np.diag(centred @ covariance @ centred.T)),
        noise_bp=error_bp,
        spare=used.sum(),
        regime_rmse_bp=np.where(quotes.probabilities == 1, error_bp, np.nan),
        probabilities=quotes.probabilities,
        strength_bp=np.asarray(0.0),
        influence=np.asarray(1.0),
        order=None,
        unordered=None,
    )
