"""A fitted cycle: its regimes, its rates, its history, and what that history leaves open."""

from pathlib import Path
from typing import Any

import numpy as np

from rsjax.calibration.cycle.fit import CycleFit
from rsjax.chain import stationary_law
from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.cycle.fitting import Fitted
from rsjax.cli.layout import Words, fixed
from rsjax.cli.outputs import as_records
from rsjax.io.model_file import save_model
from rsjax.io.pictures import picture

HORIZONS = (1.0, 3.0, 5.0, 10.0)
PERIODS_SHOWN = 40

WIDEST_INTERVAL = 1e4
"""An interval whose ends differ by more than this factor is shown as open."""

Columns = dict[str, Any]


def report_cycle(fitted: Fitted, *, out: Path | None, plot: Path | None, as_json: bool) -> None:
    """Save, draw and print a fitted cycle. Today's regime is that at the end of the history."""
    fit, counts, used = fitted
    cycle = fit.model
    today = fit.filtered[-1]
    if out:
        save_model(out, cycle, regime=today)
    if plot:
        with picture(plot) as figure:
            fit.plot(figure, start=counts.start)
    regimes = {
        "name": cycle.names,
        "long_run_share": np.asarray(stationary_law(cycle.economy)),
        "duration": fit.durations,
        "duration_interval": fit.duration_intervals(),
        "probability": today,
    }
    periods = fit.table() | {"period": counts.periods}
    chances = np.asarray(cycle.default_probability(np.array(HORIZONS)))
    limits = [*fit.warnings, *_limits(fitted)]
    if as_json:
        parameters = {"name": fit.parameters, "value": fit.values}
        parameters |= {"standard_error": fit.standard_errors, "interval": fit.intervals()}
        curves = {"times": HORIZONS, "today": chances @ today, "by_regime": chances}
        document = {name: getattr(fit, name) for name in ("log_likelihood", "bic", "converged")}
        document |= {"period": fit.period, "names": cycle.names, "ratings": cycle.ratings}
        document |= {"probabilities": today, "regimes": as_records(regimes)}
        document |= {"economy": cycle.economy, "generators": cycle.generators}
        document |= {"counted_ratings": fit.ratings, "hazards": fit.hazards}
        document |= {"parameters": as_records(parameters), "periods": as_records(periods)}
        show_json(
            document | {"default_probability": curves, "warnings": limits, "conventions": used}
        )
        return
    show(
        layout.heading(fit.title),
        _regime_table(regimes, counts.periods[-1]) if cycle.regimes > 1 else [],
        _hazard_table(fit),
        _history_table(fit, periods),
        _probability_table(fit, chances),
        layout.bullets("What the history leaves open", limits),
        layout.conventions(used),
    )


def _limits(fitted: Fitted) -> list[str]:
    """Say what holds of any such fit, beside the fit's own warnings."""
    limits = []
    if fitted.fit.model.regimes > 1:
        limits.append(
            f"Today's regime is taken to be that at the end of {fitted.counts.periods[-1]}. If "
            "time has passed since, set it in the cycle's file. No regime is worse than this "
            "history's worst, and the probabilities of default leave out the fit's errors."
        )
    if "transitions" not in fitted.conventions:
        limits.append(
            "Ratings do not move in this model, so beyond a year it understates the defaults of "
            "good ratings and overstates those of poor ones. Give --transitions FILE."
        )
    return limits


def _spans(intervals: np.ndarray, decimals: int, scale: float = 1.0) -> list[str]:
    return [
        " to ".join(fixed((low, high), decimals, scale)) if high < WIDEST_INTERVAL * low else "open"
        for low, high in intervals
    ]


def _regime_table(regimes: Columns, last: str) -> list[str]:
    return layout.table(
        "The economy",
        [
            ("Regime", Words(regimes["name"])),
            ("% of\nthe time", fixed(regimes["long_run_share"], 1, 100)),
            ("Lasts,\nyears", fixed(regimes["duration"], 2)),
            ("95 %\ninterval", _spans(regimes["duration_interval"], 2)),
            (f"Probability %,\nend of {last}", fixed(regimes["probability"], 1, 100)),
        ],
    )


def _hazard_table(fit: CycleFit) -> list[str]:
    intervals = fit.intervals()[-fit.hazards.size :].reshape(*fit.hazards.shape, 2)
    columns: list[tuple[str, Any]] = [("Rating", Words(fit.ratings or ()))]
    for name, hazards, spans in zip(fit.model.names or (), fit.hazards, intervals, strict=True):
        columns.append((name.title(), fixed(hazards, 3, 100)))
        columns.append(("95 %\ninterval", _spans(spans, 3, 100)))
    return layout.table("Hazard rates in the counts, % a year", columns)


def _history_table(fit: CycleFit, periods: Columns) -> list[str]:
    counted = np.flatnonzero(periods["obligors"])
    rows = counted[-PERIODS_SHOWN:]
    obligors = periods["obligors"][rows]
    shares = zip(fit.model.names or (), fit.occupation[rows].T, strict=True)
    rest = f", the last {len(rows)} periods. --plot and --json have all" * (
        len(rows) < len(counted)
    )
    return layout.table(
        f"Through the years{rest}",
        [
            ("Period", Words(periods["period"][row] for row in rows)),
            ("Obligors", fixed(obligors, 0)),
            ("Defaults", fixed(periods["defaults"][rows], 0)),
            ("Rate\n%", fixed(periods["defaults"][rows] / obligors, 2, 100)),
            ("Fitted\n%", fixed(periods["fitted_defaults"][rows] / obligors, 2, 100)),
            *[(f"% of it in\n{name}", fixed(share, 0, 100)) for name, share in shares][1:],
        ],
    )


def _probability_table(fit: CycleFit, chances: np.ndarray) -> list[str]:
    from_today = zip(HORIZONS, chances @ fit.filtered[-1], strict=True)
    from_each = zip(fit.model.names or (), chances[0].T, strict=True)
    columns = [(f"{years:g}Y", values) for years, values in from_today]
    if fit.model.regimes > 1:
        columns += [(f"1Y from\n{name}", values) for name, values in from_each]
    return layout.table(
        "The model's probabilities of default from today's regime, %",
        [
            ("Rating", Words(fit.model.ratings or ())),
            *((title, fixed(values, 3, 100)) for title, values in columns),
        ],
    )
