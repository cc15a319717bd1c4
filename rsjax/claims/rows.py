"""A batch of claims as the rows of a table, which can be padded, cut into blocks and reordered."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from rsjax import checks
from rsjax.checks import Values
from rsjax.claims.base import ChainClaim, Claim, Leg
from rsjax.model.model import Model
from rsjax.padding import padded, standard_size

FEWEST_DATES = 8
AMOUNTS = ("amounts", "principal", "notionals", "annuity", "margins")


def has_rows(claim: Claim) -> bool:
    """Tell whether a claim's own class, and that of each claim in it, declares `_schedules`."""
    inner = (part for part in vars(claim).values() if isinstance(part, Claim))
    return "_schedules" in vars(type(claim)) and all(map(has_rows, inner))


def as_rows(claim: Claim) -> Any:
    """Return a claim that `has_rows` with one batch axis, which begins each of its arrays."""
    xp = checks.where_it_lies(claim)
    batch = claim.batch_shape

    def flat(owner: Claim, _: str, array: Values) -> Values:
        array = xp.asarray(array)
        own = array.shape[len(owner.batch_shape) :]
        if array.shape != batch + own:
            array = xp.broadcast_to(array, batch + own)
        return array if len(batch) == 1 else array.reshape(int(np.prod(batch)), *own)

    return _map_fields(flat, claim)


class SomeRows(ChainClaim):
    """A selection from a batch of claims on the chain that differ only in dates and amounts."""

    claim: ChainClaim
    index: Int[Values, " rows"]

    @property
    def maturity(self) -> Values:
        return self.claim.maturity.ravel()[self.index]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def dates(self) -> Values:
        return self._taken(self.claim.dates)

    def legs(self, model: Model) -> tuple[Leg, ...]:
        legs = self.claim.legs(model)
        return tuple(dataclasses.replace(leg, amounts=self._taken(leg.amounts)) for leg in legs)

    def _taken(self, values: Values) -> Values:
        shape = (*self.claim.batch_shape, self.claim.dates.shape[-1])
        return jnp.broadcast_to(values, shape).reshape(-1, shape[-1])[self.index]


def with_standard_schedules(rows: Claim) -> Claim:
    """Return the same claims, with each of their schedules padded to a standard length."""

    def lengthened(owner: Claim, field: str, array: Values) -> Values:
        if field not in owner._schedules or not array.shape[-1]:
            return array
        size = standard_size(array.shape[-1], FEWEST_DATES)
        return padded_schedule(field, array, size)

    return _map_fields(lengthened, rows)


def sample_of(claim: Claim) -> Claim:
    """Return a claim with the batch's discounting and payoffs, and as few numbers as can be."""
    if not has_rows(claim):
        return claim

    def first_entry(owner: Claim, field: str, array: Values) -> Values:
        return array[0, :1] if field in owner._schedules else array[0]

    return _map_fields(first_entry, as_rows(claim))


def padded_schedule(field: str, array: Values, size: int) -> Values:
    """Lengthen a field's axis of dates. The last date is repeated, and nothing more is paid."""
    return padded(array, size, -1, 0.0 if field in AMOUNTS else None)


def date_counts(rows: Claim) -> Int[np.ndarray, " rows"]:
    """Count the distinct dates of each concrete claim, on which the work of pricing it depends."""
    counts = np.zeros(rows.batch_shape, int)
    for field, part in vars(rows).items():
        if isinstance(part, Claim):
            counts += date_counts(part)
        elif field in rows._schedules and field.endswith("times"):
            counts += np.count_nonzero(part[:, 1:] != part[:, :-1], axis=-1)
    return counts


def last_date(claim: Claim) -> float:
    """Return a time by which a concrete batch has ended. If it `has_rows`, nothing is compiled."""
    times = vars(claim).get("times", vars(claim).get("maturity")) if has_rows(claim) else None
    with jax.ensure_compile_time_eval():
        return float(np.nanmax(np.asarray(claim.maturity if times is None else times), initial=0))


def _map_fields(function: Callable[[Claim, str, Values], Values], claim: Claim) -> Claim:
    """Apply `function(owner, field, array)` to the arrays of a claim and of the claims in it."""

    def visit(path: Any, part: Any) -> Any:
        if isinstance(part, Claim):
            return _map_fields(function, part)
        return function(claim, path[-1].name, part)

    return jax.tree.map_with_path(
        visit, claim, is_leaf=lambda part: isinstance(part, Claim) and part is not claim
    )
