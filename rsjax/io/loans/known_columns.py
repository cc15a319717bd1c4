"""The columns that a loan tape may have, and the unused ones that could change its allowance.

Headers are matched as those of a table of instruments are, with the best synonym first.
"""

import re
from collections.abc import Sequence

from rsjax.io.headers import header_words, ranked_among
from rsjax.io.known_columns import SCALE_WORDS
from rsjax.io.settings import ReadSettings

_ORIGINAL = "(original|orig|origination|initial|atorigination)"
_NOW = "(current|curr|cur)?"
_GRADE = "(credit|internal|risk|loan|borrower|obligor)?(rating|grade)"
_LEFT = "(remaining|rem|residual|left)"
_TIME = "(months|years|days)"
_AMOUNT = f"(amount|amt)?{SCALE_WORDS}"
_FLAG = "(is|in|on)?({})(flag|indicator|ind|yn)?"

SYNONYMS = {
    "id": ("(loan|account|facility|contract)(id|no|number|ref|reference)", "id|loan|account"),
    "balance": (
        f"{_NOW}(loan|principal|outstanding|unpaid|drawn|gross){{0,2}}(balance|bal){_AMOUNT}",
        f"(principal|amount|balance)?outstanding(principal)?{_AMOUNT}|outprncp|{_NOW}(actual)?upb",
        f"(gross)?carrying(value)?{_AMOUNT}|(drawn|currentprincipal){_AMOUNT}",
        f"(exposure|ead){_AMOUNT}",
    ),
    "rate": ("eir|effective(interest)?rate", f"{_NOW}(interest|int|loan|note|annual)?rate|coupon"),
    "rating": (f"{_NOW}{_GRADE}",),
    "original_rating": (f"{_ORIGINAL}{_GRADE}|{_GRADE}{_ORIGINAL}",),
    "remaining_term": (
        f"{_LEFT}(term|maturity|life|tenor){_TIME}?|(term|{_TIME}){_LEFT}",
        f"{_LEFT}?(time|{_TIME})tomaturity|{_LEFT}{_TIME}|ttm",
    ),
    "maturity": ("(final|loan)?maturity(date)?|mat(date|dt)|(end|expiry)date",),
    "original_term": (f"{_ORIGINAL}(loan)?(term|tenor|maturity){_TIME}?",),
    "term": (f"(loan)?(term|tenor){_TIME}?|{_TIME}",),
    "origination": (
        "(origination|orig|issue|start|disbursement|funding|open)(date|dt|d|month)",
        "originated|issued",
    ),
    "date": ("(asof|reporting|report|cutoff|valuation|snapshot)(date|dt)|asof",),
    "instalment": (f"(monthly|scheduled|regular)?(install?ment|payment){_AMOUNT}",),
    "loss": ("lgd|loss(givendefault)?|(loss)?severity",),
    "recovery": ("recoveryrate",),
    "repayment": ("(repayment|amorti[sz]ation|amort)(type|method|profile|style)?",),
    "frequency": ("(payment|repayment|pay)?(frequency|freq)|payments(per|a)year",),
    "prepayment": ("cpr|(prepayment|prepay)(rate|speed)?",),
    "stage": (f"{_NOW}(ifrs9?|ecl|impairment)?stage",),
    "days_past_due": (
        f"{_NOW}(dpd|days(pastdue|overdue|inarrears|delinquent|late))",
        "(pastdue|overdue|arrears|delinquency)days",
    ),
    "status": (f"{_NOW}(loan|account|performance)?status",),
    "watch_list": (_FLAG.format("watch(list)?"),),
    "forborne": (_FLAG.format("forbearance|forborne"), _FLAG.format("restructured")),
    "defaulted": (
        _FLAG.format("default(ed)?"),
        _FLAG.format("(credit)?impaired"),
        _FLAG.format("nonperforming|np[le]"),
        _FLAG.format("nonaccrual"),
    ),
    "currency": ("(loan)?(currency|ccy)(code)?",),
}
_PATTERNS = {name: [*map(re.compile, patterns)] for name, patterns in SYNONYMS.items()}

UNMODELLED = {
    r"undrawn|unused|unfunded|commit|\blimit|\bccf|\bead\b|exposure": (
        "only the balance is at risk, and undrawn commitments have no allowance"
    ),
    r"collateral|guarant|secured|\bc?ltv": "security counts only through the loss given default",
    r"balloon|interest only|\bio\b|grace|holiday|residual val": "no schedule has such a feature",
    r"\bpd\b|probability": "the chance of default comes from the rating",
    r"accrued": "the balance is taken as it stands",
    r"float|variable|rate type|margin": "each rate is fixed until maturity",
    r"default|forb[eo]|watch|impair|restruct|\bnp[le]\b|perform|poci|sicr|accrual|charge|writ": (
        "it moves no loan to another stage, unless --column names it as watch_list, forborne or "
        "defaulted"
    ),
    r"\bfx\b|exchange": "no balance is converted",
}
"""Words in an unused header that could change the allowance, and what is assumed instead."""

HINTS = {
    "loss": r"lgd|\bloss|recover",
    "prepayment": r"prepay|\bcpr|\bsmm",
    "stage": "stag(e|ing)",
    "days_past_due": r"dpd|past due|arrear|overdue|delinq|\blate",
    "status": "status",
    "repayment": "amort|repay|bullet",
    "frequency": "freq",
    "original_rating": r"(orig|initial|prior|previous).*(rating|grade)|(rating|grade).*orig",
    "origination": "(orig|issue|start).*(date|year|month)|vintage",
    "remaining_term": r"remain|\bage\b|season",
    "currency": "currenc|ccy",
}
"""Words in an unused header that suggest a known column, if the tape has no other for it."""


class TapeSettings(ReadSettings):
    """The settings for reading a loan tape, whose flags name its own columns."""

    _known_columns = tuple(SYNONYMS)


def tape_meaning(header: str) -> tuple[str, int] | None:
    """Return the known column that a header names, and the rank of the synonym."""
    return ranked_among(header, _PATTERNS)


def is_tape_header(cells: Sequence[str], settings: ReadSettings) -> bool:
    """Tell whether a row holds two headers that are known, or that --column names."""
    named = {header.casefold() for header in settings.column_headers.values() if header}
    return sum(cell.casefold() in named or bool(tape_meaning(cell)) for cell in cells) > 1


def concern(header: str, found: Sequence[str]) -> str | None:
    """Say how an unused column could matter, given the known columns that were found."""
    words = header_words(header)
    for name, pattern in HINTS.items():
        if name not in found and re.search(pattern, words):
            return f"if it is the {name.replace('_', ' ')}, pass --column {name}=HEADER"
    return next((text for pattern, text in UNMODELLED.items() if re.search(pattern, words)), None)
