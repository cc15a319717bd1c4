"""Timing one piece of work beside its peers, with the errors checked in the same run."""

import os
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

Work = Callable[[], Any]
ROUNDS = 10
TURN_SECONDS = 0.3
MOST_SECONDS = 6.0


def seconds(work: Work) -> tuple[float, Any]:
    """Return the time of one call, until its result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def warm_seconds(*entrants: tuple[Work, int | None]) -> list[float]:
    """Return the median time of each work, with its number of BLAS threads.

    They take turns, so that a busy spell of the machine falls on all alike.
    """
    times: list[list[float]] = [[] for _ in entrants]
    for _ in range(ROUNDS):
        for (work, threads), taken in zip(entrants, times, strict=True):
            with threadpool_limits(threads):
                end = time.perf_counter() + TURN_SECONDS
                while sum(taken) < MOST_SECONDS and time.perf_counter() < end:
                    taken.append(seconds(work)[0])
    return [float(np.median(taken)) for taken in times]


def compare(
    title: str,
    ours: Work,
    peers: Mapping[str, tuple[Work, float]],
    error: Callable[[Any], float],
    tol: float,
) -> dict[str, Any]:
    """Time rsjax and each peer, which comes with the ratio that rsjax aims for.

    A peer's time is the better of those with one BLAS thread and with all.
    """

    def first_call(work: Work) -> tuple[float, float]:
        taken, result = seconds(work)
        return taken, error(result)

    def row(first: tuple[float, float], warm: float) -> dict[str, float]:
        return {"seconds": warm, "compile_seconds": max(first[0] - warm, 0.0), "error": first[1]}

    first = first_call(ours)
    peak = peak_megabytes()
    firsts = [first_call(work) for work, _ in peers.values()]
    rivals = [(work, threads) for work, _ in peers.values() for threads in (1, None)]
    own, *others = warm_seconds((ours, None), *rivals)
    best = np.reshape(others, (-1, 2)).min(axis=1).tolist()
    results = [
        {"name": name, **row(peer_first, warm), "ratio": warm / own, "target": target}
        for (name, (_, target)), peer_first, warm in zip(peers.items(), firsts, best, strict=True)
    ]
    return {"work": title, **row(first, own), "tol": tol, "peak_megabytes": peak, "peers": results}


def fill_seconds(count: int) -> float:
    """Return the time that all cores take to write so many numbers to new memory: a floor."""
    cores = os.cpu_count() or 1

    def fill() -> None:
        list(pool.map(lambda part: part.fill(1.0), np.array_split(np.empty(count), cores)))

    with ThreadPoolExecutor(cores) as pool:
        return warm_seconds((fill, None))[0]


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
