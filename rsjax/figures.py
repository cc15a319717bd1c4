"""The figure that each result's `plot` draws: the command line's, on matplotlib's axes."""

import functools
from typing import Any

import numpy as np

from rsjax import plots
from rsjax.calibration.panel.fit import PanelFit
from rsjax.calibration.single_date.fit import Fit
from rsjax.errors import InputError
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import likeliest, regime_names
from rsjax.risk.pools.losses import LossDistribution
from rsjax.risk.simulation import Paths

LEVELS = (0.95, 0.99, 0.999)


def draw(result: Any, ax: Any) -> Any:
    """Draw the main panel on `ax`, or else the whole in a new figure, and return that panel."""
    screen = plots.Screen(ax)
    _draw(result, screen)
    return screen.ax


@functools.singledispatch
def _draw(result: Any, screen: plots.Screen) -> None:
    raise NotImplementedError(type(result))


@_draw.register
def _fit(fit: Fit, screen: plots.Screen) -> None:
    if fit.model.batch_shape:
        raise InputError("This is a batch of fits. Plot one, as in fit[0].plot().")
    table = fit.table()
    title = f"Fit to {len(table['market']):,} quotes: RMSE {fit.rmse_bp:.2f} bp, {fit.status}"
    if isinstance(fit.model, Portfolio):
        names = [f"{number}: {years:.3g}Y" for number, years in enumerate(table["maturity"])]
        plots.plot_tranches(screen, title, names, table["market"], table["model"])
        return
    measures = {
        plots.MEASURE_TITLES.get(measure, measure): plots.Quoted(
            *(table[name][table["measure"] == measure] for name in ("maturity", "market", "model"))
        )
        for measure in dict.fromkeys(table["measure"].tolist())
    }
    plots.plot_fit(screen, title, fit.model, likeliest(fit.regime), measures)


@_draw.register
def _panel(panel: PanelFit, screen: plots.Screen) -> None:
    def mean(groups: Any) -> np.ndarray:
        parts = groups if isinstance(groups, tuple) else (groups,)
        quotes = np.hstack([np.reshape(part, (len(part), -1)) for part in parts])
        return np.ma.masked_invalid(quotes).mean(axis=1).filled(np.nan)

    market = mean(panel.quotes)
    lines = ("Mean quote", market, market + mean(panel.errors_bp) / 1e4)
    title = f"Fit to {len(market):,} dates: RMSE {panel.rmse_bp:.2f} bp"
    names = regime_names(panel.model)
    plots.plot_history(screen, title, panel.times, panel.smoothed, names, lines)


@_draw.register
def _paths(paths: Paths, screen: plots.Screen) -> None:
    regimes = np.asarray(paths.regime)
    if regimes.ndim > 2:
        raise InputError("These are the paths of a batch of models. Simulate one to plot it.")
    series = {}
    if paths.price is not None:
        prices = np.reshape(paths.price, (-1, *regimes.shape))
        series["Price" if len(prices) == 1 else "Sum of the prices"] = np.asarray(
            prices.sum(axis=0)
        )
    series |= {
        name: np.asarray(values)
        for name, values in (("Loss", paths.loss), ("Stock", paths.stock))
        if values is not None
    }
    # A pool lives on after a default.
    ends = np.asarray(paths.default_time) if paths.loss is None else np.full(len(regimes), np.inf)
    names = [str(number) for number in range(regimes.max() + 1)]
    title = f"{len(regimes):,} simulated paths"
    plots.plot_paths(screen, title, np.asarray(paths.times), regimes, ends, names, series)


@_draw.register
def _losses(loss: LossDistribution, screen: plots.Screen) -> None:
    plots.plot_losses(screen, "The pool's loss", loss, LEVELS)
