"""Comparing one curve's quotes, of whatever kinds, with models."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows
from rsjax.calibration.quotes.conventions import QuoteConvention, convention_of
from rsjax.checks import Values
from rsjax.model.model import Model

BASIS_POINT = 1e-4
STAND_IN_PRICE = 0.5


class QuotedCurve(NamedTuple):
    """One curve's quotes, ready to be compared with models.

    Attributes:
        conventions: One for each group of claims.
        present: Which quotes have a usable price.
        weights: The weights of the squared errors: all NaN if a price that counts is unusable.
        half_spreads_bp: Half the bid-ask spread, or NaN.
    """

    conventions: tuple[QuoteConvention, ...]
    present: Bool[Array, " q"]
    weights: Float[Array, " q"]
    half_spreads_bp: Float[Array, " q"]

    @classmethod
    def of(cls, quotes: QuoteRows, layout: QuoteLayout, model: Model) -> "QuotedCurve":
        """Prepare one curve's traced quotes."""
        conventions = []
        present = []
        groups = zip(
            quotes.claims,
            quotes.common_dates,
            quotes.methods,
            layout.split(quotes.prices),
            strict=True,
        )
        for claim, dates, method, prices in groups:
            kind = convention_of(claim)
            usable = jnp.isfinite(kind.check(claim, prices, jnp.ones(prices.shape, bool)))
            convention = kind.of(claim, jnp.where(usable, prices, STAND_IN_PRICE), model)
            conventions.append(dataclasses.replace(convention, common_dates=dates, method=method))
            present.append(usable)
        used = (quotes.weights != 0) & ~jnp.isnan(quotes.prices)
        units = abs(_row([convention.unit for convention in conventions]))
        known = used & jnp.isfinite(quotes.half_spreads)
        widths = jnp.where(known, quotes.half_spreads, 0) / jnp.where(known, units, 1) / BASIS_POINT
        weights = jnp.where(used, quotes.weights, 0) * precisions(widths, known)
        sound = (_row(present) | ~used).all() & (weights >= 0).all() & (widths >= 0).all()
        widths = jnp.where(known, widths, jnp.nan)
        return cls(tuple(conventions), _row(present), weights * checks.nan_unless(sound), widths)

    @property
    def maturities(self) -> Float[Array, " q"]:
        """The time of each quoted claim's last payment."""
        return _row([convention.claim.maturity for convention in self.conventions])

    def prepared(self, model: Model) -> "QuotedCurve":
        """Return the quotes with the work done that all variants of a model share."""
        conventions = tuple(convention.prepared(model) for convention in self.conventions)
        return self._replace(conventions=conventions)

    def values(self, models: Model) -> tuple[Float[Array, "parts models *claims n"], ...]:
        """Price the claims in a stack of models."""
        return tuple(convention.values(models) for convention in self.conventions)

    def compare(self, values: Sequence[Float[Array, "parts *claims"]]) -> "Comparison":
        """Compare the quotes with one model in one regime. A missing quote's error is 0."""
        groups = zip(self.conventions, values, strict=True)
        parts = [convention.compare(group_values) for convention, group_values in groups]
        prices, levels, units, errors = map(_row, zip(*parts, strict=True))
        return Comparison(prices, levels, units, jnp.where(self.present, errors / BASIS_POINT, 0))

    def jumps(self, values: Sequence[Float[Array, "parts *claims n"]]) -> Float[Array, " n*q"]:
        """Return how far each regime's worth of each quote is from the mean over the regimes."""
        groups = list(zip(self.conventions, values, strict=True))
        regimes = range(values[0].shape[-1])
        worth = jnp.stack(
            [_row([own.worth(part[..., n]) for own, part in groups]) for n in regimes]
        )
        used = (self.weights > 0)[None]
        return (jnp.where(used, worth - worth.mean(axis=0)[None], 0) / jnp.sqrt(used.sum())).ravel()

    def levels_in(self, model: Model, regime: Array, levels: Array) -> Float[Array, " q"]:
        """Return the quotes' levels as the fitted model reads them."""
        ends = np.cumsum([convention.price.size for convention in self.conventions])
        parts = zip(self.conventions, jnp.split(levels, ends[:-1]), strict=True)
        return _row([convention.level_in(model, regime, part) for convention, part in parts])


class Comparison(NamedTuple):
    """The model's prices, then the quotes' levels, units and errors, as in `QuoteConvention`."""

    prices: Float[Array, "... q"]
    levels: Float[Array, "... q"]
    units: Float[Array, "... q"]
    errors_bp: Float[Array, "... q"]


def normalised(weights: Values) -> Values:
    """Scale weights to a mean of 1 over the quotes used, so that errors stay in basis points."""
    return weights * (weights != 0).sum() / weights.sum()


def _row(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def precisions(widths: Values, known: Values) -> Values:
    """Weigh by bid-ask spread. A quote without one is typical, and none outweighs all others."""
    xp = checks.namespace(widths, known)
    typical = xp.where(widths.any(), widths.sum() / xp.maximum(known.sum(), 1), 1)
    return xp.where(known, xp.maximum(widths, typical / 30), typical) ** -2
