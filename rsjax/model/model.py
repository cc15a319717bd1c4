"""The regime-switching market."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Sharding
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError, shown
from rsjax.model.curve import PERCENT_FOR_DECIMAL, Curve
from rsjax.model.fields import FIELDS, IN_FACTOR, PER_REGIME
from rsjax.model.generators import Generator, PiecewiseGenerator, SmoothGenerator, TimeDependent
from rsjax.model.profile import Profile
from rsjax.model.rate_factor import HullWhite
from rsjax.model.rate_matrix import as_generator, off_diagonal, with_diagonal
from rsjax.pytree import Pytree
from rsjax.sharding import batch_placement, broadcast_onto

Tree = TypeVar("Tree")

PARTS: dict[str, Any] = {"curve": Curve, "rate_factor": HullWhite, "hazard_profile": Profile}
"""The fields that hold an object, or None."""


class AbstractModel(Pytree):
    """A `Model` or a `Portfolio`, for code that serves both without asking which it has.

    Every array begins with the batch axes, so a batch is cut, joined and mapped leaf by leaf.
    """

    @property
    @abc.abstractmethod
    def _market(self) -> "Model":
        """The model that holds the chain, the interest rates and the regimes' names."""

    @abc.abstractmethod
    def _is_valid(self) -> Bool[Array, "*batch"]:
        """Tell which members of the batch have every number in its range."""

    @abc.abstractmethod
    def _array_of(self, field: str) -> Any:
        """Return the array that holds a field's numbers, or None if there is none."""

    @abc.abstractmethod
    def faults(self) -> list[str]:
        """Return why a concrete model's prices are NaN, a sentence for each invalid field."""

    @property
    def regimes(self) -> int:
        """The number of regimes (N)."""
        return self._market.rate.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that make this a batch."""
        return self._market.rate.shape[:-1]


class Model(AbstractModel):
    """A reduced-form credit model whose coefficients switch with a Markov chain of N regimes.

    The chain moves in continuous time, from regime i to j at the rate `generator[i][j]` a year.
    Default comes at the present regime's hazard rate. Under Duffie and Singleton's recovery of
    market value it costs the fraction L of a claim, which is then discounted at r + hL.

    The fields from `rate` to `dividend` take one number for all regimes or one a regime, as
    decimals. Axes before the last are a batch of models. Every array is stored broadcast to the
    whole batch, so a batched model can be passed to `jax.vmap` as it is. Arrays that lie on devices
    stay there, and the other fields join them, split in the same way.

    Attributes:
        generator: The risk-neutral switching rates (the paper's A^Q): an N × N matrix whose rows
            sum to 0, a `PiecewiseGenerator` or a `SmoothGenerator`. The diagonal is checked, then
            derived, so a gradient has zeros there.
        rate: The short rate (r), continuously compounded, on top of the forward rate of `curve`.
        hazard: The hazard rate, or default intensity (h), a year.
        loss: The loss given default (L), from 0 to 1: one less the recovery rate.
        volatility: The stock's annual volatility (σ), needed by claims on the stock only.
        dividend: The stock's continuous dividend yield.
        curve: The risk-free curve.
        names: A name for each regime, used in messages and reports.
        rate_factor: A `HullWhite` factor, by which the short rate also moves within a regime.
        hazard_profile: A `Profile`, which multiplies every regime's hazard rate at each time.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> print(model.risky_rate)  # r + hL
        [0.036 0.078]
        >>> model.replace(loss=[[0.4], [0.6], [0.8]]).batch_shape  # Three models
        (3,)

    References:
        Capponi, Figueroa-López and Nisen, "Pricing and Semimartingale Representations of
        Vulnerable Contingent Claims in Regime-Switching Markets".
        Duffie and Singleton (1999), "Modeling Term Structures of Defaultable Bonds".
    """

    generator: Generator
    rate: Float[Array, "*batch n"]
    hazard: Float[Array, "*batch n"]
    loss: Float[Array, "*batch n"]
    volatility: Float[Array, "*batch n"] | None
    dividend: Float[Array, "*batch n"]
    curve: Curve | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    rate_factor: HullWhite | None
    hazard_profile: Profile | None

    def __init__(
        self,
        generator: Numbers | PiecewiseGenerator | SmoothGenerator,
        rate: Numbers = 0.0,
        hazard: Numbers = 0.0,
        loss: Numbers = 1.0,
        volatility: Numbers | None = None,
        dividend: Numbers = 0.0,
        curve: Curve | None = None,
        names: Sequence[str] | None = None,
        rate_factor: HullWhite | None = None,
        hazard_profile: Profile | None = None,
    ) -> None:
        parts = {"curve": curve, "rate_factor": rate_factor, "hazard_profile": hazard_profile}
        own_batches = {name: _batch_of(name, part) for name, part in parts.items()}
        chain: Any = generator
        if not isinstance(generator, TimeDependent):
            chain = _checked_generator(generator, names)
        regimes = chain.shape[-1]
        given = {"rate": rate, "hazard": hazard, "loss": loss, "dividend": dividend}
        if volatility is not None:
            given["volatility"] = volatility
        fields = {field: _per_regime(field, value, regimes) for field, value in given.items()}
        batches = {field: values.shape[:-1] for field, values in fields.items()}
        batch = checks.common_shape(generator=chain.shape[:-2], **own_batches, **batches)

        sources: list[tuple[Any, int]] = [(generator, len(chain.shape) - 2)]
        sources += [(parts[name], len(own)) for name, own in own_batches.items()]
        sources += [(given[field], len(own)) for field, own in batches.items()]
        placement = batch_placement(sources, len(batch))

        self.generator = _spread(chain, chain.shape[:-2], batch, placement)
        for name, part in parts.items():
            setattr(self, name, _spread(part, own_batches[name], batch, placement))
        self.volatility = None
        for field, values in fields.items():
            setattr(self, field, broadcast_onto(values, (*batch, regimes), placement))
        self.names = _names(names, regimes)

    @property
    def risky_rate(self) -> Float[Array, "*batch n"]:
        """The discount rate under recovery of market value, r + hL, with no curve or profile."""
        return self.rate + self.hazard * self.loss

    def replace(self, **fields: Any) -> "Model":
        """Return a model with the given fields changed, and checked.

        The keywords, their units and their shapes are the constructor's. A field with batch axes
        makes a batch of models, by broadcasting against those that are kept.
        """
        kept = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if not isinstance(self.generator, TimeDependent):
            derive = _with_diagonal if checks.stays_on_device(self.generator) else with_diagonal
            kept["generator"] = derive(self.generator)
        return Model(**kept | fields)

    def faults(self) -> list[str]:
        """Return why a concrete model's prices are NaN, a sentence for each invalid field.

        The constructor refuses such values. They come from changes to the pytree, such as an
        optimiser's steps, which `unconstrain` keeps in range.
        """
        found = []
        for name, (values, least, most) in _ranges(self).items():
            values = np.asarray(values)
            with np.errstate(invalid="ignore"):
                wrong = ~(np.isfinite(values) & (values >= least) & (values <= most))
            if wrong.any():
                index = tuple(np.argwhere(wrong)[0].tolist())
                value = values[index]
                limit = f"below {least:g}" if value < least else f"above {most:g}"
                fault = limit if np.isfinite(value) else "not finite"
                others = f", as are {wrong.sum() - 1:,} more" * int(wrong.sum() > 1)
                found.append(f"{name}{list(index) or ''} is {value:g}, which is {fault}{others}.")
        return found

    def generator_at(self, time: ArrayLike = 0.0) -> Float[Array, "*batch n n"]:
        """Return the generator just after one time, with its diagonal derived from its rates.

        `time` is in years from today. The rates are a year, with shape `batch_shape + (N, N)`.
        """
        return with_diagonal(switching_rates(self, time))

    @property
    def _market(self) -> "Model":
        return self

    def _is_valid(self) -> Bool[Array, "*batch"]:
        holds = jnp.ones_like(self.rate, bool)
        for name in PER_REGIME:
            if (values := getattr(self, name)) is not None:
                field = FIELDS[name]
                holds &= jnp.isfinite(values) & (values >= field.least) & (values <= field.most)
        # A smooth generator checks each matrix as it makes it.
        if not isinstance(self.generator, SmoothGenerator):
            rates = off_diagonal(getattr(self.generator, "matrices", self.generator))
            holds &= (rates >= 0).reshape(*holds.shape, -1).all(axis=-1)
        if self.curve is not None:
            holds &= jnp.isfinite(self.curve.forwards).all(axis=-1, keepdims=True)
        for values in jax.tree.leaves(self.rate_factor):
            holds &= (jnp.isfinite(values) & (values >= 0))[..., None]
        if (profile := self.hazard_profile) is not None:
            for values in (profile.times, profile.values):
                holds &= (jnp.isfinite(values) & (values >= 0)).all(axis=-1, keepdims=True)
        return holds.all(axis=-1)

    def _array_of(self, field: str) -> Any:
        if field in IN_FACTOR:
            return getattr(self.rate_factor, IN_FACTOR[field], None)
        values = getattr(self, field, None)
        if isinstance(values, Profile):
            return values.values
        if isinstance(values, PiecewiseGenerator):
            return values.matrices
        return values.params if isinstance(values, SmoothGenerator) else values


def switching_rates(model: Model, time: ArrayLike) -> Float[Array, "*batch n n"]:
    """Return the generator's off-diagonal rates just after one time, with a zero diagonal."""
    if isinstance(model.generator, TimeDependent):
        return model.generator.switching_rates(time)
    return off_diagonal(jnp.asarray(model.generator))


def market_of(model: AbstractModel) -> Model:
    """Return the model that holds the chain and the interest rates."""
    return model._market


def is_valid(model: AbstractModel) -> Bool[Array, "*batch"]:
    """Tell which models can be priced. Pytree operations bypass the constructor's checks."""
    return model._is_valid()


def _ranges(model: Model) -> dict[str, tuple[Values, float, float]]:
    """Return each array that `is_valid` looks at, with its least and its greatest value."""
    ranges = {
        name: (values, *FIELDS[name][:2])
        for name in PER_REGIME
        if (values := getattr(model, name)) is not None
    }
    if not isinstance(model.generator, SmoothGenerator):  # Which checks each matrix that it gives.
        rates = off_diagonal(getattr(model.generator, "matrices", model.generator))
        ranges["generator"] = (rates, 0.0, math.inf)
    for name in PARTS:
        part = getattr(model, name)
        for field, values in ({} if part is None else vars(part)).items():
            least = -math.inf if field in ("zero_rates", "shift") else 0.0
            ranges[f"{name}.{field}"] = (values, least, math.inf)
    return ranges


def reshape_batch(model: Model, shape: tuple[int, ...]) -> Model:
    """Return the same models with other batch axes."""
    rank = len(model.batch_shape)
    shape = (math.prod(model.batch_shape),) if shape == (-1,) else shape
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[rank:]), model)


def flat_batch(model: Tree) -> Tree:
    """Return the models on one batch axis, as NumPy arrays if they lie on the host."""
    xp = checks.where_it_lies(model)
    return reshape_batch(jax.tree.map(xp.asarray, model), (-1,))  # type: ignore[return-value]


def member(models: Tree, index: Any) -> Tree:
    """Return the models, or the claims in rows, at an index into their batch."""
    return jax.tree.map(lambda leaf: leaf[index], models)


def _batch_of(name: str, part: Any) -> tuple[int, ...]:
    """Return the batch axes of one of the `PARTS`."""
    kind = PARTS[name]
    if part is None:
        return ()
    if not isinstance(part, kind):
        terms = ", ".join(field.name for field in dataclasses.fields(kind))
        raise InputError(f"{name} is {shown(part)}. Give a {kind.__name__}({terms}), or None.")
    return part.speed.shape if kind is HullWhite else part.times.shape[:-1]


_with_diagonal = jax.jit(with_diagonal)
_as_generator = jax.jit(as_generator, static_argnums=0)


@jax.jit
def _extremes(values: Array) -> Array:
    """Return the least and the greatest value, taking NaN for infinity: devices may skip a NaN."""
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return jnp.stack([values.min(), values.max()])


def _checked_generator(value: Numbers, names: Sequence[str] | None) -> Values:
    """Check generators where they lie. They come to the host only to have a fault described."""
    if checks.stays_on_device(value) and not checks.has_nan(
        matrix := _as_generator("generator", value)
    ):
        return matrix
    return as_generator("generator", value, names)


def _per_regime(field: str, value: Any, regimes: int) -> Values:
    """Check a field where it lies. It comes to the host only to have a fault described."""
    least, most, like_percent, *_ = FIELDS[field]
    if checks.stays_on_device(value) and value.shape[-1] in (1, regimes):
        low, high = np.asarray(_extremes(value))
        if least <= low and high <= most and max(-low, high) < like_percent:
            return value
    values = checks.as_values(field, value)
    if values.ndim and values.shape[-1] not in (1, regimes):
        raise InputError(
            f"{field} has {values.shape[-1]} values on its last axis, but the generator has "
            f"{regimes} regimes. Give one number, or one for each regime; a batch of models goes "
            "on the axes before."
        )
    values = checks.require(field, values, values >= least, f"is negative. Give {least:g} or more.")
    values = checks.require(
        field, values, values <= most, "is above 1. It is a decimal, not percent: 0.4 for 40 %."
    )
    checks.suspect(field, values, abs(values) >= like_percent, PERCENT_FOR_DECIMAL)
    return values


def _spread(
    tree: Tree, own: tuple[int, ...], batch: tuple[int, ...], placement: Sharding | None
) -> Tree:
    """Broadcast the leading axes of every array from its own batch to the model's."""
    return jax.tree.map(
        lambda leaf: broadcast_onto(leaf, batch + leaf.shape[len(own) :], placement), tree
    )


def _names(names: Sequence[str] | None, regimes: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    labels = () if isinstance(names, str) or not np.iterable(names) else tuple(map(str, names))
    if len(set(labels)) != regimes or len(labels) != regimes:
        raise InputError(f"names is {names!r}. Give {regimes} different names, one a regime.")
    return labels
