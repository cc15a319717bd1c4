import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sweep_support import HAZARD, back, coefficients, model

import rsjax as rs


def surviving(time):
    generator, rate = coefficients(time)
    return generator - np.diag(rate + HAZARD)


@pytest.mark.parametrize(
    ("kind", "underlying", "strike"),
    [
        ("call", rs.CDS([2.0, 3.0, 4.0, 5.0], 0.02, start=1.0), 0.0),
        ("put", rs.CouponBond.regular(0.05, 5.0, 1, "treasury"), 0.98),
        ("call", rs.RegimeAccrual([[0.0, 0.1, 0.3], [0.2, 0.1, 0.0]], 5.0), 0.2),
    ],
)
def test_a_bermudan_option_is_the_best_of_waiting_and_the_underlyings_price(
    kind, underlying, strike
):
    times = [1.0, 2.0, 3.4]
    value = np.zeros((3, *underlying.batch_shape))
    for time, earlier in zip(times[::-1], [2.0, 1.0, 0.0], strict=True):
        left = np.asarray(rs.price(model(), underlying, at=time + 1e-12)).T
        payoff = left - strike if kind == "call" else strike - left
        value = back(surviving, np.maximum(value, payoff), earlier, time)
    found = rs.price(model(), rs.ClaimOption(kind, underlying, strike, times))
    assert_allclose(found, value.T, atol=1e-10)
    assert (value > 1e-4).all()


def test_an_option_on_a_zero_bond_has_hull_and_whites_closed_form():
    flat = rs.Model([[0.0]], rate=0.04, hazard=0.02, loss=0.5, rate_factor=rs.HullWhite(0.1, 0.015))
    strikes = np.array([0.65, 0.74, 0.85])
    deviation = 0.015 * np.sqrt(-np.expm1(-0.6) / 0.2) * -np.expm1(-0.6) / 0.1
    forward = np.exp(-0.05 * 6)
    d = np.log(forward / strikes) / deviation + deviation / 2
    call = np.exp(-0.06 * 3) * (forward * norm.cdf(d) - strikes * norm.cdf(d - deviation))
    found = rs.price(flat, rs.ClaimOption("call", rs.ZeroBond(9.0), strikes, [3.0]))
    assert_allclose(found[:, 0], call, atol=1e-6)


@pytest.mark.thorough
def test_a_payer_less_a_receiver_swaption_is_the_forward_swap_with_a_rate_factor_too():
    moving = model(rate_factor=rs.HullWhite(0.03, 0.012))
    swap = rs.CDS(np.arange(1.25, 6.1, 0.25), 0.02, start=1.0)
    payer, receiver = (
        rs.price(moving, rs.ClaimOption(k, swap, 0.0, [1.0])) for k in ("call", "put")
    )
    assert_allclose(payer - receiver, rs.price(moving, swap), atol=1e-8)


def test_default_voids_it():
    option = rs.ClaimOption("put", rs.ZeroBond(5.0), 0.9, [2.0])
    risk = rs.book_risk(model(), option, regime=0)
    assert risk.value[0] > 0.01
    assert_allclose(risk.jump_to_default, -risk.value)


def test_bad_terms_are_refused():
    barrier = rs.RegimeBarrier(1.0, 5.0, [False, False, True], "out")
    for call, message in (
        (lambda: rs.ClaimOption("payer", rs.ZeroBond(5.0), 0.9, [2.0]), "'call', 'put'"),
        (lambda: rs.ClaimOption("call", rs.ZeroBond(5.0), 0.9, [6.0]), "after the maturity"),
        (lambda: rs.ClaimOption("call", rs.ZeroBond(5.0), 0.9, []), "empty"),
        (lambda: rs.ClaimOption("call", rs.EuropeanOption("put", 1, 1, 2), 0.9, [1.0]), "CDS"),
        (lambda: rs.price(model(), rs.ClaimOption("call", barrier, 0.5, [1.0])), "barrier"),
    ):
        with pytest.raises(rs.InputError, match=message):
            call()
