"""What `book_risk` returns."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from rsjax import checks
from rsjax.display import Displayed, Table, as_column, html_table, spread_out
from rsjax.model.fields import BY_SWITCH, FIELDS, PER_REGIME
from rsjax.model.regimes import switch_labels

GREEKS = ("theta", "delta", "gamma", "vega", "rate_vega")
PLAIN_COLUMNS = ("price", "oas", "value", "dv01", "cs01", "jump_to_default", *GREEKS)
GROUPS_OF_COLUMNS = (
    *("jump_to_regime", "key_rates", *FIELDS),
    *("hazard_profile", "shock", "issuer_cs01", "issuer_jump_to_default"),
)


class BookRisk(Displayed):
    """The risk of a book, with a row for each instrument.

    All but `price`, `oas` and `key_times` are for the whole position. Every exposure is a gain,
    so a bond that is held has a negative `dv01`.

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
        key_times: Those that were asked for, or else the curve's knots, or else standard tenors.
        oas: At market prices, the spread over the model at which each row is held. It is 0 for a
            row that is no bond, or has no price, or has one that no spread gives.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> risk = rs.book_risk(model, rs.ZeroBond(5.0), 1_000_000, regime=0)
        >>> print(risk.total().dv01.round(1), risk.table()["value"].round())
        -405.3 [810584.]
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
    oas: Float[Array, " rows"] | None = None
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
        rows = dataclasses.replace(self, price=None, oas=None, key_times=None)  # type: ignore[arg-type]
        sums = jax.tree.map(lambda leaf: checks.namespace(leaf).asarray(leaf).sum(axis=0), rows)
        return dataclasses.replace(sums, key_times=self.key_times)
