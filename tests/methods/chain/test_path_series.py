import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import PAPER, SWAP, expm_prices, paper_model, random_fields, seasonal, system_matrix

import rsjax as rs

TEN_YEARS = expm_prices(PAPER, 10.0)[0]


def measured_order(price, exact, steps):
    coarse, fine = (abs(np.asarray(price(k)) - exact).max() for k in (steps, 2 * steps))
    return np.log2(coarse / fine)


@pytest.mark.parametrize(
    ("terms", "steps", "expected"),
    [
        (2, 4, [0.29420780257484064, 0.2924432267994257, 0.20816537292021062]),
        (3, 40, [0.6465984436495379, 0.6413994183525785, 0.4687224545409373]),
        (5, 10, [0.6483720058838776, 0.6430547689578372, 0.46996461721450655]),
    ],
)
def test_coarse_settings_give_the_truncated_series_of_scipy(terms, steps, expected):
    prices = rs.price(paper_model(), rs.ZeroBond(10.0), rs.PathSeries(terms, steps))
    np.testing.assert_allclose(prices, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("terms", "taylor_order", "order"),
    [(3, None, 2), (4, 0, 2), (5, 1, 3)],
)
def test_error_falls_at_the_order_that_the_paper_predicts(terms, taylor_order, order):
    def price(steps):
        return rs.price(paper_model(), rs.ZeroBond(10.0), rs.PathSeries(terms, steps, taylor_order))

    assert measured_order(price, TEN_YEARS, 4096 if order == 2 else 512) == pytest.approx(
        order, abs=0.05
    )


def test_a_frozen_smooth_generator_converges_at_first_order():
    model = paper_model(generator=rs.SmoothGenerator(seasonal, (PAPER["generator"], 0.5)))
    exact = [0.8127276533235476, 0.8033214981668253, 0.6303646750782693]

    def price(steps):
        return rs.price(model, rs.ZeroBond(5.0), rs.PathSeries(3, steps, 0))

    assert measured_order(price, exact, 5000) == pytest.approx(1, abs=0.05)


def test_each_step_takes_the_generator_of_its_start():
    pieces = np.stack([SWAP * 0.2, SWAP * 3, SWAP * 0.5])
    # The step that starts at 0.1 + 3 × 0.3 must see the switch at 1, however that sum is rounded.
    model = rs.Model(rs.PiecewiseGenerator([0.5, 1.0], pieces), rate=[0.01, 0.3])
    prices = rs.price(model, rs.ZeroBond(1.6), rs.PathSeries(14, 5), at=0.1)
    first, second, third = (expm(0.3 * (piece - np.diag([0.01, 0.3]))) for piece in pieces)
    np.testing.assert_allclose(prices, (first @ first @ second @ third @ third).sum(1), rtol=1e-11)


def test_a_batch_equals_its_members_priced_alone():
    fields = random_fields(np.random.default_rng(0), 3, batch=(4,))
    years, method = np.array([7.0, 0.0, 0.3, 7.0]), rs.PathSeries(3, 40)
    together = rs.price(rs.Model(**fields), rs.ZeroBond(years), method)
    for row, column in np.ndindex(4, 4):
        member = rs.Model(**{field: values[row] for field, values in fields.items()})
        alone = rs.price(member, rs.ZeroBond(years[column]), method)
        np.testing.assert_allclose(together[row, column], alone, rtol=1e-14)


@pytest.mark.filterwarnings("ignore:float64 is off")
def test_many_small_steps_keep_the_digits_of_tiny_prices_and_of_float32():
    # Rounding grows with the number of switches, which is not what this is about: keep them few.
    fields = {"generator": SWAP / 10, "rate": np.array([0.7, 0.9]), "hazard": 0.0, "loss": 1.0}
    years, method = [0.5, 60.0], rs.PathSeries(3, 10**9 + 7, 1)
    exact = expm_prices(fields, years)
    assert exact.min() < 1e-19
    np.testing.assert_allclose(
        rs.price(rs.Model(**fields), rs.ZeroBond(years), method), exact, 1e-12
    )
    with jax.enable_x64(False):
        prices = rs.price(rs.Model(**fields), rs.ZeroBond(years), method)
    assert prices.dtype == np.float32
    np.testing.assert_allclose(prices, exact, rtol=3e-5)


@pytest.mark.parametrize("generator", [SWAP, rs.PiecewiseGenerator([1.0], [SWAP, 2 * SWAP])])
def test_the_program_does_not_grow_with_the_steps(generator):
    def lines(steps):
        arguments = rs.Model(generator, rate=[0.01, 0.05]), rs.ZeroBond(2.0)
        return str(jax.make_jaxpr(rs.price)(*arguments, rs.PathSeries(3, steps))).count(" = ")

    assert lines(7) == lines(7_000_000)


def test_second_derivatives_under_vmap_are_those_of_the_exponential():
    model, years, direction = rs.Model(SWAP, [0.02, 0.06]), np.array([0.5, 4.0]), np.array([1, 0])

    def price(bump, maturity):
        bumped = eqx.tree_at(lambda m: m.rate, model, model.rate + bump * direction)
        return rs.price(bumped, rs.ZeroBond(maturity), rs.PathSeries(3, 10**6))

    found = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(price)), (None, 0)))(0.0, years)
    matrix = SWAP - np.diag([0.02, 0.06])
    blocks = np.kron(np.eye(3), matrix) - np.kron(np.eye(3, k=1), np.diag(direction))
    np.testing.assert_allclose(found, [2 * expm(t * blocks)[:2, 4:].sum(1) for t in years], 1e-8)


class TestPeriods:
    YEARS = np.array([2.5, 0.5, 10.0, 0.75, 2.5])
    METHOD = rs.PathSeries(4, 40 * 64, 1, periods=40)

    def test_each_date_is_a_stage_of_one_recursion(self):
        method = rs.PathSeries(2, 8, periods=4)
        prices = rs.price(paper_model(), rs.ZeroBond([20.0, 0.0, 10.0]), method)
        stage = rs.price(paper_model(), rs.ZeroBond(10.0), rs.PathSeries(2, 4))
        np.testing.assert_allclose(prices[1:], [np.ones(3), stage], rtol=1e-14)

    def test_prices_and_their_derivatives_in_each_date_are_right(self):
        def price(years):
            return rs.price(paper_model(), rs.ZeroBond(years), self.METHOD)

        bump = np.array([1.0, -2.0, 0.5, 0.0, 3.0])
        prices, slopes = jax.jit(lambda years: jax.jvp(price, (years,), (bump,)))(self.YEARS)
        exact = expm_prices(PAPER, self.YEARS)
        np.testing.assert_allclose(prices, exact, atol=1e-9)
        np.testing.assert_allclose(
            slopes, bump[:, None] * exact @ system_matrix(PAPER).T, atol=1e-9
        )

    def test_a_date_off_the_grid_is_refused_or_if_traced_is_nan(self):
        bonds = rs.ZeroBond([2.5, 0.6, 10.0])
        with pytest.raises(rs.InputError, match=r"is 0\.6, .* 40 periods of 0\.25 years"):
            rs.price(paper_model(), bonds, self.METHOD)
        prices = jax.jit(rs.price)(rs.Model([[0.0]]), bonds, self.METHOD)
        assert np.isnan(prices).all(axis=1).tolist() == [False, True, False]

    def test_rates_that_change_with_time_are_refused(self):
        model = rs.Model(rs.PiecewiseGenerator([1.0], [SWAP, SWAP]))
        with pytest.raises(rs.InputError, match="leave periods out, or use FactoredSeries"):
            rs.price(model, rs.ZeroBond(10.0), self.METHOD)


def test_too_many_paths_are_refused_with_their_count_and_the_alternative():
    model = rs.Model(jnp.ones((10, 10)) - 10 * jnp.eye(10))
    with pytest.raises(rs.InputError, match=f"{10 * (9**20 - 1) // 8:,} paths.*terms=6.*Factored"):
        rs.price(model, rs.ZeroBond(1.0), rs.PathSeries(terms=20, steps=1))
    with pytest.raises(rs.InputError, match="20 states"):
        rs.price(model, rs.CouponBond([1.0], [1.0], "treasury"), rs.PathSeries(6, 1))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"terms": 0}, "terms is 0"),
        ({"steps": 2.5}, "steps is 2.5"),
        ({"steps": 10**13}, "at most"),
        ({"taylor_order": -1}, "taylor_order is -1"),
        ({"taylor_order": 10**9}, "exact transform"),
        ({"periods": 3}, "multiple of periods"),
        ({"steps": 10**9, "periods": 10**9}, "at most"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(rs.InputError, match=message):
        rs.PathSeries(**{"terms": 3, "steps": 10, **settings})
