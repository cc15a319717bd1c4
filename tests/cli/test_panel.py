import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from support import PAPER

import rsjax as rs

# The regimes from which examples/history.csv was made.
TRUTH = np.repeat([0, 1, 0, 2, 1, 0, 1, 2, 0], [20, 9, 14, 8, 12, 17, 6, 4, 6])


@pytest.mark.thorough
def test_a_made_up_history_gives_back_its_regimes_and_hazards(run):
    line = "panel history.csv --model model.toml"
    files = "--out q.toml --out-historical p.toml --out-dates dates.csv --plot history.svg"
    report = run(f"{line} {files} --json").json
    assert [date["regime"] for date in report["dates"]] == TRUTH.tolist()
    assert 4 < report["rmse_bp"] < 6
    np.testing.assert_allclose(report["hazard"], PAPER["hazard"], atol=0.01)
    np.testing.assert_allclose(rs.load_model("q.toml").generator, report["generator"])
    np.testing.assert_allclose(rs.load_model("p.toml").generator, report["historical"])
    with Path("dates.csv").open() as file:
        assert [float(row["smoothed_crisis"]) > 0.5 for row in csv.DictReader(file)] == list(
            TRUTH == 2
        )
    assert "Probability of each regime" in Path("history.svg").read_text()
    assert "2012-08-01  2013-03-01      8  crisis" in run(line).stdout


@pytest.mark.thorough
def test_a_mistyped_yield_is_named_and_the_advised_flag_leaves_it_out(run):
    lines = Path("history.csv").read_text().splitlines()
    row = next(number for number, line in enumerate(lines) if line.startswith("2012-08-01"))
    day, first, *others = lines[row].split(",")
    lines[row] = ",".join([day, f"{float(first) + 9:.3f}", *others])
    Path("history.csv").write_text("\n".join(lines))
    line = "panel history.csv --model model.toml"
    errors = run(line).stderr
    assert "(maturity 1) on 2012-08-01" in errors
    assert "--drop-outliers" in errors
    report = run(f"{line} --drop-outliers --json").json
    assert [(one["date"], one["maturity"]) for one in report["outliers"]] == [("2012-08-01", 1)]
    assert 4 < report["rmse_bp"] < 6
    np.testing.assert_allclose(report["hazard"], PAPER["hazard"], atol=0.01)


@pytest.mark.thorough
def test_the_crisis_of_2008_is_in_the_worst_regime(run, market_data):
    report = run(
        "panel --quote zero_yield --json --curve",
        market_data / "treasury/par_monthly_1984_2016.csv",
        market_data / "hqm/spot_monthly_1984_2016.csv",
    ).json
    assert report["rmse_bp"] <= 43
    crisis = [date["regime"] for date in report["dates"] if "2008-10" <= date["date"] < "2009-05"]
    assert crisis == [2] * 7


@pytest.mark.thorough
def test_a_ladder_needs_no_model_and_its_files_give_the_same_forecast(run):
    line = "panel corporate_2007-2016.csv --curve treasury_2007-2016.csv --ladder 9 --forecast 1Y"
    report = run(f"{line} --out q.toml --out-historical p.toml --plot history.svg --json").json
    assert report["rmse_bp"] < 28
    assert report["hazard"][-1] == pytest.approx(report["ladder"]["high"])
    assert "Hazard rate, % a year" in Path("history.svg").read_text()
    again = run("forecast q.toml --historical p.toml --horizons 1Y --json").json
    np.testing.assert_allclose(again["quantiles"], report["forecast"]["quantiles"])
    np.testing.assert_allclose(again["probabilities"], report["forecast"]["probabilities"])
    assert len(run(line).stdout.splitlines()) < 100


def test_a_forecast_is_reported_and_written(run):
    model = rs.ladder(4, low=0.01, high=0.15, up=0.2, down=0.1, loss=0.6)
    past = rs.ladder(4, 1, 1, up=0.3, down=0.7)
    rs.save_model("q.toml", model, regime=2)
    rs.save_model("p.toml", past)
    line = "forecast q.toml --horizons 0,6M,4"
    report = run(f"{line} --historical p.toml --out forecast.csv").stdout
    assert "Historical forecast of the 5-year zero spread, bp" in report
    with Path("forecast.csv").open() as file:
        written = [float(row["probability_3"]) for row in csv.DictReader(file)]
    expected = [expm(years * past.generator)[2, 3] for years in (0, 0.5, 4)]
    np.testing.assert_allclose(written, expected, atol=1e-9)
    assert "risk-neutral" in run(line).stderr
    assert "--horizons has" in run("forecast q.toml --horizons soon", status=2).stderr
