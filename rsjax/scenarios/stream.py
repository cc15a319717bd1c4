"""Pricing a scenario file of any length in bounded memory, resumably, on one host or many."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax.errors import InputError, warn
from rsjax.io.tables.blocks import Block
from rsjax.io.tables.writing import Columns, atomic_path, table_format, write_blocks
from rsjax.scenarios.file import ScenarioFile
from rsjax.scenarios.hosts import Hosts, LostWorkerError
from rsjax.scenarios.models import ScenarioReader, Scenarios
from rsjax.scenarios.parts import Fault, Part, Parts

BLOCK_ROWS = (16, 65_536)  # The fewest and the most rows in a block.
BLOCK_CELLS = 2_000_000  # About the most numbers that a block holds in memory.
FAULTS_KEPT = 1000
WORST_KEPT = 12

Progress = Callable[[str, int, int], None]
"""Takes the name of a stage, the rows done and the rows in all."""

Tables = Mapping[Path, Callable[[Part], Columns]]
"""The files to write, each with the function that gives its rows for a block."""


@dataclass(frozen=True)
class Job:
    """Scenarios, and what to compute in each.

    Attributes:
        price: Returns a row of values for each of a block's scenarios.
        names: The names of the values. The last is the book's.
        inputs: Everything that `price` and `names` depend on, as a pytree of arrays and text.
        cost: Roughly how many numbers are held in memory to price one scenario.
    """

    file: ScenarioFile
    reader: ScenarioReader
    price: Callable[[Scenarios], np.ndarray]
    names: Sequence[str]
    inputs: Any
    cost: int

    def blocks(self) -> Iterator[Block]:
        """Read the file in blocks.

        Their size does not depend on the number of hosts, so a run can resume on any number.
        """
        model_size = sum(leaf.size for leaf in jax.tree.leaves(self.reader.model))
        cells_per_row = self.cost + model_size + len(self.file.headers)
        # A short file is still split, for progress and for the hosts to share.
        size = min(BLOCK_CELLS // cells_per_row, max(self.file.length // 16, 1))
        power_of_two = 1 << size.bit_length()  # So that similar jobs share compiled code.
        yield from self.file.blocks(int(np.clip(power_of_two, *BLOCK_ROWS)))
        self.file.check_unchanged()

    def fingerprint(self) -> str:
        """Return a digest that changes with anything that the results depend on."""
        reader = self.reader
        leaves, structure = jax.tree.flatten((reader.model, dict(reader.targets), self.inputs))
        described = (
            version("rsjax"),
            self.file.digest,
            reader.probabilities,
            reader.columns,
            self.names,
        )
        digest = hashlib.sha256(repr((described, reader.decimal, structure)).encode())
        for leaf in map(np.asarray, leaves):
            digest.update(repr(leaf.shape).encode() + leaf.tobytes())
        return digest.hexdigest()

    def compute(self, block: Block) -> Part:
        """Price one block."""
        scenarios = self.reader.read(block)
        values = np.array(self.price(scenarios))
        reasons = scenarios.faults
        for index in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            reasons.setdefault(index, "its numbers are too extreme to give finite prices")
        values[list(reasons)] = np.nan
        faults = [
            Fault(block.rows[index], block.lines[index] if block.lines else None, reason)
            for index, reason in sorted(reasons.items())
        ]
        return Part(block.rows, scenarios.ids, values, faults, scenarios.warnings)


class Outcome(NamedTuple):
    """One scenario's number in its file, its identifier if it has one, and its values."""

    row: int
    id: str | None
    values: np.ndarray


@dataclass
class Summary:
    """Counts, the first faults, and each value's statistics over the scenarios that were priced.

    `worst` has those in which the book is worth least, from the very worst.
    """

    rows: int = 0
    failed: int = 0
    resumed: int = 0
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    worst: list[Outcome] = field(default_factory=list)
    _moments: list[np.ndarray] = field(default_factory=list)

    def add(self, part: Part) -> Part:
        """Add a part to the summary, and return it."""
        self.rows += len(part.rows)
        self.failed += len(part.faults)
        self.faults += part.faults[: FAULTS_KEPT - len(self.faults)]
        self.warnings = self.warnings or part.warnings
        if len(priced := part.values[~np.isnan(part.values[:, 0])]):
            count = np.full(priced.shape[1], len(priced))
            self._moments.append(
                np.stack([count, priced.mean(0), priced.var(0), priced.min(0), priced.max(0)])
            )
            self._moments = [_pooled_moments(np.stack(self._moments, axis=1))]
            self._keep_worst(part)
        return part

    def _keep_worst(self, part: Part) -> None:
        values = part.values[:, -1]
        bound = self.worst[-1].values[-1] if len(self.worst) == WORST_KEPT else np.inf
        lower = np.flatnonzero(values < bound)
        for index in lower[values[lower].argsort(kind="stable")[:WORST_KEPT]].tolist():
            name = part.ids[index] if part.ids else None
            self.worst.append(Outcome(part.rows[index], name, part.values[index].copy()))
        self.worst = sorted(self.worst, key=lambda outcome: outcome.values[-1])[:WORST_KEPT]

    def statistics(self) -> dict[str, np.ndarray]:
        """Return the mean, standard deviation and extremes, or nothing if no row was good."""
        if not self._moments:
            return {}
        _, mean, variance, least, greatest = self._moments[0]
        return {"mean": mean, "deviation": np.sqrt(variance), "min": least, "max": greatest}


def stream(job: Job, summary: Summary, progress: Progress) -> Iterator[Part]:
    """Yield each block's results, keeping nothing on disk."""
    for block in job.blocks():
        yield summary.add(job.compute(block))
        progress("Pricing", summary.rows, job.file.length)


def stream_to_files(job: Job, tables: Tables, hosts: Hosts, progress: Progress) -> Summary | None:
    """Price this process's blocks that are not yet on disk. Process 0 then writes the tables.

    The blocks are kept beside the first. Only process 0 holds the lock, and returns a summary.
    """
    parts = Parts(next(iter(tables)), job.fingerprint())
    with nullcontext() if hosts.index else parts.locked():
        return _price_parts(job, parts, tables, hosts, progress)


def _price_parts(
    job: Job, parts: Parts, tables: Tables, hosts: Hosts, progress: Progress
) -> Summary | None:
    out, *others = tables
    summary = Summary()
    if hosts.index == 0 and parts.discard_stale():
        warn(
            f"An unfinished run for {out} had other inputs, so this one starts from the first row."
        )
    earlier = parts.finished()
    block_rows = []
    for number, block in enumerate(job.blocks()):
        block_rows.append(block.rows)
        if block.rows in earlier:
            summary.resumed += len(block.rows)
        elif number % hosts.count == hosts.index:
            part = job.compute(block)
            job.file.check_unchanged()
            parts.save(part)
        progress("Pricing", block.rows[-1], job.file.length)
    if hosts.index:
        return None
    hosts.wait_for_the_others()
    _require_all_parts(parts, block_rows, hosts, out)

    def loaded() -> Iterable[Part]:
        for rows in block_rows:
            yield parts.load(rows)
            progress("Writing", rows[-1], block_rows[-1][-1])

    for other in others:
        with atomic_path(other) as path:
            write_blocks(path, table_format(other), map(tables[other], loaded()))
    with parts.assembling() as path:
        write_blocks(path, table_format(out), map(tables[out], map(summary.add, loaded())))
    return summary


def _require_all_parts(parts: Parts, block_rows: Sequence[range], hosts: Hosts, out: Path) -> None:
    """Raise an error if any block has no part, naming the processes that should have made it."""
    finished = parts.finished()
    missing = {number: rows for number, rows in enumerate(block_rows) if rows not in finished}
    if missing and hosts.count == 1:
        raise InputError(f"Parts vanished from {parts.folder}. Run the same command again.")
    if missing:
        owners = ", ".join(map(str, sorted({number % hosts.count for number in missing})))
        unpriced = sum(map(len, missing.values()))
        raise LostWorkerError(
            f"Process {owners} was lost: {unpriced:,} of {block_rows[-1][-1]:,} "
            f"scenarios are not priced, and {out} was not written. Run the same command again to "
            f"resume. All processes need the same inputs, and must share {parts.folder}."
        )


def _pooled_moments(moments: np.ndarray) -> np.ndarray:
    """Combine groups' counts, means, variances and extremes, which lie along the second axis."""
    counts, means, variances, least, greatest = moments
    mean = np.average(means, axis=0, weights=counts)
    # The law of total variance: the mean variance within groups, plus that of their means.
    variance = np.average(variances + (means - mean) ** 2, axis=0, weights=counts)
    return np.stack([counts.sum(axis=0), mean, variance, least.min(axis=0), greatest.max(axis=0)])
