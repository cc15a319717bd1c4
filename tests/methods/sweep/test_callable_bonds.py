import jax
import numpy as np
import pytest
import QuantLib as ql
import sweep_support as reference
from numpy.testing import assert_allclose
from support import random_fields
from sweep_support import fine_grid, induction, model

import rsjax as rs

TIMES = np.array([0.3, 1.0, 2.1, 2.6, 3.9, 5.0, 6.2, 8.0])
PRINCIPAL = np.array([0, 0, 0, 0.25, 0, 0.25, 0, 0.5])
AMOUNTS = PRINCIPAL + 0.07
CALLS = {0.7: 1.04, 1.0: 1.03, 2.6: 0.77, 4.4: 0.78, 6.2: 0.5}
PUTS = {1.0: 0.99, 3.3: 0.72, 6.2: 0.5, 8.0: 1.0}
FACTOR = rs.HullWhite(0.05, 0.012)


def callable_bond(bond, calls=None, puts=None, **options):
    calls = calls or {}
    puts = puts or {}
    return rs.CallableBond(bond, [*calls], [*calls.values()], [*puts], [*puts.values()], **options)


def by_date(amounts, times=TIMES):
    return dict(zip(times.tolist(), amounts, strict=True))


@pytest.mark.parametrize("recovery", ["market", "face", "treasury"])
def test_without_a_rate_factor_the_price_is_scipys_backward_induction(recovery):
    bond = callable_bond(rs.CouponBond(TIMES, AMOUNTS, recovery, PRINCIPAL), CALLS, PUTS)
    for at in (0.0, 1.0, 2.8, 8.0):
        expected = induction(by_date(AMOUNTS), by_date(PRINCIPAL), recovery, CALLS, PUTS, at)
        assert_allclose(rs.price(model(), bond, at=at), expected, atol=1e-11, rtol=0)
    assert_allclose(rs.price(model(), bond, at=8.5), 0)


def half_years(first, last, price):
    return dict.fromkeys(np.arange(first, last, 0.5).tolist(), price)


@pytest.mark.parametrize(
    ("recovery", "maturity", "speed", "volatility", "calls", "puts"),
    [
        ("market", 10, 0.03, 0.01, half_years(3, 10, 1.0), {5.0: 0.95, 7.0: 1.0}),
        ("face", 10, 0.0, 0.015, half_years(2, 5, 1.02) | half_years(5, 10, 1.0), None),
        pytest.param(
            "face", 30, 0.1, 0.015, half_years(5, 30, 1), None, marks=pytest.mark.thorough
        ),
        pytest.param("market", 30, 0.03, 0.01, None, {10.0: 1.0}, marks=pytest.mark.thorough),
    ],
)
def test_with_one_it_is_a_fine_grids(recovery, maturity, speed, volatility, calls, puts):
    bond = callable_bond(rs.CouponBond.regular(0.062, maturity, 2, recovery), calls, puts)
    moving = model(rate_factor=rs.HullWhite(speed, volatility))
    expected = fine_grid(0.062, maturity, recovery, speed, volatility, calls, puts, points=901)
    assert_allclose(rs.price(moving, bond), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("called", "put"), [(True, False), (False, True), (True, True)])
def test_at_one_regime_quantlibs_tree_tends_to_the_price(called, put):
    today = ql.Date(15, 1, 2026)
    dates = [today + 365 * year for year in range(9)]
    calls = dict.fromkeys([2, 3, 4, 5, 6, 7], 1.01) if called else {}
    puts = dict.fromkeys([3, 5], 0.98) if put else {}
    rights = ql.CallabilitySchedule()
    for year in range(8):
        for kind, prices in ((ql.Callability.Call, calls), (ql.Callability.Put, puts)):
            if year in prices:
                price = ql.BondPrice(100 * prices[year], ql.BondPrice.Clean)
                rights.append(ql.Callability(price, kind, dates[year]))
    days = ql.Actual365Fixed()
    terms = (ql.Schedule(dates), [0.05], days, ql.Unadjusted, 100.0, today, rights)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        peer = ql.CallableFixedRateBond(0, 100.0, *terms)
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.048, days))
        tree = []
        for steps in (24, 40, 56, 1000):
            engine = ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 0.05, 0.012), steps)
            peer.setPricingEngine(engine)
            tree.append(peer.NPV() / 100)
    flat = rs.Model([[0.0]], rate=0.036, hazard=0.02, loss=0.6, rate_factor=FACTOR)
    bond = callable_bond(rs.CouponBond.regular(0.05, 8.0, 1), calls, puts)
    *coarse, fine = abs(np.array(tree) - float(rs.price(flat, bond)[0]))
    assert fine < min(2e-5, max(coarse))


@pytest.mark.parametrize("factor", [None, FACTOR])
def test_a_call_lowers_the_price_a_put_raises_it_and_one_never_reached_does_neither(factor):
    rng = np.random.default_rng(3)
    models = rs.Model(**random_fields(rng, 3, 2.0, (6,)), rate_factor=factor)
    bullets = rs.CouponBond.regular(rng.uniform(0, 0.15, 7), rng.uniform(4, 20, 7))
    times = np.sort(rng.uniform(0, 4, (7, 5)))
    strikes = rng.uniform(0.3, 1.6, (7, 1))
    bullet = np.asarray(rs.price(models, bullets))
    called = np.asarray(rs.price(models, rs.CallableBond(bullets, times, strikes)))
    put = np.asarray(
        rs.price(models, rs.CallableBond(bullets, put_times=times, put_prices=strikes))
    )
    assert (called <= bullet + 1e-12).all() and (called < bullet - 0.01).any()
    assert (bullet <= put + 1e-12).all() and (bullet < put - 0.01).any()
    assert_allclose(rs.price(models, rs.CallableBond(bullets, times, 1e6)), bullet, atol=1e-11)


@pytest.mark.thorough
def test_a_factor_changes_no_bullet_and_with_no_volatility_no_callable_bond():
    bullet = rs.CouponBond(TIMES, AMOUNTS, "face", PRINCIPAL)
    assert_allclose(rs.price(model(rate_factor=FACTOR), bullet), rs.price(model(), bullet), 1e-14)
    bond = callable_bond(bullet, CALLS, PUTS)
    still = model(rate_factor=rs.HullWhite(0.05, 0.0))
    assert_allclose(rs.price(still, bond), rs.price(model(), bond), atol=1e-11, rtol=0)


@pytest.mark.thorough
def test_padding_and_the_order_of_dates_change_nothing():
    bullet = rs.CouponBond.regular(0.06, 8.0)
    times = [[2.0, 4.0, 4.0, 4.0], [4.0, 8.0, 2.0, 8.0], [4.0 - 1e-9, 2.0, 2.0, 2.0 + 1e-9]]
    prices = [[1.0] * 4, [1.0, 0.0, 1.0, 1.0], [1.0, 1.3, 1.0, 1.1]]
    moving = model(rate_factor=FACTOR)
    expected = rs.price(moving, rs.CallableBond(bullet, [2.0, 4.0]))
    assert_allclose(rs.price(moving, rs.CallableBond(bullet, times, prices)), [expected] * 3, 1e-9)


def test_a_clean_price_is_paid_on_what_is_outstanding_with_accrued_interest():
    bullet = rs.CouponBond([0.2, 0.7, 1.2], [0.03, 0.43, 0.618], principal=[0, 0.4, 0.6])
    bond = rs.CallableBond(bullet, [0.1, 0.2, 0.95], 1.02, [0.45], 0.9, clean=True)
    assert_allclose(bond.call_prices, [1.02 + 0.03 * 0.8, 1.02, 0.6 * 1.02 + 0.009])
    assert_allclose(bond.put_prices, [0.915])
    short_first = rs.CallableBond(bullet, [0.1], clean=True, start=-0.05)
    assert_allclose(short_first.call_prices, [1 + 0.03 * 0.6])


def daily(steps, at=0.0):
    times = np.arange(1.5 * steps, 4 * steps) / steps
    times = np.append(times, at) if at else times
    return {t: (1.02 if t < 3 else 1.0) + 0.075 * ((t + 1e-9) % 0.5) for t in times.tolist()}


@pytest.mark.parametrize("at", [0.0, 2.013])
def test_a_call_at_any_time_is_the_limit_of_ever_closer_dates(at):
    bullet = rs.CouponBond.regular(0.075, 4.0)
    bond = rs.CallableBond(bullet, [1.5, 3.0], [1.02, 1.0], any_time=True)
    payments = by_date(np.asarray(bullet.amounts), np.asarray(bullet.times))
    coarse, fine = (induction(payments, {}, "market", daily(n, at), at=at) for n in (128, 256))
    assert_allclose(rs.price(model(), bond, at=at), 2 * fine - coarse, atol=1e-5, rtol=0)


@pytest.mark.thorough
def test_so_it_is_with_a_rate_factor():
    bullet = rs.CouponBond.regular(0.075, 4.0)
    moving = model(rate_factor=FACTOR)
    method = rs.BackwardSweep(384)
    coarse, fine = (rs.price(moving, callable_bond(bullet, daily(n)), method) for n in (64, 128))
    bond = rs.CallableBond(bullet, [1.5, 3.0], [1.02, 1.0], any_time=True)
    error = abs(rs.price(moving, bond) - (2 * fine - coarse))
    assert (error < np.minimum(rs.error_bound(moving, bond), 1e-5)).all()


@pytest.mark.thorough
def test_derivatives_have_no_saw_tooth_as_the_boundary_crosses_the_grid():
    """A European call has Jamshidian's closed form, and the shifts span several grid steps."""
    from scipy.stats import norm

    shifts = np.linspace(0, 0.012, 25)
    bond = rs.CallableBond(rs.ZeroBond(10.0), [4.0], 0.76)

    def price(shift):
        return rs.price(rs.Model([[0.0]], rate=0.04 + shift, rate_factor=FACTOR), bond)[0]

    def closed_form(shift):
        deviation = 0.012 * np.sqrt(-np.expm1(-0.4) / 0.1) * -np.expm1(-0.3) / 0.05
        far = np.exp(-10 * (0.04 + shift))
        strike = 0.76 * np.exp(-4 * (0.04 + shift))
        d = np.log(far / strike) / deviation + deviation / 2
        return far * norm.cdf(-d) + strike * norm.cdf(d - deviation)

    slopes, curvatures = jax.jit(jax.vmap(jax.value_and_grad(jax.jacfwd(price))))(shifts)
    down, middle, up = (closed_form(shifts + step) for step in (-1e-5, 0, 1e-5))
    assert_allclose(slopes, (up - down) / 2e-5, rtol=1e-4)
    assert_allclose(curvatures, (up - 2 * middle + down) / 1e-10, atol=0.6)  # Of a gamma near 100.


@pytest.mark.thorough
def test_sensitivities_are_the_differences_of_the_price():
    bond = callable_bond(rs.CouponBond(TIMES, AMOUNTS, "face", PRINCIPAL), CALLS, PUTS)
    base = model(rate_factor=FACTOR)
    found = rs.sensitivities(base, bond, at=0.1)
    step = 1e-6
    middle = np.eye(3)[1]
    rates = np.asarray(base.curve.zero_rates)
    late = np.array([[0, 0, 0], [1, -1, 0], [0, 0, 0]])

    def piecewise(change):
        return rs.PiecewiseGenerator([reference.SWITCH], [reference.EARLY, reference.LATE + change])

    for slope, changed in (
        (found.hazard[:, 1], lambda h: {"hazard": reference.HAZARD + h * middle}),
        (found.loss[:, 1], lambda h: {"loss": reference.LOSS + h * middle}),
        (found.curve[:, 1], lambda h: {"curve": rs.Curve(reference.KNOTS, rates + h * middle)}),
        (found.generator[:, 1, 1, 0], lambda h: {"generator": piecewise(h * late)}),
        (found.rate_volatility, lambda h: {"rate_factor": rs.HullWhite(0.05, 0.012 + h)}),
        (found.mean_reversion, lambda h: {"rate_factor": rs.HullWhite(0.05 + h, 0.012)}),
    ):
        up, down = (rs.price(base.replace(**changed(h)), bond, at=0.1) for h in (step, -step))
        assert_allclose(slope, (up - down) / (2 * step), atol=1e-7)
    later, earlier = (rs.price(base, bond, at=0.1 + h) for h in (step, -step))
    assert_allclose(found.theta, (later - earlier) / (2 * step), atol=1e-7)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"call_times": [2.0, 9.0]}, r"call_times\[1\] is 9, which is after the maturity"),
        ({"call_times": [2.0], "put_times": [2.0], "put_prices": 1.1}, "above the call"),
        ({"call_times": [2.0], "call_prices": [1.0, 1.0, 1.0][:2] * 2, "start": 0.0}, "clean=True"),
        ({"call_times": [-1.0]}, "negative"),
        ({"call_times": [1.0, 2.0], "call_prices": [1.0] * 3}, "do not broadcast"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(rs.InputError, match=message):
        rs.CallableBond(rs.CouponBond.regular(0.05, 8.0), **terms)


def test_what_is_not_priced_says_what_to_do():
    bond = rs.CallableBond(rs.CouponBond.regular(0.05, 8.0), [2.0])
    smooth = rs.Model(rs.SmoothGenerator(lambda _, t: reference.EARLY * (1 + t)))
    moving = model(rate_factor=FACTOR, volatility=0.2)
    for call, message in (
        (lambda: rs.price(smooth, bond), "PiecewiseGenerator"),
        (lambda: rs.price(moving, bond, rs.FactoredSeries()), "Use BackwardSweep"),
        (lambda: rs.price(moving, rs.EuropeanOption("call", 1, 1, 1)), "rate_factor=None"),
        (lambda: rs.dynamics(moving, bond, historical=reference.EARLY), "rate_factor=None"),
        (lambda: rs.hedge(moving, bond, bond.bond), "rate_factor=None"),
        (lambda: rs.CallableBond(rs.CDS.regular(0.01, 5.0), [1.0]), "Give a CouponBond"),
        (lambda: rs.HullWhite(-0.1, 0.01), "speed is -0.1, which is negative"),
        (lambda: model(rate_factor=0.01), "HullWhite"),
    ):
        with pytest.raises(rs.InputError, match=message):
            call()
    with pytest.warns(rs.InputWarning, match="per 100"):
        rs.CallableBond(bond.bond, [2.0], 102.0)
    with pytest.warns(rs.InputWarning, match="percent"):
        rs.HullWhite(0.03, 1.0)
