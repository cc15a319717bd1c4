"""The expected credit loss of loans.

A loan with n payments left has the dates tⱼ = (s + j) / f, where j runs from 0 to n - 1, f is the
frequency, and s in (0, 1] is the share of a period that is left of the first. Its loss is

    Σⱼ wⱼ (F(tⱼ) - F(tⱼ₋₁)),

where F(t) is the expected loss by t on a balance of 1, and wⱼ is the opening balance, discounted
from tⱼ. The differences depend on the loan only through its rating and s, and are smooth in s. So
they are tabulated once as polynomials in s, and a block of loans is one matrix product.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.checks import Numbers, Values, known_values
from rsjax.cycle.loans import REPAYMENTS, Loans
from rsjax.cycle.migration import (
    Migration,
    as_migration,
    default_means,
    economy_of,
    rating_numbers,
    rating_rates,
)
from rsjax.display import Displayed, Table, as_column
from rsjax.errors import InputError, shown
from rsjax.kernels import chebyshev
from rsjax.kernels.compiling import OPTIMISED, quick_jit, side_by_side
from rsjax.kernels.linalg import dot, einsum
from rsjax.model.coefficients import array_of, generator_knots
from rsjax.model.rate_factor import decayed_time
from rsjax.model.rate_matrix import off_diagonal
from rsjax.model.regimes import as_probabilities
from rsjax.padding import padded, power_above

LOANS_AT_ONCE = 1024
PERIODS_AT_ONCE = 24
LOANS_IN_BLOCK = 32 * LOANS_AT_ONCE

USUAL_SPEED = 4.0
TRACED_SPEED = 12.0
"""The rates of leaving a state that the table covers at least, and if the cycle is traced."""

INTERPOLATION_ERROR = 1e-11
MOST_POINTS = 128


class CreditLoss(Displayed):
    """Each loan's expected credit loss, in the currency of its balance.

    Attributes:
        twelve_month: From the defaults of the next twelve months.
        lifetime: From all defaults until the maturity.

    Examples:
        >>> import rsjax as rs
        >>> cycle = rs.Migration([[0.0]], [[[-0.01, 0.01], [0.0, 0.0]]])
        >>> loans = rs.Loans(0, balance=1e6, rate=0.0, maturity=5.0, repayment="bullet")
        >>> table = rs.expected_credit_loss(cycle, loans, 0.25).table()
        >>> print(table["lifetime"].round())  # 250,000 × (1 - exp(-0.05))
        [12193.]
    """

    twelve_month: Float[Array, "*loans"]
    lifetime: Float[Array, "*loans"]

    def table(self) -> Table:
        """Return the two losses as columns for a data frame, with a row for each loan."""
        return {name: as_column(values).ravel() for name, values in vars(self).items()}


class PeriodLosses(NamedTuple):
    """The expected loss in each period on a balance of 1, as a polynomial in s.

    Attributes:
        edges: The ends of the pieces of s. A knot of the economy passes a date at each.
        twelve_month, lifetime: The Chebyshev coefficients, in steps of `PERIODS_AT_ONCE` periods.
            There is a column for each piece, degree and amount lost.
    """

    edges: Float[Array, " pieces+1"]
    twelve_month: Float[Array, "ratings steps columns periods"]
    lifetime: Float[Array, "ratings steps columns periods"]


class Rows(NamedTuple):
    """Loans on one axis, each with a multiple of each of the table's amounts."""

    rating: Int[Values, " loans"]
    rate: Float[Values, " loans"]
    maturity: Float[Values, " loans"]
    repayment: Int[Values, " loans"]
    prepayment: Float[Values, " loans"]
    payments: Int[Values, " loans"]
    multiples: Float[Values, "loans amounts"]


def expected_credit_loss(
    cycle: Migration, loans: Loans, loss: Numbers, *, regime: int | str | Numbers = 0
) -> CreditLoss:
    """Return each loan's twelve-month and lifetime expected credit loss, as in IFRS 9 and CECL.

    It is the sum over the loan's periods of

        P(default in the period) × loss given default × opening balance × discount factor.

    The loss given default is that of the regime at the moment of default, and the discount factor
    is from the period's end, at the loan's own rate. The result is the exact mean over all paths of
    the economy and the rating. The twelve-month loss counts the defaults of the first year alone.

    It works under `jit`, `vmap` and `grad`, in the cycle, the loss, the regime's probabilities and
    the loans' balances and rates. If a first period is short, a traced cycle must leave its states
    at most 12 times a year, or else the result is NaN.

    Args:
        cycle: The ratings and the economy, under the historical measure.
        loss: The loss given default: a number, or one for each regime, or one for each loan. An
            array with the loans' axes and then the regimes' gives both.
        regime: Today's: its number or name, or a probability for each.

    Examples:
        A million at a probability of default of 0.5 % and a loss of 25 %, undiscounted:

        >>> import numpy as np
        >>> import rsjax as rs
        >>> hazard = -np.log(1 - 0.005)
        >>> cycle = rs.Migration([[0.0]], [[[-hazard, hazard], [0.0, 0.0]]])
        >>> loans = rs.Loans(0, balance=1e6, rate=0.0, maturity=5.0, repayment="bullet")
        >>> losses = rs.expected_credit_loss(cycle, loans, 0.25)
        >>> print(losses.twelve_month.round(2), losses.lifetime.round(2))
        1250.0 6187.81
    """
    cycle = as_migration(cycle)
    if not isinstance(loans, Loans):
        raise InputError(f"loans is {shown(loans)}. Give Loans(rating, balance, rate, maturity).")
    today = as_probabilities(regime, economy_of(cycle))
    amounts, multiples = split_loss(loss, cycle.regimes, loans.batch_shape)
    return losses_from(period_losses(cycle, amounts, today, loans), cycle, loans, multiples)


def losses_from(
    table: PeriodLosses, cycle: Migration, loans: Loans, multiples: Float[Values, "*loans amounts"]
) -> CreditLoss:
    """Return the losses of loans that lose these multiples of the table's amounts on default."""
    rows = _rows_of(cycle, loans, multiples)
    losses = _all_losses(table, rows, loans._order, loans.frequency)
    xp = checks.where_it_lies(losses)
    return CreditLoss(
        *(jax.device_put(row.reshape(loans.batch_shape)) for row in xp.asarray(losses).T)
    )


def split_loss(loss: Numbers, regimes: int, shape: tuple[int, ...]) -> tuple[Values, Values]:
    """Return the loss given default as amounts × regimes, and each loan's multiple of each."""
    given = checks.as_values("loss", loss)
    complaint = "is not from 0 to 1. It is a decimal, not percent: 0.4 for 40 %."
    given = checks.require("loss", given, (given >= 0) & (given <= 1), complaint)
    if given.shape == (regimes,) == shape and regimes > 1:
        raise InputError(
            f"loss has {regimes} numbers, and there are as many loans as regimes. Give a row, "
            f"{(1, regimes)}, for one a regime, or a column for one a loan."
        )
    if given.shape in ((), shape) and given.shape != (regimes,):
        given = given[..., None]
    *own, last = given.shape
    if last in (1, regimes) and math.prod(own) == 1:
        return checks.broadcast(given.reshape(1, last), (1, regimes)), np.ones((*shape, 1))
    sizes = zip(own, shape, strict=False)
    if last not in (1, regimes) or len(own) != len(shape) or any(n not in (1, m) for n, m in sizes):
        raise InputError(
            f"loss has shape {np.shape(loss)}. Give a number, or one for each of the {regimes} "
            f"regimes, or the loans' shape {shape}, or {(*shape, regimes)}."
        )
    amounts = np.eye(regimes) if last > 1 else np.ones((1, regimes))
    return amounts, checks.broadcast(given, (*shape, last))


def _rows_of(cycle: Migration, loans: Loans, multiples: Float[Values, "*loans amounts"]) -> Rows:
    """Return the loans on one axis, with the cycle's numbers for their ratings."""
    xp = checks.where_it_lies(loans, multiples)
    terms = (loans.rate, loans.maturity, loans._repayment, loans.prepayment, loans.payments)
    rating = rating_numbers(cycle, loans._rating, loans._labels)
    scaled = xp.asarray(loans.balance)[..., None] * xp.asarray(multiples, loans.balance.dtype)
    columns = (xp.asarray(column).ravel() for column in (rating, *terms))
    return Rows._make([*columns, scaled.reshape(-1, multiples.shape[-1])])


def period_losses(
    cycle: Migration, amounts: Float[Values, "amounts k"], today: Float[Values, " k"], loans: Loans
) -> PeriodLosses:
    """Tabulate the expected loss of each amount in every period that these loans have."""
    frequency = loans.frequency
    edges, shares, covers = _interpolation_points(cycle, loans)
    xp = checks.namespace(edges)
    ends = (np.arange(loans._periods)[:, None, None] + shares[None]) / frequency
    means = default_means(cycle, amounts, xp.append(ends.ravel(), 1.0))
    return _tabulate(means, *map(checks.as_array, (today * covers, edges)), ends.shape, frequency)


@functools.partial(quick_jit, static_argnums=(3, 4))
def _tabulate(
    means: Array, today: Array, edges: Array, shape: tuple[int, ...], frequency: int
) -> PeriodLosses:
    """Turn the expected losses by the periods' ends, and by one year, into the table."""
    means = einsum("tark,k->tra", means, today)
    by_end = means[:-1].reshape(shape + means.shape[1:])
    # The first `frequency` periods end within the year, and the next is cut off at its end.
    by_year = jnp.broadcast_to(means[-1], by_end[:1].shape)
    within_year = jnp.concatenate([by_end[:frequency], by_year])
    to_coefficients = chebyshev.to_coefficients(shape[-1]).astype(means.dtype)

    def coefficients(cumulative: Array) -> Array:
        steps = math.ceil(len(cumulative) / PERIODS_AT_ONCE)
        changes = padded(jnp.diff(cumulative, axis=0, prepend=0), steps * PERIODS_AT_ONCE, fill=0)
        changes = changes.reshape(steps, PERIODS_AT_ONCE, *changes.shape[1:])
        found = einsum("cm,sjpmra->rspcaj", to_coefficients, changes)
        return found.reshape(len(found), steps, -1, PERIODS_AT_ONCE)

    return PeriodLosses(edges, coefficients(within_year), coefficients(by_end))


def _interpolation_points(cycle: Migration, loans: Loans) -> tuple[Values, Values, Values]:
    """Return the edges of the pieces of s, the points in each, and NaN if they are too few."""
    if not loans._has_short_periods:
        return np.array([0.0, 1.0]), np.ones((1, 1)), 1.0
    economy = economy_of(cycle)
    # The losses have a kink in s wherever one of the dates passes a knot.
    kinks: Values = lax.stop_gradient(generator_knots(economy)) * loans.frequency % 1
    if (known := known_values(kinks)) is not None:
        kinks = np.unique(known[0].round(12))
        kinks = kinks[(kinks > 0) & (kinks < 1)]
    xp = checks.namespace(kinks)
    edges = xp.concatenate([np.zeros(1), xp.sort(kinks), np.ones(1)])

    rates = (off_diagonal(array_of(economy, "generator")), rating_rates(cycle))
    speed = sum(matrices.sum(axis=-1).max() for matrices in rates)
    known = known_values(speed)
    covered = TRACED_SPEED if known is None else max(float(np.nan_to_num(known[0])), USUAL_SPEED)
    points = chebyshev.points(_points_needed(covered / loans.frequency))
    shares = edges[:-1, None] + xp.diff(edges)[:, None] * (points[None] + 1) / 2
    return edges, shares, 1.0 if known is not None else checks.nan_unless(speed <= covered)


def _points_needed(exits: float) -> int:
    """Return the points that interpolate a period in which a state is left so many times."""
    # The generator's eigenvalues are at most twice its fastest exit rate in size, and interpolating
    # exp(λt) at m Chebyshev points of [0, 1] errs by at most 2 (λ / 4)ᵐ / m!.
    for count in range(2, MOST_POINTS + 1, 2):
        log_error = math.log(2) + count * math.log(exits / 2) - math.lgamma(count + 1)
        if log_error <= math.log(INTERPOLATION_ERROR):
            return count
    raise InputError(
        f"The cycle switches about {exits:,.0f} times in one of the loans' periods. Check that its "
        "rates are a year, and not in percent."
    )


def _all_losses(
    table: PeriodLosses, rows: Rows, order: Int[Values, " loans"], frequency: int
) -> Float[Values, "loans 2"]:
    """Return the two losses of each loan. On the host they are found in blocks, on every core."""
    if not len(order):
        return np.zeros((0, 2), table.lifetime.dtype)
    if not (checks.is_eager(table, rows, order) and checks.is_on_host(table, rows, order)):
        losses = _block_losses(table, _taken(jax.tree.map(jnp.asarray, rows), order), frequency)
        return jnp.zeros_like(losses).at[order].set(losses, unique_indices=True)

    order = np.asarray(order)
    size = LOANS_IN_BLOCK if len(order) > LOANS_AT_ONCE else LOANS_AT_ONCE
    losses = np.empty((len(order), 2), table.lifetime.dtype)

    def fill(start: int) -> None:
        index = order[start : start + size]
        # The first loan is the shortest of its rating, so it is the cheapest padding.
        block = _taken(rows, padded(index, size, fill=order[0]))
        losses[index] = np.asarray(_block_losses(table, block, frequency))[: len(index)]

    side_by_side(fill, range(0, len(order), size))
    return losses


def _taken(rows: Rows, index: Any) -> Rows:
    return Rows(*(column[index] for column in rows))


@functools.partial(quick_jit, options=OPTIMISED, static_argnums=2)
def _block_losses(table: PeriodLosses, rows: Rows, frequency: int) -> Float[Array, "loans 2"]:
    count = len(rows.rate)
    size = min(LOANS_AT_ONCE, power_above(count))
    chunks = math.ceil(count / size)
    stacked = Rows(*(padded(x, chunks * size).reshape(chunks, size, *x.shape[1:]) for x in rows))
    of_chunk = jax.checkpoint(functools.partial(_chunk_losses, table, frequency))
    return lax.map(of_chunk, stacked).reshape(-1, 2)[:count]


def _chunk_losses(table: PeriodLosses, frequency: int, rows: Rows) -> Float[Array, "loans 2"]:
    """Return a chunk's losses. Ratings that it lacks, and periods past its end, are skipped."""
    first = rows.maturity * frequency - (rows.payments - 1)
    weights_from = _discounted_balances(rows, first, frequency)
    basis = _basis(table, rows, first)
    ratings = len(table.lifetime)

    def summed(matrices: Float[Array, "steps columns periods"]) -> Float[Array, " loans"]:
        starts = PERIODS_AT_ONCE * jnp.arange(len(matrices), dtype=first.dtype)

        def of_step(start: Array, matrix: Array) -> Array:
            return dot(matrix, weights_from(start))

        sums = _sum_where(starts < rows.payments.max(), of_step, (starts, matrices), basis)
        return (sums * basis).sum(axis=0)

    def of_rating(is_own: Array, *coefficients: Array) -> Float[Array, "2 loans"]:
        return jnp.stack([summed(each) for each in coefficients]) * is_own[None]

    is_rated = rows.rating[None] == jnp.arange(ratings)[:, None]
    like = jnp.stack([first, first])
    losses = _sum_where(is_rated.any(axis=1), of_rating, (is_rated, *table[1:]), like)
    return losses.T * checks.nan_unless(is_rated.any(axis=0))[:, None]


def _sum_where(
    needed: Array, term: Callable[..., Array], arguments: tuple[Array, ...], like: Array
) -> Array:
    """Add up a function of the arguments' rows. It is not evaluated on rows that are not needed."""

    @jax.checkpoint
    def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        is_needed, *own = row
        return lax.cond(is_needed, lambda: total + term(*own), lambda: total), None

    return lax.scan(add, jnp.zeros_like(like), (needed, *arguments))[0]


def _discounted_balances(rows: Rows, first: Array, frequency: int) -> Callable[[Array], Array]:
    """Return the function that gives the weights w of `PERIODS_AT_ONCE` periods from a start.

    With m payments left, an annuity's balance is in proportion to D(m) = (1 - exp(-gm)) / g, where
    g is its interest a period. With g = 0 that is m, as for equal repayments. A bullet's is m too,
    but capped at 1. Since D(m - b) = (D(m) - D(b)) exp(gb), each weight is made of terms in the
    start and terms in the b periods after it, and needs no exponential of its own.
    """
    interest = jnp.log1p(rows.rate / frequency)
    prepaid = -jnp.log1p(-rows.prepayment) / frequency
    growth = jnp.where(rows.repayment == REPAYMENTS.index("annuity"), interest, 0)
    is_bullet = rows.repayment == REPAYMENTS.index("bullet")
    payments = rows.payments.astype(first.dtype)
    cap = jnp.where(is_bullet, 1, jnp.inf)
    whole = jnp.where(is_bullet, 1, decayed_time(growth, payments))
    later = jnp.arange(PERIODS_AT_ONCE, dtype=first.dtype)[:, None]
    repaid = decayed_time(growth[None], later)
    decays = jnp.exp((growth - interest - prepaid)[None] * later)
    # Prepayment counts until a period's start, which for the first period is today.
    in_first = jnp.exp(prepaid * (first - 1))

    def weights_from(start: Array) -> Float[Array, "periods loans"]:
        owed = decayed_time(growth, jnp.maximum(payments - start, 0))
        scale = jnp.exp(prepaid - (interest + prepaid) * (first + start)) / whole
        weights = jnp.clip(owed[None] - repaid, 0, cap[None]) * decays * scale[None]
        return weights * jnp.where(start + later == 0, in_first[None], 1)

    return weights_from


def _basis(table: PeriodLosses, rows: Rows, first: Array) -> Float[Array, "columns loans"]:
    """Return what each loan takes of each of the table's columns."""
    pieces = len(table.edges) - 1
    points = table.lifetime.shape[2] // (pieces * rows.multiples.shape[1])
    piece = (first[None] > table.edges[1:-1, None]).sum(axis=0)
    start, end = table.edges[piece], table.edges[piece + 1]
    polynomials = chebyshev.polynomials(2 * (first - start) / (end - start) - 1, points)
    in_piece = jax.nn.one_hot(piece, pieces, axis=0, dtype=first.dtype)
    basis = in_piece[:, None, None] * polynomials[None, :, None] * rows.multiples.T[None, None]
    return basis.reshape(-1, len(first))
