from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pool_support import GENERATOR, HAZARD, RATE, SHOCK, Chain
from scipy.linalg import expm
from scipy.stats import binom

import rsjax as rs

MODEL = rs.Model(GENERATOR, RATE, HAZARD, 0.6)
TRANCHES = """maturity,Attach (%),Detach (%),coupon (bp),notional
3Y,0,10,300,5
3Y,10,25,300,-2
"""


@pytest.fixture(autouse=True)
def files(desk, write):
    rs.save_model("pool.toml", rs.Portfolio(MODEL, size=4, shock=SHOCK), regime=0)
    rs.save_model("flat.toml", rs.Model([[0.0]], hazard=0.02, loss=0.6))
    write(TRANCHES, "book.csv")


@pytest.mark.parametrize(
    ("table", "flags"),
    [(TRANCHES, ""), ("Tranche,Coupon,3Y,4Y,5Y\n0-10%,3,9,,\n10-25%,3,1,,\n", "--quote upfront")],
)
def test_tranches_from_files_are_the_full_chains(run, write, table, flags):
    write(table, "book.csv")
    rows = run(f"price pool.toml book.csv --json {flags}").json["instruments"]
    rows = [row for row in rows if row["maturity"] == 3]
    chain = Chain([HAZARD] * 4, 0.6, shock=SHOCK)
    expected = [chain.tranche(0, 0.1), chain.tranche(0.1, 0.25)]
    assert_allclose([row["prices"] for row in rows], 100 * np.array(expected))
    assert [row["id"] for row in rows] == ["3Y 0-10%", "3Y 10-25%"]


@pytest.mark.thorough
def test_risk_names_each_issuer(run, write):
    write("Obligor;Scale\n=A;0,5\nB;2\nC;1\n", "names.csv")
    total = run("risk pool.toml book.csv --issuers names.csv --json").json["total"]
    assert_allclose(sum(total["issuer_cs01"]), total["cs01"])
    assert "=A" in run("risk pool.toml book.csv --issuers names.csv --out risk.csv").stdout


def test_default_probabilities_are_matched_and_the_tail_is_binomial(run, write):
    rows = "".join(f"N{n},2,25%,5\n" for n in range(8))
    write(f"Borrower,EAD (USD mm),Recovery,PD (%)\n{rows}", "loans.csv")
    found = run("portfolio flat.toml loans.csv --level 99% --plot loss.png --json").json
    assert_allclose(found["expected_loss"], 8 * 1.5e6 * 0.05)
    assert_allclose(found["tail"][0]["value_at_risk"], 1.5e6 * binom.ppf(0.99, 8, 0.05))
    assert found["conventions"]["issuers"]["notionals"] == "times 1,000,000"
    assert Path("loss.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,spread,pd\nA,100,0.01\n", "both say how risky"),
        ("name,notional\nA,1\nB,\n", "line 3"),
        ("name,notional\nA,-1\n", "no short positions"),
        ("name,pd\nA,1.5\n", "--units"),
        ("name,hazard_0\nA,0.01\n", "some regimes only"),
        ("name,recovery\nA,face\n", "not a rate"),
    ],
)
def test_a_bad_table_of_issuers_is_refused(run, write, table, message):
    write(table, "names.csv")
    assert message in run("portfolio pool.toml names.csv", status=2).stderr


def test_what_needs_a_pool_or_cannot_have_one_says_so(run, write):
    write("kind,maturity,coupon\ntranche,5Y,1\n", "bare.csv")
    for line, message in (
        ("price flat.toml book.csv", "--size N"),
        ("price pool.toml bare.csv", "needs attachment"),
        ("portfolio flat.toml", "holds no pool"),
        ("risk pool.toml book.csv --quotes book.csv", "one issuer"),
    ):
        assert message in run(line, status=2).stderr


def test_a_pool_is_saved_whole():
    terms = {"scale": [1.0, 2.0], "loss": [0.3, 0.5], "notional": [5.0, 6.0], "names": ["a", "é"]}
    pool = rs.Portfolio(MODEL, **terms, shock=SHOCK, lost=1.0)
    rs.save_model("saved.toml", pool)
    loaded = rs.load_model("saved.toml")
    assert loaded.names == ("a", "é")
    for name in ("scale", "loss", "notional", "shock", "lost"):
        assert_allclose(getattr(loaded, name), getattr(pool, name), rtol=0)


@pytest.mark.thorough
@pytest.mark.hot
@pytest.mark.parametrize("date", ["2007-01-31", "2008-01-31"])
def test_one_model_with_shocks_fits_the_itraxx_index_and_its_tranches(run, market_data, date):
    quotes = market_data / "tranches/itraxx_europe_5y.csv"
    fit = run(f"calibrate --size 125 --date {date} --out fit.toml --json", quotes).json
    assert fit["rmse_bp"] < 0.5
    rows = run(f"price fit.toml --date {date} --json", quotes).json["instruments"]
    assert_allclose(
        [row["price"] for row in rows], [q["model_price"] for q in fit["quotes"]], atol=1e-6
    )


@pytest.mark.parametrize(("last", "count"), [("Total,3", 2), ("Total,5", 3)])
def test_a_total_is_not_an_issuer_unless_it_is_one(run, write, last, count):
    write(f"name,notional\nA,1\nB,2\n{last}\n", "names.csv")
    assert len(run("portfolio flat.toml names.csv --json").json["issuers"]) == count


@pytest.mark.thorough
def test_risk_takes_issuers_with_hazards_and_losses_of_their_own(run, write):
    write("name,hazard_0,hazard_1,recovery\nA,0.01,0.2,0.4\nB,0.03,0.1,0.25\n", "names.csv")
    total = run("risk pool.toml book.csv --issuers names.csv --json").json["total"]
    run("risk pool.toml book.csv --issuers names.csv --out risk.csv")

    def value(shift):
        hazards = np.array([[0.01, 0.2], [0.03, 0.1]]) + np.array([0, shift])
        chain = Chain(hazards, [[0.6], [0.75]], shock=SHOCK)
        return 5 * chain.tranche(0, 0.1)[0] - 2 * chain.tranche(0.1, 0.25)[0]

    assert_allclose(total["value"], value(0))
    assert_allclose(total["hazard"][1], (value(1e-5) - value(-1e-5)) / 2e-5, rtol=1e-6)


def test_a_borrowers_loans_default_together(run, write):
    loans = "L1,A,1,20,5\nL2,B,4,50,5\nL3,a,3,60,5\n"
    write(f"Loan ID,Borrower,Outstanding balance EUR,LGD (%),PD (%)\n{loans}", "loans.csv")
    rows = run("inspect loans.csv --as issuers --json").json["rows"]
    assert [(row["id"], row["notional"]) for row in rows] == [("A", 4), ("B", 4)]
    tail = run("portfolio flat.toml loans.csv --level 95% --json").json["tail"][0]
    assert_allclose(tail["value_at_risk"], 2)
    write("name,pd\nA,0.01\nA,0.02\n", "loans.csv")
    assert "default apart" in run("portfolio flat.toml loans.csv").stderr


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        ("Tranche,Term,Coupon\n0-2.5%,3Y,1\n2.5% – 10%,3Y,1\nIndex,3Y,1\n", ""),
        (
            "Att;Term;Cpn\nEquity (0-2,5);3Y;1\n2,5 to 10;3Y;1\n0/100;3Y;1",
            "--column attachment=Att",
        ),
    ],
)
def test_one_column_may_give_both_points(run, write, table, flags):
    write(table, "book.csv")
    rows = run(f"inspect book.csv {flags} --json").json["rows"]
    assert [row["id"] for row in rows] == ["3Y 0-2.5%", "3Y 2.5-10%", "3Y 0-100%"]
    write(table.replace("10", "ten", 1), "book.csv")
    assert "line 3" in run(f"price pool.toml book.csv {flags}", status=2).stderr


@pytest.mark.thorough
def test_a_fit_after_defaults_reports_the_cash_on_what_is_outstanding(run, write):
    rs.save_model("pool.toml", rs.Portfolio(MODEL, size=4, lost=0.6, recovered=0.4), regime=0)
    header = "tranche,maturity,coupon (bp),upfront (%),notional"
    write(f"{header}\n10-30%,2030-06-20,300,8,1000\n", "quotes.csv")
    flags = "--model pool.toml --date 2027-04-14 --free hazard --regime 0 --starts 1"
    found = run(f"calibrate quotes.csv {flags} --json").json
    [row] = found["quotes"]
    accrued = 3 * 24 / 360
    assert_allclose([row["factor"], row["quoted_upfront"]], [0.9, 8])
    assert_allclose(row["cash_amount"], 10 * 0.9 * (8 - accrued))
    assert "per 100 outstanding" in found["conventions"]["fit"]["tranches"]


def test_after_defaults_the_premium_accrues_on_what_is_outstanding(run, write):
    rs.save_model("pool.toml", rs.Portfolio(MODEL, size=4, lost=0.6, recovered=0.4), regime=0)
    rows = "".join(f"{name},2030-06-20,300,1000\n" for name in ("0-10%", "10-30%", "index"))
    write(f"tranche,maturity,coupon (bp),notional\n{rows}", "book.csv")
    line = "price pool.toml book.csv --date 2027-04-14"
    found = run(f"{line} --json").json
    for row, left in zip(found["instruments"], (0, 0.9, 0.8), strict=True):
        accrued = left * 3 * 24 / 360  # From Monday 22 March through the 14th.
        assert_allclose([row["factor"], row["accrued"]], [left, accrued])
        assert_allclose(row["cash_amount"], 10 * (row["price"] - accrued), atol=1e-12)
        assert row["quoted_upfront"] == (pytest.approx(row["price"] / left) if left else None)
    assert str(found["instruments"][0]["price"]) == "0.0"  # Wiped out, and not -0.0.
    assert "as of today" in found["conventions"]["results"]["upfronts and cash amounts"]
    assert "0.9000" in run(line).stdout
    write(f"tranche,maturity,coupon (bp),current face\n{rows}", "book.csv")
    assert "Give the original notional" in run(line, status=2).stderr


FUND = """id,issuer,sector,kind,maturity,coupon,position,price
a,"Société, A",Banks,bond,5Y,4,1000000,99
b,=B,Energy,bond,8Y,6,2000000,97
c,"Société, A",Banks,bond,2Y,3,-500000,98.5
d,C,Energy,bond,3Y,5,700000,
"""
LOSS = "portfolio market.toml --book fund.csv"


@pytest.fixture
def fund(write):
    names = ["Société, A", "=B", "C", "Not held"]
    rs.save_model("market.toml", rs.Portfolio(MODEL, scale=[0.5, 2, 1, 3], names=names), regime=0)
    write(FUND, "fund.csv")


def test_a_books_losses_are_its_jumps_and_its_tables_add_up(run, fund):
    files = "--out issuers.csv --out-groups groups.csv --out-instruments rows.csv --plot loss.png"
    found = run(f"{LOSS} --group sector --level 99% {files} --json").json
    rows = run("price market.toml fund.csv --json").json["instruments"]
    values = np.array([row["position"] * np.add(row["prices"], row["accrued"]) for row in rows])
    values /= 100
    assert_allclose(found["value"], values[:, 0].sum())
    by_regime = [row["regime_loss"] for row in found["regimes"]]
    assert_allclose(by_regime, (values[:, :1] - values).sum(axis=0), atol=1e-6)
    assert_allclose([row["probability"] for row in found["regimes"]], expm(GENERATOR)[0])
    for one_default in 0.6 * values[1, 0], 0.6 * values[[0, 2], 0].sum():
        assert abs(np.array(found["distribution"]["losses"]) - one_default).min() < 1e-6
    totals = {"contribution": found["tail"][0]["expected_shortfall"]}
    totals |= {key: found[key] for key in ("expected_loss", "value")}
    for name, label in (("issuers", "=B"), ("groups", "Energy"), ("instruments", "Société, A")):
        assert label in Path("rows.csv" if name == "instruments" else f"{name}.csv").read_text()
        for key, total in totals.items():
            assert_allclose(sum(row[key] for row in found[name]), total)
        for row in found[name]:
            causes = row["regime_contribution"] + row["default_contribution"]
            assert_allclose(causes, row["contribution"])
    assert [row["id"] for row in found["issuers"]] == ["Société, A", "=B", "C"]
    assert Path("loss.png").stat().st_size > 5000
    report = run(f"{LOSS} --group sector").stdout
    assert "Energy" in report and "risk-neutral" in report and len(report.splitlines()) < 60


@pytest.mark.thorough
def test_at_market_with_swaps_the_losses_are_the_jumps_of_the_risk_report(run, write, fund):
    write(f"{FUND}e,=B,Energy,cds,5Y,1,1500000,\n", "fund.csv")
    rs.save_model("history.toml", rs.Model(GENERATOR / 2))
    found = run(f"{LOSS} --at-market --historical history.toml --hazard-ratio 0.5,0 --json").json
    risk = run("risk market.toml fund.csv --at-market --json").json
    assert_allclose(found["value"], risk["total"]["value"])
    by_regime = [-row["regime_loss"] for row in found["regimes"]]
    assert_allclose(by_regime, risk["total"]["jump_to_regime"], atol=1e-6)
    assert_allclose([row["probability"] for row in found["regimes"]], expm(GENERATOR / 2)[0])
    hedged = -sum(row["jump_to_default"] for row in risk["instruments"] if row["issuer"] == "=B")
    losses, chances = map(np.array, found["distribution"].values())
    rates = GENERATOR / 2 - np.diag([0.5 * HAZARD[0], 0]) * np.array([1.5, 3.5])[:, None, None]
    others_survive, all_survive = expm(rates)[:, 0, 0]
    assert_allclose(chances[abs(losses - hedged) < 1e-6], others_survive - all_survive, 1e-6)


def test_a_book_whose_loss_cannot_be_found_says_what_to_do(run, fund):
    for line, message in (
        ("portfolio pool.toml --book book.csv", "Take out the tranches"),
        ("portfolio flat.toml --book fund.csv", "calibrate --by issuer"),
        (f"{LOSS} --hazard-ratio 1,2,3", "each of the 2 regimes"),
        (f"{LOSS} --hazard-ratio -1", "--hazard-ratio"),
        (f"{LOSS} --out-groups groups.csv", "--group"),
        (f"{LOSS} --out fund.csv", "fund.csv"),
        ("portfolio pool.toml --at-market", "--book"),
    ):
        assert message in run(line, status=2).stderr


@pytest.mark.thorough
def test_size_gives_each_issuer_the_models_hazards(run, fund):
    found = run("portfolio flat.toml --book fund.csv --size 3 --json").json
    assert_allclose(found["expected_loss"], 0.6 * found["value"] * -np.expm1(-0.02))
    assert [row["id"] for row in found["issuers"]] == ["Société, A", "=B", "C"]
