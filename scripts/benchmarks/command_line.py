"""The command line, as a user runs it.

Desk commands: pricing, risk and calibration with an empty cache, beside another checkout of rsjax.
Start-up: `--help`, a first calibration, and a second on another day's files.
Streaming: the time and peak memory of `price --scenarios`, with prices checked against SciPy.
"""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet
from scipy.linalg import expm

from benchmarks.desk_files import write_all

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
MODEL = tomllib.loads((EXAMPLES / "model.toml").read_text(encoding="utf-8"))
SWITCHES = [(i, j) for i in range(3) for j in range(3) if i != j]
COLUMNS = [*(f"generator_{i}_{j}" for i, j in SWITCHES), "hazard_0", "hazard_1", "hazard_2", "rate"]
ROWS_AT_ONCE = 250_000


def measure(folder: Path, *arguments: str | Path, checkout: Path = ROOT) -> dict[str, float]:
    """Run rsjax in a process of its own, and count the entries that it adds to the cache."""
    before = len(list(folder.glob("cache/*/*")))
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "rsjax", *map(str, arguments)],
        cwd=checkout,
        env={**os.environ, "RSJAX_CACHE_DIR": str(folder / "cache")},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"rsjax {arguments[0]} failed.")
    return {
        "seconds": round(time.perf_counter() - start, 2),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 2),
        "peak_megabytes": round(usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)),
        "compilations": len(list(folder.glob("cache/*/*"))) - before,
    }


def cold(arguments: list[str], checkout: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        return measure(Path(name), *arguments, checkout=checkout)


def desk_commands(share: float) -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1) as helper:
        for title, arguments in helper.submit(write_all, Path(name), share).result().items():
            row = {"work": title, **cold(arguments, ROOT)}
            if baseline := os.environ.get("RSJAX_BASELINE"):
                peer = cold(arguments, Path(baseline))
                target = 3 if "calibrate" in title or "--quotes" in title else 2
                ratio = peer["seconds"] / row["seconds"]
                row["peers"] = [{"name": "baseline", **peer, "ratio": ratio, "target": target}]
            rows.append(row)
    return rows


def start_up(_share: float) -> list[dict[str, float | str]]:
    with tempfile.TemporaryDirectory() as name:
        return [{"work": work, **result} for work, result in two_days(Path(name)).items()]


def two_days(folder: Path) -> dict[str, dict[str, float]]:
    """The second day has other numbers, and lacks a tenor in each file."""
    first = [EXAMPLES / f"{name}_2016-11.csv" for name in ("corporate", "treasury")]
    second = [folder / path.name for path in first]
    for source, target, lacking in zip(first, second, ("7Y", "30Y"), strict=True):
        rows = [line.split(",") for line in source.read_text().splitlines()[1:]]
        moved = [f"{tenor},{float(rate) * 1.05}" for _, tenor, rate in rows[1:] if tenor != lacking]
        target.write_text("\n".join([",".join(rows[0][1:]), *moved]))
    # A child's peak memory starts from its parent's, which is far more than --help needs.
    results = {"rsjax --help": {"seconds": measure(folder, "--help")["seconds"]}}
    for name, (quotes, curve) in {"A first calibration": first, "The next day's": second}.items():
        results[name] = measure(
            folder, "calibrate", quotes, "--curve", curve, "--free", "generator,hazard"
        )
    return results


def scenarios(start: int, count: int) -> np.ndarray:
    rng = np.random.default_rng(start)
    return (rng.random((count, len(COLUMNS))) * ([[0.5] * 6 + [0.02, 0.05, 0.15, 0.05]])).round(8)


def write_scenarios(path: Path, rows: int) -> None:
    schema = pa.schema([(name, pa.float64()) for name in COLUMNS])
    writer = parquet.ParquetWriter if path.suffix == ".parquet" else csv.CSVWriter
    with writer(path, schema) as file:
        for start in range(0, rows, ROWS_AT_ONCE):
            block = scenarios(start, min(ROWS_AT_ONCE, rows - start))
            file.write_table(pa.table(list(block.T), schema=schema))


def largest_error(path: Path, rows: int) -> float:
    """Check that every row is there once and in order, and compare a sample of ten-year prices."""
    if path.suffix == ".parquet":
        batches = parquet.ParquetFile(path).iter_batches(columns=["row", "10Y"])
    else:
        batches = csv.open_csv(
            path, convert_options=csv.ConvertOptions(include_columns=["row", "10Y"])
        )
    table = pa.Table.from_batches(batches)
    assert np.array_equal(table["row"], np.arange(1, rows + 1))
    errors = []
    for start in range(0, rows, ROWS_AT_ONCE):
        numbers = scenarios(start, 1)[0]
        matrix = np.zeros((3, 3))
        matrix[tuple(np.transpose(SWITCHES))] = numbers[:6]
        matrix -= np.diag(matrix.sum(axis=1) + numbers[9] + numbers[6:9] * MODEL["loss"])
        errors.append(abs(table["10Y"][start].as_py() / 100 - expm(10 * matrix)[0].sum()))
    return max(errors)


def stream(folder: Path, suffix: str, rows: int) -> dict[str, float | str]:
    """Ten numbers a scenario in, and eight bonds and their total out, in the same format."""
    source = folder / f"scenarios.{suffix}"
    out = folder / f"prices.{suffix}"
    # A child's peak memory starts from its parent's, so the large arrays live in a helper.
    with ProcessPoolExecutor(1) as helper:
        helper.submit(write_scenarios, source, rows).result()
        inputs = (EXAMPLES / "model.toml", EXAMPLES / "bonds.csv")
        result = measure(folder, "price", *inputs, "--scenarios", source, "--out", out)
        error = helper.submit(largest_error, out, rows).result()
    source.unlink()
    out.unlink()
    return {"work": f"{rows:,} scenarios from {suffix}", **result, "error": error, "tol": 1e-10}


def streaming(share: float) -> list[dict[str, float | str]]:
    """The scratch files of 10 million rows take 4 GB, in the folder that TMPDIR names."""
    sizes = [round(share * rows) for rows in (1_000_000, 10_000_000)]
    with tempfile.TemporaryDirectory() as name:
        return [stream(Path(name), suffix, rows) for suffix in ("parquet", "csv") for rows in sizes]
