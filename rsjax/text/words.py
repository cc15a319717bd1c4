"""Looking a word up, however it is spelt."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

from rsjax.errors import check_choice
from rsjax.text.numbers import fold

T = TypeVar("T")


def choose(field: str, word: object, choices: Mapping[str, T]) -> T:
    """Look a word up whatever its case and punctuation, or refuse it with a suggestion."""
    if not is_one_of(word, choices):
        first_names = {value: name for name, value in reversed(list(choices.items()))}
        check_choice(field, str(word), [name for name in choices if name in first_names.values()])
    return {_spelling(name): value for name, value in choices.items()}[_spelling(str(word))]


def is_one_of(word: object, choices: Iterable[str]) -> bool:
    """Tell whether `choose` would know a word."""
    return _spelling(str(word)) in map(_spelling, choices)


@lru_cache(maxsize=4096)
def _spelling(word: str) -> str:
    text = re.sub(r"[.,]0+$", "", fold(word)).replace("actual", "act")
    return re.sub(r"[\s/()_-]", "", text)
