"""`rsjax cva` on made-up netting sets of 100 trades, from files and with an empty cache."""

import csv
import datetime
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.command_line import EXAMPLES, ROOT, cold

TODAY = datetime.date(2016, 11, 30)
TRADES_A_SET = 100
TARGETS = {"target_seconds": 60, "target_megabytes": 2000}
MODEL = """format = 1
names = ["calm", "tense", "crisis"]
regime = "calm"
rate = [0.0, -0.005, -0.015]
hazard = [0.005, 0.02, 0.08]
loss = 0.6
generator = [[-0.25, 0.2, 0.05], [0.5, -0.7, 0.2], [0.3, 0.7, -1.0]]
"""


def trade(rng: np.random.Generator, is_cds: bool) -> dict[str, Any]:
    """Return a trade that began in the last two years, and ends on any day."""
    days = int(rng.integers(90, 3650 if is_cds else 10950))
    terms = {"maturity": TODAY + datetime.timedelta(days), "notional": rng.integers(1, 50) * 10**6}
    if is_cds:
        return terms | {"kind": "cds", "coupon": 1, "side": rng.choice(["buy", "sell"])}
    return terms | {
        "kind": "irs",
        "effective": TODAY - datetime.timedelta(int(rng.integers(1, 730))),
        "coupon": round(rng.uniform(1, 3.5), 3),
        "pay_receive": rng.choice(["pay", "receive"]),
        "fixed_frequency": rng.choice([1, 2]),
        "floating_frequency": rng.choice([1, 2, 4]),
        "fixed_day_count": "ACT/360",
        "fixing": 0.45,
    }


def write_rows(path: Path, rows: list[dict[str, Any]]) -> Path:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)
    return path


def write_files(folder: Path, sets: int, is_mixed: bool) -> list[str]:
    """Return the command's arguments. In a mixed book, a third has collateral and a fifth CDS."""
    rng = np.random.default_rng(sets)
    trades = []
    parties = []
    for number in range(sets):
        name = f"Dealer {number}"
        has_cds = is_mixed and number % 5 == 0
        for row in range(TRADES_A_SET):
            labels = {"id": f"T{number}-{row}", "counterparty": name}
            trades.append(labels | trade(rng, has_cds and row < 10))
        level = rng.uniform(40, 300)
        spreads = {f"spread {t}Y": round(level * (t / 5) ** 0.25, 1) for t in (1, 3, 5, 10)}
        csa = {"csa": "yes", "threshold": 10**6, "margin_period": 10}
        parties.append({"name": name, **spreads, "recovery": 0.4})
        parties[-1] |= csa if is_mixed and number % 3 == 0 else {}
    model = folder / "model.toml"
    model.write_text(MODEL, encoding="utf-8")
    files = [model, write_rows(folder / "trades.csv", trades)]
    files += ["--counterparties", write_rows(folder / "counterparties.csv", parties)]
    market = ["--curve", EXAMPLES / "treasury_2016-11.csv", "--match-curve", "--date", TODAY]
    flags = ["--rate-volatility", 0.01, "--out", folder / "sets.csv"]
    return ["cva", *map(str, (*files, *market, *flags))]


def counterparty_files(share: float) -> list[dict[str, Any]]:
    rows = []
    for size, is_mixed in ((100, False), (400, False), (100, True)):
        sets = max(round(size * share), 2)
        with tempfile.TemporaryDirectory() as name:
            result = cold(write_files(Path(name), sets, is_mixed), ROOT)
        held = "trades, with collateral and CDS" if is_mixed else "swaps"
        work = f"rsjax cva, {sets:,} sets of {TRADES_A_SET} {held}"
        rows.append({"work": work, **result, **(TARGETS if size == 100 else {})})
    return rows
