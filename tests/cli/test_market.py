"""A book of many issuers: each row in its issuer's own model, at its price or the market's."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.linalg import expm

import rsjax as rs
from rsjax.model.model import member

GENERATOR = np.array([[-0.2, 0.2], [0.5, -0.5]])
CHAIN = rs.Model(GENERATOR, rate=0.03, hazard=[0.01, 0.05], loss=0.6, names=["calm", "wild"])
NAMES = ["Élan, S.A.", "=Oak", "Elm"]
PROFILES = np.array([[1.0, 2.0], [3.0, 0.5], [0.4, 0.8]])
MARKET = rs.Portfolio(CHAIN, names=NAMES, profile=rs.Profile([3.0], PROFILES))
COUNT = 40
YEARS = np.linspace(1, 20, COUNT)
OWNERS = np.arange(COUNT) % 3
POSITIONS = 1e6 * (1 + np.arange(COUNT) % 7)
PRICES = 100 * np.exp(-0.045 * YEARS)
MIXED = """id,kind,issuer,maturity,coupon,call_date,margin,attach,detach,price,upfront,position
A,bond,Elm,10,6,,,,,101,,1e6
B,bond,=Oak,10,9,8,,,,104,,2e6
C,bond,Elm,5,,,150,,,99,,-1e6
D,cds,=Oak,5,1,,,,,,4,3e6
E,tranche,,5,1,,,0,30,,9,1e6
"""


@pytest.fixture(autouse=True)
def files(desk):
    rs.save_model("market.toml", MARKET, regime=0)
    rows = [
        [f"Z{n}", f"Zero {n}", NAMES[OWNERS[n]], "AB"[n % 2], YEARS[n], PRICES[n], POSITIONS[n]]
        for n in range(COUNT)
    ]
    with Path("fund.csv").open("w", newline="", encoding="utf-8") as file:
        headers = ["id", "Description", "Issuer", "Sector", "maturity", "price", "position"]
        csv.writer(file).writerows([headers, *rows])


def zeros(spreads=0 * YEARS):
    """Each zero-coupon bond in each regime, by SciPy."""
    prices = []
    for years, (early, late), spread in zip(YEARS, PROFILES[OWNERS], spreads, strict=True):
        first, second = (GENERATOR - np.diag(0.006 * x * np.array([1, 5])) for x in (early, late))
        on_chain = expm(first * min(years, 3)) @ expm(second * max(years - 3, 0))
        prices.append(on_chain.sum(axis=1) * np.exp(-(0.03 + spread) * years))
    return np.array(prices)


SPREADS = np.log(100 * zeros()[:, 0] / PRICES) / YEARS


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_bond_has_its_issuers_price_and_its_spreads_and_is_ranked(run):
    report = run("price market.toml fund.csv --group sector --json").json
    rows = report["instruments"]
    assert_allclose(column(rows, "prices"), 100 * zeros(), atol=1e-8)
    assert_allclose(column(rows, "oas_bp"), 1e4 * SPREADS, atol=1e-5)
    assert_allclose([column(rows, "z_spread_bp"), column(rows, "market_oas_bp")], 150)
    assert_allclose(column(rows, "market_duration"), YEARS, rtol=1e-5)
    assert column(rows, "cheapness_rank").argsort().tolist() == (-SPREADS).argsort().tolist()
    assert [(row["issuer"], row["description"]) for row in rows[:2]] == [
        ("Élan, S.A.", "Zero 0"),
        ("=Oak", "Zero 1"),
    ]
    assert_allclose(report["total"]["market_value"], POSITIONS @ PRICES / 100)
    assert_allclose(report["groups"][1]["values"], POSITIONS[1::2] @ zeros()[1::2])

    at_market = run("price market.toml fund.csv --at-market --json").json
    assert_allclose(column(at_market["instruments"], "prices"), 100 * zeros(SPREADS), atol=1e-8)
    printed = run("price market.toml fund.csv").stdout
    cheapest = printed.split("cheapest")[1].splitlines()[4]
    assert cheapest.split()[:3] == [f"Z{SPREADS.argmax()}", "Zero", str(SPREADS.argmax())]


def test_the_risk_at_market_adds_up_by_group_by_issuer_and_by_key_rate(run):
    line = "risk market.toml fund.csv --at-market --group Sector --key-rates 10Y,2,60M"
    outputs = "--out rows.csv --out-issuers issuers.csv --out-groups groups.csv"
    report = run(f"{line} {outputs} --json").json
    rows = report["instruments"]
    values = POSITIONS * PRICES / 100
    assert_allclose(column(rows, "value"), values)
    assert_allclose(column(rows, "dv01"), -1e-4 * YEARS * values)
    assert_allclose(column(rows, "jump_to_regime")[:, 1], POSITIONS * zeros(SPREADS)[:, 1] - values)
    assert report["key_times"] == [2, 5, 10]
    assert_allclose(column(rows, "key_rates").sum(axis=1), column(rows, "dv01"))
    for key in ("groups", "issuers"):
        assert {*report[key][0]} == {"name", *report["total"]}
        for name, total in report["total"].items():
            assert_allclose(column(report[key], name).sum(axis=0), total, atol=1e-4)
        assert_allclose(column(table(f"{key}.csv"), "value"), column(report[key], "value"))
    assert_allclose(
        column(report["issuers"], "jump_to_default"), -0.6 * np.bincount(OWNERS, values)
    )
    assert [row["name"] for row in table("issuers.csv")] == ["Élan, S.A.", "'=Oak", "Elm"]
    assert [row["issuer"] for row in table("rows.csv")][-3:] == ["Elm", "Élan, S.A.", ""]
    printed = run(line).stdout
    assert f"{values.sum():,.0f}" in printed
    assert len(printed.splitlines()) < 80


def test_a_curve_of_many_knots_is_printed_at_ten_tenors(run):
    curve = rs.Curve(np.linspace(0.1, 25, 23), np.zeros(23))
    rs.save_model("market.toml", MARKET.replace(model=CHAIN.replace(curve=curve)), regime=0)
    lines = run("risk market.toml fund.csv").stdout.split("Tenor")[1].split("\n\n")[0].splitlines()
    gains = [float(line.split()[1].replace(",", "")) for line in lines[2:]]
    assert len(gains) <= 10
    assert_allclose(sum(gains), -1e-4 * (YEARS * POSITIONS) @ zeros()[:, 0], atol=5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("risk market.toml fund.csv --key-rates 2Y,soon", "2Y,5Y,10Y"),
        ("risk market.toml fund.csv --out-groups groups.csv", "without --group"),
        ("price market.toml fund.csv --group desk", "--group"),
        ("price market.toml bonds.csv", "no column says whose"),
        ("price model.toml bonds.csv --out-issuers issuers.csv", "this model is of one"),
    ],
)
def test_bad_flags_are_refused(run, line, message):
    assert message in run(line, status=2).stderr


def test_risk_does_not_import_the_optimisers():
    program = "import sys, rsjax.cli.reports.risk.report; sys.exit('optax' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.thorough
@pytest.mark.parametrize("flags", ["", "--at-market"])
def test_every_kind_shares_a_book_and_has_the_figures_of_its_own_model(run, write, flags):
    market = MARKET.replace(model=CHAIN.replace(rate_factor=rs.HullWhite(0.03, 0.01)))
    rs.save_model("market.toml", market, regime=0)
    write(MIXED, "mixed.csv")
    for command in ("price", "risk"):
        report = run(f"{command} market.toml mixed.csv --json {flags}").json
        rows = {row["id"]: row for row in report["instruments"]}
        for number, name in ((1, "=Oak"), (2, "Elm")):
            rs.save_model("alone.toml", member(market.issuers, number), regime=0)
            line = f"{command} alone.toml mixed.csv --where issuer={name} --json {flags}"
            for alone in run(line).json["instruments"]:
                for key in alone.keys() - {"cheapness_rank", "loss"}:
                    if isinstance(alone[key], float | list):
                        # Second differences over a basis point keep fewer digits.
                        digits = 1e-5 if key == "effective_convexity" else 1e-10
                        size = digits * max(np.abs(alone[key]).max(), 1)
                        assert_allclose(rows[alone["id"]][key], alone[key], 0, size, err_msg=key)
        assert "Risk" in run(f"risk market.toml mixed.csv --out rows.csv {flags}").stdout
    if flags:
        assert_allclose(column(rows.values(), "value"), [101e4, 208e4, -99e4, 12e4, 9e4])
    tranche = rs.Tranche.regular(0, 0.3, 0.01, 5.0)
    up, down = (
        rs.price(
            market.replace(profile=rs.Profile([3.0], PROFILES + np.array([step, 0]))), tranche
        )[0]
        for step in (1e-5, -1e-5)
    )
    assert_allclose(rows["E"]["hazard_profile"][0], 1e6 * (up - down) / 2e-5, rtol=1e-6)
    assert_allclose(sum(report["total"]["issuer_cs01"]), report["total"]["cs01"])


@pytest.mark.thorough
def test_the_markets_oas_and_duration_are_quantlibs(run, write):
    write("issuer,maturity,coupon,call_date,price\nElm,10,6,3,96\n", "one.csv")
    [row] = run("price market.toml one.csv --rate-volatility 0.01 --json").json["instruments"]
    today = ql.Date(15, 1, 2026)
    ql.Settings.instance().evaluationDate = today
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    dates = ql.MakeSchedule(today, today + ql.Period("10Y"), ql.Period("6M"))
    calls = ql.CallabilitySchedule()
    for date in list(dates)[6:-1]:
        calls.append(ql.Callability(ql.BondPrice(100, ql.BondPrice.Clean), 0, date))
    bond = ql.CallableFixedRateBond(0, 100, dates, [0.06], days, ql.Unadjusted, 100, today, calls)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, days))
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 0.03, 0.01), 800))
    terms = (curve, days, ql.Continuous, ql.Annual)
    oas = bond.OAS(96.0, *terms, today)
    assert_allclose(row["market_oas_bp"], 1e4 * oas, atol=0.2)
    assert_allclose(row["market_duration"], bond.effectiveDuration(oas, *terms, 1e-3), rtol=3e-3)
    spread = ql.BondFunctions.zSpread(bond, ql.BondPrice(96.0, 1), curve.currentLink(), *terms[1:])
    assert_allclose(row["z_spread_bp"], 1e4 * spread, atol=1e-3)


@pytest.mark.thorough
def test_a_markets_issuers_default_apart_along_its_paths(run):
    report = run("simulate market.toml fund.csv --paths 3000 --steps 1 --horizon 2 --json").json
    assert_allclose(report["mean_value"][0], POSITIONS @ zeros()[:, 0])
    survival = [expm(2 * (GENERATOR - x * np.diag([0.01, 0.05])))[0].sum() for x in PROFILES[:, 0]]
    assert_allclose(report["defaulted"][-1], 1 - np.mean(survival), atol=0.01)
    run("simulate market.toml fund.csv --paths 3000 --steps 1 --out paths.csv --plot paths.png")
    assert {row["defaults"] for row in table("paths.csv")} >= {"0.0", "1.0", "2.0"}
