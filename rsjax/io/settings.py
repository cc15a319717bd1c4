"""The settings for reading tables. Each is named after its flag on the command line."""

import codecs
import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from rsjax.errors import InputError, shown
from rsjax.io.known_columns import COUNT_COLUMNS, ISSUER_COLUMNS, KNOWN_COLUMNS, QUOTES
from rsjax.io.layout import FLAGS, UNITS, Layout
from rsjax.market.conventions import (
    CALENDARS,
    COMPOUNDINGS,
    DAY_COUNTS,
    FREQUENCIES,
    RECOVERIES,
)
from rsjax.text.dates import parse_date, parse_tenor
from rsjax.text.words import choose


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How to read what a table leaves unsaid. Each field is the flag of the same name.

    Attributes:
        date: The valuation date. In a table of several dates, it chooses the rows.
        quote: What is quoted: "price", "zero_yield", "par_yield", "cds_spread" and so on.
        units: "percent", "decimal" or "bp", or entries such as "coupon=decimal".
        compounding: How yields compound: "continuous", "simple", "annual" and so on.
        frequency, day_count, calendar, ex_dividend, settlement_days, month_end, recovery: The
            terms of bonds that have no column for them, as in `dated_bonds`.
        standard_cds: Whether a default swap's tenor runs to a standard date.
        columns: Entries such as "maturity=Expiry", which name a column's header, or
            "ignore=Desk".
        where: Entries such as "rating=A,BBB", which choose rows.
        day_first: Whether 03/04/27 is 3 April, and not 4 March.
        decimal: The decimal mark, "point" or "comma".
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook.
        terms: A second table that holds each instrument's terms, joined by identifier.
        schedules: Tables of calls, puts, coupon steps or repayments, with a row for each date.
        curve_quote, curve_units and the like: The same for a risk-free curve's table.
        tenor: The maturity of every row, such as "5Y", in a table that has none.
        layout: A file from `rsjax inspect --save-layout`, or several. A table is read by the
            layout for its role with no guessing, and is refused if its columns have changed.

    Examples:
        >>> import rsjax as rs
        >>> settings = rs.ReadSettings(quote="zero_yield", compounding="continuous")
        >>> rs.read_quotes({"tenor": ["10Y"], "value": [5.0]}, settings).prices.round(4).tolist()
        [0.6065]
    """

    _known_columns: ClassVar[tuple[str, ...]] = (*KNOWN_COLUMNS, *ISSUER_COLUMNS, *COUNT_COLUMNS)

    date: str | datetime.date | None = None
    quote: str | None = None
    units: tuple[str, ...] = ()
    compounding: str | int | None = None
    frequency: str | int | None = None
    day_count: str | None = None
    calendar: str | None = None
    ex_dividend: int = 0
    recovery: str | None = None
    standard_cds: bool = False
    columns: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    curve_quote: str | None = None
    curve_units: tuple[str, ...] = ()
    curve_compounding: str | int | None = None
    curve_columns: tuple[str, ...] = ()
    curve_where: tuple[str, ...] = ()
    curve_sheet: str | None = None
    # Only `for_curve` sets this. It holds the quotes' settings, some of which the curve borrows.
    parent: "ReadSettings | None" = None
    terms: "str | Path | Mapping[str, Any] | None" = None
    settlement_days: int = 0
    month_end: bool | None = None
    curve_day_count: str | None = None
    schedules: "tuple[str | Path | Mapping[str, Any], ...]" = ()
    tenor: str | None = None
    # While a table is being read by a layout, this holds the loaded `Layout`.
    layout: "str | Path | tuple[str | Path, ...] | Layout | None" = None

    def __post_init__(self) -> None:
        # Replace each word with its standard spelling, and each lone entry with a tuple.
        quotes = {name: name for name in QUOTES}
        marks = {"point": "point", "dot": "point", "comma": "comma"}
        word_fields: dict[str, Mapping[str, object]] = {
            **dict.fromkeys(("quote", "curve_quote"), quotes),
            **dict.fromkeys(("compounding", "curve_compounding"), COMPOUNDINGS),
            "frequency": FREQUENCIES,
            **dict.fromkeys(("day_count", "curve_day_count"), DAY_COUNTS),
            "calendar": CALENDARS,
            "recovery": RECOVERIES,
            "decimal": marks,
        }
        for field, choices in word_fields.items():
            if (word := getattr(self, field)) is not None:
                flag = "--" + field.replace("_", "-")
                object.__setattr__(self, field, choose(flag, word, choices))
        for field in ("units", "columns", "where", "curve_units", "curve_columns", "curve_where"):
            entries = getattr(self, field) or ()
            object.__setattr__(self, field, (entries,) if isinstance(entries, str) else (*entries,))
        many = isinstance(self.schedules, list | tuple)
        object.__setattr__(self, "schedules", (*self.schedules,) if many else (self.schedules,))
        if isinstance(self.layout, list):
            object.__setattr__(self, "layout", (*self.layout,))
        if not all(isinstance(path, str | Path) for path in self.layouts):
            raise InputError(f"layout is {shown(self.layout)}. Give the path of a layout file.")
        if self.tenor is not None and not parse_tenor(str(self.tenor)):
            raise InputError(
                f'--tenor is "{self.tenor}". Give one with its unit, such as 5Y or 6M.'
            )
        if self.encoding:
            _check_encoding(self.encoding)
        # Evaluate these now, so that a bad flag is refused even if no file needs it.
        _ = self.valuation_date, self.column_headers, self.column_units

    def for_curve(self) -> "ReadSettings":
        """Return the settings for the risk-free curve's file, whose own flags start --curve-."""
        return replace(
            self,
            quote=self.curve_quote,
            units=self.curve_units,
            compounding=self.curve_compounding,
            columns=self.curve_columns,
            where=self.curve_where,
            sheet=self.curve_sheet,
            recovery=None,
            terms=None,
            schedules=(),
            tenor=None,
            day_count=self.curve_day_count or self.day_count,
            parent=self,
        )

    def flag(self, name: str) -> str:
        """Return the flag that sets `name` for this file, for use in a message."""
        return f"--curve-{name}" if self.parent else f"--{name}"

    @property
    def sheet_remedy(self) -> str:
        """What to do about a workbook that has tables on several sheets."""
        return "Pick one with --sheet."

    def units_remedy(self, entries: str) -> str:
        """Return how a column's unit is given, which is by these entries of --units."""
        return f"--units {entries}"

    @property
    def decimal_mark(self) -> str | None:
        """The character that `decimal` names, or None if it was not given."""
        return {"comma": ",", "point": "."}.get(self.decimal or "")

    @property
    def files(self) -> list[Path]:
        """The files of terms, schedules and layouts."""
        sources = (self.terms, *self.schedules, *self.layouts)
        return [Path(source) for source in sources if isinstance(source, str | Path)]

    @property
    def layouts(self) -> tuple[str | Path, ...]:
        """The paths of the layout files, or () once one of them is active."""
        if self.layout is None or isinstance(self.layout, Layout):
            return ()
        return self.layout if isinstance(self.layout, tuple) else (self.layout,)

    @property
    def active_layout(self) -> Layout | None:
        """The layout by which the table is being read."""
        return self.layout if isinstance(self.layout, Layout) else None

    @property
    def layout_flags(self) -> dict[str, Any]:
        """The flags that are not at their defaults, among those that a layout saves."""
        given = {name: getattr(self, name) for name in (*FLAGS, "where")}
        return {name: value for name, value in given.items() if value != getattr(type(self), name)}

    def for_issuers_or_scenarios(self) -> "ReadSettings":
        """Return the settings for issuers or scenarios, to which few of a book's flags apply."""
        return SecondTableSettings(decimal=self.decimal, encoding=self.encoding, layout=self.layout)

    def for_joined_table(self) -> "ReadSettings":
        """Return the settings for terms or schedules, to which all flags but --sheet apply."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(SecondTableSettings(**given), sheet=None)

    @cached_property
    def valuation_date(self) -> datetime.date | None:
        """The `date`, parsed."""
        if self.date is None:
            return None
        found = parse_date(str(self.date), self.day_first)
        if found is None:
            raise InputError(
                f'--date is "{self.date}", which is not a date. Write it as 2016-11-30.'
            )
        return found

    @property
    def column_headers(self) -> dict[str, str]:
        """The header given for each column. An empty one means that the column is ignored."""
        return {name: header for name, header in self._column_entries if name != "ignore"}

    @property
    def ignored_headers(self) -> list[str]:
        """The headers that are not to be read."""
        return [header for name, header in self._column_entries if name == "ignore"]

    @cached_property
    def column_units(self) -> dict[str | None, str]:
        """The unit given for each column, with the one for all columns under None."""
        units = {}
        for entry in self.units:
            name, _, word = entry.rpartition("=")
            column = self._column_name("units", name) if name else None
            units[column] = choose(self.flag("units"), word, UNITS)
        return units

    @cached_property
    def _column_entries(self) -> list[tuple[str, str]]:
        """Each entry of `columns`, as a column's name and a header."""
        pairs = []
        for entry in self.columns:
            name, equals, header = entry.partition("=")
            if not equals:
                raise InputError(
                    f'{self.flag("column")} is "{entry}". Write NAME=HEADER, as in maturity=Expiry.'
                )
            pairs.append((self._column_name("column", name), header.strip()))
        return pairs

    def _column_name(self, flag: str, name: str) -> str:
        if re.fullmatch(r"hazard_\d+", name):
            return name
        names = {name: name for name in (*self._known_columns, "ignore")}
        return choose(f"The name in {self.flag(flag)}", name, names)


class SecondTableSettings(ReadSettings):
    """The settings of a table that comes beside the main one. `--sheet` does not reach it."""

    @property
    def sheet_remedy(self) -> str:
        return "Save the one to be read in a file of its own."


def _check_encoding(encoding: str) -> None:
    try:
        # This also refuses codecs that do not give text, such as "zlib".
        b"0000".decode(encoding, "ignore")
        codecs.getincrementaldecoder(encoding)
    except (LookupError, ValueError) as error:
        raise InputError(
            f'--encoding is "{encoding}", which is unknown. Try utf-8, cp1252, cp1251 or gbk.'
        ) from error
