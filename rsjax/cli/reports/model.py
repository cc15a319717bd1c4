"""A fitted model and its parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.inputs import regime_names
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.model import RANGES, Model
from rsjax.model.rate_matrix import with_diagonal

MOST_PARAMETERS_SHOWN = 30


def describe_model(model: Model) -> dict[str, Any]:
    """Return a model's numbers for JSON. `generator` is today's, and `pieces` has them all."""
    generator, pieces = model.generator, {}
    if isinstance(generator, PiecewiseGenerator):
        matrices = with_diagonal(np.asarray(generator.matrices))
        pieces["pieces"] = {"times": generator.times, "matrices": matrices}
    return {
        "names": regime_names(model),
        "generator": matrices[0] if pieces else with_diagonal(np.asarray(generator)),
        **pieces,
        **{field: getattr(model, field) for field in RANGES},
    }


def describe_parameters(names: Sequence[str], values: Any, errors: Any) -> list[dict[str, Any]]:
    """Return an object for each free parameter. A null error means that it is not determined."""
    return as_records({"name": names, "value": values, "standard_error": errors})


def regime_table(model: Model, *extra: tuple[str, Sequence[str]]) -> list[str]:
    """Return each regime's numbers."""
    hazard, loss = np.asarray(model.hazard), np.asarray(model.loss)
    optional = {"Rate": model.rate, "Volatility": model.volatility, "Dividend": model.dividend}
    return layout.table(
        "Regimes",
        [
            ("Regime", Words(regime_names(model))),
            ("Hazard\n%", fixed(hazard, 3, 100)),
            ("Loss\n%", fixed(loss, 1, 100)),
            ("Hazard x\nloss, bp", fixed(hazard * loss, 1, 1e4)),
            *(
                (f"{name}\n%", fixed(np.asarray(values), 3, 100))
                for name, values in optional.items()
                if values is not None and np.asarray(values).any()
            ),
            *extra,
        ],
    )


def matrix_table(title: str, names: Sequence[str], matrix: Any, decimals: int = 4) -> list[str]:
    """Return a number for each switch from one regime to another."""
    columns = zip(names, np.asarray(matrix).T, strict=True)
    cells = [
        (f"to {name}", [c or "infinite" for c in fixed(column, decimals)])
        for name, column in columns
    ]
    return layout.table(title, [("From", Words(names)), *cells])


def generator_table(model: Model) -> list[str]:
    """Return the risk-neutral generator: a matrix, or a row for each piece."""
    title, names = "Risk-neutral generator, switches a year", regime_names(model)
    if not isinstance(model.generator, PiecewiseGenerator):
        return matrix_table(title, names, with_diagonal(np.asarray(model.generator)))
    matrices = np.asarray(model.generator.matrices)
    rates = [
        (f"{names[i]} to\n{names[j]}", fixed(matrices[:, i, j], 4))
        for i, j in np.ndindex(matrices.shape[1:])
        if i != j
    ]
    starts = fixed([0, *np.asarray(model.generator.times)], 2)
    return layout.table(title, [("From\nyear", starts), *rates])


def parameter_table(names: Sequence[str], values: Any, errors: Any) -> list[str]:
    """Return the free parameters and their standard errors, unless there are too many to read."""
    if len(names) > MOST_PARAMETERS_SHOWN:
        return []
    return layout.table(
        "Free parameters",
        [
            ("Parameter", Words(names)),
            ("Value", fixed(values, 5)),
            ("Standard error", [cell or "not determined" for cell in fixed(errors, 5)]),
        ],
    )
