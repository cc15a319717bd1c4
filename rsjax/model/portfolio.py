"""Issuers on one chain: a pool for tranches, and the market for a book of many issuers."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError, shown
from rsjax.model.coefficients import (
    has_constant_generator,
    is_smooth,
    with_profile,
)
from rsjax.model.curve import PERCENT_FOR_DECIMAL, Curve
from rsjax.model.fields import FIELDS, OF_POOL
from rsjax.model.model import AbstractModel, Model, member, switching_rates
from rsjax.model.profile import Profile
from rsjax.model.rate_matrix import off_diagonal, with_diagonal

MOST_ISSUERS = 100_000

Groups = tuple[tuple[str, tuple[str, ...]], ...]


class Events(eqx.Module):
    """Changes that risk figures and simulations make to each issuer, or to all if they are alike.

    Attributes:
        hazard_shift: An amount added to the hazard rate. Prices follow it to first order.
        default_now: The probability of a default at the time of valuation.
        defaulted: 1 for an issuer that has defaulted already, or the count of identical ones.
    """

    hazard_shift: Float[Array, "*batch #issuers n"] | None = None
    default_now: Float[Array, "*batch #issuers"] | None = None
    defaulted: Float[Array, "*batch #issuers"] | None = None


class Portfolio(AbstractModel):
    """Issuers that share a model's chain, and default independently given its path.

    They suffer together in bad regimes, and more so if a switch brings a `shock`. Give it to
    `price` in place of a model: with a `Tranche` or an `NthToDefault`, or with any other claims and
    the `issuer` of each. A batch of models makes a batch of pools.

    Args:
        model: The chain, the rates, and every issuer's hazard and loss unless they are given.
        size: The number of issuers, if no other argument has an entry for each.
        scale: For each issuer, a factor on its hazard and its shocks.
        hazard: Issuers × N hazard rates, in place of the model's.
        loss: The loss given default of each issuer, or issuers × N, in place of the model's.
        notional: Of each issuer.
        shock: N × N. At a switch from i to j each survivor defaults with probability
            1 - exp(-scale × shock[i, j]), at regime j's loss.
        names: A name for each issuer.
        profile: A batch of `Profile`s, one for each issuer, in place of the model's.
        lost, recovered: What earlier defaults have cost and given back, in units of notional. Their
            sum is part of the pool's original size, but those issuers are not among these.
        groups: A label for each issuer under each heading, as in `{"sector": [...]}`, with "" for
            none. They change no price, and are kept as pairs: `dict(pool.groups)` is the mapping.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], rate=0.03, hazard=[0.005, 0.04], loss=0.6)
        >>> pool = rs.Portfolio(model, size=125, shock=[[0, 0.05], [0, 0]])
        >>> print(pool.issuers.hazard[0].round(4))  # A shock adds 0.1 × (1 - exp(-0.05))
        [0.0099 0.04  ]
    """

    model: Model
    scale: Float[Array, "*batch #issuers"]
    hazard: Float[Array, "*batch issuers n"] | None
    loss: Float[Array, "*batch issuers #n"] | None
    notional: Float[Array, "*batch #issuers"]
    shock: Float[Array, "*batch n n"] | None
    profile: Profile | None
    lost: Float[Array, "*batch"]
    recovered: Float[Array, "*batch"]
    size: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    has_even_loss: bool | None = eqx.field(static=True, repr=False)
    events: Events = eqx.field(repr=False)
    groups: Groups = eqx.field(static=True, repr=False)

    def __init__(
        self,
        model: Model,
        *,
        size: int | None = None,
        scale: Numbers | None = None,
        hazard: Numbers | None = None,
        loss: Numbers | None = None,
        notional: Numbers | None = None,
        shock: Numbers | None = None,
        names: Sequence[str] | None = None,
        profile: Profile | None = None,
        lost: Numbers = 0.0,
        recovered: Numbers = 0.0,
        groups: Mapping[str, Sequence[str]] | Groups = (),
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model is {shown(model)}. Give a Model(generator, ...).")
        if is_smooth(model):
            raise InputError("A pool cannot have a SmoothGenerator. Use a PiecewiseGenerator.")
        if profile is not None and not (isinstance(profile, Profile) and profile.values.ndim == 2):
            raise InputError(f"profile is {shown(profile)}. Give a Profile with a row an issuer.")
        if loss is not None and not (loss := checks.as_values("loss", loss)).ndim:
            model = model.replace(loss=checks.broadcast(loss, model.loss.shape))
            loss = None
        given = {"scale": scale, "hazard": hazard, "loss": loss, "notional": notional}
        own = {name: _per_issuer(name, x, model) for name, x in given.items() if x is not None}
        counts = {name: len(values) for name, values in own.items() if values.ndim}
        counts |= {} if profile is None else {"profile": len(profile.values)}
        counts |= {} if names is None else {"names": len(names)}
        self.groups = _as_groups(groups)
        counts |= {f"groups[{heading!r}]": len(labels) for heading, labels in self.groups}
        counts |= {} if size is None else {"size": checks.check_count("size", size)}
        self.size = _size(counts)
        self.names = None if names is None else tuple(map(str, names))

        def batched(values: Values, rank: int) -> Array:
            shape = model.batch_shape + np.shape(values)[np.ndim(values) - rank :]
            return checks.as_array(checks.broadcast(values, shape))

        self.model = model if profile is None else with_profile(model, None)
        self.scale, self.notional = (
            batched(own.get(name, np.ones(())).reshape(-1), 1) for name in ("scale", "notional")
        )
        self.hazard, self.loss = (
            batched(own[name], 2) if name in own else None for name in ("hazard", "loss")
        )
        self.shock = None if shock is None else batched(_as_shock(shock, model), 2)
        self.profile = jax.tree.map(lambda values: batched(values, 2), profile)
        self.lost = batched(_amount("lost", lost), 0)
        self.recovered = batched(_amount("recovered", recovered), 0)
        self.has_even_loss = _is_even(own.get("loss", model.loss))
        self.events = Events()
        if checks.is_concrete(self.notional) and not np.asarray(self.notional).any(axis=-1).all():
            raise InputError("notional is 0 for every issuer. Give what each owes.")

    @classmethod
    def from_issuers(cls, models: Model, **terms: Any) -> "Portfolio":
        """Return the pool of a batch of issuers on one chain, such as a shared fit's `model`.

        Each keeps its hazard, its loss and its hazard profile. `terms` are the constructor's
        `scale`, `notional`, `shock`, `names`, `lost`, `recovered` and `groups`.
        """
        if not isinstance(models, Model) or len(models.batch_shape) != 1:
            raise InputError(f"models is {shown(models)}. Give a batch of models, one an issuer.")
        common = (models.generator, models.rate, models.curve)
        if checks.is_concrete(models):
            if faults := models.faults():
                raise InputError(f"An issuer is not valid: {faults[0]} Leave it out.")
            if any(np.ptp(np.asarray(leaf), axis=0).any() for leaf in jax.tree.leaves(common)):
                raise InputError(
                    "The issuers differ in their generator, rate or curve, and a pool has one of "
                    'each. Fit them together, with shared=("generator",).'
                )
        own = {"hazard": models.hazard, "loss": models.loss, "profile": models.hazard_profile}
        return cls(member(models, 0), **own, **terms)  # type: ignore[arg-type]

    @property
    def rate(self) -> Float[Array, "*batch n"]:
        """The model's short rate."""
        return self.model.rate

    @property
    def curve(self) -> Curve | None:
        """The model's risk-free curve."""
        return self.model.curve

    @property
    def issuers(self) -> Model:
        """A model for each issuer alone, on a last batch axis.

        Shocks are exactly a slower generator and a higher hazard. They cannot be written so with a
        piecewise generator or a hazard profile, and that is refused. The slower generator is the
        chain that a survivor sees, so price claims that cannot default on the pool itself.
        """
        shocked = self.shock is not None
        profiled = self.profile is not None or self.model.hazard_profile is not None
        if shocked and (profiled or not has_constant_generator(self.model)):
            raise InputError(
                "With shocks, and a piecewise generator or a hazard profile, an issuer's hazard "
                "changes with time in a way that no Model holds. Price a Tranche from 0 to 1."
            )
        return _issuers(self)

    def replace(self, **fields: Any) -> "Portfolio":
        """Return a pool with some of the constructor's arguments changed, and checked."""
        first = member(self, (0,) * len(self.batch_shape))
        names = [field.name for field in dataclasses.fields(self) if field.repr]
        kept: dict[str, Any] = {name: getattr(first, name) for name in names} | {
            "model": self.model
        }
        kept |= {name: kept[name][0] for name in ("scale", "notional") if len(kept[name]) == 1}
        kept |= {name: getattr(self, name) for name in ("shock", "lost", "recovered", "groups")}
        return Portfolio(**kept | fields)

    def faults(self) -> list[str]:
        """Return why a concrete pool's prices are NaN, as `Model.faults` does."""
        names = ("scale", "hazard", "loss", "notional", "shock", "profile", "lost", "recovered")
        leaves = ((name, x) for name in names for x in jax.tree.leaves(getattr(self, name)))
        wrong = [name for name, x in leaves if not (np.isfinite(x) & (np.asarray(x) >= 0)).all()]
        return [*self.model.faults(), *(f"{name} is negative or not finite." for name in wrong)]

    @property
    def _market(self) -> Model:
        return self.model

    def _is_valid(self) -> Bool[Array, "*batch"]:
        own = eqx.tree_at(lambda pool: (pool.model, pool.events), self, (None, None))
        in_range = [jnp.isfinite(leaf) & (leaf >= 0) for leaf in jax.tree.leaves(own)]
        rank = len(self.batch_shape)
        flags = (each.all(axis=tuple(range(rank, each.ndim))) for each in in_range)
        return functools.reduce(jnp.logical_and, flags, self.model._is_valid())

    def _array_of(self, field: str) -> Any:
        if field == "hazard_profile" and self.profile is not None:
            return self.profile.values
        # Issuers without hazard rates or losses of their own take the model's.
        if field in OF_POOL and (getattr(self, field) is not None or field not in FIELDS):
            return getattr(self, field)
        return self.model._array_of(field)


def past_shares(pool: Portfolio) -> tuple[Float[Values, "*batch"], Float[Values, "*batch"]]:
    """Return what has been lost and recovered, as shares of the pools' original sizes."""
    xp = checks.namespace(pool)
    lost, recovered, notional = map(xp.asarray, (pool.lost, pool.recovered, pool.notional))
    size = pool.size * notional.mean(axis=-1) + lost + recovered
    return lost / size, recovered / size


def issuer_names(pool: Portfolio) -> Sequence[str]:
    """Return the issuers' names, or their numbers if they have none."""
    return pool.names or [str(number) for number in range(pool.size)]


def with_shock(pool: Portfolio) -> Portfolio:
    """Return the pools with shocks of 0 if they have none."""
    if pool.shock is not None:
        return pool
    zeros = checks.as_array(np.zeros((*pool.rate.shape, pool.regimes)))
    return eqx.tree_at(lambda pool: pool.shock, pool, zeros, is_leaf=lambda node: node is None)


def _issuers(pool: Portfolio) -> Model:
    # Shocks take a few more operations, which are left to JAX.
    xp = checks.where_it_lies(pool) if pool.shock is None else jnp
    pool = jax.tree.map(xp.asarray, pool)
    batch = pool.batch_shape
    shape = (*batch, pool.size, pool.regimes)

    def for_each_issuer(leaf: Any) -> Any:
        own = leaf.shape[len(batch) :]
        return xp.broadcast_to(leaf.reshape(*batch, 1, *own), (*batch, pool.size, *own))

    models = jax.tree.map(for_each_issuer, pool.model)
    hazard = (models.hazard if pool.hazard is None else pool.hazard) * pool.scale[..., None]
    loss = xp.broadcast_to(models.loss if pool.loss is None else pool.loss, shape)
    if pool.shock is not None:
        rates = switching_rates(models, 0.0)
        fatal = rates * -jnp.expm1(-pool.scale[..., None, None] * for_each_issuer(pool.shock))
        lost = hazard * loss + (fatal * loss[..., None, :]).sum(axis=-1)
        hazard = hazard + fatal.sum(axis=-1)
        loss = jnp.where(hazard > 0, jnp.minimum(lost / jnp.where(hazard > 0, hazard, 1), 1), loss)
        models = eqx.tree_at(lambda models: models.generator, models, with_diagonal(rates - fatal))
    models = models if pool.profile is None else with_profile(models, pool.profile)
    models = eqx.tree_at(lambda m: (m.hazard, m.loss), models, (hazard, loss))
    return jax.device_put(models) if xp is np else models


def _per_issuer(field: str, value: Numbers, model: Model) -> Values:
    values = _amount(field, value)
    by_regime = field in FIELDS
    if field == "loss" and values.ndim == 1:
        values = values[:, None]
    if by_regime and (values.ndim != 2 or values.shape[1] not in (1, model.regimes)):
        raise InputError(
            f"{field} has shape {values.shape}. Give a row for each issuer, with a number for each "
            f"of the {model.regimes} regimes."
        )
    if not by_regime and values.ndim > 1:
        raise InputError(f"{field} has shape {values.shape}. Give a number for each issuer.")
    if field == "hazard":
        checks.suspect(field, values, values >= FIELDS[field].like_percent, PERCENT_FOR_DECIMAL)
        return checks.broadcast(values, (len(values), model.regimes))
    in_range = (values <= 1) | (field != "loss")
    return checks.require(field, values, in_range, "is above 1. Give 0.4 for 40 %.")


def _as_groups(groups: Any) -> Groups:
    pairs = groups.items() if isinstance(groups, Mapping) else groups or ()
    try:
        if not any(isinstance(labels, str) for _, labels in pairs):
            return tuple((str(heading), tuple(map(str, labels))) for heading, labels in pairs)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f'groups is {shown(groups)}. Give a label for each issuer, as in {{"sector": [...]}}.'
    )


def _is_even(losses: Values) -> bool | None:
    """Tell whether the loss is the same in all regimes, or return None if that is not known."""
    if losses.shape[-1] == 1:
        return True
    known = checks.known_values(losses)
    return known and not np.ptp(known[0], axis=-1).any()


def _amount(field: str, value: Numbers) -> Values:
    values = checks.as_values(field, value)
    return checks.require(field, values, values >= 0, "is negative. Give 0 or more.")


def _as_shock(shock: Numbers, model: Model) -> Values:
    values = _amount("shock", shock)
    square = (model.regimes,) * 2
    if values.shape[-2:] != square or values.shape[:-2] not in ((), model.batch_shape):
        raise InputError(f"shock has shape {values.shape}. Give {square}: one for each switch.")
    rates = off_diagonal(values)
    complaint = "is on the diagonal, where there is no switch. Give 0."
    return checks.require("shock", rates, (values == rates), complaint) if values.size else rates


def _size(counts: dict[str, int]) -> int:
    if len(set(counts.values())) != 1:
        listed = ", ".join(f"{name} has {count:,}" for name, count in counts.items())
        raise InputError(
            f"The number of issuers is not clear{': ' * bool(listed)}{listed}. Give size, or one "
            "entry for each issuer."
        )
    [size] = set(counts.values())
    if not 0 < size <= MOST_ISSUERS:
        raise InputError(f"The pool has {size:,} issuers. Give from 1 to {MOST_ISSUERS:,}.")
    return size
