"""The distribution of a pool's loss."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rsjax.plots.canvas import COLOURS, Target, canvas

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
    least = (1 - max(levels)) / 30
    count = min(max((beyond > least).sum() + 2, 3), len(losses))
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
        tail.step(losses[:count], beyond[:count], where="post", color=COLOURS[0])
        tail.set(title="Probability of losing more", yscale="log", ylim=(least, 1))
        tail.yaxis.set_minor_formatter("")
        for axes in (body, tail):
            axes.set_xlabel("Loss")
            axes.xaxis.set_major_formatter("{x:,.10g}")
            axes.locator_params("x", nbins=4)
            axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g} %")
        for level, amount in zip(levels, values_at_risk, strict=True):
            tail.plot(amount, 1 - level, "o", color=COLOURS[2])
            label = f"VaR {100 * level:g} %"
            tail.annotate(label, (amount, 1 - level), xytext=(6, 4), textcoords="offset points")
    return body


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
