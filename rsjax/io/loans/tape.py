"""Reading a loan tape of any length into blocks of arrays."""

import datetime
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsjax.cycle.loans import REPAYMENTS
from rsjax.errors import InputError
from rsjax.io.loans.known_columns import concern, is_tape_header, tape_meaning
from rsjax.io.loans.rows import Rows, TapeState
from rsjax.io.loans.standing import (
    CLOSED,
    UNRATED,
    Status,
    read_ratings,
    read_status,
    stage_by_days,
    stage_by_flags,
)
from rsjax.io.loans.terms import Terms, implied_terms
from rsjax.io.reading import Reading, Skipped, list_cells, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.blocks import Block, Coded, open_table
from rsjax.io.tables.non_data_rows import SUMMARY
from rsjax.io.tables.table import NoHeaderError, Table, read_condition
from rsjax.market.conventions import FREQUENCIES, YES_OR_NO
from rsjax.text.numbers import fold, is_missing, parse_number
from rsjax.text.words import is_one_of

CELLS_AT_ONCE = 1 << 21
LARGEST_DECIMAL_RATE = 0.4
"""If no interest rate is a larger number than this, they are decimals."""

REPAYMENT_WORDS = {
    word: REPAYMENTS.index(kind)
    for kind, words in {
        "annuity": ("level", "level payment", "amortising", "amortizing", "french"),
        "linear": ("straight line", "equal principal", "constant principal"),
        "bullet": ("interest only", "at maturity", "io"),
    }.items()
    for word in (kind, *words)
}
FREQUENCY_WORDS = FREQUENCIES | {
    "weekly": 52,
    "52": 52,
    "fortnightly": 26,
    "biweekly": 26,
    "26": 26,
}
STAGE_WORDS = {f"{prefix}{stage}": stage for prefix in ("", "stage", "s") for stage in (1, 2, 3)}


class Assumptions(NamedTuple):
    """What the flags say of loans that have no cell for it, and how grades and terms are read.

    Attributes:
        has_loss: Whether there is a loss given default for loans that have none of their own.
        grades: The result of `read_grades`, or None if the tape has the cycle's own ratings.
        group: The header of a column to give totals by.
    """

    has_loss: bool = True
    repayment: str = "annuity"
    prepayment: float = 0.0
    grades: Mapping[str, int] | None = None
    term_unit: str | None = None
    group: str | None = None


class LoanBlock(NamedTuple):
    """Some of a tape's open loans.

    Attributes:
        rating, original_rating: Places among the cycle's ratings and default, or `UNRATED`.
        stage: The tape's own, or else the one that arrears and the status give.
        is_staged: Whether the stage is the tape's own.
        rate, years: The interest rate and the remaining term. They are NaN in stage 3.
        loss: The loan's own loss given default, or NaN.
    """

    lines: np.ndarray
    ids: Coded | np.ndarray | None
    groups: Coded | None
    rating: np.ndarray
    original_rating: np.ndarray
    stage: np.ndarray
    is_staged: np.ndarray
    balance: np.ndarray
    rate: np.ndarray
    years: np.ndarray
    repayment: np.ndarray
    frequency: np.ndarray
    prepayment: np.ndarray
    loss: np.ndarray


class Tape:
    """An open loan tape. Its counts and its reading are complete once `blocks` has ended.

    Attributes:
        left_out: For each reason, the count of the loans that were left out, and their balance.
    """

    def __init__(
        self,
        path: Path,
        settings: ReadSettings,
        ratings: Sequence[str],
        assumed: Assumptions,
        cycle_date: datetime.date | None = None,
    ) -> None:
        try:
            self._file = open_table(path, settings, partial(is_tape_header, settings=settings))
        except NoHeaderError as error:
            raise InputError(
                f"{error} A tape needs a header like balance,rate,remaining_months,rating. Name "
                "other headers with --column balance=HEADER and so on."
            ) from None
        self.reading = Reading(str(path))
        self.ratings = ratings
        self.assumed = assumed
        self.left_out: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
        self.terms = Terms(assumed.term_unit, settings.valuation_date, cycle_date)
        headers, self.length, _, delimiter, hides_percent = self._file
        table = Table(headers, [], [], "", self.reading, (), delimiter, (), hides_percent)
        indices = _find_columns(table, settings, assumed)
        self._state = TapeState(table, settings, indices)
        self._conditions = [read_condition(table, condition) for condition in settings.where]
        self._group = table.require(assumed.group, "--group") if assumed.group else None
        used = {*indices.values(), *map(table.find, settings.ignored_headers)}
        concerns = {n: concern(h, [*indices]) for n, h in enumerate(headers) if n not in used}
        self._concerns = {index: text for index, text in concerns.items() if text}
        self._id_hashes: list[np.ndarray] = []

    def __contains__(self, name: str) -> bool:
        return name in self._state.indices

    def blocks(self, most: int) -> Iterator[LoanBlock]:
        """Yield the open loans, at most so many at a time, and then give the tape's warnings."""
        if self._file.delimiter:
            most = min(most, CELLS_AT_ONCE // len(self._file.headers))
        is_empty = True
        for block in self._file.blocks(most):
            rows, balance, status = self._open_loans(self._wanted_rows(block))
            if len(rows):
                is_empty = False
                yield self._read(rows, balance, status)
        if is_empty:
            self.reading.refuse_doubts()
            counts = [f"{int(count):,} {reason}" for reason, (count, _) in self.left_out.items()]
            raise self.reading.error(f"it has no open loans. Left out: {', '.join(counts) or 0}.")
        self._warn()

    def _wanted_rows(self, block: Block) -> Rows:
        """Return the rows that are loans and that --where keeps."""
        columns, faults = block.cells()
        lines = np.array(block.lines) if block.lines else block.rows[0] + np.arange(len(block.rows))
        rows = Rows(self._state, columns, lines, np.arange(len(lines)))
        # A row that is no loan has no rating, or has a label in its place.
        grades = rows.coded("rating")
        labels = ("", rows.header("rating"))
        is_odd = [c in labels or len(c) > 12 or bool(SUMMARY.match(fold(c))) for c in grades.cells]
        is_kept = np.ones(len(rows), bool)
        suspects = np.flatnonzero(grades.spread(is_odd)).tolist() if block.lines else []
        for row in sorted({*faults, *suspects}):
            cells = [str(column[row]).strip() for column in columns]
            if reason := _why_no_loan(cells, self._file.headers, self._state.indices):
                self.reading.skipped.append(Skipped(int(lines[row]), reason))
                is_kept[row] = False
            elif row in faults:
                raise self.reading.error(f"{faults[row]}. Mend the row.", lines[row])
        rows = rows.select(is_kept)
        for index, holds in self._conditions:
            coded = rows.coded(index)
            is_kept = coded.spread([*map(holds, coded.cells)], bool)
            if not is_kept.all():
                self.left_out["excluded by --where"] += (np.count_nonzero(~is_kept), np.nan)
            rows = rows.select(is_kept)
        return rows

    def _open_loans(self, rows: Rows) -> tuple[Rows, np.ndarray, np.ndarray]:
        """Count and drop the closed loans. Return the others, their balances and their `Status`."""
        status = np.tile(Status(), (len(rows), 1))
        if "status" in rows and len(rows):
            status = rows.parse("status", lambda c: c.parse("status", read_status, Status()))
        closed = status[:, 0]
        balance = rows.money("balance")
        rows.require_filled("balance", np.isnan(balance) & (closed == 0))
        complaint = "is negative. Give what the borrower owes, or 0 for an account in credit."
        rows.refuse("balance", (balance < 0) & (closed == 0), complaint)
        reasons = {reason: closed == number for number, reason in enumerate(CLOSED, 1)}
        rows.remark(reasons["repaid"] & (balance > 0), "left out as repaid, despite a balance")
        for reason, mask in (reasons | {"with no balance": (closed == 0) & (balance == 0)}).items():
            if mask.any():
                self.left_out[reason] += (mask.sum(), np.nansum(balance[mask]))
        is_open = (closed == 0) & (balance > 0)
        return rows.select(is_open), balance[is_open], status[is_open]

    def _read(self, rows: Rows, balance: np.ndarray, status: np.ndarray) -> LoanBlock:
        assumed = self.assumed
        self._check_columns(rows)
        rating, original = (
            read_ratings(rows, name, self.ratings, assumed.grades)
            for name in ("rating", "original_rating")
        )
        stage, is_staged = _stages(rows, status, in_default=rating == len(self.ratings))
        if "original_rating" in rows:
            what = "with no rating at origination, so staged by arrears alone"
            rows.remark((original == UNRATED) & ~is_staged & (stage == 1), what)

        def words(name: str, choices: Mapping[str, int], usual: int) -> np.ndarray:
            return rows.parse(name, lambda cells: cells.words(name, choices, usual), usual)

        repayment = words("repayment", REPAYMENT_WORDS, REPAYMENTS.index(assumed.repayment))
        frequency = words("frequency", FREQUENCY_WORDS, int(self._state.settings.frequency or 12))
        prepayment = _shares(rows, "prepayment", "prepayment_rate")
        loss = self._losses(rows)

        # A loan in default needs no rating and no schedule.
        is_live = stage < 3
        live = rows.select(is_live)
        rate, years = np.full((2, len(rows)), np.nan)
        if len(live):
            live.require_filled("rating", rating[is_live] == UNRATED)
            schedule = (column[is_live] for column in (balance, repayment, frequency))
            rate[is_live], years[is_live] = self._schedules(live, *schedule)
        self.reading.refuse_doubts()
        return LoanBlock(
            lines=rows.lines[rows.chosen],
            ids=self._ids(rows),
            groups=None if self._group is None else rows.coded(self._group),
            rating=rating,
            original_rating=original,
            stage=stage,
            is_staged=is_staged,
            balance=balance,
            rate=rate,
            years=years,
            repayment=repayment,
            frequency=frequency,
            prepayment=np.where(np.isnan(prepayment), assumed.prepayment, prepayment),
            loss=loss,
        )

    def _schedules(
        self, rows: Rows, balance: np.ndarray, repayment: np.ndarray, frequency: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the interest rates and the remaining terms."""
        rate = rows.rates(
            "rate", "interest_rate", lambda top: "decimal" if top <= LARGEST_DECIMAL_RATE else None
        )
        rows.require_filled("rate", np.isnan(rate))
        rows.refuse("rate", rate < -0.1, "is below -10%. Mend it.")
        implied = implied_terms(balance, rate, rows.money("instalment"), frequency)
        implied[repayment != REPAYMENTS.index("annuity")] = np.nan
        years = self.terms.remaining(rows, implied)
        rows.remark(years <= 0, "at or past maturity with a balance, so taken as due in one period")
        return rate, np.where(years <= 0, 1 / frequency, years)

    def _losses(self, rows: Rows) -> np.ndarray:
        name = "recovery" if "recovery" in rows and "loss" not in rows else "loss"
        shares = _shares(rows, name, "loss_given_default")
        if not self.assumed.has_loss:
            rows.refuse(name, np.isnan(shares), "is blank. Pass --loss for such loans.")
        return shares if name == "loss" else 1 - shares

    def _ids(self, rows: Rows) -> Coded | np.ndarray | None:
        """Return the identifiers, and keep their hashes, by which repeated ones are counted."""
        if "id" not in rows:
            return None
        column = rows.columns[self._state.indices["id"]]
        if isinstance(column, np.ndarray) and column.dtype.kind == "i":
            self._id_hashes.append(column[rows.chosen].astype(np.int64))
            return self._id_hashes[-1]
        coded = rows.coded("id")
        hashes = coded.spread([*map(hash, coded.cells)], np.int64)
        self._id_hashes.append(hashes[hashes != hash("")])
        return coded

    def _check_columns(self, rows: Rows) -> None:
        """Refuse several currencies or dates, and note unused columns that say something."""
        if "currency" in rows:
            cells = rows.coded("currency").cells
            rows.one_currency("currency", [cell for cell in cells if not is_missing(cell)])
        self.terms.read_date(rows)
        for index, text in list(self._concerns.items()):
            if any(map(_says_something, rows.coded(index).cells)):
                header = quoted(self._file.headers[index])
                remedy = "--column ignore=HEADER silences this."
                self.reading.note(f"{header} is not used: {text}. {remedy}", topic=header)
                del self._concerns[index]

    def _warn(self) -> None:
        remarks = self._state.remarks
        if self._id_hashes:
            hashes = np.concatenate(self._id_hashes)
            hashes.sort()
            if repeats := np.count_nonzero(hashes[1:] == hashes[:-1]):
                remarks["with the id of an earlier one. Each row counts as a loan"] = int(repeats)
        for what, count in remarks.items():
            self.reading.note(f"{count:,} loan{'s' * (count > 1)} {what}.", topic=what)
        if currencies := self._state.currencies.get("currency"):
            self.reading.use("currency", min(currencies))
        self.reading.warn()


def _find_columns(table: Table, settings: ReadSettings, assumed: Assumptions) -> dict[str, int]:
    """Return the place of each known column, and refuse a tape that lacks one that is needed."""
    reading = table.reading
    named = settings.column_headers
    indices = {name: table.require(header, "--column") for name, header in named.items() if header}
    taken = {*indices.values(), *(table.require(h, "--column") for h in settings.ignored_headers)}
    candidates = defaultdict(list)
    for index, header in enumerate(table.headers):
        if index not in taken and (found := tape_meaning(header)) and found[0] not in named:
            candidates[found[0]].append((found[1], index))
    for name, ranked in candidates.items():
        best, indices[name] = min(ranked)
        if len(rivals := [table.headers[index] for rank, index in ranked if rank == best]) > 1:
            remedy = f"Choose with --column {name}=HEADER."
            reading.doubt(name, f"{list_cells(rivals)} could each be the {name}. {remedy}")
    for name in ("balance", "rate", "rating"):
        if name not in indices:
            reading.doubt(
                name,
                f"no column holds the {'balance owed today' if name == 'balance' else name}. The "
                f"headers are {table.listed()}. Name one with --column {name}=HEADER.",
            )
    if not (assumed.has_loss or {"loss", "recovery"} & {*indices}):
        reading.doubt("loss", "no column holds the loss given default. Pass one, as --loss 45%.")
    reading.refuse_doubts()
    for name, index in indices.items():
        if fold(table.headers[index]).replace(" ", "_") != name:
            reading.use("columns", f"{name} is {quoted(table.headers[index])}")
    return indices


def _why_no_loan(cells: list[str], headers: list[str], indices: Mapping[str, int]) -> str | None:
    filled = [cell for cell in cells if cell]
    if cells == headers:
        return "a repeated header"
    if any(SUMMARY.match(fold(cell)) for cell in filled[:1]):
        # Total is also a borrower's name, but a loan has a rating.
        return "a total" if cells[indices["rating"]] in ("", filled[0]) else None
    if len(filled) == 1 and not parse_number(cells[indices["balance"]]):
        return "a heading or a footer"
    return None


def _stages(rows: Rows, status: np.ndarray, in_default: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each loan's stage before any rise in its risk, and whether it is the tape's own."""
    _, least, most = status.T
    days = rows.numbers("days_past_due")
    derived = np.max([least, stage_by_days(days), stage_by_flags(rows)], axis=0)
    own = rows.parse("stage", lambda cells: cells.words("stage", STAGE_WORDS, 0), 0)
    is_staged = own > 0
    if "stage" in rows:
        rows.remark(~is_staged, "with a blank stage, so staged as if the tape had no such column")
    rows.remark(
        is_staged & (own < derived) & ~in_default,
        "left in the tape's stage, though the days past due, the status or a flag give a later one",
    )
    rows.remark(is_staged & (own < 3) & in_default, "rated as in default, so moved to stage 3")
    rows.remark(
        ~is_staged & (most > derived) & np.isnan(days) & ~in_default,
        "with a status that spans two stages, so put in the earlier. A column days_past_due "
        "would settle it",
    )
    return np.where(in_default, 3, np.where(is_staged, own, derived)), is_staged


def _shares(rows: Rows, name: str, quantity: str) -> np.ndarray:
    shares = rows.rates(name, quantity, lambda top: "percent" if top > 1 else None)
    rows.refuse(name, shares < 0, "is negative. Mend it.")
    return shares


def _says_something(cell: str) -> bool:
    """Tell whether a cell is other than blank, 0 or no."""
    if number := parse_number(cell):
        return number[0] != 0
    noes = [word for word, is_yes in YES_OR_NO.items() if not is_yes]
    return not (is_missing(cell) or is_one_of(cell, (*noes, "fixed")))
