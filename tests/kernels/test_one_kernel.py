import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax.kernels import one_kernel as module
from rsjax.kernels.one_kernel import one_kernel

MATRIX = np.random.default_rng(0).random((20, 20))


def running_totals(rows):
    return jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros(20), jnp.exp(rows))


def test_a_loop_becomes_one_call_with_the_same_results():
    whole = one_kernel(running_totals, MATRIX)
    last, totals = whole(MATRIX)
    np.testing.assert_allclose(totals, np.exp(MATRIX).cumsum(axis=0), rtol=1e-14)
    np.testing.assert_array_equal(last, totals[-1])
    assert "xla_cpu_small_call" in whole.lower(MATRIX).compile().as_text().partition("ENTRY")[2]
    assert one_kernel(running_totals, MATRIX + 1) is whole


@pytest.mark.parametrize("function", [jnp.sort, jnp.linalg.inv, lambda matrix: matrix @ matrix])
def test_work_that_needs_a_library_is_left_alone(function, capfd):
    assert one_kernel(lambda stack: jax.lax.map(function, stack), MATRIX[None]) is None
    assert capfd.readouterr().err == ""


def test_an_option_that_xla_has_dropped_costs_only_speed(monkeypatch):
    monkeypatch.setitem(module.OPTIONS, "xla_no_such_option", True)
    assert one_kernel(lambda matrix: 2 * matrix, MATRIX) is None
