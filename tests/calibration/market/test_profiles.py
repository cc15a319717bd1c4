"""Made-up markets, priced by SciPy on other knots than the fit's, and fitted as a whole."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import rsjax as rs

GENERATOR = np.array([[-0.3, 0.3], [0.4, -0.4]])
HAZARD = np.array([0.01, 0.06])
RATE = 0.03
CHAIN = rs.Model(GENERATOR, rate=RATE, hazard=HAZARD, loss=0.6, names=["calm", "crisis"])
ISSUERS = 96
BONDS = 480
NAMES = np.array([f"Issuer {number}" for number in range(ISSUERS)])
QUARTERS = np.arange(120) / 4


class Market(NamedTuple):
    """Zero-coupon bonds. Every issuer has one, and a few have dozens."""

    issuer: np.ndarray
    years: np.ndarray
    prices: np.ndarray
    left_out: np.ndarray

    @property
    def counts(self):
        """For each bond, how many of its issuer's are fitted."""
        return np.bincount(self.issuer[~self.left_out], minlength=ISSUERS)[self.issuer]

    def fit(self, model=CHAIN, **options):
        usual = {"issuer": NAMES[self.issuer], "free": ("profile",), "regime": 0}
        options = usual | {"weights": 1.0 * ~self.left_out} | options
        return rs.calibrate(model, rs.ZeroBond(self.years), self.prices, **options)

    def shifted(self, rows, bp):
        prices = self.prices.copy()
        prices[rows] *= np.exp(-1e-4 * bp * self.years[rows])
        return self._replace(prices=prices)


def made_up(slopes=0.6, noise_bp=3.0):
    """Each issuer's profile is its level times ((1 + t) / 5) to the power of its slope."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1.3, ISSUERS)
    issuer = np.append(
        np.arange(ISSUERS), rng.choice(ISSUERS, BONDS - ISSUERS, p=sizes / sizes.sum())
    )
    quarters = (rng.choice([20, 40, 119], BONDS) * rng.uniform(0.2, 1, BONDS)).astype(int)
    shapes = ((1.125 + QUARTERS) / 5) ** np.broadcast_to(slopes, ISSUERS)[:, None]
    factors = rng.lognormal(0, 0.5, (ISSUERS, 1)) * shapes
    steps = expm((GENERATOR - factors[..., None, None] * np.diag(0.6 * HAZARD)) / 4)
    states = [np.tile([1.0, 0.0], (ISSUERS, 1))]
    for quarter in range(len(QUARTERS)):
        states.append(np.einsum("mi,mij->mj", states[-1], steps[:, quarter]))
    years = quarters / 4
    rates = RATE + 1e-4 * noise_bp * rng.normal(size=BONDS)
    prices = np.sum(states, axis=-1)[quarters, issuer] * np.exp(-rates * years)
    return Market(issuer, years, prices, (rng.random(BONDS) < 0.2) & (np.arange(BONDS) >= ISSUERS))


def rms(errors):
    assert len(errors) >= 5
    return np.sqrt(np.mean(errors**2))


def shapes_of(fit):
    values = np.asarray(fit.model.profile.values)
    return values / values[:, 3:4]


@pytest.fixture(scope="module")
def market():
    return made_up()


@pytest.fixture(scope="module")
def fit(market):
    return market.fit()


def test_bonds_that_are_left_out_are_priced_nearly_to_the_noise(market, fit):
    assert fit.converged and fit.warnings == []
    assert rms(fit.errors_bp[market.left_out]) < 4.5
    assert 2 < fit.rmse_bp < 3


def test_the_stated_errors_are_those_of_the_fitted_market(market, fit):
    assert fit.model.names == tuple(NAMES) and fit.regime == 0
    assert (np.asarray(fit.model.model.generator) == GENERATOR).all()
    times = np.append(0, fit.model.profile.times[0])
    for row in range(0, BONDS, 7):
        lengths = np.diff(np.append(times, np.inf).clip(max=market.years[row]))
        state = np.array([1.0, 0.0])
        for length, factor in zip(
            lengths, fit.model.profile.values[market.issuer[row]], strict=True
        ):
            state = state @ expm(length * (GENERATOR - np.diag(RATE + 0.6 * factor * HAZARD)))
        assert fit.prices[row] == pytest.approx(state.sum(), abs=1e-9)
    errors = -1e4 * np.log(fit.prices / market.prices) / market.years
    np.testing.assert_allclose(fit.errors_bp, errors, atol=1e-8)
    spreads = 1e4 * (-np.log(market.prices) / market.years - RATE)
    np.testing.assert_allclose(fit.table()["spread_bp"], spreads, atol=1e-6)


def test_one_bond_sets_a_level_and_borrows_the_common_shape(market, fit):
    alone = (market.counts == 1) & ~market.left_out
    assert alone.sum() > 10 and abs(fit.errors_bp[alone]).max() < 0.05
    common = fit.values / fit.values[3]
    np.testing.assert_allclose(shapes_of(fit)[market.issuer[alone]] / common, 1, atol=0.003)
    middles = np.array([1.5, 2.5, 4, 6, 8.5, 12.5, 17.5])
    np.testing.assert_allclose(common[2:-1], ((1 + middles) / 3.5) ** 0.6, rtol=0.06)


def test_issuers_whose_bonds_show_another_shape_get_their_own(market):
    many = np.unique(market.issuer[market.counts >= 10])[:3]
    inverted = made_up(np.where(np.isin(np.arange(ISSUERS), many), -0.4, 0.6))
    fit = inverted.fit()
    assert not fit.set_aside.any()
    assert (shapes_of(fit)[many, 7] < 0.8).all()
    is_odd = np.isin(market.issuer, many)
    assert rms(fit.errors_bp[market.left_out & is_odd]) < 7
    assert rms(fit.errors_bp[market.left_out & ~is_odd]) < 5


def test_a_group_lends_its_shape_to_its_thin_issuers():
    sectors = np.array(["Energy", "Banks"])[np.arange(ISSUERS) % 2]
    market = made_up(np.where(sectors == "Energy", 0.0, 0.7))
    fit = market.fit(group=sectors[market.issuer])
    thin = market.left_out & (market.counts <= 3)
    assert rms(fit.errors_bp[thin]) < 7 < rms(market.fit().errors_bp[thin])
    assert dict(fit.model.groups) == {"group": tuple(sectors)}
    table = fit.group_table()
    assert table["group"].tolist() == ["Banks", "Energy", "All"]
    assert table["quotes"][:2].sum() == table["quotes"][2] == (~market.left_out).sum()
    assert table["7-10Y"][0] / table["1-2Y"][0] == pytest.approx((9.5 / 2.5) ** 0.7, rel=0.08)
    assert table["7-10Y"][1] / table["1-2Y"][1] == pytest.approx(1, rel=0.08)


def test_bad_prices_are_set_aside_and_named_and_spoil_no_others(market, fit):
    def first_with(count):
        return int(np.flatnonzero((market.counts == count) & ~market.left_out)[0])

    rows = [first_with(count) for count in (2, 3, 4, 5, market.counts.max())]
    bad = market.shifted(rows, np.array([2500, 400, -1000, 150, 60]))
    per_100, negative = np.flatnonzero((market.counts == 1) & ~market.left_out)[:2]
    bad.prices[[per_100, negative]] *= [100, -1]
    rows += [per_100, negative]
    spoiled = bad.fit()
    assert spoiled.converged
    assert np.flatnonzero(spoiled.set_aside).tolist() == sorted(rows)
    assert spoiled.misfits[rows].all() and spoiled.rmse_bp < 3
    others = ~np.isin(market.issuer, market.issuer[rows])
    assert rms(spoiled.errors_bp[others] - fit.errors_bp[others]) < 0.3
    text = "\n".join(spoiled.explain([f"B{row}" for row in range(BONDS)]))
    assert all(f"B{row} of Issuer {market.issuer[row]}" in text for row in rows)
    assert f"B{rows[2]} of Issuer {market.issuer[rows[2]]}. The price is at or above" in text
    assert f"the profile is a guess: Issuer {per_100}, Issuer {negative}." in text
    assert spoiled.model.faults() == []


def test_a_distressed_issuer_is_fitted_and_named_and_a_government_is_riskless(market, fit):
    distressed, government = np.flatnonzero((market.counts == 1) & ~market.left_out)[:2]
    changed = market.shifted([distressed], 3000)
    changed.prices[government] = np.exp(-(RATE - 2e-4) * market.years[government])
    found = changed.fit()
    assert np.flatnonzero(found.set_aside).tolist() == [government]
    assert abs(found.errors_bp[distressed]) < 0.1 and 2 < found.errors_bp[government] < 5
    assert f"fitted as quoted: Issuer {distressed} at 3," in "\n".join(found.warnings)
    np.testing.assert_allclose(found.values, fit.values, rtol=0.01)


def test_the_next_day_has_issuers_coming_and_going(market, tmp_path):
    sectors = np.array(["=A", "É, B"])[market.issuer % 2]
    monday = market.fit(group=sectors, regime=[0.9, 0.1])
    rs.save_model(tmp_path / "monday.toml", monday.model, fit=monday)
    saved = rs.load_fit(tmp_path / "monday.toml")
    names = np.where(market.issuer == 0, "Newcomer", NAMES[market.issuer])
    prices = np.where(market.issuer == 1, np.nan, market.shifted(market.issuer == 2, 50).prices)
    today = {"issuer": names, "weights": 1.0 * ~market.left_out, "previous": saved}
    tuesday = rs.calibrate(CHAIN, rs.ZeroBond(market.years), prices, **today)

    assert tuesday.model.names == ("Newcomer", *NAMES[1:])
    assert dict(tuesday.model.groups)["group"][:3] == ("", "É, B", "=A")
    np.testing.assert_allclose(tuesday.regime, [0.9, 0.1])
    np.testing.assert_allclose(tuesday.model.profile.values[1], monday.model.profile.values[1])
    assert tuesday.warnings == ["No usable quote, so the earlier profile stays: Issuer 1."]
    changes = tuesday.issuer_table()["change_percent"]
    assert np.isnan(changes[0]) and changes[2] > 10 and np.median(abs(changes[3:])) < 0.5

    # A portfolio that is given keeps all its issuers, and their numbers.
    whole = rs.calibrate(monday.model, rs.ZeroBond(market.years), prices, **today)
    assert whole.model.names == (*NAMES, "Newcomer")
    np.testing.assert_allclose(whole.model.profile.values[0], monday.model.profile.values[0])


def test_a_portfolio_keeps_its_losses_and_issuers_may_be_numbers(market, fit):
    losses = np.linspace(0.3, 0.9, ISSUERS)
    found = market.fit(rs.Portfolio(CHAIN, loss=losses), issuer=market.issuer)
    np.testing.assert_allclose(found.model.loss[:, 0], losses)
    # With recovery of market value, only hazard × loss matters.
    scaled = found.model.profile.values * losses[:, None] / 0.6
    np.testing.assert_allclose(scaled, fit.model.profile.values, rtol=1e-6)


def test_a_wide_bid_ask_spread_gives_way(market):
    row = np.flatnonzero((market.counts == 2) & ~market.left_out)[0]
    moved = market.shifted([row], 15)
    half = moved.prices * market.years * 1e-4 * np.where(np.arange(BONDS) == row, 30, 1)
    quotes = rs.BidAsk(moved.prices - half, moved.prices + half, 1.0 * ~market.left_out)
    errors = moved.fit(weights=quotes).errors_bp
    own = (market.issuer == market.issuer[row]) & ~market.left_out
    # With weights in the ratio of 1 to 900, the tight quote takes next to none of the error.
    assert errors[row] < -5 and abs(errors[own]).min() < abs(errors[row]) / 20


def test_a_fit_that_is_cut_short_says_so_and_states_its_true_errors(market):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.warns(rs.AccuracyWarning, match="Interrupted"):
        stopped = market.fit(progress=interrupt, regime=None)
    assert stopped.status == "interrupted" and "No current regime" in stopped.warnings[1]
    with pytest.warns(rs.AccuracyWarning, match="Still moving after 1 steps"):
        short = market.fit(search=rs.Search(steps=1))
    np.testing.assert_array_equal(short.errors_bp, stopped.errors_bp)


def test_the_result_is_a_pytree_and_prints_and_plots(fit):
    assert jax.jit(lambda fit: fit.model.profile.values.sum())(fit) > 0
    assert str(fit).startswith("MarketFit(issuers=96, quotes=")
    assert "Issuer 19" in fit._repr_html_()
    figure = pytest.importorskip("matplotlib.figure").Figure()
    assert len(fit.plot(figure).lines[0].get_xdata()) == BONDS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"issuer": None}, "Give the issuer of each claim"),
        ({"issuer": ["Oak", "Elm"]}, "Give one for each claim"),
        ({"issuer": np.full(BONDS, 0.5)}, "a name, or a number"),
        ({"issuer": np.full(BONDS, -1)}, "Issuers count from 0"),
        ({"free": ("profile", "generator")}, "Leave out another free field"),
        ({"exact": True}, "Leave out exact=True"),
        ({"prior": rs.Prior(CHAIN)}, "Leave out a prior"),
        ({"bounds": {"hazard": (0, 1)}}, "they take no bounds"),
        ({"group": "sector"}, "not a heading"),
        ({"group": ["A"], "free": "hazard"}, "group is for"),
        ({"previous": CHAIN}, "has no issuers"),
        ({"model": CHAIN.replace(hazard=0.0)}, "0 in every regime"),
        ({"model": CHAIN.replace(hazard=[HAZARD] * 2)}, "Give one chain"),
        ({"model": CHAIN.replace(rate=0.3)}, "Check the risk-free rate"),
        ({"model": rs.Portfolio(CHAIN, names=["Oak"])}, "not one of the portfolio's names"),
        ({"model": rs.Portfolio(CHAIN, names=NAMES, shock=[[0, 0.1], [0, 0]])}, "a shock"),
    ],
)
def test_what_has_no_meaning_is_refused(market, options, message):
    with pytest.raises(rs.InputError, match=message):
        market.fit(**options)


def test_prices_per_100_and_traced_prices_are_refused(market):
    with pytest.raises(rs.InputError, match="not percent"):
        market._replace(prices=100 * market.prices).fit()
    with pytest.raises(rs.InputError, match="cannot be traced"):
        jax.grad(lambda prices: market._replace(prices=prices).fit().rmse_bp)(market.prices)
