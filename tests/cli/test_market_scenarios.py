"""Scenarios on a market or a pool, and those that shift spreads, key rates and single issuers."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from support import compiling_nothing

import rsjax as rs
from rsjax.scenarios import stream

GENERATOR = np.array([[-0.4, 0.4], [0.2, -0.2]])
HAZARD = np.array([0.01, 0.08])
LOSS = np.array([0.6, 0.6])
NAMES = ["Oak", "Elm, Inc.", "BP"]
SECTORS = ["Banks", "Energy", "Energy"]
PROFILES = np.array([[0.5, 1.0], [1.0, 2.0], [2.0, 1.5]])
ISSUER = np.array([0, 1, 2, 1, 0])
YEARS = np.array([1.0, 5.0, 10.0, 20.0, 40.0])
POSITIONS = 1e6 * np.array([1, 2, 3, -1, 2])
PRICE = "price market.toml zeros.csv --scenarios stress.csv"


def write(path, rows):
    with Path(path).open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def read(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def chain(**fields):
    curve = rs.Curve([1.0, 2.0, 5.0, 10.0, 20.0, 30.0], np.full(6, 0.03))
    return rs.Model(GENERATOR, hazard=HAZARD, loss=LOSS, curve=curve).replace(**fields)


def zeros(scale=1.0, loss=0.6, spread=0.0, rates=0.03, regime=0, profiles=PROFILES):
    """Each row's price by SciPy. The arguments are for each issuer, but `rates` for each row."""
    scale, loss, spread = (np.broadcast_to(x, 3) for x in (scale, loss, spread))
    prices = []
    for issuer, years in zip(ISSUER, YEARS, strict=True):
        early, late = (
            GENERATOR - np.diag(factor * scale[issuer] * loss[issuer] * HAZARD + spread[issuer])
            for factor in profiles[issuer]
        )
        prices.append((expm(early * min(years, 3)) @ expm(late * max(years - 3, 0)))[regime].sum())
    return np.array(prices) * np.exp(-rates * YEARS)


def prices_in(report, ids="abcde"):
    return np.array([[row[name] for name in ids] for row in report["scenarios"]], float) / 100


@pytest.fixture(autouse=True)
def market(desk):
    profile = rs.Profile([3.0], PROFILES)
    pool = rs.Portfolio(chain(), names=NAMES, profile=profile, groups={"sector": SECTORS})
    rs.save_model("market.toml", pool, regime=0)
    rs.save_model("one.toml", chain(), regime=0)
    header = ["id", "issuer", "desk", "kind", "maturity", "position", "price"]
    desks = ["East", "West", "West", "East", "East"]
    terms = zip("abcde", ISSUER, desks, YEARS, POSITIONS, [95, 70, 40, 20, 9], strict=True)
    rows = [[name, NAMES[issuer], desk, "zero", *rest] for name, issuer, desk, *rest in terms]
    write("zeros.csv", [header, *rows])


@pytest.fixture
def stress():
    """A table with every new kind of column, and SciPy's prices for it."""
    header = ["id", "regime", "spread_shift", "hazard_scale:Energy", "loss:BP"]
    header += ["spread_shift:elm, inc. (bp)", "rate_shift_5Y (%)", "rate_shift_20Y_bp"]
    rows = [
        ["none", 0, 0, 1, 0.6, 0, 0, 0],
        ["wider", 0, 0.01, 1, 0.6, 0, 0, 0],
        ["tighter", 0, -0.004, 1, 0.6, 0, 0, 0],
        ["oil", 1, 0, 3, 0.9, 0, 0, 0],
        ["elm", 0, 0.001, 1, 0.6, 250, 0, 0],
        ["steeper", 0, 0, 1, 0.6, 0, -1, 50],
    ]
    write("stress.csv", [header, *rows])
    return np.array(
        [
            zeros(),
            zeros() * np.exp(-0.01 * YEARS),
            zeros() * np.exp(0.004 * YEARS),
            zeros(scale=[1, 3, 3], loss=[0.6, 0.6, 0.9], regime=1),
            zeros(spread=[0.001, 0.026, 0.001]),
            zeros(rates=0.03 + np.interp(YEARS, [5, 20], [-0.01, 0.005])),
        ]
    )


def test_each_row_follows_its_issuer_as_scipy_has_it(run, stress):
    result = run(f"{PRICE} --json --group sector")
    np.testing.assert_allclose(prices_in(result.json), stress, rtol=0, atol=1e-10)
    assert 'row 3: the spread of "Oak" falls below 0 in some regimes' in result.stderr
    changes = (stress - stress[0]) * POSITIONS
    for row, expected in zip(result.json["scenarios"], changes, strict=True):
        by_issuer = np.bincount(ISSUER, expected)
        assert row["change"] == pytest.approx(expected.sum(), abs=1e-3)
        assert row["change:Energy"] == pytest.approx(by_issuer[1:].sum(), abs=1e-3)
        assert [own["change"] for own in row["issuers"]] == pytest.approx(by_issuer, abs=1e-3)
        assert sum(own["value"] for own in row["groups"]) == pytest.approx(row["value"])
    order = [result.json["scenarios"][index]["scenario"] for index in changes.sum(1).argsort()]
    assert [row["scenario"] for row in result.json["worst"]] == order


def test_the_report_and_the_long_tables_give_the_same_changes(run, stress):
    files = "--out all.csv --out-issuers issuers.csv --out-groups desks.csv"
    report = run(f"{PRICE} --group desk {files}").stdout
    change = ((stress[3] - stress[0]) * POSITIONS).sum()
    assert f"{change:,.0f}" in next(line for line in report.splitlines() if line.startswith("oil"))
    assert "Change by issuer, in the worst 4" in report
    assert float(read("all.csv")[3]["change"]) == pytest.approx(change)
    for path in ("issuers.csv", "desks.csv"):
        parts = [float(row["change"]) for row in read(path) if row["scenario"] == "oil"]
        assert sum(parts) == pytest.approx(change)


@pytest.mark.thorough
def test_at_market_each_bond_keeps_its_spread(run, stress):
    found = prices_in(run(f"{PRICE} --json --at-market").json)
    expected = stress / stress[0] * [0.95, 0.7, 0.4, 0.2, 0.09]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.thorough
def test_another_day_with_other_issuers_and_bonds_compiles_nothing(run, stress):
    bonds = [["id", "issuer", "maturity", "coupon"], *([name, name, 8, 5] for name in NAMES)]
    write("zeros.csv", bonds)
    before = prices_in(run(f"{PRICE} --json").json, NAMES)
    profile = rs.Profile([3.0], PROFILES[[0, 1, 2, 0]])
    market = rs.Portfolio(chain(), names=[*NAMES, "Yew"], profile=profile)
    rs.save_model("market.toml", market.replace(groups={"sector": [*SECTORS, ""]}), regime=0)
    write("zeros.csv", [*bonds, ["Yew", "Yew", 7, 4]])
    with compiling_nothing():
        report = run(f"{PRICE} --json").json
    np.testing.assert_allclose(prices_in(report, NAMES), before, rtol=0, atol=1e-12)


def test_one_issuers_rows_can_be_struck_by_group(run):
    write("stress.csv", [["hazard_scale:West", "rate_shift_10Y"], [2, 0], [1, 0.01]])
    report = run("price one.toml zeros.csv --scenarios stress.csv --json").json
    flat = np.ones((3, 2))
    struck = np.where([0, 1, 1, 0, 0], zeros(2.0, profiles=flat), zeros(profiles=flat))
    # A lone key rate ends at the curve's neighbouring knots.
    bumped = zeros(rates=0.03 + 0.01 * (YEARS == 10), profiles=flat)
    np.testing.assert_allclose(prices_in(report), [struck, bumped], rtol=0, atol=1e-10)


@pytest.mark.parametrize("shift", [0.01, pytest.param(-0.008, marks=pytest.mark.thorough)])
def test_one_issuers_spread_moves_by_the_shift(run, shift):
    write("stress.csv", [["spread_shift", "loss"], [shift, 0.6], [shift, 0.8], [-0.1, 0.6]])
    result = run("price one.toml zeros.csv --scenarios stress.csv --json", status=1)
    before = np.array([zeros(loss=loss, profiles=np.ones((3, 2))) for loss in (0.6, 0.8)])
    moves = -np.log(prices_in(result.json)[:2] / before) / YEARS
    np.testing.assert_allclose(moves, shift, rtol=0, atol=1e-10)
    assert "row 3 (line 4): the spread falls below 0 in every regime" in result.stderr
    assert list(result.json["scenarios"][0]) == ["row", *"abcde", "value", "error"]


def test_a_run_on_a_market_resumes_unless_its_groups_have_changed(run, monkeypatch):
    write("stress.csv", [["hazard_scale:West"], *([1 + row / 10] for row in range(20))])
    compute = stream.Job.compute

    def one_block(job, block):
        if block.rows.start > 16:
            raise KeyboardInterrupt
        return compute(job, block)

    def stop():
        with monkeypatch.context() as patch:
            patch.setattr(stream.Job, "compute", one_block)
            run(f"{PRICE} --out all.csv", status=130)

    stop()
    result = run(f"{PRICE} --out all.csv --json")
    assert result.json["resumed"] == 16
    assert 'also 1 rows that are outside its group, of "Elm, Inc."' in result.stderr
    expected = [100 * zeros(scale=1 + row / 10)[2] for row in range(20)]
    assert [float(row["c"]) for row in read("all.csv")] == pytest.approx(expected, abs=1e-8)
    stop()
    Path("zeros.csv").write_text(Path("zeros.csv").read_text().replace("BP,West", "BP,East"))
    assert run(f"{PRICE} --out all.csv --json").json["resumed"] == 0


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (
            "hazard_scale:Enrgy",
            'no issuer or group of the model or the book. Did you mean "Energy"',
        ),
        ("hazard_scale:sector=West", "no issuer or group"),
        ("rate_shift:Energy", "Only hazard, loss and spread_shift can be aimed"),
        ("hazard_shift_5Y", "Only a rate has a tenor"),
        ("hazard_scale_Energy", "For an issuer or a group, write hazard_scale:Energy."),
        ("spread_scale", "is not a parameter of the model"),
    ],
)
def test_a_column_that_would_change_nothing_is_refused(run, header, message):
    write("stress.csv", [["id", header], ["a", 2]])
    assert message in run(PRICE, status=2).stderr


def test_a_name_of_both_an_issuer_and_a_group_is_refused_with_headers_that_work(run):
    Path("zeros.csv").write_text(Path("zeros.csv").read_text().replace("West", "Oak"))
    write("stress.csv", [["hazard_scale:Oak"], [2]])
    errors = run(PRICE, status=2).stderr
    assert "head it hazard_scale:issuer=Oak or hazard_scale:desk=Oak." in errors
    write("stress.csv", [["hazard_scale:issuer=Oak", "hazard_scale:desk=Oak"], [2, 3]])
    found = prices_in(run(f"{PRICE} --json").json)
    np.testing.assert_allclose(found, [zeros(scale=[2, 3, 3])], rtol=0, atol=1e-10)


def test_a_bad_row_names_its_issuer(run):
    write("stress.csv", [["loss_scale:BP", "hazard_scale:Oak"], [2, 1], [1, ""], [1, 1]])
    errors = run(PRICE, status=1).stderr
    assert 'row 1 (line 2): loss_0 of "BP" is 1.2, which is above 1' in errors
    assert "hazard_scale:Oak is missing: write 1 for no change" in errors


MIXED = """id,issuer,kind,maturity,coupon,margin,call_date,attachment,detachment,position
call,N0,bond,8,6,,3,,,1000000
float,N1,bond,4,,1.5,,,,2000000
cds,N2,cds,5,1,,,,,-3000000
equity,,tranche,0.5,5,,,0,10,1000000
index,,tranche,0.5,1,,,0,100,2000000
"""


def by_hand(pool):
    book = rs.read_instruments("mixed.csv")
    issuers = book.by_batch([0, 1, 2, -1, -1])
    pairs = zip(book.claims, issuers, strict=True)
    prices = [rs.price(pool, claim, issuer=own if own[0] >= 0 else None) for claim, own in pairs]
    return book.in_row_order(prices)[:, 0]


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::rsjax.InputWarning")
@pytest.mark.parametrize("shock", [None, [[0, 0.05], [0, 0]]])
def test_bonds_swaps_and_tranches_equal_those_of_the_pool_changed_by_hand(run, shock):
    scale = np.linspace(0.5, 2, 4)
    struck = np.arange(4) % 2 == 0
    model = chain(curve=None, rate=0.03, rate_factor=rs.HullWhite(0.03, 0.01))
    groups = {"sector": np.where(struck, "Energy", "Banks")}
    names = [f"N{number}" for number in range(4)]
    pool = rs.Portfolio(model, scale=scale, shock=shock, names=names, groups=groups)
    rs.save_model("market.toml", pool, regime=0)
    Path("mixed.csv").write_text(MIXED)
    header = ["hazard_scale", "hazard_scale:Energy", "spread_shift", "loss:N2", "generator_scale"]
    rows = [[2, 1, 0, 0.6, 1.5], [1, 3, 0, 0.6, 1], [1, 1, 0.01, 0.6, 1], [1, 1, 0, 0.9, 1]]
    write("stress.csv", [header, *rows, [1, 1, -0.005, 0.6, 1]])
    result = run("price market.toml mixed.csv --scenarios stress.csv --json", status=1)
    factors = np.where(struck, 3, 1)
    by_sector = {"hazard": factors[:, None] * HAZARD} if shock else {"scale": scale * factors}
    pools = [
        pool.replace(model=model.replace(hazard=2 * HAZARD, generator=1.5 * GENERATOR)),
        pool.replace(**by_sector),
        pool.replace(hazard=HAZARD + 0.01 / 0.6 / scale[:, None]),
        pool.replace(loss=np.where(np.arange(4) == 2, 0.9, 0.6)),
    ]
    found = prices_in(result.json, ["call", "float", "cds", "equity", "index"])
    np.testing.assert_allclose(found[:4], [*map(by_hand, pools)], rtol=0, atol=1e-10)
    assert "which a pool's claims do not allow" in result.stderr


@pytest.mark.thorough
def test_an_index_on_issuers_with_profiles_widens_as_their_swaps_do(run):
    swaps = [[name, name, "cds", 5, 1, "", ""] for name in NAMES]
    header = ["id", "issuer", "kind", "maturity", "coupon", "attachment", "detachment"]
    write("swaps.csv", [header, *swaps, ["index", "", "tranche", 5, 1, 0, 100]])
    write("stress.csv", [["spread_shift", "spread_shift:BP"], [0, 0], [0.01, 0], [0, 0.03]])
    report = run("price market.toml swaps.csv --scenarios stress.csv --json").json
    found = prices_in(report, [*NAMES, "index"])
    np.testing.assert_allclose(found[:, -1], found[:, :3].mean(axis=1), rtol=0, atol=1e-9)
    # The protection gains the shift times the risky annuity, which is from 3 to 4.6 years.
    annuities = (found[1] - found[0]) / 0.01
    assert ((annuities > 3) & (annuities < 4.6)).all()
