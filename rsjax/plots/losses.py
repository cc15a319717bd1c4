"""The distribution of a pool's loss from defaults, and of a book's loss of value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rsjax.plots.canvas import COLOURS, Target, canvas
from rsjax.plots.regimes import regime_colours, regime_key

LOSS_BINS = 80


class Losses(NamedTuple):
    """The amounts that a pool can lose, in order, and the probability of each.

    Attributes:
        at_default: What single defaults can cost.
        on_grid: Whether each amount is a point of a grid, and stands for the cell around it.
    """

    losses: np.ndarray
    probabilities: np.ndarray
    at_default: np.ndarray
    on_grid: bool


def plot_losses(
    target: Target, title: str, loss: Losses, levels: Sequence[float], values_at_risk: np.ndarray
) -> Any:
    """Draw a pool's loss, and the chance of passing each amount, with some levels marked."""
    losses = loss.losses
    probabilities = loss.probabilities
    beyond = np.append(np.cumsum(probabilities[:0:-1])[::-1], 0)
    count = min(max((beyond > _least_drawn(levels)).sum() + 2, 3), len(losses))
    with canvas(target, title, [["body", "tail"]], (10, 4.2)) as panels:
        body, tail = panels["body"], panels["tail"]
        if count > LOSS_BINS:
            edges, heights = _loss_bars(loss, losses[count - 1])
            body.bar(edges[:-1], heights, np.diff(edges), align="edge", color=COLOURS[0])
        else:
            some = np.flatnonzero(losses[:count] > 0)
            body.vlines(losses[some], 0, probabilities[some], color=COLOURS[0], lw=3)
        none = probabilities[losses == 0].sum()
        body.set(title=f"Probability, beside {100 * none:.3g} % of no loss", ylim=(0, None))
        _draw_tail(tail, losses[:count], beyond[:count], levels, values_at_risk)
        _label(body)
    return body


def plot_value_losses(
    target: Target,
    title: str,
    regimes: Sequence[tuple[str, np.ndarray, np.ndarray]],
    levels: Sequence[float],
    values_at_risk: np.ndarray,
    *,
    on_grid: bool,
) -> Any:
    """Draw a book's loss and its tail, given each last regime's name, losses and probabilities."""
    losses, probabilities = (np.concatenate([row[part] for row in regimes]) for part in (1, 2))
    order = losses.argsort()
    losses, so_far = losses[order], probabilities[order].cumsum()
    least = _least_drawn(levels)
    first, last = np.searchsorted(so_far, [least, so_far[-1] - least])
    low, high = losses[first], losses[last]
    margin = (high - low or max(abs(high), 1)) / LOSS_BINS
    edges = np.linspace(low - margin, high + margin, LOSS_BINS + 1)
    with canvas(target, title, [["body", "tail"]], (12, 4.4)) as panels:
        body, tail = panels["body"], panels["tail"]
        by_regime = np.array([_binned(x, chances, edges, on_grid) for _, x, chances in regimes])
        colours = regime_colours(len(regimes))[by_regime.argmax(axis=0)]
        body.bar(edges[:-1], by_regime.sum(axis=0), np.diff(edges), align="edge", color=colours)
        body.set(title="Probability, by the likeliest last regime", yscale="log")
        body.set_ylim(least / 10, 1)
        regime_key(body, [name for name, _, _ in regimes])
        shown = slice(max(first - 1, 0), last + 1)
        _draw_tail(tail, losses[shown], so_far[-1] - so_far[shown], levels, values_at_risk)
        _label(body)
    return body


def _binned(
    losses: np.ndarray, probabilities: np.ndarray, edges: np.ndarray, on_grid: bool
) -> np.ndarray:
    """Return the probability of a loss between each pair of edges."""
    if not on_grid:
        return np.histogram(losses, edges, weights=probabilities)[0]
    # A point of the grid stands for a cell, which two bars may share.
    ends = losses + (losses[1] - losses[0]) / 2
    return np.diff(np.interp(edges, ends, probabilities.cumsum()))


def _least_drawn(levels: Sequence[float]) -> float:
    return (1 - max(levels)) / 30


def _draw_tail(
    axes: Any, losses: np.ndarray, beyond: np.ndarray, levels: Sequence[float], marks: np.ndarray
) -> None:
    axes.step(losses, beyond, where="post", color=COLOURS[0])
    axes.set(title="Probability of losing more", yscale="log", ylim=(_least_drawn(levels), 1))
    _label(axes)
    for level, amount in zip(levels, marks, strict=True):
        axes.plot(amount, 1 - level, "o", color=COLOURS[2])
        label = f"VaR {100 * level:g} %"
        axes.annotate(label, (amount, 1 - level), xytext=(6, 4), textcoords="offset points")


def _label(axes: Any) -> None:
    axes.set_xlabel("Loss")
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.locator_params("x", nbins=4)
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g} %")
    axes.yaxis.set_minor_formatter("")


def _loss_bars(loss: Losses, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and the probabilities of equal bars for the losses above 0.

    If every loss is a multiple of one amount, each bar holds as many of its multiples as the next.
    """
    losses = loss.losses
    unit = _common_divisor(loss.at_default, largest / LOSS_BINS**2)
    width = unit * np.ceil(largest / unit / LOSS_BINS) if unit else largest / LOSS_BINS
    edges = unit / 2 + width * np.arange(np.ceil((largest - unit / 2) / width) + 1)
    so_far = np.cumsum(np.where(losses > 0, loss.probabilities, 0))
    if loss.on_grid:  # A point of the grid stands for a cell, which two bars may share.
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
