import numpy as np
import pytest
from scipy.stats import poisson as law

from rsjax.kernels.propagators import poisson

MEANS = np.geomspace(1e-6, 300, 200)


@pytest.mark.parametrize("tail", [1e-7, 1e-13, 1e-16])
def test_the_blocks_are_the_fewest_that_leave_out_only_the_tail(tail):
    terms = poisson.BLOCK * np.asarray(poisson.blocks_needed(MEANS, tail, 200))
    assert (law.sf(terms - 1, MEANS) <= tail).all()
    assert (law.sf(terms - 1 - poisson.BLOCK, MEANS) > tail).all()


@pytest.mark.parametrize("pieces", [1, 3, 40])
@pytest.mark.parametrize("tail", [1e-7, 1e-13, 1e-16])
def test_the_room_for_blocks_is_enough_however_time_is_cut(pieces, tail):
    rng = np.random.default_rng(0)
    for evenness in (0.1, 1.0, 100.0):
        means = 264 * rng.dirichlet(np.full(pieces, evenness))
        needed = poisson.blocks_needed(means, tail, 200).sum()
        assert needed <= poisson.most_blocks(264, pieces, tail)
