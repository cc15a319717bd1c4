"""A plan gives what `price` does, for other models too, and tomorrow's book compiles nothing."""

import contextlib

import jax
import numpy as np
import pytest
from desk_support import BOOKS, KNOTS, ZERO_RATES, book_prices, curve, row
from numpy.testing import assert_allclose
from support import expm_prices, random_fields

import rsjax as rs

thorough = pytest.mark.thorough
FIELDS = random_fields(np.random.default_rng(0), 3)
POSITIONS = np.array([2.0, -1.0, 0.5, 3.0])


def market(**changes):
    return rs.Model(**FIELDS | {"curve": curve()} | changes)


def scenarios(count):
    return rs.Model(**random_fields(np.random.default_rng(1), 3, batch=(count,)), curve=curve())


def bonds(count, recovery="market", longest=14.9):
    rng = np.random.default_rng(count)
    maturities = np.append(rng.uniform(0.2, longest, count - 1), longest)
    return rs.CouponBond.regular(rng.uniform(0, 0.08, count), maturities, recovery=recovery)


@jax.jit
def inside_jit(models, plan):
    return plan.price(models)


@contextlib.contextmanager
def compilations():
    """Collect the names of the programs that are compiled."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "recovery", ["face", *(pytest.param(r, marks=thorough) for r in ("market", "treasury"))]
)
def test_every_number_may_differ_from_the_plans(recovery):
    book = bonds(70, recovery)
    plan = rs.plan(market(), book, at=0.25)
    assert "mesh" in repr(plan)
    other = random_fields(np.random.default_rng(5), 3, scale=3.0)
    model = rs.Model(**other, curve=rs.Curve(KNOTS, 0.02 - ZERO_RATES))
    right = book_prices(model, row(book, slice(0, 70, 23)), 0.25)
    for prices in (plan.price(model), inside_jit(model, plan)):
        assert prices.shape == (70, 3)
        assert_allclose(prices[::23], right, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "changes",
    [{"generator": 1e3 * FIELDS["generator"]}, {"curve": rs.Curve(1.1 * KNOTS, ZERO_RATES)}],
    ids=["fast", "other knots"],
)
def test_a_model_that_a_plan_does_not_cover_is_priced_another_way_or_is_nan_if_traced(changes):
    swaps = BOOKS["swaps"]()
    plan, model = rs.plan(market(), swaps), market(**changes)
    assert_allclose(plan.price(model), book_prices(model, swaps), rtol=0, atol=1e-10)
    assert np.isnan(inside_jit(model, plan)).all()


def test_a_large_plan_reads_its_high_degrees_for_a_model_that_needs_them():
    book = bonds(300, "face")
    plan = rs.plan(market(generator=FIELDS["generator"] / 20), book)
    for scale in (0.05, 5.0):
        model = market(generator=scale * FIELDS["generator"])
        right = book_prices(model, row(book, slice(-2, None)))
        assert_allclose(inside_jit(model, plan)[-2:], right, rtol=0, atol=1e-11)


def test_a_plan_covers_a_fast_model_that_it_was_made_for():
    swaps, model = BOOKS["swaps"](), market(generator=1e3 * FIELDS["generator"])
    prices = inside_jit(model, rs.plan(model, swaps))
    assert_allclose(prices, book_prices(model, swaps), rtol=0, atol=1e-10)


def test_a_model_with_other_fields_is_priced_another_way():
    swaps, model = BOOKS["swaps"](), market(curve=None)
    assert_allclose(rs.plan(market(), swaps).price(model), book_prices(model, swaps), atol=1e-10)


def test_a_plans_gradient_in_every_number_matches_bumping_scipy():
    model = market()
    swaps = rs.CDS.regular(0.01, [0.7, 2.1, 6.3, 14.9])
    plan = rs.plan(model, swaps, positions=POSITIONS)
    slopes = jax.jit(jax.grad(lambda model, plan: plan.price(model)[1]))(model, plan)
    rng = np.random.default_rng(2)
    change = jax.tree.map(lambda leaf: rng.uniform(size=leaf.shape), model)
    change = jax.tree.map(lambda x: x - np.diag(x.sum(axis=1)) if x.ndim == 2 else x, change)
    moved = (jax.tree.map(lambda x, dx, h=h: x + h * dx, model, change) for h in (1e-6, -1e-6))
    up, down = (POSITIONS @ book_prices(one, swaps)[:, 1] for one in moved)
    found = sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, change)))
    assert found == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("count", [pytest.param(3, marks=thorough), 1100])
def test_positions_give_the_books_value_in_each_model_even_a_very_fast_one(count):
    fields = random_fields(np.random.default_rng(1), 3, batch=(count,))
    fields["generator"][1] *= 1e4
    models, book = rs.Model(**fields, curve=curve()), BOOKS["face"]()
    planned = rs.plan(market(), book, positions=POSITIONS).price(models)
    for values in (planned, rs.price_batch(models, book, positions=POSITIONS)):
        assert values.shape == (count, 3)
        for index in (0, 1, count - 1):
            right = POSITIONS @ book_prices(row(models, index), book)
            assert_allclose(values[index], right, rtol=0, atol=1e-9)


def test_a_netted_plan_holds_as_many_numbers_for_any_size_of_book():
    routes = (rs.plan(market(), bonds(count), positions=1.0)._ready for count in (70, 700))
    small, large = (sum(map(np.size, jax.tree.leaves(route))) for route in routes)
    assert small == large


OTHER_CLAIMS = {
    "floating": lambda: rs.FloatingBond.regular(0.01, [0.6, 2.1, 3.0, 7.3]),
    "callable": lambda: rs.CallableBond(BOOKS["market"](), [0.5]),
    "european": lambda: rs.EuropeanOption("put", 100.0, [80.0, 90, 100, 110], 1.0),
    "regime": lambda: rs.RegimeClaim(np.arange(12.0).reshape(4, 3), 2.0),
    "zero": lambda: rs.ZeroBond([0.5, 1, 4, 9]),
}


@pytest.mark.parametrize(
    "kind", ["floating", *(pytest.param(k, marks=thorough) for k in list(OTHER_CLAIMS)[1:])]
)
def test_any_claim_can_be_planned_and_netted(kind):
    claim, models = OTHER_CLAIMS[kind](), scenarios(2).replace(volatility=0.2)
    right = np.asarray(rs.price(models, claim, at=0.1))
    plan = rs.plan(row(models, 0), claim, at=0.1)
    assert_allclose(inside_jit(models, plan), right, rtol=0, atol=1e-9)
    netted = rs.plan(models, claim, at=0.1, positions=POSITIONS).price(models)
    assert_allclose(netted, POSITIONS @ right, rtol=0, atol=1e-8)


def test_another_days_book_dates_and_curve_compile_nothing():
    def a_day(count, knots):
        model = market(curve=rs.Curve(np.linspace(0.5, 12, knots), np.linspace(0.03, 0.04, knots)))
        book = bonds(count, longest=14.9 - count / 1000)
        risk = rs.book_risk(model, book, np.arange(count), regime=0)
        return model, book, rs.price(model, book), risk

    a_day(500, 11)
    with compilations() as names:
        model, book, prices, risk = a_day(530, 13)
    assert names == []
    last = row(book, slice(-2, None))
    assert_allclose(prices[-2:], book_prices(model, last), rtol=0, atol=1e-10)
    # The last bond outlives the curve, whose last forward rate then holds.
    for knot in (-1, -2):
        bump = 1e-6 * np.eye(13)[knot]
        curves = (rs.Curve(model.curve.times, model.curve.zero_rates + h) for h in (bump, -bump))
        up, down = (book_prices(model.replace(curve=one), last)[-1, 0] for one in curves)
        assert risk.key_rates[-1, knot] == pytest.approx(529 * 1e-4 * (up - down) / 2e-6, rel=1e-6)


def test_a_block_of_even_dates_does_not_choose_the_route_of_the_others():
    maturities = np.append(np.arange(1, 513) / 16, np.full(1100, 7.3))
    prices = rs.price(
        rs.Model(**random_fields(np.random.default_rng(0), 4)), rs.ZeroBond(maturities)
    )
    right = expm_prices(random_fields(np.random.default_rng(0), 4), maturities[::100])
    assert_allclose(prices[::100], right, rtol=0, atol=1e-10)


def test_another_days_plan_compiles_nothing():
    rs.plan(market(), bonds(70, "face")).price(market())
    with compilations() as names:
        rs.plan(market(), bonds(77, "face", 14.8)).price(market())
    assert names == []


def test_positions_of_another_shape_are_refused():
    with pytest.raises(rs.InputError, match="one for each instrument"):
        rs.plan(market(), BOOKS["swaps"](), positions=np.ones((2, 4)))


def test_a_long_curve_of_traced_maturities_is_priced_inside_jit():
    model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
    maturities = np.geomspace(0.1, 30, 100)
    prices = jax.jit(rs.price)(model, rs.ZeroBond(maturities))
    assert_allclose(prices[:, 0], np.exp(-0.042 * maturities), rtol=0, atol=1e-10)
