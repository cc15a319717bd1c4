"""`rsjax portfolio --book --cycle`, against values made by hand."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import rsjax as rs

FUND = Path(__file__).parents[2] / "examples" / "fund"
MOVES = [[-0.11, 0.1, 0.008, 0.002], [0.05, -0.16, 0.1, 0.01], [0, 0.1, -0.15, 0.05], [0, 0, 0, 0]]
LINE = "portfolio flat.toml --book rated.csv --cycle cycle.toml"
RATE, LOSS = 0.03, 0.6


@pytest.fixture(autouse=True)
def files(desk):
    rs.save_model("flat.toml", rs.Model([[0.0]], rate=RATE, hazard=0.02, loss=LOSS))
    rs.save_model("cycle.toml", rs.Migration([[0.0]], [MOVES], ["A", "BBB", "BB"]))
    write("Oak,Baa1,5Y,100", "Elm,BB-,2Y,50")


def write(*rows, header="Issuer,Rating,Maturity,Position"):
    Path("rated.csv").write_text("\n".join([header, *rows]))


def in_each_state(row):
    return [row[f"value_in_{state}"] for state in ("A", "BBB", "BB", "default")]


@pytest.mark.thorough
def test_zeros_at_market_are_revalued_at_the_books_own_spreads(run):
    years, sizes = np.array([[5.0], [2.0], [3.0]]), np.array([[100.0], [50.0], [-20.0]])
    spreads = np.array([0.006, 0.012, 0.03])
    values = sizes * np.exp(-(RATE + spreads[None]) * years)
    today = values[[0, 1, 2], [1, 2, 0]]
    prices = 100 * today / sizes[:, 0]
    rows = ["Oak,Baa1,5Y,100", "Elm,BB-,2Y,50", "Ash,A,3Y,-20"]
    header = "Issuer,Rating,Maturity,Position,Price"
    write(*(f"{row},{price}" for row, price in zip(rows, prices, strict=True)), header=header)
    result = run(f"{LINE} --at-market --level 0.99 --json")
    found = result.json
    assert "one issuer" not in result.stderr

    values = np.column_stack([values, (1 - LOSS) * today])
    assert [r["spread_bp"] for r in found["ratings"]] == pytest.approx(1e4 * spreads)
    np.testing.assert_allclose([*map(in_each_state, found["instruments"])], values, rtol=1e-8)
    chances = expm(np.array(MOVES))[[1, 2, 0]]
    losses = today[:, None] - values
    total = found["total"]
    assert total["migration_expected_loss"] == pytest.approx((chances * losses)[:, :-1].sum())
    assert total["default_expected_loss"] == pytest.approx((chances * losses)[:, -1].sum())
    outcomes = sum(np.ix_(*losses)).ravel()
    worst = np.argsort(-outcomes)
    within = np.minimum(np.einsum("i,j,k", *chances).ravel()[worst].cumsum(), 0.01)
    shortfall = np.diff(within, prepend=0) @ outcomes[worst] / 0.01
    assert found["tail"][0]["expected_shortfall"] == pytest.approx(shortfall)
    assert found["conventions"]["ratings"]["counted"] == "BB- as BB, Baa1 as BBB"


@pytest.mark.thorough
def test_a_swap_and_a_bond_move_by_the_given_spreads(run):
    rows = ["Oak,BBB,5Y,100,zero,", "Oak,BB,5Y,10,cds,100"]
    write(*rows, header="Issuer,Rating,Maturity,Position,Kind,Coupon (bp)")
    result = run(f"{LINE} --rating-spreads A=50bp,BBB=2%,BB=0.5 --json")
    bond, swap = map(in_each_state, result.json["instruments"])
    # The model's spread of 120 bp stops at 0, and the bond at what default pays.
    recovered = (1 - LOSS) * 100 * np.exp(-5 * (RATE + 0.012))
    expected = [*(100 * np.exp(-5 * (RATE + np.array([0, 0.012])))), recovered, recovered]
    assert bond == pytest.approx(expected)
    models = (rs.Model([[0.0]], rate=RATE, hazard=s / LOSS, loss=LOSS) for s in (0, 0.012, 0.492))
    prices = [10 * float(rs.price(model, rs.CDS.regular(0.01, 5.0))[0]) for model in models]
    assert swap == pytest.approx([*prices, 10 * LOSS], rel=1e-7)
    assert '"Oak" differ in rating' in result.stderr


@pytest.mark.thorough
def test_the_funds_defaults_pay_what_they_do_without_a_cycle(run):
    fit = "calibrate --by issuer --free profile --out monday.toml --model"
    run(fit, FUND / "chain.toml", "--curve", FUND / "curve_monday.csv", FUND / "monday.csv")
    run("cycle defaults.csv --transitions transitions.csv --out cycle.toml")
    line = "portfolio monday.toml --at-market --cycle cycle.toml --book"
    calm = run(line, FUND / "monday.csv", "--json").json
    risk = run("risk monday.toml --at-market --json", FUND / "monday.csv").json
    for row, other in zip(calm["instruments"], risk["instruments"], strict=True):
        jump = row["value_in_default"] - row["value"]
        assert jump == pytest.approx(other["jump_to_default"], rel=1e-4)
    assert (np.diff([rating["spread_bp"] for rating in calm["ratings"]]) > 0).all()
    bad = run(line, FUND / "monday.csv", "--json", "--cycle-regime", "recession").json
    assert bad["expected_loss"] > 1.5 * calm["expected_loss"] > 0
    assert "from changes of rating" in " ".join(run(line, FUND / "monday.csv").stdout.split())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rating-spreads A=90bp,BBB=50bp", "must not fall"),
        ("--rating-spreads AAA=9bp", 'has "AAA"'),
        ("--rating-spreads 40bp", "Name each rating once"),
        ("--rating-spreads A=40", "100bp"),
        ("--rating Grade", "--rating names the header"),
        ("--hazard-ratio 0.5", "no effect with --cycle"),
        ("--cycle flat.toml", "holds no cycle"),
    ],
)
def test_bad_flags_are_refused(run, flags, message):
    assert message in run(f"{LINE} {flags}", status=2).stderr


def test_unrated_rows_are_refused(run):
    write("Oak,BBB,5Y,100", "Elm,NR,2Y,50", "Ash,,2Y,50")
    assert "line 3: 2 of its rows" in run(LINE, status=2).stderr
