"""Packages that only some jobs need."""

import importlib
from types import ModuleType

from rsjax.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the `extra` that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module.partition('.')[0]}, which is not installed. Add the extra "
            f'rsjax[{extra}]: in a clone of rsjax, run pip install ".[{extra}]"'
        ) from error
