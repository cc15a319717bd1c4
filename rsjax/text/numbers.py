"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

# The size of each unit, as a decimal.
SCALES = {"decimal": 1.0, "percent": 1e-2, "bp": 1e-4}
UNIT_WORDS = {
    **dict.fromkeys(("%", "pct", "percent", "per cent", "percentage", "% p.a."), "percent"),
    **dict.fromkeys(("bp", "bps", "basis point", "basis points", "‱"), "bp"),
    **dict.fromkeys(("decimal", "decimals", "fraction"), "decimal"),
}
# What files write for no value. FRED uses ".", the Federal Reserve "ND", and pandas "NaT" and
# "<NA>". Those that start with # are a spreadsheet's errors.
MISSING = frozenset(
    ("", ".", "..", "-", "--", "---", "?", "na", "n/a", "n.a.", "n.a", "nan", "nat", "nd", "null")
) | {"none", "<na>", "#div/0!", "#name?", "#null!", "#num!", "#ref!", "#value!", "#na"}

_TO_ASCII = str.maketrans("−‐‑‒–—⁄’", "------/'")
CURRENCY = r"[$€£¥]|usd|eur|gbp|jpy|chf|cad|aud|nzd|sek|nok|dkk|cny|hkd|sgd"
# A number with any sign, currency, separators and unit: "-$1,234.5", "1 234,5 eur", "35 bp", and
# the accountant's "500-".
_FORMATTED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{CURRENCY})? ?(?P<inner_sign>-?)"
    r"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)(?P<exponent>e[-+]?\d{1,3})?"
    r"(?P<last_sign>-?) ?(?P<after>\D*)"
)
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
# "1,234" or "1.234": the mark could separate decimals or thousands.
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# Digits in groups: "1,234,567", the Swiss "1'234" and the Indian "12,34,567".
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,' ])(?:\d{2,3}\1)*\d{3})")
# A coupon with a fraction: "4 1/4" or "3/8%".
_FRACTION = re.compile(r"(?:(\d{1,3}) )?([1-9]\d?)/(2|4|8|16|32|64) ?(%?)")
# A US Treasury price: "99-16" is 99 + 16/32, and a final "+" adds 1/64.
_THIRTY_SECONDS = re.compile(r"(\d{2,3})-([0-2]\d|3[01])(\+?)")
_LONGEST = 64  # A longer cell is not a number, and is kept from the regular expressions.


def fold(cell: str) -> str:
    """Normalise text for comparison: lower case, NFKC, plain dashes and single spaces."""
    if not cell.isascii():
        # Without a space, normalising "4¼" would give "41/4".
        spaced = re.sub("(?<=\\d)(?=[¼-¾⅛-⅞])", " ", cell)
        cell = unicodedata.normalize("NFKC", spaced).translate(_TO_ASCII)
        cell = re.sub("[\u200b-\u200f\ufeff]", "", cell)  # Invisible characters.
    return " ".join(cell.casefold().split())


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, a mark for no value, or a spreadsheet's error."""
    if cell[:1].isdigit():
        return False
    text = fold(cell)
    return text in MISSING or text.startswith(("#n/a", "###"))


def parse_number(cell: str, decimal: str = ".") -> tuple[float, str | None] | None:
    """Return a cell's finite value and its unit, or None if it is not a number.

    The unit is "percent", "bp", "currency", "32nds" or None. Most cells show their own decimal
    mark; `decimal` settles those like 1,234 and 1.234, which do not.
    """
    if len(cell) > _LONGEST:
        return None
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell), None
    text = fold(cell)
    if match := _FRACTION.fullmatch(text):
        whole, numerator, denominator, percent = match.groups()
        return int(whole or 0) + int(numerator) / int(denominator), UNIT_WORDS.get(percent)
    if match := _THIRTY_SECONDS.fullmatch(text):
        whole, thirty_seconds, plus = match.groups()
        return int(whole) + (int(thirty_seconds) + (0.5 if plus else 0)) / 32, "32nds"
    # Accountants write -500 as (500).
    if text.startswith("(") and text.count(")") == 1:
        text = "-" + text[1:].replace(")", "")
    match = _FORMATTED.fullmatch(text)
    if not match:
        return None
    signs = match["sign"] + match["inner_sign"] + match["last_sign"]
    unit = UNIT_WORDS.get(match["after"])
    if not unit and (match["before"] or match["after"]):
        if not re.fullmatch(CURRENCY, (match["before"] or "") + match["after"]):
            return None
        unit = "currency"
    digits = match["digits"]
    if match["exponent"] and "." in digits:
        decimal = "."  # In 1.234e5 the point never separates thousands.
    plain = _without_separators(digits, decimal)
    if plain is None or len(signs) > 1:
        return None
    value = float(signs + plain + (match["exponent"] or ""))
    return (value, unit) if math.isfinite(value) else None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark shown by the first cell that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and parse_number(cell) and not is_ambiguous(cell):
            marks = re.findall("[.,]", cell.partition("%")[0])
            if marks:
                # The last mark is the decimal one, unless it is repeated, as in "1,234,567".
                repeated = marks.count(marks[-1]) > 1
                return {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]
    return None


def is_ambiguous(cell: str) -> bool:
    """Tell whether a cell's value depends on the decimal mark, as that of 1,234 does."""
    return bool(_AMBIGUOUS.search(cell)) and parse_number(cell, ".") != parse_number(cell, ",")


def _without_separators(digits: str, decimal: str) -> str | None:
    """Rewrite digits with a decimal point and no thousands separators, if they are well formed."""
    last = max(digits.rfind("."), digits.rfind(","))
    mark = digits[last]
    if last < 0 or digits.count(mark) > 1 or (mark != decimal and _AMBIGUOUS.fullmatch(digits)):
        whole = digits
        fraction = ""
    else:
        whole = digits[:last]
        fraction = digits[last + 1 :]
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    return f"{whole}.{fraction}" if (whole + fraction).isdecimal() else None
