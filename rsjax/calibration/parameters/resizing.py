"""A starting model with another number of regimes."""

from typing import Any

import numpy as np

from rsjax import checks
from rsjax.errors import InputError
from rsjax.model.fields import PER_REGIME
from rsjax.model.model import PARTS, Model
from rsjax.model.rate_matrix import with_diagonal

EXIT_RATE = 0.3
MOST_REGIMES = 30


def with_regimes(model: Model, regimes: int) -> Model:
    """Return a model whose regimes span the same values, and switch evenly among themselves."""
    if checks.check_count("regimes", regimes) > MOST_REGIMES:
        raise InputError(f"regimes is {regimes}. Give at most {MOST_REGIMES}.")
    if regimes == model.regimes:
        return model
    old = np.linspace(0, 1, model.regimes)
    new = np.linspace(0, 1, regimes)
    fields: dict[str, Any] = {
        field: np.apply_along_axis(lambda row: np.interp(new, old, row), -1, np.asarray(values))
        for field in PER_REGIME
        if (values := getattr(model, field)) is not None
    }
    rates = np.full((regimes, regimes), EXIT_RATE / max(regimes - 1, 1))
    return Model(with_diagonal(rates), **fields, **{name: getattr(model, name) for name in PARTS})
