"""Pictures of a fit, paths, the smile, a history and a pool's loss, in a file or on a screen."""

import datetime
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsjax.claims.bonds import ZeroBond
from rsjax.claims.options import EuropeanOption
from rsjax.io.extras import require
from rsjax.io.tables.writing import atomic_path
from rsjax.model.model import Model
from rsjax.pricing.prices import price
from rsjax.risk.implied_volatility import implied_volatility
from rsjax.risk.pools.losses import LossDistribution

INK, GREY = "#1d2733", "#8a939e"
# From calm to distress, and distinct to readers who confuse red and green.
COLOURS = ("#2a7fb8", "#e8a33d", "#c8372d")
STYLE = {
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.titleweight": "bold",
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "text.parse_math": False,  # Users' names may hold dollar signs.
    "text.usetex": False,
}
MEASURE_TITLES = {
    "yield": "continuous yield",
    "spread": "par spread",
    "volatility": "implied volatility",
}
GRID_POINTS = 128
LOSS_BINS = 80
PATHS_DRAWN = 12
SMILES_DRAWN = 4


@dataclass
class Screen:
    """Where to draw, in place of a file: the main panel on `ax`, or the whole in a new figure."""

    ax: Any = None


class Quoted(NamedTuple):
    """Quotes in one measure, with the model's values for them. All are decimals."""

    maturities: np.ndarray
    market: np.ndarray
    model: np.ndarray


def plot_fit(
    path: Path | Screen, title: str, model: Model, regime: int, measures: Mapping[str, Quoted]
) -> None:
    """Draw market against model, the errors, and the zero curve of each regime."""
    rows = [[name, "curves"] for name in measures] + [["errors", "curves"]]
    with canvas(path, title, rows, (11, 2.9 * len(rows))) as axes:
        for marker, (name, quoted) in zip("osD^", measures.items(), strict=False):
            years, market, fitted = (part[np.argsort(quoted.maturities)] for part in quoted)
            joined = "-" if len(np.unique(years)) == len(years) else ""
            colour = _colours(model.regimes)[regime]
            axes[name].plot(years, 100 * fitted, f".{joined}", color=colour, label="Model")
            axes[name].plot(years, 100 * market, marker, color=INK, mfc="none", label="Market")
            axes[name].set_title(f"{name.capitalize()}, %")
            axes[name].legend()
            if axes[name].figure is axes["errors"].figure:
                axes[name].sharex(axes["errors"])
            errors = 1e4 * (fitted - market)
            axes["errors"].vlines(years, 0, errors, color=GREY)
            axes["errors"].plot(years, errors, marker, color=INK, markersize=4)
        axes["errors"].axhline(0, color=INK, linewidth=0.8)
        axes["errors"].set(title="Model less market, bp", xlabel="Years to maturity")
        axes["errors"].set_ylim(np.array([-1, 1]) * max(*np.abs(axes["errors"].get_ylim()), 0.1))

        longest = max(quoted.maturities.max() for quoted in measures.values())
        years = longest * np.linspace(0.03, 1, GRID_POINTS) ** 2
        yields = -np.log(np.asarray(price(model, ZeroBond(years))).T) / years
        _regime_lines(axes["curves"], years, 100 * yields, model, regime)
        if model.curve is not None:
            risk_free = -np.asarray(model.curve.log_discount(years)) / years
            axes["curves"].plot(years, 100 * risk_free, "--", color=GREY, label="Risk-free")
        axes["curves"].set(title="Zero yield in each regime, %", xlabel="Years to maturity")
        axes["curves"].legend()


def plot_smile(
    path: Path | Screen, model: Model, regime: int, options: Sequence[EuropeanOption]
) -> None:
    """Draw each regime's implied volatility across the options' strikes, at a few maturities."""
    spots, strikes, maturities = (
        np.concatenate([np.ravel(getattr(option, name)) for option in options])
        for name in ("spot", "strike", "maturity")
    )
    moneyness = strikes / spots
    grid = np.linspace(min(moneyness.min(), 0.9), max(moneyness.max(), 1.1), GRID_POINTS // 2)
    distinct = np.unique(maturities)
    years = np.unique(distinct[np.linspace(0, len(distinct) - 1, SMILES_DRAWN).round().astype(int)])
    calls = EuropeanOption("call", 1.0, grid, years[:, None])
    with warnings.catch_warnings(action="ignore"):  # Far out, the lines simply end.
        smiles = np.asarray(implied_volatility(model, calls))
    row = list(map(str, years))
    with canvas(path, "Implied volatility, %", [row], (2 + 3 * len(row), 4), sharey=True) as axes:
        for panel, maturity, smile in zip(axes.values(), years, smiles, strict=True):
            _regime_lines(panel, 100 * grid, 100 * smile.T, model, regime)
            title = f"{maturity:.3g} year{'s' * int(maturity != 1)}"
            panel.set(title=title, xlabel="Strike, % of spot")
        axes[row[0]].legend()


def plot_paths(
    path: Path | Screen,
    title: str,
    times: np.ndarray,
    regimes: np.ndarray,
    default_times: np.ndarray,
    names: Sequence[str],
    series: Mapping[str, np.ndarray],
) -> None:
    """Draw a few paths of each series over the spread of all, and the share in each regime."""
    colours = _colours(len(names))
    rows = [[name] for name in (*series, "shares")]
    with canvas(path, title, rows, (10, 1 + 2.7 * len(rows)), sharex=True) as axes:
        segments = require("matplotlib.collections", "plot").LineCollection
        for name, values in series.items():
            band = np.quantile(values, [0.05, 0.95], axis=0)
            axes[name].fill_between(
                times, *band, color=GREY, alpha=0.15, lw=0, label="90 % of paths"
            )
            for line, states in zip(values[:PATHS_DRAWN], regimes, strict=False):
                points = np.column_stack([times, line])
                steps = np.stack([points[:-1], points[1:]], axis=1)
                axes[name].add_collection(segments(steps, colors=colours[states[1:]], lw=1))
            ends = np.searchsorted(times, default_times[:PATHS_DRAWN])
            if len(lost := np.flatnonzero(ends < len(times))):
                marks = times[ends[lost]], values[lost, ends[lost]]
                axes[name].plot(*marks, "x", color=INK, label="Default")
            axes[name].plot(times, values.mean(axis=0), color=INK, linewidth=2, label="Mean")
            axes[name].yaxis.set_major_formatter("{x:,.10g}")
            axes[name].set_title(
                f"{name}: {min(PATHS_DRAWN, len(values))} paths, coloured by regime"
            )
        alive = default_times[:, None] > times
        shares = [((regimes == regime) & alive).mean(axis=0) for regime in range(len(names))]
        axes["shares"].stackplot(
            times,
            100 * np.array([*shares, 1 - alive.mean(axis=0)]),
            colors=[*colours, INK],
            labels=[*_labels(names), "Defaulted"],
            alpha=0.85,
        )
        axes["shares"].set(title="Share of all paths, %", xlabel="Years", ylim=(0, 100))
        axes["shares"].set_xlim(times[0], times[-1])
        for panel in axes.values():
            panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def plot_history(
    path: Path | Screen,
    title: str,
    dates: Sequence[datetime.date] | np.ndarray,
    probabilities: np.ndarray,
    names: Sequence[str],
    spreads: tuple[str, np.ndarray, np.ndarray],
) -> None:
    """Draw a named spread, market then model, over each date's likeliest regime and its odds."""
    name, market, model = spreads
    colours = _colours(len(names))
    days = dates if isinstance(dates, np.ndarray) else np.array(dates, "M8[h]")
    edges = np.concatenate([days[:1], days[:-1] + np.diff(days) / 2, days[-1:]])
    likeliest = probabilities.argmax(axis=1)
    starts = np.flatnonzero(np.diff(likeliest, prepend=-1))
    rows = [["spread"], ["odds"]]
    with canvas(path, title, rows, (11, 5), sharex=True, height_ratios=(4, 1)) as axes:
        for start, end in zip(starts, [*starts[1:], len(days)], strict=True):
            shade = colours[likeliest[start]]
            axes["spread"].axvspan(edges[start], edges[end], color=shade, alpha=0.22, lw=0)
        axes["spread"].plot(days, 1e4 * market, color=INK, linewidth=1.3, label="Market")
        axes["spread"].plot(
            days, 1e4 * model, color=INK, lw=0.9, alpha=0.45, ds="steps-mid", label="Model"
        )
        axes["spread"].set_title(f"{name}, bp, over the likeliest regime")
        steps = 100 * np.vstack([probabilities, probabilities[-1:]]).T
        axes["odds"].stackplot(edges, steps, colors=colours, labels=_labels(names), step="post")
        axes["odds"].set(title="Probability of each regime, %", ylim=(0, 100), xlim=edges[[0, -1]])
        axes["odds"].grid(False)
        handles = [h for panel in axes.values() for h in panel.get_legend_handles_labels()[0]]
        axes["spread"].legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5))


def plot_tranches(
    path: Path | Screen, title: str, names: Sequence[str], market: np.ndarray, model: np.ndarray
) -> None:
    """Draw each tranche's par spread in the market and in the model."""
    with canvas(path, title, [["spreads"]], (8, 4.5)) as panels:
        axes = panels["spreads"]
        places = np.arange(len(names))
        axes.plot(places, 1e4 * market, "o", color=INK, fillstyle="none", ms=10, label="market")
        axes.plot(places, 1e4 * model, "o", color=COLOURS[0], label="model")
        axes.set_xticks(places, names, rotation=30, ha="right")
        axes.set(yscale="log", ylabel="Par spread, bp")
        axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter("")
        axes.legend()


def plot_losses(
    path: Path | Screen, title: str, loss: LossDistribution, levels: Sequence[float]
) -> None:
    """Draw a pool's loss, and the chance of passing each amount, with some levels marked."""
    losses = np.asarray(loss.losses)
    probabilities = np.asarray(loss.probabilities)
    beyond = np.append(np.cumsum(probabilities[:0:-1])[::-1], 0)
    least = (1 - max(levels)) / 30
    count = min(max((beyond > least).sum() + 2, 3), len(losses))
    with canvas(path, title, [["body", "tail"]], (10, 4.2)) as panels:
        body, tail = panels["body"], panels["tail"]
        if count > LOSS_BINS:
            edges, heights = _loss_bars(loss, losses[count - 1])
            body.bar(edges[:-1], heights, np.diff(edges), align="edge", color=COLOURS[0])
        else:
            some = np.flatnonzero(losses[:count] > 0)
            body.vlines(losses[some], 0, probabilities[some], color=COLOURS[0], lw=3)
        none = probabilities[losses == 0].sum()
        body.set(title=f"Probability, beside {100 * none:.3g} % of no loss", ylim=(0, None))
        tail.step(losses[:count], beyond[:count], where="post", color=COLOURS[0])
        tail.set(title="Probability of losing more", yscale="log", ylim=(least, 1))
        tail.yaxis.set_minor_formatter("")
        for axes in (body, tail):
            axes.set_xlabel("Loss")
            axes.xaxis.set_major_formatter("{x:,.10g}")
            axes.locator_params("x", nbins=4)
            axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g} %")
        for level, amount in zip(levels, loss.value_at_risk(levels), strict=True):
            tail.plot(amount, 1 - level, "o", color=COLOURS[2])
            label = f"VaR {100 * level:g} %"
            tail.annotate(label, (amount, 1 - level), xytext=(6, 4), textcoords="offset points")


def _loss_bars(loss: LossDistribution, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and the probabilities of equal bars for the losses above 0.

    If every loss is a multiple of one amount, each bar holds as many of its multiples as the next.
    """
    losses = np.asarray(loss.losses)
    unit = _common_divisor(np.asarray(loss._amounts), largest / LOSS_BINS**2)
    width = unit * np.ceil(largest / unit / LOSS_BINS) if unit else largest / LOSS_BINS
    edges = unit / 2 + width * np.arange(np.ceil((largest - unit / 2) / width) + 1)
    so_far = np.cumsum(np.where(losses > 0, loss.probabilities, 0))
    if loss.paths:  # A point of the grid stands for a cell, which two bars may share.
        below = np.interp(edges[1:], losses + losses[1] / 2, so_far)
    else:
        below = so_far[np.searchsorted(losses, edges[1:] * (1 + 1e-9)) - 1]
    return edges, np.diff(below, prepend=0)


def _common_divisor(amounts: np.ndarray, least: float) -> float:
    """Return the least amount, or a part of it above `least`, that divides all others; else 0."""
    distinct = np.unique(amounts[amounts > 0])
    if not distinct.size:
        return 0.0
    for parts in range(1, int(np.clip(distinct[0] / least, 1, LOSS_BINS**2)) + 1):
        multiples = distinct * parts / distinct[0]
        if (abs(multiples - multiples.round()) < 1e-3).all():
            return distinct[0] / parts
    return 0.0


@contextmanager
def canvas(
    path: Path | Screen,
    title: str,
    rows: list[list[str]],
    size: tuple[float, float],
    **options: Any,
) -> Iterator[dict[str, Any]]:
    """Give named axes, and save them if it is to a file, which needs no pyplot and no display."""
    screen = path if isinstance(path, Screen) else None
    given = screen and screen.ax
    with require("matplotlib", "plot").rc_context(STYLE):
        if screen and not given:
            figure = require("matplotlib.pyplot", "plot").figure(None, size, layout="constrained")
        else:
            figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
        figure.suptitle(title, x=0.01, ha="left")
        panels = figure.subplot_mosaic(rows, **options)
        if screen:
            screen.ax = panels[rows[0][0]] = given or panels[rows[0][0]]
        yield panels
        if given:
            given.set_xlabel(panels[rows[-1][0]].get_xlabel())
        if isinstance(path, Path):
            with atomic_path(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120)


def _colours(count: int) -> np.ndarray:
    colors = require("matplotlib.colors", "plot")
    return colors.LinearSegmentedColormap.from_list("regimes", COLOURS)(np.linspace(0, 1, count))


def _labels(names: Sequence[str]) -> list[str]:
    return [f"Regime {name[:30]}" for name in names]


def _regime_lines(panel: Any, x: np.ndarray, lines: np.ndarray, model: Model, current: int) -> None:
    labels = _labels(model.names or list(map(str, range(model.regimes))))
    for regime, (line, colour) in enumerate(zip(lines, _colours(len(lines)), strict=True)):
        now = regime == current
        panel.plot(
            x, line, color=colour, lw=2.6 if now else 1.2, label=labels[regime] + " (now)" * now
        )
