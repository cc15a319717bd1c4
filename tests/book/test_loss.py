"""A book's loss of value, against the full chain of the regime and the defaults in SciPy."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import rsjax as rs

GENERATOR = np.array([[-0.22, 0.2, 0.02], [0.6, -0.8, 0.2], [0.0, 0.9, -0.9]])
HISTORICAL = np.array([[-0.11, 0.1, 0.01], [1.0, -1.1, 0.1], [0.1, 1.2, -1.3]])
SHOCK = np.array([[0, 0.01, 0.15], [0, 0, 0.05], [0, 0, 0]])
MODEL = rs.Model(GENERATOR, [0.04, 0.03, 0.01], [0.005, 0.03, 0.12], [0.5, 0.6, 0.75])
SCALES = np.array([0.5, 1.0, 2.0, 3.0, 0.8])
NAMES = ["Alder", "Birch", "Cedar", "Damson", "Elm"]
POOL = rs.Portfolio(MODEL, scale=SCALES, shock=SHOCK, names=NAMES, groups={"sector": list("xyxzy")})
BOOK = {
    "claims": [rs.ZeroBond([2.0, 7.0, 10.0, 4.0]), rs.CDS.regular(0.01, [5.0, 3.0])],
    "positions": [np.array([100.0, 250, 80, -60]), np.array([120.0, -40])],
    "issuer": [np.array([0, 1, 3, 4]), np.array([1, 0])],
}
LEVELS = np.array([0.0, 0.5, 0.95, 0.99, 0.999, 0.9999])
SAMPLED = rs.PoolSolver(paths=256, room=32)
thorough = pytest.mark.thorough


def full_chain(generator, hazards, fatal=None):
    """The generator on the defaults (the first issuer is the highest bit), and the regime."""
    size, regimes = hazards.shape
    fatal = np.zeros((size, regimes, regimes)) if fatal is None else fatal
    rates = np.zeros((2**size, regimes, 2**size, regimes))
    for i, j in itertools.product(range(regimes), repeat=2):
        moves, stays = np.zeros((1, 1)), np.ones((1, 1))
        for hazard, chance in zip(hazards[:, i], fatal[:, i, j], strict=True):
            moves = np.kron(moves, np.eye(2)) + np.kron(stays, [[0, hazard], [0, 0]])
            stays = np.kron(stays, [[1 - chance, chance], [0, 1]])
        rates[:, i, :, j] = moves if i == j else generator[i, j] * stays
    rates = rates.reshape(2**size * regimes, -1)
    return rates - np.diag(rates.sum(axis=1))


class Outcomes:
    """Each set of defaults and last regime, with each position's loss from the two causes."""

    def __init__(self, pool, book, today, transition):
        size, regimes = pool.size, pool.regimes
        self.chances = np.dot(today, transition[:regimes])
        pairs = zip(book["claims"], book["issuer"], strict=True)
        bonds, swaps = (np.asarray(rs.price(pool, claim, issuer=own)) for claim, own in pairs)
        sizes = np.concatenate(book["positions"])
        alive = np.vstack([bonds, swaps]).T * sizes
        # On default a bond keeps a share of its value, and a swap pays the loss. An issuer's own
        # loss is a mean over its defaults within a regime and those in a shock.
        on_bonds, on_swaps = (np.asarray(pool.issuers.loss)[own] for own in book["issuer"])
        jumps = np.vstack([-on_bonds * bonds, on_swaps - swaps]).T * sizes
        self.issuer = np.concatenate([np.ravel(each) for each in book["issuer"]])
        gone = np.array(list(itertools.product([0, 1], repeat=size)))[:, self.issuer]
        self.value = (np.asarray(today) @ alive).sum()
        self.regime = np.tile(np.asarray(today) @ alive - alive, (2**size, 1))
        self.default = -(gone[:, None] * jumps).reshape(self.regime.shape)
        self.losses = (self.regime + self.default).sum(axis=1)

    def tail(self, level):
        return tail_of(self.losses, self.chances, level)

    def measures(self, levels=LEVELS):
        return measures_of(self.losses, self.chances, levels)


def tail_of(losses, chances, level):
    """The value at risk, and each outcome's probability given that it is among the worst."""
    order = np.argsort(-losses)
    taken = np.diff(np.minimum(np.cumsum(chances[order]), 1 - level), prepend=0)
    weights = taken[np.argsort(order)] / (1 - level)
    edge = losses[weights > 1e-9].min()
    tied = abs(losses - edge) < 1e-9
    weights[tied] = chances[tied] * weights[tied].sum() / chances[tied].sum()
    return edge, weights


def measures_of(losses, chances, levels):
    tails = [tail_of(losses, chances, level) for level in levels]
    return np.array([(edge, weights @ losses) for edge, weights in tails]).T


def assert_within_errors(loss, quantiles, shortfalls, levels=LEVELS):
    errors = loss.errors(levels)
    assert (abs(loss.value_at_risk(levels) - quantiles) <= errors.value_at_risk)[levels > 0].all()
    assert (abs(loss.expected_shortfall(levels) - shortfalls) <= errors.expected_shortfall).all()


TODAY = np.array([0.7, 0.3, 0.0])
RATIO = np.array([0.4, 0.7, 1.0])
TERMS = {"regime": TODAY, "historical": HISTORICAL, "hazard_ratio": RATIO, **BOOK}


@pytest.fixture(scope="module")
def outcomes():
    fatal = -np.expm1(-SCALES[:, None, None] * SHOCK)
    chain = full_chain(HISTORICAL, np.outer(SCALES, RATIO * np.asarray(MODEL.hazard)), fatal)
    return Outcomes(POOL, BOOK, TODAY, expm(2 * chain))


@pytest.fixture(scope="module")
def exact():
    return rs.portfolio_loss(POOL, 2.0, **TERMS)


@pytest.fixture(scope="module")
def sampled():
    return rs.portfolio_loss(POOL, 2.0, method=SAMPLED, **TERMS)


def test_a_small_book_is_exact(exact, outcomes):
    quantiles, shortfalls = outcomes.measures()
    assert_allclose(exact.value, outcomes.value)
    assert_allclose(exact.expected, outcomes.chances @ outcomes.losses)
    assert_allclose(exact.value_at_risk(LEVELS[1:]), quantiles[1:])
    assert_allclose(exact.expected_shortfall(LEVELS), shortfalls)
    assert exact.errors(0.99) == (0, 0) and exact.losses[0] < 0


def test_a_sampled_book_has_the_exact_mean_and_is_within_its_errors(sampled, outcomes):
    quantiles, shortfalls = outcomes.measures()
    assert_within_errors(sampled, quantiles, shortfalls)
    assert_allclose(sampled.expected_shortfall(LEVELS), shortfalls, rtol=0.01)
    assert_allclose(sampled.expected, outcomes.chances @ outcomes.losses, rtol=1e-9)
    assert sampled.probabilities.min() >= 0 and abs(sampled.probabilities.sum() - 1) < 1e-7
    assert (np.diff(sampled.losses) >= 0).all()


@pytest.mark.parametrize("level", [0.0, 0.95, 0.999])
@pytest.mark.parametrize(("method", "share"), [("exact", 1e-9), ("sampled", 0.01)])
def test_contributions_are_the_full_chains_and_add_up(request, outcomes, method, share, level):
    loss = request.getfixturevalue(method)
    parts = loss.attribution(level)
    weights = outcomes.tail(level)[1]
    regime, default = weights @ outcomes.regime, weights @ outcomes.default
    near = {"atol": share * abs(weights @ outcomes.losses), "rtol": 0}
    assert_allclose(parts.positions, regime + default, **near)
    assert_allclose(parts.table("position")["default"], default, **near)
    assert_allclose(parts.causes["regime"], regime.sum(), **near)
    assert_allclose(parts.regimes, weights.reshape(-1, 3).sum(axis=0), atol=2 * share)
    by_issuer = np.bincount(outcomes.issuer, regime + default)
    assert_allclose(loss.contributions(level), by_issuer, **near)
    sectors = parts.table("sector")
    assert list(sectors["name"]) == ["x", "y", "z"] and list(parts.table()["name"]) == NAMES
    assert_allclose(sectors["contribution"], np.bincount([0, 1, 0, 2, 1], by_issuer), **near)
    desks = parts.table(["cash"] * 4 + ["swaps"] * 2)
    for each in (parts.issuers, sectors["contribution"], desks["regime"] + desks["default"]):
        assert_allclose(each.sum(), loss.expected_shortfall(level), rtol=1e-12)
    assert_allclose(sum(parts.causes.values()), parts.total, rtol=1e-12)


@thorough
def test_with_no_default_the_losses_are_the_jumps_to_each_regime():
    terms = TERMS | {"hazard_ratio": 0.0}
    loss = rs.portfolio_loss(POOL.replace(shock=0 * SHOCK), 2.0, method=SAMPLED, **terms)
    jumps = rs.book_risk(POOL.replace(shock=0 * SHOCK), **BOOK, regime=TODAY).total().jump_to_regime
    possible = loss.probabilities > 1e-9
    chances = TODAY @ expm(2 * HISTORICAL)
    assert_allclose(loss.losses[possible], np.sort(-jumps))
    assert_allclose(loss.probabilities[possible], chances[np.argsort(-jumps)])
    assert_allclose(loss.by_regime()["probability"], chances)
    assert_allclose(loss.by_regime()["regime_loss"], -jumps)


@pytest.mark.parametrize("method", [None, SAMPLED])
def test_nothing_is_lost_in_no_time(method):
    loss = rs.portfolio_loss(POOL, 0.0, method=method, **TERMS | {"regime": 1})
    assert_allclose([loss.expected, loss.value_at_risk(0.999)], 0, atol=1e-9)
    assert_allclose(loss.contributions(0.999), 0, atol=1e-9)


def test_it_prints_and_plots(exact, sampled):
    assert f"{exact.expected_shortfall(0.999):.5g}" in repr(exact)
    assert "default" in repr(exact.attribution(0.99))
    assert_allclose(sampled.table()["probability"] @ sampled.table()["loss"], exact.expected, 1e-5)
    for loss in (exact, sampled):
        axes = loss.plot(Figure().subplots())
        heights = np.array([bar.get_height() for bar in axes.patches])
        ends = np.array([bar.get_x() + bar.get_width() for bar in axes.patches])
        assert_allclose(heights.sum(), 1, atol=2e-4)
        if loss is exact:
            below = [exact.probabilities[exact.losses < end].sum() for end in ends]
            assert_allclose(heights.cumsum(), below, atol=2e-4)
        drawn = [bar.get_facecolor() for bar in axes.patches if bar.get_height() > 1e-4]
        assert len(set(drawn)) > 1


def identical_issuers(generator, hazard, size, today, horizon):
    """The probability of each number of defaults and last regime."""
    alive = size - np.arange(size + 1.0)
    counts = sparse.diags([-alive, alive[:-1]], [0, 1])
    chain = sparse.kron(sparse.eye(size + 1), generator) + sparse.kron(counts, np.diag(hazard))
    start = np.pad(today, (0, size * len(today)))
    return expm_multiply(horizon * chain.T.tocsr(), start).reshape(size + 1, -1)


def like_book(model, size, maturity, today, horizon, **terms):
    """The loss of a zero-coupon bond of each of many identical issuers, and its exact outcomes."""
    generator, hazard = np.asarray(model.generator), np.asarray(model.hazard)
    prices = expm(maturity * (generator - np.diag(0.03 + 0.6 * hazard))).sum(axis=1)
    losses = size * (today @ prices - prices) + 0.6 * np.outer(np.arange(size + 1), prices)
    history = terms.get("historical", generator)
    chances = identical_issuers(history, hazard, size, today, horizon)
    book = {"claims": rs.ZeroBond(np.full(size, maturity)), "issuer": np.arange(size)}
    loss = rs.portfolio_loss(rs.Portfolio(model, size=size), horizon, regime=today, **book, **terms)
    return loss, measures_of(losses.ravel(), chances.ravel(), LEVELS)


@thorough
@pytest.mark.parametrize(("maturity", "horizon"), [(8.0, 1.0), (0.25, 1.0), (1.0, 5.0)])
def test_hundreds_of_issuers_on_a_ladder_are_within_their_errors_and_in_a_year_a_percent(
    maturity, horizon
):
    model = rs.ladder(9, 0.004, 0.15, 0.086, 0.064, rate=0.03, loss=0.6)
    history = np.asarray(rs.ladder(9, 0.004, 0.15, 0.18, 0.71).generator)
    loss, exact = like_book(model, 300, maturity, np.eye(9)[1], horizon, historical=history)
    assert_within_errors(loss, *exact)
    if horizon == 1:
        assert_allclose(loss.expected_shortfall(LEVELS), exact[1], rtol=0.01)


@thorough
@pytest.mark.parametrize("regimes", [1, 2, 4])
def test_stated_errors_hold_for_random_chains(regimes):
    misses = []
    for seed in range(40):
        random = np.random.default_rng([regimes, seed])
        rates = 10 ** random.uniform(-2.5, 0.3, (regimes, regimes)) * (1 - np.eye(regimes))
        rates *= random.random(rates.shape) < 0.8
        hazard = np.sort(10 ** random.uniform(-2.7, -0.4, regimes))
        model = rs.Model(rates - np.diag(rates.sum(axis=1)), 0.03, hazard, 0.6)
        today = random.dirichlet(np.ones(regimes)) if seed % 2 else np.eye(regimes)[0]
        years = 10 ** random.uniform(-1, 0.8, 2)
        method = rs.PoolSolver(paths=256, seed=seed % 2, room=64)
        loss, exact = like_book(model, 60, years[0], today, years[1], method=method)
        found = [loss.value_at_risk(LEVELS), loss.expected_shortfall(LEVELS)]
        misses.append((abs(found - exact) > np.array(loss.errors(LEVELS)))[:, 1:])
        assert_allclose(loss.expected, exact[1, 0], rtol=1e-6, atol=1e-8)
    assert np.mean(misses) <= 0.01


@thorough
@pytest.mark.parametrize("method", [None, rs.PoolSolver(paths=1024)])
def test_callable_bonds_at_market_with_profiles_and_a_piecewise_generator(method):
    knots, factors = np.array([[0.3], [0.9], [0.9]]), np.array([[1, 3], [4, 1], [0.5, 2.0]])
    pool = rs.Portfolio(MODEL, profile=rs.Profile(knots, factors))
    bonds = rs.CouponBond.regular(0.06, [5.0, 8.0, 6.0], frequency=1)
    book = {
        "claims": [rs.CallableBond(bonds, [3.0, 4.0], 1.0), rs.CDS.regular(0.01, 5.0)],
        "positions": [np.array([100.0, 50, -30]), 40.0],
        "issuer": [np.arange(3), 1],
        "prices": [np.array([0.97, 0.9, np.nan]), 0.03],
    }
    transition = np.eye(24)
    for start, end in itertools.pairwise([0, 0.3, 0.5, 0.9, 1.5]):
        hazards = np.outer(np.where(start < knots[:, 0], *factors.T), MODEL.hazard)
        chain = full_chain(
            HISTORICAL if start < 0.5 else 3 * GENERATOR, hazards * [[1], [2], [0.5]]
        )
        transition = transition @ expm((end - start) * chain)
    history = rs.PiecewiseGenerator([0.5], [HISTORICAL, 3 * GENERATOR])
    terms = {"historical": history, "hazard_ratio": [[1], [2], [0.5]], "method": method}
    loss = rs.portfolio_loss(pool, 1.5, **book, **terms)
    # The spreads are those of today's regime, so the book is moved to the others by its jumps.
    risk = rs.book_risk(pool, **book, regime=0)
    assert_allclose(loss.value, risk.total().value)
    assert_allclose(loss.by_regime()["regime_loss"], -risk.total().jump_to_regime, atol=1e-9)
    assert_allclose(loss.by_regime()["probability"], transition[0].reshape(8, 3).sum(0), 1e-6)
    one_default = -np.bincount([0, 1, 2, 1], risk.jump_to_default)
    if method is None:
        places = abs(loss.losses[:, None] - one_default).argmin(axis=0)
        assert_allclose(loss.losses[places], one_default)
        assert_allclose(loss.probabilities[places], transition[0, [12, 6, 3]])
    else:
        exact = rs.portfolio_loss(pool, 1.5, **book, **terms | {"method": None})
        assert_within_errors(loss, exact.value_at_risk(LEVELS), exact.expected_shortfall(LEVELS))
        assert_allclose(loss.expected, exact.expected, rtol=1e-8)


@thorough
def test_derivatives_under_jit_and_vmap_are_those_of_the_exact_distribution():
    bonds = rs.ZeroBond([2.0, 7.0, 10.0, 4.0, 5.0])

    def measures(numbers, method):
        speed, ratio, horizon, size = numbers
        pool = rs.Portfolio(MODEL.replace(generator=speed * GENERATOR), scale=SCALES, shock=SHOCK)
        positions = np.array([100.0, 250, 0, -60, 30]) + size * np.eye(5)[2]
        book = {"claims": bonds, "positions": positions, "issuer": np.arange(5)}
        loss = rs.portfolio_loss(pool, horizon, hazard_ratio=ratio, method=method, **book)
        found = [loss.expected, loss.expected_shortfall(0.99), loss.contributions(0.99)[2]]
        return jax.numpy.stack(found)

    point = np.array([1.0, 0.8, 1.5, 80.0])
    steps = 1e-5 * np.eye(4)
    moved = jax.jit(jax.vmap(lambda x: measures(x, None)))(point + np.vstack([steps, -steps]))
    expected = (moved[:4] - moved[4:]).T[:2] / 2e-5
    for method, rtol in ((None, 1e-6), (rs.PoolSolver(paths=1024), 0.03)):
        slopes = jax.jit(jax.jacrev(lambda x, method=method: measures(x, method)[:2]))(point)
        assert_allclose(slopes, expected, rtol=rtol)
    # Euler's theorem: a position times the derivative in it is its contribution.
    assert_allclose(80 * expected[1, 3], measures(point, None)[2], rtol=1e-6)


@thorough
def test_the_value_at_risk_of_a_large_book_grows_with_its_positions():
    pool = rs.Portfolio(MODEL, scale=np.linspace(0.5, 3, 40))
    book = {"claims": rs.ZeroBond(np.linspace(1, 9, 40)), "issuer": np.arange(40)}

    def quantile(size):
        return rs.portfolio_loss(pool, 1.0, positions=size, **book).value_at_risk(0.999)

    value, slope = jax.value_and_grad(quantile)(2.0)
    assert_allclose(2 * slope, value, rtol=0.01)


@thorough
def test_it_is_solved_in_float32(exact):
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        model = rs.Model(GENERATOR, [0.04, 0.03, 0.01], [0.005, 0.03, 0.12], [0.5, 0.6, 0.75])
        claims = [rs.ZeroBond([2.0, 7.0, 10.0, 4.0]), rs.CDS.regular(0.01, [5.0, 3.0])]
        pool = rs.Portfolio(model, scale=SCALES, shock=SHOCK)
        loss = rs.portfolio_loss(pool, 2.0, method=SAMPLED, **TERMS | {"claims": claims})
        assert_allclose(loss.contributions(0.99).sum(), exact.expected_shortfall(0.99), rtol=0.01)


@pytest.mark.parametrize(
    "ratio", [0.5, [0.5, 1, 2], [1, 2, 3, 4], np.arange(12.0).reshape(4, 3) / 4], ids=np.shape
)
@thorough
def test_a_hazard_ratio_scales_a_pools_hazards_and_leaves_its_shocks(ratio):
    model = MODEL.replace(loss=0.6)
    hazards = (
        np.ones((4, 1))
        * np.asarray(MODEL.hazard)
        * np.reshape(ratio, (4, -1) if np.ndim(ratio) and len(ratio) == 4 else (1, -1))
    )
    for shock in (None, SHOCK):
        loss = rs.portfolio_loss(rs.Portfolio(model, size=4, shock=shock), 2.0, hazard_ratio=ratio)
        fatal = None if shock is None else np.broadcast_to(-np.expm1(-shock), (4, 3, 3))
        chances = expm(2 * full_chain(GENERATOR, hazards, fatal))[0].reshape(16, 3).sum(axis=1)
        gone = np.array(list(itertools.product([0, 1], repeat=4)))
        assert_allclose(loss.contributions(0.0), 0.6 * chances @ gone, atol=1e-10)


def test_what_cannot_be_done_says_what_to_do(exact):
    def loss(pool=POOL, **terms):
        return lambda: rs.portfolio_loss(pool, 2.0, **BOOK | terms)

    alone = {"positions": 1.0, "issuer": 0}
    tranche = rs.Tranche.regular(0, 0.1, 0.01, 5.0)
    for call, message in (
        (loss(claims=tranche, positions=1.0, issuer=None), "simulate"),
        (loss(claims=[rs.ZeroBond(1.0)] * 2, positions=None, issuer=[0, None]), "without issuer"),
        (
            loss(claims=rs.RegimeBarrier(1.0, 5.0, [False, False, True]), **alone),
            "has been through",
        ),
        (loss(issuer=None), "without issuer"),
        (loss(claims=None), "without claims"),
        (loss(hazard_ratio=-1), "negative"),
        (loss(hazard_ratio=[1, 1]), "each of the 3 regimes"),
        (loss(rs.Portfolio(MODEL, size=3), hazard_ratio=[1, 2, 3]), "as many issuers as regimes"),
        (loss(historical=1e3 * GENERATOR, method=rs.PoolSolver(paths=64)), "shorter horizon"),
        (loss(method=rs.PoolSolver(paths=2**22)), "give at most"),
        (lambda: exact.attribution(0.99).table("sectr"), "Did you mean"),
        (lambda: exact.attribution(0.99).table(["a", "b"]), "each of the 6 positions"),
    ):
        with pytest.raises(rs.InputError, match=message):
            call()
