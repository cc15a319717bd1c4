"""`rsjax ecl`, against schedules run one payment at a time on SciPy's joint chain."""

import csv
from pathlib import Path

import cycle_support as support
import jax
import numpy as np
import pytest
from scipy.linalg import expm

import rsjax as rs
from rsjax.workflows import allowance

TODAY = np.array([0.7, 0.3])
LOSS = np.array([0.3, 0.5])
TAPE = """\
id,balance,rate (%),remaining_months,rating,original_rating,dpd,repayment,status,desk
=1+1,1000,5,30,A,A,0,annuity,Current,Café
b,2000,7,17.5,B,B,30,linear,Current,"Oak, Inc."
c,3000,9,40.5,B,B,31,bullet,Current,Café
d,4000,4,24.5,C,A,0,annuity,Current,Café
e,5000,,,C,B,91,annuity,Current,Café
f,0,6,12,A,A,0,annuity,Fully Paid,Café
g,700,6,12,C,C,200,annuity,Charged Off,Café
"""
LIVE = [
    (0, 1000, 0.05, 30 / 12, "annuity"),
    (1, 2000, 0.07, 17.5 / 12, "linear"),
    (1, 3000, 0.09, 40.5 / 12, "bullet"),
    (2, 4000, 0.04, 24.5 / 12, "annuity"),
]
COMMAND = "ecl cycle.toml tape.csv --loss 30%,50% --prepayment 10%"


@pytest.fixture(autouse=True)
def files(desk):
    rs.save_model("cycle.toml", support.cycle(), regime=TODAY)
    Path("tape.csv").write_text(TAPE, encoding="utf-8")


def losses(loss=LOSS, today=TODAY, cpr=0.1, stressed=False):
    """Each open loan's twelve-month and lifetime losses."""
    live = [support.credit_loss(*x, 12, loss, today, cpr=cpr, stressed=stressed) for x in LIVE]
    return np.array([*live, [5000 * loss @ today] * 2])


def expected(**changes):
    both = losses(**changes)
    return both[:2, 0].sum() + both[2:, 1].sum()


def read(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_the_allowance_takes_each_loans_loss_by_its_stage(run):
    found = run(f"{COMMAND} --group desk --out rows.csv --out-groups groups.csv --json").json
    rows = read("rows.csv")
    assert [row["stage"] for row in rows] == list("11223")
    assert (rows[0]["id"], rows[1]["group"]) == ("'=1+1", "Oak, Inc.")
    both = [[float(row[key]) for key in ("twelve_month", "lifetime")] for row in rows]
    np.testing.assert_allclose(both, losses(), rtol=1e-9)
    total = [found["total"][key] for key in ("twelve_month", "lifetime", "allowance")]
    np.testing.assert_allclose(total, [*losses().sum(axis=0), expected()], rtol=1e-9)
    assert {row["name"]: row["balance"] for row in found["ratings"]} == {
        "A": 1000,
        "B": 5000,
        "C": 9000,
    }
    assert {row["name"]: row["loans"] for row in read("groups.csv")} == {
        "Café": "4",
        "Oak, Inc.": "1",
    }
    assert [tuple(row.values()) for row in found["left_out"]] == [
        ("repaid", 1, 0),
        ("written off", 1, 700),
    ]
    by_regime = [expected(today=today) for today in np.eye(2)]
    np.testing.assert_allclose(found["allowance_by_regime"], by_regime, rtol=1e-9)


def test_the_derivatives_are_those_of_scipy(run, monkeypatch):
    slopes = run(f"{COMMAND} --json").json["derivatives"]
    step = 1e-5

    def moved(economy, generators):
        def generator(rates):
            return rates - np.eye(rates.shape[-1]) * rates.sum(axis=-1, keepdims=True)

        chain = support.joint(generator(economy), generator(generators), stops=True)
        monkeypatch.setattr(
            support, "defaults_by", lambda t, *_: expm(t * chain).reshape(2, 4, 2, 4)[:, :3, :, 3]
        )
        return expected()

    def slope(function):
        return pytest.approx((function(step) - function(-step)) / (2 * step), rel=1e-6)

    assert slopes["loss"] == slope(lambda h: expected(loss=LOSS + h))
    assert slopes["prepayment"] == slope(lambda h: expected(cpr=0.1 + h))
    economy, generators = support.ECONOMY, support.GENERATORS
    to_recession = np.array([[0, 1], [0, 0]])
    assert slopes["switching"][0][1] == slope(
        lambda h: moved(economy * (1 + h * to_recession), generators)
    )
    start, end = np.indices((4, 4))
    moves = {"default": end == 3, "downgrade": (start < end) & (end < 3), "upgrade": end < start}
    for name, mask in moves.items():
        chosen = np.array([0 * mask, mask])
        assert slopes[name][1] == slope(
            lambda h, m=chosen: moved(economy, generators * (1 + h * m))
        )


def test_lifetime_gives_every_loan_its_lifetime_loss(run):
    report = run(f"{COMMAND} --lifetime --regime recession").stdout
    total = losses(today=np.array([0.0, 1.0]))[:, 1].sum()
    assert f"Allowance under CECL: {total:,.2f}" in report
    assert "Loans left out: 1 repaid, 1 written off." in report


def test_a_rise_in_risk_is_judged_on_lifetime_default_probabilities(run):
    risks = TODAY @ support.defaults_by(24.5 / 12, False).sum(axis=-1)
    for factor, in_stage_2 in ((0.999, 2), (1.001, 1)):
        found = run(f"{COMMAND} --json --rise {factor * risks[2] / risks[0]}").json
        assert found["stages"][1]["loans"] == in_stage_2


def test_blocks_add_up_to_the_whole(run, monkeypatch):
    monkeypatch.setattr("rsjax.io.loans.tape.CELLS_AT_ONCE", 20)
    found = run(f"{COMMAND} --json --where id!=c,d --out rows.csv").json
    assert found["total"]["lifetime"] == pytest.approx(losses()[[0, 1, 4], 1].sum(), rel=1e-9)
    assert [row["line"] for row in read("rows.csv")] == ["2", "3", "6"]


@pytest.mark.thorough
def test_blocks_that_share_a_table_or_not_have_the_derivatives_of_the_whole(run, monkeypatch):
    own = ["", "", "0.2", "0.9", "", "0.4", "0.6"]
    rows = (f"{100 * (n + 1)},5,{n + 1.3},{'ABC'[n % 3]},{lgd}\n" for n, lgd in enumerate(own))
    Path("tape.csv").write_text("balance,rate (%),maturity,rating,lgd\n" + "".join(rows))
    whole = run(f"{COMMAND} --json").json
    monkeypatch.setattr("rsjax.io.loans.tape.CELLS_AT_ONCE", 10)  # Two rows a block.
    parts = run(f"{COMMAND} --json").json
    assert parts["total"] == pytest.approx(whole["total"], rel=1e-10)
    for name, slopes in whole["derivatives"].items():
        np.testing.assert_allclose(parts["derivatives"][name], slopes, rtol=1e-9)


def test_a_late_fault_leaves_the_earlier_output(run, monkeypatch):
    monkeypatch.setattr("rsjax.io.loans.tape.CELLS_AT_ONCE", 20)
    Path("tape.csv").write_text(TAPE + "h,many,6,12,C,C,0,annuity,Current,X\n", encoding="utf-8")
    Path("rows.csv").write_text("earlier")
    assert "line 9" in run(f"{COMMAND} --out rows.csv", status=2).stderr
    assert Path("rows.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--loss 45%"),
        ("--loss 45", "45%"),
        ("--loss 0.1,0.2,0.3", "2 regimes"),
        ("--loss 0.4 --grades A=Z", "A, B, C or default"),
        ("--loss 0.4 --column coupon=dpd", "--column"),
        ("--loss 0.4 --out tape.csv", "also uses it"),
        ("--loss 0.4 --where id=z", "no open loans"),
    ],
)
def test_bad_flags_are_refused(run, flags, message):
    assert message in run(f"ecl cycle.toml tape.csv {flags}", status=2).stderr


@pytest.mark.thorough
def test_a_stress_test_has_its_allowance(run):
    rs.save_model("cycle.toml", support.cycle(stressed=True), regime=TODAY)
    found = run(f"{COMMAND} --json").json
    assert found["total"]["allowance"] == pytest.approx(expected(stressed=True), rel=1e-9)


@pytest.mark.thorough
def test_a_fast_cycle_with_own_losses_and_frequencies_matches_plain_arithmetic(run):
    hazard = -np.log(1 - 0.005)
    economy = [[-9.0, 9.0], [12.0, -12.0]]
    rs.save_model("cycle.toml", rs.Migration(economy, [[[-hazard, hazard], [0, 0]]] * 2, ["A"]))
    Path("tape.csv").write_text(
        "balance,rate,maturity,rating,lgd,frequency\n1e6,0,5,A,25%,annual\n1e6,0,2.1,A,,quarterly\n"
    )
    total = run("ecl cycle.toml tape.csv --loss 0.5 --repayment bullet --json").json["total"]
    assert total["allowance"] == pytest.approx(1250 + 2500, rel=1e-9)
    lifetime = 25e4 * (1 - 0.995**5) + 5e5 * (1 - 0.995**2.1)
    assert total["lifetime"] == pytest.approx(lifetime, rel=1e-9)


def test_tomorrows_tape_has_the_same_shapes(run, monkeypatch):

    calls = []
    solve = allowance._compiled_slopes

    def recorded(*arguments):
        calls.append((jax.tree.structure(arguments), [*map(np.shape, jax.tree.leaves(arguments))]))
        return solve(*arguments)

    monkeypatch.setattr(allowance, "_compiled_slopes", recorded)
    run(COMMAND)
    Path("tape.csv").write_text(TAPE + "h,900,6,84,C,C,0,annuity,Current,X\n", encoding="utf-8")
    run(COMMAND)
    assert calls[0] == calls[1]


@pytest.mark.thorough
def test_a_real_tape(run, market_data):
    path = market_data / "loans" / "lendingclub_2018q1_tape.csv"
    command = "ecl cycle.toml --loss 0.9 --out rows.csv --json"
    assert "--grades" in run(command, path, status=2).stderr
    command += " --grades A=A,B=A,C=B,D=B,E=C,F=C,G=C"
    inferred = run(command, path)
    assert "inferred from the instalments" in inferred.stderr
    dated = run(f"{command} --date 2018-06-01", path)
    assert "quite another term" not in dated.stderr
    assert [row["loans"] for row in dated.json["left_out"]] == [447, 7, 1]
    assert [row["loans"] for row in dated.json["stages"]] == [9479, 66]
    assert inferred.json["total"] == pytest.approx(dated.json["total"], rel=0.03)

    loans = read(path)
    for row in read("rows.csv")[::200]:
        loan = loans[int(row["line"]) - 2]
        months = float(loan["term"]) - {"Jan": 5, "Feb": 4, "Mar": 3}[loan["issue_month"][:3]]
        terms = (float(loan["balance"]), float(loan["interest_rate"]) / 100, months / 12)
        rating = min("ABCDEFG".index(loan["grade"]) // 2, 2)
        both = support.credit_loss(
            rating, *terms, "annuity", 12, np.full(2, 0.9), TODAY, cpr=0, stressed=False
        )
        assert [float(row["twelve_month"]), float(row["lifetime"])] == pytest.approx(both, rel=1e-9)
    assert "quite another term" in run(f"{command} --date 2019-12-01", path).stderr
