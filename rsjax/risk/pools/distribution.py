"""A distribution of losses, the measures of its tail, and their errors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.display import Displayed, Table, as_column
from rsjax.errors import InputError
from rsjax.methods.pools.paths import STANDARD_ERRORS, standard_error
from rsjax.methods.pools.transform import KERNEL_WIDTH, MARGIN
from rsjax.plots.losses import Losses, plot_losses

ROUNDING = 1e-12
USUAL_LEVELS = (0.95, 0.99, 0.999)


class Solution(NamedTuple):
    """A distribution as it is solved, with its outcomes in rows and in no order.

    If paths were drawn, each row is an evenly spaced grid.

    Attributes:
        replicates: Independent estimates of the probabilities, or the exact ones once.
        within: Takes a weight for each outcome to what the contributions are made of.
    """

    losses: Float[Values, "rows points"]
    replicates: Float[Values, "replicates rows points"]
    expected: Float[Values, ""]
    within: Callable[[Values], Values]

    @property
    def probabilities(self) -> Float[Values, "rows points"]:
        """The mean of the replicates, with no negative rounding."""
        return self.replicates.mean(axis=0).clip(0)


class TailErrors(NamedTuple):
    """By how much the two measures of the tail may be off, in the units of the loss.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6)
        >>> pool = rs.Portfolio(model, notional=[10.0, 20.0, 70.0])
        >>> errors = rs.portfolio_loss(pool, 5.0).errors(0.99)  # Three issuers are solved exactly.
        >>> print(errors.value_at_risk, errors.expected_shortfall)
        0.0 0.0
    """

    value_at_risk: Float[Values, "*levels"]
    expected_shortfall: Float[Values, "*levels"]


class LossDistribution(Displayed):
    """A pool's undiscounted loss by a horizon, in units of notional, as `portfolio_loss` gives it.

    Attributes:
        losses: The amounts that can be lost, in order: exactly, or as the points of a grid.
        probabilities: The probability of each. The first is that of no loss at all, on a grid too.
        expected: The mean loss.
        paths: How many paths of the regime were drawn, or 0 if none were needed.
        names: The issuers', if they have any.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6)
        >>> loss = rs.portfolio_loss(rs.Portfolio(model, notional=[10.0, 20.0, 70.0]), 5.0)
        >>> print(loss.losses.round())  # 0.6 of the notional of each set of issuers
        [ 0.  6. 12. 18. 42. 48. 54. 60.]
        >>> print(abs(loss.contributions(0.999).sum() - loss.expected_shortfall(0.999)) < 1e-9)
        True
    """

    losses: Float[Values, " outcomes"]
    probabilities: Float[Values, " outcomes"]
    expected: Float[Values, ""]
    paths: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, repr=False)
    _solution: Solution = eqx.field(repr=False)
    _amounts: Float[Values, "..."] = eqx.field(repr=False)

    @classmethod
    def _of(cls, found: Solution, **fields: Any) -> Self:
        """Return the distribution of a solution, in NumPy if that is concrete."""
        if checks.is_concrete(found):
            arrays = jax.tree.map(np.asarray, found._replace(within=None))  # type: ignore[arg-type]
            found = arrays._replace(within=found.within)
        losses, probabilities = _in_order(found.losses, found.probabilities)
        return cls(losses, probabilities, found.expected[()], _solution=found, **fields)

    def value_at_risk(self, level: Numbers) -> Float[Values, "*levels"]:
        """Return the quantile of the loss at this level, such as 0.999."""
        confidence = _as_level(level)
        quantile = _tail(self.losses, self.probabilities, confidence)[0]
        if not self.paths or checks.is_concrete(quantile):
            return quantile
        # A point of a grid has no useful derivative. The mean of the quantiles in a narrow band has
        # one, since (1 - level) × shortfall is their integral from the level up to 1.
        width = checks.namespace(quantile).minimum(confidence, 1 - confidence) / 20
        low, high = (
            (1 - end) * _tail(self.losses, self.probabilities, end)[1]
            for end in (confidence - width, confidence + width)
        )
        band = (low - high) / (2 * width + ROUNDING)
        return jax.lax.stop_gradient(quantile) + (band - jax.lax.stop_gradient(band))

    def expected_shortfall(self, level: Numbers) -> Float[Values, "*levels"]:
        """Return the mean of the worst 1 - `level` of outcomes.

        An atom at the value at risk counts in part, so that the probability is exactly 1 - `level`.
        """
        return _tail(self.losses, self.probabilities, _as_level(level))[1]

    def contributions(self, level: float) -> Float[Values, " issuers"]:
        """Return each issuer's mean loss in the worst 1 - `level` of outcomes.

        They add up to the expected shortfall, which at the level 0 is the mean loss.
        """
        xp = checks.namespace(self.losses, level)
        parts = xp.maximum(xp.asarray(self._solution.within(self._in_tail(level))), 0)
        return parts * self.expected_shortfall(level) / xp.maximum(parts.sum(), 1e-30)

    def table(self) -> Table:
        """Return the columns `loss` and `probability`, for a data frame."""
        return {"loss": as_column(self.losses), "probability": as_column(self.probabilities)}

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution and its tail.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        return self._draw(ax, "The pool's loss", USUAL_LEVELS)

    def errors(self, level: Numbers) -> TailErrors:
        """Return bounds on the errors of the two measures, which hold 99 times in 100 or more.

        They are 4.5 standard errors of 8 replicates, plus what the grid may add. Both are 0 for a
        pool that is solved exactly.
        """
        xp = checks.namespace(self.losses)
        confidence = _as_level(level)
        grids = self._solution.losses

        def measures(losses: Values, probabilities: Values) -> Values:
            return xp.stack(_tail(*_in_order(losses, probabilities), confidence))

        replicates = _in_order(grids, self._solution.replicates)[1]
        each = xp.stack([xp.stack(_tail(self.losses, row, confidence)) for row in replicates])
        scatter = STANDARD_ERRORS * standard_error(each)
        if not self.paths:
            return TailErrors(*scatter)
        # If the loss has large atoms, all replicates may agree on a quantile that is one atom away
        # from the true one. So take the quantiles of a confidence band around the tail.
        beyond = _exceedance(replicates)
        margin = STANDARD_ERRORS * standard_error(beyond)
        low, high = (
            _quantile(self.losses, beyond.mean(axis=0) + side * margin, confidence)
            for side in (-1, 1)
        )
        # Doubling the width of the grid's kernel moves each measure by more than the kernel itself
        # did. A kernel of three times its variance does that.
        probabilities = self._solution.probabilities
        kernel = np.exp(-((np.arange(-MARGIN, MARGIN + 1) / KERNEL_WIDTH) ** 2) / 6)
        smoothed = [xp.convolve(row, kernel / kernel.sum(), "same") for row in probabilities]
        own = measures(grids, probabilities)
        by_kernel = abs(measures(grids, xp.stack(smoothed)) - own)
        # Each outcome is also allowed a step of its grid. A quantile may happen not to move with
        # the kernel, so it is allowed two of the kernel's standard deviations more.
        steps = grids[:, 1:2] - grids[:, :1]
        far = (1 + 2 * KERNEL_WIDTH) * steps
        up, down = (measures(grids + side * far, probabilities)[0] - own[0] for side in (1, -1))
        by_step = measures(grids + steps, probabilities)[1] - own[1]
        by_paths = xp.maximum(high - own[0], own[0] - low)
        return TailErrors(
            by_paths + by_kernel[0] + xp.maximum(up, -down), scatter[1] + by_kernel[1] + by_step
        )

    def _in_tail(self, level: float) -> Float[Values, "rows points"]:
        """Return the share of each of the solution's outcomes that is in the worst 1 - `level`."""
        confidence = _as_level(level)
        if confidence.ndim:
            raise InputError(f"level has shape {confidence.shape}. Give one, such as 0.999.")
        xp = checks.namespace(self.losses, confidence)
        losses = self._solution.losses
        probabilities = self._solution.probabilities
        quantile = _tail(self.losses, self.probabilities, confidence)[0]
        at_quantile = abs(losses - quantile) <= ROUNDING * abs(losses).max()
        beyond = (losses > quantile) & ~at_quantile
        wanted = 1 - confidence - (probabilities * beyond).sum()
        share = wanted / xp.maximum((probabilities * at_quantile).sum(), 1e-30)
        return beyond + at_quantile * xp.clip(share, 0, 1)

    def _draw(self, target: Any, title: str, levels: Sequence[float]) -> Any:
        """Draw the distribution with its values at risk marked, and return the main panel."""
        losses, chances, amounts = map(as_column, (self.losses, self.probabilities, self._amounts))
        outcomes = Losses(losses, chances, amounts, on_grid=self.paths > 0)
        return plot_losses(target, title, outcomes, levels, np.asarray(self.value_at_risk(levels)))


def _as_level(level: Numbers) -> Values:
    values = checks.as_values("level", level)
    return checks.require(
        "level", values, (values >= 0) & (values < 1), "is not below 1. Give 0.999 for 99.9 %."
    )


def _in_order(losses: Values, probabilities: Values) -> tuple[Values, Values]:
    """Return rows of outcomes as one list, in increasing order of loss."""
    order = losses.ravel().argsort(stable=True)
    return losses.ravel()[order], probabilities.reshape(*probabilities.shape[:-2], -1)[..., order]


def _exceedance(probabilities: Values) -> Values:
    """Return the probability of exceeding each loss. Summing from the top keeps its digits."""
    xp = checks.namespace(probabilities)
    sums = xp.cumsum(probabilities[..., :0:-1], axis=-1)[..., ::-1]
    return xp.concatenate([sums, 0 * probabilities[..., :1]], axis=-1)


def _quantile(losses: Values, beyond: Values, level: Values) -> Values:
    """Return the least loss that is exceeded with a probability of at most 1 - level."""
    rows = (1 - level).reshape(-1, 1)
    xp = checks.namespace(losses, beyond, level)
    index = (beyond[None] > rows * (1 + ROUNDING)).sum(axis=1)
    return xp.asarray(losses)[index].reshape(level.shape)


def _tail(losses: Values, probabilities: Values, level: Values) -> tuple[Values, Values]:
    """Return the value at risk, and the shortfall VaR + E[(L - VaR)⁺] / (1 - level)."""
    xp = checks.namespace(losses, probabilities, level)
    quantile = _quantile(losses, _exceedance(probabilities), level)
    excess = xp.maximum(losses[None] - quantile.reshape(-1, 1), 0) * probabilities[None]
    shortfall = quantile + excess.sum(axis=1).reshape(level.shape) / (1 - level)
    return quantile[()], shortfall[()]
