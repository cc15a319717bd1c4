import csv
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from support import PAPER, expm_prices

LINE = "simulate model.toml one.csv --paths 4000 --steps 2 --horizon 4"


def test_paths_have_the_chains_law_and_the_bonds_prices(run):
    Path("one.csv").write_text("id,maturity\nbond,10\n")
    report = run(f"{LINE} --json --out paths.csv --plot paths.svg").json
    error = 4 * np.sqrt(0.25 / 4000)
    np.testing.assert_allclose(
        report["regime_shares"][-1], expm(4 * PAPER["generator"])[0], atol=error
    )
    survival = expm(4 * (PAPER["generator"] - np.diag(PAPER["hazard"])))[0].sum()
    assert abs(report["defaulted"][-1] - (1 - survival)) < error

    with Path("paths.csv").open() as file:
        last = [row for row in csv.DictReader(file) if float(row["time"]) == 4]
    prices = 100 * expm_prices(PAPER, 6.0)[0]
    expected = [prices[int(row["regime"])] * (row["defaulted"] == "False") for row in last]
    np.testing.assert_allclose([float(row["bond"]) for row in last], expected, atol=1e-7)
    assert len(last) == 4000
    assert "Regime crisis" in Path("paths.svg").read_text()
    assert (
        run(LINE).stdout
        == run(LINE).stdout
        != run(f"{LINE} --seed 1").stdout.replace("seed: 1", "seed: 0")
    )


def test_the_historical_measure_switches_by_its_own_generator(run):
    Path("still.toml").write_text(f"generator = {np.zeros((3, 3)).tolist()}\n")
    report = run("simulate model.toml --historical still.toml --regime 1 --paths 50 --json").json
    assert report["regime_shares"][-1] == [0, 1, 0]
