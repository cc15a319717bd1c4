"""`rsjax calibrate`."""

import dataclasses
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from rsjax.cli import flags
from rsjax.cli.console import FELL_SHORT, printable, progress, say
from rsjax.cli.outputs import (
    Output,
    check_outputs,
    fits_format,
    is_model_file,
    model_format,
    picture_format,
)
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
@click.option("--group", metavar="HEADER", help="With --free profile: issuers that share a shape.")
@flags.file("--out", metavar="FITTED.toml", help="Write the model. With --by, a market or a table.")
@flags.file("--out-quotes", help="With --free profile: write a row for each quote.")
@flags.out_totals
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
    group: str | None,
    out: Path | None,
    out_quotes: Path | None,
    out_issuers: Path | None,
    out_groups: Path | None,
    plot: Path | None,
    as_json: bool,
    settings: ReadSettings,
    **search: Any,
) -> None:
    """Fit a model to quotes, and say what they determine.

    QUOTES is a table of bond prices or yields, CDS spreads, tranches or option premiums. A column
    named weight weighs the errors. Ctrl-C stops the search and keeps the best fit so far.

    With --by issuer --free profile, the chain stays and each issuer of a holdings file gets a
    smooth hazard profile, in one fit. --out then writes a market that the other commands read.
    """
    flags.needs("previous" if previous else "prior", "prior_strength")
    flags.needs("by", "shared")
    flags.needs("shared", "out_shared")
    if exact and exact_hazard:
        raise InputError("--exact and --exact-hazard are two ways to one end. Choose one.")
    # The start and the prior may be overwritten: that is how one day's fit leads to the next.
    outputs = [Output(out, fits_format if by else model_format), Output(plot, picture_format)]
    outputs.append(Output(out_shared, model_format))
    outputs += [Output(path, table_format) for path in (out_quotes, out_issuers, out_groups)]
    check_outputs(outputs, [quotes, curve, issuers, *settings.files])
    start_jax()
    import rsjax as rs
    from rsjax.calibration.parameters.resizing import with_regimes
    from rsjax.calibration.single_date.problem import Settings
    from rsjax.calibration.single_date.record import Request
    from rsjax.cli import fitting
    from rsjax.cli.reports.books import Files
    from rsjax.cli.reports.fit import report_fit
    from rsjax.cli.reports.fits import report_fits, write_market, write_shared
    from rsjax.cli.reports.market import report_market
    from rsjax.io.instruments.quotes import read_issuer_quotes
    from rsjax.io.instruments.tranches import POOL_KINDS
    from rsjax.io.model_file import load_ordinary
    from rsjax.model.regimes import read_regime
    from rsjax.workflows.fitting import UNQUOTED, fit_sets
    from rsjax.workflows.inputs import (
        curves_for,
        note_rate_factor,
        read_sets,
        read_start,
        with_rate_factor,
    )
    from rsjax.workflows.markets import check_one_chain, fit_issuers
    from rsjax.workflows.pools import check_book, refuse_pool, with_issuers

    earlier = fitting.read_previous(previous, curve is not None) if previous else None
    request = earlier.record.request if earlier and earlier.record else Request()
    as_market = fitting.is_of_market(search["free"], request)
    groups: Mapping[str, Any]
    if as_market:
        check_outputs([Output(out, model_format)], [])
        by = by or request.by or "issuer"
        table, members = read_issuer_quotes(quotes, settings, by)
        group = group or (request.group if table.has_column(request.group) else None)
        groups = {"": table}
        curves, used = curves_for([table], curve, settings)
    else:
        groups, curves, used = read_sets(quotes, curve, by, settings)
    sets = {label: member for label, member in groups.items() if member}
    kinds = {kind for member in sets.values() for kind in member.kinds}
    start = earlier.model if earlier and not model else read_start(model, curves is not None, kinds)
    if regimes:
        refuse_pool(start, "--regimes")
        start = with_regimes(start, regimes)
    start, of_issuers = with_issuers(
        start, issuers, size, None, settings.for_issuers_or_scenarios()
    )
    used |= of_issuers
    for member in () if as_market else sets.values():
        check_book(start, member)
    if kinds & set(POOL_KINDS) and not flags.is_typed("free"):
        search["free"] = "generator,hazard,shock"
    start = with_rate_factor(start, rate_volatility, mean_reversion)
    note_rate_factor(start, next(iter(sets.values())))
    pulls = load_ordinary(prior).model if prior else None
    if earlier and not prior and flags.is_typed("prior_strength"):
        pulls = earlier.model
    options: dict[str, Any] = fitting.search_options(**search) | {
        "regime": None if regime is None else read_regime(regime, start, "--regime"),
        "robust_bp": robust,
        "prior": None if pulls is None else rs.Prior(pulls, prior_strength),
        "exact": "hazard" if exact_hazard else exact,
        "shared": (shared or "").lower(),
        "previous": earlier,
        "group": group,
    }
    if regime is None and model and (as_market or (by and is_model_file(out) and not shared)):
        # The issuers of a market are in one regime, and their own fits cannot infer it.
        options["regime"] = load_ordinary(model).regime
    fit_settings = Settings(**options)
    if earlier and earlier.record:
        fit_settings = fitting.as_recorded(fit_settings, request)
        bid_ask |= request.bid_ask
    if by and is_model_file(out) and not as_market:
        check_one_chain(start, [*sets.values()], fit_settings)
    if len(sets) > MANY_CURVES:
        count = sum(map(len, sets.values()))
        say(f"Fitting {len(sets):,} curves to {count:,} quotes, after compiling.")
    with progress("Compiling") as report:
        fit_settings = dataclasses.replace(fit_settings, progress=fitting.watcher(report, 0, 1))
        if as_market:
            inputs = (table, members, curves[0] if curves else None, fit_settings)
            fits = [fit_issuers(start, *inputs, by=str(by), bid_ask=bid_ask)]
        else:
            fits, of_chain = fit_sets(
                start, [*sets.values()], curves, fit_settings, bid_ask=bid_ask
            )
    robust = fit_settings.robust_bp
    used["fit"] = {
        **fitting.describe_search(model or previous, str(fit_settings.free)),
        "current regime": "given"
        if regime
        else "the model's"
        if options["regime"] is not None or as_market
        else "inferred",
        **({"weights": "by bid-ask spread"} if bid_ask else {}),
        **({"loss": f"linear past {robust:g} bp"} if robust else {}),
        **({"prior": printable(f"{prior}, at {prior_strength:g} bp")} if prior else {}),
        **({"previous fit": printable(str(previous))} if previous else {}),
        **({"shared": f"{shared}, and the regime"} if shared else {}),
    }
    if out_shared:
        write_shared(out_shared, fits)
    outcomes = dict.fromkeys(groups, UNQUOTED) | dict(zip(sets, fits, strict=True))
    if as_market:
        files = Files(out_quotes, out_issuers, out_groups)
        report_market(fits[0], earlier, used, files, out=out, plot=plot, as_json=as_json)
    elif by:
        if out and is_model_file(out):
            write_market(out, outcomes)
            out = None
        report_fits(by, outcomes, of_chain, used, out=out, as_json=as_json)
    else:
        report_fit(fits[0], earlier, used, out=out, plot=plot, as_json=as_json)
    if not all(fit.status == "converged" for fit in outcomes.values()):
        sys.exit(FELL_SHORT)
