import itertools
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from catalogue import CHAIN_CLAIMS, GENERATORS, model, right_price
from support import expm_prices, paper_model, random_fields

import rsjax as rs
from rsjax.batch import mapping, memory

QUARTERS = np.arange(1, 41) / 4


def member(fields, index):
    return {name: values[index] for name, values in fields.items()}


@pytest.mark.parametrize("batch", [(), (0,), (3, 1667)])
def test_any_batch_size_gives_the_right_prices(batch, capsys):
    fields = random_fields(np.random.default_rng(0), 3, batch=batch)
    prices = np.asarray(rs.price_batch(rs.Model(**fields), rs.ZeroBond(QUARTERS), progress=True))
    assert prices.shape == (*batch, 40, 3)
    for index in list(np.ndindex(batch))[::-250]:
        right = expm_prices(member(fields, index), QUARTERS)
        np.testing.assert_allclose(prices[index], right, atol=1e-12)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("scale", [0.5, 5.0, 1e4])
def test_a_book_with_irregular_dates_is_right_at_any_speed(scale):
    rng = np.random.default_rng(1)
    fields = random_fields(rng, 3, scale, batch=(16,))
    curve = rs.Curve([2.0, 9.0], [0.01, 0.04])
    models = rs.Model(**fields, curve=curve)
    book = rs.CouponBond.regular(0.05, rng.uniform(0, 20, 60))
    values = expm_prices(member(fields, 5), np.ravel(book.times)).reshape(60, -1, 3)
    right = np.einsum("bk,bkn->bn", np.asarray(book.amounts * curve.discount(book.times)), values)
    np.testing.assert_allclose(rs.price_batch(models, book)[5], right, rtol=0, atol=1e-10)


def test_each_model_keeps_its_own_curve():
    rng = np.random.default_rng(2)
    rates = rng.uniform(0, 0.1, (64, 1))
    book = rs.CouponBond.regular(0.05, rng.uniform(0, 20, 60))
    prices = rs.price_batch(rs.Model(np.zeros((2, 2)), curve=rs.Curve([1.0], rates)), book)
    right = (np.asarray(book.amounts) * np.exp(-rates[..., None] * np.asarray(book.times))).sum(-1)
    np.testing.assert_allclose(prices[..., 0], right, atol=1e-12)


def test_swaps_under_way_have_the_value_that_expm_gives():
    fields = random_fields(np.random.default_rng(4), 2, batch=(64,))
    swaps = rs.CDS.regular(0.01, np.arange(1, 11))
    models = rs.Model(**fields, curve=rs.Curve([1.0], [0.02]))
    alone = rs.Model(**member({**fields, "rate": fields["rate"] + 0.02}, 9))
    right = rs.price(alone, swaps, rs.MatrixExponential(), at=0.3)
    np.testing.assert_allclose(rs.price(models, swaps, at=0.3)[9], right, atol=1e-12)


def test_the_gradient_through_chunks_matches_bumping():
    fields, bonds = random_fields(np.random.default_rng(3), 2, batch=(700,)), rs.ZeroBond(QUARTERS)
    slopes = jax.jit(jax.grad(lambda m: rs.price_batch(m, bonds).sum()))(rs.Model(**fields))
    last = member(fields, -1)
    up, down = (
        expm_prices({**last, "rate": last["rate"] + np.array([h, 0])}, QUARTERS)
        for h in (1e-6, -1e-6)
    )
    assert slopes.rate[-1, 0] == pytest.approx((up - down).sum() / 2e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("claim", "kind"),
    [
        pytest.param(*pair, marks=[pytest.mark.thorough] if index % 4 else [])
        for index, pair in enumerate(itertools.product(CHAIN_CLAIMS, GENERATORS))
    ],
)
def test_a_large_batch_is_right_beside_models_that_are_not(claim, kind):
    models = jax.tree.map(lambda leaf: np.repeat(leaf[None], 2000, axis=0), model(kind, 0.0))
    hazard = np.array(models.hazard)
    hazard[[7, 900, 1999], 0] = np.nan, -0.1, np.inf
    prices = rs.price_batch(eqx.tree_at(lambda m: m.hazard, models, hazard), CHAIN_CLAIMS[claim]())
    right = np.tile(right_price(claim, kind, 0.0), (2000, 1))
    right[[7, 900, 1999]] = np.nan
    np.testing.assert_allclose(prices, right, rtol=0, atol=1e-7 if claim == "switches" else 1e-9)


def test_devices_must_be_devices():
    with pytest.raises(rs.InputError, match="local_devices"):
        rs.price_batch(paper_model(), rs.ZeroBond(1.0), devices=2)


def swap_work():
    fields = random_fields(np.random.default_rng(4), 2, batch=(200,))
    return rs.Model(**fields), rs.CDS.regular(0.01, np.arange(1, 11))


def test_a_small_allowance_of_memory_gives_smaller_chunks_and_the_same_prices(monkeypatch):
    chunks, run_from_host = [], mapping.run_from_host

    def recording(function, models, shared, chunk, *others):
        chunks.append(chunk)
        return run_from_host(function, models, shared, chunk, *others)

    monkeypatch.setattr(mapping, "run_from_host", recording)
    models, swaps = swap_work()
    np.testing.assert_allclose(
        rs.price_batch(models, swaps, memory=1e5), rs.price(models, swaps), rtol=0, atol=1e-13
    )
    assert chunks[-1] < chunks[0]


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    tried, run_from_host = [], mapping.run_from_host

    def with_little_memory(function, models, shared, chunk, *others):
        tried.append(chunk)
        if len(tried) < 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run_from_host(function, models, shared, chunk, *others)

    monkeypatch.setattr(mapping, "run_from_host", with_little_memory)
    models, swaps = swap_work()
    np.testing.assert_allclose(rs.price_batch(models, swaps), rs.price(models, swaps), atol=1e-13)
    assert tried == [tried[0], tried[0] // 2, tried[0] // 4]


@pytest.mark.parametrize(
    ("setting", "message"),
    [("0.01 kB", "Even one model at a time needs"), ("lots", "RSJAX_MEMORY is 'lots'. Give")],
)
def test_a_memory_setting_that_cannot_be_met_or_read_is_explained(setting, message, monkeypatch):
    monkeypatch.setenv("RSJAX_MEMORY", setting)
    with pytest.raises(rs.InputError, match=message):
        rs.price_batch(paper_model(), rs.ZeroBond(1.0))


@pytest.mark.parametrize("size", [0, -1.0, np.nan, "4GB", True])
def test_memory_must_be_a_number_of_bytes(size):
    with pytest.raises(rs.InputError, match="Give a number of bytes"):
        rs.price_batch(paper_model(), rs.ZeroBond(1.0), memory=size)


def run_on_devices(count, *arguments):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    environment["MALLOC_ARENA_MAX"] = "1"  # Or each new thread would take address space.
    if jax.__version__.startswith("0.10."):
        environment["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    folders = (Path(__file__).parents[1], Path(rs.__file__).parents[1])
    environment["PYTHONPATH"] = os.pathsep.join(map(str, folders))
    command = [sys.executable, *arguments]
    run = subprocess.run(command, cwd=Path(__file__).parent, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_several_devices_share_a_batch_and_keep_its_results():
    run_on_devices(
        3,
        "on_three_devices.py",
        "a_result_is_held_once_whatever_its_size",
        "models_and_results_stay_on_their_devices",
        "a_model_is_built_and_priced_on_a_mesh",
        "faults_on_devices_are_described",
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "case",
    [
        "any_size_is_shared",
        "every_way_of_pricing_takes_a_mesh",
        "a_mesh_of_two_axes_splits_a_batch_of_two",
    ],
)
def test_on_several_devices(case):
    run_on_devices(3, "on_three_devices.py", case)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space as Linux does")
def test_a_failed_allocation_is_retried_with_a_smaller_chunk_unless_it_is_the_result():
    run_on_devices(2, "short_of_memory.py")


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": 2e9}, 2e9),
        ("0::/job/step", {"job/memory.max": 3e9, "job/step/memory.max": None}, 3e9),
        ("4:memory:/docker/a1\n3:cpuset:/\n0::/", {"memory/memory.limit_in_bytes": 1e9}, 1e9),
        ("0::/", {"memory.max": None}, np.inf),
        ("", {}, np.inf),
    ],
)
def test_a_container_limit_is_the_least_of_its_control_groups(groups, files, limit, tmp_path):
    (tmp_path / "cgroup").write_text(groups + "\n")
    for name, size in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("max\n" if size is None else f"{size:.0f}\n")
    assert memory.container_limit(str(tmp_path / "cgroup"), str(tmp_path)) == limit


def test_the_work_must_fit_in_half_of_a_container(monkeypatch):
    monkeypatch.setattr(memory, "container_limit", lambda: 10)
    with pytest.raises(rs.InputError, match="Even one model at a time needs"):
        rs.price_batch(paper_model(), rs.ZeroBond(1.0))
