"""Timing one piece of work beside its peers, with the errors checked in the same run."""

import resource
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

Work = Callable[[], Any]
LEAST_RUNS, LEAST_SECONDS, MOST_SECONDS = 5, 1.0, 6.0


def seconds(work: Work) -> tuple[float, Any]:
    """Return the time of one call, until its result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def measure(work: Work) -> tuple[dict[str, float], Any]:
    """Return the median warm time, what the first call took beyond it, and the result."""
    first, result = seconds(work)
    times: list[float] = []
    while sum(times) < (MOST_SECONDS if len(times) < LEAST_RUNS else LEAST_SECONDS):
        times.append(seconds(work)[0])
    warm = float(np.median(times))
    return {"seconds": warm, "compile_seconds": max(first - warm, 0.0)}, result


def measure_peer(work: Work) -> tuple[dict[str, float], Any]:
    """Measure with one BLAS thread and with all, and keep the quicker."""
    with threadpool_limits(1):
        single = measure(work)
    return min(single, measure(work), key=lambda measured: measured[0]["seconds"])


def compare(
    title: str,
    ours: Work,
    peers: Mapping[str, tuple[Work, float]],
    error: Callable[[Any], float],
    tol: float,
) -> dict[str, Any]:
    """Time rsjax and each peer, which comes with the ratio that rsjax aims for."""
    row, result = measure(ours)
    report = {"work": title, **row, "peak_megabytes": peak_megabytes(), "tol": tol}
    report |= {"error": error(result), "peers": []}
    for name, (work, target) in peers.items():
        peer, result = measure_peer(work)
        ratio = peer["seconds"] / row["seconds"]
        report["peers"].append(
            {"name": name, **peer, "error": error(result), "ratio": ratio, "target": target}
        )
    return report


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
