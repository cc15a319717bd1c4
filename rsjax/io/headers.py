"""What the words at the head of a column mean."""

import re
from collections.abc import Sequence
from functools import lru_cache

from rsjax.text.dates import TENOR_UNITS, is_date, parse_tenor
from rsjax.text.numbers import CURRENCY, UNIT_WORDS, fold, parse_number

_RATE = "(rates?|yields?|curve)"
_PRICE = "(price|px)"
MULTIPLES = {
    **dict.fromkeys(("k", "000", "000s", "1000", "1000s", "thousand", "thousands"), 1e3),
    **dict.fromkeys(("m", "mm", "mn", "mio", "mln", "mil", "million", "millions"), 1e6),
    **dict.fromkeys(("bn", "bln", "billion", "billions"), 1e9),
}
_AMOUNT = f"(amount|amt|value|size)?(in|{CURRENCY}|{'|'.join(MULTIPLES)}){{0,3}}"

# For each column, patterns for its header without case, spaces or punctuation, the best first.
SYNONYMS = {
    "id": (
        "id|identifier",
        "(trade|instrument|security|bond|position|deal)id",
        *("isin(code)?", "cusip", "sedol", "epic", "ticker|symbol", "code"),
        *("instrument|security|bond|trade", "(security|instrument|bond)?name", "description"),
    ),
    "maturity": (
        "(final)?maturity(date)?|mat(date|dt)?|maturities",
        "(redemption|expiry|expiration|end|termination)date|expiry|expiration|matures",
        "(time|years?)to(maturity|expiry)|ttm",
        "tenors?|term",
        "years?|yrs|months|days|time|t",
    ),
    "date": (
        "settle(ment)?(date|dt)?",
        "(asof|valuation|value|quote|price|pricing|observation|curve|business)?dates?",
        "asof|today|month|day|period|timeperiod|datum",
    ),
    "coupon": ("(annual|fixed|running)?(coupon|cpn)(rate)?", "running(spread)?|fixedrate"),
    "frequency": ("(coupon|cpn|payment|pay)?(frequency|freq|frq)", "(coupons|payments)(per|a)year"),
    "compounding": ("compounding(frequency|convention)?",),
    "day_count": ("day(count|cnt)(er|basis|convention|des)?|dcc?", "accrualbasis"),
    "calendar": ("(holiday)?calendar",),
    "issue": (
        "(dated|accrualstart|interestaccrual)date",
        "(issue|start|effective)(date|dt)|issued",
    ),
    "first_coupon": ("first(coupon|cpn)(date|dt)?",),
    "ex_dividend": ("ex(dividend|div|coupon)days|exdividend",),
    "accrued": ("accrued(interest|int)?|ai",),
    "recovery": ("recovery(rule|type|convention)?",),
    "price": (
        f"clean{_PRICE}?|{_PRICE}clean",
        _PRICE,
        f"(mid|market|bond|option|quoted){_PRICE}|{_PRICE}mid",
        f"(last|close|closing){_PRICE}|{_PRICE}(last|close)|premium",
    ),
    "dirty_price": (f"(dirty|full|invoice){_PRICE}|{_PRICE}dirty|dirty",),
    "discount": ("discount(factors?)?|df",),
    "bid": (f"bid{_PRICE}?|{_PRICE}bid", "bid(spread|yield)"),
    "ask": (f"(ask|asked|offer){_PRICE}?|{_PRICE}(ask|offer)", "(ask|asked|offer)(spread|yield)"),
    "upfront": ("(points)?upfront(points)?|puf",),
    "cds_spread": ("(cds|par|cdspar|parcds)spreads?|cds(premium|rate|mid)?",),
    "spread": ("(mid|quoted)?spreads?",),
    "zero_yield": (f"(zero(coupon)?|spot|zc){_RATE}|zero", f"[a-z]+zero(coupon)?{_RATE}"),
    "par_yield": (f"par(coupon)?{_RATE}",),
    "yield": ("ytm|yieldtomaturity|(gross)?redemptionyield|gry", "(mid)?yields?|yld"),
    "value": ("value|quote|mid", "(interest)?rates?"),
    "position": (
        f"(net)?(positions?|pos)(size)?(in|{CURRENCY}|{'|'.join(MULTIPLES)}){{0,3}}",
        f"(notional|nominal){_AMOUNT}",
        f"(quantity|qty|holdings?|size){_AMOUNT}",
        f"(current)?(face|par|amount|principal){_AMOUNT}",
        "(numberof)?contracts",
    ),
    "weight": ("weights?",),
    "spot": ("spot(price)?|underlyingprice|stockprice|s0?",),
    "strike": ("strike(price)?|exerciseprice|k",),
    "barrier": ("barrier(level)?", "level"),
    "times": ("(exercise)?times|exercisedates",),
    "kind": ("kind", "(instrument|product|security|asset)?type|product"),
    "option_type": ("option(type|kind)|callput|putcall|cp|right",),
    "style": ("(exercise|option)?style|exercise(type)?",),
    "direction": ("direction|barrier(type|direction|kind)",),
    "knock": ("knock(type)?",),
    "side": ("side|buysell|bs|longshort|protection",),
}

_PATTERNS = {name: [re.compile(p) for p in patterns] for name, patterns in SYNONYMS.items()}
_UNITS = {**UNIT_WORDS, **{word: word for word in TENOR_UNITS if len(word) > 2}, "y": "years"}
# A letter alone in a cell may be a rating, but after a header it is a unit: "Tenor (M)".
_SUFFIXES = {**{word: word for word in TENOR_UNITS}, **_UNITS}
_UNIT_AT_END = re.compile(rf"(?:[ _.,/]+(?:in[ _])?|(?=%))({'|'.join(map(re.escape, _SUFFIXES))})$")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SERIES = re.compile(r"(?:dgs|gs|sveny|svenpy)(\d\d?)")
_YEARS = re.compile(r"\d{1,3}(?:[.,]\d{1,17})?")
_LONGEST = 200


def unit_named(text: str) -> str | None:
    """Return the unit of rate or of time that `text` names, bracketed or not."""
    return _UNITS.get(fold(text).strip("()[] ").removeprefix("in "))


def split_header(header: str) -> tuple[str, str | None]:
    """Return a header's letters and digits, and its unit: "Zero yield (%)" gives "zeroyield"."""
    words, unit = _without_unit(header)
    return _key(_BRACKETED.sub("", words)), unit


def remarks(header: str) -> list[str]:
    """Return the words in a header's brackets, but for its unit and any currency."""
    return _words(" ".join(_BRACKETED.findall(_without_unit(header)[0])))


def multiple(header: str) -> str | None:
    """Return the word of `MULTIPLES` in a header such as "Notional (USD mm)"."""
    return next((word for word in _words(fold(header[:_LONGEST])) if word in MULTIPLES), None)


@lru_cache(maxsize=4096)
def ranked_meaning(header: str) -> tuple[str, int] | None:
    """Return the column of `SYNONYMS` that a header names, and how well: 0 is best."""
    # Words in brackets count if they can, so that "Price (dirty)" is not taken for "Price".
    words, _ = _without_unit(header)
    for key in (_key(words), _key(_BRACKETED.sub("", words)), _key(fold(header[:_LONGEST]))):
        for name, patterns in _PATTERNS.items():
            for order, pattern in enumerate(patterns):
                if key == _key(name) or pattern.fullmatch(key):
                    return name, order
    return None


def meaning(header: str) -> str | None:
    """Return the column of `SYNONYMS` that a header names."""
    found = ranked_meaning(header)
    return found[0] if found else None


def header_tenor(header: str) -> tuple[str, float] | None:
    """Return the words around the tenor in a header, and its years: 6M, 10 Yr (%), HQMCB1Y6M."""
    text = _BRACKETED.sub("", fold(header[:_LONGEST])).strip(" %")
    if match := _SERIES.fullmatch(text):
        return "dgs" if "gs" in text else text[: match.start(1)], float(match[1])
    prefix, rest = re.split(r"(?=\d)|$", text, maxsplit=1)
    words = re.split("[ _]", rest)
    for count in range(min(len(words), 4), 0, -1):
        if years := parse_tenor(" ".join(words[:count])):
            return _key(prefix + "".join(words[count:])), years
    return None


def tenor_columns(headers: Sequence[str]) -> dict[int, float]:
    """Return the years of each column of a wide table, or nothing if the table is not one."""
    meanings = [meaning(header) for header in headers]
    tenors = {n: found for n, header in enumerate(headers) if (found := header_tenor(header))}
    labelled = meanings[0] in ("date", "maturity")
    if not tenors and labelled and set(meanings[1:]) <= {None, "date"}:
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
