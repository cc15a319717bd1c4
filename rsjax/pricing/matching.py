"""A model's curve, adjusted for its short rate by regime."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.bonds import ZeroBond
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import quick_jit
from rsjax.methods.chain.routes.doubling import Doubling
from rsjax.model.coefficients import with_array, with_curve, with_profile, without_curve
from rsjax.model.model import Model, market_of, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import as_current, probabilities_of
from rsjax.pricing.evaluation import evaluate

Market = TypeVar("Market", Model, Portfolio)

TOLERANCE = 1e-13


def match_curve(model: Market, regime: int | str | Numbers = 0) -> Market:
    """Return the model whose default-free discount factors are those of the curve that it has.

    A model adds its `rate` in each regime to the curve's forward rate. So if rates fall in a
    crisis, the model no longer gives the market's curve. With B(t) = E[exp(-∫ rate ds)] from
    today's regime, this adds log B(t) / t to the zero rate at each knot t, which mends that.

    The match is exact at the knots. Between them and past the last, log B is replaced by a straight
    line, so give the curve a knot wherever it must hold. The result's curve is no longer the
    market's, and matching it again would adjust it twice: start again from the market's curve.
    Derivatives pass through, so those in the given curve are the market's key rates.

    Args:
        model: A model or a `Portfolio` with the market's curve, or a batch of them.
        regime: Today's, by number or by name, or a probability for each.

    Examples:
        >>> import rsjax as rs
        >>> curve = rs.Curve([1.0, 5.0], [0.03, 0.04])
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], rate=[0.0, -0.02], curve=curve)
        >>> matched = rs.match_curve(model)
        >>> print(rs.price(matched, rs.ZeroBond(5.0))[0].round(6), curve.discount(5.0).round(6))
        0.818731 0.818731
    """
    if not isinstance(model, Model | Portfolio):
        raise InputError(f"model is {shown(model)}. Give a Model or a Portfolio.")
    market = market_of(model)
    if market.curve is None:
        raise InputError(
            "The model has no curve to match. Give it the market's, with "
            "model.replace(curve=Curve(times, zero_rates))."
        )
    today = probabilities_of(as_current(regime, market, batch=market.batch_shape), market.regimes)
    zero_rates = _matched_rates(market, checks.as_array(today))
    matched: Any = with_curve(model, eqx.tree_at(lambda c: c.zero_rates, market.curve, zero_rates))
    return matched


@quick_jit
def _matched_rates(models: Model, today: Float[Array, "... n"]) -> Float[Array, "*batch knots"]:
    def of_one(model: Model, today: Array) -> Array:
        assert model.curve is not None
        chain = with_profile(without_curve(model), None)
        chain = with_array(chain, "hazard", jnp.zeros_like(chain.hazard))
        bonds = evaluate(chain, ZeroBond(model.curve.times), Doubling(TOLERANCE), 0.0)
        mean = (bonds * today[None]).sum(axis=-1)
        return model.curve.zero_rates + jnp.log(mean) / model.curve.times

    todays = jnp.broadcast_to(today, models.rate.shape)
    if not models.batch_shape:
        return of_one(models, todays)
    rates = jax.vmap(of_one)(reshape_batch(models, (-1,)), todays.reshape(-1, models.regimes))
    return rates.reshape(*models.batch_shape, -1)
