"""Quotes or positions joined to a second file, which holds each instrument's terms."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from rsjax.io import headers
from rsjax.io.reading import quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table, read_table
from rsjax.text.numbers import is_missing

NOT_TERMS = ("date", "position", "side", "weight", "accrued", "bid", "ask", "value", "yield")
"""With any price, these are of a day or a holder, so a file of terms never gives them."""


def with_terms(table: Table, settings: ReadSettings) -> Table:
    """Add to each row the columns of the row in `settings.terms` that has its identifier."""
    assert settings.terms is not None
    complete = any(headers.meaning(header) == "maturity" for header in table.headers)
    if complete and not _identifiers(table.headers, settings):
        return table

    is_header = functools.partial(has_identifier, settings=settings)
    terms = read_table(settings.terms, replace(settings, sheet=None), is_header)
    table.reading.doubts |= terms.reading.doubts
    own, other = _best_keys(table, terms, settings)
    by_key: dict[str, tuple[int, list[str]]] = {}
    wanted = {_key(row[own]) for row in table.rows}
    added = _added_columns(table, terms, other)
    for line, row in zip(terms.lines, terms.rows, strict=True):
        cells = [row[n] for n in added]
        first, earlier = by_key.setdefault(_key(row[other]), (line, cells))
        if cells != earlier and _key(row[other]) in wanted - {""}:
            raise terms.reading.error(
                f"{quoted(row[other])} has other terms on line {first}. Keep one row.", line
            )
    by_key.pop("", None)
    source = terms.reading.source
    table.reading.use("terms", f"from {source}, by {quoted(table.headers[own])}")
    table.reading.notes += terms.reading.notes
    if not complete:
        found = [_key(row[own]) in by_key for row in table.rows]
        table = table.skip([None if known else f"not in {source}" for known in found])
    blank = (0, [""] * len(added))
    return replace(
        table,
        headers=table.headers + [terms.headers[n] for n in added],
        rows=[row + by_key.get(_key(row[own]), blank)[1] for row in table.rows],
    )


def has_identifier(cells: Sequence[str], settings: ReadSettings) -> bool:
    """Tell whether a row of headers has one by which a table could be joined."""
    return len(cells) > 1 and bool(_identifiers(cells, settings))


def _identifiers(names: Sequence[str], settings: ReadSettings) -> list[int]:
    named = headers.split_header(settings.column_headers.get("id", ""))[0]
    return [
        n
        for n, name in enumerate(names)
        if headers.meaning(name) == "id" or (named and headers.split_header(name)[0] == named)
    ]


def _best_keys(table: Table, terms: Table, settings: ReadSettings) -> tuple[int, int]:
    """Return the pair of columns in which the most identifiers agree."""

    def keys(source: Table) -> dict[int, set[str]]:
        places = _identifiers(source.headers, settings)
        return {n: {_key(row[n]) for row in source.rows} - {""} for n in places}

    theirs = keys(terms)
    shared = {(n, m): len(a & b) for n, a in keys(table).items() for m, b in theirs.items()}
    if not any(shared.values()):
        raise table.reading.error(
            f"none of its identifiers is in {terms.reading.source}. Give both files a column "
            "such as ISIN or CUSIP, or name it with --column id=HEADER."
        )
    return max(shared, key=shared.__getitem__)


def _added_columns(table: Table, terms: Table, key: int) -> list[int]:
    """Return the columns of the terms that the table lacks. Its own come first."""

    def name(header: str) -> str:
        return headers.meaning(header) or headers.split_header(header)[0]

    taken = {*map(name, table.headers), *NOT_TERMS, "price", "dirty_price"}
    return [n for n, header in enumerate(terms.headers) if n != key and name(header) not in taken]


def _key(cell: str) -> str:
    """Return an identifier as it is compared. A North American ISIN holds the CUSIP."""
    text = "" if is_missing(cell) else cell.replace(" ", "").upper()
    is_isin = len(text) == 12 and text[:2] in ("US", "CA") and text[-1].isdigit()
    # A spreadsheet drops the leading zeros of a CUSIP that is all digits.
    return (text[2:11] if is_isin else text).lstrip("0") or text
