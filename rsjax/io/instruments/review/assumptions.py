"""Warnings about assumptions that a table's title or headers may contradict."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from rsjax.io.columns.stated_conventions import YIELDS
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import bracketed_words, multiplier_word, split_header
from rsjax.io.instruments.kinds import KIND_WORDS, Kind
from rsjax.io.known_columns import MULTIPLIERS, QUOTES
from rsjax.io.reading import list_cells, quoted
from rsjax.market.conventions import COMPOUNDINGS, FREQUENCIES
from rsjax.text.numbers import fold

# Words in a header's brackets that change no number, as in "Price (per 100)" or "(dd/mm/yyyy)".
_HARMLESS_WORD = re.compile(
    r"in|of|per|p|a|pa|annum|year|100|par|face|mid|bid|ask|last|close|clean|dirty|full|date"
    r"|act|actual|30e?|36[05]f?|compound(ed|ing)|[dmy]{2,8}|local|ccy"
)


def note_assumptions(columns: Columns, kinds: Sequence[Kind], needs_quotes: bool) -> None:
    """Record the warnings. With a layout, the headers are agreed, so only titles are checked."""
    of_headers = (
        _missing_coupon(columns, kinds),
        _inapplicable_columns(columns, kinds),
        _ignored_brackets(columns),
    )
    unconfirmed = of_headers if columns.reading.layout is None else ()
    for message in chain(*unconfirmed, _ignored_headings(columns, kinds, needs_quotes)):
        columns.reading.note(message)


def _missing_coupon(columns: Columns, kinds: Sequence[Kind]) -> Iterator[str]:
    """Warn if bonds are taken for zeros, and their coupon may be under an unknown header."""
    given = {*columns.indices, *columns.settings.column_headers}
    if columns.wide or given & {"coupon", "zero_yield"}:
        return
    pairs = zip(kinds, columns.cells("kind"), strict=True)
    zero_kinds = {fold(cell) for kind, cell in pairs if kind.family == "zero"}
    guessed = [
        c for c in zero_kinds if not any(word in c for word in KIND_WORDS["family"]["zero"].split())
    ]
    numeric = [
        n for n in columns.unused_indices() if guessed and np.isfinite(columns.raw_numbers(n)).any()
    ]
    if guessed and (numeric or any(guessed)):
        names = list_cells(columns.table.headers[n] for n in numeric)
        remedy = f"If one of {names} is, pass" if numeric else "Add one, or confirm it with"
        yield (
            f"no column is the coupon, so these are zero-coupon bonds. {remedy} --column "
            f"coupon={'HEADER' if numeric else ''}."
        )


def _inapplicable_columns(columns: Columns, kinds: Sequence[Kind]) -> Iterator[str]:
    """Warn of known columns that these instruments have no use for."""
    families = {kind.family for kind in kinds}
    zeros = families == {"zero"} and "zero_yield" in columns
    if zeros and "frequency" in columns and not columns.settings.compounding:
        yield (
            f"{quoted(columns.header('frequency'))} is not used: zero yields are read as "
            f"semiannual. --compounding sets that."
        )
    words, unit = split_header(columns.header("bid"))
    is_stated = columns.settings.quote or unit or "spread" in words
    beside = "cds_spread" in columns or "upfront" in columns
    if "cds" in families and "coupon" in columns and "bid" in columns and not (is_stated or beside):
        yield "a CDS's bid and ask are read as spreads. If they are not, pass --quote upfront."
    described = any(name in columns for name in ("kind", "price", "dirty_price", "yield"))
    if "bond" in families and "cds" not in families and "cds_spread" in columns and not described:
        yield (
            f"rows with a coupon are read as bonds, and {quoted(columns.header('cds_spread'))} is "
            "not used. If they are default swaps, pass --quote cds_spread."
        )


def _ignored_brackets(columns: Columns) -> Iterator[str]:
    """Warn of words in brackets that may give a number another meaning, as "Notional (lakh)"."""
    known: dict[str, Iterable[str]] = dict.fromkeys(YIELDS, COMPOUNDINGS)
    known |= {"position": MULTIPLIERS, "coupon": FREQUENCIES}
    for name in ("maturity", "position", "coupon", "bid", *QUOTES):
        for index in columns.indices.get(name, ()):
            header = columns.table.headers[index]
            understood = {*known.get(name, ()), *name.split("_")}
            understood |= {"spread", "yield", "price"} if name == "bid" else set()
            if not all(
                word in understood or _HARMLESS_WORD.fullmatch(word)
                for word in bracketed_words(header)
            ):
                yield f"{quoted(header)} is read as {name}, whatever its brackets say."


def _ignored_headings(columns: Columns, kinds: Sequence[Kind], needs_quotes: bool) -> Iterator[str]:
    """Warn of words in a title or a heading that speak against how the rows were read."""
    families = {kind.family for kind in kinds}
    uses_positions = "position" in columns and not needs_quotes
    contradictions = {
        r"\bcds\b|default swap": (
            families <= {"bond", "zero"} and not {"kind", "zero_yield"} & {*columns.indices},
            "the rows are read as bonds. If they are default swaps, add a column `kind`",
        ),
        r"\b(thousands|millions|billions|mm|mn|bn|000s)\b": (
            uses_positions and not multiplier_word(columns.header("position")),
            'positions are read as written. To scale them, add "(k)" or "(mm)" to their header',
        ),
        r"\bsold\b|\bshorts\b|\bshort (position|book)": (
            uses_positions and not any(kind.side for kind in kinds),
            "positions have the signs that they are written with. Add a column `side`",
        ),
        r"\b(dirty|full) price": (
            needs_quotes and "bond" in families and "dirty_price" not in columns,
            "prices are read as clean. If they are not, pass --column dirty_price=HEADER",
        ),
    }
    texts = [*columns.table.title.splitlines(), *(text for _, text in columns.table.headings)]
    for pattern, (applies, outcome) in contradictions.items():
        if applies and (text := next((t for t in texts if re.search(pattern, fold(t))), None)):
            yield f"despite {quoted(text)}, {outcome}."
