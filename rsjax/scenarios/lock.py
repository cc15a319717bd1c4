"""Keeping a second run out of a folder, on file systems with locks and without."""

import contextlib
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from rsjax.errors import InputError

LOCK = "lock"
MARKER = "running"


@contextlib.contextmanager
def exclusive(folder: Path, out: Path) -> Iterator[None]:
    """Hold the folder in which `out` is made, or refuse if another run does."""
    with contextlib.ExitStack() as held:
        try:
            if not (_has_locks(folder) and _lock(folder / LOCK, held)):
                _mark(folder / MARKER, out, held)
        except (filelock.Timeout, FileNotFoundError):
            raise InputError(
                f"Another run is writing {out}, and holds {folder / LOCK}. Wait for it, or choose "
                "another --out."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot lock {folder}: {error.strerror or error}. Choose another place for --out."
            ) from error
        yield


def _has_locks(folder: Path) -> bool:
    """Try the system's lock on a new file. Without it, filelock's releases all act differently."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".probe-") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _lock(path: Path, held: contextlib.ExitStack) -> bool:
    """Take the lock, which the system frees when its process ends, killed or not."""
    try:
        held.enter_context(filelock.FileLock(path, blocking=False))
    except NotImplementedError:
        return False
    return True


def _mark(path: Path, out: Path, held: contextlib.ExitStack) -> None:
    """Make a file that names this process. One that a dead process of this host left gives way."""
    host = socket.gethostname()
    owner = "another run"
    with contextlib.suppress(FileNotFoundError, ValueError):
        process, its_host = path.read_text(encoding="utf-8").split(maxsplit=1)
        owner = f"process {int(process)} on {its_host}"
        if its_host == host and not _is_alive(int(process)):
            path.unlink()
    try:
        with path.open("x", encoding="utf-8") as file:
            held.callback(path.unlink, missing_ok=True)
            file.write(f"{os.getpid()} {host}")
    except FileExistsError:
        raise InputError(
            f"Another run may be writing {out}: this file system has no locks, and {owner} left "
            f"the marker {path}. If that run has ended, delete the marker, and run the command "
            "again to resume."
        ) from None


def _is_alive(process: int) -> bool:
    if os.name != "posix" or process <= 0:
        return True
    try:
        os.kill(process, 0)  # Signal 0 only asks whether the process exists.
    except ProcessLookupError:
        return False
    except (OSError, OverflowError):
        pass
    return True
