import csv
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs

TENORS = ("6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y")
DISTRESSED = (3200, 2900, 2300, 1950, 1550, 1350, 1200)


def swaps(spreads):
    return "\n".join(["maturity,cds_spread", *map("{},{}".format, TENORS, spreads)])


@pytest.mark.thorough
def test_a_distressed_curve_is_repriced_and_its_hedges_are_those_of_refitting(run, write):
    write(swaps(DISTRESSED), "quotes.csv")
    write("kind,maturity,coupon,position\ncds,4Y,5,1000000\n", "book.csv")
    flags = "--model model.toml --fix loss=0.6 --free none --regime 20%,20%,60% --exact-hazard"
    fit = run(f"calibrate quotes.csv {flags} --out fit.toml --json").json
    assert fit["converged"] and fit["rmse_bp"] < 1e-4 and fit["regime"] == 2
    saved = tomllib.loads(Path("fit.toml").read_text())
    assert (saved["format"], saved["fit"]["exact"]) == (2, "hazard")
    priced = run("price fit.toml quotes.csv --json").json["instruments"]
    assert_allclose([row["par_spread_bp"] for row in priced], DISTRESSED, atol=1e-4)
    risk = run("risk fit.toml book.csv --quotes quotes.csv --json")
    assert "do not determine these jumps" in risk.json["regime_risk"] and risk.stderr == ""

    write(swaps(np.add(DISTRESSED, [0, 0, 0, 0, 0.1, 0, 0])), "bumped.csv")
    report = run("calibrate bumped.csv --previous fit.toml --regime 0.2,0.2,0.6 --out next.toml")
    assert "What has moved" in report.stdout and "Hazard profile" in report.stdout
    gain = run("price next.toml book.csv --json").json["value"] - risk.json["total"]["value"]
    assert_allclose(risk.json["total"]["quotes"][4], 10 * gain, rtol=1e-4)
    assert risk.json["total"]["quotes"][5:] == pytest.approx([0, 0], abs=1e-3)


@pytest.mark.thorough
def test_under_the_default_flags_it_says_first_that_it_is_far(run, write):
    write(swaps(DISTRESSED), "quotes.csv")
    first = run("calibrate quotes.csv").stdout.splitlines()[0]
    assert "FAR FROM" in first and "--free generator,hazard" in first


@pytest.mark.thorough
def test_risk_repeats_the_recorded_fit_and_says_how_well_jumps_are_known(run):
    files = "corporate_2016-11.csv --curve treasury_2016-11.csv"
    run(f"calibrate {files} --free generator,hazard --out fit.toml")
    assert "determine only 5 combinations of the 9" in " ".join(
        run("risk fit.toml bonds.csv").stdout.split()
    )
    line = "bonds.csv --quotes corporate_2016-11.csv --json"
    repeated = run(f"risk fit.toml {line}").json["total"]
    low, high = np.transpose(repeated["jump_range"])
    assert (low <= repeated["jump_to_regime"]).all() and (high - low).max() > 1e5
    saved = rs.load_fit("fit.toml")
    rs.save_model("bare.toml", saved.model, regime=saved.regime, date=saved.date)
    assert "does not record its fit" in run(f"risk bare.toml {line}").stderr
    told = run(f"risk bare.toml {line} --free generator,hazard").json["total"]
    assert_allclose(repeated["quotes"], told["quotes"])

    run(f"calibrate {files} --previous fit.toml --exact-hazard --out next.toml")
    again = run("risk next.toml bonds.csv --quotes corporate_2016-11.csv --out risk.csv")
    assert "95 % range" in again.stdout and "Refitting moves" not in again.stderr


@pytest.mark.thorough
def test_issuers_share_a_chain_though_one_lacks_a_tenor(run, write):
    hazards = np.outer([1, 1.5, 2, 3, 0.5], [0.005, 0.05]) ** np.array(
        [[1], [0.9], [1.1], [1], [1]]
    )
    true = rs.Model([[-0.3, 0.3], [0.6, -0.6]], 0.03, hazards, 0.6)
    spreads = 1e4 * rs.par_spread(true, rs.CDS.regular(0.01, [0.5, 1, 2, 3, 5, 7, 10]))[..., 0]
    rows = [
        f"{'ABCDE'[i]},{TENORS[j]},{spreads[i, j]}" for i, j in np.ndindex(5, 7) if (i, j) != (1, 3)
    ]
    write("\n".join(["issuer,maturity,cds_spread", *rows]), "quotes.csv")
    flags = "--regimes 2 --fix loss=0.6 --free generator,hazard --shared generator --exact-hazard"
    run(f"calibrate quotes.csv --by issuer {flags} --out fits.csv --out-shared chain.toml")
    assert_allclose(rs.load_model("chain.toml").generator, true.generator[0], atol=1e-3)
    with Path("fits.csv").open() as file:
        assert_allclose(
            [float(row["hazard[1]"]) for row in csv.DictReader(file)], hazards[:, 1], 1e-3
        )
