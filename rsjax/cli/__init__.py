"""The command line: flags in, reports out.

A command's module imports JAX only inside the command, so that help and usage errors are instant.
"""

import errno
import os
import sys
from typing import Any

import click

from rsjax.cli import calibrate, inspect, panel, portfolio, price, risk, simulate
from rsjax.cli.console import BAD_INPUT, FELL_SHORT, INTERRUPTED, interruptible, plain_warnings, say
from rsjax.cli.cva.command import command as cva
from rsjax.cli.cycle.command import command as cycle
from rsjax.cli.ecl.command import command as ecl
from rsjax.cli.explain.command import command as explain
from rsjax.errors import InputError

JOBS = {
    "Read files and fit a model": ("inspect", "panel", "calibrate", "forecast"),
    "Price a book and measure its risk": ("price", "risk", "portfolio", "explain", "simulate"),
    "Loans and the credit cycle": ("cycle", "ecl"),
    "Counterparty risk": ("cva",),
}


class Commands(click.Group):
    """Lists its commands by job, and turns what a user can cause into a message and a status."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for job, names in JOBS.items():
            rows = [
                (name.ljust(width), self.commands[name].get_short_help_str(limit=200))
                for name in names
            ]
            with formatter.section(job):
                formatter.write_dl(rows)

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        """Run as the whole of a process, whose handling of Ctrl-C it takes over."""
        with interruptible():
            return super().__call__(*arguments, **settings)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with plain_warnings():
                return super().invoke(ctx)
        except InputError as error:
            message = str(error)
            status = BAD_INPUT
        except KeyboardInterrupt:
            message = "interrupted."
            status = INTERRUPTED
        except MemoryError:
            message = "out of memory. Split the work into smaller runs."
            status = FELL_SHORT
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise  # click ends quietly.
            if error.filename is None and sys.stdout is sys.__stdout__:
                # What could not be written would fail once more as Python exits.
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            message = f"{error.filename or 'output'}: {error.strerror}."
            status = BAD_INPUT
        for line in message.splitlines():
            say(f"error: {line}")
        raise click.exceptions.Exit(status)


@click.group(
    cls=Commands,
    commands=[
        *(each.command for each in (calibrate, inspect, panel, portfolio, price, risk, simulate)),
        cycle,
        panel.forecast_command,
        explain,
        ecl,
        cva,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="rsjax", prog_name="rsjax")
def main() -> None:
    """Credit risk in regime-switching markets.

    Results go to stdout, progress and warnings to stderr. The exit status is 0 when done, 1 if a
    fit did not converge or some rows failed, and 2 for bad input.
    """
