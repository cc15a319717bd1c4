"""The result of a panel calibration."""

import dataclasses
import textwrap
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from rsjax.calibration.diagnostics import check_level
from rsjax.calibration.panel.premia import BondPremia, benchmark_of
from rsjax.checks import Numbers
from rsjax.claims.base import Claim
from rsjax.display import WIDTH, Table, html_table, spread_out, text_table
from rsjax.model.model import Model
from rsjax.model.rate_matrix import off_diagonal
from rsjax.model.regimes import regime_names
from rsjax.plots.histories import plot_history
from rsjax.risk.dynamics import dynamics
from rsjax.risk.forecast import LEVELS, Forecast, forecast


@dataclasses.dataclass(frozen=True, eq=False)
class PanelFit:
    """What `calibrate_panel` returns: one model for a whole history, and each date's regime.

    The regime probabilities are the Hamilton filter's and its smoother's, with shape (dates,
    regimes). Whatever has a value for each quote is arranged as the prices were, and rates are
    decimals a year. With k parameters, m quotes used and the likelihood L,

        bic = k log m - 2 log L.

    With H the Hessian of -log L, and Ω the Newey-West long-run covariance of the dates' scores,
    each variance is the larger of those in H⁻¹ and in the sandwich H⁻¹ Ω H⁻¹.

    Attributes:
        model: The risk-neutral model, on the last date's curve.
        historical: The generator under which the regimes were seen to switch.
        filtered: Each regime's probability, given the quotes until each date.
        smoothed: The same, given all the quotes.
        regimes: Each date's likeliest regime.
        prices: The model's prices in that regime, arranged as the market's were.
        quotes: The market's yields, par spreads or volatilities, as decimals.
        errors_bp: The model's less those, or NaN for a missing quote.
        rmse_bp: The root mean square of the errors of the quotes that were used.
        noise_bp: The estimated standard deviation of a quote around its regime's.
        log_likelihood: Of the quotes, in basis points.
        bic: The Bayesian information criterion. The number of regimes with the lowest is best.
        status: "converged", "unfinished" or "interrupted".
        parameters: The names of the free parameters, the historical rates and the noise.
        values: Their estimates.
        standard_errors: Infinite for a parameter that is not determined.
        warnings: What a reader of this fit should know, in plain words.
        times: The dates, in years, as they were given.
        outliers: Which quotes are far from those of like dates, whether or not they were left out.
        ladder: A ladder's `low`, `high`, `up`, `down`, `historical_up` and `historical_down`, or
            None if the regimes were free. Their standard errors are among the parameters'.
        doubts: Those of the warnings that say where the fit makes no economic sense.
        premia: The premium D of zero bonds with the quotes' `maturities`: its `values` and
            `standard_errors` in each regime, and its `mean` over the dates.

    Examples:
        Four years of monthly prices, with a switch each year and 5 bp of noise in each yield:

        >>> import rsjax as rs
        >>> import numpy as np
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> regimes = np.repeat([0, 1, 0, 1], 12)
        >>> noise = 5e-4 * np.random.default_rng(0).normal(size=(48, 3))
        >>> prices = rs.price(model, bonds).T[regimes] * np.exp(-noise * [1, 5, 10])
        >>> guess = model.replace(hazard=[0.02, 0.05])
        >>> panel = rs.calibrate_panel(guess, bonds, prices, np.arange(48) / 12, free="hazard")
        >>> panel.smoothed.shape, round(panel.noise_bp)
        ((48, 2), 5)
        >>> panel.parameters
        ('hazard[0]', 'hazard[1]', 'historical[0,1]', 'historical[1,0]', 'noise_bp')
        >>> panel.intervals(0.95)[1].round(3).tolist()
        [0.08, 0.081]

    References:
        W. K. Newey and K. D. West (1987), "A Simple, Positive Semi-Definite, Heteroskedasticity
        and Autocorrelation Consistent Covariance Matrix", Econometrica 55.
    """

    model: Model
    historical: Float[np.ndarray, "n n"]
    filtered: Float[np.ndarray, "dates n"]
    smoothed: Float[np.ndarray, "dates n"]
    regimes: Int[np.ndarray, " dates"]
    prices: Any
    quotes: Any
    errors_bp: Any
    rmse_bp: float
    noise_bp: float
    log_likelihood: float
    bic: float
    status: str
    parameters: tuple[str, ...]
    values: Float[np.ndarray, " p"]
    standard_errors: Float[np.ndarray, " p"]
    warnings: list[str]
    times: Float[np.ndarray, " dates"]
    outliers: Any
    _units: Float[np.ndarray, " p"]
    _limits: Float[np.ndarray, "2 p"]
    ladder: dict[str, float] | None
    doubts: list[str]
    premia: BondPremia
    _of_swaps: bool

    @property
    def converged(self) -> bool:
        """Whether the search came to rest at a maximum of the likelihood."""
        return self.status == "converged"

    @property
    def kappa(self) -> Float[np.ndarray, "n n"]:
        """The premia κ: each risk-neutral rate is the historical one times 1 + κ.

        It is infinite for a switch that is priced but was never seen.
        """
        priced = off_diagonal(np.asarray(self.model.generator))
        seen = off_diagonal(self.historical)
        return np.divide(priced, seen, out=np.where(priced > 0, np.inf, 1.0), where=seen > 0) - 1

    @property
    def hazard(self) -> Float[np.ndarray, " dates"]:
        """The hazard rate's path: its mean on each date, by the smoothed probabilities."""
        return self.smoothed @ np.asarray(self.model.hazard)

    def forecast(
        self,
        times: Numbers,
        *,
        regime: int | str | Numbers | None = None,
        maturity: Numbers | None = None,
        spread: str | None = None,
        levels: Numbers = LEVELS,
    ) -> Forecast:
        """Forecast the regime and a spread, `times` years after the last date, as `forecast` does.

        The regime moves by the historical generator. By default it starts from the last date's
        probabilities, and the spread is of the kind quoted, at the maturity nearest to five years.
        The quantiles allow neither for the quotes' noise nor for errors in the parameters.
        """
        quoted = self.premia.maturities[benchmark_of(self.premia)]
        return forecast(
            self.model,
            times,
            historical=self.historical,
            regime=self.filtered[-1] if regime is None else regime,
            maturity=quoted if maturity is None else maturity,
            spread=spread or ("cds" if self._of_swaps else "zero"),
            levels=levels,
        )

    def premium(self, claim: Claim) -> Float[Array, "*claims n"]:
        """Return the paper's D: what a claim earns a year for bearing the risk of a switch."""
        return dynamics(self.model, claim, historical=self.historical).premium

    def intervals(self, level: float = 0.95) -> Float[np.ndarray, "p 2"]:
        """Return confidence intervals, which are symmetric in the logarithm of a large value."""
        reach = NormalDist().inv_cdf((1 + check_level(level)) / 2) * self.standard_errors
        centre = np.arcsinh(self.values / self._units)
        relative = np.minimum(reach / np.hypot(self.values, self._units), 50)
        ends = self._units * np.sinh([centre - relative, centre + relative])
        # Near 0 a relative error is huge, and its exponential would say nothing.
        ends = np.clip(ends, self.values - 2 * reach, self.values + 2 * reach)
        return np.clip(ends, *self._limits).T

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each date."""
        names = regime_names(self.model)
        table = {"time": self.times, "regime": self.regimes}
        table |= spread_out("filtered", self.filtered, names)
        table |= spread_out("smoothed", self.smoothed, names)
        return table | {"hazard": self.hazard}

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean quote through time, with each date's regime or the hazard rate's path.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        market = _mean_by_date(self.quotes)
        lines = ("Mean quote", market, market + _mean_by_date(self.errors_bp) / 1e4)
        title = f"Fit to {len(market):,} dates: RMSE {self.rmse_bp:.2f} bp"
        regimes = (self.smoothed, regime_names(self.model), np.asarray(self.model.hazard))
        return plot_history(ax, title, self.times, *regimes, lines)

    def __str__(self) -> str:
        doubts = "".join(f"{textwrap.fill(doubt, WIDTH)}\n" for doubt in self.doubts)
        body = text_table("Ladder", self._estimates) if self.ladder else self.model
        return f"{self!r}\n{doubts}{body}"

    def _repr_html_(self) -> str:
        others = [line for line in self.warnings if line not in self.doubts]
        return html_table(" ".join([repr(self), *self.doubts]), self._estimates, others)

    @property
    def _estimates(self) -> Table:
        names = np.array(self.parameters)
        return {"name": names, "value": self.values, "standard_error": self.standard_errors}

    def __repr__(self) -> str:
        return (
            f"PanelFit(rmse_bp={self.rmse_bp:.4g}, regimes={self.model.regimes}, "
            f"dates={len(self.regimes)}, status={self.status!r}, warnings={len(self.warnings)})"
        )


def _mean_by_date(groups: Any) -> np.ndarray:
    parts = groups if isinstance(groups, tuple) else (groups,)
    quotes = np.hstack([np.reshape(part, (len(part), -1)) for part in parts])
    return np.ma.masked_invalid(quotes).mean(axis=1).filled(np.nan)
