"""The result of fitting a whole market."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from rsjax.calibration.market.approximation import EDGES
from rsjax.calibration.market.hierarchy import FIVE_YEARS
from rsjax.calibration.market.search import is_capped, medians
from rsjax.calibration.single_date.fit import Fit
from rsjax.display import Table, html_table
from rsjax.errors import InputError
from rsjax.model.portfolio import issuer_names
from rsjax.plots.markets import plot_market
from rsjax.text.words import listing

DISTRESSED_BP = 1000.0
"""The spread from which the market calls a bond distressed."""

STEP_NAMES = (*(f"{start:g}-{end:g}Y" for start, end in pairwise(EDGES[:-1])), f"{EDGES[-2]:g}Y+")


class Details(NamedTuple):
    """What a market's fit has beyond an `Outcome`.

    Attributes:
        reason: For each quote, the number of the reason for which it was set aside, or 0.
        shapes: That of each group, and last that of all the issuers, as logarithms.
        levels, earlier: Each issuer's mean of log(hazard × loss × profile), today and before.
        unsettled: Which issuers' profiles were still moving, or miss a quote of an exact fit.
    """

    issuer: Int[np.ndarray, " q"]
    spreads_bp: Float[np.ndarray, " q"]
    reason: Int[np.ndarray, " q"]
    group: Int[np.ndarray, " issuers"]
    shapes: Float[np.ndarray, "groups+1 steps"]
    levels: Float[np.ndarray, "issuers steps"]
    earlier: Float[np.ndarray, "issuers steps"]
    unsettled: Bool[np.ndarray, " issuers"]


class MarketFit(Fit):
    """The `Fit` of `calibrate(..., free=("profile",))`: one fit, whose `model` is a `Portfolio`.

    `rmse_bp`, `converged` and `regime` are single values. `values` is the shape that the issuers
    have in common: a factor for each step of the profile, with a geometric mean of 1 over five
    years. `misfits` includes the quotes that were `set_aside`, and `rmse_bp` leaves them out.

    Examples:
        >>> import rsjax as rs
        >>> chain = rs.Model([[0.0]], rate=0.03, hazard=0.01, loss=0.6)
        >>> bonds = rs.ZeroBond([2.0, 5.0, 10.0, 5.0, 3.0])
        >>> prices = [0.9305, 0.8270, 0.6703, 0.7788, 0.9500]
        >>> issuer = ["Oak", "Oak", "Oak", "Elm", "Elm"]
        >>> fit = rs.calibrate(chain, bonds, prices, issuer=issuer, free=("profile",))
        >>> fit.model.names, fit.set_aside.tolist()
        (('Oak', 'Elm'), [False, False, False, False, True])
        >>> fit.issuer_table()["spread_bp"].round().tolist()
        [80.0, 200.0]
    """

    _details: Details
    _reasons: tuple[str, ...] = eqx.field(static=True)
    _groups: tuple[str, ...] = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def set_aside(self) -> Any:
        """Which quotes had no say in the fit, as no smooth, positive profile gives them."""
        return self._arranged(self._details.reason > 0)

    @property
    def misfits(self) -> Any:
        return self._arranged(self.table()["misfit"])

    def table(self) -> Table:
        """Return a row for each quote. It adds `issuer`, `spread_bp` and why it was `set_aside`.

        The spread is over the value that the claim would have with no risk of default.
        """
        details = self._details
        columns = super().table()
        return {
            "issuer": np.array(issuer_names(self.model))[details.issuer],  # type: ignore[arg-type]
            **columns,
            "misfit": columns["misfit"] | (details.reason > 0),
            "spread_bp": details.spreads_bp,
            "set_aside": np.array(self._reasons)[details.reason],
        }

    def issuer_table(self) -> Table:
        """Return a row for each issuer, with the median spread and the RMSE of its quotes.

        `change_percent` is that of its hazard over five years, since the previous fit.
        """
        details = self._details
        names = issuer_names(self.model)  # type: ignore[arg-type]
        return {
            "issuer": np.array(names),
            "group": np.array(self._groups)[details.group],
            **self._totals(details.issuer, len(names)),
            "change_percent": 100 * np.expm1((details.levels - details.earlier) @ FIVE_YEARS),
        }

    def group_table(self) -> Table:
        """Return a row for each group and then one for all, with a factor for each step."""
        details = self._details
        count = len(self._groups)
        own = self._totals(details.group[details.issuer], count)
        whole = self._totals(0 * details.issuer, 1)
        columns = {
            "group": np.array([*self._groups, "All"]),
            "issuers": np.append(np.bincount(details.group), len(details.group)),
            **{name: np.append(own[name], whole[name]) for name in own},
            **dict(zip(STEP_NAMES, np.exp(details.shapes).T, strict=True)),
        }
        first = 0 if self._request.group else count
        return {name: column[first:] for name, column in columns.items()}

    def explain(self, labels: Sequence[str] | None = None) -> list[str]:
        """Return the warnings, calling the quotes by `labels`, taken in order."""
        table = self.table()
        if labels is not None and len(labels) != len(table["issuer"]):
            raise InputError(f"There are {len(labels)} labels for {len(table['issuer'])} quotes.")
        warnings = []
        for reason in self._reasons[1:]:
            rows = np.flatnonzero(table["set_aside"] == reason).tolist()
            names = (f"quote {row}" if labels is None else labels[row] for row in rows)
            issuers = (table["issuer"][row] for row in rows)
            items = listing(map("{} of {}".format, names, issuers))
            warnings.append(f"Set aside: {items}. The price {reason}")
        return [*self._about_issuers(), *warnings]

    def plot(self, ax: Any = None) -> Any:
        """Draw the quotes' spreads, their errors, and the shapes of the profiles.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        groups = self.group_table()
        shapes = np.stack([groups[name] for name in STEP_NAMES], axis=1)
        title = f"Fit to {len(self._details.group):,} issuers: RMSE {self.rmse_bp:.2f} bp"
        return plot_market(ax, title, self.table(), EDGES, groups["group"], shapes)

    def __getitem__(self, index: Any) -> Fit:
        raise InputError("This is one fit of all issuers. See issuer_table() and model.issuers.")

    def _totals(self, owner: Int[np.ndarray, " q"], count: int) -> Table:
        """Return the counts, the median spread and the RMSE of each owner's quotes."""
        used = self._outcome.used
        squares = self._outcome.comparison.errors_bp[used] ** 2
        counts = np.bincount(owner[used], minlength=count)
        means = np.bincount(owner[used], squares, count) / np.where(counts, counts, np.nan)
        return {
            "quotes": counts,
            "set_aside": np.bincount(owner[self._details.reason > 0], minlength=count),
            "spread_bp": medians(self._details.spreads_bp[used], owner[used], count),
            "rmse_bp": np.sqrt(means),
        }

    def _about_issuers(self) -> Iterator[str]:
        """Give the warnings that are not about single quotes, the gravest first."""
        table = self.issuer_table()
        names = table["issuer"]
        unsettled = listing(names[self._details.unsettled])
        if self.status == "interrupted":
            yield "Interrupted before convergence. These are the profiles that were last priced."
        elif unsettled and self._request.exact == "hazard":
            yield (
                f"No positive hazard reprices all the quotes of {unsettled}. Each keeps its smooth "
                "profile. Check the quotes, or leave some out."
            )
        elif unsettled:
            yield f"Still moving after {self.steps} steps: {unsettled}. Allow more (--steps)."
        yield from self._notes
        if self.is_far:
            yield (
                f"The fit is far from its quotes, with an RMSE of {self.rmse_bp:,.0f} bp. Check "
                "that each issuer's claims are of one currency and one seniority."
            )
        is_new = np.isnan(table["change_percent"])
        is_unquoted = (table["quotes"] == 0) & ~is_capped(self._details.levels)
        if kept := listing(names[is_unquoted & ~is_new]):
            yield f"No usable quote, so the earlier profile stays: {kept}."
        if guessed := listing(names[is_unquoted & is_new]):
            yield (
                f"No usable quote, so the profile is a guess: {guessed}. It is the peers' median, "
                "or a spread of 1 bp for prices that are near the risk-free value."
            )
        if (distressed := np.flatnonzero(table["spread_bp"] > DISTRESSED_BP)).size:
            widest = distressed[np.argsort(-table["spread_bp"][distressed])]
            items = listing(f"{names[i]} at {table['spread_bp'][i]:,.0f} bp" for i in widest)
            yield f"Distressed, or else mistyped, and fitted as quoted: {items}."

    def __str__(self) -> str:
        return "\n".join([repr(self), *self.warnings])

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.issuer_table(), self.warnings)

    def __repr__(self) -> str:
        details = self._details
        if not isinstance(details.reason, np.ndarray):
            return f"MarketFit(issuers={len(details.group)})"
        return (
            f"MarketFit(issuers={len(details.group)}, quotes={self._outcome.used.sum()}, "
            f"set_aside={(details.reason > 0).sum()}, rmse_bp={self.rmse_bp:.4g}, "
            f"status={self.status!r})"
        )
