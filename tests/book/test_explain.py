"""Each part of a change in value, against SciPy or a closed form."""

import numpy as np
import pytest
from scipy.linalg import expm

import rsjax as rs

GENERATOR = np.array([[-0.4, 0.4], [0.2, -0.2]])
HAZARD = np.array([0.01, 0.08])
KNOTS = np.array([1.0, 5.0, 10.0])
ELAPSED = 0.25
PARTS = ("carry", "curve", "regime", "credit", "residual")
MONDAY = {"rates": (0.02, 0.03, 0.04), "regime": 0, "profile": (1.0, 2.0), "speed": 1.0}
MOVES = {
    "curve": {"rates": (0.03, 0.032, 0.035)},
    "regime": {"regime": 1},
    "credit": {"profile": (1.5, 2.2), "speed": 2.0},
}
# One pays a coupon on the second day, one matures before it, and one repays half of its face.
TIMES = np.array([[0.25, 1.25, 6.25], [0.1, 0.1, 0.1], [0.2, 2.2, 4.2]])
AMOUNTS = np.array([[0.05, 0.05, 1.05], [1.02, 0, 0], [0.56, 0.03, 0.53]])
PRINCIPAL = np.array([[0, 0, 1], [1, 0, 0], [0.5, 0, 0.5]])
POSITIONS = np.array([1e6, 2e6, -3e6])


def model(rates, profile, speed, **_):
    curve = rs.Curve(KNOTS, rates)
    steps = rs.Profile([2.0], profile)
    return rs.Model(speed * GENERATOR, hazard=HAZARD, loss=0.6, curve=curve, hazard_profile=steps)


def values(time, rates, regime, profile, speed, spreads=(0, 0, 0)):
    """What a unit of each bond is worth `time` years later, in a market that is dated then."""
    found = np.zeros(len(TIMES))
    for (bond, _), years, amount in zip(np.ndindex(3, 3), TIMES.flat, AMOUNTS.flat, strict=True):
        if (years := years - time) > 0:
            early, late = (speed * GENERATOR - np.diag(0.6 * HAZARD * step) for step in profile)
            chain = expm(early * min(years, 2)) @ expm(late * max(years - 2, 0))
            growth = np.interp(years, [0, *KNOTS], [0, *(KNOTS * rates)]) + spreads[bond] * years
            found[bond] += amount * np.exp(-growth) * chain[regime].sum()
    return found


def explained(tuesday, **given):
    bonds = rs.CouponBond(TIMES, AMOUNTS, principal=PRINCIPAL)
    days = {"elapsed": ELAPSED, "regime": 0, "regime_after": tuesday["regime"]}
    return rs.explain(model(**MONDAY), model(**tuesday), bonds, POSITIONS, **days, **given)


def assert_close(found, expected, positions=POSITIONS, atol=1e-10):
    np.testing.assert_allclose(found / positions, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("moved", [(), ("curve",), ("regime",), ("credit",), tuple(MOVES)])
def test_each_cause_has_its_own_part_in_the_order_taken(moved):
    day = dict(MONDAY)
    steps = [values(0, **day), values(ELAPSED, **day) + AMOUNTS[:, 0]]
    for cause, move in MOVES.items():
        day |= move if cause in moved else {}
        steps.append(values(ELAPSED, **day) + AMOUNTS[:, 0])
    result = explained(day)
    for name, expected in zip(PARTS, [*np.diff(steps, axis=0), 0], strict=True):
        assert_close(getattr(result, name), expected)
    assert_close(result.cash, AMOUNTS[:, 0])
    assert_close(result.end_value, values(ELAPSED, **day))
    assert_close(result.change, steps[-1] - steps[0])


@pytest.mark.thorough
def test_at_market_the_parts_keep_the_first_spread_and_the_residual_is_its_move():
    spreads = (0.01, 0.02, -0.003)
    tuesday = MONDAY | MOVES["curve"]
    first = values(0, **MONDAY, spreads=spreads)
    second = values(ELAPSED, **tuesday, spreads=(np.nan, 0, 0.001))
    result = explained(tuesday, prices=first, prices_after=second / [1, 1, 0.5])
    carried, moved = (values(ELAPSED, **day, spreads=spreads) for day in (MONDAY, tuesday))
    assert_close(result.start_value, first)
    assert_close(result.carry, carried + AMOUNTS[:, 0] - first)
    assert_close(result.curve, moved - carried)
    assert_close(result.residual, np.nan_to_num(second - moved))


def test_the_second_days_prices_alone_leave_the_whole_gap_in_the_residual():
    result = explained(MONDAY, prices_after=[0.9, np.nan, 1.0])
    assert_close(result.residual, [0.9, 0, 0.5] - values(ELAPSED, **MONDAY))
    assert_close(sum(getattr(result, name) for name in PARTS), result.change / POSITIONS)


def test_the_result_prints_tabulates_and_draws_its_totals():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = explained(MONDAY | MOVES["curve"])
    total = result.total()
    assert total.table()["change"] == pytest.approx([result.table()["change"].sum()])
    assert f"{total.curve:,.6g}" in str(result)
    heights = [bar.get_height() for bar in result.plot(figure).patches]
    assert heights == pytest.approx([getattr(total, name) for name in (*PARTS, "change")])


def test_a_chain_with_other_regimes_is_all_credit():
    after = rs.Model([[0.0]], hazard=0.03, loss=0.6, curve=rs.Curve(KNOTS, MONDAY["rates"]))
    with pytest.warns(rs.InputWarning, match="different regimes"):
        result = rs.explain(model(**MONDAY), after, rs.ZeroBond(5.25), elapsed=ELAPSED, regime=0)
    assert (result.curve, result.regime) == (0, 0)
    assert result.end_value == pytest.approx(np.exp(-5 * (0.03 + 0.018)), abs=1e-10)


def test_issuers_are_matched_by_name_and_one_that_has_gone_keeps_its_credit():
    chain = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.5)
    before = rs.Portfolio(chain, scale=[1, 2, 3], names=["Oak", "Elm", "Ash"])
    after = rs.Portfolio(chain, scale=[4, 9, 1], names=["ASH", "Yew", "Oak"])
    book = {"claims": rs.ZeroBond([2.0] * 3), "issuer": ["Oak", "Elm", "Ash"]}
    with pytest.warns(rs.InputWarning, match="lacks .Elm"):
        result = rs.explain(before, after, **book, elapsed=1.0, regime=0)
    assert_close(result.credit, [0, 0, np.exp(-0.07) - np.exp(-0.06)], 1)


@pytest.mark.thorough
def test_a_floater_earns_the_first_days_forward_rate_and_has_no_rate_risk_but_its_coupon():
    before = rs.Model([[0.0]], rate=0.01, curve=rs.Curve([0.1, 5.0], [0.02, 0.04]))
    after = before.replace(curve=rs.Curve([5.0], 0.07))
    note = rs.FloatingBond([0.2, 0.45, 0.7], 0.0, start=-0.05, accrued=0.002)
    result = rs.explain(before, after, note, elapsed=0.3, regime=0)
    early, late = np.exp(np.array([0.002, 0.003]) - before.curve.log_discount([0.2, 0.3]))
    assert_close(result.cash, 1.002 * early - 1, 1)
    assert_close(result.end_value, late / early, 1)
    assert_close(result.curve, 0, 1)


def test_a_swap_pays_its_premiums_and_gains_as_the_hazard_rises():
    before = rs.Model([[0.0]], hazard=0.02, loss=0.6)
    result = rs.explain(
        before, before.replace(hazard=0.05), rs.CDS.regular(0.01, 5.0), elapsed=0.5, regime=0
    )

    def upfront(hazard, years):
        return (0.6 * hazard - 0.01) * -np.expm1(-hazard * years) / hazard

    assert_close(result.carry, upfront(0.02, 4.5) - 0.005 - upfront(0.02, 5), 1)
    assert_close(result.credit, upfront(0.05, 4.5) - upfront(0.02, 4.5), 1)


@pytest.mark.thorough
def test_a_call_or_a_put_that_fell_due_is_used_if_it_pays_its_owner():
    before = rs.Model([[0.0]], rate=0.05)
    bonds = rs.CouponBond([0.5, 1.5, 2.5], np.add([[0.09], [0.055], [0.005]], [0, 0, 1]))
    rights = {"call_times": [0.5], "call_prices": 1.01, "put_times": [0.5], "put_prices": 0.98}
    claim = rs.CallableBond(bonds, **rights)
    result = rs.explain(before, before.replace(rate=0.02), claim, elapsed=0.51, regime=0)
    # At 5 % the first is called and the last is put. At 2 % the second is called too.
    assert_close(result.cash, [1.10, 1.065, 0.985], 1)
    assert_close(result.end_value, 0, 1)
    held = 0.055 + 0.055 * np.exp(-0.05 * 0.99) + 1.055 * np.exp(-0.05 * 1.99)
    assert_close(result.curve, [0, 1.065 - held, 0], 1)
    quoted = rs.explain(before, before, claim, elapsed=0.51, regime=0, prices_after=1.0)
    assert_close(quoted.cash, [0.09, 0.055, 0.005], 1)


@pytest.mark.thorough
@pytest.mark.parametrize("any_time", [False, True])
def test_a_callable_bond_ends_at_the_price_of_the_same_bond_written_on_the_second_day(any_time):
    factor = rs.HullWhite(0.03, 0.01)
    before, after = (
        model(**day).replace(rate_factor=factor) for day in (MONDAY, MONDAY | MOVES["curve"])
    )

    def bond(time):
        bullet = rs.CouponBond.regular(0.06, 6.4 - time)
        first_call = 0.0 if any_time else 2.4 - time
        return rs.CallableBond(bullet, [first_call], 1.02, clean=True, any_time=any_time)

    result = rs.explain(before, after, bond(0), elapsed=3 / 365, regime=0)
    expected = rs.price(after, bond(3 / 365))[0]
    assert_close(result.end_value, expected, 1, atol=5e-5 if any_time else 1e-9)


@pytest.mark.thorough
def test_a_default_in_a_pool_pays_its_tranches():
    chain = rs.Model([[0.0]], hazard=0.02, loss=0.6)
    before = rs.Portfolio(chain, size=20)
    after = rs.Portfolio(chain, size=19, lost=0.6, recovered=0.4)
    points = ([0, 0.02, 0], [0.02, 0.1, 1])
    result = rs.explain(
        before, after, rs.Tranche.regular(*points, 0.04, 5.0), elapsed=0.25, regime=0
    )
    assert_close(result.cash, np.array([1, 0.125, 0.03]) - 0.01, 1)
    assert_close(
        result.end_value, rs.price(after, rs.Tranche.regular(*points, 0.04, 4.75))[:, 0], 1
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"elapsed": -1.0}, "elapsed"),
        ({"claims": rs.RegimeClaim([1.0, 0.0], 0.1)}, "pays or expires between the two days"),
        ({"prices_after": [1.0, 1.0]}, "prices_after has shape"),
        ({"after": None}, "after is"),
    ],
)
def test_what_cannot_be_explained_is_refused(given, message):
    day = model(**MONDAY)
    usual = {"before": day, "after": day, "claims": rs.ZeroBond(5.0), "elapsed": 0.25, "regime": 0}
    with pytest.raises(rs.InputError, match=message):
        rs.explain(**usual | given)
