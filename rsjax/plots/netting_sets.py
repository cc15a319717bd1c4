"""Several netting sets' exposures, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np

from rsjax.plots.canvas import Target, canvas
from rsjax.plots.exposures import plot_exposure

MOST_PANELS = 4


def plot_netting_sets(
    figure: Target, level: float, panels: Mapping[str, Sequence[np.ndarray]]
) -> None:
    """Draw a panel for each title, from the arrays that `plot_exposure` takes."""
    numbers = [str(number) for number in range(len(panels))]
    rows = [numbers[:2], numbers[2:]] if len(numbers) == MOST_PANELS else [numbers]
    size = (max(9, 5 * len(rows[0])), 1.2 + 3.2 * len(rows))
    with canvas(figure, "Exposure in the netting sets of the largest CVA", rows, size) as axes:
        for number, (title, arrays) in zip(numbers, panels.items(), strict=True):
            panel = plot_exposure(axes[number], title, level, *arrays)
            panel.set_title(title)
            panel.get_legend().remove()
        figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
