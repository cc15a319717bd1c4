"""The keys of a model file, and how their values are written and read."""

import datetime
import re
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rsjax.errors import InputError, shown, suggestion, warn
from rsjax.io.tables.delimited import LEGACY_ENCODINGS, read_text
from rsjax.model.fields import FIELDS
from rsjax.model.model import PARTS, Model
from rsjax.model.regimes import as_current, is_certain, likeliest
from rsjax.text.dates import parse_date, parse_tenor
from rsjax.text.numbers import SCALES, parse_number

FORMAT = 3
MAX_MODEL_BYTES = 50_000_000
KEYS = ("format", "names", "regime", "probabilities", "date", *FIELDS, *PARTS, "pool", "fit")
CYCLE_KEYS = (*KEYS[:5], "ratings", "generators", "economy")

# The special spaces, curly quotes and minus sign of word processors, and their ASCII forms.
_TYPOGRAPHY = str.maketrans("\u00a0\u2009\u202f\u3000“”‘’−", "    \"\"''-")

Saved = TypeVar("Saved")


def read_document(path: str | Path, interpret: Callable[[dict[str, Any]], Saved]) -> Saved:
    """Parse a model file, check its format, and return what `interpret` makes of its keys."""
    text, encoding = read_text(path, limit=MAX_MODEL_BYTES)
    try:
        document = _parse(text)
        _check_format(document)
        found = interpret(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if encoding in LEGACY_ENCODINGS and not str(document).isascii():
        warn(f"{path} is not UTF-8, so it was read as {encoding}. Check the names in it.")
    return found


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
        if table and key in (*KEYS, *CYCLE_KEYS):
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


def read_names(document: dict[str, Any], key: str) -> list[str] | None:
    """Return a list of names, if the file has that key."""
    names = document.get(key)
    if names is not None and not isinstance(names, list):
        example = '["A", "BBB"]' if key == "ratings" else '["calm", "stressed"]'
        raise InputError(f"{key} is {shown(names)}. Give a list, such as {example}.")
    return names


def read_date(document: dict[str, Any]) -> datetime.date | None:
    """Return the file's date, if it has one."""
    date = parse_date(str(document["date"])) if "date" in document else None
    if "date" in document and date is None:
        raise InputError(f"date is {shown(document['date'])}. Write it as date = 2016-11-30.")
    return date


def regime_keys(regime: Any, model: Model) -> dict[str, Any]:
    """Return the key `regime`, and `probabilities` too if the regime is uncertain."""
    if regime is None:
        return {}
    whole = isinstance(regime, str) or np.ndim(regime)
    current = as_current(regime if whole else int(regime), model)
    if is_certain(current) or current.max() > 1 - 1e-9:
        return {"regime": likeliest(current)}
    return {"regime": likeliest(current), "probabilities": current.tolist()}


def read_current(document: dict[str, Any], model: Model) -> Any:
    """Return the current regime's probabilities, or else its number, or else None."""
    given = {
        key: as_current(document[key], model, key)
        for key in ("regime", "probabilities")
        if key in document
    }
    if len({likeliest(current) for current in given.values()}) > 1:
        raise InputError("regime is not the likeliest of the probabilities. Remove one of them.")
    return given.get("probabilities", given.get("regime"))


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML. If that fails, try again without Markdown fences and typographic characters."""
    text = re.sub(r"\r\n?", "\n", text)
    tidied = re.sub(r"(?m)^```\w* *$", "", text).translate(_TYPOGRAPHY)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(tidied)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}. A model file has lines like hazard = [0.01, 0.08]."
        ) from None


def _check_format(document: dict[str, Any]) -> None:
    version = document.get("format", FORMAT)
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"it has format {version}, which is newer than the format {FORMAT} that this version "
            "of rsjax reads. Upgrade rsjax."
        )
    if str(version) not in ("1", "1.0", "2", "2.0", "3", "3.0"):
        raise InputError(f"format is {shown(version)}. Write format = 1, 2 or 3.")
