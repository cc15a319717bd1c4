"""The derivatives of an adjustment, in a desk's units."""

from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.book.key_rates import knots_of, triangles, with_knots
from rsjax.book.risk import BASIS_POINT, VOLATILITY_POINT
from rsjax.checks import Values
from rsjax.counterparty import solving
from rsjax.counterparty.netting_set import NettingSet, Variant
from rsjax.display import Displayed, Table, as_column, html_table, spread_out
from rsjax.model.coefficients import array_of
from rsjax.model.regimes import regime_names, switch_labels

Adjustment = Literal["cva", "dva", "net"]
WEIGHTS = {"cva": (1.0, 0.0), "dva": (0.0, 1.0), "net": (1.0, -1.0)}
PERCENT = 1e-2
PLAIN_COLUMNS = ("dv01", "counterparty_cs01", "own_cs01", "rate_vega", "vega", "delta")


class CvaSensitivities(Displayed):
    """How much an adjustment rises, in the positions' currency, when the market moves.

    Attributes:
        contributions: Each trade's share of the adjustment, in the order of the claims. It is the
            position times the derivative in it (Euler's allocation), so a hedge has a negative
            share. A collateral threshold is shared in proportion to the trades' values.
        dv01: If all interest rates rise by a basis point.
        key_rates: If the zero rate at one of `key_times` does. They add up to `dv01`.
        counterparty_cs01, own_cs01: If that party's hazard × loss rises by a basis point, in every
            regime and at all times.
        issuer_cs01: The same for each of `issuers`, which are those that the trades refer to.
        rate_vega: If the rate factor's volatility rises by a basis point, or None with no factor.
        vega, delta: If the stock's volatilities rise by 0.01, or its price by 1 %. They are None
            in a set with no options.
        generator, rate: The derivatives in the switching rates, and in each regime's short rate.
        jump_to_regime: If the regime switches now, and nobody defaults at the switch.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03)
        >>> dealer = rs.Counterparty(hazard=0.02, loss=0.6)
        >>> risk = rs.cva(model, rs.ZeroBond([1.0, 5.0]), 1e6, dealer).sensitivities()
        >>> print(risk.contributions.round(-1))  # 0.6 (1 - exp(-0.02 T)) exp(-0.03 T) each
        [11530. 49140.]
    """

    contributions: Float[Array, " trades"]
    dv01: Float[Array, ""]
    key_times: Float[Array, " keys"]
    key_rates: Float[Array, " keys"]
    counterparty_cs01: Float[Array, ""]
    own_cs01: Float[Array, ""]
    issuers: tuple[str, ...] = eqx.field(static=True)
    issuer_cs01: Float[Array, " issuers"]
    rate_vega: Float[Array, ""] | None
    vega: Float[Array, ""] | None
    delta: Float[Array, ""] | None
    generator: PyTree[Array]
    rate: Float[Array, " n"]
    jump_to_regime: Float[Array, " n"]
    _regimes: tuple[str, ...] = eqx.field(static=True)

    def table(self) -> Table:
        """Return columns for a data frame, with one row, or one for each model of a batch."""
        rank = np.ndim(self.dv01)

        def rows(values: Any) -> np.ndarray:
            return as_column(values).reshape(np.size(self.dv01), *np.shape(values)[rank:])

        present = (name for name in PLAIN_COLUMNS if getattr(self, name) is not None)
        table = {name: rows(getattr(self, name)) for name in present}
        tenors = [f"{time:.4g}Y" for time in rows(self.key_times)[0]]
        table |= spread_out("key_rate", rows(self.key_rates), tenors)
        table |= spread_out("issuer_cs01", rows(self.issuer_cs01), self.issuers)
        table |= spread_out("jump_to_regime", rows(self.jump_to_regime), self._regimes)
        table |= spread_out("rate", rows(self.rate), self._regimes)
        shape = getattr(self.generator, "shape", ())[rank:]
        # A smooth generator's parameters need not be matrices.
        if shape[-2:] == (len(self._regimes),) * 2:
            labels = switch_labels(self._regimes, shape, "_")
            table |= spread_out("generator", rows(self.generator), labels)
        return table

    def _repr_html_(self) -> str:
        return html_table("Rises in the adjustment", self.table())


def contributions_of(netting_set: NettingSet, trades: int, of: Adjustment = "cva") -> Values:
    """Return each trade's share of an adjustment."""
    netting_set = _with_key_knots(netting_set, None)
    total, slopes = solving.gradient(netting_set, Variant(allocates=1.0), np.array(WEIGHTS[of]))
    return _shares(netting_set, total, slopes[1], trades)


def sensitivities_of(
    netting_set: NettingSet,
    trades: int,
    issuers: tuple[str, ...],
    tenors: np.ndarray | None,
    of: Adjustment,
) -> CvaSensitivities:
    """Return the sensitivities of a set with so many trades and these reference issuers."""
    weights = np.array(WEIGHTS[of])
    with_keys = _with_key_knots(netting_set, tenors)
    xp = checks.namespace(netting_set)
    total, slopes = solving.gradient(with_keys, Variant(), weights)
    market, by_position, by_spread, *by_spot = jax.tree.map(xp.asarray, slopes)
    if netting_set.threshold is not None:
        by_position = solving.gradient(with_keys, Variant(allocates=1.0), weights)[1][1]
    knots = xp.asarray(knots_of(with_keys.model))
    key_rates = BASIS_POINT * market.curve.zero_rates
    if tenors is not None:
        key_rates = (key_rates[:, None] * triangles(knots, tenors)).sum(axis=0)
    options = netting_set.trades.options
    factor = market.rate_factor
    return CvaSensitivities(
        contributions=_shares(netting_set, total, by_position, trades),
        dv01=key_rates.sum(),
        key_times=knots if tenors is None else xp.asarray(tenors),
        key_rates=key_rates,
        counterparty_cs01=BASIS_POINT * by_spread[0],
        own_cs01=BASIS_POINT * by_spread[1],
        issuers=issuers,
        issuer_cs01=BASIS_POINT * by_spread[2 : 2 + len(issuers)],
        rate_vega=None if factor is None else BASIS_POINT * factor.volatility,
        vega=None if options is None else VOLATILITY_POINT * market.volatility.sum(),
        delta=None if options is None else PERCENT * (by_spot[0] * xp.asarray(options.spot)).sum(),
        generator=array_of(market, "generator"),
        rate=market.rate,
        jump_to_regime=_jumps(netting_set, weights),
        _regimes=tuple(regime_names(netting_set.model)),
    )


def _with_key_knots(netting_set: NettingSet, tenors: np.ndarray | None) -> NettingSet:
    model = with_knots(netting_set.model, tenors)
    return eqx.tree_at(lambda netting_set: netting_set.model, netting_set, model)


def _shares(netting_set: NettingSet, total: Array, by_position: Values, trades: int) -> Values:
    xp = checks.namespace(netting_set)
    shares = (xp.asarray(by_position) * xp.asarray(netting_set.trades.positions))[:trades]
    # They add up but for the smoothing at a threshold, which is shared by size.
    sizes = abs(shares)
    left = xp.asarray(total) - shares.sum()
    return shares + left * sizes / xp.where(sizes.sum() > 0, sizes.sum(), 1)


def _jumps(netting_set: NettingSet, weights: np.ndarray) -> Values:
    """Return the adjustment from each regime, less its mean under today's probabilities."""
    xp = checks.namespace(netting_set)

    def adjustment(probabilities: Array) -> Values:
        started = eqx.tree_at(lambda each: each.probabilities, netting_set, probabilities)
        return (xp.asarray(solving.exposure(started, Variant()).adjustments) * weights).sum()

    certain = np.eye(netting_set.model.regimes)
    if xp is np:
        from_each = np.array([adjustment(checks.as_array(row)) for row in certain])
    else:
        from_each = jax.lax.map(adjustment, checks.as_array(certain))
    return from_each - (from_each * xp.asarray(netting_set.probabilities)).sum()
