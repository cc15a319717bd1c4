import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from rsjax.cli import console, layout, main, startup

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
# A command that only prints, so that trouble with its output is met without loading JAX.
PRINTS = """
from rsjax.cli import console, main
main.command("print")(lambda: console.show(["é" * 80] * 10_000))
"""


def test_help_imports_no_jax():
    for words in ([], ["calibrate"]):
        command = [sys.executable, "-X", "importtime", "-m", "rsjax", *words, "--help"]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        assert result.stdout.startswith("Usage: rsjax")
        imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
        assert "click" in imported
        assert not imported & {"jax", "numpy"}


def test_help_lists_every_command_once_under_a_job():
    text = CliRunner().invoke(main, ["--help"]).output
    jobs = text.partition("Show this message and exit.")[2]
    assert sorted(re.findall(r"^  (\w+)  ", jobs, re.M)) == sorted(main.commands)
    assert re.search(r"^Loans and the credit cycle:\n  cycle .*\n  ecl ", jobs, re.M)


def test_a_closed_pipe_ends_quietly(start):
    process = start("print", PRINTS)
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 1)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_stdout_gets_one_message(start):
    with Path("/dev/full").open("w") as full:
        process = start("print", PRINTS, stdout=full)
    assert process.communicate()[1] == "error: output: No space left on device.\n"
    assert process.returncode == 2


def test_text_that_the_terminal_cannot_encode_is_replaced(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    console.show(["é債"])
    assert sys.stdout.buffer.getvalue().decode("cp1252").strip() == "é?"


def test_a_wide_table_continues_below_and_loses_no_digit():
    numbers = [f"{1e12 + index:,.2f}" for index in range(12)]
    columns = [("Name", layout.Words(["x" * 99])), *(("A\nB", [number]) for number in numbers)]
    lines = layout.table("Title", columns)
    assert max(map(len, lines)) <= 80
    assert [word for line in lines for word in line.split() if word[0].isdigit()] == numbers


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(console, "LOG_INTERVAL", 0)
    with console.progress("Start") as report:
        report("Pricing", 1, 4)
    assert capsys.readouterr() == ("", "Pricing: 25%\n")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with console.progress("Start") as report:
        report("Pricing", 1, 4)
    output, errors = capsys.readouterr()
    assert output == ""
    assert "━" in errors


@posix
def test_the_cache_is_private_and_a_shared_folder_is_not_used(tmp_path, monkeypatch):
    monkeypatch.delenv("RSJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = startup.cache_folder()
    assert (folder, folder.stat().st_mode & 0o777) == (tmp_path / "rsjax/compiled", 0o700)
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="Others can write"):
        assert startup.cache_folder() is None


def test_a_second_process_compiles_nothing_and_a_damaged_cache_heals(start, tmp_path, monkeypatch):
    monkeypatch.setenv("RSJAX_CACHE_DIR", str(tmp_path))
    compiles = """
from rsjax.cli import main, startup
@main.command()
def work():
    startup.start_jax()
    import jax, numpy
    jax.monitoring.register_event_listener(lambda event, **_: print(event))
    jax.jit(jax.numpy.sin)(numpy.ones(3))
"""
    assert "cache_misses" in start("work", compiles).communicate()[0]
    assert "cache_hits" in start("work", compiles).communicate()[0]
    [entry] = (tmp_path / "compiled").iterdir()
    whole = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[:20])
    assert start("work", compiles).communicate()[1] == ""
    assert entry.stat().st_size > whole / 2
