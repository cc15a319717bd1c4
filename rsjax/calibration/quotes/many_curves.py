"""Comparing many curves' quotes with many trial models each, in one batch.

Issuers are mostly quoted on the same few swaps. Every trial of every curve then prices those
together, by the shared series. Curves with claims of their own are priced one after another.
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
from rsjax.claims.base import Claim
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.model.model import Model, member, reshape_batch
from rsjax.pricing.prices import price, price_batch

MOST_IN_COMMON = 4
"""How many times one curve's claims the distinct claims of all curves may be."""


class Common(NamedTuple):
    """The distinct claims of a group, and where each curve's are among them, if they differ."""

    parts: Claim
    places: Int[Values, "curves *claims"] | None


class Priced(NamedTuple):
    """Each group's prices and `Common.places`, and the models if some group has no prices yet."""

    models: Model | None
    prices: list
    places: list


class QuotedCurves(NamedTuple):
    """A stack of curves, with weights of mean 1. `common` has an entry for each group of claims."""

    quoted: QuotedCurve
    common: tuple[Common | None, ...]

    @classmethod
    def of(cls, quotes: QuoteRows, layout: QuoteLayout, models: Model) -> "QuotedCurves":
        """Prepare the quotes, given a model for each curve."""
        common = map(_in_common, quotes.claims, layout.shared, layout.shapes)
        return cls(_stacked(quotes, models, layout), tuple(common))

    def some(self, rows: np.ndarray) -> "QuotedCurves":
        """Return these of the curves."""
        common = (c and c._replace(places=member(c.places, rows)) for c in self.common)
        return QuotedCurves(jax.tree.map(lambda x: np.asarray(x)[rows], self.quoted), tuple(common))

    def compare(
        self, models: Model, probabilities: Float[Values, "curves #trials views n"]
    ) -> Comparison:
        """Compare the models, curves × trials, under each view of the regime on a third axis."""
        return _compare(self.quoted, self._priced(models), probabilities)

    def compare_nearby(
        self, models: Model, probabilities: Float[Values, "curves trials views n"]
    ) -> Comparison:
        """Do that where each trial is a run of close neighbours, to first order about its first.

        That is all that a slope needs, and it solves for a yield once a trial. The result is
        curves × trials × neighbours × views.
        """
        return _compare_nearby(self.quoted, self._priced(models), probabilities)

    def _priced(self, models: Model) -> Priced:
        eager = checks.is_eager(models, self.common)
        flat = reshape_batch(jax.tree.map(np.asarray, models) if eager else models, (-1,))
        pricer = price_batch if eager else price
        shared = [common and pricer(flat, common.parts) for common in self.common]
        places = [common and common.places for common in self.common]
        return Priced(models if None in self.common else None, shared, places)


@functools.partial(quick_jit, options=UNOPTIMISED)
@jax.vmap
def maturities_of(quoted: QuotedCurve) -> Float[Array, "curves q"]:
    """Return the maturities in a stack of curves."""
    return quoted.maturities


@functools.partial(quick_jit, options=UNOPTIMISED, static_argnums=2)
def _stacked(quotes: QuoteRows, models: Model, layout: QuoteLayout) -> QuotedCurve:
    def one(quotes: QuoteRows, model: Model) -> QuotedCurve:
        quoted = QuotedCurve.of(quotes, layout, model)
        return quoted._replace(weights=normalised(quoted.weights))

    return each_curve(one, quotes, layout, models)


@quick_jit
def _compare(quoted: QuotedCurve, priced: Priced, probabilities: Array) -> Comparison:
    values = _values(quoted, priced, probabilities.shape[-1])
    views = jnp.broadcast_to(probabilities, (*values[0].shape[:2], *probabilities.shape[2:]))
    return jax.vmap(jax.vmap(_in_views, (None, 0, 0)))(quoted, values, views)


@quick_jit
def _compare_nearby(quoted: QuotedCurve, priced: Priced, probabilities: Array) -> Comparison:
    def trial(quoted: QuotedCurve, values: list[Array], views: Array) -> Comparison:
        first = [part[0] for part in values]
        found, linear = jax.linearize(lambda own: _in_views(quoted, own, views), first)
        changes = jax.vmap(linear)([part - part[:1] for part in values])
        return jax.tree.map(lambda level, change: level[None] + change, found, changes)

    curves, trials, _, regimes = probabilities.shape
    values = _values(quoted, priced, regimes)
    values = [part.reshape(curves, trials, -1, *part.shape[2:]) for part in values]
    return jax.vmap(jax.vmap(trial, (None, 0, 0)))(quoted, values, probabilities)


def _values(quoted: QuotedCurve, priced: Priced, regimes: int) -> list[Array]:
    """Return each group's values: curves × trials × parts × claims × regimes."""
    curves = len(quoted.weights)

    def of_group(convention: QuoteConvention, prices: Array | None, at: Array | None) -> Array:
        shape = convention.price.shape[1:]
        if prices is None:
            found = lax.map(lambda pair: pair[0].values(pair[1]), (convention, priced.models))
            return found.swapaxes(1, 2)
        trials = len(prices) // curves
        if at is None:
            return prices.reshape(curves, trials, -1, *shape, regimes)
        prices = prices.reshape(curves, trials, -1, *prices.shape[-2:])
        return jax.vmap(lambda own, at: own[:, :, at])(prices, at)

    return list(map(of_group, quoted.conventions, priced.prices, priced.places))


@functools.partial(jax.vmap, in_axes=(None, None, 0))
def _in_views(quoted: QuotedCurve, values: list[Array], weights: Array) -> Comparison:
    return quoted.compare([einsum("...n,n->...", part, weights) for part in values])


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
    parts = parts_of(jax.tree.map(checks.as_array, member(flat, distinct)))
    return Common(parts, places.reshape(curves, *shape))
