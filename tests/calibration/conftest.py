"""Most tests fit nine zero bonds on a curve with nine knots, so that one search is compiled."""

import numpy as np
import pytest
from support import expm_prices, paper_model

import rsjax as rs

TENORS = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])


class Month:
    """Corporate zero yields and Treasury par yields, in percent and compounded semiannually."""

    tenors = TENORS

    def __init__(self, corporate, treasury):
        known = ~np.isnan(treasury)
        curve = rs.Curve.from_par_yields(TENORS[known], np.array(treasury)[known] / 100)
        self.discounts = np.exp(np.asarray(curve.log_discount(TENORS)))
        self.curve = rs.Curve(TENORS, -np.log(self.discounts) / TENORS)
        self.start = paper_model(rate=0.0, curve=self.curve)
        self.bonds = rs.ZeroBond(TENORS)
        self.prices = (1 + np.array(corporate) / 200) ** (-2 * TENORS)

    def fit(self, prices=None, model=None, **settings):
        model, prices = model or self.start, self.prices if prices is None else prices
        return rs.calibrate(model, self.bonds, prices, free=("generator", "hazard"), **settings)

    def exact_prices(self, model, regime):
        """Price with SciPy."""
        fields = {f: np.asarray(getattr(model, f)) for f in ("generator", "rate", "hazard", "loss")}
        return expm_prices(fields, TENORS)[:, regime] * self.discounts

    def errors_bp(self, model_prices, prices=None):
        return 1e4 * np.log((self.prices if prices is None else prices) / model_prices) / TENORS


@pytest.fixture(scope="session")
def november():
    """November 2016: the US Treasury's HQM curve, and the Federal Reserve's H.15 yields."""
    return Month(
        [0.97, 1.24, 1.67, 1.94, 2.36, 2.87, 3.58, 4.45, 4.63],
        [0.58, 0.74, 0.98, 1.22, 1.60, 1.93, 2.14, 2.54, 2.86],
    )


@pytest.fixture(scope="session")
def months(market_data):
    """Each month from January 1984 to November 2016, by its number from 0."""
    corporate, treasury = (
        np.genfromtxt(market_data / name, delimiter=",", skip_header=1)[:, 1:]
        for name in ("hqm/spot_monthly_1984_2016.csv", "treasury/par_monthly_1984_2016.csv")
    )
    return lambda month: Month(corporate[month], treasury[month])
