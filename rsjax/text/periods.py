"""Years, quarters and months as the labels of a history."""

import re
from typing import NamedTuple

from rsjax.text.dates import parse_date
from rsjax.text.numbers import fold

_YEAR = r"(?:[fc]y ?)?(?P<year>(?:18|19|20|21)\d\d)(?:[.,]0+)?"
_PART = r"(?:(?P<kind>[qhm])(?P<number>\d\d?)|(?P<first>[1-4])(?P<last>[qh]))"
_PERIODS = [re.compile(p) for p in (_YEAR, f"{_YEAR}[-/:_ ]*{_PART}", f"{_PART}[-/:_ ]*{_YEAR}")]
_MONTHS = {"y": 12, "h": 6, "q": 3, "m": 1}


class Period(NamedTuple):
    """A period's place in months from the year 0, and its length in months if its label says.

    A date stands for the nearest start of a month, so 31 December and 1 January are one place.
    """

    month: int
    length: int | None = None
    is_end: bool = False


def parse_period(cell: str, day_first: bool | None = None) -> Period | None:
    """Read 1999, 1999Q3, H1 1999, 1999M07 or a date. One late in its month ends its period."""
    for pattern in _PERIODS:
        if match := pattern.fullmatch(fold(cell)):
            parts = match.groupdict()
            length = _MONTHS[parts.get("kind") or parts.get("last") or "y"]
            offset = length * (int(parts.get("number") or parts.get("first") or 1) - 1)
            return Period(12 * int(parts["year"]) + offset, length) if 0 <= offset < 12 else None
    if (day := parse_date(cell, day_first)) is None:
        return None
    is_end = day.day > 20
    return Period(12 * day.year + day.month - 1 + is_end, None, is_end)
