"""Time rsjax beside its peers in float64, checking the errors in the same run.

It needs the extra `benchmark`, and runs on whatever device JAX finds. Each part has a process of
its own, so that its compile time and peak memory are its alone. The results go to stdout as JSON
and to stderr as a table. The exit status is 1 if rsjax misses a tolerance.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.report import draw, show

import rsjax as rs

PARTS = {
    "swaps": "desk",
    "bonds": "desk",
    "other_books": "desk",
    "other_regimes": "desk",
    "harder_swaps": "desk",
    "bond_book": "books",
    "swap_book": "books",
    "planned_bonds": "plans",
    "planned_swaps": "plans",
    "first_gradient": "plans",
    "many_issuers": "plans",
    "netted_scenarios": "plans",
    "planned_scenarios": "plans",
    "real_books": "real_books",
    "callable_bonds": "callables",
    "option_adjusted_spreads": "callables",
    "floating_bonds": "callables",
    "mixed_book": "callables",
    "three_regimes": "chain",
    "eight_regimes": "chain",
    "gradient": "chain",
    "coupon_bonds": "chain",
    "smooth_generator": "chain",
    "path_series": "chain",
    "one_call": "chain",
    "one_call_synchronous": "chain",
    "many_regimes": "chain",
    "table_4": "chain",
    "calls": "options",
    "months": "calibration",
    "bootstraps": "daily",
    "shared_chain": "daily",
    "steadiness": "daily",
    "like_tranches": "pools",
    "scaled_deltas": "pools",
    "curve_deltas": "pools",
    "loan_book": "pools",
    "credit_losses": "loans",
    "beside_ore": "ore",
    "netting_set": "counterparty",
    "desk_commands": "command_line",
    "start_up": "command_line",
    "next_day": "next_day",
    "whole_portfolio": "portfolio",
    "loan_tape": "tape",
    "counterparty_files": "counterparty_files",
    "streaming": "command_line",
}


def run(part: str, share: float) -> list[dict[str, Any]]:
    rs.enable_x64()
    return getattr(importlib.import_module(f"benchmarks.{PARTS[part]}"), part)(share)


def machine() -> dict[str, Any]:
    import jax

    packages = {name: version(name) for name in ("rsjax", "jax", "numpy", "scipy")}
    devices = [device.device_kind for device in jax.devices()]
    return {
        "python": platform.python_version(),
        "cores": os.cpu_count(),
        "devices": devices,
        **packages,
    }


def in_new_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(PARTS)}")
    parser.add_argument(
        "--share", type=float, default=1.0, help="of the full size, for a quick try"
    )
    parser.add_argument("--plot", type=Path, help="draw the ratios in this file")
    parser.add_argument("--baseline", type=Path, help="a checkout to race in desk_commands")
    options = parser.parse_args()
    if options.baseline:
        os.environ["RSJAX_BASELINE"] = str(options.baseline.resolve())
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")

    rows = []
    for part in options.parts or PARTS:
        found = in_new_process(run, part, options.share)
        show(found)
        rows += found
    print(json.dumps({"machine": in_new_process(machine), "results": rows}, indent=2))
    if options.plot:
        draw(rows, options.plot)
    raise SystemExit(any(not row.get("error", 0) <= row.get("tol", 0) for row in rows))


if __name__ == "__main__":
    main()
