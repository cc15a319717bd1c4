"""Every public computation, and its gradient, lowers for CUDA without a GPU present."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import BASE, CLAIMS, METHODS, model
from support import random_fields

import rsjax as rs

BONDS, SWAP, PUT = rs.ZeroBond([1.0, 2.0, 5.0]), CLAIMS["swap"](), CLAIMS["european"]()
BOOK = rs.CouponBond.regular(0.02, [1, 2, 5])
COUPONS, QUOTES = CLAIMS["market"](), np.array([0.95, 0.88, 0.7])


def plain(x):
    return model("constant", x)


def wide(x, regimes=16):
    """Enough regimes for real matrix products."""
    fields = random_fields(np.random.default_rng(0), regimes, batch=(2,))
    return rs.Model(**{**fields, "rate": fields["rate"] + x})


def on_a_curve(x):
    return wide(x, 3).replace(curve=plain(x).curve)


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
}


@pytest.mark.parametrize("name", COMPUTATIONS)
def test_it_lowers_with_no_host_callback_and_no_default_precision_product(name):
    def total(x):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(COMPUTATIONS[name](x)))

    traced = jax.jit(jax.value_and_grad(total)).trace(0.0)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [target for target in targets if re.search("callback|lapack", target)]
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution) .*", text)
    assert [product for product in products if "HIGHEST" not in product] == []


@pytest.mark.parametrize("method", ["FiniteDifference", "Lattice", "MonteCarlo", "Fourier"])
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
