"""Joining quotes or positions to a second file, which holds each instrument's terms."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns.wide import QUOTE_COLUMNS
from rsjax.io.known_columns import DATE_COLUMNS, FALLBACK_DATES, KNOWN_COLUMNS
from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table, read_table
from rsjax.text.dates import day_comes_first, is_date, month_in_words, parse_date
from rsjax.text.numbers import fold, is_missing, parse_number

NOT_TERMS = {"date", *FALLBACK_DATES, "position", "side", "weight", "accrued", *QUOTE_COLUMNS}
NOT_TERMS = NOT_TERMS - {"spread"} | {"duration", "market_value"}
"""These columns depend on the day or on the holder, so they are never taken from the terms."""

SECURITY_CODES = ("isin", "isincode", "cusip", "sedol")


def with_terms(table: Table, settings: ReadSettings) -> Table:
    """Add to each row the columns of the row in `settings.terms` that has its identifier."""
    assert settings.terms is not None
    has_maturities = any(headers.meaning(header) == "maturity" for header in table.headers)
    # One command's --terms reaches all its tables, and this one may not need it.
    if has_maturities and not _identifiers(table.headers, settings):
        return table

    is_header = functools.partial(has_identifier, settings=settings)
    terms = read_table(settings.terms, settings.for_joined_table(), is_header)
    table_key, terms_key = best_key_columns(table, terms, settings)
    by_key: dict[str, tuple[int, list[str]]] = {}
    wanted = {join_key(row[table_key]) for row in table.rows}
    added, shared = _columns_of_terms(table, terms, terms_key)
    date_columns = [
        n for n in (*added, *shared.values()) if headers.meaning(terms.headers[n]) in DATE_COLUMNS
    ]
    terms = with_month_names(terms, table.reading, settings, date_columns, terms_key, wanted)
    for line, row in zip(terms.lines, terms.rows, strict=True):
        cells = [row[n] for n in (*added, *shared.values())]
        first, earlier = by_key.setdefault(join_key(row[terms_key]), (line, cells))
        if cells != earlier and join_key(row[terms_key]) in wanted - {""}:
            raise terms.reading.error(
                f"{quoted(row[terms_key])} has other terms on line {first}. Keep one row, or if "
                "each row is a date of its schedule, give the file as --schedule.",
                line,
            )
    by_key.pop("", None)
    table.reading.join(terms.reading)
    source = terms.reading.source
    table.reading.use("terms", f"from {source}, by {quoted(table.headers[table_key])}")
    table.reading.joined = {terms.headers[n]: source for n in added}
    if not has_maturities:
        found = [join_key(row[table_key]) in by_key for row in table.rows]
        table = table.skip([None if known else f"not in {source}" for known in found])
    blank = (0, [""] * (len(added) + len(shared)))
    rows = []
    warned = set()
    for line, row in zip(table.lines, table.rows, strict=True):
        cells = by_key.get(join_key(row[table_key]), blank)[1]
        rows.append(row + cells[: len(added)])
        for index, cell in zip(shared, cells[len(added) :], strict=True):
            if is_missing(row[index]):
                rows[-1][index] = cell
            elif not _agree(row[index], cell) and index not in warned:
                warned.add(index)
                table.reading.note(
                    f"on line {line} {quoted(table.headers[index])} is {quoted(row[index])}, which "
                    f"is used, but {source} has {quoted(cell)}. Remove the column that is wrong."
                )
    return replace(table, headers=table.headers + [terms.headers[n] for n in added], rows=rows)


def has_identifier(cells: Sequence[str], settings: ReadSettings) -> bool:
    """Tell whether a row of headers includes an identifier by which to join tables."""
    return len(cells) > 1 and bool(_identifiers(cells, settings))


def _identifiers(names: Sequence[str], settings: ReadSettings) -> list[int]:
    named = headers.split_header(settings.column_headers.get("id", ""))[0]
    return [
        n
        for n, name in enumerate(names)
        if headers.meaning(name) == "id" or (named and headers.split_header(name)[0] == named)
    ]


def best_key_columns(table: Table, terms: Table, settings: ReadSettings) -> tuple[int, int]:
    """Return the column of each table such that the most identifiers are in both."""

    def codes(source: Table) -> dict[int, str]:
        names = (headers.split_header(header)[0] for header in source.headers)
        return {n: name for n, name in enumerate(names) if name in SECURITY_CODES}

    # An issuer's bonds share its name, so if both files have a code such as ISIN, only codes count.
    by_code = {*codes(table).values()} & {*codes(terms).values()}
    by_code = set() if settings.column_headers.get("id") else by_code

    def keys(source: Table) -> dict[int, set[str]]:
        indices = codes(source) if by_code else _identifiers(source.headers, settings)
        return {n: {join_key(row[n]) for row in source.rows} - {""} for n in indices}

    terms_keys = keys(terms)
    shared = {(n, m): len(a & b) for n, a in keys(table).items() for m, b in terms_keys.items()}
    if not any(shared.values()):
        raise table.reading.error(
            f"none of its identifiers is in {terms.reading.source}. Give both files a column "
            "such as ISIN or CUSIP, or name it with --column id=HEADER."
        )
    return max(shared, key=shared.__getitem__)


def _columns_of_terms(table: Table, terms: Table, key: int) -> tuple[list[int], dict[int, int]]:
    """Sort the columns of the terms into those that are new and those that the table has too.

    Return the indices of the new ones, and a map from the table's index to the terms' for the
    others.
    """

    def meaning(header: str) -> tuple[str, int]:
        return headers.ranked_meaning(header) or (headers.split_header(header)[0], 0)

    own = sorted((*meaning(header), n) for n, header in enumerate(table.headers))
    best = {name: (rank, n) for name, rank, n in reversed(own)}
    added = []
    shared: dict[int, int] = {}
    for n, header in enumerate(terms.headers):
        name, rank = meaning(header)
        is_repeat = name in best and name in ("id", "issuer", "spread", "")
        if n == key or name in NOT_TERMS or is_repeat:
            continue
        # A maturity date in the terms is better than a tenor beside the quotes.
        if name not in best or (name == "maturity" and rank < best[name][0]):
            added.append(n)
        elif name in KNOWN_COLUMNS:
            shared.setdefault(best[name][1], n)
    return added, shared


def with_month_names(
    terms: Table,
    reading: Reading,
    settings: ReadSettings,
    date_columns: Sequence[int],
    key: int,
    wanted: set[str],
) -> Table:
    """Keep the `wanted` rows of a joined table, and rewrite their dates with the months' names.

    The two files may order day and month differently, and once joined they are parsed as one.
    """
    evidence = day_comes_first(dict.fromkeys(row[n] for n in date_columns for row in terms.rows))
    day_first, _ = reading.resolve("joined_day_first", cell=evidence, flag=settings.day_first)
    terms = terms.select([join_key(row[key]) in wanted for row in terms.rows])

    @functools.cache
    def unambiguous(cell: str) -> str:
        if day_first is None:
            parse_date(cell)  # Raises if the date is ambiguous.
        return month_in_words(cell, day_first is not False)

    for line, row in zip(terms.lines, terms.rows, strict=True):
        for n in date_columns:
            try:
                row[n] = unambiguous(row[n])
            except InputError as error:
                terms.reading.doubt("date order", str(error), line)
    return terms


def _agree(one: str, other: str) -> bool:
    """Tell whether two cells hold the same text, date or number, however each is written."""
    if is_missing(other) or fold(one) == fold(other):
        return True
    if is_date(other):
        return parse_date(other, True) in (parse_date(one, True), parse_date(one, False))
    numbers = [parse_number(cell) for cell in (one, other)]
    return all(numbers) and len({number[0] for number in numbers if number}) == 1


def join_key(cell: str) -> str:
    """Normalise an identifier for comparison. A US or Canadian ISIN gives the CUSIP inside it."""
    text = "" if is_missing(cell) else cell.replace(" ", "").upper()
    is_isin = len(text) == 12 and text[:2] in ("US", "CA") and text[-1].isdigit()
    # A spreadsheet drops the leading zeros of a CUSIP that is all digits.
    return (text[2:11] if is_isin else text).lstrip("0") or text
