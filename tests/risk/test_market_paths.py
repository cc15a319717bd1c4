import jax
import numpy as np
from scipy.stats import halfnorm, kstest
from support import SWAP

import rsjax as rs
from rsjax.claims.options import Barrier
from rsjax.risk.market_paths import sample_market


def test_the_lowest_stock_price_between_times_obeys_the_reflection_principle():
    model = rs.Model(SWAP, rate=0.02, hazard=0.5, volatility=0.2)  # No drift in the logarithm.

    @jax.jit
    def lowest(times):
        starts, barrier = np.zeros(20_000, np.int32), Barrier(0.8, "down", "out")
        record = sample_market(jax.random.key(0), model, None, starts, times, None, barrier)
        return record.markets.extreme[-1]

    assert kstest(-np.asarray(lowest(np.array([1.0, 4.0]))), halfnorm(scale=0.4).cdf).pvalue > 0.01
