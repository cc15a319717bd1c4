"""Looking up a word such as "ACT/360" whatever its case and punctuation, and listing words."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

from rsjax.errors import check_choice
from rsjax.text.numbers import fold

T = TypeVar("T")

MOST_LISTED = 8


def choose(field: str, word: object, choices: Mapping[str, T]) -> T:
    """Return the value of `word` in `choices`, or raise an error that suggests the closest."""
    if not is_one_of(word, choices):
        # Several spellings share a value, and the message lists only the first of each.
        first_names = {value: name for name, value in reversed(list(choices.items()))}
        check_choice(field, str(word), [name for name in choices if name in first_names.values()])
    by_spelling = {_spelling(name): value for name, value in choices.items()}
    return by_spelling[_spelling(str(word))]


def is_one_of(word: object, choices: Iterable[str]) -> bool:
    """Tell whether `choose` would accept a word."""
    return _spelling(str(word)) in map(_spelling, choices)


def listing(items: Iterable[object]) -> str:
    """Join items with commas, or semicolons if they have commas, and count all but a few."""
    texts = list(map(str, items))
    more = f" and {len(texts) - MOST_LISTED} more" if len(texts) > MOST_LISTED else ""
    shown = texts[:MOST_LISTED]
    return ("; " if any(", " in text for text in shown) else ", ").join(shown) + more


@lru_cache(maxsize=4096)
def _spelling(word: str) -> str:
    """Return the form in which words are compared: "Actual / 360" gives "act360"."""
    # A spreadsheet writes the frequency 2 as "2.0".
    text = re.sub(r"[.,]0+$", "", fold(word)).replace("actual", "act")
    return re.sub(r"[\s/()_-]", "", text)
