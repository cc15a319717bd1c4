"""A layout settles once how a table is read, and a book of several issuers is not taken for one."""

import tomllib
from pathlib import Path

import pytest

import rsjax as rs

MONDAY = "Ref;Ends;Rate;Px;Desk Field\nA;03/04/2031;0,04;99,5;12\nB;05/06/2033;0,05;101;31\n"
FLAGS = "--day-first --column id=Ref --column maturity=Ends --column coupon=Rate --column price=Px "
FLAGS += "--units coupon=decimal --frequency 1 --day-count 30/360"
DATE = "--date 2026-04-15"


@pytest.fixture
def saved(run):
    Path("monday.csv").write_text(MONDAY)
    return run(f"inspect monday.csv {DATE} {FLAGS} --save-layout desk.toml --json")


def test_a_layout_reads_the_table_as_its_flags_did_and_warns_no_more(run, saved):
    assert '"Desk Field" holds' in saved.json["warnings"][0]
    assert 'ignores "Desk Field"' in saved.stderr
    again = run(f"inspect monday.csv {DATE} --layout desk.toml --json").json
    assert (again["rows"], again["warnings"]) == (saved.json["rows"], [])
    document = tomllib.loads(Path("desk.toml").read_text())
    assert document["columns"]["maturity"] == "Ends"
    assert (document["units"]["coupon"], document["ignored"]) == ("decimal", ["Desk Field"])


def test_a_layout_holds_where_the_next_days_numbers_would_suggest_otherwise(saved):
    Path("next.csv").write_text("Px;Ref;Ends;Rate;Desk Field\n250;C;01/02/2031;0,3;7\n")
    quotes = rs.read_quotes("next.csv", rs.ReadSettings(date="2026-04-15", layout="desk.toml"))
    assert (str(quotes.end_dates[0]), quotes.coupons[0]) == ("2031-02-01", 0.3)
    assert quotes.accrued[0] == pytest.approx(0.3 * 74 / 360)


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("Desk Field", "Call Date", 'lacks "Desk Field" and has "Call Date"'),
        ("Ends", "End", 'lacks "Ends" and has "End"'),
    ],
)
def test_a_table_whose_columns_have_changed_is_refused(run, saved, old, new, change):
    Path("next.csv").write_text(MONDAY.replace(old, new))
    refused = run(f"price model.toml next.csv {DATE} --layout desk.toml", status=2)
    assert change in refused.stderr


def test_no_layout_is_saved_while_there_are_doubts_or_over_its_table(run):
    Path("monday.toml").write_text(MONDAY)
    assert "not written" in run("inspect monday.toml --save-layout a.toml", status=2).stderr
    assert not Path("a.toml").exists()
    run(f"inspect monday.toml {DATE} {FLAGS} --save-layout monday.toml", status=2)
    assert Path("monday.toml").read_text() == MONDAY


@pytest.mark.parametrize(
    ("role", "text", "flags"),
    [
        ("curve", "Term,Level\n1,0.03\n5,0.035\n", "--column zero_yield=Level --units decimal"),
        ("history", "Date,1Y,5Y\n2026-01-30,50,90\n2026-02-27,55,97\n", "--quote cds_spread"),
        ("transitions", "From,A,D,Obs\nA,0.9,0.1,41\n", "--column ignore=Obs"),
        ("issuers", "Who,Owed,pd\nOak,5,0.01\n", "--column id=Who --column position=Owed"),
        ("scenarios", "Case;PD1\nup;0,02\n", "--scenario-column hazard_0=PD1"),
    ],
)
def test_a_table_in_every_role_can_have_a_layout(run, role, text, flags):
    Path("table.csv").write_text(text)
    flags = flags.replace("--", "--curve-") if role == "curve" else flags
    first = run(f"inspect table.csv --as {role} {flags} --save-layout t.toml --json").json
    again = run("inspect table.csv --layout t.toml --json").json
    assert first["rows"]
    assert (again["read_as"], again["rows"], again["warnings"]) == (role, first["rows"], [])


def test_a_command_takes_a_layout_for_each_of_its_tables(run, saved):
    Path("cases.csv").write_text("Case,PD1\nup,0.02\n")
    renames = "--scenario-column hazard_0=PD1 --scenario-column id=Case"
    run(f"inspect cases.csv --as scenarios {renames} --save-layout cases.toml")
    command = f"price model.toml monday.csv {DATE} --scenarios cases.csv --json"
    by_layouts = run(f"{command} --layout desk.toml --layout cases.toml").json
    assert by_layouts["scenarios"] == run(f"{command} {FLAGS} {renames}").json["scenarios"]
    idle = run(f"price model.toml monday.csv {DATE} --layout cases.toml", status=2)
    assert "read as scenarios" in idle.stderr


@pytest.mark.thorough
def test_a_layout_names_the_columns_of_a_table_of_issuers_beside_a_book(run):
    Path("who.csv").write_text("Who,Owed\nOak,5\nElm,3\n")
    Path("plain.csv").write_text("name,notional\nOak,5\nElm,3\n")
    Path("index.csv").write_text("maturity,attachment,detachment,coupon,notional\n1Y,0,30,100,1\n")
    columns = "--column id=Who --column position=Owed"
    run(f"inspect who.csv --as issuers {columns} --save-layout who.toml")
    found = run("price model.toml index.csv --issuers who.csv --layout who.toml --json")
    expected = run("price model.toml index.csv --issuers plain.csv --json")
    assert found.json["instruments"] == expected.json["instruments"]


def test_the_advice_for_a_curve_names_only_flags_that_reach_it(run):
    Path("prices.csv").write_text("ISIN,Price\nXS01,99\n")
    refused = run("calibrate corporate_2016-11.csv --curve prices.csv", status=2)
    assert "--curve-column" in refused.stderr
    assert "--terms" not in refused.stderr


@pytest.mark.parametrize(
    "cells",
    [("Issuer", "Oak", "Elm"), ("CUSIP", "123456AB1", "654321AB9"), ("id", "OAK 4 29", "ELM 4 31")],
)
def test_a_book_of_several_issuers_is_warned_of_until_that_is_accepted(run, cells):
    Path("two.csv").write_text("{},maturity,coupon,par\n{},3Y,4,100\n{},5Y,4,100\n".format(*cells))
    assert "shows 2 issuers" in run("price model.toml two.csv").stderr
    assert "issuers" not in run("price model.toml two.csv --column issuer=").stderr
