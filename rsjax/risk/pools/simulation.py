"""Exact paths of a pool's regime and defaults, and a claim's price along them.

An issuer defaults when its integrated hazard, with its shocks, exceeds an exponential draw of its
own. The paths are drawn in NumPy. A claim on the whole pool is priced once in each state that they
reach. For claims on single issuers, see `issuer_claims.py`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rsjax.claims.pools import PoolClaim, Tranche, as_in_table
from rsjax.errors import InputError
from rsjax.methods.base import Method
from rsjax.methods.pools.issuers import hazards_at, is_alike, losses_of, original_size, with_events
from rsjax.methods.pools.legs import knots_of
from rsjax.model.coefficients import forward_rate
from rsjax.model.model import switching_rates
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.evaluation import prepare
from rsjax.pricing.prices import price

MOST_DEFAULT_TIMES = 20_000_000
"""The limit on paths times issuers."""

MOST_STATES = 20_000
STATES_AT_ONCE = 32


class Stays(NamedTuple):
    """The stretches of all the paths in which nothing changes, in the order of path and time."""

    path: Int[np.ndarray, " stays"]
    start: Float[np.ndarray, " stays"]
    regime: Int[np.ndarray, " stays"]
    interest: Float[np.ndarray, " stays"]
    rate: Float[np.ndarray, " stays"]

    def at(self, path: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the regime, and the integral of the short rate, on some paths at some times."""
        # NumPy orders complex numbers by their real parts, and then by their imaginary parts.
        stay = np.searchsorted(self.path + 1j * self.start, path + 1j * time, side="right") - 1
        return self.regime[stay], self.interest[stay] + self.rate[stay] * (time - self.start[stay])


class PoolPaths(NamedTuple):
    """The market at each time, and each issuer's default.

    Attributes:
        default_time: Infinite if there is no default by the last time.
        default_discount: The discount factor at the default.
        default_loss: The loss given default, which at a shock is that of the regime entered.
        default_regime: The regime just before the default.
    """

    regime: Int[np.ndarray, "paths times"]
    switches: Int[np.ndarray, "paths times"]
    discount: Float[np.ndarray, "paths times"]
    default_time: Float[np.ndarray, "paths issuers"]
    default_discount: Float[np.ndarray, "paths issuers"]
    default_loss: Float[np.ndarray, "paths issuers"]
    default_regime: Int[np.ndarray, "paths issuers"]
    stays: Stays


def draw_pool(
    pool: Portfolio, times: np.ndarray, probabilities: np.ndarray, paths: int, key: jax.Array
) -> PoolPaths:
    """Draw paths by the pool's own generator, from first regimes with these probabilities."""
    if faults := pool.faults():
        raise InputError(faults[0])
    if paths * pool.size > MOST_DEFAULT_TIMES:
        raise InputError(
            f"{paths:,} paths of {pool.size:,} issuers pass the limit of "
            f"{MOST_DEFAULT_TIMES:,} in all. Ask for fewer, in several calls with different keys."
        )
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    first_regimes = random.choice(pool.regimes, paths, p=probabilities / probabilities.sum())
    return _draw(pool, times, first_regimes, random)


def losses_on_paths(
    pool: Portfolio, times: np.ndarray, drawn: PoolPaths
) -> Float[np.ndarray, "paths times"]:
    """Return what the pool has lost by each time, in units of notional."""
    return _by_time(drawn.default_loss * np.asarray(pool.notional), drawn.default_time, times)


def pool_claim_paths(
    pool: Portfolio, claim: PoolClaim, method: Method | None, times: np.ndarray, drawn: PoolPaths
) -> tuple[Float[np.ndarray, "*claims paths times"], Float[np.ndarray, "*claims paths times"]]:
    """Return the price of a claim on the whole pool, and what it has paid so far, discounted."""
    claim.check(pool)
    sizes = claim.size_on(pool)[..., None, None]
    if isinstance(claim, Tranche):  # A factor that is stated for today is wrong after a default.
        claim = as_in_table(claim, None, quoted=False)
    shape = (*claim.batch_shape, *drawn.regime.shape)
    prices = _prices(pool, claim, method, times, drawn).reshape(shape)
    payments = _payments(pool, claim, times, drawn).reshape(shape)
    return sizes * prices, sizes * payments


@jax.jit
def _rates_after(pool: Portfolio, times: jax.Array) -> tuple[jax.Array, ...]:
    def after(time: jax.Array) -> tuple[jax.Array, ...]:
        interest = pool.rate + forward_rate(pool.model, time)
        return switching_rates(pool.model, time), hazards_at(pool, time).T, interest

    return jax.vmap(after)(times)


def _draw(pool: Portfolio, times: np.ndarray, regime: np.ndarray, random: Any) -> PoolPaths:
    count = len(regime)
    stops = np.unique(np.concatenate([[0], times, np.minimum(knots_of(pool), times[-1])]))
    all_rates = [np.asarray(rates, float) for rates in _rates_after(pool, stops)]
    losses = np.broadcast_to(losses_of(pool), (pool.size, pool.regimes)).T
    shock = np.zeros((pool.regimes,) * 2) if pool.shock is None else np.asarray(pool.shock)
    # What is left of each issuer's exponential draw, after its integrated hazard and shocks.
    threshold = random.exponential(size=(count, pool.size))
    default_time = np.full(threshold.shape, np.inf)
    default_discount = np.zeros(threshold.shape)
    default_loss = np.zeros(threshold.shape)
    default_regime = np.zeros(threshold.shape, int)
    switches = np.zeros(count, int)
    log_growth = np.zeros(count)
    snapshots = [(regime.copy(), switches.copy(), log_growth.copy())]
    stays = [(np.arange(count), np.zeros(count), regime.copy(), np.zeros(count), np.zeros(count))]
    for start, end, rates, hazards, interest in zip(stops, stops[1:], *all_rates, strict=False):
        rows = np.arange(count)
        time = np.full(count, start)
        # Each round takes the paths in `rows` to their next switch, or to the interval's end.
        while rows.size:
            source = regime[rows]
            stays.append((rows, time, source, log_growth[rows], interest[source]))
            with np.errstate(divide="ignore", invalid="ignore"):
                waits = random.exponential(size=(len(rows), pool.regimes)) / rates[source]
                lifetimes = threshold[rows] / hazards[source]
            stay = np.minimum(waits.min(axis=1), end - time)
            switching = stay < end - time
            target = np.where(switching, waits.argmin(axis=1), source)
            shocks = shock[source, target][:, None] * np.asarray(pool.scale)
            threshold[rows] -= hazards[source] * stay[:, None] + shocks
            row, issuer = np.nonzero(threshold[rows] < 0)
            lasted = np.minimum(lifetimes[row, issuer], stay[row])
            # A default before the end of the stay is by the hazard, and otherwise by the shock.
            loss_regime = np.where(lasted < stay[row], source[row], target[row])
            discount = np.exp(-log_growth[rows[row]] - interest[source[row]] * lasted)
            defaults = rows[row], issuer
            default_time[defaults] = time[row] + lasted
            default_discount[defaults] = discount
            default_loss[defaults] = losses[loss_regime, issuer]
            default_regime[defaults] = source[row]
            threshold[defaults] = np.inf
            log_growth[rows] += interest[source] * stay
            regime[rows] = target
            switches[rows] += switching
            time = (time + stay)[switching]
            rows = rows[switching]
        snapshots.append((regime.copy(), switches.copy(), log_growth.copy()))
    index = np.searchsorted(stops, times)
    regimes, counts, growth = (
        np.stack(part, axis=1)[:, index] for part in zip(*snapshots, strict=True)
    )
    columns = [np.concatenate(column) for column in zip(*stays, strict=True)]
    by_path = columns[0].argsort(kind="stable")
    return PoolPaths(
        regime=regimes,
        switches=counts,
        discount=np.exp(-growth),
        default_time=default_time,
        default_discount=default_discount,
        default_loss=default_loss,
        default_regime=default_regime,
        stays=Stays(*(column[by_path] for column in columns)),
    )


def _by_time(amounts: np.ndarray, default_times: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Sum the amounts of the defaults, which are on the last axis, up to each time."""
    return np.stack([(amounts * (default_times <= time)).sum(axis=-1) for time in times], axis=-1)


def _prices(
    pool: Any, claim: PoolClaim, method: Method | None, times: np.ndarray, drawn: PoolPaths
) -> Float[np.ndarray, "claims paths times"]:
    notional = np.broadcast_to(pool.notional, (pool.size,))
    states = []
    # A state is the amounts lost and recovered, and who has defaulted (or how many).
    for time in times:
        defaulted = drawn.default_time <= time
        lost = (defaulted * drawn.default_loss) @ notional
        who = defaulted.sum(axis=1) if is_alike(pool) else defaulted
        rows = np.column_stack([lost, defaulted @ notional - lost, who])
        _, first, index = np.unique(rows.round(10), return_index=True, return_inverse=True, axis=0)
        states.append((rows[first], index.ravel()))
    if (count := sum(len(rows) for rows, _ in states)) > MOST_STATES:
        raise InputError(
            f"The paths reach {count:,} states of the pool, each of which is priced alone, and the "
            f"limit is {MOST_STATES:,}. Ask for fewer paths or times."
        )
    pools = jax.tree.map(lambda x: np.broadcast_to(x, (STATES_AT_ONCE, *x.shape)), pool)
    # The truncation for today's pool suffices at all later times, so the pricing is compiled once.
    method = prepare(pool, claim, method, 0.0)[0]

    def price_in(rows: np.ndarray, time: float) -> np.ndarray:
        padded = np.resize(rows, (STATES_AT_ONCE, rows.shape[1])).astype(pool.rate.dtype)
        past = (pools.lost + padded[:, 0], pools.recovered + padded[:, 1])
        later = eqx.tree_at(lambda pool: (pool.lost, pool.recovered), pools, past)
        after_defaults: Any = with_events(later, defaulted=padded[:, 2:])
        found = price(after_defaults, claim, method, at=float(time))
        return np.asarray(found).reshape(STATES_AT_ONCE, -1, pool.regimes)[: len(rows)]

    columns = []
    for time, regime, (rows, index) in zip(times, drawn.regime.T, states, strict=True):
        chunks = np.split(rows, range(STATES_AT_ONCE, len(rows), STATES_AT_ONCE))
        found = np.concatenate([price_in(chunk, time) for chunk in chunks])
        columns.append(found[index, :, regime].T)
    return np.stack(columns, axis=-1)


def _payments(
    pool: Portfolio, claim: PoolClaim, times: np.ndarray, drawn: PoolPaths
) -> Float[np.ndarray, "claims paths times"]:
    """Return the protection paid so far, less the premium accrued at those defaults, discounted."""
    most = max(np.isfinite(drawn.default_time).sum(axis=1).max(), 1)
    # Defaults at one shock are in random order.
    tie_breaks = np.random.default_rng(0).random(drawn.default_time.shape)
    order = np.lexsort((tie_breaks, drawn.default_time))[:, :most]
    when = np.take_along_axis(drawn.default_time, order, 1)
    discount = np.take_along_axis(drawn.default_discount, order, 1)
    loss = np.take_along_axis(drawn.default_loss, order, 1)
    size = float(original_size(pool))
    share = np.broadcast_to(pool.notional, (pool.size,))[order] / size
    steps = np.stack([share * loss, share * (1 - loss), np.ones(share.shape)])
    past = np.array([pool.lost / size, pool.recovered / size, 0])[:, None, None]
    after = past + np.cumsum(steps, axis=-1)

    def shares(state: np.ndarray) -> np.ndarray:
        lost, recovered, count = jnp.asarray(state.reshape(3, -1))
        return np.asarray(claim.shares(lost, recovered, count, jnp.asarray(loss).reshape(1, -1)))

    paid, ended = (shares(after) - shares(after - steps)).reshape(2, -1, *when.shape)
    swap = claim.swap
    ends = np.reshape(swap.times, (len(paid), -1))
    starts = np.column_stack([np.ravel(swap.start), ends[:, :-1]])
    rates = np.reshape(swap.periods()[2], ends.shape)
    found = []
    for row, period in enumerate(np.searchsorted(dates, when) for dates in ends):
        covered = (starts[row, 0] < when) & (period < ends.shape[1])
        period = np.minimum(period, ends.shape[1] - 1)
        accrued = rates[row, period] * np.where(covered, when - starts[row, period], 0)
        found.append(_by_time(covered * discount * (paid[row] - accrued * ended[row]), when, times))
    return np.stack(found)
