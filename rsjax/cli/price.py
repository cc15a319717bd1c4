"""`rsjax price`."""

import sys
from contextlib import nullcontext
from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, say
from rsjax.cli.outputs import Output, check_outputs, picture_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format


@click.command("price", cls=flags.Command)
@click.argument("model", type=flags.FILE, metavar="MODEL.toml")
@click.argument("instruments", type=flags.FILE)
@flags.regime
@flags.rate_factor
@flags.pool
@flags.book
@flags.file("--out", help="Write the prices to .csv, .tsv, .json or .parquet.")
@flags.out_totals
@flags.file("--plot", help="Draw the smile of the European options.")
@flags.as_json
@flags.file("--scenarios", help="Price under each row's changes to the model, such as hazard_0.")
@flags.scenario_columns
@click.option(
    "--coordinator",
    metavar="HOST:PORT",
    help="Share scenarios among processes: process 0's address.",
)
@click.option(
    "--processes",
    type=click.IntRange(1, 100_000),
    metavar="N",
    envvar="SLURM_NTASKS",
    show_envvar=True,
    help="How many processes there are.",
)
@click.option(
    "--process-id",
    type=click.IntRange(0),
    metavar="I",
    envvar="SLURM_PROCID",
    show_envvar=True,
    help="This process's number, from 0.",
)
@click.option(
    "--timeout",
    type=click.IntRange(2, 86_400),
    default=60,
    metavar="SECONDS",
    help="How long a process may be late or silent before it is taken for lost.",
)
@flags.date
@flags.tables
def command(
    *,
    model: Path,
    instruments: Path,
    regime: str | None,
    issuers: Path | None,
    size: int | None,
    at_market: bool,
    group: str | None,
    proxy: str | None,
    out: Path | None,
    out_issuers: Path | None,
    out_groups: Path | None,
    plot: Path | None,
    as_json: bool,
    scenarios: Path | None,
    renames: tuple[str, ...],
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    timeout: int,
    settings: ReadSettings,
    **factor: float | None,
) -> None:
    """Price bonds, default swaps, tranches and options.

    In a market of many issuers, each row takes its own issuer's model. Given market prices, bonds
    get their spreads and are ranked from cheap to rich.

    Prices are clean and per 100, as in a table of quotes; options are per share. With --scenarios
    and --out, a run that is stopped resumes when the same command is given again.
    """
    flags.needs("scenarios", "renames", "coordinator")
    flags.needs("coordinator", "processes", "process_id", "timeout")
    flags.needs("out", "coordinator")
    flags.needs("group", "out_groups")
    if scenarios and plot:
        raise InputError("--plot draws one model's smile. Leave out --plot or --scenarios.")
    if coordinator and (processes is None or process_id is None):
        raise InputError("--coordinator needs --processes and --process-id, which srun would set.")
    check_outputs(
        [
            *(Output(path, table_format) for path in (out, out_issuers, out_groups)),
            Output(plot, picture_format),
        ],
        [model, instruments, issuers, scenarios, *settings.files],
    )
    start_jax()
    from rsjax.cli.inputs import hold_book, on_pool, read_book, read_market
    from rsjax.cli.reports.books import Files
    from rsjax.cli.reports.prices import report_prices
    from rsjax.scenarios.hosts import Hosts, LostWorkerError, join

    place = (processes or 1, process_id or 0)
    try:
        with join(coordinator, *place, timeout) if coordinator else nullcontext(Hosts()) as hosts:
            market = on_pool(
                read_market(model, regime, settings, **factor), issuers, size, settings
            )
            market, book = read_book(
                instruments, market, settings, at_market=at_market, few_batches=not scenarios
            )
            market, held = hold_book(book, market, at_market=at_market, group=group, proxy=proxy)
            files = Files(out, out_issuers, out_groups)
            if scenarios:
                from rsjax.cli.reports.scenarios import report_scenarios  # Slow to import.

                source = (scenarios, renames, settings)
                whole = report_scenarios(market, held, files, *source, as_json=as_json, hosts=hosts)
            else:
                whole = report_prices(market, held, files, plot=plot, as_json=as_json)
    except LostWorkerError as error:
        say(f"error: {error}")
        whole = False
    if not whole:
        sys.exit(FELL_SHORT)
