"""Models as TOML: the `format`, then the arguments of `Model`, in decimals."""

import dataclasses
import datetime
import re
import tomllib
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tomli_w

from rsjax.calibration.single_date.record import Record, SavedFit
from rsjax.checks import Numbers
from rsjax.errors import InputError, shown, warn
from rsjax.io.fit_record import read_record, record_text
from rsjax.io.model_keys import KEYS, arrays_as_toml, check_keys, read_numbers
from rsjax.io.pool_table import lists_issuers, pool_text, read_pool
from rsjax.io.tables.delimited import LEGACY_ENCODINGS, read_text
from rsjax.io.tables.writing import atomic_path
from rsjax.model.coefficients import array_of, has_constant_generator, is_smooth
from rsjax.model.fields import FIELDS, PER_REGIME
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.model import PARTS, Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_factor import HullWhite
from rsjax.model.rate_matrix import with_diagonal
from rsjax.model.regimes import as_current, is_certain, likeliest, regime_names
from rsjax.text.dates import parse_date

FORMAT = 3
NEW_IN_FORMAT_2 = ("rate_factor", "hazard_profile", "probabilities", "pool", "fit")
"""A file with none of these keys is saved as format 1, so that earlier releases can open it."""

MAX_MODEL_BYTES = 50_000_000
TABLES: dict[str, Any] = {"generator": PiecewiseGenerator, **PARTS}
"""The parts of a model that are TOML tables, whose keys are their classes' fields."""

MOST_AXES = {"generator": 2, "matrices": 3}

# The special spaces, curly quotes and minus sign of word processors, and their ASCII forms.
_TYPOGRAPHY = str.maketrans("\u00a0\u2009\u202f\u3000“”‘’−", "    \"\"''-")


class Recorded(Protocol):
    """A fit, of one curve or of a whole market, as far as a model file holds it."""

    @property
    def model(self) -> Any: ...

    @property
    def regime(self) -> Any: ...

    def _record(self) -> Record: ...


def load_model(path: str | Path) -> Model:
    """Read the model in a TOML file, whose keys are the arguments of `Model`, in decimals.

    A file with a table [pool] gives a `Portfolio`.

    Examples:
        >>> import pathlib
        >>> import rsjax as rs
        >>> _ = pathlib.Path("flat.toml").write_text('generator = [[0.0]]\\nhazard = "200bp"')
        >>> rs.load_model("flat.toml").hazard.tolist()
        [0.02]
    """
    return load_fit(path).model


def load_fit(path: str | Path) -> SavedFit:
    """Read everything in a model file. The result can be passed to `calibrate` as `previous`.

    Returns:
        Its `model`, its current `regime` (a number, or probabilities) and `date`, and the `record`
        of its fit. Each of the last three is None if the file lacks it.

    Examples:
        >>> import rsjax as rs
        >>> rs.save_model("flat.toml", rs.Model([[0.0]], hazard=0.02), regime=0)
        >>> saved = rs.load_fit("flat.toml")
        >>> saved.regime, saved.record
        (0, None)
    """
    text, encoding = read_text(path, limit=MAX_MODEL_BYTES)
    try:
        found = _interpret(_parse(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    names = [*regime_names(found.model), *(found.model.names or ())]
    if encoding in LEGACY_ENCODINGS and not "".join(names).isascii():
        warn(f"{path} is not UTF-8, so it was read as {encoding}. Check the names in it.")
    return found


def save_model(
    path: str | Path,
    model: Model | Portfolio,
    *,
    regime: int | str | Numbers | None = None,
    date: datetime.date | None = None,
    fit: Recorded | None = None,
) -> None:
    """Write one model or pool as TOML, with its current regime and its date, if they are given.

    If `fit` is given, the file records the fit's settings, and its regime is the default. Every
    digit is kept. If writing fails, any earlier file is left unchanged.

    Examples:
        >>> import rsjax as rs
        >>> rs.save_model("flat.toml", rs.Model([[0.0]], hazard=0.02, loss=0.6), regime=0)
        >>> rs.load_model("flat.toml").loss.tolist()
        [0.6]
    """
    if not isinstance(model, Model | Portfolio):
        raise InputError(f"model is {shown(model)}. Call save_model(path, model).")
    pool = model if isinstance(model, Portfolio) else None
    model = market_of(model)
    if model.batch_shape:
        raise InputError(f"A file holds one model, not a batch of shape {model.batch_shape}.")
    if is_smooth(model):
        raise InputError(
            "A SmoothGenerator is a function, which a file cannot hold. Save a PiecewiseGenerator "
            "made from its values."
        )
    if fit is not None and (not hasattr(fit, "_record") or fit.model.batch_shape):
        raise InputError(f"fit is {shown(fit)}. Give one curve's Fit, as fit[index] is.")
    plain_keys = {
        "names": model.names,
        **_regime_keys(fit.regime if fit is not None and regime is None else regime, model),
        "date": date,
    }
    plain_keys = {key: value for key, value in plain_keys.items() if value is not None}
    contents = {**vars(model), **plain_keys, "pool": pool, "fit": fit}
    version = 2 if any(contents.get(key) is not None for key in NEW_IN_FORMAT_2) else 1
    if pool is not None and lists_issuers(pool):
        version = 3
    blocks = [tomli_w.dumps({"format": version} | plain_keys)]
    blocks.append(arrays_as_toml({key: getattr(model, key) for key in PER_REGIME}))
    matrices = with_diagonal(np.asarray(array_of(model, "generator")))
    if has_constant_generator(model):
        blocks.append(arrays_as_toml({"generator": matrices}))
    for name, kind in TABLES.items():
        if isinstance(part := getattr(model, name), kind):
            arrays = {key: getattr(part, key) for key in _keys(kind)}
            if name == "generator":
                arrays["matrices"] = matrices
            blocks.append(f"[{name}]\n{arrays_as_toml(arrays)}")
    if fit is not None:
        blocks.append(record_text(fit._record()))
    if pool is not None:
        blocks.append(pool_text(pool))
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(blocks), encoding="utf-8", newline="\n")


def _regime_keys(regime: Any, model: Model) -> dict[str, Any]:
    """Return the key `regime`, and `probabilities` too if the regime is uncertain."""
    if regime is None:
        return {}
    whole = isinstance(regime, str) or np.ndim(regime)
    current = as_current(regime if whole else int(regime), model)
    if is_certain(current) or current.max() > 1 - 1e-9:
        return {"regime": likeliest(current)}
    return {"regime": likeliest(current), "probabilities": current.tolist()}


def _read_regime(document: dict[str, Any], model: Model) -> Any:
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


def _interpret(document: dict[str, Any]) -> SavedFit:
    """Check a parsed model file, and build what it holds."""
    version = document.get("format", FORMAT)
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"it has format {version}, which is newer than the format {FORMAT} that this version "
            "of rsjax reads. Upgrade rsjax."
        )
    if str(version) not in ("1", "1.0", "2", "2.0", "3", "3.0"):
        raise InputError(f"format is {shown(version)}. Write format = 1, 2 or 3.")
    check_keys(document, "", KEYS, required=["generator"])
    names = document.get("names")
    if names is not None and not isinstance(names, list):
        raise InputError(f'names is {shown(names)}. Give a list, such as ["calm", "stressed"].')
    fields = {key: _field(key, document[key]) for key in (*FIELDS, *TABLES) if key in document}
    model = Model(**fields, names=names)
    model = read_pool(document["pool"], model) if "pool" in document else model
    date = parse_date(str(document["date"])) if "date" in document else None
    if "date" in document and date is None:
        raise InputError(f"date is {shown(document['date'])}. Write it as date = 2016-11-30.")
    record = read_record(document["fit"], model) if "fit" in document else None
    return SavedFit(model, _read_regime(document, model), date, record)


def _field(name: str, entry: Any) -> Any:
    """Return an argument of `Model`."""
    if name in FIELDS and not (name in TABLES and isinstance(entry, dict)):
        return read_numbers(name, entry, MOST_AXES.get(name, 1))
    keys = _keys(TABLES[name])
    if not isinstance(entry, dict):
        raise InputError(
            f"{name} is {shown(entry)}. Give a table [{name}] with {' and '.join(keys)}."
        )
    check_keys(entry, name, keys, required=keys)
    depths = dict.fromkeys(keys, 0 if TABLES[name] is HullWhite else 1) | MOST_AXES
    return TABLES[name](*(read_numbers(key, entry[key], depths[key]) for key in keys))


def _keys(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]
