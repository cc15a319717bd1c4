"""Fitting one model to a whole history of quotes."""

import functools
from collections.abc import Collection, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.optimize.search import (
    INTERRUPTED,
    Progress,
    Search,
    check_settings,
)
from rsjax.calibration.panel.curve_basis import curve_basis
from rsjax.calibration.panel.fit import PanelFit
from rsjax.calibration.panel.ladder import (
    USUAL_LOSS,
    LadderLikelihood,
    ladder_spaces,
    on_rungs,
)
from rsjax.calibration.panel.ladder_search import best_ladder
from rsjax.calibration.panel.likelihood import Likelihood
from rsjax.calibration.panel.maximum import Maximum, maximise
from rsjax.calibration.panel.outliers import explain_outliers, find_outliers, review_outliers
from rsjax.calibration.panel.starts import market_spreads, panel_starts
from rsjax.calibration.panel.summary import summarise
from rsjax.calibration.parameters.free import Bounds, Entry, FreeParameters, resolve
from rsjax.calibration.parameters.resizing import with_regimes
from rsjax.calibration.parameters.risk_order import RiskOrder
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.arrangement import (
    BidAsk,
    Claims,
    QuoteLayout,
    QuoteRows,
    arrange,
    check_prices,
    each_curve,
)
from rsjax.calibration.quotes.comparison import QuotedCurve, normalised
from rsjax.calibration.stacks import on_host
from rsjax.checks import Numbers
from rsjax.errors import AccuracyWarning, InputError, shown, warn
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.coefficients import has_constant_generator
from rsjax.model.fields import FIELDS
from rsjax.model.model import PARTS, Model, member
from rsjax.model.portfolio import Portfolio

SWITCHES_A_DATE = 0.05
NO_MODEL = (
    f"No model was given, so the loss is {USUAL_LOSS} and the risk-free rate is 0: all of a yield "
    "counts as spread. To change that, give Model([[0.0]], rate=..., loss=..., curve=...)."
)


def calibrate_panel(
    model: Model | None,
    claims: Claims,
    prices: Numbers,
    times: Any,
    *,
    free: str | Iterable[str] = ("generator", "hazard"),
    regimes: int | None = None,
    bounds: Bounds | None = None,
    weights: Numbers | BidAsk | None = None,
    search: Search = Search(starts=16),  # noqa: B008 (it is frozen)
    progress: Progress | None = None,
    drop_outliers: bool = False,
    ladder: int | None = None,
) -> PanelFit:
    """Fit one model to a history of quotes by maximum likelihood, and tell each date's regime.

    This is a hidden Markov (Markov-switching) model. The regime X follows a historical generator
    Aᴾ, and each quote y, a yield, par spread or volatility in basis points, is the risk-neutral
    model's in that regime plus independent Gaussian noise:

        y[d, q] ~ N(model[d, q, X_d], σ² / w[d, q]),    P_d = exp((t_d - t_{d-1}) Aᴾ).

    The Hamilton filter gives the likelihood, from equal probabilities on the first date. With
    f_d[j] the density of date d's quotes in regime j, and π the filtered probabilities,

        ℓ_d = Σᵢⱼ π_{d-1}[i] P_d[i, j] f_d[j],    π_d[j] = Σᵢ π_{d-1}[i] P_d[i, j] f_d[j] / ℓ_d.

    The free parameters, Aᴾ and σ maximise Σ log ℓ_d together. The weights w are scaled to a mean
    of 1. It takes concrete numbers, so call it outside `jit` and `grad`.

    For real spreads, ask for a `ladder`. The model and Aᴾ are then ladders on the same rungs, and
    the parameters are `low`, `high`, `up`, `down`, `historical_up`, `historical_down` and σ.

    Args:
        model: The first start. To give each date its own curve, give it a batch of curves. A
            ladder takes from it all but the generator and the hazard rates, and one regime will
            do. For a ladder it may be None, which means a loss of 0.6 and no interest.
        claims: The claims quoted, with maturities counted from each date. They may have the dates
            as a first axis.
        prices: What `price` should give, with shape (dates, *claims). NaN is a missing quote.
        times: The dates, in increasing order: years, or `datetime.date`s.
        free: The fields or entries to fit, which are the same on all dates.
        regimes: The number of regimes, if not the model's. Compare `bic` to choose it.
        bounds: As in `calibrate`. A ladder's are on its six numbers, and equal bounds also set a
            field such as `loss`.
        weights: As in `calibrate`.
        search: The number of starts, the most steps and the seed.
        progress: Called now and then with the fraction done and the best RMSE so far.
        drop_outliers: Leave out the quotes that are far from those of like dates. A warning names
            them either way, since one bad price can move the whole fit. A ladder always leaves
            them out.
        ladder: The number of rungs of a `ladder` to fit, such as 9, in place of free regimes.

    Returns:
        A `PanelFit`, with its regimes from best to worst. Regimes that have names keep the
        order of risk that they have in `model`.

    Examples:
        Four years of monthly prices, with a switch each year and 5 bp of noise in each yield:

        >>> import rsjax as rs
        >>> import numpy as np
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> regimes = np.repeat([0, 1, 0, 1], 12)
        >>> noise = 5e-4 * np.random.default_rng(0).normal(size=(48, 3))
        >>> prices = rs.price(model, bonds).T[regimes] * np.exp(-noise * [1, 5, 10])
        >>> guess = model.replace(hazard=[0.02, 0.05])
        >>> panel = rs.calibrate_panel(guess, bonds, prices, np.arange(48) / 12, free="hazard")
        >>> [round(float(hazard), 3) for hazard in panel.model.hazard]
        [0.01, 0.08]
        >>> bool((panel.regimes == regimes).all())
        True

        A ladder needs no start. Here the rung climbs from 0 to 4 and comes back:

        >>> truth = rs.ladder(5, low=0.01, high=0.16, up=0.1, down=0.2, loss=0.6)
        >>> rungs = np.repeat([0, 1, 2, 3, 4, 3, 2, 1], 6)
        >>> prices = rs.price(truth, bonds).T[rungs] * np.exp(-noise * [1, 5, 10])
        >>> panel = rs.calibrate_panel(None, bonds, prices, np.arange(48) / 12, ladder=5)
        >>> [round(panel.ladder[name], 2) for name in ("low", "high", "up", "down")]
        [0.01, 0.16, 0.1, 0.2]

    References:
        J. D. Hamilton (1989), "A New Approach to the Economic Analysis of Nonstationary Time
        Series and the Business Cycle", Econometrica 57.
    """
    check_settings(search, progress)
    if not checks.is_concrete(model, claims, prices, times):
        raise InputError("calibrate_panel takes concrete numbers. Call it outside jit and grad.")
    years = _years(times)
    notes = [NO_MODEL] if model is None else []
    model = _checked_model(model, ladder)
    if ladder is not None:
        model = on_rungs(model, ladder, free, regimes, bounds)
    quotes, layout = arrange(model, claims, prices, weights, batch=years.shape)
    if layout.batch != years.shape or model.batch_shape not in ((), years.shape):
        raise InputError(
            f"There are {len(years)} times. Give a row of prices for each, and one model or "
            "one for each."
        )
    check_prices(quotes, layout)
    gaps, gap_before = np.unique(np.diff(years, prepend=years[0]).round(9), return_inverse=True)

    order = None
    if ladder is None:
        model = model if regimes is None else with_regimes(model, regimes)
        given = member(on_host(model), -1) if model.batch_shape else model
        model, free_parameters = resolve(model, free, bounds)
        order = RiskOrder.of(given, free_parameters)
    last, dated = _split_dated(model, () if ladder else {e.field for e in free_parameters.entries})
    precisions, maturities = on_host(_weights_and_maturities(last, quotes, layout))
    # Each column is one maturity, as of the last date. One with no quote tells nothing.
    quoted = maturities[-1, precisions.any(axis=0)]
    basis = curve_basis(quotes, layout, dated)
    history: dict[str, Any] = {"dated": dated, "quotes": quotes, "weights": precisions}
    history |= {"gaps": gaps, "gap_before": gap_before, "layout": layout, "basis": basis}
    if ladder is None:
        typical_gap = float(np.median(gaps[gap_before[1:]]))
        *spaces, order = _free_spaces(last, free_parameters, order, typical_gap)
        likelihood = Likelihood(spaces[0], spaces[1], **history, order=order)
    else:
        pricing, chain = ladder_spaces(last, bounds or {}, quoted)
        likelihood = LadderLikelihood(pricing, chain, **history, order=None)

    found, excess_bp = _maximum_and_outliers(likelihood, search, progress, drop_outliers)
    if found.status == "interrupted":
        warn(INTERRUPTED, AccuracyWarning)
    dropped = drop_outliers or ladder is not None
    notes = [*explain_outliers(excess_bp, _date_names(times), maturities, dropped), *notes]
    return summarise(found, search, np.asarray(years), quoted, excess_bp != 0, notes)


def _maximum_and_outliers(
    likelihood: Likelihood, search: Search, progress: Progress | None, drop_outliers: bool
) -> tuple[Maximum, Float[np.ndarray, "dates q"]]:
    """Return the best fit, and how far each outlier is from where it should be."""
    weights = np.asarray(likelihood.weights)
    spreads_bp = market_spreads(likelihood, search)
    excess_bp = find_outliers(spreads_bp, weights)
    if not isinstance(likelihood, LadderLikelihood):
        likelihood = likelihood.without(excess_bp != 0) if drop_outliers else likelihood
        starts = panel_starts(likelihood, spreads_bp, search)
        return maximise(likelihood, starts, search, progress), excess_bp

    found = best_ladder(likelihood.without(excess_bp != 0), spreads_bp, search, progress)
    if found.status == "interrupted":
        return found, excess_bp
    reviewed_bp = review_outliers(excess_bp, weights, found.best)
    if ((reviewed_bp != 0) != (excess_bp != 0)).any():
        nearly_done = progress and (lambda _, rmse_bp: progress(0.99, rmse_bp))
        found = best_ladder(likelihood.without(reviewed_bp != 0), spreads_bp, search, nearly_done)
    return found, reviewed_bp


def _checked_model(model: Any, ladder: int | None) -> Model:
    if isinstance(model, Portfolio):
        raise InputError("A panel is of one issuer's quotes. Fit a pool date by date: calibrate.")
    if model is None and ladder is not None:
        return Model([[0.0]], loss=USUAL_LOSS)
    if not isinstance(model, Model):
        raise InputError(f"model is {shown(model)}. Give a Model to start from, or ladder=9.")
    if ladder is None and not has_constant_generator(model):
        raise InputError("A panel has one constant generator. Start from a matrix.")
    return model


def _date_names(times: Any) -> list[str]:
    values = np.asarray(times)
    if values.dtype.kind in "OMU":
        return [str(day).removesuffix("T00:00:00") for day in values.astype("datetime64[s]")]
    return [f"date {number} (time {time:.6g})" for number, time in enumerate(values)]


def _years(times: Any) -> Float[np.ndarray, " dates"]:
    try:
        values = np.asarray(times)
        if values.dtype.kind in "OMU":
            days = values.astype("datetime64[s]")
            times = (days - days.min()) / np.timedelta64(1, "D") / 365.25
    except (TypeError, ValueError):
        raise InputError(f"times is {shown(times)}. Give years, or dates.") from None
    years = checks.as_values("times", times)
    if years.ndim != 1 or len(years) < 2:
        raise InputError(f"times has shape {years.shape}. Give one for each of 2 dates or more.")
    later = np.diff(years, prepend=-np.inf) > 0
    return checks.require("times", years, later, "is not after the one before. Sort the dates.")


def _split_dated(model: Model, free: Collection[str]) -> tuple[Model, dict[str, Any]]:
    """Return the last date's model, and the fields that differ among dates."""
    if not model.batch_shape:
        return model, {}
    model = on_host(model)
    dated = {}
    for field in (*FIELDS, *PARTS):
        if any((leaf != leaf[-1]).any() for leaf in jax.tree.leaves(getattr(model, field))):
            if field in free:
                raise InputError(f"{field} is free, so it must be the same on all dates.")
            dated[field] = getattr(model, field)
    return jax.tree.map(lambda leaf: leaf[-1], model), dated


@functools.partial(quick_jit, options=UNOPTIMISED)
def _free_spaces(
    model: Model, free_parameters: FreeParameters, order: RiskOrder | None, typical_gap: float
) -> tuple[ParameterSpace, ParameterSpace, RiskOrder | None]:
    """Return the pricing models, the historical generators, and the order of risk to keep."""
    size = model.regimes
    rates = tuple(Entry("generator", (i, j)) for i, j in np.ndindex(size, size) if i != j)
    # Historical switches start as rare, and the dates could not show more than a few in a gap.
    guess = jnp.full((size, size), SWITCHES_A_DATE / typical_gap / max(size - 1, 1), float)
    fastest = jnp.full(len(rates), 5 / typical_gap, float)
    start = eqx.tree_at(lambda model: model.generator, model, guess)
    chain = ParameterSpace(start, FreeParameters(rates, 0 * fastest, fastest))
    pricing = ParameterSpace(model, free_parameters)
    return pricing, chain, order and order.within(pricing)


@functools.partial(quick_jit, options=UNOPTIMISED, static_argnums=2)
def _weights_and_maturities(
    model: Model, quotes: QuoteRows, layout: QuoteLayout
) -> tuple[Float[Array, "dates q"], Float[Array, "dates q"]]:
    def on_date(quotes: QuoteRows) -> tuple[Array, Array]:
        quoted = QuotedCurve.of(quotes, layout, model)
        return quoted.weights, quoted.maturities

    weights, maturities = each_curve(on_date, quotes, layout)
    return normalised(weights), maturities
