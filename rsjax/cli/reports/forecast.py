"""A forecast of the regime and of a spread."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.layout import Words, fixed
from rsjax.risk.forecast import Forecast

MOST_HORIZONS = 8


def describe_forecast(forecast: Forecast, labels: Iterable[str]) -> dict[str, Any]:
    """Return a forecast for JSON. `labels` are its horizons as they were typed."""
    spread = ("spread", "maturity", "spreads", "mean", "levels", "quantiles")
    keys = ("times", "measure", "probabilities", *spread)
    return {"horizons": list(labels)} | {key: getattr(forecast, key) for key in keys}


def forecast_table(forecast: Forecast, labels: Iterable[str]) -> list[str]:
    """Return the spread's mean and quantiles, and the likeliest regime, at each horizon."""
    probabilities = np.asarray(forecast.probabilities)
    quantiles = zip(np.asarray(forecast.levels), forecast.quantiles.T, strict=True)
    return layout.table(
        forecast.title,
        [
            ("Horizon", Words(labels)),
            ("Mean", fixed(forecast.mean, 1, 1e4)),
            *((f"Quantile\n{100 * level:.3g} %", fixed(own, 1, 1e4)) for level, own in quantiles),
            ("Likeliest\nregime", Words(forecast.names[at] for at in probabilities.argmax(axis=1))),
            ("Probability\nof it, %", fixed(probabilities.max(axis=1), 1, 100)),
        ],
    )


def probability_table(forecast: Forecast, labels: Iterable[str]) -> list[str]:
    """Return each regime's probability at each horizon, with a row for each regime."""
    by_horizon = list(zip(labels, np.asarray(forecast.probabilities), strict=True))
    columns = [(label, fixed(own, 1, 100)) for label, own in by_horizon[:MOST_HORIZONS]]
    title = "Probability of each regime, %"
    if len(by_horizon) > MOST_HORIZONS:
        title += f", at the first {MOST_HORIZONS} horizons. --out has all"
    return layout.table(title, [("Regime", Words(forecast.names)), *columns])
