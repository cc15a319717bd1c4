"""Reshaping a wide table, which has a column for each tenor, issuer or payoff, to a long one."""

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
from rsjax.io.known_columns import FALLBACK_DATES
from rsjax.io.reading import list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.non_data_rows import without_non_data_rows
from rsjax.io.tables.table import Table
from rsjax.text.dates import TENOR_UNITS, is_date
from rsjax.text.numbers import fold, is_missing, parse_number

Indices = dict[str, tuple[int, ...]]
"""The index of each known column's header, or several if they are equally good matches."""

SHARED_TERMS = ("recovery", "recovery_rate", "loss", "compounding", "day_count", "frequency")
"""The columns of a wide table that apply to every tenor in their row."""

TERMS_BY_TENOR = ("coupon", "recovery", "recovery_rate", "loss")
COMPANIONS = ("bid", "ask", *TERMS_BY_TENOR)
"""The groups of columns that are read together with the group of quotes."""

QUOTE_COLUMNS = (
    *("price", "dirty_price", "discount", "upfront", "cds_spread", "quoted_spread", "spread"),
    *("zero_yield", "par_yield", "forward_rate", "yield", "value", "bid", "ask"),
)
"""The columns that hold quotes, in order of preference."""

# The words beside the tenor in official series, with what they quote and words to add to the title.
# SVEN is the Federal Reserve's fitted curve, DGS its constant maturity yields on FRED, and HQMCB
# the US Treasury's corporate curve. SR, PY and IF are the ECB's.
CENTRAL_BANK_SERIES = {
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
_SERIES_ID = re.compile(r"series id:\s*(\w+)")  # A line of FRED's preamble.
# "call bid", "bid (put)", "c_bid" or "[p_last]".
_PAYOFF = re.compile(r"(?<![a-z])(call|put)s?(?![a-z])|^\[?([cp])[ _.]")
# The place for a space in "CallBid" or "CALLBID".
_WORD_BREAK = re.compile(
    r"(?<=[a-z])(?=[A-Z])|(?i:(?<=call)|(?<=put))(?=(?i:bid|ask|last|mid|px|pri))"
)
# What is left of a forward's header, such as "1Yx5Y", when one tenor is taken out.
_FORWARD = re.compile(r"\d+[dwmy]r?x?")


class ColumnGroup(NamedTuple):
    """Columns whose headers differ only in their tenors, such as "Bid 1Y" and "Bid 5Y".

    Attributes:
        name: The words beside the tenor.
        quote: The known column that those words stand for, if any.
        title_words: What is known of an official series, such as its compounding.
        years: The tenor of each column, by its index.
    """

    name: str
    quote: str | None
    title_words: str
    years: dict[int, float]


class _Tenor(NamedTuple):
    """One row that `by_tenor` makes from each row of a wide table.

    Attributes:
        indices: The tenor's column in each group, or None if the group lacks it.
        issuer: The issuer's name, or nothing if the table has only one curve.
    """

    label: str
    indices: list[int | None]
    issuer: list[str]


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
    table: Table, settings: ReadSettings, tenors: dict[int, float], indices: Indices
) -> tuple[Table, Indices]:
    """Turn a column for each tenor into a row for each tenor.

    The new table has the maturity, a column for each group, the issuer if there are several, and
    then the columns that had no tenor. The old headers move to its title, where their words can
    still show a unit or a convention.
    """
    others = [n for n in range(len(table.headers)) if n not in tenors]
    with_dates = [n for n in others if any(is_date(row[n]) for row in table.rows[:3])]
    date = next(iter(indices.get("date", with_dates)), None)
    table = _data_rows(table, date, tenors)
    curves = _groups_by_issuer(table, settings, _column_groups(table, tenors))
    groups = next(iter(curves.values()))
    used = [n for curve in curves.values() for group in curve for n in group.years]
    terms = [group for group in groups if group.quote in TERMS_BY_TENOR]
    quotes = [n for n in used if not any(n in group.years for group in terms)]
    table, quote_unit = _with_one_unit(table, quotes)
    quote_unit = quote_unit or unit_in_title(table.title)

    new_headers = ["maturity"]
    for group in groups:
        name = group.name if len(groups) > 1 else "quote"
        first_header = table.headers[min(group.years)]
        unit = headers.split_header(first_header)[1] if group in terms else quote_unit
        new_headers.append(f"{name} ({unit})" if unit else name)
    if len(curves) > 1:
        new_headers.append("issuer")

    new_rows = _tenors_to_rows(curves)
    rows = []
    for row in table.rows:
        other_cells = [row[n] for n in others]
        for tenor in new_rows:
            cells = ["" if n is None else row[n] for n in tenor.indices]
            rows.append([tenor.label, *cells, *tenor.issuer, *other_cells])
    table.reading.noun = "item"
    table.reading.use("tenors", list_cells(table.headers[n] for n in used))
    title = [table.title]
    title += [f"{g.quote} {g.title_words}" for g in groups if g.quote in CURVE_QUOTES]
    title += [table.headers[n] for n in sorted(used + others)]
    long = replace(
        table,
        headers=new_headers + [table.headers[n] for n in others],
        rows=rows,
        lines=[line for line in table.lines for _ in new_rows],
        title="\n".join(title),
    )

    found: Indices = {"maturity": (0,)}
    for index, group in enumerate(groups, 1):
        # --quote overrides what the headers say, so it makes the column a vague "value".
        keeps_name = group.quote in COMPANIONS or (group.quote, settings.quote) == _CONVENTIONAL
        is_vague = group.quote is None or (settings.quote and not keeps_name)
        found["value" if is_vague else str(group.quote)] = (index,)
    kept = {name: indices[name] for name in SHARED_TERMS if name in indices}
    is_upfront = {"quoted_spread", "upfront"} & {*found, settings.quote}
    if "coupon" in indices and (is_upfront or names_quoted_spreads(long.title)):
        kept["coupon"] = indices["coupon"]
    if date is not None:
        kept["date"] = (date,)
    for name, old in kept.items():
        found.setdefault(name, tuple(len(new_headers) + others.index(n) for n in old))
    return long, found


def _tenors_to_rows(curves: Mapping[str, Sequence[ColumnGroup]]) -> list[_Tenor]:
    """List each issuer's tenors, with the columns that hold each."""
    tenors = []
    for issuer, groups in curves.items():
        by_label = [{_tenor_label(years): n for n, years in g.years.items()} for g in groups]
        for label in dict.fromkeys(label for columns in by_label for label in columns):
            indices = [columns.get(label) for columns in by_label]
            tenors.append(_Tenor(label, indices, [issuer] if len(curves) > 1 else []))
    return tenors


def by_issuer(
    table: Table, settings: ReadSettings, indices: Indices, *, has_one_tenor: bool
) -> tuple[Table, Indices] | None:
    """Turn a column for each issuer, or for each date, into a row for each quote.

    Return None if the table is not of that shape. It must have no known column of quotes, and two
    or more unknown columns of numbers. One is enough if all its rows have one tenor.
    """
    allowed = {"maturity", "date", "issuer", *FALLBACK_DATES, *SHARED_TERMS}
    if settings.quote == "upfront" or names_quoted_spreads(table.title):
        allowed.add("coupon")
    if set(indices) - allowed:
        return None
    used = {n for found in indices.values() for n in found}
    curves = [
        n
        for n, header in enumerate(table.headers)
        if header and n not in used and any(parse_number(row[n]) for row in table.rows)
    ]
    by_date = "date" not in indices and all(is_date(table.headers[n]) for n in curves)
    are_quotes = by_date or settings.quote or quote_in_title(table.title)
    if not ((has_one_tenor and curves) or (are_quotes and len(curves) > 1)):
        return None
    others = [n for n in range(len(table.headers)) if n not in curves]
    table, unit = _with_one_unit(table, curves)
    names = {n: _without_rate_unit(table.headers[n]) for n in curves}
    table.reading.noun = "item"
    new_headers = [f"quote ({unit})" if unit else "quote", "date" if by_date else "issuer"]
    long = replace(
        table,
        headers=new_headers + [table.headers[n] for n in others],
        rows=[[row[n], names[n], *(row[m] for m in others)] for n in curves for row in table.rows],
        lines=table.lines * len(curves),
    )
    found = {name: tuple(2 + others.index(n) for n in old) for name, old in indices.items()}
    found["value"] = (0,)
    if by_date:
        found["date"] = (1,)
    return long, found


def by_payoff(table: Table) -> Table:
    """Turn an option chain, with calls beside puts, into a row for each option.

    Any other table is returned unchanged.
    """
    meanings = [headers.meaning(header) for header in table.headers]
    if "strike" not in meanings or "option_type" in meanings:
        return table
    payoffs = _payoffs_around_strike(table, meanings.index("strike")) or _payoffs_by_name(table)
    if not payoffs:
        return table
    if "maturity" in meanings:
        table = without_non_data_rows(table, meanings.index("maturity"), "maturity")
    payoff_columns = {n for columns in payoffs.values() for n in columns.values()}
    others = [n for n in range(len(table.headers)) if n not in payoff_columns]
    names = list(dict.fromkeys([*payoffs["call"], *payoffs["put"]]))
    premiums = [name for name in names if headers.meaning(name) in ("price", "value", "ask")]
    table.reading.noun = "item"
    table.reading.use(OPTION_CHAIN, "a call and a put in each row")

    def option(row: Sequence[str], payoff: str) -> list[str]:
        cells = {name: row[n] for name, n in payoffs[payoff].items()}
        # Exchanges print 0 for an option that has not traded, or is not offered.
        cells |= {name: "" for name in premiums if parse_number(cells.get(name, "")) == (0, None)}
        return [payoff, *(cells.get(name, "") for name in names), *(row[n] for n in others)]

    return replace(
        table,
        headers=["option_type", *names, *(table.headers[n] for n in others)],
        rows=[option(row, payoff) for row in table.rows for payoff in ("call", "put")],
        lines=[line for line in table.lines for _ in payoffs],
    )


def _payoffs_by_name(table: Table) -> Mapping[str, dict[str, int]]:
    """Find the calls' and the puts' columns by headers such as "Call Bid" and "Bid (put)".

    Each payoff maps the rest of a header to its index. "Call" alone is the call's price.
    """
    sides: dict[str, dict[str, int]] = defaultdict(dict)
    for index, header in enumerate(table.headers):
        words = fold(_WORD_BREAK.sub(" ", header))
        if match := _PAYOFF.search(words):
            rest = _PAYOFF.sub(" ", words, count=1).replace("( )", "").strip(" _.-[]")
            sides["call" if (match[1] or match[2])[0] == "c" else "put"][rest or "price"] = index
    both = set(sides["call"]) & set(sides["put"])
    return (
        sides if any(headers.meaning(name) in (*QUOTE_COLUMNS, "position") for name in both) else {}
    )


def _payoffs_around_strike(table: Table, strike: int) -> Mapping[str, dict[str, int]]:
    """Find the calls' and the puts' columns as the same headers on both sides of the strike."""
    left = {fold(h): n for n, h in enumerate(table.headers[:strike]) if h}
    # pandas numbers a repeated header, as in "Bid.1".
    repeats = (re.sub(r"[._]\d$", "", fold(header)) for header in table.headers)
    right = {name: n for n, name in enumerate(repeats) if n > strike and name in left}
    if not any(headers.meaning(name) in QUOTE_COLUMNS for name in right):
        return {}
    order = re.findall(r"\b(call|put)s?\b", fold("\n".join([table.title, *table.headers])))[-2:]
    if len(set(order)) < 2:
        order = ["call", "put"]
        table.reading.note(
            'calls are taken to be left of the strike. If they are not, head them "Call Bid" '
            "and so on."
        )
    return dict(zip(order, ({name: left[name] for name in right}, right), strict=True))


def _with_one_unit(table: Table, indices: Sequence[int]) -> tuple[Table, str | None]:
    """Return the table, and the unit of these columns' headers.

    If some say percent and others bp, each unit is written into its own cells, and None is
    returned.
    """
    found = {n: headers.split_header(table.headers[n])[1] for n in indices}
    units = {n: unit for n, unit in found.items() if unit in ("percent", "bp")}
    if len(set(units.values())) < 2:
        return table, next(iter(units.values()), None)

    def marked(index: int, cell: str) -> str:
        number = parse_number(cell) if index in units else None
        if not number or number[1]:
            return cell
        return cell + ("%" if units[index] == "percent" else "bp")

    rows = [[marked(n, cell) for n, cell in enumerate(row)] for row in table.rows]
    return replace(table, rows=rows), None


def _without_rate_unit(header: str) -> str:
    """Return an issuer's name without the unit after it, as in "Alder (bp)"."""
    name, _, unit = header.rpartition("(")
    return name.strip() if name and headers.unit_named(unit) in ("percent", "bp") else header


def _data_rows(table: Table, date: int | None, tenors: Mapping[int, float]) -> Table:
    """Skip headings and footers, and any row that is a copy of an earlier one."""
    if date is not None:
        table = without_non_data_rows(table, date, "date")
    else:
        cells = ([row[n] for n in tenors if row[n]] for row in table.rows)
        data = (any(parse_number(cell) or is_missing(cell) for cell in row) for row in cells)
        table = table.skip([None if is_data else "a heading or a footer" for is_data in data])
    first: dict[tuple[str, ...], int] = {}
    pairs = zip(table.lines, table.rows, strict=True)
    repeats = [first.setdefault(tuple(row), line) != line for line, row in pairs]
    return table.skip(["the same as an earlier row" if again else None for again in repeats])


def _column_groups(table: Table, tenors: dict[int, float]) -> list[ColumnGroup]:
    """Group the columns of tenors by the other words in their headers."""
    by_words: dict[str, dict[int, float]] = defaultdict(dict)
    series = _SERIES_ID.search(fold(table.title))
    for index, years in tenors.items():
        header = table.headers[index]
        found = headers.header_tenor(header) or (series and headers.header_tenor(series[1]))
        by_words[found[0] if found else ""][index] = years
    if forward := next(filter(_FORWARD.fullmatch, by_words), None):
        raise table.reading.error(
            f"{quoted(table.headers[min(by_words[forward])])} starts in the future, and forward "
            "quotes over a period are not read. Give quotes that start today."
        )
    groups = [_column_group(words, years) for words, years in by_words.items()]
    # If no tenor comes twice, columns of one kind of quote are one curve, whatever their words.
    if _are_distinct(tenors) and len({group.quote for group in groups}) == 1:
        groups = [groups[0]._replace(years=tenors)]
    for group in groups:
        if not _are_distinct(group.years):
            raise table.reading.error(
                f"two of the headers {list_cells(table.headers[n] for n in group.years)} have "
                "the same tenor. Keep one column for each."
            )
    return groups


def _are_distinct(tenors: Mapping[int, float]) -> bool:
    return len(set(map(_tenor_label, tenors.values()))) == len(tenors)


def _column_group(words: str, years: dict[int, float]) -> ColumnGroup:
    for pattern, (quote, title_words) in CENTRAL_BANK_SERIES.items():
        if re.fullmatch(pattern, words):
            # The ECB's keys start YC, and all its curves compound continuously.
            if words.startswith("yc"):
                title_words += " continuously compounded"
            return ColumnGroup(words, quote, title_words, years)
    shorthand = {"spot": "zero_yield", "par": "par_yield", "fwd": "forward_rate"}
    meaning = (shorthand | {"forward": "forward_rate"}).get(words) or headers.meaning(words)
    return ColumnGroup(
        words, meaning if meaning in (*QUOTE_COLUMNS, *COMPANIONS) else None, "", years
    )


def _groups_by_issuer(
    table: Table, settings: ReadSettings, groups: list[ColumnGroup]
) -> dict[str, list[ColumnGroup]]:
    """Choose the groups to read: each issuer's quotes, with any bid, ask and terms.

    A table with only one curve gives it under the name "".
    """
    if len(groups) == 1:
        return {"": groups}
    names = list_cells(group.name for group in groups)
    if named := settings.column_headers.get("value"):
        chosen = [f for f in groups if f.name == headers.split_header(named)[0]]
        if not chosen:
            raise table.reading.error(
                f"--column value names {quoted(named)}. Choose among {names}."
            )
        return {"": chosen}
    # Bare tenors are the quotes, beside other groups such as "Depth 5Y".
    known = [group for group in groups if group.quote in QUOTE_COLUMNS or not group.name]
    companions = [group for group in groups if group.quote in COMPANIONS]
    if not known:
        issuers = [group for group in groups if not group.quote]
        return {group.name: [group, *companions] for group in issuers} or {"": companions}
    wanted = settings.quote

    def rank(group: ColumnGroup) -> tuple[bool, bool, bool, int]:
        """Prefer what --quote names, then yields only for a curve, then spreads to upfronts."""
        is_wanted = wanted is not None and (
            wanted.endswith(str(group.quote)) or (group.quote, wanted) == _CONVENTIONAL
        )
        suits_role = bool(settings.parent) == (group.quote in CURVE_QUOTES)
        order = QUOTE_COLUMNS.index(group.quote or "value")
        return not is_wanted, not suits_role, group.quote == "upfront", order

    quotes = sorted((group for group in known if group not in companions), key=rank)
    if len(quotes) > 1 and wanted and quotes[0].quote in {*CURVE_QUOTES} - {wanted}:
        raise table.reading.error(
            f"none of the columns {names} is a {wanted}. Choose some with --column value=NAME."
        )
    if len(quotes) > 1 and not wanted:
        table.reading.note(
            f"of the columns {names}, those called {quoted(quotes[0].name)} are read. Choose "
            f"others with --column value=NAME."
        )
    return {"": quotes[:1] + companions}


def _tenor_label(years: float) -> str:
    """Write a tenor in the largest unit of which it is a whole number: 1.5 years is 18M."""
    counts = {"Y": years, "M": years * 12, "W": years * 365 / 7, "D": years * 365}
    for unit, count in counts.items():
        if abs(count - round(count)) < 1e-9:
            return f"{round(count)}{unit}"
    return f"{years * 12:.12g}M"
