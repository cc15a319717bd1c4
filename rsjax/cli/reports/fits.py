"""The fits of many curves, with a status for each."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.layout import Words, fixed
from rsjax.cli.reports import model as model_report
from rsjax.cli.reports.fit import describe_fit
from rsjax.errors import warn
from rsjax.io.model_file import save_model
from rsjax.io.reading import Conventions
from rsjax.io.tables.writing import write_table
from rsjax.model.fields import PER_REGIME
from rsjax.model.model import Model
from rsjax.model.regimes import likeliest, regime_names
from rsjax.workflows.fitting import Fitted
from rsjax.workflows.markets import joined_market

MOST_FITS_LISTED = 30
WORST_FITS_SHOWN = 15


def report_fits(
    by: str,
    fits: Mapping[str, Fitted],
    of_chain: Sequence[str],
    used: Conventions,
    *,
    out: Path | None,
    as_json: bool,
) -> None:
    """Write and print a row for each fit. `of_chain` has the warnings about a shared chain."""
    rows = [_row(label, fitted) for label, fitted in fits.items()]
    keys = sorted(dict.fromkeys(key for row in rows for key in row), key=lambda k: k == "warnings")
    if out:
        write_table(out, {key: [row.get(key) for row in rows] for key in keys})
    counts = Counter(fitted.status for fitted in fits.values())
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    if set(counts) != {"converged"}:
        warn(f"Not every fit converged: {tally}.")
    verdict, doubts = _economic_sense(fits, of_chain)
    if as_json:
        for line in doubts:
            warn(line)
        listed = [{"group": label, **describe_fit(fitted)} for label, fitted in fits.items()]
        show_json({"converged": set(counts) == {"converged"}, "fits": listed, "conventions": used})
        return
    title = f"{len(fits):,} fits: {tally}"
    ranked = dict(sorted(fits.items(), key=lambda item: _badness(item[1]), reverse=True))
    if len(fits) > MOST_FITS_LISTED:
        errors = [row["rmse_bp"] for row in rows if "rmse_bp" in row]
        title += f". Median RMSE {np.median(errors):.2f} bp" if errors else ""
        title += f". The {WORST_FITS_SHOWN} worst"
        fits = dict([*ranked.items()][:WORST_FITS_SHOWN])
        rows = [_row(label, fitted) for label, fitted in fits.items()]

    def numbers(key: str, decimals: int) -> list[str]:
        return fixed((row.get(key, np.nan) for row in rows), decimals)

    regimes = [
        regime_names(fitted.model)[row["regime"]] if fitted.model and "regime" in row else ""
        for row, fitted in zip(rows, fits.values(), strict=True)
    ]
    table = layout.table(
        title,
        [
            (by, Words(fits)),
            ("Status", Words(row["status"] for row in rows)),
            ("Quotes", numbers("quotes", 0)),
            ("RMSE\nbp", numbers("rmse_bp", 2)),
            ("Worst\nerror, bp", numbers("worst_error_bp", 2)),
            ("Regime", Words(regimes)),
            ("Rank", numbers("rank", 0)),
        ],
    )
    where = f"are in {out}" if out else "come with --out FILE or --json"
    hint = layout.paragraph(f"Each fit's parameters and warnings {where}.")
    show(
        layout.bullets(verdict, doubts),
        table,
        *_shared_tables(_usable(ranked.values())),
        layout.bullets("What to know", _by_kind({k: v.other_warnings for k, v in ranked.items()})),
        hint,
        layout.conventions(used),
    )


def _economic_sense(fits: Mapping[str, Fitted], of_chain: Sequence[str]) -> tuple[str, list[str]]:
    """Return a title and the warnings about models that make no economic sense."""
    if of_chain:
        return "THE SHARED MODEL MAKES NO ECONOMIC SENSE", list(of_chain)
    found = {label: one.economic_warnings for label, one in fits.items() if one.economic_warnings}
    title = f"NO ECONOMIC SENSE IN {len(found):,} OF {len(fits):,} FITS"
    return title, list(_by_kind(found))


def _shared_tables(usable: Sequence[Any]) -> list[list[str]]:
    """Return the regimes and the generator, if the fits have the generator in common."""
    if not usable or not usable[0].fit._request.shared:
        return []
    fit = usable[0].fit
    model = _median_model(usable)
    current = likeliest(fit.regime)
    shares_chain = "generator" in fit._request.shared or not any(
        name.startswith("generator") for name in fit.parameters
    )
    marks = Words("now" if regime == current else "" for regime in range(model.regimes))
    return [
        layout.paragraph(
            f"The fits share {', '.join(fit._request.shared)} and the current regime. Where they "
            "differ, the table of regimes has their median."
        ),
        model_report.regime_table(model, ("", marks)),
        model_report.generator_table(model) if shares_chain else [],
    ]


def _badness(fitted: Fitted) -> tuple[bool, float]:
    error = np.nan if fitted.fit is None else fitted.fit.rmse_bp
    return fitted.status != "converged", float(np.nan_to_num(error, nan=np.inf))


def _by_kind(warnings: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Give the first warning of each kind, and count the other fits that have one like it."""
    kinds: dict[str, dict[str, str]] = defaultdict(dict)
    for label, own in warnings.items():
        for line in own:
            # A warning says what it is about in its first words, before any name or number.
            opening = re.split(r"[,.:\d]", line, maxsplit=1)[0].split()[:4]
            kinds[" ".join(opening)].setdefault(label, line)
    for lines in kinds.values():
        label, line = next(iter(lines.items()))
        others = len(lines) - 1
        yield f"{label}{f' and {others:,} more' * bool(others)}: {line}"


def write_shared(path: Path, fits: Sequence[Fitted]) -> None:
    """Write what the curves have in common, with the median of each one's own numbers."""
    usable = _usable(fits)
    save_model(path, _median_model(usable), regime=usable[0].fit.regime, date=usable[0].quotes.date)


def write_market(path: Path, fits: Mapping[str, Fitted]) -> None:
    """Write the fits of issuers on one chain as a market, which the other commands read."""
    usable = _usable(fits.values())
    market = joined_market(fits, _median_model(usable))
    save_model(path, market, regime=usable[0].fit.regime, date=usable[0].quotes.date)


def _usable(fits: Iterable[Fitted]) -> list[Any]:
    return [one for one in fits if one.is_usable]


def _median_model(usable: Sequence[Any]) -> Model:
    first = usable[0]
    medians = {
        field: np.median([getattr(one.model, field) for one in usable], axis=0)
        for field in PER_REGIME
        if getattr(first.model, field) is not None
    }
    return first.model.replace(**medians, hazard_profile=None)


def _row(label: str, fitted: Fitted) -> dict[str, Any]:
    row = {"group": label, "status": fitted.status, "quotes": len(fitted.quotes or ())}
    if (fit := fitted.fit) is not None and fitted.status != "invalid":
        row |= {
            "rmse_bp": fit.rmse_bp,
            "worst_error_bp": max(np.nan_to_num(fitted.rows["errors_bp"]), key=abs),
            "regime": likeliest(fit.regime),
            "rank": fit.rank,
            **dict(zip(fit.parameters, np.asarray(fit.values).tolist(), strict=True)),
        }
        if (profile := fit.model.hazard_profile) is not None:
            steps = zip([0.0, *profile.times.tolist()], profile.values.tolist(), strict=True)
            row["hazard_profile"] = ";".join(f"{start!r}@{value!r}" for start, value in steps)
    return row | {"warnings": " ".join(fitted.warnings)}
