"""`rsjax simulate`."""

import sys
from pathlib import Path
from typing import Any

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, progress
from rsjax.cli.outputs import Output, check_outputs, picture_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format

MOST_CELLS_WRITTEN = 50_000_000


@click.command("simulate", cls=flags.Command)
@click.argument("model", type=flags.FILE, metavar="MODEL.toml")
@click.argument("instruments", type=flags.FILE, required=False)
@click.option("--horizon", type=flags.POSITIVE, default=5.0, metavar="YEARS", help="The last time.")
@click.option(
    "--steps",
    type=click.IntRange(1, 1_000_000),
    default=60,
    metavar="N",
    help="How many times to record. Paths are exact whatever the number.",
)
@click.option("--paths", type=click.IntRange(1), default=1000, metavar="N", help="How many paths.")
@flags.seed
@flags.regime
@flags.rate_factor
@flags.pool
@flags.proxy
@flags.file(
    "--historical",
    metavar="MODEL.toml",
    help="Simulate the historical measure, with this file's generator.",
)
@click.option(
    "--stock-drift",
    type=flags.Number(-1, 1),
    metavar="DECIMAL",
    help="The stock's expected return under --historical.",
)
@click.option(
    "--spot", type=flags.POSITIVE, metavar="PRICE", help="The stock's price, if no option gives it."
)
@flags.file("--out", help="Write each path at each time to .csv, .tsv, .json or .parquet.")
@flags.file("--plot", help="Draw the paths.")
@flags.as_json
@flags.date
@flags.tables
def command(
    *,
    model: Path,
    instruments: Path | None,
    horizon: float,
    steps: int,
    paths: int,
    seed: int,
    regime: str | None,
    issuers: Path | None,
    size: int | None,
    proxy: str | None,
    historical: Path | None,
    stock_drift: float | None,
    spot: float | None,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
    **factor: float | None,
) -> None:
    """Simulate regimes, default, the stock and prices.

    Paths are exact, and the same seed gives the same paths. The measure is risk-neutral unless
    --historical is given. A market's issuers share the regime's path, and default apart.
    """
    flags.needs("historical", "stock_drift")
    flags.needs("instruments", "proxy")
    outputs = [Output(out, table_format), Output(plot, picture_format)]
    check_outputs(outputs, [model, instruments, issuers, historical, *settings.files])
    start_jax()
    import numpy as np

    import rsjax as rs
    from rsjax.cli.inputs import hold_book, on_pool, read_book, read_market
    from rsjax.cli.reports.paths import report_paths
    from rsjax.io.model_file import load_ordinary
    from rsjax.model.model import market_of

    market = on_pool(read_market(model, regime, settings, **factor), issuers, size, settings)
    book = None
    batches: list[tuple[Any, Any]] = [(None, None)]
    if instruments:
        market, book = read_book(instruments, market, settings)
        market, held = hold_book(book, market, proxy=proxy)
        book = held.book
        batches = [(holding.claim, holding.issuer) for holding in held.holdings]
    cells = paths * (steps + 1) * (6 + len(book or ()))
    if out and cells > MOST_CELLS_WRITTEN:
        raise InputError(
            f"{out} would hold {cells:,} cells, and the limit is {MOST_CELLS_WRITTEN:,}. Ask for "
            "fewer --paths or --steps."
        )
    generator = market_of(load_ordinary(historical).model).generator if historical else None
    with progress("Simulating"):
        # Every batch of the book gets the same seed, and so the same paths of the market.
        simulated = [
            rs.simulate(
                market.model,
                np.linspace(0, horizon, steps + 1),
                claim,
                paths=paths,
                key=seed,
                regime=market.current,
                historical=generator,
                stock_drift=stock_drift,
                spot=spot,
                issuer=issuer,
            )
            for claim, issuer in batches
        ]
    used = {"measure": "historical" if historical else "risk-neutral", "seed": str(seed)}
    if not report_paths(market, book, simulated, used, out=out, plot=plot, as_json=as_json):
        sys.exit(FELL_SHORT)
