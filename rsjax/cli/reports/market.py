"""The fit of a whole market: totals, the common shape, groups, and the rows that stand out."""

from pathlib import Path
from typing import Any

import numpy as np

from rsjax.calibration.market.approximation import EDGES
from rsjax.calibration.market.fit import MarketFit
from rsjax.calibration.single_date.record import SavedFit
from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.inputs import Valuation
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports.books import MOST_GROUPS, Files, largest
from rsjax.cli.reports.fit import ENDINGS, describe_fit, quote_columns
from rsjax.display import Table
from rsjax.errors import warn
from rsjax.io.model_file import save_model
from rsjax.io.pictures import picture
from rsjax.io.reading import Conventions
from rsjax.io.tables.writing import write_table
from rsjax.text.words import listing
from rsjax.workflows.books import NO_LABEL
from rsjax.workflows.fitting import Fitted

PERCENTILES = (50, 90, 99, 100)
STEPS_SHOWN = ("1-2Y", "3-5Y", "7-10Y", "15-20Y")
MOVES_SHOWN = 5


def report_market(
    fitted: Fitted,
    earlier: SavedFit | None,
    used: Conventions,
    files: Files,
    *,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Write, draw and print a market's fit, and what has changed since any earlier one."""
    fit = fitted.fit
    quotes = fitted.quotes
    assert isinstance(fit, MarketFit) and quotes is not None
    rows = _rows(fitted)
    issuers = fit.issuer_table()
    groups = fit.group_table()
    if out:
        save_model(out, fit.model, date=quotes.date, fit=fit)
    for path, table in zip(files, (rows, issuers, groups), strict=True):
        if path:
            write_table(path, table)
    if plot:
        with picture(plot) as figure:
            fit.plot(figure)
    errors = np.where(quotes.weights > 0, rows["error_bp"], np.nan)
    errors[rows["set_aside"] != ""] = np.nan
    percentiles = np.nanpercentile(abs(errors), PERCENTILES)
    turnover = _turnover(fit, earlier) if earlier else None
    if as_json:
        for line in fitted.warnings:
            warn(line)
        records = as_records(rows)
        document = describe_fit(fitted) | {
            "quotes": records,
            "error_percentiles_bp": dict(zip(map(str, PERCENTILES), percentiles, strict=True)),
            "set_aside": [row for row in records if row["set_aside"]],
            "issuers": as_records(issuers),
            "groups": as_records(groups),
        }
        if earlier and turnover:
            document["previous"] = {"date": earlier.date, **turnover}
        show_json(document | {"conventions": used})
        return

    count = np.isfinite(errors).sum()
    title = f"Fit to {count:,} quotes of {len(issuers['issuer']):,} issuers: RMSE "
    title += f"{fit.rmse_bp:.2f} bp, {ENDINGS[fitted.status]}"
    show(
        [*layout.heading(title), *layout.paragraph(_summary(fitted, issuers, percentiles))],
        layout.bullets("What to know", fitted.warnings),
        _shape_table(fit),
        _group_table(groups, fit._request.group),
        _worst_table(rows, errors),
        _moves_table(issuers),
        layout.bullets("Since the previous fit", _describe_turnover(turnover or {})),
        layout.paragraph("--out-quotes FILE, --out-issuers FILE and --json have every row."),
        layout.conventions(used),
    )


def _rows(fitted: Fitted) -> dict[str, Any]:
    """Return a row for each quote, in the order of its table."""
    quotes: Any = fitted.quotes
    columns = quote_columns(fitted)
    described = {"description": quotes.descriptions} if any(quotes.descriptions) else {}
    return {
        "id": quotes.ids,
        **described,
        "issuer": fitted.rows["issuer"],
        "line": quotes.lines,
        **{name: cells for name, cells in columns.items() if name != "cash_amount"},
        "spread_bp": fitted.rows["spread_bp"],
        "set_aside": fitted.rows["set_aside"],
    }


def _summary(fitted: Fitted, issuers: Table, percentiles: np.ndarray) -> str:
    fit: Any = fitted.fit
    quotes: Any = fitted.quotes
    half, most, nearly_all, every = percentiles
    return (
        f"The chain is kept, {Valuation(fit.model, fit.regime, quotes.date).describe()}. Half the "
        f"errors are within {half:.1f} bp, 90 % within {most:.1f}, 99 % within {nearly_all:.1f} "
        f"and all within {every:,.1f}. Issuers with a single quote: "
        f"{(issuers['quotes'] == 1).sum():,}. Quotes set aside: {issuers['set_aside'].sum():,}."
    )


def _shape_table(fit: MarketFit) -> list[str]:
    steps = zip(EDGES, fit.values, fit.standard_errors, strict=False)
    return layout.table(
        "The common shape: a factor on the chain's hazard rates",
        [
            ("From year", Words(["Factor", "Standard error"])),
            *((f"{start:g}", fixed(pair, 2)) for start, *pair in steps),
        ],
    )


def _group_table(groups: Table, header: str) -> list[str]:
    count = len(groups["group"]) - 1
    if not count:
        return []
    rows = [*largest(groups["quotes"][:count], MOST_GROUPS), count]
    title = "Groups, and their shapes"
    if count > MOST_GROUPS:
        title += f": the {MOST_GROUPS} largest of {count:,}"
    return layout.table(
        title,
        [
            (header, Words(name or NO_LABEL for name in groups["group"][rows])),
            ("Issuers", fixed(groups["issuers"][rows], 0)),
            ("Quotes", fixed(groups["quotes"][rows], 0)),
            ("Median\nspread, bp", fixed(groups["spread_bp"][rows], 0)),
            ("RMSE\nbp", fixed(groups["rmse_bp"][rows], 1)),
            *((step, fixed(groups[step][rows], 2)) for step in STEPS_SHOWN),
        ],
    )


def _worst_table(rows: dict[str, Any], errors: np.ndarray) -> list[str]:
    fitted = np.flatnonzero(np.isfinite(errors))
    worst = fitted[largest(errors[fitted])]
    names = np.array(rows.get("description", rows["issuer"]))
    return layout.table(
        "The largest errors. A positive one is a quote tighter than its issuer's curve",
        [
            ("Quote", Words(rows["id"][row] for row in worst)),
            ("Description" if "description" in rows else "Issuer", Words(names[worst].tolist())),
            ("Years", fixed(rows["maturity"][worst], 1)),
            ("Spread\nbp", fixed(rows["spread_bp"][worst], 0)),
            ("Error\nbp", fixed(errors[worst], 1)),
        ],
    )


def _moves_table(issuers: Table) -> list[str]:
    changes = issuers["change_percent"]
    known = np.flatnonzero(np.isfinite(changes) & (issuers["quotes"] > 0))
    if not known.size:
        return []
    rows = known[largest(np.log1p(changes[known] / 100), MOVES_SHOWN)]
    return layout.table(
        f"The largest moves in five-year hazard. The median is {np.median(changes[known]):+z.1f} %",
        [
            ("Issuer", Words(issuers["issuer"][rows].tolist())),
            ("Quotes", fixed(issuers["quotes"][rows], 0)),
            ("Median\nspread, bp", fixed(issuers["spread_bp"][rows], 0)),
            ("Change\n%", fixed(changes[rows], 1)),
        ],
    )


def _turnover(fit: Any, earlier: Any) -> dict[str, list[str]]:
    """Return the issuers that are new, and those that have gone."""
    today, before = fit.model.names, earlier.model.names
    both = {*today} & {*before}
    pairs = (("new", today), ("gone", before))
    return {key: [name for name in names if name not in both] for key, names in pairs}


def _describe_turnover(turnover: dict[str, list[str]]) -> list[str]:
    return [f"{key.title()}: {listing(names)}." for key, names in turnover.items() if names]
