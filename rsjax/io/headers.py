"""Interpreting a column's header: its meaning, its unit and any tenor in it."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from rsjax.io.known_columns import KNOWN_COLUMNS, MULTIPLIERS
from rsjax.text.dates import TENOR_UNITS, is_date, parse_tenor
from rsjax.text.numbers import CURRENCY, UNIT_WORDS, fold, parse_number

UNSCALED_UNITS = re.compile(
    r"factor|multiplier|multiple|ratio|times|x|(per |a |/)(year|annum|yr)|p\.?a\.?|1/y(ea)?r"
    r"|text|string|label|number|float|absolute|relative"
)
"""Units that need no conversion, such as "per year", which a row of units may hold."""

_PATTERNS = {name: [re.compile(p) for p in known.synonyms] for name, known in KNOWN_COLUMNS.items()}
_UNITS = {**UNIT_WORDS, **{word: word for word in TENOR_UNITS if len(word) > 2}, "y": "years"}
# A letter alone in a cell may be a rating, but after a header it is a unit: "Tenor (M)".
_SUFFIXES = {**{word: word for word in TENOR_UNITS}, **_UNITS}
# A unit with no brackets: "yield_pct", "spread in bp", "coupon%".
_UNIT_AT_END = re.compile(rf"(?:[ _.,/]+(?:in[ _])?|(?=%))({'|'.join(map(re.escape, _SUFFIXES))})$")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# The Federal Reserve's series end in years with no unit: DGS10 on FRED, or SVENY05.
_FED_SERIES = re.compile(r"(?:dgs|gs|sveny|svenpy|svenf|sven1f)(\d\d?)")
_BARE_NUMBER = re.compile(r"\d{1,3}(?:[.,]\d{1,17})?")
_LONGEST = 200  # Only so many characters of a header are looked at.


def unit_named(text: str) -> str | None:
    """Return the unit of rate or of time that `text` names, bracketed or not."""
    return _UNITS.get(fold(text).strip("()[] ").removeprefix("in "))


@lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, str | None]:
    """Return a header's letters and digits, and its unit.

    "Zero yield (%)" gives ("zeroyield", "percent").
    """
    words, unit = _without_unit(header)
    return _letters_and_digits(_BRACKETED.sub("", words)), unit


def bracketed_words(header: str) -> list[str]:
    """Return the words in a header's brackets, other than its unit and any currency."""
    return _words(" ".join(_BRACKETED.findall(_without_unit(header)[0])))


def header_words(header: str) -> str:
    """Return a header's words with spaces between: "NextCall_dt" gives "next call dt"."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", header[:_LONGEST])
    return " ".join(re.findall(r"[^\W_]+|[%#]", fold(apart)))


def multiplier_word(header: str) -> str | None:
    """Return the word that scales a column's amounts: "Notional (USD mm)" gives "mm"."""
    return next((word for word in _words(fold(header[:_LONGEST])) if word in MULTIPLIERS), None)


@lru_cache(maxsize=4096)
def ranked_meaning(header: str) -> tuple[str, int] | None:
    """Return the known column that a header names, and the rank of the synonym: 0 is best."""
    return ranked_among(header, _PATTERNS)


def ranked_among(
    header: str, synonyms: Mapping[str, Sequence[re.Pattern[str]]]
) -> tuple[str, int] | None:
    """Return which of some columns a header names, and the rank of the synonym."""
    # Try with the words in brackets first, so that "Price (dirty)" is not taken for "Price".
    words, _ = _without_unit(header)
    spellings = (fold(header[:_LONGEST]), words, _BRACKETED.sub("", words))
    for key in map(_letters_and_digits, spellings):
        for name, patterns in synonyms.items():
            for rank, pattern in enumerate(patterns):
                if key == _letters_and_digits(name) or pattern.fullmatch(key):
                    return name, rank
    return None


def meaning(header: str) -> str | None:
    """Return the known column that a header names, or None."""
    found = ranked_meaning(header)
    return found[0] if found else None


def header_tenor(header: str) -> tuple[str, float] | None:
    """Return the words around a header's tenor, and the tenor in years, or None if it has none.

    "10 Yr (%)" gives ("", 10.0), and "HQMCB1Y6M" gives ("hqmcb", 1.5).
    """
    text = _BRACKETED.sub("", fold(header[:_LONGEST])).strip(" %")
    if match := _FED_SERIES.fullmatch(text):
        return "dgs" if "gs" in text else text[: match.start(1)], float(match[1])
    # From the start of each number, try the longest run of words that is a tenor.
    for start in re.finditer(r"(?<![\d,])(?<!\d\.)\d", text):
        words = re.split("[ _]", text[start.start() :])
        for count in range(min(len(words), 4), 0, -1):
            if years := parse_tenor(" ".join(words[:count])):
                return _letters_and_digits(text[: start.start()] + "".join(words[count:])), years
    return None


def tenor_columns(headers: Sequence[str]) -> dict[int, float]:
    """Return the tenor in years of each column of a wide table, or {} if the table is not wide."""
    meanings = [meaning(header) for header in headers]
    tenors = {n: found for n, header in enumerate(headers) if (found := header_tenor(header))}
    has_row_labels = meanings[0] in ("date", "maturity")
    if not tenors and has_row_labels and set(meanings[1:]) <= {None, "date", "issuer"}:
        # The tenors may have no unit, as in "Date, 1, 2, 5, 10".
        bare = {n: header for n, header in enumerate(headers) if _BARE_NUMBER.fullmatch(header)}
        years = {n: float(header.replace(",", ".")) for n, header in bare.items()}
        return years if len(years) > 1 else {}
    if any(parse_number(cell) or is_date(cell) for cell in headers):
        return {}  # This is a row of data.
    if "maturity" in meanings[1:]:
        return {}  # A long table may have a column such as "5Y spread" too.
    other_count = sum(1 for n, header in enumerate(headers) if header and n not in tenors)
    share_words = len({words for words, _ in tenors.values()}) < len(tenors)
    mostly_tenors = share_words and len(tenors) > other_count
    is_time_series = "date" in meanings and "maturity" not in meanings
    # Columns such as "CDS 1Y" and "CDS 5Y" are a curve, however many others stand beside them.
    spreads = sum(meaning(words) in ("cds_spread", "spread") for words, _ in tenors.values())
    if mostly_tenors or is_time_series or (spreads > 1 and "maturity" not in meanings):
        return {n: years for n, (_, years) in tenors.items()}
    return {}


def _without_unit(header: str) -> tuple[str, str | None]:
    """Return a header in lower case without its unit, and that unit."""
    text = fold(header[:_LONGEST])
    for match in _BRACKETED.finditer(text):
        for part in re.split(r"[,;]", match[1]):
            if unit := _SUFFIXES.get(part.strip().removeprefix("in ")):
                return text.replace(match[0], match[0].replace(part, "")), unit
    if end := _UNIT_AT_END.search(text):
        return text[: end.start()], _SUFFIXES[end[1]]
    return text, None


def _words(text: str) -> list[str]:
    """Split text into words, dropping currencies, and keeping "semi annual" and "1,000" whole."""
    text = re.sub(rf"(?<![a-z])({CURRENCY})", " ", text.replace("semi-", "semi"))
    text = re.sub(r"(?<=semi) (?=a)|,(?=000)", "", text)
    return re.findall(r"[^\W_]+", text)


def _letters_and_digits(words: str) -> str:
    return "".join(filter(str.isalnum, words))
