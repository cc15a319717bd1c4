import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs

ROOT = Path(__file__).parents[1]
SCRIPT = ROOT / "scripts" / "paper.py"


def test_the_script_reproduces_the_papers_tables_and_draws_its_figures(tmp_path, capsys):
    status = runpy.run_path(str(SCRIPT))["main"](["--quick", "--out", str(tmp_path)])
    report = capsys.readouterr().out
    assert status == 0
    assert float(re.search(r"printed ODE prices: (\S+)\. ", report)[1]) <= 1e-4
    assert float(re.search(r"printed NM prices: (\S+) %", report)[1]) <= 0.2
    assert report.count("Table 4") == 2
    for name in ("figure_1.png", "figure_2.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def price_claim():
    """The function of the manual's first block, exactly as it is printed."""
    page = (ROOT / "docs" / "paper.md").read_text("utf-8")
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    return namespace["price_claim"]


def random_terms(regimes):
    random = np.random.default_rng(regimes)
    rates = random.uniform(0, 2, (regimes, regimes)) * (1 - np.eye(regimes))
    rates[0, -1] = 0
    rate, hazard, loss, payoff = random.uniform([-0.02, 0, 0, -1], 0.9, (regimes, 4)).T
    return rates - np.diag(rates.sum(axis=1)), rate / 10, hazard, loss, payoff


EQUAL_RATES = (
    np.array([[-1.0, 1.0], [1.0, -1.0]]),
    0.03,
    np.full(2, 0.02),
    0.6,
    np.array([1.0, 3.0]),
)


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        (random_terms(4), 4),
        (EQUAL_RATES, 6),
        pytest.param(random_terms(1), 3, marks=pytest.mark.thorough),
        pytest.param(random_terms(3), 2, marks=pytest.mark.thorough),
        pytest.param(random_terms(3), 1, marks=pytest.mark.thorough),
    ],
)
def test_the_manuals_literal_algorithm_is_the_path_series(price_claim, terms, count):
    generator, rate, hazard, loss, payoff = terms
    literal = jax.jit(price_claim, static_argnames=("k", "M"))(*terms, T=3.0, k=6, M=count)
    claims = rs.RegimeClaim(payoff, 0.5 * np.arange(1, 7))
    method = rs.PathSeries(count, steps=6, periods=6)
    expected = rs.price(rs.Model(generator, rate, hazard, loss), claims, method)
    assert_allclose(literal, expected, rtol=0, atol=1e-14)
