"""The columns of a table of scenarios' prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsjax.scenarios.parts import Part

OWN_COLUMNS = ("row", "scenario", "value", "error")


def column_names(ids: Sequence[str], others: Sequence[str] = OWN_COLUMNS) -> list[str]:
    """Name a column after each instrument, adding " #N" to a name that is already taken."""
    taken = set(others)
    names = []
    for position, name in enumerate(ids, 1):
        while name in taken:
            name = f"{name} #{position}"
        taken.add(name)
        names.append(name)
    return names


def result_columns(part: Part, names: Sequence[str]) -> dict[str, Any]:
    """Return each scenario's number, its identifier if any, its values, and its error."""
    errors: list[str | None] = [None] * len(part.rows)
    for fault in part.faults:
        errors[fault.row - part.rows.start] = fault.reason
    columns: dict[str, Any] = {"row": np.arange(part.rows.start, part.rows.stop)}
    if part.ids is not None:
        columns["scenario"] = part.ids
    return columns | dict(zip(names, part.values.T, strict=True)) | {"error": errors}
