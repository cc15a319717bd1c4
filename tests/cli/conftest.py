import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from rsjax.cli import main


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    """A scratch folder that holds the example inputs. Without a cache, JAX's settings stay put."""
    for path in (Path(__file__).parents[2] / "examples").iterdir():
        if path.suffix in (".csv", ".toml"):
            shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RSJAX_CACHE_DIR", "")
    return tmp_path


def not_json(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture
def run():
    """Run a command in this process, holding it to what is promised of every command."""

    def invoke(line, *paths, status=0):
        arguments = [*line.split(), *map(str, paths)]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert ".py:" not in result.stderr
        if status == 2:
            assert result.stdout == ""
            assert result.stderr.lower().count("error:") == 1
        elif "--json" in arguments and result.stdout:
            result.json = json.loads(result.stdout, parse_constant=not_json)
        else:
            assert all(len(line) <= 80 or "/" in line for line in result.stdout.splitlines())
        return result

    return invoke


@pytest.fixture
def start():
    """Start a command in a process of its own, after a line of Python that may rig it."""
    started = []

    def launch(line, before="", **options):
        program = f"{before}\nfrom rsjax.cli import main\nmain()"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", program, *line.split()]
        started.append(subprocess.Popen(command, **pipes | options))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()
