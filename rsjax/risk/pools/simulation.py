"""Exact paths of a pool's regime and defaults, and a claim's price along them.

An issuer defaults when its integrated hazard, with its shocks, passes an exponential draw of its
own. The paths are drawn on the host, and a claim is priced once in each state that they reach.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rsjax import checks
from rsjax.claims.pools import PoolClaim, Tranche, as_in_table
from rsjax.errors import InputError, shown
from rsjax.methods.base import Method
from rsjax.methods.pools.issuers import hazards_at, is_alike, losses_of, original_size, with_events
from rsjax.methods.pools.legs import knots_of
from rsjax.model.coefficients import forward_rate
from rsjax.model.model import switching_rates
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.evaluation import prepare
from rsjax.pricing.prices import price

MOST_FATES = 20_000_000
"""Paths times issuers."""

MOST_STATES = 20_000
STATES_AT_ONCE = 32


class Fates(NamedTuple):
    """What becomes of the market by each time, and of each issuer: its default is at ∞ if none."""

    regime: Int[np.ndarray, "paths times"]
    switches: Int[np.ndarray, "paths times"]
    discount: Float[np.ndarray, "paths times"]
    default_time: Float[np.ndarray, "paths issuers"]
    default_discount: Float[np.ndarray, "paths issuers"]
    default_loss: Float[np.ndarray, "paths issuers"]


def simulate_pool(
    pool: Portfolio,
    history: Portfolio,
    times: np.ndarray,
    claim: Any,
    method: Method | None,
    odds: np.ndarray,
    paths: int,
    key: jax.Array,
) -> dict[str, Any]:
    """Return the fields of `Paths`, drawn in `history` and priced in `pool`."""
    if pool.batch_shape or not checks.is_concrete(pool, history, times, claim, odds, key):
        raise InputError("A pool is simulated one at a time, outside jit, vmap and grad.")
    if claim is not None and not isinstance(claim, PoolClaim):
        raise InputError(
            f"A pool's paths price a Tranche or an NthToDefault, and this is {shown(claim)}. Leave "
            "the claim out: simulate(pool, times) gives the regime, and each issuer's own "
            "default_time. price(pool.issuers, claim, at=time) values the survivors by regime."
        )
    if faults := history.faults():
        raise InputError(faults[0])
    if paths * pool.size > MOST_FATES:
        raise InputError(
            f"{paths:,} paths of {pool.size:,} issuers pass the limit of {MOST_FATES:,} in all. "
            "Ask for fewer, in several calls with different keys."
        )
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    fates = _draw(history, times, random.choice(pool.regimes, paths, p=odds / odds.sum()), random)
    amounts = fates.default_loss * np.asarray(pool.notional)
    found = {
        "times": times,
        "regime": fates.regime,
        "switches": fates.switches,
        "default_time": fates.default_time,
        "discount": fates.discount,
        "loss": _by_time(amounts, fates.default_time, times),
        "weight": np.ones(paths),
    }
    if claim is not None:
        claim.check(pool)
        sizes = claim.size_on(pool)[..., None, None]
        if isinstance(claim, Tranche):  # A factor that holds today does not after a default.
            claim = as_in_table(claim, None, quoted=False)
        shape = (*claim.batch_shape, paths, len(times))
        found["price"] = sizes * _prices(pool, claim, method, times, fates).reshape(shape)
        found["recovery"] = sizes * _payments(pool, claim, times, fates).reshape(shape)
    return dict.fromkeys(("stock", "price", "recovery")) | jax.tree.map(jnp.asarray, found)


@jax.jit
def _rates_after(pool: Portfolio, times: jax.Array) -> tuple[jax.Array, ...]:
    def after(time: jax.Array) -> tuple[jax.Array, ...]:
        interest = pool.rate + forward_rate(pool.model, time)
        return switching_rates(pool.model, time), hazards_at(pool, time).T, interest

    return jax.vmap(after)(times)


def _draw(pool: Portfolio, times: np.ndarray, regime: np.ndarray, random: Any) -> Fates:
    count = len(regime)
    stops = np.unique(np.concatenate([[0], times, np.minimum(knots_of(pool), times[-1])]))
    all_rates = [np.asarray(rates, float) for rates in _rates_after(pool, stops)]
    losses = np.broadcast_to(losses_of(pool), (pool.size, pool.regimes)).T
    shock = np.zeros((pool.regimes,) * 2) if pool.shock is None else np.asarray(pool.shock)
    reserve = random.exponential(size=(count, pool.size))
    defaults = np.stack([np.full(reserve.shape, np.inf), 0 * reserve, 0 * reserve])
    switches = np.zeros(count, int)
    earned = np.zeros(count)
    seen = [(regime.copy(), switches.copy(), earned.copy())]
    for start, end, rates, hazards, interest in zip(stops, stops[1:], *all_rates, strict=False):
        rows = np.arange(count)
        time = np.full(count, start)
        while rows.size:
            source = regime[rows]
            with np.errstate(divide="ignore", invalid="ignore"):
                waits = random.exponential(size=(len(rows), pool.regimes)) / rates[source]
                lives = reserve[rows] / hazards[source]
            stay = np.minimum(waits.min(axis=1), end - time)
            moves = stay < end - time
            target = np.where(moves, waits.argmin(axis=1), source)
            blows = shock[source, target][:, None] * np.asarray(pool.scale)
            reserve[rows] -= hazards[source] * stay[:, None] + blows
            row, issuer = np.nonzero(reserve[rows] < 0)
            lasted = np.minimum(lives[row, issuer], stay[row])
            where = np.where(lasted < stay[row], source[row], target[row])
            discount = np.exp(-earned[rows[row]] - interest[source[row]] * lasted)
            defaults[:, rows[row], issuer] = time[row] + lasted, discount, losses[where, issuer]
            reserve[rows[row], issuer] = np.inf
            earned[rows] += interest[source] * stay
            regime[rows] = target
            switches[rows] += moves
            time = (time + stay)[moves]
            rows = rows[moves]
        seen.append((regime.copy(), switches.copy(), earned.copy()))
    places = np.searchsorted(stops, times)
    regimes, counts, growth = (
        np.stack(part, axis=1)[:, places] for part in zip(*seen, strict=True)
    )
    return Fates(regimes, counts, np.exp(-growth), *defaults)


def _by_time(amounts: np.ndarray, default_times: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Add up what comes with each default, on the last axis, by each time."""
    return np.stack([(amounts * (default_times <= time)).sum(axis=-1) for time in times], axis=-1)


def _prices(
    pool: Any, claim: PoolClaim, method: Method | None, times: np.ndarray, fates: Fates
) -> Float[np.ndarray, "claims paths times"]:
    notional = np.broadcast_to(pool.notional, (pool.size,))
    states = []
    for time in times:
        gone = fates.default_time <= time
        lost = (gone * fates.default_loss) @ notional
        who = gone.sum(axis=1) if is_alike(pool) else gone
        rows = np.column_stack([lost, gone @ notional - lost, who])
        _, first, places = np.unique(rows.round(10), True, True, axis=0)
        states.append((rows[first], places.ravel()))
    if (count := sum(len(rows) for rows, _ in states)) > MOST_STATES:
        raise InputError(
            f"The paths reach {count:,} states of the pool, each of which is priced alone, and the "
            f"limit is {MOST_STATES:,}. Ask for fewer paths or times."
        )
    pools = jax.tree.map(lambda x: np.broadcast_to(x, (STATES_AT_ONCE, *x.shape)), pool)
    # The room for today's pool does at all later times, and so the pricing is compiled once.
    method = prepare(pool, claim, method, 0.0)[0]

    def price_in(rows: np.ndarray, time: float) -> np.ndarray:
        padded = np.resize(rows, (STATES_AT_ONCE, rows.shape[1])).astype(pool.rate.dtype)
        past = (pools.lost + padded[:, 0], pools.recovered + padded[:, 1])
        later = eqx.tree_at(lambda pool: (pool.lost, pool.recovered), pools, past)
        shaken: Any = with_events(later, defaulted=padded[:, 2:])
        found = price(shaken, claim, method, at=float(time))
        return np.asarray(found).reshape(STATES_AT_ONCE, -1, pool.regimes)[: len(rows)]

    columns = []
    for time, regime, (rows, places) in zip(times, fates.regime.T, states, strict=True):
        chunks = np.split(rows, range(STATES_AT_ONCE, len(rows), STATES_AT_ONCE))
        found = np.concatenate([price_in(chunk, time) for chunk in chunks])
        columns.append(found[places, :, regime].T)
    return np.stack(columns, axis=-1)


def _payments(
    pool: Portfolio, claim: PoolClaim, times: np.ndarray, fates: Fates
) -> Float[np.ndarray, "claims paths times"]:
    """Return the protection paid so far, less the premium accrued on it, discounted."""
    most = max(np.isfinite(fates.default_time).sum(axis=1).max(), 1)
    # Defaults at one shock are in random order.
    lots = np.random.default_rng(0).random(fates.default_time.shape)
    order = np.lexsort((lots, fates.default_time))[:, :most]
    when, discount, loss = (np.take_along_axis(part, order, 1) for part in fates[3:])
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
