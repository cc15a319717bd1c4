"""The report of a change in value: its parts, by group, by issuer and by instrument."""

from pathlib import Path
from typing import Any

import numpy as np

from rsjax.book.explain.days import are_equal, has_same_regimes
from rsjax.book.explain.result import PARTS
from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.explain.inputs import Explained
from rsjax.cli.layout import Words, fixed
from rsjax.cli.reports import books
from rsjax.cli.reports.books import Files, largest, money
from rsjax.io.pictures import picture
from rsjax.io.tables.writing import records, write_table
from rsjax.model.model import market_of
from rsjax.workflows.books import Totals

CAUSES = {
    "carry": "Time, coupons and roll-down",
    "curve": "Risk-free rates",
    "regime": "The current regime",
    "credit": "Issuers' hazards and losses",
    "residual": "Market prices beyond the model",
}
UNITS = {1: "", 1e3: ", in thousands", 1e6: ", in millions"}


def report_explanation(
    explained: Explained, files: Files, *, plot: Path | None, as_json: bool
) -> bool:
    """Write and print the change. Return whether every row has its parts."""
    first, second, held, result, trades = explained
    files.check(held)
    figures = result.table()
    rows = books.describe_rows(held) | figures
    totals = held.totals_with_swaps(figures)
    tables = {key: {"name": names, **sums} for key, (names, sums) in totals.items()}
    empty = dict.fromkeys(["name", *figures], ())
    for path, key in ((files.issuers, "issuers"), (files.groups, "groups")):
        if path:
            write_table(path, tables.get(key, empty))
    if files.rows:
        write_table(files.rows, rows)
    is_whole = books.all_priced(held.book, result.change)
    if plot and is_whole:
        with picture(plot) as figure:
            result.plot(figure)
    used = {"results": _conventions(explained), "instruments": held.book.reading.conventions}
    if as_json:
        assert first.date and second.date
        show_json(
            {
                "start": books.describe_market(first),
                "end": books.describe_market(second),
                "days": (second.date - first.date).days,
                "total": {name: column.sum() for name, column in figures.items()},
                **{key: list(records(table)) for key, table in tables.items()},
                "instruments": list(records(rows)),
                **({"trades": trades} if trades else {}),
                "conventions": used,
            }
        )
    else:
        show(*_sections(explained, totals), layout.conventions(used))
    return is_whole


def _conventions(explained: Explained) -> dict[str, str]:
    first, second, held, _, trades = explained
    used = {"positions": "the first day's", "values": "dirty", "cash": "not reinvested"}
    used |= books.book_conventions(held)
    if trades is None:
        used["residual"] = "0 for want of the second day's prices"
    chains = (market_of(day.model).generator for day in (first, second))
    if not (has_same_regimes(first.model, second.model) and are_equal(*chains)):
        used["chain"] = "changed, which is in credit"
    return used


def _sections(explained: Explained, totals: dict[str, Totals]) -> list[list[str]]:
    first, second, held, result, _ = explained
    total = result.total()
    lines = {
        "Start value": (total.start_value, first.describe().rpartition(" on ")[0]),
        **{name.title(): (getattr(total, name), cause) for name, cause in CAUSES.items()},
        "Change": (total.change, "The sum of these parts"),
        "Less cash": (-total.cash, "Coupons and repayments"),
        "End value": (total.end_value, second.describe().rpartition(" on ")[0]),
    }
    amounts, remarks = zip(*lines.values(), strict=True)
    count = f" of {len(held.book):,} instruments" * (len(held.book) > books.MOST_ROWS)
    title = f"Change in value{count} from {first.date} to {second.date}"
    columns = [
        ("", Words(lines)),
        ("Amount", money(amounts)),
        (" ", Words(map(_sentence, remarks))),
    ]
    sections = [layout.table(title + ", at market prices" * held.is_at_market, columns)]

    # One unit for all the tables, in which six columns of amounts fit beside a name.
    names = [*(name for name in PARTS if np.any(getattr(result, name).round(6))), "change"]
    size = max(abs(np.nan_to_num(getattr(result, name))).sum() for name in names)
    unit = 1e6 if size >= 1e9 else 1e3 if size >= 1e6 else 1
    decimals = 0 if size / unit >= 1e3 else 2 if size >= 10 else 6

    def table(title: str, labels: list[Any], sums: Any, rows: np.ndarray) -> list[str]:
        others = np.delete(np.arange(len(sums["change"])), rows)
        if len(others):
            rest = [f"{len(others):,} more", ""]
            labels = [
                (name, Words([*cells, rest[n > 0]])) for n, (name, cells) in enumerate(labels)
            ]
        figures = [
            (name.title(), [*sums[name][rows], *[sums[name][others].sum()] * bool(len(others))])
            for name in names
        ]
        cells = [(name, fixed(column, decimals, 1 / unit)) for name, column in figures]
        return layout.table(title + UNITS[unit], [*labels, *cells])

    for key, most in {"groups": books.MOST_GROUPS, "issuers": books.LARGEST_SHOWN}.items():
        if key in totals and (key == "groups" or len(totals[key].names) > 1):
            members, sums = totals[key]
            rows = largest(sums["change"], most)
            column = (key[:-1].title(), Words(members[row] for row in rows))
            sections.append(table(f"By {key[:-1]}", [column], sums, rows))
    rows = np.arange(len(held.book))
    if len(rows) > books.MOST_ROWS:
        rows = largest(result.change)
    labels = books.row_labels(held, rows)
    # A description says more than an identifier, and both do not fit beside many parts.
    if len(names) > 4 and all(descriptions := [held.book.descriptions[row] for row in rows]):
        labels = [("Instrument", Words(descriptions))]
    sections.append(table("By instrument", labels, result.table(), rows))
    return [*sections, layout.paragraph(books.REST_IN_FILE)]


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
