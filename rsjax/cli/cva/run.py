"""Valuing a table's netting sets, and finding only what the flags ask for."""

from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsjax.cli.console import progress
from rsjax.cli.cva.parties import Parties
from rsjax.cli.inputs import Valuation
from rsjax.counterparty.cva import cva_by_set
from rsjax.counterparty.result import CounterpartyRisk, errors_of
from rsjax.counterparty.sensitivities import CvaSensitivities
from rsjax.errors import InputError, warn
from rsjax.io.counterparties.trades import Trades
from rsjax.io.instruments.book import unused_recovery
from rsjax.io.instruments.curves import read_curve
from rsjax.io.instruments.rate_swaps.words import KIND
from rsjax.io.settings import ReadSettings
from rsjax.model.coefficients import with_curve
from rsjax.model.model import market_of
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.matching import match_curve
from rsjax.text.numbers import fold
from rsjax.workflows.books import HeldBook
from rsjax.workflows.inputs import beside_quotes, warn_of_rate
from rsjax.workflows.issuers import WHOLE_POOL, match_issuers


class Request(NamedTuple):
    """How the sets are valued, and which of the figures that need more programs are wanted."""

    proxy: str | None
    paths: int | None
    seed: int
    level: float
    potential: bool
    shares: bool
    risk: bool
    key_times: list[float] | None


class Valued(NamedTuple):
    """A netting set's result and its figures, with None for what was not asked for."""

    result: CounterpartyRisk
    figures: dict[str, float]
    potential: np.ndarray | None
    shares: np.ndarray | None
    risk: CvaSensitivities | None


class Run(NamedTuple):
    """All that a report is made from. `sets` is in the order of `trades.sets`."""

    market: Valuation
    trades: Trades
    held: HeldBook
    parties: Parties
    request: Request
    sets: list[Valued]


def on_curve(
    market: Valuation, path: Path, curve: Path | None, settings: ReadSettings, *, match: bool
) -> Valuation:
    """Return the market with the curve of --curve, and with its curve matched if that is asked."""
    model = market.model
    used = {}
    if curve:
        quoted = read_curve(curve, beside_quotes(settings))
        if not match:
            warn_of_rate(market_of(model), path)
        model = with_curve(model, quoted.curve)
        used = dict(quoted.reading.conventions)
    if match and model.curve is None:
        raise InputError(f"--match-curve needs a curve, and {path} has none. Pass --curve FILE.")
    if match:
        model = match_curve(model, market.current)
        used["matched"] = "to the market's discount factors, and held so in the sensitivities"
    elif model.curve is not None and np.ptp(np.asarray(model.rate)):
        warn(
            f"The rate in {path} differs by regime and is added to the curve, so swaps are not at "
            "the market's values. Pass --match-curve to reprice the curve."
        )
    return replace(market, model=model, conventions={"curve": used})


def value_sets(market: Valuation, trades: Trades, parties: Parties, request: Request) -> Run:
    """Value every netting set."""
    book = trades.book
    held = _held(market.model, trades, request.proxy)
    swaps = Counter(book.kinds)[KIND]
    if swaps and market_of(held.model).rate_factor is None:
        warn(
            f"No rate volatility is given, so rates move only with the regime, and the {swaps:,} "
            "swaps have almost no exposure beyond their forward values. Pass --rate-volatility, "
            "such as 0.01, or 0 to accept it."
        )
    done = count(1)
    with progress("Netting sets") as report:

        def finish(result: CounterpartyRisk) -> Valued:
            valued = _valued(result, request, has_own=parties.own is not None)
            report("Netting sets", next(done), len(parties.terms))
            return valued

        sets = cva_by_set(
            held.model,
            book.claims,
            book.by_batch(book.positions),
            book.by_batch(trades.numbers),
            parties.terms,
            own=parties.own,
            regime=market.current,
            issuer=[None if own[0] == WHOLE_POOL else own for own in book.by_batch(held.issuer)],
            paths=request.paths,
            key=request.seed,
            once=True,
            then=finish,
        )
    return Run(market, trades, held, parties, request, sets)


def _held(model: Any, trades: Trades, proxy: str | None) -> HeldBook:
    """Find the issuers of the bonds and the default swaps."""
    book = trades.book
    issuer = np.full(len(book), WHOLE_POOL)
    proxies: dict[str, str] = {}
    if isinstance(model, Portfolio):
        model, issuer, proxies = match_issuers(book, model, proxy, trades.has_issuer)
    elif proxy:
        raise InputError("--proxy is for a market of several issuers, and this model is of one.")
    held = HeldBook(book, model, (), issuer, None, proxies)
    # The reader has checked a column `issuer`, but a market may find its names under any header.
    for name, number, line in zip(held.issuers, trades.numbers, book.lines, strict=True):
        if isinstance(model, Portfolio) and fold(name) == fold(trades.sets[number].counterparty):
            message = "its issuer is its counterparty, and would default with it. Remove the row."
            raise book.reading.error(message, line)
    if doubt := unused_recovery(book, held.losses):
        warn(f"{book.reading.source}: {doubt}")
    return held


def _valued(result: CounterpartyRisk, request: Request, *, has_own: bool) -> Valued:
    names = ("value", "cva", "dva", "independent_cva", "wrong_way")
    figures = {name: float(getattr(result, name)) for name in names}
    figures["error"], dva_error = errors_of(result).tolist()
    if has_own:
        figures["dva_error"] = dva_error
    figures["peak_expected_exposure"] = float(np.asarray(result.expected_exposure).max())
    potential = shares = risk = None
    if request.potential:
        potential = np.asarray(result.potential_exposure(request.level))
        figures["peak_potential_exposure"] = float(potential.max())
    if request.risk:
        risk = result.sensitivities(request.key_times, of="net" if has_own else "cva")
    if request.shares:
        shares = np.asarray((result if risk is None or has_own else risk).contributions)
    return Valued(result, figures, potential, shares, risk)
