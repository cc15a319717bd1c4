"""The choices that a table may leave open, each named after its flag."""

import codecs
import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from rsjax.errors import InputError, check_choice
from rsjax.market.dates import parse_date
from rsjax.market.headers import SYNONYMS
from rsjax.market.numbers import SCALES, UNIT_WORDS, fold

T = TypeVar("T")

QUOTES = ("price", "dirty_price", "upfront", "cds_spread", "zero_yield", "par_yield", "yield")
RECOVERIES = {
    **dict.fromkeys(("market", "market value", "rmv"), "market"),
    **dict.fromkeys(("face", "face value", "par", "rfv"), "face"),
    **dict.fromkeys(("treasury", "rt"), "treasury"),
}
FREQUENCIES = {
    **dict.fromkeys(("annual", "1", "annually", "yearly", "a", "1Y", "12M"), 1),
    **dict.fromkeys(("semiannual", "2", "semiannually", "semi", "half-yearly", "s", "sa", "6M"), 2),
    **dict.fromkeys(("quarterly", "4", "q", "3M"), 4),
    **dict.fromkeys(("monthly", "12", "m", "1M"), 12),
}
FREQUENCY_NAMES = {1: "annual", 2: "semiannual", 4: "quarterly", 12: "monthly"}
COMPOUNDINGS = {
    **dict.fromkeys(("continuous", "continuously", "cont", "cc"), "continuous"),
    "simple": "simple",
    **{word: FREQUENCY_NAMES[count] for word, count in FREQUENCIES.items()},
}
DAY_COUNTS = {
    **dict.fromkeys(("ACT/ACT", "ACT/ACT ICMA", "ACT/ACT ISMA", "ACT/ACT bond", "ICMA"), "ACT/ACT"),
    "ACT/ACT ISDA": "ACT/ACT ISDA",
    **dict.fromkeys(("ACT/360", "A/360"), "ACT/360"),
    **dict.fromkeys(("ACT/365", "ACT/365F", "ACT/365 fixed", "A/365", "A/365F"), "ACT/365"),
    **dict.fromkeys(("30/360", "30/360 bond basis", "bond basis"), "30/360"),
    **dict.fromkeys(("30/360 US", "30U/360"), "30/360 US"),
    **dict.fromkeys(("30E/360", "30/360 European", "30/360 ICMA", "eurobond basis"), "30E/360"),
    "ISMA-30/360": "30E/360",
}
CALENDARS = {
    **{name: name for name in ("none", "weekends", "TARGET", "US", "UK", "Japan", "Germany")},
    **{name: name for name in ("Switzerland", "Canada", "Australia")},
    **dict.fromkeys(("EUR", "TARGET2"), "TARGET"),
    **dict.fromkeys(("USD", "United States", "New York"), "US"),
    **dict.fromkeys(("GBP", "United Kingdom", "London"), "UK"),
}


def choose(field: str, word: object, choices: Mapping[str, T]) -> T:
    """Look a word up whatever its case and punctuation, or refuse it with a suggestion."""
    if not is_one_of(word, choices):
        first_names = {value: name for name, value in reversed(list(choices.items()))}
        check_choice(field, str(word), [name for name in choices if name in first_names.values()])
    return {_spelling(name): value for name, value in choices.items()}[_spelling(word)]


def is_one_of(word: object, choices: Iterable[str]) -> bool:
    """Tell whether `choose` would know a word."""
    return _spelling(word) in map(_spelling, choices)


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How to read tables. Each field holds what was typed after the flag of its name."""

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
    # Set by `for_curve` alone: the quotes' settings, from which a curve borrows what fits it.
    parent: "ReadSettings | None" = None

    def __post_init__(self) -> None:
        quotes = {name: name for name in QUOTES}
        marks = {"point": "point", "dot": "point", "comma": "comma"}
        worded: dict[str, Mapping[str, object]] = {
            **dict.fromkeys(("quote", "curve_quote"), quotes),
            **dict.fromkeys(("compounding", "curve_compounding"), COMPOUNDINGS),
            "frequency": FREQUENCIES,
            "day_count": DAY_COUNTS,
            "calendar": CALENDARS,
            "recovery": RECOVERIES,
            "decimal": marks,
        }
        for field, choices in worded.items():
            if (word := getattr(self, field)) is not None:
                flag = "--" + field.replace("_", "-")
                object.__setattr__(self, field, choose(flag, word, choices))
        for field in ("units", "columns", "where", "curve_units", "curve_columns", "curve_where"):
            entries = getattr(self, field) or ()
            object.__setattr__(self, field, (entries,) if isinstance(entries, str) else (*entries,))
        if self.encoding:
            _check_encoding(self.encoding)
        # Reading these refuses a bad flag now, and not only if some file comes to need it.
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
            parent=self,
        )

    def flag(self, name: str) -> str:
        """Return the flag that sets `name` for this file, for use in a message."""
        return f"--curve-{name}" if self.parent else f"--{name}"

    @property
    def valuation_date(self) -> datetime.date | None:
        """The date that was asked for."""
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
        headers = {}
        for entry in self.columns:
            name, equals, header = entry.partition("=")
            if not equals:
                raise InputError(
                    f'{self.flag("column")} is "{entry}". Write NAME=HEADER, as in maturity=Expiry.'
                )
            headers[self._column("column", name)] = header.strip()
        return headers

    @property
    def column_units(self) -> dict[str | None, str]:
        """The unit given for each column, with the one for all columns under None."""
        words = {**{unit: unit for unit in SCALES}, **UNIT_WORDS}
        units = {}
        for entry in self.units:
            name, _, word = entry.rpartition("=")
            column = self._column("units", name) if name else None
            units[column] = choose(self.flag("units"), word, words)
        return units

    def _column(self, flag: str, name: str) -> str:
        return choose(f"The name in {self.flag(flag)}", name, {name: name for name in SYNONYMS})


def _spelling(word: object) -> str:
    text = re.sub(r"[.,]0+$", "", fold(str(word))).replace("actual", "act")
    return re.sub(r"[\s/()_-]", "", text)


def _check_encoding(encoding: str) -> None:
    try:
        b"0000".decode(encoding, "ignore")
        codecs.getincrementaldecoder(encoding)
    except (LookupError, ValueError) as error:
        raise InputError(
            f'--encoding is "{encoding}", which is unknown. Try utf-8, cp1252, cp1251 or gbk.'
        ) from error
