"""What keeps a run from spoiling its inputs, its cache or another run."""

import lzma
import os
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace

import pytest

import rsjax as rs
from rsjax.cli import startup
from rsjax.scenarios.hosts import _check_reach
from rsjax.scenarios.parts import Parts

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")


@posix
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_not_written_over_under_another_name(run, link):
    link("bonds.csv", "alias.csv")
    before = Path("bonds.csv").read_bytes()
    for inputs in ("bonds.csv", "options.csv --terms bonds.csv"):
        assert "also uses it" in run(f"price model.toml {inputs} --out alias.csv", status=2).stderr
    assert Path("bonds.csv").read_bytes() == before


def test_a_second_run_of_a_job_is_refused_until_the_first_ends(run):
    line = "price model.toml bonds.csv --scenarios scenarios.csv --out prices.csv"
    with Parts(Path("prices.csv"), "0" * 16).locked():
        assert "Another run is writing" in run(line, status=2).stderr
    run(line)
    assert [path.name for path in Path().glob("prices.csv*")] == ["prices.csv"]


def test_a_row_of_units_and_a_total_are_not_scenarios(run):
    Path("moves.csv").write_text(
        "id,rate_shift,hazard_scale\nlabel,bp,multiplier\nflat,0,1\nup,25,3\nGrand Total,25,4"
    )
    Path("plain.csv").write_text("id,rate_shift,hazard_scale\nflat,0,1\nup,0.0025,3")
    found, plain = (
        run(f"price model.toml bonds.csv --json --scenarios {name}.csv")
        for name in ("moves", "plain")
    )
    assert found.json["scenarios"] == plain.json["scenarios"]
    assert "which is a total" in found.stderr


@pytest.mark.parametrize("module", ["zlib", "zstandard", "compression.zstd"])
def test_only_a_damaged_entry_leaves_the_cache(tmp_path, monkeypatch, module):
    """JAX uses zstd where it is installed. Here lzma stands in for it."""
    zstd = SimpleNamespace(decompress=lzma.decompress, ZstdError=lzma.LZMAError)
    for name in ("zstandard", "compression.zstd"):
        monkeypatch.setitem(sys.modules, name, zstd if name == module else None)
    monkeypatch.setenv("RSJAX_CACHE_DIR", str(tmp_path / "cache"))
    folder = startup.cache_folder()
    whole = (zlib if module == "zlib" else lzma).compress(bytes(range(200)))
    for name, entry in {"jit_f-1": whole[:40], "jit_f-2": whole, "jit_g-1": whole}.items():
        (folder / f"{name}-cache").write_bytes(entry)
    startup.drop_damaged("Error reading persistent compilation cache entry for 'jit_f': error")
    assert sorted(path.name for path in folder.iterdir()) == ["jit_f-2-cache", "jit_g-1-cache"]


@posix
def test_a_named_cache_folder_that_anyone_can_write_to_is_not_used(tmp_path, monkeypatch):
    shared = tmp_path / "shared"
    shared.mkdir()
    shared.chmod(0o777)
    monkeypatch.setenv("RSJAX_CACHE_DIR", str(shared))
    with pytest.warns(UserWarning, match="Others can write"):
        assert startup.cache_folder() is None


@pytest.mark.filterwarnings("error")
def test_a_nodes_name_that_is_a_loopback_address_is_pointed_out(monkeypatch):
    """The check only looks at the address, so no socket is opened."""
    monkeypatch.delenv("SLURM_JOB_NUM_NODES", raising=False)
    _check_reach("localhost", "127.0.0.1")
    with pytest.warns(UserWarning, match="loopback address 127.0.1.1"):
        _check_reach("node1", "127.0.1.1")
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "4")
    _check_reach("node1", "192.0.2.7")
    with pytest.raises(rs.InputError, match="hostname -I"):
        _check_reach("node1", "127.0.1.1")
