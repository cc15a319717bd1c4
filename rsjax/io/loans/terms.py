"""Each loan's remaining term: as it is given, or from its dates, or from its instalment."""

import calendar
import datetime
import re
from dataclasses import dataclass

import numpy as np

from rsjax.cycle.loans import LONGEST_TERM
from rsjax.errors import InputError
from rsjax.io.columns.typed import YEARS_LOOKED_BACK, Columns
from rsjax.io.headers import header_words, split_header
from rsjax.io.loans.rows import Rows
from rsjax.io.reading import quoted
from rsjax.text.dates import TENOR_UNITS, is_date, parse_tenor
from rsjax.text.numbers import is_missing

MOST_YEARS = 50
"""A term that is a larger number than this is in months."""

MOST_MONTHS = 600
MISMATCHED_SHARE = 0.25
"""Some loans are ahead of their schedules. If more than this share are, the terms are in doubt."""


@dataclass
class Terms:
    """Reads the terms of a tape's blocks.

    Attributes:
        unit: That of --term-unit.
        date: The reporting date, from --date or else from the tape's own column.
        cycle_date: That of the cycle's file, which is the last resort.
    """

    unit: str | None
    date: datetime.date | None
    cycle_date: datetime.date | None

    def remaining(self, rows: Rows, implied: np.ndarray) -> np.ndarray:
        """Return the years left. `implied` is the term that each instalment gives, or NaN."""
        name, years = self._stated(rows, implied)
        rows.require_filled(name, np.isnan(years))
        rows.refuse(name, years > LONGEST_TERM, f"leaves over {LONGEST_TERM:g} years. Mend it.")
        differs = abs(implied - years) > 0.25 + 0.1 * years
        if differs.sum() > MISMATCHED_SHARE * np.isfinite(implied).sum():
            rows.remark(
                differs,
                "with an instalment that implies quite another term than the remaining one, "
                "which is used. Check --date, the term's unit, and whether it is the original term",
            )
        return years

    def _stated(self, rows: Rows, implied: np.ndarray) -> tuple[str, np.ndarray]:
        """Return the column that the terms rest on, and the terms."""

        def source(text: str) -> None:
            rows.reading.use("remaining term", text)

        if "remaining_term" in rows:
            return "remaining_term", self._years(rows, "remaining_term")
        if "maturity" in rows and not _holds_dates(rows, "maturity"):
            return "maturity", self._years(rows, "maturity")
        if "maturity" in rows:
            today = self._today(rows, "maturity")
            source(f"from {today} to the maturity, by 30/360")
            ends = _times(rows, "maturity", today.year - YEARS_LOOKED_BACK)
            return "maturity", (ends - _day_number(today)) / 360
        name = "original_term" if "original_term" in rows else "term"
        if name == "term" and name in rows and "origination" not in rows:
            rows.reading.note(
                f"{quoted(rows.header(name))} is taken as the term that remains. If so, --column "
                "remaining_term=HEADER says it. If it is the original term, add origination dates."
            )
            return name, self._years(rows, name)
        original = self._years(rows, name) if name in rows else np.full(len(rows), np.nan)
        can_count = name in rows and "origination" in rows
        if "instalment" in rows and not (can_count and self.date):
            source("the time that the instalment takes to repay the balance")
            if can_count:
                rows.reading.note(
                    f"{quoted(rows.header(name))} is the original term, and there is no --date to "
                    "count from. So the remaining terms are inferred from the instalments."
                )
            complaint = "implies no term, as only an annuity's that covers its interest does."
            remedy = "Pass --date." if can_count else "Add a column of remaining terms."
            rows.refuse("instalment", np.isnan(implied), f"{complaint} {remedy}")
            return "instalment", np.nan_to_num(np.fmin(implied, original))
        if not can_count:
            raise rows.reading.error(
                "the remaining term is missing. Give a column remaining_term, or maturity, or "
                "original_term with origination. Name one with --column NAME=HEADER."
            )
        today = self._today(rows, "origination")
        source(f"the original term less the time from origination to {today}, by 30/360")
        ages = (_day_number(today) - _times(rows, "origination", today.year - 80)) / 360
        rows.require_filled("origination", np.isnan(ages))
        rows.refuse("origination", ages < 0, f"is after {today}. Pass the tape's date as --date.")
        return name, original - np.nan_to_num(ages)

    def read_date(self, rows: Rows) -> None:
        """Take the reporting date from the tape's column, and refuse one that has several."""
        if "date" not in rows:
            return
        days = rows.parse("date", lambda cells: np.array(cells.dates("date"), "datetime64[D]"))
        known = days[~np.isnat(days)]
        if len(known):
            first = rows.reading.resolved.setdefault("date", known[0].item())
            self.date = self.date or first
            remedy = f'Choose one date with --where "{rows.header("date")}=DATE".'
            is_other = ~np.isnat(days) & (days != np.datetime64(first))
            rows.refuse("date", is_other, f"is not the first loan's date, {first}. {remedy}")
            if self.date != first:
                rows.reading.note(f"it is dated {first}, and is used as if dated {self.date}.")

    def _today(self, rows: Rows, name: str) -> datetime.date:
        if self.date is None and self.cycle_date:
            self.date = self.cycle_date
            rows.reading.note(f"terms run from the cycle's date, {self.date}. Pass --date if not.")
        if self.date is None:
            raise rows.reading.error(
                f"{quoted(rows.header(name))} holds dates. Pass the tape's own date as --date."
            )
        return self.date

    def _years(self, rows: Rows, name: str) -> np.ndarray:
        """Return a column of numbers, or of tenors such as "36 months", in years."""

        def tenor(cell: str) -> float:
            if (years := parse_tenor(cell)) is None:
                raise InputError(f"{name} is {quoted(cell)}. Give a number, or a term such as 36M.")
            return years

        def has_unit(cells: Columns) -> list[bool]:
            return cells.parse(name, lambda cell: cell.rstrip(".")[-1:].isalpha(), False)

        years = np.full(len(rows), np.nan)
        is_bare = np.ones(len(rows), bool)
        if rows.plain_numbers(name) is None:
            is_bare = ~rows.parse(name, has_unit, False)
            years[~is_bare] = rows.select(~is_bare).parse(name, lambda c: c.parse(name, tenor, 0))
        numbers = rows.select(is_bare).numbers(name)
        if np.nan_to_num(numbers).any():
            numbers = numbers * TENOR_UNITS[self._unit(rows, name, numbers[~np.isnan(numbers)])]
        years[is_bare] = numbers
        return years

    def _unit(self, rows: Rows, name: str, numbers: np.ndarray) -> str:
        """Return the unit of a column's bare numbers, which the first block settles."""
        reading = rows.reading
        header = rows.header(name)
        if settled := reading.resolved.get("term unit"):
            return settled
        named = re.search("months|years|days", header_words(header))
        in_header = named[0] if named else split_header(header)[1]
        largest = numbers.max()
        # A maturity is in years, as in every other table.
        in_years = largest <= MOST_YEARS and (name == "maturity" or (numbers % 1 != 0).any())
        in_months = MOST_YEARS < largest <= MOST_MONTHS
        unit, source = reading.resolve(
            "term unit",
            flag=self.unit,
            header=in_header if in_header in TENOR_UNITS else None,
            evidence="years" if in_years else "months" if in_months else None,
        )
        if unit is None:
            raise reading.error(
                f"{quoted(header)} goes up to {largest:g}, which does not show its unit. Pass "
                "--term-unit months, years or days."
            )
        may_be_months = name != "maturity" or not (numbers % 6).any()
        if source == "evidence" and in_years and may_be_months:
            reading.note(f"{quoted(header)} is read as years. If that is wrong, pass --term-unit.")
        reading.use("terms", f"in {unit}")
        return unit


def implied_terms(
    balance: np.ndarray, rate: np.ndarray, instalment: np.ndarray, frequency: np.ndarray
) -> np.ndarray:
    """Return the years in which level instalments repay the balances, or NaN if they never do."""
    interest = rate / frequency
    with np.errstate(all="ignore"):
        # The balance is the instalment times (1 - (1 + i)⁻ⁿ) / i.
        multiple = balance / instalment
        count = -np.log1p(-multiple * interest) / np.log1p(interest)
        count = np.where(interest == 0, multiple, count)
        is_valid = np.isfinite(count) & (count > 0)
        return np.where(is_valid, np.maximum(np.rint(count), 1) / frequency, np.nan)


def _holds_dates(rows: Rows, name: str) -> bool:
    numbers = rows.plain_numbers(name)
    if numbers is not None and not (numbers > MOST_MONTHS).any():
        return False
    if split_header(rows.header(name))[1] in TENOR_UNITS:
        return False
    return any(is_date(cell) for cell in rows.coded(name).cells[:100] if not is_missing(cell))


def _times(rows: Rows, name: str, first_year: int) -> np.ndarray:
    """Return a column of dates as `_day_number` counts them. A month stands for its first day."""

    def read(cells: Columns) -> list[float]:
        days = cells.dates(name, first_year, needs_day=False)
        return [_day_number(day) if day else np.nan for day in days]

    return rows.parse(name, read)


def _day_number(day: datetime.date) -> int:
    """Count days in months of 30, so that whole months between dates are whole periods."""
    is_last = day.day == calendar.monthrange(day.year, day.month)[1]
    return 360 * day.year + 30 * day.month + (30 if is_last else day.day)
