"""Setting JAX up for a command: float64, and a compilation cache private to the user."""

import atexit
import contextlib
import gc
import glob
import importlib
import os
import re
import sys
from pathlib import Path

from rsjax.errors import warn

CACHE_BYTES = 500_000_000
CODECS = {"compression.zstd": "ZstdError", "zstandard": "ZstdError", "zlib": "error"}
"""The modules that JAX compresses with, in its order of preference, and their errors."""


def start_jax() -> None:
    """Import and configure JAX. It makes no array, so `jax.distributed` can still start."""
    if "jax" not in sys.modules:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA's own log, but for fatal errors.
        # Importing and tracing make many objects and little garbage. This saves a tenth of a run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    import jax

    from rsjax.cli.programs import ProgramCache
    from rsjax.kernels.compiling import use_cache

    jax.config.update("jax_enable_x64", True)
    folder = cache_folder()
    use_cache(ProgramCache(folder) if folder else None)
    if folder:
        _trim(folder, CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # Many quick compilations add up to more than the few slow ones that JAX keeps by default.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def cache_folder() -> Path | None:
    """Return where compiled code is kept, if no other user can write there: it is run as it is."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    base = os.environ.get("RSJAX_CACHE_DIR", f"{caches}/rsjax")
    if not base:
        return None
    try:
        folder = Path(base, "compiled").expanduser()
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        shared = [place for place in (folder, folder.parent) if _is_shared(place)]
    except (OSError, RuntimeError):
        return None  # No home, or a read-only one, costs only time.
    if shared:
        warn(
            f"Others can write to {shared[0]}, so compiled code is not cached. Set RSJAX_CACHE_DIR "
            "to a folder of your own."
        )
        return None
    return folder


def drop_damaged(message: str) -> None:
    """Delete the entries of the function that JAX names in a message that one could not be read."""
    name = re.search(r"entry for '([^']*)'", message)
    with contextlib.suppress(OSError):
        if name and (folder := cache_folder()):
            for path in folder.glob(f"{glob.escape(name[1])}-*-cache"):
                if not _is_whole(path.read_bytes()):
                    path.unlink()


def _is_whole(entry: bytes) -> bool:
    """Tell whether an entry decompresses as JAX would do it: by zstd if there is one, or zlib.

    An entry that a Python with the other wrote is of no more use than one that was cut short.
    """
    for name, error in CODECS.items():
        try:
            codec = importlib.import_module(name)
        except ImportError:
            continue
        try:
            return bool(codec.decompress(entry))
        except getattr(codec, error):
            break
    return False


def _is_shared(folder: Path) -> bool:
    status = folder.stat()
    return os.name == "posix" and bool(
        status.st_uid not in (os.getuid(), 0) or status.st_mode & 0o022
    )


def _trim(folder: Path, limit: int) -> None:
    """Delete the oldest entries, past `limit` bytes."""
    with contextlib.suppress(OSError):  # Another run may be trimming too.
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            limit -= status.st_size + 1
            if limit < 0:
                path.unlink()
