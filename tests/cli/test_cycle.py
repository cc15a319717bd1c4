"""`rsjax cycle`."""

from pathlib import Path

import numpy as np
import pytest

import rsjax as rs


@pytest.mark.thorough
def test_one_regime_gives_the_pooled_rate_of_quarterly_notches(run):
    rows = [f"2020Q{q},{rating},500,{q}" for q in (1, 2, 4) for rating in ("Ba1", "Ba3")]
    Path("quarters.csv").write_text("\n".join(["Quarter,Rating,Issuers,Defaults", *rows]))
    found = run("cycle quarters.csv --regimes 1 --transitions transitions.csv --json").json
    assert found["counted_ratings"] == ["BB"]
    assert found["hazards"][0][0] == pytest.approx(-4 * np.log(1 - 14 / 3000), rel=1e-5)
    assert found["conventions"]["defaults"]["counted"] == "Ba1 as BB, Ba3 as BB"
    assert "Ratings do not move" in run("cycle quarters.csv --regimes 1").stdout


def test_a_rating_that_the_matrix_lacks_is_refused(run):
    Path("own.csv").write_text("Year,Grade,Obligors,Defaults\n2020,Watch,100,3\n")
    result = run("cycle own.csv --transitions transitions.csv", status=2)
    assert 'the rating "Watch"' in result.stderr
    assert "cannot tell 2 regimes apart" in run("cycle own.csv", status=2).stderr


@pytest.mark.thorough
def test_the_file_keeps_the_last_filtered_regime(run):
    line = "cycle defaults.csv --transitions transitions.csv --out cycle.toml --plot cycle.png"
    found = run(f"{line} --json").json
    saved = rs.load_fit("cycle.toml")
    last = found["periods"][-1]
    np.testing.assert_allclose(saved.regime, [v for k, v in last.items() if "filtered" in k])
    one_year = np.asarray(saved.model.default_probability(1.0)) @ saved.regime
    np.testing.assert_allclose(found["default_probability"]["today"][0], one_year, rtol=1e-9)
    assert Path("cycle.png").stat().st_size > 10_000


@pytest.mark.thorough
def test_published_counts_and_a_published_matrix(run, market_data):
    counts = market_data / "defaults" / "sp_default_counts_1981_2000.csv"
    matrix = market_data / "transitions" / "sp_1981_2016_one_year.csv"
    found = run("cycle --json --out cycle.toml --transitions", matrix, counts).json
    assert found["log_likelihood"] == pytest.approx(-195.285, abs=2e-3)
    assert [row[3] for row in found["hazards"]] == pytest.approx([0.025, 0.108], abs=1e-3)
    assert rs.load_model("cycle.toml").ratings == ("AAA", "AA", "A", "BBB", "BB", "B", "CCC")
    assert "hardly determines" in run("cycle --transitions", matrix, counts).stdout
