"""One calibration."""

from pathlib import Path
from typing import Any

import numpy as np

from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.record import SavedFit
from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.inputs import describe_odds, quoted_prices
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports import model as model_report
from rsjax.cli.reports.swaps import swap_columns, swap_conventions, swap_table
from rsjax.errors import warn
from rsjax.io.instruments.book import is_option, is_swap
from rsjax.io.model_file import save_model
from rsjax.io.pictures import picture
from rsjax.io.reading import Conventions
from rsjax.model.coefficients import array_of
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import is_certain, likeliest, regime_names
from rsjax.plots.fits import MEASURE_TITLES, by_measure, plot_fit, plot_tranches
from rsjax.workflows.fitting import Fitted

ENDINGS = {
    "converged": "converged",
    "unfinished": "NOT CONVERGED",
    "interrupted": "INTERRUPTED",
    "inexact": "NOT EXACT",
}
MOST_QUOTES_LISTED = 60
WORST_QUOTES_SHOWN = 20
# What the library measures errors in, each with its unit and the scale of that.
MEASURES = {"yield": ("%", 100.0), "spread": ("bp", 1e4), "volatility": ("%", 100.0)}


def report_fit(
    fitted: Fitted,
    earlier: SavedFit | None,
    used: Conventions,
    *,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Write, draw and print a fit, and what has moved since any earlier one."""
    fit = fitted.fit
    model = fitted.model
    quotes = fitted.quotes
    assert fit is not None and model is not None and quotes is not None
    columns = quote_columns(fitted)
    title = _title(fitted)
    used = {**used, "fit": {**used["fit"], **swap_conventions(quotes, model, quoted=True)}}
    regime = likeliest(fit.regime)
    if out:
        save_model(out, model, date=quotes.date, fit=fit)
    if plot:
        with picture(plot) as figure:
            if isinstance(model, Portfolio):
                plot_tranches(figure, title, columns["id"], columns["market"], columns["model"])
            else:
                plot_fit(figure, title, model, regime, by_measure(columns))
    before = _values_in(earlier.model, fit) if earlier else None
    if as_json:
        for line in fitted.warnings:
            warn(line)
        document = describe_fit(fitted)
        if earlier:
            was = None if earlier.regime is None else likeliest(earlier.regime)
            document["previous"] = {"date": earlier.date, "regime": was, "values": before}
        show_json(document | {"conventions": used})
        return
    if fitted.status != "converged":
        warn(fitted.warnings[0] if fitted.warnings else "The fit did not converge.")
    current = Words("now" if index == regime else "" for index in range(model.regimes))
    show(
        [*layout.heading(title), *layout.paragraph(_summary(fit, model, earlier))],
        layout.bullets("THIS MODEL MAKES NO ECONOMIC SENSE", fitted.economic_warnings),
        *(_quote_table(columns, measure) for measure in MEASURES),
        _moves_table(columns),
        swap_table(columns),
        model_report.regime_table(
            market_of(model),
            ("RMSE if\ncurrent", fixed(fit.regime_rmse_bp, 2)),
            ("Odds\n%", fixed(fit.probabilities, 1, 100)),
            ("", current),
        ),
        model_report.generator_table(market_of(model)),
        model_report.shock_table(model),
        model_report.profile_table(market_of(model), regime),
        model_report.parameter_table(fit.parameters, fit.values, fit.standard_errors, before),
        layout.bullets("What to know", fitted.other_warnings),
        layout.conventions(used),
    )


def _title(fitted: Fitted) -> str:
    fit: Any = fitted.fit
    quotes: Any = fitted.quotes
    if fit.is_far and fitted.status in ("converged", "unfinished"):
        flags = fit._remedy().flags
        remedy = f"Try {flags}" if flags else 'See "What to know"'
        return f"FAR FROM {len(quotes):,} QUOTES: RMSE {fit.rmse_bp:.2f} bp. {remedy}"
    dated = f" of {quotes.date}" if quotes.date else ""
    ending = ENDINGS[fitted.status]
    return f"Fit to {len(quotes):,} quotes{dated}: RMSE {fit.rmse_bp:.2f} bp, {ending}"


def _summary(fit: Fit, model: Model, earlier: SavedFit | None) -> str:
    names = regime_names(model)
    now = names[fit.regime] if is_certain(fit.regime) else describe_odds(names, fit.regime)
    sentences = [f"The current regime is {now}."]
    if earlier and earlier.regime is not None:
        was = names[likeliest(earlier.regime)]
        sentences.append("That is as before." if was == now else f"It was {was}.")
    if fit.parameters:
        sentences.append(
            f"The quotes determine {fit.rank} independent combination{'s' * (fit.rank != 1)} of "
            f"the {len(fit.parameters)} free parameters."
        )
    else:
        sentences.append("Nothing was free but the hazard profile.")
    if earlier and fit.parameters:
        sentences.append(f"The prior's strength is {fit.prior_strength_bp:.3g} bp.")
    return " ".join(sentences)


def _values_in(model: Model, fit: Fit) -> list[float]:
    """Return another model's values of a fit's free parameters."""
    return [float(np.asarray(array_of(model, field))[place]) for field, place in fit._entries]


def _moves_table(columns: dict[str, Any]) -> list[str]:
    parts = {name.split("_")[2]: cells for name, cells in columns.items() if "moved_by" in name}
    if not parts:
        return []
    return layout.table(
        "What has moved the model's quotes since the previous fit, bp",
        [
            ("Quote", layout.row_names(columns["id"], columns["maturity"])),
            *(
                (name.title(), fixed(cells, 2))
                for name, cells in parts.items()
                if name != "profile" or cells.any()
            ),
            ("Total", fixed(np.sum([*parts.values()], axis=0), 2)),
        ],
    )


def describe_fit(fitted: Fitted) -> dict[str, Any]:
    """Return a fit for JSON."""
    fit = fitted.fit
    model = fitted.model
    quotes = fitted.quotes
    outcome = {"date": quotes and quotes.date, "status": fitted.status, "warnings": fitted.warnings}
    if fit is None or model is None or quotes is None or fitted.status == "invalid":
        return {"rmse_bp": None, "regime": None, "converged": False, **outcome}
    rows = as_records(quote_columns(fitted))
    return {
        "rmse_bp": fit.rmse_bp,
        "regime": likeliest(fit.regime),
        "converged": fitted.status == "converged",
        **outcome,
        **model_report.describe_model(model),
        "rank": fit.rank,
        "probabilities": fit.probabilities,
        "far": fit.is_far,
        "prior_strength_bp": fit.prior_strength_bp,
        "regime_rmse_bp": fit.regime_rmse_bp,
        "parameters": model_report.describe_parameters(
            fit.parameters, fit.values, fit.standard_errors
        ),
        "quotes": [
            {k: v for k, v in row.items() if k != "accrued" or np.isfinite(v)} for row in rows
        ],
        "skipped": [row._asdict() for row in quotes.reading.skipped],
    }


def quote_columns(fitted: Fitted) -> dict[str, Any]:
    """Return a row for each quote, in the order of its table."""
    quotes = fitted.quotes
    rows = fitted.rows
    assert quotes is not None
    measures = [
        "spread" if is_swap(k) else "volatility" if is_option(k) else "yield" for k in quotes.kinds
    ]
    terms = swap_columns(quotes, fitted.model, quotes.prices, quoted=True)
    if not (terms["factor"] < 1).any():  # Only a pool that has had defaults needs these.
        del terms["factor"], terms["quoted_upfront"]
    return {
        "id": quotes.ids,
        "kind": quotes.kinds,
        "maturity": quotes.maturities,
        "measure": measures,
        "market": rows["quotes"],
        "model": rows["quotes"] + rows["errors_bp"] / 1e4,
        "error_bp": rows["errors_bp"],
        "market_price": quoted_prices(quotes, quotes.prices),
        "model_price": quoted_prices(quotes, rows["prices"]),
        "misfit": rows["misfits"],
        **terms,
        **{name: values for name, values in rows.items() if name.startswith("moved_by")},
    }


def _rows_in(columns: dict[str, Any], measure: str) -> dict[str, np.ndarray]:
    chosen = np.array(columns["measure"]) == measure
    return {name: np.asarray(cells)[chosen] for name, cells in columns.items()}


def _quote_table(columns: dict[str, Any], measure: str) -> list[str]:
    if measure not in columns["measure"]:
        return []
    rows = _rows_in(columns, measure)
    title = f"Quotes, by {MEASURE_TITLES[measure]}"
    if (count := len(rows["id"])) > MOST_QUOTES_LISTED:
        worst = np.argsort(-abs(rows["error_bp"]), kind="stable")[:WORST_QUOTES_SHOWN]
        rows = {name: cells[worst] for name, cells in rows.items()}
        title += f": the {len(worst)} worst of {count:,}. --json has all"
    unit, scale = MEASURES[measure]
    decimals = 1 if unit == "bp" else 3
    prices = [
        (f"{side.title()}\nprice", fixed(rows[f"{side}_price"], 3)) for side in ("market", "model")
    ]
    return layout.table(
        title,
        [
            ("Quote", Words(rows["id"].tolist())),
            ("Years", fixed(rows["maturity"], 2)),
            *(prices if rows["market_price"].any() else []),
            (f"Market\n{unit}", fixed(rows["market"], decimals, scale)),
            (f"Model\n{unit}", fixed(rows["model"], decimals, scale)),
            ("Error\nbp", fixed(rows["error_bp"], 2)),
            ("", Words("missed" if missed else "" for missed in rows["misfit"])),
        ],
    )
