"""The search for the issuers' profiles: cheap steps on an approximation, between exact pricings."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rsjax.calibration.market.approximation import HIGHEST, Approximation, forward_table
from rsjax.calibration.market.hierarchy import (
    FIVE_YEARS,
    LEAST_OUTLIER_BP,
    Estimate,
    Sample,
    improved,
)
from rsjax.calibration.market.issuers import Issuers
from rsjax.calibration.market.quotes import MarketQuotes
from rsjax.calibration.quotes.comparison import normalised
from rsjax.calibration.single_date.least_squares import rmse
from rsjax.calibration.single_date.problem import Settings
from rsjax.errors import InputError

MOST_PRICINGS = 30

STEPS_BETWEEN_PRICINGS = 20
QUIET_STEPS = 4
"""No quote is set aside in the very first steps, which find the noise, or just before a pricing."""

ADAPTING_PRICINGS = 2
SCREENING_PRICINGS = 6
"""After so many exact pricings the variances stay as they are, and then no quote is set aside."""

SETTLED_BP = 0.02
SETTLED_SHARE = 0.1
"""An issuer is priced again if an error has moved by more than this, and this share of its RMSE."""

BP_PER_LEVEL = 20.0
"""A level that moves counts as an error does at this rate, whether or not a quote depends on it."""

RISKLESS_BP = 1.0
"""The spread given to an issuer whose prices are all at their risk-free value or just above."""

ABOVE_RISK_FREE = "is at or above its value with no risk of default."
ABOVE_CALL = "is at or above its value with no risk of default, as it is above a call price."
NO_SPREAD = "implies a spread of 0 or less."
OUTLIER = "is far from the curve that the issuer's other quotes give."
OUT_OF_REACH = "is beyond what even an early default gives, at the model's loss."


class Found(NamedTuple):
    """Where the search ended.

    Attributes:
        levels: Those of the last exact pricing, which `quotes` holds.
        reasons: Why each quote was set aside, or "" if it was not.
        unsettled: Which issuers were still moving.
    """

    levels: Float[np.ndarray, "issuers steps"]
    estimate: Estimate
    sample: Sample
    quotes: MarketQuotes
    reasons: np.ndarray
    unsettled: Bool[np.ndarray, " issuers"]
    pricings: int
    interrupted: bool


def search(issuers: Issuers, quotes: MarketQuotes, settings: Settings) -> Found:
    """Fit every issuer's levels. Ctrl-C keeps those that were last priced."""
    issuer = issuers.of_quote
    stale = np.ones(issuers.market.size, bool)
    priced = np.full(issuers.earlier.shape, -np.inf)
    quotes = quotes.repriced(issuers.market_at(priced), stale)
    spreads_bp = -np.asarray(quotes.comparison().errors_bp)
    reasons = _faults(quotes, spreads_bp)
    weights = quotes.weights(~np.isnan(quotes.given.prices[0]) & (reasons == ""))[0]
    if not weights.any():
        raise InputError(
            f"There is nothing to fit, as each price is like the first, which {max(reasons)} Check "
            "the risk-free rate and curve, which are added together."
        )

    shape = (issuers.credit / issuers.credit.mean(axis=1, keepdims=True)).mean(axis=0)
    table = forward_table(issuers.market.model, shape, quotes.probabilities)
    errors = Approximation.of(issuer, quotes.shares, table, np.nan_to_num(spreads_bp))
    sample, start = _sample(issuers, quotes, errors, normalised(weights), settings.robust_bp)
    estimate = Estimate.first(sample, start)
    # An issuer with no usable quote keeps its earlier profile, if it has one.
    is_kept = (sample.by_issuer(weights) == 0) & ~np.isnan(issuers.earlier[:, 0])

    most = settings.search.steps or MOST_PRICINGS
    interrupted = False
    try:
        for count in range(most + 1):
            estimate = _refined(estimate, sample, errors, count)
            levels = np.where(is_kept[:, None], issuers.earlier, estimate.levels)
            stale = _has_moved(levels, priced, sample, errors, estimate.outliers)
            if count == most or not stale.any():
                break
            levels = np.where(stale[:, None], levels, priced)
            quotes, priced = quotes.repriced(issuers.market_at(levels), stale), levels
            errors = errors.corrected(priced, np.nan_to_num(quotes.comparison().errors_bp))
            if settings.progress:
                error_bp = rmse(errors.errors_bp, (weights > 0) & ~estimate.outliers)
                settings.progress(1 - 0.5 ** (count + 1), float(error_bp))
    except KeyboardInterrupt:
        if np.isinf(priced).any():
            raise
        interrupted = True

    out_of_reach = (
        is_capped(priced)[issuer] & (weights > 0) & (errors.errors_bp < -LEAST_OUTLIER_BP)
    )
    reasons = np.select([out_of_reach, estimate.outliers], [OUT_OF_REACH, OUTLIER], reasons)
    return Found(priced, estimate, sample, quotes, reasons, stale, count, interrupted)


def is_capped(levels: Float[np.ndarray, "issuers steps"]) -> Bool[np.ndarray, " issuers"]:
    """Tell which issuers have the highest hazard that a fit allows."""
    return levels.max(axis=1) > HIGHEST - 0.1


def _has_moved(
    levels: np.ndarray,
    priced: np.ndarray,
    sample: Sample,
    errors: Approximation,
    outliers: np.ndarray,
) -> Bool[np.ndarray, " issuers"]:
    """Tell which issuers' levels are far enough from those last priced to be worth pricing."""
    errors_bp = errors.at(levels)[0]
    counted = (sample.weights > 0) & ~outliers
    squares = sample.by_issuer(counted * errors_bp**2) / sample.by_issuer(counted).clip(1)
    tolerances_bp = (SETTLED_SHARE * np.sqrt(squares)).clip(SETTLED_BP)
    moves = counted & (abs(errors_bp - errors.errors_bp) > tolerances_bp[sample.issuer])
    shifts = BP_PER_LEVEL * abs(levels - priced).max(axis=1) > tolerances_bp.clip(max=1)
    return shifts | (sample.by_issuer(moves) > 0)


def _refined(estimate: Estimate, sample: Sample, errors: Approximation, pricings: int) -> Estimate:
    """Step on the approximation until nothing moves, after so many exact pricings."""
    first = 0 if pricings else QUIET_STEPS
    last = STEPS_BETWEEN_PRICINGS - QUIET_STEPS if pricings <= SCREENING_PRICINGS else 0
    adapts = pricings <= ADAPTING_PRICINGS
    for step in range(STEPS_BETWEEN_PRICINGS):
        before = estimate
        estimate = improved(before, sample, errors, adapts=adapts, screens=first <= step < last)
        is_still = BP_PER_LEVEL * abs(estimate.levels - before.levels).max() < SETTLED_BP / 2
        if is_still and step >= first and (estimate.outliers == before.outliers).all():
            break
    return estimate


def _faults(quotes: MarketQuotes, spreads_bp: np.ndarray) -> np.ndarray:
    """Say why no positive hazard gives a price, unless it is missing or has no weight."""
    is_wanted = ~np.isnan(quotes.given.prices[0]) & (quotes.given.weights[0] > 0)
    causes = [~is_wanted, quotes.faults != "", spreads_bp > 0, quotes.has_options, quotes.is_swap]
    return np.select(causes, ["", quotes.faults, "", ABOVE_CALL, NO_SPREAD], ABOVE_RISK_FREE)


def _sample(
    issuers: Issuers,
    quotes: MarketQuotes,
    errors: Approximation,
    weights: np.ndarray,
    robust_bp: float | None,
) -> tuple[Sample, Float[np.ndarray, "issuers steps"]]:
    """Return what stays the same, and flat profiles at each issuer's median quote to start from."""
    issuer = issuers.of_quote
    size = issuers.market.size
    group = issuers.groups[1]
    spreads_bp = -errors.errors_bp
    used = weights > 0
    alone = errors.flat_levels(spreads_bp.clip(RISKLESS_BP))
    own = medians(alone[used], issuer[used], size)
    is_quoted = ~np.isnan(own)
    of_group = medians(own[is_quoted], group[is_quoted], group.max() + 1)[group]
    # A government's bonds lie on both sides of the curve, and its peers would lend it their risk.
    is_near = (spreads_bp < 0) & (spreads_bp > -LEAST_OUTLIER_BP) & ~quotes.has_options
    riskless = medians(alone[is_near], issuer[is_near], size)
    usual = np.nanmedian(own)
    for better in (of_group, riskless, issuers.earlier @ FIVE_YEARS):
        usual = np.where(np.isnan(better), usual, better)
    distances = abs(alone - usual[issuer])
    maturities = quotes.maturities.clip(1 / 365)
    sample = Sample(issuer, weights, spreads_bp, maturities, distances, group, usual, robust_bp)
    return sample, np.where(is_quoted, own, usual)[:, None] + np.zeros(len(FIVE_YEARS))


def medians(values: np.ndarray, owner: np.ndarray, count: int) -> np.ndarray:
    """Return the median of each owner's values, or NaN if it has none."""
    ordered = np.append(values[np.lexsort((values, owner))], np.nan)
    sizes = np.bincount(owner, minlength=count)
    firsts = np.where(sizes > 0, sizes.cumsum() - sizes, len(values))
    return (ordered[firsts + (sizes - 1).clip(0) // 2] + ordered[firsts + sizes // 2]) / 2
