"""Each netting set's counterparty and collateral, from a table or from a market's issuers."""

import warnings
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rsjax.calibration.calibrate import calibrate
from rsjax.claims.swaps import CDS
from rsjax.cli.inputs import Valuation
from rsjax.counterparty.terms import Collateral, Counterparty
from rsjax.errors import InputError, suggestion, warn
from rsjax.io.counterparties.terms import Counterparties, Terms
from rsjax.io.counterparties.trades import SetName, Trades
from rsjax.io.reading import Conventions, Reading, list_cells, quoted
from rsjax.model.model import market_of
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.profile import Profile
from rsjax.text.numbers import fold
from rsjax.workflows.issuers import name_finder

USUAL_LOSS = 0.6
MOST_MISFIT_BP = 1e-3


class Parties(NamedTuple):
    """The terms of each netting set, and ourselves. A party may be the number of an issuer."""

    terms: list[tuple[Counterparty | int, Collateral | None]]
    own: Counterparty | int | None
    conventions: Conventions


def find_parties(
    market: Valuation, trades: Trades, table: Counterparties | None, own: str | None
) -> Parties:
    """Give each name its row of the table if that has its credit, and else the market's issuer."""
    model: Any = market.model
    lines = {each.counterparty: each.line for each in reversed(trades.sets)}
    if line := next((line for name, line in lines.items() if fold(name) == fold(own or "")), None):
        message = f"the counterparty is {quoted(own or '')}, and so is --own. Mend one of them."
        raise trades.book.reading.error(message, line)
    names = [*reversed(lines), *filter(None, [own])]
    listed = table.terms if table else []
    issuers = issuer_names(model) if isinstance(model, Portfolio) else ()
    row_of = name_finder([terms.name for terms in listed])
    issuer_of = name_finder(issuers)
    rows = {name: listed[row_of(name)] for name in names if row_of(name) >= 0}
    quotes = {name: row for name, row in rows.items() if _has_curve(row)}
    numbers = {name: issuer_of(name) for name in names if name not in quotes}
    if unknown := [name for name, number in numbers.items() if number < 0]:
        first = unknown[0]
        place = f"{trades.book.reading.source} line {lines[first]}" if first in lines else "--own"
        known = [terms.name for terms in listed if terms is not rows.get(first)]
        raise InputError(
            f"{place}: there is no spread for {list_cells(unknown)}."
            f"{suggestion(first, [*known, *issuers], quoted)} Give each counterparty one in "
            f"{table.reading.source if table else '--counterparties FILE'}, or use a fitted market "
            "that has it as an issuer."
        )
    found: dict[str, Any] = dict(numbers)
    used = {"of the market's issuers": f"{len(numbers):,}, with their shocks"} if numbers else {}
    if table:
        source = table.reading.source
        if both := [name for name in quotes if issuer_of(name) >= 0]:
            warn(
                f"{source}: the model has {list_cells(both)} too, but the table's credit is used, "
                "with no shocks. Empty those cells to use the model's."
            )
        if unused := [name for name in numbers if name in rows and rows[name].credit]:
            warn(f"{source}: the recovery of {list_cells(unused)} is not used, but the model's.")
        curves = _on_chain(market, list(quotes.values()), table.reading)
        found |= dict(zip(quotes, curves, strict=True))
        _warn_of_other_sets(trades.sets, rows, source)
        _warn_of_issuers(trades, table, is_market=bool(issuers))
        used |= table.reading.conventions
    terms = [
        (found[each.counterparty], _collateral(each, rows.get(each.counterparty)))
        for each in trades.sets
    ]
    return Parties(terms, found[own] if own else None, {"counterparties": used})


def _has_curve(row: Terms) -> bool:
    return bool(row.spreads) or "hazard" in row.credit


def _warn_of_issuers(trades: Trades, table: Counterparties, *, is_market: bool) -> None:
    """Warn of the issuers of bonds and CDS that the table has curves for, since none is used."""
    row_of = name_finder([row.name for row in table.terms if _has_curve(row)])
    issuers = dict.fromkeys(compress(trades.book.issuers, trades.has_issuer))
    if listed := [name for name in issuers if name and row_of(name) >= 0]:
        remedy = (
            " For a curve for each issuer, give a market as the model. rsjax calibrate QUOTES "
            "--by HEADER --free profile fits one."
        )
        warn(
            f"{table.reading.source}: bonds and CDS on {list_cells(listed)} are priced with the "
            f"model's hazard rates, and not with this table's.{remedy * (not is_market)}"
        )


def _collateral(netting_set: SetName, row: Terms | None) -> Collateral | None:
    if row is None or not netting_set.is_netted:
        return None
    csa = row.collateral.get(fold(netting_set.name), row.collateral.get(""))
    return None if csa is None else Collateral(*csa)


def _warn_of_other_sets(sets: Sequence[SetName], rows: dict[str, Terms], source: str) -> None:
    """Warn of collateral for a set that has no trades, since its name may be mistyped."""
    traded = {(each.counterparty, fold(each.name)) for each in sets}
    named = ((party, name) for party, row in rows.items() for name in row.collateral if name)
    if others := [f"{party}: {name}" for party, name in named if (party, name) not in traded]:
        warn(f"{source}: no trade is in {list_cells(others)}, so those terms are not used.")


def _on_chain(market: Valuation, rows: Sequence[Terms], reading: Reading) -> list[Counterparty]:
    """Return counterparties whose hazard profiles, all of one shape, reprice their spreads."""
    if unstated := [row.name for row in rows if "loss" not in row.credit]:
        usual = f"{1 - USUAL_LOSS:.0%}"
        warn(f"{reading.source}: {list_cells(unstated)} have no recovery, so {usual} is taken.")
    shape = _usual_hazards(market.model)
    losses = np.array([row.credit.get("loss", USUAL_LOSS) for row in rows])
    hazards = np.array([row.credit.get("hazard", shape) for row in rows])
    hazards[[bool(row.spreads) and not any(row.spreads.values()) for row in rows]] = 0
    fitted = [n for n, row in enumerate(rows) if any(row.spreads.values())]
    if not fitted:
        return list(map(Counterparty, hazards, losses))
    for number in fitted:
        if not (losses[number] and hazards[number].any()):
            message = "a spread needs a loss and a hazard above 0. Mend the row."
            raise reading.error(message, rows[number].line)
    profile = _profiles(market, [rows[n] for n in fitted], hazards[fitted], losses[fitted], reading)
    times, values = np.asarray(profile.times), np.asarray(profile.values)
    profiles = [Profile(times[0], np.ones_like(values[0]))] * len(rows)
    for number, *arrays in zip(fitted, times, values, strict=True):
        profiles[number] = Profile(*arrays)
    reading.use(
        "hazards",
        "in the proportions of the model's by regime unless the row has its own, times a profile "
        "that reprices par CDS with quarterly premiums",
    )
    return list(map(Counterparty, hazards, losses, profiles))


def _usual_hazards(model: Any) -> np.ndarray:
    """Return the model's hazard rates, or its issuers' mean ones, or flat ones if those are 0."""
    own = np.asarray(market_of(model).hazard if model.hazard is None else model.hazard)
    hazards = own.reshape(-1, model.regimes).mean(axis=0)
    return hazards if hazards.any() else np.full(model.regimes, 0.01)


def _profiles(
    market: Valuation,
    rows: Sequence[Terms],
    hazards: np.ndarray,
    losses: np.ndarray,
    reading: Reading,
) -> Profile:
    """Bootstrap every counterparty's profile in one batch."""
    quotes = [(n, *pair) for n, row in enumerate(rows) for pair in sorted(row.spreads.items())]
    numbers, tenors, spreads = map(np.array, zip(*quotes, strict=True))
    # The rate factor is independent of the chain, so it changes no default swap's price.
    models = market_of(market.model).replace(
        hazard=hazards, loss=losses[:, None], hazard_profile=None, rate_factor=None
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A quote that is missed is an error below.
        fit = calibrate(
            models,
            CDS.regular(spreads, tenors),
            np.zeros(len(quotes)),
            free=(),
            exact="hazard",
            regime=market.current,
            issuer=numbers,
        )
    for missed in np.flatnonzero(~(abs(np.asarray(fit.errors_bp)) < MOST_MISFIT_BP))[:10]:
        row = rows[numbers[missed]]
        message = (
            f"no hazard of 0 or more gives {quoted(row.name)} its {tenors[missed]:g}Y spread, "
            "after the shorter ones. Check its units and its recovery, or empty the cell."
        )
        reading.doubt(row.name, message, row.line)
    reading.refuse_doubts()
    assert fit.model.hazard_profile is not None
    return fit.model.hazard_profile
