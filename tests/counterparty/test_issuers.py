"""Claims on reference issuers, against the Markov chain of the regime and of who is alive."""

import itertools

import jax
import numpy as np
import pytest
from counterparty_support import approx, gauss_nodes
from scipy.linalg import expm

import rsjax as rs
from rsjax.claims.at_spread import AtSpread
from rsjax.pricing.evaluation import default_method
from rsjax.risk.exposures import exposures

pytestmark = pytest.mark.thorough

GENERATOR = np.array([[-0.3, 0.3], [0.6, -0.6]])
MODEL = rs.Model(GENERATOR, rate=[0.03, 0.01], hazard=[0.01, 0.08], loss=[0.5, 0.7])
DATES = np.arange(1, 7) / 2
BOND = 0.03 + (DATES == 3)
SCALES = np.array([1.0, 2.0, 0.8, 0.5])
SHOCK = np.array([[0.0, 0.25], [0.05, 0.0]])


def by_enumeration(pool, claims, positions):
    """The CVA and DVA between the last two issuers, with a claim on each of the first."""
    count = len(claims)
    nodes = np.array(list(gauss_nodes(DATES, 10)))
    plain = pool.replace(shock=None).issuers
    fatal = -np.expm1(-SCALES[:, None, None] * (SHOCK if pool.shock is not None else 0 * SHOCK))

    def of(models, number):
        return jax.tree.map(lambda leaf: leaf[number], models)

    def values(number, claim):
        def at(time):
            price = rs.price(of(pool.issuers, number), claim, at=time)
            # What default pays follows from the issuer's own losses, and its shocked prices.
            own = of(pool.issuers, number).replace(loss=plain.loss[number])
            method = default_method(claim)
            return price, price + exposures(own, claim, method, time, price).default

        return np.asarray(jax.vmap(at)(nodes[:, 1])) * positions[number]

    alive, recovered = np.stack([values(*pair) for pair in enumerate(claims)], axis=1)
    states = np.array(list(itertools.product([1, 0], repeat=count)))
    loss = np.asarray(plain.loss)

    def transitions(before, i, j):
        """The probability of each state after a switch."""
        dies = fatal[:count, i, j] * before
        return np.where(states == 1, before - dies, 1 - before + dies).prod(axis=1)

    def rates(time):
        switches = np.asarray(pool.model.generator_at(time))
        hazard = np.asarray(plain.hazard)
        if plain.hazard_profile is not None:
            hazard = hazard * np.asarray(plain.hazard_profile(time))[:, None]
        matrix = np.zeros((len(states), 2, len(states), 2))
        for (s, state), i in itertools.product(enumerate(states), range(2)):
            survive = (1 - fatal[2:, i, 1 - i]).prod()
            matrix[s, i, :, 1 - i] = switches[i, 1 - i] * survive * transitions(state, i, 1 - i)
            for issuer in np.flatnonzero(state):
                matrix[s, i, s + 2 ** (count - 1 - issuer), i] = hazard[issuer, i]
            leaving = state @ hazard[:count, i] + hazard[2:, i].sum() + pool.rate[i]
            matrix[s, i, s, i] = switches[i, i] - leaving
        return matrix.reshape(2 * len(states), -1), switches, hazard

    laws = {0.0: np.eye(2 * len(states))[0]}
    for start, end in itertools.pairwise([0.0, *DATES]):
        laws[end] = laws[start] @ expm(rates(start)[0] * (end - start))
    total = np.zeros(2)
    for node, (start, now, weight) in enumerate(nodes):
        matrix, switches, hazard = rates(start)
        law = (laws[start] @ expm(matrix * (now - start))).reshape(-1, 2)
        for (s, state), i, side in itertools.product(enumerate(states), range(2), range(2)):
            j, party, other, sign = 1 - i, 2 + side, 3 - side, 1 - 2 * side
            lost = hazard[party, i] * loss[party, i] * max(sign * state @ alive[:, node, i], 0)
            after = states @ alive[:, node, j] + (state[None] - states) @ recovered[:, node, j]
            first = fatal[party, i, j] * (1 - fatal[other, i, j] / 2) * loss[party, j]
            lost += switches[i, j] * first * transitions(state, i, j) @ np.maximum(sign * after, 0)
            total[side] += weight * law[s, i] * lost
    return total


POOLS = {
    "plain": lambda: rs.Portfolio(MODEL, scale=SCALES),
    "shocks": lambda: rs.Portfolio(MODEL, scale=SCALES, shock=SHOCK),
    "knots": lambda: rs.Portfolio(
        MODEL.replace(generator=rs.PiecewiseGenerator([1.5], [GENERATOR, 3 * GENERATOR])),
        scale=SCALES,
        profile=rs.Profile([1.0, 2.5], [[1, 2, 3], [2, 1, 1], [0.5, 1, 4], [1, 1, 2]]),
    ),
}
CLAIMS = {
    "protection": rs.CDS(DATES, 0.015),
    "market": rs.CouponBond(DATES, BOND),
    "face": rs.CouponBond(DATES, BOND, "face"),
    "treasury": rs.CouponBond(DATES, BOND, "treasury"),
}


@pytest.mark.parametrize(
    ("pool", "claim"),
    [("plain", "face"), ("knots", "protection"), *(("shocks", claim) for claim in CLAIMS)],
)
def test_one_issuer(pool, claim):
    pool, claim = POOLS[pool](), CLAIMS[claim]
    result = rs.cva(pool, claim, 1.0, 2, own=3, issuer=0)
    assert result.paths == 0
    expected = by_enumeration(pool, [claim], [1.0])
    assert result.cva == approx(expected[0], rel=1e-4)
    assert result.dva == approx(expected[1], abs=1e-4 * expected.sum())


@pytest.mark.parametrize("pool", POOLS)
def test_two_issuers_are_sampled(pool):
    pool = POOLS[pool]()
    claims = [CLAIMS["protection"]] * 2
    both = rs.CDS(DATES, [0.015, 0.015])
    result = rs.cva(pool, both, [1.0, -0.5], 2, own=3, issuer=[0, 1], paths=2**17)
    expected = by_enumeration(pool, claims, [1.0, -0.5])
    assert abs(result.cva - expected[0]) <= result.error <= 0.05 * expected[0]
    assert abs(result.dva - expected[1]) <= result.dva_error <= 0.05 * expected[1]


@pytest.mark.parametrize("recovery", ["market", "treasury"])
def test_a_floating_bond_with_shocks(recovery):
    """The rate is the same in both regimes, so that the interest accrued is known."""
    pool = rs.Portfolio(MODEL.replace(rate=0.03), scale=SCALES, shock=SHOCK)
    bond = rs.FloatingBond(DATES, 0.01, recovery)
    result = rs.cva(pool, bond, 1.0, 2, own=3, issuer=0)
    assert result.cva == approx(by_enumeration(pool, [bond], [1.0])[0], rel=1e-4)


def test_a_floating_bond_loses_its_counterpartys_spread():
    """With a constant hazard h and a loss of 1, the CVA is the price less that at a spread of h."""
    model = MODEL.replace(rate_factor=rs.HullWhite(0.05, 0.01), curve=rs.Curve([1, 3], [0, 0.01]))
    bonds = rs.FloatingBond.regular(0.01, [2.6, 4.1], recovery="face")
    free = rs.price(model, bonds)[:, 0].sum()
    vulnerable = rs.price(model, AtSpread(bonds, jax.numpy.full(2, 0.04)))[:, 0].sum()
    result = rs.cva(model, bonds, 1.0, rs.Counterparty(0.04, 1.0))
    assert result.value == approx(free, rel=1e-6)
    assert result.cva == approx(free - vulnerable, rel=1e-4)
