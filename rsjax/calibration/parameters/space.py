"""The coordinates in which a model's free numbers are searched.

A coordinate is asinh(value / unit). It is the logarithm of a large value, so that steps are
relative, yet it reaches 0 and passes through it, as a logarithm would not.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rsjax.calibration.parameters.free import Entry, FreeParameters, shape_of
from rsjax.checks import Values
from rsjax.model.coefficients import array_of, with_array
from rsjax.model.fields import EVERY_FIELD, by_regime
from rsjax.model.model import Model, market_of
from rsjax.model.rate_matrix import with_diagonal

SMALLEST_LOSS = 0.01


class ParameterSpace(eqx.Module):
    """The models that differ from one model in its free entries alone.

    Attributes:
        unit: The size of each entry below which its coordinate is linear.
        limits: The lower and upper bounds, as values.
        start_range: The values between which random starts are drawn.
    """

    model: Model
    entries: tuple[Entry, ...] = eqx.field(static=True)
    unit: Float[Array, " p"]
    limits: Float[Array, "2 p"]
    start_range: Float[Array, "2 p"]

    def __init__(
        self, model: Model, free_parameters: FreeParameters, most_spread: Array | float = np.inf
    ) -> None:
        """`most_spread` lowers the default limit on hazard times loss."""
        self.model = model
        self.entries = free_parameters.entries
        ranges = [EVERY_FIELD[entry.field].search for entry in self.entries]
        # A row for each field of `SearchRange`: unit, least, most, low_start and high_start.
        scales = jnp.array(ranges, float).reshape(-1, 5).T
        scales = scales.at[2].min(jnp.where(self.in_field("hazard"), most_spread, jnp.inf))
        if not free_parameters.frees("loss"):
            loss = jnp.maximum(market_of(model).loss[self.regime_of], SMALLEST_LOSS)
            scales /= jnp.where(self.in_field("hazard"), loss, 1)[None]
        self.unit = scales[0]
        given = self.read(model)
        # Default limits give way to the model given, and leave room beside the user's other bound.
        least = jnp.fmin(
            jnp.fmin(scales[1], given), jnp.where(scales[1] < 0, free_parameters.upper - 1, 1)
        )
        least = jnp.where(least >= free_parameters.upper, free_parameters.upper / 2, least)
        most = jnp.fmax(scales[2], given)
        most = jnp.where(most <= free_parameters.lower, 2 * free_parameters.lower, most)
        own = jnp.stack([free_parameters.lower, free_parameters.upper])
        self.limits = jnp.where(jnp.isnan(own), jnp.stack([least, most]), own)
        self.start_range = scales[3:]

    @property
    def box(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The bounds, in coordinates."""
        return self.point_of(self.limits[0]), self.point_of(self.limits[1])

    @property
    def origin(self) -> Float[Array, " p"]:
        """The model given, moved inside the bounds."""
        return jnp.clip(self.point_of(self.read(self.model)), *self.box)

    def read(self, model: Model) -> Float[Array, " p"]:
        """Return a model's values of the free entries."""
        tables = self.positions().items()
        parts = [array_of(model, field).ravel()[np.flatnonzero(at >= 0)] for field, at in tables]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def point_of(self, values: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the point at which the free entries have these values."""
        return jnp.arcsinh(values / self.unit)

    def values(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the values of the free entries, which rounding cannot take past a bound."""
        values = self.unit * jnp.sinh(point)
        lower, upper = self.box
        exact = jnp.where(point <= lower, self.limits[0], jnp.clip(values, *self.limits))
        exact = jnp.where(point >= upper, self.limits[1], exact)
        # The value of `exact`, with the derivative of `values`, which a clip would lose.
        return lax.stop_gradient(exact) + (values - lax.stop_gradient(values))

    def slopes(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the derivative of each value in its coordinate."""
        return self.unit * jnp.cosh(point)

    def model_at(self, point: Float[Array, " p"]) -> Model:
        """Return the model at a point."""
        return self.model_with(self.values(point))

    def model_with(self, values: Float[Array, " p"]) -> Model:
        """Return the model whose free entries have these values."""
        model = self.model
        for field, positions in self.positions().items():
            array = jnp.where(positions >= 0, values[positions], array_of(model, field))
            array = with_diagonal(array) if field == "generator" else array
            model = with_array(model, field, array)
        return model

    def random_points(self, draws: Float[Array, "starts p"]) -> Float[Array, "starts p"]:
        """Return random starts, given uniform draws."""
        lower, upper = self.box
        low, high = map(self.point_of, self.start_range)
        low = jnp.maximum(low, lower)
        high = jnp.minimum(high, upper)
        overlaps = low < high
        low = jnp.where(overlaps, low, lower)
        high = jnp.where(overlaps, high, upper)
        # The best fits often have slow or absent switches, which even draws would seldom try.
        draws = jnp.where(self.in_field("generator")[None], draws**2, draws)
        return low[None] + draws * (high - low)[None]

    def with_scales_of(self, other: "ParameterSpace", where: Bool[Array, " p"]) -> "ParameterSpace":
        """Return the space with another's units, limits and ranges of starts for some entries."""

        def scales(space: ParameterSpace) -> tuple[Array, ...]:
            return space.unit, space.limits, space.start_range

        pairs = zip(scales(other), scales(self), strict=True)
        chosen = [jnp.where(jnp.broadcast_to(where, a.shape), a, b) for a, b in pairs]
        return eqx.tree_at(scales, self, tuple(chosen))

    def in_field(self, field: str) -> Bool[np.ndarray, " p"]:
        """Tell which free entries belong to a field."""
        return np.array([entry.field == field for entry in self.entries], bool)

    @property
    def regime_of(self) -> Int[np.ndarray, " p"]:
        """The regime of each free entry, or the one that it switches to."""
        places = (entry.place[-1] if by_regime(entry.field) else 0 for entry in self.entries)
        return np.fromiter(places, int)

    def positions(self) -> dict[str, Int[Values, "..."]]:
        """Return, for each free field, where its entries are in a point: -1 for a fixed one."""
        tables = {field: np.full(shape_of(self.model, field), -1) for field, _ in self.entries}
        for position, (field, place) in enumerate(self.entries):
            tables[field][place] = position
        return tables
