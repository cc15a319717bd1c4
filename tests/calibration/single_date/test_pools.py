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


@pytest.mark.parametrize(
    ("options", "message"), [({"exact": "hazard"}, "no exact fit"), ({"free": "loss"}, "Fix it")]
)
def test_what_a_pools_fit_cannot_do_is_refused(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.calibrate(POOL, TRANCHES, [0.0] * 5, **options)
