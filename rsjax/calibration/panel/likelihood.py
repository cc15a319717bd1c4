"""The likelihood of a history of quotes whose regimes are hidden."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rsjax.calibration.optimize.objective import Expansion, Objective, with_slopes
from rsjax.calibration.panel.hamilton_filter import posterior
from rsjax.calibration.parameters.space import Space
from rsjax.calibration.quotes.arrangement import Layout, QuoteRows, each_curve
from rsjax.calibration.quotes.comparison import Comparison, QuotedCurve
from rsjax.kernels.linalg import einsum
from rsjax.kernels.propagators.doubling import propagator
from rsjax.model.rate_matrix import off_diagonal

NOISE_RANGE_BP = (0.01, 1e5)


class Observations(NamedTuple):
    """What one set of parameters makes of the quotes. The lanes are on the first axis.

    Attributes:
        comparison: Of each date's quotes with each regime's prices.
        filtered: Each regime's probability, given the quotes until each date.
        smoothed: The same, given all the quotes.
        scores: Each date's share of the gradient.
    """

    comparison: Comparison
    filtered: Float[Array, "lanes dates n"]
    smoothed: Float[Array, "lanes dates n"]
    scores: Float[Array, "lanes dates p"]


class Likelihood(Objective):
    """Minus the log-likelihood, but for a constant.

    The regime follows the historical generator, and each quote is that regime's plus Gaussian
    noise. A point holds the coordinates of the pricing model, then those of the historical
    generator, then the logarithm of the noise. The curvature is the information that the quotes
    would give if the regimes were known, which makes a full step much like one of the EM algorithm.

    Attributes:
        pricing: The models that price the quotes.
        chain: Models that carry the historical generator.
        dated: The model's fields that change from date to date, such as its curve.
        quotes: With the dates as their curves.
        weights: The quotes' precisions, relative to the noise.
        gaps: The distinct times between dates.
        gap_before: Which of them leads into each date.
    """

    pricing: Space
    chain: Space
    dated: dict[str, Any]
    quotes: QuoteRows
    weights: Float[Array, "dates q"]
    gaps: Float[Array, " gaps"]
    gap_before: Int[Array, " dates"]
    layout: Layout = eqx.field(static=True)

    @property
    def box(self) -> tuple[Array, Array]:
        noise = jnp.log(jnp.array(NOISE_RANGE_BP))[:, None]
        lower, upper = jnp.hstack([jnp.stack(self.pricing.box), jnp.stack(self.chain.box), noise])
        return lower, upper

    def parts(self, points: Array) -> tuple[Array, Array, Array]:
        """Split points into the pricing model, the historical generator and the noise."""
        count = len(self.pricing.entries)
        return points[..., :count], points[..., count:-1], points[..., -1]

    def resolution(self, value: Array) -> Array:
        return 1e-4 + 30 * jnp.finfo(value.dtype).eps * abs(value)

    def value(self, point: Array, lane: Array) -> Array:
        return self.expand(point[None], lane[None]).value[0]

    def expand(self, points: Array, lanes: Array) -> Expansion:
        pricing, historical, log_noise = self.parts(points)
        comparison, slopes = with_slopes(self._compare, pricing)
        transitions, transition_slopes = with_slopes(self._transitions, historical)
        precisions = self.weights[:, None, None] * jnp.exp(-2 * log_noise)[None, None, :, None]
        errors = jnp.where(precisions > 0, comparison.errors_bp, 0)
        error_slopes = jnp.where(precisions[..., None] > 0, slopes.errors_bp, 0)
        squares = (precisions * errors**2).sum(axis=-1)
        counts = (self.weights > 0).sum(axis=-1)
        hidden = posterior(
            -squares / 2 - counts[:, None, None] * log_noise[None, None], transitions
        )

        weighted = (hidden.smoothed[..., None] * precisions)[..., None] * error_slopes
        noise_scores = counts[:, None] - (hidden.smoothed * squares).sum(axis=1)
        scores = [
            (weighted * errors[..., None]).sum(axis=(1, 3)),
            -(hidden.odds[..., None] * transition_slopes).sum(axis=(1, 2)),
            noise_scores[..., None],
        ]
        # A move that was never made must not seem infinitely well known to be impossible.
        starts = (hidden.odds * transitions).sum(axis=2, keepdims=True)
        starts /= transitions + 0.1 / len(counts)
        blocks = (
            einsum("dnlqp,dnlqr->lpr", weighted, error_slopes),
            einsum("dijlp,dijlr->lpr", starts[..., None] * transition_slopes, transition_slopes),
            2
            * jnp.maximum((hidden.smoothed * squares).sum(axis=(0, 1)), counts.sum())[
                :, None, None
            ],
        )
        tables = Observations(
            comparison, hidden.filtered, hidden.smoothed, jnp.concatenate(scores, -1).swapaxes(1, 2)
        )
        details = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 2, 0), tables)
        curvature = jax.vmap(jax.scipy.linalg.block_diag)(*blocks)
        return Expansion(
            points, -hidden.log_likelihood, details.scores.sum(axis=1), curvature, details
        )

    def _compare(self, points: Array) -> Comparison:
        """Return arrays with the axes date, regime, lane and quote."""

        def on_date(quotes: QuoteRows, fields: dict[str, Any]) -> Comparison:
            def replaced(model: Any) -> Any:
                return eqx.tree_at(
                    lambda m: [getattr(m, f) for f in fields], model, [*fields.values()]
                )

            market = QuotedCurve.of(quotes, self.layout, replaced(self.pricing.model))
            models = jax.vmap(lambda point: replaced(self.pricing.model_at(point)))(points)
            return jax.vmap(jax.vmap(market.compare, 1), -1)(market.values(models))

        return each_curve(on_date, self.quotes, self.layout, self.dated)

    def _transitions(self, points: Array) -> Float[Array, "dates n n lanes"]:
        rates = off_diagonal(jax.vmap(self.chain.model_at)(points).generator).transpose(1, 2, 0)

        def over(gap: Array) -> Array:
            return propagator(rates, jnp.zeros_like(rates[0]), gap[None], tol=1e-10)

        return jax.vmap(over)(self.gaps)[self.gap_before]
