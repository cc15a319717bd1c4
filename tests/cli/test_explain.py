"""`rsjax explain`, on dated instruments whose values have closed forms."""

import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
from support import compiling_nothing

import rsjax as rs

START, END = datetime.date(2026, 3, 13), datetime.date(2026, 3, 16)
EXPLAIN = "explain friday.toml monday.toml fund.csv"
PARTS = ("carry", "curve", "regime", "credit", "residual")
# The first pays a coupon over the weekend, and the second matures on the Monday.
FUND = """id,description,issuer,sector,maturity,coupon,frequency,position,price,close
A,Oak 6% 2028,Oak,Banks,2028-03-15,6,1,1000000,103,102.5
B,Elm 4% 2026,Élm,Energy,2026-03-16,4,1,2000000,100,
C,=Ash 5% 2027,=Ash,Energy,2027-09-01,5,1,-500000,99,98
"""
FLOWS = [
    {"2026-03-15": 0.06, "2027-03-15": 0.06, "2028-03-15": 1.06},
    {"2026-03-16": 1.04},
    {"2026-09-01": 0.05, "2027-09-01": 1.05},
]
POSITIONS = np.array([1e6, 2e6, -5e5])
CASH = POSITIONS * [0.06, 1.04, 0]


def save(path, date, rate, scales):
    chain = rs.Model([[0.0]], rate=rate, hazard=0.02, loss=0.5)
    market = rs.Portfolio(chain, scale=[*scales.values()], names=[*scales])
    rs.save_model(path, market, regime=0, date=date)


def values(day, rate, scales):
    def worth(flows, scale):
        days = np.array([(datetime.date.fromisoformat(date) - day).days for date in flows])
        return ((days > 0) * np.exp(-(rate + 0.01 * scale) * days / 365)) @ [*flows.values()]

    return POSITIONS * [*map(worth, FLOWS, scales)]


def column(report, name):
    return np.array([row[name] for row in report["instruments"]])


@pytest.fixture(autouse=True)
def files(desk):
    save("friday.toml", START, 0.03, {"Oak": 1, "Élm": 2, "=Ash": 3})
    save("monday.toml", END, 0.032, {"=Ash": 4, "Yew": 1, "Oak": 1, "Élm": 2})
    Path("fund.csv").write_text(FUND, encoding="utf-8")


def test_the_parts_are_the_closed_forms_and_add_up_in_every_table(run):
    result = run(f"{EXPLAIN} --group sector --json --out rows.csv --out-issuers issuers.csv")
    report = result.json
    start = values(START, 0.03, [1, 2, 3])
    later = [(0.03, [1, 2, 3]), (0.032, [1, 2, 3]), (0.032, [1, 2, 3]), *[(0.032, [1, 2, 4])] * 2]
    steps = np.diff([start, *(values(END, *day) + CASH for day in later)], axis=0)
    np.testing.assert_allclose([column(report, name) for name in PARTS], steps, atol=1e-4)
    np.testing.assert_allclose(column(report, "cash"), CASH)
    for name, total in report["total"].items():
        for key in ("instruments", "groups", "issuers"):
            assert sum(row[name] for row in report[key]) == pytest.approx(total)
    assert sum(report["total"][name] for name in PARTS) == pytest.approx(report["total"]["change"])
    assert "its prices are not used" in result.stderr
    with Path("rows.csv").open(encoding="utf-8") as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["description"], float(last["credit"])) == (
        "'=Ash 5% 2027",
        column(report, "credit")[2],
    )


def test_the_report_leads_from_the_first_value_to_the_second(run):
    report = run(f"{EXPLAIN} --group sector --plot parts.svg").stdout
    for amount in (values(START, 0.03, [1, 2, 3]), -CASH, values(END, 0.032, [1, 2, 4])):
        assert f"{amount.sum():,.0f}" in report
    assert "Oak 6% 2028" in report
    assert "Carry" in Path("parts.svg").read_text()


def market_values():
    accrued = np.array([[0.06 * 363, 0.04 * 362, 0.05 * 193], [0.06 * 1, 0, 0.05 * 196]]) / 365
    return POSITIONS * (accrued + np.array([[1.03, 1, 0.99], [1.025, 0, 0.98]]))


def test_with_both_days_prices_the_change_is_the_markets(run):
    report = run(f"{EXPLAIN} --end-price close --json").json
    start, end = market_values()
    np.testing.assert_allclose(column(report, "start_value"), start)
    np.testing.assert_allclose(column(report, "change"), end + CASH - start)
    np.testing.assert_allclose(sum(column(report, name) for name in PARTS), end + CASH - start)


def test_a_second_table_gives_prices_and_its_trades_are_named(run):
    Path("later.csv").write_text(
        "id,issuer,maturity,coupon,frequency,position,price\n"
        "D,Yew,2030-01-01,5,1,1000,100\n"
        "A,Oak,2028-03-15,6,1,400000,102.5\n"
    )
    result = run(f"{EXPLAIN} later.csv --json")
    assert result.json["trades"] == {"added": ["D"], "removed": ["C"], "resized": ["A"]}
    assert result.stderr.count("later.csv: 1 ") == 3
    assert column(result.json, "end_value")[0] == pytest.approx(market_values()[1, 0])
    assert column(result.json, "residual")[2] == pytest.approx(0, abs=1e-6)


def test_the_second_table_may_hold_only_prices(run):
    Path("later.csv").write_text("id,price\nC,98\nA,102.5\n")
    report = run(f"{EXPLAIN} later.csv --terms fund.csv --json").json
    np.testing.assert_allclose(column(report, "end_value"), market_values()[1])


def test_another_day_with_other_issuers_compiles_nothing(run):
    run(f"{EXPLAIN} --json")
    save("friday.toml", START, 0.031, {"Oak": 1, "Élm": 2, "=Ash": 3, "Fir": 1, "Yew": 2})
    with compiling_nothing():
        report = run(f"{EXPLAIN} --json").json
    np.testing.assert_allclose(column(report, "start_value"), values(START, 0.031, [1, 2, 3]))


@pytest.mark.thorough
def test_tranches_beside_single_names_end_at_the_second_days_prices(run):
    Path("fund.csv").write_text(
        "id,issuer,kind,maturity,coupon,attachment,detachment,position\n"
        "swap,Oak,cds,2030-12-20,0,,,1000000\n"
        "equity,,tranche,2030-12-20,0,0,30,1000000\n"
    )
    save("monday.toml", END, 0.032, {"=Ash": 4, "Oak": 2, "Élm": 2})
    report = run(f"{EXPLAIN} --json").json
    for day, name in (("friday", "start_value"), ("monday", "end_value")):
        priced = run(f"price {day}.toml fund.csv --json").json
        np.testing.assert_allclose(column(report, name), column(priced, "value"), rtol=1e-8)
    assert [row["name"] for row in report["issuers"]] == ["Oak"]


def test_a_tables_only_prices_may_be_the_second_days(run):
    result = run(f"{EXPLAIN} --end-price price --json")
    assert "the book starts at the model's" in result.stderr
    np.testing.assert_allclose(column(result.json, "start_value"), values(START, 0.03, [1, 2, 3]))
    assert column(result.json, "end_value")[0] == pytest.approx(1e6 * (1.03 + 0.06 / 365))


def test_a_table_that_is_dated_the_second_day_has_that_days_prices(run):
    header, *rows = FUND.splitlines()
    lines = [f"date,{header}", *(f"{END},{row}" for row in rows)]
    Path("dated.csv").write_text("\n".join(lines), encoding="utf-8")
    dated = "explain friday.toml monday.toml dated.csv"
    end = column(run(f"{dated} --json").json, "end_value")
    assert end[0] == pytest.approx(1e6 * (1.03 + 0.06 / 365))
    assert "Give the first day's table before it" in run(f"{dated} fund.csv", status=2).stderr


@pytest.mark.parametrize("newly_fitted", [{}, {"=Ash": 9}])
def test_an_issuer_that_was_set_aside_is_named_and_a_proxy_follows_its_peers(run, newly_fitted):
    save("friday.toml", START, 0.03, {"Oak": 1, "Élm": 2})
    save("monday.toml", END, 0.03, newly_fitted | {"Élm": 5})
    assert "--proxy" in run(EXPLAIN, status=2).stderr
    result = run(f"{EXPLAIN} --proxy sector --json")
    assert "market lacks 'Oak'. Such an issuer's credit is taken as unchanged" in result.stderr
    credit = values(END, 0.03, [1, 5, 5]) - values(END, 0.03, [1, 2, 2])
    np.testing.assert_allclose(column(result.json, "credit"), credit, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "table",
    [
        "id,maturity,coupon,ex_dividend,price\nX,2030-03-20,6,5,{price}",
        "id,maturity,coupon,settlement_days,price\nX,2030-03-17,6,1,{price}",
        "id,maturity,coupon,sinking_schedule,price\nX,2030-03-15,6,2026-03-15@40,{price}",
        "id,maturity,coupon,call_date,call_price,price\nX,2030-03-15,1,2027-03-15,100,{price}",
        "id,kind,maturity,coupon,upfront\nX,cds,2030-12-20,1,{upfront}",
    ],
    ids=["ex-dividend", "settled later", "sinking", "callable", "swap"],
)
def test_prices_that_are_the_models_on_both_days_leave_no_residual(run, table):
    for path, date, rate in (("friday", START, 0.03), ("monday", END, 0.032)):
        model = rs.Model([[0.0]], rate=rate, hazard=0.02, loss=0.6)
        rs.save_model(f"{path}.toml", model, date=date)
        Path(f"{path}.csv").write_text(table.format(price=100, upfront=1))
        [row] = run(f"price {path}.toml {path}.csv --json").json["instruments"]
        Path(f"{path}.csv").write_text(table.format(price=row["price"], upfront=row["price"]))
    total = run("explain friday.toml monday.toml friday.csv monday.csv --json").json["total"]
    # Friday's and Monday's trades settle one day apart, so the residual takes back two days' carry.
    expected = -total["end_value"] * np.expm1(0.044 * 2 / 365) if "settlement" in table else 0
    if "cds" in table:
        # Three days' premium counts at its face value, though it is paid four days later. At a
        # default before then, Friday's swap owes 6 × 5/7 days on average, and Monday's 3 × 1/2.
        day = 0.01 / 360
        expected = 3 * day * np.expm1(-0.032 * 4 / 365)
        expected -= 0.02 * 4 / 365 * (3 - (6 * 5 / 7 - 3 / 2)) * day
    assert total["residual"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("explain monday.toml friday.toml fund.csv", "Give the earlier day first"),
        ("explain friday.toml undated.toml fund.csv", "Pass --end-date DATE"),
        ("explain friday.toml one.toml fund.csv", "Give two of a kind"),
        (f"{EXPLAIN} --end-date soon", "--end-date is"),
        (f"{EXPLAIN} --end-regime 3", "--end-regime is"),
        (f"{EXPLAIN} --end-price last", '"last"'),
        (f"{EXPLAIN} bonds.csv", "none of the first day's instruments"),
    ],
)
def test_days_that_cannot_be_compared_are_refused(run, line, message):
    save("undated.toml", None, 0.03, {"Oak": 1})
    rs.save_model("one.toml", rs.Model([[0.0]]), date=END)
    assert message in run(line, status=2).stderr
