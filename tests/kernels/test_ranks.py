import numpy as np
import pytest

from rsjax.kernels.ranks import MOST_COMPARED, order_and_ranks


@pytest.mark.parametrize("count", [0, 1, 20, MOST_COMPARED + 1])
def test_times_are_ordered_as_a_stable_sort_orders_them(count):
    times = np.random.default_rng(0).choice([0.0, 0.5, 2.0, 30.0, np.nan], count)
    order, ranks = order_and_ranks(times)
    np.testing.assert_array_equal(order, np.argsort(times, kind="stable"))
    np.testing.assert_array_equal(order[ranks], np.arange(count))
