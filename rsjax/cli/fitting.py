"""From a calibration's files and flags to the library's call, and back to the tables' order."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import rsjax as rs
from rsjax.cli.console import Report, printable, progress
from rsjax.cli.inputs import beside_quotes, is_option
from rsjax.errors import InputError, warn
from rsjax.market.curves import read_curve
from rsjax.market.history import read_curves
from rsjax.market.numbers import SCALES, parse_number
from rsjax.market.quotes import Quotes, read_quote_groups, read_quotes
from rsjax.market.settings import ReadSettings
from rsjax.market.stack import Stack, padded_curve, stack_quotes

# Capponi, Figueroa-López and Nisen, Table 1.
PAPER: dict[str, Any] = {
    "generator": [
        [-0.380313, 0.33687, 0.043443],
        [0.254397, -0.254397, 0.0],
        [0.208683, 0.000006, -0.208689],
    ],
    "hazard": [0.00741, 0.04261, 0.11137],
    "loss": [0.1, 0.4, 0.9],
}
PAPER_RATE = 0.03
PAPER_VOLATILITY = (0.05, 0.1, 0.2)

Conventions = dict[str, dict[str, str]]


@dataclass(frozen=True)
class Fitted:
    """One set of quotes and its fit, if it has one. `rows` holds the fit's arrays in table order.

    `status` is the fit's, or "inexact" where an exact fit was asked for and a quote is missed.
    """

    quotes: Quotes | None
    status: str
    warnings: Sequence[str] = ()
    fit: rs.Fit | None = None
    model: rs.Model | None = None
    rows: dict[str, np.ndarray] = field(default_factory=dict)


UNQUOTED = Fitted(None, "invalid", ["None of its rows has a quote that can be used."])


def read_sets(
    path: Path, curve: Path | None, by: str | None, settings: ReadSettings
) -> tuple[Mapping[str, Quotes | None], list[rs.Curve] | None, Conventions]:
    """Return the sets of quotes, the risk-free curve of each that has any, and the conventions."""
    sets = read_quote_groups(path, settings, by) if by else {"": read_quotes(path, settings)}
    filled = [quotes for quotes in sets.values() if quotes]
    dates, used = [quotes.date for quotes in filled], {"quotes": filled[0].reading.conventions}
    if curve is None:
        return sets, None, used
    settings = beside_quotes(settings)
    if len(set(dates)) == 1:
        found = read_curve(curve, replace(settings, date=dates[0] or settings.date))
        return sets, [found.curve] * len(filled), used | {"curve": found.reading.conventions}
    batch, reading = read_curves(curve, settings, [*filter(None, dates)])
    pairs = zip(np.asarray(batch.times), np.asarray(batch.zero_rates), strict=True)
    return sets, [rs.Curve(*pair) for pair in pairs], used | {"curve": reading.conventions}


def read_start(path: Path | None, on_curve: bool, kinds: Collection[str] = ()) -> rs.Model:
    """Return the model from which the search starts."""
    if path is None:
        if not on_curve:
            warn(f"There is no --curve, so the risk-free rate starts at {PAPER_RATE:.0%}.")
        volatility = PAPER_VOLATILITY if any(map(is_option, kinds)) else None
        return rs.Model(**PAPER, rate=0.0 if on_curve else PAPER_RATE, volatility=volatility)
    model = rs.load_model(path)
    if on_curve:
        warn_of_rate(model, path)
    return model


def warn_of_rate(model: rs.Model, path: Path) -> None:
    """Warn if a model that is about to be given a curve already has a whole short rate."""
    if model.curve is None and np.any(model.rate):
        warn(f"The rate in {path} is added to --curve. Set rate = 0 if the curve is all of it.")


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


def fit_sets(
    start: rs.Model,
    sets: Sequence[Quotes],
    curves: Sequence[rs.Curve] | None,
    bid_ask: bool,
    options: dict[str, Any],
) -> list[Fitted]:
    """Fit every set, in one call for each mixture of instruments."""
    if bid_ask and all(np.isnan(quotes.bid).all() for quotes in sets):
        raise InputError(
            f"--bid-ask needs columns bid and ask, and {sets[0].reading.source} has none."
        )
    own_curves: Sequence[rs.Curve | None] = curves or [start.curve] * len(sets)
    fitted = [Fitted(quotes, "interrupted") for quotes in sets]
    stacks, failures = stack_quotes(sets), []
    with progress("Compiling") as report:
        for done, stack in enumerate(stacks):
            watch = watcher(report, done, len(stacks))
            try:
                fit = _fit_stack(start, stack, own_curves, bid_ask, options | {"progress": watch})
            except InputError as error:
                failures.append(error)
                for member in stack.members:
                    fitted[member] = Fitted(sets[member], "invalid", [str(error)])
                continue
            for member in dict.fromkeys(stack.members):
                row = stack.members.index(member)
                fitted[member] = _unpadded(
                    fit[row], stack, row, own_curves[member], options["exact"]
                )
            if "interrupted" in fit.status:
                break
    if len(failures) == len(stacks):
        raise failures[0]
    return fitted


def with_curve(model: rs.Model, curve: rs.Curve | None) -> rs.Model:
    """Swap a model's curve for one with the same batch, without checking its other fields again."""
    return eqx.tree_at(lambda model: model.curve, model, curve, is_leaf=lambda node: node is None)


def _fit_stack(
    start: rs.Model,
    stack: Stack,
    curves: Sequence[rs.Curve | None],
    bid_ask: bool,
    options: dict[str, Any],
) -> rs.Fit:
    models, curve = jax.tree.map(
        lambda *leaves: np.stack(leaves), *((start, curves[member]) for member in stack.members)
    )
    weights: Any = stack.arrange("weights", 0.0)
    if bid_ask:
        weights = rs.BidAsk(stack.arrange("bid"), stack.arrange("ask"), weights)
    models = with_curve(models, curve and padded_curve(curve))
    return rs.calibrate(models, stack.claims, stack.arrange("prices"), weights=weights, **options)


def _unpadded(fit: rs.Fit, stack: Stack, row: int, curve: rs.Curve | None, exact: bool) -> Fitted:
    names = ("prices", "quotes", "errors_bp", "misfits")
    rows = {name: stack.restore(row, getattr(fit, name)) for name in names}
    missed = exact and fit.status in ("converged", "unfinished") and rows["misfits"].any()
    status, model = "inexact" if missed else fit.status, with_curve(fit.model, curve)
    return Fitted(stack.quotes[row], status, fit.explain(stack.labels(row)), fit, model, rows)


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
