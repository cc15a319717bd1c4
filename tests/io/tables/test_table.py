"""However a table is saved, it gives what the clean file gives."""

import datetime
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from rsjax import InputError, InputWarning
from rsjax.io.instruments.book import read_instruments
from rsjax.io.instruments.quotes import read_quotes
from rsjax.io.instruments.ratings.transitions import read_transitions
from rsjax.io.settings import ReadSettings
from rsjax.io.tables import delimited as text
from rsjax.io.tables import sheets

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")

TODAY = ReadSettings(date="2024-03-15")
HEADER = "id,maturity,coupon,price,position\n"
BODY = "Société,2030-05-20,5.25,105.211,1500\n007,2060-01-02,4.125,99.5,-2000000\n"
CLEAN = HEADER + BODY
COLUMNS = {
    "id": ["Société", "007"],
    "maturity": [datetime.date(2030, 5, 20), datetime.date(2060, 1, 2)],
    "coupon": [5.25, 4.125],
    "price": [105.211, 99.5],
    "position": [1500, -2000000],
}
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "continental": "sep=;\nISIN;Maturity Date;Cpn;Clean Price;Nominal\n"
    "Société;20.05.2030;5,25;105,211;1.500\n007;02.01.2060;4,125;99,5;-2.000.000\n",
    "dressed cells": HEADER
    + 'Société, 20-May-30, 5.25%, $105.211, "1,500"\n007,2-Jan-60,412.5 bp,99-16,"(2,000,000)"',
    "titles and footers": "Bonds by maturity\nDate:,2024-03-15\n\n# Source: desk\n"
    + CLEAN.replace("\n007", "\n,,,,\n\nLong end\n" + HEADER + "007")
    + "Total,,9.375,204.711,-1998500\nSource: desk, close of business\n",
    "two header rows and units": "Terms,,,Market,\n" + HEADER + "-,-,%,,EUR\n" + BODY,
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", " | "),
    "decimals by the header": CLEAN.replace("coupon", "COUPON (decimal)")
    .replace("5.25", "0.0525")
    .replace("4.125", "4.125e-2"),
}


def assert_is_the_clean_table(source, settings=TODAY):
    quotes = read_quotes(source, settings)
    assert quotes.ids == ("Société", "007")
    np.testing.assert_array_equal(quotes.maturities, np.array([2257, 13076]) / 365)
    np.testing.assert_allclose(quotes.values, [1.05211, 0.995], rtol=1e-15)
    np.testing.assert_allclose(quotes.claims[0].amounts[:, 0], [0.02625, 0.020625], rtol=1e-15)
    np.testing.assert_array_equal(quotes.positions, [1500, -2000000])


def save_workbook(path, **tables):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes on the sheets that follow"])
    for name, columns in tables.items():
        sheet = workbook.create_sheet(name)
        for row in ([], list(columns), *zip(*columns.values(), strict=True)):
            sheet.append([None, *row])
        for cell in sheet["D"]:
            if isinstance(cell.value, float) and cell.value < 1:
                cell.number_format = "0.000%"
    workbook.save(path)
    return path


@pytest.mark.parametrize("form", SAVED)
def test_a_text_file_reads_as_the_clean_one(write, form):
    assert_is_the_clean_table(write(SAVED[form]))


def test_mappings_parquet_and_workbooks_read_as_the_clean_file(tmp_path):
    assert_is_the_clean_table(COLUMNS)
    pyarrow.parquet.write_table(pyarrow.table(COLUMNS), tmp_path / "bonds.parquet")
    assert_is_the_clean_table(tmp_path / "bonds.parquet")
    assert_is_the_clean_table(save_workbook(tmp_path / "misnamed.xls", Bonds=COLUMNS))


def test_a_workbook_cell_shown_as_percent_is_read_as_shown(tmp_path):
    columns = {**COLUMNS, "coupon": [0.0525, 0.04125]}
    assert_is_the_clean_table(save_workbook(tmp_path / "bonds.xlsx", Bonds=columns))


def test_a_workbook_with_two_tables_needs_its_sheet_named(tmp_path):
    path = save_workbook(tmp_path / "bonds.xlsx", Old={"maturity": [1]}, New=COLUMNS)
    with pytest.raises(InputError, match=r'"Old", "New". Pick one with --sheet'):
        read_quotes(path, TODAY)
    assert_is_the_clean_table(path, ReadSettings(date="2024-03-15", sheet="new"))


def test_sheet_is_not_advised_for_a_second_table_which_it_does_not_reach(tmp_path):
    matrix = {"from": ["A", "D"], "A": [0.9, 0.0], "D": [0.1, 1.0]}
    settings = ReadSettings(sheet="New").for_issuers_or_scenarios()
    with pytest.raises(InputError, match=r'"Old", "New". Save the one to be read in a file'):
        read_transitions(save_workbook(tmp_path / "two.xlsx", Old=matrix, New=matrix), settings)
    alone = save_workbook(tmp_path / "one.xlsx", Only=matrix)
    assert read_transitions(alone, settings)[1] == ("A", "D")
    terms = save_workbook(tmp_path / "terms.xlsx", Old=COLUMNS, New=COLUMNS)
    with pytest.raises(InputError, match="Save the one to be read in a file"):
        read_quotes({"id": COLUMNS["id"], "price": [99, 98]}, ReadSettings(terms=terms))


def test_named_columns_and_a_filter_cover_other_tables(write):
    body = BODY.replace("\n", ",EUR\n") + "X,2031-01-31,3,98,1,USD\n"
    path = write("id,Fälligkeit,Kupon,price,position,Währung\n" + body)
    named = ("maturity=fälligkeit", "coupon=Kupon")
    for where in ("Währung=eur,chf", "Währung!=USD"):
        assert_is_the_clean_table(path, ReadSettings(date="2024-03-15", columns=named, where=where))
    with pytest.warns(InputWarning, match='zero-coupon bonds. If one of "Kupon"'):
        read_quotes(path, ReadSettings(date="2024-03-15", columns=named[:1]))


def test_skipped_rows_are_counted_and_explained(write):
    path = write(
        CLEAN + "A,2031-01-31,3,NA,1\nB,2031-01-31,,98,1\nC,2024-03-15,3,98,1\nD,,3,98,1\n"
    )
    with pytest.warns(InputWarning, match=r"skipped 4 rows: no quote \(line 4\); no coupon"):
        skipped = read_quotes(path, TODAY).reading.skipped
    reasons = {line: reason.partition(";")[0] for line, reason in skipped}
    assert reasons == {4: "no quote", 5: "no coupon", 6: "matured", 7: "no maturity"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"\x1f\x8b\x08\x00\x00\x01\x02\x03\x04\x05", "not a text file"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (b"PAR1 cut short", "damaged Parquet"),
        ("maturity,price\n", "no rows below the header"),
        ("when,price\n1,99\n", "--column maturity=HEADER"),
        ("maturity,rating\n1,AA\n", "gives a price, zero_yield"),
        ("maturity,price\n1,99\n2,9o\n", 'line 3: price is "9o", not a number'),
        ("maturity,price\n1,99\nsoon,98\n", 'line 3: "soon" is not a maturity'),
        ("maturity,price\n-1,99\n", 'line 2: "-1" is not a maturity'),
        ("maturity,price\n2030,99\n", "more than 200 years"),
        ("maturity,price\n1,99,5\n", "line 2: the row has 3 cells but the header has 2"),
        ('id,maturity,price\n"A,1,99\nB,2,98\n', "line 2: a quotation mark opens"),
        ("maturity,price,Price\n1,99,98\n", "could each be the price"),
        ("maturity,price\n1,0\n", "is not positive"),
        ("maturity,price\n03/04/27,99\n", "line 2: .* --day-first or --month-first"),
        ("maturity,price\n13/04/27,99\n04/13/27,99\n", "line 3: .* with the day first"),
        ("maturity,price\n1,0.96\n", "too small .* --units decimal"),
        ("maturity,zero_yield\n1,0.0124\n5,0.0236\n", "too small .* --units decimal"),
        ("maturity,zero_yield\n1,124\n", "too large .* --units bp"),
        ("maturity,cds_spread\n5,1.6\n", "too small .* --units"),
        ("maturity;cds_spread\n5;1.250\n", "thousands or decimals. Pass --decimal"),
        ("maturity,rate\n1,3.5\n", "Pass --quote zero_yield"),
        ("maturity,bid,ask\n1,99,98\n", "is above the ask"),
    ],
)
def test_a_bad_or_ambiguous_table_is_refused_with_its_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_quotes(write(content), TODAY)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"quote": "zero_yeild"}, "Did you mean 'zero_yield'"),
        ({"units": "percnt"}, "Did you mean 'percent'"),
        ({"date": "tomorrow"}, "not a date"),
        ({"columns": "price"}, "Write NAME=HEADER"),
        ({"columns": "price=prize"}, 'Did you mean "price"'),
        ({"where": "id=B"}, 'That column holds "Société", "007"'),
        ({"encoding": "hex"}, "unknown"),
        ({"encoding": "ascii"}, "not valid ascii"),
    ],
)
def test_a_bad_flag_is_refused_with_its_remedy(write, flags, message):
    with pytest.raises(InputError, match=message):
        read_quotes(write(CLEAN), ReadSettings(**flags))


def test_a_file_past_a_limit_is_refused_before_it_is_read(tmp_path, write):
    huge = write(CLEAN)
    with huge.open("ab") as file:
        file.truncate(text.MAX_BYTES + 1)
    workbook = openpyxl.Workbook()
    workbook.active["A1"], workbook.active["XFD1000000"] = "maturity", 1
    workbook.save(tmp_path / "sparse.xlsx")
    assert zipfile.is_zipfile(tmp_path / "sparse.xlsx")
    long = write("maturity\n" + "1\n" * (sheets.MAX_ROWS + 1), "long.csv")
    tracemalloc.start()
    for path in (huge, tmp_path / "sparse.xlsx", long):
        with pytest.raises(InputError, match=r"too large.*limit"):
            read_instruments(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_ten_times_the_rows_take_at_most_ten_times_the_calls_and_memory(write):
    def cost(count):
        rows = "".join(
            f"B{n},{1 + n % 9},{2 + n / count},{99 + n / count},1\n" for n in range(count)
        )
        path, calls = write(HEADER + rows), iter(range(10**9))
        tracemalloc.start()
        sys.setprofile(lambda *_: next(calls))
        try:
            assert len(read_quotes(path)) == count
            return next(calls), tracemalloc.get_traced_memory()[1]
        finally:
            sys.setprofile(None)
            tracemalloc.stop()

    _, small, large = cost(10), cost(100), cost(1000)
    assert (np.array(large) < 11 * np.array(small)).all()


def test_a_transition_matrix_in_percent_gains_its_default_row(write):
    matrix, names = read_transitions(write("From/to;A;B;D\nA;90,5%;9,5%;-\nB;10%;80%;10%\n"))
    assert names == ("A", "B", "D")
    np.testing.assert_allclose(matrix, [[0.905, 0.095, 0], [0.1, 0.8, 0.1], [0, 0, 1]])


@pytest.mark.parametrize("delimiter", ";\t")
def test_a_mark_that_reads_two_ways_is_settled_by_the_rows_totals_or_refused(write, delimiter):
    def read(rows, **settings):
        text = f"From A B D\n{rows}".replace(" ", delimiter)
        return read_transitions(write(text), ReadSettings(**settings))[0][0].tolist()

    for mark in ".,":
        percent = "A 91.125 7.750 1.125\nB 4.250 93.625 2.125\n".replace(".", mark)
        assert read(percent) == [91.125, 7.75, 1.125]
    counts = "A 2.315 175 1\nB 140 1.895 5\n"
    with pytest.raises(InputError, match=r'line 2: the mark in "2\.315" could separate'):
        read(counts)
    assert read(counts, decimal="comma") == [2315, 175, 1]
    assert read(counts.replace(".", ","), decimal="point") == [2315, 175, 1]


def test_a_transition_matrixs_columns_are_put_in_the_order_of_its_rows(write):
    matrix, names = read_transitions(write("B,A,\n0.1,0.9,A\n0.8,0.2,B\n"))
    assert (matrix.tolist(), names) == ([[0.9, 0.1], [0.2, 0.8]], ("A", "B"))
    with pytest.raises(InputError, match='line 3: the row "C" has no column'):
        read_transitions(write(",A,B\nA,0.9,0.1\nC,0.1,0.9\n"))


def test_a_total_is_skipped_but_an_issuer_of_that_name_is_not(write):
    content = "name,maturity,volume\nTotal,1,\nTotal SA,2,\nTOTAL:,3,13900\n"
    book = read_instruments(write(content))
    assert (book.ids, book.reading.skipped) == (("Total", "Total SA"), [(4, "a total")])


def test_the_table_layer_loads_neither_jax_nor_quantlib():
    script = (
        "import sys, rsjax.io.columns.long_form, rsjax.io.tables.writing;"
        "assert not {'jax', 'QuantLib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
