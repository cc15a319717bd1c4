"""Which rows are interest rate swaps, and which leg the holder pays."""

import re
from functools import partial

import numpy as np

from rsjax.errors import InputError
from rsjax.io.columns.typed import Columns
from rsjax.io.reading import quoted
from rsjax.text.numbers import fold

FAMILY = "irs"
KIND = "interest_rate_swap"

OVERNIGHT = r"\b(ois|overnight|sofr|sonia|e?str|€str|ester|saron|tonar?|corra|aonia|fed ?funds)\b"
TERM_RATE = r"(eur|l|st|n|c|t|h|w|pr)ibor|bbsw|bkbm|cdor|jibar|term.?sofr"
SIDE_COLUMNS = ("pay_receive", "side", "direction")

# Words that make a "swap" one of interest rates, and others that may stand beside them.
_NAMING = re.compile(r"ir|rates?|overnight|vanilla|fix(ed)?|float(ing)?|payer|receiver|sofr|sonia")
_PLAIN = re.compile(
    r"irs|ois|irswap|swaps?|interest|index(ed)?|plain|to|for|vs?|forward|fwd|start(ing)?|spot"
    r"|cleared|otc|estr|euribor|libor|pay|receive|rec|usd|eur|gbp|chf|jpy|cad|aud"
)
_SIDE = re.compile(
    r"(?:(?P<pays>p|pay|pays|payer|paying|paid)|r|rec|recv|rcv|receive[rsd]?|receiving)"
    r" ?(?:fix|fixed|(?P<floats>float|floating|flt))?"
)
_TRADED = {"buy": "buy", "bought": "buy", "b": "buy", "long": "buy"}
_TRADED |= {"sell": "sell", "sold": "sell", "s": "sell", "short": "sell"}


def swap_rows(columns: Columns) -> np.ndarray:
    """Mark the interest rate swaps: by their kind, or with none, by a direction such as "pay".

    In a curve's table they are quotes of par yields, and are not marked.
    """
    if columns.settings.parent:
        return np.zeros(len(columns), bool)
    named = np.array(columns.parse("kind", names_swap, False), bool)
    complaint = 'is not priced: only a plain swap of fixed for floating is. Write "irs" for that.'
    columns.require("kind", ~named | columns.parse("kind", is_plain, True), complaint)
    directed = [columns.parse(name, _side, "") for name in SIDE_COLUMNS if name in columns]
    if not directed:
        return named
    others = ("kind", "price", "dirty_price", "cds_spread", "quoted_spread", "upfront", "strike")
    is_other = np.any([columns.filled(name) for name in (*others, "issuer")], axis=0)
    return named | ((np.array(directed) != "").any(axis=0) & ~is_other)


def swap_sides(columns: Columns) -> list[str]:
    """Return "buy" for a swap that pays fixed, "sell" for one that receives it, or else ""."""
    stated = [columns.parse(name, partial(_stated_side, name), "") for name in SIDE_COLUMNS]
    stated.append(columns.parse("kind", _side_in_kind, ""))
    sides = []
    for line, *row in zip(columns.table.lines, *stated, strict=True):
        if {"buy", "sell"} <= {*row}:
            message = "the swap both pays and receives the fixed rate. Keep only one direction."
            raise columns.reading.error(message, line)
        sides.append(max(row))
    for name in SIDE_COLUMNS:
        traded = columns.parse(name, lambda cell: fold(cell) in _TRADED, False)
        what = "is read so that a bought or long swap pays fixed. Write pay or receive to be sure."
        columns.warn(name, traded, what)
    what = (
        "is all that gives a swap's direction, so it pays fixed if positive and receives it if "
        "negative. Add a column `pay_receive` to be sure."
    )
    columns.warn("position", [not side for side in sides], what)
    return sides


def other_sides(columns: Columns) -> np.ndarray:
    """Return "buy", "sell" or "" for what `pay_receive` says of rows that are not rate swaps.

    A default swap's fixed leg is its premium, so its payer is the buyer of protection.
    """

    def traded(cell: str) -> str:
        return _TRADED.get(" ".join(word for word in _words(cell) if word != "protection"), "")

    def names_cds(cell: str) -> bool:
        return not {"cds", "default", "tranche"}.isdisjoint(_words(cell))

    paid = np.array(columns.parse("pay_receive", _side, ""))
    paid = np.where(columns.parse("kind", names_cds, False), paid, "")
    what = "is read so that paying buys a default swap's protection. Write buy or sell to be sure."
    columns.warn("pay_receive", paid != "", what)
    return np.where(paid == "", columns.parse("pay_receive", traded, ""), paid)


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)))


def names_swap(cell: str) -> bool:
    """Tell whether a kind is an interest rate swap. A bare "swap" could be anything."""
    words = set(_words(cell))
    if words & {"swap", "swaps"} and not words & {"default", "cds"}:
        words |= {"irs"} if any(map(_NAMING.fullmatch, words)) else set()
    return bool(words & {"irs", "ois", "irswap"})


def is_plain(cell: str) -> bool:
    """Tell whether a kind of swap is one of fixed for floating, with no other terms."""
    words = _words(cell)
    is_known = all(_NAMING.fullmatch(word) or _PLAIN.fullmatch(word) for word in words)
    return is_known and sum(word.startswith("float") for word in words) < 2


def _side(cell: str) -> str:
    found = _SIDE.fullmatch(" ".join(_words(cell)))
    if found is None:
        return ""
    return "buy" if bool(found["pays"]) != bool(found["floats"]) else "sell"


def _stated_side(name: str, cell: str) -> str:
    if side := _side(cell) or _TRADED.get(fold(cell)):
        return side
    raise InputError(f"{name} is {quoted(cell)}. Write pay or receive, for the fixed leg.")


def _side_in_kind(cell: str) -> str:
    found = re.search(r"\b(pay|rec)\w*( float\w*)?", " ".join(_words(cell)))
    return _side(found[0]) if found else ""
