"""Tables with a column for each tenor, issuer or kind of option, turned into a row for each."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from rsjax.io import headers
from rsjax.io.columns.titles import (
    USUALLY_CONTINUOUS,
    names_quoted_spreads,
    quote_in_title,
    time_unit_in_title,
    unit_in_title,
)
from rsjax.io.known_columns import DATE_STAND_INS
from rsjax.io.reading import list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.non_data_rows import without_remarks
from rsjax.io.tables.table import Table
from rsjax.text.dates import TENOR_UNITS, is_date
from rsjax.text.numbers import fold, is_missing, parse_number

Positions = dict[str, tuple[int, ...]]
Entry = tuple[list[str], list[int | None], list[str]]
"""A tenor, its column in each family that has one, and its issuer if there are several."""

SHARED_TERMS = ("recovery", "recovery_rate", "loss", "compounding", "day_count", "frequency")
"""The columns of a wide table that hold for every tenor in their row."""

BESIDE = ("bid", "ask", "coupon", "recovery", "recovery_rate", "loss")
"""The families of columns that are read together with the family of quotes."""

QUOTED = (
    *("price", "dirty_price", "discount", "upfront", "cds_spread", "quoted_spread", "spread"),
    *("zero_yield", "par_yield", "forward_rate", "yield", "value", "bid", "ask"),
)
"""The columns that hold quotes, in the order in which a family of them is preferred."""

# The words beside the tenor in central banks' series, what they quote, and how it compounds.
SERIES = {
    "sveny": ("zero_yield", "continuously compounded"),
    "svenpy": ("par_yield", ""),
    "svenf": ("forward_rate", "instantaneous"),
    "hqmcbp": ("par_yield", ""),
    "hqmcb": ("zero_yield", "semiannually compounded"),
    "dgs": ("par_yield", ""),
    "(yc.*)?sr": ("zero_yield", USUALLY_CONTINUOUS),
    "(yc.*)?py": ("par_yield", ""),
    "(yc.*)?if": ("forward_rate", "instantaneous"),
}

CURVE_QUOTES = ("zero_yield", "par_yield", "forward_rate")
OPTION_CHAIN = "option chain"

_CONVENTIONAL = ("quoted_spread", "cds_spread")
_SERIES_ID = re.compile(r"series id:\s*(\w+)")
_PAYOFF = re.compile(r"(?<![a-z])(call|put)s?(?![a-z])|^\[?([cp])[ _.]")
_JOINED = re.compile(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=call)|(?<=put))(?=(?i:bid|ask|last|mid|px|pri))")
_FORWARD = re.compile(r"\d+[dwmy]r?x?")


class Family(NamedTuple):
    """Columns that differ only in their tenors.

    Attributes:
        name: The words beside the tenor.
        quote: The known column that those words stand for, if any.
        years: The tenor at each position.
    """

    name: str
    quote: str | None
    remark: str
    years: dict[int, float]


def tenors_of(table: Table) -> dict[int, float]:
    """Return the years of each tenor's column. A FRED series names its one tenor in its title."""
    if [headers.meaning(header) for header in table.headers] == ["date", "value"]:
        series = _SERIES_ID.search(fold(table.title))
        found = headers.header_tenor(series[1]) if series else None
        return {1: found[1]} if found else {}
    tenors = headers.tenor_columns(table.headers)
    if any(headers.header_tenor(table.headers[n]) for n in tenors):
        return tenors
    unit = time_unit_in_title(f"{table.title}\n{table.headers[0]}") or "years"
    return {n: count * TENOR_UNITS[unit] for n, count in tenors.items()}


def by_tenor(
    table: Table, settings: ReadSettings, tenors: dict[int, float], positions: Positions
) -> tuple[Table, Positions]:
    """Turn a column a tenor into a row a tenor, keeping the other columns."""
    others = [n for n in range(len(table.headers)) if n not in tenors]
    dated = [n for n in others if any(is_date(row[n]) for row in table.rows[:3])]
    date = next(iter(positions.get("date", dated)), None)
    table = _data_rows(table, date, tenors)
    curves = _curves(table, settings, _families(table, tenors))
    first = next(iter(curves.values()))
    columns = [n for curve in curves.values() for family in curve for n in family.years]
    terms = [family for family in first if family.quote in BESIDE[2:]]
    quotes = [n for n in columns if not any(n in family.years for family in terms)]
    table, unit = _with_one_unit(table, quotes)
    unit = unit or unit_in_title(table.title)
    shown = ["maturity"]
    for family in first:
        name = family.name if len(first) > 1 else "quote"
        own = headers.split_header(table.headers[min(family.years)])[1] if family in terms else unit
        shown.append(f"{name} ({own})" if own else name)
    shown += ["issuer"] * (len(curves) > 1)

    def cells(name: str, curve: Sequence[Family]) -> list[Entry]:
        places = [{_label(years): n for n, years in family.years.items()} for family in curve]
        labels = dict.fromkeys(label for own in places for label in own)
        issuer = [name] * (len(curves) > 1)
        return [([label], [own.get(label) for own in places], issuer) for label in labels]

    plan = [entry for name, curve in curves.items() for entry in cells(name, curve)]
    table.reading.noun = "item"
    table.reading.use("tenors", list_cells(table.headers[n] for n in columns))
    said = [f"{family.quote} {family.remark}" for family in first if family.quote in CURVE_QUOTES]
    long = replace(
        table,
        headers=shown + [table.headers[n] for n in others],
        rows=[
            [
                *label,
                *("" if n is None else row[n] for n in own),
                *issuer,
                *(row[n] for n in others),
            ]
            for row in table.rows
            for label, own, issuer in plan
        ],
        lines=[line for line in table.lines for _ in plan],
        title="\n".join(
            [table.title, *said, *(table.headers[n] for n in sorted(columns + others))]
        ),
    )
    found: Positions = {"maturity": (0,)}
    for place, family in enumerate(first, 1):
        settled = family.quote in BESIDE or (family.quote, settings.quote) == _CONVENTIONAL
        vague = family.quote is None or (settings.quote and not settled)
        found["value" if vague else str(family.quote)] = (place,)
    kept = {name: positions[name] for name in SHARED_TERMS if name in positions}
    if {"quoted_spread", "upfront"} & {*found, settings.quote} or names_quoted_spreads(long.title):
        kept |= {"coupon": positions["coupon"]} if "coupon" in positions else {}
    for name, places in (kept | ({} if date is None else {"date": (date,)})).items():
        found.setdefault(name, tuple(len(shown) + others.index(n) for n in places))
    return long, found


def by_issuer(
    table: Table, settings: ReadSettings, positions: Positions, *, series: bool
) -> tuple[Table, Positions] | None:
    """Turn a row a tenor, with a column for each issuer or each date, into a row for each quote.

    In a `series` of one tenor, a single such column is enough.
    """
    coupon = ["coupon"] * (settings.quote == "upfront" or names_quoted_spreads(table.title))
    if set(positions) - {"maturity", "date", "issuer", *DATE_STAND_INS, *SHARED_TERMS, *coupon}:
        return None
    used = {n for found in positions.values() for n in found}
    curves = [
        n
        for n, header in enumerate(table.headers)
        if header and n not in used and any(parse_number(row[n]) for row in table.rows)
    ]
    dated = "date" not in positions and all(is_date(table.headers[n]) for n in curves)
    said = dated or settings.quote or quote_in_title(table.title)
    if not ((series and curves) or (said and curves[1:])):
        return None
    others = [n for n in range(len(table.headers)) if n not in curves]
    table, unit = _with_one_unit(table, curves)
    names = {n: _without_rate_unit(table.headers[n]) for n in curves}
    table.reading.noun = "item"
    long = replace(
        table,
        headers=[f"quote ({unit})" if unit else "quote", "date" if dated else "issuer"]
        + [table.headers[n] for n in others],
        rows=[[row[n], names[n], *(row[m] for m in others)] for n in curves for row in table.rows],
        lines=table.lines * len(curves),
    )
    found = {name: tuple(2 + others.index(n) for n in at) for name, at in positions.items()}
    return long, found | {"value": (0,)} | ({"date": (1,)} if dated else {})


def by_payoff(table: Table) -> Table:
    """Turn an option chain, with calls beside puts, into a row an option. Leave any other table."""
    meanings = [headers.meaning(header) for header in table.headers]
    if "strike" not in meanings or "option_type" in meanings:
        return table
    sides = _sides_of_strike(table, meanings.index("strike")) or _sides_by_name(table)
    if not sides:
        return table
    if "maturity" in meanings:
        table = without_remarks(table, meanings.index("maturity"), "maturity")
    own = {n for side in sides.values() for n in side.values()}
    others = [n for n in range(len(table.headers)) if n not in own]
    names = list(dict.fromkeys([*sides["call"], *sides["put"]]))
    premiums = [name for name in names if headers.meaning(name) in ("price", "value", "ask")]
    table.reading.noun = "item"
    table.reading.use(OPTION_CHAIN, "a call and a put in each row")

    def option(row: Sequence[str], payoff: str) -> list[str]:
        cells = {name: row[n] for name, n in sides[payoff].items()}
        # Exchanges print 0 for an option that has not traded, or is not offered.
        cells |= {name: "" for name in premiums if parse_number(cells.get(name, "")) == (0, None)}
        return [payoff, *(cells.get(name, "") for name in names), *(row[n] for n in others)]

    return replace(
        table,
        headers=["option_type", *names, *(table.headers[n] for n in others)],
        rows=[option(row, payoff) for row in table.rows for payoff in ("call", "put")],
        lines=[line for line in table.lines for _ in sides],
    )


def _sides_by_name(table: Table) -> Mapping[str, dict[str, int]]:
    """Find headers such as "Call Bid" and "Bid (put)". "Call" alone is its price."""
    sides: dict[str, dict[str, int]] = defaultdict(dict)
    for position, header in enumerate(table.headers):
        words = fold(_JOINED.sub(" ", header))
        if match := _PAYOFF.search(words):
            rest = _PAYOFF.sub(" ", words, count=1).replace("( )", "").strip(" _.-[]")
            sides["call" if (match[1] or match[2])[0] == "c" else "put"][rest or "price"] = position
    both = set(sides["call"]) & set(sides["put"])
    return sides if any(headers.meaning(name) in (*QUOTED, "position") for name in both) else {}


def _sides_of_strike(table: Table, strike: int) -> Mapping[str, dict[str, int]]:
    """Find the same headers on both sides of the strike, as exchanges print them."""
    left = {fold(h): n for n, h in enumerate(table.headers[:strike]) if h}
    # A data frame tells a repeated header from the first by a number, as in "Bid.1".
    repeats = (re.sub(r"[._]\d$", "", fold(header)) for header in table.headers)
    right = {name: n for n, name in enumerate(repeats) if n > strike and name in left}
    if not any(headers.meaning(name) in QUOTED for name in right):
        return {}
    said = re.findall(r"\b(call|put)s?\b", fold("\n".join([table.title, *table.headers])))[-2:]
    if len(set(said)) < 2:
        said = ["call", "put"]
        table.reading.note(
            'calls are taken to be left of the strike. If they are not, head them "Call Bid" '
            "and so on."
        )
    return dict(zip(said, ({name: left[name] for name in right}, right), strict=True))


def _with_one_unit(table: Table, places: Sequence[int]) -> tuple[Table, str | None]:
    """Return the unit that these headers give. If they give two, put each in its own cells."""
    found = {n: headers.split_header(table.headers[n])[1] for n in places}
    units = {n: unit for n, unit in found.items() if unit in ("percent", "bp")}
    if len(set(units.values())) < 2:
        return table, next(iter(units.values()), None)

    def marked(place: int, cell: str) -> str:
        number = parse_number(cell) if place in units else None
        return (
            cell + {"percent": "%", "bp": "bp"}[units[place]] if number and not number[1] else cell
        )

    rows = [[marked(n, cell) for n, cell in enumerate(row)] for row in table.rows]
    return replace(table, rows=rows), None


def _without_rate_unit(header: str) -> str:
    """Return an issuer's name without the unit after it, as in "Alder (bp)"."""
    name, _, unit = header.rpartition("(")
    return name.strip() if name and headers.unit_named(unit) in ("percent", "bp") else header


def _data_rows(table: Table, date: int | None, tenors: Mapping[int, float]) -> Table:
    """Skip remarks, and any row that merely repeats an earlier one."""
    if date is not None:
        table = without_remarks(table, date, "date")
    else:
        cells = ([row[n] for n in tenors if row[n]] for row in table.rows)
        data = (any(parse_number(cell) or is_missing(cell) for cell in row) for row in cells)
        table = table.skip([None if is_data else "a heading or a footer" for is_data in data])
    first: dict[tuple[str, ...], int] = {}
    pairs = zip(table.lines, table.rows, strict=True)
    repeats = [first.setdefault(tuple(row), line) != line for line, row in pairs]
    return table.skip(["the same as an earlier row" if again else None for again in repeats])


def _families(table: Table, tenors: dict[int, float]) -> list[Family]:
    """Group the tenors' columns by their other words, if any tenor comes twice."""
    groups: dict[str, dict[int, float]] = defaultdict(dict)
    series = _SERIES_ID.search(fold(table.title))
    for position, years in tenors.items():
        header = table.headers[position]
        found = headers.header_tenor(header) or (series and headers.header_tenor(series[1]))
        groups[found[0] if found else ""][position] = years
    if forward := next(filter(_FORWARD.fullmatch, groups), None):
        raise table.reading.error(
            f"{quoted(table.headers[min(groups[forward])])} starts in the future, and forward "
            "quotes over a period are not read. Give quotes that start today."
        )
    families = [_family(words, years) for words, years in groups.items()]
    distinct = len(set(map(_label, tenors.values()))) == len(tenors)
    if distinct and len({family.quote for family in families}) == 1:
        families = [families[0]._replace(years=tenors)]
    for family in families:
        if len(set(map(_label, family.years.values()))) < len(family.years):
            raise table.reading.error(
                f"two of the headers {list_cells(table.headers[n] for n in family.years)} have "
                "the same tenor. Keep one column for each."
            )
    return families


def _family(words: str, years: dict[int, float]) -> Family:
    for pattern, (quote, remark) in SERIES.items():
        if re.fullmatch(pattern, words):
            # The ECB's keys start YC, and all its curves compound continuously.
            remark += " continuously compounded" * words.startswith("yc")
            return Family(words, quote, remark, years)
    shorthand = {"spot": "zero_yield", "par": "par_yield", "fwd": "forward_rate"}
    meaning = (shorthand | {"forward": "forward_rate"}).get(words) or headers.meaning(words)
    return Family(words, meaning if meaning in (*QUOTED, *BESIDE) else None, "", years)


def _curves(
    table: Table, settings: ReadSettings, families: list[Family]
) -> dict[str, list[Family]]:
    """Choose the families to read: one quote and its bid and ask, or one family for each issuer."""
    if len(families) == 1:
        return {"": families}
    names = list_cells(family.name for family in families)
    if named := settings.column_headers.get("value"):
        chosen = [f for f in families if f.name == headers.split_header(named)[0]]
        if not chosen:
            raise table.reading.error(
                f"--column value names {quoted(named)}. Choose among {names}."
            )
        return {"": chosen}
    # Tenors that stand alone are the quotes, beside others such as "Depth 5Y".
    known = [f for f in families if f.quote in QUOTED or not f.name]
    sides = [family for family in families if family.quote in BESIDE]
    if not known:
        issuers = [family for family in families if not family.quote]
        return {family.name: [family, *sides] for family in issuers} or {"": sides}
    quotes = [family for family in known if family not in sides]
    wanted = settings.quote
    quotes.sort(
        key=lambda f: (
            not (wanted and (wanted.endswith(str(f.quote)) or (f.quote, wanted) == _CONVENTIONAL)),
            bool(settings.parent) != (f.quote in CURVE_QUOTES),
            f.quote == "upfront",
            QUOTED.index(f.quote or "value"),
        )
    )
    if quotes[1:] and wanted and quotes[0].quote in {*CURVE_QUOTES} - {wanted}:
        raise table.reading.error(
            f"none of the columns {names} is a {wanted}. Choose some with --column value=NAME."
        )
    if quotes[1:] and not wanted:
        table.reading.note(
            f"of the columns {names}, those called {quoted(quotes[0].name)} are read. Choose "
            f"others with --column value=NAME."
        )
    return {"": quotes[:1] + sides}


def _label(years: float) -> str:
    """Write a tenor in the largest unit that it fills."""
    for unit, count in (
        ("Y", years),
        ("M", years * 12),
        ("W", years * 365 / 7),
        ("D", years * 365),
    ):
        if abs(count - round(count)) < 1e-9:
            return f"{round(count)}{unit}"
    return f"{years * 12:.12g}M"
