"""Credit ratings as the agencies write them."""

import re
from collections.abc import Sequence

from rsjax.text.numbers import fold

LETTERS = ("aaa", "aa", "a", "bbb", "bb", "b", "ccc", "cc", "c")
_MOODYS = {"baa": "bbb", "ba": "bb", "caa": "ccc", "ca": "cc"}
_NOTCHES = {"+": -1, "1": -1, "(high)": -1, "-": 1, "3": 1, "(low)": 1}

# The letters and a notch, amid the marks for provisional, unsolicited, structured and on watch.
_RATING = re.compile(
    r"(?:\(p\))?(baa|ba|caa|ca|a{1,3}|b{1,3}|c{1,3}) ?([-+123]|\(high\)|\(low\))?"
    r"(?: ?(?:u|\(?sf\)?|/?\*[-+]?))*"
)
# A pool of the lowest ratings: CCC/C, Caa-C, Ca-C, CCC and below.
_LOWEST = re.compile(r"(ccc|caa|cc|ca) ?(?:[-/]|to) ?c{1,2}|(ccc|caa) (?:and|or|&) (?:below|lower)")


def rank(rating: str) -> tuple[int, int] | None:
    """Return a rating's place in `LETTERS` and its notch from -1 to 1, or None if it has none."""
    text = fold(rating)
    if lowest := _LOWEST.fullmatch(text):
        text = lowest[1] or lowest[2]
    if not (match := _RATING.fullmatch(text)):
        return None
    return LETTERS.index(_MOODYS.get(match[1], match[1])), _NOTCHES.get(match[2], 0)


def place_among(rating: str, scale: Sequence[str]) -> int | None:
    """Find a rating in a scale: by its name, as another agency's, or without its notch.

    CC and C are counted with CCC, if the scale ends there.
    """
    for spelling in (str, fold):
        if spelling(rating) in (names := [*map(spelling, scale)]):
            return names.index(spelling(rating))
    ranks = [*map(rank, scale)]
    # In a lender's own scale, such as A to E, the letters do not mean what the agencies' do.
    if (own := rank(rating)) is None or None in ranks:
        return None
    letters = range(own[0], min(own[0], LETTERS.index("ccc")) - 1, -1)
    candidates = [own, *((letter, 0) for letter in letters)]
    return next((ranks.index(each) for each in candidates if each in ranks), None)
