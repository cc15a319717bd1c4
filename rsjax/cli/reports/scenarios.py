"""The prices of a book, and its profit and loss, under every scenario in a file."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import progress, say, show, show_json
from rsjax.cli.inputs import Valuation, quote_units, quoted_prices
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.reports import books
from rsjax.cli.reports.books import Files, largest, money
from rsjax.cli.reports.prices import UNITS
from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import Book, is_option
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import Columns, records
from rsjax.model.portfolio import Portfolio
from rsjax.scenarios.columns import SPREAD
from rsjax.scenarios.hosts import Hosts
from rsjax.scenarios.layouts import open_with_layout
from rsjax.scenarios.models import ScenarioReader
from rsjax.scenarios.parts import Part
from rsjax.scenarios.results import Results, column_names
from rsjax.scenarios.stream import Job, Outcome, Summary, stream, stream_to_files
from rsjax.scenarios.targets import with_key_rates, with_targets
from rsjax.scenarios.valuation import BookInScenarios
from rsjax.workflows.books import HeldBook, Totals
from rsjax.workflows.issuers import has_pool_claims

MOST_PRICES_IN_JSON = 2_000_000
FAULTS_SHOWN = 20
SCENARIOS_BROKEN_DOWN = 4
OPTION_COST = 500  # The memory that pricing an option takes, relative to a bond.
TITLES = {"mean": "Mean", "deviation": "Std. dev.", "min": "Lowest", "max": "Highest"}


def report_scenarios(
    market: Valuation,
    held: HeldBook,
    files: Files,
    path: Path,
    renames: Sequence[str],
    settings: ReadSettings,
    *,
    as_json: bool,
    hosts: Hosts,
) -> bool:
    """Price, write and summarise. Return whether every scenario has its prices."""
    files.check(held)
    if files.issuers and "issuers" not in held.totals({}):
        raise InputError("--out-issuers needs rows of single issuers, and the book has none.")
    job, results = _job(market, held, path, renames, settings)
    if not (results.values is None or books.all_priced(held.book, results.values)):
        return False
    writers: dict[Path | None, Callable[[Part], Columns]] = {
        files.rows: results.columns,
        files.issuers: partial(results.long_columns, "issuers"),
        files.groups: partial(results.long_columns, "groups"),
    }
    tables = {file: writer for file, writer in writers.items() if file}
    if as_json and not tables and job.file.length * len(job.names) > MOST_PRICES_IN_JSON:
        raise InputError(f"{path} has too many scenarios to print. Add --out FILE.")
    listed: list[dict[str, Any]] = []
    with progress("Pricing") as report:
        summary = stream_to_files(job, tables, hosts, report) if tables else Summary()
        if summary is None:
            say(f"Process {hosts.index} has priced its share.")
            return True
        for part in () if tables else stream(job, summary, report):
            if as_json:
                rows = zip(
                    records(results.columns(part)), _nested(results, part.values), strict=True
                )
                # An instrument may be called "groups", and its price keeps that key.
                listed += [row | totals | row for row, totals in rows]
    for message in summary.warnings:
        warn(f"{path} {message}")
    _print_faults(path, summary, files.rows)
    used = {
        "results": UNITS | books.book_conventions(held),
        "instruments": held.book.reading.conventions,
        **market.conventions,
        "scenarios": _conventions(job.reader),
    }
    if as_json:
        statistics = summary.statistics()
        show_json(
            books.describe_market(market)
            | {key: getattr(summary, key) for key in ("rows", "failed", "resumed")}
            | {"errors": [fault._asdict() for fault in summary.faults]}
            | {key: dict(zip(job.names, row, strict=True)) for key, row in statistics.items()}
            | _base_and_worst(results, summary.worst)
            | ({} if tables else {"scenarios": listed})
            | {"conventions": used}
        )
    else:
        sections = _profit_and_loss(market, results, summary)
        if results.base is None or len(held.book) <= books.MOST_ROWS:
            sections.append(_prices(market, job, held.book, summary))
        show(*sections, _outcome(summary, files.rows), layout.conventions(used))
    return not summary.failed


def _job(
    market: Valuation, held: HeldBook, path: Path, renames: Sequence[str], settings: ReadSettings
) -> tuple[Job, Results]:
    book = held.book
    file, vocabulary = open_with_layout(path, settings, market.names, renames)
    columns = vocabulary.read(str(path), file.headers, file.text_columns)
    priced, key_times = with_key_rates(held, columns.changes)
    priced, targets = with_targets(priced, columns.changes)
    reader = ScenarioReader(
        priced.model,
        tuple(market.probabilities.tolist()),
        vocabulary,
        columns,
        file.decimal,
        targets,
        key_times,
        has_pool_claims=has_pool_claims(book),
    )
    valuation = BookInScenarios(priced, reader.unchanged())

    def as_values(dirty: np.ndarray) -> np.ndarray:
        return np.column_stack([quoted_prices(book, dirty), (dirty * book.positions).sum(axis=1)])

    regimes = market.model.regimes
    options = sum(map(is_option, book.kinds))
    issuers = getattr(priced.model, "size", 0)
    job = Job(
        file,
        reader,
        lambda scenarios: as_values(valuation.prices(scenarios)),
        names=[*column_names(book.ids), "value"],
        inputs=(book.batches, priced.holdings, book.accrued),
        cost=(len(book) + OPTION_COST * options + issuers * (regimes + 8)) * regimes,
    )
    if not (isinstance(priced.model, Portfolio) or held.groups or held.is_at_market):
        return job, Results(held, job.names)
    dirty = valuation.base_prices()
    sizes = book.positions / quote_units(book)
    return job, Results(held, job.names, as_values(dirty[None])[0], sizes, dirty * book.positions)


def _conventions(reader: ScenarioReader) -> dict[str, str]:
    changes = reader.columns.changes
    used = {
        "changes": ", ".join(change.header for change in changes) or "the regime",
        "units": "decimals, unless marked % or bp",
    }
    if any(change.field == SPREAD for change in changes):
        used["spreads"] = "hazard times loss, in every regime and at all times"
    if reader.key_times:
        tenors = ", ".join(f"{time:.4g}Y" for time in reader.key_times)
        used["key rates"] = f"zero rates, interpolated between {tenors} and flat beyond"
    return used


def _nested(results: Results, values: np.ndarray) -> list[dict[str, Any]]:
    """Return each scenario's `groups` and `issuers`, for JSON."""
    nested: list[dict[str, Any]] = [{} for _ in values]
    for key, (names, sums) in ({} if results.base is None else results.totals(values)).items():
        for index, totals in enumerate(nested):
            figures = {name: column[:, index] for name, column in sums.items()}
            totals[key] = list(records({"name": names, **figures}))
    return nested


def _base_and_worst(results: Results, worst: Sequence[Outcome]) -> dict[str, Any]:
    """Return the JSON keys for the book as it stands, and for its worst scenarios."""
    if results.base is None:
        return {}
    value = results.base[-1]
    document: dict[str, Any] = {"total": {"value": value}}
    for key, (names, sums) in results.held.totals({"value": results.values}).items():
        document[key] = list(records({"name": names, **sums}))
    values = np.reshape([outcome.values for outcome in worst], (-1, len(results.base)))
    document["worst"] = [
        {"row": row, "scenario": name, "value": own[-1], "change": own[-1] - value, **totals}
        for (row, name, own), totals in zip(worst, _nested(results, values), strict=True)
    ]
    return document


def _print_faults(path: Path, summary: Summary, out: Path | None) -> None:
    for row, line, reason in summary.faults[:FAULTS_SHOWN]:
        say(f"error: {path} row {row}{f' (line {line})' if line else ''}: {reason}.")
    if summary.failed > FAULTS_SHOWN:
        rest = f"The error column of {out} explains" if out else "Add --out FILE to see"
        say(f"error: and {summary.failed - FAULTS_SHOWN:,} more rows. {rest} them all.")


def _profit_and_loss(market: Valuation, results: Results, summary: Summary) -> list[list[str]]:
    """Return the tables by scenario, and by group and issuer in those that lose the most."""
    if results.base is None or results.values is None or not summary.worst:
        return []
    base = results.base[-1]
    count = summary.rows - summary.failed
    is_whole = count == len(summary.worst)
    shown = sorted(summary.worst, key=lambda outcome: outcome.row) if is_whole else summary.worst
    names = [*map(_name, shown)]
    values = [outcome.values[-1] for outcome in shown]
    if not is_whole:
        names += ["Mean of all", "Best of all"]
        values += [summary.statistics()[key][-1] for key in ("mean", "max")]
    changes = np.array(values) - base
    # A share of the value means nothing if long and short positions, or swaps, make it up.
    is_long = (results.values > 0).all() and np.isfinite(results.held.book.accrued).any()
    columns = [
        ("Scenario", Words(["Today", *names])),
        ("Value", money([base, *values])),
        ("Change", ["", *money(changes)]),
        ("%", ["", *fixed(changes / base if is_long else np.nan * changes, 2, 100)]),
    ]
    which = f"{count:,}" if is_whole else f"the worst {len(shown)} of {count:,}"
    which += " scenario" + "s" * (count > 1)
    title = f"Profit and loss in {which}, {books.describe_book(results.held, market)}"
    worst = summary.worst[:SCENARIOS_BROKEN_DOWN]
    totals = results.totals(np.array([outcome.values for outcome in worst]))
    which = "" if len(worst) == count else f", in the worst {len(worst)}"
    sections = [layout.table(title, columns)]
    for key, most in {"groups": books.MOST_GROUPS, "issuers": books.LARGEST_SHOWN}.items():
        if key in totals and len(totals[key].names) > 1:
            changes = totals[key].sums["change"]
            sums = {str(index): column for index, column in enumerate(changes.T)}
            titles = {index: _heading(outcome) for index, outcome in zip(sums, worst, strict=True)}
            ranked = Totals(totals[key].names, sums | {"most": abs(changes).max(axis=1)})
            title = f"Change by {key[:-1]}{which}"
            sections.append(
                books.totals_table(title, key[:-1].title(), ranked, titles, "most", most)
            )
    return sections


def _name(outcome: Outcome) -> str:
    return outcome.id or f"Row {outcome.row:,}"


def _heading(outcome: Outcome) -> str:
    """Return a scenario's name on two lines, if one would make its column wide."""
    words = _name(outcome).split()
    lines = ((" ".join(words[:n]), " ".join(words[n:])) for n in range(len(words)))
    upper, lower = min(lines, key=lambda pair: max(12, *map(len, pair)))
    return f"{upper}\n{lower}"


def _prices(market: Valuation, job: Job, book: Book, summary: Summary) -> list[str]:
    """Return the statistics of each price or, in a long book, of those that move its value most."""
    statistics = summary.statistics()
    if not statistics:
        return []
    where = market.describe() if job.reader.columns.regime is None else "each in its own regime"
    title = f"Prices over {summary.rows - summary.failed:,} scenarios, {where}"
    rows = np.arange(len(book))
    if len(book) > books.MOST_ROWS:
        rows = largest(statistics["deviation"][:-1] * book.positions / quote_units(book))
        title += f": the {len(rows)} of {len(book):,} positions that move the most"
    values = amounts(row[-1] for row in statistics.values())
    columns = [
        (TITLES[key], [*fixed(row[rows], 4), value])
        for (key, row), value in zip(statistics.items(), values, strict=True)
    ]
    names = Words([*(job.names[row] for row in rows.tolist()), "Book value"])
    return layout.table(title, [("Instrument", names), *columns])


def _outcome(summary: Summary, out: Path | None) -> list[str]:
    sentences = []
    if summary.failed:
        sentences.append(f"{summary.failed:,} of {summary.rows:,} rows could not be priced.")
    if summary.resumed:
        sentences.append(f"{summary.resumed:,} rows were taken from an earlier run.")
    if out:
        sentences.append(f"Each scenario's prices are in {out}.")
    else:
        sentences.append("Add --out FILE for each one's prices.")
    return layout.paragraph(" ".join(sentences))
