import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax.kernels import one_kernel as module
from rsjax.kernels.one_kernel import one_kernel

MATRIX = np.random.default_rng(0).random((20, 20))
SHAPE = jax.ShapeDtypeStruct(MATRIX.shape, MATRIX.dtype)
with_a_tested_jax = pytest.mark.skipif(
    jax.__version_info__[:2] not in module.TESTED_RELEASES, reason="this JAX gets no mark"
)


def running_totals(rows):
    return jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros(20), jnp.exp(rows))


@with_a_tested_jax
def test_a_loop_gives_the_same_results():
    last, totals, *_ = one_kernel(lambda rows: [*running_totals(rows)], SHAPE)(MATRIX)
    np.testing.assert_allclose(totals, np.exp(MATRIX).cumsum(axis=0), rtol=1e-14)
    np.testing.assert_array_equal(last, totals[-1])


@with_a_tested_jax
def test_an_argument_that_only_xla_finds_unused_does_not_abort():
    def function(rows, spare):
        return [running_totals(jnp.where(jnp.arange(20)[None] < 0, spare, rows))[0]]

    result = one_kernel(function, SHAPE, SHAPE)(MATRIX, -MATRIX)[0]
    np.testing.assert_allclose(result, np.exp(MATRIX).sum(axis=0), rtol=1e-14)


@pytest.mark.parametrize("function", [jnp.sort, jnp.linalg.inv, lambda matrix: matrix @ matrix])
def test_work_that_needs_a_library_is_left_alone(function, capfd):
    assert one_kernel(lambda matrix: [jax.lax.map(function, matrix[None])], SHAPE) is None
    assert capfd.readouterr().err == ""


def test_an_option_that_xla_has_dropped_costs_only_speed(monkeypatch):
    monkeypatch.setitem(module.OPTIONS, "xla_no_such_option", True)
    assert one_kernel(lambda matrix: [2 * matrix], SHAPE) is None
