import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests spend their time compiling. Those that start a process of their own run optimised code.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version__.startswith("0.10."):  # Whose older code generator takes half the time.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false", prepend=" ")
        jax.numpy.zeros(2).block_until_ready()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def market_data():
    folder = os.environ.get("RSJAX_MARKET_DATA")
    if not folder:
        pytest.skip("RSJAX_MARKET_DATA does not name a folder of real market files")
    return Path(folder)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the slow cases")


def pytest_configure(config):
    config.addinivalue_line("markers", "thorough: a slow case, run only with --thorough")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        slow = [item for item in items if item.get_closest_marker("thorough")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]
