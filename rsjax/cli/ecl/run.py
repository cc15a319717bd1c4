"""Reading the flags' assumptions, and streaming a tape through its allowance to --out."""

from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli.console import progress
from rsjax.cli.inputs import current_regime
from rsjax.cycle.migration import economy_of
from rsjax.errors import InputError, warn
from rsjax.io.cycle_file import SavedCycle
from rsjax.io.loans.tape import LoanBlock, Tape
from rsjax.io.tables.blocks import Coded
from rsjax.io.tables.writing import atomic_path, table_format, write_blocks
from rsjax.model.regimes import as_probabilities
from rsjax.workflows.allowance import LOANS_AT_ONCE, Allowance, Policy


def read_policy(
    path: Path, saved: SavedCycle, regime: str | None, loss: Sequence[float] | None
) -> Policy:
    """Return today's regime and the loss given default, from the flags and the cycle's file."""
    economy = economy_of(saved.model)
    if loss and len(loss) not in (1, economy.regimes):
        raise InputError(
            f"--loss has {len(loss)} numbers. Give one, or one for each of the cycle's "
            f"{economy.regimes} regimes."
        )
    if loss and len(loss) > 1 and loss[0] == 0:
        warn("--loss is 0 in the first regime. Its commas separate regimes, and mark no decimals.")
    current = current_regime(path, economy, saved.regime, regime, "--regime")
    today = as_probabilities(current, economy)
    return Policy(np.asarray(today, float), np.array(loss or [np.nan]))


def sum_tape(tape: Tape, allowance: Allowance, out: Path | None) -> None:
    """Add every loan to the allowance, and write a row for each if there is a file for them."""
    with progress("Loans") as report:

        def results() -> Iterator[tuple[LoanBlock, dict[str, np.ndarray]]]:
            for block in tape.blocks(LOANS_AT_ONCE):
                yield block, allowance.add(block)
                if tape.length:
                    report("Loans", block.lines[-1], tape.length)

        if out is None:
            deque(results(), maxlen=0)
            return
        with atomic_path(out) as temporary:
            tables = (_columns(*pair, allowance.ratings) for pair in results())
            write_blocks(temporary, table_format(out), tables)


def _columns(
    block: LoanBlock, figures: dict[str, np.ndarray], ratings: Sequence[str]
) -> dict[str, Any]:
    labels = {"id": block.ids, "group": block.groups, "rating": Coded(ratings, block.rating)}
    texts = {
        name: column.spread(column.cells, object) if isinstance(column, Coded) else column
        for name, column in labels.items()
        if column is not None
    }
    terms = {"balance": block.balance, "rate": block.rate, "remaining_years": block.years}
    return {"line": block.lines, **texts, **terms, **figures}
