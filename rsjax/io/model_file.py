"""Models as TOML: the `format`, then the arguments of `Model`, in decimals."""

import dataclasses
import datetime
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tomli_w

from rsjax.calibration.single_date.record import Record, SavedFit
from rsjax.checks import Numbers
from rsjax.cycle.migration import Migration
from rsjax.errors import InputError, shown
from rsjax.io.cycle_file import SavedCycle, cycle_text, is_cycle, read_cycle
from rsjax.io.fit_record import read_record, record_text
from rsjax.io.model_keys import (
    KEYS,
    arrays_as_toml,
    check_keys,
    read_current,
    read_date,
    read_document,
    read_names,
    read_numbers,
    regime_keys,
)
from rsjax.io.pool_table import lists_issuers, pool_text, read_pool
from rsjax.io.tables.writing import atomic_path
from rsjax.model.coefficients import array_of, has_constant_generator, is_smooth
from rsjax.model.fields import FIELDS, PER_REGIME
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.model import PARTS, Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.rate_factor import HullWhite
from rsjax.model.rate_matrix import with_diagonal

NEW_IN_FORMAT_2 = ("rate_factor", "hazard_profile", "probabilities", "pool", "fit")
"""A file with none of these keys is saved as format 1, so that earlier releases can open it."""

TABLES: dict[str, Any] = {"generator": PiecewiseGenerator, **PARTS}
"""The parts of a model that are TOML tables, whose keys are their classes' fields."""

MOST_AXES = {"generator": 2, "matrices": 3}


class Recorded(Protocol):
    """A fit, of one curve or of a whole market, as far as a model file holds it."""

    @property
    def model(self) -> Any: ...

    @property
    def regime(self) -> Any: ...

    def _record(self) -> Record: ...


def load_model(path: str | Path) -> Model:
    """Read the model in a TOML file, whose keys are the arguments of `Model`, in decimals.

    A file with a table [pool] gives a `Portfolio`, and one with an `economy` a `Migration`.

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
    return read_document(path, _interpret_any)


def load_ordinary(path: str | Path) -> SavedFit:
    """Return what `load_fit` does, but refuse a cycle, on which no claim is priced directly."""
    saved = load_fit(path)
    if isinstance(saved.model, Migration):
        raise InputError(
            f"{path} holds a cycle of ratings, and a model of the market is needed here. Give a "
            "file from rsjax calibrate. A cycle is for rsjax ecl, and for rsjax portfolio --cycle."
        )
    return saved


def save_model(
    path: str | Path,
    model: Model | Portfolio | Migration,
    *,
    regime: int | str | Numbers | None = None,
    date: datetime.date | None = None,
    fit: Recorded | None = None,
) -> None:
    """Write one model, pool or cycle as TOML, with any current regime and date that are given.

    If `fit` is given, the file records the fit's settings, and its regime is the default. Every
    digit is kept. If writing fails, any earlier file is left unchanged.

    Examples:
        >>> import rsjax as rs
        >>> rs.save_model("flat.toml", rs.Model([[0.0]], hazard=0.02, loss=0.6), regime=0)
        >>> rs.load_model("flat.toml").loss.tolist()
        [0.6]
    """
    if isinstance(model, Migration):
        if fit is not None:
            raise InputError("A cycle's file records no fit. Give regime=fit.filtered[-1] instead.")
        text = cycle_text(SavedCycle(model, regime, date))
    elif isinstance(model, Model | Portfolio):
        text = _model_text(model, regime, date, fit)
    else:
        raise InputError(f"model is {shown(model)}. Call save_model(path, model).")
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def _model_text(
    model: Model | Portfolio, regime: Any, date: datetime.date | None, fit: Recorded | None
) -> str:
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
        **regime_keys(fit.regime if fit is not None and regime is None else regime, model),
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
    return "\n".join(blocks)


def _interpret_any(document: dict[str, Any]) -> SavedFit:
    return SavedFit(*read_cycle(document)) if is_cycle(document) else _interpret(document)  # type: ignore[arg-type]


def _interpret(document: dict[str, Any]) -> SavedFit:
    """Check a parsed model file, and build what it holds."""
    check_keys(document, "", KEYS, required=["generator"])
    fields = {key: _field(key, document[key]) for key in (*FIELDS, *TABLES) if key in document}
    model = Model(**fields, names=read_names(document, "names"))
    model = read_pool(document["pool"], model) if "pool" in document else model
    record = read_record(document["fit"], model) if "fit" in document else None
    return SavedFit(model, read_current(document, model), read_date(document), record)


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
