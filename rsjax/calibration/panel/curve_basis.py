"""Pricing the same default swaps on every date's curve, from their prices on a few curves.

A swap's legs are linear in the discount function D(t). So if a date's D is a weighted sum of some
other dates', so are its legs, with the same weights. The curves of a history are nearly linearly
dependent, and QR factorisation with column pivoting finds a few that span them all to a tolerance:
an interpolative decomposition. The work of pricing then does not grow with the number of dates.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows
from rsjax.calibration.quotes.conventions import SpreadConvention
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.claims.swaps import CDS
from rsjax.kernels.linalg import einsum
from rsjax.methods.base import Method
from rsjax.model.coefficients import with_curve
from rsjax.model.curve import Curve
from rsjax.model.model import Model, member

TOLERANCE = 1e-7
"""On the discount factors. The error in a par spread is about this fraction of the spread."""

GRID_POINTS = 128
BLOCK = 8
"""The basis is padded to a multiple of this, so that tomorrow's history compiles nothing new."""


class CurveBasis(eqx.Module):
    """A few of a history's curves, and the weights that make each date's curve from them.

    Attributes:
        swaps: One date's, for each group of claims. Their spreads play no part.
        curves: The one that discounts most comes first. None if all dates have the same curve.
    """

    swaps: tuple[CDS, ...]
    methods: tuple[Method | None, ...]
    curves: Curve | None
    weights: Float[Values, "dates k"]

    def values(self, models: Model) -> tuple[Float[Array, "..."], ...]:
        """Return what `QuotedCurve.values` would give on each date, along a new first axis."""
        count = len(models.rate)

        def on(curve: Curve | None) -> Model:
            if curve is None:
                return models
            return with_curve(models, jax.tree.map(lambda leaf: jnp.stack([leaf] * count), curve))

        # One mesh serves all the curves, so the chain is solved once. It must resolve the steepest.
        steepest = member(on(member(self.curves, 0)), 0)

        def of_group(swaps: CDS, method: Method | None) -> Array:
            convention = SpreadConvention.of(swaps, jnp.zeros_like(swaps.spread), steepest)
            values = dataclasses.replace(convention, method=method).prepared(steepest).values
            by_curve = jax.vmap(lambda curve: values(on(curve)), axis_size=self.weights.shape[1])
            return einsum("dk,k...->d...", self.weights, by_curve(self.curves))

        return tuple(map(of_group, self.swaps, self.methods))


def curve_basis(quotes: QuoteRows, layout: QuoteLayout, dated: dict[str, Any]) -> CurveBasis | None:
    """Return the basis, if dates differ only in their swaps' spreads and their curves' rates."""
    if set(dated) - {"curve"} or not all(type(claim) is CDS for claim in quotes.claims):
        return None
    groups: list[tuple[Any, bool]] = list(zip(on_host(quotes.claims), layout.shared, strict=True))
    curves = dated.get("curve")
    schedules = [(own.times, own.accruals, own.start) for own, shared in groups if not shared]
    times = jax.tree.leaves((schedules, curves and curves.times))
    if any((by_date != by_date[0]).any() for by_date in times):
        return None
    swaps = tuple(own if shared else member(own, 0) for own, shared in groups)
    dtype = swaps[0].times.dtype
    if curves is None:
        return CurveBasis(swaps, quotes.methods, None, np.ones((*layout.batch, 1), dtype))

    longest = max(group.times.max() for group in swaps)
    grid = np.append(np.linspace(0, longest, GRID_POINTS), np.minimum(curves.times[0], longest))
    discounts = np.exp(np.asarray(curves.log_discount(grid), float)).T
    chosen = _spanning_columns(discounts, max(TOLERANCE, 100 * np.finfo(dtype).eps))
    chosen = chosen[np.argsort(discounts[:, chosen].sum(axis=0))]
    weights = np.linalg.lstsq(discounts[:, chosen], discounts, rcond=None)[0].T
    padding = (0, -len(chosen) % BLOCK)
    weights = np.pad(weights, ((0, 0), padding)).astype(dtype)
    basis = member(curves, np.pad(chosen, padding, mode="edge"))
    return CurveBasis(swaps, quotes.methods, basis, weights)


def _spanning_columns(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Choose columns whose span is this near to every column, in root mean square."""
    from scipy.linalg import qr  # Slow to import, and few runs need it.

    triangle, pivots = qr(matrix, mode="r", pivoting=True)
    # Each diagonal entry is the greatest distance of any column from the span of those before.
    return pivots[: (abs(np.diag(triangle)) > tolerance * np.sqrt(len(matrix))).sum()]
