import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support import PAPER, expm_prices, paper_model, system_matrix

import rsjax as rs

MATURITIES, POSITIONS, OPTIONS = np.array([1.5, 7.0]), np.array([1e6, -2e6]), 300.0
NAMES = ("calm", "tense", "crisis")


def bonds(**changes):
    return POSITIONS * expm_prices({**PAPER, **changes}, MATURITIES)[:, 1]


@pytest.fixture(scope="module")
def book():
    claims = [rs.ZeroBond(MATURITIES), rs.EuropeanOption("call", 100.0, 0.0, 2.0)]
    risk = rs.book_risk(paper_model(names=NAMES), claims, [POSITIONS, OPTIONS], regime="tense")
    return jax.tree.map(np.asarray, risk)


def test_dv01_and_cs01_are_the_gains_from_a_basis_point(book):
    assert_allclose(book.value[:2], bonds())
    for gain, field, step in (
        (book.dv01, "rate", 1e-4),
        (book.cs01, "hazard", 1e-4 / PAPER["loss"]),
    ):
        up, down = (bonds(**{field: PAPER[field] + sign * step}) for sign in (1, -1))
        assert_allclose(gain[:2], (up - down) / 2, rtol=1e-6)


def test_key_rates_lie_beside_the_maturity_and_add_up_to_dv01(book):
    assert_allclose(book.key_rates.sum(axis=1), book.dv01, atol=1e-8)
    assert book.key_times[abs(book.key_rates[0]) > 1e-8].tolist() == [1.0, 2.0]
    assert book.key_times[abs(book.key_rates[1]) > 1e-8].tolist() == [7.0]


def test_jumps_are_differences_of_prices(book):
    values = POSITIONS[:, None] * expm_prices(PAPER, MATURITIES)
    assert_allclose(book.jump_to_regime[:2], values - values[:, 1:2], atol=1e-5)
    assert_allclose(book.jump_to_default, -PAPER["loss"][1] * book.value)


def test_only_options_have_greeks(book):
    credit = expm(2 * system_matrix({**PAPER, "rate": np.zeros(3)})).sum(axis=1)[1]
    assert_allclose(book.delta, [0, 0, OPTIONS * credit])
    assert_allclose([book.gamma, book.vega], 0, atol=1e-8)


def test_the_total_adds_up_the_rows(book):
    total = book.total()
    assert total.price is None
    assert_allclose(total.generator, book.generator.sum(axis=0))
    assert_allclose(total.key_times, book.key_times)
    assert_allclose(total.total().value, book.value.sum())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regime": 3}, "from 0 to 2, or one of calm"),
        ({"regime": "boom"}, "regime is 'boom'"),
        ({"regime": 1.0}, "whole number"),
        ({"positions": [1.0, 2.0]}, "an entry for each claim"),
        ({"positions": [np.ones((3, 2))]}, "one for each instrument"),
        ({"claims": []}, "Give a claim"),
        ({"model": paper_model(rate=np.zeros((2, 3)))}, "model is a batch"),
    ],
)
def test_bad_input_is_refused(changes, message):
    given = {"model": paper_model(names=NAMES), "claims": [rs.ZeroBond(MATURITIES)], "regime": 0}
    with pytest.raises(rs.InputError, match=message):
        rs.book_risk(**{**given, **changes})


class OwnBond(rs.ChainClaim):
    """A zero bond that recovers face value, beside one that recovers market value."""

    maturity: jax.Array

    def legs(self, model):
        survival = model.rate + model.hazard
        recovered = model.hazard * (1 - model.loss)
        return (
            rs.Leg(1.0, survival),
            rs.Leg(1.0, survival, recovered, integrals=1),
            rs.Leg(2.0, model.risky_rate),
        )


def test_a_claims_legs_say_what_default_pays():
    model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
    risk = rs.book_risk(model, OwnBond(jax.numpy.array(10.0)), regime=0)
    recovered = 0.4 + 0.4 * 2 * np.exp(-10 * (0.03 + 0.02 * 0.6))
    np.testing.assert_allclose(risk.price + risk.jump_to_default, recovered, rtol=1e-12)


class StepUpNote(rs.ChainClaim):
    maturity: jax.Array

    def legs(self, model):
        coupon = model.risky_rate
        return rs.Leg(1.0, model.risky_rate), rs.Leg(1.0, model.risky_rate, coupon, integrals=1)


@pytest.mark.parametrize("loss", [0.6, 1.0])
def test_a_coupon_that_follows_the_hazard_is_not_paid_on_default(loss):
    model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=loss)
    risk = rs.book_risk(model, StepUpNote(jax.numpy.array(10.0)), regime=0)
    np.testing.assert_allclose(risk.jump_to_default, -loss, rtol=1e-12)
