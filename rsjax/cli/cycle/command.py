"""`rsjax cycle`."""

import sys
from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, progress
from rsjax.cli.outputs import Output, check_outputs, model_format, picture_format
from rsjax.cli.startup import start_jax
from rsjax.io.settings import ReadSettings


@click.command("cycle", cls=flags.Command)
@click.argument("defaults", type=flags.FILE)
@flags.file("--transitions", help="A long-run matrix of one-year moves between ratings.")
@click.option(
    "--regimes", type=click.IntRange(1, 4), default=2, metavar="N", help="Of the economy."
)
@flags.file("--out", metavar="CYCLE.toml", help="Save the cycle, with its last regime as today's.")
@flags.file("--plot", help="Draw the default rate and the regimes through the years.")
@flags.as_json
@flags.some_of_tables("units", "columns", "where", "day_first", "decimal", "encoding", "sheet")
def command(
    *,
    defaults: Path,
    transitions: Path | None,
    regimes: int,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
) -> None:
    """Fit an economic cycle to a history of defaults.

    DEFAULTS has the obligors at the start of each year or quarter, by rating, and how many of them
    defaulted in it. With --transitions, the counts give the cycle and the matrix gives the level.
    """
    outputs = [Output(out, model_format), Output(plot, picture_format)]
    check_outputs(outputs, [defaults, transitions])
    start_jax()
    from rsjax.cli.cycle.fitting import fit_files
    from rsjax.cli.cycle.report import report_cycle

    with progress("Fitting"):
        fitted = fit_files(defaults, transitions, regimes, settings)
    report_cycle(fitted, out=out, plot=plot, as_json=as_json)
    if not fitted.fit.converged:
        sys.exit(FELL_SHORT)
