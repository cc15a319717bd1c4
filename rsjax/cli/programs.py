"""Compiled programs kept between runs, which load with no tracing.

JAX's own cache is keyed by the traced program, so it saves only the compiling. Here the key is all
that tracing depends on: the package's source, the libraries, the processor, JAX's settings, and the
arguments but for the numbers in their arrays.
"""

import contextlib
import hashlib
import inspect
import io
import itertools
import os
import pickle
import platform
import secrets
import sys
import threading
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from rsjax.kernels.compiling import QUICK, Program, cores

LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy")
KNOWN_CODE = {"rsjax", "builtins", "copyreg", *LIBRARIES}
"""The packages whose functions and classes cannot change unless the key does."""

LIGHTLY_OPTIMISED: dict[str, Any] = QUICK and {"xla_backend_optimization_level": 1}
"""The sweep and its derivatives compile in half to three quarters of the time, and run as fast."""

_TRACING = threading.RLock()

PROCESSOR_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")


class ProgramCache:
    """Runs each program from a private folder, where it is saved when first compiled.

    An entry is a pickle that holds machine code, so nobody else may be able to write there.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._environment = _environment()
        self._keys: dict[Any, str] = {}
        self._loaded: dict[str, Callable[..., Any]] = {}
        self._locks: dict[str, threading.Lock] = {}

    def __call__(self, program: Program, arguments: tuple[Any, ...]) -> Any:
        """Return the program's results for concrete arguments."""
        static = {i: each for i, each in enumerate(arguments) if i in program.static_argnums}
        dynamic = tuple(each for i, each in enumerate(arguments) if i not in static)
        key = self._key(program, static, dynamic)
        if key is None:
            return program.jitted(*arguments)
        # Threads that need the same program wait for one of them to get it.
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._loaded:
                path = self.folder / f"{program.function.__name__}-{key}-cache"
                # An entry may be missing or damaged. It is trusted only once it has run.
                with contextlib.suppress(Exception):
                    loaded = _load(path, dynamic)
                    results = jax.block_until_ready(loaded(*dynamic))
                    self._loaded[key] = loaded
                    return results
                self._loaded[key] = _compile(path, program, arguments)
        return self._loaded[key](*dynamic)

    def _key(self, program: Program, static: Any, dynamic: Any) -> str | None:
        """Return the digest of a call, or None if it is not one to keep."""
        # A saved program is tied to its devices, and has been tried only on one CPU.
        if jax.device_count() > 1 or jax.default_backend() != "cpu":
            return None
        leaves, structure = jax.tree.flatten(dynamic)
        settings = {name: v for name, v in jax.config.values.items() if name.startswith("jax_")}
        if settings["jax_disable_jit"]:
            return None
        try:
            types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
            placed = tuple(getattr(leaf, "committed", False) for leaf in leaves)
            call = (
                program.function,
                repr(program.options),
                *static.items(),
                structure,
                types,
                placed,
            )
            # A book's blocks make the same call hundreds of times, and a digest is slow.
            known = (repr(settings), call)
            if known not in self._keys:
                file = io.BytesIO()
                _KeyPickler(file).dump((self._environment, repr(sorted(settings.items())), call))
                self._keys[known] = hashlib.sha256(file.getvalue()).hexdigest()
        except (pickle.PicklingError, TypeError, AttributeError):
            return None
        return self._keys[known]


class _KeyPickler(pickle.Pickler):
    """Writes equal values as equal bytes, and refuses code that its name does not determine."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # Otherwise the bytes depend on which equal objects are the same object.

    def persistent_id(self, value: Any) -> str | None:
        if not (callable(value) and hasattr(value, "__qualname__")):
            return None
        name = f"{value.__module__}.{value.__qualname__}"
        # A local function has "<" in its name. It, or a bound method, may hold any data.
        if name.partition(".")[0] not in KNOWN_CODE or "<" in name or inspect.ismethod(value):
            raise pickle.PicklingError(name)
        return name


def _load(path: Path, dynamic: tuple[Any, ...]) -> jax.stages.Compiled:
    # Decompressing verifies a checksum, so a damaged entry is never unpickled.
    code, results = pickle.loads(zlib.decompress(path.read_bytes()))
    if b"lapack_" in code:
        # JAX finds LAPACK's routines when it first lowers one. A call before that crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
    with contextlib.suppress(OSError):
        os.utime(path)  # The oldest entries are trimmed first.
    return deserialize_and_load(code, *map(jax.tree.structure, ((dynamic, {}), results)))


def _compile(path: Path, program: Program, arguments: tuple[Any, ...]) -> jax.stages.Compiled:
    """Compile a program, and save it if possible. One that has run may no longer be serialised."""

    def function(*arguments: Any) -> Any:
        return program.function(*arguments)

    # What comes from JAX's own cache is serialised without its code. A new name is never there.
    name = function.__name__ = f"kept_{secrets.token_hex(8)}"
    options = LIGHTLY_OPTIMISED | program.options
    jitted = jax.jit(function, static_argnums=program.static_argnums, compiler_options=options)
    # Tracing holds the interpreter's lock and compiling does not. So threads take turns at tracing,
    # and one program compiles while the next is traced.
    with _TRACING:
        lowered = jitted.lower(*arguments)
    compiled = lowered.compile()
    with contextlib.suppress(Exception):  # A full disk, for example, costs only time.
        for copy in path.parent.glob(f"jit_{name}-*"):
            copy.unlink()
        code, _, structure = serialize(compiled)
        # The structure of an Equinox module does not survive pickling, but the module does.
        entry = pickle.dumps((code, structure.unflatten(range(structure.num_leaves))))
        if jax.tree.structure(pickle.loads(entry)[1]) == structure:
            # Other runs see the entry whole or not at all. What a kill leaves gets trimmed.
            partial = path.with_name(f"{name}-cache")
            partial.write_bytes(zlib.compress(entry, 1))
            partial.replace(path)
    return compiled


def _environment() -> str:
    """Return a digest of the source, the libraries and the machine."""
    versions = [sys.version, *map(version, LIBRARIES)]
    facts = (versions, _processor(), cores(), os.environ.get("XLA_FLAGS"))
    digest = hashlib.sha256(repr(facts).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _processor() -> list[str]:
    """Describe the processor's instructions, or name the host, as hosts may share a home folder."""
    lines = []
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as file:
        first = itertools.takewhile(str.strip, file)
        lines = [line for line in first if line.startswith(PROCESSOR_FIELDS)]
    return [platform.machine(), *(lines or [platform.node(), platform.processor()])]
