import csv
from pathlib import Path

import numpy as np
import pytest
from support import PAPER, expm_prices

import rsjax as rs

YEARS = np.array([1, 2, 3, 5, 7, 10, 20, 30])


def values(**changes):
    return 1e6 * expm_prices({**PAPER, **changes}, YEARS)


def column(report, key):
    return np.array([row[key] for row in report["instruments"]])


def test_exposures_are_those_of_bumping_scipys_prices(run):
    report = run("risk model.toml bonds.csv --regime tense --json --out risk.csv").json
    base, step = values(), 1e-6 * np.array([[0, 0, 0], [1, -1, 0], [0, 0, 0]])
    slope = (
        values(generator=PAPER["generator"] + step) - values(generator=PAPER["generator"] - step)
    ) / 2e-6
    np.testing.assert_allclose(column(report, "dv01"), -1e-4 * YEARS * base[:, 1])
    np.testing.assert_allclose(column(report, "jump_to_default"), -0.4 * base[:, 1])
    np.testing.assert_allclose(column(report, "jump_to_regime"), base - base[:, 1:2], atol=1e-3)
    np.testing.assert_allclose(column(report, "generator")[:, 1, 0], slope[:, 1], rtol=1e-6)
    assert sum(report["total"]["key_rates"]) == pytest.approx(report["total"]["dv01"])

    with Path("risk.csv").open() as file:
        *rows, total = csv.DictReader(file)
    np.testing.assert_allclose(
        [float(row["generator_tense_calm"]) for row in rows], slope[:, 1], rtol=1e-6
    )
    assert (total["id"], float(total["value"])) == ("TOTAL", pytest.approx(base[:, 1].sum()))
    assert f"{base[:, 1].sum():,.0f}" in run("risk model.toml bonds.csv --regime tense").stdout
    Path("one_name.csv").write_text("ticker,maturity\n" + "".join(f"OAK,{n}\n" for n in YEARS))
    assert "OAK 30Y" in run("risk model.toml one_name.csv --regime tense").stdout
    book = rs.read_instruments("bonds.csv")
    risk = rs.book_risk(rs.load_model("model.toml"), book.claims, regime=1)
    assert set(total) <= set(book.table(risk))


@pytest.mark.thorough
def test_a_quoted_bond_that_the_model_reprices_is_exposed_to_its_own_quote_alone(run):
    """Two hazards fit two quotes exactly, whatever the curve, so refitting undoes a move in it."""
    Path("two.toml").write_text(
        "regime = 0\ngenerator = [[-0.3, 0.3], [0.1, -0.1]]\nhazard = [0.01, 0.04]\nloss = 0.5\n"
    )
    fields = {"generator": np.array([[-0.3, 0.3], [0.1, -0.1]]), "rate": 0.02, "loss": 0.5}
    prices = expm_prices({**fields, "hazard": np.array([0.01, 0.04])}, [10, 2])[:, 0]
    Path("quotes.csv").write_text(f"maturity,price\n10Y,{100 * prices[0]}\n2Y,{100 * prices[1]}\n")
    Path("curve.csv").write_text("maturity,zero_yield\n10Y,2\n2Y,2\n")
    Path("held.csv").write_text("maturity,position\n2Y,1e6\n10Y,-1e6\n")
    line = "risk two.toml held.csv --curve curve.csv --curve-compounding continuous --json"
    own = 100 * np.array([[0, -2 * prices[1]], [10 * prices[0], 0]])

    np.testing.assert_allclose(column(run(line).json, "curve_quotes"), own, atol=1e-6)
    result = run(f"{line} --quotes quotes.csv --free hazard --prior-strength 1e-3")
    assert (result.json["quote_ids"], result.stderr) == (["10Y", "2Y"], "")
    np.testing.assert_allclose(column(result.json, "quotes"), own, atol=1e-3)
    np.testing.assert_allclose(column(result.json, "curve_quotes"), 0, atol=1e-3)


@pytest.mark.thorough
def test_the_report_of_two_dozen_rows_lists_each_once(run):
    rows = "".join(f"B{years:02},{years}\n" for years in range(1, 25))
    Path("many.csv").write_text(f"id,maturity\n{rows}")
    report = run("risk model.toml many.csv --regime tense").stdout
    assert report.count("B07") == 1
    assert len(report.splitlines()) < 90
