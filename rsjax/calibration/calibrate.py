"""Fitting a model to market prices."""

from collections.abc import Iterable
from typing import Any

import optax

from rsjax.calibration.market.calibrate import fit_market, frees_profiles
from rsjax.calibration.optimize.search import Progress, Search
from rsjax.calibration.parameters.free import Bounds
from rsjax.calibration.quotes.arrangement import BidAsk, Claims
from rsjax.calibration.single_date.calibrate import fit_quotes
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import Prior
from rsjax.calibration.single_date.problem import USUALLY_FREE, Settings
from rsjax.calibration.single_date.record import SavedFit
from rsjax.checks import Numbers
from rsjax.errors import InputError
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio


def calibrate(
    model: Model | Portfolio,
    claims: Claims,
    prices: Numbers,
    *,
    free: str | Iterable[str] = USUALLY_FREE,
    regime: int | str | Numbers | None = None,
    optimizer: optax.GradientTransformation | None = None,
    bounds: Bounds | None = None,
    weights: Numbers | BidAsk | None = None,
    robust_bp: float | None = None,
    prior: Prior | None = None,
    exact: bool | str = False,
    search: Search = Search(),  # noqa: B008 (it is frozen)
    progress: Progress | None = None,
    shared: str | Iterable[str] = (),
    previous: Fit | SavedFit | None = None,
    issuer: Any = None,
    group: Any = None,
) -> Fit:
    """Find the model that best reprices the quotes, and say how much of it they determine.

    Each error e is the model's quote less the market's, in basis points: of continuously compounded
    yield for bonds, of par spread for default swaps, of volatility for options, and otherwise of
    price. Within the bounds, the fit minimises the weighted least squares

        ½ Σ w ρ(e) + ½ s² |x - x₀|².

    The weights w are scaled to a mean of 1. ρ(e) is e², or with `robust_bp` = δ the pseudo-Huber
    loss 2δ² (√(1 + e²/δ²) - 1). The last term is the `Prior`'s, and is 0 without one.

    The search is Levenberg-Marquardt from many seeded starts, so the same input gives the same
    answer. `jax.grad` differentiates through the fit, by the implicit function theorem.

    Regimes that have names keep the order of risk that they have in `model`, and a warning says so
    if another order would fit better.

    With `issuer` and `free=("profile",)`, the chain stays and each issuer gets a smooth, positive
    hazard profile on standard tenors. One quote sets its level. Its shape is that of all the
    issuers, or of its `group`, until its own quotes show another. Quotes that no such profile
    explains are set aside. The result is a `MarketFit`. That fit cannot be traced.

    Args:
        model: The first start, and the values of whatever is not free. A `Portfolio` is fitted to
            tranches, and its "shock" may be free, or with `issuer` to its issuers' own claims.
        claims: A claim, or a sequence of claims of any kinds.
        prices: What `price` should give for them in the current regime: dirty prices per unit of
            face value, swaps' upfronts or options' premiums. The shape is (*curves, *claims), with
            a sequence of arrays for a sequence of claims. NaN is a missing quote. Leading axes,
            here or in `model`, are independent curves.
        free: The fields to fit, such as "hazard", or single entries, such as "generator[0,1]".
        regime: The current regime, by number or name, or a probability for each. None infers it.
        optimizer: Any optax optimiser, in place of Levenberg-Marquardt.
        bounds: (lower, upper) for fields or entries. None is no limit, and equal bounds fix.
        weights: The weights of the squared errors, arranged like `prices`, or a `BidAsk`.
        robust_bp: The size past which an error counts linearly, so that an outlier pulls less.
        prior: A model towards which to pull the fit.
        exact: With "hazard", go on to the hazard `Profile` that reprices every quote, and `free`
            may be (). With True, go on to a `PiecewiseGenerator` that does.
        search: The number of starts, the most steps and the seed.
        progress: Called now and then with the fraction done and the best RMSE so far.
        shared: Free fields that all the curves have in common. They then share the regime too.
        previous: An earlier fit, or what `load_fit` reads. It gives the start, the likely regime,
            a prior as strong as the quotes' noise calls for, and the defaults of `free` and
            `bounds`. `model` still gives the curve and what is fixed.
        issuer: Shaped like the claims: the issuer of each, by number or name. It is one of a
            `Portfolio`'s, or an entry of a batch of models with one axis. Each issuer is a curve,
            and may have any number of claims. A portfolio's issuers share the regime and every
            field but "hazard", "loss" and "hazard_profile", and the fitted model is a portfolio.
            With "profile" free, `model` may be one chain, and the issuers are those named here.
        group: With "profile" free: a label for each claim, such as its issuer's sector, or a
            heading in a portfolio's `groups`. The issuers of a group share a shape.

    Returns:
        A `Fit`, with the model, its errors and its diagnostics.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> bonds = rs.ZeroBond([1.0, 5.0, 10.0])
        >>> prices = [0.9556, 0.7568, 0.5498]
        >>> fit = rs.calibrate(model, bonds, prices, regime=0)
        >>> fit.converged, round(fit.rmse_bp, 1)
        (True, 5.7)
        >>> [round(float(rate), 2) for rate in fit.model.generator[0]]
        [-0.57, 0.57]

    References:
        J. E. Dennis, D. M. Gay and R. E. Welsch (1981), "An Adaptive Nonlinear Least-Squares
        Algorithm", ACM Transactions on Mathematical Software 7, for the secant correction.
    """
    settings = Settings(
        free=free,
        regime=regime,
        optimizer=optimizer,
        bounds=bounds,
        weights=weights,
        robust_bp=robust_bp,
        prior=prior,
        exact=exact,
        search=search,
        progress=progress,
        shared=shared,
        previous=previous,
        issuer=issuer,
        group=group,
    )
    if frees_profiles(settings):
        return fit_market(model, claims, prices, settings)
    if group is not None:
        raise InputError('group is for free=("profile",), where it lends a shape. Leave it out.')
    return fit_quotes(model, claims, prices, settings)
