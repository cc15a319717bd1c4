"""`rsjax risk`."""

import sys
from dataclasses import replace
from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT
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
@flags.file("--out", help="Write every exposure to .csv, .tsv, .json or .parquet.")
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
    out: Path | None,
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
    by instrument and in total. With --quotes the model follows its quotes as the fit that its file
    records would, and each regime jump gets its range over the models that fit about as well.
    """
    flags.needs("quotes", "free", "prior_strength")
    check_outputs(
        [Output(out, table_format)], [model, instruments, issuers, curve, quotes, *settings.files]
    )
    start_jax()
    import numpy as np

    from rsjax.cli.inputs import on_pool, read_book, read_market
    from rsjax.cli.reports.risk import report_risk
    from rsjax.io.instruments.book import note_recovery
    from rsjax.io.instruments.curves import read_curve
    from rsjax.io.instruments.quotes import parse_quotes
    from rsjax.model.coefficients import with_curve
    from rsjax.workflows.inputs import beside_quotes, warn_of_rate
    from rsjax.workflows.pools import refuse_pool
    from rsjax.workflows.quote_risk import Refit

    market = on_pool(read_market(model, regime, settings, **factor), issuers, size, settings)
    market, book = read_book(instruments, market, settings)
    if quotes or curve:
        refuse_pool(market.model, "--quotes" if quotes else "--curve")
    settings = replace(settings, date=market.date)
    quoted_curve = read_curve(curve, beside_quotes(settings)) if curve else None
    if quoted_curve:
        warn_of_rate(market.model, model)
        market = replace(market, model=with_curve(market.model, quoted_curve.curve))
    refit = None
    if quotes:
        found = parse_quotes(quotes, settings, one_model=True)
        note_recovery(found, np.asarray(market.model.loss))
        found.reading.warn()
        rate = float(np.mean(np.asarray(market.model.rate)))
        if market.record is None and not flags.is_typed("free"):
            warn(
                f"{model} does not record its fit, so the quotes are taken to move the generator "
                "alone, and the hedges depend on that. Pass the --free of its calibration."
            )
        refit = Refit.of(
            found.on_curve(market.model.curve, rate),
            market.record,
            free.lower() if flags.is_typed("free") else None,
            prior_strength if flags.is_typed("prior_strength") else None,
        )
    if not report_risk(market, book, refit, quoted_curve, out=out, as_json=as_json):
        sys.exit(FELL_SHORT)
