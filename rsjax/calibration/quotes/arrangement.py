"""Checking quotes of several kinds and shapes, and laying them out as one row for each curve."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.calibration.quotes.conventions import CommonDates, convention_of
from rsjax.calibration.stacks import on_host, stack
from rsjax.checks import Numbers, Values
from rsjax.claims.base import ChainClaim, Claim
from rsjax.errors import InputError, shown
from rsjax.methods.chain.distinct_dates import OnDistinctDates, on_distinct_dates
from rsjax.methods.chain.factored_series import Variants
from rsjax.model.coefficients import is_smooth, speed_limits
from rsjax.model.model import Model, reshape_batch
from rsjax.pricing import prepare

Claims: TypeAlias = Claim | Sequence[Claim]

USUAL_SPEED, USUAL_DEPTH = 100.0, 14
"""From a start no faster than this, a mesh of this depth resolves all within the default bounds."""


@dataclasses.dataclass(frozen=True)
class BidAsk:
    """Weights from bid and ask prices, each shaped like `prices`, with NaN where there are none.

    An error counts in proportion to its quote's bid-ask spread, and a quote fits if the model is
    inside that spread. `weights` multiply those that the spreads give.
    """

    bid: Numbers
    ask: Numbers
    weights: Numbers = 1.0


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the user arranged the quotes.

    Attributes:
        batch: The axes of independent curves.
        shapes: The shape of each group of claims on one curve.
        shared: Whether each group is the same for all curves.
        grouped: Whether the claims came as a sequence, and not as one claim.
    """

    batch: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    shared: tuple[bool, ...]
    grouped: bool

    def split(self, rows: Values) -> tuple[Values, ...]:
        """Cut the last axis into an array for each group of claims."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return tuple(
            rows[..., end - math.prod(shape) : end].reshape(rows.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def restore(self, rows: Values) -> Any:
        """Return rows arranged as the user's prices were."""
        return self.split(rows) if self.grouped else self.split(rows)[0]

    def join(self, field: str, value: Any) -> Float[Values, "curves q"]:
        """Return numbers that are arranged like the prices, or broadcast to them, as rows."""
        rows = []
        for part, shape in zip(_groups(field, value, self), self.shapes, strict=True):
            try:
                rows.append(checks.broadcast(part, self.batch + shape))
            except ValueError:
                raise InputError(
                    f"{field} has shape {part.shape}, but the quotes have shape "
                    f"{self.batch + shape}. Give one number for each."
                ) from None
        rows = [row.reshape(math.prod(self.batch), -1) for row in rows]
        return checks.namespace(rows).concatenate(rows, axis=1)


class QuoteRows(NamedTuple):
    """Quotes, with the curves on the first axis of everything but shared claims."""

    claims: tuple[Claim, ...]
    grids: tuple[CommonDates | None, ...]
    prices: Float[Values, "*curves q"]
    weights: Float[Values, "*curves q"]
    half_spreads: Float[Values, "*curves q"]
    method: Variants


def each_curve(
    function: Callable[..., Any], quotes: QuoteRows, layout: Layout, *others: Any
) -> Any:
    """Apply `function(quotes, *others)` to each curve. What the curves share is computed once."""
    own: Any = tuple(None if shared else 0 for shared in layout.shared)
    common: Any = None
    pairs = zip(quotes.grids, own, strict=True)
    grids = tuple(grid and CommonDates(common, axis) for grid, axis in pairs)
    axes = QuoteRows(own, grids, 0, 0, 0, common)
    return jax.vmap(function, (axes, *[0] * len(others)))(quotes, *others)


def arrange(
    model: Model, claims: Claims, prices: Any, weights: Any, batch: tuple[int, ...] | None = None
) -> tuple[QuoteRows, Layout]:
    """Check the user's quotes. `batch` gives the axes of curves, if not the model's."""
    groups = tuple(claims) if isinstance(claims, list | tuple) else (claims,)
    if not groups:
        raise InputError("claims is empty. Give at least one, such as ZeroBond([1, 5, 10]).")
    for claim in groups:
        prepare(model, claim, None, 0.0)
    layout = _layout(model, groups, prices, isinstance(claims, list | tuple), batch)
    rows = layout.join("prices", prices)
    half_spreads = np.full(rows.shape, np.nan)
    if isinstance(weights, BidAsk):
        half_spreads = (layout.join("ask", weights.ask) - layout.join("bid", weights.bid)) / 2
        complaint = "is negative. Are bid and ask swapped?"
        checks.require(
            "(ask - bid)", 2 * half_spreads.squeeze(), ~(half_spreads.squeeze() < 0), complaint
        )
        weights = weights.weights
    counts = np.ones(rows.shape) if weights is None else layout.join("weights", weights)
    checks.require("weights", counts.squeeze(), counts.squeeze() >= 0, "is not 0 or more.")
    stacked = []
    grids = []
    for claim, shared, shape in zip(groups, layout.shared, layout.shapes, strict=True):
        grid = _grid(claim, shape)
        own = claim.batch_shape[: -len(shape)]
        stacked.append(claim if shared else stack(claim, own, layout.batch))
        if grid and not shared:
            grid = grid._replace(places=stack(grid.places, own, layout.batch))
        grids.append(grid)
    return QuoteRows(
        tuple(stacked), tuple(grids), rows, counts, half_spreads, _method(model)
    ), layout


def check_prices(quotes: QuoteRows, layout: Layout) -> None:
    """Refuse the first concrete price that cannot be used, and the lack of any."""
    if not checks.is_concrete(quotes):
        return
    used = (quotes.weights > 0) & ~np.isnan(quotes.prices)
    if not used.any():
        raise InputError("There is nothing to fit: every price is NaN or has weight 0.")
    parts = (layout.split(rows.reshape(*layout.batch, -1)) for rows in (quotes.prices, used))
    for claim, shared, prices, mask in zip(quotes.claims, layout.shared, *parts, strict=True):
        checks.require("prices", prices, np.isfinite(prices) | ~mask, "is not finite.")
        if not shared:
            claim = jax.tree.map(lambda leaf: leaf.reshape(layout.batch + leaf.shape[1:]), claim)
        convention_of(claim).check(claim, prices, mask)


def _method(model: Model) -> Variants:
    """Return the method for claims on the chain, with no deeper a mesh than is known to do."""
    if is_smooth(model) or not checks.is_concrete(model):
        return Variants()
    speeds, _ = speed_limits(reshape_batch(on_host(model), (-1,)))
    return Variants() if (speeds > USUAL_SPEED).any() else Variants(depth=USUAL_DEPTH)


def _grid(claim: Claim, shape: tuple[int, ...]) -> CommonDates | None:
    """Return the claims' distinct dates, if they are known and far fewer than one curve's."""
    if not isinstance(claim, ChainClaim) or claim.quoted_as == "price":
        return None
    with jax.ensure_compile_time_eval():
        merged = on_distinct_dates(claim) if checks.is_concrete(claim.dates) else claim
    if not isinstance(merged, OnDistinctDates):
        return None
    worthwhile = 2 * merged.nodes.size <= math.prod(shape) * merged.places.shape[-1]
    return CommonDates(merged.nodes, merged.places) if worthwhile else None


def _layout(
    model: Model,
    claims: tuple[Claim, ...],
    prices: Any,
    grouped: bool,
    batch: tuple[int, ...] | None,
) -> Layout:
    """Tell the axes of curves from those of claims."""
    known = model.batch_shape if batch is None else batch
    draft = Layout(known, tuple(claim.batch_shape for claim in claims), (), grouped)
    shapes = []
    shared = []
    batches = {"model": known}
    for group, (own, part) in enumerate(
        zip(draft.shapes, _groups("prices", prices, draft), strict=True)
    ):
        extra = part.ndim - len(own)
        if extra < 0 or part.shape[extra:] != own:
            every_regime = part.shape[-len(own) - 1 :] == (*own, model.regimes)
            remedy = ", from the current regime alone: prices[..., regime]" if every_regime else ""
            raise InputError(
                f"prices has shape {part.shape}, but the claims have shape {own}. Give one price "
                f"for each claim{remedy}."
            )
        per_curve = not extra and 0 < len(known) < len(own) and own[: len(known)] == known
        shapes.append(own[len(known) :] if per_curve else own)
        shared.append(not per_curve)
        batches[f"prices[{group}]" if grouped else "prices"] = part.shape[:extra]
    layout = Layout(checks.common_shape(**batches), tuple(shapes), tuple(shared), grouped)
    if not math.prod(layout.batch) * sum(map(math.prod, shapes)):
        raise InputError("There is nothing to fit: prices is empty.")
    return layout


def _groups(field: str, value: Any, layout: Layout) -> list[Values]:
    """Return floats, which may be NaN, for each group of claims."""
    count = len(layout.shapes)
    if not layout.grouped or not (isinstance(value, Sequence) or np.ndim(value)):
        value = [value] * count
    if len(value) != count:
        raise InputError(
            f"{field} has {len(value)} entries, but there are {count} groups of claims. Give an "
            "array for each group."
        )
    try:
        return [checks.namespace(part).asarray(on_host(part), float) for part in value]
    except (TypeError, ValueError):
        raise InputError(
            f"{field} is {shown(value)}, which is not an array of numbers. Give real numbers, and "
            "NaN for a missing one."
        ) from None
