"""`rsjax inspect`."""

from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.console import say
from rsjax.cli.outputs import Output, check_outputs, layout_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError
from rsjax.io.layout import ROLES, load_layout, save_layout
from rsjax.io.reading import list_cells
from rsjax.io.settings import ReadSettings


@click.command("inspect", cls=flags.Command)
@click.argument("file", type=flags.FILE)
@click.option(
    "--as",
    "role",
    type=click.Choice(ROLES),
    help="What the table is for. By default quotes, or instruments if it has none.",
)
@click.option(
    "--rows", type=click.IntRange(0), default=5, metavar="N", help="How many rows to show."
)
@flags.file(
    "--save-layout", "out", metavar="FILE.toml", help="Write how the table is read, for --layout."
)
@flags.as_json
@flags.scenario_columns
@flags.date
@flags.tables
@flags.curve_table
def command(
    *,
    file: Path,
    role: str | None,
    rows: int,
    out: Path | None,
    as_json: bool,
    renames: tuple[str, ...],
    settings: ReadSettings,
) -> None:
    """Show how a table is read, and what it leaves open.

    The report gives each column's meaning, the first rows as they are understood, what is assumed,
    skipped or ignored, and the flags that would settle the rest. Nothing is priced or compiled.
    """
    role = role or next((load_layout(path).role for path in settings.layouts), None)
    if renames and role != "scenarios":
        raise InputError("--scenario-column has no effect without --as scenarios. Add that too.")
    # A layout may be saved over the one that it was read by.
    check_outputs([Output(out, layout_format)], [file, settings.terms, *settings.schedules])
    start_jax()
    from rsjax.cli.reports.inspection import report_inspection
    from rsjax.scenarios.layouts import inspect_scenarios
    from rsjax.workflows.inspection import inspect_table

    if role == "scenarios":
        found = inspect_scenarios(file, settings, renames)
    else:
        found = inspect_table(file, settings, role)
    if out and found.doubts:
        raise InputError("\n".join(found.doubts) + f" Until then, {out} is not written.")
    report_inspection(found, rows, as_json=as_json)
    if out:
        ignored = save_layout(out, found.role, found.reading)
        accepted = f" It ignores {list_cells(ignored)} with no warning." if ignored else ""
        say(f"Wrote {out}. Pass it as --layout.{accepted}")
