"""A daily job's commands: with an empty cache, and on the next day's files.

Each time is also given as a multiple of the time that JAX takes to start.
"""

import datetime
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import rsjax as rs
from benchmarks.command_line import measure
from benchmarks.desk_files import KNOTS, TODAY, ZERO_RATES, market, maturities, write_bonds

FIRST_DAY_TARGET = 4
NEXT_DAY_TARGET = 2
NEW_BONDS = 7


def jax_start_seconds() -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import jax; jax.numpy.zeros(1)"], check=True)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def write_callable_book(path: Path, count: int) -> Path:
    """Write bonds with prices: a fifth are bullets, and the rest have a par call or three calls."""
    rng = np.random.default_rng(count)
    lines = ["id,maturity,coupon,price,position,call_schedule"]
    for number, day in enumerate(maturities(rng, count, 27)):
        end = day.replace(year=day.year + 3, day=min(day.day, 28))
        one, two, three = (end.replace(year=end.year - years) for years in (1, 2, 3))
        schedules = ["", f"{end - datetime.timedelta(90)}", f"{three}@103;{two}@101.5;{one}@100"]
        terms = f"{rng.uniform(3, 8):.3f},{rng.uniform(92, 102):.3f},{rng.integers(1, 20)}000000"
        lines.append(f"B{number},{end},{terms},{rng.choice(schedules, p=[0.2, 0.4, 0.4])}")
    path.write_text("\n".join(lines))
    return path


def write_day(folder: Path, day: int, count: int) -> dict[str, list[Any]]:
    """Return each command's arguments. A later day has more bonds, other rates and fewer knots."""
    date = TODAY + datetime.timedelta(day)
    curve = rs.Curve(KNOTS[day:], ZERO_RATES[day:] + 5e-4 * day)
    model = folder / "model.toml"
    factor = rs.HullWhite(0.03, 0.01)
    rs.save_model(model, market().replace(curve=curve, rate_factor=factor), regime=0, date=date)
    book = write_callable_book(folder / "book.csv", count + NEW_BONDS * day)
    quotes = write_bonds(folder / "quotes.csv", 30 + day, quoted=True)
    fit = ["--model", model, "--date", date, "--free", "generator,hazard", "--json"]
    return {
        "price": [model, book, "--json"],
        "risk": [model, book, "--json"],
        "calibrate": [quotes, *fit],
    }


def next_day(share: float) -> list[dict[str, Any]]:
    count = max(round(500 * share), 10)
    unit = jax_start_seconds()
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for day, when in enumerate(("with an empty cache", "on the next day")):
            for command, arguments in write_day(Path(name), day, count).items():
                # Each command has a cache of its own, so that none profits from another's.
                result = measure(Path(name, command), command, *arguments)
                bonds = "30 bonds" if command == "calibrate" else f"{count} mostly callable bonds"
                row = {"work": f"rsjax {command}, {bonds}, {when}", **result}
                row["times_jax_start"] = result["seconds"] / unit
                if day or command != "calibrate":
                    target = NEXT_DAY_TARGET if day else FIRST_DAY_TARGET
                    peer = {"name": f"{target} times JAX's start", "seconds": target * unit}
                    row["peers"] = [peer | {"ratio": target / row["times_jax_start"], "target": 1}]
                rows.append(row)
    return rows
