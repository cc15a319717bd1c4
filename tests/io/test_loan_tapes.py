"""Reading loan tapes."""

import datetime
import decimal

import numpy as np
import pytest

from rsjax.errors import InputError, InputWarning
from rsjax.io.loans.known_columns import TapeSettings
from rsjax.io.loans.standing import Status, read_grades, read_status
from rsjax.io.loans.tape import Assumptions, Tape

RATINGS = ("A", "BBB", "BB", "B")
HEADER = "balance,rate,remaining_months,rating"


def read(path, assumed=None, **settings):
    tape = Tape(path, TapeSettings(**settings), RATINGS, assumed or Assumptions())
    (block,) = tape.blocks(100)
    return block


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (f"{HEADER}\n1250.5,5.5,18,BBB\n2000,7,60,B\n", {}),
        ("Balance;Interest Rate;Months left;Rating\n1.250,5;5,5;18;bbb-\n2.000;7;60;B+\n", {}),
        ('UPB,EIR,Remaining term,Rating\n"$1,250.50",5.5%,18 months,BBB\n"$2,000",7%,5Y,B\n', {}),
        ("balance (000),rate (bp),maturity,rating\n1.2505,550,1.5,BBB\n2,700,5,B\n", {}),
        ("balance,rate,remaining term,rating\n1250.5,5.5,18,BBB\n2000,7,60,B\n", {}),
        (
            "balance,rate,maturity,rating\n1250.5,5.5,30/06/2027,BBB\n2000,7,31/12/2030,B\n",
            {"date": "2025-12-31"},
        ),
        (
            "as of,balance,rate,term,issue month,rating\n"
            "2026-01-01,1250.5,5.5,36,Jul-2024,BBB\n2026-01-01,2000,7,72,Jan-2025,B\n",
            {},
        ),
        ("balance,rate,instalment,rating\n1250.5,5.5,72.54,BBB\n2000,7,39.60,B\n", {}),
        (
            "owed,r,remaining_months,rating\n1250.5,0.055,18,BBB\n2000,0.07,60,B\n9,0.1,1,Z\n",
            {"columns": ("balance=owed", "rate=r"), "units": "rate=decimal", "where": "rating!=Z"},
        ),
    ],
)
def test_one_tape_in_many_forms(write, text, settings):
    block = read(write(text), **settings)
    found = [block.balance, block.rate, block.years, block.rating]
    np.testing.assert_allclose(found, [[1250.5, 2000], [0.055, 0.07], [1.5, 5], [1, 3]])


def test_parquet_keeps_its_types(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    parquet = pytest.importorskip("pyarrow.parquet")
    columns = {
        "id": [7, 8, 9],
        "balance": [decimal.Decimal("1.250"), decimal.Decimal("2000"), None],
        "rate": [5.125, 7.0, None],
        "maturity": [datetime.datetime(2027, 6, 30), datetime.datetime(2030, 12, 31), None],
        "rating": arrow.array(["BBB", "B", "Z"]).dictionary_encode(),
        "dpd": [None, 45, 0],
        "stage": [None, None, None],
        "status": [None, "Current", "Repaid"],
    }
    parquet.write_table(arrow.table(columns), tmp_path / "tape.parquet")
    with pytest.warns(InputWarning, match="2 loans with a blank stage"):
        block = read(tmp_path / "tape.parquet", date="2025-12-31")
    found = [block.ids, block.balance, block.rate, block.years, block.rating, block.stage]
    expected = [[7, 8], [1.25, 2000], [0.05125, 0.07], [1.5, 5], [1, 3], [1, 2]]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loan_amount,rate,remaining_months,rating\n1,5,9,A\n", "balance owed today"),
        (f"{HEADER}\n1,5,9,A\n1,5,9,C\n", '"C", which the cycle lacks.*--grades'),
        (f"{HEADER}\n1,5,9,A\n1,5,9,\n", "line 3.*no rating"),
        (f"{HEADER}\n,5,9,A\n", "line 2.*no balance"),
        (f"{HEADER}\n-1,5,9,A\n", "negative"),
        (f"{HEADER}\n1,,9,A\n", "no rate"),
        (f"{HEADER}\n1,0.6,9,A\n", "--units"),
        (f"{HEADER}\n1,5,,A\n", "no remaining term"),
        (f"{HEADER}\n1,5,9,A,x\n", "5 cells"),
        (f"{HEADER},ccy\n1,5,9,A,USD\n1,5,9,A,eur\n", "EUR, USD.*--where"),
        (f"{HEADER}\n$1,5,9,A\n€1,5,9,A\n", "cannot be added"),
        (f"{HEADER},status\n1,5,9,A,Odd\n", '"Odd", which is unknown'),
        (f"{HEADER},stage\n1,5,9,A,4\n", "stage"),
        (f"{HEADER},lgd\n1,5,9,A,-0.2\n", "negative"),
        (f"{HEADER},as_of\n1,5,9,A,2025-01-31\n1,5,9,A,2025-02-28\n", "Choose one date"),
        (f"{HEADER},grade\n1,5,9,A,B\n", "could each be the rating"),
        ("balance,rate,remaining_term,rating\n1,5,24,A\n", "--term-unit"),
        ("balance,rate,original_term,rating\n1,5,60,A\n", "remaining term is missing"),
        ("balance,rate,term,issue_date,rating\n1,5,60,2020-01-01,A\n", "--date"),
        ("balance,rate,instalment,rating\n1000,12,5,A\n", "implies no term"),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER},undrawn,collateral\n1,5,9,A,50,0\n", '"undrawn" is not used'),
        (f"{HEADER},LGD downturn\n1,5,9,A,0.5\n", "--column loss=HEADER"),
        (f"{HEADER},id\n1,5,9,A,x\n1,5,9,A,x\n", "1 loan with the id of an earlier"),
        (f"{HEADER},stage,dpd\n1,5,9,A,1,95\n", "left in the tape's stage"),
        (f"{HEADER},instalment\n1000,5,60,A,100\n", "quite another term"),
        (f"{HEADER}\n1,5,-2,A\n", "past maturity"),
        (f"{HEADER}\n1,0.05,9,A\n", "read as decimals"),
        (f"{HEADER},lgd\n1,5,9,A,45\n", "read as percent"),
        (f"{HEADER}\n1,5,9,A\nTotal,,,\nSource: us\n", "skipped 2 rows"),
        ("balance,rate,maturity,rating\n1,5,36,A\n1,5,48,A\n", "read as years"),
        ("balance,rate,term,rating\n1,5,60,A\n", "taken as the term that remains"),
        ("balance,rate,remaining_months,grade\n1,5,9,A\n", "lender's own grades"),
    ],
)
def test_what_could_change_the_allowance_is_warned_of(write, text, message):
    with pytest.warns(InputWarning, match=message):
        read(write(text))


@pytest.mark.parametrize(
    ("cell", "status"),
    [
        ("In Grace Period", Status()),
        ("Late (16-30 days)", Status()),
        ("Late (31-120 days)", Status(0, 2, 3)),
        ("30-59 DPD", Status(0, 2, 2)),
        ("90+ days past due", Status(0, 3, 3)),
        ("Non-performing", Status(0, 3, 3)),
        ("Outside policy. Status:Charged Off", Status(closed=2)),
    ],
)
def test_a_status_gives_a_stage(cell, status):
    assert read_status(cell) == status


def test_grades_are_mapped_by_pairs_or_a_file_and_none_by_its_own_name(write):
    sources = ["A=BB, 2=default", write("Grade,Rating\nA,BB\n2,D\n"), write("A;BB\n2;D\n", "b.csv")]
    for source in sources:
        grades = read_grades(str(source), RATINGS, TapeSettings())
        assert grades == {"a": 2, "2": 4}
    block = read(write(f"{HEADER}\n1,5,9,A\n1,,,2\n"), Assumptions(grades=grades))
    assert (block.rating.tolist(), block.stage.tolist()) == ([2, 4], [1, 3])
    with pytest.raises(InputError, match='"B", which --grades lacks'):
        read(write(f"{HEADER}\n1,5,9,B\n"), Assumptions(grades=grades))


@pytest.mark.parametrize("cell", ["", "n/a", "NR"])
def test_the_remedy_for_a_missing_rating_works(write, cell):
    path = write(f"{HEADER}\n1,5,9,A\n2,5,9,{cell}\n")
    with pytest.raises(InputError, match=f'--where "rating!={cell}"'):
        read(path)
    assert read(path, where=f"rating!={cell}").balance.tolist() == [1]


def test_grades_in_default_need_no_map_of_the_others(write):
    path = write(f"{HEADER}\n1,5,9,BB\n1,5,9,6-Default\n1,5,9,Loss\n")
    grades = read_grades("Loss=default", RATINGS, TapeSettings())
    assert read(path, Assumptions(grades=grades)).rating.tolist() == [2, 4, 4]


def test_flags_give_a_stage(write):
    header = f"{HEADER},Watchlist,Forbearance Flag,NPL"
    flags = ["N,,0", "Y,N,0", "N,yes,0", "Y,N,1"]
    path = write("\n".join([header, *(f"1,5,9,A,{cells}" for cells in flags)]))
    assert read(path).stage.tolist() == [1, 2, 2, 3]
    path = write(f"{header}\n1,5,9,A,amber,N,N\n")
    with pytest.raises(InputError, match="--column watch_list="):
        read(path)
    with pytest.warns(InputWarning, match='"Watchlist" is not used'):
        assert read(path, columns=("watch_list=",)).stage.tolist() == [1]
