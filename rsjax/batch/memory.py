"""How many models go through a device at once."""

import contextlib
import functools
import math
import numbers
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from rsjax.batch.blocks import Program
from rsjax.errors import InputError, shown
from rsjax.padding import power_above

Result = TypeVar("Result")

MOST_ON_ACCELERATOR = 2**16
"""Enough models to keep an accelerator busy. Its memory may allow fewer."""

UNKNOWN_MEMORY = 8e9
UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


class ChunkTooLargeError(Exception):
    """A compiled chunk needs `excess` times the memory that it may take."""

    def __init__(self, needed: float, limit: float) -> None:
        super().__init__(f"needs {needed / 1e6:,.1f} MB, and {limit / 1e6:,.1f} MB are allowed")
        self.excess = needed / limit


def allowed_memory(memory: Any) -> float | None:
    """Return the bytes that the work may take on each device, if the user has set them."""
    if memory is not None:
        is_number = isinstance(memory, numbers.Real) and not isinstance(memory, bool)
        if not (is_number and memory > 0):
            raise InputError(f"memory is {shown(memory)}. Give a number of bytes, such as 4e9.")
        return float(memory)
    if setting := os.environ.get("RSJAX_MEMORY"):
        size = re.fullmatch(r"(\d*\.?\d+(?:e\d+)?) *([kmgt]?)b?", setting.strip().lower())
        if not size or not float(size[1]):
            raise InputError(f"RSJAX_MEMORY is {setting!r}. Give a size, such as 4GB or 500MB.")
        return float(size[1]) * UNITS[size[2]]
    return None


def first_chunk(count: int, on_cpu: int, devices: tuple[jax.Device, ...]) -> int:
    """Return the chunk to try: one that fits a core's cache, or one that fills an accelerator."""
    wanted = on_cpu if devices[0].platform == "cpu" else MOST_ON_ACCELERATOR
    return min(wanted, power_above(count / len(devices)))


def check_fits(
    program: Program, runs: int, devices: tuple[jax.Device, ...], memory: float | None
) -> None:
    """Raise if so many runs at once would take more than `memory`, or half of what is free."""
    limit = memory or max(min(map(_free_memory, devices)) / 2, 1)
    if runs * program.bytes > limit:
        raise ChunkTooLargeError(runs * program.bytes, limit)


def within_memory(run: Callable[[int], Result], chunk: int) -> Result:
    """Run with the given chunk, or with a smaller one if it is too large or memory runs out."""
    while True:
        try:
            return run(chunk)
        except ChunkTooLargeError as error:
            reason = str(error)
            factor = max(power_above(error.excess), 2)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            reason = "runs out of memory"
            factor = 2
        if chunk == 1:
            raise InputError(
                f"Even one model at a time {reason}. Price fewer claims or fewer models in one "
                "call, or allow more with memory= or RSJAX_MEMORY."
            )
        chunk = max(chunk // factor, 1)


def is_out_of_memory(error: Exception) -> bool:
    """Tell a failed allocation. From a program's second run on, JAX raises it as a ValueError."""
    return bool(re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE))


@functools.cache
def container_limit(groups: str = "/proc/self/cgroup", root: str = "/sys/fs/cgroup") -> float:
    """Return the least memory limit of this process's control group and of those above it."""
    limits = [math.inf]
    for controller, group in re.findall(r"^\d+:(memory|):(.*)$", _text(groups), re.MULTILINE):
        # Version 1 names the controller, and version 2 does not.
        name = "memory.limit_in_bytes" if controller else "memory.max"
        folders = group.split("/")
        for depth in range(len(folders)):
            limit = _text("/".join([root, controller, *folders[: depth + 1], name])).strip()
            limits.append(int(limit) if limit.isdecimal() else math.inf)
    return min(limits)


def _text(path: str) -> str:
    with contextlib.suppress(OSError), open(path, "rb") as file:  # noqa: PTH123
        return os.fsdecode(file.read())
    return ""


def _free_memory(device: jax.Device) -> float:
    if (statistics := device.memory_stats()) and "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)
    if device.platform == "cpu" and hasattr(os, "sysconf"):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return min(physical, container_limit()) / jax.local_device_count("cpu")
    return UNKNOWN_MEMORY
