"""Run by test_mapping.py, in a process that has three CPU devices."""

import jax
import numpy as np
from desk_support import BOOKS, book_prices, curve, row
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import expm_prices, random_fields

import rsjax as rs
from rsjax.batch import mapping

rs.enable_x64()
assert jax.device_count() == 3
LAST_TWO = jax.devices()[1:]


def any_size_is_shared():
    for count, devices in [(1001, None), (2, LAST_TWO), (5, LAST_TWO[1:])]:
        fields = random_fields(np.random.default_rng(0), 2, batch=(count,))
        models, bond = rs.Model(**fields), rs.ZeroBond(5.0)
        right = np.array([expm_prices(row(fields, index), 5.0)[0] for index in range(count)])
        prices = rs.price_batch(models, bond, devices=devices)
        np.testing.assert_allclose(prices, right, atol=1e-12)
        assert prices.devices() == set(devices or jax.devices())
    np.testing.assert_allclose(jax.jit(rs.price_batch)(models, bond), right, atol=1e-12)
    slopes = rs.sensitivities_batch(models, bond).rate.sum(axis=-1)
    np.testing.assert_allclose(slopes, -5 * right, atol=1e-11)


def models_and_results_stay_on_their_devices():
    fields = random_fields(np.random.default_rng(1), 3, batch=(400,))
    fields["generator"][7] *= 1e4
    on_host, swaps = rs.Model(**fields, curve=curve()), BOOKS["swaps"]()
    split = NamedSharding(Mesh(np.array(LAST_TWO), ("scenarios",)), PartitionSpec("scenarios"))
    models = jax.device_put(on_host, split)
    mapping.run_from_host = None

    prices = rs.price_batch(models, swaps, devices=LAST_TWO)
    totals, slopes = rs.gradient_batch(models, swaps, devices=LAST_TWO)
    for result in (prices, totals, slopes.hazard):
        assert result.sharding.is_equivalent_to(split, result.ndim)
    # NumPy leaves its copy on an array that it has read.
    assert all(leaf._npy_value is None for leaf in jax.tree.leaves((models, prices, slopes)))
    for index in (0, 7, 399):
        right = book_prices(row(on_host, index), swaps)
        np.testing.assert_allclose(np.asarray(prices)[index], right, rtol=0, atol=1e-10)
        np.testing.assert_allclose(np.asarray(totals)[index], right.sum(), rtol=0, atol=1e-10)


any_size_is_shared()
models_and_results_stay_on_their_devices()
