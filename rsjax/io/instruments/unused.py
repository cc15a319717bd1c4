"""Warnings of what a table says that is not used, and might have changed a number."""

import re
from collections.abc import Iterable, Iterator, Sequence

from rsjax.io.columns.stated_conventions import YIELDS, cells_at, spare_columns
from rsjax.io.columns.typed import Columns
from rsjax.io.features import FEATURES, features_named
from rsjax.io.headers import meaning, multiple, remarks, split_header, unit_named
from rsjax.io.instruments.bond_features import unmet_features
from rsjax.io.instruments.kinds import WORDS, Kind
from rsjax.io.known_columns import KNOWN, MULTIPLES
from rsjax.io.reading import quoted
from rsjax.io.settings import QUOTES
from rsjax.market.conventions import COMPOUNDINGS, FREQUENCIES
from rsjax.text.numbers import fold, parse_number
from rsjax.text.words import is_one_of

CELLS_SAMPLED = 50

# The words that give a column away, whatever its header.
_TELLING_CELLS = {
    "side": " ".join(WORDS["side"].values()).split(),
    "frequency": [word for word in FREQUENCIES if word[2:]],
    "compounding": ["continuous", "simple"],
}
_FEATURE_HEADER = re.compile(
    r"(call|put)(date|dt|price)|inflation|indexratio|^(pool)?factor|multiplier|(contract|lot)size"
    r"|^(next|first)(call|put)|^(coupon|cpn)\d|^(trades|trading)?flat$|^(in)?default(ed)?$"
)
_FLAG_HEADERS = {
    "callable": "callable|callflag|^iscall",
    "puttable": "put+able|putflag",
    "floating": "float|frn|(reference|reset)(index|rate)",
    "step-up": "stepup",
    "sinking": "sink|amorti[sz]",
    "convertible": "convertible",
    "index-linked": "linke[dr]",
}
_QUOTE_TYPE = re.compile(r"(price|pricing|px|quote|quotation)(type|basis|convention|method)")
_OTHER_QUOTE = re.compile(r"\b(dirty|full|yield|yld|spread|discount|units?|upfront)\b")
_NO_AMOUNT = re.compile("yield|spread|price|change|duration|convexity|rating")
_PLAIN_CELL = re.compile(r"n|no|f|false|0(\.0*)?|fixed|bullet|no[nt]\b.*")
_PLAIN_REMARK = re.compile(
    r"in|of|per|p|a|pa|annum|year|100|par|face|mid|bid|ask|last|close|clean|dirty|full|date"
    r"|act|actual|30e?|36[05]f?|compound(ed|ing)|[dmy]{2,8}|local|ccy"
)


def note_unused(columns: Columns, kinds: Sequence[Kind], *, priced: bool) -> None:
    """List the headers that were not understood, and warn of those that might matter."""
    spare = {n: cells_at(columns, n) for n in spare_columns(columns)}
    if spare:
        columns.reading.use("unused columns", _listed(columns, list(spare)))
    notes = columns.reading.notes
    if not columns.wide:
        notes.extend(_missing_columns(columns, kinds, spare, priced))
    notes.extend(_unusable_columns(columns, kinds, spare))
    notes.extend(_idle_columns(columns, kinds))
    notes.extend(_ignored_remarks(columns))
    notes.extend(_ignored_headings(columns, kinds, priced))
    notes.extend(_ignored_numbers(columns, spare, priced))
    for position, cells in spare.items():
        if cells:
            header = columns.table.headers[position]
            notes.extend(_ignored_column(columns, kinds, header, cells, priced))
            notes.extend(_ignored_features(columns, position, cells))


def _missing_columns(
    columns: Columns, kinds: Sequence[Kind], spare: dict[int, list[str]], priced: bool
) -> Iterator[str]:
    """Warn if the coupon or the position may be under a header that is not known."""
    flag = columns.settings.flag("column")
    settled = _settled(columns)
    numeric = [n for n, cells in spare.items() if any(map(parse_number, cells[:CELLS_SAMPLED]))]
    names = _listed(columns, numeric)
    worded = {
        cell
        for kind, cell in zip(kinds, columns.cells("kind"), strict=True)
        if kind.family == "zero"
    }
    zeros = WORDS["family"]["zero"].split()
    guessed = [cell for cell in worded if not any(word in fold(cell) for word in zeros)]
    if not settled & {"coupon", "zero_yield"} and guessed and (numeric or any(guessed)):
        remedy = f"If one of {names} is, pass" if numeric else "Add one, or confirm it with"
        yield (
            f"no column is the coupon, so these are zero-coupon bonds. {remedy} {flag} "
            f"coupon={'HEADER' if numeric else ''}."
        )
    headers = {n: fold(columns.table.headers[n]) for n in numeric}
    unknown = [n for n, h in headers.items() if not (meaning(h) or _NO_AMOUNT.search(h))]
    if unknown and not priced and "position" not in settled:
        yield (
            f"no column is the position, so each is 1. If one of {_listed(columns, unknown)} is, "
            f"pass {flag} position=HEADER."
        )


def _unusable_columns(
    columns: Columns, kinds: Sequence[Kind], spare: dict[int, list[str]]
) -> Iterator[str]:
    """Warn of known columns with a value in a row that cannot use it."""
    for name in columns.positions:
        if not (idle := dict(KNOWN[name].idle)):
            continue
        neutral = ({"redemption": 100, "payout": 1, "factor": 1}.get(name, 0), None)
        telling = columns.parse(name, lambda cell, n=neutral: parse_number(cell) != n, False)  # type: ignore[misc]
        for kind, line, tells in zip(kinds, columns.table.lines, telling, strict=True):
            if tells and kind.family in idle:
                instead = _instead(columns, name, kind.family)
                yield f"{quoted(columns.header(name))} is not used, from line {line}: {instead}"
                break
    for position, cells in spare.items() if columns.wide else ():
        header = columns.table.headers[position]
        if cells and meaning(header) in {*QUOTES, "coupon", "position", "weight"} - _settled(
            columns
        ):
            yield f"{quoted(header)} is not used in a wide table. Give a row for each tenor."


def _instead(columns: Columns, name: str, family: str) -> str:
    """Say what is assumed in place of a column that a family cannot use, and what to do."""
    flag = columns.settings.flag
    return (
        f"{dict(KNOWN[name].idle)[family]}. Leave such rows out with {flag('where')}, or accept it "
        f"with {flag('column')} {name}=."
    )


def _idle_columns(columns: Columns, kinds: Sequence[Kind]) -> Iterator[str]:
    """Warn of known columns that these instruments have no use for."""
    families = {kind.family for kind in kinds}
    zeros = families == {"zero"} and "zero_yield" in columns
    if zeros and "frequency" in columns and not columns.settings.compounding:
        yield (
            f"{quoted(columns.header('frequency'))} is not used: zero yields are read as "
            f"semiannual. {columns.settings.flag('compounding')} sets that."
        )
    words, unit = split_header(columns.header("bid"))
    told = columns.settings.quote or unit or "spread" in words
    beside = "cds_spread" in columns or "upfront" in columns
    if "cds" in families and "coupon" in columns and "bid" in columns and not (told or beside):
        yield "a CDS's bid and ask are read as spreads. If they are not, pass --quote upfront."
    described = any(name in columns for name in ("kind", "price", "dirty_price", "yield"))
    if "bond" in families and "cds" not in families and "cds_spread" in columns and not described:
        yield (
            f"rows with a coupon are read as bonds, and {quoted(columns.header('cds_spread'))} is "
            "not used. If they are default swaps, pass --quote cds_spread."
        )


def _ignored_remarks(columns: Columns) -> Iterator[str]:
    """Warn of words in brackets that may give a number another meaning, as "Notional (lakh)"."""
    known: dict[str, Iterable[str]] = dict.fromkeys(YIELDS, COMPOUNDINGS)
    known |= {"position": MULTIPLES, "coupon": FREQUENCIES}
    for name in ("maturity", "position", "coupon", "bid", *QUOTES):
        for position in columns.positions.get(name, ()):
            header = columns.table.headers[position]
            understood = {*known.get(name, ()), *name.split("_")}
            understood |= {"spread", "yield", "price"} if name == "bid" else set()
            if not all(
                word in understood or _PLAIN_REMARK.fullmatch(word) for word in remarks(header)
            ):
                yield f"{quoted(header)} is read as {name}, whatever its brackets say."


def _ignored_headings(columns: Columns, kinds: Sequence[Kind], priced: bool) -> Iterator[str]:
    """Warn of words in a title or a heading that speak against how the rows were read."""
    families = {kind.family for kind in kinds}
    flag = columns.settings.flag("column")
    sized = "position" in columns and not priced
    doubts = {
        r"\bcds\b|default swap": (
            "bond" in families and "cds" not in families and "kind" not in columns,
            "the rows are read as bonds. If they are default swaps, add a column `kind`",
        ),
        r"\b(thousands|millions|billions|mm|mn|bn|000s)\b": (
            sized and not multiple(columns.header("position")),
            'positions are read as written. To scale them, add "(k)" or "(mm)" to their header',
        ),
        r"\bsold\b|\bshorts\b|\bshort (position|book)": (
            sized and not any(kind.side for kind in kinds),
            "positions have the signs that they are written with. Add a column `side`",
        ),
        r"\b(dirty|full) price": (
            priced and "bond" in families and "dirty_price" not in columns,
            f"prices are read as clean. If they are not, pass {flag} dirty_price=HEADER",
        ),
    }
    texts = [*columns.table.title.splitlines(), *(text for _, text in columns.table.headings)]
    for pattern, (applies, outcome) in doubts.items():
        if applies and (text := next((t for t in texts if re.search(pattern, fold(t))), None)):
            yield f"despite {quoted(text)}, {outcome}."


def _ignored_numbers(columns: Columns, spare: dict[int, list[str]], priced: bool) -> Iterator[str]:
    """Warn of a second size beside the position, and of units left apart."""
    for position, cells in spare.items():
        header = columns.table.headers[position]
        key = split_header(header)[0]
        numeric = any(map(parse_number, cells[:CELLS_SAMPLED]))
        sized = "position" in columns and not priced
        if sized and numeric and (meaning(header) == "position" or key == "units"):
            yield (
                f"the position is {quoted(columns.header('position'))} alone, and "
                f"{quoted(header)} is not used. For a bond it must be the face value held."
            )
        elif "unit" in key and cells and all(map(unit_named, cells)):
            yield f"{quoted(header)} is not used. Pass {columns.settings.flag('units')} NAME=UNIT."


def _ignored_column(
    columns: Columns, kinds: Sequence[Kind], header: str, cells: list[str], priced: bool
) -> Iterator[str]:
    """Warn of a column of terms, of features that cannot be priced, or of several currencies."""
    key = split_header(header)[0]
    settings = columns.settings
    where = f"Choose rows with {settings.flag('where')} HEADER=VALUE."
    families = {kind.family for kind in kinds}
    for name, known in KNOWN.items():
        # A second column for what no instrument can use is as bad as the first.
        unusable = set(known.of) <= dict(known.idle).keys()
        settled = name in (settings.column_headers if unusable else _settled(columns))
        if not (known.hint and families & set(known.of)) or settled:
            continue
        if (
            getattr(settings, name, None)
            or (priced and name == "side")
            or meaning(header) == "date"
        ):
            continue
        words = _TELLING_CELLS.get(name, ())
        by_cells = "rating" not in key and all(is_one_of(cell, words) for cell in cells)
        if by_cells or re.search(known.hint, key):
            if unusable:
                yield f"{quoted(header)} is not used: {_instead(columns, name, known.of[0])}"
            else:
                remedy = f"If it is the {name}, pass {settings.flag('column')} {name}=HEADER."
                yield f"{quoted(header)} is not used. {remedy}"
            return
    if re.search("currency|ccy|crncy|^curr?$", key) and len({fold(cell) for cell in cells}) > 1:
        yield f"{quoted(header)} holds several currencies, which are all taken as one. {where}"
        return
    if priced and "price" in columns and _QUOTE_TYPE.search(key):
        if other := next((cell for cell in cells if _OTHER_QUOTE.search(fold(cell))), None):
            yield (
                f"{quoted(header)} holds {quoted(other)}, which is not used: every "
                f"{quoted(columns.header('price'))} is read as a clean price. {where}"
            )
        return
    for cell in cells if _FEATURE_HEADER.search(key) else ():
        plain = _PLAIN_CELL.fullmatch(fold(cell))
        unity = re.search("factor|multiplier|size|ratio", key) and parse_number(cell) == (1, None)
        if not (plain or unity):
            yield (
                f"{quoted(header)} holds {quoted(cell)}, which is not used. If it is one of a "
                f"bond's terms, name it with {settings.flag('column')} NAME=HEADER. {where}"
            )
            return


def _ignored_features(columns: Columns, position: int, cells: list[str]) -> Iterator[str]:
    """Warn of a column that says that a bond has a feature for which its row has no terms."""
    header = columns.table.headers[position]
    key = split_header(header)[0]
    flagged = [name for name, pattern in _FLAG_HEADERS.items() if re.search(pattern, key)]
    if not flagged and len(cells) > CELLS_SAMPLED:
        return

    def named(cell: str) -> list[str]:
        return [] if _PLAIN_CELL.fullmatch(fold(cell)) else flagged or features_named(cell)

    for row, feature in unmet_features(columns, position, {cell: named(cell) for cell in cells}):
        terms = " or ".join(f"`{name}`" for name in FEATURES[feature].columns[:2])
        yield (
            f"{quoted(header)} holds {quoted(columns.table.rows[row][position])} on line "
            f"{columns.table.lines[row]}, which is not used: the bond is priced as if it were not "
            f"{feature}. {f'Give {terms}, or choose' if terms else 'Choose'} rows with "
            f"{columns.settings.flag('where')} HEADER=VALUE."
        )
        return


def _settled(columns: Columns) -> set[str]:
    """Return the columns that were found, or that --column says to do without."""
    return {*columns.positions, *columns.settings.column_headers}


def _listed(columns: Columns, positions: list[int]) -> str:
    return ", ".join(quoted(columns.table.headers[n]) for n in positions[:12])
