"""One model for a whole history."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

import rsjax as rs
from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports import model as model_report
from rsjax.cli.reports.fit import ENDINGS
from rsjax.errors import warn
from rsjax.io.instruments.history import History
from rsjax.io.pictures import picture
from rsjax.io.reading import Conventions
from rsjax.io.tables.writing import write_table
from rsjax.model.regimes import regime_names
from rsjax.plots.histories import plot_history

SPELLS_SHOWN = 40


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
            columns |= {f"{kind}_{name}": odds for name, odds in named}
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
    odds = np.asarray(panel.smoothed)
    names = regime_names(panel.model)
    with picture(path) as figure:
        plot_history(figure, _title(panel, quotes), quotes.dates, odds, names, spreads)


def show_panel(
    panel: rs.PanelFit,
    tried: Sequence[rs.PanelFit],
    quotes: History,
    used: Conventions,
    as_json: bool,
) -> None:
    """Print the best panel, and how it compares with those that have other numbers of regimes."""
    model = panel.model
    names = regime_names(panel.model)
    premium = np.asarray(panel.premium(rs.ZeroBond(quotes.maturities)))
    comparison = {"regimes": [other.model.regimes for other in tried]}
    scores = ("rmse_bp", "log_likelihood", "bic", "converged", "status")
    comparison |= {key: [getattr(other, key) for other in tried] for key in scores}
    estimates = (panel.parameters, panel.values, panel.standard_errors)
    # The gravest warnings come first: that of the search's ending, and that of the outliers.
    gravest = (not panel.converged) + bool(panel.outliers.any())
    for line in panel.warnings if as_json else panel.warnings[:gravest]:
        warn(line)
    if as_json:
        show_json(
            {key: getattr(panel, key) for key in (*scores, "warnings", "noise_bp")}
            | {
                "regime": panel.regimes[-1],
                "probabilities": panel.filtered[-1],
                **model_report.describe_model(model),
            }
            | {"historical": panel.historical, "kappa": panel.kappa}
            | {"maturities": quotes.maturities, "premium": premium}
            | {"parameters": model_report.describe_parameters(*estimates)}
            | {"comparison": as_records(comparison), "dates": as_records(_by_date(panel, quotes))}
            | {"outliers": _outliers(panel, quotes), "conventions": used}
        )
        return
    shares = np.asarray(panel.smoothed).mean(axis=0)
    premia = [(name, fixed(column, 1, 1e4)) for name, column in zip(names, premium.T, strict=True)]
    show(
        layout.heading(_title(panel, quotes)),
        model_report.regime_table(model, ("% of\ndates", fixed(shares, 1, 100))),
        model_report.generator_table(model),
        model_report.matrix_table("Historical generator, switches a year", names, panel.historical),
        model_report.matrix_table(
            "Kappa: risk-neutral rate over historical, less 1", names, panel.kappa, 2
        ),
        layout.table(
            "Premium D for switching risk on a zero bond in each regime, bp a year",
            [("Tenor", Words(quotes.labels)), *premia],
        ),
        _spells(panel, quotes),
        model_report.parameter_table(*estimates),
        _comparison(comparison, model.regimes),
        layout.bullets("What to know", panel.warnings),
        layout.conventions(used),
    )


def _title(panel: rs.PanelFit, quotes: History) -> str:
    count = panel.model.regimes
    return (
        f"{count} regime{'s' * (count > 1)} for {len(quotes.dates):,} dates, {quotes.dates[0]} to "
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


def _comparison(columns: dict[str, Any], chosen: int) -> list[str]:
    several = len(columns["regimes"]) > 1
    return layout.table(
        "Number of regimes: a lower BIC is better. Compare with --regimes 2,3,4",
        [
            ("Regimes", fixed(columns["regimes"], 0)),
            ("RMSE, bp", fixed(columns["rmse_bp"], 2)),
            ("Log-likelihood", fixed(columns["log_likelihood"], 1)),
            ("BIC", fixed(columns["bic"], 1)),
            ("Status", Words(columns["status"])),
            ("", Words("reported" * (count == chosen and several) for count in columns["regimes"])),
        ],
    )
