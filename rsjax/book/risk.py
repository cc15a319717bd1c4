"""The risk of a book of positions, in a desk's units."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.book.holdings import Holding, at_market, holdings_of, market_prices_of
from rsjax.book.key_rates import as_key_times, knots_of, triangles, with_knots
from rsjax.book.risk_result import BookRisk
from rsjax.checks import Numbers
from rsjax.claims.base import Claim
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import side_by_side
from rsjax.methods.base import Method
from rsjax.model.curve import slopes_in_own_curve
from rsjax.model.fields import FIELDS
from rsjax.model.model import AbstractModel, Model
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.regimes import as_probabilities, mean_over, regime_names
from rsjax.pricing.plans import apply, make_plan, review_results
from rsjax.pricing.prices import price
from rsjax.pricing.routing import Job
from rsjax.risk.exposures import exposures
from rsjax.risk.pools.slopes import pool_slopes, shock_slopes
from rsjax.risk.sensitivities import differentiate
from rsjax.risk.spreads import for_only

BASIS_POINT = 1e-4
VOLATILITY_POINT = 1e-2

Rows: TypeAlias = dict[str, PyTree[Array]]
"""Fields of `BookRisk`, by name."""


def book_risk(
    model: Model | Portfolio,
    claims: Claim | Sequence[Claim],
    positions: Numbers | None = None,
    *,
    regime: int | str | Numbers,
    at: ArrayLike = 0.0,
    plausible: Model | None = None,
    issuer: Any = None,
    prices: Any = None,
    key_times: Numbers | None = None,
) -> BookRisk:
    """Return the value and exposures of positions, in one model and its present regime.

    Args:
        model: One market or pool, without batch axes.
        claims: A claim or a list of them, each of which may be a batch.
        positions: An entry for each claim: face values, notionals or numbers of options, negative
            if short, and 1 if left out.
        regime: The present regime, by number or by name, or a probability for each. Every figure
            is then their mean.
        at: The time of valuation, in years from today.
        plausible: A batch of other models, such as `plausible_models` gives. The result's
            `jump_range` then spans them.
        issuer: An entry for each claim, as in `price`. A row's risk is then to its own issuer.
            The entry for a claim on the whole pool, such as a tranche, is None, and so is that
            for one that cannot default, such as an interest rate swap.
        prices: An entry for each claim: the market's dirty prices per unit, with None or NaN where
            there is none. Each bond is then held at the option-adjusted spread that gives its
            price, and the book is worth what the market says. Any other claim keeps the model's
            risk, and its difference in value is a constant that is lost on default.
        key_times: The key rates' tenors in years, whatever the curve's knots. Each raises the zero
            rates by a triangle that ends at the neighbouring tenors.

    Returns:
        A `BookRisk`, with a row for each of the claims' members, in order, and `total()` for their
        sums. Exposures are gains in the positions' currency: `dv01` and `key_rates` for a rise of a
        basis point in interest rates, `cs01` for one in hazard × loss, `vega` for a volatility
        point, `jump_to_default` and `jump_to_regime`. The derivatives of `sensitivities` follow.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> risk = rs.book_risk(model, rs.ZeroBond(5.0), 1_000_000, regime=0)
        >>> print(risk.value.round())
        [810584.]
        >>> print(risk.dv01.round(1), risk.cs01.round(1))  # Five years × value × a basis point
        [-405.3] [-405.3]
        >>> print(risk.jump_to_default.round())  # 0.6 of the value is lost
        [-486351.]
    """
    holdings = holdings_of(model, claims, positions, issuer)
    probabilities = checks.as_array(as_probabilities(regime, model))
    if plausible is not None and (not isinstance(model, Model) or issuer is not None):
        raise InputError("A pool, or several issuers, have no plausible models. Leave them out.")
    if plausible is not None and (
        not isinstance(plausible, Model) or plausible.rate.shape[1:] != model.rate.shape
    ):
        raise InputError(f"plausible is {shown(plausible)}. Give models with one batch axis.")
    tenors = None if key_times is None else as_key_times(key_times)
    if prices is not None:
        holdings = at_market(model, holdings, market_prices_of(prices, claims), probabilities, at)
    return risk_of(model, holdings, probabilities, at, tenors, plausible)


def risk_of(
    model: AbstractModel,
    holdings: Sequence[Holding],
    probabilities: Array,
    at: ArrayLike = 0.0,
    tenors: np.ndarray | None = None,
    plausible: Model | None = None,
) -> BookRisk:
    """Return what `book_risk` does, for holdings that are checked and perhaps at market."""
    model = with_knots(model, tenors)
    knots = knots_of(model)
    is_at_market = any(holding.prices is not None for holding in holdings)

    def rows_of(holding: Holding) -> Rows:
        plan, models = make_plan(model, holding.claim, None, at, holding.issuer)
        plan = for_only(plan, models)
        prices, rows = apply(plan, Job(_rows), models, (holding.positions,), (probabilities,))
        review_results(plan, models, prices)
        xp = checks.namespace(rows, holding)
        sizes = xp.asarray(holding.positions).ravel()
        rank = holding.positions.ndim
        # Concrete rows are handled in NumPy, which compiles nothing for each new number of them.
        rows = jax.tree.map(lambda x: xp.asarray(x).reshape(len(sizes), *x.shape[rank:]), rows)
        rows["key_rates"] = xp.asarray(slopes_in_own_curve(rows["key_rates"], knots))
        if tenors is not None:
            weights = triangles(knots, tenors)
            rows["key_rates"] = (rows["key_rates"][..., None] * weights[None]).sum(axis=1)
        if is_at_market:
            residuals = holding.residuals(rows["price"].reshape(holding.positions.shape)).ravel()
            rows["price"] = rows["price"] + residuals
            rows["value"] = rows["value"] + residuals * sizes
            rows["jump_to_default"] = rows["jump_to_default"] - residuals * sizes
            rows["oas"] = xp.asarray(holding.spreads).ravel()
        if plausible is not None:
            others = price(plausible, holding.claim, at=at)
            rows["plausible_jumps"] = _jumps(others, sizes, probabilities)
        return rows

    parts = side_by_side(rows_of, holdings)
    issuers: Sequence[str] = ()
    if any("issuer_cs01" in part for part in parts):
        issuers = issuer_names(model)  # type: ignore[arg-type]
        _beside_pool_claims(parts, holdings, model)
    return BookRisk(
        **_joined(parts),
        key_times=knots if tenors is None else checks.as_array(tenors),
        _regimes=tuple(regime_names(model)),
        _issuers=tuple(issuers),
    )


def _beside_pool_claims(parts: list[Rows], holdings: Sequence[Holding], pool: Any) -> None:
    """Give single issuers' rows the fields that claims on their pool have, in the same shapes."""
    loss_moves_as_one = any(part["loss"].shape[1] == 1 for part in parts)
    for part, holding in zip(parts, holdings, strict=True):
        if holding.issuer is not None:
            is_own = holding.issuer.reshape(-1, 1) == np.arange(pool.size)[None]
            part["issuer_cs01"] = part["cs01"][:, None] * is_own
            part["issuer_jump_to_default"] = part["jump_to_default"][:, None] * is_own
            if pool.shock is not None:
                part["shock"] = shock_slopes(pool, holding.issuer.ravel(), part)
        if loss_moves_as_one:
            part["loss"] = part["loss"].sum(axis=1, keepdims=True)


def _joined(parts: list[Rows]) -> Rows:
    """Join the batches' rows. A field that only some have, such as vega, is 0 for the others."""
    every_field = {name: rows for part in parts for name, rows in part.items()}
    for part in parts:
        for name in every_field.keys() - part.keys():
            part[name] = np.zeros((len(part["value"]), *every_field[name].shape[1:]))
    xp = checks.namespace(parts)
    return jax.tree.map(lambda *leaves: checks.as_array(xp.concatenate(leaves)), *parts)


def _jumps(prices: Array, position: Array, weights: Array) -> Float[Array, "rows n models"]:
    xp = checks.namespace(prices, position, weights)
    prices = xp.asarray(prices).reshape(len(prices), len(position), -1)
    gains = prices - mean_over(prices, weights)[..., None]
    return xp.moveaxis(gains * xp.asarray(position)[None, :, None], 0, -1)


def _rows(
    model: Model, claim: Claim, method: Method, at: Array, position: Array, weights: Array
) -> tuple[Array, Rows]:
    """Return the prices in all regimes, and the fields of `BookRisk` with the claims' axes."""
    of_one_unit = _pool_unit_exposures if isinstance(model, Portfolio) else _unit_exposures
    unit = of_one_unit(model, claim, method, at, weights)
    prices = unit["value"]
    unit = jax.tree.map(
        lambda field: mean_over(jnp.moveaxis(field, position.ndim, -1), weights), unit
    )

    def held(field: Array) -> Array:
        return field * jnp.expand_dims(position, range(position.ndim, field.ndim))

    return prices, {"price": unit["value"], **jax.tree.map(held, unit)}


def _pool_unit_exposures(pool: Any, claim: Claim, method: Any, at: Array, weights: Array) -> Rows:
    slopes = pool_slopes(pool, claim, method, at, weights)
    for name, own in (
        ("hazard", pool.hazard),
        ("loss", pool.loss),
        ("hazard_profile", pool.profile),
    ):
        if own is not None:
            slopes[name] = slopes[name].sum(axis=-2)
    kept = ("generator", "rate", "hazard", "loss", "hazard_profile", "shock", "theta")
    return {name: slopes[name] for name in kept if slopes[name] is not None} | {
        "value": slopes["price"],
        "dv01": BASIS_POINT * slopes["rate"].sum(axis=-1),
        "cs01": BASIS_POINT * slopes["issuer_spread"].sum(axis=-1),
        "key_rates": BASIS_POINT * slopes["curve"],
        "jump_to_default": slopes["issuer_default"].mean(axis=-1),
        "jump_to_regime": slopes["switch"],
        "issuer_cs01": BASIS_POINT * slopes["issuer_spread"],
        "issuer_jump_to_default": slopes["issuer_default"],
    }


def _unit_exposures(model: Any, claim: Claim, method: Method, at: Array, weights: Array) -> Rows:
    """Return the exposures of a position of 1, in each regime."""
    slopes = differentiate(model, claim, method, at, weights)
    jumps = exposures(model, claim, method, at, slopes.price)
    has_loss = model.loss > 0
    hazard_step = jnp.where(has_loss, BASIS_POINT / jnp.where(has_loss, model.loss, 1), 0)
    to_hazard = slopes.hazard if slopes.hazard_shift is None else slopes.hazard_shift
    unit = {
        "value": slopes.price,
        "dv01": BASIS_POINT * slopes.rate.sum(axis=-1),
        "cs01": (to_hazard * jnp.broadcast_to(hazard_step, to_hazard.shape)).sum(axis=-1),
        "key_rates": BASIS_POINT * slopes.curve,
        "jump_to_default": jumps.default,
        "jump_to_regime": jumps.switch,
    }
    for name in (*FIELDS, "hazard_profile", "theta", "delta", "gamma"):
        if getattr(slopes, name) is not None:
            unit[name] = getattr(slopes, name)
    if slopes.volatility is not None:
        unit["vega"] = VOLATILITY_POINT * slopes.volatility.sum(axis=-1)
    if slopes.rate_volatility is not None:
        unit["rate_vega"] = BASIS_POINT * slopes.rate_volatility
    return unit
