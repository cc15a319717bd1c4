"""Zero curves as a compiled loop on every core: about the least that this work can cost."""

import numba
import numpy as np

REGIMES, TERMS = 3, 14
"""The regimes are a constant, so that the loops over them unroll."""


@numba.njit(parallel=True, fastmath=True)
def zero_curves(generator, rate, hazard, loss, step, prices):
    """Sum Taylor's series for one step of each slow chain, and march it through the maturities."""
    for block in numba.prange((len(prices) + 255) // 256):
        matrix = np.empty((REGIMES, REGIMES))
        power = np.empty((REGIMES, REGIMES))
        product = np.empty((REGIMES, REGIMES))
        for model in range(256 * block, min(256 * block + 256, len(prices))):
            for i in range(REGIMES):
                for j in range(REGIMES):
                    matrix[i, j] = step * generator[model, i, j]
                    power[i, j] = i == j
                matrix[i, i] -= step * (rate[model, i] + hazard[model, i] * loss[model, i])
            for term in range(TERMS, 0, -1):
                for i in range(REGIMES):
                    for j in range(REGIMES):
                        total = 0.0
                        for k in range(REGIMES):
                            total += matrix[i, k] * power[k, j]
                        product[i, j] = (i == j) + total / term
                power, product = product, power
            a = b = c = 1.0
            for date in range(prices.shape[1]):
                a, b, c = (
                    power[0, 0] * a + power[0, 1] * b + power[0, 2] * c,
                    power[1, 0] * a + power[1, 1] * b + power[1, 2] * c,
                    power[2, 0] * a + power[2, 1] * b + power[2, 2] * c,
                )
                prices[model, date, 0] = a
                prices[model, date, 1] = b
                prices[model, date, 2] = c
    return prices
