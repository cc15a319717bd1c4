"""What `explain` returns."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from rsjax.display import Displayed, Table, html_table, text_table
from rsjax.plots.changes import plot_changes

PARTS = ("carry", "curve", "regime", "credit", "residual")
"""The causes of a change, in the order in which they are taken."""

FIGURES = ("start_value", "end_value", "cash", "change", *PARTS)
TITLE = "Change in value, by cause"


class Explanation(Displayed):
    """The change in each position's value between two days, in money, and its five parts.

    Attributes:
        start_value, end_value: The dirty values on the two days.
        cash: What was received in between, less what was paid. It earns no interest.
        change: `end_value` + `cash` - `start_value`, which is also the sum of the parts.
        carry: From the passing of time, with the cash, if nothing else had changed.
        curve: From the risk-free curve, the regimes' short rates and the rate factor.
        regime: From the current regime, or from its probabilities.
        credit: From all else in the model: hazard rates, losses, the chain and a pool's defaults.
        residual: From what the market's prices did beyond the model's.

    Examples:
        >>> import rsjax as rs
        >>> monday = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> tuesday = monday.replace(hazard=0.021)
        >>> bond = rs.ZeroBond(5.0)
        >>> day = rs.explain(monday, tuesday, bond, 1_000_000, elapsed=1 / 365, regime=0).total()
        >>> print(day.carry.round(), day.credit.round(), day.change.round())
        93.0 -2427.0 -2334.0
    """

    start_value: Float[np.ndarray, " rows"]
    end_value: Float[np.ndarray, " rows"]
    cash: Float[np.ndarray, " rows"]
    change: Float[np.ndarray, " rows"]
    carry: Float[np.ndarray, " rows"]
    curve: Float[np.ndarray, " rows"]
    regime: Float[np.ndarray, " rows"]
    credit: Float[np.ndarray, " rows"]
    residual: Float[np.ndarray, " rows"]

    def total(self) -> "Explanation":
        """Return the sums over the instruments."""
        return jax.tree.map(np.sum, self)

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each instrument or one for the total.

        `Book.table` puts them in the order of a file, beside their identifiers.
        """
        return {name: np.atleast_1d(getattr(self, name)) for name in FIGURES}

    def plot(self, ax: Any = None) -> Any:
        """Draw the book's parts as steps that lead to its change, and return the matplotlib axes.

        Given `ax`, it draws there.
        """
        total = self.total()
        return plot_changes(ax, TITLE, {name: float(getattr(total, name)) for name in PARTS})

    def __repr__(self) -> str:
        total = self.total()
        names = ("start_value", *PARTS, "change", "cash", "end_value")
        amounts = np.array([getattr(total, name) for name in names])
        return text_table(TITLE, {"figure": np.array(names), "total": amounts})

    def _repr_html_(self) -> str:
        return html_table(TITLE, self.table())
