"""What a pool or a book may lose by a horizon, and each issuer's part in it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import progress, show, show_json
from rsjax.cli.inputs import Valuation
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.outputs import as_records
from rsjax.io.pictures import picture
from rsjax.io.tables.writing import write_table
from rsjax.methods.pools.issuers import is_alike
from rsjax.model.portfolio import issuer_names
from rsjax.risk.pools.distribution import LossDistribution
from rsjax.risk.pools.value_loss import ValueLoss
from rsjax.text.words import counted
from rsjax.workflows.books import HeldBook
from rsjax.workflows.losses import RowLosses

ISSUERS_SHOWN = 15
LARGEST_SHOWN = 10
"""The issuers and the groups that the report of a book shows."""

LEAST_SHOWN = 5e-7
"""A last regime with a smaller probability is left out of the report."""

Columns = dict[str, Any]


class Request(NamedTuple):
    """What the flags ask for."""

    horizon: float
    levels: Sequence[float]
    is_historical: bool
    ratios: Sequence[float]
    out: Path | None
    plot: Path | None
    as_json: bool


def report_pool(request: Request, market: Valuation, loss: LossDistribution) -> None:
    """Write, draw and print a pool's loss from defaults."""
    pool: Any = market.model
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


def report_book(request: Request, market: Valuation, held: HeldBook, loss: ValueLoss) -> None:
    """Write, draw and print a book's loss of value."""
    level = request.levels[-1]
    with progress("Sharing out the tail"):
        rows = RowLosses.of(held, loss, level)
    issuers = rows.by_issuer()
    groups = None if held.groups is None else rows.by_group(held.groups)
    total = {name: column.sum() for name, column in rows.figures.items()}
    regimes = loss.by_regime() | {"share_of_tail": rows.regimes}
    title = f"Loss of value in {request.horizon:g}Y {market.describe()}"
    prices = "the market's" if held.is_at_market else "the model's"
    meaning = f"of value as of today, at {prices} prices, with no carry"
    method = f"{loss.paths:,} paths to each last regime" if loss.paths else "exact"
    used = {"results": _conventions(request, meaning, method)}
    used |= {"book": held.book.reading.conventions} | market.conventions
    tail = _tail(loss, request.levels)
    instruments = {"id": held.book.ids, "issuer": rows.issuers} | rows.figures
    more = {
        "notional": held.book.positions.sum(),
        "value": loss.value,
        "total": total,
        **({} if groups is None else {"groups": as_records(groups)}),
        "regimes": as_records(regimes),
        "instruments": as_records(instruments),
        "conventions": used,
    }
    if _deliver(request, title, loss, tail, issuers, more):
        return
    is_long = (rows.figures["value"] >= 0).all() and set(held.book.kinds) != {"cds"}
    show(
        [
            *layout.heading(title),
            *layout.paragraph(_summary(request, held, len(issuers["id"]), total)),
        ],
        _tail_table(tail, "value", loss.value if is_long else np.nan, sampled=bool(loss.paths)),
        _regime_table(regimes, level) if market.model.regimes > 1 else [],
        [] if groups is None else _parts_table("Group", groups["name"], groups, level),
        _parts_table("Issuer", issuers["id"], issuers, level),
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


def _summary(request: Request, held: HeldBook, issuers: int, total: Columns) -> str:
    """Say what the book is worth, and how its mean loss and its shortfall divide by cause."""
    keys = ("expected_loss", "contribution")
    figures = [f"{cause}{key}" for key in keys for cause in ("", "regime_", "default_")]
    value, *cells = amounts([total[key] for key in ("value", *figures)], 5)
    text = (
        f"The book has {counted(len(held.book), 'position')} in {counted(issuers, 'issuer')}, and "
        f"is worth {value}. The expected loss is {cells[0]}: {cells[1]} from changes of regime, "
        f"and {cells[2]} from defaults. The shortfall at {100 * request.levels[-1]:g} % is "
        f"{cells[3]}: {cells[4]} from changes of regime, and {cells[5]} from defaults."
    )
    if request.is_historical or request.ratios:
        return text
    return f"{text} The probabilities are risk-neutral: see --historical and --hazard-ratio."


def _regime_table(regimes: Columns, level: float) -> list[str]:
    rows = (regimes["probability"] >= LEAST_SHOWN) | (regimes["share_of_tail"] >= 1e-3)
    shown = {name: column[rows] for name, column in regimes.items()}
    cells = amounts([*shown["regime_loss"], *shown["expected_loss"]], 4)
    return layout.table(
        "By the regime at the horizon",
        [
            ("Regime", Words(shown["name"])),
            ("Probability\n%", fixed(shown["probability"], 4, 100)),
            ("Loss with\nno default", cells[: rows.sum()]),
            ("Mean\nloss", cells[rows.sum() :]),
            (f"% of the\nworst {100 * (1 - level):g} %", fixed(shown["share_of_tail"], 1, 100)),
        ],
    )


def _parts_table(kind: str, names: Sequence[str], parts: Columns, level: float) -> list[str]:
    """Show the largest contributions, hedges included, and the sum of the others."""
    order = np.argsort(-abs(parts["contribution"]), kind="stable")
    largest, others = np.split(order, [LARGEST_SHOWN + (len(order) == LARGEST_SHOWN + 1)])

    def column(key: str) -> np.ndarray:
        return np.append(parts[key][largest], [parts[key][others].sum()] * bool(len(others)))

    total = parts["contribution"].sum()
    labels = [names[row] for row in largest] + [f"{len(others):,} others"] * bool(len(others))
    keys = ("value", "contribution", "default_contribution")
    cells = np.split(np.array(amounts(np.concatenate([*map(column, keys)]), 4)), len(keys))
    return layout.table(
        f"Contributions to the shortfall at {100 * level:g} %, by {kind.lower()}",
        [
            (kind, Words(labels)),
            *zip(("Value", "Contribution", "Of which\ndefaults"), map(list, cells), strict=True),
            ("Share\n%", fixed(column("contribution"), 1, 100 / total if total > 0 else np.nan)),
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
