"""Many models priced by one table of Poisson weights.

The table is made from the claim, one model's knots and curve, and a clock that is fast enough for
nearly all the models. Each model then sums its own series against it. A model that the table does
not fit, being far faster than the rest or having other knots, is marked and left to another way.

A model's curve may differ from the table's. The difference of the forward rates is then added to
its discount, and the series starts again at each knot.

With λ the clock's rate and G = A - diag c, the series is exp(tG) = Σₘ Poisson(m; λt) (I + G/λ)ᵐ. It
takes a little over λt terms, so the fastest model that is kept sets the cost of them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from rsjax.kernels.linalg import identity_like, multiply, running_total
from rsjax.kernels.propagators import poisson
from rsjax.kernels.propagators.doubling import system_matrix
from rsjax.kernels.ranks import order_and_ranks
from rsjax.methods.chain.routes.mesh import FIRST_PANEL, ROOM, Mesh, slow_depth
from rsjax.methods.chain.routes.payments import Timetable
from rsjax.methods.chain.streams import Streams, piece_starts
from rsjax.model.coefficients import all_knots, chain_knots
from rsjax.model.model import Model

MOST_GROWTH = 8.0
"""The logarithm of the most by which negative rates may multiply a value."""

TERMS_A_STRAGGLER = 10_000
"""What pricing one model apart from the rest costs, in terms of one model's series."""

MODELS_AT_ONCE = 96
"""On a CPU, where the terms of a block then stay in a core's first cache. It is an odd
number of vectors, as rows a power of two apart evict each other."""


class Clock(NamedTuple):
    """The rate of the Poisson clock, and the fastest growth of a value that is allowed for."""

    rate: Float[Array, ""]
    growth: Float[Array, ""]


class Tabulation(eqx.Module):
    """All that the models share.

    Attributes:
        reference: The model whose knots cut the time into pieces, and whose curve the table holds.
        opened_by: The knot at which each piece after the first starts: the chain's are counted
            first, and the curve's follow if models may have curves of their own.
        chain_piece, curve_piece: Which of their own pieces is in force during each.
        usable: Whether the payments' mesh has the reference's knots.
    """

    weights: poisson.WeightTable
    clock: Clock
    mesh: Mesh | None
    reference: Model
    opened_by: Int[Array, " pieces"]
    chain_piece: Int[Array, " pieces"]
    curve_piece: Int[Array, " pieces"]
    usable: Bool[Array, ""]
    own_curves: bool = eqx.field(static=True)


def choose_clock(
    speeds: Float[Array, " groups"], growths: Float[Array, " groups"], count: ArrayLike, span: Array
) -> Clock:
    """Return the clock at which `count` models are priced soonest, if the fastest are left out."""
    # The candidates: the most ticks in the span that a mesh of each depth resolves.
    ticks = FIRST_PANEL * 2.0 ** np.arange(slow_depth(), -1, -1)
    limits = jnp.asarray(ticks, speeds.dtype) / span
    kept = (speeds[None] <= limits[:, None]) & (growths * span <= MOST_GROWTH)[None]
    rates = jnp.where(kept, speeds[None], 0).max(axis=1)
    # A group's speed is that of its fastest model. If models fall into G groups at random, then
    # about -G log(1 - f) of them reach a share f of the groups.
    groups = jnp.maximum(kept[0].sum(), 1)
    share = (kept[0].sum() - kept.sum(axis=1)) / groups
    left_out = jnp.minimum(-groups * jnp.log1p(-share), count)
    costs = count * poisson.rough_terms(rates * span, 1e-13) + TERMS_A_STRAGGLER * left_out
    # Leaving models out has fixed costs too, so it must at least halve the rest.
    best = jnp.where(np.arange(len(ticks)) > 0, 2 * costs, costs).argmin()
    rate = jnp.clip(ROOM * rates[best], 1 / span, limits[0] / ROOM)
    return Clock(rate, ROOM * jnp.where(kept[best], growths, 0).max())


def tabulate(
    timetable: Timetable,
    reference: Model,
    at: Array,
    clock: Clock,
    error: float,
    curves_differ: Bool[Array, ""] | bool | None,
    usable: Bool[Array, ""] | bool,
) -> Tabulation:
    """Tabulate payments that are already discounted on the reference's curve.

    `curves_differ` is None if it is known that no model has a curve of its own.
    """
    knots = _knots(reference, own_curves=curves_differ is not None)
    jumps = len(chain_knots(reference))
    of_chain = np.arange(len(knots)) < jumps
    last = jnp.where(jnp.isfinite(timetable.anchors), timetable.anchors, at).max()
    cuts = (at < knots) & (knots <= last)
    if curves_differ is not None:
        cuts &= of_chain | jnp.asarray(curves_differ)
    # A first entry stands for today. Knots that cut nothing go to the end, and get no terms.
    times = jnp.append(at, jnp.where(cuts, knots, jnp.inf))
    order = order_and_ranks(times)[0] if len(knots) else jnp.zeros(1, int)
    in_use = jnp.isfinite(times[order])
    starts = jnp.where(in_use, times[order], at)
    later = jnp.append(in_use[1:], False)
    lengths = jnp.where(later, jnp.roll(starts, -1) - starts, 0)

    begun = in_use[1:, None, None] & (starts[1:, None, None] <= timetable.anchors[None])
    piece = begun.sum(axis=0, dtype=jnp.int32)
    elapsed = timetable.times - starts[piece]
    inside = (piece[None] == jnp.arange(len(starts))[:, None, None]) & jnp.isfinite(elapsed)[None]
    longest = jnp.maximum(jnp.where(inside, elapsed[None], 0).max(axis=(1, 2)), lengths)
    # Growth at the rate g tilts the Poisson weights as a faster clock would.
    means = lax.stop_gradient((clock.rate + clock.growth) * longest)
    # A narrow panel's nodes may lie past the end of its piece, by a 64th of the span at most.
    most = FIRST_PANEL * 2 ** slow_depth() + MOST_GROWTH
    blocks = poisson.most_blocks(most * (1 + len(knots) / 64), len(starts), error)
    counts = jnp.where(in_use, poisson.blocks_needed(means, error, blocks), 0)
    table = poisson.tabulate(
        clock.rate * elapsed, piece, timetable.amounts, clock.rate * lengths, counts, blocks
    )

    def in_force(own: np.ndarray) -> Array:
        opens = jnp.asarray(np.append(False, own))[order] & in_use
        return ((knots <= at) & own).sum() + running_total(opens.astype(int))

    return Tabulation(
        table,
        clock,
        timetable.mesh,
        reference,
        opened_by=order - 1,
        chain_piece=in_force(of_chain),
        curve_piece=in_force(~of_chain),
        usable=jnp.asarray(usable),
        own_curves=curves_differ is not None,
    )


class Rates(NamedTuple):
    """A batch of models' rates in each piece, with the models last.

    Attributes:
        matrices: A - diag c, without the curve, in each of the chain's pieces.
        spreads: The forward rates less the reference's, if the models may have their own.
        shifts: The knots less the reference's.
    """

    matrices: Float[Array, "pieces systems states states models"]
    payoffs: Float[Array, "#pieces systems payoffs states models"]
    spreads: Float[Array, "knots models"] | None
    shifts: Float[Array, "knots models"]
    speeds: Float[Array, " models"]
    growths: Float[Array, " models"]

    @classmethod
    def of(cls, streams: Streams, models: Model, reference: Model, own_curves: bool) -> "Rates":
        """Read the rates of models, some of which may not have the reference's knots."""
        starts = piece_starts(reference)
        switches, discount = jax.vmap(streams.rates)(starts)
        matrices = jax.vmap(jax.vmap(system_matrix))(switches, discount)
        speeds, growths = streams.speeds(reference)
        spreads = None
        if own_curves:
            assert models.curve is not None and reference.curve is not None
            spreads = models.curve.forwards.T - reference.curve.forwards[:, None]
            speeds += lax.stop_gradient(jnp.abs(spreads).max(axis=0))
            growths += lax.stop_gradient(jnp.maximum(-spreads, 0).max(axis=0))
        shifts = _knots(models, own_curves).T - _knots(reference, own_curves)[:, None]
        speeds = jnp.where((shifts == 0).all(axis=0), speeds, jnp.inf)
        payoffs = jax.vmap(streams.paid)(starts[: 1 if models.hazard_profile is None else None])
        return cls(matrices, payoffs, spreads, shifts, speeds, growths)


def sum_tabulated(
    table: Tabulation, rates: Rates, regimes: int
) -> tuple[Float[Array, "models claims n"], Bool[Array, " models"]]:
    """Sum each model's series, and tell which models are covered. The others' sums are void."""
    covered = (
        (rates.speeds <= table.clock.rate) & (rates.growths <= table.clock.growth) & table.usable
    )
    if table.mesh is not None:
        steepness = jnp.broadcast_to(rates.growths, (len(table.mesh.starts), len(covered)))
        if (curve := table.reference.curve) is not None:
            part = (curve.times[None, :-1] <= table.mesh.starts[:, None]).sum(axis=1)
            forwards = curve.forwards[part, None]
            steepness += jnp.abs(
                forwards if rates.spreads is None else forwards + rates.spreads[part]
            )
        covered &= table.mesh.resolves(rates.speeds, steepness)

    # Multiply by the mask to zero the models not covered. `where` would hide NaN gradients.
    def masked(array: Array) -> Array:
        return array * jnp.broadcast_to(covered, array.shape)

    arrays = jax.tree.map(masked, (rates.matrices, rates.payoffs, rates.spreads, rates.shifts))
    count = len(covered)
    size = min(count, MODELS_AT_ONCE) if jax.default_backend() == "cpu" else count

    def cut(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -count % size)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], (count - 1) // size + 1, size), -2, 0)

    def price_chunk(arrays: tuple[Array, ...]) -> Array:
        matrices, payoffs, spreads, shifts = arrays
        sums = _sum_series(table, matrices, payoffs, spreads, shifts, regimes)
        return sums.reshape(-1, regimes, size).transpose(2, 0, 1)

    if count == size:
        return price_chunk(arrays), covered
    prices = lax.map(jax.checkpoint(price_chunk, prevent_cse=False), jax.tree.map(cut, arrays))
    return prices.reshape(-1, *prices.shape[2:])[:count], covered


def _sum_series(
    table: Tabulation,
    matrices: Array,
    payoffs: Array,
    spreads: Array | None,
    shifts: Array,
    regimes: int,
) -> Float[Array, "claims n*models"]:
    """Apply K = I + G/λ repeatedly, and sum the terms with their Poisson weights.

    With one generator, K is applied to the payoffs from the left. With several, their matrices do
    not commute: K extends the propagator to the right, and the payoffs are applied last.
    """
    product = jax.vmap(multiply)
    identity = identity_like(matrices[0, 0])[None]
    commutes = len(matrices) == 1
    if commutes:
        matrices = matrices.swapaxes(2, 3)
        start = payoffs[0]
    else:
        start = jnp.broadcast_to(identity, matrices.shape[1:])[:, :regimes]

    def values(piece: Array, rows: Array) -> Array:
        own = payoffs[0 if len(payoffs) == 1 else table.chain_piece[piece]]
        paid = rows[:, :, :regimes] if commutes else product(own, rows.swapaxes(1, 2))
        return paid.reshape(-1, regimes * rows.shape[-1])

    def matrix(piece: Array) -> Array:
        chain = matrices[0 if commutes else table.chain_piece[piece]]
        if spreads is None:
            return chain
        return chain - identity * spreads[table.curve_piece[piece]][None, None, None]

    ticks = identity[None] + matrices / table.clock.rate

    def tick(piece: Array) -> Callable[[Array], Array]:
        one_tick = ticks[0 if commutes else table.chain_piece[piece]]
        if spreads is not None:
            spread = spreads[table.curve_piece[piece]] / table.clock.rate
            one_tick -= identity * spread[None, None, None]
        return lambda rows: product(rows, one_tick)

    def enter(piece: Array, rows: Array) -> Array:
        before = jnp.maximum(piece - 1, 0)
        jump = matrix(before) - matrix(piece)
        if spreads is not None:
            forwards = table.reference.curve.forwards[table.curve_piece]  # type: ignore[union-attr]
            jump += identity * (forwards[piece] - forwards[before])
        return _past_knot(rows, jump, shifts[table.opened_by[piece]])

    return poisson.sum_series(table.weights, start, tick, values, enter if len(shifts) else None)


@jax.custom_jvp
def _past_knot(rows: Array, jump: Array, shift: Float[Array, " models"]) -> Array:
    """Give rows their derivative in the time of a knot, whose `shift` from the table's is 0."""
    return rows


@_past_knot.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # A later knot leaves the matrix before it in force for that much longer.
    def first_order(rows: Array, jump: Array, shift: Array) -> Array:
        return rows + jax.vmap(multiply)(rows, jump) * shift[None, None, None]

    return jax.jvp(first_order, primals, tangents)


def _knots(model: Model, own_curves: bool) -> Float[Array, "*batch knots"]:
    return all_knots(model) if own_curves else chain_knots(model)
