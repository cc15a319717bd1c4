"""`rsjax ecl` on ten million loans from Parquet: its time and its peak memory."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.command_line import EXAMPLES, ROWS_AT_ONCE, measure

RATINGS = ["A", "BBB", "BB", "B"]
MOST_MEGABYTES = 2000


def write_tape(path: Path, count: int) -> None:
    """Write loans that each have their own rate, and a term of up to thirty years."""
    rng = np.random.default_rng(count)
    writer = None
    for start in range(0, count, ROWS_AT_ONCE):
        size = min(ROWS_AT_ONCE, count - start)
        ratings = rng.integers(len(RATINGS), size=size)
        originals = np.maximum(ratings - (rng.random(size) < 0.1), 0)
        columns = {
            "id": np.arange(start, start + size),
            "balance": rng.lognormal(10, 1, size).round(2),
            "rate": rng.uniform(2, 15, size),
            "remaining_months": rng.integers(1, 361, size),
            "rating": pa.array(RATINGS).take(ratings),
            "original_rating": pa.array(RATINGS).take(originals),
            "days_past_due": rng.choice([0, 45, 120], size, p=[0.96, 0.03, 0.01]),
            "region": pa.array([f"Region {n}" for n in range(50)]).take(
                rng.integers(50, size=size)
            ),
        }
        table = pa.table(columns)
        writer = writer or parquet.ParquetWriter(path, table.schema)
        writer.write_table(table)
    assert writer
    writer.close()


def loan_tape(share: float) -> list[dict[str, Any]]:
    count = max(round(10_000_000 * share), 1000)
    rows = []
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1) as helper:
        folder = Path(name)
        cycle = folder / "cycle.toml"
        tape = folder / "tape.parquet"
        counts = [EXAMPLES / "defaults.csv", "--transitions", EXAMPLES / "transitions.csv"]
        measure(folder, "cycle", *counts, "--out", cycle)
        for day, when in enumerate(("with an empty cache", "on the next day")):
            loans = count + day * count // 100
            helper.submit(write_tape, tape, loans).result()
            result = measure(folder, "ecl", cycle, tape, "--loss", "35%,50%", "--group", "region")
            work = f"rsjax ecl, {loans:,} loans from Parquet, with derivatives, {when}"
            rows.append({"work": work, **result, "target_megabytes": MOST_MEGABYTES})
    return rows
