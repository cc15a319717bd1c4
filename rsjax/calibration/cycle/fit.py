"""A fitted cycle, and what its history leaves open."""

import dataclasses
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from rsjax.calibration.cycle.likelihood import Counts
from rsjax.calibration.cycle.long_run import LongRun
from rsjax.calibration.diagnostics import check_level
from rsjax.chain import stationary_law
from rsjax.cycle.migration import Migration
from rsjax.display import Table, html_table, spread_out, text_table
from rsjax.model.rate_matrix import off_diagonal
from rsjax.plots.cycles import plot_default_history

WIDE_INTERVAL = 4.0
"""An interval whose ends differ by this factor is said to determine little."""

LARGEST_LOG_ERROR = 30.0

UNLIKE_LEVELS = 1.25
"""Counts whose mean default rate differs from the matrix's by this factor are warned of."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CycleFit:
    """The result of `calibrate_cycle`. Rates are a year.

    Attributes:
        model: The fitted `Migration`.
        log_likelihood: Of the counts, with the binomial coefficients.
        filtered: Each regime's probability at each period's end, given the counts so far. The last
            row is the `regime` to start from.
        smoothed: The same, given all the counts.
        occupation: The expected share of each period that was spent in each regime.
        hazards: The hazard rates of the counts' ratings in each regime.
        converged: Whether the search ended at a maximum.
        period: Its length in years.
        ratings: The names of the counts' ratings. The model may have more.

    Examples:
        With one regime, the hazard rate gives the pooled default rate, which here is 2 %.

        >>> import rsjax as rs
        >>> fit = rs.calibrate_cycle([500, 500, 500], [8, 13, 9], regimes=1)
        >>> print(fit.model.default_probability(1.0).round(4))
        [[0.02]]
    """

    model: Migration
    log_likelihood: float
    filtered: Float[np.ndarray, "periods k"]
    smoothed: Float[np.ndarray, "periods k"]
    occupation: Float[np.ndarray, "periods k"]
    hazards: Float[np.ndarray, "k r"]
    converged: bool
    period: float
    ratings: tuple[str, ...] | None
    _counts: Counts
    _covariance: Float[np.ndarray, "p p"]
    _long_run: LongRun | None

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the switching rates, and then of the hazard rates."""
        names = self._regime_names
        switches = [f"economy[{i},{j}]" for i in names for j in names if i != j]
        return (*switches, *(f"hazard[{k},{r}]" for k in names for r in self._rating_names))

    @property
    def values(self) -> Float[np.ndarray, " p"]:
        """The parameters' values."""
        switches = self._economy[~np.eye(self.model.regimes, dtype=bool)]
        return np.append(switches, self.hazards)

    @property
    def standard_errors(self) -> Float[np.ndarray, " p"]:
        """From the observed information. That of a rate which is not determined is infinite."""
        return self.values * self._log_errors(np.eye(len(self.values)))

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. The number of regimes with the least is preferred."""
        cells = np.count_nonzero(self._counts.obligors)
        return float(len(self.values) * np.log(cells) - 2 * self.log_likelihood)

    @property
    def durations(self) -> Float[np.ndarray, " k"]:
        """How many years each regime lasts on average."""
        with np.errstate(divide="ignore"):
            return 1 / off_diagonal(self._economy).sum(axis=1)

    @property
    def warnings(self) -> list[str]:
        """What the history leaves open, in plain words."""
        return [*self._doubts(), *self._unlike_levels()]

    def intervals(self, level: float = 0.95) -> Float[np.ndarray, "p 2"]:
        """Return the parameters' confidence intervals, which are symmetric in their logarithms."""
        return _intervals(self.values, self._log_errors(np.eye(len(self.values))), level)

    def duration_intervals(self, level: float = 0.95) -> Float[np.ndarray, "k 2"]:
        """Return the confidence intervals of the `durations`."""
        regimes = self.model.regimes
        leaving = np.arange(regimes).repeat(regimes - 1)
        # The logarithm of an exit rate moves with that of each of its terms by the term's share.
        slopes = np.zeros((regimes, len(self.values)))
        shares = self.values[: len(leaving)] * self.durations[leaving]
        slopes[leaving, np.arange(len(leaving))] = shares
        return _intervals(self.durations, self._log_errors(slopes), level)

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each period."""
        obligors, defaults = self._counts
        table = {
            "period": np.arange(len(obligors)),
            "obligors": obligors.sum(axis=1).astype(int),
            "defaults": defaults.sum(axis=1).astype(int),
            "fitted_defaults": self._fitted_defaults,
        }
        for name in ("filtered", "smoothed", "occupation"):
            table |= spread_out(name, getattr(self, name), self._regime_names)
        return table

    def plot(self, ax: Any = None, *, start: float = 0.0) -> Any:
        """Draw the default rate through the history, above the time spent in each regime.

        `start` is the year in which the first period begins. It returns the main panel's matplotlib
        axes. Given `ax`, it draws that panel alone, there.
        """
        obligors, defaults = (counts.sum(axis=1) for counts in self._counts)
        obligors = np.where(obligors > 0, obligors, np.nan)
        rates = (defaults / obligors, self._fitted_defaults / obligors)
        edges = start + self.period * np.arange(len(obligors) + 1)
        names = self._regime_names
        return plot_default_history(ax, self.title, edges, rates, self.occupation, names)

    @property
    def title(self) -> str:
        """What was fitted, and how well."""
        regimes = f"{self.model.regimes} regime{'s' * (self.model.regimes > 1)}"
        status = "converged" if self.converged else "not converged"
        likelihood = f"log-likelihood {self.log_likelihood:,.3f}"
        return f"A cycle of {regimes} for {len(self.filtered):,} periods: {likelihood}, {status}"

    def __repr__(self) -> str:
        return "\n".join([text_table(self.title, self._summary), *self.warnings])

    def _repr_html_(self) -> str:
        return html_table(self.title, self._summary, self.warnings)

    @property
    def _summary(self) -> Table:
        errors = {"value": self.values.round(5), "standard error": self.standard_errors.round(5)}
        return {"parameter": np.array(self.parameters), **errors}

    @property
    def _economy(self) -> np.ndarray:
        return np.asarray(self.model.economy, float)

    @property
    def _regime_names(self) -> tuple[str, ...]:
        return self.model.names or ()

    @property
    def _rating_names(self) -> tuple[str, ...]:
        return self.ratings or tuple(map(str, range(self.hazards.shape[1])))

    @property
    def _fitted_defaults(self) -> Float[np.ndarray, " periods"]:
        chances = -np.expm1(-self.period * self.occupation @ self.hazards)
        return (self._counts.obligors * chances).sum(axis=1)

    def _log_errors(self, slopes: Float[np.ndarray, "functions p"]) -> np.ndarray:
        """Return the errors of logarithms that have these slopes in the parameters' logarithms.

        One that rests on parameters at their bounds, or that is very large, is infinite.
        """
        errors = np.sqrt((slopes @ self._covariance * slopes).sum(axis=1))
        return np.where((errors > 0) & (errors < LARGEST_LOG_ERROR), errors, np.inf)

    def _doubts(self) -> Iterator[str]:
        if not self.converged:
            yield "The search did not converge. Fit fewer regimes."
        if self.model.regimes == 1:
            return
        obligors, defaults = self._counts
        pooled = np.clip(defaults.sum(axis=0) / obligors.sum(axis=0), 1e-300, 1 - 1e-16)
        steady = defaults @ np.log(pooled) + (obligors - defaults) @ np.log1p(-pooled)
        gain = self.log_likelihood - self._counts.log_binomials - steady.sum()
        if gain < len(self.values) - len(pooled):  # Akaike's criterion, against one regime.
            yield "One regime explains these counts about as well, so they show no cycle."
        spans = self.duration_intervals()
        if (is_open := spans[:, 1] > WIDE_INTERVAL * spans[:, 0]).any():
            parts = [
                f"{self._regime_names[k]} {self.durations[k]:.2g} years ({_span(*spans[k])})"
                for k in np.flatnonzero(is_open)
            ]
            yield (
                "The history hardly determines how long a regime lasts. The means, with their 95 % "
                f"intervals, are: {', '.join(parts)}. A longer history would narrow them."
            )
        if none := [r for r, n in zip(self._rating_names, pooled, strict=True) if n < 1e-200]:
            remedy = " Give a transition matrix, which sets its level." * (self._long_run is None)
            yield f"No obligor rated {', '.join(none)} defaulted, so its hazard rate is 0.{remedy}"

    def _unlike_levels(self) -> Iterator[str]:
        """Say which ratings default much more or less in the model than in the counts."""
        if self._long_run is None:
            return
        obligors, defaults = (counts.sum(axis=0) for counts in self._counts)
        by_regime = np.asarray(self.model.default_probability(self.period))
        modelled = (by_regime @ np.asarray(stationary_law(self._economy)))[self._long_run.counted]
        expected = modelled * obligors
        ratios = (defaults + 0.5) / (expected + 0.5)
        beyond_chance = abs(defaults - expected) > 3 * np.sqrt(expected)
        unlike = beyond_chance & (np.maximum(ratios, 1 / ratios) > UNLIKE_LEVELS)
        pairs = [
            f"{self._rating_names[r]} {modelled[r]:.2%} against {defaults[r] / obligors[r]:.2%}"
            for r in np.flatnonzero(unlike)
        ]
        if pairs:
            yield (
                "The model's long-run default rates are the transition matrix's, and differ from "
                f"the counts': {'; '.join(pairs)}. The counts set only how they rise and fall."
            )


def _intervals(values: np.ndarray, log_errors: np.ndarray, level: float) -> np.ndarray:
    reach = NormalDist().inv_cdf((1 + check_level(level)) / 2) * log_errors
    with np.errstate(invalid="ignore"):  # A single regime lasts for ever.
        return values[:, None] * np.exp(np.outer(reach, [-1, 1]))


def _span(low: float, high: float) -> str:
    return f"{low:.2g} to {high:.2g}" if high < 1e4 * low else "any length"
