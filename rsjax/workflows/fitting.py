"""Fitting sets of quotes as they were read, with the results in the order of their tables."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from rsjax.calibration.optimize.search import part_of
from rsjax.calibration.quotes.arrangement import BidAsk
from rsjax.calibration.single_date.bootstrap import MOST_STEPS
from rsjax.calibration.single_date.calibrate import fit_quotes
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.problem import Settings
from rsjax.calibration.stacks import on_host
from rsjax.claims.base import Claim
from rsjax.claims.rows import padded_schedule
from rsjax.errors import InputError, warn
from rsjax.io.instruments.quotes import Quotes
from rsjax.model.coefficients import with_curve
from rsjax.model.curve import Curve
from rsjax.model.model import Model, market_of
from rsjax.padding import standard_size


@dataclass(frozen=True)
class Fitted:
    """One set of quotes and its fit, if it has one. `rows` holds the fit's arrays in table order.

    `status` is the fit's, or "inexact" where an exact fit was asked for and a quote is missed.
    `economic_warnings` are those of the `warnings` that say that the model makes no economic sense.
    """

    quotes: Quotes | None
    status: str
    warnings: Sequence[str] = ()
    fit: Fit | None = None
    model: Model | None = None
    rows: dict[str, np.ndarray] = field(default_factory=dict)
    economic_warnings: Sequence[str] = ()

    @property
    def is_usable(self) -> bool:
        """Whether it has a fitted model."""
        return self.fit is not None and self.status != "invalid"

    @property
    def other_warnings(self) -> list[str]:
        """The warnings that are not about economic sense."""
        return [line for line in self.warnings if line not in self.economic_warnings]


UNQUOTED = Fitted(None, "invalid", ["None of its rows has a quote that can be used."])


def fit_sets(
    start: Model,
    sets: Sequence[Quotes],
    curves: Sequence[Curve] | None,
    settings: Settings,
    *,
    bid_ask: bool = False,
) -> tuple[list[Fitted], list[str]]:
    """Fit every set of quotes on its own curve, and return the warnings about a shared chain too.

    A set that cannot be fitted is "invalid", unless all are.
    """
    if bid_ask:
        require_bid_ask(sets)
    own_curves: Sequence[Curve | None] = curves or [start.curve] * len(sets)
    rate = float(np.mean(np.asarray(start.rate)))
    sets = [quotes.on_curve(curve, rate) for quotes, curve in zip(sets, own_curves, strict=True)]
    starts = _with_stated_losses(start, sets, settings.bounds or {})
    calls = defaultdict(list)
    for number, quotes in enumerate(sets):
        calls[_call_for(quotes, settings)].append(number)

    fitted = [Fitted(quotes, "interrupted") for quotes in sets]
    failures: list[InputError] = []
    of_chain: list[str] = []
    done = 0
    for members in calls.values():
        progress = part_of(settings.progress, done / len(sets), (done + len(members)) / len(sets))
        done += len(members)
        models, curve = jax.tree.map(
            lambda *leaves: np.stack(leaves),
            *((with_curve(starts[member], None), own_curves[member]) for member in members),
        )
        own_sets = [sets[member] for member in members]
        own_settings = dataclasses.replace(settings, progress=progress)
        try:
            fit, results = _fit_together(with_curve(models, curve), own_sets, own_settings, bid_ask)
        except KeyboardInterrupt:
            if not any(each.fit for each in fitted):
                raise
            break
        except InputError as error:
            failures.append(error)
            for member in members:
                fitted[member] = Fitted(sets[member], "invalid", [str(error)])
            continue
        if settings.shared:
            of_chain = fit._economic_warnings()
        for member, result in zip(members, results, strict=True):
            fitted[member] = result
        if "interrupted" in fit.status:
            break
    if len(failures) == len(calls):
        raise failures[0]
    return fitted, of_chain


def require_bid_ask(sets: Sequence[Quotes]) -> None:
    """Refuse quotes that have no bids and asks to be weighed by."""
    if all(np.isnan(quotes.bid).all() for quotes in sets):
        raise InputError(
            f"--bid-ask needs columns bid and ask, and {sets[0].reading.source} has none."
        )


def _call_for(quotes: Quotes, settings: Settings) -> Hashable:
    """Return a key for the sets that one call fits. If it refuses one, it refuses them all."""
    if settings.shared:
        return None
    size = {"none": 0, "hazard": len(quotes) > MOST_STEPS, "generator": standard_size(len(quotes))}
    return frozenset(map(_kind, quotes.claims)), size[settings.repriced_by]


def _with_stated_losses(
    start: Model, sets: Sequence[Quotes], bounds: Collection[str]
) -> list[Model]:
    """Return each set's start, with the loss that its quotes state, unless the user has set it."""
    recoveries = [quotes.recovery_rates for quotes in sets]
    losses = stated_losses(start, recoveries, sets[0].reading.source, bounds)
    starts = {loss: start.replace(loss=loss) for loss in {*losses} if loss is not None}
    return [start if loss is None else starts[loss] for loss in losses]


def stated_losses(
    start: Model, recoveries: Sequence[np.ndarray], source: str, bounds: Collection[str]
) -> list[float | None]:
    """Return the loss that each set's recovery rates state, if they agree and it is not bounded."""
    if any(name.startswith("loss") for name in bounds):
        return [None] * len(recoveries)
    stated = [np.unique(rates[~np.isnan(rates)]) for rates in recoveries]
    if mixed := [rates for rates in stated if rates.size > 1]:
        among = f" within {len(mixed):,} of the {len(stated):,} curves" * (len(stated) > 1)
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
    return [1 - rates[0] if rates.size == 1 else None for rates in stated]


def _fit_together(
    models: Model, sets: Sequence[Quotes], settings: Settings, bid_ask: bool
) -> tuple[Fit, list[Fitted]]:
    """Fit the sets as the issuers of one list of quotes, with a group of claims for each kind."""
    kinds = defaultdict(list)
    for number, quotes in enumerate(sets):
        for batch in quotes.batches:
            kinds[_kind(batch.claim)].append((number, batch))
    groups = [kinds[kind] for kind in sorted(kinds)]
    claims = [_concatenated([batch.claim for _, batch in group]) for group in groups]
    # The set and the row of each quote, in the order of the claims.
    owners = np.concatenate([[n] * len(batch.rows) for group in groups for n, batch in group])
    rows = np.concatenate([batch.rows for group in groups for _, batch in group])

    def column(name: str) -> list[np.ndarray]:
        return [
            np.concatenate([np.asarray(getattr(sets[n], name))[batch.rows] for n, batch in group])
            for group in groups
        ]

    weights: Any = column("weights")
    weights = BidAsk(column("bid"), column("ask"), weights) if bid_ask else weights
    settings = dataclasses.replace(settings, weights=weights)
    fit = fit_quotes(models, claims, column("prices"), settings, owners)
    return fit, [_fitted(fit[n], quotes, rows[owners == n]) for n, quotes in enumerate(sets)]


def _fitted(fit: Fit, quotes: Quotes, rows: np.ndarray) -> Fitted:
    """Return one set's fit, given the row of its table from which each quote came."""
    if fit.status == "interrupted" and np.isnan(fit.rmse_bp):
        return Fitted(quotes, "interrupted")
    results = {name: getattr(fit, name) for name in ("prices", "quotes", "errors_bp", "misfits")}
    results |= {f"moved_by_{name}_bp": moves for name, moves in (fit.moves_bp or {}).items()}
    columns = {name: np.concatenate(parts)[rows.argsort()] for name, parts in results.items()}
    request = fit._request
    has_ended = fit.status in ("converged", "unfinished")
    is_inexact = request.exact != "none" and has_ended and columns["misfits"].any()
    status = "inexact" if is_inexact else fit.status
    warnings = fit.explain([quotes.ids[row] for row in rows])
    return Fitted(quotes, status, warnings, fit, fit.model, columns, fit._economic_warnings())


def _kind(claim: Claim) -> str:
    """Describe all that batches of claims must have in common to be joined."""
    leaves, tree = jax.tree.flatten(claim)
    return repr((tree, [leaf.size > 0 for leaf in leaves]))


def _concatenated(claims: Sequence[Claim]) -> Claim:
    """Join batches of claims of one kind, with their schedules padded to the longest."""

    def joined(path: Any, *arrays: np.ndarray) -> np.ndarray:
        if arrays[0].ndim == 1:
            return np.concatenate(arrays)
        dates = max(array.shape[1] for array in arrays)
        return np.concatenate([padded_schedule(path[-1].name, array, dates) for array in arrays])

    return jax.tree.map_with_path(joined, *on_host(claims))
