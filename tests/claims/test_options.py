import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_support import TWO, occupation_call, two_regimes
from support import expm_prices

import rsjax as rs


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rs.EuropeanOption("Call", 100, 100, 1), "Did you mean 'call'"),
        (lambda: rs.EuropeanOption("call", 0, 100, 1), "spot is 0"),
        (lambda: rs.EuropeanOption("call", 100, [90, -5], 1), r"strike\[1\] is -5"),
        (lambda: rs.EuropeanOption("call", 100, np.nan, 1), "not finite"),
        (lambda: rs.EuropeanOption("call", 100, 100, -1), "maturity is -1"),
        (lambda: rs.EuropeanOption("call", 100, [90, 100], [1, 2, 3]), "do not broadcast"),
        (lambda: rs.AmericanOption("digital_put", 100, 100, 1), "kind"),
        (lambda: rs.BermudanOption("put", 100, 100, []), "times is empty"),
        (lambda: rs.StockBarrier("put", 100, 100, 1, 0, "down"), "level is 0"),
        (lambda: rs.StockBarrier("put", 100, 100, 1, 90, "below"), "direction"),
        (lambda: rs.StockBarrier("put", 100, 100, 1, 90, "down", "off"), "knock"),
        (lambda: rs.StockClaim(3.0, 100, 1), "function"),
        (lambda: rs.StockClaim(lambda stock: max(stock - 100, 0), 100, 1), "jnp.maximum"),
        (lambda: rs.StockClaim(lambda stock: jnp.array([stock, stock]), 100, 1), "one number"),
    ],
)
def test_bad_terms_are_refused_by_name(build, message):
    with pytest.raises(rs.InputError, match=message):
        build()


def test_a_model_without_volatility_is_refused():
    with pytest.raises(rs.InputError, match="volatility"):
        rs.price(two_regimes(volatility=None), rs.EuropeanOption("call", 100, 100, 1))


@pytest.mark.parametrize("method", [rs.Fourier(), rs.Lattice()])
def test_methods_for_european_claims_name_the_one_for_the_rest(method):
    with pytest.raises(rs.InputError, match="Use FiniteDifference"):
        rs.price(two_regimes(), rs.AmericanOption("put", 100, 100, 1), method)


def test_a_bad_traced_row_is_nan_and_leaves_the_others_alone():
    @jax.jit
    def digitals(spot, maturity):
        option = rs.EuropeanOption("digital_put", spot, 100, maturity)
        return rs.price(two_regimes(), option)

    prices = np.asarray(digitals(np.array([100.0, -1.0, 100.0]), np.array([1.0, 1.0, -1.0])))
    assert np.isnan(prices[1:]).all()
    expected = expm_prices(TWO, 1)[0] - occupation_call(two_regimes(), 100, 100, 1, digital=True)
    assert_allclose(prices[0], expected, atol=1e-8)


def test_a_batch_of_schedules_crosses_with_the_other_terms():
    option = rs.BermudanOption("put", 100, [[90], [100], [110]], [[2, 1, 1], [0.5, 1, 3]])
    assert option.batch_shape == (3, 2)
    assert_allclose(option.maturity, [[2, 3]] * 3)
