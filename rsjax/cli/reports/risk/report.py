"""A book's exposures: by instrument, by issuer, by group and in total."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from rsjax.book.risk_result import BookRisk
from rsjax.cli import layout
from rsjax.cli.console import progress, show, show_json
from rsjax.cli.inputs import Valuation, quoted_prices
from rsjax.cli.layout import Words, amounts
from rsjax.cli.outputs import as_records
from rsjax.cli.reports.books import (
    LARGEST_SHOWN,
    MOST_ROWS,
    REST_IN_FILE,
    Files,
    all_priced,
    book_conventions,
    describe_book,
    describe_market,
    describe_rows,
    largest,
    money,
    row_labels,
    totals_table,
)
from rsjax.cli.reports.risk.exposures import Exposure, Refitted
from rsjax.cli.reports.risk.regimes import JumpRanges, how_well_known, switch_table
from rsjax.cli.reports.swaps import swap_conventions
from rsjax.io.instruments.curves import MarketCurve
from rsjax.io.tables.writing import write_table
from rsjax.model.coefficients import array_of
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.regimes import regimes_shown, switch_labels
from rsjax.scenarios.results import column_names
from rsjax.workflows.books import HeldBook, Totals
from rsjax.workflows.exposures import book_exposures, curve_quote_risk, few_key_rates
from rsjax.workflows.issuers import WHOLE_POOL

MAIN = {"value": "Value", "dv01": "DV01", "cs01": "CS01", "jump_to_default": "Jump to\ndefault"}
TITLES = MAIN | {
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
BY_QUOTE = ("quotes", "curve_quotes")
Figures = dict[str, np.ndarray]


def report_risk(
    market: Valuation,
    held: HeldBook,
    files: Files,
    *,
    tenors: np.ndarray | None,
    refit: Refitted | None,
    curve: MarketCurve | None,
    as_json: bool,
) -> bool:
    """Compute, write and print. Return whether every exposure is finite."""
    book = held.book
    files.check(held)
    with progress("Differentiating"):
        risk = book_exposures(held, market.probabilities, tenors, refit and refit.plausible)
        exposures = _exposures(market, risk) | ({"quotes": refit.quotes} if refit else {})
        if curve:
            exposures["curve_quotes"] = _to_curve(market, held, curve, refit, risk, tenors)
    figures = {name: getattr(risk, name) for name in TITLES if getattr(risk, name) is not None}
    figures |= {name: exposure.values for name, exposure in exposures.items()}
    totals = _totals(held, risk, figures)
    ranges = None if risk.plausible_jumps is None else JumpRanges.of(risk)
    caveat = how_well_known(market, any(_is_of_whole_model(held)), refit is not None, ranges)
    used = {"results": _units(market, held, figures), "instruments": book.reading.conventions}
    used |= market.conventions | ({"quotes": refit.conventions} if refit else {})
    used |= {"curve": curve.reading.conventions} if curve else {}
    labels = describe_rows(held) | {"price": quoted_prices(book, np.asarray(risk.price))}
    if risk.oas is not None:
        labels["oas_bp"] = 1e4 * np.asarray(risk.oas)

    if files.rows:
        # Beside single names, a pool's exposures to each issuer go in the table of issuers alone.
        wide = BY_ISSUER if (held.issuer != WHOLE_POOL).any() else {}
        flat = _flat({name: figures[name] for name in figures if name not in wide}, exposures)
        total = {"id": "TOTAL", "kind": "total"} | {name: flat[name].sum() for name in flat}
        table = {
            name: _with_total(cells, total.get(name)) for name, cells in (labels | flat).items()
        }
        write_table(files.rows, table | (ranges.columns(market.names) if ranges else {}))
    for key, path in (("issuers", files.issuers), ("groups", files.groups)):
        if path:
            write_table(path, {"name": totals[key].names} | _flat(totals[key].sums, exposures))
    if as_json:
        document = describe_market(market) | {"key_times": risk.key_times}
        document |= {
            f"{exposures[n].prefix}_ids": exposures[n].labels for n in BY_QUOTE if n in figures
        }
        if isinstance(market.model, Portfolio):
            document["issuer_ids"] = issuer_names(market.model)
        document |= _json_totals(figures, totals, ranges) | {"regime_risk": caveat}
        rows = as_records(labels | _json_rows(held, figures, ranges))
        show_json(document | {"instruments": rows, "conventions": used})
    else:
        tables = _every_row if len(book) <= MOST_ROWS else _summary
        first, later = tables(
            market, held, figures, _printed(market, risk, exposures, tenors), ranges
        )
        show(
            first[0],
            *_total_tables(held, figures, totals, exposures),
            *first[1:],
            layout.paragraph(caveat),
            *later,
            layout.conventions(used),
        )
    sums = [values.reshape(len(book), -1).sum(axis=1) for values in figures.values()]
    return all_priced(book, np.sum(sums, axis=0))


def _is_of_whole_model(held: HeldBook) -> np.ndarray:
    """Mark the rows whose credit risk is that of the whole model, as a tranche's is."""
    return (held.issuer == WHOLE_POOL) & held.book.can_default


def _exposures(market: Valuation, risk: BookRisk) -> dict[str, Exposure]:
    """Label the exposures that have an entry for each regime, switch, tenor, step or issuer."""
    names = market.names
    switches = switch_labels(names, risk.generator.shape[1:], " to ")
    losses = names if risk.loss.shape[1] == len(names) else [""]  # A pool may have one for all.
    described: list[tuple[str, str, str, Any]] = [
        ("jump_to_regime", "Gain on a switch to each regime", "jump_to_regime", names),
        ("key_rates", "Gain if one zero rate rises 1 bp", "key_rate", _tenors(risk.key_times)),
        ("generator", "Derivative in each switching rate", "generator", switches),
        ("hazard", "", "hazard", names),
        ("loss", "", "loss", losses),
    ]
    if risk.hazard_profile is not None:
        steps = [str(step) for step in range(risk.hazard_profile.shape[1])]
        described.append(("hazard_profile", "", "hazard_profile", steps))
    if risk.issuer_cs01 is not None:
        issuers = column_names(issuer_names(market.model), ())  # type: ignore[arg-type]
        described += [(name, "", name, issuers) for name in BY_ISSUER]
    if risk.shock is not None:
        switches = switch_labels(names, risk.shock.shape[1:], " to ")
        described.append(("shock", "Derivative in each shock", "shock", switches))
    return {name: Exposure(*texts, getattr(risk, name)) for name, *texts in described}  # type: ignore[call-arg, arg-type]


def _tenors(times: Any) -> list[str]:
    return column_names([f"{time:.4g}Y" for time in np.asarray(times)], ())


def _to_curve(
    market: Valuation,
    held: HeldBook,
    curve: MarketCurve,
    refit: Refitted | None,
    risk: BookRisk,
    tenors: np.ndarray | None,
) -> Exposure:
    if refit and refit.to_curve is not None:
        gains = refit.to_curve
    else:
        at_knots = risk if tenors is None else book_exposures(held, market.probabilities)
        gains = curve_quote_risk(at_knots.key_rates, curve)
    title = f"Gain if one quote of the curve rises 1 bp{', after refitting' if refit else ''}"
    return Exposure(title, "curve_quote", column_names(curve.labels, ()), gains)


def _totals(held: HeldBook, risk: BookRisk, figures: Figures) -> dict[str, Totals]:
    """Return the totals by issuer and by group. An issuer's `BY_ISSUER` count tranches too."""
    own = {name: values for name, values in figures.items() if name not in BY_ISSUER}
    totals = held.totals(own, every_issuer=risk.issuer_cs01 is not None)
    for name in BY_ISSUER.keys() & figures.keys():
        totals["issuers"].sums[name] = figures[name].sum(axis=0)
    if held.groups:
        totals["groups"] = Totals.of(held.groups, figures)
        if risk.plausible_jumps is not None:
            jumps = {name: getattr(risk, name) for name in ("jump_to_regime", "plausible_jumps")}
            summed: Any = Totals.of(held.groups, jumps).sums
            ends = dataclasses.replace(risk, **summed).jump_range
            totals["groups"].sums["jump_range"] = np.asarray(ends)
    return totals


def _units(market: Valuation, held: HeldBook, figures: Figures) -> dict[str, str]:
    absent = {"vega", "rate_vega"} - figures.keys()
    units = {name: text for name, text in UNITS.items() if name not in absent}
    if isinstance(market.model, Portfolio):
        meanings = {
            "the mean over the issuers": _is_of_whole_model(held).any(),
            "of each row's own issuer, so a sum is for all at once": (held.issuer >= 0).any(),
        }
        texts = [text for text, applies in meanings.items() if applies]
        units["jump to default"] = " for a tranche, and otherwise ".join(texts)
    return units | swap_conventions(held.book, market.model) | book_conventions(held)


def _flat(figures: Mapping[str, np.ndarray], exposures: Mapping[str, Exposure]) -> Figures:
    """Return the figures of some rows, or of their sums, with a column for each number."""
    flat = {}
    for name, values in figures.items():
        if values.ndim == 1:
            flat[name] = values
        elif name in exposures:
            flat |= exposures[name].columns(values)
    return flat


def _with_total(cells: Any, total: Any) -> Any:
    """Add a last cell. Numbers stay in an array, which is written far faster than a list."""
    if isinstance(cells, np.ndarray):
        return np.append(cells, np.nan if total is None else total)
    return [*cells, total]


def _json_totals(
    figures: Figures, totals: dict[str, Totals], ranges: JumpRanges | None
) -> dict[str, Any]:
    total = {name: values.sum(axis=0) for name, values in figures.items()}
    document = {"total": total | ({"jump_range": ranges.ends[-1]} if ranges else {})}
    return document | {
        key: as_records({"name": names} | sums) for key, (names, sums) in totals.items()
    }


def _json_rows(held: HeldBook, figures: Figures, ranges: JumpRanges | None) -> dict[str, Any]:
    """Return the instruments' figures. Only a claim on the pool has one for every issuer."""
    rows: dict[str, Any] = figures | ({"jump_range": ranges.ends[:-1]} if ranges else {})
    for name in BY_ISSUER.keys() & figures.keys():
        pairs = zip(figures[name], _is_of_whole_model(held), strict=True)
        rows[name] = [values if is_on_pool else None for values, is_on_pool in pairs]
    return rows


def _printed(
    market: Valuation, risk: BookRisk, exposures: dict[str, Exposure], tenors: np.ndarray | None
) -> dict[str, Exposure]:
    """Return the exposures that a report prints, with few key rates and no idle switches."""
    printed = {name: exposure for name, exposure in exposures.items() if exposure.title}
    times, key_rates = few_key_rates(risk)
    if tenors is None and len(times) < len(risk.key_times):
        title = "Gain if the zero rates around one tenor rise 1 bp"
        printed["key_rates"] = Exposure(title, "key_rate", _tenors(times), key_rates)
    if len(regimes_shown(len(market.names), market.regime)) < len(market.names):
        slopes = printed["generator"]
        rates = np.asarray(array_of(market.model, "generator"))
        printed["generator"] = dataclasses.replace(slopes, values=slopes.values * (rates > 0))
    return printed


def _every_row(
    market: Valuation,
    held: HeldBook,
    figures: Figures,
    printed: dict[str, Exposure],
    ranges: JumpRanges | None,
) -> tuple[list[list[str]], list[list[str]]]:
    """Return a short book's tables: those up to the switches of regime, and those after them."""
    labels = row_labels(held, range(len(held.book)))
    ids = Words([*labels[0][1], "Total"])
    main: list[tuple[str, list[str]]] = [
        (labels[0][0], ids),
        (labels[1][0], Words([*labels[1][1], ""])),
    ]
    main += [
        (title, amounts([*figures[name], figures[name].sum()], 5))
        for name, title in TITLES.items()
        if name in figures
    ]
    by_row = layout.table(f"Risk {describe_book(held, market)}", main)
    if len(held.book) > LARGEST_SHOWN:  # Every other table by row would take several screens.
        (*_, switches), later = _summary(market, held, figures, printed, ranges)
        return [by_row, switches], later
    shown = regimes_shown(len(market.names), market.regime)
    jumps = printed.pop("jump_to_regime")
    names = [market.names[regime] for regime in shown]
    jumps = dataclasses.replace(jumps, labels=names, values=jumps.values[:, shown])
    first = [
        by_row,
        ranges.table(ids, market.names, shown) if ranges else jumps.table(ids),
    ]
    return first, [exposure.table(ids) for exposure in printed.values()]


def _summary(
    market: Valuation,
    held: HeldBook,
    figures: Figures,
    printed: dict[str, Exposure],
    ranges: JumpRanges | None,
) -> tuple[list[list[str]], list[list[str]]]:
    """Return the same for a long book: its totals, and its largest rows."""
    names = [name for name in TITLES if name in figures]
    totals = [
        ("Figure", Words(TITLES[name].replace("\n", " ") for name in names)),
        ("Total", [money([figures[name].sum()])[0] for name in names]),
    ]
    rows = largest(figures["jump_to_default"])
    columns = [(MAIN[name], money(figures[name][rows])) for name in ("value", "dv01", "cs01")]
    first = [
        layout.table(f"Risk {describe_book(held, market)}", totals),
        layout.table("The positions with most at stake", [*row_labels(held, rows), *columns]),
        switch_table(market, figures["jump_to_regime"].sum(axis=0), ranges),
    ]
    headers = {"key_rates": "Tenor", "quotes": "Quote", "curve_quotes": "Quote"}
    later = [
        printed[name].total_table(header) for name, header in headers.items() if name in printed
    ]
    return first, [*later, layout.paragraph(REST_IN_FILE)]


def _total_tables(
    held: HeldBook, figures: Figures, totals: dict[str, Totals], exposures: dict[str, Exposure]
) -> list[list[str]]:
    """Return the totals by group, and those of the issuers whose defaults matter most."""
    tables = [totals_table("By group", "Group", totals["groups"], MAIN)] if held.groups else []
    if "issuer_cs01" in figures:
        sums = totals["issuers"].sums
        jumps = sums["issuer_jump_to_default"]
        rows = largest(jumps, ISSUERS_SHOWN if np.ptp(jumps) else 1)
        labels = exposures["issuer_cs01"].labels
        names = Words(str(labels[row]) if np.ptp(jumps) else "Each" for row in rows)
        columns = [(title, amounts(sums[name][rows], 5)) for name, title in BY_ISSUER.items()]
        title = "The book's largest exposures to one issuer"
        tables.append(layout.table(title, [("Issuer", names), *columns]))
    elif "issuers" in totals:
        title = "The issuers whose defaults matter most"
        issuers = totals["issuers"]
        tables.append(
            totals_table(title, "Issuer", issuers, MAIN, "jump_to_default", LARGEST_SHOWN)
        )
    return tables
