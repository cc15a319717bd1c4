"""Comparing many curves' quotes with many trial models each, in one batch.

Issuers are mostly quoted on the same few swaps. Every trial of every curve then prices those
together, in one series. Curves with claims of their own are priced one after another.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows, each_curve
from rsjax.calibration.quotes.comparison import Comparison, QuotedCurve, normalised
from rsjax.calibration.quotes.conventions import QuoteConvention, convention_of
from rsjax.checks import Values
from rsjax.claims.base import ChainClaim, Claim
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.model.model import Model, member, reshape_batch
from rsjax.padding import padded, standard_size
from rsjax.pricing.plans import Plan, plan
from rsjax.pricing.prices import price, price_batch

MOST_IN_COMMON = 4
"""How many times one curve's claims the distinct claims of all curves may be."""


class Common(NamedTuple):
    """The distinct claims of a group, and where each curve's are among them, if they differ."""

    parts: Claim | Plan
    places: Int[Values, "curves *claims"] | None

    def of_curves(self, rows: Values) -> "Common":
        """Return the same claims, for some of the curves."""
        return self._replace(places=member(self.places, rows))


class QuotedCurves(NamedTuple):
    """A stack of curves, with weights of mean 1. `common` has an entry for each group of claims."""

    curves: QuotedCurve
    maturities: Float[Values, "curves q"]
    common: tuple[Common | None, ...]

    @classmethod
    def of(cls, quotes: QuoteRows, layout: QuoteLayout, models: Model) -> "QuotedCurves":
        """Prepare the quotes, given a model for each curve."""
        common = map(_in_common, quotes.claims, layout.shared, layout.shapes)
        curves, maturities = _stacked(quotes, models, layout)
        return cls(curves, maturities, tuple(common))

    def some(self, rows: np.ndarray) -> "QuotedCurves":
        """Return these of the curves."""
        common = tuple(each and each.of_curves(rows) for each in self.common)
        return QuotedCurves(member(self.curves, rows), self.maturities[rows], common)

    def planned(self, models: Model) -> tuple[Common | None, ...]:
        """Return a plan for each group of claims on the chain that is in common, or else None."""
        return tuple(
            each._replace(parts=plan(models, each.parts))
            if each and isinstance(each.parts, ChainClaim)
            else None
            for each in self.common
        )

    def compare(
        self, models: Model, probabilities: Float[Values, "curves #trials views n"]
    ) -> Comparison:
        """Compare the models, curves × trials, under each view of the regime on a third axis."""
        eager = checks.is_eager(models, self.common)
        flat = reshape_batch(jax.tree.map(np.asarray, models) if eager else models, (-1,))
        pricer: Any = price_batch if eager else price
        prices = [each and pricer(flat, each.parts) for each in self.common]
        places = [each and each.places for each in self.common]
        own = None if all(self.common) else models
        return _compare(self.curves, own, prices, places, probabilities)


def values_in_own_models(
    curves: QuotedCurve, planned: tuple[Common | None, ...], models: Model
) -> list[Float[Array, "curves parts 1 *claims n"]]:
    """Return what each curve's `compare` needs of its own model."""
    prices = [each and each.parts.price(models) for each in planned]  # type: ignore[union-attr]
    places = [each and each.places for each in planned]
    values = _values(curves, member(models, np.s_[:, None]), prices, places)
    return [part.swapaxes(1, 2) for part in values]


@functools.partial(quick_jit, options=UNOPTIMISED, static_argnums=2)
def _stacked(quotes: QuoteRows, models: Model, layout: QuoteLayout) -> tuple[QuotedCurve, Array]:
    def one(quotes: QuoteRows, model: Model) -> tuple[QuotedCurve, Array]:
        quoted = QuotedCurve.of(quotes, layout, model)
        return quoted._replace(weights=normalised(quoted.weights)), quoted.maturities

    return each_curve(one, quotes, layout, models)


@quick_jit
def _compare(
    curves: QuotedCurve, models: Model | None, prices: list, places: list, probabilities: Array
) -> Comparison:
    def in_view(quoted: QuotedCurve, values: list[Array], weights: Array) -> Comparison:
        return quoted.compare([einsum("...n,n->...", part, weights) for part in values])

    values = _values(curves, models, prices, places)
    views = jnp.broadcast_to(probabilities, (*values[0].shape[:2], *probabilities.shape[2:]))
    return jax.vmap(jax.vmap(jax.vmap(in_view, (None, None, 0)), (None, 0, 0)))(
        curves, values, views
    )


def _values(curves: QuotedCurve, models: Model | None, prices: list, places: list) -> list[Array]:
    """Return each group's values: curves × trials × parts × claims × regimes.

    A group that is in common has its `prices` already, and the others are priced by the `models`.
    """
    count = len(curves.weights)

    def of_group(convention: QuoteConvention, prices: Array | None, at: Array | None) -> Array:
        if prices is None:
            found = lax.map(lambda pair: pair[0].values(pair[1]), (convention, models))
            return found.swapaxes(1, 2)
        trials = len(prices) // count
        if at is None:
            return prices.reshape(count, trials, -1, *convention.price.shape[1:], prices.shape[-1])
        prices = prices.reshape(count, trials, -1, *prices.shape[-2:])
        return jax.vmap(lambda own, at: own[:, :, at])(prices, at)

    return list(map(of_group, curves.conventions, prices, places))


def _in_common(claim: Any, shared: bool, shape: tuple[int, ...]) -> Common | None:
    parts_of = convention_of(claim).parts_of
    if shared:
        return Common(parts_of(claim), None)
    if claim.quoted_as == "spread":  # Which is priced at the same two spreads, whatever its own.
        claim = eqx.tree_at(lambda swap: swap.spread, claim, np.zeros(claim.spread.shape))
    leaves = jax.tree.leaves(claim)
    curves = len(leaves[0])
    if not checks.is_concrete(claim):
        return None
    if all((np.asarray(leaf) == np.asarray(leaf)[:1]).all() for leaf in leaves):
        return Common(parts_of(jax.tree.map(checks.as_array, member(claim, 0))), None)
    rank = 1 + len(shape)
    if any(leaf.shape[:rank] != (curves, *shape) for leaf in leaves):
        return None
    count = curves * math.prod(shape)
    flat = jax.tree.map(lambda leaf: np.reshape(leaf, (count, *leaf.shape[rank:])), claim)
    rows = np.hstack([leaf.reshape(count, leaf.size // count) for leaf in jax.tree.leaves(flat)])
    seen: dict[bytes, int] = {}
    firsts = [seen.setdefault(row.tobytes(), number) for number, row in enumerate(rows)]
    if len(seen) > MOST_IN_COMMON * math.prod(shape):
        return None
    distinct, places = np.unique(firsts, return_inverse=True)
    distinct = padded(distinct, standard_size(len(distinct)))
    parts = parts_of(jax.tree.map(checks.as_array, member(flat, distinct)))
    return Common(parts, places.reshape(curves, *shape))
