"""Default swaps as the market quotes and confirms them."""

import math
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def flat(desk):
    Path("flat.toml").write_text("generator = [[0.0]]\nrate = 0.0\nhazard = 0.03\nloss = 0.6")


def test_a_standard_swap_is_reported_with_its_end_accrued_premium_and_cash(run):
    Path("swaps.csv").write_text("kind,tenor,coupon,notional\ncds,3Y,500,2000000")
    line = "price flat.toml swaps.csv --standard-cds --date 2027-04-14"
    [swap] = run(f"{line} --json").json["instruments"]
    assert (swap["end_date"], swap["coupon_bp"]) == ("2030-06-20", 500)
    assert swap["maturity"] == pytest.approx(1163 / 365)
    assert swap["accrued"] == pytest.approx(5 * 24 / 360)  # From Monday 22 March through the 14th.
    upfront = (0.018 - 0.05 * 365 / 360) * -math.expm1(-0.03 * 1163 / 365) / 0.03
    assert swap["price"] == pytest.approx(100 * upfront, abs=0.005)
    assert swap["cash_amount"] == pytest.approx(2e4 * (swap["price"] - swap["accrued"]))
    assert "2030-06-20" in run(line).stdout


def test_each_issuers_column_is_fitted_at_the_files_recovery(run):
    Path("swaps.csv").write_text("CDS\nTenor,Oak,Elm,Recovery\n2Y,160,400,20%\n5Y,160,400,20%")
    result = run("calibrate swaps.csv --model flat.toml --free hazard --by issuer --json")
    assert "The loss is set to 0.8" in result.stderr
    for fit, name, hazard in zip(result.json["fits"], ("Oak", "Elm"), (0.02, 0.05), strict=True):
        assert (fit["group"], fit["loss"]) == (name, [0.8])
        assert fit["hazard"] == pytest.approx([hazard], rel=1e-6)
        assert (fit["quotes"][0]["end_date"], fit["quotes"][0]["cash_amount"]) == (None, None)
