"""`rsjax cva` gives what `rs.cva` does when it is called by hand."""

import csv
from pathlib import Path

import numpy as np
import pytest

import rsjax as rs
from rsjax.cli.cva.parties import find_parties
from rsjax.cli.inputs import Valuation
from rsjax.io.counterparties.terms import read_counterparties
from rsjax.io.counterparties.trades import Scope, read_trades

GENERATOR = [[-0.2, 0.2], [0.5, -0.5]]
MODEL = rs.Model(GENERATOR, rate=0.03, hazard=[0.01, 0.1], loss=0.6)
OAK = rs.Counterparty([0.005, 0.06], 0.6)
ELM = rs.Counterparty([0.02, 0.03], 0.7)
HAZARDS = "name,hazard_0,hazard_1,recovery\nOak,0.005,0.06,0.4\n=Élm,0.02,0.03,0.3\n"
PROTECTION = """id,counterparty,kind,maturity,coupon,notional
A,Oak,cds,5Y,1,10000000
B,=Élm,cds,3Y,2,4000000
C,Oak,cds,2Y,1,-3000000
"""
COMMAND = "cva m.toml t.csv --counterparties c.csv"


def write(model=MODEL, trades=PROTECTION, parties=HAZARDS):
    rs.save_model("m.toml", model, regime=0)
    Path("t.csv").write_text(trades, encoding="utf-8")
    Path("c.csv").write_text(parties, encoding="utf-8")


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def with_oak(model=MODEL, party=OAK, **options):
    return rs.cva(model, rs.CDS.regular(0.01, [5.0, 2.0]), np.array([1e7, -3e6]), party, **options)


def test_each_set_and_the_total_are_those_of_cva(run):
    write()
    found = run(f"{COMMAND} --json --out sets.csv").json
    results = [with_oak(), rs.cva(MODEL, rs.CDS.regular(0.02, [3.0]), 4e6, ELM)]
    for name in ("value", "cva", "dva", "independent_cva", "wrong_way", "error"):
        right = [float(getattr(result, name)) for result in results]
        assert [each[name] for each in found["netting_sets"]] == pytest.approx(right, rel=1e-6)
        assert [each[name] for each in found["counterparties"]] == pytest.approx(right, rel=1e-6)
        assert found["total"][name] == pytest.approx(sum(right), rel=1e-6)
    assert [row["netting_set"] for row in rows_of("sets.csv")] == ["Oak", "'=Élm"]


def test_an_issuers_curve_among_the_counterparties_is_warned_of(run):
    header, *rows = PROTECTION.splitlines()
    trades = "\n".join([f"{header},reference entity", *(f"{row},Ash" for row in rows)])
    write(trades=trades, parties=f"{HAZARDS}Ash,0.1,0.2,0.4\n")
    assert 'on "Ash" are priced with the model' in " ".join(run(COMMAND).stderr.split())


def test_own_gives_the_dva(run):
    write()
    total = run(f"{COMMAND} --json --where counterparty=Oak --own =élm --regime 1").json["total"]
    right = with_oak(own=ELM, regime=1)
    assert (total["cva"], total["dva"]) == pytest.approx(np.array([right.cva, right.dva]))
    assert total["dva"] > 0


def test_the_report_of_many_sets_is_short_and_says_if_there_is_no_wrong_way_risk(run):
    rows = "".join(f"T{n},Oak,Set {n},cds,5Y,1,{n + 1}000000\n" for n in range(25))
    trades = f"id,counterparty,netting_set,kind,maturity,coupon,notional\n{rows}"
    write(trades=trades, parties="name,hazard_0,hazard_1,recovery\nOak,0.02,0.02,0.4\n")
    report = run(COMMAND).stdout
    assert "There is no wrong-way risk" in report
    assert "Set 24 " in report
    assert "Set 3 " not in report
    assert len(report.splitlines()) < 50


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cva m.toml t.csv", 'line 2: there is no spread for "Oak", "=Élm"'),
        (f"{COMMAND} --own Ash", '--own: there is no spread for "Ash"'),
        (f"{COMMAND} --own oak", "and so is --own"),
        (f"{COMMAND} --match-curve", "Pass --curve"),
        (f"{COMMAND} --key-rates 5Y", "without --risk"),
        (f"{COMMAND} --out c.csv", "also uses it"),
    ],
)
def test_bad_input_is_refused(run, line, message):
    write()
    assert message in run(line, status=2).stderr


def test_protection_on_its_own_seller_is_refused_under_any_header(run):
    trades = "cpty,reference,kind,maturity,coupon,notional\nOak,oak,cds,5Y,1,100\n"
    write(rs.Portfolio(MODEL, names=["Ash", "Oak"]), trades)
    assert "line 2: its issuer is its counterparty" in run(COMMAND, status=2).stderr


@pytest.mark.thorough
def test_bonds_are_valued_and_skipped_trades_are_counted(run):
    trades = """counterparty,kind,maturity,coupon,frequency,face,call_date
    Oak,bond,5Y,4,2,1000000,
    Oak,bond,9Y,5,2,1000000,2Y
    Oak,zero,3Y,,,-500000,
    """
    write(trades=trades)
    found = run(f"{COMMAND} --skip-unvalued --json").json
    claims = [rs.CouponBond.regular(0.04, [5.0], 2), rs.ZeroBond([3.0])]
    right = rs.cva(MODEL, claims, [1e6, -5e5], OAK)
    assert found["total"]["cva"] == pytest.approx(float(right.cva))
    assert [row["line"] for row in found["left_out"]] == [3]
    assert "leave out 1 trade" in run(f"{COMMAND} --skip-unvalued").stdout


@pytest.mark.thorough
@pytest.mark.parametrize("hazard", [[0.01, 0.1], 0.0])
@pytest.mark.parametrize("current", [1, np.array([0.7, 0.3])])
def test_every_counterpartys_spreads_are_repriced_on_the_chain(hazard, current):
    quotes = {"A": {1: 40, 5: 90, 10: 120}, "B": {5: 300}, "C": {1: 900, 10: 600}, "D": {5: 0}}
    table = {"name": [*quotes], "recovery": [0.4, 0.25, 0.1, 0.4]}
    table |= {f"{t}Y": [row.get(t, "") for row in quotes.values()] for t in (1, 5, 10)}
    model = MODEL.replace(hazard=hazard, curve=rs.Curve([1.0, 10.0], [0.0, 0.02]))
    market = Valuation(model, current, None)
    book = {"counterparty": [*quotes], "kind": ["zero"] * 4, "maturity": [1] * 4, "face": [1] * 4}
    settings = rs.ReadSettings()
    trades = read_trades(book, settings, Scope(None, None, True, False), 0.03)
    read = read_counterparties(table, market.names, settings, None)
    terms = find_parties(market, trades, read, None).terms
    assert len({party.hazard_profile.values.shape for party, _ in terms}) == 1
    for (party, _), row in zip(terms, quotes.values(), strict=True):
        own = model.replace(
            hazard=party.hazard, loss=party.loss[0], hazard_profile=party.hazard_profile
        )
        swaps = rs.CDS.regular(0.01, np.array([*row], float))
        spreads = np.asarray(rs.par_spread(own, swaps))
        annuities = np.asarray(rs.price(own, swaps)) / (spreads - 0.01) * market.probabilities
        par = (spreads * annuities).sum(axis=1) / annuities.sum(axis=1)
        np.testing.assert_allclose(1e4 * par, [*row.values()], atol=1e-4)
    ratio = terms[0][0].hazard[1] / terms[0][0].hazard[0]
    assert ratio == pytest.approx(10 if hazard else 1)


@pytest.mark.thorough
def test_a_spread_that_needs_a_negative_hazard_is_refused(run):
    write(parties="name,1Y,5Y,recovery\nOak,50,90,0.4\n=Élm,900,100,0.4\n")
    assert 'line 3: no hazard of 0 or more gives "=Élm" its 5Y' in run(COMMAND, status=2).stderr


@pytest.mark.thorough
def test_shares_profiles_and_risk_of_a_mixed_set_are_those_of_cva(run):
    model = MODEL.replace(rate=[0.0, -0.01], curve=rs.Curve([1.0, 10.0], [0.02, 0.03]))
    trades = """id,counterparty,kind,maturity,coupon,frequency,pay_receive,notional
    S1,Oak,irs,10Y,3,1,receive,10000000
    P1,Oak,cds,5Y,1,4,,5000000
    S2,=Élm,irs,4Y,2,1,pay,1000000
    S3,Oak,irs,6Y,2.5,1,pay,4000000
    P2,=Élm,cds,3Y,1,4,,2000000
    """
    write(model, trades)
    flags = "--rate-volatility 0.01 --match-curve --risk --key-rates 2Y,10Y --level 0.9"
    line = f"{COMMAND} {flags} --out-trades shares.csv --out-profiles times.csv --plot sets.png"
    found = run(f"{line} --json").json
    matched = rs.match_curve(model.replace(rate_factor=rs.HullWhite(0.03, 0.01)))
    swaps = rs.InterestRateSwap.regular([0.03, 0.025], [10.0, 6.0])
    claims = [swaps, rs.CDS.regular(0.01, [5.0])]
    right = rs.cva(matched, claims, [np.array([-1e7, 4e6]), 5e6], OAK)
    risk = right.sensitivities([2.0, 10.0])
    oak, elm = found["netting_sets"]
    for name, (value,) in risk.table().items():
        if name != "own_cs01":
            assert oak[name.replace("_issuer", "")] == pytest.approx(value, rel=1e-6), name
    shares = {row["id"]: float(row["cva"]) for row in rows_of("shares.csv")}
    assert [shares[name] for name in ("S1", "S3", "P1")] == pytest.approx(
        risk.contributions.tolist()
    )
    assert shares["S2"] + shares["P2"] == pytest.approx(elm["cva"])
    profile = [row for row in rows_of("times.csv") if row["netting_set"] == "Oak"]
    for name, column in right.table(0.9).items():
        assert [float(row[name]) for row in profile] == pytest.approx(column, rel=1e-6, abs=1e-3)
    assert Path("sets.png").stat().st_size > 10_000
    assert "Key rate 10Y" in run(line).stdout


@pytest.mark.thorough
def test_an_issuer_of_a_market_needs_no_spread_and_keeps_its_shocks(run):
    names = ["Ash", "Oak", "Fir"]
    market = rs.Portfolio(MODEL, names=names, scale=[1.0, 0.5, 2.0], shock=[[0, 0.1], [0, 0]])
    trades = "cpty,reference,kind,maturity,coupon,notional\n"
    trades += "oak,Fir,cds,5Y,1,10000000\noak,Fir,cds,2Y,1,-3000000\n"
    write(market, trades, "name,threshold,margin_period\nOak,100000,0\n")
    options = {"issuer": "Fir", "own": "Ash"}
    total = run("cva m.toml t.csv --own Ash --json").json["total"]
    assert total["cva"] == pytest.approx(float(with_oak(market, "Oak", **options).cva))
    total = run(f"{COMMAND} --own Ash --json").json["total"]
    collateral = rs.Collateral(1e5, margin_period=0)
    right = with_oak(market, "Oak", collateral=collateral, **options)
    assert (total["cva"], total["dva"]) == pytest.approx(np.array([right.cva, right.dva]))


@pytest.mark.thorough
def test_options_need_no_issuer_in_a_market(run):
    market = rs.Portfolio(MODEL.replace(volatility=[0.2, 0.4]), names=["Ash", "Oak"])
    write(market, "counterparty,kind,maturity,spot,strike,position\nOak,put,2Y,100,90,1000\n")
    right = rs.cva(market, rs.EuropeanOption("put", 100.0, 90.0, [2.0]), 1000, "Oak")
    assert run("cva m.toml t.csv --json").json["total"]["cva"] == pytest.approx(float(right.cva))


@pytest.mark.thorough
def test_a_margin_period_is_sampled_with_the_seed_and_the_paths(run):
    write(parties="name,hazard_0,hazard_1,loss,csa,mta,mpor\nOak,0.005,0.06,0.6,yes,20000,14\n")
    line = f"{COMMAND} --where counterparty=Oak --paths 2048 --seed 7 --json"
    [found] = run(line).json["netting_sets"]
    right = with_oak(collateral=rs.Collateral(0, 2e4, 14 / 365), paths=2048, key=7)
    assert (found["method"], found["paths"]) == ("sampling", 2048)
    assert found["cva"] == pytest.approx(float(right.cva))
