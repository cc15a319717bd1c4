"""Tables of the obligors in each period and rating, and of those of them that defaulted.

Each number has three labels: a period, a rating and a measure. A label stands in a column of its
own or in the number's header, so long and wide tables are read by one rule.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsjax.calibration.ratings import is_withdrawn
from rsjax.errors import InputError
from rsjax.io.headers import split_header
from rsjax.io.reading import Reading, Skipped, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.by_layout import without_ignored
from rsjax.io.tables.table import NoHeaderError, Source, Table, filter_rows, read_table
from rsjax.text.dates import day_comes_first
from rsjax.text.numbers import SCALES, decimal_mark, fold, is_missing, parse_number
from rsjax.text.periods import Period, parse_period
from rsjax.text.ratings import rank

LABELS = {
    "period": "(cohort|calendar|fiscal|financial|reporting|observation)?(year|yr|period)|[fc]y"
    "|(cohort|asof|start|end)?date|time|cohort",
    "part": "quarter|qtr|half|month",
    "rating": r"\w*(rating|grade)(class|category)?|class|category",
    "measure": "measure|variable|item|series|statistic|metric|type",
}
"""Patterns for the headers of the columns of labels. A part of the year may stand by itself."""

_OBLIGORS = "obligors?|issuers?|firms|companies|borrowers|accounts|loans|at.?risk|cohort.?size"
MEASURES = {
    "default_rate": r"default.?(?:rates?|frequency)|(?<![a-z])(?:pd|o?dr)(?![a-z])",
    "defaults": "default(?:ed|ers|s)?",
    "obligors": f"{_OBLIGORS}|^n$",
}
"""Patterns for the words that say what a number is. The first that is found counts."""

_FILLERS = r"(?<![a-z])(?:number|num|no|n|of|count|rated|in|pct|percent|bps?)(?![a-z])|[#%]"
_MEASURE_WORDS = re.compile(rf"[-_.]?(?:{'|'.join(MEASURES.values())}|{_FILLERS})[-_.]?", re.I)
_SUMMARY = re.compile(r"(grand |sub-? ?)?totals?\b.*|all( rat\w+)?|sum|average|mean|median|overall")
_BROAD_GRADE = re.compile(r"(inv(estment)?|spec(ulative)?)\W*grade|ig|sg|hy|high.yield")

FORMS = (
    "Give the columns year, rating, obligors and defaults, or a year and two columns for each "
    'rating, such as "BB obligors" and "BB defaults". --column NAME=HEADER names a column.'
)
ONE_RATING = "all"


class DefaultCounts(NamedTuple):
    """Counts as consecutive periods × ratings, with NaN where the table has none.

    Attributes:
        periods: Each one's label as it was written, or "" if the table lacks it.
        start, period: The year in which the first period begins, and the length of each in years.
    """

    obligors: np.ndarray
    defaults: np.ndarray
    ratings: tuple[str, ...]
    periods: tuple[str, ...]
    start: float
    period: float
    reading: Reading


class Entry(NamedTuple):
    """A cell with its labels, its line, and the unit in its header."""

    period: str
    rating: str
    measure: str
    cell: str
    line: int
    unit: str | None


def parse_default_counts(source: Source, settings: ReadSettings) -> DefaultCounts:
    """Read the counts, and leave any notes in the record of the reading."""
    named = {fold(header) for header in settings.column_headers.values()} - {""}

    def is_header(cells: Sequence[str]) -> bool:
        known = (_label_in(cell) or fold(cell) in named for cell in cells)
        return sum(map(bool, cells)) > 1 and (
            any(known) or sum(map(bool, map(_measure, cells))) > 1
        )

    try:
        table = read_table(source, settings, is_header)
    except NoHeaderError as error:
        raise InputError(f"{error} {FORMS}") from None
    table = without_ignored(filter_rows(table, settings), settings)
    entries = _without_totals([*_entries(table, settings)], table.reading)
    rows, periods, start, months = _timeline(entries, settings, table.reading)
    ratings = _in_order(entries)
    columns = {fold(rating): column for column, rating in enumerate(ratings)}
    places = [(rows[entry.period], columns[fold(entry.rating)]) for entry in entries]
    values = _numbers(entries, settings, table.reading)
    shape = (len(periods), len(ratings))
    obligors, defaults = _counts(entries, places, values, shape, table.reading)
    held = np.nansum(obligors, axis=0) > 0
    if not held.any():
        raise table.reading.error(f"no period has both obligors and defaults. {FORMS}")
    if not held.all():
        table.reading.note(f"{list_cells(np.array(ratings)[~held])} has no counts, and is dropped.")
    is_counted = ~np.isnan(obligors)
    if (rare := held & (2 * is_counted.sum(axis=0) < is_counted.any(axis=1).sum())).any():
        names = list_cells(np.array(ratings)[rare])
        table.reading.note(f"{names} has counts in few of the periods. Check its spelling.")
    table.reading.use("periods", f"{months} months each, from {periods[0]} to {periods[-1]}")
    kept = tuple(np.array(ratings)[held].tolist())
    timing = (periods, start, months / 12)
    return DefaultCounts(obligors[:, held], defaults[:, held], kept, *timing, table.reading)


def _label_in(header: str) -> str | None:
    """Return the kind of label that a column with this header holds."""
    words = split_header(header)[0]
    if (_BROAD_GRADE.search(fold(header)) and "grade" in words) or _measure(header):
        return None
    return next((name for name, pattern in LABELS.items() if re.fullmatch(pattern, words)), None)


def _measure(text: str) -> str | None:
    """Return what a header or a label says that its numbers are."""
    found = next((name for name, words in MEASURES.items() if re.search(words, text, re.I)), None)
    is_share = "%" in text or split_header(text)[1] in SCALES
    return "default_rate" if found == "defaults" and is_share else found


def _rest_of(header: str) -> str:
    """Return a header without the words for its measure: "BB+ defaults" gives "BB+"."""
    rest = re.sub(r"\(\s*\)|\s-\s", " ", _MEASURE_WORDS.sub(" ", header))
    return rest.strip(" _:,.()[]")


def _entries(table: Table, settings: ReadSettings) -> Iterator[Entry]:
    """Yield each cell that is not a label, with its labels."""
    given = {n: table.require(h, "--column") for n, h in settings.column_headers.items() if h}
    if unknown := sorted(given.keys() - {*LABELS, *MEASURES}):
        raise InputError(
            f"--column names {unknown[0]}, which a table of defaults does not have. Name period, "
            "rating, obligors, defaults or default_rate."
        )
    found = {_label_in(h): n for n, h in reversed([*enumerate(table.headers)]) if h}
    labels = {name: n for name, n in found.items() if name and n not in given.values()}
    labels |= {name: n for name, n in given.items() if name in LABELS}
    if "measure" in labels and not any(map(_measure, table.column(labels["measure"]))):
        del labels["measure"]
    if "period" not in labels and "part" in labels:
        labels["period"] = labels.pop("part")
    numbers = _number_columns(table, labels, given)
    reasons = [_why_skipped(row, labels, numbers) for row in table.rows]
    table = table.skip(reasons)
    for line, row in zip(table.lines, table.rows, strict=True):
        own = {name: row[n] for name, n in labels.items()}
        if "part" in own and len(own["period"]) == 4 and own["part"]:
            letter = fold(table.headers[labels["part"]])[0].upper() * own["part"].isdecimal()
            own["period"] += f" {letter}{own['part']}"
        for n, (measure, rest) in numbers.items():
            said = own.get("measure", table.headers[n])
            if measure := measure or _measure(said) or "":
                period = own.get("period", rest)
                rating = own.get("rating", rest if "period" in own and rest else ONE_RATING)
                unit = "percent" if "%" in said else split_header(said)[1]
                yield Entry(period, rating.rstrip("."), measure, row[n], line, unit)


def _number_columns(
    table: Table, labels: dict[str, int], given: dict[str, int]
) -> dict[int, tuple[str | None, str]]:
    """Return the measure in the header of each column of numbers, and its period or rating."""
    columns: dict[int, tuple[str | None, str]] = {}
    unused = []
    for n, header in enumerate(table.headers):
        measure, rest = _measure(header), _rest_of(header)
        if not header or n in labels.values() or n in given.values():
            continue
        if "period" in labels and "rating" in labels and _SUMMARY.fullmatch(fold(rest)):
            rest = ""
        is_extra = bool(rest) and "period" in labels and "rating" in labels
        if (measure or "measure" in labels) and measure not in given and not is_extra:
            columns[n] = (measure, rest)
        elif any(map(parse_number, table.column(n))):
            unused.append(header)
    columns |= {n: (name, "") for name, n in given.items() if name in MEASURES}
    if not columns or not ("period" in labels or all(rest for _, rest in columns.values())):
        lacking = "the periods" if columns else "obligors or defaults"
        raise table.reading.error(f"no column of {table.listed()} holds {lacking}. {FORMS}")
    if unused:
        table.reading.note(f"the numbers under {list_cells(unused)} are not used.")
    return columns


def _why_skipped(row: Sequence[str], labels: dict[str, int], numbers: Sequence[int] | dict) -> str:
    if not any(re.search(r"\d", row[n]) for n in numbers):
        return "no counts"
    if "measure" in labels and not _measure(row[labels["measure"]]):
        return "neither obligors nor defaults"
    return ""


def _without_totals(entries: list[Entry], reading: Reading) -> list[Entry]:
    """Leave out sums over periods or over ratings, which would count obligors twice."""
    ratings = {fold(entry.rating) for entry in entries}
    extra = set[str]()
    for pattern in (_SUMMARY, _BROAD_GRADE):
        matching = {rating for rating in ratings if pattern.fullmatch(rating)}
        extra |= matching if ratings - extra - matching - {""} else set()
    extra |= {rating for rating in ratings if is_withdrawn(rating)}

    def is_total(entry: Entry) -> bool:
        is_span = re.fullmatch(r"\d{4} ?(-|to) ?\d{4}", fold(entry.period))
        return bool(is_span or _SUMMARY.fullmatch(fold(entry.period)))

    kept = [entry for entry in entries if not is_total(entry) and fold(entry.rating) not in extra]
    if left_out := dict.fromkeys(entry.rating for entry in entries if fold(entry.rating) in extra):
        reading.note(f"{list_cells(left_out)} is not one rating, and is left out.")
    totals = {entry.line for entry in entries if is_total(entry)} - {entry.line for entry in kept}
    reading.skipped.extend(Skipped(line, "a total") for line in totals)
    for entry in kept:
        if not entry.rating or not entry.period:
            lacking = "rating" if entry.period else "period"
            raise reading.error(f"the row has no {lacking}. Fill it in on every row.", entry.line)
    if not kept:
        raise reading.error(f"it has only totals. {FORMS}")
    return kept


def _timeline(
    entries: Sequence[Entry], settings: ReadSettings, reading: Reading
) -> tuple[dict[str, int], tuple[str, ...], float, int]:
    """Return each label's row, each row's label, the first year, and the months in a period."""
    lines = {entry.period: entry.line for entry in reversed(entries)}
    day_first = day_comes_first(lines) if settings.day_first is None else settings.day_first
    periods: dict[str, Period] = {}
    for label, line in reversed(lines.items()):
        try:
            period = parse_period(label, day_first)
        except InputError as error:
            raise reading.error(str(error), line) from None
        if period is None:
            message = f"the period is {quoted(label)}. Write 1999, 1999Q3 or 1999-09-30."
            raise reading.error(message, line)
        periods[label] = period
    first_label, first = min(periods.items(), key=lambda pair: pair[1].month)
    gaps = np.diff(sorted({period.month for period in periods.values()})).tolist()
    months = first.length or Counter(sorted(gaps) or [12]).most_common(1)[0][0]
    for label, period in periods.items():
        if period.length != first.length or (period.month - first.month) % months:
            raise reading.error(
                f"{quoted(label)} does not fit periods of {months} months from "
                f"{quoted(first_label)}. Give periods of one length, written alike.",
                lines[label],
            )
    rows = {label: (period.month - first.month) // months for label, period in periods.items()}
    labels = {row: label for label, row in rows.items()}
    if missing := max(labels) + 1 - len(labels):
        after = list_cells(labels[row] for row in sorted(labels)[:-1] if row + 1 not in labels)
        gap = f"there are no counts for {missing:,} of the periods, after {after}."
        if missing > 2 * len(labels):
            raise reading.error(f"{gap} Mend any mistyped period, or keep one stretch of them.")
        reading.note(f"{gap} The economy runs on through them, unobserved.")
    start = (first.month - months * first.is_end) / 12
    return rows, tuple(labels.get(row, "") for row in range(max(labels) + 1)), start, months


def _in_order(entries: Sequence[Entry]) -> list[str]:
    """Return the ratings from the best, if they are an agency's or numbers, or else as listed."""
    spellings: dict[str, str] = {}
    for entry in entries:
        spellings.setdefault(fold(entry.rating), entry.rating)
    ratings = list(spellings.values())
    if all(map(rank, ratings)):
        return sorted(ratings, key=lambda rating: rank(rating) or ())
    return sorted(ratings, key=int) if all(map(str.isdecimal, ratings)) else ratings


def _numbers(entries: Sequence[Entry], settings: ReadSettings, reading: Reading) -> list[float]:
    """Return counts, and rates as decimals. A blank is NaN, and agencies print a dash for 0."""
    mark = settings.decimal_mark or decimal_mark(entry.cell for entry in entries)
    has_counts = any(entry.measure == "defaults" for entry in entries)

    def number(entry: Entry) -> tuple[float, str | None]:
        is_rate = entry.measure == "default_rate"
        if fold(entry.cell) == "-":
            return 0.0, None
        if is_missing(entry.cell) or (is_rate and has_counts):
            return np.nan, None
        # In 1,234 the mark separates thousands if it is a count, and decimals if it is a rate.
        found = parse_number(entry.cell, mark or ("," if ("," in entry.cell) == is_rate else "."))
        if found and found[0] >= 0 and is_rate and found[1] in (None, *SCALES):
            return found
        if found and found[0] >= 0 and found[0].is_integer() and found[1] is None:
            return found
        remedy = "Give a rate." if is_rate else "Give a whole number."
        remedy += ' Head rates "default rate (%)".' * (entry.measure == "defaults")
        raise reading.error(f"{_named(entry)} is {quoted(entry.cell)}. {remedy}", entry.line)

    pairs = [(entry, *number(entry)) for entry in entries]
    bare = [x for entry, x, unit in pairs if entry.measure == "default_rate" and not unit and x > 0]
    flag = settings.column_units.get("default_rate") or settings.column_units.get(None)
    evidence = "percent" if max(bare, default=0) > 1 else None

    def scaled(entry: Entry, value: float, unit: str | None) -> float:
        if entry.measure != "default_rate" or not value > 0:
            return value
        unit = unit or flag or entry.unit or evidence
        if unit not in SCALES:
            raise reading.error(
                f"the default rate {quoted(entry.cell)} could be in percent or a decimal. Pass "
                "--units percent or --units decimal.",
                entry.line,
            )
        reading.use("default rates", f"{unit}, times the obligors and rounded")
        return value * SCALES[unit]

    return [scaled(*each) for each in pairs]


def _counts(
    entries: Sequence[Entry],
    places: Sequence[tuple[int, int]],
    values: Sequence[float],
    shape: tuple[int, int],
    reading: Reading,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the obligors and the defaults. Where either is missing, both are NaN."""
    tables = {measure: np.full(shape, np.nan) for measure in MEASURES}
    sources: dict[tuple[str, tuple[int, int]], Entry] = {}
    repeated = set()
    for entry, place, value in zip(entries, places, values, strict=True):
        if np.isnan(value):
            continue
        earlier = sources.setdefault((entry.measure, place), entry)
        if earlier is not entry and value != tables[entry.measure][place]:
            raise reading.error(
                f"{_named(entry)} is {quoted(entry.cell)}, and {quoted(earlier.cell)} on line "
                f"{earlier.line}. Add them up, or keep one set with --where HEADER=VALUE or "
                "--column ignore=HEADER.",
                entry.line,
            )
        repeated |= {entry.line} - {earlier.line}
        tables[entry.measure][place] = value
    reading.skipped.extend(Skipped(line, "a repeat of an earlier row") for line in repeated)
    rates, defaults, obligors = tables.values()
    if np.isnan(obligors).all():
        raise reading.error(
            "it has no counts of obligors, which say how much of a default rate is chance. Add "
            "them, or name their column with --column obligors=HEADER."
        )
    defaults = np.where(np.isnan(defaults), (rates * obligors).round(), defaults)
    for (measure, place), entry in sources.items():
        if measure != "obligors" and defaults[place] > obligors[place]:
            message = f"{_named(entry)} is {quoted(entry.cell)}, which is more than all obligors."
            raise reading.error(f"{message} Check the columns and their units.", entry.line)
    missing = np.isnan(obligors + defaults)
    if halves := [e for (_, at), e in sources.items() if missing[at] and obligors[at] != 0]:
        reading.note(
            f"obligors or defaults are blank in {len(halves):,} places, from line {halves[0].line}"
            ", so those counts are left out. If a blank means none, write 0."
        )
    return np.where(missing, np.nan, obligors), np.where(missing, np.nan, defaults)


def _named(entry: Entry) -> str:
    what = "default rate" if entry.measure == "default_rate" else f"count of {entry.measure}"
    return f"the {what} for {quoted(entry.rating)} in {quoted(entry.period)}"
