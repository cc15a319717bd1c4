import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from support import PAPER, expm_prices

FLAT = "format = 1\ngenerator = [[0.0]]\nrate = 0.03\nhazard = 0.02\nloss = 0.5\nvolatility = 0.2\n"
YEARS = np.array([1, 2, 3, 5, 7, 10, 20, 30])


def column(report, key):
    return np.array([row[key] for row in report["instruments"]], float)


def test_bonds_have_scipys_prices_in_every_regime(run):
    report = run("price model.toml bonds.csv --regime crisis --json --out prices.csv").json
    expected = expm_prices(PAPER, YEARS)
    np.testing.assert_allclose(column(report, "prices"), 100 * expected, atol=1e-8)
    np.testing.assert_allclose(
        column(report, "yield_percent"), -100 * np.log(expected[:, 2]) / YEARS
    )
    assert report["value"] == pytest.approx(1e6 * expected[:, 2].sum())
    with Path("prices.csv").open() as file:
        written = [float(row["price"]) for row in csv.DictReader(file)]
    assert written == column(report, "price").tolist()


def test_a_mixed_book_keeps_its_order_and_its_markets_units(run):
    Path("flat.toml").write_text(FLAT + "date = 2020-04-01\n")
    Path("mixed.csv").write_text(
        "id,kind,maturity,coupon,spot,strike,position\n"
        "call,call,1,,100,110,10\nbond,bond,2021-01-01,6,,,-1000\nput,call,2,,100,90,5\n"
    )
    report = run("price flat.toml mixed.csv --day-count 30/360 --json --plot smile.svg").json
    call, bond, _ = report["instruments"]
    d = (np.log(100 / 110) + 0.03 + 0.02) / 0.2
    black = 100 * norm.cdf(d) - 110 * np.exp(-0.03) * norm.cdf(d - 0.2)
    assert call["price"] == pytest.approx(black * np.exp(-0.01), abs=1e-6)
    assert call["volatility_percent"] == pytest.approx(20, abs=1e-5)
    dirty = 3 * np.exp(-0.04 * 91 / 365) + 103 * np.exp(-0.04 * 275 / 365)
    assert (bond["accrued"], bond["price"]) == pytest.approx((1.5, dirty - 1.5))
    assert bond["value"] == pytest.approx(-10 * dirty)
    assert "Implied volatility" in Path("smile.svg").read_text()


def test_users_text_is_shown_as_it_is_and_numbers_are_whole(run):
    names = ["[bold]x[/oops]", "=1+1", "a\x1b[2Jb", "債券" * 30, *"efgh"]
    rows = [f"{name},{years},1234567890123" for name, years in zip(names, YEARS, strict=True)]
    Path("bonds.csv").write_text("\n".join(["id,maturity,position", *rows]), encoding="utf-8")
    report = run("price model.toml bonds.csv --out prices.csv").stdout
    assert "[bold]x[/oops]" in report
    assert "a [2Jb" in report
    assert "1,234,567,890,123" in report
    assert "\n'=1+1," in Path("prices.csv").read_text(encoding="utf-8")


def test_a_missing_regime_is_assumed_out_loud(run):
    Path("model.toml").write_text(Path("model.toml").read_text().replace('regime = "calm"', ""))
    assert run("price model.toml bonds.csv").stderr.startswith("warning: model.toml names no")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("price absent.toml bonds.csv", "Cannot read absent.toml"),
        ("price bonds.csv model.toml", "not valid TOML"),
        ("price model.toml .", "folder"),
        ("price model.toml book.csv", "--date"),
        ("price model.toml bonds.csv --date soon", "not a date"),
        ("price model.toml bonds.csv --regime storm", "calm, tense, crisis"),
        ("price model.toml bonds.csv --out prices.xlsx", ".parquet"),
        ("price model.toml bonds.csv --out bonds.csv", "also uses it"),
        ("price model.toml bonds.csv --plot smile.png", "there are none"),
        ("risk model.toml bonds.csv --free hazard", "without --quotes"),
        ("simulate model.toml --paths 999999999", "limit"),
        ("simulate model.toml --stock-drift 0.05", "without --historical"),
        ("panel history.csv --regimes three", "2,3,4"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(run, desk, line, message):
    before = {path: path.read_bytes() for path in desk.iterdir()}
    assert message in run(line, status=2).stderr
    assert {path: path.read_bytes() for path in desk.iterdir()} == before
