import jax
import numpy as np
import pytest
from scipy.linalg import expm
from support import (
    PAPER,
    SWAP,
    expm_prices,
    ode_price,
    paper_model,
    random_fields,
    seasonal,
    system_matrix,
)

import rsjax as rs


@jax.jit
def price_and_bound(model, claim, method):
    return rs.price(model, claim, method), rs.error_bound(model, claim, method)


def wild_fields(regimes, count=60):
    """Exit rates from 0 to 100, and discount rates down to -15 %."""
    rng = np.random.default_rng(regimes)
    fields = random_fields(rng, regimes, batch=(count,))
    fields["generator"] *= np.append(0, 10 ** rng.uniform(-3, 2, count - 1))[:, None, None]
    fields["rate"] -= rng.uniform(0, 0.15, (count, 1))
    return fields


def members(fields):
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]


@pytest.mark.filterwarnings("ignore:float64 is off")
@pytest.mark.parametrize(
    ("regimes", "method", "x64"),
    [
        (3, rs.PathSeries(5, 20, 1), True),
        (4, rs.PathSeries(3, 60, periods=60), True),
        (2, rs.PathSeries(3, 10**7), False),
    ],
)
def test_bound_is_never_below_the_error_on_fast_chains_and_negative_rates(regimes, method, x64):
    fields, years, payoff = wild_fields(regimes), [0, 0.5, 3, 30], [1, -3, 2, 0.5][:regimes]
    exact = [expm_prices(member, years, payoff) for member in members(fields)]
    with jax.enable_x64(x64):
        prices, bounds = price_and_bound(rs.Model(**fields), rs.RegimeClaim(payoff, years), method)
    assert np.isfinite(bounds).all()
    assert (abs(np.asarray(prices) - exact) <= np.asarray(bounds)).all()


@pytest.mark.parametrize("method", [rs.PathSeries(3, 40), rs.PathSeries(5, 50, 0)])
def test_bound_is_within_100_times_the_error_on_the_papers_model_at_ten_years(method):
    prices, bounds = price_and_bound(paper_model(), rs.ZeroBond(10.0), method)
    ratios = bounds / abs(prices - expm_prices(PAPER, 10.0)[0])
    assert 1 <= ratios.min() <= ratios.max() <= 100


def test_bound_covers_the_chain_on_which_the_papers_bound_fails():
    model, method = rs.Model([[-6, 6], [9, -9]]), rs.PathSeries(3, 100)
    prices, bounds = price_and_bound(model, rs.ZeroBond(1.0), method)
    assert (1 - prices > 50 / 100**2).all()
    np.testing.assert_allclose(bounds, 9**3 / 6 / 100**2, rtol=1e-9)
    assert (1 - prices <= bounds).all()


@pytest.mark.parametrize(
    ("claim", "pays", "later_discount"),
    [
        (rs.RegimeAccrual([50, 0], 8.0), lambda _: np.diag([50, 0]), 0),
        (
            rs.DecomposableClaim(lambda _, jumps: 50 * jumps, lambda s: s, lambda s: 1, 8.0),
            lambda matrix: 50 * matrix * (1 - np.eye(2)),
            1,
        ),
    ],
)
def test_bound_covers_running_and_path_dependent_payments(claim, pays, later_discount):
    def exact(matrix):
        blocks = np.block([[matrix, pays(matrix)], [0 * matrix, later_discount * matrix]])
        return expm(8 * blocks)[:2, 2:].sum(axis=1)

    fields = wild_fields(2)
    prices, bounds = price_and_bound(rs.Model(**fields), claim, rs.PathSeries(3, 200))
    errors = abs(np.asarray(prices) - [exact(system_matrix(one)) for one in members(fields)])
    assert 0.01 < (errors / bounds).max() <= 1


def test_bound_covers_a_piecewise_generator_on_a_curve():
    curve, pieces = rs.Curve([1.0, 3.0], [-0.02, -0.01]), [SWAP * 0.1, SWAP * 2]
    model = rs.Model(rs.PiecewiseGenerator([1.37], pieces), rate=[0.0, 0.2], curve=curve)
    prices, bounds = price_and_bound(model, rs.CouponBond([3.0], [1.05]), rs.PathSeries(3, 50))
    plain = ode_price(
        lambda t: pieces[int(t > 1.37)] - np.diag([0, 0.2]), [1, 1], 3.0, knots=[1.37]
    )
    errors = abs(prices - 1.05 * np.exp(0.03) * plain)
    assert (errors <= bounds).all()
    assert (bounds <= 2 * errors).all()


def test_a_smooth_generator_gets_an_estimate_that_says_so_on_every_call():
    model = paper_model(generator=rs.SmoothGenerator(seasonal, (PAPER["generator"], 0.5)))
    exact = np.array([0.8127276533235476, 0.8033214981668253, 0.6303646750782693])
    # Steps of a whole year meet the seasons at one phase only, which halving them would not show.
    arguments = model, rs.ZeroBond(5.0), rs.PathSeries(2, 5)
    for _ in range(2):
        with pytest.warns(rs.AccuracyWarning, match="an estimate, not a bound"):
            estimate = rs.error_bound(*arguments)
    np.testing.assert_allclose(estimate, abs(rs.price(*arguments) - exact), rtol=1e-3)


def test_settings_from_a_tolerance_meet_it_without_many_steps_to_spare():
    fields, bonds = wild_fields(3, count=8), rs.ZeroBond([1.0, 5.0])
    method = rs.PathSeries.for_tolerance(rs.Model(**fields), bonds, 1e-8)
    prices, bounds = price_and_bound(rs.Model(**fields), bonds, method)
    exact = [expm_prices(member, [1.0, 5.0]) for member in members(fields)]
    assert abs(np.asarray(prices) - exact).max() <= 1e-8
    assert 1e-9 < bounds.max() <= 1e-8


def test_a_tolerance_out_of_reach_is_refused():
    with pytest.raises(rs.InputError, match=r"out of reach.*more terms"):
        rs.PathSeries.for_tolerance(paper_model(), rs.ZeroBond(10.0), 1e-15, terms=2)
    with pytest.raises(rs.InputError, match="outside jit"):
        jax.jit(lambda bond: rs.PathSeries.for_tolerance(paper_model(), bond, 1e-6))(rs.ZeroBond(1))
