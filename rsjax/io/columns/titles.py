"""What the text above a table says about its units, quotes and conventions."""

import datetime
import re
from contextlib import suppress

from rsjax.errors import InputError
from rsjax.market.conventions import DAY_COUNTS
from rsjax.text.dates import parse_date, parse_tenor
from rsjax.text.numbers import fold
from rsjax.text.words import choose, is_one_of

USUALLY_CONTINUOUS = "of a series that is usually continuous"
"""`wide.py` adds this to the title if headers such as SR_5Y suggest continuous compounding."""

# A unit after a number, as in "5 % notes" or "shifted by 10 bp", is not the table's unit.
_UNITS = {
    "percent": r"(?<!\d )(per ?cent\b|(?<=[( ])%)",
    "bp": r"(?<!\d )(basis points|\bbps?\b)",
}
_QUOTES = {
    "zero_yield": r"\b(spot|zero([ -]coupon)?)[ _](rate|yield|curve)",
    "par_yield": (
        r"\bpar[ _](rate|yield|curve)|(?<!default )\bswap (rate|curve)|\bois\b|constant maturit"
    ),
    "forward_rate": r"\b(forward|fwd)s?[ _](rate|yield|curve)|instantaneous|\bforwards\b|\bsven1f",
    "cds_spread": r"\bcds(\b|_|\d)",
}
_SUBJECTS = {
    "yield": r"yield|\brates?\b",
    "spread": r"spread|\bcds\b|premium",
    "other": r"price|upfront|(?<!zero.)coupon",
}
# A day count, and the word after it, which may name a variant: "ACT/ACT (ISDA)".
_DAY_COUNT = re.compile(r"\b((?:act|actual|30[eu]?) ?/ ?(?:36[05]f?|act|actual))\b( \(?[a-z-]+)?")
# "5Y" or "10-year", but not part of a date or a longer code.
_TENOR = re.compile(r"(?<![\w./-])\d{1,2}[ -]?(?:y|yrs?|years?|m|months?)\b")
# "Maturity in months", "terms are in days" or "weeks to maturity".
_TIME_UNITS = {
    unit: rf"(maturit|tenor|term)\w*\W+((is|are) )?(in )?{unit}\b|\b{unit} to maturity"
    for unit in ("days", "weeks", "months")
}
# The words before a table's date, and the rest of that line.
_AS_OF = re.compile(
    r"\b(?:as[ -]?(?:of|at)|cob|close of business|valuation|pricing(?= date))\b(?: date)?\W*(.*)"
)


def date_in_title(title: str, day_first: bool | None) -> datetime.date | None:
    """Return the date in words such as "as of 14 Sep 2026", if there is one and it is certain."""
    found = set()
    for line in title.splitlines():
        for rest in _AS_OF.findall(fold(line)):
            words = rest.split()
            for count in (3, 2, 1):
                with suppress(InputError):
                    text = " ".join(words[:count]).strip(",.;)")
                    found.add(parse_date(text, day_first, needs_day=True))
    found.discard(None)
    return found.pop() if len(found) == 1 else None


def unit_in_title(title: str) -> str | None:
    """Return the unit of rates that a title names, if it names just one."""
    # "Recovery in percent" says nothing about the rates.
    lines = [line for line in title.splitlines() if not re.search("recover|loss", fold(line))]
    return _only(_UNITS, " ; ".join(lines))


def unit_for(subject: str, title: str, *, alone: bool) -> str | None:
    """Return the unit that a title gives to `subject`, which is "yield" or "spread".

    If the table has that kind of rate `alone`, a line that names no subject counts too.
    """

    def is_about(line: str) -> bool:
        named = {name for name, pattern in _SUBJECTS.items() if re.search(pattern, fold(line))}
        return named == {subject} or (alone and not named)

    return unit_in_title("\n".join(filter(is_about, title.splitlines())))


def quote_in_title(title: str) -> str | None:
    """Return the kind of quote that a title names, if it names just one."""
    found = [name for name, pattern in _QUOTES.items() if re.search(pattern, fold(title))]
    # "OIS spot curve" and "swap forward rates" name the market, and then what is quoted.
    if len(found) > 1 and not re.search(r"\bpar[ _]", fold(title)):
        found = [name for name in found if name != "par_yield"]
    return found[0] if len(found) == 1 else None


def names_quoted_spreads(words: str) -> bool:
    """Tell whether a title or a header says that spreads are quoted ones, and not par spreads."""
    pattern = r"(quoted|conventional|conv|flat)[ _]?(cds|bid|ask|offer)?[ _]?spread"
    return bool(re.search(pattern, fold(words))) and not re.search(r"\bpar[ _]?spr", fold(words))


def day_count_in(words: str) -> str | None:
    """Return the day count in a title or a header, if it names just one."""
    found = {
        choose("day count", name, DAY_COUNTS)
        for count, variant in _DAY_COUNT.findall(fold(words))
        if (name := next((n for n in (count + variant, count) if is_one_of(n, DAY_COUNTS)), None))
    }
    return found.pop() if len(found) == 1 else None


def time_unit_in_title(title: str) -> str | None:
    """Return the unit in words such as "maturity in months"."""
    return _only(_TIME_UNITS, title)


def tenor_in_title(title: str) -> str | None:
    """Return the tenor in a title such as "5Y CDS spreads", if it names just one."""
    found = {parse_tenor(words): words for words in _TENOR.findall(fold(title))}
    return found.popitem()[1].upper() if len(found) == 1 else None


def _only(patterns: dict[str, str], title: str) -> str | None:
    """Return the name of the one pattern that a title matches, or None if none or several do."""
    found = [name for name, pattern in patterns.items() if re.search(pattern, fold(title))]
    return found[0] if len(found) == 1 else None
