"""`rsjax calibrate --by`, when it writes a market."""

import csv
from pathlib import Path

import numpy as np
import pytest

import rsjax as rs

LEVELS = {"Oak, Inc.": 0.8, "=Élan": 1.5, "Birch": 2.5, "Fir": 0.5, "Yew": 4.0}
TENORS = {"Oak, Inc.": [2, 3, 5, 7, 10], "=Élan": [2, 5, 10], "Birch": [7], "Fir": [3, 10]}
TENORS["Yew"] = [2, 3, 5, 7]
FIT = "calibrate fund.csv --by issuer --model chain.toml"


def price_of(level, years):
    """A zero-coupon bond's, per 100, where the forward spread rises in a straight line."""
    return 100 * np.exp(-0.03 * years - 0.006 * level * (0.7 * years + 0.03 * years**2))


def write_fund(levels=LEVELS, extra=()):
    rows = [
        [
            f"{name[:3]}{years}",
            name,
            "Energy" if level > 1 else "Banks",
            f"{years}Y",
            f"{price_of(level, years):.4f}",
        ]
        for name, level in levels.items()
        for years in TENORS.get(name, [5])
    ]
    with Path("fund.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["id", "issuer", "sector", "maturity", "price"], *rows, *extra])


@pytest.fixture(autouse=True)
def files(desk):
    chain = rs.Model([[-0.2, 0.2], [0.4, -0.4]], rate=0.03, hazard=[0.01, 0.04], loss=0.6)
    rs.save_model("chain.toml", chain, regime=1)
    write_fund()


def test_a_holdings_file_becomes_a_market_that_prices_it(run):
    bad = [
        ["Rich", "Yew", "Energy", "4Y", "95"],
        ["Typo", "Oak, Inc.", "Banks", "4Y", f"{price_of(0.8, 4) - 10}"],
        ["Zero", "Ash", "Banks", "4Y", "0"],
        ["Blank", "Elm", "Banks", "4Y", ""],
        ["Cash", "Custodian", "", "", ""],
        ["Tenfold", "Yew", "Energy", "1Y", "1004"],
        ["Hundredfold", "Fir", "Banks", "1Y", "9700"],
    ]
    write_fund(extra=bad)
    outputs = "--out market.toml --out-quotes quotes.csv --out-issuers issuers.csv"
    found = run(f"{FIT} --free profile --group sector {outputs} --json").json
    assert found["converged"] and found["regime"] == 1 and found["rmse_bp"] < 1
    assert [(row["id"], row["line"]) for row in found["set_aside"]] == [("Rich", 17), ("Typo", 18)]
    assert {row["line"] for row in found["skipped"]} == {19, 20, 21, 22, 23}
    assert "the profile is a guess: Ash, Elm." in found["warnings"][0]
    assert [row["group"] for row in found["groups"]] == ["", "Banks", "Energy", "All"]

    saved = rs.load_fit("market.toml")
    assert Path("market.toml").read_text("utf-8").startswith("format = 3")
    assert saved.model.names == (*LEVELS, "Ash", "Elm") and saved.regime == 1
    unheld = rs.price(saved.model, rs.ZeroBond([3.0, 10.0]), issuer="Birch")[:, 1]
    np.testing.assert_allclose(100 * unheld, price_of(2.5, np.array([3, 10])), rtol=3e-3)
    with Path("issuers.csv").open(encoding="utf-8-sig") as file:
        assert [row["issuer"] for row in csv.DictReader(file)][:2] == ["Oak, Inc.", "'=Élan"]
    assert Path("quotes.csv").read_text("utf-8-sig").count("\n") == 18

    write_fund()
    priced = run("price market.toml fund.csv --json").json["instruments"]
    fitted = [row["model_price"] for row in found["quotes"][:15]]
    np.testing.assert_allclose([row["price"] for row in priced], fitted, atol=1e-7)


def test_two_spellings_of_a_name_are_warned_of(run):
    write_fund(extra=[["Loud", "BIRCH", "Energy", "4Y", f"{price_of(2.5, 4)}"]])
    assert '"Birch", "BIRCH" differ only in case' in run(f"{FIT} --free profile").stderr


def test_the_next_day_goes_on_with_the_settings_and_names_what_changed(run):
    run(f"{FIT} --free profile --group sector --out market.toml")
    today = {name: level for name, level in LEVELS.items() if name != "Fir"}
    write_fund(today | {"Birch": 5.0, "Larch": 1.0})
    report = run(
        "calibrate fund.csv --previous market.toml --out market.toml --plot fit.png"
    ).stdout
    assert "Fit to 14 quotes of 5 issuers" in report and "in regime 1" in report
    assert "- New: Larch.\n- Gone: Fir." in report
    assert report.split("largest moves")[1].splitlines()[4].startswith("Birch")
    assert dict(rs.load_model("market.toml").groups)["sector"][-1] == "Banks"
    assert Path("fit.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--free profile --out market.csv", "ends in .toml"),
        ("--free profile --group rating", "--group"),
        ("--free profile --size 5", "no effect with --free profile"),
        ("--free profile --shared generator", "Leave out shared"),
        ("--free profile --bid-ask", "needs columns bid and ask"),
        ("--free hazard --group sector", "no effect without --free profile"),
        ("--free generator,hazard --out market.toml", "Pass --shared generator"),
        ("--free hazard --exact --out market.toml", "Use --exact-hazard"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(run, flags, message):
    assert message in run(f"{FIT} {flags}", status=2).stderr
    assert not Path("market.toml").exists()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "flags", ["--free none --exact-hazard", "--free generator,hazard --shared generator"]
)
def test_issuers_that_are_fitted_on_one_chain_are_written_as_a_market(run, flags):
    fits = run(f"{FIT} {flags} --out market.toml --json").json["fits"]
    assert rs.load_model("market.toml").names == tuple(LEVELS)
    priced = run("price market.toml fund.csv --json").json["instruments"]
    fitted = [row["model_price"] for fit in fits for row in fit["quotes"]]
    np.testing.assert_allclose([row["price"] for row in priced], fitted, atol=1e-5)


@pytest.mark.thorough
def test_a_table_of_swaps_is_repriced_at_each_issuers_own_recovery(run):
    Path("swaps.csv").write_text(
        "ticker,recovery,1Y,3Y,5Y,7Y,10Y\n"
        "OAK,40%,40bp,62bp,85bp,98bp,105bp\n"
        "ELM,25%,70bp,100bp,140bp,165bp,180bp\n"
        "YEW,40%,900bp,800bp,720bp,680bp,650bp\n"
        "FIR,40%,,,120bp,,\n"
    )
    line = "calibrate swaps.csv --by ticker --model chain.toml --quote cds_spread --date 2026-02-10"
    found = run(f"{line} --free profile --exact-hazard --out market.toml --json").json
    assert found["converged"] and found["error_percentiles_bp"]["100"] < 0.1
    np.testing.assert_allclose(rs.load_model("market.toml").loss[:, 0], [0.6, 0.75, 0.6, 0.6])
