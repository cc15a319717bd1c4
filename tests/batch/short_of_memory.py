"""Run by test_mapping.py, in a process that limits its own address space."""

import resource
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsjax as rs
from rsjax.batch import mapping
from rsjax.batch.mapping import Batching, map_models

# A failure is then raised by the call itself, and not when its result is read.
jax.config.update("jax_cpu_enable_async_dispatch", False)

NUMBERS = 2**19
SPARE_BYTES = 200_000_000
RATES = np.linspace(0, 0.1, 128)
MODELS = rs.Model([[0.0]], rate=RATES[:, None])


def wasteful(models, factors):
    """Return each model's rate, by way of 2 MB of workings."""
    rounds = factors[0].astype(int) - 1  # None, but the compiler cannot know that.
    return jax.lax.fori_loop(0, rounds, lambda _, rows: rows[:, ::-1], large(models, factors))[:, 0]


def large(models, factors):
    return models.rate * factors[None]


def run(function, at_once, devices, numbers=NUMBERS):
    return map_models(function, MODELS, jnp.ones(numbers), at_once, Batching(devices, memory=1e12))


def allow(spare):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (used + spare if spare else hard, hard))


def recording(function):
    def call(*arguments):
        try:
            return function(*arguments)
        except Exception as error:
            failures.append(repr(error))
            raise

    return call


mapping.run_from_host = recording(mapping.run_from_host)
mapping.run_on_devices = recording(mapping.run_on_devices)
for devices in (jax.devices()[:1], jax.devices()):
    failures = []
    run(wasteful, 128, devices)  # A program fails in another way from its second run on.
    allow(SPARE_BYTES)
    np.testing.assert_allclose(run(wasteful, 128, devices), RATES, rtol=1e-6)
    allow(None)
    assert "Out of memory" in failures[0], failures

failures = []
allow(SPARE_BYTES)
with pytest.raises(rs.InputError, match=r"The result needs 536.9 MB on a device"):
    run(large, 4, jax.devices(), 4 * NUMBERS)
assert len(failures) == 1
