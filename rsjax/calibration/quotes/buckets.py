"""Each curve's quotes, gathered into a few rectangular buckets of standard sizes.

JAX compiles a program for each shape. So the curves, their quotes and their schedules are padded
to standard lengths, and another day's book compiles nothing. A fund holds two bonds of most issuers
and a hundred of some, so curves of very different sizes go into different buckets.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from rsjax import checks
from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows, at_any_speed, with_methods
from rsjax.calibration.quotes.comparison import Comparison
from rsjax.calibration.quotes.many_curves import QuotedCurves
from rsjax.calibration.stacks import joined, on_host
from rsjax.checks import Values
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim
from rsjax.claims.rows import as_rows, has_rows, with_standard_schedules
from rsjax.claims.swept import exercise_count
from rsjax.errors import InputError, shown
from rsjax.model.model import Model, member
from rsjax.padding import padded, standard_size

Tree = TypeVar("Tree")

FEWEST_QUOTES = 12
"""One curve alone is padded to so many. Its fit takes little time, except to compile."""

COMPILING = 100_000
"""Fitting so many numbers of padded claims takes about as long as compiling for one more bucket."""


class Bucket(NamedTuple):
    """Curves with the same kinds of claim, padded to one shape. Padded quotes have no weight.

    Attributes:
        curves: Which curve each row is. The rows after the first `count` repeat the last curve.
        columns: Where each row's own quotes are, in the user's order, and then its padding.
    """

    curves: Int[np.ndarray, " rows"]
    count: int  # type: ignore[assignment]
    columns: Int[np.ndarray, "rows q"]
    quotes: QuoteRows
    layout: QuoteLayout
    quoted: QuotedCurves

    def rows_of(self, by_curve: Tree) -> Tree:
        """Return this bucket's rows of arrays that have an entry for every curve."""
        return member(on_host(by_curve), self.curves)


class Market(NamedTuple):
    """What is known of each curve's quotes before any fit. A shorter curve ends in NaN or False.

    Attributes:
        prices, weights, half_spreads: As they were given.
        present: Which have a usable price.
        used: Which count in the fit. None does if a price that should count is unusable.
    """

    prices: Float[Values, "*curves q"]
    weights: Float[Values, "*curves q"]
    half_spreads: Float[Values, "*curves q"]
    half_spreads_bp: Float[Values, "*curves q"]
    maturities: Float[Values, "*curves q"]
    present: Bool[Values, "*curves q"]
    used: Bool[Values, "*curves q"]


class BucketedQuotes(NamedTuple):
    """All the quotes of a fit, as they were given and in buckets.

    Attributes:
        issuer: The curve of each quote, if they were given as one list, and not a row for each.
        counts: How many quotes each curve has.
    """

    given: QuoteRows
    layout: QuoteLayout
    issuer: Int[np.ndarray, " quotes"] | None
    counts: Int[np.ndarray, " curves"]
    buckets: tuple[Bucket, ...]

    @classmethod
    def of(
        cls,
        models: Model,
        given: QuoteRows,
        layout: QuoteLayout,
        issuer: np.ndarray | None,
        any_speed: bool,
    ) -> "BucketedQuotes":
        """Sort the quotes, given a model for each curve and whether a trial may be very fast."""
        [total] = models.batch_shape
        numbers = np.arange(given.prices.size).reshape(given.prices.shape)
        owners = numbers.ravel() // numbers.shape[1] if issuer is None else issuer
        groups = [
            _Group.of(claim, own.reshape(-1), owners, total, issuer is not None)
            for claim, shared, own in zip(
                given.claims, layout.shared, layout.split(numbers), strict=True
            )
        ]
        counts = np.stack([group.counts for group in groups], axis=1)
        buckets = []
        for curves in [np.arange(total)] if issuer is None else _alike(groups, counts):
            quotes, own_layout, columns = _gathered(given, layout, groups, curves, issuer is None)
            rows = padded(curves, len(columns))
            own_models = member(on_host(models), rows)
            quotes = with_methods(own_models, quotes, own_layout)
            quotes = at_any_speed(quotes) if any_speed else quotes
            quoted = on_host(QuotedCurves.of(quotes, own_layout, own_models))
            buckets.append(Bucket(rows, len(curves), columns, quotes, own_layout, quoted))
        return cls(given, layout, issuer, counts.sum(axis=1), tuple(buckets))

    @property
    def market(self) -> Market:
        """What is known of each curve's quotes."""

        def of_bucket(bucket: Bucket) -> Market:
            quotes = bucket.quotes
            quoted = bucket.quoted.curves
            given = (quotes.prices, quotes.weights, quotes.half_spreads, quoted.half_spreads_bp)
            return Market(*given, bucket.quoted.maturities, quoted.present, quoted.weights > 0)

        return self.by_quote([*map(of_bucket, self.buckets)])

    def by_curve(self, parts: Sequence[Tree]) -> Tree:
        """Join each bucket's rows into arrays with one entry for each curve."""
        pairs = zip(self.buckets, on_host(parts), strict=True)
        whole = joined([member(part, slice(bucket.count)) for bucket, part in pairs])
        curves = np.concatenate([bucket.curves[: bucket.count] for bucket in self.buckets])
        return member(whole, curves.argsort())

    def by_quote(self, parts: Sequence[Tree]) -> Tree:
        """Join each bucket's rows × quotes into curves × quotes, without the padded quotes."""
        width = self.counts.max()

        def own_quotes(bucket: Bucket, part: Tree) -> Tree:
            columns = padded(bucket.columns[:, :width], width, axis=1)
            exists = np.arange(width) < self.counts[bucket.curves, None]

            def taken(array: Values) -> Values:
                blank = False if array.dtype == bool else np.nan
                xp = checks.namespace(array)
                return xp.where(exists, xp.take_along_axis(array, columns, axis=1), blank)

            return jax.tree.map(taken, part)

        return self.by_curve([*map(own_quotes, self.buckets, on_host(parts))])

    def compare(self, models: Model, probabilities: Float[Values, "curves n"]) -> Comparison:
        """Compare each curve's quotes with its own model."""

        def in_bucket(bucket: Bucket) -> Comparison:
            trials, weights = member(bucket.rows_of((models, probabilities)), np.s_[:, None])
            return member(on_host(bucket.quoted.compare(trials, weights[:, None])), np.s_[:, 0, 0])

        return self.by_quote([*map(in_bucket, self.buckets)])


def is_separable(claim: Claim) -> bool:
    """Tell whether a batch of claims can be taken apart by indexing its arrays."""
    return has_rows(claim) or isinstance(claim, PoolClaim)


class _Group(NamedTuple):
    """One batch of claims, with its quotes sorted by curve.

    Attributes:
        rows: The claims on one axis, or None if they cannot be taken apart.
        numbers, places: Where each sorted quote is among all the quotes, and its claim in `rows`.
    """

    claim: Claim
    rows: Any
    numbers: Int[np.ndarray, " quotes"]
    places: Int[np.ndarray, " quotes"]
    counts: Int[np.ndarray, " curves"]

    @classmethod
    def of(
        cls,
        claim: Claim,
        numbers: np.ndarray,
        owners: np.ndarray,
        total: int,
        is_ragged: bool,
    ) -> "_Group":
        if is_ragged and not is_separable(claim):
            raise InputError(
                f"claims has {shown(claim)}, which cannot be divided among issuers. Leave issuer "
                "out, and give the prices a first axis with a row for each."
            )
        order = owners[numbers].argsort(kind="stable")
        places = order % max(math.prod(claim.batch_shape), 1)
        rows = on_host(as_rows(claim)) if is_separable(claim) else None
        return cls(claim, rows, numbers[order], places, np.bincount(owners[numbers], None, total))


def _gathered(
    given: QuoteRows, layout: QuoteLayout, groups: list[_Group], curves: np.ndarray, whole: bool
) -> tuple[QuoteRows, QuoteLayout, np.ndarray]:
    """Return some curves' padded quotes, their layout, and the columns of the real ones."""
    rows = padded(curves, standard_size(len(curves)))
    claims, shapes, shared, numbers, exists = [], [], [], [], []
    for group, shape, is_shared in zip(groups, layout.shapes, layout.shared, strict=True):
        counts = group.counts[rows, None]
        size = counts.max()
        if not size:
            continue
        # Many curves in rows are quoted on a grid of tenors, which stays the same from day to day.
        if group.rows is not None and (len(rows) == 1 or not whole):
            is_cheap = len(rows) == 1 and has_rows(group.claim) and not exercise_count(group.claim)
            size = standard_size(size, FEWEST_QUOTES if is_cheap else 1)
        firsts = (group.counts.cumsum() - group.counts)[rows, None]
        taken = np.maximum(firsts + np.minimum(np.arange(size), counts - 1), 0)
        numbers.append(group.numbers[taken])
        exists.append(np.arange(size) < counts)
        if group.rows is None:
            claim = group.claim if is_shared else member(group.claim, rows)
        else:
            shape = (int(size),)
            claim, is_shared = _claims_at(group.rows, group.places[taken])
        claims.append(claim)
        shapes.append(shape)
        shared.append(is_shared)

    is_real = np.hstack(exists)

    def taken_from(values: Values, blank: float) -> Values:
        return checks.namespace(values).where(is_real, values.ravel()[np.hstack(numbers)], blank)

    undecided = (None,) * len(claims)
    quotes = QuoteRows(
        tuple(claims),
        undecided,
        taken_from(given.prices, np.nan),
        taken_from(given.weights, 0.0),
        taken_from(given.half_spreads, np.nan),
        undecided,
    )
    own_layout = QuoteLayout(rows.shape, tuple(shapes), tuple(shared), grouped=True)
    return quotes, own_layout, (~is_real).argsort(axis=1, kind="stable")


def _claims_at(rows: Claim, places: Int[np.ndarray, "curves q"]) -> tuple[Claim, bool]:
    """Return each curve's claims, or one curve's if all are the same, and tell whether they are."""
    alike = bool((places == places[:1]).all())
    claims = member(rows, places[:1] if alike else places)
    if not alike and checks.is_concrete(claims):
        alike = all((leaf == leaf[:1]).all() for leaf in jax.tree.leaves(claims))
    claims = with_standard_schedules(member(claims, 0) if alike else claims)
    return jax.tree.map(checks.as_array, claims), alike


def _alike(groups: list[_Group], counts: Int[np.ndarray, "curves groups"]) -> list[np.ndarray]:
    """Divide the curves by the kinds of claim that they hold, and then by size."""
    holds = counts > 0
    is_empty = ~holds.any(axis=1)
    holds[is_empty] = holds[is_empty.argmin()]
    mixtures, mixture_of = np.unique(holds, axis=0, return_inverse=True)
    # The work on a claim grows with its longest array, which is its schedule.
    lengths = [max(math.prod(x.shape[1:]) for x in jax.tree.leaves(g.rows)) for g in groups]
    parts = []
    for number, mixture in enumerate(mixtures):
        curves = np.flatnonzero(mixture_of.ravel() == number)
        sizes = np.array([standard_size(count) for count in counts[curves].sum(axis=1).tolist()])
        limits = _size_limits(sizes, np.max(lengths, where=mixture, initial=1))
        classes = np.searchsorted(limits, sizes)
        parts += [curves[classes == size_class] for size_class in range(len(limits))]
    return parts


def _size_limits(sizes: Int[np.ndarray, " curves"], length: int) -> list[int]:
    """Return the sizes of the buckets whose padding and compiling cost least together."""
    # By dynamic programming: the least cost of the curves up to each size, and its buckets' sizes.
    best: dict[int, tuple[int, list[int]]] = {0: (0, [])}
    for size in np.unique(sizes).tolist():
        best[size] = min(
            (
                cost + COMPILING + ((below < sizes) & (sizes <= size)).sum() * size * length,
                [*limits, size],
            )
            for below, (cost, limits) in best.items()
        )
    return best[sizes.max()][1]
