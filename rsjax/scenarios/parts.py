"""Finished blocks of a long job, kept on disk so that it can resume and be shared by hosts."""

import contextlib
import os
import re
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from rsjax.errors import InputError
from rsjax.io.tables.writing import atomic_path
from rsjax.scenarios.lock import LOCK, exclusive

# FINGERPRINT-FIRST_ROW-LAST_ROW.npz
_PART = re.compile(r"([0-9a-f]{16})-(\d+)-(\d+)\.npz")


class Fault(NamedTuple):
    """A scenario that could not be priced, and why. `line` is None for a Parquet file."""

    row: int
    line: int | None
    reason: str


class Part(NamedTuple):
    """The results of one block of scenarios.

    Attributes:
        values: A row for each scenario, which is NaN for those in `faults`.
        warnings: Messages about values that look like mistakes.
    """

    rows: range
    ids: list[str] | None
    values: np.ndarray
    faults: list[Fault]
    warnings: list[str]


class Parts:
    """The folder beside an output file that holds its parts until all are done.

    A part is written atomically, so one that exists is complete. Its name holds its rows and the
    fingerprint of the job's inputs, so one that was made from other inputs is never used.
    """

    def __init__(self, out: Path, fingerprint: str) -> None:
        self._out = Path(os.path.realpath(out))
        self._key = fingerprint[:16]
        self.folder = self._out.with_name(f"{self._out.name}.parts")
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.folder}: {error.strerror}.") from error

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, and afterwards remove the folder if nothing is left in it."""
        is_locked = False
        try:
            with exclusive(self.folder, self._out):
                is_locked = True
                yield
        finally:
            with contextlib.suppress(OSError):  # Unfinished parts stay, as do others' files.
                if is_locked and {path.name for path in self.folder.iterdir()} <= {LOCK}:
                    (self.folder / LOCK).unlink(missing_ok=True)
                    self.folder.rmdir()

    def finished(self) -> set[range]:
        """Return the rows of each part that is on disk."""
        return {range(int(m[2]), int(m[3]) + 1) for m in self._listing() if m[1] == self._key}

    def discard_stale(self) -> bool:
        """Delete the parts that other inputs left, and tell whether there were any."""
        stale = [match[0] for match in self._listing() if match[1] != self._key]
        for name in stale:
            (self.folder / name).unlink(missing_ok=True)
        return bool(stale)

    def save(self, part: Part) -> None:
        """Write a part to the folder."""
        metadata = orjson.dumps([part.ids, list(map(tuple, part.faults)), part.warnings])
        with atomic_path(self._path(part.rows)) as temporary:
            np.savez(temporary, values=part.values, notes=np.frombuffer(metadata, np.uint8))

    def load(self, rows: range) -> Part:
        """Read a part. A damaged one is deleted, so that the next run computes it again."""
        path = self._path(rows)
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                ids, faults, warnings = orjson.loads(arrays["notes"].tobytes())
                return Part(rows, ids, arrays["values"], [Fault(*f) for f in faults], warnings)
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            path.unlink(missing_ok=True)
            raise InputError(f"{path} is damaged or gone. Run the command again.") from error

    @contextlib.contextmanager
    def assembling(self) -> Iterator[Path]:
        """Yield a path that becomes the output file if the block succeeds. Then delete the parts.

        The path is inside the folder, so a killed run leaves no stray file beside the output.
        """
        whole = self.folder / f".rsjax-whole{self._out.suffix}"
        with atomic_path(whole) as temporary:
            yield temporary
        if self._out.exists():
            shutil.copymode(self._out, whole)
        whole.replace(self._out)
        for path in [*(self.folder / m[0] for m in self._listing()), *self.folder.glob(".rsjax-*")]:
            path.unlink(missing_ok=True)

    def _path(self, rows: range) -> Path:
        return self.folder / f"{self._key}-{rows[0]:09d}-{rows[-1]:09d}.npz"

    def _listing(self) -> list[re.Match[str]]:
        return [*filter(None, (_PART.fullmatch(path.name) for path in self.folder.iterdir()))]
