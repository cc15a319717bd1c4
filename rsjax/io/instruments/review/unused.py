"""One warning about all the unused columns that could have changed a number.

A column is judged by its cells. Dates before maturity could be calls or resets. Numbers could be
margins, premiums or a tranche's points, unless the header shows that they are something else.
"""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import chain, compress

import numpy as np

from rsjax.io.columns.typed import Columns
from rsjax.io.features import FEATURES, features_named, first_date
from rsjax.io.headers import header_words, meaning, unit_named
from rsjax.io.instruments.bond_features import has_terms
from rsjax.io.instruments.kinds import KIND_WORDS
from rsjax.io.instruments.rate_swaps.words import FAMILY, OVERNIGHT, TERM_RATE
from rsjax.io.known_columns import CHECK_COLUMNS, KNOWN_COLUMNS, QUOTES
from rsjax.io.reading import quoted
from rsjax.market.conventions import FREQUENCIES
from rsjax.text.dates import is_date, parse_date, parse_tenor, years_between
from rsjax.text.numbers import fold, is_missing, parse_number
from rsjax.text.words import is_one_of

FINDINGS_SHOWN = 5
LARGEST_TERM = 5_000
"""No margin, premium, price or tranche point is larger than this, in any unit."""

SETTLEMENT_YEARS = 10 / 365
"""A date this close to today or to maturity is a settlement or payment date, and no new term."""

# Patterns for the start of a word in a header. A word of `_MEASURES` shows that the column is an
# analytic or a label, and so harmless. A word of `_VAGUE`, as in "Trade Price", shows that only if
# the header has no word of `_TERMS`, as "Spread Value" has.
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
_CONVENTION_WORDS = {
    "side": " ".join(KIND_WORDS["side"].values()).split(),
    "frequency": [word for word in FREQUENCIES if word[2:]],
    "compounding": ["continuous", "simple"],
}
_UNPRICED = (
    r"inflation|index ratio|factor|multiplier|(contract|lot) size|^(coupon|cpn) \d"
    r"|^(trades |trading )?flat$|^(in )?default(ed)?$"
)
_SWAP_TERMS = (
    "float|flt|fix|leg|pay|rec|index|reference|underlying|notional|nominal|lag|lookback|lockout|stub"
    "|roll|gear|leverage|break|cancel|amort|accret|cap|floor|fee|averag|arrears|exchange of"
)
_NO_PLAIN_SWAP = (
    r"\b(cms|cpi|hicp|inflation|xccy|cross.?currency|basis swap|swaption|cancell?able|callable"
    r"|amorti[sz]ing|accreting|zero.?coupon)\b"
)
# The value that the pricing assumes anyway, where that is not 0.
_NEUTRAL_VALUES = {"redemption": 100, "payout": 1, "factor": 1}
# An unused cell that is a copy of one of these adds nothing.
_OFTEN_REPEATED = ("id", "date", "maturity", "call_date", "coupon", "yield", "market_value")
_QUOTE_TYPE = "(price|pricing|px|quote|quotation) ?(type|basis|convention|method)"
_OTHER_QUOTE = re.compile(r"(?i)\b(dirty|full|yield|yld|spread|discount|units?|upfront)\b")
# "3-7%", as a tranche is written.
_RANGE = re.compile(r"(?<![\w.-])\d{1,2}(\.\d+)? ?%? ?([-–]|to) ?\d{1,3}(\.\d+)? ?%?$")
_NEGATIVE_CELL = re.compile(r"n|no|f|false|0(\.0*)?%?|fixed|bullet|no[nt]\b.*")


Finding = tuple[np.ndarray, str]
"""The rows in which a column could change a number, and why."""


class _UnusedColumn:
    """A column that is not read, or that some families of instrument cannot use.

    Attributes:
        families: Each row's family.
        words: Its header, as `header_words` gives it.
        informative: Marks the rows whose cells are neither blank nor copies of a cell that is read.
        suggested: The known column that its header hints at, if any.
        is_harmless: Whether its header shows that it is not a term of the instruments.
    """

    def __init__(
        self, columns: Columns, index: int, families: np.ndarray, needs_quotes: bool
    ) -> None:
        self.columns = columns
        self.families = families
        self.needs_quotes = needs_quotes
        self.header = columns.table.headers[index]
        self.words = header_words(self.header)
        self.meaning = meaning(self.header)
        self.cells = columns.table.column(index)
        self.informative = np.array([not is_missing(cell) for cell in self.cells])
        for name in _OFTEN_REPEATED if index in columns.unused_indices() else ():
            self.informative &= np.not_equal(self.cells, columns.cells(name))
        self.numbers = np.where(self.informative, columns.raw_numbers(index), np.nan)
        self.suggested = self._suggestion()
        is_vague = self.header_has(_VAGUE) and not self.header_has(_TERMS)
        # Beside swaps, "low" and "high" could be a tranche's points, and not a day's range.
        is_range = self.header_has("high|low") and "cds" not in families
        is_measure = self.header_has(_MEASURES) or is_vague or is_range
        self.is_harmless = is_measure and not self.suggested

    def _suggestion(self) -> str | None:
        """Return the known column that the header hints at. It may depend on the cells' type."""
        families = frozenset(self.families)
        if_dates = _suggested_column(self.words, families, True)
        otherwise = _suggested_column(self.words, families, False)
        if if_dates == otherwise:  # This is usual, and saves parsing every cell as a date.
            return otherwise
        dated = np.isnan(self.numbers) & self.where(lambda cell: is_date(first_date(cell)))
        return if_dates if dated.any() else otherwise

    def header_has(self, pattern: str) -> bool:
        """Tell whether a word of the header starts with this pattern."""
        return bool(pattern and re.search(rf"(?<!\S)({pattern})", self.words))

    def where(self, holds: Callable[[str], object]) -> np.ndarray:
        """Mark the informative rows whose cells pass a test."""
        passed = {cell for cell in set(self.cells) if holds(cell)}
        return self.informative & [cell in passed for cell in self.cells]

    @cached_property
    def affirmative(self) -> np.ndarray:
        """The informative rows that say something other than no, none or 0."""
        return self.where(lambda cell: not _NEGATIVE_CELL.fullmatch(fold(cell)))


def note_unused(
    columns: Columns, families: np.ndarray, years: np.ndarray, needs_quotes: bool
) -> None:
    """List the headers that were not read, and give one warning of those that might matter."""
    reading = columns.reading
    unused = columns.unused_indices()
    reading.list_unused([*reading.unused, *(columns.table.headers[n] for n in unused)])
    restricted = {
        at[0]: name for name, at in columns.indices.items() if KNOWN_COLUMNS[name].unused_by
    }
    for index in (*columns.indices.get("id", ())[:1], *restricted, *unused):
        column = _UnusedColumn(columns, index, families, needs_quotes)
        if index in restricted:
            _record(column, column.header, _inapplicable(column, restricted[index]))
            continue
        # A feature without its terms is a fault of single rows, so this key is not a header, and
        # saving a layout does not silence it.
        _record(column, f"rows under {column.header}", _by_features(column))
        if index in unused and columns.settings.column_headers.get(column.meaning or "") != "":
            if _is_duplicate(column):
                findings = _by_meaning(column)
            else:
                findings = chain(_by_words(column), _by_dates(column, years), _by_numbers(column))
            _record(column, column.header, findings)
    if found := [*reading.suspect_columns.values()]:
        hidden = len(found) - FINDINGS_SHOWN
        more = f" There are {hidden} more such columns." if hidden > 0 else ""
        reading.note(
            f"{' '.join(found[:FINDINGS_SHOWN])}{more} Name a column with --column NAME=HEADER, "
            "leave rows out with --where, or accept it with --column ignore=HEADER.",
            topic="unused columns",
        )


def _record(column: _UnusedColumn, key: str, findings: Iterator[Finding]) -> None:
    """Record a column's first finding that has any rows."""
    suspect = column.columns.reading.suspect_columns
    if key in suspect or f"rows under {key}" in suspect or not column.informative.any():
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
def _suggested_column(words: str, families: frozenset[str], dated: bool) -> str | None:
    for name, known in KNOWN_COLUMNS.items():
        fits = (known.holds_dates == dated or name == "dividend") and not families.isdisjoint(
            known.hint_families
        )
        if known.hint and fits and re.search(rf"\b({known.hint})", words):
            return name
    return None


def _inapplicable(column: _UnusedColumn, name: str) -> Iterator[Finding]:
    """Find values of a known column in rows that cannot use it."""
    informative = column.informative & (column.numbers != _NEUTRAL_VALUES.get(name, 0))
    if name == "effective":
        informative &= ~column.columns.filled("issue")
    for family, instead in KNOWN_COLUMNS[name].unused_by:
        yield (
            informative & (column.families == family),
            f"{instead} (--column {name}= accepts that)",
        )


def _by_features(column: _UnusedColumn) -> Iterator[Finding]:
    """Find bonds that are called callable, floating and so on, and have no such terms."""
    bonds = np.isin(column.families, ("bond", "zero"))
    named = {cell: features_named(cell) for cell in set(column.cells)}
    for name, feature in FEATURES.items():
        rows = column.informative & [name in named[cell] for cell in column.cells]
        if column.header_has(feature.flag) and not column.suggested:
            rows = column.affirmative
        terms = " or ".join(f"`{term}`" for term in feature.columns[:2])
        why = f"the bond is priced as if it were not {name}" + f", with no {terms}" * bool(terms)
        if rows.any():
            yield rows & bonds & ~has_terms(column.columns, name), why


def _is_duplicate(column: _UnusedColumn) -> bool:
    """Tell whether a header is known, but was passed over for another or in a wide table."""
    known = column.meaning in {*column.columns.indices, *CHECK_COLUMNS, "weight"}
    return known or (column.columns.wide and column.meaning in (*QUOTES, "coupon", "position"))


def _by_meaning(column: _UnusedColumn) -> Iterator[Finding]:
    """Find a second column for a known term, where it says what the first does not."""
    columns = column.columns
    name = str(column.meaning)
    first = quoted(columns.header(name))
    if columns.wide and name not in {*columns.indices, *CHECK_COLUMNS}:
        yield column.informative, "in a wide table, give a row for each tenor"
    elif name == "position" and not column.needs_quotes:
        yield column.numbers > 0, f"the position is {first} alone, and must be a face value"
    elif KNOWN_COLUMNS[name].unused_by:
        yield column.affirmative & ~columns.filled(name), f"{first} is the {name}"


def _by_words(column: _UnusedColumn) -> Iterator[Finding]:
    """Find a convention under another header, or words for what cannot be priced."""
    columns = column.columns
    cells = {*compress(column.cells, column.informative)}
    worded = (
        n for n, words in _CONVENTION_WORDS.items() if all(is_one_of(c, words) for c in cells)
    )
    name = column.suggested or (None if column.header_has("rating") else next(worded, None))
    if name and not column.meaning and columns.settings.column_headers.get(name) != "":
        is_decided = getattr(columns.settings, name, None) or (
            column.needs_quotes and name == "side"
        )
        if (
            set(KNOWN_COLUMNS[name].hint_families) <= dict(KNOWN_COLUMNS[name].unused_by).keys()
        ):  # No instrument can use it.
            yield from _inapplicable(column, name)
        elif not is_decided and name != "issue":  # `_by_dates` judges an issue date.
            # In spreadsheets' functions, a basis of 0 is 30/360, and does not mean none.
            rows = column.informative if name == "day_count" else column.affirmative
            yield rows & ~columns.filled(name), f"if it is the {name}, pass --column {name}=HEADER"
    if column.header_has("currency|ccy|crncy|curr?$") and len({*map(fold, cells)}) > 1:
        yield column.informative, "it has several currencies, which are all taken as one"
    if column.needs_quotes and "price" in columns and column.header_has(_QUOTE_TYPE):
        yield column.where(_OTHER_QUOTE.search), "every price is read as clean"
    if column.header_has("unit") and all(map(unit_named, cells)):
        yield column.informative, "pass --units NAME=UNIT"
    if column.header_has(_UNPRICED) and not column.meaning:
        yield column.affirmative & (column.numbers != 1), "such terms are not priced"
    if (rate_swaps := column.families == FAMILY).any():
        why = "the swap is priced as a plain one, on an overnight rate and a constant notional"
        yield rate_swaps & column.where(lambda cell: re.search(_NO_PLAIN_SWAP, fold(cell))), why
        is_index = column.where(lambda cell: re.search(f"{OVERNIGHT}|{TERM_RATE}", fold(cell)))
        is_copy = abs(column.numbers) == abs(columns.raw_numbers("position"))
        if column.header_has(_SWAP_TERMS) and not column.header_has(f"{_MEASURES}|currency|ccy"):
            yield rate_swaps & column.affirmative & ~is_index & ~is_copy, why
    if not (column.is_harmless or columns.wide):
        swaps = (column.families == "cds") & ~columns.filled("detachment")
        yield swaps & column.where(_RANGE.search), "it could be a tranche's points"


def _by_dates(column: _UnusedColumn, maturities: np.ndarray) -> Iterator[Finding]:
    """Find dates, or tenors, that could start, end or change the payments."""
    if column.columns.wide:
        return
    found = {cell: _years_to(column, cell) for cell in set(column.cells)}
    years = np.where(column.informative, [found[cell] for cell in column.cells], np.nan)
    ahead = (years > SETTLEMENT_YEARS) & (years < maturities - SETTLEMENT_YEARS)
    yield ahead, "a date before maturity could be a call, a put, a reset or a repayment"
    # A date that is the same in every row is the date of the report.
    if not column.is_harmless and (column.suggested or len(found) > 1 or len(years) == 1):
        recent = (years > -0.5) & (years < 0) & (column.families == "bond")
        yield recent & ~column.columns.filled("issue"), "it could start a coupon, as `issue` does"


def _years_to(column: _UnusedColumn, cell: str) -> float:
    """Return the time to a cell's first date, or the tenor that it is, or NaN."""
    today = column.columns.date
    when = first_date(cell)
    day_first = column.columns.reading.resolved.get("day_first") is not False
    day = parse_date(when, day_first, 1980) or parse_date(when, not day_first, 1980)
    # A number that reads as a spreadsheet's serial date is more likely an amount if it is round.
    if day and today and not (parse_number(cell) and (column.is_harmless or cell.endswith("00"))):
        return years_between(today, day)
    tenor = re.sub(r"^nc.?([\d.]+)y?$", r"\1y", fold(when))  # NC5 is not callable for five years.
    return np.nan if column.is_harmless else parse_tenor(tenor) or np.nan


def _by_numbers(column: _UnusedColumn) -> Iterator[Finding]:
    """Find numbers that could be a term, or the position."""
    columns = column.columns
    sizes = abs(column.numbers)
    is_row_number = len(sizes) > 1 and sizes[0] <= 1 and (np.diff(sizes) == 1).all()
    if columns.wide or is_row_number or 2 * np.isfinite(sizes).sum() < column.informative.sum():
        return
    has_no_position = "position" not in {*columns.indices, *columns.settings.column_headers}
    amount = column.header_has("amount|amt|size|value") and not column.header_has(
        "issue|outst|market"
    )
    if has_no_position and not column.needs_quotes and (amount or not column.is_harmless):
        yield (
            sizes > 0,
            "if it is the position, which is otherwise 1, pass --column position=HEADER",
        )
    if not column.is_harmless and np.nanmedian(sizes) <= LARGEST_TERM:
        rows = (sizes > 0) & np.isin(column.families, ("bond", "cds", "option", FAMILY))
        yield rows, "it could be a term, such as a margin, a premium or a tranche's points"
