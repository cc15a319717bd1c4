"""`rsjax calibrate`."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, printable, progress, say
from rsjax.cli.outputs import Output, check_outputs, model_format, picture_format
from rsjax.cli.startup import start_jax
from rsjax.errors import InputError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format

MANY_CURVES = 30


@click.command("calibrate", cls=flags.Command)
@click.argument("quotes", type=flags.FILE)
@flags.free("generator")
@flags.fitting
@click.option(
    "--regimes", type=click.IntRange(1, 99), metavar="N", help="How many, if not the start's."
)
@click.option("--regime", metavar="R", help="The current regime or its odds, if not inferred.")
@flags.rate_factor
@flags.pool
@click.option("--bid-ask", is_flag=True, help="Weigh each error by its quote's bid-ask spread.")
@click.option("--robust", type=flags.POSITIVE, metavar="BP", help="Count larger errors linearly.")
@flags.file("--prior", metavar="MODEL.toml", help="Pull towards a model, such as yesterday's fit.")
@flags.prior_strength
@click.option("--exact", is_flag=True, help="Reprice every quote, with a piecewise generator.")
@click.option("--exact-hazard", is_flag=True, help="Reprice every quote, with a hazard profile.")
@flags.file("--previous", metavar="FITTED.toml", help="Go on from this fit, and with its settings.")
@click.option("--shared", metavar="NAMES", help="With --by: the fields that all have in common.")
@flags.file("--out-shared", metavar="FILE.toml", help="With --shared: write the common model.")
@click.option("--by", metavar="HEADER", help="Fit each date or issuer in this column separately.")
@flags.file("--out", metavar="FITTED.toml", help="Write the model, or with --by a table of fits.")
@flags.file("--plot", metavar="FIT.png", help="Draw the fit, its errors and each regime's curve.")
@flags.as_json
@flags.date
@flags.tables
@flags.curve_table
def command(
    *,
    quotes: Path,
    curve: Path | None,
    model: Path | None,
    regimes: int | None,
    regime: str | None,
    issuers: Path | None,
    size: int | None,
    rate_volatility: float | None,
    mean_reversion: float | None,
    bid_ask: bool,
    robust: float | None,
    prior: Path | None,
    prior_strength: float,
    exact: bool,
    exact_hazard: bool,
    previous: Path | None,
    shared: str | None,
    out_shared: Path | None,
    by: str | None,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
    **search: Any,
) -> None:
    """Fit a model to quotes, and say what they determine.

    QUOTES is a table of bond prices or yields, CDS spreads, tranches or option premiums. A column
    named weight weighs the errors. Ctrl-C stops the search and keeps the best fit so far.
    """
    flags.needs("previous" if previous else "prior", "prior_strength")
    flags.needs("by", "shared")
    flags.needs("shared", "out_shared")
    if exact and exact_hazard:
        raise InputError("--exact and --exact-hazard are two ways to one end. Choose one.")
    if by and plot:
        raise InputError("--plot draws one fit. Replace --by with --date or --where to choose it.")
    # The start and the prior may be overwritten: that is how one day's fit leads to the next.
    outputs = [Output(out, table_format if by else model_format), Output(plot, picture_format)]
    outputs.append(Output(out_shared, model_format))
    check_outputs(outputs, [quotes, curve, issuers, *settings.files])
    start_jax()
    import rsjax as rs
    from rsjax.calibration.parameters.resizing import with_regimes
    from rsjax.calibration.single_date.problem import Settings
    from rsjax.cli import fitting
    from rsjax.cli.reports.fit import report_fit
    from rsjax.cli.reports.fits import report_fits, write_shared
    from rsjax.io.instruments.tranches import POOL_KINDS
    from rsjax.model.regimes import read_regime
    from rsjax.workflows.fitting import UNQUOTED, fit_sets
    from rsjax.workflows.inputs import note_rate_factor, read_sets, read_start, with_rate_factor
    from rsjax.workflows.pools import check_book, refuse_pool, with_issuers

    groups, curves, used = read_sets(quotes, curve, by, settings)
    sets = {label: member for label, member in groups.items() if member}
    kinds = {kind for member in sets.values() for kind in member.kinds}
    earlier = fitting.read_previous(previous, curves is not None) if previous else None
    start = earlier.model if earlier and not model else read_start(model, curves is not None, kinds)
    if regimes:
        refuse_pool(start, "--regimes")
        start = with_regimes(start, regimes)
    start, of_issuers = with_issuers(
        start, issuers, size, None, settings.for_issuers_or_scenarios()
    )
    used |= of_issuers
    for member in sets.values():
        check_book(start, member)
    if kinds & set(POOL_KINDS) and not flags.is_typed("free"):
        search["free"] = "generator,hazard,shock"
    start = with_rate_factor(start, rate_volatility, mean_reversion)
    note_rate_factor(start, next(iter(sets.values())))
    pulls = rs.load_model(prior) if prior else None
    if earlier and not prior and flags.is_typed("prior_strength"):
        pulls = earlier.model
    options: dict[str, Any] = fitting.search_options(**search) | {
        "regime": None if regime is None else read_regime(regime, start, "--regime"),
        "robust_bp": robust,
        "prior": None if pulls is None else rs.Prior(pulls, prior_strength),
        "exact": "hazard" if exact_hazard else exact,
        "shared": (shared or "").lower(),
        "previous": earlier,
    }
    fit_settings = Settings(**options)
    if earlier and earlier.record:
        fit_settings = fitting.as_recorded(fit_settings, earlier.record.request)
        bid_ask |= earlier.record.request.bid_ask
    if len(sets) > MANY_CURVES:
        count = sum(map(len, sets.values()))
        say(f"Fitting {len(sets):,} curves to {count:,} quotes, after compiling.")
    with progress("Compiling") as report:
        fit_settings = dataclasses.replace(fit_settings, progress=fitting.watcher(report, 0, 1))
        fits, of_chain = fit_sets(start, [*sets.values()], curves, fit_settings, bid_ask=bid_ask)
    robust = fit_settings.robust_bp
    used["fit"] = {
        **fitting.describe_search(model or previous, str(fit_settings.free)),
        "current regime": "inferred" if regime is None else "given",
        **({"weights": "by bid-ask spread"} if bid_ask else {}),
        **({"loss": f"linear past {robust:g} bp"} if robust else {}),
        **({"prior": printable(f"{prior}, at {prior_strength:g} bp")} if prior else {}),
        **({"previous fit": printable(str(previous))} if previous else {}),
        **({"shared": f"{shared}, and the regime"} if shared else {}),
    }
    if out_shared:
        write_shared(out_shared, fits)
    outcomes = dict.fromkeys(groups, UNQUOTED) | dict(zip(sets, fits, strict=True))
    if by:
        report_fits(by, outcomes, of_chain, used, out=out, as_json=as_json)
    else:
        report_fit(fits[0], earlier, used, out=out, plot=plot, as_json=as_json)
    if not all(fit.status == "converged" for fit in outcomes.values()):
        sys.exit(FELL_SHORT)
