"""Every claim against every method, kind of generator, JAX transformation and precision."""

import itertools

import jax
import numpy as np
import pytest
from catalogue import (
    CHAIN_CLAIMS,
    CLAIMS,
    GENERATORS,
    METHODS,
    RATE_CLAIMS,
    STOCK_CLAIMS,
    model,
    right_price,
)
from crossing_support import PRECISIONS, TRANSFORMATIONS, covering, derivative

import rsjax as rs

EUROPEAN = ["european", "straddle"]
UNSWEPT = ["knock-in", "switches"]
PRICED_BY = {
    "FactoredSeries": [*CHAIN_CLAIMS],
    "PathSeries": [*CHAIN_CLAIMS],
    "MatrixExponential": [*CHAIN_CLAIMS],
    "RungeKutta": [*CHAIN_CLAIMS],
    "MonteCarlo": [*CHAIN_CLAIMS, *EUROPEAN],
    "Fourier": EUROPEAN,
    "FiniteDifference": [*STOCK_CLAIMS],
    "Lattice": EUROPEAN,
    "BackwardSweep": [*RATE_CLAIMS, *(claim for claim in CHAIN_CLAIMS if claim not in UNSWEPT)],
}
NOT_SMOOTH = {"MatrixExponential": "FactoredSeries", "BackwardSweep": "PiecewiseGenerator"}
# Relative to the price: the method's own error, or on the stock that of the grid it is held to.
ERRORS = {"PathSeries": 1e-3, "MonteCarlo": 3e-2, "Lattice": 1e-2, "Fourier": 5e-4}
ERRORS |= {"FiniteDifference": 5e-4}
BUMP = 0.05
CASES = covering(
    case
    for case in itertools.product(CLAIMS, METHODS, GENERATORS, TRANSFORMATIONS, PRECISIONS)
    if case[0] in PRICED_BY[case[1]] and not (case[1] in NOT_SMOOTH and case[2] == "smooth")
)


@pytest.mark.filterwarnings("ignore:float64 is off")
@pytest.mark.parametrize(("claim", "method", "kind", "transformation", "precision"), CASES)
def test_a_pair_is_right(claim, method, kind, transformation, precision):
    transform, order = TRANSFORMATIONS[transformation]
    with jax.enable_x64(precision == "f64"):
        contract, solver = CLAIMS[claim](), METHODS[method]()

        def price(x):
            return rs.price(model(kind, x), contract, solver)

        result = jax.jit(lambda: transform(price))()
    assert result.dtype == PRECISIONS[precision]

    right = derivative(lambda x: right_price(claim, kind, x), order, BUMP)
    error = ERRORS.get(method, 1e-7) + (1e-5 if precision == "f32" else 0)
    size = np.abs(right_price(claim, kind, 0.0)).max()
    # A swap's legs are near its notional of 1, and cancel. So it keeps their rounding.
    rounding = 2 * np.finfo(result.dtype).eps * (claim in RATE_CLAIMS)
    np.testing.assert_allclose(result, right, rtol=0, atol=(error * size + rounding) * 4**order)


@pytest.mark.parametrize("method", METHODS)
def test_any_other_pair_is_refused_with_a_method_that_works(method):
    market = model("constant", 0.0)
    for claim in CLAIMS.keys() - PRICED_BY[method]:
        working = "|".join(name for name, claims in PRICED_BY.items() if claim in claims)
        with pytest.raises(rs.InputError, match=f"Use ({working})"):
            rs.price(market, CLAIMS[claim](), METHODS[method]())


@pytest.mark.parametrize(("method", "remedy"), NOT_SMOOTH.items())
def test_a_smooth_generator_is_refused_with_what_works(method, remedy):
    with pytest.raises(rs.InputError, match=remedy):
        rs.price(model("smooth", 0.0), CLAIMS[PRICED_BY[method][0]](), METHODS[method]())
