"""Each claim has the price and the risk that its own issuer's model gives it alone."""

import jax
import numpy as np
import pytest
from desk_support import BOOKS, book_prices, curve, row
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support import random_fields

import rsjax as rs

thorough = pytest.mark.thorough
NAMES = ("Oak", "Elm", "Ash")
ISSUER = np.array([2, 0, 2, 1])
HAZARDS = np.array([[0.002, 0.01, 0.05], [0.01, 0.04, 0.2], [0.03, 0.03, 0.09]])


def market(**changes):
    fields = random_fields(np.random.default_rng(0), 3)
    return rs.Model(**fields | {"curve": curve(), "volatility": 0.25} | changes)


def portfolio(**changes):
    return rs.Portfolio(market(**changes), hazard=HAZARDS, loss=[0.4, 0.6, 0.7], names=NAMES)


def own_rows(function, issuers):
    """Return each claim's row of the result for its issuer alone."""
    return np.array([function(row(issuers, own))[n] for n, own in enumerate(ISSUER)])


def test_a_ragged_book_has_scipys_prices_by_name_in_a_plan_and_inside_jit():
    pool = portfolio()
    book = rs.CouponBond.regular(0.05, np.linspace(0.3, 14, 153), recovery="face")
    issuer = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [150, 1, 2]))
    names = np.array(NAMES)[issuer].tolist()
    plan = rs.plan(pool, book, issuer=names)
    inside = jax.jit(lambda pool, plan: plan.price(pool))(pool, plan)
    for prices in (rs.price(pool, book, issuer=names), inside):
        assert prices.shape == (153, 3)
        for n in (0, 152, *np.flatnonzero(issuer)):
            right = book_prices(row(pool.issuers, issuer[n]), row(book, slice(n, n + 1)))
            assert_allclose(prices[n], right[0], rtol=0, atol=1e-10)


CLAIMS = {
    "zero": lambda: rs.ZeroBond([0.5, 1, 4, 9]),
    "regime": lambda: rs.RegimeClaim([1.0, 2.0, 3.0], [0.5, 1, 4, 9]),
    "callable": lambda: rs.CallableBond(BOOKS["market"](), [0.5]),
    "own payoffs": lambda: rs.RegimeClaim(np.arange(12.0).reshape(4, 3), 2.0),
    "swaps": BOOKS["swaps"],
    "treasury": BOOKS["treasury"],
    "floating": lambda: rs.FloatingBond.regular(0.01, [0.6, 2.1, 3.0, 7.3]),
    "swaption": lambda: rs.ClaimOption(
        "call", rs.CDS([2.0, 3.0], 0.02, start=1.0), [-0.01, 0, 0.01, 0.02], [1.0]
    ),
    "european": lambda: rs.EuropeanOption("put", 100.0, [80.0, 90, 100, 110], 1.0),
    "american": lambda: rs.AmericanOption("put", 100.0, [80.0, 90, 100, 110], 1.0),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[thorough] * (n > 2)) for n, k in enumerate(CLAIMS)]
)
def test_every_kind_of_claim_is_priced_by_its_own_issuer(kind):
    pool, claim = (
        portfolio(rate_factor=rs.HullWhite(0.05, 0.01) if kind == "callable" else None),
        CLAIMS[kind](),
    )
    right = own_rows(lambda model: rs.price(model, claim), pool.issuers)
    assert_allclose(rs.price(pool, claim, issuer=ISSUER), right, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "kind", ["zero", *(pytest.param(k, marks=thorough) for k in ("swaps", "callable"))]
)
def test_scenarios_of_issuers_lose_their_last_axis_and_can_be_netted(kind):
    claim, positions = CLAIMS[kind](), np.array([2.0, -1.0, 0.5, 3.0])
    models = market(hazard=np.multiply.outer([1.0, 3.0], HAZARDS))
    right = np.asarray(rs.price(models, claim))[:, ISSUER, range(4)]
    assert_allclose(rs.price_batch(models, claim, issuer=ISSUER), right, rtol=0, atol=1e-10)
    netted = rs.price_batch(models, claim, issuer=ISSUER, positions=positions)
    assert_allclose(netted, positions @ right, rtol=0, atol=1e-9)


@thorough
def test_issuers_with_profiles_of_their_own_are_priced_as_alone():
    profile = rs.Profile([1.0, 5.0], [[1, 2, 3], [2, 1, 0.5], [1, 1, 4]])
    pool, swaps = portfolio().replace(profile=profile), BOOKS["swaps"]()
    right = own_rows(lambda model: rs.price(model, swaps, rs.MatrixExponential()), pool.issuers)
    assert_allclose(rs.price(pool, swaps, issuer=ISSUER), right, rtol=0, atol=1e-10)


def test_a_traced_issuer_out_of_range_spoils_only_its_own_claim():
    pool, zeros = portfolio(), CLAIMS["zero"]()
    prices = jax.jit(lambda issuer: rs.price(pool, zeros, issuer=issuer))(np.array([2, 3, -1, 1]))
    right = np.array(rs.price(pool, zeros, issuer=ISSUER))
    right[1:3] = np.nan
    assert_allclose(prices, right, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "kind", ["zero", *(pytest.param(k, marks=thorough) for k in ("swaps", "callable"))]
)
def test_a_rows_risk_is_to_its_own_issuer(kind):
    pool, claim = portfolio(), CLAIMS[kind]()
    risk = rs.book_risk(pool, [claim], [1e6], regime=1, issuer=[ISSUER])
    for name in ("value", "cs01", "key_rates", "jump_to_default", "jump_to_regime", "hazard"):

        def alone(model, name=name):
            return getattr(rs.book_risk(model, claim, 1e6, regime=1), name)

        assert_allclose(getattr(risk, name), own_rows(alone, pool.issuers), rtol=1e-9, atol=1e-6)


@thorough
def test_sensitivities_and_spreads_are_in_the_claims_own_issuer():
    pool, bonds = portfolio(), BOOKS["market"]()
    slopes = rs.sensitivities(pool, bonds, issuer=ISSUER)
    for name in ("hazard", "curve", "theta"):
        right = own_rows(
            lambda m, name=name: getattr(rs.sensitivities(m, bonds), name), pool.issuers
        )
        assert_allclose(getattr(slopes, name), right, rtol=0, atol=1e-9)
    right = own_rows(lambda model: rs.oas(model, bonds, 0.97, regime=0), pool.issuers)
    assert_allclose(rs.oas(pool, bonds, 0.97, regime=0, issuer=ISSUER), right, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("issuer", "message"),
    [
        (["Oak", "Elm", "Yew", "Oak"], "Yew.* is not one of"),
        ([0, 1, 2, 3], r"issuer\[3\] is 3, which is not from 0 to 2"),
        ([[0, 1, 1, 1]], "Give one for each"),
        ([0.5, 1, 1, 1], "whole numbers"),
    ],
)
def test_an_issuer_that_names_none_is_refused(issuer, message):
    with pytest.raises(rs.InputError, match=message):
        rs.price(portfolio(), CLAIMS["zero"](), issuer=issuer)


def test_a_plan_refuses_other_issuers_and_one_model_has_none():
    plan = rs.plan(portfolio(), CLAIMS["zero"](), issuer=ISSUER)
    with pytest.raises(rs.InputError, match="not those of the plan"):
        plan.price(portfolio().replace(names=NAMES[::-1]))
    with pytest.raises(rs.InputError, match="has no issuers"):
        rs.price(market(), CLAIMS["zero"](), issuer=0)


def test_a_mesh_is_used_only_where_issuers_have_many_claims_each():
    bonds = rs.CouponBond.regular(0.05, np.linspace(0.3, 14, 300))
    few = rs.plan(portfolio(), bonds, issuer=np.arange(300) % 3)
    many = rs.plan(rs.Portfolio(market(), scale=np.ones(300)), bonds, issuer=np.arange(300))
    assert "mesh" in repr(few)
    assert "mesh" not in repr(many)


@pytest.mark.filterwarnings("error")
def test_each_recovery_is_right_with_shocks_or_is_warned_of():
    generator, shock = np.array([[-0.3, 0.3], [0.5, -0.5]]), np.array([[0, 0.3], [0, 0]])
    hazard, loss = np.array([0.01, 0.05]), np.array([0.5, 0.7])
    fatal = generator * -np.expm1(-shock)
    recovered = (np.diag(hazard) + fatal) * (1 - loss)

    def found(rate, recovery):
        pool = rs.Portfolio(rs.Model(generator, rate, hazard, loss), size=2, shock=shock)
        return rs.price(pool, rs.CouponBond([10.0], [1.0], recovery), issuer=0)

    def alive(rate):
        return generator - fatal - np.diag(rate + hazard)

    def with_recovery(rate, after_default):
        joint = np.block([[alive(rate), recovered], [np.zeros((2, 2)), after_default]])
        return expm(10 * joint)[:2].sum(axis=1)

    flat, uneven = np.array([0.03, 0.03]), np.array([0.05, 0.0])
    of_market = expm(10 * (alive(uneven) + np.diag(recovered.sum(axis=1)))).sum(axis=1)
    assert_allclose(found(uneven, "market"), of_market, atol=1e-9)
    assert_allclose(found(uneven, "face"), with_recovery(uneven, np.zeros((2, 2))), atol=1e-9)
    of_treasury = with_recovery(flat, generator - np.diag(flat))
    assert_allclose(found(flat, "treasury"), of_treasury, atol=1e-9)
    with pytest.warns(rs.AccuracyWarning, match="treasury recovery is exact only"):
        found(uneven, "treasury")
