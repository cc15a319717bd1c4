import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PAPER, expm_prices, paper_model

import rsjax as rs

INSTRUMENTS = np.array([3.0, 5.0, 12.0])


def exposure_table(maturities, regime):
    """Rows for a switch to each regime and for default, and a column for each bond."""
    prices = expm_prices(PAPER, maturities).T
    return np.vstack([prices - prices[regime], -PAPER["loss"][regime] * prices[regime]])


def test_three_bonds_cancel_every_switch_and_default():
    result = rs.hedge(paper_model(), rs.ZeroBond(8.0), rs.ZeroBond(INSTRUMENTS))
    for regime, holdings in enumerate(np.asarray(result.holdings)):
        left = exposure_table([8.0, *INSTRUMENTS], regime) @ np.append(1, holdings)
        assert_allclose(left, 0, atol=1e-10)
    assert_allclose([result.risk, result.default, result.stock], 0, atol=1e-10)


def test_an_incomplete_hedge_has_the_least_variance_and_reports_what_is_left():
    result = rs.hedge(paper_model(), rs.ZeroBond(8.0), rs.ZeroBond([3.0, 3.0, 3.0]))
    result = jax.tree.map(np.asarray, result)
    for regime in range(3):
        own, tool = exposure_table([8.0, 3.0], regime).T
        rates = np.append(np.maximum(PAPER["generator"][regime], 0), PAPER["hazard"][regime])
        best = -(rates * own) @ tool / ((rates * tool) @ tool)
        left = own + best * tool
        assert_allclose(result.holdings[regime], np.full(3, best / 3))
        assert_allclose([*result.jump[regime], result.default[regime]], left, atol=1e-10)
        assert_allclose(result.risk[regime], (rates @ left**2) ** 0.5)


def test_the_error_of_a_complete_hedge_shrinks_with_the_time_between_trades():
    def bonds(maturities):  # With recovery of market value, the hedge would never change.
        return rs.CouponBond(np.array(maturities)[..., None], 1.0, "face")

    model = rs.Model([[-0.4, 0.4], [0.3, -0.3]], rate=0.03, hazard=[0.02, 0.15], loss=0.6)
    times = np.linspace(0, 2, 65)
    paths = rs.simulate(model, times, bonds([4.0, 2.1, 10.0]), paths=4000)
    paths = jax.tree.map(np.asarray, paths)
    gains = paths.discount * paths.price + paths.recovery
    claim, instruments = bonds(4.0), bonds([2.1, 10.0])
    holdings = np.stack([rs.hedge(model, claim, instruments, at=time).holdings for time in times])

    def error(stride):
        trades = np.arange(0, 64, stride)
        held, moves = holdings[trades, paths.regime[:, trades]], np.diff(gains[..., ::stride])
        return (moves[0].sum(axis=1) + np.einsum("ptk,kpt->p", held, moves[1:])).std()

    coarse, middle, fine = map(error, (64, 8, 1))
    assert fine < middle / 5 < coarse / 25 < gains[0, :, -1].std() / 250


def test_the_stock_cancels_the_diffusion_and_a_bond_the_default():
    model = rs.Model([[0.0]], hazard=0.1, loss=0.5, volatility=0.2)
    forward = rs.EuropeanOption("call", 100.0, 0.0, 2.0)
    result = rs.hedge(model, forward, [rs.ZeroBond(2.0)])
    assert_allclose(result.stock, -100 * np.exp(-0.1))
    assert_allclose(result.holdings, -100)
    assert_allclose([result.diffusion, result.risk], 0, atol=1e-10)


def test_instruments_must_be_claims():
    with pytest.raises(rs.InputError, match="instruments is"):
        rs.hedge(paper_model(), rs.ZeroBond(8.0), [3.0, 5.0])
