"""Comparing one curve's quotes, of whatever kinds, with models."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.calibration.measures import Measure, measure_for
from rsjax.calibration.quotes import Layout, Quotes
from rsjax.checks import Values
from rsjax.model.model import Model

BASIS_POINT = 1e-4
STAND_IN_PRICE = 0.5


class Market(NamedTuple):
    """One curve's quotes, ready to be compared with models.

    Attributes:
        measures: One for each group of claims.
        present: Which quotes have a usable price.
        weights: The weights of the squared errors: all NaN if a price that counts is unusable.
        half_spreads_bp: Half the bid-ask spread, or NaN.
    """

    measures: tuple[Measure, ...]
    present: Bool[Array, " q"]
    weights: Float[Array, " q"]
    half_spreads_bp: Float[Array, " q"]

    @classmethod
    def of(cls, quotes: Quotes, layout: Layout, model: Model) -> "Market":
        """Prepare one curve's traced quotes."""
        measures, present = [], []
        groups = zip(quotes.claims, quotes.grids, layout.split(quotes.prices), strict=True)
        for claim, grid, prices in groups:
            kind = measure_for(claim)
            usable = jnp.isfinite(kind.check(claim, prices, jnp.ones(prices.shape, bool)))
            measure = kind.of(claim, jnp.where(usable, prices, STAND_IN_PRICE), model)
            method = quotes.method if quotes.method.accepts(claim) else None
            measures.append(dataclasses.replace(measure, grid=grid, method=method))
            present.append(usable)
        used = (quotes.weights != 0) & ~jnp.isnan(quotes.prices)
        units = abs(_row([measure.unit for measure in measures]))
        known = used & jnp.isfinite(quotes.half_spreads)
        widths = jnp.where(known, quotes.half_spreads, 0) / jnp.where(known, units, 1) / BASIS_POINT
        weights = jnp.where(used, quotes.weights, 0) * _precisions(widths, known)
        sound = (_row(present) | ~used).all() & (weights >= 0).all() & (widths >= 0).all()
        widths = jnp.where(known, widths, jnp.nan)
        return cls(tuple(measures), _row(present), weights * checks.nan_unless(sound), widths)

    @property
    def maturities(self) -> Float[Array, " q"]:
        """The time of each quoted claim's last payment."""
        return _row([measure.claim.maturity for measure in self.measures])

    def prepared(self, model: Model) -> "Market":
        """Return the quotes with the work done that all variants of a model share."""
        return self._replace(measures=tuple(measure.prepared(model) for measure in self.measures))

    def values(self, models: Model) -> tuple[Float[Array, "parts models *claims n"], ...]:
        """Price the claims in a stack of models."""
        return tuple(measure.values(models) for measure in self.measures)

    def compare(self, values: Sequence[Float[Array, "parts *claims"]]) -> "Comparison":
        """Compare the quotes with one model in one regime. A missing quote's error is 0."""
        parts = [measure.compare(v) for measure, v in zip(self.measures, values, strict=True)]
        prices, levels, units, errors = map(_row, zip(*parts, strict=True))
        return Comparison(prices, levels, units, jnp.where(self.present, errors / BASIS_POINT, 0))

    def levels_in(self, model: Model, regime: Array, levels: Array) -> Float[Array, " q"]:
        """Return the quotes' levels as the fitted model reads them."""
        ends = np.cumsum([measure.price.size for measure in self.measures])
        parts = zip(self.measures, jnp.split(levels, ends[:-1]), strict=True)
        return _row([measure.level_in(model, regime, part) for measure, part in parts])


class Comparison(NamedTuple):
    """The model's prices, then the quotes' levels, units and errors, as in `Measure`."""

    prices: Float[Array, "... q"]
    levels: Float[Array, "... q"]
    units: Float[Array, "... q"]
    errors_bp: Float[Array, "... q"]


def normalised(weights: Values) -> Values:
    """Scale weights to a mean of 1 over the quotes used, so that errors stay in basis points."""
    return weights * (weights != 0).sum() / weights.sum()


def _row(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _precisions(widths: Array, known: Array) -> Array:
    """Weigh by bid-ask spread. A quote without one is typical, and none outweighs all others."""
    typical = jnp.where(widths.any(), widths.sum() / jnp.maximum(known.sum(), 1), 1)
    return jnp.where(known, jnp.maximum(widths, typical / 30), typical) ** -2
