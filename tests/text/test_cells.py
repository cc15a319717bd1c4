from datetime import date

import pytest

from rsjax import InputError
from rsjax.io.headers import header_tenor, meaning, split_header
from rsjax.text.dates import day_comes_first, parse_date, parse_tenor
from rsjax.text.numbers import decimal_mark, is_missing, parse_number


@pytest.mark.parametrize(
    ("value", "unit", "spellings"),
    [
        (1234.5, None, ["1234.5", "1234,5", "1,234.5", "1.234,5", "1\u202f234,5", "1'234.5"]),
        (1234567, None, ["1,234,567", "1.234.567", "12,34,567", "1.234567E+06", "+1 234 567"]),
        (-0.5, None, ["-.5", "−0,5", "(0.5)", "0.5-", "-5e-1", "－０.５"]),
        (4.25, "percent", ["4.25%", "4,25 %", "4 1/4%", "4¼%", "4.25 pct"]),
        (-35, "bp", ["-35bp", "-35 BPS", "(35) bp"]),
        (-1000.5, "currency", ["-$1,000.50", "$-1,000.5", "(€1.000,50)", "-1000.5 EUR"]),
        (99 + 16.5 / 32, "32nds", ["99-16+"]),
    ],
)
def test_every_spelling_of_a_number_gives_its_value(value, unit, spellings):
    assert [parse_number(cell) for cell in spellings] == [(value, unit)] * len(spellings)


@pytest.mark.parametrize(
    "cell", ["inf", "1e999", "1_000", "about 5", "5 or 6", "1,2,3", "--5", "5M", "1.2.2024", "1 2"]
)
def test_what_is_not_plainly_a_number_is_not_taken_for_one(cell):
    assert parse_number(cell) is None


def test_the_decimal_mark_decides_only_cells_that_read_both_ways():
    assert [parse_number("1,234", mark)[0] for mark in ".,"] == [1234, 1.234]
    assert [parse_number("0,234", mark)[0] for mark in ".,"] == [0.234, 0.234]
    assert decimal_mark(["1,234", "31.01.2024", "7"]) is None
    assert decimal_mark(["1.234", "1.000.000"]) == ","


def test_marks_for_no_value_are_missing_and_zero_is_not():
    assert all(map(is_missing, ["", ".", "NA", "n/a", "-", "—", "#N/A N/A", "#DIV/0!", "NaN"]))
    assert not is_missing("0")


def test_tenors_come_to_their_years():
    tenors = {"6M": 0.5, "1.5 Month": 0.125, "10-Year": 10, "1Y6M": 1.5, "2 yrs": 2, "73d": 0.2}
    assert {cell: parse_tenor(cell) for cell in tenors} == tenors
    assert [parse_tenor(cell) for cell in ("5", "Y", "5 May", "-1Y")] == [None] * 4


@pytest.mark.parametrize(
    "cell",
    [
        *("2030-11-25", "2030/11/25", "20301125", "25.11.2030", "11/25/30", "25-Nov-30", "47812"),
        *("25NOV2030", "Monday, November 25th, 2030", "2030-11-25T00:00:00Z", "2030-Nov-25"),
        "11/25/2030 12:00:00 AM",
    ],
)
def test_every_spelling_of_a_date_gives_the_day(cell):
    assert parse_date(cell) == date(2030, 11, 25)


def test_a_date_that_reads_both_ways_is_refused_until_the_order_is_known():
    with pytest.raises(InputError, match=r"3 April or 4 March. Pass --day-first or --month-first"):
        parse_date("03/04/27")
    assert parse_date("03/04/27", day_first=True) == date(2027, 4, 3)
    assert parse_date("04/04/27") == date(2027, 4, 4)
    assert day_comes_first(["03/04/27", "05/13/27"]) is False
    assert day_comes_first(f"{m}/1/{y}" for y in (1984, 1985) for m in range(1, 13)) is False


def test_a_month_is_a_date_only_where_no_day_is_needed():
    assert parse_date("Jan 1984") == parse_date("1984-01") == date(1984, 1, 1)
    assert parse_date("Jan-30", needs_day=True) is None
    assert parse_date("2023-02-29") is None


def test_headers_give_their_meaning_unit_and_tenor():
    assert (
        split_header("Zero Yield (%)") == split_header("zero_yield_pct") == ("zeroyield", "percent")
    )
    names = {"PX_BID": "bid", "Price (dirty)": "dirty_price", "Cpn": "coupon", "Spot": "spot"}
    names |= {"Spot rate": "zero_yield", "Maturity（years）": "maturity", "income yield": None}
    assert {header: meaning(header) for header in names} == names
    tenors = {"HQMCB1Y6M": 1.5, "DGS3MO": 0.25, "DGS10": 10, "10 Yr (%)": 10, "cds_5y_bp": 5}
    assert {header: header_tenor(header)[1] for header in tenors} == tenors
