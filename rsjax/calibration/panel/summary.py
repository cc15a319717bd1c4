"""From the maximum of the likelihood to a `PanelFit`, with its standard errors and warnings."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rsjax import checks
from rsjax.calibration.economic_sense import NEGLIGIBLE_RATE, economic_warnings
from rsjax.calibration.optimize.search import Search
from rsjax.calibration.panel.fit import PanelFit
from rsjax.calibration.panel.ladder import NUMBERS, LadderLikelihood
from rsjax.calibration.panel.ladder_search import rival_shifts
from rsjax.calibration.panel.likelihood import Likelihood
from rsjax.calibration.panel.maximum import Maximum, evaluator
from rsjax.calibration.panel.premia import (
    BondPremia,
    estimate_premia,
    has_one_maturity,
    premium_findings,
)
from rsjax.calibration.panel.standard_errors import autocorrelation, uncertainty_at
from rsjax.calibration.parameters.risk_order import explain_order
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.single_date.explanation import findings
from rsjax.calibration.stacks import on_host
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model
from rsjax.model.regimes import regime_names
from rsjax.text.words import listing

FEWEST_DATES = 3
PERSISTENT = 0.3

TRY_A_LADDER = "Fit a ladder of regimes instead: ladder=9 (--ladder 9)."
CHECK_THE_HISTORY = (
    "Check the quotes and the risk-free curve, and give a history that covers a whole credit cycle."
)
ONE_MATURITY = (
    "One maturity says next to nothing of the risk-neutral rates, so the premia are unknown. Rely "
    "on the fitted spreads and their forecast, and not on the hazard rates or on prices at other "
    "maturities. Add more maturities to determine those."
)


def summarise(
    found: Maximum,
    search: Search,
    times: np.ndarray,
    maturities: np.ndarray,
    outliers: np.ndarray,
    notes: Sequence[str],
) -> PanelFit:
    """Describe the best point. `maturities` are the last date's, and `notes` are on the inputs."""
    likelihood = found.likelihood
    best = found.best
    model, historical, values, units, limits, box = on_host(_read(likelihood, best.point))
    observations = best.details
    weights = np.asarray(likelihood.weights)
    regimes = observations.smoothed.argmax(axis=1)
    used = weights > 0
    prices, levels, _, errors = (
        part[np.arange(len(regimes)), regimes] for part in observations.comparison
    )
    levels, errors = np.where(np.isnan(likelihood.quotes.prices), np.nan, [levels, errors])

    persistence = autocorrelation(np.where(used, errors, 0))
    uncertainty = uncertainty_at(best, box, evaluator(likelihood, search), persistence)
    if isinstance(likelihood, LadderLikelihood):
        uncertainty = uncertainty._replace(shifts=rival_shifts(found))
    # The delta method: a value is unit × sinh(coordinate), whose slope is √(value² + unit²).
    slopes = np.hypot(values, units)
    standard_errors = uncertainty.errors(np.diag(slopes))
    at_bound = (best.point <= box[0]) | (best.point >= box[1])
    names = likelihood.names
    shares = observations.smoothed.mean(axis=0)
    premia = estimate_premia(likelihood, best.point, maturities, shares, uncertainty)
    ladder = None
    if isinstance(likelihood, LadderLikelihood):
        ladder = dict(zip(NUMBERS, likelihood.numbers_at(best.point)[:-1].tolist(), strict=True))
        ladder |= dict(zip(names[:-1], values[:-1].tolist(), strict=True))  # Exact on a bound.

    doubts = _doubts(likelihood, model, historical, observations.smoothed, premia)
    # The objective leaves out each Gaussian density's constant, √(weight / 2π).
    log_likelihood = float(np.log(weights[used] / (2 * np.pi)).sum() / 2 - best.value)
    return PanelFit(
        model=jax.tree.map(checks.as_array, model),
        historical=historical,
        filtered=observations.filtered,
        smoothed=observations.smoothed,
        regimes=regimes,
        prices=likelihood.layout.restore(prices),
        quotes=likelihood.layout.restore(levels),
        errors_bp=likelihood.layout.restore(errors),
        rmse_bp=float(np.sqrt(np.mean(errors[used] ** 2))),
        noise_bp=float(values[-1]),
        log_likelihood=log_likelihood,
        bic=float(len(names) * np.log(used.sum()) - 2 * log_likelihood),
        status=found.status,
        parameters=names,
        values=values,
        standard_errors=standard_errors,
        warnings=[
            *findings.convergence(found.status, found.steps),
            *notes,
            *doubts,
            *explain_order(on_host(likelihood.order), model, found.unordered),
            *(_unvisited_rungs if ladder else _too_many_regimes)(observations.smoothed),
            *_cautions(persistence, np.array(names)[np.isinf(standard_errors)]),
            *findings.loose(names, values, standard_errors, np.where(at_bound, np.inf, slopes)),
            *findings.bounded(names, values, at_bound),
        ],
        times=times,
        outliers=likelihood.layout.restore(outliers),
        _units=units,
        _limits=limits,
        ladder=ladder,
        doubts=doubts,
        premia=premia,
        _of_swaps=all(claim.quoted_as == "spread" for claim in likelihood.quotes.claims),
    )


@functools.partial(quick_jit, options=UNOPTIMISED)
def _read(likelihood: Likelihood, point: Array) -> tuple[Any, ...]:
    """Return the models at a point, and each parameter's value, unit, limits and box."""
    pricing, historical, log_noise = likelihood.parts(point)
    spaces = (likelihood.pricing, likelihood.chain)
    box = jnp.stack(likelihood.box)
    noise = jnp.exp(log_noise)
    return (
        likelihood.pricing.model_at(pricing),
        likelihood.chain.model_at(historical).generator_at(),
        jnp.hstack([*map(ParameterSpace.values, spaces, (pricing, historical)), noise]),
        jnp.hstack([*(space.unit for space in spaces), 1e-6 * noise]),  # In effect, a logarithm.
        jnp.hstack([*(space.limits for space in spaces), jnp.exp(box[:, -1:])]),
        box,
    )


def _doubts(
    likelihood: Likelihood,
    model: Model,
    historical: np.ndarray,
    smoothed: np.ndarray,
    premia: BondPremia,
) -> list[str]:
    """Say where the fit makes no economic sense, and after the last finding what to do."""
    fields = {"low": "hazard", "high": "hazard", "up": "generator", "down": "generator"}
    fitted = {fields.get(entry.field, entry.field) for entry in likelihood.pricing.entries}
    doubts = [line.strip() for line in economic_warnings(model, smoothed[-1], fitted, remedy="")]
    if model.regimes == 1:
        return doubts
    absorbing = (-np.diag(historical) < NEGLIGIBLE_RATE) & (smoothed.sum(axis=0) >= 1)
    if absorbing.any():
        names = listing(np.array(regime_names(model))[absorbing])
        noun = "regimes" if absorbing.sum() > 1 else "regime"
        doubts.append(f"The history never leaves {noun} {names}, so neither does a forecast.")
    if not has_one_maturity(premia):
        doubts += premium_findings(premia, smoothed.mean(axis=0))
    if doubts:
        is_ladder = isinstance(likelihood, LadderLikelihood)
        doubts[-1] += f" {CHECK_THE_HISTORY if is_ladder else TRY_A_LADDER}"
    return doubts + [ONE_MATURITY] * has_one_maturity(premia)


def _unvisited_rungs(smoothed: np.ndarray) -> Iterator[str]:
    visited = smoothed.argmax(axis=1)
    if np.ptp(visited) < smoothed.shape[1] - 1:
        yield (
            f"The history stays on rungs {visited.min()} to {visited.max()}, so the others are "
            "extrapolated. A ladder that is a rung higher or lower may fit as well, with the same "
            "hazard rate on each date. The standard errors allow for that."
        )


def _too_many_regimes(smoothed: np.ndarray) -> Iterator[str]:
    """Warn of free regimes that the history cannot support. A ladder's rungs need no such care."""
    for regime in np.flatnonzero(smoothed.sum(axis=0) < FEWEST_DATES):
        yield (
            f"Regime {regime} holds on about {smoothed[:, regime].sum():.0f} dates only, so little "
            "is known of it. Try fewer regimes."
        )
    if smoothed.max(axis=1).mean() < 0.8:
        yield "The quotes do not tell the regimes apart on many dates. Try fewer regimes."


def _cautions(persistence: float, undetermined: np.ndarray) -> Iterator[str]:
    if undetermined.size:
        yield f"Not determined by this history: {listing(undetermined)}."
    if persistence > PERSISTENT:
        yield (
            f"Errors persist from date to date (correlation {persistence:.2f}), where the model "
            "takes them as independent. Standard errors allow for that, but the regime "
            "probabilities are too sharp and the BIC favours too many regimes."
        )
