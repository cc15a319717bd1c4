"""The result of a calibration."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from rsjax import checks
from rsjax.calibration.parameters.free import Entry
from rsjax.calibration.quotes.arrangement import QuoteLayout
from rsjax.calibration.quotes.comparison import BASIS_POINT
from rsjax.calibration.single_date.explanation import findings
from rsjax.calibration.single_date.explanation.remedies import Remedy, remedy_for
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.problem import Problem
from rsjax.calibration.single_date.record import Record, Request
from rsjax.calibration.stacks import on_host, unstack
from rsjax.checks import Values
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim
from rsjax.claims.rows import as_rows
from rsjax.display import Table, as_column, html_table
from rsjax.errors import InputError, shown
from rsjax.model.model import Model, member
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import likeliest
from rsjax.plots.fits import by_measure, plot_fit, plot_tranches


class Fit(eqx.Module):
    """What `calibrate` returns: a fitted model, and how much of it to believe.

    Start with `model`, `regime`, `rmse_bp` and `warnings`. Errors are the model's quote less the
    market's, in basis points of yield, par spread or volatility. Whatever has a value for each
    quote is arranged as the prices were. For a batch of curves every attribute gains the batch's
    axes, and `fit[index]` is one curve's fit. With `issuer`, each issuer is a curve.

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
    _claims: tuple[Claim, ...]
    # With `issuer`: the curve of each quote, and its place among that curve's.
    _places: Int[Values, "2 quotes"] | None
    _portfolio: Portfolio | None
    _layout: QuoteLayout = eqx.field(static=True)
    _entries: tuple[Entry, ...] = eqx.field(static=True)
    _request: Request = eqx.field(static=True)
    _is_mixed: bool = eqx.field(static=True)

    @classmethod
    def _of(cls, problem: Problem, outcome: Outcome, portfolio: Portfolio | None) -> "Fit":
        """Return the result for a problem, given the outcome with its curves on one axis."""
        given, layout, issuer, counts, _ = problem.quotes
        pairs = zip(given.claims, layout.shared, strict=True)
        claims = tuple(claim if shared else unstack(claim, layout.batch) for claim, shared in pairs)
        places = None
        if issuer is not None:
            ranks = issuer.argsort(kind="stable").argsort()
            places = np.stack([issuer, ranks - (counts.cumsum() - counts)[issuer]])
        return cls(
            unstack(outcome, problem.batch),
            claims,
            places,
            portfolio,
            layout,
            problem.free_parameters.entries,
            problem.request,
            problem.probabilities is not None,
        )

    @property
    def model(self) -> Model:
        """The best model found, which is a `Portfolio` if one was given."""
        return self._portfolio or jax.tree.map(checks.as_array, self._outcome.model)  # type: ignore[return-value]

    @property
    def regime(self) -> Any:
        """The current regime's number, or the probabilities if they were given in its place."""
        return self.probabilities if self._is_mixed else _plain(self._common(self._outcome.regime))

    @property
    def probabilities(self) -> Float[Values, "*curves n"]:
        """The probability that each regime is the current one, by the quotes or as it was given."""
        return self._common(self._outcome.probabilities)

    @property
    def moves_bp(self) -> dict[str, Any] | None:
        """With `previous`: the change in each of the model's quotes since then, by its cause.

        The keys are "curve", "parameters", "regime" and "profile", which are changed in that order.
        """
        moves = self._outcome.moves
        return moves and {name: self._arranged(x) for name, x in moves._asdict().items()}

    @property
    def prior_strength_bp(self) -> Any:
        """The strength of the prior, whether given or chosen for `previous`, or 0."""
        return _plain(self._outcome.strength_bp)

    @property
    def prices(self) -> Any:
        """The model's prices in that regime."""
        return self._arranged(self._outcome.comparison.prices)

    @property
    def quotes(self) -> Any:
        """The market's continuously compounded yields, par spreads or volatilities, as decimals."""
        return self._arranged(self._outcome.comparison.levels)

    @property
    def price_per_bp(self) -> Any:
        """The change in each market price that raises its entry of `quotes` by a basis point."""
        return self._arranged(self._outcome.comparison.units * BASIS_POINT)

    @property
    def errors_bp(self) -> Any:
        """The model's yields, spreads or volatilities less the market's, or NaN if missing."""
        return self._arranged(self._outcome.comparison.errors_bp)

    @property
    def rmse_bp(self) -> Any:
        """The root mean square, without weights, of the errors of the quotes that were used."""
        return _plain(self._outcome.rmse_bp)

    @property
    def misfits(self) -> Any:
        """Which quotes the model misses by over half their bid-ask spread, or else 10 bp."""
        return self._arranged(findings.misfits(self._outcome, self._request))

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
        return self._outcome.parameters.values

    @property
    def standard_errors(self) -> Float[Values, "*curves p"]:
        """Each parameter's standard error, which is infinite if it is not determined."""
        return self._outcome.standard_errors

    @property
    def at_bound(self) -> Bool[Values, "*curves p"]:
        """Which parameters ended on a bound."""
        return self._outcome.parameters.at_bound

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
        if not self._batch:
            return self._own_warnings(labels, with_chain=True)
        # What is wrong with a chain that the curves share is said once, and first.
        is_joint = bool(self._request.shared)
        of_chain = self._economic_warnings() if is_joint else []
        return of_chain + [
            f"{self._title_of(index)}: {line}"
            for index in np.ndindex(self._batch)
            for line in self[index]._own_warnings(labels, with_chain=not is_joint)
        ]

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each quote, in the order of the claims.

        The names are those of `rsjax calibrate --json`, and the prices are as they were given. A
        batch of fits adds `curve`, which counts through it.
        """
        outcome = jax.tree.map(as_column, self._outcome)
        found = outcome.comparison
        groups = zip(self._claims, self._layout.shapes, strict=True)
        measures = [claim.quoted_as for claim, shape in groups for _ in range(math.prod(shape))]
        curves = np.arange(math.prod(self._batch)).reshape(*self._batch, 1)
        by_curve = {
            **({"curve": np.broadcast_to(curves, found.prices.shape)} if self._batch else {}),
            "maturity": outcome.market.maturities,
            "measure": found.prices,
            "market": found.levels,
            "model": found.levels + found.errors_bp * BASIS_POINT,
            "error_bp": found.errors_bp,
            "market_price": outcome.market.prices,
            "model_price": found.prices,
            "misfit": findings.misfits(outcome, self._request),
        }
        columns = {name: np.ravel(self._in_rows(column)) for name, column in by_curve.items()}
        return columns | {"measure": np.resize(measures, len(columns["measure"]))}

    def plot(self, ax: Any = None) -> Any:
        """Draw the market against the model, the errors, and each regime's curve.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        if self._batch:
            raise InputError("This is a batch of fits. Plot one, as in fit[0].plot().")
        table = self.table()
        title = f"Fit to {len(table['market']):,} quotes: RMSE {self.rmse_bp:.2f} bp, {self.status}"
        if isinstance(self._claims[0], PoolClaim):
            names = [f"{number}: {years:.3g}Y" for number, years in enumerate(table["maturity"])]
            return plot_tranches(ax, title, names, table["market"], table["model"])
        return plot_fit(ax, title, self.model, likeliest(self.regime), by_measure(table))

    def __getitem__(self, index: Any) -> "Fit":
        if not self._batch:
            raise InputError("This is the fit of one curve, so it cannot be indexed.")
        if self._places is not None:
            return self._of_issuer(index)
        index = np.arange(math.prod(self._batch)).reshape(self._batch)[index]
        place = np.unravel_index(index, self._batch)
        pairs = zip(self._claims, self._layout.shared, strict=True)
        return dataclasses.replace(
            self,
            _outcome=member(self._outcome, place),
            _claims=tuple(claim if shared else member(claim, place) for claim, shared in pairs),
            _layout=dataclasses.replace(self._layout, batch=index.shape),
        )

    def _of_issuer(self, index: Any) -> "Fit":
        """Return the fit of one issuer, by its number or name, with its own quotes alone."""
        names = (self._portfolio and self._portfolio.names) or ()
        if isinstance(index, str) and index in names:
            index = names.index(index)
        if isinstance(index, str) or np.ndim(number := np.arange(self._batch[0])[index]):
            raise InputError(f"The index is {shown(index)}. Give one issuer's number or name.")
        is_own = np.asarray(self._places)[0] == number
        masks = [mask.ravel() for mask in self._layout.split(is_own)]
        pairs = zip(self._claims, masks, strict=True)
        outcome = member(self._outcome, number)
        names = ("market", "comparison", "moves")
        own = {name: member(getattr(outcome, name), slice(is_own.sum())) for name in names}
        return dataclasses.replace(
            self,
            _outcome=outcome._replace(**own),
            _claims=tuple(member(as_rows(claim), mask) for claim, mask in pairs),
            _places=None,
            _portfolio=None,
            _layout=dataclasses.replace(self._layout, shapes=tuple((int(m.sum()),) for m in masks)),
        )

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._outcome.regime.shape

    def _in_rows(self, by_curve: Values) -> Values:
        """Return a value for each quote, in the order in which the quotes were given."""
        if self._places is None:
            return by_curve
        return checks.namespace(by_curve, self._places).asarray(by_curve)[tuple(self._places)]

    def _arranged(self, by_curve: Values) -> Any:
        return self._layout.restore(self._in_rows(by_curve))

    def _common(self, by_curve: Values) -> Values:
        """Return what a portfolio's issuers have in common once, and anything else as it is."""
        return by_curve if self._portfolio is None else by_curve[0]

    def _title_of(self, index: tuple[int, ...]) -> str:
        if self._portfolio and self._portfolio.names:
            return self._portfolio.names[index[0]]
        return f"Curve {', '.join(map(str, index))}"

    def _own_warnings(self, labels: Sequence[str] | None, *, with_chain: bool) -> list[str]:
        """Return the warnings about one curve, with or without those about its economic sense."""
        economic = self._economic_warnings() if with_chain else []
        outcome = on_host(self._outcome)
        return findings.explain(
            outcome, self._claims, self._entries, self._request, labels, economic
        )

    def _economic_warnings(self) -> list[str]:
        """Return what makes no economic sense. Of independent curves, count those that have any."""
        outcome = on_host(self._outcome)
        if not self._batch or self._request.shared:
            return findings.economic_sense(outcome, self._claims, self._entries)
        found = {
            index: findings.economic_sense(member(outcome, index), self._claims, self._entries)
            for index in np.ndindex(self._batch)
        }
        marked = [index for index, lines in found.items() if lines]
        if not marked:
            return []
        return [
            f"{len(marked):,} of the {len(found):,} models make no economic sense. "
            f"{self._title_of(marked[0])}: {' '.join(found[marked[0]])}"
        ]

    def _remedy(self) -> Remedy:
        """Return what to try if one curve's fit is far from its quotes."""
        return remedy_for(on_host(self._outcome), self._claims, self._request)

    def _record(self) -> Record:
        """Return what a model file keeps of one curve's fit."""
        outcome = self._outcome
        return Record(
            self._request,
            float(outcome.strength_bp),
            tuple(outcome.parameters.centre.tolist()) if outcome.strength_bp else (),
            float(outcome.noise_bp),
            int(outcome.rank),
            len(self._entries),
            tuple(outcome.probabilities.tolist()),
        )

    def __str__(self) -> str:
        notes = self._economic_warnings() if checks.is_concrete(self) else []
        return "\n".join([repr(self), *notes, str(self.model)])

    def _repr_html_(self) -> str:
        notes = [] if self._batch else self.warnings
        return html_table(repr(self), self.table(), notes) + self.model._repr_html_()

    def __repr__(self) -> str:
        if self._batch or not checks.is_concrete(self):
            return f"Fit(curves={self._batch}, parameters={len(self._entries)})"
        return (
            f"Fit(rmse_bp={self.rmse_bp:.4g}, regime={np.round(self.regime, 4)}, "
            f"status={self.status!r}, "
            f"rank={self.rank} of {len(self._entries)}, warnings={len(self.warnings)})"
        )


def _plain(value: Values) -> Any:
    """Return one concrete number as Python's own."""
    return value.item() if checks.is_concrete(value) and not value.ndim else value
