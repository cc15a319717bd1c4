import csv
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from support import expm_prices

import rsjax as rs
from rsjax.cli import fitting

FREE = "--free generator,hazard"
DEMO = f"calibrate corporate_2016-11.csv --curve treasury_2016-11.csv {FREE}"
YEARS = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
YIELDS = 2 * np.log1p(np.array([0.97, 1.24, 1.67, 1.94, 2.36, 2.87, 3.58, 4.45, 4.63]) / 200)


def errors_bp(report):
    return np.array([quote["error_bp"] for quote in report["quotes"]])


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


@pytest.mark.thorough
def test_the_demo_fit_is_good_and_its_file_reprices_it(run):
    report = run(f"{DEMO} --out fitted.toml --json").json
    assert report["converged"] is True
    assert report["rmse_bp"] <= 12.5
    assert [quote["maturity"] for quote in report["quotes"]] == YEARS.tolist()

    saved = tomllib.loads(Path("fitted.toml").read_text())
    assert (saved["regime"], saved["generator"]) == (report["regime"], report["generator"])
    assert saved["curve"]["times"] == YEARS.tolist()
    fields = {key: np.array(saved[key]) for key in ("generator", "rate", "hazard", "loss")}
    spreads = -np.log(expm_prices(fields, YEARS)[:, saved["regime"]]) / YEARS
    expected = 1e4 * (spreads + saved["curve"]["zero_rates"] - YIELDS)
    np.testing.assert_allclose(errors_bp(report), expected, atol=1e-5)
    assert report["rmse_bp"] == pytest.approx(np.sqrt(np.mean(expected**2)))


def test_the_report_says_what_is_not_determined_and_what_was_assumed(run):
    words = " ".join(run(f"{DEMO} --plot fit.svg").stdout.split())
    for phrase in ("not determined", "the model misses 20Y", "compounding: semiannual"):
        assert phrase in words
    assert "Zero yield in each regime" in Path("fit.svg").read_text()


def test_another_day_with_other_tenors_compiles_nothing(run, caplog):
    run(DEMO)
    edit("corporate_2016-11.csv", "2016-11-30,7Y,2.87\n", "")
    edit("treasury_2016-11.csv", "2016-11-30,30Y,2.86\n", "")
    with jax.log_compiles():
        assert len(run(f"{DEMO} --json").json["quotes"]) == 8
    assert [message[:80] for message in caplog.messages if "Compiling" in message] == []


def test_a_robust_loss_and_weights_keep_an_outlier_from_pulling(run):
    edit("corporate_2016-11.csv", "3Y,1.94", "3Y,3.94")
    plain, robust = (errors_bp(run(f"{DEMO} --json {flag}").json) for flag in ("", "--robust 5"))
    assert robust[3] < plain[3] - 20

    def weighed(header, cells):
        rows = [
            f"{t},{y},{cells(t, y)}"
            for t, y in zip(YEARS, 100 * YIELDS + 2 * (YEARS == 3), strict=True)
        ]
        Path("corporate_2016-11.csv").write_text(
            "\n".join([f"maturity,zero_yield,{header}", *rows])
        )

    weighed("weight", lambda years, _: int(years != 3))
    assert errors_bp(run(f"{DEMO} --json").json)[3] < -185
    weighed(
        "bid,ask",
        lambda years, y: f"{y + (1 if years == 3 else 0.02)},{y - (1 if years == 3 else 0.02)}",
    )
    assert errors_bp(run(f"{DEMO} --bid-ask --json").json)[3] < -185


def test_a_strong_prior_a_bound_and_a_regime_are_obeyed(run):
    pulled = run(f"{DEMO} --prior model.toml --prior-strength 1e5 --json").json
    np.testing.assert_allclose(
        pulled["generator"], rs.load_model("model.toml").generator, atol=1e-3
    )
    held = run(f"{DEMO} --fix loss=60% --bound hazard=0.002:0.05 --regime 0 --json").json
    assert (held["regime"], held["loss"]) == (0, [0.6] * 3)
    assert min(held["hazard"]) >= 0.002 - 1e-12
    assert max(held["hazard"]) <= 0.05 + 1e-12


def test_a_fit_that_does_not_converge_is_reported_with_status_1(run):
    result = run(f"{DEMO} --steps 2 --json", status=1)
    assert result.json["converged"] is False
    assert "did not converge" in result.stderr


def test_an_interrupt_keeps_the_best_fit_so_far(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "watcher", lambda *_: interrupt)
    report = run(f"{DEMO} --out fitted.toml --json", status=1).json
    assert report["status"] == "interrupted"
    np.testing.assert_allclose(rs.load_model("fitted.toml").hazard, report["hazard"])


@pytest.mark.thorough
def test_an_exact_fit_reprices_every_quote(run):
    report = run(f"{DEMO} --exact --out fitted.toml --json").json
    assert abs(errors_bp(report)).max() <= 0.1
    assert report["pieces"]["times"] == YEARS[:-1].tolist()
    assert isinstance(rs.load_model("fitted.toml").generator, rs.PiecewiseGenerator)
    assert "20.00" in run(f"{DEMO} --exact").stdout


def test_each_issuer_gets_its_own_fit_and_status(run):
    rows = [f"=A,{t},{100 * y}" for t, y in zip(YEARS, YIELDS, strict=True)]
    rows += [f"B,{t},{100 * y + 1}" for t, y in zip(YEARS[2:], YIELDS[2:], strict=True)]
    Path("corporate_2016-11.csv").write_text("\n".join(["issuer,maturity,zero_yield", *rows]))
    line = f"{DEMO} --compounding continuous"
    fits = run(f"{line} --by issuer --out fits.csv --json").json["fits"]
    for fit in fits:
        alone = run(f"{line} --where issuer={fit['group']} --json").json
        assert fit["rmse_bp"] == pytest.approx(alone["rmse_bp"], abs=0.01)
    with Path("fits.csv").open() as file:
        listed = [(row["group"], row["status"], row["quotes"]) for row in csv.DictReader(file)]
    assert listed == [("'=A", "converged", "9"), ("B", "converged", "7")]
    assert "2 unfinished" in run(f"{line} --by issuer --steps 2", status=1).stdout

    with Path("corporate_2016-11.csv").open("a") as file:
        file.write("\nC,5,NA")
    fits = run(f"{line} --by issuer --json", status=1).json["fits"]
    assert [fit["status"] for fit in fits] == ["converged", "converged", "invalid"]
    assert "C: None of its rows" in run(f"{line} --by issuer", status=1).stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--free generater", "Did you mean 'generator'"),
        ("--fix loss", "NAME=VALUE"),
        ("--bound hazard=1", "LOW:HIGH"),
        ("--regime 3", "0 to 2"),
        ("--robust nan", "not finite"),
        ("--bid-ask", "needs columns bid and ask"),
        ("--prior-strength 2", "without --prior"),
        ("--out missing/fitted.toml", "no folder"),
        ("--out fitted.csv", ".toml"),
        ("--plot fit.bmp", ".png"),
        ("--by date --plot fit.png", "one fit"),
        ("--by date --out corporate_2016-11.csv", "also uses it"),
    ],
)
def test_a_bad_flag_gets_one_message(run, flags, message):
    assert message in run(f"{DEMO} {flags}", status=2).stderr


def test_october_2008_is_fitted_as_well_as_is_known(run, market_data):
    report = run(
        f"calibrate {FREE} --quote zero_yield --date 2008-10-01 --json --curve",
        market_data / "treasury/par_monthly_1984_2016.csv",
        market_data / "hqm/spot_monthly_1984_2016.csv",
    ).json
    assert report["rmse_bp"] <= 14.27


@pytest.mark.thorough
def test_deutsche_telekom_is_fitted_with_the_files_accrued_interest(run, market_data):
    bonds = market_data / "bonds/deutsche_telekom_2005-11-15.csv"
    report = run(
        f"calibrate {FREE} --date 2005-11-15 --frequency 1 --day-count ACT/ACT --json "
        "--curve-compounding continuous --curve",
        market_data / "bonds/germany_zero_2005-11-15.csv",
        bonds,
    ).json
    assert report["rmse_bp"] <= 5.0
    with bonds.open() as file:
        accrued = [float(row["ACCRUED"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose([quote["accrued"] for quote in report["quotes"]], accrued, atol=1e-6)


@pytest.mark.thorough
def test_unicredit_is_fitted_from_one_file_of_spreads_and_rates(run, market_data):
    edit("model.toml", "[0.1, 0.4, 0.9]", "0.6")
    edit("model.toml", "rate = 0.03", "")
    swaps = market_data / "cds/unicredit_2017-01-23.csv"
    line = f"calibrate {FREE} --model model.toml --quote cds_spread --units decimal --json"
    assert (
        run(f"{line} --curve-compounding continuous --curve", swaps, swaps).json["rmse_bp"] <= 5.0
    )


def test_treasury_bills_are_refused_as_a_curve(run, market_data):
    bills = market_data / "treasury/daily-treasury-rates_BILLS_2023.csv"
    Path("quotes.csv").write_text("maturity,zero_yield\n1Y,5.5\n")
    errors = run("calibrate quotes.csv --date 2023-06-01 --curve", bills, status=2).stderr
    assert "discount" in errors


@pytest.mark.thorough
def test_the_gilts_mid_prices_have_the_files_redemption_yields(run, market_data):
    gilts = market_data / "bonds/gilt_bond_prices.txt"
    line = "calibrate --date 2012-09-19 --regimes 1 --free rate --fix hazard=0 --starts 1 --json"
    by_price, by_yield = (run(f"{line} --quote {kind}", gilts).json for kind in ("price", "yield"))
    assert by_price["conventions"]["quotes"]["quote"] == "price"
    assert by_yield["conventions"]["quotes"]["quote"] == "yield"
    levels = [[quote["market"] for quote in report["quotes"]] for report in (by_price, by_yield)]
    assert len(levels[0]) == 33
    np.testing.assert_allclose(*levels, atol=0.6e-4, rtol=0)
