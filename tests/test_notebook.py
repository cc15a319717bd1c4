import json
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import rsjax as rs

matplotlib.use("agg")
MARKUP = "<script>alert(1)</script>"
MODEL = rs.Model([[-0.4, 0.4], [0.2, -0.2]], 0.03, [0.0125, 0.08], 0.6, names=["calm", MARKUP])


def test_the_example_notebook_has_no_outputs_and_runs():
    cells = json.loads((Path(__file__).parents[1] / "examples/desk.ipynb").read_text())["cells"]
    found = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            assert cell["outputs"] == []
            exec("".join(cell["source"]), found)
    fit = found["fit"]
    table = pd.DataFrame(fit.table())
    assert_allclose(1e4 * table["market"], found["spreads"]["CDS spread (bp)"])
    assert_allclose(found["quotes"].table()["value"], table["market"])
    assert_allclose(1e4 * (table["model"] - table["market"]), fit.errors_bp[0], atol=1e-9)
    assert_allclose(found["axes"].lines[1].get_ydata(), 100 * table["market"])
    assert_allclose(found["report"]["jump_to_regime_stressed"], found["risk"].jump_to_regime[:, 1])
    assert "hazard=[" in str(fit) and "error_bp" in fit._repr_html_()


def test_values_are_printed_unless_they_are_many_or_traced():
    assert "hazard=[0.0125, 0.08]" in repr(MODEL)
    assert repr(rs.ZeroBond(5.0)) == "ZeroBond(maturity=5)"
    assert "paths=" in repr(rs.MonteCarlo())
    many = repr(MODEL.replace(hazard=np.full((10_000, 2), 0.01)))
    assert "of shape (10000, 2)" in many and len(many) < 1500
    seen = []
    jax.eval_shape(lambda model: seen.append(repr(model)), MODEL)
    assert "hazard=traced float64[2]" in seen[0]


def test_a_users_text_stays_text_in_html():
    book = rs.read_instruments({"id": [MARKUP], "maturity": [5]})
    risk = rs.book_risk(MODEL, book.claims, regime=0)
    for shown in (MODEL, book, risk, risk.total()):
        assert "<script>" not in shown._repr_html_() and "&lt;script&gt;" in shown._repr_html_()


def test_a_table_has_a_row_for_each_price():
    slopes = rs.sensitivities(MODEL, rs.ZeroBond([1.0, 5.0, 10.0]))
    rows = pd.DataFrame(slopes.table()).set_index(["index_0", "regime"])
    assert rows.loc[(2, 0), "generator_1_0"] == slopes.generator[2, 0, 1, 0]
    with pytest.raises(rs.InputError, match="outside jit"):
        jax.eval_shape(lambda result: result.table(), slopes)


@pytest.mark.parametrize(
    "result",
    [
        lambda: rs.simulate(MODEL, np.linspace(0, 2, 9), paths=20),
        lambda: rs.simulate(rs.Portfolio(MODEL, size=9), np.linspace(0, 2, 9), paths=20),
        lambda: rs.portfolio_loss(rs.Portfolio(MODEL, size=9), 1.0),
    ],
)
def test_a_plot_is_drawn_on_the_axes_that_are_given(result):
    axes = Figure().subplots()
    assert result().plot(axes) is axes and axes.has_data()
    assert axes.figure.axes == [axes]


@pytest.mark.thorough
def test_a_panel_has_a_table_and_a_plot():
    bonds = rs.ZeroBond([1.0, 5.0, 10.0])
    regimes = np.repeat([0, 1, 0], 8)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(24, 3))
    prices = np.asarray(rs.price(MODEL, bonds)).T[regimes] + noise
    panel = rs.calibrate_panel(MODEL, bonds, prices, np.arange(24) / 12, free="hazard")
    assert_allclose(pd.DataFrame(panel.table())["smoothed_calm"], 1 - regimes, atol=1e-6)
    assert_allclose(panel.plot().lines[0].get_ydata(), 1e4 * panel.quotes.mean(axis=1))
    assert "noise_bp" in panel._repr_html_()


def test_paths_have_a_row_for_each_path_and_time():
    paths = rs.simulate(MODEL, [0.0, 5.0, 9.0], rs.ZeroBond([9.0, 10.0]), paths=20)
    rows = pd.DataFrame(paths.table()).set_index(["path", "time"])
    assert_allclose(rows["price_1"].unstack(), paths.price[1])
    assert_allclose(rows["defaulted"].unstack()[9.0], paths.default_time <= 9)
