"""What to try after a fit that is far from its quotes. Only what can work is advised."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsjax.calibration.quotes.comparison import BASIS_POINT
from rsjax.calibration.single_date.bootstrap import MOST_STEPS
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.record import Request
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.options import EquityClaim
from rsjax.model.coefficients import has_constant_generator
from rsjax.model.model import Model
from rsjax.model.rate_matrix import with_diagonal

MANY_QUOTES = 12
TRIAL_HAZARDS = np.geomspace(1e-3, 1, 200)
"""Well inside what a profile can reach, since the bootstrap that tries them is rough."""


class Remedy(NamedTuple):
    """Advice, and the flags that follow it, if any do."""

    advice: str
    flags: str = ""


def remedy_for(outcome: Outcome, claims: Sequence[Claim], request: Request) -> Remedy:
    """Return the remedy for one curve's fit, whose arrays are NumPy's."""
    spreads = _market_spreads(outcome, claims)
    if spreads is not None and np.median(spreads[outcome.used]) < 0:
        return Remedy(
            "Most are below the risk-free rate, which no hazard can fit. Check their units, and "
            "the rate or the curve (--curve)."
        )
    exact = 'reprice them with exact="hazard" (--exact-hazard)'
    can_be_exact = spreads is not None and _has_positive_forwards(outcome, claims, spreads)
    missing = "volatility" if all(isinstance(claim, EquityClaim) for claim in claims) else "hazard"
    is_fixed = any(name == missing and low == high for name, low, high in request.bounds)
    if missing not in request.free and not is_fixed:
        others = [name for name in request.free if name.partition("[")[0] != missing]
        flags = f"--free {','.join([*others, missing])}"
        return Remedy(f"Free {missing} ({flags}){f', or {exact}' * can_be_exact}.", flags)
    if can_be_exact:
        return Remedy(f"Check their units and the bounds, or {exact}.", "--exact-hazard")
    advice = "Check their units and the bounds."
    if spreads is not None and outcome.used.sum() >= MANY_QUOTES:
        advice += " If they are of several issuers, fit each on its own (--by)."
    return Remedy(advice)


def _market_spreads(outcome: Outcome, claims: Sequence[Claim]) -> np.ndarray | None:
    """Estimate each quote's credit spread, if all are bonds or swaps without options."""
    model = outcome.model
    plain = all(isinstance(one, ChainClaim) and one.quoted_as != "price" for one in claims)
    if not (plain and has_constant_generator(model)):
        return None
    if model.hazard_profile is not None:
        return None
    # A bond's spread is the model's at its duration, less the error. A swap's is its quote.
    years = np.where(outcome.used, _durations(outcome, claims), 1)
    of_bonds = _zero_spreads(model, years)[:, outcome.regime]
    of_bonds = of_bonds - outcome.comparison.errors_bp * BASIS_POINT
    return np.where(_are_swaps(claims), outcome.comparison.levels, of_bonds)


def _has_positive_forwards(outcome: Outcome, claims: Sequence[Claim], spreads: np.ndarray) -> bool:
    """Tell whether a hazard profile can reprice the quotes, and say no in a close case.

    A spread s is about the mean of the forward spreads, weighted as the duration A is made up. So
    from one maturity to the next, the forward spread f satisfies f ΔA = A Δs + s ΔA.
    """
    order = np.flatnonzero(outcome.used)[np.argsort(outcome.market.maturities[outcome.used])]
    maturities = outcome.market.maturities[order]
    durations = _durations(outcome, claims)[order]
    spreads = spreads[order]
    gaps = np.diff(maturities, prepend=0.0)
    if (gaps > 0).sum() > MOST_STEPS or not outcome.model.hazard[outcome.regime] > 0:
        return False
    if _are_swaps(claims).all():
        return _swaps_have_hazards(outcome.model, gaps, spreads)
    # The last years of a bond at par add exp(-yT) each to its duration, which is more than this.
    weights = (durations / maturities) ** 3
    costs = durations * np.diff(spreads, prepend=0.0) + np.append(0, spreads[:-1]) * gaps * weights
    # Recovery of market value can wipe out those years' payments. Otherwise default costs the loss.
    loss = outcome.model.loss.min()
    by_market = all(getattr(one, "recovery", "market") == "market" for one in claims)
    share = 1.0 if by_market and not _are_swaps(claims).any() else loss / 2
    most = np.minimum(share * weights, 10 * loss * gaps)
    return bool(((costs >= 0) & (costs <= most)).all())


def _swaps_have_hazards(model: Model, gaps: np.ndarray, spreads: np.ndarray) -> bool:
    """Bootstrap par spreads roughly, with a flat rate and continuous premiums.

    A step of length Δ and hazard h adds a = D (1 - exp(-(r + h) Δ)) / (r + h) to the annuity, and
    loss × h × a to the protection. D is the risky discount factor at its start.
    """
    from scipy.special import exprel  # Slow to import, and few runs need it.

    rate = model.rate.mean() + (0 if model.curve is None else model.curve.zero_rates.mean())
    annuity = 0.0
    protection = 0.0
    discount = 1.0
    for gap, spread in zip(gaps, spreads, strict=True):
        annuities = annuity + discount * gap * exprel(-(rate + TRIAL_HAZARDS) * gap)
        protections = protection + model.loss.min() * TRIAL_HAZARDS * (annuities - annuity)
        par = protections / np.maximum(annuities, 1e-300)
        if not par[0] <= spread <= par[-1]:
            return False
        annuity = np.interp(spread, par, annuities)
        protection = spread * annuity
        discount *= np.exp(-(rate + np.interp(spread, par, TRIAL_HAZARDS)) * gap)
    return True


def _zero_spreads(model: Model, years: np.ndarray) -> np.ndarray:
    """Return the spreads of zero bonds, by maturity and regime."""
    from scipy.linalg import expm  # Slow to import, and few runs need it.

    riskless = with_diagonal(model.generator) - np.diag(model.rate)
    risky = riskless - np.diag(model.hazard * model.loss)
    safe, defaultable = (expm(years[:, None, None] * rates).sum(-1) for rates in (riskless, risky))
    return np.log(safe / np.maximum(defaultable, 1e-300)) / years[:, None]


def _durations(outcome: Outcome, claims: Sequence[Claim]) -> np.ndarray:
    """Return a bond's duration, and a swap's risky annuity."""
    prices = np.where(_are_swaps(claims) | ~outcome.used, 1, outcome.market.prices)
    return np.abs(outcome.comparison.units / prices)


def _are_swaps(claims: Sequence[Claim]) -> np.ndarray:
    kinds = [np.full(one.batch_shape, one.quoted_as == "spread") for one in claims]
    return np.concatenate([kind.ravel() for kind in kinds])
