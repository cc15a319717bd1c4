import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sweep_support import called_century

import rsjax as rs

BOOK = """id,maturity,coupon,call_date,call_price,margin,price
Bullet,10,6,,,,101
Called,10,9,8,101,,104
Floater,5,,,,150,
"""
FACTOR = rs.HullWhite(0.05, 0.01)


@pytest.fixture(autouse=True)
def model(write):
    write(BOOK, "bonds.csv")
    model = rs.Model([[-0.3, 0.3], [0.5, -0.5]], 0.04, [0.01, 0.06], 0.6)
    rs.save_model("model.toml", model, regime=1)
    return model


def bonds():
    called = rs.CallableBond(rs.CouponBond.regular(0.09, 10.0), [8.0, 8.5, 9.0, 9.5], 1.01)
    return rs.CouponBond.regular(0.06, 10.0), called, rs.FloatingBond.regular(0.015, 5.0)


@pytest.mark.thorough
def test_prices_come_with_the_librarys_measures(run, model):
    result = run("price model.toml bonds.csv --json --rate-volatility 100bp --mean-reversion 0.05")
    assert result.stderr == ""
    moving = model.replace(rate_factor=FACTOR)
    bullet, called, floater = result.json["instruments"]
    for row, bond in zip((bullet, called, floater), bonds(), strict=True):
        assert_allclose(row["price"], 100 * rs.price(moving, bond)[1])
    bond = bonds()[1]
    expected = {
        "yield_to_worst_percent": 100 * rs.yield_to_worst(bond, called["price"] / 100),
        "street_yield_to_worst_percent": 100 * rs.yield_to_worst(bond, called["price"] / 100, 2),
        "option_value": 100 * rs.option_value(moving, bond)[1],
        "effective_duration": rs.effective_duration(moving, bond)[1],
        "effective_convexity": rs.effective_convexity(moving, bond)[1],
        "oas_bp": 1e4 * rs.oas(moving, bond, 1.04, regime=1),
        "market_price": 104,
        "market_yield_to_worst_percent": 100 * rs.yield_to_worst(bond, 1.04, 2),
    }
    assert_allclose([called[key] for key in expected], list(expected.values()), rtol=1e-5)
    assert (
        bullet["option_value"] == 0 and bullet["yield_to_worst_percent"] == bullet["yield_percent"]
    )
    wider = model.replace(rate=0.04 + bullet["oas_bp"] / 1e4)
    assert_allclose(rs.price(wider, bonds()[0])[1], 1.01)
    coupon = np.expm1(0.01) + 0.015 / 4
    projected = rs.CouponBond.regular(4 * coupon, 5.0, 4)
    assert_allclose(
        floater["yield_percent"], 100 * rs.bond_yield(projected, floater["price"] / 100)
    )
    assert floater["oas_bp"] is None


@pytest.mark.thorough
def test_without_a_rate_volatility_a_warning_says_what_is_left_out(run, model):
    result = run("price model.toml bonds.csv")
    assert "leaves out moves of interest rates" in " ".join(result.stderr.split())
    assert f"{100 * rs.price(model, bonds()[1])[1]:.4f}" in result.stdout
    assert "100bp" in run("price model.toml bonds.csv --rate-volatility 80", status=2).stderr
    assert "Add that" in run("price model.toml bonds.csv --mean-reversion 0.1", status=2).stderr


def test_a_bad_market_price_costs_the_spread_alone(run, write):
    write("maturity,coupon,price\n10,6,soon\n", "bonds.csv")
    result = run("price model.toml bonds.csv --json")
    assert "not used for spreads" in result.stderr
    assert result.json["instruments"][0]["oas_bp"] is None


@pytest.mark.thorough
def test_risk_scenarios_and_paths(run, model, write):
    moving = model.replace(rate_factor=FACTOR)
    rs.save_model("model.toml", moving, regime=1)
    risk = run("risk model.toml bonds.csv --json").json["instruments"]
    write("rate_volatility\n0.00999\n0.01001\n", "vols.csv")
    run("price model.toml bonds.csv --scenarios vols.csv --out out.csv")
    with open("out.csv") as file:  # noqa: PTH123
        down, up = (float(row["Called"]) for row in csv.DictReader(file))
    assert_allclose(risk[1]["rate_vega"], 5 * (up - down) / 100, rtol=1e-4)
    assert risk[0]["rate_vega"] == 0
    assert run("simulate model.toml bonds.csv --paths 20 --steps 4 --horizon 9").stderr == ""


@pytest.mark.thorough
def test_an_issuers_file_of_callable_bonds_is_refitted(run, model, write):
    rows = [f"{years},{5 + years / 4},{years - 1.5}" for years in (3, 4, 5.5, 7, 8, 10, 12, 15)]
    write("\n".join(["maturity,coupon,call_date", *rows]), "bonds.csv")
    priced = run("price model.toml bonds.csv --rate-volatility 0.01 --json").json["instruments"]
    quoted = [f"{row},{found['price']}" for row, found in zip(rows, priced, strict=True)]
    write("\n".join(["maturity,coupon,call_date,price", *quoted]), "quotes.csv")
    rs.save_model(
        "start.toml", model.replace(generator=[[-1, 1], [0.2, -0.2]], hazard=[0.03, 0.04])
    )
    flags = "--rate-volatility 0.01 --free generator,hazard --starts 8 --out fit.toml --json"
    assert run(f"calibrate quotes.csv --model start.toml {flags}").json["rmse_bp"] < 0.01
    assert rs.load_model("fit.toml").rate_factor.volatility == 0.01


def test_a_gap_among_a_schedules_prices_is_warned_of(run, write):
    write("id,maturity,coupon\nA,2024-06-15,7\n", "plain.csv")
    write("id,call date,call price\nA,2019-06-15,#DIV/0!\nA,2020-06-15,101\n", "calls.csv")
    report = run("inspect plain.csv --schedule calls.csv --date 2016-11-30")
    assert "line 2 has no price" in " ".join(report.output.split())


@pytest.mark.thorough
def test_a_century_bond_is_refused_at_a_wild_volatility_and_priced_at_a_lower_one(run, write):
    write("maturity,coupon,frequency,call_date,call_style\n100,5,1,30,once\n", "century.csv")
    rs.save_model("wild.toml", rs.Model([[0.0]], rate=0.05), regime=0)
    write(Path("wild.toml").read_text() + "[rate_factor]\nspeed = 0\nvolatility = 1\n", "wild.toml")
    refusal = run("price wild.toml century.csv", status=2).stderr
    assert "Lower the rate factor's volatility" in refusal
    result = run("price wild.toml century.csv --json --rate-volatility 0.01")
    assert_allclose(result.json["instruments"][0]["price"], 100 * called_century(30), atol=2e-4)
