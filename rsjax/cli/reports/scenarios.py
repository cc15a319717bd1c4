"""The prices of a book under every scenario in a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import progress, say, show, show_json
from rsjax.cli.inputs import Valuation, quoted_prices
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.reports.prices import UNITS, describe_market
from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import Book, is_option
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import records
from rsjax.model.model import Model
from rsjax.pricing.prices import price_batch
from rsjax.scenarios.hosts import Hosts
from rsjax.scenarios.layouts import open_with_layout
from rsjax.scenarios.models import ScenarioReader
from rsjax.scenarios.results import column_names, result_columns
from rsjax.scenarios.stream import Job, Summary, stream, stream_to_file

MOST_PRICES_IN_JSON = 2_000_000
FAULTS_SHOWN = 20
OPTION_COST = 500  # The memory that pricing an option takes, relative to a bond.
TITLES = {"mean": "Mean", "deviation": "Std. dev.", "min": "Lowest", "max": "Highest"}


def report_scenarios(
    market: Valuation,
    book: Book,
    path: Path,
    renames: Sequence[str],
    settings: ReadSettings,
    *,
    out: Path | None,
    as_json: bool,
    hosts: Hosts,
) -> bool:
    """Price, write and summarise. Return whether every scenario has its prices."""
    job = _job(market, book, path, renames, settings)
    if as_json and not out and job.file.length * len(job.names) > MOST_PRICES_IN_JSON:
        raise InputError(f"{path} has too many scenarios to print. Add --out FILE.")
    listed: list[dict[str, Any]] = []
    with progress("Pricing") as report:
        summary = stream_to_file(job, out, hosts, report) if out else Summary()
        if summary is None:
            say(f"Process {hosts.index} has priced its share.")
            return True
        if not out:
            for part in stream(job, summary, report):
                if as_json:
                    listed += records(result_columns(part, job.names))
    for message in summary.warnings:
        warn(f"{path} {message}")
    _print_faults(path, summary, out)
    changes = ", ".join(change.header for change in job.reader.columns.changes)
    used = {
        "results": UNITS,
        "instruments": book.reading.conventions,
        "scenarios": {
            "changes": changes or "the regime",
            "units": "decimals, unless marked % or bp",
        },
    }
    if as_json:
        statistics = summary.statistics()
        show_json(
            describe_market(market)
            | {key: getattr(summary, key) for key in ("rows", "failed", "resumed")}
            | {"errors": [fault._asdict() for fault in summary.faults]}
            | {key: dict(zip(job.names, row, strict=True)) for key, row in statistics.items()}
            | ({} if out else {"scenarios": listed})
            | {"conventions": used}
        )
    else:
        show(_table(market, job, summary), _outcome(summary, out), layout.conventions(used))
    return not summary.failed


def _job(
    market: Valuation, book: Book, path: Path, renames: Sequence[str], settings: ReadSettings
) -> Job:
    file, vocabulary = open_with_layout(path, settings, market.names, renames)
    columns = vocabulary.read(str(path), file.headers, file.text_columns)

    def price(models: Model, probabilities: np.ndarray) -> np.ndarray:
        by_regime = (np.asarray(price_batch(models, claim)) for claim in book.claims)
        batches = [(prices @ probabilities[:, :, None])[..., 0] for prices in by_regime]
        dirty = book.in_row_order(batches, axis=1)
        return np.column_stack([quoted_prices(book, dirty), (dirty * book.positions).sum(axis=1)])

    options = sum(map(is_option, book.kinds))
    return Job(
        file,
        ScenarioReader(
            market.model, tuple(market.probabilities.tolist()), vocabulary, columns, file.decimal
        ),
        price,
        names=[*column_names(book.ids), "value"],
        inputs=(book.batches, book.positions, book.accrued),
        cost=(len(book) + OPTION_COST * options) * market.model.regimes,
    )


def _print_faults(path: Path, summary: Summary, out: Path | None) -> None:
    for row, line, reason in summary.faults[:FAULTS_SHOWN]:
        say(f"error: {path} row {row}{f' (line {line})' if line else ''}: {reason}.")
    if summary.failed > FAULTS_SHOWN:
        rest = f"The error column of {out} explains" if out else "Add --out FILE to see"
        say(f"error: and {summary.failed - FAULTS_SHOWN:,} more rows. {rest} them all.")


def _table(market: Valuation, job: Job, summary: Summary) -> list[str]:
    statistics = summary.statistics()
    if not statistics:
        return []
    values = amounts(row[-1] for row in statistics.values())
    columns = [
        (TITLES[key], [*fixed(row[:-1], 4), value])
        for (key, row), value in zip(statistics.items(), values, strict=True)
    ]
    where = market.describe() if job.reader.columns.regime is None else "each in its own regime"
    title = f"Prices over {summary.rows - summary.failed:,} scenarios, {where}"
    return layout.table(title, [("Instrument", Words([*job.names[:-1], "Book value"])), *columns])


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
