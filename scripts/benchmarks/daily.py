"""Calibration as a daily job: bootstraps beside QuantLib, shared chains, and month after month."""

import jax
import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks.calibration import GENERATOR, HAZARD, LOSS, TENORS, real_history
from benchmarks.chain import Rows
from benchmarks.desk_files import KNOTS, ZERO_RATES
from benchmarks.timing import peak_megabytes, seconds, warm_seconds

MONTHS = np.array([6, 12, 24, 36, 60, 84, 120])
RECESSIONS = (1990, 1991, 2001, 2007, 2008, 2009)


def quantlib_bootstraps(spreads: np.ndarray) -> np.ndarray:
    """Keep one curve and its helpers, and move their quotes."""
    today = ql.Date(15, 1, 2026)
    ql.Settings.instance().evaluationDate = today
    days = ql.Actual365Fixed()
    dates = [today + round(365 * knot) for knot in (0, *KNOTS)]
    factors = np.exp(-np.append(0, KNOTS * ZERO_RATES)).tolist()
    discount = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, factors, days))
    quotes = [ql.SimpleQuote(0.01) for _ in MONTHS]
    rules = (0, ql.NullCalendar(), ql.Quarterly, ql.Unadjusted, ql.DateGeneration.Forward, days)
    helpers = [
        ql.SpreadCdsHelper(
            ql.QuoteHandle(quote), ql.Period(months, ql.Months), *rules, 0.4, discount
        )
        for quote, months in zip(quotes, MONTHS.tolist(), strict=True)
    ]
    curve = ql.PiecewiseFlatHazardRate(today, helpers, days)
    hazards = []
    for row in spreads.tolist():
        for quote, spread in zip(quotes, row, strict=True):
            quote.setValue(spread)
        hazards.append([hazard for _, hazard in curve.nodes()[1:]])
    return np.array(hazards)


def bootstraps(share: float) -> Rows:
    count = max(round(1000 * share), 2)
    rng = np.random.default_rng(0)
    slopes = rng.uniform(-0.1, 0.4, (count, 1))
    spreads = np.exp(rng.uniform(np.log(0.003), np.log(0.05), (count, 1))) * (MONTHS / 60) ** slopes
    swaps = rs.CDS.regular(spreads, MONTHS / 12)
    model = rs.Model(
        [[0.0]], hazard=np.full((count, 1), 0.02), loss=0.6, curve=rs.Curve(KNOTS, ZERO_RATES)
    )

    def fit() -> rs.Fit:
        return rs.calibrate(model, swaps, np.zeros(spreads.shape), free=(), exact="hazard")

    first, found = seconds(fit)
    own, peer = warm_seconds((fit, None), (lambda: quantlib_bootstraps(spreads), None))
    hazards = 0.02 * np.asarray(found.model.hazard_profile.values)
    return [
        {
            "work": f"{count:,} CDS curves bootstrapped",
            "seconds": own,
            "compile_seconds": first - own,
            "error": float(abs(found.errors_bp).max()),
            "tol": 0.01,
            "relative_gap_to_quantlib": float(
                np.median(abs(hazards / quantlib_bootstraps(spreads) - 1))
            ),
            "peers": [{"name": "QuantLib", "seconds": peer, "ratio": peer / own, "target": 10}],
        }
    ]


def shared_chain(share: float) -> Rows:
    """Made-up issuers on one chain, whose spreads have 0.5 bp of noise."""
    rows = []
    chain = [[-0.3, 0.25, 0.05], [0.4, -0.6, 0.2], [0.1, 0.7, -0.8]]
    curve = rs.Curve(KNOTS, ZERO_RATES)
    for count in (max(round(125 * share), 3), max(round(1250 * share), 3)):
        rng = np.random.default_rng(0)
        hazards = np.cumprod(rng.uniform([0.002, 2, 2], [0.02, 5, 6], (count, 3)), axis=1)
        true = rs.Model(chain, hazard=hazards, loss=0.6, curve=curve)
        spreads = np.asarray(rs.par_spread(true, rs.CDS.regular(0.01, MONTHS / 12)))[..., 0]
        swaps = rs.CDS.regular(spreads + 0.5e-4 * rng.normal(size=spreads.shape), MONTHS / 12)
        start = true.replace(generator=GENERATOR, hazard=np.tile(HAZARD, (count, 1)))

        def fit(start: rs.Model = start, swaps: rs.CDS = swaps) -> rs.Fit:
            upfronts = np.zeros(swaps.batch_shape)
            return rs.calibrate(
                start, swaps, upfronts, free=("generator", "hazard"), shared="generator"
            )

        first, _ = seconds(fit)
        warm, found = seconds(fit)
        rows.append(
            {
                "work": f"{count:,} issuers on one chain",
                "seconds": warm,
                "compile_seconds": max(first - warm, 0.0),
                "peak_megabytes": peak_megabytes(),
                "error": float(np.sqrt(np.mean(found.rmse_bp**2))),
                "tol": 0.5,
            }
        )
    return rows


def steadiness(share: float) -> Rows:
    """Fit each HQM month from the one before, and follow a ten-year bond's worst jump, in percent.

    A calm month is outside the years of a recession, and its mean spread moves less than 25 bp.
    """
    if not (found := real_history("Steadiness")):
        return []
    history, curves = found
    count = max(round(share * len(history.dates)), 3)
    prices = np.asarray(history.prices)[-count:]
    starts = rs.Model(
        GENERATOR, hazard=HAZARD, loss=LOSS, curve=jax.tree.map(lambda x: x[-count:], curves)
    )
    free = ("generator", "hazard")
    alone = rs.calibrate(starts, rs.ZeroBond(TENORS), prices, free=free)

    def follow() -> list[tuple[float, float, int]]:
        fit = None
        found = []
        for month in range(count):
            start = jax.tree.map(lambda leaf, month=month: np.asarray(leaf)[month], starts)
            prior = None if fit else rs.Prior(start)
            fit = rs.calibrate(
                start, rs.ZeroBond(TENORS), prices[month], free=free, prior=prior, previous=fit
            )
            bond = np.asarray(rs.price(fit.model, rs.ZeroBond(10.0)))
            found.append((100 * (bond.min() / bond[fit.regime] - 1), fit.rmse_bp, fit.regime))
        return found

    taken, found = seconds(follow)
    jumps, errors, regimes = np.transpose(found)
    years = np.array([date.year for date in history.dates[-count:]])
    spreads = 1e4 * (
        (np.asarray(starts.curve.log_discount(TENORS)) - np.log(prices)) / TENORS
    ).mean(axis=1)
    calm = ~np.isin(years[1:], RECESSIONS) & (abs(np.diff(spreads)) < 25)
    row = {
        "work": f"{count} months, each from the last",
        "seconds": taken,
        "calm_months": int(calm.sum()),
    }
    row["switches"] = int(np.count_nonzero(np.diff(regimes)))
    for name, values in (("move", abs(np.diff(jumps))), ("cost_bp", (errors - alone.rmse_bp)[1:])):
        for months, chosen in (("calm", values[calm]), ("all", values)):
            levels = np.percentile(chosen, [50, 90, 99, 100])
            row |= {
                f"{months}_{name}_{n}": x
                for n, x in zip(("median", "90", "99", "most"), levels, strict=True)
            }
    return [row]
