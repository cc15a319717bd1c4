"""Many models priced by uniformisation, with one table of Poisson weights.

With G = A - diag c, and a rate λ that is at least every model's fastest rate of leaving a state,

    exp(tG) = Σₘ Poisson(m; λt) (I + G/λ)ᵐ.

The weights depend on λ and on the dates alone, so they are tabulated once. The series takes a
little over λt terms, so the fastest model sets the cost of them all. A model that is far faster
than the rest, or that has other knots, is masked out and left to another route.

The table includes the discount factors of one reference model. If another model's curve differs,
the difference of the forward rates is added to its discount rates, and the series then starts
again at each of the curve's knots.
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
from rsjax.methods.chain.routes.mesh import FIRST_PANEL, SPEED_MARGIN, Mesh, usual_depth
from rsjax.methods.chain.routes.payments import LumpPayments
from rsjax.methods.chain.streams import Streams, piece_starts
from rsjax.model.coefficients import all_knots, chain_knots
from rsjax.model.model import Model

MOST_GROWTH = 8.0
"""The logarithm of the most by which negative rates may multiply a value."""

COST_OF_MODEL_LEFT_OUT = 10_000
"""What pricing one model apart from the rest costs, in terms of one model's series."""

MODELS_AT_ONCE = 96
"""On a CPU, so many models' terms stay in a core's first cache. It is an odd number of vectors,
because rows that are a power of two apart evict each other from the cache."""


class Uniformisation(NamedTuple):
    """The rate λ of the Poisson events, and the fastest growth of a value that is allowed for."""

    rate: Float[Array, ""]
    growth: Float[Array, ""]


class Tabulation(eqx.Module):
    """All that the models share.

    Attributes:
        mesh: That whose nodes stand for the payments' dates, if there is one.
        reference: The model whose knots cut the time into pieces, and whose curve the table holds.
        opened_by: The knot at which each piece after the first starts: the chain's are counted
            first, and the curve's follow if models may have curves of their own.
        chain_piece, curve_piece: Which of their own pieces is in force during each.
        usable: Whether the payments' mesh has the reference's knots.
    """

    weights: poisson.WeightTable
    uniformisation: Uniformisation
    mesh: Mesh | None
    reference: Model
    opened_by: Int[Array, " pieces"]
    chain_piece: Int[Array, " pieces"]
    curve_piece: Int[Array, " pieces"]
    usable: Bool[Array, ""]
    own_curves: bool = eqx.field(static=True)


def choose_rate(
    speeds: Float[Array, " groups"], growths: Float[Array, " groups"], count: ArrayLike, span: Array
) -> Uniformisation:
    """Return the rate at which `count` models are priced soonest, if the fastest are left out.

    `speeds` and `growths` are the largest in each of some groups of the models.
    """
    # The candidates for λ × span are the largest that a mesh of each depth resolves.
    events = FIRST_PANEL * 2.0 ** np.arange(usual_depth(), -1, -1)
    limits = jnp.asarray(events, speeds.dtype) / span
    kept = (speeds[None] <= limits[:, None]) & (growths * span <= MOST_GROWTH)[None]
    rates = jnp.where(kept, speeds[None], 0).max(axis=1)
    # A group's speed is that of its fastest model. If models fall into G groups at random, then
    # about -G log(1 - f) of them reach a share f of the groups.
    groups = jnp.maximum(kept[0].sum(), 1)
    share = (kept[0].sum() - kept.sum(axis=1)) / groups
    left_out = jnp.minimum(-groups * jnp.log1p(-share), count)
    costs = count * poisson.rough_terms(rates * span, 1e-13) + COST_OF_MODEL_LEFT_OUT * left_out
    # Leaving models out has fixed costs too, so it must at least halve the rest.
    best = jnp.where(np.arange(len(events)) > 0, 2 * costs, costs).argmin()
    rate = jnp.clip(SPEED_MARGIN * rates[best], 1 / span, limits[0] / SPEED_MARGIN)
    return Uniformisation(rate, SPEED_MARGIN * jnp.where(kept[best], growths, 0).max())


def tabulate(
    lumps: LumpPayments,
    reference: Model,
    at: Array,
    uniformisation: Uniformisation,
    error: float,
    curves_differ: Bool[Array, ""] | bool | None,
    usable: Bool[Array, ""] | bool,
) -> Tabulation:
    """Tabulate payments that are already discounted on the reference's curve.

    `curves_differ` is None if it is known that no model has a curve of its own.
    """
    rate, growth = uniformisation
    knots = _knots(reference, own_curves=curves_differ is not None)
    jumps = len(chain_knots(reference))
    of_chain = np.arange(len(knots)) < jumps
    last = jnp.where(jnp.isfinite(lumps.anchors), lumps.anchors, at).max()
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

    # Each payment is timed from the start of its own piece, where the series starts again.
    begun = in_use[1:, None, None] & (starts[1:, None, None] <= lumps.anchors[None])
    piece = begun.sum(axis=0, dtype=jnp.int32)
    elapsed = lumps.times - starts[piece]
    inside = (piece[None] == jnp.arange(len(starts))[:, None, None]) & jnp.isfinite(elapsed)[None]
    longest = jnp.maximum(jnp.where(inside, elapsed[None], 0).max(axis=(1, 2)), lengths)
    # Growth at the rate g tilts the Poisson weights as a higher λ would.
    means = lax.stop_gradient((rate + growth) * longest)
    # A narrow panel's nodes may lie past the end of its piece, by a 64th of the span at most.
    most = FIRST_PANEL * 2 ** usual_depth() + MOST_GROWTH
    blocks = poisson.most_blocks(most * (1 + len(knots) / 64), len(starts), error)
    counts = jnp.where(in_use, poisson.blocks_needed(means, error, blocks), 0)
    table = poisson.tabulate(rate * elapsed, piece, lumps.amounts, rate * lengths, counts, blocks)

    def in_force(own: np.ndarray) -> Array:
        """Count the knots of one kind that have passed by the start of each piece."""
        opens = jnp.asarray(np.append(False, own))[order] & in_use
        return ((knots <= at) & own).sum() + running_total(opens.astype(int))

    return Tabulation(
        table,
        uniformisation,
        lumps.mesh,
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
    """Sum each model's series, and return a mask of the models for which the sum is right."""
    most_speed, most_growth = table.uniformisation
    covered = (rates.speeds <= most_speed) & (rates.growths <= most_growth) & table.usable
    if table.mesh is not None:
        # The mesh must also follow the discounting that all regimes have in common.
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

    transitions = identity[None] + matrices / table.uniformisation.rate

    def transition_in(piece: Array) -> Callable[[Array], Array]:
        transition = transitions[0 if commutes else table.chain_piece[piece]]
        if spreads is not None:
            spread = spreads[table.curve_piece[piece]] / table.uniformisation.rate
            transition -= identity * spread[None, None, None]
        return lambda rows: product(rows, transition)

    def enter(piece: Array, rows: Array) -> Array:
        # The state is continuous at a knot, but its derivative in the knot's time is not 0.
        before = jnp.maximum(piece - 1, 0)
        jump = matrix(before) - matrix(piece)
        if spreads is not None:
            forwards = table.reference.curve.forwards[table.curve_piece]  # type: ignore[union-attr]
            jump += identity * (forwards[piece] - forwards[before])
        return _past_knot(rows, jump, shifts[table.opened_by[piece]])

    entering = enter if len(shifts) else None
    return poisson.sum_series(table.weights, start, transition_in, values, entering)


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
