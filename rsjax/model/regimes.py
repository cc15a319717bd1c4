"""Regimes by name or by number."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax import checks
from rsjax.checks import Values
from rsjax.errors import InputError, shown, suggestion
from rsjax.model.model import Model


def regime_names(model: Model) -> Sequence[str]:
    """Return the regimes' names, or their numbers if they have none."""
    return model.names or [str(index) for index in range(model.regimes)]


def regime_labels(names: Sequence[str]) -> dict[str, int]:
    """Return the regime that each label stands for. A name such as "1" comes before the number."""
    numbers = {str(index): index for index in range(len(names))}
    return numbers | {name: index for index, name in enumerate(names)}


def as_regime(
    regime: Any, model: Model, field: str = "regime", batch: tuple[int, ...] = ()
) -> Values:
    """Return the number of a regime, or of one for each of a batch. A traced one is not checked."""
    number = regime
    if isinstance(regime, str):
        number = regime_labels(regime_names(model)).get(regime)
    number = checks.namespace(number).asarray(number)
    if number.dtype.kind in "iu" and number.shape in ((), batch):
        if not checks.is_concrete(number):
            return number
        if np.all((number >= 0) & (number < model.regimes)):
            return number if number.ndim else int(number)
    names = f", or one of {', '.join(model.names)}" if model.names else ""
    each = " Give one for all curves, or one for each." if batch else ""
    raise InputError(
        f"{field} is {shown(regime)}. Give a whole number from 0 to {model.regimes - 1}{names}."
        f"{each}{suggestion(regime, model.names or ())}"
    )
