"""A fit's diagnostics, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from rsjax.calibration.economic_sense import FROM_A_HISTORY, NEGLIGIBLE_RATE, economic_warnings
from rsjax.calibration.parameters.free import Entry
from rsjax.calibration.parameters.risk_order import explain_order
from rsjax.calibration.single_date.explanation.remedies import remedy_for
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.record import Request
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim
from rsjax.errors import InputError
from rsjax.model.model import market_of, member
from rsjax.text.words import listing

MISFIT_BP = 10.0
EXACT_MISFIT_BP = 0.1
FAR_BP = 25.0
MOST_COMBINATIONS = 3
CLEAR_LIKELIHOOD_RATIO = 20.0
KEEP_POSITIVE = "bound the rates away from 0 (--bound generator=0.02: --bound hazard=0.001:)."


def status(outcome: Outcome) -> np.ndarray:
    """Name how each search ended."""
    causes = [
        outcome.interrupted & outcome.used.any(axis=-1),
        np.isnan(outcome.rmse_bp),
        outcome.converged,
    ]
    return np.select(causes, ["interrupted", "invalid", "converged"], "unfinished")


def misfits(outcome: Outcome, request: Request) -> np.ndarray:
    """Mark the quotes that are missed by more than half their bid-ask spread, or a fixed margin."""
    widths = np.asarray(outcome.market.half_spreads_bp)
    margin = np.where(np.isnan(widths), MISFIT_BP, np.maximum(widths, EXACT_MISFIT_BP))
    errors = np.abs(outcome.comparison.errors_bp)
    return np.asarray(outcome.used) & (
        errors > (margin if request.exact == "none" else EXACT_MISFIT_BP)
    )


def is_far(outcome: Outcome) -> np.ndarray:
    """Tell which curves' errors are large, in themselves and beside the quotes.

    One wrong quote does not make a fit far: half of them must miss by a tenth of the limit.
    """
    levels = np.abs(outcome.comparison.levels)
    known = np.asarray(outcome.used) & np.isfinite(levels)
    size_bp = 1e4 * np.where(known, levels, 0).sum(axis=-1) / np.maximum(known.sum(axis=-1), 1)
    limit_bp = np.maximum(np.clip(size_bp / 4, 2.0, FAR_BP), size_bp / 50)
    limit_bp = np.where(known.any(axis=-1), limit_bp, 8 * FAR_BP)
    used = np.asarray(outcome.used)
    missed = used & (np.abs(outcome.comparison.errors_bp) > limit_bp[..., None] / 10)
    widely = 2 * missed.sum(axis=-1) >= used.sum(axis=-1)
    return widely & (np.asarray(outcome.rmse_bp) > limit_bp)


def explain(
    outcome: Outcome,
    claims: Sequence[Claim],
    entries: Sequence[Entry],
    request: Request,
    labels: Sequence[str] | None,
    economic: Sequence[str],
) -> list[str]:
    """Return the warnings about one curve's fit, the gravest first."""
    if status(outcome) == "invalid":
        return ["Not fitted: a price cannot be used, or there is none. Fit it alone to see which."]
    if np.isnan(outcome.rmse_bp):
        return ["Not fitted: the search was interrupted before it came to this curve."]
    maturities = outcome.market.maturities
    names = [f"quote {i} (maturity {years:.4g})" for i, years in enumerate(maturities)]
    if labels is not None:
        if len(labels) > len(names):
            raise InputError(f"There are {len(labels)} labels for {len(names)} quotes.")
        names[: len(labels)] = labels
    warnings = [
        *_ending(outcome, claims, request, names),
        *economic,
        *explain_order(outcome.order, outcome.model, outcome.unordered),
        *_quotes(outcome, names, request),
        *_determinacy(outcome, entries, request),
    ]
    if request.exact != "generator":  # Which has too many parameters to name.
        parameters = outcome.parameters
        warnings += [*_regime(outcome), *bounded(entries, parameters.values, parameters.at_bound)]
    return warnings


def economic_sense(
    outcome: Outcome, claims: Sequence[Claim], entries: Sequence[Entry]
) -> list[str]:
    """Return the warnings about the model of one curve, or about those of curves on one chain."""
    is_fitted = np.isfinite(outcome.rmse_bp)
    if not is_fitted.any():
        return []
    models, regimes, values = member(
        (outcome.model, outcome.regime, outcome.parameters.values), is_fitted
    )
    # A 0 that the user fixed, as for a switch that cannot happen, is not questioned.
    is_small = (values < NEGLIGIBLE_RATE).any(axis=0)
    fields = {entry.field for entry, small in zip(entries, is_small, strict=True) if small}
    on_one_issuer = not any(isinstance(claim, PoolClaim) for claim in claims)
    has_profile = on_one_issuer and all(c.quoted_as in ("yield", "spread") for c in claims)
    opening = f"{FROM_A_HISTORY} If you have no history," if has_profile else "To avoid this,"
    remedy = f"{opening} {KEEP_POSITIVE}"
    return economic_warnings(models, int(regimes[0]), fields, remedy)


def _ending(
    outcome: Outcome, claims: Sequence[Claim], request: Request, names: Sequence[str]
) -> Iterator[str]:
    """Say so if the fit is not what was asked for, or is far from its quotes."""
    ending = str(status(outcome))
    missed = np.flatnonzero(misfits(outcome, request))
    if request.exact == "hazard" and missed.size:
        first = missed[outcome.market.maturities[missed].argmin()]
        yield f"No positive hazard reprices {names[first]}: {_why_missed(outcome, first)}."
    elif request.exact == "generator" and ending == "unfinished":
        yield "No exact fit was found. This is the nearest."
    else:
        if request.exact == "none" and is_far(outcome):
            yield (
                f"The fit is far from its quotes, with an RMSE of {outcome.rmse_bp:,.0f} bp. "
                f"{remedy_for(outcome, claims, request).advice}"
            )
        yield from convergence(ending, int(outcome.steps))
    if outcome.influence < 0.5:
        yield (
            "Its errors are far above the other curves', so it has little say in what they share. "
            "Check its quotes."
        )


def _why_missed(outcome: Outcome, quote: int) -> str:
    profile = outcome.model.hazard_profile
    assert profile is not None
    maturity = outcome.market.maturities[quote]
    if (outcome.used & (abs(outcome.market.maturities - maturity) < 1e-9)).sum() > 1:
        return "the quotes of its maturity share one step of the profile, and disagree"
    if profile.values[np.searchsorted(profile.times, maturity - 1e-9)] == 0:
        return "it is below what the risk-free rate and the shorter quotes already imply"
    return "it is more than even a sure default would cost, at this loss and in this regime"


def convergence(ending: str, steps: int) -> Iterator[str]:
    """Say so if a search did not end at a minimum."""
    if ending == "interrupted":
        yield f"Interrupted after {steps} steps, before convergence. This is the best fit so far."
    elif ending == "unfinished":
        yield (
            f"The search did not converge in {steps} steps. This is the best point found. Allow "
            "more steps (--steps), or free fewer parameters."
        )


def bounded(names: Sequence[object], values: np.ndarray, at_bound: np.ndarray) -> Iterator[str]:
    """Name the parameters that ended on a bound."""
    if at_bound.any():
        items = listing(f"{names[i]} = {values[i]:.4g}" for i in np.flatnonzero(at_bound).tolist())
        yield f"At a bound, where a standard error is only a rough guide: {items}."


def loose(
    names: Sequence[object], values: np.ndarray, errors: np.ndarray, scales: np.ndarray
) -> Iterator[str]:
    """Name the parameters whose standard errors are finite, but larger than their scales."""
    if (marked := np.flatnonzero(np.isfinite(errors) & (errors > scales))).size:
        items = listing(f"{names[i]} = {values[i]:.3g} ± {errors[i]:.2g}" for i in marked.tolist())
        yield f"Poorly determined, with a standard error above the value: {items}."


def _quotes(outcome: Outcome, names: Sequence[str], request: Request) -> Iterator[str]:
    errors = outcome.comparison.errors_bp
    marked = np.flatnonzero(misfits(outcome, request))
    if marked.size:
        worst_first = marked[np.argsort(-np.abs(errors[marked]))]
        items = listing(f"{names[i]} by {errors[i]:+.1f} bp" for i in worst_first)
        remedy = "Check them, or free more parameters."
        if request.exact == "generator":
            remedy = (
                "Quotes of one maturity must agree, and forward spreads must lie between the "
                "regimes' spreads, which move only if hazard is free."
            )
        if request.exact == "hazard":
            remedy = "Check them, or leave them out."
        yield f"Quotes that do not fit: the model misses {items}. {remedy}"
    prices, weights = outcome.market[:2]
    if (missing := np.flatnonzero(np.isnan(prices) & (weights > 0))).size:
        items = listing(names[i] for i in missing.tolist())
        yield f"Left out for lack of a price: {items}."


def _determinacy(outcome: Outcome, entries: Sequence[Entry], request: Request) -> Iterator[str]:
    count = len(entries)
    rank = int(outcome.rank)
    if _confounded(outcome, entries):
        yield (
            "hazard and loss are both free, but only their product is determined by these quotes. "
            "Fix one of them."
        )
    if rank < count:
        summary = (
            f"Not all parameters are determined: {outcome.used.sum()} quotes determine only {rank} "
            f"independent combinations of the {count} free parameters."
        )
        if request.exact == "generator":
            yield f"{summary} The rest stay near the best constant generator."
        elif outcome.strength_bp > 0:
            yield f"{summary} The prior settles the rest."
        else:
            yield f"{summary} Other values fit as well. Add a prior, or fix some."
            yield from _combinations(outcome, entries)
    if request.exact != "generator":
        scales = np.where(outcome.parameters.at_bound, np.inf, outcome.parameters.slopes)
        yield from loose(entries, outcome.parameters.values, outcome.standard_errors, scales)


def _confounded(outcome: Outcome, entries: Sequence[Entry]) -> bool:
    """Tell whether a regime's hazard and loss move every quote as their product does."""
    elasticities = dict(
        zip(
            entries,
            (outcome.jacobian * outcome.parameters.values / outcome.parameters.slopes).T,
            strict=True,
        )
    )
    pairs = [
        (column, elasticities[Entry("loss", entry.place)])
        for entry, column in elasticities.items()
        if entry.field == "hazard" and Entry("loss", entry.place) in elasticities
    ]
    if not pairs:
        return False
    hazards, losses = np.array(pairs).swapaxes(0, 1)
    return bool(np.abs(hazards - losses).max() <= 1e-4 * np.abs(hazards).max())


def _combinations(outcome: Outcome, entries: Sequence[Entry]) -> Iterator[str]:
    """Describe the moves that change no quote: one spare parameter each, and what offsets it."""
    from scipy.linalg import qr  # Slow to import, and few runs need it.

    jacobian = outcome.jacobian
    rank = int(outcome.rank)
    # Pivoted QR picks `rank` independent columns. Each other column is a combination of those.
    basic, spare = np.split(qr(jacobian, mode="r", pivoting=True)[1], [rank])
    offsets = -np.linalg.lstsq(jacobian[:, basic], jacobian[:, spare])[0].T
    idle = np.abs(offsets).max(axis=1, initial=0) < 1e-4
    if idle.any():
        items = listing(entries[i] for i in np.sort(spare[idle]))
        yield f"Not determined, having no effect on any quote: {items}."
    for moved, offset in list(zip(spare[~idle], offsets[~idle], strict=True))[:MOST_COMBINATIONS]:
        ratios = offset * outcome.parameters.slopes[basic] / outcome.parameters.slopes[moved]
        main = [i for i in np.argsort(basic) if abs(offset[i]) > 0.02 * np.abs(offset).max()]
        items = listing(f"{entries[basic[i]]} by {ratios[i]:+.2g}" for i in main)
        yield f"Not determined: each unit added to {entries[moved]} is offset by moving {items}."


def _regime(outcome: Outcome) -> Iterator[str]:
    """Say so unless the current regime is much likelier than any other, given Gaussian errors."""
    rmse = outcome.regime_rmse_bp
    regime = int(outcome.regime)
    spare = max(outcome.spare, 1)
    # With the noise estimated, the likelihood ratio of two fits is their RMSEs' ratio to the power
    # of the number of quotes, of which only the spare ones are counted here.
    clear = rmse[regime] * CLEAR_LIKELIHOOD_RATIO ** (1 / spare) + EXACT_MISFIT_BP / 10
    rivals = [
        i
        for i in np.argsort(rmse)
        if i != regime and rmse[i] <= min(clear, rmse[regime] + MISFIT_BP)
        if outcome.moves is None or outcome.probabilities[i] > 1 / CLEAR_LIKELIHOOD_RATIO
    ]
    if rivals:
        names = market_of(outcome.model).names or range(len(rmse))
        items = listing(f"regime {names[i]} with {rmse[i]:.2f} bp" for i in rivals)
        yield (
            f"The current regime is not clearly determined: regime {names[regime]} fits with an "
            f"RMSE of {rmse[regime]:.2f} bp, and {items}. Give the regime if you know it."
        )
