"""CVA by quadrature, against QuantLib, SciPy, simulation and identities."""

import numpy as np
import pytest
import QuantLib as ql
from counterparty_support import (
    Market,
    approx,
    cds_by_quadrature,
    swap_by_quadrature,
    swap_by_simulation,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import rsjax as rs

GENERATOR = np.array([[-0.2, 0.2], [0.5, -0.5]])
DEALER = np.array([0.005, 0.06])
MARKET = Market(GENERATOR, np.array([0.032, 0.025]), DEALER, volatility=0.01)
CRISIS_CUTS_RATES = MARKET._replace(rate=np.array([0.04, 0.0]))
seeds = st.integers(0, 10**6)


def random_swaps(seed, count=6):
    random = np.random.default_rng(seed)
    # The longest sets the number of dates, so that all draws share their compiled programs.
    maturities = np.append(random.uniform(0.5, 10, count - 1), 10.0)
    swaps = rs.InterestRateSwap.regular(random.uniform(0.01, 0.05, count), maturities, 2)
    return swaps, random.normal(size=count), random


def random_party(random):
    return rs.Counterparty(random.uniform(0, 0.1, 2), random.uniform(0.2, 1, 2))


@pytest.mark.parametrize("position", [1, -1])
def test_expected_exposure_on_payment_dates_is_quantlibs_swaption(position):
    today = ql.Date(15, 1, 2025)
    dates = [today + 365 * year for year in range(11)]
    knots, zeros = np.array([1.0, 4.0, 10.0]), np.array([0.02, 0.03, 0.035])
    nodes = [today + int(365 * knot) for knot in (0, *knots)]
    days = ql.Actual365Fixed()
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(nodes, [1, *np.exp(-knots * zeros)], days))
    index = ql.IborIndex(
        "rate", ql.Period(365, ql.Days), 0, ql.EURCurrency(), ql.NullCalendar(),
        ql.Unadjusted, False, days, curve,
    )  # fmt: skip
    side = ql.Swap.Payer if position > 0 else ql.Swap.Receiver

    def swaption(year):
        schedule = ql.Schedule(dates[year:])
        swap = ql.VanillaSwap(side, 1.0, schedule, 0.033, days, schedule, index, 0.0, days)
        option = ql.Swaption(swap, ql.EuropeanExercise(dates[year]))
        option.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, 0.03, 0.012)))
        return option.NPV()

    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        expected = [swaption(year) for year in range(1, 10)]
    model = rs.Model([[0.0]], curve=rs.Curve(knots, zeros), rate_factor=rs.HullWhite(0.03, 0.012))
    swap = rs.InterestRateSwap.regular(0.033, 10.0)
    result = rs.cva(model, swap, position, rs.Counterparty(0.02, 0.6))
    assert set(range(11)) <= set(result.times.tolist())
    assert np.all(np.diff(result.times) > 0)
    found = np.interp(np.arange(1, 10), result.times, result.expected_exposure)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("spread", "position"), [(0.01, 1.0), (0.03, 1.0), (0.03, -1.0)])
def test_a_default_swap_agrees_with_scipy(spread, position):
    market = CRISIS_CUTS_RATES._replace(volatility=0.0)
    hazard = np.array([0.01, 0.1])
    dates = np.arange(1, 7) / 2
    model = market.model(hazard=hazard, loss=0.55)
    result = rs.cva(model, rs.CDS(dates, spread), position, market.counterparty)
    expected = cds_by_quadrature(market, hazard, 0.55, dates, spread, position, nodes=64)
    assert abs(result.cva - expected) <= result.error <= 1e-3 * expected


@pytest.mark.parametrize("position", [1.0, -1.0])
def test_an_interest_rate_swap_agrees_with_scipy(position):
    """The reference leaves out the scatter of accrued interest, which is slight here."""
    swap = rs.InterestRateSwap.regular(0.03, 10.0, 2)
    result = rs.cva(MARKET.model(), swap, position, MARKET.counterparty)
    expected = swap_by_quadrature(MARKET, np.arange(1, 21) / 2, 0.03, position, nodes=4)
    assert result.cva == approx(expected, rel=3e-4)


@pytest.mark.thorough
def test_the_reference_for_swaps_agrees_with_a_simulation():
    dates = np.arange(1, 21) / 2
    simulated, error = swap_by_simulation(MARKET, dates, 0.03, paths=400_000, per_year=12)
    assert error < 2e-3 * simulated
    assert swap_by_quadrature(MARKET, dates, 0.03) == approx(simulated, abs=3 * error)


@pytest.mark.parametrize(
    ("volatility", "years", "rate"),
    [
        (0.01, 2, 0.03),
        pytest.param(0.01, 5, 0.036, marks=pytest.mark.thorough),
        pytest.param(0.0, 5, 0.03, marks=pytest.mark.thorough),
    ],
)
def test_the_scatter_of_accrued_interest_is_counted(volatility, years, rate):
    """Interest that is taken at its mean misses these by 1 to 4 %."""
    market = CRISIS_CUTS_RATES._replace(volatility=volatility)
    dates = np.arange(1.0, years + 1)
    simulated, error = swap_by_simulation(market, dates, rate, paths=40_000 * years, per_year=16)
    result = rs.cva(market.model(), rs.InterestRateSwap(dates, rate), 1.0, market.counterparty)
    assert result.cva == approx(simulated, abs=3 * error + 1e-3 * simulated)


@settings(max_examples=6)
@given(seeds, st.sampled_from(["call", "put", "digital_call", "digital_put"]))
def test_a_bought_options_cva_is_its_default_free_price_less_its_vulnerable_one(seed, kind):
    random = np.random.default_rng(seed)
    hazard = random.uniform(0, 0.2, 2)
    model = rs.Model(
        GENERATOR * random.uniform(0.2, 8),
        rate=random.uniform(0, 0.06, 2),
        volatility=random.uniform(0.1, 0.6, 2),
        dividend=random.uniform(0, 0.03, 2),
        curve=rs.Curve([1.0, 3.0], random.uniform(0, 0.02, 2)),
    )
    options = rs.EuropeanOption(kind, 100.0, random.uniform(70, 130, 3), random.uniform(0.2, 4, 3))
    both = rs.price(model.replace(hazard=np.stack([0 * hazard, hazard])), options)
    free, vulnerable = np.asarray(both)[..., 1].sum(axis=1)
    result = rs.cva(model, options, 1.0, rs.Counterparty(hazard, 1.0), regime=1)
    assert result.cva == approx(free - vulnerable, rel=1e-4)
    assert abs(result.cva - (free - vulnerable)) <= result.error
    assert result.value == approx(free, rel=1e-4)


@settings(max_examples=8)
@given(seeds)
def test_netting_never_raises_cva(seed):
    swaps, positions, random = random_swaps(seed)
    party = random_party(random)
    first = random.random(len(positions)) < 0.5
    whole, *parts = (
        rs.cva(CRISIS_CUTS_RATES.model(), swaps, positions * kept, party)
        for kept in (1, first, ~first)
    )
    assert whole.cva <= sum(part.cva for part in parts) * (1 + 1e-9)


@settings(max_examples=8)
@given(seeds)
def test_our_dva_is_their_cva(seed):
    swaps, positions, random = random_swaps(seed)
    us, them = random_party(random), random_party(random)
    ours = rs.cva(CRISIS_CUTS_RATES.model(), swaps, positions, them, own=us)
    theirs = rs.cva(CRISIS_CUTS_RATES.model(), swaps, -positions, us, own=them)
    np.testing.assert_allclose([ours.dva, ours.cva], [theirs.cva, theirs.dva], rtol=1e-7)


@settings(max_examples=8)
@given(seeds)
def test_a_hazard_that_is_the_same_in_all_regimes_has_no_wrong_way_part(seed):
    swaps, positions, random = random_swaps(seed)
    party = rs.Counterparty(random.uniform(0, 0.1), 0.6)
    result = rs.cva(CRISIS_CUTS_RATES.model(), swaps, positions, party)
    assert abs(result.wrong_way) <= 1e-9 * result.cva


def test_receiving_fixed_is_wrong_way_if_a_crisis_cuts_rates():
    swap = rs.InterestRateSwap.regular(0.03, 10.0, 2)
    payer, receiver = (
        rs.cva(CRISIS_CUTS_RATES.model(), swap, side, MARKET.counterparty) for side in (1, -1)
    )
    assert payer.wrong_way < 0 < receiver.wrong_way


@pytest.mark.parametrize("kind", ["bonds", pytest.param("swaps", marks=pytest.mark.thorough)])
@settings(max_examples=4)
@given(seeds)
def test_the_trades_shares_add_up_and_are_marginal(kind, seed):
    claims, positions, random = random_swaps(seed)
    party = random_party(random)
    model = CRISIS_CUTS_RATES.model(hazard=[0.01, 0.1], loss=0.6, curve=rs.Curve([5.0], [0.0]))
    if kind == "bonds":
        claims = rs.ZeroBond(np.asarray(claims.times)[:, -1])
        model = model.replace(rate_factor=None)

    def cva(scale):
        return rs.cva(model, claims, positions * scale, party)

    result = cva(1)
    shares = result.contributions
    assert shares.sum() == approx(float(result.cva), rel=1e-12)
    step = 1e-5 * (np.arange(len(positions)) == 2)
    marginal = float(cva(1 + step).cva - cva(1 - step).cva) / 2e-5
    assert shares[2] == approx(marginal, abs=1e-6 * abs(shares).sum())


@pytest.mark.thorough
def test_potential_exposure_is_the_value_at_the_factors_quantile():
    market = Market(np.zeros((1, 1)), np.array([0.03]), np.array([0.02]), volatility=0.015)
    dates = np.arange(1.0, 21)
    result = rs.cva(market.model(), rs.InterestRateSwap(dates, 0.03), 1.0, market.counterparty)
    for level in (0.9, 0.99):
        means = (market.volatility * market.duration(dates)) ** 2 / 2
        factors = means + norm.ppf(level) * np.sqrt(market.variance(dates))
        pairs = zip(dates[:-1], factors, strict=False)
        expected = [1 - market.fixed_leg(date, dates, 0.03, 0, factor) for date, factor in pairs]
        found = np.interp(dates[:-1], result.times, result.potential_exposure(level))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.thorough
def test_a_threshold_caps_the_exposure_and_is_shared_among_the_trades():
    dates = np.arange(1.0, 6)
    terms = rs.Collateral(0.015, minimum_transfer=0.005, margin_period=0)
    market = CRISIS_CUTS_RATES
    simulated, error = swap_by_simulation(market, dates, 0.03, -1, paths=400_000, threshold=0.02)
    halves = rs.InterestRateSwap(dates, [0.03, 0.03])
    result = rs.cva(market.model(), halves, [-0.25, -0.75], market.counterparty, collateral=terms)
    assert result.paths == 0
    assert result.cva == approx(simulated, abs=3 * error)
    assert result.potential_exposure(0.99).max() == approx(0.02)
    np.testing.assert_allclose(result.contributions / result.cva, [0.25, 0.75])


@pytest.mark.thorough
@pytest.mark.parametrize("count", [3, 30, 300])
def test_the_stated_error_holds_on_irregular_books(count):
    curve = rs.Curve([0.5, 2, 5, 10, 30], [0.01, 0.004, 0.008, 0.012, 0.01])
    model = MARKET.model(curve=curve)
    for seed in range(6):
        random = np.random.default_rng(seed)
        maturities = np.append(random.uniform(0.1, 30, count - 1), 30)
        rates = random.uniform(0.03, 0.05, count)
        swaps = rs.InterestRateSwap.regular(rates, maturities, floating_frequency=4)
        positions = random.normal(size=count) * random.lognormal(size=count)
        usual = rs.cva(model, swaps, positions, MARKET.counterparty)
        fine = rs.cva(model, swaps, positions, MARKET.counterparty, steps=1024)
        assert abs(usual.cva - fine.cva) <= min(usual.error, 3e-3 * fine.cva)
        assert usual.error <= 0.02 * fine.cva
