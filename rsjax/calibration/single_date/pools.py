"""Fitting a pool to its tranches, by the search that is led from the host."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from rsjax import checks
from rsjax.calibration.optimize.search import Progress, Search, stage
from rsjax.calibration.parameters.free import split_names
from rsjax.calibration.quotes.arrangement import QuoteLayout
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.shared import fit_shared
from rsjax.calibration.single_date.task import Task
from rsjax.errors import InputError
from rsjax.model.model import member
from rsjax.model.portfolio import Portfolio, with_shock


def pool_to_fit(pool: Portfolio, free: str | Iterable[str], exact: str, follows: bool) -> Portfolio:
    """Return the start, with shocks of 0 if they are free and it has none, or refuse the fit."""
    fields = {str(name).partition("[")[0].strip() for name in split_names(free)}
    if exact != "none":
        raise InputError("A pool has no exact fit. Free the generator, the hazard and the shock.")
    if follows:
        raise InputError("A pool cannot go on from a previous fit. Give that as start and prior.")
    if "loss" in fields:
        raise InputError("A pool's loss cannot be fitted. Fix it, as the market does at 0.6.")
    return with_shock(pool) if "shock" in fields else pool


def fit_pools(
    task: Task, layout: QuoteLayout, search: Search, progress: Progress | None
) -> Outcome:
    """Fit one curve after another, as a pool's prices are too dear to gain from a batch."""
    if not checks.is_concrete(task):
        raise InputError("A pool's fit cannot be traced. Make it outside jit and grad.")
    everything = np.ones(len(task.free_parameters.entries), bool)
    count = len(task.regimes)
    tasks = [_alone(task, layout, row) for row in range(count)]
    for own in tasks:
        _refuse_wiped_out(own, layout)
    outcomes = [
        fit_shared(own, layout, everything, search, stage(progress, row, count))
        for row, own in enumerate(tasks)
    ]
    return jax.tree.map(lambda *rows: np.concatenate(rows), *outcomes)


def _refuse_wiped_out(task: Task, layout: QuoteLayout) -> None:
    """Raise if one curve has a quote per unit outstanding of a tranche that has nothing left."""
    quotes = task.quotes
    used = layout.split((quotes.weights > 0) & ~np.isnan(quotes.prices))
    claim: Any
    for claim, counts in zip(quotes.claims, used, strict=True):
        if not claim.is_quoted_per_outstanding:
            continue
        gone = counts.ravel() & (claim.outstanding(task.models).ravel() == 0)
        if gone.any():
            low, high = (100 * np.ravel(x)[gone][0] for x in (claim.attachment, claim.detachment))
            raise InputError(
                f"The tranche {low:g}-{high:g}% has a quote, but the pool's earlier defaults have "
                "left nothing of it. Leave it out, or check the pool's `lost` and `recovered`."
            )


def _alone(task: Task, layout: QuoteLayout, row: int) -> Task:
    rows = np.array([row])
    quotes = task.quotes
    groups = zip(quotes.claims, layout.shared, strict=True)
    claims = tuple(claim if shared else member(claim, rows) for claim, shared in groups)
    own = {name: getattr(quotes, name)[rows] for name in ("prices", "weights", "half_spreads")}
    names = ("models", "regimes", "priors", "strength_bp", "probabilities", "surprise", "order")
    beliefs = {name: member(getattr(task, name), rows) for name in names}
    return task._replace(quotes=quotes._replace(claims=claims, **own), **beliefs)
