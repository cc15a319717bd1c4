"""A fit to one day's quotes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsjax.claims.bonds import ZeroBond
from rsjax.model.model import Model
from rsjax.model.regimes import regime_names
from rsjax.plots.canvas import COLOURS, GREY, INK, Target, canvas
from rsjax.plots.regimes import regime_colours, regime_lines
from rsjax.pricing.prices import price

MEASURE_TITLES = {
    "yield": "continuous yield",
    "spread": "par spread",
    "volatility": "implied volatility",
}
GRID_POINTS = 128


class Quoted(NamedTuple):
    """Quotes in one measure, with the model's values for them. All are decimals."""

    maturities: np.ndarray
    market: np.ndarray
    model: np.ndarray


def by_measure(table: Mapping[str, Any]) -> dict[str, Quoted]:
    """Group the rows of a fit's table under the title of their measure."""
    measures = np.asarray(table["measure"])
    columns = [np.asarray(table[name]) for name in ("maturity", "market", "model")]
    return {
        MEASURE_TITLES.get(measure, measure): Quoted(
            *(column[measures == measure] for column in columns)
        )
        for measure in dict.fromkeys(measures.tolist())
    }


def plot_fit(
    target: Target, title: str, model: Model, regime: int, measures: Mapping[str, Quoted]
) -> Any:
    """Draw market against model, the errors, and the zero curve of each regime."""
    rows = [[name, "curves"] for name in measures] + [["errors", "curves"]]
    with canvas(target, title, rows, (11, 2.9 * len(rows))) as axes:
        for marker, (name, quoted) in zip("osD^", measures.items(), strict=False):
            years, market, fitted = (part[np.argsort(quoted.maturities)] for part in quoted)
            joined = "-" if len(np.unique(years)) == len(years) else ""
            colour = regime_colours(model.regimes)[regime]
            axes[name].plot(years, 100 * fitted, f".{joined}", color=colour, label="Model")
            axes[name].plot(years, 100 * market, marker, color=INK, mfc="none", label="Market")
            axes[name].set_title(f"{name.capitalize()}, %")
            axes[name].legend()
            if axes[name].figure is axes["errors"].figure:
                axes[name].sharex(axes["errors"])
            errors = 1e4 * (fitted - market)
            axes["errors"].vlines(years, 0, errors, color=GREY)
            axes["errors"].plot(years, errors, marker, color=INK, markersize=4)
        axes["errors"].axhline(0, color=INK, linewidth=0.8)
        axes["errors"].set(title="Model less market, bp", xlabel="Years to maturity")
        axes["errors"].set_ylim(np.array([-1, 1]) * max(*np.abs(axes["errors"].get_ylim()), 0.1))

        longest = max(quoted.maturities.max() for quoted in measures.values())
        years = longest * np.linspace(0.03, 1, GRID_POINTS) ** 2
        yields = -np.log(np.asarray(price(model, ZeroBond(years))).T) / years
        regime_lines(axes["curves"], years, 100 * yields, regime_names(model), regime)
        if model.curve is not None:
            risk_free = -np.asarray(model.curve.log_discount(years)) / years
            axes["curves"].plot(years, 100 * risk_free, "--", color=GREY, label="Risk-free")
        axes["curves"].set(title="Zero yield in each regime, %", xlabel="Years to maturity")
        axes["curves"].legend()
    return axes[rows[0][0]]


def plot_tranches(
    target: Target, title: str, names: Sequence[str], market: np.ndarray, model: np.ndarray
) -> Any:
    """Draw each tranche's par spread in the market and in the model."""
    with canvas(target, title, [["spreads"]], (8, 4.5)) as panels:
        axes = panels["spreads"]
        places = np.arange(len(names))
        axes.plot(places, 1e4 * market, "o", color=INK, fillstyle="none", ms=10, label="market")
        axes.plot(places, 1e4 * model, "o", color=COLOURS[0], label="model")
        axes.set_xticks(places, names, rotation=30, ha="right")
        axes.set(yscale="log", ylabel="Par spread, bp")
        axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter("")
        axes.legend()
    return axes
