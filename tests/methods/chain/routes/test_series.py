"""The work that a batch shares: one table of Poisson weights, on one mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from desk_support import BOOKS, KNOTS, ZERO_RATES, book_prices, curve, row
from support import random_fields, random_generator

import rsjax as rs

COUNT = 70
thorough = pytest.mark.thorough


def fields(regimes=3, scale=1.0):
    return random_fields(np.random.default_rng(regimes), regimes, scale, batch=(COUNT,))


def desk(regimes=3, **changes):
    return rs.Model(**{**fields(regimes), "curve": curve(), **changes})


def cycles(regimes, *, closed):
    """Closed, the eigenvalues are as oscillatory as a chain's can be. Open, they are all one."""
    onward = np.roll(np.eye(regimes), 1, axis=1) - np.eye(regimes)
    onward[-1] *= closed
    return np.geomspace(0.1, 300, COUNT)[:, None, None] * onward


def pieces(times):
    matrices = random_generator(np.random.default_rng(1), 3, 2.0, (COUNT, 4))
    return rs.PiecewiseGenerator(times, matrices)


def own_curves(knots=KNOTS):
    return rs.Curve(knots, ZERO_RATES + np.random.default_rng(2).normal(0, 0.01, (COUNT, 5)))


STRETCH = np.linspace(1, 1.2, COUNT)[:, None]
CORNERS = {
    "ordinary": desk,
    "every speed": lambda: desk(
        generator=fields()["generator"] * np.geomspace(1e-3, 1e4, COUNT)[:, None, None]
    ),
    "distressed": lambda: desk(hazard=fields()["hazard"] * np.geomspace(1, 500, COUNT)[:, None]),
    "negative rates": lambda: desk(rate=fields()["rate"] - np.linspace(0, 0.3, COUNT)[:, None]),
    "own curves": lambda: desk(curve=own_curves()),
    "own knots": lambda: desk(curve=own_curves(KNOTS * STRETCH)),
    "pieces that meet knots": lambda: desk(generator=pieces([1.0, 2.0, 6.3])),
    "own pieces": lambda: desk(generator=pieces([1.0, 2.0, 6.3] * STRETCH)),
    "pieces and own curves": lambda: desk(generator=pieces([0.5, 2.0, 40]), curve=own_curves()),
    "no curve": lambda: desk(curve=None),
    "steep curve": lambda: desk(curve=rs.Curve(KNOTS, 24 * ZERO_RATES)),
    "two regimes": lambda: desk(2),
    "cyclic": lambda: desk(8, generator=cycles(8, closed=True)),
    "cyclic, twelve regimes": lambda: desk(12, generator=cycles(12, closed=True)),
    "defective": lambda: desk(5, generator=cycles(5, closed=False), rate=0.0, hazard=0.03),
}
QUICK = {"ordinary", "every speed", "distressed", "negative rates", "own curves"}


def assert_right(prices, models, book, at=0.0, tolerance=1e-10):
    assert np.isfinite(prices).all()
    for index in [*range(0, COUNT, 10), COUNT - 1]:
        right = book_prices(row(models, index), book, at)
        np.testing.assert_allclose(prices[index], right, rtol=tolerance, atol=tolerance)


@pytest.mark.filterwarnings("ignore::rsjax.InputWarning")
@pytest.mark.parametrize(
    ("corner", "book"),
    [
        pytest.param(corner, book, marks=[] if corner in QUICK and book == "swaps" else [thorough])
        for corner in CORNERS
        for book in BOOKS
    ],
)
def test_a_batch_has_scipys_prices_in_every_corner(corner, book):
    models, book = CORNERS[corner](), BOOKS[book]()
    assert_right(rs.price_batch(models, book), models, book)


@pytest.mark.filterwarnings("ignore::rsjax.InputWarning")
@pytest.mark.parametrize(
    "corner",
    [pytest.param(c, marks=[] if c in QUICK else [thorough]) for c in CORNERS],
)
def test_traced_models_have_scipys_prices_on_a_later_day(corner):
    models, book = CORNERS[corner](), BOOKS["swaps"]()
    assert_right(priced_inside_jit(models, book, 1.1), models, book, 1.1)


@jax.jit
def priced_inside_jit(models, book, at):
    return rs.price(models, book, at=at)


@pytest.mark.filterwarnings("ignore::rsjax.InputWarning")
def test_a_long_bond_at_extreme_rates_spoils_no_traced_price():
    book = rs.CouponBond.regular(0.12, [2.0, 5.0, 100.0], 2, "face")
    cases = [(0.0, [0.25] * 3), (0.0, [0.02, 0.05, 1.5]), (0.0, [9.0] * 3), (-0.4, [0.03] * 3)]
    for rate, zero_rates in cases:
        steep = rs.Curve([1.0, 5.0, 10.0], zero_rates)
        model = rs.Model([[-0.07, 0.07], [0.3, -0.3]], rate, [0.01, 0.08], 0.6, curve=steep)
        right = book_prices(row(model, ...), book)
        np.testing.assert_allclose(priced_inside_jit(model, book, 0.0), right, rtol=1e-10)


def test_a_generator_in_pieces_has_scipys_prices():
    models, book = CORNERS["pieces that meet knots"](), BOOKS["face"]()
    assert_right(rs.price_batch(models, book), models, book)


def test_a_bad_model_spoils_only_itself_even_if_it_comes_first():
    models, book = desk(), BOOKS["swaps"]()
    hazard, rates = np.array(models.hazard), np.array(models.curve.zero_rates)
    hazard[1, 0], rates[0, 2] = -1.0, np.nan
    spoiled = eqx.tree_at(lambda m: (m.hazard, m.curve.zero_rates), models, (hazard, rates))
    right = np.array(rs.price_batch(models, book))
    right[:2] = np.nan
    np.testing.assert_allclose(rs.price_batch(spoiled, book), right, rtol=0, atol=1e-12)
    np.testing.assert_allclose(priced_inside_jit(spoiled, book, 0.0), right, rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("corner", ["ordinary", pytest.param("every speed", marks=thorough)])
def test_float32_keeps_five_digits(corner):
    models, book = CORNERS[corner](), BOOKS["face"]()
    with jax.enable_x64(False):
        prices = rs.price_batch(CORNERS[corner](), BOOKS["face"]())
    assert prices.dtype == np.float32
    assert_right(prices, models, book, tolerance=1e-5)


def direction(model):
    """Return a change in every number of a model, which keeps its generator's rows at 0."""
    rng = np.random.default_rng(5)
    change = jax.tree.map(lambda leaf: rng.uniform(0, 1, leaf.shape), model)
    if isinstance(model.generator, rs.PiecewiseGenerator):
        matrices = random_generator(rng, 3, batch=(4,))
        return eqx.tree_at(lambda m: m.generator.matrices, change, matrices)
    return eqx.tree_at(lambda m: m.generator, change, random_generator(rng, 3))


def along(model, change, step):
    return jax.tree.map(lambda leaf, move: leaf + step * move, model, change)


@pytest.mark.parametrize(
    ("corner", "book"),
    [
        ("ordinary", "swaps"),
        *(pytest.param("ordinary", book, marks=thorough) for book in list(BOOKS)[1:]),
        pytest.param("own curves", "face", marks=thorough),
        pytest.param("every speed", "swaps", marks=thorough),
        pytest.param("pieces and own curves", "swaps", marks=thorough),
    ],
)
def test_the_weighted_gradient_in_every_number_matches_bumping_scipy(corner, book):
    models, book = CORNERS[corner](), BOOKS[book]()
    # A price has a corner where a knot meets a payment.
    book = eqx.tree_at(lambda book: book.times, book, 1.003 * book.times)
    weights = np.array([[1.0, 0, 0], [-2, 1, 0], [0.5, 0, 0], [1, 3, 0]])
    totals, slopes = rs.gradient_batch(models, book, weights=weights)
    for index in (0, 37, COUNT - 1):
        model = row(models, index)
        change = direction(model)
        up, down = (book_prices(along(model, change, h), book) for h in (1e-6, -1e-6))
        found = sum(jax.tree.leaves(jax.tree.map(np.vdot, row(slopes, index), change)))
        assert totals[index] == pytest.approx((weights * (up + down) / 2).sum(), abs=1e-8)
        assert found == pytest.approx((weights * (up - down)).sum() / 2e-6, rel=1e-6)


@thorough
@pytest.mark.parametrize("corner", ["ordinary", "pieces and own curves"])
def test_first_and_second_derivatives_in_models_dates_and_time_match_bumping_scipy(corner):
    models = CORNERS[corner]()
    change = direction(row(models, 0))
    book = rs.CouponBond.regular(0.05, [0.77, 6.31], recovery="face")

    def moved(models, step):
        later = eqx.tree_at(lambda book: book.times, book, book.times * (1 + step))
        return along(models, change, step), later, 0.1 + step

    def prices(step):
        with jax.numpy_rank_promotion("allow"):
            models_moved, later, at = moved(models, step)
        return rs.price(models_moved, later, at=at)

    def slope(step):
        return jax.jvp(prices, (step,), (jnp.ones(()),))[1]

    down, level, up = (book_prices(*moved(row(models, 9), h)) for h in (-2e-5, 0.0, 2e-5))
    first, second = jax.jit(lambda step: jax.jvp(slope, (step,), (jnp.ones(()),)))(0.0)
    np.testing.assert_allclose(jax.jit(slope)(0.0)[9], (up - down) / 4e-5, rtol=1e-6)
    np.testing.assert_allclose(first[9], (up - down) / 4e-5, rtol=1e-6)
    np.testing.assert_allclose(second[9], (up - 2 * level + down) / 4e-10, rtol=1e-4)


def test_a_generators_knot_on_a_curves_knot_keeps_its_own_derivative():
    model = row(desk(generator=pieces([1.0, 2.0, 40])), 0)
    book = rs.CouponBond.regular(0.05, [6.31], recovery="face")
    change = direction(model)
    slope = jax.jit(jax.jacfwd(lambda step: rs.price(along(model, change, step), book)))(0.0)
    up, down = (book_prices(along(model, change, step), book) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("speed", [1.0, pytest.param(1e4, marks=thorough)])
def test_one_model_prices_a_large_book_as_scipy_does(speed):
    model = rs.Model(**random_fields(np.random.default_rng(0), 3, speed), curve=curve())
    maturities = np.random.default_rng(1).uniform(0.01, 30, 300)
    book = rs.CouponBond.regular(0.05, maturities, recovery="face")
    right = book_prices(row(model, ...), row(book, slice(0, 300, 30)))
    np.testing.assert_allclose(rs.price(model, book)[::30], right, rtol=0, atol=1e-10)
