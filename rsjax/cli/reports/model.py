"""A fitted model and its parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.model.coefficients import array_of, generator_knots, has_constant_generator
from rsjax.model.fields import FACTOR_FIELDS, PER_REGIME
from rsjax.model.ladder import ladder_rates
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_matrix import off_diagonal, with_diagonal
from rsjax.model.regimes import FEW_REGIMES, regime_names, regimes_shown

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
    """Return a number for each switch. Of many regimes, list only each one's largest two."""
    matrix = np.asarray(matrix)

    def cells(values: np.ndarray) -> list[str]:
        return [cell or "infinite" for cell in fixed(values, decimals)]

    if len(names) <= FEW_REGIMES:
        columns = [
            (f"to {name}", cells(rates)) for name, rates in zip(names, matrix.T, strict=True)
        ]
        return layout.table(title, [("From", Words(names)), *columns])
    rates = off_diagonal(matrix)
    largest = np.sort(np.argsort(-abs(rates), axis=1, kind="stable")[:, :2], axis=1)
    columns = []
    for targets in largest.T:
        values = rates[np.arange(len(names)), targets]
        shown = np.where(values != 0, [np.array(names)[targets], cells(values)], "")
        columns += [("To", Words(shown[0].tolist())), ("", shown[1].tolist())]
    if (np.count_nonzero(rates, axis=1) > 2).any():
        title += ": the largest two from each regime. --json has all"
    return layout.table(title, [("From", Words(names)), *columns])


def generator_table(model: Model) -> list[str]:
    """Return the risk-neutral generator: a matrix, or a row for each piece."""
    title = "Risk-neutral generator, switches a year"
    names = regime_names(model)
    if ladder := ladder_rates(model):
        return layout.paragraph(
            f"The risk-neutral chain is a ladder. {_describe_ladder(names, *ladder)}"
        )
    if has_constant_generator(model):
        return matrix_table(title, names, with_diagonal(np.asarray(model.generator)))
    matrices = np.asarray(array_of(model, "generator"))
    rates = [
        (f"{names[i]} to\n{names[j]}", fixed(matrices[:, i, j], 4))
        for i, j in np.ndindex(matrices.shape[1:])
        if i != j
    ]
    if len(names) > FEW_REGIMES:
        return matrix_table(f"{title}, until the first knot", names, matrices[0])
    starts = fixed([0, *np.asarray(generator_knots(model))], 2)
    return layout.table(title, [("From\nyear", starts), *rates])


def _describe_ladder(names: Sequence[str], up: float, down: float) -> str:
    top = len(names) - 1
    return (
        f"From rung k it goes up at {up:.4g} x ({top} - k) a year and down at {down:.4g} x k, so "
        f"it reverts to rung {top * up / (up + down):.1f} at {up + down:.2f} a year."
    )


def shock_table(model: Model) -> list[str]:
    """Return a pool's shocks, if it has any."""
    shock = array_of(model, "shock")
    return [] if shock is None else matrix_table("Shocks at a switch", regime_names(model), shock)


def profile_table(model: Model, current: int = 0) -> list[str]:
    """Return the hazard profile, with the hazard rates that it gives."""
    profile = model.hazard_profile
    if profile is None:
        return []
    factors = np.asarray(profile.values)
    names = regime_names(model)
    hazards = np.asarray(model.hazard)
    by_regime = [(names[regime], hazards[regime]) for regime in regimes_shown(len(names), current)]
    return layout.table(
        "Hazard profile, and the hazard under it by regime",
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
