"""Fitting sets of quotes as they were read, with the results in the order of their tables."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from rsjax.calibration.optimize.search import Progress, stage
from rsjax.calibration.quotes.arrangement import BidAsk
from rsjax.calibration.single_date.calibrate import calibrate
from rsjax.calibration.single_date.fit import Fit
from rsjax.errors import InputError, warn
from rsjax.io.instruments.quotes import Quotes
from rsjax.model.coefficients import with_curve
from rsjax.model.curve import Curve, padded_curve
from rsjax.model.model import Model, market_of
from rsjax.workflows.padding import Stack, stack_quotes


@dataclass(frozen=True)
class Fitted:
    """One set of quotes and its fit, if it has one. `rows` holds the fit's arrays in table order.

    `status` is the fit's, or "inexact" where an exact fit was asked for and a quote is missed.
    """

    quotes: Quotes | None
    status: str
    warnings: Sequence[str] = ()
    fit: Fit | None = None
    model: Model | None = None
    rows: dict[str, np.ndarray] = field(default_factory=dict)


UNQUOTED = Fitted(None, "invalid", ["None of its rows has a quote that can be used."])


def fit_sets(
    start: Model,
    sets: Sequence[Quotes],
    curves: Sequence[Curve] | None = None,
    *,
    bid_ask: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> list[Fitted]:
    """Fit every set of quotes on its own curve, in one call for each stack of like sets.

    `options` are those of `calibrate`. A set that cannot be fitted is "invalid", unless all are.
    """
    if bid_ask and all(np.isnan(quotes.bid).all() for quotes in sets):
        raise InputError(
            f"--bid-ask needs columns bid and ask, and {sets[0].reading.source} has none."
        )
    own_curves: Sequence[Curve | None] = curves or [start.curve] * len(sets)
    rate = float(np.mean(np.asarray(start.rate)))
    sets = [quotes.on_curve(curve, rate) for quotes, curve in zip(sets, own_curves, strict=True)]
    starts = _with_stated_losses(start, sets, options.get("bounds") or {})
    fitted = [Fitted(quotes, "interrupted") for quotes in sets]
    stacks = stack_quotes(sets, together=bool(options.get("shared")))
    if options.get("shared") and len(stacks) > 1:
        raise InputError(
            "--shared needs the same kinds of instrument for every curve. Choose one with --where."
        )
    if (earlier := options.get("previous")) and earlier.model.curve is not None:
        model = with_curve(earlier.model, jax.device_put(padded_curve(earlier.model.curve)))
        options["previous"] = earlier._replace(model=model)
    failures: list[InputError] = []
    for done, stack in enumerate(stacks):
        options["progress"] = stage(progress, done, len(stacks))
        try:
            fit = _fit_stack(starts, stack, own_curves, bid_ask, options)
        except KeyboardInterrupt:
            if len(failures) == done:  # Nothing has been fitted.
                raise
            break
        except InputError as error:
            failures.append(error)
            for member in stack.members:
                fitted[member] = Fitted(sets[member], "invalid", [str(error)])
            continue
        exact = options.get("exact") not in (None, False, "none")
        for member in dict.fromkeys(stack.members):
            row = stack.members.index(member)
            fitted[member] = _unpadded(fit[row], stack, row, own_curves[member], exact)
        if "interrupted" in fit.status:
            break
    if len(failures) == len(stacks):
        raise failures[0]
    return fitted


def _with_stated_losses(
    start: Model, sets: Sequence[Quotes], bounds: Collection[str]
) -> list[Model]:
    """Return each set's start, with the loss that its quotes state, unless the user has set it."""
    if any(name.startswith("loss") for name in bounds):
        return [start] * len(sets)
    stated = [np.unique(one.recovery_rates[~np.isnan(one.recovery_rates)]) for one in sets]
    source = sets[0].reading.source
    if mixed := [rates for rates in stated if rates.size > 1]:
        among = f" within {len(mixed):,} of the {len(sets):,} curves" * (len(sets) > 1)
        warn(
            f"{source} gives recovery rates from {min(map(min, mixed)):.0%} to "
            f"{max(map(max, mixed)):.0%}{among}, and the model has one loss, so they are not used. "
            "Choose rows with --where, or pass --fix loss=VALUE."
        )
    single = {rates[0] for rates in stated if rates.size == 1}
    own = np.asarray(market_of(start).loss)
    if losses := sorted(1 - rate for rate in single if not np.allclose(own, 1 - rate)):
        span = f"{losses[0]:g}" + f" to {losses[-1]:g}" * (len(losses) > 1)
        warn(
            f"The loss is set to {span}, from the recovery rate in {source}. Pass --fix "
            "loss=VALUE for another."
        )
    starts = {rate: start.replace(loss=1 - rate) for rate in single}
    return [starts[rates[0]] if rates.size == 1 else start for rates in stated]


def _fit_stack(
    starts: Sequence[Model],
    stack: Stack,
    curves: Sequence[Curve | None],
    bid_ask: bool,
    options: dict[str, Any],
) -> Fit:
    models, curve = jax.tree.map(
        lambda *leaves: np.stack(leaves),
        *((starts[member], curves[member]) for member in stack.members),
    )
    weights: Any = stack.arrange("weights", 0.0)
    if bid_ask:
        weights = BidAsk(stack.arrange("bid"), stack.arrange("ask"), weights)
    models = with_curve(models, curve and jax.device_put(padded_curve(curve)))
    return calibrate(models, stack.claims, stack.arrange("prices"), weights=weights, **options)


def _unpadded(fit: Fit, stack: Stack, row: int, curve: Curve | None, exact: bool) -> Fitted:
    names = ("prices", "quotes", "errors_bp", "misfits")
    rows = {name: stack.restore(row, getattr(fit, name)) for name in names}
    missed = exact and fit.status in ("converged", "unfinished") and rows["misfits"].any()
    status = "inexact" if missed else fit.status
    model = with_curve(fit.model, curve)
    moves = fit.moves_bp or {}
    rows |= {f"moved_by_{name}_bp": stack.restore(row, values) for name, values in moves.items()}
    return Fitted(stack.quotes[row], status, fit.explain(stack.labels(row)), fit, model, rows)
