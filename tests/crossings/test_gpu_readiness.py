"""Every public computation, and its gradient, lowers for CUDA without a GPU present."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import BASE, CLAIMS, METHODS, model
from crossing_support import check_lowering
from support import random_fields

import rsjax as rs

BONDS, SWAP, PUT = rs.ZeroBond([1.0, 2.0, 5.0]), CLAIMS["swap"](), CLAIMS["european"]()
BOOK = rs.CouponBond.regular(0.02, [1, 2, 5])
COUPONS, QUOTES = CLAIMS["market"](), np.array([0.95, 0.88, 0.7])
CALLABLE = rs.CallableBond(rs.CouponBond.regular(0.06, 3.0), [1.0, 2.0])
FLOATER = rs.FloatingBond.regular(0.02, 2.0)
TRANCHE = rs.Tranche.regular(0.03, 0.1, 0.01, 1.0)


def plain(x):
    return model("constant", x)


def wide(x, regimes=16):
    """Enough regimes for real matrix products."""
    fields = random_fields(np.random.default_rng(0), regimes, batch=(2,))
    return rs.Model(**{**fields, "rate": fields["rate"] + x})


def on_a_curve(x):
    return wide(x, 3).replace(curve=plain(x).curve)


def with_profile(market):
    return market.replace(hazard_profile=rs.Profile([0.7], [1.0, 2.0]))


def with_factor(x):
    market = with_profile(model("piecewise", x))
    return market.replace(volatility=None, rate_factor=rs.HullWhite(0.03, 0.01))


def pool(x, **issuers):
    market = with_profile(model("piecewise", x)).replace(loss=0.6)
    return rs.Portfolio(market, **issuers, shock=[[0, 0.05], [0, 0]])


def priced(claim, method, kind="constant"):
    return lambda x: rs.price(model(kind, x), CLAIMS[claim](), METHODS[method]())


COMPUTATIONS = {
    "wide price": lambda x: rs.price(wide(x), BONDS),
    "uniformised price": lambda x: rs.price(wide(x, 100), BONDS),
    "price_batch": lambda x: rs.price_batch(wide(x), BONDS),
    "shared series": lambda x: rs.price_batch(on_a_curve(x), SWAP),
    "smooth": priced("zero", "FactoredSeries", "smooth"),
    "decomposable": priced("switches", "FactoredSeries", "piecewise"),
    "PathSeries": priced("zero", "PathSeries"),
    "MatrixExponential": priced("zero", "MatrixExponential"),
    "RungeKutta": priced("zero", "RungeKutta"),
    "MonteCarlo": priced("european", "MonteCarlo"),
    "Fourier": priced("straddle", "Fourier"),
    "FiniteDifference": priced("american", "FiniteDifference"),
    "Lattice": priced("european", "Lattice"),
    "error_bound": lambda x: rs.error_bound(plain(x), BONDS, rs.PathSeries(3, 10)),
    "standard_error": lambda x: rs.standard_error(plain(x), BONDS, rs.MonteCarlo(100, 0)),
    "par_spread": lambda x: rs.par_spread(plain(x), SWAP),
    "implied_volatility": lambda x: rs.implied_volatility(plain(x), PUT),
    "yields": lambda x: [f(COUPONS, 1 + x) for f in (rs.bond_yield, rs.duration, rs.convexity)],
    "z_spread": lambda x: rs.z_spread(COUPONS, 1 + x, plain(x).curve),
    "par curve": lambda x: rs.Curve.from_par_yields([1, 2], x + np.array([0.01, 0.02])),
    "bond curve": lambda x: rs.curve_from_bonds(BOOK, x + QUOTES),
    "transitions": lambda x: rs.transition_probabilities(plain(x), 1.0),
    "default_probability": lambda x: rs.default_probability(plain(x), 1.0),
    "stationary_distribution": lambda x: rs.stationary_distribution(plain(x)),
    "sensitivities": lambda x: rs.sensitivities_batch(plain(x), BONDS),
    "gradient_batch": lambda x: rs.gradient_batch(plain(x), BONDS),
    "book_risk": lambda x: rs.book_risk(plain(x), BONDS, regime=0),
    "dynamics": lambda x: rs.dynamics(plain(x), BONDS, historical=2 * BASE),
    "simulate": lambda x: rs.simulate(plain(x), [0.0, 1.0], BONDS, paths=8).price,
    "hedge": lambda x: rs.hedge(plain(x), rs.ZeroBond(3.0), BONDS),
    "calibrate": lambda x: rs.calibrate(plain(0.0), BONDS, QUOTES + x, regime=0).model,
    "profile": lambda x: rs.price_batch(with_profile(on_a_curve(x)), SWAP),
    "callable": lambda x: rs.price(with_factor(x), CALLABLE),
    "tranche": lambda x: rs.price(pool(x, size=30), TRANCHE),
    "floating": lambda x: rs.price_batch(on_a_curve(x), FLOATER),
    "called floater": lambda x: rs.price(with_factor(x), rs.CallableBond(FLOATER, [1.0])),
    "claim option": lambda x: rs.price(with_factor(x), rs.ClaimOption("call", SWAP, 0.0, [0.5])),
    "oas": lambda x: rs.oas(with_factor(x), CALLABLE, 0.9),
    "yield_to_worst": lambda x: rs.yield_to_worst(CALLABLE, 1 + x),
    "effective_duration": lambda x: rs.effective_duration(with_factor(x), CALLABLE),
    "callable risk": lambda x: rs.book_risk(with_factor(x), CALLABLE, regime=[0.7, 0.3]),
    "scaled pool": lambda x: rs.price(pool(x, scale=np.linspace(0.5, 2, 12)), TRANCHE),
    "sampled pool": lambda x: rs.price(pool(x, notional=np.linspace(1, 2, 12)), TRANCHE),
    "basket": lambda x: rs.price(pool(x, loss=[0.3, 0.5]), rs.NthToDefault.regular(1, 0.01, 1.0)),
    "pool risk": lambda x: rs.book_risk(pool(x, size=4), TRANCHE, regime=0),
    "default_counts": lambda x: rs.default_counts(pool(x, size=30), 1.0),
    "portfolio_loss": lambda x: rs.portfolio_loss(pool(x, size=30), 1.0).expected_shortfall(0.99),
    "exact fit": lambda x: (
        rs.calibrate(plain(0.0), BONDS, QUOTES + x, regime=0, free=(), exact="hazard").model
    ),
}
ALWAYS = ("wide price", "shared series", "Fourier", "book_risk", "calibrate", "callable", "tranche")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in ALWAYS else [pytest.mark.thorough]) for n in COMPUTATIONS],
)
def test_it_lowers_with_no_host_callback_and_no_default_precision_product(name):
    def total(x):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(COMPUTATIONS[name](x)))

    check_lowering(jax.jit(jax.value_and_grad(total)).trace(0.0))


@pytest.mark.parametrize("method", ["FiniteDifference", "Lattice", "MonteCarlo", "Fourier"])
@pytest.mark.thorough
def test_models_go_side_by_side_on_an_accelerator_and_have_the_same_prices(method, monkeypatch):
    count = 37
    models = rs.Model(**random_fields(np.random.default_rng(0), 2, batch=(count,)))
    chosen = rs.MonteCarlo(200, 0) if method == "MonteCarlo" else METHODS[method]()

    def prices(models):
        return chosen.value(models, PUT, jnp.zeros(()))

    def widest(platform):
        """Return the size of the largest array that has an axis of all the models."""
        text = jax.jit(prices).trace(models).lower(lowering_platforms=(platform,)).as_text()
        shapes = [shape.split("x") for shape in set(re.findall(r"tensor<([\dx]+)xf64>", text))]
        return max(math.prod(map(int, shape)) for shape in shapes if str(count) in shape)

    assert widest("cuda") > 10 * widest("cpu")
    on_cpu = jax.jit(prices)(models)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    np.testing.assert_allclose(jax.jit(lambda m: prices(m))(models), on_cpu, rtol=1e-9)
