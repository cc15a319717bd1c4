"""The table `[pool]` of a model file: the arguments of `Portfolio`.

Format 2 has an array for each argument. Format 3 has a table `[[pool.issuers]]` for each issuer,
which can also hold its hazard profile and its groups.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import orjson
import tomli_w

from rsjax.errors import InputError, shown
from rsjax.io.model_keys import arrays_as_toml, check_keys, read_numbers
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.profile import Profile, stack_profiles

POOL_ARRAYS = {"scale": 1, "notional": 1, "hazard": 2, "loss": 2, "shock": 2}
POOL_ARRAYS |= {"lost": 0, "recovered": 0, "profile_times": 1}
"""The numbers that [pool] may hold, with the most axes of each."""

ISSUER_ARRAYS = {"scale": 0, "notional": 0, "hazard": 1, "loss": 1}
ISSUER_ARRAYS |= {"profile_times": 1, "profile": 1}
"""The same for [[pool.issuers]]."""


def lists_issuers(pool: Portfolio) -> bool:
    """Tell whether a pool needs a table for each issuer, and so format 3."""
    return pool.profile is not None or bool(pool.groups)


def pool_text(pool: Portfolio) -> str:
    """Return the table as TOML, with those of its issuers if it needs them."""
    arrays: dict[str, Any] = {key: getattr(pool, key, None) for key in POOL_ARRAYS}
    arrays |= {key: arrays[key][0] for key in ("scale", "notional") if len(arrays[key]) == 1}
    if not lists_issuers(pool):
        plain_keys = {"size": pool.size} | ({"names": pool.names} if pool.names else {})
        return f"[pool]\n{tomli_w.dumps(plain_keys)}{arrays_as_toml(arrays)}"
    if pool.profile is not None:
        times = np.asarray(pool.profile.times)
        arrays["profile_times"] = times[0] if (times == times[0]).all() else times
        arrays["profile"] = pool.profile.values
    own = {
        key: np.asarray(arrays.pop(key))
        for key, rank in ISSUER_ARRAYS.items()
        if key in arrays and np.ndim(arrays[key]) > rank
    }
    tables = [f"[pool]\n{arrays_as_toml(arrays)}"]
    for number in range(pool.size):
        lines = ["[[pool.issuers]]\n"]
        if pool.names:
            lines.append(f"name = {_string(pool.names[number])}\n")
        if pool.groups:
            labels = (f"{_string(key)} = {_string(cells[number])}" for key, cells in pool.groups)
            lines.append(f"groups = {{ {', '.join(labels)} }}\n")
        lines.append(arrays_as_toml({key: values[number] for key, values in own.items()}))
        tables.append("".join(lines))
    return "\n".join(tables)


def read_pool(table: Any, model: Model) -> Any:
    """Check the table, and return the `Portfolio` on this model."""
    if not isinstance(table, dict):
        raise InputError(f"pool is {shown(table)}. Give a table [pool] with size and shock.")
    check_keys(table, "pool", ("size", "names", *POOL_ARRAYS, "issuers"), required=())
    if not isinstance(table.get("names", []), list):
        raise InputError("names in [pool] is not a list. Give a name for each issuer.")
    arguments = table | {
        key: read_numbers(key, table[key], rank)
        for key, rank in POOL_ARRAYS.items()
        if key in table
    }
    times = arguments.pop("profile_times", None)
    own = _read_issuers(arguments.pop("issuers"), model, times) if "issuers" in table else {}
    if times is not None and "profile" not in own:
        raise InputError("[pool] has profile_times, and no issuer has a profile. Remove it.")
    arguments = {"size": len(table["issuers"])} | arguments if "issuers" in table else arguments
    for key in own.keys() & arguments.keys():
        # One number in [pool] serves the issuers that have none of their own.
        if key not in ("scale", "notional") or np.ndim(arguments[key]):
            raise InputError(f"{key} is in both [pool] and [[pool.issuers]]. Remove one.")
    for key in {"scale", "notional"} & own.keys():
        own[key] = [arguments.get(key, 1.0) if value is None else value for value in own[key]]
    return Portfolio(model, **arguments | own)


def _read_issuers(tables: Any, model: Model, times: Any) -> dict[str, Any]:
    """Return arguments of `Portfolio`. A missing hazard, loss or profile is the model's."""
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("issuers in [pool] is not a list of tables. Head each [[pool.issuers]].")
    columns: dict[str, list[Any]] = defaultdict(lambda: [None] * len(tables))
    for number, table in enumerate(tables):
        try:
            for key, value in _read_issuer(table, model, times).items():
                columns[key][number] = value
        except InputError as error:
            raise InputError(f"issuer {shown(table.get('name', number))}: {error}") from None
    arguments: dict[str, Any] = dict(columns)
    if "name" in columns:
        if None in (names := arguments.pop("name")):
            raise InputError(f"issuer {names.index(None)} has no name, and others have. Add one.")
        arguments["names"] = names
    if "groups" in columns:
        rows = [labels or {} for labels in columns["groups"]]
        headings = dict.fromkeys(heading for labels in rows for heading in labels)
        arguments["groups"] = {key: [labels.get(key, "") for labels in rows] for key in headings}
    for key in {"hazard", "loss"} & columns.keys():
        rates = [getattr(model, key) if row is None else row for row in columns[key]]
        arguments[key] = np.stack(np.broadcast_arrays(*rates))
    if "profile" in columns:
        arguments["profile"] = _stacked(columns["profile"], model.hazard_profile)
    return arguments


def _read_issuer(table: dict[str, Any], model: Model, times: Any) -> dict[str, Any]:
    check_keys(table, "[pool.issuers]", ("name", "groups", *ISSUER_ARRAYS), required=())
    groups = table.get("groups", {})
    texts = [table.get("name", ""), *groups.values()] if isinstance(groups, dict) else [None]
    if not all(isinstance(text, str) for text in texts):
        raise InputError('write its labels as name = "Oak" and groups = { sector = "Energy" }.')
    found = dict(table)
    for key in table.keys() & ISSUER_ARRAYS.keys():
        values = np.array(
            read_numbers(key, table[key], ISSUER_ARRAYS[key]), ndmin=ISSUER_ARRAYS[key]
        )
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"{key} is {shown(table[key])}. Give finite numbers of 0 or more.")
        if key in ("hazard", "loss") and len(values) not in (1, model.regimes):
            raise InputError(f"{key} has {len(values)} numbers. Give 1, or one for each regime.")
        found[key] = values
    knots = np.array(found.pop("profile_times", [] if times is None else times), ndmin=1)
    if "profile" in table or "profile_times" in table:
        if len(found.get("profile", ())) != len(knots) + 1:
            raise InputError(f"profile needs {len(knots) + 1} values: one more than profile_times.")
        found["profile"] = (knots, found["profile"])
    return found


def _stacked(profiles: list[Any], common: Profile | None) -> Profile:
    """Join pairs of times and values. An issuer with none takes the common profile."""
    flat = (np.zeros(0), np.ones(1))
    default = flat if common is None else (np.asarray(common.times), np.asarray(common.values))
    return stack_profiles([profile or default for profile in profiles])


def _string(text: str) -> str:
    """Quote text on one line. A JSON string is a TOML one, but for the character DEL."""
    return orjson.dumps(text).decode().replace("\x7f", "\\u007f")
