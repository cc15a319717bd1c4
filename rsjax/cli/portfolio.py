"""`rsjax portfolio`."""

from pathlib import Path
from typing import Any

import click

from rsjax.cli import flags
from rsjax.cli.outputs import Output, check_outputs, picture_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format


def _as_ratios(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float]:
    parts = [] if text is None else text.split(",")
    return [flags.Number(0).convert(part, param, ctx) for part in parts]


def _as_spreads(ctx: click.Context, param: click.Parameter, text: str | None) -> dict[str, float]:
    entries = [entry.rpartition("=") for entry in text.split(",")] if text else []
    spreads = {name.strip(): value.strip() for name, _, value in entries}
    if "" in spreads or len(spreads) < len(entries):
        raise click.BadParameter("Name each rating once, as in A=70bp,BBB=120bp.", ctx, param)
    return {name: flags.Rate(1.0).convert(value, param, ctx) for name, value in spreads.items()}


@click.command("portfolio", cls=flags.Command)
@click.argument("model", type=flags.FILE, metavar="MODEL.toml")
@click.argument("issuers", type=flags.FILE, required=False)
@flags.file("--book", "instruments", help="Report the loss of value of these bonds and swaps.")
@flags.book
@flags.rate_factor
@flags.size
@flags.regime
@click.option("--horizon", type=flags.POSITIVE, default=1.0, metavar="YEARS", help="From today.")
@click.option(
    "--level",
    "levels",
    type=flags.Rate(1.0),
    multiple=True,
    default=("95%", "99%", "99.9%"),
    metavar="P",
    help="A level of confidence. Contributions are to the highest.",
)
@flags.file("--historical", metavar="MODEL.toml", help="Switch regime by this file's generator.")
@click.option(
    "--hazard-ratio",
    "ratios",
    callback=_as_ratios,
    metavar="R",
    help="Historical hazard rates over the model's: 0.5, or one for each regime, as in 0.3,0.5,1.",
)
@flags.file("--cycle", metavar="CYCLE.toml", help="Move the book's ratings by this cycle.")
@click.option("--cycle-regime", metavar="R", help="The cycle's regime today, if not its file's.")
@click.option("--rating", metavar="HEADER", help="The book's column of ratings, if not `rating`.")
@click.option(
    "--rating-spreads",
    "spreads",
    callback=_as_spreads,
    metavar="LIST",
    help="Ratings' spreads, as in A=70bp,BBB=120bp. By default, the book's issuers' medians.",
)
@click.option("--paths", type=click.IntRange(16), metavar="N", help="Draw so many, even if exact.")
@flags.seed
@flags.file("--out", help="Write each issuer's figures to .csv, .tsv, .json or .parquet.")
@flags.file("--out-groups", help="Write each group's figures.")
@flags.file("--out-instruments", help="Write the figures of each row of the book.")
@flags.file("--plot", metavar="LOSS.png", help="Draw the distribution of the loss, and its tail.")
@flags.as_json
@flags.date
@flags.tables
def command(
    *,
    model: Path,
    issuers: Path | None,
    instruments: Path | None,
    at_market: bool,
    group: str | None,
    proxy: str | None,
    size: int | None,
    regime: str | None,
    horizon: float,
    levels: tuple[float, ...],
    historical: Path | None,
    ratios: list[float],
    cycle: Path | None,
    cycle_regime: str | None,
    rating: str | None,
    spreads: dict[str, float],
    paths: int | None,
    seed: int,
    out: Path | None,
    out_groups: Path | None,
    out_instruments: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
    **factor: float | None,
) -> None:
    """Report the expected loss, value at risk and shortfall of a pool, or of a book.

    ISSUERS is a table with a row for each: a name, a notional, a recovery, and a spread, a pd or a
    scale on the model's hazards. Without it, the pool is the model file's, or --size like issuers.

    A pool loses only by defaults. With --book the loss is of value: the book is valued as of today
    in the regime at the horizon, with each defaulted issuer's claims at what default pays.

    With --cycle too, the cycle moves the issuers' ratings and gives their defaults. A row's spread
    then moves by the difference between its new rating's spread and its old one's.
    """
    flags.needs("instruments", "at_market", "group", "proxy", "out_instruments", "cycle", *factor)
    flags.needs("cycle", "cycle_regime", "rating", "spreads")
    if cycle and (historical or ratios):
        flag = "--historical" if historical else "--hazard-ratio"
        raise InputError(f"{flag} has no effect with --cycle, which is historical. Leave it out.")
    flags.needs("group", "out_groups")
    tables = (out, out_groups, out_instruments)
    outputs = [*(Output(path, table_format) for path in tables), Output(plot, picture_format)]
    check_outputs(outputs, [model, issuers, instruments, historical, cycle, *settings.files])
    start_jax()
    from dataclasses import replace

    from rsjax.book.loss import holdings_loss, portfolio_loss
    from rsjax.cli.console import progress
    from rsjax.cli.inputs import hold_book, on_pool, read_book, read_cycle, read_market
    from rsjax.cli.reports.portfolio import Migrating, Request, report_book, report_pool
    from rsjax.io.model_file import load_ordinary
    from rsjax.methods.pools.method import PoolSolver
    from rsjax.model.model import market_of
    from rsjax.model.portfolio import Portfolio
    from rsjax.workflows.losses import on_single_issuers
    from rsjax.workflows.migration import rate_book, rated_book_loss
    from rsjax.workflows.pools import with_issuers

    market = read_market(model, regime, settings, **factor)
    if len(ratios) not in (0, 1, market.model.regimes):
        raise InputError(
            f"--hazard-ratio has {len(ratios)} numbers. Give one, or one for each of the "
            f"{market.model.regimes} regimes."
        )
    terms: dict[str, Any] = {
        "historical": market_of(load_ordinary(historical).model) if historical else None,
        "hazard_ratio": [ratios] if ratios else None,
        "method": PoolSolver(paths=paths, seed=seed),
    }
    request = Request(horizon, sorted(levels), bool(historical), ratios, *tables, plot, as_json)
    if instruments:
        market = on_pool(market, issuers, size, settings)
        economy = read_cycle(cycle, cycle_regime, "--cycle-regime") if cycle else None
        migrating = None
        with progress("Solving"):
            market, book = read_book(
                instruments, market, settings, bool(cycle), at_market=at_market
            )
            market, held = hold_book(book, market, at_market=at_market, group=group, proxy=proxy)
            held = on_single_issuers(held, only_prices=bool(cycle))
            today = market.probabilities
            if economy:
                rated = rate_book(held, today, *economy, rating, spreads)
                loss = rated_book_loss(held, rated, *economy, horizon, terms["method"])
                migrating = Migrating(rated, *economy)
            else:
                loss = holdings_loss(held.model, held.holdings, horizon, today, **terms)
        report_book(request, market, held, loss, migrating)
        return
    with progress("Solving"):
        pool, used = with_issuers(market.model, issuers, size, market.probabilities, settings)
        if not isinstance(pool, Portfolio):
            raise InputError(f"{model} holds no pool. Give a table of issuers, or --size N.")
        loss = portfolio_loss(pool, horizon, regime=market.current, **terms)
    report_pool(request, replace(market, conventions=used), pool, loss)
