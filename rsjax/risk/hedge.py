"""Holdings that cancel a claim's exposure to switches, to default and to the stock."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.display import Displayed, Table, by_price
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import dot, einsum
from rsjax.methods.base import Method
from rsjax.model.coefficients import frozen_at
from rsjax.model.model import Model
from rsjax.model.rate_matrix import off_diagonal
from rsjax.pricing.evaluation import prepare, review
from rsjax.risk.exposures import as_claims, exposures, over_models, refuse_other_risks


class Hedge(Displayed):
    """What to hold beside one unit of a claim, and the exposures that are left.

    Each field begins with the price's axes, so there is a hedge for each present regime.

    Attributes:
        holdings: The units of each instrument to buy. A negative number is a sale.
        stock: The value of the stock to buy. Divide by the spot for the number of shares.
        jump: The hedged position's gain on a switch to each regime.
        default: Its gain on default.
        diffusion: Its factor of the stock's Brownian motion.
        risk: The standard deviation of its gains under Q, per square root of a year. It is 0 for
            a complete hedge.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> table = rs.hedge(model, rs.ZeroBond(5.0), rs.ZeroBond(10.0)).table()
        >>> print(table["holdings_0"].round(4))
        [-1.2337]
    """

    holdings: Float[Array, "*prices instruments"]
    stock: Float[Array, "*prices"]
    jump: Float[Array, "*prices n"]
    default: Float[Array, "*prices"]
    diffusion: Float[Array, "*prices"]
    risk: Float[Array, "*prices"]

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each claim and present regime."""
        return by_price(self, self.risk.shape)


def hedge(
    model: Model,
    claim: Claim,
    instruments: Claim | Sequence[Claim],
    *,
    stock: bool = True,
    at: ArrayLike = 0.0,
) -> Hedge:
    """Return the holdings of `instruments` that cancel a claim's exposures at time `at`.

    The hedge is instantaneous, and for one unit of the claim held long. N regimes need N
    instruments: one for each switch, and one for default. The stock cancels the diffusion; with
    `stock=False` the instruments must. If they cannot cancel everything, the holdings minimise the
    variance a year under Q: each event's rate times the square of its gain, summed, plus the square
    of the diffusion. If they can in several ways, the holdings are the smallest.

    Args:
        model, claim, at: As in `price`.
        instruments: A batch of claims, or a list of batches, on the same issuer as the claim.
        stock: Whether the stock may be traded too.

    Returns:
        A `Hedge`, whose fields begin with the price's axes, so there is one for each present
        regime. `holdings` has the units of each instrument to buy on its last axis, and `stock` is
        the value of stock to buy. `jump`, `default`, `diffusion` and `risk` are what is left.

    Examples:
        With one regime only default matters, so sell an equal value of the other bond.

        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> result = rs.hedge(model, rs.ZeroBond(5.0), rs.ZeroBond(10.0))
        >>> print(result.holdings.round(4))  # -exp(-0.21) / exp(-0.42)
        [[-1.2337]]
        >>> print(result.risk.round(8))
        [0.]
    """
    if not isinstance(stock, bool):
        raise InputError(f"stock is {shown(stock)}. Give True to trade the stock, or False.")
    refuse_other_risks(model, "hedge")
    claims = (claim, *as_claims("instruments", instruments))
    methods, times = zip(*(prepare(model, member, None, at) for member in claims), strict=True)
    result, prices = _hedge(model, claims, methods, times[0], stock)
    for member, method, price in zip(claims, methods, prices, strict=True):
        review(model, member, method, times[0], price)
    return result


@functools.partial(jax.jit, static_argnames="trade_stock")
def _hedge(
    models: Model,
    claims: tuple[Claim, ...],
    methods: tuple[Method, ...],
    at: Array,
    trade_stock: bool,
) -> tuple[Hedge, list[Array]]:
    time = jnp.asarray(at, float)
    regimes = models.regimes
    on_stock = any(isinstance(claim, EquityClaim) for claim in claims)

    def solve(model: Model) -> tuple[Hedge, list[Array]]:
        # An event is a switch to each regime, default, or a unit relative move of the stock.
        prices = []
        tables = []
        for claim, method in zip(claims, methods, strict=True):
            price, switch, default, delta = exposures(model, claim, method, time)
            others = jnp.stack([default, 0 * price if delta is None else delta], axis=-1)
            table = jnp.concatenate([switch, others], axis=-1)
            tables.append(table.reshape(math.prod(claim.batch_shape), regimes, regimes + 2))
            prices.append(price)
        own = tables[0].transpose(1, 2, 0)
        hedging = jnp.concatenate(tables[1:]).transpose(1, 2, 0)
        volatility = model.volatility if on_stock else jnp.zeros(regimes)
        variance = volatility**2 * (not trade_stock)  # type: ignore[operator]
        hazard = frozen_at(model, time).hazard
        rates = jnp.column_stack([off_diagonal(model.generator_at(time)), hazard, variance])
        # If the stock can be traded, it cancels the last exposure, and the instruments need not.
        to_cancel = jnp.ones(regimes + 2).at[-1].set(not trade_stock)

        holdings = jax.vmap(_holdings, (0, 0, 0, None))(own, hedging, rates, to_cancel)
        residual = (own + dot(hedging, holdings)).transpose(2, 0, 1)
        bought = -residual[..., -1] * trade_stock
        result = Hedge(
            holdings=holdings.transpose(2, 0, 1),
            stock=bought,
            jump=residual[..., :regimes],
            default=residual[..., regimes],
            diffusion=(residual[..., -1] + bought) * volatility[None],  # type: ignore[index]
            risk=_root(einsum("ie,cie->ci", rates, residual**2)),
        )
        batch = claims[0].batch_shape
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result), prices

    return over_models(solve, models)


def _holdings(
    own: Float[Array, "events claims"],
    hedging: Float[Array, "events instruments"],
    rates: Float[Array, " events"],
    to_cancel: Float[Array, " events"],
) -> Float[Array, "instruments claims"]:
    """Return the holdings in one regime.

    They cancel every exposure marked in `to_cancel` if that is possible, even to events of rate 0.
    Otherwise they minimise the variance, which is least squares weighted by the rates' roots.
    """
    finite = jnp.isfinite(hedging).all() & jnp.isfinite(rates).all()
    hedging = jnp.where(finite, hedging, 0)
    # Below this share of the largest exposure, a difference between instruments is pricing error.
    noise = float(jnp.finfo(hedging.dtype).eps) ** 0.65

    def least_squares(weights: Array) -> Array:
        inverse = jnp.linalg.pinv(weights[:, None] * hedging, rtol=noise)
        return -dot(inverse, weights[:, None] * own)

    weights = jnp.stack([to_cancel, _root(jnp.where(finite, rates, 0))])
    complete, least_variance = jax.vmap(least_squares)(weights)
    residual = jnp.abs(to_cancel[:, None] * (own + dot(hedging, complete))).max(axis=0)
    cancels = residual <= noise * jnp.abs(to_cancel[:, None] * own).max(axis=0)
    return jnp.where(cancels[None], complete, least_variance) * checks.nan_unless(finite)


def _root(square: Array) -> Array:
    """Return the square root, with a finite derivative at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
