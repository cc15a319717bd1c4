"""Interest rate swaps and swaptions."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import norm

import rsjax as rs
from rsjax.claims.at_spread import AtSpread

GENERATOR = np.array([[-0.4, 0.4], [0.7, -0.7]])
RATES = np.array([0.04, 0.01])
MODEL = rs.Model(GENERATOR, rate=RATES, hazard=[0.01, 0.08], loss=0.6)


def discount(time):
    return expm((GENERATOR - np.diag(RATES)) * time).sum(axis=1)


def test_a_fixed_date_inside_a_floating_period_does_not_end_it():
    swap = rs.InterestRateSwap(
        [0.2, 0.7, 1.2, 1.7],
        0.03,
        start=-0.3,
        floating_times=[0.7, 1.7],
        accrued=0.01,
        margin=0.002,
    )
    fixed = 0.015 * sum(map(discount, [0.2, 0.7, 1.2, 1.7]))
    floating = 1.01 - discount(1.7) + 0.002 * (discount(0.7) + discount(1.7))
    np.testing.assert_allclose(rs.price(MODEL, swap), floating - fixed, atol=1e-10)
    later = 1.01 * np.exp(0.4 * RATES) - discount(1.3) + 0.002 * (discount(0.3) + discount(1.3))
    later -= 0.015 * sum(map(discount, [0.3, 0.8, 1.3]))
    np.testing.assert_allclose(rs.price(MODEL, swap, at=0.4), later, atol=1e-10)


def test_a_forward_swap_is_two_bonds_less_an_annuity():
    swap = rs.InterestRateSwap.regular(0.03, 3.0, start=1.0, floating_frequency=4)
    expected = discount(1) - discount(3) - 0.03 * (discount(2) + discount(3))
    np.testing.assert_allclose(rs.price(MODEL, swap), expected, atol=1e-10)


SEASONED = rs.InterestRateSwap(
    [[0.2, 1.2, 2.2], [1.5, 2.5, 2.5]],
    [0.03, 0.02],
    start=[-0.8, 0.5],
    notionals=[1.0, 0.7, 0.4],
    floating_times=[[0.2, 0.7, 1.2, 1.7, 2.2], [1.0, 1.5, 2.0, 2.5, 2.5]],
    floating_start=[-0.3, 0.5],
    accrued=[0.01, 0.0],
    margin=0.002,
)
POOL = rs.Portfolio(MODEL, scale=[1.0, 3.0], shock=[[0.0, 0.3], [0.0, 0.0]])


@pytest.mark.parametrize("at", [0.0, 0.2, 0.9])
def test_the_telescoped_swap_is_the_swept_one(at):
    np.testing.assert_allclose(
        rs.price(MODEL, SEASONED, at=at),
        rs.price(MODEL, AtSpread(SEASONED, np.zeros(2)), at=at),
        atol=1e-10,
    )


def test_a_swap_at_its_par_rate_is_worth_nothing():
    par = rs.par_spread(MODEL, rs.InterestRateSwap.regular(0.0, 3.0))
    np.testing.assert_allclose(par, (1 - discount(3)) / sum(map(discount, [1, 2, 3])), atol=1e-10)


def test_a_pool_prices_a_swap_by_its_market_whatever_its_shocks():
    expected = rs.price(MODEL, SEASONED)
    np.testing.assert_allclose(rs.price(POOL, SEASONED), expected)
    np.testing.assert_allclose(rs.price(POOL, SEASONED, issuer=1), expected)
    netted = rs.plan(POOL, SEASONED, positions=[2.0, -1.0]).price(POOL)
    np.testing.assert_allclose(netted, 2 * expected[0] - expected[1], atol=1e-10)


@pytest.mark.thorough
def test_a_swap_in_a_book_has_rate_risk_and_no_credit_risk():
    book = {"claims": [rs.ZeroBond([2.0, 3.0]), SEASONED], "issuer": [[0, 1], None]}
    risk = rs.book_risk(POOL, **book, regime=0)
    assert not risk.cs01[2:].any()
    assert not risk.jump_to_default[2:].any()
    up, down = (rs.price(MODEL.replace(rate=RATES + x), SEASONED)[:, 0] for x in (1e-6, -1e-6))
    np.testing.assert_allclose(risk.dv01[2:], 50 * (up - down), rtol=1e-6)
    today = rs.price(MODEL, SEASONED)
    later = rs.price(MODEL, SEASONED, at=1e-6)
    np.testing.assert_allclose(risk.theta[2:], 1e6 * (later - today)[:, 0], atol=1e-6)

    loss = rs.portfolio_loss(POOL, 1.0, **book)
    turned = expm(GENERATOR)[0, 1]
    mean = loss.attribution(0.0)
    np.testing.assert_allclose(mean.positions[2:], turned * (today[:, 0] - today[:, 1]), atol=1e-9)
    np.testing.assert_allclose(
        mean.table()["contribution"], [*mean.issuers, sum(mean.positions[2:])]
    )


@pytest.mark.thorough
def test_explain_counts_both_legs_cash():
    model = rs.Model([[0.0]], rate=0.04, hazard=0.02)
    days = rs.explain(model, model, SEASONED, elapsed=0.25, regime=0)
    cash = 1.01 * np.exp(0.04 * 0.2) - 1 + 0.002 * 0.5 - 0.03
    np.testing.assert_allclose(days.cash, [cash, 0.0], atol=1e-12)
    np.testing.assert_allclose(days.end_value, rs.price(model, SEASONED, at=0.25)[:, 0], atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("in_pool", [False, True])
def test_a_simulated_swap_and_swaption_outlive_default(in_pool):
    model = MODEL.replace(hazard=[1.0, 2.0], rate_factor=rs.HullWhite(0.05, 0.01))
    market = rs.Portfolio(model, size=2) if in_pool else model
    swap = rs.InterestRateSwap.regular(0.02, 3.0, 1, start=1.0, floating_frequency=2)
    for claim, time in ((swap, 1.4), (rs.ClaimOption("call", swap, 0.0, 1.0), 0.9)):
        paths = rs.simulate(market, [time], claim, paths=4000)
        values = np.asarray(paths.price * paths.discount)
        assert abs(values.mean() - rs.price(model, claim)[0]) < 4 * values.std() / np.sqrt(4000)
        assert not np.any(paths.recovery)


def test_exercise_inside_a_period_settles_what_both_legs_have_accrued():
    swap = rs.InterestRateSwap([1.0, 2.0], 0.025, floating_times=[0.5, 1.0, 1.5, 2.0], margin=0.004)
    rest = 1 - discount(1.3) - 0.025 * (discount(0.3) + discount(1.3) - 0.7)
    rest += 0.004 * (0.5 * sum(map(discount, [0.3, 0.8, 1.3])) - 0.2)
    assert rest[0] > 0 > rest[1]
    expected = expm((GENERATOR - np.diag(RATES)) * 0.7) @ np.maximum(rest, 0)
    payer = rs.ClaimOption("call", swap, 0.0, 0.7)
    np.testing.assert_allclose(rs.price(MODEL, payer), expected, atol=1e-10)


def test_a_bermudan_swaption_on_the_chain_is_its_backward_induction():
    step = expm(GENERATOR - np.diag(RATES))
    value = np.zeros(2)
    for left in (1, 2, 3):
        swap = 1 - discount(left) - 0.028 * sum(map(discount, range(1, left + 1)))
        value = step @ np.maximum(value, -swap)
    swap = rs.InterestRateSwap.regular(0.028, 4.0, start=1.0)
    receiver = rs.ClaimOption("put", swap, 0.0, [1.0, 2.0, 3.0])
    np.testing.assert_allclose(rs.price(MODEL, receiver), value, atol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("years", [[2], [2, 3, 4, 5, 6]])
def test_hull_white_swaptions_are_quantlibs(kind, years):
    with ql.SavedSettings():
        today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
        basis = ql.SimpleDayCounter()
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, basis))
        never = (ql.NullCalendar(), ql.Unadjusted)
        index = ql.IborIndex("x", ql.Period("1Y"), 0, ql.USDCurrency(), *never, False, basis, curve)
        dates = [today + ql.Period(n, ql.Years) for n in range(8)]
        schedule = ql.Schedule(dates[2:])
        side = ql.Swap.Payer if kind == "call" else ql.Swap.Receiver
        swap = ql.VanillaSwap(side, 1.0, schedule, 0.042, basis, schedule, index, 0.0, basis)
        hull_white = ql.HullWhite(curve, 0.05, 0.012)
        if len(years) == 1:
            option = ql.Swaption(swap, ql.EuropeanExercise(dates[2]))
            option.setPricingEngine(ql.JamshidianSwaptionEngine(hull_white))
        else:
            option = ql.Swaption(swap, ql.BermudanExercise([dates[n] for n in years]))
            option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(hull_white, 800, 800))
        expected = option.NPV()
    model = rs.Model([[0.0]], rate=0.04, hazard=0.1, rate_factor=rs.HullWhite(0.05, 0.012))
    ours = rs.ClaimOption(kind, rs.InterestRateSwap.regular(0.042, 7.0, start=2.0), 0.0, years)
    np.testing.assert_allclose(rs.price(model, ours), expected, atol=5e-7)


@pytest.mark.thorough
def test_a_swaption_with_regimes_and_a_factor_is_its_quadrature():
    speed, volatility, expiry = 0.05, 0.01, 2.0
    variance = volatility**2 * -np.expm1(-2 * speed * expiry) / (2 * speed)
    loadings = -np.expm1(-speed * np.arange(1, 4)) / speed
    bonds = np.array([discount(n) for n in (1, 2, 3)])

    def payoff(z):
        # Under the forward measure of the expiry, each bond's factor is lognormal with the mean 1.
        at_expiry = (
            bonds * np.exp(-loadings * variance**0.5 * z - loadings**2 * variance / 2)[:, None]
        )
        return np.maximum(1 - at_expiry[-1] - 0.03 * at_expiry.sum(axis=0), 0) * norm.pdf(z)

    expected = expm((GENERATOR - np.diag(RATES)) * expiry) @ quad_vec(payoff, -9, 9)[0]
    payer = rs.ClaimOption("call", rs.InterestRateSwap.regular(0.03, 5.0, start=2.0), 0.0, expiry)
    model = MODEL.replace(rate_factor=rs.HullWhite(speed, volatility))
    np.testing.assert_allclose(rs.price(model, payer), expected, atol=1e-6)


@pytest.mark.thorough
def test_a_swap_hedges_a_switch_of_regime():
    swap = rs.InterestRateSwap.regular(0.03, 5.0)
    bond = rs.ZeroBond(5.0)
    riskless = MODEL.replace(hazard=0.0)
    ratio = np.diff(discount(5)) / np.diff(discount(5) + 0.03 * sum(map(discount, range(1, 6))))
    np.testing.assert_allclose(rs.hedge(riskless, bond, [swap]).holdings, [ratio] * 2)


CURVE = rs.Curve([0.5, 2.0, 7.0], [0.03, 0.035, 0.04])


def test_a_matched_curve_gives_the_markets_discount_factors():
    matched = rs.match_curve(MODEL.replace(curve=CURVE), [0.3, 0.7])
    factors = matched.curve.discount(CURVE.times) * np.array(
        [discount(time) @ [0.3, 0.7] for time in CURVE.times.tolist()]
    )
    np.testing.assert_allclose(factors, CURVE.discount(CURVE.times), rtol=1e-12)
    with pytest.raises(rs.InputError, match="no curve"):
        rs.match_curve(MODEL)


@pytest.mark.thorough
def test_matching_serves_pools_batches_pieces_and_derivatives():
    pieces = rs.PiecewiseGenerator([1.0], [GENERATOR, 3 * GENERATOR])
    models = rs.Model(pieces, rate=[RATES, -RATES], curve=CURVE, names=["calm", "crisis"])
    matched = rs.match_curve(rs.Portfolio(models, size=3), "crisis").model
    factors = rs.price(matched, rs.ZeroBond(CURVE.times))[..., 1]
    np.testing.assert_allclose(factors, [CURVE.discount(CURVE.times)] * 2, rtol=1e-10)
    mapped = jax.vmap(lambda model: rs.match_curve(model, 1))(models)
    np.testing.assert_allclose(mapped.curve.zero_rates, matched.curve.zero_rates)

    def bond(model):
        return rs.price(rs.match_curve(model), rs.ZeroBond(2.0))[0]

    slopes = jax.jit(jax.grad(bond))(MODEL.replace(curve=CURVE, hazard=0.0))
    np.testing.assert_allclose(slopes.curve.zero_rates, [0, -2 * np.exp(-0.07), 0], atol=1e-9)
    np.testing.assert_allclose(slopes.rate, 0, atol=1e-9)
    np.testing.assert_allclose(slopes.generator, 0, atol=1e-9)
