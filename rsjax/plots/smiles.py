"""Implied volatility across strikes."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rsjax.claims.options import EuropeanOption
from rsjax.plots.canvas import Target, canvas
from rsjax.plots.regimes import regime_lines

GRID_POINTS = 64
SMILES_DRAWN = 4


def plot_smile(
    target: Target,
    volatility_of: Callable[[EuropeanOption], Any],
    names: Sequence[str],
    regime: int,
    options: Sequence[EuropeanOption],
) -> Any:
    """Draw each regime's implied volatility across the options' strikes, at a few maturities."""
    spots, strikes, maturities = (
        np.concatenate([np.ravel(getattr(option, name)) for option in options])
        for name in ("spot", "strike", "maturity")
    )
    moneyness = strikes / spots
    grid = np.linspace(min(moneyness.min(), 0.9), max(moneyness.max(), 1.1), GRID_POINTS)
    distinct = np.unique(maturities)
    years = np.unique(distinct[np.linspace(0, len(distinct) - 1, SMILES_DRAWN).round().astype(int)])
    calls = EuropeanOption("call", 1.0, grid, years[:, None])
    with warnings.catch_warnings(action="ignore"):  # Far out, the lines simply end.
        smiles = np.asarray(volatility_of(calls))
    row = list(map(str, years))
    with canvas(target, "Implied volatility, %", [row], (2 + 3 * len(row), 4), sharey=True) as axes:
        for panel, maturity, smile in zip(axes.values(), years, smiles, strict=True):
            regime_lines(panel, 100 * grid, 100 * smile.T, names, regime)
            title = f"{maturity:.3g} year{'s' * int(maturity != 1)}"
            panel.set(title=title, xlabel="Strike, % of spot")
        axes[row[0]].legend()
    return axes[row[0]]
