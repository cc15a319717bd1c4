"""Ctrl-C gives status 130 and no traceback, whenever it comes."""

import os
import signal
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

PRELUDE = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(*_):
    signal.raise_signal(signal.SIGINT)
"""
WHILE_IMPORTING = """
sys.addaudithook(lambda event, details: event == "import" and details[0] == {!r} and press())
"""
# Python drops an exception that a finaliser raises.
IN_A_FINALISER = """
from rsjax.cli import main
@main.command()
def work():
    type("Garbage", (), {"__del__": press})()
    for _ in range(2000):
        time.sleep(0.01)
    print("finished")
"""
WHILE_READING_FLAGS = """
import click
from rsjax.cli import main
main.params.append(click.Option(["--flag"], callback=press))
"""


def launch(line, before=""):
    program = f"{PRELUDE}{before}\nfrom rsjax.__main__ import run\nrun()"
    command = [sys.executable, "-c", program, *line.split()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def assert_interrupted(process):
    output, errors = process.communicate()
    assert (process.returncode, output) == (130, ""), errors
    assert "Traceback" not in errors


@pytest.mark.parametrize("module", ["click", "numpy", "jaxlib"])
def test_an_interrupt_while_a_library_loads(module):
    assert_interrupted(launch("price model.toml bonds.csv", WHILE_IMPORTING.format(module)))


def test_an_interrupt_while_the_flags_are_read():
    assert_interrupted(launch("price model.toml bonds.csv", WHILE_READING_FLAGS))


def test_an_interrupt_that_python_drops_is_raised_again():
    assert_interrupted(launch("work", IN_A_FINALISER))


@pytest.mark.thorough
@pytest.mark.parametrize("tenths", range(20))
def test_an_interrupt_in_the_first_seconds(tenths):
    ready = "import rsjax.__main__\nprint(flush=True)"
    process = launch("calibrate corporate_2016-11.csv --curve treasury_2016-11.csv", ready)
    process.stdout.readline()
    time.sleep(0.02 + tenths / 10)
    process.send_signal(signal.SIGINT)
    assert_interrupted(process)
