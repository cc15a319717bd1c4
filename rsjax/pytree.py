"""The base of models, claims and methods."""

from rsjax.display import Displayed


class Pytree(Displayed):
    """An immutable pytree whose methods are plain Python methods.

    Equinox builds a new module each time a method is looked up, which takes longer than pricing a
    small curve.
    """

    __getattribute__ = object.__getattribute__
