"""The fit of a cycle, against the two-regime likelihood in closed form and simulated histories."""

import numpy as np
import pytest
from cycle_support import GENERATORS
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.linalg import expm

import rsjax as rs

RATES = np.array([0.4, 1.2])
HAZARDS = np.array([[0.004, 0.03], [0.02, 0.12]])
NAMES = ["B", "C"]


def simulated(periods, size, period=1.0, seed=0):
    """Return counts, and the share of each period that was spent in the recession."""
    rng = np.random.default_rng(seed)
    stays = rng.exponential(1 / np.resize(RATES, 4 * periods))
    in_recession = np.cumsum(stays * (np.arange(len(stays)) % 2))
    ends = period * np.arange(periods + 1)
    shares = np.diff(np.interp(ends, [0, *np.cumsum(stays)], [0, *in_recession])) / period
    exposures = period * np.column_stack([1 - shares, shares]) @ HAZARDS
    obligors = np.full((periods, 2), size)
    return obligors, rng.binomial(obligors, -np.expm1(-exposures)), shares


def by_bessel(fit, obligors, defaults):
    """Return the log-likelihood and the filter, from the density of the time in a regime."""
    (_, a), (b, _) = np.asarray(fit.model.economy)
    nodes, weights = special.roots_sh_legendre(200)
    root = 2 * np.sqrt(a * b * nodes * (1 - nodes))
    stays = 2 * a * b * special.i1(root) / root
    density = np.array(
        [[stays * (1 - nodes), a * special.i0(root)], [b * special.i0(root), stays * nodes]]
    )
    density *= weights * np.exp(-a * (1 - nodes) - b * nodes)
    shares = np.append(nodes, [0, 1])
    chances = -np.expm1(-np.column_stack([1 - shares, shares]) @ fit.hazards)
    law, total, filtered = np.array([b, a]) / (a + b), 0.0, []
    for alive, dead in zip(obligors, defaults, strict=True):
        given = stats.binom.pmf(dead, alive, chances).prod(axis=1)
        law = law @ (density @ given[:-2] + np.diag(np.exp([-a, -b]) * given[-2:]))
        total += np.log(law.sum())
        filtered.append(law := law / law.sum())
    return total, np.array(filtered)


@pytest.fixture(scope="module")
def history():
    return simulated(20, 800)


@pytest.fixture(scope="module")
def fit(history):
    return rs.calibrate_cycle(*history[:2], ratings=NAMES)


def test_the_likelihood_and_the_filter_are_those_of_the_closed_form(history, fit):
    likelihood, filtered = by_bessel(fit, *history[:2])
    assert fit.converged
    assert_allclose(fit.log_likelihood, likelihood, atol=1e-3)
    assert_allclose(fit.filtered, filtered, atol=1e-4)
    assert_allclose(fit.smoothed[-1], filtered[-1], atol=1e-4)
    assert abs(fit.occupation[:, 1] - history[2]).mean() < 0.1


def test_a_short_history_says_that_it_leaves_the_durations_open(fit):
    assert "hardly determines how long a regime lasts" in fit.warnings[0]
    assert_allclose(fit.duration_intervals(), 1 / fit.intervals()[:2, ::-1])


def test_with_a_matrix_downgrades_rise_with_defaults_and_average_to_it(history):
    generator = GENERATORS[0]
    matrix = (expm(generator), ["A", "B", "C/CC", "D"])
    fit = rs.calibrate_cycle(*history[:2], transitions=matrix, ratings=NAMES)
    good, bad = generators = np.asarray(fit.model.generators)
    law = rs.stationary_distribution(rs.Model(fit.model.economy))
    assert fit.model.ratings == ("A", "B", "C/CC")
    assert_allclose(np.tensordot(law, generators, 1), generator, atol=1e-9)
    assert (bad[np.triu_indices(4, 1)] > 2 * good[np.triu_indices(4, 1)]).all()
    assert_allclose(np.tril(bad, -1), np.tril(good, -1))
    assert "C 12.55% against 6.31%" in fit.warnings[-1]


def test_counts_with_no_cycle_are_said_to_have_none():
    defaults = np.random.default_rng(0).binomial(800, HAZARDS[0], (20, 2))
    assert "show no cycle" in rs.calibrate_cycle(np.full((20, 2), 800), defaults).warnings[0]


@pytest.mark.thorough
@pytest.mark.parametrize("period", [1.0, 0.25])
def test_a_long_history_gives_back_its_parameters(period):
    obligors, defaults, _ = simulated(2000, 3000, period)
    defaults = np.where(np.arange(2000)[:, None] % 50 == 0, np.nan, defaults)
    fit = rs.calibrate_cycle(obligors, defaults, period=period)
    assert fit.converged
    assert (abs(fit.values - np.append(RATES, HAZARDS)) < 3 * fit.standard_errors).all()
    assert (fit.standard_errors < 0.1 * fit.values).all()
    assert fit.warnings == []


@pytest.mark.thorough
def test_the_published_default_counts_have_scipys_maximum(market_data):
    path = market_data / "defaults" / "sp_default_counts_1981_2000.csv"
    counts = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 3)).T.reshape(2, 20, 5)
    one, two, three = (rs.calibrate_cycle(*counts, regimes=count) for count in (1, 2, 3))
    assert (round(one.log_likelihood, 2), round(two.log_likelihood, 3)) == (-242.02, -195.285)
    assert two.values[:2].round(2).tolist() == [1.24, 2.58]
    assert two.hazards[:, 3].round(3).tolist() == [0.025, 0.108]
    assert three.log_likelihood > two.log_likelihood
    assert two.bic < min(one.bic, three.bic)


@pytest.mark.parametrize(
    ("obligors", "defaults", "settings", "message"),
    [
        ([3, 4, 5], [100, 100, 100], {}, "Are the two swapped"),
        ([100] * 3, [0.01, 0.02, 0.03], {}, "not rates"),
        ([100] * 3, [0, 0, 0], {}, "all 0"),
        ([100] * 2, [1, 2], {}, "2 periods cannot tell 2 regimes apart"),
        ([100] * 3, [1, 2], {}, "a row for each period"),
        ([100] * 3, [1, 2, 3], {"regimes": 5}, "at most 4"),
        ([100] * 3, [1, 2, 3], {"transitions": expm(GENERATORS[0])}, "Name both"),
    ],
)
def test_counts_that_cannot_be_fitted_are_refused(obligors, defaults, settings, message):
    with pytest.raises(rs.InputError, match=message):
        rs.calibrate_cycle(obligors, defaults, **settings)
