import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from support import PAPER, expm_prices, ode_price, paper_model, system_matrix

import rsjax as rs

GENERATOR, HAZARD, LOSS = PAPER["generator"], PAPER["hazard"], PAPER["loss"]
RATE = np.array([0.01, 0.03, -0.005])
KNOTS, AT = [0.8, 1.3, 2.0], 0.3
CHANGING = paper_model(
    generator=rs.PiecewiseGenerator([1.3], [GENERATOR, 4 * GENERATOR]),
    rate=RATE,
    curve=rs.Curve([0.8, 2.0, 4.0], [0.01, 0.022, 0.036]),
)


def matrix_at(discount):
    """The changing model, written out: its forward rates are 1, 3 and 5 %."""

    def at(t):
        forward = [0.01, 0.03, 0.05][np.searchsorted([0.8, 2.0], t)]
        return GENERATOR * (1 if t < 1.3 else 4) - np.diag(RATE + forward + discount)

    return at


def step_back(matrix, dates, lump, running=lambda t, start: 0.0):
    """Solve period by period, from the last date back to AT."""
    value = 0
    for start, end in reversed(list(itertools.pairwise(dates))):
        if end > AT:
            value = ode_price(
                matrix,
                value + lump(start, end),
                end,
                max(start, AT),
                lambda t, start=start: running(t, start),
                KNOTS,
            )
    return value


@pytest.mark.parametrize("recovery", ["market", "face", "treasury"])
def test_coupon_bonds_solve_their_equation_under_each_recovery_rule(recovery):
    recovered = HAZARD * (1 - LOSS)

    def right(maturity):
        dates = [0, *np.arange(maturity, 0, -0.5)[::-1]]

        def lump(_, end):
            return np.full(6 if recovery == "treasury" else 3, 0.03 + (end == maturity))

        def with_riskless_twin(t):
            risky, riskless = matrix_at(HAZARD)(t), matrix_at(0)(t)
            return np.block([[risky, np.diag(recovered)], [0 * risky, riskless]])

        if recovery == "market":
            return step_back(matrix_at(HAZARD * LOSS), dates, lump)
        if recovery == "face":
            return step_back(matrix_at(HAZARD), dates, lump, lambda *_: recovered)
        return step_back(with_riskless_twin, dates, lump)[:3]

    prices = rs.price(CHANGING, rs.CouponBond.regular(0.06, [4.75, 1.0], recovery=recovery), at=AT)
    np.testing.assert_allclose(prices, [right(4.75), right(1.0)], atol=1e-11)


def test_swaps_under_way_or_forward_solve_their_equation():
    def right(dates):
        premium = 0.02 * 365 / 360
        value = step_back(
            matrix_at(HAZARD),
            dates,
            lambda start, end: np.full(3, -premium * (end - start)),
            lambda t, start: HAZARD * (LOSS - premium * (t - start)),
        )
        return ode_price(matrix_at(HAZARD), value, max(dates[0], AT), AT, knots=KNOTS)

    swaps = rs.CDS(
        [[0.1, 0.6, 1.6, 3.0], [2.0, 2.5, 0.0, 0.0]],
        0.02,
        accruals=np.array([[0.3, 0.5, 1.0, 1.4], [1.0, 0.5, 0.0, 0.0]]) * 365 / 360,
        start=[-0.2, 1.0],
    )
    expected = [right([-0.2, 0.1, 0.6, 1.6, 3.0]), right([1.0, 2.0, 2.5])]
    np.testing.assert_allclose(rs.price(CHANGING, swaps, at=AT), expected, atol=1e-11)


def test_the_five_year_par_spread_has_its_known_value():
    right = [0.010981114484150156, 0.013930340914383794, 0.06619433328559303]  # By quadrature.
    spreads = rs.par_spread(paper_model(), rs.CDS(np.arange(1, 21) / 4, 0.01))
    np.testing.assert_allclose(spreads, right, atol=1e-12)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_swap_obeys_its_equation_at_the_time_that_it_starts(start):
    swap = rs.CDS(start + np.arange(1, 5), 0.01, start=start)
    price, theta = price_and_theta(paper_model(), swap, start)
    right = (np.diag(PAPER["rate"] + HAZARD) - GENERATOR) @ price - HAZARD * LOSS
    np.testing.assert_allclose(theta, right, atol=1e-12)


@jax.jit
def price_and_theta(model, claim, at):
    return jax.jvp(lambda at: rs.price(model, claim, at=at), (at,), (1.0,))


def test_one_regime_agrees_with_quantlib_within_its_midpoint_rule():
    import QuantLib as ql

    today, basis = ql.Date(15, 1, 2120), ql.Actual365Fixed()  # After its own evaluation date.
    schedule = ql.MakeSchedule(today, today + ql.Period("5Y"), ql.Period("3M"))
    times = np.array([basis.yearFraction(today, date) for date in schedule])
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, basis))
    hazard = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(0.05)), basis)
    defaults = ql.DefaultProbabilityTermStructureHandle(hazard)
    swap = ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.02, schedule, ql.Unadjusted, basis)
    swap.setPricingEngine(ql.MidPointCdsEngine(defaults, 0.4, rates))
    bond = ql.FixedRateBond(0, 1.0, schedule, [0.06], basis, ql.Unadjusted, 100.0, today)
    bond.setPricingEngine(ql.RiskyBondEngine(defaults, 0.4, rates))

    model = rs.Model([[0.0]], rate=0.03, hazard=0.05, loss=0.6)
    amounts = 0.06 * np.diff(times) + (times[1:] == times[-1])
    assert rs.price(model, rs.CDS(times[1:], 0.02))[0] == pytest.approx(swap.NPV(), abs=2e-5)
    ours = rs.price(model, rs.CouponBond(times[1:], amounts, "face"))[0]
    assert ours == pytest.approx(bond.NPV(), abs=2e-5)


def test_an_accrual_is_the_integral_of_the_propagator():
    matrix, payoff = system_matrix(PAPER), np.array([0.0, 1e6, -3e5])
    right = np.linalg.solve(matrix, (expm(7 * matrix) - np.eye(3)) @ payoff)
    np.testing.assert_allclose(rs.price(paper_model(), rs.RegimeAccrual(payoff, 7.0)), right, 1e-12)


def test_knock_outs_are_the_surviving_regimes_exponential_and_in_plus_out_is_plain():
    volatility, levels = PAPER["volatility"], np.array([0.1, 0.2, 0.3])
    out, knocked_in = (
        rs.price(
            paper_model(),
            rs.RegimeBarrier.on_level(
                volatility, levels, maturity=5.0, knock=knock, kind="put", strike=0.15
            ),
        )
        for knock in ("out", "in")
    )
    payoff = np.maximum(0.15 - volatility, 0)
    for survivors, prices in enumerate(np.asarray(out), 1):
        right = expm(5 * system_matrix(PAPER)[:survivors, :survivors]) @ payoff[:survivors]
        np.testing.assert_allclose(prices[:survivors], right, atol=1e-14)
        assert (prices[survivors:] == 0).all()
    np.testing.assert_allclose(out + knocked_in, expm_prices(PAPER, [5.0] * 3, payoff), atol=1e-14)


def test_a_down_barrier_marks_the_regimes_at_or_below_its_level():
    claim = rs.RegimeBarrier.on_level([0.05, 0.1, 0.2], 0.1, maturity=1.0, direction="down")
    assert claim.barrier.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rs.ZeroBond([1, -2]), r"maturity\[1\] is -2"),
        (lambda: rs.CouponBond([1, 2], [0.1, 0.1, 1.1]), r"times \(2,\), amounts \(3,\)"),
        (lambda: rs.CouponBond([1], [1], recovery="Face"), "Did you mean 'face'"),
        (lambda: rs.CouponBond.regular(0.05, 5, frequency=0), "frequency is 0"),
        (lambda: rs.CDS([1, 2], 0.01, start=1.5), "after a premium date"),
        (lambda: rs.RegimeClaim([1, 2], 1), "2 values.*3 regimes"),
        (lambda: rs.RegimeBarrier(1, 1, [2]), "true or false"),
        (lambda: rs.RegimeBarrier(1, 1, [1]), "1 marks"),
        (lambda: rs.RegimeBarrier.on_level([1, 2, 3], 2, maturity=1, kind="call"), "strike"),
        (lambda: [rs.ZeroBond(1)], "Give a claim"),
    ],
)
def test_a_bad_claim_is_refused_with_its_cause(build, message):
    with pytest.raises(rs.InputError, match=message):
        rs.price(paper_model(), build())
