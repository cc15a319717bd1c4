"""The result of a panel calibration."""

import dataclasses
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.search import Search
from rsjax.calibration.panel.likelihood import Likelihood
from rsjax.calibration.panel.maximum import Maximum, evaluator
from rsjax.calibration.panel.standard_errors import autocorrelation, coordinate_errors
from rsjax.calibration.parameters.risk_order import explain_order
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.single_date.explanation import findings
from rsjax.calibration.stacks import on_host
from rsjax.claims.base import Claim
from rsjax.display import Table, html_table, spread_out
from rsjax.errors import InputError
from rsjax.model.model import Model
from rsjax.model.rate_matrix import off_diagonal
from rsjax.model.regimes import regime_names
from rsjax.plots.histories import plot_history
from rsjax.risk.dynamics import dynamics

FEWEST_DATES = 3
PERSISTENT = 0.3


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

    def premium(self, claim: Claim) -> Float[Array, "*claims n"]:
        """Return the paper's D: what a claim earns a year for bearing the risk of a switch."""
        return dynamics(self.model, claim, historical=self.historical).premium

    def intervals(self, level: float = 0.95) -> Float[np.ndarray, "p 2"]:
        """Return confidence intervals, which are symmetric in the logarithm of a large value."""
        if not 0 < level < 1:
            raise InputError(f"level is {level!r}. Give a probability, such as 0.95.")
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.standard_errors
        centre = np.arcsinh(self.values / self._units)
        relative = np.minimum(reach / np.hypot(self.values, self._units), 50)
        ends = self._units * np.sinh([centre - relative, centre + relative])
        # Near 0 a relative error is huge, and its exponential would say nothing.
        ends = np.clip(ends, self.values - 2 * reach, self.values + 2 * reach)
        return np.clip(ends, *self._limits).T

    def table(self) -> Table:
        """Return columns for a data frame, with a row for each date."""
        names = regime_names(self.model)
        odds = spread_out("filtered", self.filtered, names)
        odds |= spread_out("smoothed", self.smoothed, names)
        return {"time": self.times, "regime": self.regimes} | odds

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean quote through time, over each date's likeliest regime.

        It returns the main panel's matplotlib axes. Given `ax`, it draws that panel alone, there.
        """
        market = _mean_by_date(self.quotes)
        lines = ("Mean quote", market, market + _mean_by_date(self.errors_bp) / 1e4)
        title = f"Fit to {len(market):,} dates: RMSE {self.rmse_bp:.2f} bp"
        return plot_history(ax, title, self.times, self.smoothed, regime_names(self.model), lines)

    def __str__(self) -> str:
        return f"{self!r}\n{self.model}"

    def _repr_html_(self) -> str:
        estimates = {"value": self.values, "standard_error": self.standard_errors}
        return html_table(
            repr(self), {"name": np.array(self.parameters)} | estimates, self.warnings
        )

    def __repr__(self) -> str:
        return (
            f"PanelFit(rmse_bp={self.rmse_bp:.4g}, regimes={self.model.regimes}, "
            f"dates={len(self.regimes)}, status={self.status!r}, warnings={len(self.warnings)})"
        )


def _mean_by_date(groups: Any) -> np.ndarray:
    parts = groups if isinstance(groups, tuple) else (groups,)
    quotes = np.hstack([np.reshape(part, (len(part), -1)) for part in parts])
    return np.ma.masked_invalid(quotes).mean(axis=1).filled(np.nan)


def summarise(
    found: Maximum, search: Search, times: np.ndarray, outliers: np.ndarray, notes: Sequence[str]
) -> PanelFit:
    """Describe the best point. `notes` are the warnings about the outliers."""
    likelihood, best, status, steps, unordered = found
    model, historical, values, units, limits, box = on_host(_read(likelihood, best.point))
    observations = best.details
    weights = np.asarray(likelihood.weights)
    regimes = observations.smoothed.argmax(axis=1)
    used = weights > 0
    prices, levels, _, errors = (
        part[np.arange(len(regimes)), regimes] for part in observations.comparison
    )
    levels, errors = np.where(np.isnan(likelihood.quotes.prices), np.nan, [levels, errors])

    persistence = autocorrelation(np.where(used, errors, 0))
    standard_errors = coordinate_errors(best, box, evaluator(likelihood, search), persistence)
    # The delta method: a value is unit × sinh(coordinate), whose slope is √(value² + unit²).
    slopes = np.hypot(values, units)
    at_bound = (best.point <= box[0]) | (best.point >= box[1])
    standard_errors *= slopes
    names = (
        *map(str, likelihood.pricing.entries),
        *(str(entry._replace(field="historical")) for entry in likelihood.chain.entries),
        "noise_bp",
    )
    undetermined = np.array(names)[np.isinf(standard_errors)]
    # The objective leaves out each Gaussian density's constant, √(weight / 2π).
    log_likelihood = float(np.log(weights[used] / (2 * np.pi)).sum() / 2 - best.value)
    return PanelFit(
        model=jax.tree.map(checks.as_array, model),
        historical=historical,
        filtered=observations.filtered,
        smoothed=observations.smoothed,
        regimes=regimes,
        prices=likelihood.layout.restore(prices),
        quotes=likelihood.layout.restore(levels),
        errors_bp=likelihood.layout.restore(errors),
        rmse_bp=float(np.sqrt(np.mean(errors[used] ** 2))),
        noise_bp=float(values[-1]),
        log_likelihood=log_likelihood,
        bic=float(len(names) * np.log(used.sum()) - 2 * log_likelihood),
        status=status,
        parameters=names,
        values=values,
        standard_errors=standard_errors,
        warnings=[
            *findings.convergence(status, steps),
            *notes,
            *explain_order(on_host(likelihood.order), model, unordered),
            *_cautions(observations.smoothed, persistence, undetermined),
            *findings.loose(names, values, standard_errors, np.where(at_bound, np.inf, slopes)),
            *findings.bounded(names, values, at_bound),
        ],
        times=times,
        outliers=likelihood.layout.restore(outliers),
        _units=units,
        _limits=limits,
    )


@jax.jit
def _read(likelihood: Likelihood, point: Array) -> tuple[Any, ...]:
    """Return the models at a point, and each parameter's value, unit, limits and box."""
    pricing, historical, log_noise = likelihood.parts(point)
    spaces = (likelihood.pricing, likelihood.chain)
    box = jnp.stack(likelihood.box)
    noise = jnp.exp(log_noise)
    return (
        likelihood.pricing.model_at(pricing),
        likelihood.chain.model_at(historical).generator_at(),
        jnp.hstack([*map(ParameterSpace.values, spaces, (pricing, historical)), noise]),
        jnp.hstack([*(space.unit for space in spaces), 1e-6 * noise]),  # In effect, a logarithm.
        jnp.hstack([*(space.limits for space in spaces), jnp.exp(box[:, -1:])]),
        box,
    )


def _cautions(smoothed: np.ndarray, persistence: float, undetermined: np.ndarray) -> Iterator[str]:
    for regime in np.flatnonzero(smoothed.sum(axis=0) < FEWEST_DATES):
        yield (
            f"Regime {regime} holds on about {smoothed[:, regime].sum():.0f} dates only, so little "
            "is known of it. Try fewer regimes."
        )
    if smoothed.max(axis=1).mean() < 0.8:
        yield "The quotes do not tell the regimes apart on many dates. Try fewer regimes."
    if undetermined.size:
        yield f"Not determined by this history: {findings.listing(undetermined)}."
    if persistence > PERSISTENT:
        yield (
            f"Errors persist from date to date (correlation {persistence:.2f}), where the model "
            "takes them as independent. Standard errors allow for that, but the regime "
            "probabilities are too sharp and the BIC favours too many regimes."
        )
