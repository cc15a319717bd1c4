"""The base of models, claims and methods."""

from typing import Any, TypeVar

from rsjax.display import Displayed

Module = TypeVar("Module")


class Pytree(Displayed):
    """An immutable pytree whose methods are plain Python methods.

    Equinox builds a new module each time a method is looked up, which takes longer than pricing a
    small curve.
    """

    __getattribute__ = object.__getattribute__


def with_attributes(module: Module, /, **attributes: Any) -> Module:
    """Return a shallow copy with other attributes, unchecked. It is far quicker than `eqx.tree_at`.

    `copy.copy` would leak memory: Equinox holds on to whatever its `__new__` makes until the
    constructor returns, and a copy is never given to the constructor.
    """
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **attributes)
    return changed
