"""Bonds with options and pools, where the generator, the curve and the hazards all change in time.

One number, `x`, moves the generator and the hazards together, and a pool's shocks too.
"""

import functools
import itertools

import jax
import numpy as np
import pool_support as pools
import pytest
import sweep_support as bonds
from crossing_support import PRECISIONS, TRANSFORMATIONS, bond_market, covering, derivative

import rsjax as rs

BUMP = 2e-3
TIMES, PRINCIPAL = [0.3, 1.0, 2.1, 3.9, 5.0], [0, 0, 0.25, 0.25, 0.5]
AMOUNTS = [0.06 + repaid for repaid in PRINCIPAL]
DATES = [-0.1, 0.41, 0.9, 1.4, 2.5, 3.5, 4.5]
CALLS, PUTS = {0.9: 1.01, 2.5: 0.77}, {1.4: 0.97}
AT_PAR = dict.fromkeys([0.9, 1.4, 2.5], 1.0)
HALF_YEARS = dict.fromkeys([2.0, 2.5, 3.0, 3.5], 1.0)


def sinking(recovery):
    return rs.CouponBond(TIMES, AMOUNTS, recovery, PRINCIPAL)


def floating(recovery):
    return rs.FloatingBond(DATES[1:], 0.03, recovery, start=DATES[0], accrued=0.003)


def by_induction(recovery, *rights, **market):
    flows = (dict(zip(TIMES, amounts, strict=True)) for amounts in (AMOUNTS, PRINCIPAL))
    return bonds.induction(*flows, recovery, *rights, **market)


def put_on_the_sinking_bond(recovery, **market):
    def surviving(time):
        return bonds.bond_matrix(time, "face", 0.0, **market)[:3, :3]

    payoff = np.maximum(1.0 - by_induction(recovery, at=1.5, **market), 0)
    return bonds.back(surviving, payoff, 0.0, 1.5)


# Each has its claim and its right price, given the recovery.
BONDS = {
    "amortising": (sinking, by_induction),
    "callable": (
        lambda recovery: rs.CallableBond(
            sinking(recovery), [*CALLS], [*CALLS.values()], [*PUTS], [*PUTS.values()]
        ),
        lambda recovery, **market: by_induction(recovery, CALLS, PUTS, **market),
    ),
    "floating": (
        floating,
        lambda recovery, **market: bonds.floater(DATES, 0.03, recovery, 0.003, **market),
    ),
    "called floater": (
        lambda recovery: rs.CallableBond(floating(recovery), [*AT_PAR]),
        lambda recovery, **market: bonds.floater(DATES, 0.03, recovery, 0.003, AT_PAR, **market),
    ),
    "option": (
        lambda recovery: rs.ClaimOption("put", sinking(recovery), 1.0, [1.5]),
        put_on_the_sinking_bond,
    ),
    "rate factor": (
        lambda recovery: rs.CallableBond(
            rs.CouponBond.regular(0.062, 5.0, 2, recovery), [*HALF_YEARS]
        ),
        lambda recovery, **market: bonds.fine_grid(
            0.062, 5.0, recovery, 0.05, 0.012, HALF_YEARS, **market
        ),
    ),
}
BOND_CASES = covering(
    case
    for case in itertools.product(
        BONDS, ["market", "face", "treasury"], TRANSFORMATIONS, PRECISIONS
    )
    if case[:2] != ("rate factor", "treasury")  # The grid in SciPy has no such recovery.
)


def transformed(price, transformation, precision):
    with jax.enable_x64(precision == "f64"):
        result = jax.jit(lambda: TRANSFORMATIONS[transformation][0](price))()
    assert result.dtype == PRECISIONS[precision]
    return result


@pytest.mark.filterwarnings("ignore:float64 is off")
@pytest.mark.parametrize(("name", "recovery", "transformation", "precision"), BOND_CASES)
def test_a_bond_is_right(name, recovery, transformation, precision):
    claim, right_price = BONDS[name]
    factor = (0.05, 0.012) if name == "rate factor" else None
    order = TRANSFORMATIONS[transformation][1]
    method = rs.BackwardSweep(256) if factor and order == 2 else None  # As the manual advises.
    result = transformed(
        lambda x: rs.price(bond_market(x, factor), claim(recovery), method),
        transformation,
        precision,
    )
    # The grid's own kinks show in its differences, unless they are wide.
    bump = 0.1 if factor else BUMP
    right = derivative(lambda x: right_price(recovery, profile=True, scale=1 + x), order, bump)
    error = (1e-5 if factor else 1e-9) + (1e-5 if precision == "f32" else 0)
    np.testing.assert_allclose(result, right, rtol=0, atol=error * 4**order)


SWITCH, KNOT, STEP = 1.4, 1.1, 0.6
FORWARDS, FACTORS = (0.01, 0.03), (2.0, 0.7)
OWN = np.array([[1, 2], [0.5, 0.3], [3, 1]])
POOLS = {
    "like": {"size": 3},
    "scaled": {"scale": [0.3, 1.0, 2.5]},
    "own": {"hazard": OWN, "loss": [0.4, 0.9, 0.55]},
    "sampled": {"hazard": OWN},
}
POOL_CLAIMS = {
    "tranche": (lambda: rs.Tranche.regular(0.1, 0.4, 0.03, 2.0), "tranche", (0.1, 0.4)),
    "basket": (lambda: rs.NthToDefault.regular(2, 0.03, 2.0), "basket", (2,)),
}


def regime_losses(kind):
    return [0.3, 0.8] if kind == "sampled" else 0.6


def pool(kind, x):
    hazard = (1 + x) * pools.HAZARD.copy()
    generators = (1 + x) * np.stack([pools.GENERATOR, 3 * pools.GENERATOR])
    market = rs.Model(
        rs.PiecewiseGenerator([SWITCH], generators),
        pools.RATE.copy(),
        hazard,
        regime_losses(kind),
        curve=rs.Curve([KNOT, 2 * KNOT], [FORWARDS[0], np.mean(FORWARDS)]),
        hazard_profile=rs.Profile([STEP], FACTORS),
    )
    terms = dict(POOLS[kind])
    if "hazard" in terms:
        terms["hazard"] = hazard[None] * OWN.astype(float)
    return rs.Portfolio(market, **terms, shock=(1 + x) * pools.SHOCK.copy())


@functools.cache
def right_pool_price(kind, claim, x):
    own = POOLS[kind]
    scales = np.array(own.get("scale", [1.0] * 3))
    hazards = (1 + x) * pools.HAZARD * own.get("hazard", scales[:, None])

    def terms_at(time):
        return {
            "hazards": hazards * FACTORS[time > STEP],
            "losses": np.array(own["loss"])[:, None] if "loss" in own else regime_losses(kind),
            "shock": (1 + x) * pools.SHOCK,
            "scales": scales,
            "switches": (1 + x) * pools.GENERATOR * (3 if time > SWITCH else 1),
            "rate": pools.RATE + FORWARDS[time > KNOT],
        }

    _, method, points = POOL_CLAIMS[claim]
    return getattr(pools.Changing([SWITCH, KNOT, STEP], terms_at), method)(*points, maturity=2.0)


@pytest.mark.filterwarnings("ignore:float64 is off")
@pytest.mark.parametrize(
    ("kind", "claim", "transformation", "precision"),
    covering(itertools.product(POOLS, POOL_CLAIMS, TRANSFORMATIONS, PRECISIONS), every=10),
)
def test_a_pool_is_right(kind, claim, transformation, precision):
    method = rs.PoolSolver(paths=1024) if kind == "sampled" else None
    order = TRANSFORMATIONS[transformation][1]
    result = transformed(
        lambda x: rs.price(pool(kind, x), POOL_CLAIMS[claim][0](), method),
        transformation,
        precision,
    )
    right = derivative(lambda x: right_pool_price(kind, claim, x), order, BUMP)
    is_sampled = kind == "sampled" or (kind, claim) == ("own", "basket")
    error = (3e-4 if is_sampled else 1e-9) + (1e-5 if precision == "f32" else 0)
    np.testing.assert_allclose(result, right, rtol=0, atol=error * 4**order)
