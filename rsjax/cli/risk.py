"""`rsjax risk`."""

import sys
from dataclasses import replace
from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, progress
from rsjax.cli.outputs import Output, check_outputs
from rsjax.cli.startup import start_jax
from rsjax.errors import warn
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format


@click.command("risk", cls=flags.Command)
@click.argument("model", type=flags.FILE, metavar="MODEL.toml")
@click.argument("instruments", type=flags.FILE)
@flags.regime
@flags.rate_factor
@flags.pool
@flags.book
@flags.key_rates
@flags.file("--out", help="Write every exposure to .csv, .tsv, .json or .parquet.")
@flags.out_totals
@flags.as_json
@flags.file("--curve", help="Use this risk-free curve, and report the risk to each of its quotes.")
@flags.file("--quotes", help="Report the risk to each of the quotes that the model was fitted to.")
@flags.free("generator")
@flags.prior_strength
@flags.date
@flags.tables
@flags.curve_table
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
    key_rates: list[float] | None,
    out: Path | None,
    out_issuers: Path | None,
    out_groups: Path | None,
    as_json: bool,
    curve: Path | None,
    quotes: Path | None,
    free: str,
    prior_strength: float,
    settings: ReadSettings,
    **factor: float | None,
) -> None:
    """Report a book's value and exposures.

    DV01, CS01, key rates, jumps to default and to each regime, generator sensitivities and Greeks,
    by instrument, by issuer and in total. In a market of many issuers, each row takes its own
    issuer's model. With --quotes the model follows its quotes as the fit that its file records
    would, and each regime jump gets its range over the models that fit about as well.
    """
    flags.needs("quotes", "free", "prior_strength")
    flags.needs("group", "out_groups")
    check_outputs(
        [Output(path, table_format) for path in (out, out_issuers, out_groups)],
        [model, instruments, issuers, curve, quotes, *settings.files],
    )
    start_jax()
    import numpy as np

    from rsjax.cli.inputs import hold_book, on_pool, read_book, read_market
    from rsjax.cli.reports.books import Files
    from rsjax.cli.reports.risk.report import report_risk
    from rsjax.io.instruments.curves import read_curve
    from rsjax.model.coefficients import with_curve
    from rsjax.model.model import market_of
    from rsjax.workflows.inputs import beside_quotes, warn_of_rate
    from rsjax.workflows.pools import refuse_pool

    market = on_pool(read_market(model, regime, settings, **factor), issuers, size, settings)
    if quotes:
        refuse_pool(market.model, "--quotes")
    market, book = read_book(instruments, market, settings, at_market=at_market, few_batches=True)
    settings = replace(settings, date=market.date)
    # The curve comes before the spreads at which the bonds are held, which are over it.
    quoted_curve = read_curve(curve, beside_quotes(settings)) if curve else None
    if quoted_curve:
        warn_of_rate(market_of(market.model), model)
        market = replace(market, model=with_curve(market.model, quoted_curve.curve))
    market, held = hold_book(book, market, at_market=at_market, group=group, proxy=proxy)
    refit = None
    if quotes:
        from rsjax.cli.reports.risk.quotes import read_refit, refitted

        if market.record is None and not flags.is_typed("free"):
            warn(
                f"{model} does not record its fit, so the quotes are taken to move the generator "
                "alone, and the hedges depend on that. Pass the --free of its calibration."
            )
        request = read_refit(
            quotes,
            market,
            settings,
            free.lower() if flags.is_typed("free") else None,
            prior_strength if flags.is_typed("prior_strength") else None,
        )
        with progress("Refitting"):
            refit = refitted(market, held, request, quoted_curve)
    files = Files(out, out_issuers, out_groups)
    tenors = np.array(key_rates) if key_rates else None
    if not report_risk(
        market, held, files, tenors=tenors, refit=refit, curve=quoted_curve, as_json=as_json
    ):
        sys.exit(FELL_SHORT)
