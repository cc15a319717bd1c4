"""The likelihood of a history of quotes whose regimes are hidden."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rsjax.calibration.optimize.objective import Expansion, Objective, value_and_jacobian
from rsjax.calibration.panel.curve_basis import CurveBasis
from rsjax.calibration.panel.hamilton_filter import Transitions, posterior
from rsjax.calibration.parameters import ordering
from rsjax.calibration.parameters.risk_order import RiskOrder, shortfalls_at
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows, each_curve
from rsjax.calibration.quotes.comparison import Comparison, QuotedCurve, normalised
from rsjax.checks import Values
from rsjax.kernels.linalg import einsum
from rsjax.kernels.propagators.doubling import propagator
from rsjax.model.rate_matrix import off_diagonal

NOISE_RANGE_BP = (0.01, 1e5)
LEAST_GAIN = 5e-3
"""In log-likelihood, between reviews. It is worth a tenth of a standard error."""

LEAST_GAIN_A_QUOTE = 4e-6


class Observations(NamedTuple):
    """What one set of parameters makes of the quotes. The starts are on the first axis.

    Attributes:
        comparison: Of each date's quotes with each regime's prices.
        filtered: Each regime's probability, given the quotes until each date.
        smoothed: The same, given all the quotes.
        scores: Each date's share of the gradient.
    """

    comparison: Comparison
    filtered: Float[Array, "starts dates n"]
    smoothed: Float[Array, "starts dates n"]
    scores: Float[Array, "starts dates p"]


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
        basis: A quicker way to price all the dates, if there is one.
        order: The order of risk that named regimes keep.
    """

    pricing: ParameterSpace
    chain: ParameterSpace
    dated: dict[str, Any]
    quotes: QuoteRows
    weights: Float[Array, "dates q"]
    gaps: Float[Array, " gaps"]
    gap_before: Int[Array, " dates"]
    layout: QuoteLayout = eqx.field(static=True)
    basis: CurveBasis | None
    order: RiskOrder | None

    @property
    def box(self) -> tuple[Array, Array]:
        noise = jnp.log(jnp.array(NOISE_RANGE_BP))[:, None]
        lower, upper = jnp.hstack([jnp.stack(self.pricing.box), jnp.stack(self.chain.box), noise])
        return lower, upper

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each parameter in a point."""
        historical = (entry._replace(field="historical") for entry in self.chain.entries)
        return (*map(str, self.pricing.entries), *map(str, historical), "noise_bp")

    def relabelled(self, point: Values) -> np.ndarray:
        """Return the point with named regimes ranked as in the start, and others best first."""
        return np.asarray(_relabelled(self, point))

    def without(self, outliers: Bool[np.ndarray, "dates q"]) -> Self:
        """Return the likelihood of the other quotes."""
        weights = np.asarray(self.weights)
        kept = normalised(weights * ~outliers).astype(weights.dtype)
        return dataclasses.replace(self, weights=kept)

    def without_default(self) -> tuple["Likelihood", np.ndarray]:
        """Return a likelihood of the same shapes, and a point of it with no risk of default."""
        return self, np.asarray(_least_hazards(self))

    def parts(self, points: Array) -> tuple[Array, Array, Array]:
        """Split points into the pricing model, the historical generator and the noise."""
        count = len(self.pricing.entries)
        return points[..., :count], points[..., count:-1], points[..., -1]

    def resolution(self, value: Array) -> Array:
        # Over m quotes, a gain g in log-likelihood lowers the noise by the fraction g / m.
        negligible = LEAST_GAIN + LEAST_GAIN_A_QUOTE * self.weights.size
        return negligible + 30 * jnp.finfo(value.dtype).eps * abs(value)

    def value(self, point: Array, start: Array) -> Array:
        return self.expand(point[None], start[None]).value[0]

    def expand(self, points: Array, starts: Array) -> Expansion:
        pricing, historical, log_noise = self.parts(points)
        comparison, slopes = value_and_jacobian(self._compare, pricing)
        transitions, transition_slopes = value_and_jacobian(self.transitions, historical)
        precisions = self.weights[:, None, None] * jnp.exp(-2 * log_noise)[None, None, :, None]
        errors = jnp.where(precisions > 0, comparison.errors_bp, 0)
        error_slopes = jnp.where(precisions[..., None] > 0, slopes.errors_bp, 0)
        squares = (precisions * errors**2).sum(axis=-1)
        counts = (self.weights > 0).sum(axis=-1)
        log_densities = -squares / 2 - counts[:, None, None] * log_noise[None, None]
        hidden = posterior(log_densities, transitions)

        # Fisher's identity: the gradient is that for known regimes, averaged over their posterior.
        # With errors e and precisions w / σ², minus a log density has the slopes Σ w e ∂e / σ² in
        # the model, and count - Σ w e² / σ² in log σ. Minus the logarithm of a transition
        # probability has the slope -∂P / P, and `transition_ratios` has the division by P in it.
        weighted = (hidden.smoothed[..., None] * precisions)[..., None] * error_slopes
        expected_squares = hidden.smoothed * squares
        noise_scores = counts[:, None] - expected_squares.sum(axis=1)
        scores = [
            (weighted * errors[..., None]).sum(axis=(1, 3)),
            -(hidden.transition_ratios[..., None] * transition_slopes).sum(axis=(1, 2)),
            noise_scores[..., None],
        ]

        # The information has a block for each part: Gauss-Newton's Σ w ∂e ∂eᵀ / σ², the
        # multinomial's Σ Pr(from i) ∂P ∂Pᵀ / P, and for log σ twice the squares or their count.
        departures = (hidden.transition_ratios * transitions).sum(axis=2, keepdims=True)
        # Where P is 0 the information would be infinite, so a tenth of a switch is added.
        move_weights = departures / (transitions + 0.1 / len(counts))
        weighted_moves = move_weights[..., None] * transition_slopes
        noise_information = 2 * jnp.maximum(expected_squares.sum(axis=(0, 1)), counts.sum())
        blocks = (
            einsum("dnsqp,dnsqr->spr", weighted, error_slopes),
            einsum("dijsp,dijsr->spr", weighted_moves, transition_slopes),
            noise_information[:, None, None],
        )
        all_scores = jnp.concatenate(scores, -1).swapaxes(1, 2)
        observations = Observations(comparison, hidden.filtered, hidden.smoothed, all_scores)
        details = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 2, 0), observations)
        curvature = jax.vmap(jax.scipy.linalg.block_diag)(*blocks)
        gradient = details.scores.sum(axis=1)
        expansion = Expansion(points, -hidden.log_likelihood, gradient, curvature, details)
        if self.order is None:
            return expansion
        return self.order.added_to(expansion, *shortfalls_at(self.order, self.pricing, points))

    def _compare(self, points: Array) -> Comparison:
        """Return arrays with the axes date, regime, start and quote."""

        def on_date(quotes: QuoteRows, fields: dict[str, Any], values: Any) -> Comparison:
            def replaced(model: Any) -> Any:
                return eqx.tree_at(
                    lambda m: [getattr(m, f) for f in fields], model, [*fields.values()]
                )

            quoted = QuotedCurve.of(quotes, self.layout, replaced(self.pricing.model))
            if values is None:
                values = quoted.values(jax.vmap(replaced)(models))
            return jax.vmap(jax.vmap(quoted.compare, 1), -1)(values)

        models = jax.vmap(self.pricing.model_at)(points)
        values = self.basis and self.basis.values(models)
        return each_curve(on_date, self.quotes, self.layout, self.dated, values)

    def transitions(self, points: Array) -> Transitions:
        """Return exp(gap × historical generator) for the gap before each date."""
        rates = off_diagonal(jax.vmap(self.chain.model_at)(points).generator).transpose(1, 2, 0)

        def over(gap: Array) -> Array:
            return propagator(rates, jnp.zeros_like(rates[0]), gap[None], tol=1e-10)

        return jax.vmap(over)(self.gaps)[self.gap_before]


@jax.jit
def _least_hazards(likelihood: Likelihood) -> Float[Array, " p"]:
    space = likelihood.pricing
    pricing = jnp.where(space.in_field("hazard"), space.box[0], space.origin)
    return jnp.concatenate([pricing, likelihood.chain.origin, likelihood.box[1][-1:]])


@jax.jit
def _relabelled(likelihood: Likelihood, point: Array) -> Array:
    pricing, historical, log_noise = likelihood.parts(point)
    wanted, found = ordering.severities(likelihood.pricing, likelihood.order, pricing)
    source = jnp.argsort(found) if likelihood.order is None else ordering.sources(wanted, found)
    pricing, source = ordering.relabel(likelihood.pricing, pricing, source)
    historical = ordering.relabel(likelihood.chain, historical, source)[0]
    return jnp.concatenate([pricing, historical, log_noise[None]])
