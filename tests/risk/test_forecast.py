import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import rv_discrete

import rsjax as rs

MODEL = rs.ladder(4, low=0.01, high=0.15, up=0.2, down=0.1, rate=0.03, loss=0.6)
PAST = np.asarray(rs.ladder(4, 1, 1, up=0.3, down=0.7).generator)
TIMES = np.array([0.0, 0.5, 4.0])
TODAY = np.array([0.0, 0.2, 0.8, 0.0])


def by_scipy(scale=1.0, past=PAST):
    """Return the probabilities at each time, and each regime's five-year zero spread."""
    killed = MODEL.generator - np.diag(0.6 * scale * MODEL.hazard)
    probabilities = np.array([TODAY @ expm(time * past) for time in TIMES])
    return probabilities, -np.log(expm(5 * killed).sum(axis=1)) / 5


@pytest.fixture(scope="module")
def forecast():
    return rs.forecast(MODEL, TIMES, historical=PAST, regime=TODAY)


def test_probabilities_mean_and_quantiles_are_scipys(forecast):
    probabilities, spreads = by_scipy()
    laws = [rv_discrete(values=(spreads, row / row.sum())) for row in probabilities]
    assert_allclose(forecast.probabilities, probabilities, atol=1e-9)
    assert_allclose(forecast.mean, probabilities @ spreads)
    assert_allclose(forecast.quantiles, [law.ppf([0.05, 0.5, 0.95]) for law in laws])
    assert_allclose(forecast.quantile(0.99), [law.ppf(0.99) for law in laws])


def test_without_a_historical_generator_it_says_that_it_is_risk_neutral():
    forecast = rs.forecast(MODEL, TIMES, regime=TODAY)
    assert_allclose(forecast.probabilities, by_scipy(past=MODEL.generator)[0], atol=1e-9)
    assert repr(forecast).startswith("Risk-neutral forecast of the 5-year zero spread")


def test_the_table_and_the_plot_show_the_same_numbers(forecast):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    table = forecast.table()
    assert_allclose(table["quantile_0.95"], forecast.quantiles[:, 2])
    assert_allclose(table["probability_3"], forecast.probabilities[:, 3])
    assert_allclose(forecast.plot(figure.add_subplot()).lines[0].get_ydata(), 1e4 * table["mean"])


@pytest.mark.thorough
def test_it_is_differentiable_under_jit_and_vmap():
    def mean(scale):
        model = MODEL.replace(hazard=scale * MODEL.hazard)
        return rs.forecast(model, TIMES, historical=PAST, regime=TODAY).mean[1]

    scales = np.array([1.0, 2.0])
    expected = [(np.dot(*by_scipy(x + 1e-5)) - np.dot(*by_scipy(x - 1e-5)))[1] for x in scales]
    assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(scales), np.divide(expected, 2e-5), rtol=1e-6)


@pytest.mark.thorough
def test_a_later_swap_is_priced_on_the_profile_as_it_will_then_be():
    model = MODEL.replace(hazard_profile=rs.Profile([2.0], [1.0, 3.0]))
    forecast = rs.forecast(model, [0.0, 4.0], spread="cds", maturity=3)
    swap = rs.CDS.regular(0.0, 3.0)
    later = MODEL.replace(hazard=3 * MODEL.hazard)
    assert_allclose(forecast.spreads, [rs.par_spread(model, swap), rs.par_spread(later, swap)])


@pytest.mark.thorough
def test_a_batch_of_models_has_a_forecast_each():
    models = MODEL.replace(hazard=np.outer([1, 2], MODEL.hazard))
    forecast = rs.forecast(models, TIMES, historical=PAST, regime=TODAY)
    assert_allclose(forecast.mean, [np.dot(*by_scipy(scale)) for scale in (1, 2)])
    assert forecast.table()["index_0"].tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": -1.0}, "times"),
        ({"levels": 95}, "Give 0.95 for 95 %"),
        ({"maturity": 0.0}, "has no spread"),
        ({"spread": "oas"}, "zero"),
        ({"historical": np.zeros((2, 2))}, "same regimes"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(rs.InputError, match=message):
        rs.forecast(MODEL, **{"times": TIMES, **change})
