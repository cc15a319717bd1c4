"""Every route on the same problems, outside and inside `jit`, against SciPy."""

import itertools

import jax
import numpy as np
import pytest
from desk_support import BOOKS, book_prices, curve, row
from support import expm_prices, random_fields, random_generator

import rsjax as rs
from rsjax.methods.base import Request, Route
from rsjax.methods.chain.factored_series import TrialMesh
from rsjax.methods.chain.routes.distinct_dates import OnDistinctDates
from rsjax.methods.chain.routes.doubling import Doubling, EvenSeries
from rsjax.methods.chain.routes.mesh import FULL_DEPTH, usual_depth
from rsjax.methods.chain.routes.meshed_claim import meshed_for
from rsjax.methods.chain.routes.on_mesh import OnMesh
from rsjax.methods.chain.routes.shared_series import SharedSeries
from rsjax.pricing.plans import PRICES
from rsjax.pricing.routing import Inputs, masked, run

TOL = 1e-10
AT = 0.3


def models(pieces=False, speeds=(1.0, 2.0, 0.5)):
    rng = np.random.default_rng(7)
    fields = random_fields(rng, 3, batch=(3,))
    generator = fields["generator"] * np.array(speeds)[:, None, None]
    if pieces:
        generator = rs.PiecewiseGenerator([1.0, 4.5], random_generator(rng, 3, 1.0, (3, 3)))
    return rs.Model(**fields | {"generator": generator}, curve=curve())


def on_distinct_dates(request):
    dates = np.asarray(request.claim.dates)
    nodes, places = np.unique(dates, return_inverse=True)
    return Route(OnDistinctDates(request.claim, nodes, places.reshape(dates.shape)), Doubling())


def tabulated(request, claim):
    request = request._replace(claim=claim)
    return Route(claim, SharedSeries(TOL, meshed=True).for_batch(request, gradient=True)[1])


def meshed(request):
    return meshed_for(request, TOL / 1000)[0]


ROUTES = {
    "doubling": lambda request: Route(request.claim, Doubling()),
    "distinct dates": on_distinct_dates,
    "own mesh": lambda request: Route(request.claim, OnMesh(TOL, usual_depth())),
    "deep mesh": lambda request: Route(request.claim, OnMesh(TOL, FULL_DEPTH)),
    "planned mesh": lambda request: (
        rs.FactoredSeries().precompute(request._replace(weights=None))
        or Route(meshed(request), OnMesh(TOL, FULL_DEPTH))
    ),
    "trial mesh": lambda request: (
        TrialMesh(depth=6).precompute(request._replace(model=row(request.model, 0)))
        or Route(request.claim, TrialMesh())
    ),
    "series": lambda request: Route(request.claim, SharedSeries(TOL, meshed=True)),
    "series, planned": lambda request: Route(meshed(request), SharedSeries(TOL, meshed=True)),
    "table": lambda request: tabulated(request, request.claim),
    "table, planned": lambda request: tabulated(request, meshed(request)),
}


def outside_jit(models, route, at):
    return run(masked(PRICES), models, route, Inputs(at), None)


def cases():
    """Each route takes the swaps quickly, as they have every kind of leg but a conversion."""
    for case in itertools.product(
        ROUTES, BOOKS, (False, True), (outside_jit, jax.jit(outside_jit))
    ):
        route, book, pieces, call = case
        inside = call is not outside_jit
        quick = book == "swaps" and not pieces and inside == route.endswith(("mesh", "dates"))
        name = f"{route}-{book}{'-pieces' * pieces}{'-jit' * inside}"
        yield pytest.param(*case, id=name, marks=[] if quick else [pytest.mark.thorough])


@pytest.mark.parametrize(("route", "book", "pieces", "call"), [*cases()])
def test_every_route_has_scipys_prices(route, book, pieces, call):
    batch, claim = models(pieces), BOOKS[book]()
    prices, covered = call(batch, ROUTES[route](Request(batch, claim, AT)), AT)
    assert covered.all()
    for index in range(3):
        right = book_prices(row(batch, index), claim, AT)
        np.testing.assert_allclose(prices[index], right, rtol=0, atol=TOL)


@pytest.mark.parametrize(
    "book", ["swaps", *(pytest.param(b, marks=pytest.mark.thorough) for b in list(BOOKS)[1:])]
)
def test_a_book_that_is_interpolated_on_the_host_has_scipys_prices(book):
    model, claim = row(models(), 0), BOOKS[book]()
    many = jax.tree.map(lambda leaf: np.concatenate([leaf] * 40), claim)
    prices, covered = OnMesh(TOL, usual_depth()).on_host(model, many, 1.1)
    assert covered
    np.testing.assert_allclose(prices[-4:], book_prices(model, claim, 1.1), rtol=0, atol=TOL)


@pytest.mark.parametrize("route", ["own mesh", "series", "table", "table, planned"])
def test_a_route_says_which_models_it_leaves_out_and_gives_them_no_price(route):
    claim = BOOKS["swaps"]()
    batch = models(speeds=(1.0, 1e4, 0.5))
    prices, covered = outside_jit(batch, ROUTES[route](Request(models(), claim, AT)), AT)
    assert covered.tolist() == [True, False, True]
    assert np.isnan(prices[1]).all()
    np.testing.assert_allclose(prices[2], book_prices(row(batch, 2), claim, AT), rtol=0, atol=TOL)


@pytest.mark.parametrize("method", [EvenSeries(TOL, 12), SharedSeries(TOL, meshed=False)])
@pytest.mark.parametrize("call", [outside_jit, jax.jit(outside_jit)], ids=["eager", "jit"])
def test_the_routes_for_lump_payments_alone_have_scipys_prices(method, call):
    fields = random_fields(np.random.default_rng(1), 3, batch=(3,))
    dates = np.arange(1, 13) / 2
    prices, _ = call(rs.Model(**fields), Route(rs.ZeroBond(dates), method), 0.0)
    right = expm_prices({name: values[1] for name, values in fields.items()}, dates)
    np.testing.assert_allclose(prices[1], right, rtol=0, atol=TOL)
