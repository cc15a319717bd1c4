"""One model for a whole history."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

import rsjax as rs
from rsjax.calibration.panel.premia import is_significant
from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports import model as model_report
from rsjax.cli.reports.fit import ENDINGS
from rsjax.cli.reports.forecast import describe_forecast, forecast_table
from rsjax.errors import warn
from rsjax.io.instruments.history import History
from rsjax.io.pictures import picture
from rsjax.io.reading import Conventions
from rsjax.io.tables.writing import write_table
from rsjax.model.regimes import FEW_REGIMES, regime_names
from rsjax.plots.histories import plot_history

SPELLS_SHOWN = 40
MOST_ROWS = 12
PERIOD_MONTHS = (1, 3, 6, 12, 24, 36, 60, 120)
PREMIUM_EXPLAINED = (
    "D is earned only while its regime lasts. It is large in a crisis that ends sooner than prices "
    "imply, and negative in a calm that does. Take a figure that is within two standard errors of "
    "0 as an order of size."
)
SCORES = ("rmse_bp", "log_likelihood", "bic", "converged", "status")


def write_panel(
    panel: rs.PanelFit,
    quotes: History,
    out: Path | None,
    historical: Path | None,
    dates: Path | None,
) -> None:
    """Write whichever files were asked for."""
    last: dict[str, Any] = {"regime": panel.filtered[-1], "date": quotes.dates[-1]}
    if out:
        rs.save_model(out, panel.model, **last)
    if historical:
        rs.save_model(historical, panel.model.replace(generator=panel.historical), **last)
    if dates:
        columns = _by_date(panel, quotes)
        for kind in ("smoothed", "filtered"):
            named = zip(regime_names(panel.model), columns.pop(kind).T, strict=True)
            columns |= {f"{kind}_{name}": column for name, column in named}
        columns["hazard"] = columns.pop("hazard")  # It follows the probabilities.
        write_table(dates, columns)


def draw_panel(path: Path, panel: rs.PanelFit, quotes: History, curves: rs.Curve | None) -> None:
    """Draw the mean spread over the tenors, or the mean yield if there is no risk-free curve."""
    market = np.asarray(panel.quotes)
    name = "Mean yield"
    if quotes.claims.quoted_as == "spread":
        name = "Mean par spread"
    elif curves is not None:
        market = market + np.asarray(curves.log_discount(quotes.maturities)) / quotes.maturities
        name = "Mean spread over risk-free zero yields"
    model = market + np.asarray(panel.errors_bp) / 1e4
    spreads = (f"{name}, {quotes.labels[0]} to {quotes.labels[-1]}", _mean(market), _mean(model))
    regimes = (panel.smoothed, regime_names(panel.model), np.asarray(panel.model.hazard))
    with picture(path) as figure:
        plot_history(figure, _title(panel, quotes), quotes.dates, *regimes, spreads)


def show_panel(
    panel: rs.PanelFit,
    tried: Sequence[rs.PanelFit],
    quotes: History,
    horizons: Mapping[str, float],
    used: Conventions,
    as_json: bool,
) -> None:
    """Print the best panel, its forecast, and how it compares with the other sizes tried."""
    comparison = {"regimes": [other.model.regimes for other in tried]}
    comparison |= {key: [getattr(other, key) for other in tried] for key in SCORES}
    forecast = panel.forecast(list(horizons.values())) if horizons else None
    # The gravest warnings come first: that of the search's ending, and that of the outliers.
    gravest = (not panel.converged) + bool(panel.outliers.any())
    for line in panel.warnings if as_json else panel.warnings[:gravest]:
        warn(line)
    if as_json:
        document = _describe(panel, quotes) | {"comparison": as_records(comparison)}
        document["forecast"] = forecast and describe_forecast(forecast, horizons)
        show_json(document | {"conventions": used})
        return
    others = [line for line in panel.warnings if line not in panel.doubts]
    few = panel.model.regimes <= FEW_REGIMES and not panel.ladder
    show(
        layout.heading(_title(panel, quotes)),
        layout.bullets("Before you rely on this fit", panel.doubts),
        _regime_table(panel),
        *([_ladder_table(panel)] if panel.ladder else _generator_tables(panel)),
        _premium_table(panel, few),
        _spells(panel, quotes) if few else _hazard_path(panel, quotes),
        forecast_table(forecast, horizons) if forecast else [],
        model_report.parameter_table(panel.parameters, panel.values, panel.standard_errors),
        _comparison(comparison, panel),
        layout.bullets("What to know", others),
        layout.conventions(used),
    )


def _describe(panel: rs.PanelFit, quotes: History) -> dict[str, Any]:
    """Return a panel for JSON."""
    estimates = (panel.parameters, panel.values, panel.standard_errors)
    ladder = None
    if panel.ladder:
        errors = dict(zip(panel.parameters, panel.standard_errors, strict=True))
        by_number = {name: errors.get(name, 0.0) for name in panel.ladder}
        ladder = {"size": panel.model.regimes, **panel.ladder, "standard_errors": by_number}
    return {
        **{key: getattr(panel, key) for key in (*SCORES, "warnings", "doubts", "noise_bp")},
        "regime": panel.regimes[-1],
        "probabilities": panel.filtered[-1],
        **model_report.describe_model(panel.model),
        "historical": panel.historical,
        "kappa": panel.kappa,
        "ladder": ladder,
        "maturities": quotes.maturities,
        "premium": panel.premia.values,
        "premium_standard_error": panel.premia.standard_errors,
        "parameters": model_report.describe_parameters(*estimates),
        "dates": as_records(_by_date(panel, quotes)),
        "outliers": _outliers(panel, quotes),
    }


def _regime_table(panel: rs.PanelFit) -> list[str]:
    shares = ("% of\ndates", fixed(panel.smoothed.mean(axis=0), 1, 100))
    last = ("% on the\nlast date", fixed(panel.filtered[-1], 1, 100))
    return model_report.regime_table(panel.model, shares, last)


def _generator_tables(panel: rs.PanelFit) -> list[list[str]]:
    names = regime_names(panel.model)
    kappa = "Kappa: risk-neutral rate over historical, less 1"
    return [
        model_report.generator_table(panel.model),
        model_report.matrix_table("Historical generator, switches a year", names, panel.historical),
        model_report.matrix_table(kappa, names, panel.kappa, 2),
    ]


def _ladder_table(panel: rs.PanelFit) -> list[str]:
    """Return both measures' rates, and the mean reversion that they give."""
    numbers = panel.ladder
    assert numbers is not None
    top = panel.model.regimes - 1
    ups = np.array([numbers["up"], numbers["historical_up"]])
    downs = np.array([numbers["down"], numbers["historical_down"]])
    with np.errstate(all="ignore"):  # A ladder that never moves reverts to nothing.
        heights = ups / (ups + downs)
    hazards = numbers["low"] * (numbers["high"] / numbers["low"]) ** heights
    return layout.table(
        f"Moves a year from rung k: up x ({top} - k) to the next, down x k to the one before",
        [
            ("Measure", Words(["Risk-neutral", "Historical"])),
            ("Up", fixed(ups, 4)),
            ("Down", fixed(downs, 4)),
            ("Reverts\nto rung", fixed(top * heights, 1)),
            ("Hazard\nthere, %", fixed(hazards, 2, 100)),
            ("Speed\na year", fixed(ups + downs, 2)),
        ],
    )


def _premium_table(panel: rs.PanelFit, by_regime: bool) -> list[str]:
    """Return the premia if they are known: on average, and in each regime or the last date's."""
    premia = panel.premia
    if panel.model.regimes == 1 or not is_significant(premia):
        return []
    rows = np.unique(np.linspace(0, len(premia.maturities) - 1, MOST_ROWS).round().astype(int))

    def cells(values: np.ndarray, errors: np.ndarray) -> list[str]:
        pairs = zip(fixed(values[rows], 0, 1e4), fixed(errors[rows], 0, 1e4), strict=True)
        return [f"{value} ({error})" if error else "not determined" for value, error in pairs]

    columns = [("Years", fixed(premia.maturities[rows], 2))]
    columns.append(("Mean over\nthe dates", cells(premia.mean, premia.mean_errors)))
    for regime, name in enumerate(regime_names(panel.model)):
        if by_regime or regime == panel.regimes[-1]:
            header = name if by_regime else f"Last date,\nin regime {name}"
            own = cells(premia.values[:, regime], premia.standard_errors[:, regime])
            columns.append((header, own))
    title = "Premium D for switching risk on a zero bond, bp a year (standard error)"
    return layout.table(title, columns) + layout.paragraph(PREMIUM_EXPLAINED)


def _hazard_path(panel: rs.PanelFit, quotes: History) -> list[str]:
    """Return the hazard rate and the range of regimes in each of a few calendar periods."""
    months = np.array([12 * day.year + day.month - 1 for day in quotes.dates])
    periods = (months // length for length in PERIOD_MONTHS)
    period = next((own for own in periods if len(np.unique(own)) <= MOST_ROWS), months // 1200)
    rows = [np.flatnonzero(period == number) for number in np.unique(period)]
    names = regime_names(panel.model)
    hazard = panel.hazard
    ranges = [(names[panel.regimes[own].min()], names[panel.regimes[own].max()]) for own in rows]
    return layout.table(
        "The hazard rate through the history, % a year",
        [
            ("From", Words(str(quotes.dates[own[0]]) for own in rows)),
            ("Regimes", Words(low if low == high else f"{low} to {high}" for low, high in ranges)),
            ("Mean", fixed((hazard[own].mean() for own in rows), 2, 100)),
            ("Highest", fixed((hazard[own].max() for own in rows), 2, 100)),
            ("On", Words(str(quotes.dates[own[hazard[own].argmax()]]) for own in rows)),
        ],
    )


def _title(panel: rs.PanelFit, quotes: History) -> str:
    count = panel.model.regimes
    chain = f"A ladder of {count}" if panel.ladder else f"{count} regime{'s' * (count > 1)}"
    return (
        f"{chain} for {len(quotes.dates):,} dates, {quotes.dates[0]} to "
        f"{quotes.dates[-1]}: RMSE {panel.rmse_bp:.1f} bp, {ENDINGS[panel.status]}"
    )


def _mean(values: np.ndarray) -> np.ndarray:
    """Average each date's quotes, passing over gaps."""
    return np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)


def _by_date(panel: rs.PanelFit, quotes: History) -> dict[str, Any]:
    return {
        "date": quotes.dates,
        "regime": np.asarray(panel.regimes),
        "rmse_bp": np.sqrt(_mean(np.asarray(panel.errors_bp) ** 2)),
        "smoothed": np.asarray(panel.smoothed),
        "filtered": np.asarray(panel.filtered),
        "hazard": panel.hazard,
    }


def _outliers(panel: rs.PanelFit, quotes: History) -> list[dict[str, Any]]:
    return [
        {
            "date": quotes.dates[date],
            "maturity": quotes.maturities[tenor],
            "error_bp": panel.errors_bp[date, tenor],
        }
        for date, tenor in np.argwhere(panel.outliers)
    ]


def _spells(panel: rs.PanelFit, quotes: History) -> list[str]:
    pairs = zip(np.asarray(panel.regimes).tolist(), quotes.dates, strict=True)
    spells = [(regime, [day for _, day in run]) for regime, run in groupby(pairs, lambda p: p[0])]
    shown = spells[-SPELLS_SHOWN:]
    names = regime_names(panel.model)
    return layout.table(
        "Likeliest regime"
        + f", the last {len(shown)} of {len(spells):,} spells" * (shown != spells),
        [
            ("From", Words(str(days[0]) for _, days in shown)),
            ("To", Words(str(days[-1]) for _, days in shown)),
            ("Dates", fixed((len(days) for _, days in shown), 0)),
            ("Regime", Words(names[regime] for regime, _ in shown)),
        ],
    )


def _comparison(columns: dict[str, Any], panel: rs.PanelFit) -> list[str]:
    if len(columns["regimes"]) == 1:
        flag = "--ladder 5,9,15" if panel.ladder else "--regimes 2,3,4"
        return layout.paragraph(
            f"Log-likelihood {panel.log_likelihood:,.1f}, BIC {panel.bic:,.1f}. Compare sizes "
            f"with {flag}."
        )
    return layout.table(
        "Number of regimes: a lower BIC is better",
        [
            ("Regimes", fixed(columns["regimes"], 0)),
            ("RMSE, bp", fixed(columns["rmse_bp"], 2)),
            ("Log-likelihood", fixed(columns["log_likelihood"], 1)),
            ("BIC", fixed(columns["bic"], 1)),
            ("Status", Words(columns["status"])),
            ("", Words("reported" * (size == panel.model.regimes) for size in columns["regimes"])),
        ],
    )
