"""`rsjax portfolio`."""

from pathlib import Path

import click

from rsjax.cli import flags
from rsjax.cli.outputs import Output, check_outputs, picture_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format


@click.command("portfolio", cls=flags.Command)
@click.argument("model", type=flags.FILE, metavar="MODEL.toml")
@click.argument("issuers", type=flags.FILE, required=False)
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
@click.option("--paths", type=click.IntRange(16), metavar="N", help="Draw so many, even if exact.")
@flags.seed
@flags.file("--out", help="Write each issuer's figures to .csv, .tsv, .json or .parquet.")
@flags.file("--plot", metavar="LOSS.png", help="Draw the distribution of the loss, and its tail.")
@flags.as_json
@flags.tables
def command(
    *,
    model: Path,
    issuers: Path | None,
    size: int | None,
    regime: str | None,
    horizon: float,
    levels: tuple[float, ...],
    historical: Path | None,
    paths: int | None,
    seed: int,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
) -> None:
    """Report a pool's expected loss, value at risk and shortfall.

    ISSUERS is a table with a row for each: a name, a notional, a recovery, and a spread, a pd or a
    scale on the model's hazards. Without it, the pool is the model file's, or --size like issuers.
    """
    outputs = [Output(out, table_format), Output(plot, picture_format)]
    check_outputs(outputs, [model, issuers, historical, *settings.files])
    start_jax()
    import rsjax as rs
    from rsjax.cli.console import progress
    from rsjax.cli.inputs import read_market
    from rsjax.cli.reports.portfolio import report_portfolio
    from rsjax.model.model import market_of
    from rsjax.workflows.pools import with_issuers

    market = read_market(model, regime, settings)
    past = market_of(rs.load_model(historical)) if historical else None
    with progress("Solving"):
        pool, used = with_issuers(market.model, issuers, size, market.probabilities, settings)
        if not isinstance(pool, rs.Portfolio):
            raise InputError(f"{model} holds no pool. Give a table of issuers, or --size N.")
        method = rs.PoolSolver(paths=paths, seed=seed)
        loss = rs.portfolio_loss(
            pool, horizon, regime=market.current, historical=past, method=method
        )
    measure = "the historical generator" if historical else "the model's generator"
    title = f"Loss of {pool.size:,} issuers in {horizon:g}Y {market.describe()}"
    report_portfolio(
        title,
        used,
        pool,
        loss,
        sorted(levels),
        measure=measure,
        out=out,
        plot=plot,
        as_json=as_json,
    )
