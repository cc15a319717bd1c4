"""Cycles as TOML: the `format`, then the arguments of `Migration`, as rates a year."""

import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from rsjax.checks import Values
from rsjax.cycle.migration import Migration, economy_of, rating_rates
from rsjax.errors import InputError
from rsjax.io.model_keys import (
    CYCLE_KEYS,
    arrays_as_toml,
    check_keys,
    read_current,
    read_date,
    read_document,
    read_names,
    read_numbers,
    regime_keys,
)
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.rate_matrix import with_diagonal

FORMAT = 3
"""The first format that holds a cycle."""

PIECEWISE_KEYS = {"times": 1, "matrices": 3}
"""The keys of the table [economy], with how deep their numbers are nested."""

GENERATORS_COMMENT = """\
# For each regime, the rates a year from each rating (row) to each (column), with default last.
"""
ECONOMY_COMMENT = """\
# The rates a year from each regime (row) to each (column). In a stress test they change with time.
# Then the economy is a table [economy], at the end of the file, with the times of the changes and
# one matrix more than those. A row of zeros holds the economy in that regime. To start there, set
# regime above, and remove any probabilities.
"""


class SavedCycle(NamedTuple):
    """What a cycle's file holds. Today's `regime` is a number, or probabilities, or None."""

    model: Migration
    regime: int | Values | None
    date: datetime.date | None


def load_cycle(path: str | Path) -> SavedCycle:
    """Read a cycle's file, and refuse any other model file."""
    return read_document(path, read_cycle)


def is_cycle(document: dict[str, Any]) -> bool:
    """Tell whether a parsed model file is meant for a cycle."""
    return "economy" in document or ("generators" in document and "generator" not in document)


def read_cycle(document: dict[str, Any]) -> SavedCycle:
    """Check a parsed file, and build the cycle that it holds."""
    if not is_cycle(document):
        raise InputError(
            "it holds no cycle of ratings, which has the keys economy and generators. Make one "
            "with rsjax cycle DEFAULTS --out cycle.toml, or save a Migration with save_model."
        )
    economy = _economy(document["economy"]) if "economy" in document else None
    check_keys(document, "", CYCLE_KEYS, required=["economy", "generators"])
    generators = read_numbers("generators", document["generators"], 3)
    names = (read_names(document, key) for key in ("ratings", "names"))
    cycle = Migration(economy, generators, *names)  # type: ignore[arg-type]
    return SavedCycle(cycle, read_current(document, economy_of(cycle)), read_date(document))


def cycle_text(saved: SavedCycle) -> str:
    """Return a cycle's file. The economy is last, so that a table can take its place."""
    cycle = saved.model
    chain = economy_of(cycle)
    keys: dict[str, Any] = {"format": FORMAT, "names": cycle.names, "ratings": cycle.ratings}
    keys |= regime_keys(saved.regime, chain) | {"date": saved.date}
    if isinstance(chain.generator, PiecewiseGenerator):
        pieces = {key: getattr(chain.generator, key) for key in PIECEWISE_KEYS}
        economy = f"[economy]\n{arrays_as_toml(pieces)}"
    else:
        economy = arrays_as_toml({"economy": chain.generator})
    generators = with_diagonal(np.asarray(rating_rates(cycle)))
    blocks = [
        tomli_w.dumps({key: value for key, value in keys.items() if value is not None}),
        GENERATORS_COMMENT + arrays_as_toml({"generators": generators}),
        ECONOMY_COMMENT + economy,
    ]
    return "\n".join(blocks)


def _economy(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return read_numbers("economy", entry, 2)
    check_keys(entry, "economy", PIECEWISE_KEYS, required=PIECEWISE_KEYS)
    pieces = (read_numbers(key, entry[key], depth) for key, depth in PIECEWISE_KEYS.items())
    return PiecewiseGenerator(*pieces)
