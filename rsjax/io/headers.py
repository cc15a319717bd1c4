"""What the words at the head of a column mean."""

import re
from collections.abc import Sequence
from functools import lru_cache

from rsjax.io.known_columns import KNOWN, MULTIPLES
from rsjax.text.dates import TENOR_UNITS, is_date, parse_tenor
from rsjax.text.numbers import CURRENCY, UNIT_WORDS, fold, parse_number

PURE_UNITS = re.compile(
    r"factor|multiplier|multiple|ratio|times|x|(per |a |/)(year|annum|yr)|p\.?a\.?|1/y(ea)?r"
    r"|text|string|label|number|float|absolute|relative"
)
"""Words in a row of units that change no number."""

_PATTERNS = {name: [re.compile(p) for p in known.synonyms] for name, known in KNOWN.items()}
_UNITS = {**UNIT_WORDS, **{word: word for word in TENOR_UNITS if len(word) > 2}, "y": "years"}
# A letter alone in a cell may be a rating, but after a header it is a unit: "Tenor (M)".
_SUFFIXES = {**{word: word for word in TENOR_UNITS}, **_UNITS}
_UNIT_AT_END = re.compile(rf"(?:[ _.,/]+(?:in[ _])?|(?=%))({'|'.join(map(re.escape, _SUFFIXES))})$")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SERIES = re.compile(r"(?:dgs|gs|sveny|svenpy|svenf|sven1f)(\d\d?)")
_YEARS = re.compile(r"\d{1,3}(?:[.,]\d{1,17})?")
_LONGEST = 200


def unit_named(text: str) -> str | None:
    """Return the unit of rate or of time that `text` names, bracketed or not."""
    return _UNITS.get(fold(text).strip("()[] ").removeprefix("in "))


@lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, str | None]:
    """Return a header's letters and digits, and its unit: "Zero yield (%)" gives "zeroyield"."""
    words, unit = _without_unit(header)
    return _key(_BRACKETED.sub("", words)), unit


def remarks(header: str) -> list[str]:
    """Return the words in a header's brackets, but for its unit and any currency."""
    return _words(" ".join(_BRACKETED.findall(_without_unit(header)[0])))


def spaced(header: str) -> str:
    """Return a header's words, parted by spaces: "NextCall_dt" gives "next call dt"."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", header[:_LONGEST])
    return " ".join(re.findall(r"[^\W_]+|[%#]", fold(apart)))


def multiple(header: str) -> str | None:
    """Return the word of `MULTIPLES` in a header such as "Notional (USD mm)"."""
    return next((word for word in _words(fold(header[:_LONGEST])) if word in MULTIPLES), None)


@lru_cache(maxsize=4096)
def ranked_meaning(header: str) -> tuple[str, int] | None:
    """Return the column of `KNOWN` that a header names, and how well: 0 is best."""
    # Words in brackets count if they can, so that "Price (dirty)" is not taken for "Price".
    words, _ = _without_unit(header)
    for key in (_key(fold(header[:_LONGEST])), _key(words), _key(_BRACKETED.sub("", words))):
        for name, patterns in _PATTERNS.items():
            for order, pattern in enumerate(patterns):
                if key == _key(name) or pattern.fullmatch(key):
                    return name, order
    return None


def meaning(header: str) -> str | None:
    """Return the column of `KNOWN` that a header names."""
    found = ranked_meaning(header)
    return found[0] if found else None


def header_tenor(header: str) -> tuple[str, float] | None:
    """Return the words around the tenor in a header, and its years: 6M, 10 Yr (%), HQMCB1Y6M."""
    text = _BRACKETED.sub("", fold(header[:_LONGEST])).strip(" %")
    if match := _SERIES.fullmatch(text):
        return "dgs" if "gs" in text else text[: match.start(1)], float(match[1])
    for start in re.finditer(r"(?<![\d,])(?<!\d\.)\d", text):
        words = re.split("[ _]", text[start.start() :])
        for count in range(min(len(words), 4), 0, -1):
            if years := parse_tenor(" ".join(words[:count])):
                return _key(text[: start.start()] + "".join(words[count:])), years
    return None


def tenor_columns(headers: Sequence[str]) -> dict[int, float]:
    """Return the years of each column of a wide table, or nothing if the table is not one."""
    meanings = [meaning(header) for header in headers]
    tenors = {n: found for n, header in enumerate(headers) if (found := header_tenor(header))}
    labelled = meanings[0] in ("date", "maturity")
    if not tenors and labelled and set(meanings[1:]) <= {None, "date", "issuer"}:
        years = {
            n: float(h.replace(",", ".")) for n, h in enumerate(headers) if _YEARS.fullmatch(h)
        }
        return years if len(years) > 1 else {}
    if any(parse_number(cell) or is_date(cell) for cell in headers):
        return {}
    others = sum(1 for n, header in enumerate(headers) if header and n not in tenors)
    alike = len({words for words, _ in tenors.values()}) < len(tenors)
    if "maturity" in meanings[1:] or not (
        (alike and len(tenors) > others) or ("date" in meanings and "maturity" not in meanings)
    ):
        return {}
    return {n: years for n, (_, years) in tenors.items()}


def _without_unit(header: str) -> tuple[str, str | None]:
    text = fold(header[:_LONGEST])
    for match in _BRACKETED.finditer(text):
        for part in re.split(r"[,;]", match[1]):
            if unit := _SUFFIXES.get(part.strip().removeprefix("in ")):
                return text.replace(match[0], match[0].replace(part, "")), unit
    if end := _UNIT_AT_END.search(text):
        return text[: end.start()], _SUFFIXES[end[1]]
    return text, None


def _words(text: str) -> list[str]:
    text = re.sub(rf"(?<![a-z])({CURRENCY})", " ", text.replace("semi-", "semi"))
    return re.findall(r"[^\W_]+", re.sub(r"semi (?=a)|,(?=000)", lambda m: m[0][:-1], text))


def _key(words: str) -> str:
    return "".join(filter(str.isalnum, words))
