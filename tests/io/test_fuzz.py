"""Whatever the parsers are given, the outcome is a result or an InputError."""

import os
import random
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rsjax as rs
from rsjax.io.instruments.book import read_instruments
from rsjax.io.instruments.curves import read_curve
from rsjax.io.instruments.history import read_history
from rsjax.io.instruments.issuers import read_issuers
from rsjax.io.instruments.quotes import read_quotes
from rsjax.io.instruments.ratings.transitions import read_transitions
from rsjax.io.layout import save_layout
from rsjax.io.settings import ReadSettings
from rsjax.text.dates import FIRST_YEAR, LAST_YEAR, parse_date, parse_tenor
from rsjax.text.numbers import parse_number

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning", "error::RuntimeWarning")

ROUNDS = int(os.environ.get("RSJAX_FUZZ_ROUNDS", "150"))
PIECES = [
    *"0123456789,;\t\n\r\"'.-+%/ #=()[]{}\0é−²٣",
    *(
        "",
        "NA",
        "nan",
        "inf",
        "1e308",
        "1e-320",
        "-100",
        "99999",
        "9" * 400,
        "true",
        "bp",
        "Y",
        "M",
    ),
    *(
        "Jan",
        "2024-02-29",
        "1905-01-01",
        "2195-12-31",
        "1/2/03",
        "Total",
        "maturity",
        "date",
        "put",
        "NR",
        "Spread",
        "(%)",
        "5Y5Y",
    ),
]
TABLES = [
    "id,maturity,coupon,bid,ask,frequency,day_count,issue,first_coupon,accrued,position\n"
    "A,2030-05-20,5.25,99,100,2,30/360,2024-01-10,2024-11-20,0.95,1000\nB,5Y,4,98,99,1,,,,,-5\n",
    "kind;maturity;coupon;spread;upfront;price;spot;strike;barrier;times\ncds;20.06.2029;1;;2,5;;;;;\n"
    "cds;3;;80;;;;;;\nup in put;1;;;;3;100;90;120;\nbermudan call;2;;;;9;100;90;;1 1,5\n",
    "Zero rates, percent\nDate,6M,2Y\n2024-03-15,1.5,2.5\n2024-03-14,,2.4\n",
    "maturity\tpar yield\tzero_yield (bp)\n1\t3\t\n18M\t\t310\n",
    ",A,D\nA,0.9,0.1\nD,0,1\n",
    "coupon,maturity,issue,cpn_first,penultimate,eom,ex_dividend,settle days,calendar,price\n"
    "5,2030-06-01,2024-01-10,2024-09-15,2030-03-15,n,7,T+1,UK,99\n4,2029-02-28,,,,y,0,2,CAD,98\n",
    "maturity,quoted spread,coupon,recovery,effective,weight (%)\n"
    "2029-06-20,420,100,25%,2024-03-16,60\n3Y,90,5,0.4,,40\n",
    "CDS\n,Bid,,Ask,,Recovery,\nDate,1Y,5Y,1Y,5Y,1Y,5Y\n2024-03-15,50,90,54,96,40,40\n",
    "CDS, ACT/360\nTenor,Oak (bp),Elm (%)\n1Y,55,1.2\n5Y,121,\n",
    "Expiry,Spot,Call Bid,Call Ask,Strike,Put Bid,Put Ask,Rebate\n1Y,100,16,17,90,0,1,0\n",
    "From,A,B,D,NR\nA,85,9,1,5\nB,5,80,5,10\n",
    "maturity,coupon,call_schedule,call_style,put_date,margin,reset_date,sinking_schedule,price\n"
    "2030-06-15,8,2026-06-15@104;2027-06-15@102,any time,,,,,101\n"
    "2031-03-01,5,,,2027-03-01,150,2026-03-01,,98\n5Y,4,,,,,,2Y@40;5Y@60,97\n",
    "maturity,attach,detach,nth,upfront,coupon\n5Y,0,3,,30,500\n5Y,3,100,,1,100\n3Y,,,2,4,100\n",
]
JOINED = (
    "ISIN,Coupon,Price\nUS0123456781,,99\nXS02,4,98\n",
    "CUSIP,ISIN,Cpn,Maturity\n012345678,US0123456781,5,20/05/2030\n,XS02,4,03/04/31\n",
)


def mutants(original, seed):
    """Yield the bytes with a few stretches replaced by awkward pieces."""
    chance = random.Random(seed)
    for _ in range(ROUNDS):
        data = bytearray(original)
        for _ in range(chance.randint(1, 3)):
            start = chance.randrange(len(data) + 1)
            piece = (
                chance.choice(PIECES).encode() if chance.random() < 0.95 else chance.randbytes(2)
            )
            data[start : start + chance.choice((0, 1, 1, 2, 4, 12))] = piece
        yield bytes(data)


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in map(np.asarray, jax.tree.leaves(tree)))


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=8).map("".join))
def test_a_cell_is_a_sound_number_tenor_or_date_or_none(cell):
    number, years = parse_number(cell), parse_tenor(cell)
    assert number is None or np.isfinite(number[0])
    assert years is None or 0 <= years < np.inf
    with suppress(rs.InputError):
        day = parse_date(cell)
        assert day is None or FIRST_YEAR <= day.year <= LAST_YEAR


@pytest.mark.parametrize("seed", range(len(TABLES)))
def test_a_damaged_table_gives_finite_claims_or_an_input_error(write, seed):
    settings = ReadSettings(date="2024-03-15")
    for data in mutants(TABLES[seed].encode(), seed):
        path = write(data)
        with suppress(rs.InputError):
            quotes = read_quotes(path, settings)
            assert is_finite((quotes.claims, quotes.prices)), data
        with suppress(rs.InputError):
            book = read_instruments(path, settings)
            assert is_finite((book.claims, book.positions)), data
        with suppress(rs.InputError):
            assert is_finite(read_history(path, settings).claims), data
        with suppress(rs.InputError):
            assert is_finite(read_transitions(path)[0]), data
        with suppress(rs.InputError):
            # Zero yields compile nothing, where other curves would for each new shape.
            assert is_finite(
                read_curve(path, ReadSettings(date="2024-03-15", curve_quote="zero_yield")).curve
            ), data


@pytest.mark.parametrize("damaged", range(2))
def test_a_damaged_join_gives_finite_claims_or_an_input_error(write, damaged):
    paths = [write(text, f"{n}.csv") for n, text in enumerate(JOINED)]
    settings = ReadSettings(date="2024-03-15", terms=paths[1])
    assert len(read_quotes(paths[0], settings)) == 2
    for data in mutants(JOINED[damaged].encode(), damaged):
        paths[damaged].write_bytes(data)
        with suppress(rs.InputError):
            quotes = read_quotes(paths[0], settings)
            assert is_finite((quotes.claims, quotes.prices)), data


@pytest.mark.parametrize("seed", (0, 3, 5, 8, 11))
def test_a_damaged_layout_gives_finite_claims_or_an_input_error(write, seed):
    path = write(TABLES[seed])
    layout = path.with_name("layout.toml")
    where = "issuer=Oak" if "Oak" in TABLES[seed] else ()
    whole = read_quotes(path, ReadSettings(date="2024-03-15", where=where))
    save_layout(layout, "quotes", whole.reading)
    settings = ReadSettings(date="2024-03-15", layout=layout)
    assert read_quotes(path, settings).prices.tolist() == whole.prices.tolist()
    for data in mutants(layout.read_bytes(), seed):
        layout.write_bytes(data)
        with suppress(rs.InputError):
            quotes = read_quotes(path, settings)
            assert is_finite((quotes.claims, quotes.prices)), data


def test_a_damaged_table_of_issuers_gives_finite_numbers_or_an_input_error(write):
    for data in mutants(b"name,EAD (mm),LGD,5Y CDS\nA,12,60%,110\nB,3.5,0.45,85\nC,1,70,400\n", 0):
        with suppress(rs.InputError):
            table = read_issuers(write(data), ["calm"], ReadSettings())
            assert is_finite((table.notional, table.loss, table.levels)), data


def test_a_damaged_workbook_gives_its_rows_or_an_input_error(tmp_path, write):
    workbook = openpyxl.Workbook()
    for row in (["maturity"], [1], [2]):
        workbook.active.append(row)
    workbook.save(tmp_path / "book.xlsx")
    for data in mutants((tmp_path / "book.xlsx").read_bytes(), 0):
        with suppress(rs.InputError):
            assert read_instruments(write(data)).maturities.tolist() == [1, 2]


def test_a_damaged_model_file_gives_a_finite_model_or_an_input_error(write):
    original = (Path(__file__).parent / "data" / "format_1.toml").read_bytes()
    for data in mutants(original, 0):
        with suppress(rs.InputError):
            assert is_finite(rs.load_model(write(data))), data
