"""A book's exposures, by instrument and in total."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.book.risk import book_risk
from rsjax.calibration.single_date.plausible import plausible_models
from rsjax.cli import layout
from rsjax.cli.console import progress, show, show_json
from rsjax.cli.inputs import Valuation, quoted_prices
from rsjax.cli.layout import Words, amounts
from rsjax.cli.outputs import as_records
from rsjax.cli.reports.prices import all_priced, describe_market, describe_rows
from rsjax.cli.reports.regime_risk import JumpRanges, how_well_known
from rsjax.cli.reports.swaps import swap_conventions
from rsjax.errors import warn
from rsjax.io.instruments.book import Book
from rsjax.io.instruments.curves import MarketCurve
from rsjax.io.reading import Conventions
from rsjax.io.tables.writing import write_table
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.regimes import regime_names, switch_labels
from rsjax.scenarios.results import column_names
from rsjax.workflows.quote_risk import QuoteRisk, Refit, quote_risk

TITLES = {
    "value": "Value",
    "dv01": "DV01",
    "cs01": "CS01",
    "jump_to_default": "Jump to\ndefault",
    "theta": "Theta\na year",
    "delta": "Delta",
    "gamma": "Gamma",
    "vega": "Vega",
    "rate_vega": "Rate\nvega",
}
UNITS = {
    "exposures": "gains of the whole position, so a bond that is held has a negative DV01",
    "DV01": "all rates up 1 bp",
    "CS01": "hazard times loss up 1 bp in every regime",
    "vega": "volatilities up 0.01",
    "rate_vega": "the rate volatility up 1 bp",
}
BY_ISSUER = {"issuer_cs01": "CS01", "issuer_jump_to_default": "Jump to\ndefault"}
ISSUERS_SHOWN = 15
NOT_TABULATED = ("jump_to_regime", "hazard", "loss", "hazard_profile", *BY_ISSUER)
LARGEST_REFIT_BP = 0.5


@dataclass(frozen=True)
class Exposure:
    """Exposures to several like things, with the instruments on the first axis.

    A file has a column `prefix`_`label` for each entry that has a label. The report's headers are
    the labels too, unless `headers` gives others.
    """

    title: str
    prefix: str
    labels: Sequence[str | None]
    values: np.ndarray
    headers: Mapping[str, str] = field(default_factory=dict)

    def columns(self) -> dict[str, np.ndarray]:
        """Return the entries that have a label."""
        entries = zip(self.labels, self.values.reshape(len(self.values), -1).T, strict=True)
        return {label: column for label, column in entries if label is not None}


def report_risk(
    market: Valuation,
    book: Book,
    refit: Refit | None,
    curve: MarketCurve | None,
    *,
    out: Path | None,
    as_json: bool,
) -> bool:
    """Compute, write and print. Return whether every exposure is finite."""
    results = UNITS | swap_conventions(book, market.model)
    used = {"results": results, "instruments": book.reading.conventions} | market.conventions
    with progress("Differentiating"):
        found = (
            quote_risk(market.model, market.current, book, refit, curve) if refit or curve else None
        )
        by_quote = _quote_exposures(found, refit, curve, used) if found else {}
        fit = found and found.fit
        others = plausible_models(fit) if fit is not None and fit.parameters else None
        positions = book.by_batch(book.positions)
        risk = book_risk(
            market.model, book.claims, positions, regime=market.current, plausible=others
        )
    order = np.argsort(np.concatenate([batch.rows for batch in book.batches]))

    def rows(name: str) -> np.ndarray:
        return np.asarray(getattr(risk, name))[order]

    simple = {name: rows(name) for name in TITLES if getattr(risk, name) is not None}
    for name in {"vega", "rate_vega"} - simple.keys():
        del used["results"][name]
    names = market.names
    keys = [f"{time:.4g}Y" for time in np.asarray(risk.key_times)]
    switches = switch_labels(names, rows("generator").shape[1:], " to ")
    losses = names if rows("loss").shape[1] == len(names) else [""]  # A pool may have one for all.
    groups = {
        name: Exposure(title, prefix, labels, rows(name))
        for name, title, prefix, labels in (
            ("jump_to_regime", "Gain on a switch to each regime", "jump_to_regime", names),
            ("key_rates", "Gain if one zero rate rises 1 bp", "key_rate", column_names(keys, ())),
            ("generator", "Derivative in each switching rate", "generator", switches),
            ("hazard", "Derivative in each regime's hazard", "hazard", names),
            ("loss", "Derivative in each regime's loss", "loss", losses),
        )
    } | by_quote
    if risk.hazard_profile is not None:
        steps = [str(step) for step in range(risk.hazard_profile.shape[1])]
        groups["hazard_profile"] = Exposure("", "hazard_profile", steps, rows("hazard_profile"))
    if isinstance(market.model, Portfolio):
        groups |= _pool_exposures(market.model, rows, used)
    ranges = None if others is None else JumpRanges.of(risk, order)
    caveat = how_well_known(market, fit, ranges)
    labels = describe_rows(book) | {"price": quoted_prices(book, rows("price"))}
    flat = simple | {
        f"{group.prefix}_{label.replace(' to ', '_')}" if label else group.prefix: column
        for group in groups.values()
        for label, column in group.columns().items()
    }
    if out:
        total = {"id": "TOTAL", "kind": "total"} | {name: flat[name].sum() for name in flat}
        table = {k: [*v, total.get(k)] for k, v in (labels | flat).items()}
        write_table(out, table | (ranges.columns(names) if ranges else {}))
    if as_json:
        nested = simple | {name: group.values for name, group in groups.items()}
        document: dict[str, Any] = describe_market(market) | {"key_times": risk.key_times}
        document |= {f"{group.prefix}_ids": group.labels for group in by_quote.values()}
        if isinstance(market.model, Portfolio):
            document["issuer_ids"] = issuer_names(market.model)
        document["total"] = {name: values.sum(axis=0) for name, values in nested.items()}
        document["regime_risk"] = caveat
        if ranges:
            nested["jump_range"] = ranges.ends[:-1]
            document["total"]["jump_range"] = ranges.ends[-1]
        show_json(document | {"instruments": as_records(labels | nested), "conventions": used})
    else:
        ids = Words([*layout.row_names(book.ids, book.maturities), "Total"])
        main = [
            (TITLES[name], amounts([*values, values.sum()], 5)) for name, values in simple.items()
        ]
        show(
            layout.table(f"Risk {market.describe()}", [("Instrument", ids), *main]),
            ranges.table(ids, names) if ranges else _table(ids, groups["jump_to_regime"]),
            layout.paragraph(caveat),
            *(_table(ids, group) for name, group in groups.items() if name not in NOT_TABULATED),
            _issuer_table(groups),
            layout.conventions(used),
        )
    return all_priced(book, np.sum(list(flat.values()), axis=0))


def _pool_exposures(
    pool: Portfolio, rows: Callable[[str], np.ndarray], used: Conventions
) -> dict[str, Exposure]:
    used["results"]["jump to default"] = "the mean over the issuers"
    labels = column_names(issuer_names(pool), ())
    groups = {name: Exposure("", name, labels, rows(name)) for name in BY_ISSUER}
    if pool.shock is not None:
        switches = switch_labels(regime_names(pool.model), pool.shock.shape, " to ")
        groups["shock"] = Exposure("Derivative in each shock", "shock", switches, rows("shock"))
    return groups


def _issuer_table(groups: dict[str, Exposure]) -> list[str]:
    """Return the book's exposures to the issuers of a pool whose defaults matter most."""
    if "issuer_cs01" not in groups:
        return []
    totals = {name: groups[name].values.sum(axis=0) for name in BY_ISSUER}
    jumps = abs(totals["issuer_jump_to_default"])
    largest = np.argsort(-jumps, kind="stable")[: ISSUERS_SHOWN if np.ptp(jumps) else 1]
    labels = groups["issuer_cs01"].labels
    names = Words(str(labels[row]) if np.ptp(jumps) else "Each" for row in largest)
    columns = [(title, amounts(totals[name][largest], 5)) for name, title in BY_ISSUER.items()]
    return layout.table("The book's largest exposures to one issuer", [("Issuer", names), *columns])


def _quote_exposures(
    found: QuoteRisk,
    refit: Refit | None,
    curve: MarketCurve | None,
    used: Conventions,
) -> dict[str, Exposure]:
    groups = {}
    if refit and found.fit is not None and found.credit is not None:
        title = "Gain if one quote's yield, spread or volatility rises 1 bp"
        labels = column_names(refit.quotes.ids, ())
        names = layout.row_names(refit.quotes.ids, refit.quotes.maturities)
        headers = dict(zip(labels, names, strict=True))
        groups["quotes"] = Exposure(title, "quote", labels, found.credit, headers)
        moving = [*refit.request.free, *["the hazard profile"] * (refit.request.exact == "hazard")]
        centre = "as recorded" if refit.centre else "the model"
        used["quotes"] = refit.quotes.reading.conventions | {
            "refitted": f"{','.join(moving)}, to an RMSE of {found.fit.rmse_bp:.2f} bp",
            "prior": f"{centre}, at {refit.strength_bp:g} bp",
            "bumped yields": "continuous",
        }
        if found.moved_bp > LARGEST_REFIT_BP:
            warn(
                f"Refitting moves the model's quotes by up to {found.moved_bp:.1f} bp, and "
                "risk by quote is that of the refitted model. Give the quotes, --curve and --free "
                "that it was fitted with."
            )
    if curve and found.curve is not None:
        title = f"Gain if one quote of the curve rises 1 bp{', after refitting' if refit else ''}"
        groups["curve_quotes"] = Exposure(
            title, "curve_quote", column_names(curve.labels, ()), found.curve
        )
        used["curve"] = curve.reading.conventions
    return groups


def _table(ids: Words, group: Exposure) -> list[str]:
    """Set out a group with the same decimals throughout, leaving out what is 0 for all."""
    columns = {label: column for label, column in group.columns().items() if column.any()}
    if not columns:
        return []
    cells = amounts((x for column in columns.values() for x in (*column, column.sum())), 5)
    rows = (cells[start : start + len(ids)] for start in range(0, len(cells), len(ids)))
    headers = (group.headers.get(label, label).replace(" to ", " to\n") for label in columns)
    return layout.table(group.title, [("Instrument", ids), *zip(headers, rows, strict=True)])
