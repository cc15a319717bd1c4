import jax
import pytest

from rsjax.kernels import compiling


@pytest.mark.parametrize(("backend", "options"), [("cpu", compiling.UNOPTIMISED), ("gpu", {})])
def test_only_the_cpu_gets_unoptimised_code(backend, options, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(compiling, "_cache", lambda program, _: program.options)
    assert compiling.quick_jit(jax.numpy.sin, compiling.UNOPTIMISED)(1.0) == options
