"""What `calibrate` and `panel` make of the flags that they share."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import rsjax as rs
from rsjax.calibration.market.calibrate import PROFILE
from rsjax.calibration.parameters.free import split_names
from rsjax.calibration.single_date.problem import Settings
from rsjax.calibration.single_date.record import Request, SavedFit
from rsjax.cli import flags
from rsjax.cli.console import Report, printable
from rsjax.errors import InputError, warn
from rsjax.io.model_file import load_ordinary
from rsjax.text.numbers import SCALES, parse_number


def search_options(
    free: str,
    fix: Sequence[str],
    bound: Sequence[str],
    starts: int | None,
    steps: int | None,
    seed: int,
) -> dict[str, Any]:
    """Return the library's arguments for the flags that `calibrate` and `panel` share."""
    bounds = dict(_limits("--bound", entry, "NAME=LOW:HIGH, as in hazard=0:0.5") for entry in bound)
    bounds |= dict(_limits("--fix", entry, "NAME=VALUE, as in loss=0.6") for entry in fix)
    given = {k: v for k, v in {"starts": starts, "steps": steps, "seed": seed}.items() if v}
    search = {"search": rs.Search(**given)} if given else {}
    return {"free": free.lower(), "bounds": bounds, **search}


def read_previous(path: Path, on_curve: bool) -> SavedFit:
    """Read the fit to start from, and warn of what it cannot supply."""
    earlier = load_ordinary(path)
    if earlier.record is None and not flags.is_typed("free"):
        warn(f"{path} does not record its fit, so only the generator is free. Pass its --free.")
    if earlier.model.curve is not None and not on_curve:
        warn(f"There is no --curve, so that of {path} is used again.")
    return earlier


def is_of_market(free: str, request: Request) -> bool:
    """Tell whether the issuers' profiles are free, and refuse flags that do not go with that."""
    names = split_names(free.lower()) if flags.is_typed("free") else request.free
    as_market = PROFILE in map(str.strip, names)
    others = (
        ("issuers", "size") if as_market else ("group", "out_quotes", "out_issuers", "out_groups")
    )
    if typed := [f"--{name.replace('_', '-')}" for name in others if flags.is_typed(name)]:
        place = "with" if as_market else "without"
        raise InputError(f"{typed[0]} has no effect {place} --free profile. Leave it out.")
    if not as_market and flags.is_typed("by") and flags.is_typed("plot"):
        raise InputError("--plot draws one fit. Replace --by with --date or --where to choose it.")
    return as_market


def as_recorded(settings: Settings, request: Request) -> Settings:
    """Return the settings, with an earlier fit's where no flag gives others."""
    return dataclasses.replace(
        settings,
        free=settings.free if flags.is_typed("free") else ",".join(request.free) or "none",
        bounds={**request.limits, **(settings.bounds or {})},
        exact=settings.exact or request.exact,
        robust_bp=settings.robust_bp or request.robust_bp,
    )


def describe_search(start: Path | None, free: str) -> dict[str, str]:
    """Return the conventions of a search."""
    return {
        "start": printable(str(start or "the paper's three regimes")),
        "free": free,
        "errors": "model less market, in continuous yield, par spread or volatility",
    }


def watcher(report: Report, done: int, count: int) -> Callable[[float, float], None]:
    """Return the progress callback for one of `count` searches."""
    return lambda part, rmse_bp: report(f"Fitting, RMSE {rmse_bp:.2f} bp", done + part, count)


def _limits(flag: str, entry: str, form: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, text = entry.partition("=")
    limits = [
        _limit(part) for part in (text.split(":") if flag == "--bound" else [text or "?"] * 2)
    ]
    if len(limits) != 2 or any(limit is not None and math.isnan(limit) for limit in limits):
        raise InputError(f'{flag} is "{entry}". Write {form}.')
    return name.strip().lower(), (limits[0], limits[1])


def _limit(text: str) -> float | None:
    """Read a decimal, or a number with % or bp. No text is no limit, and other text is NaN."""
    value, unit = parse_number(text.strip()) or (math.nan, None)
    return value * SCALES.get(unit or "decimal", math.nan) if text.strip() else None
