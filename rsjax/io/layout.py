"""Layout files: how a table was read, saved as TOML so that later files are read the same way."""

import tomllib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from rsjax.errors import InputError, check_choice, shown
from rsjax.io.known_columns import QUOTES, UNIT_TOPICS
from rsjax.io.reading import Reading, list_cells
from rsjax.io.tables.delimited import read_text
from rsjax.io.tables.writing import atomic_path
from rsjax.market.conventions import (
    COMPOUNDINGS,
    DAY_COUNTS,
    FREQUENCIES,
    FREQUENCY_NAMES,
    YES_OR_NO,
)
from rsjax.text.dates import TENOR_UNITS, is_date
from rsjax.text.numbers import SCALES, UNIT_WORDS
from rsjax.text.words import choose

FORMAT = 1
MAX_LAYOUT_BYTES = 1_000_000
BOOK_ROLES = ("quotes", "instruments", "history")
"""The roles of a table of instruments. A layout saved for one of them serves all three."""

ROLES = (*BOOK_ROLES, "curve", "transitions", "issuers", "scenarios")

FLAGS = {
    **dict.fromkeys(
        ("quote", "tenor", "calendar", "recovery", "decimal", "encoding", "sheet"), str
    ),
    **dict.fromkeys(("ex_dividend", "settlement_days"), int),
    **dict.fromkeys(("month_end", "standard_cds"), bool),
}
"""The conventions that act as the flag of the same name, with their types."""

UNITS = {**{unit: unit for unit in SCALES}, **UNIT_WORDS}
RESOLVED: dict[str, Mapping[str, Any]] = {
    **{f"{kind}frequency": FREQUENCIES for kind in ("", "floating_", "cds_", "par_")},
    **{f"{kind}day_count": DAY_COUNTS for kind in ("", "floating_", "cds_", "rate_")},
    **dict.fromkeys(("compounding", "zero_compounding"), COMPOUNDINGS),
    **dict.fromkeys(("day_first", "joined_day_first"), YES_OR_NO),
    "values": {name: name for name in QUOTES},
    "maturity_unit": {unit: unit for unit in TENOR_UNITS},
    "amounts_per": {"100": "100", "bond": "bond"},
    "accrued_per": {"100": "100", "position": "position"},
}
"""The conventions that `Reading.resolve` takes from a layout, with their choices."""

_KEYS = {"layout": int, "role": str, "columns": dict, "units": dict, "conventions": dict}
_KEYS |= dict.fromkeys(("headers", "joined", "ignored", "where"), list)
_FILE_COMMENT = (
    "# How rsjax reads a table, from rsjax inspect --save-layout. Pass it as --layout.\n"
)


@dataclass(frozen=True)
class Layout:
    """A layout file's contents.

    Attributes:
        headers: The table's headers, and then those of each table that is joined to it.
        columns: The header of each known column. An empty one means that the table has none.
        ignored: Headers that are neither read nor warned of.
        flags: The values of the conventions in `FLAGS`.
        resolved: The values of the conventions in `RESOLVED`, and the units.
    """

    path: str
    role: str
    headers: Sequence[Sequence[str]]
    columns: Mapping[str, str]
    ignored: Sequence[str]
    where: Sequence[str]
    flags: Mapping[str, Any]
    resolved: Mapping[str, Any]

    def serves(self, role: str) -> bool:
        """Tell whether this layout applies to tables in this role."""
        return role == self.role or {role, self.role} <= {*BOOK_ROLES}

    def changes(self, headers: Sequence[Sequence[str]]) -> str:
        """Say how the headers of a table, and of any joined to it, differ from the layout's."""
        for number, found in enumerate(headers):
            saved = self.headers[number] if number < len(self.headers) else ()
            # A table with a column for each date has new dates every day.
            before = [header for header in saved if not is_date(header)]
            now = [header for header in found if not is_date(header)]
            differences = []
            if lost := list_cells(Counter(before) - Counter(now)):
                differences.append(f"lacks {lost}")
            if new := list_cells(Counter(now) - Counter(before)):
                differences.append(f"has {new}")
            if differences:
                return " and ".join(differences)
            # Only their order tells repeated headers apart.
            if before != now and len(set(now)) < len(now):
                return "has its repeated headers in another order"
        return ""


def load_layout(path: str | Path) -> Layout:
    """Read and check a layout file."""
    text = read_text(path, limit=MAX_LAYOUT_BYTES)[0]
    try:
        return _interpret(str(path), tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        fault = error if isinstance(error, InputError) else f"this is not valid TOML: {error}."
        raise InputError(
            f"{path}: {fault} Mend the layout, or write it with rsjax inspect --save-layout."
        ) from None


def save_layout(path: str | Path, role: str, reading: Reading) -> list[str]:
    """Write how a table was read. Return the suspect columns, which the layout now ignores."""
    written = {header for row in reading.headers for header in row}
    ignored = dict.fromkeys([*reading.ignored, *reading.suspect_columns])
    resolved = {topic: value for topic, value in reading.resolved.items() if value is not None}
    resolved |= {
        topic: FREQUENCY_NAMES[count]
        for topic, count in resolved.items()
        if topic.endswith("frequency")
    }
    document = {
        "layout": FORMAT,
        "role": role,
        "headers": reading.headers[0],
        "joined": reading.headers[1:],
        "ignored": [header for header in ignored if header in written],
        "where": resolved.pop("where", []),
        "columns": {
            name: header
            for name, header in reading.column_headers.items()
            if not header or (header in written and header not in ignored)
        },
        "units": {name: resolved.pop(t) for t, name in UNIT_TOPICS.items() if t in resolved},
        "conventions": {
            topic: resolved[topic] for topic in (*FLAGS, *RESOLVED) if topic in resolved
        },
    }
    text = tomli_w.dumps({key: entry for key, entry in document.items() if entry != []})
    with atomic_path(path) as temporary:
        temporary.write_text(_FILE_COMMENT + text, encoding="utf-8", newline="\n")
    return [header for header in reading.suspect_columns if header in written]


def _interpret(path: str, document: dict[str, Any]) -> Layout:
    """Check the keys and types of a parsed layout file, and return its `Layout`."""
    if document.get("layout") != FORMAT or not document.get("headers"):
        raise InputError(f"it lacks the line layout = {FORMAT} or the headers of its table.")
    for key, entry in document.items():
        check_choice("a key", key, _KEYS)
        _check_type(key, entry, _KEYS[key])
    check_choice("role", document.get("role"), ROLES)
    columns = document.get("columns", {})
    headers = [document["headers"], *document.get("joined", ())]
    ignored = document.get("ignored", [])
    where = document.get("where", [])
    for texts in (*headers, [*columns.values()], ignored, where):
        _check_type("a list of headers", texts, list)
        for text in texts:
            _check_type("a header", text, str)
    for header in [*filter(None, columns.values()), *ignored]:
        check_choice("a header", header, [own for row in headers for own in row])
    flags = {}
    resolved = {}
    for name, unit in document.get("units", {}).items():
        check_choice("a name in [units]", name, UNIT_TOPICS.values())
        resolved[f"unit of {name}"] = choose(f"{name} in [units]", unit, UNITS)
    for topic, value in document.get("conventions", {}).items():
        check_choice("a name in [conventions]", topic, [*FLAGS, *RESOLVED])
        if topic in FLAGS:
            _check_type(topic, value, FLAGS[topic])
            flags[topic] = value
        else:
            resolved[topic] = choose(topic, value, RESOLVED[topic])
    return Layout(path, document["role"], headers, columns, ignored, where, flags, resolved)


def _check_type(name: str, entry: Any, kind: type) -> None:
    words = {str: "text", int: "a count", bool: "true or false", list: "a list", dict: "a table"}
    if type(entry) is not kind:
        raise InputError(f"{name} is {shown(entry)}, but must be {words[kind]}.")
