import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.io.instruments.quotes import read_quotes
from rsjax.model.curve import padded_curve
from rsjax.padding import standard_size
from rsjax.workflows.padding import stack_quotes


def quotes(*rows):
    maturity, coupon, price = zip(*rows, strict=True)
    kind = ["bond" if rate else "zero" for rate in coupon]
    return read_quotes({"kind": kind, "maturity": maturity, "coupon": coupon, "price": price})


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


def test_sets_of_any_length_and_order_keep_their_own_payments():
    sets = [
        quotes((1, 0, 97), (7, 4, 101), (2, 0, 94)),
        quotes((3, 0, 91)),
        quotes((2, 6, 105), (5, 0, 85), (30, 5, 99)),
    ]
    mixed, plain = stack_quotes(sets)
    assert (mixed.members, plain.members) == ((0, 2), (1,))
    for row, promised in enumerate([[1, 1.28, 1], [1.12, 1, 2.5]]):
        paid = [
            np.asarray(claim.amounts)[row].sum(-1)
            if isinstance(claim, rs.CouponBond)
            else np.ones(2)
            for claim in mixed.claims
        ]
        np.testing.assert_allclose(mixed.restore(row, paid), promised)
        prices = [part[row] for part in mixed.arrange("prices")]
        np.testing.assert_array_equal(mixed.restore(row, prices), mixed.quotes[row].prices)
        assert sum(part[row].sum() for part in mixed.arrange("weights", 0.0)) == 3


def test_a_few_large_issuers_do_not_pad_the_many_small_ones():
    small = quotes((30, 5, 99), (5, 4, 98))
    large = quotes(*((years, 5, 99) for years in np.linspace(1, 30, 120)))
    sets = [large, *[small] * 200, large]
    stacks = stack_quotes(sets)
    assert [set(stack.members) for stack in stacks] == [set(range(1, 201)), {0, 201}]
    assert [stack.arrange("prices")[0].shape for stack in stacks] == [(208, 2), (2, 128)]
    assert len(stack_quotes(sets, together=True)) == 1
