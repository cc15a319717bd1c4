"""The report of `rsjax cva`: totals, the largest netting sets and trades, and the sensitivities."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import say, show, show_json
from rsjax.cli.cva.run import Run
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.cli.reports.books import (
    book_conventions,
    describe_market,
    describe_rows,
    largest,
    money,
    totals_table,
)
from rsjax.counterparty.terms import Counterparty
from rsjax.io.pictures import picture
from rsjax.io.reading import Conventions, quoted
from rsjax.io.tables.writing import write_table
from rsjax.model.model import market_of
from rsjax.plots.netting_sets import MOST_PANELS, plot_netting_sets
from rsjax.workflows.books import Totals

Columns = dict[str, Any]

MOST_COUNTERPARTIES = 5
MOST_OF_A_KIND = 6
TOTALS = {
    "value": "Value before the adjustments",
    "cva": "CVA",
    "independent_cva": "  if default were independent",
    "wrong_way": "  wrong-way part",
    "error": "  error, at most",
    "dva": "DVA",
}
SENSITIVITIES = {
    "dv01": ("All interest rates", "1 bp"),
    "key_rate_": ("  Key rate {}", "1 bp"),
    "counterparty_cs01": ("Counterparties' spreads", "1 bp"),
    "own_cs01": ("Our own spread", "1 bp"),
    "issuer_cs01": ("Reference issuers' spreads", "1 bp"),
    "rate_vega": ("Rate volatility", "1 bp"),
    "vega": ("Stock volatility", "1 point"),
    "delta": ("Stock price", "1 %"),
    "generator_": ("Switching {}", "0.01 a year"),
    "jump_to_regime_": ("Jump to {}", "now"),
}
"""The label and the move of each column of risk, or of those whose names start so."""


class Files(NamedTuple):
    """Where to write the netting sets, the trades' shares, the profiles and the picture."""

    sets: Path | None
    trades: Path | None
    profiles: Path | None
    plot: Path | None


def report_cva(run: Run, files: Files, *, as_json: bool) -> bool:
    """Write the files, print the report, and tell whether every set has a result."""
    figures = _columns([each.figures for each in run.sets]) | _risk_columns(run)
    sets = _describe_sets(run) | figures
    # The peaks of different sets fall at different times, and so do not add up.
    summed = {name: values for name, values in figures.items() if not name.startswith("peak")}
    total = {name: float(values.sum()) for name, values in summed.items()}
    parties = Totals.of(sets["counterparty"], summed)
    shares = _shares(run) if run.request.shares else None
    for path, table in ((files.sets, sets), (files.trades, shares)):
        if path and table:
            write_table(path, table)
    if files.profiles:
        write_table(files.profiles, _profiles(run))
    if files.plot:
        _draw(files.plot, run, largest(sets["cva"], MOST_PANELS))
    used = _conventions(run)
    if as_json:
        document = describe_market(run.market) | {
            "total": total,
            "netting_sets": as_records(sets),
            "counterparties": as_records({"name": parties.names} | parties.sums),
            **({"trades": as_records(shares)} if shares else {}),
            **({"issuers": _issuers(run)} if run.request.risk else {}),
            "level": run.request.level,
            "left_out": [row._asdict() for row in run.trades.left_out],
            "conventions": used,
        }
        show_json(document)
    else:
        show(
            _total_table(run, total),
            layout.paragraph(_remarks(run)),
            _sets_table(run, sets),
            _parties_table(parties) if len(parties.names) < len(run.sets) else [],
            _shares_table(shares) if shares else [],
            _risk_table(run, total) if run.request.risk else [],
            layout.conventions(used),
        )
    failed = np.flatnonzero(~np.isfinite(list(figures.values())).all(axis=0))
    for number in failed[:10]:
        say(f"error: the netting set {quoted(sets['netting_set'][number])} has no result.")
    return not len(failed)


def _columns(rows: list[dict[str, float]]) -> Columns:
    """Turn rows into columns, with 0 for what a row lacks."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, 0.0) for row in rows]) for name in names}


def _describe_sets(run: Run) -> Columns:
    paths = np.array([each.result.paths for each in run.sets])
    return {
        "netting_set": [each.name for each in run.trades.sets],
        "counterparty": [each.counterparty for each in run.trades.sets],
        "trades": np.bincount(run.trades.numbers),
        "collateralised": [collateral is not None for _, collateral in run.parties.terms],
        "method": np.where(paths, "sampling", "quadrature").tolist(),
        "paths": paths,
    }


def _risk_columns(run: Run) -> Columns:
    """Return each set's sensitivities, with those to its reference issuers added up."""
    rows = []
    for risk in filter(None, (each.risk for each in run.sets)):
        row = {name: float(cell) for name, (cell,) in risk.table().items()}
        row = {name: cell for name, cell in row.items() if not name.startswith("issuer_cs01")}
        if risk.issuers:
            row["issuer_cs01"] = float(np.sum(risk.issuer_cs01))
        if run.parties.own is None:
            del row["own_cs01"]
        rows.append(row)
    return _columns(rows)


def _issuers(run: Run) -> list[dict[str, Any]]:
    sums: dict[str, float] = defaultdict(float)
    for risk in filter(None, (each.risk for each in run.sets)):
        for name, cs01 in zip(risk.issuers, np.asarray(risk.issuer_cs01).tolist(), strict=True):
            sums[name] += cs01
    return [{"name": name, "cs01": cs01} for name, cs01 in sums.items()]


def _shares(run: Run) -> Columns:
    """Return a row for each trade, in the order of the table."""
    trades = run.trades
    # A set lists its trades batch by batch.
    rows = np.concatenate([batch.rows for batch in trades.book.batches])
    rows = rows[trades.numbers[rows].argsort(kind="stable")]
    shares = np.empty(len(rows))
    shares[rows] = np.concatenate([each.shares for each in run.sets if each.shares is not None])
    sets = [trades.sets[number] for number in trades.numbers]
    return describe_rows(run.held) | {
        "line": trades.book.lines,
        "netting_set": [each.name for each in sets],
        "counterparty": [each.counterparty for each in sets],
        "cva": shares,
    }


def _profiles(run: Run) -> Columns:
    tables = [_profile(run, number) for number in range(len(run.sets))]
    counts = [len(table["time"]) for table in tables]
    names = np.array([each.name for each in run.trades.sets], object).repeat(counts)
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return {"netting_set": names.tolist()} | columns


def _profile(run: Run, number: int) -> Columns:
    result, _, potential, *_ = run.sets[number]
    if potential is None:
        potential = np.asarray(result.potential_exposure(run.request.level))
    return {
        "time": np.asarray(result.times),
        "expected_exposure": np.asarray(result.expected_exposure),
        "expected_negative_exposure": np.asarray(result.expected_negative_exposure),
        "potential_exposure": potential,
    }


def _draw(path: Path, run: Run, numbers: np.ndarray) -> None:
    panels = {}
    for number in numbers:
        cva = money([run.sets[number].figures["cva"]])[0]
        panels[f"{run.trades.sets[number].name}: CVA {cva}"] = [*_profile(run, number).values()]
    with picture(path) as figure:
        plot_netting_sets(figure, run.request.level, panels)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _total_table(run: Run, total: Mapping[str, float]) -> list[str]:
    amounts = {label: total[name] for name, label in TOTALS.items()}
    if run.parties.own is None:
        del amounts["DVA"]
    amounts["Value after the adjustments"] = total["value"] - total["cva"] + total["dva"]
    size = f"{_counted(len(run.trades.book), 'trade')} in {_counted(len(run.sets), 'netting set')}"
    title = f"Counterparty risk of {size}, {run.market.describe()}"
    return layout.table(title, [("", Words(amounts)), ("Total", money([*amounts.values()]))])


def _remarks(run: Run) -> str:
    """Say what is missing from the totals, and where the wrong-way part comes from."""
    parties = [party for party, _ in run.parties.terms]
    has_shocks = getattr(run.market.model, "shock", None) is not None
    model: Any = run.market.model

    def varies(party: Counterparty | int) -> bool:
        if isinstance(party, Counterparty):
            return bool(np.ptp(np.asarray(party.hazard)))
        hazards = model.model.hazard if model.hazard is None else np.asarray(model.hazard)[party]
        losses = model.model.loss if model.loss is None else np.asarray(model.loss)[party]
        return has_shocks or bool(np.ptp(np.asarray(hazards)) or np.ptp(np.asarray(losses)))

    only_swaps = not run.trades.book.can_default.any()
    if not any(map(varies, parties)):
        why = (
            "There is no wrong-way risk, since no counterparty's hazard differs by regime. Give "
            "the model hazards that do, or the counterparties columns hazard_0 and so on."
        )
    elif only_swaps and not np.ptp(np.asarray(market_of(model).rate)):
        why = (
            "There is no wrong-way risk: the hazards differ by regime, but the model's rate does "
            "not, and so neither do the swaps' values."
        )
    else:
        why = (
            "The wrong-way part comes from the model's regimes, which move both the "
            "counterparties' hazards and the trades' values."
        )
    count = len(run.trades.left_out)
    return f"These figures leave out {_counted(count, 'trade')}, not valued. " * bool(count) + why


def _decimals(cvas: np.ndarray) -> int:
    """Return the decimals that these CVAs need, which the amounts beside them take too."""
    return 0 if cvas.max() >= 1e3 else len(money(cvas)[0].partition(".")[2])


def _sets_table(run: Run, sets: Columns) -> list[str]:
    rows = largest(sets["cva"])
    methods = [f"{paths:,} paths" if paths else "quadrature" for paths in sets["paths"][rows]]
    titles = {
        "value": "Value",
        "cva": "CVA",
        "wrong_way": "Wrong-\nway",
        "error": "Error",
        **({} if run.parties.own is None else {"dva": "DVA"}),
        "peak_expected_exposure": "Peak\nexpected",
        "peak_potential_exposure": f"Peak\nat {100 * run.request.level:g} %",
    }
    decimals = _decimals(sets["cva"])
    columns = [
        (title, fixed(sets[name][rows], decimals)) for name, title in titles.items() if name in sets
    ]
    columns.insert(4, ("Method", Words(methods)))
    names = ("Netting set", Words(sets["netting_set"][row] for row in rows))
    title = "Netting sets"
    if len(rows) < len(run.sets):
        title = f"The {len(rows)} largest netting sets by CVA. --out FILE has them all"
    return layout.table(title, [names, *columns])


def _parties_table(parties: Totals) -> list[str]:
    titles = {"value": "Value", "cva": "CVA", "wrong_way": "Wrong-way"}
    alike = partial(fixed, decimals=_decimals(parties.sums["cva"]))
    return totals_table(
        "Counterparties", "Name", parties, titles, "cva", MOST_COUNTERPARTIES, alike
    )


def _shares_table(shares: Columns) -> list[str]:
    rows = largest(shares["cva"])
    labels = {"id": "Trade", "netting_set": "Netting set"}
    columns = [(title, Words(shares[name][row] for row in rows)) for name, title in labels.items()]
    amounts = [("Years", fixed(shares["maturity"][rows], 1)), ("CVA", money(shares["cva"][rows]))]
    return layout.table("The largest shares of the CVA. A hedge's is negative", columns + amounts)


def _risk_table(run: Run, total: Mapping[str, float]) -> list[str]:
    rows = []
    for start, (label, move) in SENSITIVITIES.items():
        names = [name for name in total if name.startswith(start)]
        scale = 0.01 if start == "generator_" else 1
        for place in sorted(largest([total[name] for name in names], MOST_OF_A_KIND)):
            words = names[place].removeprefix(start).replace("_", " ")
            if change := scale * total[names[place]]:
                rows.append((label.format(words), move, change))
    labels, moves, changes = zip(*rows, strict=True) if rows else ((), (), ())
    adjustment = "CVA" if run.parties.own is None else "CVA less the DVA"
    columns = [("Input", Words(labels)), ("Move", Words(moves)), ("Rise", money(changes))]
    return layout.table(f"Rises in the {adjustment}", columns)


def _conventions(run: Run) -> Conventions:
    results = {"close-out": "at the trades' value with no counterparty risk"}
    secured = sum(collateral is not None for _, collateral in run.parties.terms)
    results["collateral"] = f"in {secured:,} of the sets"
    if run.trades.currency:
        results["currency"] = run.trades.currency
    if any(each.result.paths for each in run.sets):
        results["seed"] = str(run.request.seed)
    return {
        "results": results | book_conventions(run.held),
        "trades": run.trades.book.reading.conventions,
        **run.parties.conventions,
        **run.market.conventions,
    }
