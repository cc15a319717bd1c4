"""Which of a model's numbers are free, and the coordinates in which they are searched.

A coordinate is asinh(value / unit). It is the logarithm of a large value, so that steps are
relative, yet it reaches 0 and passes through it, as a logarithm would not.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError, check_choice
from rsjax.model.generators import PiecewiseGenerator, SmoothGenerator
from rsjax.model.model import RANGES, Model
from rsjax.model.rate_matrix import with_diagonal

Bounds: TypeAlias = Mapping[str, tuple[Numbers | None, Numbers | None]]


class Scale(NamedTuple):
    """A field's unit, the limits of the search where the user sets none, and of random starts."""

    unit: float
    least: float
    most: float
    low_start: float
    high_start: float


# A hazard's figures are for hazard times loss, so that bonds treat all regimes alike.
SCALES = {
    "generator": Scale(0.01, 0.0, 100.0, 0.0, 3.0),
    "rate": Scale(0.01, -0.99, 0.99, -0.01, 0.1),
    "hazard": Scale(0.002, 0.0, 50.0, 0.0, 0.3),
    "loss": Scale(0.3, 0.0, 1.0, 0.1, 0.9),
    "volatility": Scale(0.05, 0.02, 2.0, 0.08, 0.6),
    "dividend": Scale(0.01, -0.99, 0.99, 0.0, 0.05),
}
SMALLEST_LOSS = 0.01


class Entry(NamedTuple):
    """One number of a model."""

    field: str
    place: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.field}[{','.join(map(str, self.place))}]"


class Freedom(eqx.Module):
    """The free entries, and the user's bounds on them, which are NaN where there are none."""

    entries: tuple[Entry, ...] = eqx.field(static=True)
    lower: Float[Array, " p"]
    upper: Float[Array, " p"]

    def frees(self, field: str) -> bool:
        """Tell whether any entry of a field is free."""
        return any(entry.field == field for entry in self.entries)


def resolve(
    model: Model, free: str | Iterable[str], bounds: Bounds | None
) -> tuple[Model, Freedom]:
    """Check the user's choice. Entries with equal bounds are set in the model, and are not free."""
    if not isinstance(free, Iterable) or isinstance(free, Mapping):
        raise InputError(f'free is {free!r:.60}. Give names, such as ("generator", "hazard[0]").')
    names = re.split(r",(?![^[]*])", free) if isinstance(free, str) else free
    chosen = {entry for name in names for entry in _named(model, "free", name)}
    limits = _limits(model, {} if bounds is None else bounds)
    fixed = {entry: low for entry, (low, high) in limits.items() if low == high}
    for field in {entry.field for entry in fixed}:
        values = array_of(model, field)
        pinned = np.full(values.shape, np.nan)
        for entry in (entry for entry in fixed if entry.field == field):
            pinned[(..., *entry.place)] = fixed[entry]
        values = checks.namespace(values).where(np.isnan(pinned), values, pinned)
        values = with_diagonal(values) if field == "generator" else values
        model = _with_array(model, field, checks.as_array(values))

    entries = sorted(chosen - set(fixed), key=lambda entry: (list(SCALES).index(entry[0]), entry))
    if not entries:
        raise InputError(
            "Nothing is free to be fitted: a single regime has no switching rates, and equal "
            'bounds fix an entry. Free another field, as in free=("hazard",).'
        )
    lower, upper = np.array([limits.get(entry, (np.nan, np.nan)) for entry in entries]).T
    return model, Freedom(tuple(entries), checks.as_array(lower), checks.as_array(upper))


def array_of(model: Model, field: str) -> Array:
    """Return the array that holds a field's numbers."""
    values = getattr(model, field)
    return values.matrices if isinstance(values, PiecewiseGenerator) else values


def _with_array(model: Model, field: str, values: Array) -> Model:
    return eqx.tree_at(lambda model: array_of(model, field), model, values)


def _shape(model: Model, field: str) -> tuple[int, ...]:
    return array_of(model, field).shape[len(model.batch_shape) :]


def _named(model: Model, argument: str, name: str) -> list[Entry]:
    """Return the entries meant by a name such as "hazard" or "generator[0,2]"."""
    match = re.fullmatch(r"(\w+)(?:\[(\d+(?:,\d+)*)\])?", str(name).replace(" ", ""))
    field = match[1] if match else name
    check_choice(f"A name in {argument}", field, SCALES)
    if getattr(model, field) is None:
        raise InputError(f"{argument} names {field}, but the model has none. Give it one to start.")
    if isinstance(getattr(model, field), SmoothGenerator):
        raise InputError(
            "A SmoothGenerator cannot be fitted. Start from a matrix or a PiecewiseGenerator, or "
            "free other fields only."
        )
    places = np.ndindex(_shape(model, field))
    entries = [Entry(field, at) for at in places if field != "generator" or at[-1] != at[-2]]
    if not match or not match[2]:
        return entries
    entry = Entry(field, tuple(map(int, match[2].split(","))))
    if entry not in entries:
        span = f"{entries[0]} to {entries[-1]}" if entries else "none"
        derived = " The diagonal follows from the other rates." if field == "generator" else ""
        raise InputError(f"{argument} names {entry}, but the entries are {span}.{derived}")
    return [entry]


def _limits(model: Model, bounds: Bounds) -> dict[Entry, tuple[float, float]]:
    """Return each bounded entry's limits. Those of a single entry override its field's."""
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds is {bounds!r:.60}. Give a mapping, as in {{"hazard": (0, 0.5)}}.')
    limits = {}
    for name in sorted(bounds, key=lambda name: "[" in str(name)):
        for entry in _named(model, "bounds", name):
            shape = _shape(model, entry.field)
            try:
                low, high = (
                    float(np.broadcast_to(np.asarray(limit, float), shape)[entry.place])
                    for limit in bounds[name]
                )
            except (TypeError, ValueError):
                raise InputError(
                    f"bounds[{name!r}] is {bounds[name]!r:.60}. Give (lower, upper), each None, a "
                    f"number or an array of shape {shape}, from outside jit."
                ) from None
            least, most, _ = RANGES.get(entry.field, (0.0, np.inf, None))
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


class Space(eqx.Module):
    """The models that differ from one model in its free entries alone."""

    model: Model
    entries: tuple[Entry, ...] = eqx.field(static=True)
    unit: Float[Array, " p"]
    limits: Float[Array, "2 p"]
    start_range: Float[Array, "2 p"]

    def __init__(self, model: Model, freedom: Freedom) -> None:
        self.model, self.entries = model, freedom.entries
        scales = jnp.array([SCALES[entry.field] for entry in self.entries], float).reshape(-1, 5).T
        if not freedom.frees("loss"):
            regime = np.array([entry.place[-1] for entry in self.entries], int)
            is_hazard = np.array([entry.field == "hazard" for entry in self.entries])
            scales /= jnp.where(is_hazard, jnp.maximum(model.loss[regime], SMALLEST_LOSS), 1)[None]
        self.unit, given = scales[0], self.read(model)
        # Default limits give way to the model given, and leave room beside the user's other bound.
        least = jnp.fmin(jnp.fmin(scales[1], given), jnp.where(scales[1] < 0, freedom.upper - 1, 1))
        least = jnp.where(least >= freedom.upper, freedom.upper / 2, least)
        most = jnp.fmax(scales[2], given)
        most = jnp.where(most <= freedom.lower, 2 * freedom.lower, most)
        own = jnp.stack([freedom.lower, freedom.upper])
        self.limits = jnp.where(jnp.isnan(own), jnp.stack([least, most]), own)
        self.start_range = scales[3:]

    @property
    def box(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The bounds, in coordinates."""
        return self.locate(self.limits[0]), self.locate(self.limits[1])

    @property
    def origin(self) -> Float[Array, " p"]:
        """The model given, moved inside the bounds."""
        return jnp.clip(self.locate(self.read(self.model)), *self.box)

    def read(self, model: Model) -> Float[Array, " p"]:
        """Return a model's values of the free entries."""
        parts = [array_of(model, field)[places] for field, places in self._places().items()]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def locate(self, values: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the point at which the free entries have these values."""
        return jnp.arcsinh(values / self.unit)

    def values(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the values of the free entries, which rounding cannot take past a bound."""
        values, (lower, upper) = self.unit * jnp.sinh(point), self.box
        exact = jnp.where(point <= lower, self.limits[0], jnp.clip(values, *self.limits))
        exact = jnp.where(point >= upper, self.limits[1], exact)
        return lax.stop_gradient(exact) + (values - lax.stop_gradient(values))

    def slopes(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the derivative of each value in its coordinate."""
        return self.unit * jnp.cosh(point)

    def model_at(self, point: Float[Array, " p"]) -> Model:
        """Return the model at a point."""
        model, values = self.model, self.values(point)
        for field, positions in self.positions().items():
            array = jnp.where(positions >= 0, values[positions], array_of(model, field))
            array = with_diagonal(array) if field == "generator" else array
            model = _with_array(model, field, array)
        return model

    def scatter(self, draws: Float[Array, "lanes p"]) -> Float[Array, "lanes p"]:
        """Return random starts, given uniform draws."""
        (lower, upper), (low, high) = self.box, map(self.locate, self.start_range)
        low, high = jnp.maximum(low, lower), jnp.minimum(high, upper)
        low, high = jnp.where(low < high, low, lower), jnp.where(low < high, high, upper)
        return low[None] + draws * (high - low)[None]

    def positions(self) -> dict[str, Int[Values, "..."]]:
        """Return, for each free field, where its entries are in a point: -1 for a fixed one."""
        tables = {field: np.full(_shape(self.model, field), -1) for field, _ in self.entries}
        for position, (field, place) in enumerate(self.entries):
            tables[field][place] = position
        return tables

    def _places(self) -> dict[str, tuple[np.ndarray, ...]]:
        return {field: np.nonzero(table >= 0) for field, table in self.positions().items()}
