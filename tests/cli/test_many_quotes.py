"""Fits to long files: their advice, their refusals, their progress and their reports."""

import csv
from pathlib import Path

import numpy as np
import pytest

from rsjax.cli import console

FIT = "calibrate many.csv --model flat.toml --compounding continuous --free hazard --starts 1"


def write_quotes(issuers, years, spreads):
    """Write zero yields over a rate of 3 %, and a model in which a spread is half the hazard."""
    Path("flat.toml").write_text("generator = [[0.0]]\nrate = 0.03\nhazard = 0.02\nloss = 0.5")
    columns = np.broadcast_arrays(issuers, years, 100 * (0.03 + spreads))
    rows = zip(*(column.flat for column in columns), strict=True)
    with Path("many.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("issuer", "maturity", "zero_yield (%)"), *rows])


@pytest.fixture
def scattered():
    spreads = np.random.default_rng(0).uniform(0.005, 0.04, 150)
    write_quotes("A", np.linspace(1, 30, 150), spreads)


def test_a_poor_fit_to_150_bonds_advises_no_exact_fit_and_lists_the_worst(run, scattered):
    report = run(FIT).stdout
    assert report.startswith("FAR FROM 150 QUOTES")
    assert "--exact-hazard" not in report
    assert "(--by)" in report
    assert "the 20 worst of 150" in report
    assert len(report.splitlines()) < 80


def test_too_many_maturities_for_an_exact_fit_are_refused_at_once(run, scattered, monkeypatch):
    monkeypatch.delattr("rsjax.calibration.single_date.calibrate.minimise")
    assert "150 maturities" in run(f"{FIT} --exact-hazard", status=2).stderr
    line = "calibrate many.csv --model model.toml --regimes 4 --exact"
    assert "has 1800 rates" in run(line, status=2).stderr


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(12))
def test_an_exact_fit_works_whenever_it_is_advised(run, seed):
    years = np.array([1, 2, 3, 5, 7, 10, 20, 30])
    noise = np.random.default_rng(seed).normal(0, seed * 8e-4, 8)
    write_quotes("A", years, 0.01 + 0.01 * np.log(years) + noise)
    advised = "--exact-hazard" in run(FIT).stdout
    assert advised or seed
    if advised:
        assert run(f"{FIT} --exact-hazard --json").json["rmse_bp"] < 1e-3


def test_many_issuers_show_progress_and_only_the_worst_fits(run, monkeypatch):
    monkeypatch.setattr(console, "LOG_INTERVAL", 0)
    numbers = np.arange(45)[:, None]
    levels = 0.02 + 1e-3 * numbers
    spreads = levels + 1e-5 * numbers * np.array([-1, 1])
    write_quotes(np.char.add("firm", numbers.astype(str)), [2, 5], spreads)
    result = run(f"{FIT} --by issuer --out fits.csv")
    assert "Fitting 45 curves to 90 quotes" in result.stderr
    assert len({line for line in result.stderr.splitlines() if line.endswith("%")}) > 5
    lines = result.stdout.splitlines()
    assert len(lines) < 60
    listed = [line.split()[0] for line in lines if " converged " in line]
    assert listed == [f"firm{number}" for number in range(44, 29, -1)]
    with Path("fits.csv").open() as file:
        hazards = [float(row["hazard[0]"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(hazards, 2 * levels[:, 0], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(("last_bp", "possible"), [(420, True), (100, False), (1500, False)])
def test_an_exact_fit_to_swaps_is_advised_if_it_is_possible(run, last_bp, possible):
    write_quotes("A", [1], 0.01)
    Path("many.csv").write_text(f"maturity,cds_spread (bp)\n1,100\n5,300\n10,380\n20,{last_bp}")
    line = "calibrate many.csv --model flat.toml --free hazard --starts 1"
    assert ("--exact-hazard" in run(line).stdout) == possible
    run(f"{line} --exact-hazard", status=0 if possible else 1)
