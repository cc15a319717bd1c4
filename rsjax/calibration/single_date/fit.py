"""The result of a calibration."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from rsjax import checks
from rsjax.calibration.parameters.free import Entry
from rsjax.calibration.quotes.arrangement import QuoteLayout
from rsjax.calibration.quotes.comparison import BASIS_POINT
from rsjax.calibration.single_date.explanation import findings
from rsjax.calibration.single_date.explanation.remedies import Remedy, remedy_for
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.record import Record, Request
from rsjax.checks import Values
from rsjax.display import Table, as_column, html_table
from rsjax.errors import InputError
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import likeliest
from rsjax.plots.fits import by_measure, plot_fit, plot_tranches


class Fit(eqx.Module):
    """What `calibrate` returns: a fitted model, and how much of it to believe.

    Start with `model`, `regime`, `rmse_bp` and `warnings`. Errors are the model's quote less the
    market's, in basis points of yield, par spread or volatility. Whatever has a value for each
    quote is arranged as the prices were. For a batch of curves every attribute gains the batch's
    axes, and `fit[index]` is one curve's fit.

    Let r be the weighted errors of the m quotes used, J their Jacobian in the search's coordinates,
    and s the prior's strength, or 0. `rank` is J's, and `standard_errors` are carried to the
    parameters by the delta method from the covariance

        σ² (JᵀJ + s² I)⁻¹,    σ² = Σ r² / (m - rank), or (1 bp)² if no quote is spare.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> prices = [0.9556, 0.7568, 0.5498]
        >>> fit = rs.calibrate(model, bonds, prices, regime=0)
        >>> fit
        Fit(rmse_bp=5.718, regime=0, status='converged', rank=2 of 2, warnings=0)
        >>> for name, value, error in zip(fit.parameters, fit.values, fit.standard_errors):
        ...     print(f"{name} = {value:.2f} ± {error:.2f}")
        generator[0,1] = 0.57 ± 0.08
        generator[1,0] = 0.33 ± 0.09
        >>> [round(float(error)) for error in fit.errors_bp]
        [-4, 8, -5]
    """

    _outcome: Outcome
    _layout: QuoteLayout = eqx.field(static=True)
    _entries: tuple[Entry, ...] = eqx.field(static=True)
    _purpose: str = eqx.field(static=True)
    _request: Request = eqx.field(static=True)
    _is_mixed: bool = eqx.field(static=True)

    @property
    def model(self) -> Model:
        """The best model found."""
        return jax.tree.map(checks.as_array, self._outcome.model)

    @property
    def regime(self) -> Any:
        """The current regime's number, or the probabilities if they were given in its place."""
        return self.probabilities if self._is_mixed else _plain(self._outcome.regime)

    @property
    def probabilities(self) -> Float[Values, "*curves n"]:
        """The probability that each regime is the current one, by the quotes or as it was given."""
        return self._outcome.probabilities

    @property
    def moves_bp(self) -> dict[str, Any] | None:
        """With `previous`: the change in each of the model's quotes since then, by its cause.

        The keys are "curve", "parameters", "regime" and "profile", which are changed in that order.
        """
        moves = self._outcome.moves
        return moves and {name: self._layout.restore(x) for name, x in moves._asdict().items()}

    @property
    def prior_strength_bp(self) -> Any:
        """The strength of the prior, whether given or chosen for `previous`, or 0."""
        return _plain(self._outcome.strength_bp)

    @property
    def prices(self) -> Any:
        """The model's prices in that regime."""
        return self._layout.restore(self._outcome.comparison.prices)

    @property
    def quotes(self) -> Any:
        """The market's continuously compounded yields, par spreads or volatilities, as decimals."""
        return self._layout.restore(self._outcome.comparison.levels)

    @property
    def price_per_bp(self) -> Any:
        """The change in each market price that raises its entry of `quotes` by a basis point."""
        return self._layout.restore(self._outcome.comparison.units * BASIS_POINT)

    @property
    def errors_bp(self) -> Any:
        """The model's yields, spreads or volatilities less the market's, or NaN if missing."""
        return self._layout.restore(self._outcome.comparison.errors_bp)

    @property
    def rmse_bp(self) -> Any:
        """The root mean square, without weights, of the errors of the quotes that were used."""
        return _plain(self._outcome.rmse_bp)

    @property
    def misfits(self) -> Any:
        """Which quotes the model misses by over half their bid-ask spread, or else 10 bp."""
        return self._layout.restore(findings.misfits(self._outcome, self._purpose))

    @property
    def is_far(self) -> Any:
        """Whether the errors are large, in themselves and beside the quotes, converged or not."""
        return _plain(findings.is_far(self._outcome))

    @property
    def converged(self) -> Any:
        """Whether the search came to rest at a minimum."""
        return _plain(self._outcome.converged)

    @property
    def status(self) -> Any:
        """One of "converged", "unfinished", "interrupted" and "invalid" (unusable quotes)."""
        return _plain(findings.status(self._outcome))

    @property
    def steps(self) -> Any:
        """The number of optimiser steps taken."""
        return _plain(self._outcome.steps)

    @property
    def rank(self) -> Any:
        """How many independent combinations of the free parameters the quotes determine."""
        return _plain(self._outcome.rank)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, such as "hazard[1]"."""
        return tuple(map(str, self._entries))

    @property
    def values(self) -> Float[Values, "*curves p"]:
        """The fitted value of each parameter."""
        return self._outcome.values

    @property
    def standard_errors(self) -> Float[Values, "*curves p"]:
        """Each parameter's standard error, which is infinite if it is not determined."""
        return self._outcome.standard_errors

    @property
    def at_bound(self) -> Bool[Values, "*curves p"]:
        """Which parameters ended on a bound."""
        return self._outcome.at_bound

    @property
    def regime_rmse_bp(self) -> Float[Values, "*curves n"]:
        """The RMSE of the best fit found with each regime as the current one, or NaN if none."""
        return self._outcome.regime_rmse_bp

    @property
    def warnings(self) -> list[str]:
        """What a reader of this fit should know, in plain words."""
        return self.explain()

    def explain(self, labels: Sequence[str] | None = None) -> list[str]:
        """Return the warnings, calling the quotes of a curve by `labels`, taken in order."""
        if not self._layout.batch:
            return findings.explain(
                jax.device_get(self._outcome), self._entries, self._request, self._purpose, labels
            )
        return [
            f"Curve {', '.join(map(str, index))}: {line}"
            for index in np.ndindex(self._layout.batch)
            for line in self[index].explain(labels)
        ]

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each quote, in the order of the claims.

        The names are those of `rsjax calibrate --json`, and the prices are as they were given. A
        batch of fits adds `curve`, which counts through it.
        """
        outcome = jax.tree.map(as_column, self._outcome)
        claims, prices, *_ = outcome.quotes
        batch = self._layout.batch
        groups = list(zip(claims, self._layout.shapes, strict=True))

        def for_each_quote(of: Callable[[Any], Any]) -> np.ndarray:
            parts = (np.broadcast_to(of(claim), batch + shape) for claim, shape in groups)
            return np.concatenate([part.reshape(*batch, -1) for part in parts], axis=-1)

        found = outcome.comparison
        columns = {
            "maturity": for_each_quote(lambda claim: claim.maturity),
            "measure": for_each_quote(lambda claim: claim.quoted_as),
            "market": found.levels,
            "model": found.levels + found.errors_bp * BASIS_POINT,
            "error_bp": found.errors_bp,
            "market_price": prices,
            "model_price": found.prices,
            "misfit": findings.misfits(outcome, self._purpose),
        }
        curves = {"curve": np.arange(prices.size) // prices.shape[-1]} if batch else {}
        return curves | {name: np.ravel(column) for name, column in columns.items()}

    def plot(self, ax: Any = None) -> Any:
        """Draw the market against the model, the errors, and each regime's curve.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        if self.model.batch_shape:
            raise InputError("This is a batch of fits. Plot one, as in fit[0].plot().")
        table = self.table()
        title = f"Fit to {len(table['market']):,} quotes: RMSE {self.rmse_bp:.2f} bp, {self.status}"
        if isinstance(self.model, Portfolio):
            names = [f"{number}: {years:.3g}Y" for number, years in enumerate(table["maturity"])]
            return plot_tranches(ax, title, names, table["market"], table["model"])
        return plot_fit(ax, title, self.model, likeliest(self.regime), by_measure(table))

    def __getitem__(self, index: Any) -> "Fit":
        if not self._layout.batch:
            raise InputError("This is the fit of one curve, so it cannot be indexed.")
        index = np.arange(np.prod(self._layout.batch)).reshape(self._layout.batch)[index]
        place = np.unravel_index(index, self._layout.batch)
        outcome = jax.tree.map(lambda leaf: leaf[place], self._outcome)
        layout = dataclasses.replace(self._layout, batch=index.shape)
        return dataclasses.replace(self, _outcome=outcome, _layout=layout)

    def _remedy(self) -> Remedy:
        """Return what to try if one curve's fit is far from its quotes."""
        return remedy_for(jax.device_get(self._outcome), self._request)

    def _record(self) -> Record:
        """Return what a model file keeps of one curve's fit."""
        outcome = self._outcome
        return Record(
            self._request,
            float(outcome.strength_bp),
            tuple(outcome.centre.tolist()) if outcome.strength_bp else (),
            float(outcome.noise_bp),
            int(outcome.rank),
            len(self._entries),
            tuple(outcome.probabilities.tolist()),
        )

    def __str__(self) -> str:
        return f"{self!r}\n{self.model}"

    def _repr_html_(self) -> str:
        notes = [] if self._layout.batch else self.warnings
        return html_table(repr(self), self.table(), notes) + self.model._repr_html_()

    def __repr__(self) -> str:
        if self._layout.batch or not checks.is_concrete(self):
            return f"Fit(curves={self._layout.batch}, parameters={len(self._entries)})"
        return (
            f"Fit(rmse_bp={self.rmse_bp:.4g}, regime={np.round(self.regime, 4)}, "
            f"status={self.status!r}, "
            f"rank={self.rank} of {len(self._entries)}, warnings={len(self.warnings)})"
        )


def _plain(value: Values) -> Any:
    """Return one concrete number as Python's own."""
    return value.item() if checks.is_concrete(value) and not value.ndim else value
