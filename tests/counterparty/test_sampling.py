"""CVA by sampling, against the quadrature, closed forms and a plain simulation."""

import jax
import numpy as np
import pytest
from counterparty_support import Market, approx, swap_by_simulation
from scipy.integrate import quad
from scipy.stats import norm

import rsjax as rs

GENERATOR = np.array([[-0.2, 0.2], [0.5, -0.5]])
MARKET = Market(GENERATOR, np.array([0.04, 0.0]), np.array([0.005, 0.06]), volatility=0.01)
SWAP = rs.InterestRateSwap.regular(0.03, 10.0, 2)
US = rs.Counterparty([0.01, 0.02], 0.5)


def test_sampling_agrees_with_quadrature_within_its_error_and_is_seeded():
    def cva(**settings):
        return rs.cva(MARKET.model(), SWAP, -1.0, MARKET.counterparty, own=US, **settings)

    exact = cva()
    first, again, other = (cva(paths=4096, key=key) for key in (0, 0, 1))
    assert first.paths == 4096
    assert first.cva == again.cva != other.cva
    for sampled in (first, other):
        assert abs(sampled.cva - exact.cva) <= sampled.error <= 0.1 * exact.cva
        assert abs(sampled.dva - exact.dva) <= sampled.dva_error <= 0.1 * exact.dva
        np.testing.assert_allclose(sampled.independent_cva, exact.independent_cva, rtol=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("claims", ["swap", "protection", "options"])
def test_the_error_is_neither_too_small_nor_too_large(claims):
    model = MARKET.model(hazard=[0.01, 0.1], loss=0.6, volatility=[0.15, 0.4])
    claim, positions = {
        "swap": (SWAP, -1.0),
        "protection": (rs.CDS.regular(0.02, 5.0), 1.0),
        "options": (rs.EuropeanOption("put", 100.0, [90.0, 105.0], [3.0, 1.3]), [1.0, -1.0]),
    }[claims]
    model = model.replace(rate_factor=None) if claims == "options" else model
    exact = rs.cva(model, claim, positions, MARKET.counterparty)
    runs = [
        rs.cva(model, claim, positions, MARKET.counterparty, paths=8192, key=k) for k in range(40)
    ]
    misses = np.array([run.cva - exact.cva for run in runs])
    errors = np.array([run.error for run in runs])
    assert (abs(misses) > errors).sum() <= 1
    assert 2.5 < errors.mean() / misses.std() < 6
    assert abs(misses.mean()) < 3 * misses.std() / np.sqrt(len(runs)) + 1e-3 * exact.cva


@pytest.mark.thorough
@pytest.mark.parametrize("threshold", [0.0, 0.01])
def test_a_margin_period_agrees_with_a_plain_simulation(threshold):
    dates = np.arange(1.0, 4)
    simulated, error = swap_by_simulation(
        MARKET, dates, 0.03, -1, paths=100_000, per_year=72, lag=3, threshold=threshold
    )
    terms = rs.Collateral(threshold, margin_period=3 / 72)
    swap = rs.InterestRateSwap(dates, 0.03)
    result = rs.cva(MARKET.model(), swap, -1.0, MARKET.counterparty, collateral=terms, paths=2**17)
    assert result.cva == approx(simulated, abs=np.hypot(result.error, 3 * error))
    assert result.error < 0.02 * result.cva


@pytest.mark.thorough
def test_options_with_a_rate_factor_have_mertons_value():
    """One regime, in which the factor adds its bonds' variance to the stock's."""
    market = Market(np.zeros((1, 1)), np.array([0.03]), np.array([0.04]), 1.0, volatility=0.025)
    strikes, maturities = np.array([100.0, 130.0]), np.array([4.3, 10.0])
    added = [quad(lambda t: (0.025 * market.duration(t)) ** 2, 0, end)[0] for end in maturities]
    deviation = np.sqrt(0.15**2 * maturities + added)
    bonds = strikes * np.exp(-0.03 * maturities)
    high = np.log(100 / bonds) / deviation + deviation / 2
    prices = 100 * norm.cdf(high) - bonds * norm.cdf(high - deviation)
    calls = rs.EuropeanOption("call", 100.0, strikes, maturities)
    result = rs.cva(market.model(volatility=0.15), calls, 1.0, market.counterparty)
    assert result.value == approx(prices.sum(), rel=1e-4)
    expected = prices @ -np.expm1(-0.04 * maturities)
    assert abs(result.cva - expected) <= result.error <= 0.01 * expected


@pytest.mark.thorough
def test_sampled_sensitivities_and_quantiles_agree_with_the_quadratures():
    """The second switching rate is 0, and no path would make that switch unaided."""
    model = MARKET._replace(generator=np.array([[-0.2, 0.2], [0, 0]])).model(
        hazard=[0.01, 0.1], loss=0.6
    )
    claims = [SWAP, rs.CDS.regular(0.02, 5.0)]
    exact, sampled = (
        rs.cva(model, claims, [-1.0, 1.0], MARKET.counterparty, paths=paths)
        for paths in (None, 2**16)
    )
    expected, found = exact.sensitivities(), sampled.sensitivities()
    for name in ("contributions", "key_rates", "counterparty_cs01", "issuer_cs01", "generator"):
        wanted = getattr(expected, name)
        np.testing.assert_allclose(getattr(found, name), wanted, atol=0.05 * abs(wanted).max())
    assert found.rate_vega == approx(expected.rate_vega, rel=0.1)
    quantiles = np.interp(sampled.times, exact.times, exact.potential_exposure(0.9))
    assert sampled.potential_exposure(0.9).mean() == approx(quantiles.mean(), rel=0.02)


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_paths():
    def memory(paths):
        def cva(model):
            return rs.cva(model, SWAP, 1.0, MARKET.counterparty, paths=paths).cva

        compiled = jax.jit(cva).lower(MARKET.model()).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(2**20) < 1.1 * memory(2**14)
