"""Each claim priced by its own issuer's model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim
from rsjax.claims.rows import as_rows, has_rows
from rsjax.errors import AccuracyWarning, InputError, shown, suggestion, warn
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.loops import in_chunks
from rsjax.methods.base import Route
from rsjax.model.model import Model, flat_batch
from rsjax.model.portfolio import Portfolio
from rsjax.padding import padded, power_above, standard_size

PAIRS_AT_ONCE = {"cpu": 32}
LARGEST_GROUP = 16


class Issuers(eqx.Module):
    """Models whose last batch axis is of issuers. The batch is that of the axes before it."""

    models: Model

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.models.batch_shape[:-1]

    @property
    def size(self) -> int:
        return self.models.batch_shape[-1]

    def at(self, issuer: Int[Values, "..."]) -> Model:
        """Return the models of some issuers, whose axes take the place of the last."""
        xp = checks.where_it_lies(self, issuer)
        rank = len(self.batch_shape)
        return jax.tree.map(lambda leaf: xp.take(xp.asarray(leaf), issuer, rank), self.models)


def issuers_of(model: Any) -> Issuers:
    """Return the issuers of a portfolio or of a batch of models."""
    models = model.issuers if isinstance(model, Portfolio) else model
    if not isinstance(models, Model) or not models.batch_shape:
        raise InputError(
            f"issuer is given, but model is {shown(model)}, which has no issuers. Give a "
            "Portfolio, or a batch of models with an issuer for each entry of its last axis."
        )
    return Issuers(models)


def issuer_numbers(issuer: Any, model: Any, size: int, claim: Any) -> Int[Values, "*claims"]:
    """Return the number of each claim's issuer. A traced one that is out of range gives NaN."""
    if isinstance(claim, PoolClaim):
        raise InputError(f"claim is {shown(claim)}, which is on the whole pool. Leave issuer out.")
    if isinstance(model, Portfolio) and model.shock is not None and _recovers_treasury(claim):
        _warn_of_shocks(model)
    xp = checks.namespace(issuer)
    given = xp.asarray(issuer)
    if given.dtype.kind in "UOST":
        given = _by_name(given, model.names if isinstance(model, Portfolio) else None)
    if given.dtype.kind not in "iu" and given.size:
        raise InputError(f"issuer is {shown(issuer)}. Give whole numbers, from 0, or names.")
    known = (given >= 0) & (given < size)
    if xp is np:
        checks.require(
            "issuer", given, known, f"is not from 0 to {size - 1}. Issuers count from 0."
        )
    return for_each_claim("issuer", xp.where(known, given, size).astype(np.int32), claim)


def for_each_claim(field: str, values: Values, claim: Claim) -> Values:
    """Return an argument's values, broadcast to the shape of the claims."""
    shape = claim.batch_shape
    if checks.common_shape(**{field: values.shape}, claims=shape) != shape:
        raise InputError(
            f"{field} has shape {values.shape} for this {type(claim).__name__} of shape {shape}. "
            "Give one for each instrument."
        )
    return checks.broadcast(values, shape)


def each_pair(
    function: Callable[..., PyTree],
    issuers: Issuers,
    claim: Claim,
    issuer: Int[Array, "*claims"],
    rows: tuple[Array, ...],
) -> PyTree:
    """Return `function(model, claim, *rows)` for each claim alone, in its issuer's model."""
    rank = len(issuers.batch_shape)
    batch = claim.batch_shape
    count = math.prod(batch)

    def by_claim(array: Array) -> Array:
        flat = array.reshape(*array.shape[:rank], count, *array.shape[rank + len(batch) :])
        return jnp.moveaxis(flat, rank, 0)

    def in_place(results: Array) -> Array:
        moved = jnp.moveaxis(results, 0, rank)
        return moved.reshape(*moved.shape[:rank], *batch, *moved.shape[rank + 1 :])

    def alone(number: Array, part: Any, rows: list[Array]) -> PyTree:
        return function(issuers.at(number), part, *rows)

    def among_all(number: Array, place: Array, _: Any) -> PyTree:
        # A claim that cannot be taken apart is priced whole, and one result is kept.
        def own(results: Array) -> Array:
            return by_claim(results)[place] if results.ndim > rank else results

        return jax.tree.map(own, function(issuers.at(number), claim, *rows))

    separable = has_rows(claim)
    parts = as_rows(claim) if separable else jnp.arange(count)
    pairs: Any = issuer.ravel(), parts, [*map(by_claim, rows)]
    at_once = PAIRS_AT_ONCE.get(jax.default_backend(), 1024)
    each = jax.vmap(alone if separable else among_all)
    return jax.tree.map(in_place, in_chunks(lambda chunk: each(*chunk), pairs, at_once))


class Groups(NamedTuple):
    """Claims in groups of one size, each of one issuer, so that a group is one matrix product.

    Attributes:
        claims: The flat index of the claim in each place. Spare places repeat the first claim.
        owners: The issuer of each group.
        places: Where each claim is.
    """

    claims: Int[np.ndarray, " places"]
    owners: Int[np.ndarray, " groups"]
    places: Int[np.ndarray, "*claims"]

    @classmethod
    def of(cls, issuer: Int[np.ndarray, "*claims"]) -> "Groups":
        """Group concrete claims, whatever the number that each issuer has."""
        order = issuer.ravel().argsort(kind="stable")
        used, firsts, counts = np.unique(issuer.ravel()[order], True, return_counts=True)
        # Groups of about half the mean count waste few places on issuers with one or two claims.
        size = min(power_above(issuer.size / len(used) / 2), LARGEST_GROUP)
        groups = -(-counts // size)
        starts = size * (groups.cumsum() - groups)
        places = np.empty(issuer.size, np.int32)
        # Each issuer's claims fill its groups from the start, in their own order.
        places[order] = np.arange(issuer.size) + np.repeat(starts - firsts, counts)
        owners = padded(used.repeat(groups), standard_size(groups.sum()))
        claims = np.zeros(size * len(owners), int)
        claims[places] = np.arange(issuer.size)
        return cls(claims, owners, places.reshape(issuer.shape))


@quick_jit
def price_groups(
    issuers: Issuers, route: Route, at: Array, owners: Int[Array, " groups"]
) -> tuple[Float[Array, "*models places n"], Bool[Array, "*models"]]:
    """Price the groups of a claim that is on a mesh, and tell which models are covered whole."""
    batch = issuers.batch_shape
    method: Any = route.method

    def attempt(issuers: Issuers) -> tuple[Array, Array]:
        return method.attempt_pairs(issuers.models, route.claim, jnp.asarray(at, float), owners)

    if not batch:
        return attempt(issuers)
    each = jax.lax.map(jax.checkpoint(attempt), flat_batch(issuers))
    return jax.tree.map(lambda results: results.reshape(batch + results.shape[1:]), each)


def _recovers_treasury(claim: Any) -> bool:
    """Tell whether a claim is a bond with treasury recovery, or is written on one."""
    parts = vars(claim).values() if isinstance(claim, Claim) else ()
    return getattr(claim, "recovery", None) == "treasury" or any(map(_recovers_treasury, parts))


def _warn_of_shocks(pool: Portfolio) -> None:
    """An issuer's model has one chain, and treasury recovery would need the market's as well."""
    known = checks.known_values(pool.shock, pool.rate)
    if known is None or (known[0].any() and np.ptp(known[1], axis=-1).any()):
        warn(
            "With shocks, treasury recovery is exact only if the short rate is the same in all "
            "regimes, since what is recovered is discounted on the chain that a survivor sees. "
            "Use face or market recovery, or a pool without shocks.",
            AccuracyWarning,
        )


def _by_name(given: np.ndarray, names: tuple[str, ...] | None) -> np.ndarray:
    if names is None:
        raise InputError("issuer has names, and the model has none. Give a Portfolio with names.")
    numbers = {name: number for number, name in enumerate(names)}
    found = []
    for entry in given.ravel().tolist():
        if isinstance(entry, str) and entry not in numbers:
            raise InputError(
                f"issuer {shown(entry)} is not one of the portfolio's names, such as "
                f"{shown(names[0])}.{suggestion(entry, names)}"
            )
        if isinstance(entry, str) and len(numbers) < len(names) and names.count(entry) > 1:
            raise InputError(f"Several issuers are called {shown(entry)}. Give numbers.")
        found.append(numbers.get(entry, entry))
    return np.array(found).reshape(given.shape)
