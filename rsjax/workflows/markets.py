"""From a table of many issuers' quotes to one market: fitted whole, or joined from their fits."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsjax.book.proxies import with_proxies
from rsjax.calibration.market.calibrate import fit_market
from rsjax.calibration.market.issuers import commonest
from rsjax.calibration.parameters.free import split_names
from rsjax.calibration.quotes.arrangement import BidAsk
from rsjax.calibration.single_date.portfolios import OWN_FIELDS
from rsjax.calibration.single_date.problem import Settings
from rsjax.calibration.single_date.record import SavedFit
from rsjax.calibration.stacks import on_host
from rsjax.errors import InputError, warn
from rsjax.io.instruments.book import is_option
from rsjax.io.instruments.quotes import Quotes
from rsjax.io.instruments.tranches import POOL_KINDS
from rsjax.io.reading import list_cells
from rsjax.model.coefficients import with_curve
from rsjax.model.curve import Curve
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio
from rsjax.model.profile import stack_profiles
from rsjax.workflows.fitting import Fitted, require_bid_ask, stated_losses


def fit_issuers(
    start: Any,
    quotes: Quotes,
    members: Mapping[str, Sequence[int]],
    curve: Curve | None,
    settings: Settings,
    *,
    by: str,
    bid_ask: bool = False,
) -> Fitted:
    """Fit a profile for each issuer of a table, given their rows. `settings.group` is a header."""
    for kind, line in zip(quotes.kinds, quotes.lines, strict=True):
        if kind in POOL_KINDS or is_option(kind):
            raise quotes.reading.error(
                f"a {kind.replace('_', ' ')} does not show one issuer's hazard. With --free "
                "profile, keep to bonds and single-name swaps (--where).",
                line,
            )
    if bid_ask:
        require_bid_ask([quotes])
    if isinstance(start, Portfolio) and settings.previous is None:
        settings = dataclasses.replace(settings, previous=SavedFit(start, None, None))  # type: ignore[arg-type]
    issuer = np.empty(len(quotes), int)
    for number, own_rows in enumerate(members.values()):
        issuer[list(own_rows)] = number
    chain = market_of(start) if curve is None else with_curve(market_of(start), curve)
    quotes = quotes.on_curve(chain.curve, float(np.mean(np.asarray(chain.rate))))

    terms = _terms_of(start, list(members))
    recoveries = [quotes.recovery_rates[list(rows)] for rows in members.values()]
    losses = stated_losses(chain, recoveries, quotes.reading.source, settings.bounds or {})
    if any(loss is not None for loss in losses):
        own = np.broadcast_to(terms.get("loss", chain.loss), (len(members), chain.regimes))
        pairs = zip(own, losses, strict=True)
        terms["loss"] = np.array([row if loss is None else 0 * row + loss for row, loss in pairs])
    if group := settings.group:
        terms["groups"] = {group: commonest(quotes.column(group, "--group"), issuer, len(members))}

    weights: Any = quotes.by_batch(quotes.weights)
    if bid_ask:
        weights = BidAsk(quotes.by_batch(quotes.bid), quotes.by_batch(quotes.ask), weights)
    settings = dataclasses.replace(settings, issuer=quotes.by_batch(issuer), weights=weights)
    market = Portfolio(chain, names=list(members), **terms)
    fit = fit_market(market, quotes.claims, quotes.by_batch(quotes.prices), settings)
    fit = dataclasses.replace(fit, _request=fit._request._replace(by=by))

    table = {name: quotes.in_row_order([column]) for name, column in fit.table().items()}
    rows = table | {"errors_bp": table["error_bp"], "misfits": table["misfit"]}
    rows |= {"prices": table["model_price"], "quotes": table["market"]}
    order = np.concatenate([batch.rows for batch in quotes.batches]).tolist()
    # A table of swaps often has no identifiers but the issuers' names.
    rows_named = zip(quotes.ids, quotes.maturities, strict=True)
    names = (f"the {years:.3g}Y quote" if name in members else name for name, years in rows_named)
    labels = [f"{name} (line {line})" for name, line in zip(names, quotes.lines, strict=True)]
    warnings = fit.explain([labels[row] for row in order])
    is_inexact = fit.status == "unfinished" and settings.repriced_by == "hazard"
    return Fitted(quotes, "inexact" if is_inexact else fit.status, warnings, fit, fit.model, rows)


def _terms_of(start: Model | Portfolio, names: list[str]) -> dict[str, Any]:
    """Return what a market holds of these issuers but their profiles. A new one has the medians."""
    if not isinstance(start, Portfolio):
        return {}
    if start.names is None:
        raise InputError(
            "The model is a pool whose issuers have no names. With --free profile, give --model a "
            "chain, or a market that was fitted with --by."
        )
    known = set(start.names)
    if newcomers := {name: range(start.size) for name in names if name not in known}:
        start = with_proxies(start, newcomers)
    numbers = {name: number for number, name in enumerate(start.names or ())}
    rows = [numbers[name] for name in names]
    own = {name: getattr(start, name) for name in ("scale", "notional", "hazard", "loss")}
    terms = {name: getattr(start, name) for name in ("shock", "lost", "recovered")}
    return terms | {
        name: np.broadcast_to(array, (start.size, *array.shape[1:]))[rows]
        for name, array in own.items()
        if array is not None
    }


def check_one_chain(start: Model, sets: Sequence[Quotes], settings: Settings) -> None:
    """Refuse, before they are made, separate fits that would not be of one market."""
    free, shared = (
        {name.partition("[")[0].strip() for name in split_names(names)}
        for names in (settings.free, settings.shared)
    )
    if len({quotes.date for quotes in sets}) > 1 or isinstance(start, Portfolio):
        raise InputError(
            "A model file holds the single issuers of one date, and these are fits of several "
            "dates or pools. Give --out a table, such as fits.csv."
        )
    if own := sorted(free - shared - set(OWN_FIELDS)):
        raise InputError(
            f"A model file holds one chain, and each issuer would have its own {own[0]}. Pass "
            f"--shared {','.join(sorted({*own, *shared}))}, or --free profile, or give --out a "
            "table."
        )
    if settings.repriced_by == "generator":
        raise InputError("--exact gives each issuer a chain of its own. Use --exact-hazard.")
    if settings.regime is None and not shared and start.regimes > 1:
        raise InputError("The issuers of a model file are in one regime. Pass --regime.")


def joined_market(fits: Mapping[str, Fitted], chain: Model) -> Portfolio:
    """Return the market of issuers that were fitted on one chain, without any that were not."""
    models: dict[str, Any] = {
        name: on_host(one.model) for name, one in fits.items() if one.is_usable
    }
    if missing := [name for name in fits if name not in models]:
        warn(f"The market lacks {len(missing):,} issuers that have no fit: {list_cells(missing)}.")
    terms: dict[str, Any] = {}
    for field in ("hazard", "loss"):
        rows = np.array([getattr(model, field) for model in models.values()])
        terms |= {field: rows} if np.ptp(rows, axis=0).any() else {}
    profiles = [model.hazard_profile for model in models.values()]
    if all(profile is not None for profile in profiles):
        terms["profile"] = stack_profiles([(own.times, own.values) for own in profiles])
    return Portfolio(chain, names=list(models), **terms)
