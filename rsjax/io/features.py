"""The words for what a bond has beyond a fixed coupon, and the columns that give its terms."""

import re
from functools import lru_cache
from typing import NamedTuple

from rsjax.text.numbers import fold


class Feature(NamedTuple):
    """The pattern of its words, and the columns of which one must be filled: none if not priced.

    `flag` is the pattern of a header under which any value but "no" says that a bond has it.
    """

    words: str
    columns: tuple[str, ...] = ()
    terms: str = ""
    flag: str = ""


FIXED_TO_FLOAT = r"\b(fix(ed)?|fxd).?(to.?)?(float(ing)?|flt|frn|reset|variable)\b|\bf2f\b"
_INDEXED = r"(sofr|sonia|estr|libor|euribor) ?\+ ?[\d.]+"

FEATURES = {
    "callable": Feature(
        r"callable|make.?whole( call)?|par call|(?<=perp.)call|call(?=[/&](sink|put|perp|ext))",
        ("call_date", "call_schedule", "make_whole"),
        "call dates",
        "call|is call",
    ),
    "puttable": Feature(
        r"put+able|(?<=call[/&])put", ("put_date", "put_schedule"), "put dates", r"put+able|put\b"
    ),
    "floating": Feature(
        rf"{FIXED_TO_FLOAT}|{_INDEXED}|float(ing|er)?|frn|variable",
        ("margin",),
        "margin",
        "float|frn|(reference|reset) (index|rate)|disc(ount)? margin|dm$",
    ),
    "step-up": Feature(
        r"step(ped)?(.?(up|down|cpn))?", ("coupon_schedule",), "coupon steps", "step ?up"
    ),
    "sinking": Feature(
        r"sink(able|ing|er)?( fund)?|amorti[sz]\w+",
        ("sinking_schedule",),
        "repayment dates",
        "sink|amorti[sz](?!ed cost)",
    ),
    "perpetual": Feature(r"perp(etual)?", ("maturity",)),
    "convertible": Feature("convertible", flag="conver(tible|sion)"),
    "index-linked": Feature(r"((index|inflation).)?linke[dr]", flag="linke[dr]"),
    "payment-in-kind": Feature("pik"),
}

TERMS = tuple(name for feature in list(FEATURES.values())[:5] for name in feature.columns)
"""A row with any of these is a bond with features."""

SCHEDULES = tuple(name for name in TERMS if name.endswith("_schedule"))
PERPETUAL = re.compile(r"perp(etual|etuity|\.)?|undated|irredeemable|(.*\D)?9999(\D.*|\d{4})?")
"""As a maturity."""

_ANY = re.compile(
    "|".join(rf"\b(?P<f{n}>{feature.words})\b" for n, feature in enumerate(FEATURES.values()))
)


@lru_cache(maxsize=4096)
def features_named(text: str) -> list[str]:
    """Return the features that a cell or a header speaks of, unless it denies them."""
    names = list(FEATURES)
    text = re.sub(r"\bno[nt]?\W*\w+", "", fold(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text)))
    return [names[int(str(match.lastgroup)[1:])] for match in _ANY.finditer(text)]


def without_features(text: str) -> str:
    """Return a cell with "bond" for the words of any feature."""
    return _ANY.sub("bond", re.sub(r"\bno[nt]\W*(?=callable|put+able)", "", text))


def entries(cell: str) -> list[tuple[str, str]]:
    """Split a schedule such as "2029-06-15@102.5;2030-06-15@101" into dates and numbers."""
    text = cell.strip("[]{} ")
    # A comma or a space parts entries only after a number, as dates may hold them.
    parts = re.split(r"[;|\n]", re.sub(r"(@ ?[\d.]+%?)(?:, ?| )(?=[^;|@]{2,}@)", r"\1;", text))
    pairs = (re.split(r" ?[@=:] ?| at ", part.strip(), maxsplit=1) for part in parts)
    return [(pair[0], "".join(pair[1:])) for pair in pairs if pair[0]]


def first_date(cell: str) -> str:
    """Return the first date in a schedule as it is written, or a lone date."""
    return next((when for when, _ in entries(cell)), "")
