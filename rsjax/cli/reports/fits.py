"""Many independent calibrations, with a status for each."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.layout import Words, fixed
from rsjax.cli.reports.fit import describe_fit
from rsjax.errors import warn
from rsjax.io.model_file import save_model
from rsjax.io.reading import Conventions
from rsjax.io.tables.writing import write_table
from rsjax.model.fields import PER_REGIME
from rsjax.model.regimes import likeliest, regime_names
from rsjax.workflows.fitting import Fitted

MOST_FITS_LISTED = 30
WORST_FITS_SHOWN = 15


def report_fits(
    by: str, fits: Mapping[str, Fitted], used: Conventions, *, out: Path | None, as_json: bool
) -> None:
    """Write and print a row for each fit."""
    rows = [_row(label, fitted) for label, fitted in fits.items()]
    keys = sorted(dict.fromkeys(key for row in rows for key in row), key=lambda k: k == "warnings")
    if out:
        write_table(out, {key: [row.get(key) for row in rows] for key in keys})
    counts = Counter(fitted.status for fitted in fits.values())
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    if set(counts) != {"converged"}:
        warn(f"Not every fit converged: {tally}.")
    if as_json:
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
    show(table, layout.bullets("What to know", _by_kind(ranked)), hint, layout.conventions(used))


def _badness(fitted: Fitted) -> tuple[bool, float]:
    error = np.nan if fitted.fit is None else fitted.fit.rmse_bp
    return fitted.status != "converged", float(np.nan_to_num(error, nan=np.inf))


def _by_kind(fits: Mapping[str, Fitted]) -> Iterator[str]:
    """Give the first warning of each kind, and count the other fits that have one like it."""
    kinds: dict[str, dict[str, str]] = defaultdict(dict)
    for label, fitted in fits.items():
        for line in fitted.warnings:
            # A warning says what it is about in its first words, before any name or number.
            opening = re.split(r"[,.:\d]", line, maxsplit=1)[0].split()[:4]
            kinds[" ".join(opening)].setdefault(label, line)
    for lines in kinds.values():
        label, line = next(iter(lines.items()))
        others = len(lines) - 1
        yield f"{label}{f' and {others:,} more' * bool(others)}: {line}"


def write_shared(path: Path, fits: Sequence[Fitted]) -> None:
    """Write what the curves have in common, with the median of each one's own numbers."""
    usable: list[Any] = [one for one in fits if one.fit is not None and one.status != "invalid"]
    first = usable[0]
    medians = {
        field: np.median([getattr(one.model, field) for one in usable], axis=0)
        for field in PER_REGIME
        if getattr(first.model, field) is not None
    }
    model = first.model.replace(**medians, hazard_profile=None)
    save_model(path, model, regime=first.fit.regime, date=first.quotes.date)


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
