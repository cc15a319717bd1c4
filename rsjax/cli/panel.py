"""`rsjax panel` and `rsjax forecast`."""

import re
import sys
from pathlib import Path
from typing import Any

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, printable, progress, show, show_json
from rsjax.cli.outputs import Output, check_outputs, model_format, picture_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError, warn
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format, write_table
from rsjax.text.dates import parse_tenor
from rsjax.text.numbers import parse_number

LONGEST_HORIZON = 100


@click.command("panel", cls=flags.Command)
@click.argument("history", type=flags.FILE)
@flags.free("generator,hazard")
@flags.fitting
@click.option(
    "--regimes", metavar="N,N", help="How many regimes. Of several, the best BIC is kept."
)
@click.option(
    "--drop-outliers", is_flag=True, help="Leave out quotes far from those of like dates."
)
@click.option(
    "--ladder",
    metavar="N,N",
    help="Fit a ladder of N regimes, such as 9. It needs no --model: the loss is then 0.6.",
)
@click.option(
    "--forecast", metavar="TENORS", help="Forecast the regime and the spread, as in 1M,1Y,5Y."
)
@flags.file("--out", metavar="FITTED.toml", help="Write the model, as of the last date.")
@flags.file("--out-historical", metavar="FILE.toml", help="Write it with the historical generator.")
@flags.file("--out-dates", help="Write each date's regime probabilities as a table.")
@flags.file("--plot", metavar="HISTORY.png", help="Draw the history with its regimes.")
@flags.as_json
@flags.tables
@flags.curve_table
def command(
    *,
    history: Path,
    curve: Path | None,
    model: Path | None,
    regimes: str | None,
    drop_outliers: bool,
    ladder: str | None,
    forecast: str | None,
    out: Path | None,
    out_historical: Path | None,
    out_dates: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
    **search: Any,
) -> None:
    """Fit one model to a whole history of quotes.

    HISTORY has a row a date and a column a tenor, or is long with a column of dates; gaps are
    allowed. The report gives each date's regime, the historical generator and the risk premia.
    For real spreads, start with --ladder 9.
    """
    if ladder is not None and regimes is not None:
        raise InputError("--ladder and --regimes both give the number of regimes. Leave one out.")
    argument = "regimes" if ladder is None else "ladder"
    counts = _counts(f"--{argument}", regimes if ladder is None else ladder)
    horizons = _horizons("--forecast", forecast)
    outputs = [Output(out, model_format), Output(out_historical, model_format)]
    outputs += [Output(out_dates, table_format), Output(plot, picture_format)]
    check_outputs(outputs, [history, curve, *settings.files])
    start_jax()
    import rsjax as rs
    from rsjax.calibration.panel.ladder import USUAL_LOSS
    from rsjax.cli import fitting
    from rsjax.cli.reports import panel as panel_report
    from rsjax.io.instruments.history import read_curves, read_history
    from rsjax.workflows.inputs import beside_quotes, read_start
    from rsjax.workflows.pools import refuse_pool

    quotes = read_history(history, settings)
    used = {"quotes": quotes.reading.conventions}
    start = read_start(model, curve is not None)
    refuse_pool(start, "rsjax panel")
    if ladder and model is None:
        start = rs.Model([[0.0]], rate=start.rate[0], loss=USUAL_LOSS)
    if curve:
        curves, reading = read_curves(curve, beside_quotes(settings), quotes.dates)
        start = start.replace(curve=curves)
        used["curve"] = reading.conventions
    used["fit"] = fitting.describe_search(model, search["free"])
    options = fitting.search_options(**search)
    options["drop_outliers"] = drop_outliers
    panels = []
    with progress("Compiling") as report:
        for done, count in enumerate(counts):
            options |= {argument: count, "progress": fitting.watcher(report, done, len(counts))}
            panels.append(
                rs.calibrate_panel(start, quotes.claims, quotes.prices, quotes.dates, **options)
            )
            if panels[-1].status == "interrupted":
                break
    best = min(panels, key=lambda panel: panel.bic)
    if ladder:
        used["fit"] |= {"start": "from the quotes", "free": ", ".join(best.parameters[:-1])}
        if any(name.startswith("loss") for name in options["bounds"]):
            used["fit"]["loss"] = "as fixed"
        elif model is None:
            used["fit"]["loss"] = f"{USUAL_LOSS}, by convention (--fix loss=VALUE sets another)"
        else:
            used["fit"]["loss"] = f"that of {printable(str(model))}"
    panel_report.write_panel(best, quotes, out, out_historical, out_dates)
    if plot:
        panel_report.draw_panel(plot, best, quotes, start.curve)
    panel_report.show_panel(best, panels, quotes, horizons, used, as_json)
    if not best.converged or panels[-1].status == "interrupted":
        sys.exit(FELL_SHORT)


@click.command("forecast")
@click.argument("model", type=flags.FILE, metavar="MODEL.toml")
@flags.file(
    "--historical", metavar="MODEL.toml", help="Let regimes switch by this file's generator."
)
@click.option("--horizons", default="1M,3M,1Y,2Y,5Y", metavar="TENORS", help="How far ahead.")
@click.option("--maturity", type=flags.POSITIVE, default=5.0, metavar="YEARS", help="The spread's.")
@click.option(
    "--spread",
    type=click.Choice(["zero", "cds"]),
    default="zero",
    help="A zero bond's, or a CDS's.",
)
@click.option(
    "--level",
    "levels",
    type=flags.Number(0, 1, min_open=True, max_open=True),
    multiple=True,
    default=(0.05, 0.5, 0.95),
    metavar="P",
    help="The probability of a quantile.",
)
@flags.regime
@flags.file("--out", help="Write a row for each horizon to .csv, .tsv, .json or .parquet.")
@flags.file("--plot", help="Draw the forecast.")
@flags.as_json
def forecast_command(
    *,
    model: Path,
    historical: Path | None,
    horizons: str,
    regime: str | None,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Forecast the regime and a credit spread.

    `rsjax panel` writes both files, with --out and --out-historical. Without --historical the
    forecast is risk-neutral, and so includes a risk premium.
    """
    years = _horizons("--horizons", horizons)
    check_outputs([Output(out, table_format), Output(plot, picture_format)], [model, historical])
    start_jax()
    import rsjax as rs
    from rsjax.cli import layout
    from rsjax.cli.inputs import read_market
    from rsjax.cli.reports.forecast import describe_forecast, forecast_table, probability_table
    from rsjax.io.model_file import load_ordinary
    from rsjax.io.pictures import picture
    from rsjax.model.model import market_of
    from rsjax.workflows.pools import refuse_pool

    market = read_market(model, regime, ReadSettings())
    refuse_pool(market.model, "rsjax forecast")
    if historical:
        options["historical"] = market_of(load_ordinary(historical).model).generator
    else:
        warn("There is no --historical, so the forecast is risk-neutral: it includes a premium.")
    result = rs.forecast(market.model, list(years.values()), regime=market.current, **options)
    if out:
        write_table(out, {"horizon": list(years), **result.table()})
    if plot:
        with picture(plot) as figure:
            result.plot(figure)
    if as_json:
        show_json(describe_forecast(result, years) | {"date": market.date})
    else:
        heading = layout.heading(f"Starting {market.describe()}")
        show(heading, forecast_table(result, years), probability_table(result, years))


def _counts(flag: str, text: str | None) -> list[int | None]:
    if text is None:
        return [None]
    if not re.fullmatch(r"[1-9]\d?(, ?[1-9]\d?)*", text):
        raise InputError(f'{flag} is "{text}". Give a number, or several such as 2,3,4.')
    return [*sorted(set(map(int, text.split(","))))]


def _horizons(flag: str, text: str | None) -> dict[str, float]:
    """Return the years in each of a forecast's horizons, which are tenors or numbers of years."""
    horizons = {}
    for label in [] if text is None else map(str.strip, text.split(",")):
        number, unit = parse_number(label) or (None, None)
        years = number if number is not None and unit is None else parse_tenor(label)
        if years is None or not 0 <= years <= LONGEST_HORIZON:
            raise InputError(
                f'{flag} has "{label}". Give tenors of up to {LONGEST_HORIZON} years, as in '
                "1M,1Y,5Y."
            )
        horizons[label] = years
    return horizons
