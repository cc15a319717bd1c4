"""Street yields to a call, at the model's price and at the table's."""

from pathlib import Path

import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import rsjax as rs

HEADER = "maturity,coupon,day_count,calendar,call_date,call_price,call_style"


def dirty_at(quoted, maturity, call="", day_count="30/360", calendar="US"):
    cells = (maturity, 9, day_count, calendar, call, call and 100, call and "once", quoted)
    table = dict(zip([*HEADER.split(","), "yield to worst"], ([x] for x in cells), strict=True))
    return rs.read_quotes(table, rs.ReadSettings(date="2027-06-08")).prices[0]


@pytest.mark.parametrize(
    ("maturity", "call", "paid", "days"),
    [
        ("2034-10-01", "2027-10-01", 1.045, 113),
        ("2034-10-01", "2027-08-16", 1 + 0.09 * 135 / 360, 68),
        ("2027-10-01", "2027-08-16", 1 + 0.09 * 135 / 360, 68),
    ],
)
def test_within_one_period_the_yield_to_a_call_is_simple_interest(maturity, call, paid, days):
    assert_allclose(dirty_at(5.0, maturity, call), paid / (1 + 0.05 * days / 360), rtol=1e-13)


@pytest.mark.parametrize("call", ["2027-10-01", "2028-04-01"])
@pytest.mark.parametrize("conventions", [("30/360", "US"), ("ACT/ACT", "TARGET")])
def test_a_bond_that_will_be_called_has_the_price_of_one_that_matures_then(call, conventions):
    called = dirty_at(5.0, "2034-10-01", call, *conventions)
    assert_allclose(called, dirty_at(5.0, call, "", *conventions), rtol=1e-13)


@pytest.mark.thorough
def test_price_shows_the_yield_to_worst_at_the_tables_price(run):
    Path("flat.toml").write_text("generator = [[0.0]]\nrate = 0.03")
    rows = (
        "2034-10-01,9,30/360,none,2030-10-01,100,once,107.5",
        "2034-10-01,9,30/360,none,2027-10-01,100,once,101.1",
        "2034-10-01,9,30/360,none,,,,96",
        "2034-10-01,9,30/360,none,,,,",
    )
    Path("held.csv").write_text("\n".join([f"{HEADER},price", *rows]))
    line = "price flat.toml held.csv --date 2027-06-08 --rate-volatility 0"
    found = run(f"{line} --json").json
    later, soon, bullet, unquoted = found["instruments"]

    def quantlibs(year, clean):
        count = ql.Thirty360(ql.Thirty360.BondBasis)
        dates = ql.MakeSchedule(ql.Date(1, 4, 2027), ql.Date(1, 10, year), ql.Period("6M"))
        bond = ql.FixedRateBond(0, 100, dates, [0.09], count)
        price = ql.BondPrice(clean, ql.BondPrice.Clean)
        return 100 * bond.bondYield(price, count, ql.Compounded, 2, ql.Date(8, 6, 2027), 1e-12)

    def simple(dirty):
        return 100 * (104.5 / dirty - 1) * 360 / 113

    key = "market_yield_to_worst_percent"
    assert_allclose([later[key], bullet[key]], [quantlibs(2030, 107.5), quantlibs(2034, 96)])
    assert_allclose(soon[key], simple(101.1 + 9 * 67 / 360))
    assert_allclose(soon["street_yield_to_worst_percent"], simple(soon["dirty_price"]))
    assert_allclose(later["market_price"], 107.5)
    assert unquoted[key] is None and unquoted["market_price"] is None
    assert "continuously compounded" in found["conventions"]["results"]["OAS"]
    assert f"{later[key]:.3f}" in run(line).stdout
