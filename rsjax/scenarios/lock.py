"""Locking a folder against a second run, with a marker file where the system has no locks."""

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
    """Lock the folder in which `out` is being made, or raise an error if another run has it."""
    with contextlib.ExitStack() as stack:
        try:
            if not (_has_locks(folder) and _lock(folder / LOCK, stack)):
                _create_marker(folder / MARKER, out, stack)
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
    """Tell whether this file system has locks, by trying one on a temporary file.

    This is not left to filelock, whose releases differ in what they do where there are none.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".probe-") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _lock(path: Path, stack: contextlib.ExitStack) -> bool:
    """Take the lock, which ends with the process. Return False if locks are not supported."""
    try:
        stack.enter_context(filelock.FileLock(path, blocking=False))
    except NotImplementedError:
        return False
    return True


def _create_marker(path: Path, out: Path, stack: contextlib.ExitStack) -> None:
    """Create a file that names this process, replacing one left by a dead process of this host."""
    host = socket.gethostname()
    owner = "another run"
    with contextlib.suppress(FileNotFoundError, ValueError):
        process, its_host = path.read_text(encoding="utf-8").split(maxsplit=1)
        owner = f"process {int(process)} on {its_host}"
        if its_host == host and not _is_alive(int(process)):
            path.unlink()
    try:
        with path.open("x", encoding="utf-8") as file:
            stack.callback(path.unlink, missing_ok=True)
            file.write(f"{os.getpid()} {host}")
    except FileExistsError:
        raise InputError(
            f"Another run may be writing {out}: this file system has no locks, and {owner} left "
            f"the marker {path}. If that run has ended, delete the marker, and run the command "
            "again to resume."
        ) from None


def _is_alive(process: int) -> bool:
    """Tell whether a process may still be running. If in doubt, it is."""
    if os.name != "posix" or process <= 0:
        return True
    try:
        os.kill(process, 0)  # Signal 0 only asks whether the process exists.
    except ProcessLookupError:
        return False
    except (OSError, OverflowError):
        pass
    return True
