import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many objects and little garbage, and lowering spends long on their source lines.
gc.set_threshold(100_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)

HOT = ("kernels", "batch", "methods/chain/routes", "methods/chain/test_factored_series.py")
MAPPINGS = Path("/proc/self/maps")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def market_data():
    folder = os.environ.get("RSJAX_MARKET_DATA")
    if not folder:
        pytest.skip("RSJAX_MARKET_DATA does not name a folder of real market files")
    return Path(folder)


@pytest.fixture
def write(tmp_path):
    """Return a function that puts text or bytes in a file and gives its path."""

    def write_file(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


def pytest_runtest_logreport(report):
    """Let go of compiled code before it fills the 65,530 mappings that Linux allows a process."""
    if report.duration > 0.5 and MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the slow cases")
    parser.addoption("--optimised", action="store_true", help="compile as users do, and slowly")


def pytest_configure(config):
    config.addinivalue_line("markers", "thorough: a slow case, run only with --thorough")
    config.addinivalue_line("markers", "hot: code whose speed matters, tested with --optimised")
    if config.getoption("--optimised"):
        return
    # The other tests spend their time compiling, which this cuts short.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):
        with pytest.MonkeyPatch.context() as patch:
            for flag in ("use_fusion_emitters=false", "parallel_codegen_split_count=1"):
                patch.setenv("XLA_FLAGS", f"--xla_cpu_{flag}", prepend=" ")
            jax.numpy.zeros(2).block_until_ready()


def pytest_itemcollected(item):
    if any(item.path.is_relative_to(Path(__file__).parent / place) for place in HOT):
        item.add_marker("hot")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        slow = [item for item in items if item.get_closest_marker("thorough")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]
