"""A fitted model and its parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.model.coefficients import array_of, generator_knots, has_constant_generator
from rsjax.model.fields import FACTOR_FIELDS, PER_REGIME
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_matrix import with_diagonal
from rsjax.model.regimes import regime_names

MOST_PARAMETERS_SHOWN = 30


def describe_model(model: Model) -> dict[str, Any]:
    """Return a model's numbers for JSON. `generator` is today's, and `pieces` has them all."""
    if isinstance(model, Portfolio):
        return describe_model(model.model) | {"size": model.size, "shock": model.shock}
    matrices = with_diagonal(np.asarray(array_of(model, "generator")))
    described = {"names": regime_names(model), "generator": matrices}
    if not has_constant_generator(model):
        described["generator"] = matrices[0]
        described["pieces"] = {"times": generator_knots(model), "matrices": matrices}
    if model.hazard_profile is not None:
        described["hazard_profile"] = vars(model.hazard_profile)
    if model.rate_factor is not None:
        described |= {name: array_of(model, name) for name in FACTOR_FIELDS}
    return described | {name: getattr(model, name) for name in PER_REGIME}


def describe_parameters(names: Sequence[str], values: Any, errors: Any) -> list[dict[str, Any]]:
    """Return an object for each free parameter. A null error means that it is not determined."""
    return as_records({"name": names, "value": values, "standard_error": errors})


def regime_table(model: Model, *extra: tuple[str, Sequence[str]]) -> list[str]:
    """Return each regime's numbers."""
    hazard = np.asarray(model.hazard)
    loss = np.asarray(model.loss)
    optional = {
        name.title(): getattr(model, name) for name in PER_REGIME if name not in ("hazard", "loss")
    }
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
    title = "Risk-neutral generator, switches a year"
    names = regime_names(model)
    if has_constant_generator(model):
        return matrix_table(title, names, with_diagonal(np.asarray(model.generator)))
    matrices = np.asarray(array_of(model, "generator"))
    rates = [
        (f"{names[i]} to\n{names[j]}", fixed(matrices[:, i, j], 4))
        for i, j in np.ndindex(matrices.shape[1:])
        if i != j
    ]
    starts = fixed([0, *np.asarray(generator_knots(model))], 2)
    return layout.table(title, [("From\nyear", starts), *rates])


def shock_table(model: Model) -> list[str]:
    """Return a pool's shocks, if it has any."""
    shock = array_of(model, "shock")
    return [] if shock is None else matrix_table("Shocks at a switch", regime_names(model), shock)


def profile_table(model: Model) -> list[str]:
    """Return the hazard profile, with the hazard rates that it gives."""
    profile = model.hazard_profile
    if profile is None:
        return []
    factors = np.asarray(profile.values)
    by_regime = zip(regime_names(model), np.asarray(model.hazard), strict=True)
    return layout.table(
        "Hazard profile, and each regime's hazard under it",
        [
            ("From\nyear", fixed([0, *np.asarray(profile.times)], 2)),
            ("Factor", fixed(factors, 4)),
            *((f"{name}\n%", fixed(hazard * factors, 4, 100)) for name, hazard in by_regime),
        ],
    )


def parameter_table(
    names: Sequence[str], values: Any, errors: Any, before: Sequence[float] | None = None
) -> list[str]:
    """Return the free parameters and their standard errors, unless there are too many to read."""
    if not 0 < len(names) <= MOST_PARAMETERS_SHOWN:
        return []
    return layout.table(
        "Free parameters",
        [
            ("Parameter", Words(names)),
            ("Previous", fixed(before or (), 5)),
            ("Value", fixed(values, 5)),
            ("Standard error", [cell or "not determined" for cell in fixed(errors, 5)]),
        ],
    )
