"""One warning of the columns that are not used, and might have changed a number.

A column is judged by what it holds. Dates before maturity could be a call or a reset, and numbers
a margin, a premium or a tranche's points, unless the header says what else they are.
"""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import chain, compress

import numpy as np

from rsjax.io.columns.typed import Columns
from rsjax.io.features import FEATURES, features_named, first_date
from rsjax.io.headers import meaning, spaced, unit_named
from rsjax.io.instruments.bond_features import has_terms
from rsjax.io.instruments.kinds import WORDS
from rsjax.io.known_columns import EVIDENCE, KNOWN, QUOTES
from rsjax.io.reading import list_cells, quoted
from rsjax.market.conventions import FREQUENCIES
from rsjax.text.dates import is_date, parse_date, parse_tenor, years_between
from rsjax.text.numbers import fold, is_missing, parse_number
from rsjax.text.words import is_one_of

FINDINGS_SHOWN = 5
LARGEST_TERM = 5_000
"""No margin, premium, price or point is larger, in any unit."""

SETTLEMENT_YEARS = 10 / 365

# The starts of words in a header. A measure or a label is never a term. A vague word, as in
# "Trade Price" or "Spread Value", shows that a column is harmless only if no term is named with it.
_MEASURES = (
    "yield|yld|yt[cmw]|oas|[gzi] ?sp|asw|(to|over|vs) (tsy|treas|bench|gov|worst|swap|curve)|bench"
    "|dur|convex|[cdp][sv] ?01|bpv|wal$|life|weight|wg?t$|% of|pct of|nav$|assets|change|chg|return"
    "|pnl|p l$|gain|cost|income|rating|score|rank|id$|code|cusip|sedol|series|version|account|fund"
    "|portfolio|vol|fx|exchange|delta|gamma|vega|theta|rho$|iv$|implied|oi$|depth|contrib|liquid"
    "|update|creat|modif|stamp|report|bucket|unnamed|esg|pd$|prob|age$|option adj"
)
_VAGUE = (
    "value|mv|worth|book|num|no$|#|size|outstanding|issued|amount|amt|cap|open|count|close|prev"
    "|prior|price|px|bid|ask|mid|trade|purchase|time|as of|level|lot|row|line|index$|maturity"
)
_TERMS = "premium|spread|redemp|step|strike|exercise|option|reset|coupon|cpn|point|subord|par$"
_TELLING_WORDS = {
    "side": " ".join(WORDS["side"].values()).split(),
    "frequency": [word for word in FREQUENCIES if word[2:]],
    "compounding": ["continuous", "simple"],
}
_UNPRICED = (
    r"inflation|index ratio|factor|multiplier|(contract|lot) size|^(coupon|cpn) \d"
    r"|^(trades |trading )?flat$|^(in )?default(ed)?$"
)
_NEUTRAL = {"redemption": 100, "payout": 1, "factor": 1}
_REPEATED = ("id", "date", "maturity", "call_date", "coupon", "yield", "market_value")
_QUOTE_TYPE = "(price|pricing|px|quote|quotation) ?(type|basis|convention|method)"
_OTHER_QUOTE = re.compile(r"(?i)\b(dirty|full|yield|yld|spread|discount|units?|upfront)\b")
_RANGE = re.compile(r"(?<![\w.-])\d{1,2}(\.\d+)? ?%? ?([-–]|to) ?\d{1,3}(\.\d+)? ?%?$")
_PLAIN_CELL = re.compile(r"n|no|f|false|0(\.0*)?%?|fixed|bullet|no[nt]\b.*")


Finding = tuple[np.ndarray, str]
"""The rows in which a column could change a number, and why."""


class _Column:
    """A column that is not read, beside the family and the years to maturity of each row.

    Attributes:
        words: Its header, as `spaced` gives it.
        telling: The rows whose cells say something that the columns that are read do not.
        hinted: The known column that its header suggests, if any.
    """

    def __init__(self, columns: Columns, place: int, families: np.ndarray, priced: bool) -> None:
        self.columns = columns
        self.families = families
        self.priced = priced
        self.header = columns.table.headers[place]
        self.words = spaced(self.header)
        self.meaning = meaning(self.header)
        self.cells = columns.table.column(place)
        self.telling = np.ones(len(columns), bool)
        self.telling = ~self.where(is_missing)
        for name in _REPEATED if place in columns.spare() else ():
            self.telling &= np.not_equal(self.cells, columns.cells(name))
        self.figures = np.where(self.telling, columns.figures(place), np.nan)
        dated = np.isnan(self.figures) & self.where(lambda cell: is_date(first_date(cell)))
        self.hinted = _hinted(self.words, frozenset(families), bool(dated.any()))
        plain = self.names(_MEASURES) or (self.names(_VAGUE) and not self.names(_TERMS))
        plain |= self.names("high|low") and "cds" not in families
        self.is_harmless = plain and not self.hinted

    def names(self, pattern: str) -> bool:
        """Tell whether a word of the header starts so."""
        return bool(pattern and re.search(rf"(?<!\S)({pattern})", self.words))

    def where(self, holds: Callable[[str], object]) -> np.ndarray:
        """Mark the telling rows whose cells pass a test."""
        passed = {cell for cell in set(self.cells) if holds(cell)}
        return self.telling & [cell in passed for cell in self.cells]

    @cached_property
    def affirms(self) -> np.ndarray:
        """Mark the rows that say more than no, none or 0."""
        return self.where(lambda cell: not _PLAIN_CELL.fullmatch(fold(cell)))


def note_unused(columns: Columns, families: np.ndarray, years: np.ndarray, priced: bool) -> None:
    """List the headers that were not read, and give one warning of those that might matter."""
    reading = columns.reading
    spare = columns.spare()
    if spare:
        reading.use("unused columns", list_cells(columns.table.headers[n] for n in spare))
    idle = {at[0]: name for name, at in columns.positions.items() if KNOWN[name].idle}
    for place in (*columns.positions.get("id", ())[:1], *idle, *spare):
        column = _Column(columns, place, families, priced)
        if place in idle:
            _record(column, column.header, _idle(column, idle[place]))
            continue
        # A flag without its terms is a fault of some rows, which a layout does not settle.
        _record(column, f"rows under {column.header}", _by_features(column))
        if place in spare and columns.settings.column_headers.get(column.meaning or "") != "":
            judged = chain(_by_words(column), _by_dates(column, years), _by_numbers(column))
            _record(column, column.header, _by_meaning(column) if _is_second(column) else judged)
    if found := [*reading.suspect.values()]:
        more = f" So too {len(found) - FINDINGS_SHOWN} more." * (len(found) > FINDINGS_SHOWN)
        reading.note(
            f"{' '.join(found[:FINDINGS_SHOWN])}{more} Name a column with --column NAME=HEADER, "
            "leave rows out with --where, or accept it with --column ignore=HEADER.",
            topic="unused columns",
        )


def _record(column: _Column, key: str, findings: Iterator[Finding]) -> None:
    """Keep the first thing that is found of a column."""
    suspect = column.columns.reading.suspect
    if key in suspect or f"rows under {key}" in suspect or not column.telling.any():
        return
    for rows, why in findings:
        if rows.any():
            row = int(rows.argmax())
            suspect[key] = (
                f"{quoted(column.header)} holds {quoted(column.cells[row])} on line "
                f"{column.columns.table.lines[row]}, which is not used: {why}."
            )
            return


@lru_cache(maxsize=4096)
def _hinted(words: str, families: frozenset[str], dated: bool) -> str | None:
    for name, known in KNOWN.items():
        fits = (known.dated == dated or name == "dividend") and not families.isdisjoint(known.of)
        if known.hint and fits and re.search(rf"\b({known.hint})", words):
            return name
    return None


def _idle(column: _Column, name: str) -> Iterator[Finding]:
    """Find values of a known column in rows that cannot use it."""
    telling = column.telling & (column.figures != _NEUTRAL.get(name, 0))
    if name == "effective":
        telling &= ~column.columns.filled("issue")
    for family, instead in KNOWN[name].idle:
        yield telling & (column.families == family), f"{instead} (--column {name}= accepts that)"


def _by_features(column: _Column) -> Iterator[Finding]:
    """Find bonds that are called callable, floating and so on, and have no such terms."""
    bonds = np.isin(column.families, ("bond", "zero"))
    named = {cell: features_named(cell) for cell in set(column.cells)}
    for name, feature in FEATURES.items():
        rows = column.telling & [name in named[cell] for cell in column.cells]
        if column.names(feature.flag) and not column.hinted:
            rows = column.affirms
        terms = " or ".join(f"`{term}`" for term in feature.columns[:2])
        why = f"the bond is priced as if it were not {name}" + f", with no {terms}" * bool(terms)
        if rows.any():
            yield rows & bonds & ~has_terms(column.columns, name), why


def _is_second(column: _Column) -> bool:
    """Tell whether a header is known, and another column or a wide table's shape has its place."""
    known = column.meaning in {*column.columns.positions, *EVIDENCE, "weight"}
    return known or (column.columns.wide and column.meaning in (*QUOTES, "coupon", "position"))


def _by_meaning(column: _Column) -> Iterator[Finding]:
    """Find a second column for a known term, where it says what the first does not."""
    columns = column.columns
    name = str(column.meaning)
    first = quoted(columns.header(name))
    if columns.wide and name not in {*columns.positions, *EVIDENCE}:
        yield column.telling, "in a wide table, give a row for each tenor"
    elif name == "position" and not column.priced:
        yield column.figures > 0, f"the position is {first} alone, and must be a face value"
    elif KNOWN[name].idle:
        yield column.affirms & ~columns.filled(name), f"{first} is the {name}"


def _by_words(column: _Column) -> Iterator[Finding]:
    """Find a convention under another header, or words for what cannot be priced."""
    columns = column.columns
    cells = {*compress(column.cells, column.telling)}
    worded = (n for n, words in _TELLING_WORDS.items() if all(is_one_of(c, words) for c in cells))
    name = column.hinted or (None if column.names("rating") else next(worded, None))
    if name and not column.meaning and columns.settings.column_headers.get(name) != "":
        settled = getattr(columns.settings, name, None) or (column.priced and name == "side")
        if set(KNOWN[name].of) <= dict(KNOWN[name].idle).keys():  # No instrument can use it.
            yield from _idle(column, name)
        elif not settled and name != "issue":  # Only a recent issue matters, as its date shows.
            rows = column.telling if name == "day_count" else column.affirms  # Basis 0 is 30/360.
            yield rows & ~columns.filled(name), f"if it is the {name}, pass --column {name}=HEADER"
    if column.names("currency|ccy|crncy|curr?$") and len({*map(fold, cells)}) > 1:
        yield column.telling, "it has several currencies, which are all taken as one"
    if column.priced and "price" in columns and column.names(_QUOTE_TYPE):
        yield column.where(_OTHER_QUOTE.search), "every price is read as clean"
    if column.names("unit") and all(map(unit_named, cells)):
        yield column.telling, "pass --units NAME=UNIT"
    if column.names(_UNPRICED) and not column.meaning:
        yield column.affirms & (column.figures != 1), "such terms are not priced"
    if not (column.is_harmless or columns.wide):
        swaps = (column.families == "cds") & ~columns.filled("detachment")
        yield swaps & column.where(_RANGE.search), "it could be a tranche's points"


def _by_dates(column: _Column, maturities: np.ndarray) -> Iterator[Finding]:
    """Find dates, or tenors, that could start, end or change the payments."""
    if column.columns.wide:
        return
    found = {cell: _years_to(column, cell) for cell in set(column.cells)}
    years = np.where(column.telling, [found[cell] for cell in column.cells], np.nan)
    ahead = (years > SETTLEMENT_YEARS) & (years < maturities - SETTLEMENT_YEARS)
    yield ahead, "a date before maturity could be a call, a put, a reset or a repayment"
    # One date in every row is that of the report.
    if not column.is_harmless and (column.hinted or len(found) > 1 or len(years) == 1):
        recent = (years > -0.5) & (years < 0) & (column.families == "bond")
        yield recent & ~column.columns.filled("issue"), "it could start a coupon, as `issue` does"


def _years_to(column: _Column, cell: str) -> float:
    """Return the time to a cell's first date, or the tenor that it is, or NaN."""
    today = column.columns.date
    when = first_date(cell)
    day_first = column.columns.reading.settled.get("day_first") is not False
    day = parse_date(when, day_first, 1980) or parse_date(when, not day_first, 1980)
    # A spreadsheet's serial date could also be an amount.
    if day and today and not (parse_number(cell) and (column.is_harmless or cell.endswith("00"))):
        return years_between(today, day)
    tenor = re.sub(r"^nc.?([\d.]+)y?$", r"\1y", fold(when))  # NC5 is not callable for five years.
    return np.nan if column.is_harmless else parse_tenor(tenor) or np.nan


def _by_numbers(column: _Column) -> Iterator[Finding]:
    """Find numbers that could be a term, or the position."""
    columns = column.columns
    sizes = abs(column.figures)
    counts_rows = len(sizes) > 1 and sizes[0] <= 1 and (np.diff(sizes) == 1).all()
    if columns.wide or counts_rows or 2 * np.isfinite(sizes).sum() < column.telling.sum():
        return
    unsized = "position" not in {*columns.positions, *columns.settings.column_headers}
    amount = column.names("amount|amt|size|value") and not column.names("issue|outst|market")
    if unsized and not column.priced and (amount or not column.is_harmless):
        yield (
            sizes > 0,
            "if it is the position, which is otherwise 1, pass --column position=HEADER",
        )
    if not column.is_harmless and np.nanmedian(sizes) <= LARGEST_TERM:
        rows = (sizes > 0) & np.isin(column.families, ("bond", "cds", "option"))
        yield rows, "it could be a term, such as a margin, a premium or a tranche's points"
