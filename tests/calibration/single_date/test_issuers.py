"""`issuer=`: one list of quotes, of issuers with any number of claims each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import expm_prices

import rsjax as rs

CHAIN = {"generator": np.array([[-0.3, 0.3], [0.5, -0.5]]), "rate": 0.03, "loss": 0.6}
HAZARDS = np.array([[0.005, 0.03], [0.02, 0.12], [0.01, 0.2]])
NAMES = np.array(["Oak", "Elm", "Ash"])
ISSUER = np.array([1, 0, 2, 1, 1, 0, 2, 2, 1, 0, 1, 2, 0, 1])
YEARS = np.linspace(1, 20, len(ISSUER))
BONDS = rs.ZeroBond(YEARS)
BY_ISSUER = np.array([expm_prices({**CHAIN, "hazard": own}, YEARS)[:, 0] for own in HAZARDS])
PRICES = BY_ISSUER[ISSUER, np.arange(len(ISSUER))]
START = rs.Model(**CHAIN, hazard=[0.01, 0.05])
MARKET = rs.Portfolio(START, names=NAMES.tolist())


@pytest.mark.thorough
def test_each_model_of_a_batch_is_fitted_to_its_own_quotes_alone():
    models = START.replace(hazard=np.tile(START.hazard, (4, 1)))
    fit = rs.calibrate(models, BONDS, PRICES, free="hazard", regime=0, issuer=ISSUER)
    assert fit.status.tolist() == [*["converged"] * 3, "invalid"]
    assert_allclose(fit.model.hazard[:3], HAZARDS, rtol=1e-5)
    assert_allclose(fit.prices, PRICES, rtol=1e-7)
    assert_allclose(fit[1].prices, PRICES[ISSUER == 1], rtol=1e-7)


def test_a_portfolios_chain_and_hazards_are_recovered_from_its_issuers_bonds():
    start = rs.Portfolio(START.replace(generator=[[-1, 1], [1, -1]]), names=NAMES.tolist())
    free = ("generator", "hazard")
    fit = rs.calibrate(start, BONDS, PRICES, free=free, regime=0, issuer=NAMES[ISSUER].tolist())
    assert isinstance(fit.model, rs.Portfolio) and fit.regime == 0
    assert_allclose(fit.model.model.generator, CHAIN["generator"], rtol=1e-3)
    assert_allclose(fit.model.hazard, HAZARDS, rtol=1e-3)
    assert_allclose(fit.prices, PRICES, rtol=1e-6)
    assert_allclose(fit["Elm"].table()["maturity"], YEARS[ISSUER == 1])
    assert fit.table()["curve"].tolist() == ISSUER.tolist()


@pytest.mark.thorough
def test_each_issuer_gets_a_profile_that_reprices_its_bonds():
    fit = rs.calibrate(MARKET, BONDS, PRICES, free=(), regime=0, exact="hazard", issuer=ISSUER)
    assert fit.converged.all()
    assert_allclose(rs.price(fit.model, BONDS, issuer=ISSUER)[:, 0], PRICES, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"issuer": ["Oek"] * len(ISSUER)}, "Oak"),
        ({"issuer": ISSUER[:3]}, "shape"),
        ({"model": START}, "Portfolio"),
        ({"prices": np.stack([PRICES, PRICES])}, "one entry for each claim"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"model": MARKET, "claims": BONDS, "prices": PRICES, "issuer": ISSUER}
    with pytest.raises(rs.InputError, match=message):
        rs.calibrate(**arguments | changes)
