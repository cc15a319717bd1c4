"""Each method's stated error covers its distance from SciPy's price, on random models."""

import numpy as np
import pytest
from desk_support import KNOTS, book_prices, row
from support import random_fields, random_generator

import rsjax as rs

thorough = pytest.mark.thorough
pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")
BOOKS = ("market", "face", "treasury", "swaps")


def claims_of(book):
    times = np.array([[0.2, 0.7, 2.0], [3.0, 9.0, 30.0]])
    if book == "swaps":
        return rs.CDS(times, 0.01)
    return rs.CouponBond(times, [0.05, 0.05, 1.05], book)


def random_models(kind, count, fastest):
    """Switching rates from 0.001 a year up, hazards up to 200 %, and rates down to -10 %."""
    rng = np.random.default_rng(count)
    fields = random_fields(rng, 3, batch=(count,))
    speeds = np.geomspace(1e-3, fastest, count)[:, None, None]
    fields["generator"] *= speeds
    fields["hazard"] *= 10 ** rng.uniform(-2, 1, (count, 1))
    fields["rate"] -= rng.uniform(0, 0.1, (count, 1))
    if kind == "piecewise":
        pieces = random_generator(rng, 3, batch=(count, 3)) * speeds[:, None]
        fields["generator"] = rs.PiecewiseGenerator([0.9, 4.2], pieces)
        fields["curve"] = rs.Curve(KNOTS, rng.uniform(-0.02, 0.15, len(KNOTS)))
    return rs.Model(**fields)


def errors_of(models, book, method, at):
    exact = [book_prices(row(models, index), book, at) for index in range(len(models.rate))]
    return abs(np.asarray(rs.price(models, book, method, at=at)) - exact)


def problems(quick):
    pairs = [(kind, book) for kind in ("constant", "piecewise") for book in BOOKS]
    return [pytest.param(*pair, marks=[] if pair == quick else [thorough]) for pair in pairs]


@pytest.mark.parametrize(("kind", "book"), problems(quick=("constant", "market")))
@pytest.mark.parametrize(
    "method",
    [rs.FactoredSeries(1e-4), pytest.param(rs.PathSeries(3, 30), marks=thorough)],
    ids=type,
)
def test_a_series_is_within_its_error_bound(method, kind, book):
    models = random_models(kind, 24, 1e3)
    book = claims_of(book)
    for at in (0.0, 1.1):
        bounds = np.asarray(rs.error_bound(models, book, method, at=at))
        assert np.isfinite(bounds).all()
        assert (errors_of(models, book, method, at) <= bounds).all()


@pytest.mark.parametrize(("kind", "book"), problems(quick=None))
@pytest.mark.parametrize("method", [rs.FactoredSeries(1e-8), rs.RungeKutta(1e-8)], ids=type)
def test_a_tolerance_is_met_for_each_unit_paid(method, kind, book):
    models = random_models(kind, 24, 30.0)
    book = claims_of(book)
    paid = 1.3  # No claim pays more.
    assert (errors_of(models, book, method, 0.0) <= method.tol * paid).all()


@pytest.mark.parametrize(("kind", "book"), problems(quick=None))
def test_sampled_prices_are_within_two_standard_errors_nineteen_times_in_twenty(kind, book):
    models = random_models(kind, 12, 3.0)
    book = claims_of(book)
    exact = [book_prices(row(models, index), book) for index in range(12)]
    scores = []
    for seed in range(16):
        method = rs.MonteCarlo(4000, seed)  # The manual asks for thousands of paths.
        errors = abs(np.asarray(rs.price(models, book, method)) - exact)
        # A regime that is never left has no sampling error, and only rounding.
        scores.append(errors / (np.asarray(rs.standard_error(models, book, method)) + 1e-12))
    assert 0.02 < np.mean(np.array(scores) > 2) < 0.08
    assert np.mean(np.array(scores) > 4) < 0.01
