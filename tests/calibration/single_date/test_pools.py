import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pool_support import GENERATOR, HAZARD, RATE, SHOCK, Chain

import rsjax as rs

POOL = rs.Portfolio(rs.Model(GENERATOR, RATE, [0.01, 0.1], 0.6), size=4)
POINTS = [(0, 0.1), (0.1, 0.25), (0.25, 0.4), (0.4, 0.6), (0, 1)]
TRANCHES = rs.Tranche.regular(*zip(*POINTS, strict=True), 0.03, 3.0)


@pytest.mark.thorough
def test_hazards_and_shocks_are_recovered_from_the_full_chains_upfronts_on_two_dates():
    chains = [Chain([size * HAZARD] * 4, 0.6, shock=SHOCK) for size in (1, 1.5)]
    upfronts = [[chain.tranche(*points)[0] for points in POINTS] for chain in chains]
    fit = rs.calibrate(POOL, TRANCHES, upfronts, free=("hazard", "shock"), regime=0)
    assert isinstance(fit[0].model, rs.Portfolio) and fit.rmse_bp.max() < 1e-3
    assert_allclose(fit.model.shock, [SHOCK, SHOCK], atol=1e-3)
    assert_allclose(fit.model.model.hazard, [HAZARD, 1.5 * HAZARD], atol=1e-3)


@pytest.mark.thorough
def test_under_jit_a_pools_fit_is_the_same_and_has_the_derivatives_of_refitting():
    chain = Chain([HAZARD] * 4, 0.6)
    upfronts = np.array([chain.tranche(*points)[0] for points in POINTS]) + 1e-4 * np.arange(5)
    settings = {"free": "hazard", "regime": 0, "prior": rs.Prior(POOL), "search": rs.Search(1)}

    def hazard(upfronts):
        return rs.calibrate(POOL, TRANCHES, upfronts, **settings).values[1]

    value, slopes = jax.jit(jax.value_and_grad(hazard))(upfronts)
    bump = 1e-6 * np.cos(np.arange(5))
    assert_allclose(value, hazard(upfronts), rtol=1e-6)
    assert_allclose(slopes @ bump, (hazard(upfronts + bump) - hazard(upfronts - bump)) / 2, 2e-3)


@pytest.mark.parametrize(
    ("options", "message"), [({"exact": "hazard"}, "no exact fit"), ({"free": "loss"}, "Fix it")]
)
def test_what_a_pools_fit_cannot_do_is_refused(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.calibrate(POOL, TRANCHES, [0.0] * 5, **options)
