"""A loan's standing: its grade as one of the cycle's ratings, and what its status says."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsjax.errors import InputError
from rsjax.io.loans.rows import Rows
from rsjax.io.reading import list_cells, quoted
from rsjax.io.settings import ReadSettings, SecondTableSettings
from rsjax.io.tables.table import read_table
from rsjax.market.conventions import YES_OR_NO
from rsjax.text.numbers import fold, is_missing

UNRATED = -1
NOT_RATED = ("nr", "not rated", "unrated")
DEFAULTS = ("default", "defaulted", "d", "sd")
_NUMBERED_DEFAULT = re.compile(r"[\d\W]*default(ed)?[\d\W]*")  # "6-Default"

STAGE_2_DAYS = 30
STAGE_3_DAYS = 90
"""A loan that is more than so many days past due is in that stage."""

CLOSED = {
    "repaid": r"(fully |pre|re)?paid( off| in full)?|closed|matured|redeemed|settled",
    "written off": r"(charged?|writ(e|ten)) ?off",
    "sold or cancelled": r"sold|cancell?ed",
}
STAGES = {
    1: r"current|performing|active|open|live|issued|(in )?grace( period)?|up to date|normal",
    2: r"late|delinquent|past due|overdue|(in )?arrears|watch ?(list)?|forb(orne|earance)"
    r"|restructured|under ?performing",
    3: r"(in )?default(ed)?|non ?(performing|accrual)|np[le]|(credit )?impaired|bankrupt(cy)?"
    r"|(in )?(foreclosure|collections?)",
}
FLAGS = {"watch_list": 2, "forborne": 2, "defaulted": 3}
"""The columns of yes or no, and the least stage of a loan that has a yes."""

_DAYS_LATE = re.compile(
    r"(?:(?:late|delinquent|past due|overdue) )?(\d+)(?: (?:to )?(\d+))?(\+)? ?(?:days?|dpd)"
    r"(?: (?:late|delinquent|past due|overdue))?"
)


class Status(NamedTuple):
    """What a status says: the reason in `CLOSED`, counted from 1, or the least and most stage."""

    closed: int = 0
    least: int = 1
    most: int = 1


def read_status(cell: str) -> Status:
    """Read a status such as "Fully Paid", "Current" or "Late (31-120 days)"."""
    words = " ".join(re.findall(r"[^\W_]+\+?", fold(cell).rpartition(":")[2]))
    for number, pattern in enumerate(CLOSED.values(), 1):
        if re.fullmatch(pattern, words):
            return Status(closed=number)
    for stage, pattern in STAGES.items():
        if re.fullmatch(pattern, words):
            return Status(0, stage, stage)
    if match := _DAYS_LATE.fullmatch(words):
        # "90+" and "30-59" name buckets, nearly all of whose loans are beyond the first day.
        least = int(match[1]) + bool(match[2] or match[3])
        most = np.inf if match[3] else int(match[2] or match[1])
        return Status(0, *stage_by_days(np.array([least, most])).tolist())
    raise InputError(
        f"status is {quoted(cell)}, which is unknown. Write current, late (31-60 days), default, "
        "repaid or written off, or do without the column: --column status=."
    )


def stage_by_days(days: np.ndarray) -> np.ndarray:
    """Return the stage that so many days past due give."""
    return 1 + (days > STAGE_2_DAYS).astype(int) + (days > STAGE_3_DAYS)


def stage_by_flags(rows: Rows) -> np.ndarray:
    """Return the stage that the columns in `FLAGS` give each loan."""
    stages = np.ones(len(rows), int)
    for name in filter(rows.__contains__, FLAGS):
        coded = rows.coded(name)
        answers = [False if is_missing(cell) else YES_OR_NO.get(fold(cell)) for cell in coded.cells]
        complaint = f"is not yes or no. Mend it, or do without the column: --column {name}=."
        rows.refuse(name, coded.spread([answer is None for answer in answers], bool), complaint)
        stages = np.maximum(stages, FLAGS[name] * coded.spread([*map(bool, answers)], int))
    return stages


def read_grades(given: str, ratings: Sequence[str], settings: ReadSettings) -> dict[str, int]:
    """Read --grades, which is pairs such as A=BBB,B=BB, or a table of two columns.

    The result has each grade's place among the ratings, after which comes default.
    """
    places = _places(ratings)
    if "=" in given and not Path(given).is_file():
        pairs = [entry.partition("=")[::2] for entry in given.split(",") if entry.strip()]
    else:
        own = SecondTableSettings(encoding=settings.encoding)
        table = read_table(given, own, lambda cells: sum(map(bool, cells)) > 1)
        filled = [index for index, header in enumerate(table.headers) if header]
        pairs = [(row[filled[0]], row[filled[1]]) for row in (table.headers, *table.rows)]
        if fold(pairs[0][1]) not in places:
            del pairs[0]  # It is a header.
    grades: dict[str, int] = {}
    for grade, rating in pairs:
        if (place := places.get(fold(rating))) is None:
            raise InputError(
                f"--grades maps {quoted(grade)} to {quoted(rating)}. Write GRADE=RATING, with one "
                f"of the cycle's ratings: {', '.join(ratings)} or default."
            )
        if grades.setdefault(fold(grade), place) != place:
            raise InputError(f"--grades maps {quoted(grade)} to two ratings. Keep one.")
    return grades


def read_ratings(
    rows: Rows, name: str, ratings: Sequence[str], grades: Mapping[str, int] | None
) -> np.ndarray:
    """Return each loan's place among the ratings and default, or `UNRATED` if its cell is blank.

    With `grades`, each cell must be one of those, since a lender's A is not an agency's. But if
    they only say which grades are in default, the others are the cycle's ratings.
    """
    if name not in rows:
        return np.full(len(rows), UNRATED)
    places = {**(grades or {})}
    is_mapped = any(number != len(ratings) for number in places.values())
    if not is_mapped:
        places = _places(ratings) | places

    def place(cell: str) -> int | None:
        grade = fold(cell)
        if grade not in places and _NUMBERED_DEFAULT.fullmatch(grade):
            return len(ratings)
        if grade not in places and not is_mapped and grade.rstrip("+-") in places:
            rows.reading.use("notches", "a rating's + or - is dropped")
            grade = grade.rstrip("+-")
        return places.get(grade, UNRATED if is_missing(cell) or grade in NOT_RATED else None)

    coded = rows.coded(name)
    found = [*map(place, coded.cells)]
    header = quoted(rows.header(name))
    if unknown := sorted(cell for cell, n in zip(coded.cells, found, strict=True) if n is None):
        problem = "--grades lacks. Add them, each with one of"
        if not is_mapped:
            problem = (
                "the cycle lacks. A lender's grades are not an agency's, even where they share a "
                "letter. So map every grade, with --grades GRADE=RATING,... or --grades FILE, to "
                "one of"
            )
        raise rows.reading.error(
            f"{header} holds {list_cells(unknown)}, which {problem} "
            f"{', '.join(ratings)} or default."
        )
    if not is_mapped:
        are_letters = max(map(len, coded.cells), default=0) == 1 < max(map(len, ratings))
        if are_letters and "grade" in fold(header):
            rows.reading.note(
                f"{header} is read as the cycle's ratings. If these are a lender's own grades, map "
                "them with --grades."
            )
        if any(cell in ("D", "d") and place(cell) == len(ratings) for cell in coded.cells):
            rows.reading.use("ratings", "D is default")
    return coded.spread(found, int)


def _places(ratings: Sequence[str]) -> dict[str, int]:
    """Return each name's place. A name such as "CCC/C" is also known by its first part."""
    parts = {fold(part): n for n, name in enumerate(ratings) for part in name.split("/")[:1]}
    own = {fold(name): n for n, name in enumerate(ratings)}
    return dict.fromkeys(DEFAULTS, len(ratings)) | parts | own
