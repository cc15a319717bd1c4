import jax
import numpy as np
import pytest

from rsjax.kernels import compiling


@pytest.mark.parametrize(("backend", "options"), [("cpu", compiling.UNOPTIMISED), ("gpu", {})])
def test_only_the_cpu_gets_unoptimised_code(backend, options, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(compiling, "_cache", lambda program, _: program.options)
    assert compiling.quick_jit(jax.numpy.sin, compiling.UNOPTIMISED)(1.0) == options


def test_a_sum_over_seven_axes_in_float32_does_not_crash():
    with jax.enable_x64(False):
        values = np.random.default_rng(0).uniform(size=(2, 3, 2, 1, 8, 9, 6)).astype(np.float32)
        found = compiling.quick_jit(lambda a, b: (a * b).sum(axis=4))(values, values + 1)
    np.testing.assert_allclose(found, (values * (values + 1)).sum(axis=4), rtol=1e-6)
