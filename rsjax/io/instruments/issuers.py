"""Tables of a pool's issuers: the exposure to each, its loss on default, and its credit risk."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsjax.errors import InputError
from rsjax.io import headers
from rsjax.io.columns.notation import Notation
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.io.instruments.families import RECOVERY_COLUMNS, recovery_rates
from rsjax.io.known_columns import MULTIPLIERS, OBLIGOR
from rsjax.io.reading import Reading, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.by_layout import read_checked_table, read_with_layout, without_ignored
from rsjax.io.tables.non_data_rows import without_total
from rsjax.io.tables.table import NoHeaderError, Source, filter_rows
from rsjax.model.portfolio import MOST_ISSUERS
from rsjax.text.numbers import CURRENCY, fold, parse_number

SYNONYMS = {
    "id": f"{OBLIGOR}|(loan|facility)(name|id|no|number)?",
    "position": "(current|loan|principal|total|gross)?"
    "(exposure(atdefault)?|ead|balance|outstanding|drawn){1,2}(amount|amt|principal)?"
    f"({CURRENCY})?",
    "scale": "(hazard)?scale|multiplier",
    "default_probability": "pd|(probabilityof)?default|defaultprob(ability)?",
    "cds_spread": "(cds|par)?(spread|cds)s?(mid)?",
}
AS_FOR_INSTRUMENTS = ("id", "position", "weight", *RECOVERY_COLUMNS)
"""The columns that mean what they do in a table of instruments."""

USUAL_TENORS = {"cds_spread": 5.0, "default_probability": 1.0}
RISKS = ("scale", *USUAL_TENORS)


@dataclass(frozen=True)
class Issuers:
    """A pool's issuers. A field for which the table has no column is None.

    Attributes:
        hazard: The hazard rates, issuers × regimes.
        risk: Which of `RISKS` the table gives in place of hazard rates.
        levels: Each issuer's value of that measure.
        tenor: The years to which a spread or a default probability refers.
    """

    names: tuple[str, ...]
    notional: np.ndarray | None
    loss: np.ndarray | None
    hazard: np.ndarray | None
    risk: str | None
    levels: np.ndarray | None
    tenor: float
    lines: Sequence[int]
    reading: Reading


def read_issuers(source: Source, regimes: Sequence[str], settings: ReadSettings) -> Issuers:
    """Read a table of issuers. Every row counts, so a gap in a column that is used is refused."""
    found = parse_issuers(source, regimes, settings)
    found.reading.warn()
    return found


def parse_issuers(source: Source, regimes: Sequence[str] | None, settings: ReadSettings) -> Issuers:
    """Read issuers, and leave the doubts and notes in their `reading`.

    If `regimes` is None, columns of hazards are accepted whichever regimes they name.
    """
    columns = read_with_layout("issuers", settings, lambda own: _columns(source, regimes, own))
    reading = columns.reading
    if not 0 < len(columns) <= MOST_ISSUERS:
        raise reading.error(f"it has {len(columns):,} issuers. Give from 1 to {MOST_ISSUERS:,}.")
    for name in columns.indices.keys() - {"id"}:
        columns.require(name, columns.filled(name), "is missing. Fill it, or remove the row.")
    risks = [name for name in RISKS if name in columns]
    hazards = [name for name in columns.indices if name.startswith("hazard_")]
    if regimes is not None:
        hazards = [f"hazard_{number}" for number in range(len(regimes))]
    given = [name for name in hazards if name in columns]
    if len(risks) + bool(given) > 1:
        first, second = [*risks, *given][:2]
        raise reading.error(
            f"{quoted(columns.header(first))} and {quoted(columns.header(second))} both say how "
            f"risky an issuer is. Drop one from the table, or with --column {first}=."
        )
    if given and given != hazards:
        raise reading.error(f"it has a hazard for some regimes only. Give {', '.join(hazards)}.")
    risk = next(iter(risks), None)
    stated = headers.header_tenor(columns.header(risk)) if risk else None
    tenor = stated[1] if stated else USUAL_TENORS.get(risk or "", 0.0)
    if risk in USUAL_TENORS:
        reading.use(risk.replace("_", " "), f"at {tenor:g}Y")
    loss = 1 - recovery_rates(columns)
    for name in filter(columns.__contains__, RECOVERY_COLUMNS):
        columns.require(name, ~np.isnan(loss), "is not a rate. Give one from 0 to 100 %.")
    names = zip(columns.cells("id"), columns.table.lines, strict=True)
    rows = Issuers(
        names=tuple(cell or f"line {line}" for cell, line in names),
        notional=_notionals(columns),
        loss=None if np.isnan(loss).all() else loss,
        hazard=np.column_stack([read_amounts(columns, name) for name in given]) if given else None,
        risk=risk,
        levels=read_amounts(columns, risk) if risk else None,
        tenor=tenor,
        lines=columns.table.lines,
        reading=reading,
    )
    return _by_issuer(rows)


def _by_issuer(rows: Issuers) -> Issuers:
    """Merge the rows that share a name and a risk, since one borrower's loans default together."""
    risks = [np.zeros(len(rows.names)), rows.levels, rows.hazard]
    table = np.column_stack([risk for risk in risks if risk is not None])
    numbers: dict[tuple, int] = {}
    keys = zip(map(fold, rows.names), map(tuple, table), strict=True)
    issuer = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    first = np.unique(issuer, return_index=True)[1]
    names = tuple(rows.names[row] for row in first)
    name, count = Counter(map(fold, names)).most_common(1)[0]
    name = next(own for own in names if fold(own) == name)
    if count > 1:
        rows.reading.note(
            f"{quoted(name)} has rows of {count} different risks, which default apart. If they are "
            "one issuer, give them all the same."
        )
    if len(names) == len(issuer):
        return rows
    rows.reading.use("issuers", f"{len(issuer):,} rows come to {len(names):,}, joined by name")
    sizes = np.ones(len(issuer)) if rows.notional is None else rows.notional
    notional = np.bincount(issuer, sizes)
    loss = None
    if rows.loss is not None:
        # Average the differences from the first row, so that equal losses stay exactly equal.
        excess = np.bincount(issuer, sizes * (rows.loss - rows.loss[first][issuer]))
        loss = rows.loss[first] + excess / np.where(notional > 0, notional, 1)
    return replace(
        rows,
        names=names,
        notional=notional,
        loss=loss,
        hazard=None if rows.hazard is None else rows.hazard[first],
        levels=None if rows.levels is None else rows.levels[first],
        lines=[rows.lines[row] for row in first],
    )


def _columns(source: Source, regimes: Sequence[str] | None, settings: ReadSettings) -> Columns:
    named = {header: name for name, header in settings.column_headers.items() if header}
    dropped = {name for name, header in settings.column_headers.items() if not header}

    def meaning(header: str) -> str | None:
        found = _meaning(header, regimes)
        # A layout cannot list the hazards' headers, because they depend on the model's regimes.
        guessed = not settings.active_layout or str(found).startswith("hazard_")
        return named.get(header) or (found if guessed else None)

    try:
        table = read_checked_table(source, settings, lambda cells: any(map(meaning, cells)))
    except NoHeaderError as error:
        raise InputError(
            f"{error} A table of issuers has columns such as name, notional, recovery and spread."
        ) from None
    table = without_ignored(filter_rows(without_total(table), settings), settings)
    indices: dict[str, tuple[int, ...]] = {}
    unknown = []
    for index, header in enumerate(table.headers):
        name = meaning(header)
        if name is None:
            unknown += [header] if header else []
        elif name not in dropped and (header in named or name not in named.values()):
            indices[name] = (*indices.get(name, ()), index)
    # A column of words, such as a sector, cannot change a result.
    unknown = [
        h for h in unknown if any(map(parse_number, set(table.column(table.headers.index(h)))))
    ]
    table.reading.suspect_columns = dict.fromkeys(unknown, "")
    if unknown:
        table.reading.note(
            f"{list_cells(unknown)} cannot be used. An issuer has a name, a notional, a recovery "
            "or a loss, and a spread, a pd, a scale or hazard_0 and so on. Change the header, or "
            "save a layout with rsjax inspect --as issuers --column NAME=HEADER --save-layout."
        )
    # Of several identifiers, prefer the borrower's to the loan's.
    if "id" in indices:
        keys = {index: headers.split_header(table.headers[index])[0] for index in indices["id"]}
        indices["id"] = (max(keys, key=lambda index: bool(re.fullmatch(OBLIGOR, keys[index]))),)
    own = {name: table.headers[found[0]] for name, found in indices.items()}
    table.reading.column_headers |= {
        name: h for name, h in own.items() if not name.startswith("hazard_")
    }
    columns = Columns(table, Notation(table, settings, indices), settings, indices)
    columns.notation.record_decimal_mark()
    columns.record_headers()
    return columns


def _meaning(header: str, regimes: Sequence[str] | None) -> str | None:
    tenor = headers.header_tenor(header)
    key = tenor[0] if tenor else headers.split_header(header)[0]
    if hazard := hazard_column(key, regimes or ()):
        return hazard
    for name, pattern in SYNONYMS.items():
        if re.fullmatch(pattern, key):
            return name
    if regimes is None and (match := re.fullmatch("hazard(.+)", key)):
        return f"hazard_{match[1]}"
    known = headers.meaning(header)
    return known if known in AS_FOR_INSTRUMENTS else None


def hazard_column(key: str, regimes: Sequence[str]) -> str | None:
    """Return "hazard_0" and so on, if a header's letters and digits name a regime's hazard."""
    for number, regime in enumerate(regimes):
        if key in (f"hazard{number}", "hazard" + "".join(filter(str.isalnum, fold(regime)))):
            return f"hazard_{number}"
    return None


def _notionals(columns: Columns) -> np.ndarray | None:
    name = next(filter(columns.__contains__, ("position", "weight")), None)
    if name is None:
        return None
    sizes = columns.with_units(name, ("currency", "percent"), may_be_large=True)[0]
    columns.require(name, ~(sizes < 0), "is negative. A pool holds no short positions.")
    if word := headers.multiplier_word(columns.header(name)):
        columns.reading.use("notionals", f"times {MULTIPLIERS[word]:,.0f}")
    return sizes * MULTIPLIERS.get(word or "", 1)


def read_amounts(columns: Columns, name: str) -> np.ndarray:
    """Read a scale or a rate. A probability or a hazard with no unit is a decimal, up to 0.25."""
    if name == "scale":
        values = columns.with_units(name, (), may_be_large=False)[0]
    elif name == "cds_spread":
        values = read_rates(columns, name, name)
    else:
        values = read_rates(columns, name, "default_probability")
        is_uncertain = name.startswith("hazard") | ~(values >= 1)
        columns.require(name, is_uncertain, "is certain. Leave out issuers that have defaulted.")
    columns.require(name, ~(values < 0), "is negative. Give 0 or more.")
    return values
