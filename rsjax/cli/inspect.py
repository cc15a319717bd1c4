"""`rsjax inspect`."""

from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.startup import start_jax
from rsjax.io.settings import ReadSettings


@click.command("inspect", cls=flags.Command)
@click.argument("file", type=flags.FILE)
@click.option(
    "--as",
    "role",
    type=click.Choice(["quotes", "instruments", "curve", "transitions", "issuers"]),
    help="What the table is for. By default quotes, or instruments if it has none.",
)
@click.option(
    "--rows", type=click.IntRange(0), default=5, metavar="N", help="How many rows to show."
)
@flags.as_json
@flags.date
@flags.tables
@flags.curve_table
def command(
    *, file: Path, role: str | None, rows: int, as_json: bool, settings: ReadSettings
) -> None:
    """Show how a table is read, and what it leaves open.

    The report gives each column's meaning, the first rows as they are understood, what is assumed,
    skipped or ignored, and the flags that would settle the rest. Nothing is priced or compiled.
    """
    start_jax()
    from rsjax.cli.reports.inspection import report_inspection
    from rsjax.workflows.inspection import inspect_table

    report_inspection(inspect_table(file, settings, role), rows, as_json=as_json)
