import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.model.curve import padded_curve
from rsjax.padding import standard_size


def test_sizes_are_few_and_waste_at_most_half():
    sizes = [standard_size(count) for count in range(1, 1001)]
    assert len(set(sizes)) == 20
    assert all(count <= size < 1.5 * count for count, size in enumerate(sizes, 1))


@pytest.mark.parametrize(("times", "rates"), [([2.0], [0.01]), ([1, 5, 30], [-0.01, 0.02, 0.04])])
def test_a_padded_curve_discounts_as_before(times, rates):
    curve, years = rs.Curve(times, rates), np.linspace(0, 100, 41)
    log_discount = jax.jit(lambda curve: curve.log_discount(years))
    assert padded_curve(curve).times.shape == (16,)
    np.testing.assert_allclose(log_discount(padded_curve(curve)), log_discount(curve), atol=1e-12)
