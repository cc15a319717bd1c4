"""The files of a calibration: sets of quotes, their curves, and the model to start from."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.errors import warn
from rsjax.io.instruments.book import is_option
from rsjax.io.instruments.curves import read_curve
from rsjax.io.instruments.history import read_curves
from rsjax.io.instruments.quotes import Quotes, quotes_of, read_quote_groups
from rsjax.io.model_file import load_model
from rsjax.io.settings import ReadSettings
from rsjax.model.curve import Curve
from rsjax.model.model import Model

# Capponi, Figueroa-López and Nisen, Table 1.
PAPER: dict[str, Any] = {
    "generator": [
        [-0.380313, 0.33687, 0.043443],
        [0.254397, -0.254397, 0.0],
        [0.208683, 0.000006, -0.208689],
    ],
    "hazard": [0.00741, 0.04261, 0.11137],
    "loss": [0.1, 0.4, 0.9],
}
PAPER_RATE = 0.03
PAPER_VOLATILITY = (0.05, 0.1, 0.2)

Conventions = dict[str, dict[str, str]]


def read_sets(
    path: Path, curve: Path | None, by: str | None, settings: ReadSettings
) -> tuple[Mapping[str, Quotes | None], list[Curve] | None, Conventions]:
    """Return the sets of quotes, the risk-free curve of each that has any, and the conventions."""
    sets = read_quote_groups(path, settings, by) if by else {"": quotes_of(path, settings)}
    filled = [quotes for quotes in sets.values() if quotes]
    if not by:
        filled[0].reading.warn()
    dates = [quotes.date for quotes in filled]
    used = {"quotes": filled[0].reading.conventions}
    if curve is None:
        return sets, None, used
    settings = beside_quotes(settings)
    if len(set(dates)) == 1:
        found = read_curve(curve, replace(settings, date=dates[0] or settings.date))
        return sets, [found.curve] * len(filled), used | {"curve": found.reading.conventions}
    batch, reading = read_curves(curve, settings, [*filter(None, dates)])
    pairs = zip(np.asarray(batch.times), np.asarray(batch.zero_rates), strict=True)
    return sets, [Curve(*pair) for pair in pairs], used | {"curve": reading.conventions}


def read_start(path: Path | None, on_curve: bool, kinds: Collection[str] = ()) -> Model:
    """Return the model from which the search starts."""
    if path is None:
        if not on_curve:
            warn(f"There is no --curve, so the risk-free rate starts at {PAPER_RATE:.0%}.")
        volatility = PAPER_VOLATILITY if any(map(is_option, kinds)) else None
        return Model(**PAPER, rate=0.0 if on_curve else PAPER_RATE, volatility=volatility)
    model = load_model(path)
    if on_curve:
        warn_of_rate(model, path)
    return model


def warn_of_rate(model: Model, path: Path) -> None:
    """Warn if a model that is about to be given a curve already has a whole short rate."""
    if model.curve is None and np.any(model.rate):
        warn(f"The rate in {path} is added to --curve. Set rate = 0 if the curve is all of it.")


def beside_quotes(settings: ReadSettings) -> ReadSettings:
    """Return the settings for --curve, to which --quote and --compounding do not apply."""
    return replace(settings, quote=None, compounding=None)
