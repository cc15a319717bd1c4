"""Plans, issuers, ladders, swaps, cycles and CVA, where generators, curves and hazards have knots.

One number, `x`, moves the generator, the hazards and today's probabilities together. Each case
returns a function of it, and has the right values from SciPy.
"""

import functools
from itertools import pairwise

import cycle_support as cycles
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sweep_support as bonds
from crossing_support import PRECISIONS, bond_market, check_lowering, derivative
from jax.tree_util import Partial
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import norm

import rsjax as rs

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:float64 is off")]

BUMP = 2e-3
TIMES = [[0.3, 1.0, 2.1, 3.9, 5.0], [0.7, 1.7, 2.7, 3.7, 4.7], [0.2, 0.9, 1.5, 2.9, 8.0]]
AMOUNTS, PRINCIPAL = [0.06, 0.06, 0.06, 0.06, 1.06], [0, 0, 0, 0, 1.0]
POSITIONS, ISSUER = [2.0, -1.0, 0.5], [1, 0, 1]
SCALES, OWN_STEPS, OWN_FACTORS = [0.5, 2.0], [[1.2], [3.0]], [[0.4, 1.5], [1.3, 0.8]]
CALLS = {0.9: 1.01, 2.5: 0.95}
RUNGS = 7
KNOTS = (*bonds.KNOTS, *bonds.STEPS, bonds.SWITCH, cycles.KNOT, *np.ravel(OWN_STEPS))


def today(x):
    return [0.5 - x / 2, 0.3, 0.2 + x / 2]


def pool(x):
    profiles = rs.Profile(OWN_STEPS, OWN_FACTORS)
    return rs.Portfolio(bond_market(x), scale=SCALES, profile=profiles, names=["Oak", "Elm"])


def book():
    return rs.CouponBond(TIMES, AMOUNTS, "face", PRINCIPAL)


def planned(market, claim, **terms):
    """The plan is made for one market outside the transformation, and passed in."""
    return Partial(lambda plan, x: plan.price(market(x)), rs.plan(market(0.1), claim, **terms))


def back(matrix_at, value, start, end):
    """Go back in time, stopping at every knot in this file."""
    stops = sorted({start, end, *(knot for knot in KNOTS if start < knot < end)})
    for later, earlier in zip(stops[:0:-1], stops[-2::-1], strict=True):
        value = expm((later - earlier) * matrix_at((later + earlier) / 2)) @ value
    return value


def forward(time):
    return bonds.coefficients(time)[1][0] - bonds.RATE[0]


def factor(time):
    return bonds.FACTORS[np.searchsorted(bonds.STEPS, time)]


def market_terms(x, issuer=None, spread=0.0):
    """Return the generator, the short rate, the hazard and the loss, as a function of time."""

    def at(time):
        generator, rate = bonds.coefficients(time)
        multiple = factor(time)
        if issuer is not None:
            multiple = SCALES[issuer] * OWN_FACTORS[issuer][int(time > OWN_STEPS[issuer][0])]
        return (1 + x) * generator, rate + spread, (1 + x) * multiple * bonds.HAZARD, bonds.LOSS

    return at


def right_bond(terms_at, times, at=0.0, calls=None):
    """Price a row of the book, which recovers a share of its face."""

    def matrix_at(time):
        generator, rate, hazard, loss = terms_at(time)
        own = np.column_stack([generator - np.diag(rate + hazard), hazard * (1 - loss)])
        return np.pad(own, ((0, 1), (0, 0)))

    payments, calls = dict(zip(times, AMOUNTS, strict=True)), calls or {}
    dates = sorted((time for time in {*payments, *calls} if time >= at), reverse=True)
    value = np.eye(len(matrix_at(0.0)))[-1]
    for time, earlier in pairwise([*dates, at]):
        value[:-1] = np.minimum(value[:-1], calls.get(time, np.inf)) + payments.get(time, 0.0)
        value = back(matrix_at, value, earlier, time)
    return value[:-1]


def right_book(terms_at, **terms):
    return np.array([right_bond(terms_at, times, **terms) for times in TIMES])


def right_by_issuer(x, **terms):
    rows = zip(ISSUER, TIMES, strict=True)
    return np.array([right_bond(market_terms(x, own), times, **terms) for own, times in rows])


def right_spreads(x):
    def miss(spread, issuer, times):
        return right_bond(market_terms(x, issuer, spread), times) @ today(x) - 0.9

    return np.array(
        [brentq(miss, -0.2, 0.2, row, 1e-14) for row in zip(ISSUER, TIMES, strict=True)]
    )


def discounting(x, start, end):
    def matrix_at(time):
        generator, rate, *_ = market_terms(x)(time)
        return generator - np.diag(rate)

    return back(matrix_at, np.eye(3), start, end)


def swaps():
    """One swap that has begun, and one that is forward."""
    times, rates = [[0.7, 1.7, 2.7], [2.0, 3.0, 4.0]], [0.03, 0.04]
    return rs.InterestRateSwap(times, rates, start=[-0.3, 1.0], accrued=[0.01, 0.0])


def forward_swap():
    return rs.InterestRateSwap.regular(0.04, 4.0, start=1.0)


def right_legs(x, at=0.0):
    """Return each swap's floating leg and its annuity, at a time before the first payment."""
    times = [[0.7, 1.7, 2.7], [2.0, 3.0, 4.0]]
    factors = np.array([[discounting(x, at, time).sum(axis=1) for time in row] for row in times])
    deposits = [1.01 * np.exp(at * (bonds.RATE + forward(at))), discounting(x, at, 1.0).sum(axis=1)]
    return deposits - factors[:, -1], factors.sum(axis=1)


def right_swaps(x, at=0.0):
    floating, annuity = right_legs(x, at)
    return floating - [[0.03], [0.04]] * annuity


def right_bermudan(x):
    value = np.zeros(3)
    for year in (3, 2, 1):
        factors = [discounting(x, year, end).sum(axis=1) for end in range(year + 1, 5)]
        value = np.maximum(value, 1 - factors[-1] - 0.04 * sum(factors))
        value = discounting(x, year - 1, year) @ value
    return value


def right_european(x, speed=0.05, volatility=0.01):
    """Under the expiry's forward measure, each bond's factor is lognormal with the mean 1."""
    deviation = volatility * np.sqrt(bonds.annuity_factor(2 * speed, 1.0))
    loadings = deviation * bonds.annuity_factor(speed, [1, 2, 3])
    factors = np.array([discounting(x, 1.0, end).sum(axis=1) for end in (2.0, 3.0, 4.0)])

    def payoff(z):
        moved = factors * np.exp(-loadings * z - loadings**2 / 2)[:, None]
        return np.maximum(1 - moved[-1] - 0.04 * moved.sum(axis=0), 0) * norm.pdf(z)

    return discounting(x, 0.0, 1.0) @ quad_vec(payoff, -9, 9, epsabs=1e-11)[0]


def right_matched_rates(x):
    """The adjustment is the zero rate of the regimes' own short rates, with its sign changed."""
    market = np.cumsum(bonds.FORWARDS * np.diff(bonds.KNOTS, prepend=0))
    factors = [today(x) @ discounting(x, 0.0, time).sum(axis=1) for time in bonds.KNOTS]
    return (2 * market + np.log(factors)) / bonds.KNOTS


def ladder(x):
    market = bond_market(0.0)
    fields = {"curve": market.curve, "hazard_profile": market.hazard_profile, "loss": 0.6}
    return rs.ladder(RUNGS, 0.005 * (1 + x), 0.2, 0.3 * (1 + x), 0.6, **fields)


def changing_ladder(x):
    model = ladder(x)
    pieces = jnp.stack([model.generator, 3 * model.generator])
    return model.replace(generator=rs.PiecewiseGenerator([bonds.SWITCH], pieces))


def ladder_terms(x, later=1.0, scale=1.0):
    steps = np.arange(1.0, RUNGS)
    rates = np.diag(0.3 * (1 + x) * steps[::-1], 1) + np.diag(0.6 * steps, -1)
    generator = rates - np.diag(rates.sum(axis=1))
    hazard = scale * np.geomspace(0.005 * (1 + x), 0.2, RUNGS)

    def at(time):
        speed = later if time > bonds.SWITCH else 1.0
        return speed * generator, forward(time), factor(time) * hazard, 0.6

    return at


def cycle(x):
    economy = rs.PiecewiseGenerator([cycles.KNOT], np.stack([cycles.STRESS, cycles.ECONOMY]))
    return rs.Migration(economy, (1 + x) * cycles.GENERATORS.copy(), cycles.RATINGS)


def economy_today(x):
    return [0.7 - x, 0.3 + x]


def right_transitions(x, time):
    """Today's regime × rating × the later regime × the later state."""
    joint = cycles.transitions(time, True, generators=(1 + x) * cycles.GENERATORS)
    return joint.reshape(2, 4, 2, 4)[:, :3]


def rated_market(x):
    market = bond_market(0.0)
    model = cycle(x).model([0.0, -0.01], [0.4, 0.7], market.curve)
    return model.replace(hazard_profile=market.hazard_profile)


def rated_terms(x):
    def at(time):
        economy = cycles.STRESS if time < cycles.KNOT else cycles.ECONOMY
        joint = cycles.joint(economy, (1 + x) * cycles.GENERATORS).reshape(2, 4, 2, 4)[:, :3]
        hazard = joint[..., 3].sum(axis=-1).ravel()
        generator = joint[..., :3].reshape(6, 6) + np.diag(hazard)
        rate = forward(time) + np.repeat([0.0, -0.01], 3)
        return generator, rate, factor(time) * hazard, np.repeat([0.4, 0.7], 3)

    return at


LOANS = [(0, 1.0, 0.05, 3.3, "annuity"), (2, 2.0, 0.1, 0.6, "bullet"), (1, 1.5, 0.0, 7.0, "linear")]


def credit_losses(loans, x):
    loss = [0.3, 0.55 * (1 + x)]
    found = rs.expected_credit_loss(cycle(x), loans, loss, regime=economy_today(x))
    return jnp.stack([found.twelve_month, found.lifetime], axis=1)


def right_credit_losses(x):
    terms = (4, [0.3, 0.55 * (1 + x)], np.array(economy_today(x)))
    market = {"cpr": 0.1, "stressed": True, "scale": 1 + x}
    return np.array([cycles.credit_loss(*loan, *terms, **market) for loan in LOANS])


VALUES = np.array([[1.0, 0.94, 0.8, 0.45], [0.97, 0.88, 0.7, 0.3]])


def migration_losses(rating, x):
    values = np.multiply.outer(np.arange(1.0, len(rating) + 1), VALUES)
    loss = rs.migration_loss(cycle(x), 2.0, rating, values, regime=economy_today(x))
    return jnp.stack([loss.expected, loss.expected_shortfall(0.95)])


def right_migration_losses(rating, x):
    values = np.multiply.outer(np.arange(1.0, len(rating) + 1), VALUES)
    losses, chances = cycles.full_chain(rating, values, 2.0, True, economy_today(x), 1 + x)
    return np.array([chances @ losses, *cycles.shortfalls(losses, chances, np.array([0.95]))])


def mixed_risk(x):
    held = {"issuer": [ISSUER, None], "regime": today(x)}
    risk = rs.book_risk(pool(x), [book(), swaps()], [POSITIONS, 1.0], **held)
    return risk.value


def right_mixed_risk(x):
    return np.append(right_by_issuer(x) @ today(x) * POSITIONS, right_swaps(x) @ today(x))


def shocked(x):
    return rs.Portfolio(bond_market(x), size=3, shock=np.triu(np.full((3, 3), 0.2), 1))


def default_times(dates, nodes=6):
    """Yield Gauss's nodes and weights between the dates and knots, on which values jump."""
    points, shares = np.polynomial.legendre.leggauss(nodes)
    stops = sorted({0.0, *dates, *(knot for knot in KNOTS if knot < max(dates))})
    for start, end in pairwise(stops):
        half = (end - start) / 2
        yield from zip(start + half * (1 + points), half * shares, strict=True)


def survival(terms_at, hazard_at, start, end):
    """Return the discounted transitions in which neither the issuer nor the party defaults."""

    def matrix_at(time):
        generator, rate, hazard, _ = terms_at(time)
        return generator - np.diag(rate + hazard + hazard_at(time))

    return back(matrix_at, np.eye(len(matrix_at(0.0))), start, end)


def right_cva(terms_at, hazard_at, loss, law, threshold=np.inf):
    """Integrate the loss on the book's first bond, held long, less half of the second."""
    total = 0.0
    for time, weight in default_times([*TIMES[0], *TIMES[1]]):
        value = right_bond(terms_at, TIMES[0], time) - right_bond(terms_at, TIMES[1], time) / 2
        lost = hazard_at(time) * loss * np.clip(value, 0, threshold)
        total += weight * law @ survival(terms_at, hazard_at, 0.0, time) @ lost
    return np.array([total])


def bonds_cva(market, party, law, **terms):
    return rs.cva(market, book(), [1.0, -0.5, 0.0], party, regime=law, **terms).cva[None]


def issuers_cva(x, **terms):
    collateral = rs.Collateral(0.52, margin_period=0)
    return bonds_cva(pool(x), "Elm", today(x), issuer="Oak", collateral=collateral, **terms)


def right_issuers_cva(x):
    def hazard_at(time):
        return market_terms(x, 1)(time)[2]

    return right_cva(market_terms(x, 0), hazard_at, bonds.LOSS, np.array(today(x)), 0.52)


def rising_cva(market, regimes, x):
    """The party's hazard rises from regime to regime, and all of them are as likely today."""
    party = rs.Counterparty((1 + x) * np.linspace(0.01, 0.1, regimes), 0.6)
    return bonds_cva(market(x), party, np.full(regimes, 1 / regimes))


def right_rising_cva(terms_at, regimes, x):
    hazard = (1 + x) * np.linspace(0.01, 0.1, regimes)
    return right_cva(terms_at, lambda _: hazard, 0.6, np.full(regimes, 1 / regimes))


def payer_less_receiver(x):
    """Two positive parts differ by the value itself, which needs no law of accrued interest."""
    market = rs.Portfolio(bond_market(x, (0.05, 0.01)), size=1)
    result = functools.partial(rs.cva, market, forward_swap(), regime=today(x))
    return (result(1.0, 0).cva - result(-1.0, 0).cva)[None]


def right_payer_less_receiver(x):
    def hazard_at(time):
        return market_terms(x)(time)[2]

    def with_interest(time):
        return *market_terms(x)(time)[:2], 0.0, 0.0

    def without_interest(time):
        return market_terms(x)(time)[0], 0.0, 0.0, 0.0

    total = 0.0
    for time, weight in default_times([1.0, 2.0, 3.0, 4.0]):
        lost = hazard_at(time) * bonds.LOSS
        law = today(x) @ survival(with_interest, hazard_at, 0.0, time)
        factors = [discounting(x, time, end).sum(axis=1) for end in (2.0, 3.0, 4.0) if end > time]
        total -= weight * (law * lost) @ (0.04 * sum(factors) + factors[-1])
        if time < 1:
            total += weight * (law * lost) @ discounting(x, time, 1.0).sum(axis=1)
        else:
            # The deposit's interest cancels the discounting since its period began.
            law = today(x) @ survival(with_interest, hazard_at, 0.0, np.floor(time))
            total += (
                weight * law @ survival(without_interest, hazard_at, np.floor(time), time) @ lost
            )
    return np.array([total])


CASES = {
    "netted plan": (
        lambda: planned(bond_market, book(), at=0.25, positions=POSITIONS),
        lambda x: POSITIONS @ right_book(market_terms(x), at=0.25),
    ),
    "plan of issuers": (
        lambda: planned(pool, book(), issuer=["Elm", "Oak", "Elm"], positions=POSITIONS),
        lambda x: POSITIONS @ right_by_issuer(x),
    ),
    "issuers' callables": (
        lambda: Partial(
            lambda claim, x: rs.price_batch(pool(x), claim, issuer=ISSUER, positions=POSITIONS),
            rs.CallableBond(book(), [*CALLS], [*CALLS.values()]),
        ),
        lambda x: POSITIONS @ right_by_issuer(x, calls=CALLS),
    ),
    "issuers' spreads": (
        lambda: Partial(lambda x: rs.oas(pool(x), book(), 0.9, regime=today(x), issuer=ISSUER)),
        right_spreads,
    ),
    "bonds and swaps": (lambda: Partial(mixed_risk), right_mixed_risk),
    "netted swaps": (
        lambda: planned(shocked, swaps(), positions=[2.0, -1.0]),
        lambda x: [2.0, -1.0] @ right_swaps(x),
    ),
    "swaps later": (
        lambda: planned(pool, swaps(), at=0.4, issuer="Oak"),
        lambda x: right_swaps(x, 0.4),
    ),
    "par rates": (
        lambda: Partial(lambda claim, x: rs.par_spread(pool(x), claim), swaps()),
        lambda x: np.divide(*right_legs(x)),
    ),
    "bermudan swaption": (
        lambda: planned(shocked, rs.ClaimOption("call", forward_swap(), 0.0, [1.0, 2.0, 3.0])),
        right_bermudan,
    ),
    "swaption with a factor": (
        lambda: planned(
            lambda x: bond_market(x, (0.05, 0.01)), rs.ClaimOption("call", forward_swap(), 0.0, 1.0)
        ),
        right_european,
    ),
    "matched curve": (
        lambda: Partial(lambda x: rs.match_curve(pool(x), today(x)).curve.zero_rates),
        right_matched_rates,
    ),
    "ladder": (lambda: planned(ladder, book()), lambda x: right_book(ladder_terms(x))),
    "issuers on a ladder": (
        lambda: planned(
            lambda x: rs.Portfolio(changing_ladder(x), scale=SCALES), book(), issuer=ISSUER
        ),
        lambda x: np.array(
            [right_bond(ladder_terms(x, 3.0, SCALES[ISSUER[n]]), TIMES[n]) for n in range(3)]
        ),
    ),
    "transitions": (
        lambda: Partial(lambda x: cycle(x).transition_probabilities(2.0)),
        lambda x: right_transitions(x, 2.0).sum(axis=2).transpose(1, 2, 0),
    ),
    "rated bonds": (lambda: planned(rated_market, book()), lambda x: right_book(rated_terms(x))),
    "credit losses": (
        lambda: Partial(credit_losses, rs.Loans(*zip(*LOANS, strict=True), 4, 0.1)),
        right_credit_losses,
    ),
    "migration of few": (
        lambda: Partial(migration_losses, np.array([0, 2])),
        functools.partial(right_migration_losses, np.array([0, 2])),
    ),
    "migration of many": (
        lambda: Partial(migration_losses, np.array([0, 2, 1, 1, 0])),
        functools.partial(right_migration_losses, np.array([0, 2, 1, 1, 0])),
    ),
    "cva of issuers": (lambda: Partial(issuers_cva), right_issuers_cva),
    "sampled cva": (lambda: Partial(lambda x: issuers_cva(x, paths=65_536)), right_issuers_cva),
    "cva on a ladder": (
        lambda: Partial(lambda x: rising_cva(changing_ladder, RUNGS, x)),
        lambda x: right_rising_cva(ladder_terms(x, 3.0), RUNGS, x),
    ),
    "cva of rated bonds": (
        lambda: Partial(lambda x: rising_cva(rated_market, 6, x)),
        lambda x: right_rising_cva(rated_terms(x), 6, x),
    ),
    "cva of a swap": (lambda: Partial(payer_less_receiver), right_payer_less_receiver),
}
# Of grids in the rate factor, in losses and in the time of default, and of sampled paths.
ERRORS = {
    "swaption with a factor": 1e-6,
    "migration of many": 2e-2,
    "cva of issuers": 1e-6,
    "sampled cva": 5e-4,
    "cva on a ladder": 1e-6,
    "cva of rated bonds": 1e-6,
    "cva of a swap": 1e-6,
}


def with_slope(function, x):
    """Return the values, and by reverse mode the derivative of a weighted sum of them."""
    values, pull_back = jax.vjp(function, x)
    return values, pull_back(weights(values).astype(values.dtype))[0]


def weights(values):
    return np.cos(np.arange(values.size)).reshape(values.shape)


def check(name, precision, values, slope=None):
    right = functools.cache(CASES[name][1])
    error = ERRORS.get(name, 1e-9) + (1e-5 if precision == "f32" else 0)
    assert values.dtype == PRECISIONS[precision]
    np.testing.assert_allclose(values, right(0.0), rtol=0, atol=error)
    if slope is not None:
        right_slope = np.vdot(weights(values), derivative(right, 1, BUMP))
        np.testing.assert_allclose(slope, right_slope, rtol=0, atol=4 * error)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", CASES)
def test_it_is_right_outside_jit(name, precision):
    with jax.enable_x64(precision == "f64"):
        values = CASES[name][0]()(0.0)
    check(name, precision, values)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", CASES)
def test_it_is_right_under_jit_vmap_and_grad_and_lowers_for_cuda(name, precision):
    with jax.enable_x64(precision == "f64"):
        arguments = CASES[name][0](), jnp.array([0.2, 0.0])
        traced = jax.jit(jax.vmap(with_slope, (None, 0))).trace(*arguments)
        values, slopes = map(np.asarray, traced.lower().compile()(*arguments))
        check_lowering(traced)
    check(name, precision, values[1], slopes[1])


def test_issuers_with_shocks_in_such_a_market_are_refused():
    with pytest.raises(rs.InputError, match="Price a Tranche from 0 to 1"):
        rs.plan(shocked(0.0), book(), issuer=ISSUER)


def test_a_plan_for_a_batch_does_not_price_a_swap_on_a_pools_shocked_chains():
    market = rs.Portfolio(bonds.model(False), size=2, shock=np.triu(np.full((3, 3), 0.5), 1))
    with pytest.raises(rs.InputError, match="Make a plan for the Portfolio"):
        rs.plan(market.issuers, swaps(), issuer=[1, 0]).price(market)
    plan = rs.plan(market, swaps(), issuer=[1, 0])
    np.testing.assert_allclose(plan.price(market), rs.price(market.model, swaps()), atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda cycle: cycle.default_probability(1.0),
        lambda cycle: cycle.model().hazard,
        lambda cycle: rs.expected_credit_loss(cycle, rs.Loans(0, 1.0, 0.05, 2.0), 0.4).lifetime,
        lambda cycle: rs.migration_loss(cycle, 1.0, [0], [VALUES]).expected,
    ],
)
def test_a_stack_of_cycles_is_refused_and_can_be_mapped(function):
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), cycle(0.2), cycle(0.0))
    with pytest.raises(rs.InputError, match=r"jax\.vmap"):
        function(stack)
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(stack)[1], function(cycle(0.0)))


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_issuers_on_a_ladder_have_sensitivities_in_float32(transform):
    """These have so many axes that XLA may crash: see `FLOAT32_MAY_CRASH`."""

    def risk(issuers):
        return rs.sensitivities(issuers, book(), issuer=ISSUER)

    with jax.enable_x64(False):
        market = rs.Portfolio(changing_ladder(0.0), scale=SCALES)
        hazard = np.asarray(market.issuers.hazard)[ISSUER]
        slopes = np.einsum("cij,cj->ci", transform(risk)(market).hazard, hazard)

    def right(h):
        rows = zip(ISSUER, TIMES, strict=True)
        return np.array([right_bond(ladder_terms(0, 3, SCALES[n] * (1 + h)), t) for n, t in rows])

    np.testing.assert_allclose(slopes, derivative(right, 1, BUMP), rtol=0, atol=1e-5)
