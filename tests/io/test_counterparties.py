"""Tables of trades and of counterparties are read in full, or refused."""

import warnings

import pytest

import rsjax as rs
from rsjax.io.counterparties.known_columns import TradeSettings
from rsjax.io.counterparties.terms import Csa, read_counterparties
from rsjax.io.counterparties.trades import Scope, read_trades

SWAP = "irs,5Y,3,1,pay,1000000"
HEADER = "kind,maturity,coupon,frequency,pay_receive,notional"


@pytest.fixture
def trades(tmp_path):
    def read(text, *, skip=False, currency=None, **settings):
        path = tmp_path / "trades.csv"
        path.write_text(text, encoding="utf-8")
        return read_trades(path, TradeSettings(**settings), Scope(currency, "Us", True, skip), 0.03)

    return read


@pytest.fixture
def parties(tmp_path):
    def read(text):
        path = tmp_path / "parties.csv"
        path.write_text(text, encoding="utf-8")
        return read_counterparties(path, ["calm", "crisis"], rs.ReadSettings(), "USD").terms

    return read


def test_each_counterparty_has_one_set_unless_a_column_names_them(trades):
    found = trades(f"Cpty,{HEADER}\nOak,{SWAP}\nElm,{SWAP}\nOAK,{SWAP}\n")
    assert [each.name for each in found.sets] == ["Oak", "Elm"]
    assert found.numbers.tolist() == [0, 1, 0]
    assert found.book.issuers == ("", "", "")


def test_a_trade_with_an_empty_netting_set_is_alone(trades):
    rows = "".join(f"T{n},Oak,{name},{SWAP}\n" for n, name in enumerate(["A", "", "a", ""]))
    with pytest.warns(UserWarning, match="2 of the trades, from line 3, name no netting set"):
        found = trades(f"id,Counterparty Name,Netting Set ID,{HEADER}\n{rows}")
    assert [each.name for each in found.sets] == ["A", "Oak: T1", "Oak: T3"]
    assert found.numbers.tolist() == [0, 1, 0, 2]


def test_a_set_with_two_counterparties_is_refused_and_the_remedy_works(trades):
    text = f"counterparty,netting_set,{HEADER}\nOak,A,{SWAP}\nElm,A,{SWAP}\n"
    with pytest.raises(rs.InputError, match=r'line 3: .*"Oak" on line 2.*--column netting_set='):
        trades(text)
    assert len(trades(text, columns="netting_set=").sets) == 2


def test_a_column_named_as_the_counterparty_is_no_longer_the_issuer(trades):
    text = "entity,kind,maturity,coupon,notional\nOak,cds,5Y,1,1000000\n"
    with pytest.raises(rs.InputError, match="--column counterparty=HEADER"):
        trades(text)
    found = trades(text, columns="counterparty=entity")
    assert (found.sets[0].counterparty, found.book.issuers) == ("Oak", ("",))


MIXED = """cpty,issuer,ccy,kind,maturity,coupon,frequency,pr,notional,call_date,spot,strike
Oak,,USD,irs,5Y,3,1,pay,100,,,
Oak,,EUR,irs,5Y,3,1,pay,100,,,
Oak,,USD,swaption,5Y,3,1,pay,100,,,
Oak,,USD,FX forward,1Y,,,,100,,,
Oak,Elm,USD,bond,9Y,5,2,,100,2Y,,
Oak,,USD,american put,1Y,,,,100,,50,50
Oak,,USD,irs,5Y,3,1,pay,,,,
Oak,,USD,irs,,3,1,pay,100,,,
,,USD,irs,5Y,3,1,pay,100,,,
Oak,oak,USD,cds,5Y,1,4,,100,,,
Oak,Us,USD,cds,5Y,1,4,,100,,,
Oak,,USD,irs,5Y,3,1,pay,100,2Y,,
Oak,Elm,USD,cds,5Y,1,4,,100,,,
"""


def test_every_trade_that_cannot_be_valued_is_refused_at_once_and_can_be_skipped(trades):
    with pytest.raises(rs.InputError, match="--skip-unvalued") as error:
        trades(MIXED)
    for place in (*(f"line {n}:" for n in (3, 4, 5, 6, 7, 8, 9, 10, 13)), "lines 11, 12:"):
        assert place in str(error.value)
    with pytest.warns(UserWarning, match="skipped 11 rows"):
        found = trades(MIXED, skip=True)
    assert found.book.lines == (2, 14)
    assert [row.line for row in found.left_out] == [*range(3, 14)]


def test_a_currency_is_seen_in_the_amounts_and_can_be_chosen(trades):
    text = f"counterparty,{HEADER}\n" + "".join(f"Oak,irs,5Y,3,1,pay,{c}100\n" for c in "$$€")
    with pytest.raises(rs.InputError, match='line 4: in "EUR"'):
        trades(text)
    with pytest.raises(rs.InputError, match='lines 2, 3: in "USD"'):
        trades(text, currency="eur")


def test_trades_of_other_dates_are_not_dropped(trades):
    text = f"date,counterparty,{HEADER}\n2024-01-05,Oak,{SWAP}\n2024-03-08,Oak,{SWAP}\n"
    with pytest.raises(rs.InputError, match="only 1 of its 2 rows"):
        trades(text, date="2024-03-08")
    assert len(trades(text, date="2024-03-08", columns="date=").book) == 2
    assert len(trades(text, date="2024-03-08", where="date=2024-03-08").book) == 1


def test_collateral_in_the_trades_is_warned_of(trades):
    with pytest.warns(UserWarning, match='"CSA" is not used'):
        trades(f"counterparty,CSA,{HEADER}\nOak,yes,{SWAP}\n")


@pytest.mark.parametrize(
    "text",
    [
        "name,1Y,5Y,recovery\nOak,50,120,0.4\n",
        "Counterparty;Spread 1Y (%);Spread 5Y (%);LGD\nOak;0,5;1,2;60%\n",
        "cpty,cds_1y_bp,cds_5y_bp,Recovery Rate (%)\nOak,50,120,40\n",
        "name,tenor,spread (decimal),recovery\nOak,1Y,0.005,0.4\nOAK,5,0.012,\n",
    ],
)
def test_spreads_are_read_wide_or_long_in_any_unit(parties, text):
    [oak] = parties(text)
    assert oak.spreads == pytest.approx({1.0: 0.005, 5.0: 0.012})
    assert oak.credit == pytest.approx({"loss": 0.6})


def test_collateral_is_read_by_counterparty_and_by_set(parties):
    oak, elm, ash = parties(
        "name,netting set,spread,CSA,Threshold (mm),MTA,MPOR (business days)\n"
        "Oak,,100,yes,2,50000,10\nOak,Old,,no,,,\nElm,,80,,0,,\nAsh,,90,yes,unlimited,,\n"
    )
    assert oak.collateral == {"": pytest.approx(Csa(2e6, 5e4, 10 / 252)), "old": None}
    assert elm.collateral == {"": Csa(0, 0, 10 / 365)}
    assert ash.collateral == {"": None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,spread\nOak,1.2\n", r"too small.*\(bp\), \(%\) or \(decimal\)"),
        ("name,spread\nOak,100\nOak,120\n", "line 3: .*another 5Y spread"),
        ("name,spread\nOak,-100\n", "negative"),
        ("name,spread,recovery\n,100,0.4\n", "line 2: .*no name"),
        ("name,spread,recovery,lgd\nOak,100,0.4,0.4\n", "not 1 less the recovery"),
        ("name,spread,csa\nOak,100,one-way\n", "one-way CSA is not valued"),
        ("name,spread,mta\nOak,100,5000\n", "no `csa` or `threshold`"),
        ("name,spread,csa,mpor\nOak,100,yes,0.04\n", "whole days"),
        ("name,spread,csa,threshold\nOak,100,yes,#REF!\n", "spreadsheet's error"),
        ("name,hazard_calm\nOak,0.01\n", "Give one for each"),
        ("who,what\nOak,100\n", "has a column `name`"),
    ],
)
def test_a_doubtful_table_of_counterparties_is_refused(parties, text, message):
    with pytest.raises(rs.InputError, match=message):
        parties(text)


@pytest.mark.parametrize(
    ("header", "cell", "matters"),
    [
        ("Independent Amount", "1000000", True),
        ("One way", "yes", True),
        ("Our threshold", "5000", True),
        ("CSA currency", "EUR", True),
        ("CSA currency", "USD", False),
        ("Independent Amount", "0", False),
        ("Sector", "Banks", False),
    ],
)
def test_an_unused_column_is_warned_of_if_it_could_matter(parties, header, cell, matters):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parties(f"name,spread,csa,{header}\nOak,100,yes,{cell}\n")
    assert [header in str(warning.message) for warning in caught] == [True] * matters
