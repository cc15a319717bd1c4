"""The risk of a book of positions, in a desk's units."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.base import Claim
from rsjax.display import Displayed, Table, as_column, html_table, spread_out
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import side_by_side
from rsjax.methods.base import Method
from rsjax.model.coefficients import with_curve
from rsjax.model.curve import Curve, slopes_in_own_curve
from rsjax.model.fields import BY_SWITCH, FIELDS, PER_REGIME
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.regimes import as_probabilities, mean_over, regime_names, switch_labels
from rsjax.pricing.pairing import issuers_of
from rsjax.pricing.plans import apply, make_plan, review_results
from rsjax.pricing.prices import price
from rsjax.pricing.routing import Job
from rsjax.risk.exposures import as_claims, exposures
from rsjax.risk.pools.slopes import pool_slopes
from rsjax.risk.sensitivities import differentiate

BASIS_POINT = 1e-4
VOLATILITY_POINT = 1e-2
GREEKS = ("theta", "delta", "gamma", "vega", "rate_vega")
PLAIN_COLUMNS = ("price", "value", "dv01", "cs01", "jump_to_default", *GREEKS)
GROUPS_OF_COLUMNS = (
    *("jump_to_regime", "key_rates", *FIELDS),
    *("hazard_profile", "shock", "issuer_cs01", "issuer_jump_to_default"),
)
KEY_TIMES = (0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 20.0, 30.0)


class BookRisk(Displayed):
    """A row for each instrument. All but `price` and `key_times` are for the whole position.

    Every exposure is a gain, so a bond that is held has a negative `dv01`.

    Attributes:
        dv01: If all interest rates rise by a basis point.
        cs01: If the hazards rise so that hazard × loss gains a basis point in every regime, at
            all times. A regime without loss has no spread to move.
        key_rates: If the zero rate at one of `key_times` rises by a basis point. They add up to
            `dv01`.
        jump_to_default: On default now, by the instrument's own rule of recovery.
        jump_to_regime: On a switch to each regime now.
        generator, rate, hazard, loss: The derivatives of the value, shaped as in `sensitivities`.
            In a pool, all the issuers' hazards or losses move together.
        theta: The derivative in time, a year.
        delta, gamma: The derivatives in the spot, or `None` in a book without options.
        vega: If all volatilities rise by 0.01, or `None` likewise.
        volatility, dividend: The derivatives in each regime's, or `None` likewise.
        rate_vega: If the rate factor's volatility rises by a basis point, or `None` in a book that
            the factor does not change.
        hazard_profile: The derivatives in the profile's values, if the model has one.
        plausible_jumps: `jump_to_regime` in each of the plausible models, if any were given.
        issuer_cs01, issuer_jump_to_default: In a pool, those to each issuer alone. `cs01` is then
            their sum, `jump_to_default` their mean, and `jump_to_regime` includes the shock.
        shock: The derivatives in a pool's shocks.
        key_times: The curve's knots, or standard tenors if the model has no curve.
    """

    price: Float[Array, " rows"] | None
    value: Float[Array, " rows"]
    dv01: Float[Array, " rows"]
    cs01: Float[Array, " rows"]
    key_rates: Float[Array, "rows keys"]
    jump_to_default: Float[Array, " rows"]
    jump_to_regime: Float[Array, "rows n"]
    generator: PyTree[Float[Array, "rows ..."]]
    hazard: Float[Array, "rows n"]
    loss: Float[Array, "rows #n"]
    theta: Float[Array, " rows"]
    key_times: Float[Array, " keys"]
    delta: Float[Array, " rows"] | None = None
    gamma: Float[Array, " rows"] | None = None
    vega: Float[Array, " rows"] | None = None
    rate: Float[Array, "rows n"] | None = None
    volatility: Float[Array, "rows n"] | None = None
    dividend: Float[Array, "rows n"] | None = None
    rate_vega: Float[Array, " rows"] | None = None
    hazard_profile: Float[Array, "rows steps"] | None = None
    plausible_jumps: Float[Array, "rows n models"] | None = None
    issuer_cs01: Float[Array, "rows issuers"] | None = None
    issuer_jump_to_default: Float[Array, "rows issuers"] | None = None
    shock: Float[Array, "rows n n"] | None = None
    _regimes: tuple[str, ...] = eqx.field(static=True, default=())
    _issuers: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def jump_range(self) -> Float[Array, "rows n 2"] | None:
        """The least and the greatest `jump_to_regime` over the plausible models, if any."""
        if self.plausible_jumps is None:
            return None
        xp = checks.namespace(self)
        jumps = xp.concatenate([self.plausible_jumps, self.jump_to_regime[..., None]], axis=-1)
        return xp.stack([jumps.min(axis=-1), jumps.max(axis=-1)], axis=-1)

    def table(self) -> Table:
        """Return columns for a data frame, under the names that `rsjax risk --out` gives them.

        There is a row for each instrument in the order of the claims, or one for the `total()`.
        `Book.table` puts them in the order of a file, beside their identifiers.
        """
        table: Table = {}
        for name in (*PLAIN_COLUMNS, *GROUPS_OF_COLUMNS):
            values = getattr(self, name)
            if hasattr(values, "shape"):  # As a smooth generator's parameters may not.
                rows = as_column(values[None] if self.price is None else values)
                table |= self._columns(name, rows)
        return table

    def _columns(self, name: str, rows: np.ndarray) -> Table:
        shape = rows.shape[1:]
        labels: Sequence[str | None]
        if name == "key_rates":
            name = "key_rate"
            labels = [f"{time:.4g}Y" for time in as_column(self.key_times)]
        elif name.startswith("issuer"):
            labels = self._issuers
        elif name in BY_SWITCH and shape[-2:] == (len(self._regimes),) * 2:
            labels = switch_labels(self._regimes, shape, "_")
        elif name in (*PER_REGIME, "jump_to_regime") and shape == (len(self._regimes),):
            labels = self._regimes
        else:
            return spread_out(name, rows[:, 0] if name == "loss" else rows)
        return spread_out(name, rows, labels)

    def _repr_html_(self) -> str:
        return html_table("Risk: gains of the whole position", self.table())

    def total(self) -> "BookRisk":
        """Return the sums over the instruments, without a price."""
        if self.price is None:
            return self
        rows = dataclasses.replace(self, price=None, key_times=None)  # type: ignore[arg-type]
        sums = jax.tree.map(lambda leaf: checks.namespace(leaf).asarray(leaf).sum(axis=0), rows)
        return dataclasses.replace(sums, key_times=self.key_times)


def book_risk(
    model: Model | Portfolio,
    claims: Claim | Sequence[Claim],
    positions: Numbers | None = None,
    *,
    regime: int | str | Numbers,
    at: ArrayLike = 0.0,
    plausible: Model | None = None,
    issuer: Any = None,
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
    members = as_claims("claims", claims)
    sizes = _for_each(
        "positions", 1.0 if positions is None else positions, claims, positions is None
    )
    owners = _for_each("issuer", issuer, claims, issuer is None)
    market: Any = model if issuer is None else issuers_of(model).models
    make_plan(model, members[0], None, at, owners[0])
    if market.batch_shape[: None if issuer is None else -1]:
        raise InputError(f"model is a batch, {model.batch_shape}. Give one, and jax.vmap for more.")
    weights = checks.as_array(as_probabilities(regime, market))
    if plausible is not None and (isinstance(model, Portfolio) or issuer is not None):
        raise InputError("A pool, or several issuers, have no plausible models. Leave them out.")
    if plausible is not None and (
        not isinstance(plausible, Model) or plausible.rate.shape[1:] != model.rate.shape
    ):
        raise InputError(f"plausible is {shown(plausible)}. Give models with one batch axis.")
    key_times = _key_times(market)
    if market.curve is None:
        model = with_curve(model, Curve(KEY_TIMES, np.zeros((*model.batch_shape, len(KEY_TIMES)))))

    def rows_of(entry: tuple[Any, Any]) -> dict[str, PyTree[Array]]:
        plan, models = entry
        prices, part = apply(plan, Job(_rows), models, (plan.positions,), (weights,))
        review_results(plan, models, prices)
        count = plan.positions.size
        rank = len(plan.claim.batch_shape)
        xp = checks.namespace(part)
        part = jax.tree.map(lambda rows: xp.asarray(rows).reshape(count, *rows.shape[rank:]), part)
        part["key_rates"] = slopes_in_own_curve(part["key_rates"], key_times)
        if plausible is not None:
            others = price(plausible, plan.claim, at=at)
            part["plausible_jumps"] = _jumps(others, xp.asarray(plan.positions).ravel(), weights)
        return part

    terms = zip(members, owners, sizes, strict=True)
    parts = side_by_side(
        rows_of, [make_plan(model, claim, None, at, *own) for claim, *own in terms]
    )
    # A field that only some kinds of claim have, such as vega, is 0 for the others.
    all_fields = {name: rows for part in parts for name, rows in part.items()}
    for part in parts:
        for name in all_fields.keys() - part.keys():
            part[name] = np.zeros((len(part["value"]), *all_fields[name].shape[1:]))
    # Joining concrete rows in NumPy avoids a compilation for each new number of rows.
    xp = checks.namespace(parts)
    rows = jax.tree.map(lambda *leaves: checks.as_array(xp.concatenate(leaves)), *parts)
    issuers = tuple(issuer_names(market)) if isinstance(market, Portfolio) else ()
    regimes = tuple(regime_names(market))
    return BookRisk(**rows, key_times=key_times, _regimes=regimes, _issuers=issuers)


def _jumps(prices: Array, position: Array, weights: Array) -> Float[Array, "rows n models"]:
    xp = checks.namespace(prices, position, weights)
    prices = xp.asarray(prices).reshape(len(prices), len(position), -1)
    gains = prices - mean_over(prices, weights)[..., None]
    return xp.moveaxis(gains * xp.asarray(position)[None, :, None], 0, -1)


def _for_each(field: str, given: Any, claims: Any, is_default: bool) -> list[Any]:
    """Return an argument's entry for each of the claims."""
    if isinstance(claims, Claim):
        return [given]
    if is_default:
        return [given] * len(claims)
    entries = list(given) if np.iterable(given) and not isinstance(given, str) else []
    if len(entries) != len(claims):
        raise InputError(f"{field} is {shown(given)}. Give a list with an entry for each claim.")
    return entries


def _key_times(market: Any) -> Array:
    """Return the knots of the curve, which all issuers must share."""
    if market.curve is None:
        return checks.as_array(KEY_TIMES)
    times = checks.namespace(market.curve).asarray(market.curve.times)
    times = times.reshape(-1, times.shape[-1])
    complaint = "is not the first issuer's. Key rates need one set of knots."
    return checks.as_array(
        checks.require("The curves' times", times, times == times[:1], complaint)[0]
    )


def _rows(
    model: Model, claim: Claim, method: Method, at: Array, position: Array, weights: Array
) -> tuple[Array, dict[str, PyTree[Array]]]:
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


def _pool_unit_exposures(
    pool: Any, claim: Claim, method: Any, at: Array, weights: Array
) -> dict[str, PyTree[Array]]:
    slopes = pool_slopes(pool, claim, method, at, weights)
    for name in ("hazard", "loss"):
        if getattr(pool, name) is not None:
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


def _unit_exposures(
    model: Any, claim: Claim, method: Method, at: Array, weights: Array
) -> dict[str, PyTree[Array]]:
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
