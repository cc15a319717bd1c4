"""A book's loss of value as users see it: its distribution, and who and what causes its tail."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from rsjax import checks
from rsjax.checks import Values
from rsjax.display import Displayed, Table, as_column
from rsjax.errors import InputError, shown, suggestion
from rsjax.model.portfolio import Groups
from rsjax.plots.losses import plot_value_losses
from rsjax.risk.pools.distribution import USUAL_LEVELS, LossDistribution

NO_ISSUER = -1
"""In place of an issuer's number, for a position that cannot default. It indexes a last entry."""


class Labels(NamedTuple):
    """The number of issuers, and the words for them, the regimes and the issuers' states."""

    issuers: int
    names: tuple[str, ...] | None = None
    groups: Groups = ()
    regimes: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()


class LossAttribution(Displayed):
    """An expected shortfall, divided among its causes and the positions that bear it.

    Each part is a mean loss in the worst outcomes, so the parts add up, and a hedge's is negative.

    Attributes:
        total: The expected shortfall, which at the level 0 is the mean loss.
        causes: Its parts. `regime` is what the change of regime would cost if no issuer's state
            changed. `default` is what defaults cost on top of that.
        issuers, positions: The contribution of each. Positions are in the order of the claims.
        regimes: The probability of each last regime, given that the outcome is among the worst.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6)
        >>> pool = rs.Portfolio(model, notional=[10.0, 20.0, 70.0])
        >>> book = {"claims": rs.ZeroBond([3.0, 5.0, 10.0]), "positions": 100, "issuer": [0, 1, 2]}
        >>> tail = rs.portfolio_loss(pool, 1.0, **book).attribution(0.99)
        >>> print(list(tail.table(by="issuer")))
        ['name', 'regime', 'default', 'contribution']
        >>> print(abs(tail.issuers.sum() - tail.total) < 1e-9)
        True
    """

    total: Float[Values, ""]
    causes: dict[str, Float[Values, ""]]
    issuers: Float[Values, " issuers"]
    positions: Float[Values, " positions"]
    regimes: Float[Values, " n"]
    _parts: dict[str, Float[Values, " positions"]]
    _issuer: Int[Values, " positions"]
    _labels: Labels = eqx.field(static=True)

    def table(self, by: str | Sequence[Any] = "issuer") -> Table:
        """Return the columns `name`, one for each cause, and `contribution`, which is their sum.

        Args:
            by: What a row is: "issuer", "position", a heading of the portfolio's `groups`, or a
                label for each position. Groups are in the order in which they first appear.
        """
        issuer = as_column(self._issuer)
        spare = ["(none)"] * (NO_ISSUER in issuer)
        groups = {heading: [*labels, *spare] for heading, labels in self._labels.groups}
        if isinstance(by, str) and by == "issuer":
            names = np.array([*(self._labels.names or range(self._labels.issuers)), *spare])
            rows = issuer
        elif isinstance(by, str) and by == "position":
            names = rows = np.arange(len(issuer))
        elif isinstance(by, str) and by not in groups:
            choices = ["issuer", "position", *groups]
            raise InputError(
                f"by is {shown(by)}.{suggestion(by, choices)} Give {', '.join(choices)}, or a "
                "label for each position."
            )
        else:
            labels = np.array(groups[by])[issuer] if isinstance(by, str) else np.ravel(by)
            if len(labels) != len(issuer):
                raise InputError(
                    f"by has {len(labels):,} labels. Give one for each of the {len(issuer):,} "
                    "positions."
                )
            numbers = {label: row for row, label in enumerate(dict.fromkeys(labels.tolist()))}
            names, rows = np.array([*numbers]), np.array([numbers[x] for x in labels.tolist()])
        parts = {cause: self._parts[cause] for cause in _causes(self._labels)}
        parts |= {"contribution": self.positions}
        sums = {name: sum_by(rows, as_column(part), len(names)) for name, part in parts.items()}
        return {"name": names} | sums


class ValueLoss(LossDistribution):
    """A book's loss of value by a horizon, in the positions' currency. Gains are negative losses.

    It has the measures, `errors`, `table` and `plot` of a pool's loss, and `attribution`.

    Attributes:
        losses, probabilities: The outcomes in order: exactly, or on a grid for each last regime.
        expected: The mean loss, which is exact even if paths were drawn.
        paths: How many paths were drawn to each last regime, or 0 if none were needed.
        value, values: What the book is worth today, and what each position is.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6)
        >>> pool = rs.Portfolio(model, notional=[10.0, 20.0, 70.0])
        >>> book = {"claims": rs.ZeroBond([3.0, 5.0, 10.0]), "positions": 100, "issuer": [0, 1, 2]}
        >>> loss = rs.portfolio_loss(pool, 1.0, **book)
        >>> print(loss.by_regime()["regime_loss"].round(2))
        [0.   9.18]
    """

    value: Float[Values, ""]
    values: Float[Values, " positions"]
    _by_regime: Float[Values, "positions n"] = eqx.field(repr=False)
    _issuer: Int[Values, " positions"] = eqx.field(repr=False)
    _owner: Int[Values, " positions"] = eqx.field(repr=False)  # Among the issuers that are held.
    _labels: Labels = eqx.field(static=True, repr=False)

    def attribution(self, level: float) -> LossAttribution:
        """Return the expected shortfall at a level, by cause, issuer, group and position.

        At the level 0 it divides the mean loss.
        """
        tail = self._in_tail(level)
        xp = checks.namespace(tail)
        regimes = (self._solution.probabilities * tail).sum(axis=1)
        states = xp.asarray(self._solution.within(tail))[self._owner] / regimes.sum()
        regimes = regimes / regimes.sum()
        parts = dict.fromkeys(_causes(self._labels), 0.0)
        parts["regime"] = (self._by_regime * regimes[None]).sum(axis=1)
        for cause, part in zip(
            self._labels.causes, (states * self._amounts).sum(axis=1).T, strict=True
        ):
            parts[cause] = parts[cause] + part
        # The grid's kernel adds a little to the shortfall, which is spread in proportion to size.
        total = self.expected_shortfall(level)
        stacked = xp.stack(list(parts.values()))
        stacked += abs(stacked) * (total - stacked.sum()) / xp.maximum(abs(stacked).sum(), 1e-30)
        positions = stacked.sum(axis=0)
        return LossAttribution(
            total=total,
            causes=dict(zip(parts, stacked.sum(axis=1), strict=True)),
            issuers=sum_by(self._issuer, positions, self._labels.issuers + 1)[:-1],
            positions=positions,
            regimes=regimes,
            _parts=dict(zip(parts, stacked, strict=True)),
            _issuer=self._issuer,
            _labels=self._labels,
        )

    def contributions(self, level: float) -> Float[Values, " issuers"]:
        """Return each issuer's mean loss in the worst 1 - `level` of outcomes.

        They add up to the expected shortfall, which at the level 0 is the mean loss, less the
        part of any positions that cannot default. `attribution` has those too.
        """
        return self.attribution(level).issuers

    def by_regime(self) -> Table:
        """Return a row for each last regime.

        The columns are `name`, `probability`, `regime_loss`, which is the loss if no issuer's state
        changes, and `expected_loss`, which is the mean loss given that regime.
        """
        probabilities = as_column(self._solution.probabilities)
        chances = probabilities.sum(axis=1)
        with np.errstate(all="ignore"):  # A regime that cannot be reached has no mean.
            means = (probabilities * self._solution.losses).sum(axis=1) / chances
        return {
            "name": np.array(self._labels.regimes),
            "probability": chances,
            "regime_loss": as_column(self._by_regime).sum(axis=0),
            "expected_loss": means,
        }

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution, with each bar in the colour of its likeliest last regime.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        return self._draw(ax, "The book's loss of value", USUAL_LEVELS)

    def __repr__(self) -> str:
        # A pytree's leaves may also be traced, or have a batch's axes.
        if not checks.is_concrete(self) or np.shape(self.value):
            return super().__repr__()
        rows = zip(
            USUAL_LEVELS,
            self.value_at_risk(USUAL_LEVELS),
            self.expected_shortfall(USUAL_LEVELS),
            self.errors(USUAL_LEVELS).expected_shortfall,
            strict=True,
        )
        lines = [
            f"A book worth {_amount(self.value)} has an expected loss of {_amount(self.expected)}.",
            f"{'Level':>7}{'Value at risk':>18}{'Expected shortfall':>22}{'Its error':>16}",
            *(
                f"{level:>7.1%}{_amount(quantile):>18}{_amount(mean):>22}{_amount(error, 2):>16}"
                for level, quantile, mean, error in rows
            ),
        ]
        return "\n".join(lines)

    def _draw(self, target: Any, title: str, levels: Sequence[float]) -> Any:
        rows = map(as_column, (self._solution.losses, self._solution.probabilities))
        regimes = list(zip(self._labels.regimes, *rows, strict=True))
        marks = np.asarray(self.value_at_risk(levels))
        return plot_value_losses(target, title, regimes, levels, marks, on_grid=self.paths > 0)


def sum_by(rows: Int[Values, " k"], values: Float[Values, "k ..."], size: int) -> Values:
    """Return the sums of the values that belong to each of `size` rows."""
    if not checks.is_concrete(rows, values):
        return jax.ops.segment_sum(values, rows, size)
    sums = np.zeros((size, *values.shape[1:]))
    np.add.at(sums, np.asarray(rows), np.asarray(values))
    return sums


def _causes(labels: Labels) -> list[str]:
    return ["regime", *dict.fromkeys(labels.causes)]


def _amount(value: Any, digits: int = 5) -> str:
    return format(float(value), "z,.0f" if abs(value) >= 10 ** (digits - 1) else f"z,.{digits}g")
