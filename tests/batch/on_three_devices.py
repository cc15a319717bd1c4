"""Run by test_mapping.py, in a process that has three CPU devices, with the names of some cases."""

import contextlib
import sys
import warnings

import jax
import numpy as np
import pytest
from desk_support import BOOKS, book_prices, curve, row
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from support import expm_prices, random_fields

import rsjax as rs
from rsjax.batch import mapping

rs.enable_x64()
assert jax.device_count() == 3
LAST_TWO = jax.devices()[1:]
MESH = jax.make_mesh((3,), ("scenarios",))
SPLIT = NamedSharding(MESH, PartitionSpec("scenarios"))
BOND = rs.ZeroBond(5.0)


def fields_and_prices(*batch):
    fields = random_fields(np.random.default_rng(0), 2, batch=batch)
    right = [expm_prices(row(fields, index), 5.0)[0] for index in np.ndindex(batch)]
    return fields, np.reshape(right, (*batch, 2))


def never_read(*trees):
    """NumPy leaves its copy on an array that it has read."""
    return all(leaf._npy_value is None for leaf in jax.tree.leaves(trees))


def a_result_is_held_once_whatever_its_size():
    for batch, holders in [((1001,), 1), ((6, 167), 3)]:
        fields, right = fields_and_prices(*batch)
        prices = rs.price_batch(rs.Model(**fields), BOND)
        assert_allclose(prices, right, atol=1e-12)
        assert [shard.data.size for shard in prices.addressable_shards] == [
            right.size // holders
        ] * holders


def any_size_is_shared():
    # With so little memory there are several blocks, and the last overlaps the one before it.
    for batch, devices, memory in [
        ((3001,), None, 2e4),
        ((6, 501), None, 2e4),
        ((), None, None),
        ((2,), LAST_TWO, None),
        ((5,), LAST_TWO[1:], None),
    ]:
        fields, right = fields_and_prices(*batch)
        models = rs.Model(**fields)
        prices = rs.price_batch(models, BOND, devices=devices, memory=memory)
        assert_allclose(prices, right, atol=1e-12, strict=True)
        assert devices is None or prices.devices() == set(devices)
    assert_allclose(jax.jit(rs.price_batch)(models, BOND), right, atol=1e-12)
    slopes = rs.sensitivities_batch(models, BOND).rate.sum(axis=-1)
    assert_allclose(slopes, -5 * right, atol=1e-11)


def models_and_results_stay_on_their_devices():
    fields = random_fields(np.random.default_rng(1), 3, batch=(400,))
    fields["generator"][7] *= 1e4
    on_host, swaps = rs.Model(**fields, curve=curve()), BOOKS["swaps"]()
    split = NamedSharding(Mesh(np.array(LAST_TWO), ("scenarios",)), PartitionSpec("scenarios"))
    models = jax.device_put(on_host, split)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(mapping, "run_from_host")
        prices = rs.price_batch(models, swaps, devices=LAST_TWO)
        totals, slopes = rs.gradient_batch(models, swaps, devices=LAST_TWO)
    for result in (prices, totals, slopes.hazard):
        assert result.sharding.is_equivalent_to(split, result.ndim)
    assert never_read(models, prices, slopes)
    for index in (0, 7, 399):
        right = book_prices(row(on_host, index), swaps)
        assert_allclose(np.asarray(prices)[index], right, rtol=0, atol=1e-10)
        assert_allclose(np.asarray(totals)[index], right.sum(), rtol=0, atol=1e-10)


def a_model_is_built_and_priced_on_a_mesh():
    fields, right = fields_and_prices(1002)
    placed = jax.device_put(fields, SPLIT)
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(MESH)):
        with context():
            models = rs.Model(**placed | {"rate": 0.0}).replace(rate=placed["rate"])
            results = [rs.price(models, BOND), rs.price_batch(models, BOND)]
        assert never_read(placed, models, results)
        for array in jax.tree.leaves((models, results)):
            assert array.sharding.is_equivalent_to(SPLIT, array.ndim)
            assert array.sharding.mesh == MESH
        assert_allclose(results, [right, right], atol=1e-12)


def faults_on_devices_are_described():
    fields = random_fields(np.random.default_rng(0), 2, batch=(1002,))
    models = rs.Model(**jax.device_put(fields, SPLIT))

    def changed(name, value):
        values = fields[name].copy()
        values[700, 1] = value
        return models.replace(**{name: jax.device_put(values, SPLIT)})

    for name, value, message in [
        ("hazard", -0.1, r"hazard\[700, 1\] is -0.1, which is negative"),
        ("rate", np.nan, r"rate\[700, 1\] is nan, which is not finite"),
        ("loss", 40.0, r"loss\[700, 1\] is 40, which is above 1"),
        ("generator", 0.3, r"generator\[700\] row 1 sums to 0.6"),
    ]:
        with pytest.raises(rs.InputError, match=message):
            changed(name, value)
    with pytest.warns(rs.InputWarning, match="looks like percent"):
        assert changed("rate", 5.0).rate.sharding.is_equivalent_to(SPLIT, 2)
    alone = rs.Model(**jax.device_put(fields, LAST_TWO[1])).replace(loss=0.5)
    assert all(leaf.devices() == {LAST_TWO[1]} for leaf in jax.tree.leaves(alone))


def every_way_of_pricing_takes_a_mesh():
    fields, right = fields_and_prices(1002)
    automatic = Mesh(np.array(jax.devices()), ("scenarios",))
    for mesh, is_set in [(MESH, False), (MESH, True), (automatic, True)]:
        split = SPLIT.update(mesh=mesh)
        with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
            models = rs.Model(**jax.device_put(fields, split))
            plan = rs.plan(models, BOND)
            totals, slopes = rs.gradient_batch(models, BOND)
            assert_allclose(slopes.rate.sum(axis=-1), -5 * totals, atol=1e-11)
            assert_allclose(totals, right.sum(axis=-1), atol=1e-12)
            assert_allclose(plan.price(models), right, atol=1e-10)
            for function, other in [
                (rs.price, BOND),
                (rs.price_batch, BOND),
                (lambda models, plan: plan.price(models), plan),
            ]:
                traced = jax.jit(function).trace(models, other)
                assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
                prices = jax.jit(function)(models, other)
                assert_allclose(prices, right, atol=1e-10)
                assert mesh == automatic or prices.sharding.is_equivalent_to(split, 2)
            if is_set:
                total = jax.jit(jax.grad(lambda models, plan: plan.price(models).sum()))
                assert_allclose(total(models, plan).hazard, slopes.hazard, atol=1e-8)
                for count in (1001, 1002):
                    on_host = rs.Model(**row(fields, slice(count)))
                    assert_allclose(
                        2 * rs.price_batch(on_host, BOND), 2 * right[:count], atol=1e-12
                    )


def a_mesh_of_two_axes_splits_a_batch_of_two():
    fields, right = fields_and_prices(2, 6)
    mesh = jax.make_mesh((1, 2), ("outer", "inner"), devices=LAST_TWO)
    split = NamedSharding(mesh, PartitionSpec("outer", "inner"))
    with jax.set_mesh(mesh):
        models = rs.Model(**jax.device_put(fields, split))
        for function in (rs.price, rs.price_batch, jax.jit(rs.price_batch)):
            prices = function(models, BOND)
            assert prices.sharding.is_equivalent_to(split, 3)
            assert_allclose(prices, right, atol=1e-12)


warnings.simplefilter("error", rs.InputWarning)
for case in sys.argv[1:]:
    globals()[case]()
