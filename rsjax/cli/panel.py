"""`rsjax panel`."""

import re
import sys
from pathlib import Path
from typing import Any

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, progress
from rsjax.cli.outputs import Output, check_outputs, model_format, picture_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format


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
@flags.file("--out", metavar="FITTED.toml", help="Write the model, as of the last date.")
@flags.file("--out-historical", metavar="FILE.toml", help="Write it with the historical generator.")
@flags.file("--out-dates", help="Write each date's regime probabilities as a table.")
@flags.file("--plot", metavar="HISTORY.png", help="Draw the history with its regimes shaded.")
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
    """
    counts = _counts(regimes)
    outputs = [Output(out, model_format), Output(out_historical, model_format)]
    outputs += [Output(out_dates, table_format), Output(plot, picture_format)]
    check_outputs(outputs, [history, curve, *settings.files])
    start_jax()
    import rsjax as rs
    from rsjax.cli import fitting
    from rsjax.cli.reports import panel as panel_report
    from rsjax.io.instruments.history import read_curves, read_history
    from rsjax.workflows.inputs import beside_quotes, read_start
    from rsjax.workflows.pools import refuse_pool

    quotes = read_history(history, settings)
    used = {"quotes": quotes.reading.conventions}
    start = read_start(model, curve is not None)
    refuse_pool(start, "rsjax panel")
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
            options |= {"regimes": count, "progress": fitting.watcher(report, done, len(counts))}
            panels.append(
                rs.calibrate_panel(start, quotes.claims, quotes.prices, quotes.dates, **options)
            )
            if panels[-1].status == "interrupted":
                break
    best = min(panels, key=lambda panel: panel.bic)
    panel_report.write_panel(best, quotes, out, out_historical, out_dates)
    if plot:
        panel_report.draw_panel(plot, best, quotes, start.curve)
    panel_report.show_panel(best, panels, quotes, used, as_json)
    if not best.converged or panels[-1].status == "interrupted":
        sys.exit(FELL_SHORT)


def _counts(text: str | None) -> list[int | None]:
    if text is None:
        return [None]
    if not re.fullmatch(r"[1-9]\d?(, ?[1-9]\d?)*", text):
        raise InputError(f'--regimes is "{text}". Give a number, or several such as 2,3,4.')
    return [*sorted(set(map(int, text.split(","))))]
