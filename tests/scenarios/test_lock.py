"""Runs keep out of each other's folder on a file system without locks."""

import errno
import os
import socket
import subprocess
import sys

import pytest

import rsjax as rs
from rsjax.scenarios.parts import Parts

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def parts(request, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(getattr(errno, request.param), "No locks")

    monkeypatch.setattr(fcntl, "flock", flock)
    return Parts(tmp_path / "prices.csv", "0" * 16)


def refusal(parts):
    with pytest.raises(rs.InputError) as caught, parts.locked():
        pass
    return str(caught.value)


def test_a_second_run_is_refused_and_the_first_leaves_nothing(parts):
    with parts.locked():
        assert f"process {os.getpid()}" in refusal(parts)
        assert (parts.folder / "running").exists()
    assert not parts.folder.exists()


def test_the_marker_of_a_killed_run_gives_way(parts):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        marker = parts.folder / "running"
    marker.write_text(f"{ended.pid} {socket.gethostname()}")
    with parts.locked():
        assert marker.read_text().split()[0] == str(os.getpid())


@pytest.mark.parametrize("content", ["4242 another-host", ""])
def test_any_other_marker_is_named_and_deleting_it_works(parts, content):
    marker = parts.folder / "running"
    marker.write_text(content)
    assert f"{marker}. If that run has ended, delete the marker" in refusal(parts)
    marker.unlink()
    with parts.locked():
        assert marker.exists()


def test_a_folder_that_cannot_be_locked_is_named(tmp_path):
    parts = Parts(tmp_path / "prices.csv", "0" * 16)
    (parts.folder / "lock").mkdir()
    assert f"Cannot lock {parts.folder}" in refusal(parts)
