"""Quotes or positions joined to a second file, which holds each instrument's terms."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns.wide import QUOTED
from rsjax.io.known_columns import DATE_STAND_INS, DATED, KNOWN
from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.table import Table, read_table
from rsjax.text.dates import day_comes_first, is_date, month_in_words, parse_date
from rsjax.text.numbers import fold, is_missing, parse_number

NOT_TERMS = {"date", *DATE_STAND_INS, "position", "side", "weight", "accrued", *QUOTED}
NOT_TERMS = NOT_TERMS - {"spread"} | {"duration", "market_value"}
"""These are of a day or a holder, so a file of terms never gives them."""

CODES = ("isin", "isincode", "cusip", "sedol")


def with_terms(table: Table, settings: ReadSettings) -> Table:
    """Add to each row the columns of the row in `settings.terms` that has its identifier."""
    assert settings.terms is not None
    complete = any(headers.meaning(header) == "maturity" for header in table.headers)
    if complete and not _identifiers(table.headers, settings):
        return table

    is_header = functools.partial(has_identifier, settings=settings)
    terms = read_table(settings.terms, replace(settings, sheet=None), is_header)
    own, other = best_keys(table, terms, settings)
    by_key: dict[str, tuple[int, list[str]]] = {}
    wanted = {join_key(row[own]) for row in table.rows}
    added, shared = _columns_of_terms(table, terms, other)
    dated = [n for n in (*added, *shared.values()) if headers.meaning(terms.headers[n]) in DATED]
    terms = with_plain_dates(terms, table.reading, settings, dated, other, wanted)
    for line, row in zip(terms.lines, terms.rows, strict=True):
        cells = [row[n] for n in (*added, *shared.values())]
        first, earlier = by_key.setdefault(join_key(row[other]), (line, cells))
        if cells != earlier and join_key(row[other]) in wanted - {""}:
            raise terms.reading.error(
                f"{quoted(row[other])} has other terms on line {first}. Keep one row, or if each "
                "row is a date of its schedule, give the file as --schedule.",
                line,
            )
    by_key.pop("", None)
    table.reading.join(terms.reading)
    source = terms.reading.source
    table.reading.use("terms", f"from {source}, by {quoted(table.headers[own])}")
    table.reading.joined = {terms.headers[n]: source for n in added}
    if not complete:
        found = [join_key(row[own]) in by_key for row in table.rows]
        table = table.skip([None if known else f"not in {source}" for known in found])
    blank = (0, [""] * (len(added) + len(shared)))
    rows = []
    differing = set()
    for line, row in zip(table.lines, table.rows, strict=True):
        cells = by_key.get(join_key(row[own]), blank)[1]
        rows.append(row + cells[: len(added)])
        for place, cell in zip(shared, cells[len(added) :], strict=True):
            if is_missing(row[place]):
                rows[-1][place] = cell
            elif not _agree(row[place], cell) and place not in differing:
                differing.add(place)
                table.reading.note(
                    f"on line {line} {quoted(table.headers[place])} is {quoted(row[place])}, which "
                    f"is used, but {source} has {quoted(cell)}. Remove the column that is wrong."
                )
    return replace(table, headers=table.headers + [terms.headers[n] for n in added], rows=rows)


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


def best_keys(table: Table, terms: Table, settings: ReadSettings) -> tuple[int, int]:
    """Return the pair of columns in which the most identifiers agree."""

    def codes(source: Table) -> dict[int, str]:
        names = (headers.split_header(header)[0] for header in source.headers)
        return {n: name for n, name in enumerate(names) if name in CODES}

    # An issuer's bonds share its name, so a code that both files have decides alone.
    by_code = {*codes(table).values()} & {*codes(terms).values()}
    by_code = set() if settings.column_headers.get("id") else by_code

    def keys(source: Table) -> dict[int, set[str]]:
        places = codes(source) if by_code else _identifiers(source.headers, settings)
        return {n: {join_key(row[n]) for row in source.rows} - {""} for n in places}

    theirs = keys(terms)
    shared = {(n, m): len(a & b) for n, a in keys(table).items() for m, b in theirs.items()}
    if not any(shared.values()):
        raise table.reading.error(
            f"none of its identifiers is in {terms.reading.source}. Give both files a column "
            "such as ISIN or CUSIP, or name it with --column id=HEADER."
        )
    return max(shared, key=shared.__getitem__)


def _columns_of_terms(table: Table, terms: Table, key: int) -> tuple[list[int], dict[int, int]]:
    """Return the columns of the terms to add, and the one for each that the table has already."""

    def meaning(header: str) -> tuple[str, int]:
        return headers.ranked_meaning(header) or (headers.split_header(header)[0], 0)

    own = sorted((*meaning(header), n) for n, header in enumerate(table.headers))
    best = {name: (rank, n) for name, rank, n in reversed(own)}
    added = []
    shared: dict[int, int] = {}
    for n, header in enumerate(terms.headers):
        name, rank = meaning(header)
        if (
            n == key
            or name in NOT_TERMS
            or (name in best and name in ("id", "issuer", "spread", ""))
        ):
            continue
        # A day of maturity in the terms is better than a tenor beside the quotes.
        if name not in best or (name == "maturity" and rank < best[name][0]):
            added.append(n)
        elif name in KNOWN:
            shared.setdefault(best[name][1], n)
    return added, shared


def with_plain_dates(
    terms: Table,
    reading: Reading,
    settings: ReadSettings,
    dated: Sequence[int],
    key: int,
    wanted: set[str],
) -> Table:
    """Name the months in the terms, as the two files need not write their dates alike."""
    shown = day_comes_first(dict.fromkeys(row[n] for n in dated for row in terms.rows))
    day_first, _ = reading.settle("joined_day_first", cell=shown, flag=settings.day_first)
    terms = terms.select([join_key(row[key]) in wanted for row in terms.rows])

    @functools.cache
    def plain(cell: str) -> str:
        if day_first is None:
            parse_date(cell)  # This refuses a date that reads two ways.
        return month_in_words(cell, day_first is not False)

    for line, row in zip(terms.lines, terms.rows, strict=True):
        for n in dated:
            try:
                row[n] = plain(row[n])
            except InputError as error:
                terms.reading.doubt("date order", str(error), line)
    return terms


def _agree(one: str, other: str) -> bool:
    """Tell whether a cell of the table says what the terms do, however each is written."""
    if is_missing(other) or fold(one) == fold(other):
        return True
    if is_date(other):
        return parse_date(other, True) in (parse_date(one, True), parse_date(one, False))
    numbers = [parse_number(cell) for cell in (one, other)]
    return all(numbers) and len({number[0] for number in numbers if number}) == 1


def join_key(cell: str) -> str:
    """Return an identifier as it is compared. A North American ISIN holds the CUSIP."""
    text = "" if is_missing(cell) else cell.replace(" ", "").upper()
    is_isin = len(text) == 12 and text[:2] in ("US", "CA") and text[-1].isdigit()
    # A spreadsheet drops the leading zeros of a CUSIP that is all digits.
    return (text[2:11] if is_isin else text).lstrip("0") or text
