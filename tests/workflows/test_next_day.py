"""Another day's book and curve compile nothing."""

import jax
import numpy as np
import pytest
from support import compiling_nothing

import rsjax as rs
from rsjax.book.holdings import holdings_of
from rsjax.market import yields
from rsjax.methods.base import Request
from rsjax.methods.sweep.floating_streams import as_streams
from rsjax.workflows.bond_analytics import bond_analytics

MODEL = rs.Model([[-0.4, 0.4], [0.2, -0.2]], hazard=[0.01, 0.05], loss=0.6)


def callable_bonds(count, kind=rs.CouponBond, recovery="market"):
    ends = np.linspace(4, 7.9, count)
    bonds = kind.regular(np.linspace(0.01, 0.09, count), ends, recovery=recovery)
    return rs.CallableBond(bonds, ends[:, None] - [[3.0, 2.0, 1.0]], [1.02, 1.01, 1.0], clean=True)


def all_yields(bonds, prices, curve):
    functions = (rs.bond_yield, rs.yield_to_call, rs.yield_to_worst, rs.duration, rs.convexity)
    return *(f(bonds, prices, 2) for f in functions), rs.z_spread(bonds, prices, curve)


def test_yields_compile_nothing_and_are_those_that_are_traced():
    prices = np.geomspace(0.02, 3, 37)
    with compiling_nothing():
        terms = (callable_bonds(37), prices, rs.Curve([1.0, 5.0], [0.02, 0.04]))
        found = all_yields(*terms)
    np.testing.assert_allclose(found, jax.jit(all_yields)(*terms), rtol=1e-11, atol=1e-14)


def test_a_batch_too_large_for_numpy_has_the_same_yields(monkeypatch):
    bonds = callable_bonds(5)
    expected = rs.bond_yield(bonds, 0.97)
    monkeypatch.setattr(yields, "MOST_IN_NUMPY", 4)
    np.testing.assert_allclose(rs.bond_yield(bonds, 0.97), expected, rtol=1e-12)


def test_a_curve_from_bonds_compiles_nothing_and_reprices_them():
    with compiling_nothing():
        bonds = rs.CouponBond.regular(0.04, np.arange(1.0, 14.0))
        curve = rs.curve_from_bonds(bonds, np.ones(13))
    np.testing.assert_allclose(curve.zero_rates, 2 * np.log(1.02), rtol=1e-12)


def test_a_pools_issuers_compile_nothing():
    hazards = np.linspace(0.01, 0.05, 2 * 41).reshape(41, 2)
    with compiling_nothing():
        issuers = rs.Portfolio(MODEL, hazard=hazards, scale=2.0).issuers
    np.testing.assert_allclose(issuers.hazard, 2 * hazards, rtol=1e-15)


@pytest.mark.parametrize(
    ("kind", "recovery"),
    [(rs.CouponBond, "face"), pytest.param(rs.FloatingBond, "market", marks=pytest.mark.thorough)],
)
def test_the_analytics_of_more_bonds_on_another_curve_compile_nothing(kind, recovery):
    def analyse(count, knots):
        curve = rs.Curve(np.linspace(1, 10, knots), np.linspace(0.03, 0.04, knots))
        model = MODEL.replace(curve=curve, rate_factor=rs.HullWhite(0.03, 0.01))
        bonds = callable_bonds(count, kind, recovery)
        unquoted = np.full(count, np.nan)
        [holding] = holdings_of(model, bonds)
        _, found = bond_analytics(model, np.array([1.0, 0.0]), holding, [None] * count, unquoted)
        return model, bonds, found["option_value"]

    analyse(11, 9)
    with compiling_nothing():
        model, bonds, found = analyse(13, 10)
    np.testing.assert_allclose(found, 100 * rs.option_value(model, bonds)[:, 0], atol=1e-9)


def test_the_streams_of_floating_bonds_keep_their_sizes_as_the_dates_change():
    def shapes(maturities):
        bonds = rs.FloatingBond.regular(0.01, maturities)
        streams, method = as_streams(Request(MODEL, bonds, 0.0), 1e-10, pads=True)
        return jax.tree.map(np.shape, jax.tree.leaves((streams.claim, method)))

    assert shapes(np.full(32, 5.0)) == shapes(np.linspace(4.8, 5.0, 32))
