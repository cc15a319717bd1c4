"""Simulated paths as users see them."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax.display import Displayed, Table, as_column, spread_out
from rsjax.errors import InputError
from rsjax.plots.paths import plot_paths


class Paths(Displayed):
    """Simulated paths. A batch of models adds its axes in front of all but `times`.

    Attributes:
        switches: How many switches there have been, including those between the times.
        default_time: Infinite on a path with no default by the last time. For a pool, or with
            `issuer`, it is paths × issuers.
        discount: The discount factor along the path, at the short rate.
        stock: `None` if the model has no volatility. It carries on after default.
        price: The claim's price, which is 0 after maturity, exercise and any default that it has.
        recovery: What the holder has got on default so far, discounted to today.
        weight: Always 1. Multiply by it before averaging, and the mean has the right derivatives
            in the hazards and the switching rates, if they are not 0.
        rate_factor: The model's rate factor, if it has one.
        exercise_time: When a call or a put on a bond, or an option on a claim, was exercised.
            Infinite on a path where it was not, and `None` for other claims.
        loss: What a pool has lost so far, in units of notional. A claim on the whole pool lives on
            after a default, and its `recovery` is the protection paid, less the premium accrued at
            those defaults. A pool's paths have no derivatives.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> paths = rs.simulate(model, [1.0, 5.0], paths=500)
        >>> print(paths.discount[0].round(4), len(paths.table()["regime"]))
        [0.9704 0.8607] 1000
    """

    times: Float[Array, " times"]
    regime: Int[Array, "paths times"]
    switches: Int[Array, "paths times"]
    default_time: Float[Array, " paths"]
    discount: Float[Array, "paths times"]
    stock: Float[Array, "paths times"] | None
    price: Float[Array, "*claims paths times"] | None
    recovery: Float[Array, "*claims paths times"] | None
    weight: Float[Array, " paths"]
    rate_factor: Float[Array, "paths times"] | None = None
    exercise_time: Float[Array, "*claims paths"] | None = None
    loss: Float[Array, "paths times"] | None = None

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each path and time.

        A batch of claims has a column for each, as `price_0`. Of a pool's default times it has the
        first.
        """
        regimes = as_column(self.regime)
        if regimes.ndim > 2:
            raise InputError("These are the paths of a batch of models. Simulate one for a table.")
        first = as_column(self.default_time).reshape(len(regimes), -1).min(axis=1, keepdims=True)
        times = as_column(self.times)
        grids = {"path": np.arange(len(regimes))[:, None], "time": times, "regime": regimes}
        grids |= {"defaulted": first <= times, "default_time": first}
        table = {name: np.broadcast_to(grid, regimes.shape).ravel() for name, grid in grids.items()}
        for name in ("discount", "stock", "rate_factor", "loss", "price", "recovery"):
            if (values := getattr(self, name)) is not None:
                rows = as_column(values).reshape(*values.shape[:-2], regimes.size)
                table |= spread_out(name, np.moveaxis(rows, -1, 0))
        return table

    def plot(self, ax: Any = None) -> Any:
        """Draw a few paths over the spread of all, and the share in each regime.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        paths = jax.tree.map(as_column, self)
        regimes = paths.regime
        if regimes.ndim > 2:
            raise InputError("These are the paths of a batch of models. Simulate one to plot it.")
        series = {"Loss": paths.loss, "Stock": paths.stock}
        if paths.price is not None:
            prices = paths.price.reshape(-1, *regimes.shape)
            name = "Price" if len(prices) == 1 else "Sum of the prices"
            series = {name: prices.sum(axis=0)} | series
        series = {name: values for name, values in series.items() if values is not None}
        # A pool lives on after a default.
        ends = paths.default_time if paths.loss is None else np.full(len(regimes), np.inf)
        names = [str(number) for number in range(regimes.max() + 1)]
        title = f"{len(regimes):,} simulated paths"
        return plot_paths(ax, title, paths.times, regimes, ends, names, series)
