"""Dates and tenors as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

from rsjax.errors import InputError
from rsjax.text.numbers import fold

DAYS_A_YEAR = 365.0
FIRST_YEAR, LAST_YEAR = 1905, 2195  # Inside the range of QuantLib's dates, with room for a coupon.
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
# The years in each unit of time.
TENOR_UNITS = {
    **dict.fromkeys(("d", "day", "days"), 1 / DAYS_A_YEAR),
    **dict.fromkeys(("w", "wk", "wks", "week", "weeks"), 7 / DAYS_A_YEAR),
    **dict.fromkeys(("m", "mo", "mos", "mt", "mth", "mths", "mon", "month", "months"), 1 / 12),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), 1.0),
}

# A number and its unit, in lower case: "6m", "1.5 month", "10-year".
_TENOR_PART = r"(\d{1,5}(?:[.,]\d{1,17})?|\.\d{1,17}) ?[-_]? ?([a-z]+)\.? ?"
# A time of day at the end of a date: " 16:30", "t00:00:00z", " 4:30 pm".
_TIME = re.compile(r"[ t]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# "25/11/2030" or "11.25.30", in which either the day or the month comes first.
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d\d)")
# "2030-11-25" or "2030年11月25日", or a month alone: "2030-11", "2030m11".
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,2})日?|[-/m](\d{1,2}))")
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:\.0+)?")  # "20301125"
# A number such as "10.5" is years, and never a date.
_SMALL_NUMBER = re.compile(r"\d{1,3}(?:\.\d*)?")
# A spreadsheet's count of days, perhaps with a time of day: "47812" or "47812.5".
_SERIAL = re.compile(r"([1-9]\d{4})(?:[.,]\d+)?")
_SPREADSHEET_EPOCH = date(1899, 12, 30)  # Day 0, for dates from March 1900 on.
_LONGEST = 64  # A longer cell is not a date, and is kept from the regular expressions.


def parse_tenor(cell: str) -> float | None:
    """Return the years in a tenor such as 6M, 1.5 Month, 10-year or 1Y6M, or None."""
    text = fold(cell)
    if text in ("on", "o/n", "overnight"):
        return 1 / DAYS_A_YEAR
    if not re.fullmatch(f"(?:{_TENOR_PART}){{1,3}}", text):
        return None
    parts = re.findall(_TENOR_PART, text)
    if any(unit not in TENOR_UNITS for _, unit in parts):
        return None
    sizes = [TENOR_UNITS[unit] for _, unit in parts]
    if sizes != sorted(set(sizes), reverse=True):
        return None  # Units must descend. 5Y5Y and 6M1Y give a forward's start and length.
    years = sum(float(count.replace(",", ".")) * TENOR_UNITS[unit] for count, unit in parts)
    return round(years, 14)  # So that a tenor has one value, however it is written.


def parse_date(
    cell: str, day_first: bool | None = None, first_year: int = 1950, *, needs_day: bool = False
) -> date | None:
    """Return the date in a cell, or None.

    A two-digit year falls in the hundred years from `first_year`, and a month alone stands for
    its first day unless `needs_day`. Raises `InputError` if day and month could be swapped and
    `day_first` is None.
    """
    if len(cell) > _LONGEST or _SMALL_NUMBER.fullmatch(cell):
        return None
    text = _date_part(cell)
    # No month has a day 0, so a month alone is then refused.
    default_day = "0" if needs_day else "1"
    if match := _SERIAL.fullmatch(text):
        return _SPREADSHEET_EPOCH + timedelta(days=int(match[1]))
    if match := _COMPACT.fullmatch(text):
        return _date(match[1], match[2], match[3], first_year)
    if match := _YEAR_FIRST.fullmatch(text):
        return _date(match[1], match[2] or match[4], match[3] or default_day, first_year)
    if match := re.fullmatch(r"(\d{1,2})/(\d{4})", text):
        return _date(match[2], match[1], default_day, first_year)
    if match := _YEAR_LAST.fullmatch(text):
        by_day = _date(match[3], match[2], match[1], first_year)
        by_month = _date(match[3], match[1], match[2], first_year)
        if day_first is None and by_day and by_month and by_day != by_month:
            one, other = (f"{d.day} {MONTHS[d.month - 1].title()}" for d in (by_day, by_month))
            raise InputError(
                f'"{cell}" could be {one} or {other}. Pass --day-first or --month-first.'
            )
        if day_first is None:
            return by_day or by_month
        return by_day if day_first else by_month
    return _with_month_name(text, first_year, default_day)


def is_date(cell: str) -> bool:
    """Tell whether a cell is a date, in either order of day and month."""
    try:
        return parse_date(cell) is not None
    except InputError:
        return True  # It is a date in both orders.


def range_of_years(cell: str) -> str:
    """Return a sentence on the range of dates if a cell's year is outside it, and otherwise ""."""
    # Four digits that stand alone, or that start a date such as 20301125.
    years = map(int, re.findall(r"(?<![\d.,])\d{4}(?=\d{4}$|\D|$)", cell[:_LONGEST]))
    if all(FIRST_YEAR <= year <= LAST_YEAR for year in years):
        return ""
    return f" Dates must lie in the years {FIRST_YEAR} to {LAST_YEAR}."


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """Tell whether dates put the day before the month. Return None if they do not show it.

    One date such as 31/01/2024 shows the order. So does a monthly series over several years, in
    which one field is constant (the day) and the other takes all twelve values (the month).
    """
    firsts = set()
    seconds = set()
    years = set()
    for cell in cells:
        if match := _YEAR_LAST.fullmatch(_date_part(cell[:_LONGEST])):
            first, second = int(match[1]), int(match[2])
            if (first > 12) != (second > 12):
                return first > 12
            firsts.add(first)
            seconds.add(second)
            years.add(match[3])
    monthly = len(years) > 1 and sorted((len(firsts), len(seconds))) == [1, 12]
    return len(firsts) == 1 if monthly else None


def month_in_words(cell: str, day_first: bool) -> str:
    """Rewrite a date such as 03/04/27 as 3-Apr-27. Return any other cell unchanged."""
    match = _YEAR_LAST.fullmatch(_date_part(cell[:_LONGEST]))
    day = parse_date(cell, day_first) if match else None
    if not (match and day):
        return cell
    return f"{day.day}-{MONTHS[day.month - 1][:3].title()}-{match[3]}"


def years_between(start: date, end: date) -> float:
    """Return the model's time from one date to another: actual days over 365."""
    return (end - start).days / DAYS_A_YEAR


def _date_part(cell: str) -> str:
    """Return a cell in lower case, without any weekday or time of day."""
    return _TIME.sub("", _WEEKDAY.sub("", fold(cell)))


def _with_month_name(text: str, first_year: int, default_day: str) -> date | None:
    """Read 22-Jan-60, 22JAN2060, January 22nd, 2060, 2060-Jan-22 or Jan 2060."""
    if re.search(r"[^a-z0-9 ,./'-]", text):
        return None
    tokens = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    numbers = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) not in (1, 2):
        return None
    month = next((n for n, name in enumerate(MONTHS, 1) if name.startswith(words[0])), 0)
    day, year = numbers if len(numbers) == 2 else (default_day, numbers[0])
    if len(day) == 4:
        day, year = year, day
    return _date(year, str(month), day, first_year) if len(day) <= 2 else None


def _date(year: str, month: str, day: str, first_year: int) -> date | None:
    """Return the date, or None if it does not exist or is out of range."""
    if len(year) not in (2, 4):
        return None
    full_year = int(year) if len(year) == 4 else first_year + (int(year) - first_year) % 100
    try:
        found = date(full_year, int(month), int(day))
    except ValueError:
        return None
    return found if FIRST_YEAR <= full_year <= LAST_YEAR else None
