"""Forecasts of the regime, and of a credit spread, at later dates."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.chain import transition_probabilities
from rsjax.checks import Numbers, Values
from rsjax.claims.bonds import ZeroBond
from rsjax.claims.swaps import CDS
from rsjax.display import Displayed, Table, as_column, html_table, spread_out, text_table
from rsjax.errors import InputError, check_choice, shown
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.model.coefficients import with_array
from rsjax.model.model import Model
from rsjax.model.regimes import as_probabilities, regime_names
from rsjax.plots.forecasts import plot_forecast
from rsjax.pricing.prices import par_spread, price
from rsjax.risk.exposures import over_models
from rsjax.risk.measures import Rates, under_history

LEVELS = (0.05, 0.5, 0.95)
SPREADS = {"zero": "zero spread", "cds": "CDS par spread"}


class Forecast(Displayed):
    """The law of the regime and of a spread at later times, as `forecast` gives it.

    Spreads are decimals a year. A batch of models adds its axes in front of `probabilities`,
    `spreads`, `mean` and `quantiles`.

    Attributes:
        times: Years from today.
        probabilities: Each regime's at each time.
        spreads: The spread that each regime would have then.
        maturity: The spread's constant maturity, in years from each of the times.
        levels: The probabilities at which `quantiles` are taken.
        spread: Which spread it is: "zero" or "cds".
        measure: "historical", or "risk-neutral" if no historical generator was given.
        names: The regimes'.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.ladder(9, low=0.006, high=0.15, up=0.09, down=0.06, loss=0.6)
        >>> past = rs.ladder(9, low=0.006, high=0.15, up=0.2, down=0.7)
        >>> ahead = rs.forecast(model, [0.25, 1.0, 5.0], historical=past, regime=6)
        >>> print((1e4 * ahead.quantile(0.95)).round(1))  # In basis points
        [371.1 371.1 213.5]
    """

    times: Float[Array, " times"]
    probabilities: Float[Array, "*models times n"]
    spreads: Float[Array, "*models times n"]
    maturity: Float[Array, ""]
    levels: Float[Array, " levels"]
    spread: str = eqx.field(static=True)
    measure: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def mean(self) -> Float[Values, "*models times"]:
        """The expected spread."""
        xp = checks.namespace(self)
        return (xp.asarray(self.probabilities) * xp.asarray(self.spreads)).sum(axis=-1)

    @property
    def quantiles(self) -> Float[Values, "*models times levels"]:
        """The spread's quantiles at `levels`."""
        return self.quantile(self.levels)

    def quantile(self, level: Numbers) -> Float[Values, "*models_times_levels"]:
        """Return the least spread that is not passed with this probability, such as 0.95.

        It is always one regime's spread, so it moves by steps as the level or the time changes.
        """
        levels = _as_levels("level", level)
        xp = checks.namespace(self, levels)
        spreads = xp.asarray(self.spreads)
        no_higher = spreads[..., None, :] <= spreads[..., None]
        cumulative = (xp.asarray(self.probabilities)[..., None, :] * no_higher).sum(axis=-1)
        # The highest spread reaches every level, whatever rounding has done to the total.
        cumulative = cumulative / cumulative.max(axis=-1, keepdims=True)
        wanted = xp.broadcast_to(levels.reshape(-1, 1), (*spreads.shape[:-1], levels.size, 1))
        short = cumulative[..., None, :] < wanted
        least = xp.where(short, xp.inf, spreads[..., None, :]).min(axis=-1)
        # Invalid probabilities or levels are NaN, which the comparison above would hide.
        least = least + 0 * (cumulative[..., :1] + wanted[..., 0])
        return least.reshape(*spreads.shape[:-1], *levels.shape)

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each time, and each model of a batch."""
        probabilities = as_column(self.probabilities)
        shape = probabilities.shape[:-1]
        *places, _ = np.indices(shape).reshape(len(shape), -1)
        table = {f"index_{axis}": place for axis, place in enumerate(places)}
        table["time"] = np.broadcast_to(as_column(self.times), shape).ravel()
        table["mean"] = as_column(self.mean).ravel()
        labels = [f"{level:.6g}" for level in as_column(self.levels)]
        table |= spread_out("quantile", as_column(self.quantiles).reshape(-1, len(labels)), labels)
        by_row = probabilities.reshape(-1, len(self.names))
        return table | spread_out("probability", by_row, self.names)

    def plot(self, ax: Any = None) -> Any:
        """Draw the spread's mean and quantiles through time, and the regimes' probabilities.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        own = jax.tree.map(as_column, self)
        if own.probabilities.ndim > 2:
            raise InputError("This is the forecast of a batch of models. Forecast one to plot it.")
        quantiles = dict(zip(own.levels.tolist(), own.quantiles.T, strict=True))
        lines = (own.times, own.mean, quantiles)
        return plot_forecast(ax, self.title, *lines, own.probabilities, self.names)

    def __repr__(self) -> str:
        return text_table(self.title, self._summary) if self._is_plain else super().__repr__()

    def _repr_html_(self) -> str:
        return html_table(self.title, self._summary) if self._is_plain else super()._repr_html_()

    @property
    def _is_plain(self) -> bool:
        """Whether this is one model's forecast, with known numbers."""
        arrays = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(self))
        return arrays and checks.is_concrete(self) and np.ndim(self.probabilities) == 2

    @property
    def title(self) -> str:
        """What is forecast, and under which measure."""
        spread = f"{float(self.maturity):.3g}-year {SPREADS[self.spread]}"
        return f"{self.measure.capitalize()} forecast of the {spread}, bp"

    @property
    def _summary(self) -> Table:
        probabilities = np.asarray(self.probabilities)
        labels = [f"{100 * level:.6g} %" for level in np.asarray(self.levels)]
        return {
            "years": np.asarray(self.times).round(3),
            "mean": (1e4 * self.mean).round(1),
            **dict(zip(labels, (1e4 * self.quantiles.T).round(1), strict=True)),
            "likeliest regime": np.array(self.names)[probabilities.argmax(axis=1)],
            "its probability": probabilities.max(axis=1).round(3),
        }


def forecast(
    model: Model,
    times: Numbers,
    *,
    historical: Rates | None = None,
    regime: int | str | Numbers = 0,
    maturity: Numbers = 5.0,
    spread: str = "zero",
    levels: Numbers = LEVELS,
) -> Forecast:
    """Return the regimes' probabilities, and a spread's mean and quantiles, at later times.

    The regime moves by the historical generator Aᴾ, so that from today's probabilities π it has

        π(t) = π exp(t Aᴾ).

    The spread at t is that of a new claim with `maturity` years to run, priced by the risk-neutral
    model in the regime of that day. A curve, a hazard profile and a changing generator are read
    from t onwards. Default plays no part in the probabilities: the spread is that of a credit of
    constant quality, such as an index.

    Args:
        model: The risk-neutral model, or a batch.
        times: Years from today: one, or a list.
        historical: The generator under which regimes switch. Without it the model's own is used,
            and the forecast is the risk-neutral one, which includes a risk premium.
        regime: Today's: its number or name, or a probability for each.
        maturity: The spread's, in years. For `"cds"` it cannot be traced.
        spread: `"zero"` for a zero bond's continuous yield less the default-free one, or `"cds"`
            for the par spread of a default swap with quarterly premiums.
        levels: The probabilities of the quantiles.

    Returns:
        A `Forecast`, with `probabilities` (times × regimes), `mean` (times) and `quantiles`
        (times × levels). It also has `quantile(level)`, `table()` and `plot()`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.ladder(9, low=0.006, high=0.15, up=0.09, down=0.06, loss=0.6)
        >>> past = rs.ladder(9, low=0.006, high=0.15, up=0.2, down=0.7)
        >>> rs.forecast(model, [0.25, 1.0, 5.0], historical=past, regime=6)
        Historical forecast of the 5-year zero spread, bp
        years   mean    5 %   50 %   95 %  likeliest regime  its probability
         0.25  302.8  213.5  280.9  371.1  5                           0.382
            1  198.9   95.8  162.9  371.1  3                           0.278
            5  125.7   73.8  124.7  213.5  2                           0.308
    """
    if not isinstance(model, Model):
        raise InputError(f"model is {shown(model)}. Give a Model: for a pool, pool.issuers.")
    check_choice("spread", spread, SPREADS)
    years = checks.as_years("times", times)
    term = checks.as_years("maturity", maturity)
    chances = _as_levels("levels", levels)
    for field, values in (("times", years), ("levels", chances)):
        if values.ndim > 1 or not values.size:
            raise InputError(f"{field} has shape {values.shape}. Give one number, or a list.")
    if term.ndim:
        raise InputError(f"maturity has shape {term.shape}. Give one, and forecast each in turn.")
    term = checks.require("maturity", term, term > 0, "has no spread. Give years, such as 5.")
    years = checks.as_array(years.reshape(-1))
    claim = ZeroBond(term) if spread == "zero" else CDS.regular(0.0, term)
    today = checks.as_array(as_probabilities(regime, model))
    transitions = transition_probabilities(under_history(model, historical, None)[0], years)
    probabilities, spreads = _forecast(model, claim, years, today, transitions)
    return Forecast(
        years,
        probabilities,
        spreads,
        checks.as_array(term),
        checks.as_array(chances.reshape(-1)),
        spread,
        "risk-neutral" if historical is None else "historical",
        tuple(regime_names(model)),
    )


@quick_jit
def _forecast(
    models: Model, claim: ZeroBond | CDS, times: Array, today: Array, transitions: Array
) -> tuple[Array, Array]:
    def spreads(model: Model) -> Float[Array, "times n"]:
        return jax.vmap(functools.partial(_spread_at, model, claim))(times)

    probabilities = einsum("i,...ij->...j", today, transitions)
    return jnp.maximum(probabilities, 0), over_models(spreads, models)


def _spread_at(model: Model, claim: ZeroBond | CDS, time: Array) -> Float[Array, " n"]:
    """Return each regime's spread on a claim like this one that starts at `time`."""
    if isinstance(claim, CDS):
        return par_spread(model, CDS(time + claim.times, 0.0, start=time), at=time)
    bond = ZeroBond(time + claim.maturity)
    riskless = with_array(model, "hazard", jnp.zeros_like(model.hazard))
    return jnp.log(price(riskless, bond, at=time) / price(model, bond, at=time)) / claim.maturity


def _as_levels(field: str, value: Numbers) -> Values:
    levels = checks.as_values(field, value)
    inside = (levels > 0) & (levels < 1)
    return checks.require(field, levels, inside, "is not between 0 and 1. Give 0.95 for 95 %.")
