"""What a pool or a book may lose by a horizon, and each issuer's part in it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import progress, show, show_json
from rsjax.cli.inputs import Valuation, describe_odds
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports import books
from rsjax.cycle.migration import Migration
from rsjax.io.instruments.book import is_swap
from rsjax.io.pictures import picture
from rsjax.io.tables.writing import write_table
from rsjax.methods.pools.issuers import is_alike
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.risk.pools.distribution import LossDistribution
from rsjax.risk.pools.value_loss import ValueLoss, sum_by
from rsjax.workflows.books import HeldBook
from rsjax.workflows.losses import row_figures
from rsjax.workflows.migration import RatedBook

ISSUERS_SHOWN = 15

LEAST_SHOWN = 5e-7
"""A last regime with a smaller probability is left out of the report."""

CAUSES = {"regime": "changes of regime", "migration": "changes of rating", "default": "defaults"}
CAUSE_TITLES = {"migration": "Of which\nratings", "default": "Of which\ndefaults"}

Columns = dict[str, Any]


class Migrating(NamedTuple):
    """A book in a cycle's ratings, and the probabilities of the cycle's regime today."""

    rated: RatedBook
    cycle: Migration
    economy: np.ndarray


class Request(NamedTuple):
    """What the flags ask for."""

    horizon: float
    levels: Sequence[float]
    is_historical: bool
    ratios: Sequence[float]
    out: Path | None
    out_groups: Path | None
    out_instruments: Path | None
    plot: Path | None
    as_json: bool


def report_pool(
    request: Request, market: Valuation, pool: Portfolio, loss: LossDistribution
) -> None:
    """Write, draw and print a pool's loss from defaults."""
    title = f"Loss of {pool.size:,} issuers in {request.horizon:g}Y {market.describe()}"
    with progress("Sharing out the tail"):
        issuers: Columns = {
            "id": issuer_names(pool),
            "notional": np.broadcast_to(pool.notional, (pool.size,)),
            "scale": np.broadcast_to(pool.scale, (pool.size,)),
            "contribution": loss.contributions(request.levels[-1]),
        }
    notional = issuers["notional"].sum()
    method = f"{loss.paths:,} paths of the regime, on a grid of losses" if loss.paths else "exact"
    used = {"results": _conventions(request, "undiscounted", method)} | market.conventions
    tail = _tail(loss, request.levels)
    if _deliver(request, title, loss, tail, issuers, {"notional": notional, "conventions": used}):
        return
    summary = (
        f"The expected loss is {amounts([loss.expected])[0]}, or {loss.expected / notional:.3%} of "
        f"a notional of {notional:,.10g}."
    )
    show(
        [*layout.heading(title), *layout.paragraph(summary)],
        _tail_table(tail, "notional", notional, sampled=bool(loss.paths)),
        [] if is_alike(pool) else _issuer_table(issuers, request.levels[-1]),
        layout.conventions(used),
    )


def report_book(
    request: Request,
    market: Valuation,
    held: HeldBook,
    loss: ValueLoss,
    migrating: Migrating | None,
) -> None:
    """Write, draw and print a book's loss of value, in the market's regimes or in a cycle."""
    level = request.levels[-1]
    with progress("Sharing out the tail"):
        parts = loss.attribution(level)
        figures = row_figures(held, loss, parts)
    notionals = held.book.positions * held.book.can_default
    totals = held.totals_with_swaps({"notional": notionals} | figures)
    total = {"notional": notionals.sum()} | {key: x.sum() for key, x in figures.items()}
    issuers = {"id": totals["issuers"].names} | totals["issuers"].sums
    groups = {"name": totals["groups"].names} | totals["groups"].sums if held.groups else {}
    instruments = books.describe_rows(held) | figures
    regimes = loss.by_regime() | {"share_of_tail": parts.regimes}
    ratings: Columns = {}
    if migrating:
        ratings, by_rating = _rating_columns(migrating.rated, figures)
        instruments |= by_rating
    for path, table in ((request.out_groups, groups), (request.out_instruments, instruments)):
        if path:
            write_table(path, table)
    title = f"Loss of value in {request.horizon:g}Y, {books.describe_book(held, market)}"
    method = f"{loss.paths:,} paths to each last regime" if loss.paths else "exact"
    results = _conventions(request, "of value as of today, with no carry", method)
    used = {"results": results | books.book_conventions(held)}
    if migrating:
        today = describe_odds([*regimes["name"]], migrating.economy)
        results = used["results"] | {"switches": f"by the cycle's economy, from {today}"}
        used = {"results": results, "ratings": _rating_conventions(migrating.rated)}
    used |= {"instruments": held.book.reading.conventions} | market.conventions
    tail = _tail(loss, request.levels)
    more = books.describe_market(market) | {"notional": total["notional"], "value": loss.value}
    more |= {"total": total} | ({"groups": as_records(groups)} if groups else {})
    more |= {"regimes": as_records(regimes), "instruments": as_records(instruments)}
    if migrating:
        more |= {"ratings": as_records(ratings), "cycle_probabilities": migrating.economy}
    if _deliver(request, title, loss, tail, issuers, more | {"conventions": used}):
        return
    # A loss is a meaningful share of the value only if nothing is held short or as a swap.
    has_swaps = any(map(is_swap, held.book.kinds)) or not held.book.can_default.all()
    is_long = (figures["value"] >= 0).all() and not has_swaps
    titles = {"value": "Value", "contribution": "Contribution"}
    # In a cycle a value depends on the rating alone, so the regime is no cause of its own.
    causes = [cause for cause in parts.causes if not (migrating and cause == "regime")]
    titles |= {f"{x}_contribution": CAUSE_TITLES[x] for x in CAUSE_TITLES if x in causes}
    heading = f"Contributions to the shortfall at {100 * level:g} %, by"
    show(
        [*layout.heading(title), *layout.paragraph(_summary(request, total, causes))],
        _tail_table(tail, "value", loss.value if is_long else np.nan, sampled=bool(loss.paths)),
        _regime_table(regimes, level, "regime" in causes) if len(regimes["name"]) > 1 else [],
        _rating_table(ratings) if ratings else [],
        *(
            books.totals_table(
                f"{heading} {kind}", kind.title(), totals[f"{kind}s"], titles, "contribution", count
            )
            for kind, count in (("group", books.MOST_GROUPS), ("issuer", books.LARGEST_SHOWN))
            if f"{kind}s" in totals
        ),
        layout.conventions(used),
    )


def _conventions(request: Request, loss: str, method: str) -> dict[str, str]:
    generator = "the historical generator" if request.is_historical else "the model's generator"
    ratios = ", ".join(f"{ratio:g}" for ratio in request.ratios)
    hazards = {"hazards": f"the model's times {ratios}"} if ratios else {}
    return {"loss": loss, "switches": f"by {generator}", **hazards, "method": method}


def _tail(loss: LossDistribution, levels: Sequence[float]) -> Columns:
    errors = loss.errors(levels)
    return {
        "level": levels,
        "value_at_risk": loss.value_at_risk(levels),
        "value_at_risk_error": errors.value_at_risk,
        "expected_shortfall": loss.expected_shortfall(levels),
        "expected_shortfall_error": errors.expected_shortfall,
    }


def _deliver(
    request: Request,
    title: str,
    loss: LossDistribution,
    tail: Columns,
    issuers: Columns,
    more: dict[str, Any],
) -> bool:
    """Write the files and any JSON that were asked for, and tell whether JSON was."""
    if request.out:
        write_table(request.out, issuers)
    if request.plot:
        with picture(request.plot) as figure:
            loss._draw(figure, title, request.levels)
    if request.as_json:
        measures = {"expected_loss": loss.expected, "tail": as_records(tail)}
        outcomes = {"losses": loss.losses, "probabilities": loss.probabilities}
        show_json(measures | {"issuers": as_records(issuers), "distribution": outcomes} | more)
    return request.as_json


def _summary(request: Request, total: Columns, causes: Sequence[str]) -> str:
    """Say what the book is worth, and how its mean loss and its shortfall divide by cause."""

    def by_cause(key: str) -> str:
        whole, *cells = books.money([total[key], *(total[f"{cause}_{key}"] for cause in causes)])
        parts = [f"{cell} from {CAUSES[cause]}" for cell, cause in zip(cells, causes, strict=True)]
        return f"{whole}: {', and '.join(parts)}"

    text = (
        f"The book is worth {books.money([total['value']])[0]}. The expected loss is "
        f"{by_cause('expected_loss')}. The shortfall at {100 * request.levels[-1]:g} % is "
        f"{by_cause('contribution')}."
    )
    if "migration" in causes:
        return f"{text} The probabilities are the cycle's, and each rating's spread stays fixed."
    text += " Interest rates and spreads move only with the regime."
    if request.is_historical or request.ratios:
        return text
    return f"{text} The probabilities are risk-neutral: see --historical and --hazard-ratio."


def _rating_columns(rated: RatedBook, figures: Columns) -> tuple[Columns, Columns]:
    """Return a table with a row for each rating, and each instrument's value in each."""
    spreads = rated.spreads
    ratings = {"name": rated.ratings, "issuers": spreads.issuers, "source": spreads.sources}
    ratings |= {"spread_bp": 1e4 * spreads.spreads, "median_spread_bp": 1e4 * spreads.medians}
    sums = {name: sum_by(rated.rating, x, len(rated.ratings)) for name, x in figures.items()}
    states = zip((*rated.ratings, "default"), rated.values.T, strict=True)
    rows = {"rating": [rated.ratings[number] for number in rated.rating]}
    return ratings | sums, rows | {f"value_in_{name}": values for name, values in states}


def _rating_conventions(rated: RatedBook) -> dict[str, str]:
    used = {"a row's spread": "moves by its new rating's less its old one's"}
    if "median" in rated.spreads.sources:
        used["median"] = "of the issuers' spreads over the risk-free rates, if it keeps the order"
    if "filled in" in rated.spreads.sources:
        used["filled in"] = (
            "from the other ratings, by the cycle's five-year expected loss rates. To set one, "
            "give --rating-spreads"
        )
    if rated.folded:
        used["counted"] = ", ".join(f"{old} as {new}" for old, new in sorted(rated.folded.items()))
    return used


def _rating_table(ratings: Columns) -> list[str]:
    return layout.table(
        "By today's rating",
        [
            ("Rating", Words(ratings["name"])),
            ("Issuers", fixed(ratings["issuers"], 0)),
            ("Median\nbp", fixed(ratings["median_spread_bp"], 0)),
            ("Spread\nused, bp", fixed(ratings["spread_bp"], 0)),
            ("Source", Words(ratings["source"])),
            ("Value", books.money(ratings["value"])),
            ("Contribution", books.money(ratings["contribution"])),
        ],
    )


def _regime_table(regimes: Columns, level: float, is_cause: bool) -> list[str]:
    rows = (regimes["probability"] >= LEAST_SHOWN) | (regimes["share_of_tail"] >= 1e-3)
    shown = {name: column[rows] for name, column in regimes.items()}
    cells = amounts([*shown["regime_loss"], *shown["expected_loss"]], 4)
    return layout.table(
        "By the regime at the horizon",
        [
            ("Regime", Words(shown["name"])),
            ("Probability\n%", fixed(shown["probability"], 4, 100)),
            ("Loss with\nno default", cells[: rows.sum()] if is_cause else []),
            ("Mean\nloss", cells[rows.sum() :]),
            (f"% of the\nworst {100 * (1 - level):g} %", fixed(shown["share_of_tail"], 1, 100)),
        ],
    )


def _tail_table(tail: Columns, base: str, size: Any, *, sampled: bool) -> list[str]:
    columns: list[tuple[str, Sequence[str]]] = [
        ("Level\n%", [f"{100 * level:g}" for level in tail["level"]])
    ]
    for name, title in (
        ("value_at_risk", "Value\nat risk"),
        ("expected_shortfall", "Expected\nshortfall"),
    ):
        count = len(tail[name])
        cells = amounts([*tail[name], *tail[f"{name}_error"]], 4)  # With the same decimals.
        columns.append((title, cells[:count]))
        columns += [("Error\nup to", cells[count:])] if sampled else []
        columns.append((f"% of\n{base}", fixed(tail[name] / size, 2, 100)))
    return layout.table("The tail", columns)


def _issuer_table(issuers: Columns, level: float) -> list[str]:
    parts = issuers["contribution"]
    largest = np.argsort(-parts, kind="stable")[:ISSUERS_SHOWN]
    return layout.table(
        f"The largest contributions to the shortfall at {100 * level:g} %",
        [
            ("Issuer", Words(issuers["id"][row] for row in largest)),
            ("Notional", amounts(issuers["notional"][largest], 4)),
            ("Hazard\nscale", fixed(issuers["scale"][largest], 3)),
            ("Contribution", amounts(parts[largest], 4)),
            ("Share\n%", fixed(parts[largest] / max(parts.sum(), 1e-300), 2, 100)),
        ],
    )
