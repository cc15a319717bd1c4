"""The table `[fit]` of a model file: how the model was fitted."""

import math
from typing import Any

import tomli_w

from rsjax.calibration.parameters.free import resolve
from rsjax.calibration.single_date.record import Record, Request
from rsjax.errors import InputError, check_choice, shown, suggestion
from rsjax.model.model import Model
from rsjax.model.regimes import as_probabilities

KINDS: dict[str, Any] = {
    "free": [str],
    "exact": str,
    "robust_bp": float,
    "bid_ask": bool,
    "shared": [str],
    "group": str,
    "by": str,
    "prior_strength": float,
    "prior": [float],
    "holds_jumps": bool,
    "noise_bp": float,
    "rank": int,
    "parameters": int,
    "probabilities": [float],
    "bounds": dict,
}
"""What each key holds. A list stands for a list of those."""


def record_text(record: Record) -> str:
    """Return the table as TOML."""
    entries = record._asdict() | record.request._asdict()
    entries["bounds"] = record.request.limits
    kept = ("free", "exact", "prior_strength", "rank", "parameters")
    return tomli_w.dumps(
        {"fit": {key: entries[key] for key in KINDS if entries[key] or key in kept}}
    )


def read_record(table: Any, model: Model) -> Record:
    """Check the table. Only `free` must be in it."""
    if not isinstance(table, dict) or "free" not in table:
        raise InputError('[fit] must say what was free, as in free = ["generator"], or be removed.')
    for key, entry in table.items():
        if key not in KINDS:
            raise InputError(
                f"unknown key {shown(key)} in [fit].{suggestion(key, KINDS)} The keys are "
                f"{', '.join(KINDS)}, and the model's own go above it."
            )
        if not _is_of(entry, KINDS[key]):
            raise InputError(f"{key} in [fit] is {shown(entry)}. Mend it, or remove the table.")
    bounds = table.get("bounds", {})
    check_choice("exact in [fit]", table.get("exact", "none"), ("none", "generator", "hazard"))
    # A fit of the issuers' profiles frees no field of the model.
    fields = [name for name in table["free"] if name != "profile"]
    count = len(resolve(model, fields, bounds, or_nothing=True)[1].entries)
    if fields == table["free"] and len(table.get("prior", ())) not in (0, count):
        raise InputError(
            f"prior in [fit] must have {count} values, one a free parameter. Remove it."
        )
    request = Request(
        tuple(table["free"]),
        tuple((name, float(low), float(high)) for name, (low, high) in bounds.items()),
        table.get("exact", "none"),
        table.get("robust_bp"),
        table.get("bid_ask", False),
        tuple(table.get("shared", ())),
        table.get("holds_jumps", False),
        table.get("group", ""),
        table.get("by", ""),
    )
    even = [1 / model.regimes] * model.regimes
    probabilities = as_probabilities(table.get("probabilities", even), model, "[fit] probabilities")
    return Record(
        request,
        float(table.get("prior_strength", 0.0)),
        tuple(map(float, table.get("prior", ()))),
        float(table.get("noise_bp", math.nan)),
        table.get("rank", 0),
        table.get("parameters", count),
        tuple(probabilities.tolist()),
    )


def _is_of(entry: Any, kind: Any) -> bool:
    if isinstance(kind, list):
        return isinstance(entry, list) and all(
            _is_number(x) if kind == [float] else _is_of(x, *kind) for x in entry
        )
    if kind is dict:
        pairs: Any = entry.values() if isinstance(entry, dict) else [None]
        return all(_is_of(pair, [float]) and len(pair) == 2 for pair in pairs)
    if kind in (int, float):
        return type(entry) in (int, kind) and 0 <= entry < math.inf
    return type(entry) is kind


def _is_number(entry: Any) -> bool:
    return type(entry) in (int, float) and not math.isnan(entry)
