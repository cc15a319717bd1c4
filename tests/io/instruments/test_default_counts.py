"""Every form of a table of defaults gives the same counts, and a doubtful one is refused."""

import numpy as np
import pytest

import rsjax as rs
from rsjax.io.instruments.ratings.default_counts import parse_default_counts
from rsjax.text.ratings import place_among

LONG = "Year,Rating,Obligors,Defaults\n2001,BB+,1200,6\n2001,B-,200,10\n2002,BB+,1000,0\n2002,B-,250,30\n"  # noqa: E501
SAME = {
    "long": LONG,
    "shuffled, with a repeat and totals": "A study\n\nGrade,Cohort,No. of defaults,Number of "
    "issuers\nb-,2002,30,250\nTotal,2002,30,1250\nBB+,2002,-,1000\nB-,2001,10,200\nB-,2001,10,200\n"
    'BB+,2001,6,"1,200"\nSpeculative grade,2001,16,1400\nBB+,2001-2002,6,2200\nSource: ours',
    "ratings across": "year,BB+ obligors,BB+ defaults,Obligors_B-,Defaults (B-),Total defaults\n"
    "2001,1200,6,200,10,16\n2002,1000,0,250,30,30\nTotal,2200,6,450,40,46",
    "joined": "year,BB+obligors,BB+defaults,B- obligors,B- defaults\n2001,1200,6,200,10\n"
    "2002,1000,0,250,30",
    "fiscal years": LONG.replace("Year", "FY"),
    "two headers": ",BB+,,B-,\nYear,Obligors,Defaults,Obligors,Defaults\n2001,1200,6,200,10\n"
    "2002,1000,0,250,30",
    "measures down": "Year;Measure;BB+;B-\n2001;Obligors;1.200;200\n2001;Defaults;6;10\n"
    "2002;Obligors;1.000;250\n2002;Defaults;0;30",
    "years across": "Rating,Measure,2002,2001\nBB+,Issuers,1000,1200\nBB+,Defaults,0,6\n"
    "B-,Issuers,250,200\nB-,Defaults,30,10",
    "rates": "Date,Rating,Obligors,Default rate\n31/12/2001,BB+,1200,0.5\n31/12/2001,B-,200,5\n"
    "31/12/2002,BB+,1000,0\n31/12/2002,B-,250,12",
    "percent": "Date,Rating,Obligors,Defaults (%)\n2001-01-01,BB+,1200,0.5\n2001-01-01,B-,200,5\n"
    "2002-01-01,BB+,1000,0\n2002-01-01,B-,250,12",
}


@pytest.fixture
def read(tmp_path):
    def parse(text, **settings):
        (tmp_path / "counts.csv").write_text(text)
        return parse_default_counts(tmp_path / "counts.csv", rs.ReadSettings(**settings))

    return parse


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_counts(read, form):
    counts = read(SAME[form])
    assert [rating.upper() for rating in counts.ratings] == ["BB+", "B-"]
    assert counts.obligors.tolist() == [[1200, 200], [1000, 250]]
    assert counts.defaults.tolist() == [[6, 10], [0, 30]]
    assert (counts.start, counts.period) == (2001, 1)


@pytest.mark.parametrize(
    ("header", "periods"),
    [
        ("Period", ["2001Q4", "2002-Q1", "Q3 2002"]),
        ("Year,Quarter", ["2001,4", "2002,1", "2002,Q3"]),
        ("Date", ["2001-12-31", "2002-03-28", "2002-09-30"]),
    ],
)
def test_a_missing_quarter_is_kept_as_unobserved(read, header, periods):
    counts = read(f"{header},Obligors,Defaults\n" + "".join(f"{p},90,2\n" for p in periods))
    assert (counts.start, counts.period, counts.ratings) == (2001.75, 0.25, ("all",))
    np.testing.assert_array_equal(counts.defaults[:, 0], [2, 2, np.nan, 2])
    assert "no counts for 1 of the periods" in counts.reading.notes[0]


def test_a_misspelt_rating_is_warned_of(read):
    counts = read(f"{LONG}2003,BB+.,900,1\n2003,B_,200,9")
    assert counts.ratings == ("BB+", "B-", "B_")
    assert '"B_" has counts in few' in counts.reading.notes[0]


def test_a_blank_count_is_not_taken_for_none(read):
    counts = read(LONG.replace("1000,0", "1000,"))
    assert np.isnan(counts.obligors[1, 0])
    assert "from line 4" in counts.reading.notes[0]


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (
            "Jahr,Anzahl,Aus\n2001,100,2",
            "--column",
            ["period=Jahr", "obligors=Anzahl", "defaults=Aus"],
        ),
        ("Year,Obligors,PD\n2001,100,0.02", "--units", {"units": "decimal"}),
        (
            "Year,Obligors,Defaults,Area\n2001,100,2,EU\n2001,7,1,US",
            "--where",
            {"where": "Area=EU"},
        ),
        ("Date,Obligors,Defaults\n01/04/2001,100,2", "--day-first", {"day_first": True}),
    ],
)
def test_a_remedy_works(read, text, message, remedy):
    with pytest.raises(rs.InputError, match=message):
        read(text)
    counts = read(text, **remedy if isinstance(remedy, dict) else {"columns": remedy})
    assert (counts.obligors.tolist(), counts.defaults.tolist()) == ([[100]], [[2]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("250,30", "250,300", "line 5: .* more than all obligors"),
        ("250,30", "250,0.12", "line 5: .* Head rates"),
        ("250,30", "-250,30", "line 5: .* whole number"),
        ("2002,B-", "2002Q1,B-", "line 5: .* one length"),
        ("2002,B-", "2092,B-", "mistyped period"),
        ("2002,B-", "soon,B-", "line 5: the period is"),
        ("2002,B-", ",B-", "line 5: the row has no period"),
        ("Obligors", "Size", "no counts of obligors"),
    ],
)
def test_a_bad_table_is_refused_at_its_place(read, old, new, message):
    with pytest.raises(rs.InputError, match=message):
        read(LONG.replace(old, new))


def test_notches_and_other_agencies_ratings_find_their_letters():
    scale = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC/C"]
    found = {"Aaa": 0, "aa-": 1, "A1": 2, "Baa3": 3, "BBB (low)": 3, "BB+ *-": 4, "B2": 5, "Ca": 6}
    found |= {"CCC+": 6, "C": 6, "NR": None, "D": None, "A-1": None, "": None}
    assert {rating: place_among(rating, scale) for rating in found} == found
    assert place_among("Baa1", ["BBB+", "BBB", "BBB-"]) == 0
    assert place_among("CCC", scale[:-1]) is None
    assert place_among("Baa1", ["IG", "HY"]) is None
