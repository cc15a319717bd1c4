"""`rsjax explain`."""

import sys
from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT
from rsjax.cli.outputs import Output, check_outputs, picture_format
from rsjax.cli.startup import start_jax
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format


@click.command("explain", cls=flags.Command)
@click.argument("start", type=flags.FILE, metavar="START.toml")
@click.argument("end", type=flags.FILE, metavar="END.toml")
@click.argument("instruments", type=flags.FILE)
@click.argument("later", type=flags.FILE, metavar="[END_INSTRUMENTS]", required=False)
@click.option(
    "--end-price",
    "end_prices",
    metavar="HEADER",
    multiple=True,
    help="The column of the second day's clean prices, or dirty_price=HEADER, or upfront=HEADER.",
)
@click.option("--end-date", metavar="DATE", help="The second day, if not its model file's.")
@flags.regime
@click.option(
    "--end-regime", metavar="R", help="The second day's regime, as --regime is the first's."
)
@flags.rate_factor
@flags.pool
@flags.book
@flags.file("--out", help="Write each row's parts to .csv, .tsv, .json or .parquet.")
@flags.out_totals
@flags.file("--plot", help="Draw the book's parts.")
@flags.as_json
@flags.date
@flags.tables
def command(
    *,
    start: Path,
    end: Path,
    instruments: Path,
    later: Path | None,
    end_prices: tuple[str, ...],
    end_date: str | None,
    regime: str | None,
    end_regime: str | None,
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
    settings: ReadSettings,
    **factor: float | None,
) -> None:
    """Explain the change in a book's value between two days.

    INSTRUMENTS is the book on the first day. Its change, with the cash received, is split into
    carry, curve, regime and credit. Given the second day's prices, in END_INSTRUMENTS or in the
    column --end-price, the book is held at market and the rest of its change is the residual.
    """
    flags.needs("group", "out_groups")
    check_outputs(
        [
            *(Output(path, table_format) for path in (out, out_issuers, out_groups)),
            Output(plot, picture_format),
        ],
        [start, end, instruments, later, issuers, *settings.files],
    )
    start_jax()
    from rsjax.cli.explain.inputs import Sources, explain_files, read_days
    from rsjax.cli.explain.report import report_explanation
    from rsjax.cli.inputs import on_pool
    from rsjax.cli.reports.books import Files

    days = read_days((start, end), (regime, end_regime), end_date, settings, factor)
    days = [on_pool(day, issuers, size, settings) for day in days]
    sources = Sources(instruments, later, end_prices)
    explained = explain_files(days, sources, settings, at_market, group, proxy)
    files = Files(out, out_issuers, out_groups)
    if not report_explanation(explained, files, plot=plot, as_json=as_json):
        sys.exit(FELL_SHORT)
