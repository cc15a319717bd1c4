"""Constructors refuse what would fill the memory, before they fill it."""

import tracemalloc

import numpy as np
import pytest

import rsjax as rs

BOND = {"times": [1.0, 2.0], "amounts": [0.05, 1.05]}
REGULAR = {
    "bond": lambda *terms: rs.CouponBond.regular(0.05, *terms),
    "floater": lambda *terms: rs.FloatingBond.regular(0.01, *terms),
    "swap": lambda *terms: rs.CDS.regular(0.01, *terms),
    "tranche": lambda *terms: rs.Tranche.regular(0.0, 0.03, 0.01, *terms),
    "basket": lambda *terms: rs.NthToDefault.regular(1, 0.01, *terms),
    "curve": lambda years, frequency: rs.Curve.from_par_yields([years], [0.03], frequency),
}


def assert_refused(build, message):
    tracemalloc.start()
    try:
        with pytest.raises(rs.InputError, match=message):
            build()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", REGULAR)
@pytest.mark.parametrize(
    ("years", "frequency", "message"),
    [
        (20261115, 2, "is 20261115, and the limit is 200 years"),
        (2031, 2, "is 2031, and the limit"),
        (360, 12, "is 360, and the limit"),
        (5, 20261115, "frequency is 20261115"),
    ],
)
def test_a_regular_schedule_has_the_limits_of_a_file(kind, years, frequency, message):
    assert_refused(lambda: REGULAR[kind](years, frequency), message)


def test_the_longest_schedule_is_built():
    assert rs.CouponBond.regular(0.05, 200, 12).times.shape == (2400,)


@pytest.mark.parametrize(
    "build",
    [
        rs.ZeroBond,
        lambda date: rs.CouponBond([1.0, date], [0.05, 1.05]),
        lambda date: rs.CDS([date], 0.01),
        lambda date: rs.CallableBond(rs.CouponBond(**BOND), [date]),
        lambda date: rs.AmericanOption("put", 100.0, 100.0, date),
        lambda date: rs.RegimeClaim([1.0, 0.0], date),
        lambda date: rs.Curve([date], [0.03]),
    ],
)
def test_a_date_is_not_taken_for_years(build):
    assert_refused(lambda: build(20261115), "is 20261115, which is a date")


@pytest.mark.parametrize("build", [rs.CouponBond.regular, rs.FloatingBond.regular, rs.CDS.regular])
def test_crossed_axes_are_refused(build):
    rates = np.full((20_000, 1), 0.01)
    assert_refused(lambda: build(rates, np.linspace(1, 30, 500), 4), "10,000,000 claims")


@pytest.mark.filterwarnings("ignore:.*is very long")
def test_a_call_at_any_time_does_not_fill_a_million_years_with_dates():
    bond = rs.ZeroBond(1e6)
    assert_refused(lambda: rs.CallableBond(bond, [1.0], any_time=True), "limit is 1,000 years")
