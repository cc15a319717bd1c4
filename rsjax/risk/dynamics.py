"""How a claim's price moves: its semimartingale representation under both measures."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax.checks import Numbers
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.options import EquityClaim
from rsjax.display import Displayed, Table, by_price
from rsjax.methods.base import Method
from rsjax.model.coefficients import forward_rate, frozen_at
from rsjax.model.model import Model
from rsjax.pricing.evaluation import prepare, review
from rsjax.risk.exposures import exposures, over_models, refuse_other_risks
from rsjax.risk.measures import Rates, under_history


class Dynamics(Displayed):
    """The terms of dΓ/Γ, where Γ is the price until default and 0 after it.

    Each has the price's axes, and is NaN where the price is 0. Γ leaves out what the holder is
    paid, on default or otherwise.

    Attributes:
        drift_q: The mean return a year under Q: r + h(L - 1), for recovery of market value.
        drift_p: The same under P: `drift_q`, plus `premium`, plus the effect of the stock's drift.
        premium: What the historical switching rates add to the drift (the paper's D).
        jump: The relative change in price on a switch from each regime (rows) to each other.
        default: The relative change in the holder's wealth on default, recovery included.
        diffusion: The factor of the stock's Brownian motion, σ S Δ / Γ, or 0 without a stock.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> terms = rs.dynamics(model, rs.ZeroBond(5.0), historical=[[-0.1, 0.1], [0.5, -0.5]])
        >>> print(abs(terms.drift_p - terms.drift_q - terms.premium).max() < 1e-9)
        True
    """

    price: Float[Array, "*prices"]
    drift_q: Float[Array, "*prices"]
    drift_p: Float[Array, "*prices"]
    premium: Float[Array, "*prices"]
    jump: Float[Array, "*prices n"]
    default: Float[Array, "*prices"]
    diffusion: Float[Array, "*prices"]

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each claim and present regime."""
        return by_price(self, self.price.shape)


def dynamics(
    model: Model,
    claim: Claim,
    method: Method | None = None,
    *,
    historical: Rates,
    stock_drift: Numbers | None = None,
    at: ArrayLike = 0.0,
) -> Dynamics:
    """Return the drifts, jumps and diffusion of a claim's price at time `at`, in each regime.

    They are the terms of its semimartingale representation, under the risk-neutral measure Q and
    the historical measure P. With Γ the price until default and 0 after it,

        dΓ/Γ = drift dt + Σⱼ jumpⱼ dMⱼ + diffusion dW - dM,

    where Mⱼ counts switches to regime j and M counts default, each less its compensator, and W
    drives the stock. Each regime's hazard rate is the same under both measures.

    Args:
        model, claim, method, at: As in `price`.
        historical: The generator under P, of any kind.
        stock_drift: The stock's mean return a year under P in each regime (μ), dividends included.
            Left out, it is the short rate.

    Returns:
        A `Dynamics`, with the `price` and, shaped like it, `drift_q` and `drift_p` (decimals a
        year), `premium` (what the historical switching rates add to the drift), `diffusion`, and
        `default` (the holder's return on default, recovery included). `jump` adds an axis for the
        regime entered. All but the price are NaN where that is 0.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> terms = rs.dynamics(model, rs.ZeroBond(5.0), historical=[[-0.1, 0.1], [0.5, -0.5]])
        >>> print(terms.drift_q.round(4))  # r + h(L - 1): with the recovery, the holder earns r
        [ 0.026 -0.002]
        >>> print(terms.default.round(4))  # -L
        [-0.6 -0.6]

    References:
        Capponi, Figueroa-López and Nisen, "Pricing and Semimartingale Representations of
        Vulnerable Contingent Claims in Regime-Switching Markets".
    """
    refuse_other_risks(model, "dynamics")
    method, at = prepare(model, claim, method, at)
    result = _dynamics(model, *under_history(model, historical, stock_drift), claim, method, at)
    review(model, claim, method, at, result.price)
    return result


@jax.jit
def _dynamics(
    models: Model, history: Model, drift: Array | None, claim: Claim, method: Method, at: Array
) -> Dynamics:
    time = jnp.asarray(at, float)

    def terms(model: Model, history: Model, drift: Array | None) -> Dynamics:
        price, switch, default, stock = exposures(model, claim, method, time)
        worthless = price == 0

        def per_price(per_regime: Array) -> Array:
            return jnp.broadcast_to(per_regime, price.shape)

        def relative(change: Array) -> Array:
            return change / jnp.where(worthless, 1, price)

        def defined(term: Array) -> Array:
            return jnp.where(worthless, jnp.nan, term)

        def switching(measure: Model) -> Array:
            rates = jnp.broadcast_to(measure.generator_at(time), switch.shape)
            return (rates * switch).sum(axis=-1)

        # By Feynman-Kac, the holder earns the short rate. The price's drift is that, less the rate
        # of what is paid out: the expected recovery, and any running payment.
        rate = model.rate + forward_rate(model, time)
        hazard = per_price(frozen_at(model, time).hazard)
        paid = hazard * (default + price) + _running_payment(model, claim, time)
        drift_q = per_price(rate) - relative(paid)
        if stock is not None and isinstance(claim, EquityClaim) and claim.is_american:
            # In the exercise region the price equals the payout. An option that is still held there
            # has the payout's drift, which is lower.
            payout = claim.payout(claim.spot)[..., None]
            exercised = price <= payout * (1 + jnp.finfo(price.dtype).eps ** 0.75)
            change = per_price(rate - model.dividend) * stock + switching(model)
            drift_q = jnp.where(exercised, relative(change) - hazard, drift_q)
        premium = relative(switching(history) - switching(model))
        drift_p = drift_q + premium
        diffusion = 0 * price
        if stock is not None:
            diffusion = relative(stock) * per_price(model.volatility)  # type: ignore[arg-type]
            drift_p += 0 if drift is None else relative(stock) * per_price(drift - rate)
        jump = jax.vmap(lambda change: defined(relative(change)), -1, -1)(switch)
        return Dynamics(
            price=price,
            drift_q=defined(drift_q),
            drift_p=defined(drift_p),
            premium=defined(premium),
            jump=jump,
            default=defined(relative(default)),
            diffusion=defined(diffusion),
        )

    return over_models(terms, models, history, drift)


def _running_payment(model: Model, claim: Claim, at: Array) -> Float[Array, "*claims n"]:
    """Return the rate at which a claim pays at a time, other than on default."""
    total = jnp.zeros((*claim.batch_shape, model.regimes))
    if isinstance(claim, ChainClaim):
        remaining = claim.dates - at
        for leg in claim.legs(eqx.tree_at(lambda m: m.hazard, model, 0 * model.hazard)):
            if leg.integrals:
                shares = (remaining > 0) * remaining ** (leg.integrals - 1)
                size = (jnp.broadcast_to(leg.amounts, shares.shape) * shares).sum(axis=-1)
                payoff, alive = (jnp.broadcast_to(x, total.shape) for x in (leg.payoff, leg.alive))
                total += size[..., None] * payoff * alive
    return total
