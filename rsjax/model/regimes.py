"""The current regime: by name, by number, or as a probability for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax import checks
from rsjax.checks import Values
from rsjax.errors import InputError, shown, suggestion
from rsjax.model.model import AbstractModel, market_of
from rsjax.text.numbers import SCALES, parse_number

FEW_REGIMES = 6
"""Up to so many, reports and figures show every regime."""

ROUNDING = 0.011
"""What probabilities that were printed to two decimals may miss 1 by."""


def regime_names(model: AbstractModel) -> Sequence[str]:
    """Return the regimes' names, or their numbers if they have none."""
    return market_of(model).names or [str(index) for index in range(model.regimes)]


def regimes_shown(count: int, current: int) -> list[int]:
    """Return the regimes that a report or a figure has room for: all, if they are few.

    Of many, they are the current one, its neighbours, the last, and one halfway to that. Room that
    is left goes to the first regime, and then to those nearest to the current one.
    """
    nearest = sorted(range(count), key=lambda regime: (abs(regime - current), -regime))
    wanted = [*nearest[:3], count - 1, (current + count) // 2, 0, *nearest[3:]]
    return sorted(list(dict.fromkeys(wanted))[:FEW_REGIMES])


def switch_labels(names: Sequence[str], shape: tuple[int, ...], between: str) -> list[str | None]:
    """Label a generator's rates, in each piece if it has pieces. The diagonal gets no label."""
    return [
        None if i == j else f"{names[i]}{between}{names[j]}" + "".join(f"[{k}]" for k in piece)
        for *piece, i, j in np.ndindex(shape)
    ]


def regime_labels(names: Sequence[str]) -> dict[str, int]:
    """Return the regime that each label stands for. A name such as "1" comes before the number."""
    numbers = {str(index): index for index in range(len(names))}
    return numbers | {name: index for index, name in enumerate(names)}


def as_regime(
    regime: Any, model: AbstractModel, field: str = "regime", batch: tuple[int, ...] = ()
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
    model = market_of(model)
    names = f", or one of {', '.join(model.names)}" if model.names else ""
    each = " Give one for all curves, or one for each." if batch else ""
    raise InputError(
        f"{field} is {shown(regime)}. Give a whole number from 0 to {model.regimes - 1}{names}."
        f"{each}{suggestion(regime, model.names or ())}"
    )


def as_current(
    regime: Any, model: AbstractModel, field: str = "regime", batch: tuple[int, ...] = ()
) -> Values:
    """Return the current regime as it was given: as its number, or as probabilities (floats)."""
    if isinstance(regime, str) or not _are_probabilities(regime, model, batch):
        return as_regime(regime, model, field, batch)
    given = checks.as_values(field, regime)
    if given.shape[-1] != model.regimes or given.shape[:-1] not in ((), batch):
        raise InputError(
            f"{field} has shape {given.shape}. Give a regime's number or name, or a probability "
            f"for each of the {model.regimes} regimes."
        )
    given = checks.require(field, given, given >= 0, "is negative. Give probabilities.")
    total = given.sum(axis=-1)
    complaint = "is not 1. Give probabilities, as decimals."
    total = checks.require(f"The sum of {field}", total, abs(total - 1) <= ROUNDING, complaint)
    return given / total[..., None]


def read_regime(text: str, model: AbstractModel, field: str) -> Values:
    """Read a name, a number, or probabilities such as 0.7,0.2,0.1 or 70%;20%;10%."""
    inner = text.strip("[]() ")
    parts = inner.replace(",", ".").split(";") if ";" in inner else inner.split(",")
    numbers = [parse_number(part.strip()) for part in parts]
    if text in regime_names(model) or len(numbers) < 2 or not all(numbers):
        return as_regime(text, model, field)
    probabilities = [
        value * SCALES.get(unit or "decimal", np.nan) for value, unit in filter(None, numbers)
    ]
    return as_current(probabilities, model, field)


def as_probabilities(regime: Any, model: AbstractModel, field: str = "regime") -> Values:
    """Return each regime's probability, given those or one regime's number or name."""
    return probabilities_of(as_current(regime, model, field), model.regimes)


def probabilities_of(current: Values, regimes: int) -> Values:
    """Return the probabilities for what `as_current` gave. A number that is no regime gives NaN."""
    xp = checks.namespace(current)
    current = xp.asarray(current)
    if not is_certain(current):
        return current
    chosen = current[..., None] == np.arange(regimes).reshape(*[1] * current.ndim, -1)
    return chosen / chosen.sum(axis=-1, keepdims=True)


def is_certain(current: Values) -> bool:
    """Tell whether the current regime is given by its number."""
    return isinstance(current, int) or current.dtype.kind in "iu"


def likeliest(current: Values) -> Values:
    """Return the number of the current regime, or of the likeliest."""
    if is_certain(current):
        return current
    best = current.argmax(axis=-1)
    return int(best) if checks.is_concrete(best) and not best.ndim else best


def mean_over(by_regime: Values, probabilities: Values) -> Values:
    """Return the mean over a last axis of regimes. One that cannot be the regime plays no part."""
    xp = checks.namespace(by_regime, probabilities)
    weights = xp.broadcast_to(xp.asarray(probabilities), by_regime.shape)
    values = xp.asarray(by_regime)
    return (xp.where((weights == 0) & ~xp.isfinite(values), 0, values) * weights).sum(axis=-1)


def _are_probabilities(regime: Any, model: AbstractModel, batch: tuple[int, ...]) -> bool:
    """Whole numbers are regimes, unless they can only be probabilities, as [0, 1, 0] may."""
    try:
        values = checks.namespace(regime).asarray(regime)
    except (TypeError, ValueError):
        return False
    if values.dtype.kind in "iu" and values.shape == (model.regimes,) != batch:
        return checks.is_concrete(values) and values.sum() == 1
    return values.dtype.kind == "f" and values.ndim > 0
