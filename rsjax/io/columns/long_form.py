"""Tables of instruments, long or wide, brought to one shape: a row an instrument and a date."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns import wide
from rsjax.io.columns.joining import has_identifier, with_terms
from rsjax.io.columns.notation import Notation
from rsjax.io.columns.schedule_files import with_schedules
from rsjax.io.columns.titles import quote_in_title, tenor_in_title
from rsjax.io.columns.tranche_points import with_points_split
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.unit_column import with_units_joined
from rsjax.io.features import features_named
from rsjax.io.known_columns import DATE_STAND_INS, EVIDENCE
from rsjax.io.reading import list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.by_layout import by_layout, check_columns, read_own_table, without_ignored
from rsjax.io.tables.delimited import looks_like_data
from rsjax.io.tables.non_data_rows import check_one_header, without_remarks, without_total
from rsjax.io.tables.table import NoHeaderError, Source, Table, filter_rows
from rsjax.market.conventions import YES_OR_NO
from rsjax.text.dates import is_date, parse_date
from rsjax.text.numbers import fold, is_missing, parse_number

# A table of one date's prices may be given a settlement date this many days from its own.
SETTLEMENT_DAYS = 10
_LAG = re.compile(r"[Tt] ?\+ ?\d+")


def read_columns(source: Source, settings: ReadSettings, *, priced: bool = True) -> Columns:
    """Read a table of any dates, in the long shape, without its headings, totals and footers."""
    role = "curve" if settings.parent else "quotes"
    return by_layout(role, settings, lambda own: _columns(source, own, priced))


def _columns(source: Source, settings: ReadSettings, priced: bool) -> Columns:
    own = settings.column_headers
    named = {**(settings.parent.column_headers if settings.parent else {}), **own}
    keys = {name: headers.split_header(header)[0] for name, header in named.items() if header}

    def meanings(cells: Sequence[str]) -> set[str | None]:
        names = [cell for cell in cells if cell and not cell.endswith(":")]
        given = {name for name in keys for c in names if headers.split_header(c)[0] == keys[name]}
        # Above a table, a row such as "End Date, 2025-03-14" is a label and its value.
        is_label = len(names) == 2 and looks_like_data(names[1]) and not given
        return set() if is_label else given | {*map(headers.meaning, names)}

    def is_header(cells: Sequence[str]) -> bool:
        found = meanings(cells)
        series = found == {"date", "value"}
        joined = settings.terms is not None and has_identifier(cells, settings)
        return "maturity" in found or series or joined or bool(headers.tenor_columns(cells))

    def lacks_only_tenor(cells: Sequence[str]) -> bool:
        found = meanings(cells)
        dated = "date" in found and "date" in fold("".join(cells))
        return len(cells) > 1 and (dated or not found.isdisjoint(wide.QUOTED))

    try:
        table = read_own_table(source, settings, is_header)
    except NoHeaderError as error:
        try:
            table = read_own_table(source, settings, lacks_only_tenor)
        except NoHeaderError:
            raise InputError(f"{error} {_maturity_advice(settings)}") from None
    if any(re.search(r"bank discount|discount (rate|basis)", fold(h)) for h in table.headers):
        raise table.reading.error(
            "these are Treasury bill rates on a bank discount basis, not a par or zero yield "
            "curve. Use the Treasury's par yield curve rates instead."
        )
    if settings.terms is not None:
        table = with_terms(table, settings)
    for schedules in settings.schedules:
        table = with_schedules(table, schedules, settings)
    if layout := settings.layout_in_force:
        joined = table.reading.headers
        check_columns(
            table.reading.source, layout, joined + [[]] * len(layout.headers[len(joined) :])
        )
    table = wide.by_payoff(without_ignored(filter_rows(table, settings, only_known=True), settings))
    tenors = {} if own.get("maturity") else wide.tenors_of(table)
    for name, header in own.items():
        if header and not (tenors and name == "value"):
            table.require(header, f"--column {name}")
    positions = _positions(table, settings, named)
    table.reading.named = own | {
        name: table.headers[found[0]]
        for name, found in positions.items()
        if not (tenors and name in ("maturity", "value"))
    }
    if series := not tenors and "maturity" not in positions:
        positions["maturity"] = (len(table.headers),)
        cells = [_one_tenor(table, settings, positions)] * len(table.rows)
        table = table.with_column(len(table.headers), cells, "maturity")
        table = _without_rows_of_words(table, positions)
    key = min(tenors) if tenors else positions["maturity"][0]
    check_one_header(table, key, is_header, wide=bool(tenors))
    if tenors:
        turned: tuple[Table, wide.Positions] | None = wide.by_tenor(
            table, settings, tenors, positions
        )
    else:
        table = without_remarks(_with_perpetuals(table, key), key, "maturity")
        table = with_units_joined(table, positions)
        turned = wide.by_issuer(table, settings, positions, series=series) if priced else None
    if turned:
        table, positions = turned
    else:
        positions = _with_stand_in_date(table, settings, positions)
        for name, found in positions.items():
            if fold(header := table.headers[found[0]]) != name:
                table.reading.use("columns", f"{name} is {quoted(header)}")
    table = filter_rows(table, settings)
    table, positions = with_points_split(table, settings, positions)
    notation = Notation(table, settings, positions)
    notation.settle_decimal_mark()
    columns = Columns(table, notation, settings, positions, wide=bool(turned))
    columns.record()
    return columns


def _one_tenor(table: Table, settings: ReadSettings, positions: wide.Positions) -> str:
    """Return the maturity of every row. A bond's is not the tenor that a title calls it by."""
    is_constant = "coupon" not in positions or quote_in_title(table.title) == "cds_spread"
    tenor = settings.tenor or (tenor_in_title(table.title) if is_constant else None)
    if tenor is None:
        raise table.reading.error(
            f"none of the headers {table.listed()} gives a maturity or a tenor. "
            + _maturity_advice(settings)
        )
    table.reading.use("maturity", f"{tenor} in every row")
    return tenor


def _without_rows_of_words(table: Table, positions: wide.Positions) -> Table:
    """Skip the remarks in a table that has no maturities to tell them by."""
    if "date" in positions:
        return without_remarks(table, positions["date"][0], "date")
    has_data = (any(map(parse_number, row[:-1])) for row in table.rows)
    return without_total(table.skip([None if yes else "a heading or a footer" for yes in has_data]))


def _maturity_advice(settings: ReadSettings) -> str:
    advice = (
        f"A table of instruments needs a column `maturity` (name another with "
        f"{settings.flag('column')} maturity=HEADER), or a column for each tenor."
    )
    if settings.parent:
        return f"{advice} A curve's bonds must have their terms in the same file."
    return (
        f"{advice} If all rows have one tenor, give it with --tenor. If the terms are in another "
        "file, join it by identifier with --terms FILE."
    )


def _with_perpetuals(table: Table, key: int) -> Table:
    """Write "perpetual" for the maturity of a bond that another of its cells calls so."""
    keys = [headers.split_header(header)[0] for header in table.headers]
    flags = [n for n, words in enumerate(keys) if re.fullmatch("(is)?perp(etual)?(flag)?", words)]
    kinds = [n for n, header in enumerate(table.headers) if headers.meaning(header) == "kind"]
    worded = {c for n in kinds for c in {row[n] for row in table.rows} if _is_perpetual(c)}

    def marked(row: list[str]) -> list[str]:
        if is_missing(row[key]) and sum(map(bool, row)) > 2:
            perpetual = any(map(_is_perpetual, row))
        else:
            perpetual = bool(worded) and any(row[n] in worded for n in kinds)
        perpetual |= any(YES_OR_NO.get(fold(row[n]), False) for n in flags)
        return [*row[:key], "perpetual", *row[key + 1 :]] if perpetual else row

    if not (flags or worded or any(map(is_missing, {row[key] for row in table.rows}))):
        return table
    return replace(table, rows=[marked(row) for row in table.rows])


def _is_perpetual(cell: str) -> bool:
    return "perpetual" in features_named(cell)


def _with_stand_in_date(
    table: Table, settings: ReadSettings, positions: wide.Positions
) -> wide.Positions:
    """Date the table by another column, if nothing else gives a date and all rows agree.

    Closes of business also date a history. Trade dates cannot, as a book trades a bond many times.
    """

    def holds_dates(name: str) -> bool:
        return name in positions and any(is_date(row[positions[name][0]]) for row in table.rows[:3])

    def distinct(*names: str) -> int:
        places = [positions[name][0] for name in names if name in positions]
        return len({tuple(row[place] for place in places) for row in table.rows})

    stand_in = next(filter(holds_dates, DATE_STAND_INS), None)
    if "date" in positions or stand_in is None:
        return positions
    dated = positions | {"date": positions[stand_in][:1]}
    if not settings.date and distinct(stand_in) == 1:
        return dated
    if stand_in != "close_of_business":
        return positions
    is_history = distinct(stand_in, "id", "maturity") > distinct("id", "maturity")
    return dated if is_history else positions


def row_dates(columns: Columns) -> list[datetime.date | None]:
    """Return each row's date. The one asked for settles how a lone date like 10/01/2024 reads."""
    wanted = columns.settings.valuation_date
    cells = set(columns.cells("date"))
    if wanted and len(cells) == 1 and columns.settings.day_first is None:
        [cell] = cells
        if wanted in (parse_date(cell, day_first=True), parse_date(cell, day_first=False)):
            return [wanted] * len(columns)
    return columns.dates("date")


def matching_dates(
    columns: Columns, available: set[datetime.date], wanted: Sequence[datetime.date]
) -> list[datetime.date]:
    """Return the table's date for each one wanted: the same, or its month's in a monthly table."""
    months = {(day.year, day.month): day for day in available}
    monthly = len(months) == len(available) > 1
    found = []
    for day in wanted:
        if day in available:
            found.append(day)
        elif monthly and (day.year, day.month) in months:
            columns.reading.use("dates", "matched by month")
            found.append(months[day.year, day.month])
        else:
            nearest = sorted(sorted((abs(other - day), other) for other in available)[:2])
            raise columns.reading.error(
                f"there is no row for {day}. Choose another date: the nearest is "
                f"{', then '.join(str(other) for _, other in nearest)}."
            )
    return found


def on_date(columns: Columns, *, priced: bool) -> Columns:
    """Keep one date's rows. `priced` tables go stale, so their own date must be near that one."""
    wanted = columns.settings.valuation_date
    dates = row_dates(columns)
    available = {day for day in dates if day}
    if wanted is None and len(available) > 1:
        columns.reading.doubt(
            "date",
            f"it holds {len(available):,} dates, from {min(available)} to {max(available)}. "
            "Choose one with --date.",
        )
    wanted = wanted or max(available, default=None)
    if wanted is None:
        return columns
    columns.reading.use("date", str(wanted))
    if available <= {wanted}:
        return replace(columns, date=wanted)
    instruments = set(zip(columns.cells("id"), columns.cells("maturity"), strict=True))
    is_history = columns.wide or (len(available) > 1 and len(instruments) < len(columns))
    stale = priced and len(available) == 1 and abs((min(available) - wanted).days) > SETTLEMENT_DAYS
    if is_history or stale:
        [found] = matching_dates(columns, available, [wanted])
        columns = columns.skip([None if day else "no date" for day in dates])
        columns = columns.select([day == found for day in dates if day])
        if "position" in columns:
            columns.reading.note(
                f"only the {len(columns):,} of {len(dates):,} rows dated {found} are used. Pass "
                "--column date= to use all."
            )
    else:
        columns.reading.note(
            f"--date {wanted} is used in place of the column {quoted(columns.header('date'))}."
        )
    return replace(columns, date=wanted)


def one_curve(columns: Columns) -> Columns:
    """Return the rows, but refuse several whole curves from a wide table."""
    if not columns.wide:
        return columns
    if (place := columns.table.find("issuer")) is not None:
        issuers = columns.table.column(place)
        if len(set(issuers)) > 1:
            each = "" if columns.settings.parent else ", or fit each with --by issuer"
            columns.reading.doubt(
                "issuer",
                f"it has quotes for {list_cells(dict.fromkeys(issuers))}. Choose one with --where "
                f"issuer=NAME{each}.",
            )
            columns = columns.select([issuer == issuers[0] for issuer in issuers])
    first: dict[tuple[str, ...], int] = {}
    terms = zip(*map(columns.cells, ("maturity", "attachment", "detachment")), strict=True)
    for line, term in zip(columns.table.lines, terms, strict=True):
        if first.setdefault(term, line) != line:
            clash = f"are both dated {columns.date}" if "date" in columns else "each hold a curve"
            raise columns.reading.error(
                f"lines {first[term]} and {line} {clash}. Remove one, or choose with "
                f"--where HEADER=VALUE."
            )
    return columns


def _positions(table: Table, settings: ReadSettings, named: dict[str, str]) -> wide.Positions:
    """Give each column the header named for it, or else the synonyms that fit it best."""
    positions: dict[str, tuple[int, ...]] = {
        name: (found,)
        for name, header in named.items()
        if header and (found := table.find(header)) is not None
    }
    closed = {*positions, *(name for name, header in named.items() if not header)}
    # Under a layout, a header that the file wrote means only what the layout says.
    fixed = {h for row in table.reading.headers for h in row if settings.layout_in_force}
    ranked: dict[str, list[tuple[int, int]]] = {}
    for position, header in enumerate(table.headers):
        name, rank = headers.ranked_meaning(header) or (None, 0)
        if name == "date" and any(_LAG.fullmatch(row[position]) for row in table.rows[:5]):
            name = "settlement_days"
        if (
            name
            and name not in closed
            and header not in fixed
            and (position,) not in positions.values()
        ):
            ranked.setdefault(name, []).append((rank, position))
    for name, rivals in ranked.items():
        positions[name] = tuple(position for rank, position in rivals if rank == min(rivals)[0])
        if name in EVIDENCE:  # Either of two will do.
            positions[name] = positions[name][:1]
    return positions
