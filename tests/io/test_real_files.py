"""Files as their publishers saved them, against the figures printed in them."""

import csv
import datetime

import numpy as np
import pytest

import rsjax as rs
from rsjax.io.instruments.curves import read_curve
from rsjax.io.instruments.history import read_history
from rsjax.io.instruments.quotes import read_quotes
from rsjax.io.instruments.ratings.transitions import read_transitions
from rsjax.io.settings import ReadSettings

pytestmark = pytest.mark.filterwarnings("ignore::rsjax.InputWarning")


def printed(path, delimiter=","):
    """Return a plain file's columns, read without rsjax."""
    with path.open() as file:
        return {
            name: cells for name, *cells in zip(*csv.reader(file, delimiter=delimiter), strict=True)
        }


@pytest.mark.parametrize("flags", [{}, {"units": "decimal", "frequency": 1, "date": "2005-11-15"}])
def test_deutsche_telekoms_accrued_interest_is_the_files(market_data, flags):
    path = market_data / "bonds/deutsche_telekom_2005-11-15.csv"
    quotes, columns = read_quotes(path, ReadSettings(**flags)), printed(path)
    assert quotes.ids == tuple(columns["ISIN"])
    np.testing.assert_allclose(
        100 * quotes.accrued, np.float64(columns["ACCRUED"]), atol=1e-6, rtol=0
    )


def test_the_gilts_redemption_yields_are_the_files_to_its_rounding(market_data):
    path = market_data / "bonds/gilt_bond_prices.txt"
    quotes, columns = read_quotes(path, ReadSettings(date="2012-09-19")), printed(path, "\t")
    coupons = np.float64(columns["coupon"]) / 100
    gilts = rs.dated_bonds(coupon=coupons, maturity=columns["maturity"], settlement="2012-09-19")
    np.testing.assert_allclose(quotes.claims[0].amounts, gilts.claim.amounts)
    expected = np.float64(columns["gross redemption yield"]) / 100
    np.testing.assert_allclose(gilts.redemption_yield(quotes.values), expected, atol=0.6e-4, rtol=0)
    assert quotes.maturities[-1] == pytest.approx(47.37, abs=0.01)


def test_the_curve_from_the_gilts_prices_reprices_them(market_data):
    path, settings = market_data / "bonds/gilt_bond_prices.txt", ReadSettings(date="2012-09-19")
    quotes, curve = read_quotes(path, settings), read_curve(path, settings).curve
    assert abs(np.asarray(rs.z_spread(quotes.claims[0], quotes.prices, curve))).max() < 2e-4


def test_one_file_gives_unicredits_spreads_and_its_curve(market_data):
    path, settings = market_data / "cds/unicredit_2017-01-23.csv", ReadSettings(units="decimal")
    columns = printed(path)
    spreads = read_quotes(path, settings).claims[0].spread
    np.testing.assert_array_equal(spreads, np.float64(columns["Par.spread"]))
    np.testing.assert_array_equal(
        read_curve(path, settings).values, np.float64(columns["ED.Zero.Curve"])
    )


def test_the_german_curve_is_percent_by_its_header(market_data):
    settings = ReadSettings(units="decimal", curve_compounding="continuous")
    curve = read_curve(market_data / "bonds/germany_zero_2005-11-15.csv", settings).curve
    np.testing.assert_allclose(np.asarray(curve.zero_rates)[[0, -1]], [0.02453, 0.0395])


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        ("hqm/spot_monthly_1984_2016.csv", "1984-01-01", "2016-11-01"),
        ("treasury/par_monthly_1984_2016.csv", "1984-01-01", "2016-11-01"),
        ("treasury/daily-treasury-rates_2025.csv", "2025-01-02", "2025-12-31"),
        ("treasury/yield-curve-rates-1990-2024.cut.csv", "1990-01-02", "2024-12-31"),
        ("treasury/daily-treasury-rates_2024-10-01.csv", "2024-10-01", "2024-10-01"),
    ],
)
def test_a_wide_history_holds_every_printed_figure(market_data, name, first, last):
    history = read_history(market_data / name, ReadSettings(quote="zero_yield", day_first=False))
    figures = np.genfromtxt(market_data / name, delimiter=",", skip_header=1, ndmin=2)[:, 1:]
    figures = figures[~np.isnan(figures).all(axis=1)]
    assert (str(history.dates[0]), str(history.dates[-1])) == (first, last)
    np.testing.assert_allclose(
        100 * history.values, figures if "monthly" in name else figures[::-1]
    )


def test_the_three_layouts_of_hqm_spot_rates_agree(market_data):
    folder, settings = market_data / "hqm", ReadSettings(quote="zero_yield")
    nine = read_history(folder / "spot_monthly_1984_2016.csv", settings)
    sixty = read_history(folder / "spot_all_tenors_1984_2016.csv", settings)
    np.testing.assert_array_equal(sixty.maturities, np.arange(1, 61) / 2)
    np.testing.assert_array_equal(sixty.values[:, np.isin(sixty.labels, nine.labels)], nine.values)
    series = {one.labels[0]: one for one in map(read_history, folder.glob("fred/*.txt"))}
    np.testing.assert_array_equal(np.hstack([series[k].prices for k in nine.labels]), nine.prices)


def test_the_hqm_workbook_is_par_yields_by_its_title(market_data):
    history = read_history(market_data / "hqm/hqm_qh_pars.xls")
    assert (history.quote, history.labels) == ("par_yield", ("2Y", "5Y", "10Y", "30Y"))
    assert (len(history.dates), history.dates[-1]) == (370, datetime.date(2014, 12, 1))
    # The publisher typed May 2014 for May 2013, so that month comes twice and cannot be trusted.
    assert {line for line, why in history.reading.skipped if "twice" in why} == {359, 371}
    with pytest.raises(rs.InputError, match="lines 359 and 371 are both dated 2014-05-01"):
        read_quotes(market_data / "hqm/hqm_qh_pars.xls", ReadSettings(date="May 2014"))
    np.testing.assert_allclose(history.values[0], [0.1136, 0.1198, 0.1258, 0.1157])


def test_treasury_bills_are_refused_as_a_par_curve(market_data):
    with pytest.raises(rs.InputError, match="bill rates on a bank discount basis, not a par"):
        read_curve(market_data / "treasury/daily-treasury-rates_BILLS_2023.csv")


def test_transition_files_are_read_as_matrices_and_refused_as_quotes(market_data):
    paths = [market_data / "transitions" / name for name in ("JLT.csv", "sp_2000_counts.csv")]
    (jlt, numbered), (counts, names) = map(read_transitions, paths)
    np.testing.assert_array_equal(jlt, np.loadtxt(paths[0], delimiter=",", skiprows=1))
    assert (numbered, names[0], names[-1], counts.shape, counts[2, 2]) == (
        None,
        "AAA",
        "D",
        (8, 8),
        1428,
    )
    with pytest.raises(rs.InputError, match="needs a column `maturity`"):
        read_quotes(paths[0])
