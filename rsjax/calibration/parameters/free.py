"""Which of a model's numbers are free, and within what bounds."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.errors import InputError, check_choice, shown
from rsjax.model.coefficients import array_of, is_smooth, with_array
from rsjax.model.fields import BY_SWITCH, EVERY_FIELD
from rsjax.model.model import Model
from rsjax.model.rate_matrix import with_diagonal

Bounds: TypeAlias = Mapping[str, tuple[Numbers | None, Numbers | None]]


class Entry(NamedTuple):
    """One number of a model."""

    field: str
    place: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.field}[{','.join(map(str, self.place))}]".removesuffix("[]")


class FreeParameters(eqx.Module):
    """The free entries, and the user's bounds on them, which are NaN where there are none."""

    entries: tuple[Entry, ...] = eqx.field(static=True)
    lower: Float[Array, " p"]
    upper: Float[Array, " p"]

    def frees(self, field: str) -> bool:
        """Tell whether any entry of a field is free."""
        return any(entry.field == field for entry in self.entries)


def resolve(
    model: Any,
    free: str | Iterable[str],
    bounds: Bounds | None,
    *,
    or_nothing: bool = False,
) -> tuple[Model, FreeParameters]:
    """Check the user's choice. Entries with equal bounds are set in the model, and are not free."""
    if not isinstance(free, Iterable) or isinstance(free, Mapping):
        raise InputError(f'free is {shown(free)}. Give names, such as ("generator", "hazard[0]").')
    chosen = {entry for name in split_names(free) for entry in entries_named(model, "free", name)}
    limits = limits_of(model, {} if bounds is None else bounds)
    fixed = {entry: low for entry, (low, high) in limits.items() if low == high}
    for field in {entry.field for entry in fixed}:
        values = array_of(model, field)
        pinned: checks.Values = np.full(values.shape, np.nan)
        for entry in (entry for entry in fixed if entry.field == field):
            pinned[(..., *entry.place)] = fixed[entry]
        values = checks.namespace(values).where(np.isnan(pinned), values, pinned)
        values = with_diagonal(values) if field == "generator" else values
        model = with_array(model, field, checks.as_array(values))

    entries = sorted(
        chosen - set(fixed), key=lambda entry: (list(EVERY_FIELD).index(entry[0]), entry)
    )
    if not (entries or or_nothing):
        raise InputError(
            "Nothing is free to be fitted: a single regime has no switching rates, and equal "
            'bounds fix an entry. Free another field, as in free=("hazard",) (--free hazard), or '
            'ask for exact="hazard" (--exact-hazard).'
        )
    lower, upper = (
        np.array([limits.get(entry, (np.nan, np.nan)) for entry in entries]).reshape(-1, 2).T
    )
    return model, FreeParameters(tuple(entries), checks.as_array(lower), checks.as_array(upper))


def split_names(names: str | Iterable[str]) -> list[str]:
    """Return the names in a list, or in text such as "hazard,generator[0,1]" or "none"."""
    if not isinstance(names, str):
        return list(names)
    return [] if names.strip() in ("", "none") else re.split(r",(?![^[]*])", names)


def shape_of(model: Model, field: str) -> tuple[int, ...]:
    """Return the shape of a field's array in one model."""
    return array_of(model, field).shape[len(model.batch_shape) :]


def entries_named(model: Model, argument: str, name: str) -> list[Entry]:
    """Return the entries meant by a name such as "hazard" or "generator[0,2]"."""
    match = re.fullmatch(r"(\w+)(?:\[(\d+(?:,\d+)*)\])?", str(name).replace(" ", ""))
    field = match[1] if match else name
    check_choice(f"A name in {argument}", field, EVERY_FIELD)
    if array_of(model, field) is None:
        raise InputError(f"{argument} names {field}, but the model has none. Give it one to start.")
    if field == "generator" and is_smooth(model):
        raise InputError(
            "A SmoothGenerator cannot be fitted. Start from a matrix or a PiecewiseGenerator, or "
            "free other fields only."
        )
    places = np.ndindex(shape_of(model, field))
    entries = [Entry(field, at) for at in places if field not in BY_SWITCH or at[-1] != at[-2]]
    if not match or not match[2]:
        return entries
    entry = Entry(field, tuple(map(int, match[2].split(","))))
    if entry not in entries:
        span = f"{entries[0]} to {entries[-1]}" if entries else "none"
        derived = " The diagonal follows from the other rates." if field == "generator" else ""
        raise InputError(f"{argument} names {entry}, but the entries are {span}.{derived}")
    return [entry]


def limits_of(model: Model, bounds: Bounds) -> dict[Entry, tuple[float, float]]:
    """Return each bounded entry's limits. Those of a single entry override its field's."""
    if not isinstance(bounds, Mapping):
        raise InputError(
            f'bounds is {shown(bounds)}. Give a mapping, as in {{"hazard": (0, 0.5)}}.'
        )
    limits = {}
    for name in sorted(bounds, key=lambda name: "[" in str(name)):
        for entry in entries_named(model, "bounds", name):
            shape = shape_of(model, entry.field)
            try:
                low, high = (
                    float(np.broadcast_to(np.asarray(limit, float), shape)[entry.place])
                    for limit in bounds[name]
                )
            except (TypeError, ValueError):
                raise InputError(
                    f"bounds[{name!r}] is {shown(bounds[name])}. Give (lower, upper), each None, a "
                    f"number or an array of shape {shape}, from outside jit."
                ) from None
            least, most, *_ = EVERY_FIELD[entry.field]
            if np.fmax(low, least) > np.fmin(high, most) or low == np.inf or high == -np.inf:
                raise InputError(
                    f"The bounds of {entry}, {low:g} and {high:g}, allow no valid value. Give the "
                    f"lower first, and keep within {least:g} and {most:g}."
                )
            if np.fmax(low, least) == np.fmin(high, most):
                low = high = np.fmax(low, least)
            limits[entry] = tuple(
                float(np.clip(limit, least, most)) if np.isfinite(limit) else np.nan
                for limit in (low, high)
            )
    return limits  # type: ignore[return-value]
