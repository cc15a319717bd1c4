"""Compiled programs that are kept between runs."""

import json

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import rsjax as rs
from rsjax.cli import programs, startup
from rsjax.kernels import compiling
from rsjax.market.yields import _compounded
from rsjax.model.model import member

COMPILATIONS = """
import sys, jax
def note(event, _, fun_name="", **__):
    if "backend_compile" in event:
        print("compiled", fun_name, file=sys.stderr)
jax.monitoring.register_event_duration_secs_listener(note)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "kept").mkdir()
    yield tmp_path / "kept"
    compiling.use_cache(None)


@pytest.fixture
def in_new_run(folder, monkeypatch):
    """Return a function that does work with nothing loaded, and counts the programs compiled."""
    compiled = []
    compile_program = programs._compile

    def counted(*arguments):
        compiled.append(arguments)
        return compile_program(*arguments)

    def run(work, *arguments):
        compiled.clear()
        compiling.use_cache(programs.ProgramCache(folder))
        return work(*arguments), len(compiled)

    monkeypatch.setattr(programs, "_compile", counted)
    return run


annual = compiling.quick_jit(_compounded, static_argnums=1)
rows = compiling.quick_jit(member)
RATES = np.array([0.01, 0.05])


def test_a_kept_program_prices_other_numbers(in_new_run):
    generator = np.array([[-0.4, 0.4], [0.2, -0.2]])
    for rate, expected_count in ((0.03, 1), (0.05, 0)):
        model = rs.Model(generator, rate=rate, hazard=[0.01, 0.08], loss=0.5)
        prices, count = in_new_run(rs.price, model, rs.ZeroBond(5.0), rs.MatrixExponential())
        expected = expm(5 * (generator - np.diag([rate + 0.005, rate + 0.04]))).sum(axis=1)
        np.testing.assert_allclose(prices, expected, rtol=1e-12)
        assert count == expected_count


def test_a_kept_program_returns_a_module_that_is_like_a_new_one(in_new_run):
    curve = rs.Curve([1.0, 5.0], RATES)
    in_new_run(rows, curve, np.arange(2))
    found, count = in_new_run(rows, curve, np.arange(2))
    assert count == 0
    assert jax.tree.structure(found) == jax.tree.structure(curve)


def test_whatever_tracing_depends_on_is_in_the_key(in_new_run, monkeypatch):
    assert in_new_run(annual, RATES, 2)[1] == 1
    assert in_new_run(annual, 2 * RATES, 2)[1] == 0
    quarterly, count = in_new_run(annual, RATES, 4)
    np.testing.assert_allclose(quarterly, 4 * np.expm1(RATES / 4), rtol=1e-14)
    assert count == 1
    assert in_new_run(annual, RATES[:1], 2)[1] == 1
    assert in_new_run(annual, RATES.astype(np.float32), 2)[1] == 1
    with jax.numpy_rank_promotion("allow"):
        assert in_new_run(annual, RATES, 2)[1] == 1
    monkeypatch.setattr(programs, "_processor", lambda: ["another"])
    assert in_new_run(annual, RATES, 2)[1] == 1


def test_a_change_to_the_source_changes_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "__file__", str(tmp_path / "package/cli/programs.py"))
    source = tmp_path / "package/rules.py"
    source.parent.mkdir()
    source.write_text("LIMIT = 1")
    before = programs._environment()
    source.write_text("LIMIT = 2")
    assert programs._environment() != before


def doubled(values):
    return 2 * values


class Own(rs.ZeroBond):
    pass


@pytest.mark.parametrize("own", [doubled, lambda values: values, Own, Own([1.0]), RATES.sum])
def test_a_program_that_depends_on_a_users_code_is_not_kept(in_new_run, folder, own):
    tree = own if isinstance(own, Own) else jax.tree_util.Partial(own)
    found, _ = in_new_run(rows, tree, np.arange(1))
    assert jax.tree.structure(found) == jax.tree.structure(tree)
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize("damage", ["cut short", "one bit", "another program"])
def test_a_damaged_program_is_compiled_again_and_replaced(in_new_run, folder, damage):
    in_new_run(annual, RATES[:1], 2)
    [entry] = folder.iterdir()
    other = entry.read_bytes()
    entry.unlink()
    in_new_run(annual, RATES, 2)
    [entry] = folder.iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    damaged = {"cut short": content[:100], "one bit": content, "another program": other}
    entry.write_bytes(damaged[damage])
    for expected_count in (1, 0):
        found, count = in_new_run(annual, RATES, 2)
        np.testing.assert_allclose(found, 2 * np.expm1(RATES / 2), rtol=1e-14)
        assert count == expected_count


def test_a_folder_that_is_gone_costs_only_time(in_new_run, folder):
    folder.rmdir()
    np.testing.assert_allclose(in_new_run(annual, RATES, 1)[0], np.expm1(RATES), rtol=1e-14)


def test_programs_are_trimmed_with_the_rest(in_new_run, folder):
    in_new_run(annual, RATES, 2)
    assert len(list(folder.iterdir())) == 1
    startup._trim(folder, 100)
    assert list(folder.iterdir()) == []


@pytest.mark.thorough
def test_a_second_calibration_loads_its_programs_and_gives_the_same_fit(start, desk, monkeypatch):
    """The search calls LAPACK. After the first run, JAX's own cache has seen its programs too."""
    monkeypatch.setenv("RSJAX_CACHE_DIR", str(desk / "cache"))
    line = "calibrate corporate_2016-11.csv --curve treasury_2016-11.csv --json"

    def calibrate():
        out, err = start(line, COMPILATIONS).communicate()
        return json.loads(out), "compiled jit(kept_" in err

    fit, compiled = calibrate()
    assert compiled
    for entry in desk.glob("cache/compiled/_advance-*"):
        entry.unlink()
    assert calibrate() == (fit, True)
    assert calibrate() == (fit, False)
