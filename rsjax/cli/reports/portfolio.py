"""A pool's loss by a horizon, and each issuer's part in it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import progress, show, show_json
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.outputs import as_records
from rsjax.io.pictures import picture
from rsjax.io.reading import Conventions
from rsjax.io.tables.writing import write_table
from rsjax.methods.pools.issuers import is_alike
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.risk.pools.distribution import LossDistribution

ISSUERS_SHOWN = 15


def report_portfolio(
    title: str,
    of_issuers: Conventions,
    pool: Portfolio,
    loss: LossDistribution,
    levels: Sequence[float],
    *,
    measure: str,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Write, draw and print."""
    errors = loss.errors(levels)
    tail: dict[str, Any] = {
        "level": levels,
        "value_at_risk": loss.value_at_risk(levels),
        "value_at_risk_error": errors.value_at_risk,
        "expected_shortfall": loss.expected_shortfall(levels),
        "expected_shortfall_error": errors.expected_shortfall,
    }
    with progress("Sharing out the tail"):
        issuers: dict[str, Any] = {
            "id": issuer_names(pool),
            "notional": np.broadcast_to(pool.notional, (pool.size,)),
            "scale": np.broadcast_to(pool.scale, (pool.size,)),
            "contribution": loss.contributions(levels[-1]),
        }
    notional = issuers["notional"].sum()
    method = f"{loss.paths:,} paths of the regime, on a grid of losses" if loss.paths else "exact"
    results = {"loss": "undiscounted", "switches": f"by {measure}", "method": method}
    used = {"results": results} | of_issuers
    if out:
        write_table(out, issuers)
    if plot:
        with picture(plot) as figure:
            loss._draw(figure, title, levels)
    if as_json:
        totals = {"notional": notional, "expected_loss": loss.expected, "tail": as_records(tail)}
        spread = {"losses": loss.losses, "probabilities": loss.probabilities}
        rows = as_records(issuers)
        show_json(totals | {"issuers": rows, "distribution": spread, "conventions": used})
        return
    summary = (
        f"The expected loss is {amounts([loss.expected])[0]}, or {loss.expected / notional:.3%} of "
        f"a notional of {notional:,.10g}."
    )
    show(
        [*layout.heading(title), *layout.paragraph(summary)],
        _tail_table(tail, notional, sampled=bool(loss.paths)),
        [] if is_alike(pool) else _issuer_table(issuers, levels[-1]),
        layout.conventions(used),
    )


def _tail_table(tail: dict[str, Any], notional: float, *, sampled: bool) -> list[str]:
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
        columns.append(("% of\nnotional", fixed(tail[name] / notional, 2, 100)))
    return layout.table("The tail", columns)


def _issuer_table(issuers: dict[str, Any], level: float) -> list[str]:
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
