import datetime

import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.io.instruments.curves import read_curve
from rsjax.io.instruments.history import read_curves
from rsjax.io.settings import ReadSettings

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")

# One curve, with discount factors 0.98, 0.95 and 0.91, quoted in every way.
YEARS, DISCOUNTS = np.array([0.5, 1.0, 1.5]), np.array([0.98, 0.95, 0.91])
BOND_PRICES = 100 * DISCOUNTS + 2.5 * DISCOUNTS.cumsum()
TABLES = {
    "zero": {"zero_yield": 200 * (DISCOUNTS ** (-0.5 / YEARS) - 1)},
    "par": {"par_yield": 200 * (1 - DISCOUNTS) / DISCOUNTS.cumsum()},
    "discount": {"discount factor": DISCOUNTS},
    "bonds": {"coupon": [5, 5, 5], "price": BOND_PRICES},
}


@pytest.mark.parametrize("kind", TABLES)
def test_each_kind_of_quote_gives_the_curve_and_its_derivatives(kind):
    market = read_curve({"maturity": YEARS, **TABLES[kind]})
    np.testing.assert_allclose(market.curve.zero_rates, -np.log(DISCOUNTS) / YEARS, rtol=1e-12)

    def zero_rates(values):
        return np.asarray(market.build(values).zero_rates)

    bumps = 1e-6 * np.eye(3)
    bumped = [(zero_rates(market.values + b) - zero_rates(market.values - b)) / 2e-6 for b in bumps]
    slopes = jax.jit(jax.jacfwd(lambda values: market.build(values).zero_rates))(market.values)
    np.testing.assert_allclose(slopes, np.transpose(bumped), atol=1e-8)


def test_bonds_that_mature_together_share_a_knot():
    bonds = rs.CouponBond([[1.0], [1.0], [1.01]], 1.0)
    curve = rs.curve_from_bonds(bonds, np.exp([-0.02, -0.04, -0.03 * 1.01]))
    np.testing.assert_allclose([curve.times, curve.zero_rates], [[1.01], [0.03]])


def test_the_quotes_flags_reach_the_curve_only_where_they_fit_it():
    settings = ReadSettings(units="decimal", compounding="annual", curve_compounding="continuous")
    for rates in ([2.0, 3.0], [0.02, 0.03]):
        table = {"maturity": [1, 2], "zero rate": rates, "cds_spread": [0.01, 0.02]}
        np.testing.assert_allclose(read_curve(table, settings).curve.zero_rates, [0.02, 0.03])
    with pytest.raises(rs.InputError, match="--curve-units decimal"):
        read_curve(table, ReadSettings(units="bp"))


def test_each_date_of_a_history_keeps_its_own_curve_across_gaps(write):
    path = write("date,1Y,2Y,4Y\n2020-01-01,1,,4\n2020-02-01,1,2,\n")
    settings = ReadSettings(curve_quote="zero_yield", curve_compounding="continuous")
    curves, _ = read_curves(path, settings, [datetime.date(2020, 2, 28), datetime.date(2020, 1, 1)])
    np.testing.assert_allclose(curves.zero_rates, [[0.01, 0.02, 0.025], [0.01, 0.03, 0.04]])
