"""The arguments of `cva`, its derivatives, and JAX's transformations of it."""

import jax
import numpy as np
import pytest
from counterparty_support import approx

import rsjax as rs
from rsjax.counterparty.cva import cva_by_set
from rsjax.precision import warn_of_float32

GENERATOR = np.array([[-0.2, 0.2], [0.5, -0.5]])
CURVE = rs.Curve([1.0, 3.0, 10.0], [0.02, 0.025, 0.03])
FIELDS = {"rate": [0.005, -0.01], "hazard": [0.01, 0.1], "loss": 0.6, "curve": CURVE}
MODEL = rs.Model(GENERATOR, **FIELDS, rate_factor=rs.HullWhite(0.03, 0.01))
POOL = rs.Portfolio(MODEL, names=["a", "b", "c"])
DEALER = rs.Counterparty([0.005, 0.06], 0.6)
SWAP = rs.InterestRateSwap.regular([0.03, 0.025], [7.0, 4.3])
PROTECTION = rs.CDS.regular(0.02, 5.0)
BOND = rs.CouponBond.regular(0.04, 5.0)


@pytest.mark.parametrize(
    ("model", "claim", "party", "settings", "message"),
    [
        (MODEL, rs.CallableBond(BOND, [2.0]), DEALER, {}, "CallableBond is not computed"),
        (MODEL, rs.AmericanOption("put", 1.0, 1.0, 1.0), DEALER, {}, "may hold interest rate"),
        (MODEL, rs.RegimeBarrier(1.0, 1.0, [False, True]), DEALER, {}, "has a barrier"),
        (MODEL, rs.EuropeanOption("put", 1.0, 1.0, 1.0), DEALER, {}, "has no volatility"),
        (MODEL, rs.ZeroBond([]), DEALER, {}, "at least one trade"),
        (MODEL, SWAP, "a", {}, "Give a Counterparty"),
        (MODEL, SWAP, rs.Counterparty([0.1, 0.2, 0.3], 0.6), {}, "model has 2 regimes"),
        (MODEL, SWAP, DEALER, {"collateral": 1e6}, "Give a Collateral"),
        (MODEL, SWAP, DEALER, {"steps": 50}, "multiple of 4"),
        (MODEL, SWAP, DEALER, {"paths": 10}, "1024 or more"),
        (MODEL, BOND, DEALER, {"issuer": 0}, "has no issuers"),
        (POOL, BOND, DEALER, {}, "needs its issuer"),
        (POOL, BOND, "d", {"issuer": "a"}, "counterparty: issuer 'd' is not one"),
        (POOL, BOND, "a", {"issuer": "a"}, "'a' is a party .* and also the issuer"),
        (POOL, SWAP, "a", {"own": 0}, "both 'a'"),
    ],
)
def test_what_is_not_valued_is_refused(model, claim, party, settings, message):
    with pytest.raises(rs.InputError, match=message):
        rs.cva(model, claim, 1.0, party, **settings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.Counterparty(-0.01, 0.6), "negative"),
        (lambda: rs.Counterparty(0.01, 60), "Give 0.6"),
        (lambda: rs.Counterparty([[0.01], [0.02]], 0.6), "one party"),
        (lambda: rs.Collateral(margin_period=10), "10 / 365"),
        (lambda: rs.Collateral(-1.0), "negative"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(rs.InputError, match=message):
        make()


@pytest.mark.thorough
def test_a_bond_that_pays_nothing_has_no_exposure():
    result = rs.cva(MODEL, rs.CouponBond([1.0], [0.0]), 1.0, DEALER)
    assert result.cva == approx(0, abs=1e-30)


@pytest.mark.thorough
def test_a_smooth_generator_is_the_limit_of_piecewise_ones():
    def rising(slope, time):
        return GENERATOR * (1 + slope * time)

    knots = np.linspace(0, 5, 201)
    pieces = [rising(0.5, time) for time in (knots[1:] + knots[:-1]) / 2]
    smooth, piecewise = (
        rs.cva(rs.Model(generator, **FIELDS), PROTECTION, 1.0, DEALER).cva
        for generator in (
            rs.SmoothGenerator(rising, 0.5),
            rs.PiecewiseGenerator(knots[1:-1], pieces),
        )
    )
    assert smooth == approx(piecewise, rel=1e-4)


@pytest.mark.thorough
def test_rates_that_spread_too_widely_are_refused():
    model = MODEL.replace(rate_factor=rs.HullWhite(0.0, 0.03))
    with pytest.raises(rs.InputError, match="spread too widely"):
        rs.cva(model, rs.InterestRateSwap.regular(0.03, 50.0), 1.0, DEALER)


@pytest.mark.thorough
def test_the_sensitivities_are_those_of_bumping():
    us = rs.Counterparty(0.01, 0.5, rs.Profile([2.0], [1.0, 2.0]))
    model = MODEL.replace(hazard_profile=rs.Profile([3.0], [1.0, 1.0]))

    def result(party=DEALER, regime=0, **fields):
        claims, positions = [SWAP, PROTECTION], [[-1.0, 0.5], 0.3]
        return rs.cva(model.replace(**fields), claims, positions, party, own=us, regime=regime)

    def slope(bumped):
        return (result(**bumped(1e-6)).cva - result(**bumped(-1e-6)).cva) / 2e-6

    risk = result().sensitivities()
    peak, away = np.array([0, 1, 0]), np.array([[-1, 1], [0, 0]])
    bumps = [
        (
            risk.key_rates[1],
            lambda h: {"curve": rs.Curve(CURVE.times, CURVE.zero_rates + h * peak)},
        ),
        (risk.dv01, lambda h: {"rate": MODEL.rate + h}),
        (
            risk.counterparty_cs01,
            lambda h: {"party": rs.Counterparty(DEALER.hazard + h / 0.6, 0.6)},
        ),
        (risk.issuer_cs01[0], lambda h: {"hazard": MODEL.hazard + h / 0.6}),
        (risk.rate_vega, lambda h: {"rate_factor": rs.HullWhite(0.03, 0.01 + h)}),
        (1e-4 * risk.generator[0, 1], lambda h: {"generator": GENERATOR + h * away}),
    ]
    for found, bumped in bumps:
        assert found == approx(1e-4 * slope(bumped), rel=2e-4)
    assert risk.jump_to_regime[1] == approx(result(regime=1).cva - result().cva)
    mixed = result(regime=[0.3, 0.7])
    assert mixed.cva == approx(result().cva + 0.7 * risk.jump_to_regime[1], rel=1e-3)
    assert len(risk.table()["key_rate_3Y"]) == 1


@pytest.mark.thorough
def test_it_runs_under_jit_vmap_and_grad_with_everything_traced():
    def cva(model, claims, positions, party):
        return rs.cva(model, claims, positions, party)

    arguments = ([SWAP, PROTECTION], [np.array([-1.0, 0.5]), 0.3], DEALER)
    eager = cva(MODEL, *arguments)
    traced = jax.jit(cva)(MODEL, *arguments)
    assert traced.cva == approx(eager.cva, rel=1e-10)
    batch = cva(MODEL.replace(hazard=[[0.01, 0.1], [0.02, 0.2]]), *arguments)
    assert batch.cva[0] == approx(eager.cva, rel=1e-10)
    assert batch.error[0] == approx(eager.error, rel=1e-3)
    slopes = jax.grad(lambda model: cva(model, *arguments).cva)(MODEL)
    assert 1e-4 * slopes.rate.sum() == approx(eager.sensitivities().dv01, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("collateral", [None, rs.Collateral()])
@pytest.mark.parametrize("claim", [SWAP, rs.EuropeanOption("call", 100.0, 100.0, 2.0)])
def test_single_precision_is_good_to_four_digits_and_lowers_for_cuda(claim, collateral):
    model = MODEL.replace(volatility=0.2)
    model = model if claim is SWAP else model.replace(rate_factor=None)
    double = rs.cva(model, claim, 1e6, DEALER, collateral=collateral)
    allowed = 1e-4 * double.cva if collateral is None else 1.5 * double.error
    with jax.enable_x64(False), pytest.warns(rs.AccuracyWarning):
        warn_of_float32.cache_clear()
        arguments = jax.tree.map(np.float32, (model, claim, DEALER, collateral))

        def cva(model, claim, party, collateral):
            return rs.cva(model, claim, 1e6, party, collateral=collateral).cva

        single = jax.jit(cva)(*arguments)
        lowered = jax.jit(cva).trace(*arguments).lower(lowering_platforms=("cuda",))
    assert single.dtype == np.float32
    assert float(single) == approx(float(double.cva), abs=float(allowed))
    assert "callback" not in lowered.as_text()


@pytest.mark.thorough
def test_many_sets_share_a_program_and_equal_each_alone():
    claims, issuer = [SWAP, PROTECTION], [None, "a"]
    terms = [("b", None), ("c", None), ("b", None)]
    sets = cva_by_set(POOL, claims, [[1.0, -2.0], 3.0], [[0, 1], 1], terms, issuer=issuer)
    assert len({jax.tree.structure(each._netting_set) for each in sets}) == 1
    first = rs.cva(POOL, rs.InterestRateSwap.regular(0.03, 7.0), 1.0, "b")
    second = rs.cva(
        POOL, [rs.InterestRateSwap.regular(0.025, 4.3), PROTECTION], [-2, 3], "c", issuer=issuer
    )
    np.testing.assert_allclose([each.cva for each in sets], [first.cva, second.cva, 0], atol=1e-12)
