"""`rsjax cva`."""

import sys
from dataclasses import replace
from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT
from rsjax.cli.outputs import Output, check_outputs, picture_format
from rsjax.cli.startup import start_jax
from rsjax.io.counterparties.known_columns import TradeSettings
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format


class TradesCommand(flags.Command):
    """A command whose --column can also name the counterparty and the netting set."""

    settings_class = TradeSettings


@click.command("cva", cls=TradesCommand)
@click.argument("model", type=flags.FILE, metavar="MODEL.toml")
@click.argument("instruments", type=flags.FILE, metavar="TRADES")
@flags.file("--counterparties", help="Their spreads, recoveries and terms of collateral.")
@click.option("--own", metavar="NAME", help="Ourselves, for the DVA: a counterparty or an issuer.")
@flags.regime
@flags.rate_factor
@flags.file("--curve", help="Use this risk-free curve.")
@click.option(
    "--match-curve", is_flag=True, help="Reprice the curve, though the rate differs by regime."
)
@flags.proxy
@click.option("--currency", metavar="CODE", help="The model's. By default, that of most trades.")
@click.option(
    "--skip-unvalued", is_flag=True, help="Leave out the trades that would be refused, and say so."
)
@click.option(
    "--paths",
    type=click.IntRange(1024, 100_000_000),
    metavar="N",
    help="Sample every set on N paths. By default only those that need it are, on 16,384.",
)
@flags.seed
@click.option(
    "--level",
    type=flags.Number(0, 0.999, min_open=True),
    default=0.95,
    metavar="P",
    help="The level of the potential exposure. Giving it adds each set's peak to the results.",
)
@click.option("--risk", is_flag=True, help="Add the sensitivities, and the jump to each regime.")
@flags.key_rates
@flags.file("--out", help="Write a row for each netting set to .csv, .tsv, .json or .parquet.")
@flags.file("--out-trades", help="Write each trade's share of its set's CVA.")
@flags.file("--out-profiles", help="Write each set's exposure through time.")
@flags.file("--plot", help="Draw the exposures of the largest sets: .png, .svg or .pdf.")
@flags.as_json
@flags.date
@flags.tables
@flags.curve_table
def command(
    *,
    model: Path,
    instruments: Path,
    counterparties: Path | None,
    own: str | None,
    regime: str | None,
    curve: Path | None,
    match_curve: bool,
    proxy: str | None,
    currency: str | None,
    skip_unvalued: bool,
    paths: int | None,
    seed: int,
    level: float,
    risk: bool,
    key_rates: list[float] | None,
    out: Path | None,
    out_trades: Path | None,
    out_profiles: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
    **factor: float | None,
) -> None:
    """Find the exposure and the CVA of each netting set.

    TRADES has interest rate swaps, bonds, CDS and European options, each with its counterparty and
    perhaps its netting set. A counterparty is a row of --counterparties, or an issuer of a fitted
    market. One chain moves its hazard and the trades' value, which gives wrong-way risk.
    """
    flags.needs("risk", "key_rates")
    tables = [Output(path, table_format) for path in (out, out_trades, out_profiles)]
    inputs = [model, instruments, counterparties, curve, *settings.files]
    check_outputs([*tables, Output(plot, picture_format)], inputs)
    start_jax()
    from rsjax.cli.cva.parties import find_parties
    from rsjax.cli.cva.report import Files, report_cva
    from rsjax.cli.cva.run import Request, on_curve, value_sets
    from rsjax.cli.inputs import read_market
    from rsjax.io.counterparties.terms import read_counterparties
    from rsjax.io.counterparties.trades import Scope, read_trades
    from rsjax.model.portfolio import Portfolio

    market = read_market(model, regime, settings, **factor)
    settings = replace(settings, date=market.date)
    market = on_curve(market, model, curve, settings, match=match_curve)
    scope = Scope(currency, own, not isinstance(market.model, Portfolio), skip_unvalued)
    trades = read_trades(instruments, settings, scope, market.short_rate)
    market = replace(market, date=market.date or trades.book.date)
    table = None
    if counterparties:
        table = read_counterparties(counterparties, market.names, settings, trades.currency)
    parties = find_parties(market, trades, table, own)
    request = Request(
        proxy=proxy,
        paths=paths,
        seed=seed,
        level=level,
        potential=flags.is_typed("level") or bool(out_profiles),
        shares=bool(out_trades),
        risk=risk,
        key_times=key_rates,
    )
    run = value_sets(market, trades, parties, request)
    if not report_cva(run, Files(out, out_trades, out_profiles, plot), as_json=as_json):
        sys.exit(FELL_SHORT)
