"""A bond's features beyond a fixed coupon: the words that name them, and their columns."""

import re
from functools import lru_cache
from typing import NamedTuple

from rsjax.text.numbers import fold


class Feature(NamedTuple):
    """How a table shows one feature.

    Attributes:
        words: A pattern for the words that name it in a cell, such as "callable".
        columns: The columns that give its terms. One must be filled. Empty if it is not priced.
        terms: What a message calls those terms.
        flag: A pattern for a header under which any value but "no" means that a bond has it.
    """

    words: str
    columns: tuple[str, ...] = ()
    terms: str = ""
    flag: str = ""


# "Fixed-to-float", "FXD/FRN" or "F2F".
FIXED_TO_FLOAT = r"\b(fix(ed)?|fxd).?(to.?)?(float(ing)?|flt|frn|reset|variable)\b|\bf2f\b"
# "SOFR + 1.25".
_INDEXED = r"(sofr|sonia|estr|libor|euribor) ?\+ ?[\d.]+"

FEATURES = {
    # A bare "call" or "put" is an option on the stock. It names a bond's feature only in a
    # maturity type such as "CALL/SINK", "CALL/PUT" or "PERP/CALL".
    "callable": Feature(
        words=(
            r"callable|make.?whole( call)?|par call|(?<=perp.)call|call(?=[/&](sink|put|perp|ext))"
        ),
        columns=("call_date", "call_schedule", "make_whole"),
        terms="call dates",
        flag="call|is call",
    ),
    "puttable": Feature(
        words=r"put+able|(?<=call[/&])put",
        columns=("put_date", "put_schedule"),
        terms="put dates",
        flag=r"put+able|put\b",
    ),
    "floating": Feature(
        words=rf"{FIXED_TO_FLOAT}|{_INDEXED}|float(ing|er)?|frn|variable",
        columns=("margin",),
        terms="margin",
        flag="float|frn|(reference|reset) (index|rate)|disc(ount)? margin|dm$",
    ),
    "step-up": Feature(
        words=r"step(ped)?(.?(up|down|cpn))?",
        columns=("coupon_schedule",),
        terms="coupon steps",
        flag="step ?up",
    ),
    "sinking": Feature(
        words=r"sink(able|ing|er)?( fund)?|amorti[sz]\w+",
        columns=("sinking_schedule",),
        terms="repayment dates",
        flag="sink|amorti[sz](?!ed cost)",  # Amortised cost is an accounting value.
    ),
    "perpetual": Feature(words=r"perp(etual)?", columns=("maturity",)),
    "convertible": Feature(words="convertible", flag="conver(tible|sion)"),
    "index-linked": Feature(words=r"((index|inflation).)?linke[dr]", flag="linke[dr]"),
    "payment-in-kind": Feature(words="pik"),
}

FEATURE_COLUMNS = tuple(
    name for feature in FEATURES.values() for name in feature.columns if name != "maturity"
)
"""A row that fills any of these is a bond with features."""

SCHEDULE_COLUMNS = tuple(name for name in FEATURE_COLUMNS if name.endswith("_schedule"))
PERPETUAL = re.compile(r"perp(etual|etuity|\.)?|undated|irredeemable|(.*\D)?9999(\D.*|\d{4})?")
"""The maturity of a perpetual bond: a word for it, or a date in the year 9999."""

# The group named f0 matches the first feature, f1 the second, and so on.
_ANY = re.compile(
    "|".join(rf"\b(?P<f{n}>{feature.words})\b" for n, feature in enumerate(FEATURES.values()))
)


@lru_cache(maxsize=4096)
def features_named(text: str) -> list[str]:
    """Return the features that a cell or a header names. "Non-callable" names none."""
    spaced = fold(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text))
    affirmed = re.sub(r"\bno[nt]?\W*\w+", "", spaced)
    names = list(FEATURES)
    return [names[int(str(match.lastgroup)[1:])] for match in _ANY.finditer(affirmed)]


def without_features(text: str) -> str:
    """Replace the words for any feature with "bond", so that only a row's kind is left."""
    return _ANY.sub("bond", re.sub(r"\bno[nt]\W*(?=callable|put+able)", "", text))


def schedule_entries(cell: str) -> list[tuple[str, str]]:
    """Split a schedule such as "2029-06-15@102.5;2030-06-15@101" into dates and numbers."""
    text = cell.strip("[]{} ")
    # Dates may hold commas and spaces, so these separate entries only after "@" and a number.
    text = re.sub(r"(@ ?[\d.]+%?)(?:, ?| )(?=[^;|@]{2,}@)", r"\1;", text)
    parts = re.split(r"[;|\n]", text)
    pairs = (re.split(r" ?[@=:] ?| at ", part.strip(), maxsplit=1) for part in parts)
    return [(pair[0], "".join(pair[1:])) for pair in pairs if pair[0]]


def first_date(cell: str) -> str:
    """Return the first date in a schedule as it is written, or a lone date."""
    return next((when for when, _ in schedule_entries(cell)), "")
