"""Black volatilities of vulnerable options."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.bonds import ZeroBond
from rsjax.claims.options import AmericanOption, EuropeanOption
from rsjax.errors import AccuracyWarning, InputError, warn
from rsjax.kernels.black_scholes import black, is_digital
from rsjax.kernels.roots import Start, find_root, secant_root
from rsjax.methods.chain.factored_series import FactoredSeries
from rsjax.methods.equity.finite_difference import FiniteDifference
from rsjax.methods.equity.fourier import Fourier
from rsjax.model.model import Model
from rsjax.pricing.evaluation import as_prices, evaluate, prepare

TOLERANCE = 1e-10
HIGHEST_DEVIATION = 12.0
"""The largest volatility × √time that is sought for a European option."""

VOLATILITIES = (0.005, 5.0)
"""The range that is searched for an American option."""

EXERCISED = 1e-7
"""An American option whose price is within this share of the spot of its payout is exercised."""

Vanilla: TypeAlias = EuropeanOption | AmericanOption


def implied_volatility(
    model: Model, option: Vanilla, prices: Numbers | None = None, *, at: ArrayLike = 0.0
) -> Float[Array, "*models_then_claims n"]:
    """Return the volatility at which Black's formula gives each price, shaped like `price`.

    The formula takes its discount factor and forward from the model, default included, so a call
    and a put agree. To quote against a writer who cannot default, pass the prices with a model
    whose hazard is 0. The result is differentiable in every argument.

    For an American option it is the volatility of one regime, with that discount factor and that
    forward at constant rates, in which `FiniteDifference` gives the price.

    Args:
        model: The market. Its volatility is used only if `prices` is left out.
        option: Calls or puts.
        prices: One for each option, or an array shaped like `price`. By default, the model's.
        at: The time of valuation, in years from today.

    Returns:
        Annual volatilities, as decimals. They are NaN where a price is outside its no-arbitrage
        bounds, or too near them to fix a volatility.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> call = rs.EuropeanOption("call", spot=100.0, strike=100.0, maturity=1.0)
        >>> quote = rs.price(model, call)
        >>> print(rs.implied_volatility(model, call, quote).round(4))
        [0.2]
        >>> safe = model.replace(hazard=0.0)  # Credit risk then passes for a lower volatility
        >>> print(rs.implied_volatility(safe, call, quote).round(4))
        [0.1971]

    References:
        Black (1976), "The Pricing of Commodity Contracts".
    """
    if not isinstance(option, Vanilla) or is_digital(option.kind):
        name = option.kind if isinstance(option, Vanilla) else type(option).__name__
        raise InputError(
            f"option is a {name}, which has no implied volatility. Give "
            "a EuropeanOption or an AmericanOption that is a call or a put."
        )
    at = prepare(model, ZeroBond(0.0), None, at)[1]
    if prices is None:
        option.check(model)
    solve = _solve_american if option.is_american else _solve
    targets = (
        None if prices is None else as_prices(model.batch_shape, option, model.regimes, prices)
    )
    volatilities = solve(model, option, targets, at)
    if checks.is_concrete(volatilities) and (missed := int(np.isnan(volatilities).sum())):
        warn(
            f"{missed} of {volatilities.size} prices imply no volatility, and give NaN. They have "
            "too little time value, or are above the value of the stock or strike that they pay.",
            AccuracyWarning,
        )
    return volatilities


@jax.jit
def _solve(model: Model, option: EuropeanOption, prices: Array | None, at: ArrayLike) -> Array:
    bond, share = _bond_and_share(model, option, at)
    spot, strike, horizon = (
        jnp.broadcast_to(term[..., None], bond.shape)
        for term in (option.spot, option.strike, option.maturity - at)
    )
    eps = jnp.finfo(bond.dtype).eps
    if prices is None:
        prices = evaluate(model, option, Fourier(TOLERANCE), at)
        noise = max(TOLERANCE, 10 * eps) * spot
    else:
        noise = 100 * eps * prices
    forward = spot * share / bond
    # By put-call parity, the time value is the price of whichever option is out of the money. By
    # symmetry, that is a call on the lower of the forward and the strike, struck at the higher.
    lower, higher = jnp.where(
        (forward < strike)[None], jnp.stack([forward, strike]), jnp.stack([strike, forward])
    )
    time_value = prices / bond - ((forward if option.kind == "call" else strike) - lower)
    solvable = (time_value * bond > noise) & (time_value < lower * (1 - 1e4 * eps)) & (horizon > 0)
    lower = jnp.where(solvable, lower, 1)
    higher = jnp.where(solvable, higher, 1)
    target = jnp.where(solvable, time_value, 0.1)

    def excess(deviation: Array) -> Array:
        return black("call", lower, higher, deviation**2) - target

    # Newton's method is monotone from the deviation at which vega is greatest.
    guess = lax.stop_gradient(jnp.sqrt(2 * jnp.log(higher / lower)) + target / lower)
    deviation = find_root(excess, 0.0, HIGHEST_DEVIATION, guess)
    return jnp.where(solvable, deviation * lax.rsqrt(jnp.where(solvable, horizon, 1)), jnp.nan)


@jax.jit
def _solve_american(model: Model, option: Vanilla, prices: Array | None, at: ArrayLike) -> Array:
    bond, share = _bond_and_share(model, option, at)
    method = FiniteDifference()
    prices = evaluate(model, option, method, at) if prices is None else prices
    each = jax.tree.map(lambda term: jnp.broadcast_to(term[..., None], bond.shape), option)
    alive = each.maturity > at
    horizon = jnp.where(alive, each.maturity - at, 1)
    # A price equal to the payout means exercise now, which every low volatility gives.
    solvable = alive & (prices > each.payout(each.spot) + EXERCISED * each.spot)
    each = eqx.tree_at(lambda option: option.maturity, each, horizon)

    def solve(terms: tuple[Array, Array, Array, Vanilla]) -> Array:
        rate, dividend, price, one = terms
        vega = 0.4 * one.spot * jnp.sqrt(one.maturity)  # At the money.

        def excess(volatility: Array) -> Array:
            flat = Model([[0.0]], rate=rate, volatility=volatility, dividend=dividend)
            return evaluate(flat, one, method, 0.0)[0] - price

        return secant_root(excess, Start(0.3, vega), *VOLATILITIES)

    terms = (-jnp.log(bond) / horizon, -jnp.log(share) / horizon, prices, each)
    found = lax.map(solve, jax.tree.map(jnp.ravel, terms))
    return jnp.where(solvable, found.reshape(bond.shape), jnp.nan)


def _bond_and_share(model: Model, option: Vanilla, at: ArrayLike) -> tuple[Array, Array]:
    """Value the writer's promise of 1, and of the stock per unit of spot."""
    # Growth at r - q with discounting at r + hL is discounting at q + hL.
    in_shares = eqx.tree_at(lambda m: m.rate, model, model.dividend)
    if model.curve is not None:
        flat = jnp.zeros_like(model.curve.zero_rates)
        in_shares = eqx.tree_at(lambda m: m.curve.zero_rates, in_shares, flat)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), model, in_shares)
    bond, share = evaluate(both, ZeroBond(option.maturity), FactoredSeries(1e-14), at)
    return bond, share
