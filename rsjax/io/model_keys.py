"""The keys of a model file, and how their numbers are written and read."""

from collections.abc import Collection
from typing import Any

import numpy as np

from rsjax.errors import InputError, shown, suggestion
from rsjax.model.fields import FIELDS
from rsjax.model.model import PARTS
from rsjax.text.dates import parse_tenor
from rsjax.text.numbers import SCALES, parse_number

KEYS = ("format", "names", "regime", "probabilities", "date", *FIELDS, *PARTS, "pool", "fit")


def arrays_as_toml(fields: dict[str, Any]) -> str:
    """Write arrays with one row on each line, which TOML libraries do not do."""

    def show(values: np.ndarray, indent: str) -> str:
        if values.ndim <= 1:
            return repr((values + 0.0).tolist())  # Adding 0 turns -0.0 into 0.0.
        rows = "".join(f"{indent}    {show(row, indent + '    ')},\n" for row in values)
        return f"[\n{rows}{indent}]"

    arrays = {key: np.asarray(value) for key, value in fields.items() if value is not None}
    for key, values in arrays.items():
        if not np.isfinite(values).all():
            raise InputError(f"The model's {key} is not finite, so it was not saved.")
    return "".join(f"{key} = {show(values, '')}\n" for key, values in arrays.items())


def read_numbers(key: str, entry: Any, depth: int) -> Any:
    """Return numbers nested at most `depth` deep. Text such as "3%", "25bp" or "6M" is read."""
    if isinstance(entry, list):
        if depth == 0:
            raise InputError(f"{key} has too many brackets. A file holds one model, not a batch.")
        return [read_numbers(key, item, depth - 1) for item in entry]
    if type(entry) is float:
        return entry
    number = parse_number(str(entry))
    if number and (number[1] is None or number[1] in SCALES):
        # Dividing by 100 rounds correctly, where multiplying by 0.01 may not.
        return number[0] / round(1 / SCALES[number[1] or "decimal"])
    if key.endswith("times") and (years := parse_tenor(str(entry))) is not None:
        return years
    raise InputError(f"{key} holds {shown(entry)}, which is not a number.")


def check_keys(
    entry: dict[str, Any], table: str, known: Collection[str], required: Collection[str]
) -> None:
    place = f" in [{table}]" if table else ""
    for key in entry:
        if key in known:
            continue
        if table and key in KEYS:
            raise InputError(
                f"{key} is below [{table}], so it is read as part of it. Move it above."
            )
        raise InputError(
            f"unknown key {shown(key)}{place}.{suggestion(key, known)} "
            f"The keys are {', '.join(known)}."
        )
    for key in required:
        if key not in entry:
            raise InputError(f"the key {key!r} is missing{place}. Add it.")
