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
from rsjax.claims.pools import PoolClaim
from rsjax.claims.rows import last_date
from rsjax.errors import InputError, shown
from rsjax.methods.base import Method
from rsjax.methods.chain.factored_series import TrialMesh
from rsjax.methods.chain.routes.distinct_dates import OnDistinctDates, on_distinct_dates
from rsjax.methods.chain.routes.doubling import Doubling
from rsjax.methods.chain.routes.meshed_claim import is_too_steep
from rsjax.methods.pools.method import PoolSolver
from rsjax.methods.sweep.method import SizedSweep
from rsjax.model.coefficients import is_smooth, speed_limits
from rsjax.model.model import AbstractModel, Model, market_of, member, reshape_batch
from rsjax.pricing.evaluation import prepare

Claims: TypeAlias = Claim | Sequence[Claim]

USUAL_SPEED = 100.0
USUAL_DEPTH = 14
"""From a start no faster than this, a mesh of this depth resolves all within the default bounds."""

FEW_DATES = 256
"""So many distinct dates are cheap to price, whether or not a mesh is laid."""


@dataclasses.dataclass(frozen=True)
class BidAsk:
    """Weights for a calibration from bid and ask prices, so that tight quotes count for more.

    Let s be half a quote's bid-ask spread, in basis points of yield, par spread or volatility. Its
    squared error has the weight `weights` / s², before all weights are scaled to a mean of 1. A
    quote with no spread takes the mean s, and no s counts as less than a thirtieth of the mean.
    A quote is among the fit's `misfits` if its error is above its own s, and above 0.1 bp.

    Attributes:
        bid: Prices, in the units and the arrangement of `prices`, with NaN where there is none.
        ask: The same.
        weights: Factors for the weights that the spreads give.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> prices = [0.9556, 0.7568, 0.5498]
        >>> spreads = rs.BidAsk(bid=[0.9496, 0.7567, 0.5497], ask=[0.9616, 0.7569, 0.5499])
        >>> fit = rs.calibrate(model, bonds, prices, regime=0, weights=spreads)
        >>> [round(float(error)) for error in fit.errors_bp]  # The wide quote gives way.
        [-20, 0, 0]
        >>> bool(fit.misfits.any())
        False
    """

    bid: Numbers
    ask: Numbers
    weights: Numbers = 1.0


@dataclasses.dataclass(frozen=True)
class QuoteLayout:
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
    """Quotes, with the curves on the first axis of everything but shared claims.

    `claims`, `common_dates` and `methods` have an entry for each group of claims. A method is None
    if the default will do.
    """

    claims: tuple[Claim, ...]
    common_dates: tuple[CommonDates | None, ...]
    prices: Float[Values, "*curves q"]
    weights: Float[Values, "*curves q"]
    half_spreads: Float[Values, "*curves q"]
    methods: tuple[Method | None, ...]


def each_curve(
    function: Callable[..., Any], quotes: QuoteRows, layout: QuoteLayout, *others: Any
) -> Any:
    """Apply `function(quotes, *others)` to each curve. What the curves share is computed once."""
    own: Any = tuple(None if shared else 0 for shared in layout.shared)
    common: Any = None
    pairs = zip(quotes.common_dates, own, strict=True)
    date_axes = tuple(dates and CommonDates(common, axis) for dates, axis in pairs)
    axes = QuoteRows(own, date_axes, 0, 0, 0, common)
    return jax.vmap(function, (axes, *[0] * len(others)))(quotes, *others)


def arrange(
    model: Model, claims: Claims, prices: Any, weights: Any, batch: tuple[int, ...] | None = None
) -> tuple[QuoteRows, QuoteLayout]:
    """Check the user's quotes, and choose how trial models price them."""
    quotes, layout = as_quote_rows(model, claims, prices, weights, batch)
    return with_methods(model, quotes, layout), layout


def as_quote_rows(
    model: AbstractModel, claims: Claims, prices: Any, weights: Any, batch: tuple[int, ...] | None
) -> tuple[QuoteRows, QuoteLayout]:
    """Check the user's quotes. `batch` gives the axes of curves, if not the model's."""
    groups = groups_of(model, claims)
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
    weight_rows = np.ones(rows.shape) if weights is None else layout.join("weights", weights)
    given = weight_rows.squeeze()
    checks.require("weights", given, given >= 0, "is not 0 or more.")
    stacked = tuple(
        claim if shared else stack(claim, claim.batch_shape[: -len(shape)], layout.batch)
        for claim, shared, shape in zip(groups, layout.shared, layout.shapes, strict=True)
    )
    undecided = (None,) * len(groups)
    return QuoteRows(stacked, undecided, rows, weight_rows, half_spreads, undecided), layout


def groups_of(model: AbstractModel, claims: Claims) -> tuple[Claim, ...]:
    """Return the claims as a sequence, or refuse a model or a claim that is none."""
    groups = tuple(claims) if isinstance(claims, list | tuple) else (claims,)
    if not groups:
        raise InputError("claims is empty. Give at least one, such as ZeroBond([1, 5, 10]).")
    for claim in groups:
        if not (isinstance(model, AbstractModel) and isinstance(claim, Claim)):
            prepare(model, claim, None, 0.0)
    return groups


def with_methods(model: AbstractModel, quotes: QuoteRows, layout: QuoteLayout) -> QuoteRows:
    """Return the quotes with each group's method, and any dates that its claims have in common."""
    market = market_of(model)
    methods = []
    common_dates = []
    for claim, shared, shape in zip(quotes.claims, layout.shared, layout.shapes, strict=True):
        method = _method(model, claim, shared)
        dates = _common_dates(claim, shape)
        many = dates and dates.nodes.size > max(math.prod(shape), FEW_DATES)
        if many and isinstance(method, TrialMesh) and method.meshes(market, claim):
            dates = None  # The mesh prices the claims themselves for less than it does their dates.
        methods.append(method)
        common_dates.append(dates)
    return quotes._replace(common_dates=tuple(common_dates), methods=tuple(methods))


def check_prices(quotes: QuoteRows, layout: QuoteLayout) -> None:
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


def _method(model: Any, claim: Claim, shared: bool) -> Method | None:
    """Return the method for a fit's trials, which are traced, sized for its start."""
    priced = convention_of(claim).parts_of(claim) if isinstance(claim, PoolClaim) else claim
    default = prepare(model, priced, None, 0.0, True)[0]
    if TrialMesh().accepts(claim):
        return _mesh_for(model, claim)
    if isinstance(default, SizedSweep):
        return default if default.grids.wide else None
    return default.unsized() if isinstance(default, PoolSolver) and shared else None


def _mesh_for(model: Model, claim: Claim) -> Method:
    if is_smooth(model) or not checks.is_concrete(model):
        return TrialMesh()
    starts = reshape_batch(on_host(model), (-1,))
    if checks.is_concrete(claim) and is_too_steep(starts, last_date(claim)):
        return Doubling()
    fast = (speed_limits(starts)[0] > USUAL_SPEED).any()
    return TrialMesh() if fast else TrialMesh(depth=USUAL_DEPTH)


def at_any_speed(quotes: QuoteRows) -> QuoteRows:
    """Return the quotes with meshes that are deep enough for any chain."""
    methods = (
        TrialMesh() if isinstance(method, TrialMesh) else method for method in quotes.methods
    )
    return quotes._replace(methods=tuple(methods))


def _common_dates(claim: Claim, shape: tuple[int, ...]) -> CommonDates | None:
    """Return the claims' distinct dates, if they are known and far fewer than one curve's."""
    if not isinstance(claim, ChainClaim) or claim.quoted_as == "price":
        return None
    with jax.ensure_compile_time_eval():
        dates: Values = claim.dates
        if not checks.is_concrete(dates):
            return None
        # Many curves often have the very same dates, and then one of them will do.
        dates = np.asarray(dates)
        alike = (
            dates.ndim > len(shape) + 1
            and claim.quoted_as == "spread"
            and (dates == dates[:1]).all()
        )
        merged = on_distinct_dates(member(claim, slice(1)) if alike else claim)
    if not isinstance(merged, OnDistinctDates):
        return None
    places = checks.broadcast(merged.places, dates.shape) if alike else merged.places
    worthwhile = 2 * merged.nodes.size <= math.prod(shape) * merged.places.shape[-1]
    return CommonDates(merged.nodes, places) if worthwhile else None


def _layout(
    model: AbstractModel,
    claims: tuple[Claim, ...],
    prices: Any,
    grouped: bool,
    batch: tuple[int, ...] | None,
) -> QuoteLayout:
    """Tell the axes of curves from those of claims."""
    known = model.batch_shape if batch is None else batch
    draft = QuoteLayout(known, tuple(claim.batch_shape for claim in claims), (), grouped)
    shapes = []
    shared = []
    batches = {"model": known}
    groups = zip(draft.shapes, _groups("prices", prices, draft), strict=True)
    for group, (own, part) in enumerate(groups):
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
    layout = QuoteLayout(checks.common_shape(**batches), tuple(shapes), tuple(shared), grouped)
    if not math.prod(layout.batch) * sum(map(math.prod, shapes)):
        raise InputError("There is nothing to fit: prices is empty.")
    return layout


def _groups(field: str, value: Any, layout: QuoteLayout) -> list[Values]:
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
