"""The two fits of a `Portfolio`: as a pool, to tranches, and issuer by issuer, to their own claims.

Either becomes a problem like any other here, and nothing further in asks what kind of model it has.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from rsjax import checks
from rsjax.calibration.parameters.free import split_names
from rsjax.calibration.quotes.arrangement import Claims, groups_of
from rsjax.calibration.single_date.least_squares import Prior
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.problem import Problem, Settings
from rsjax.claims.pools import PoolClaim
from rsjax.errors import InputError, shown
from rsjax.model.coefficients import with_profile
from rsjax.model.fields import EVERY_FIELD
from rsjax.model.model import AbstractModel, Model, market_of, member
from rsjax.model.portfolio import Portfolio, with_shock
from rsjax.pricing.pairing import issuer_numbers, issuers_of
from rsjax.pytree import with_attributes

OWN_FIELDS = ("hazard", "loss", "hazard_profile")
"""What each issuer of a portfolio may have for itself. They have every other field in common."""


class Unpacked(NamedTuple):
    """The arguments of `calibrate`, in the terms of a problem.

    Attributes:
        curve_of: The issuer of each quote, if `issuer` was given.
        portfolio: The one whose issuers the `models` are.
    """

    models: AbstractModel
    settings: Settings
    curve_of: Int[np.ndarray, " quotes"] | None = None
    portfolio: Portfolio | None = None


def unpack(model: Any, claims: Claims, settings: Settings) -> Unpacked:
    """Return the models to be fitted, and which of them each quote belongs to."""
    groups = groups_of(model, claims)
    portfolio = model if isinstance(model, Portfolio) else None
    if settings.issuer is None:
        return Unpacked(model if portfolio is None else _as_pool(portfolio, settings), settings)

    models = issuers_of(model).models
    if len(models.batch_shape) != 1:
        raise InputError(
            f"With issuer, model is one Portfolio or a batch with one axis, and not {shown(model)}."
        )
    by_group = settings.issuer if isinstance(claims, list | tuple) else [settings.issuer]
    if not isinstance(by_group, list | tuple) or len(by_group) != len(groups):
        raise InputError(
            f"There are {len(groups)} groups of claims. Give issuer as a list of so many."
        )
    if not checks.is_concrete(by_group):
        raise InputError(
            "issuer is traced, and a fit sorts its quotes by it. Close over it instead."
        )
    pairs = zip(by_group, groups, strict=True)
    numbers = [issuer_numbers(own, model, len(models.rate), claim).ravel() for own, claim in pairs]
    if portfolio is not None:
        settings = _for_issuers(portfolio, settings)
    return Unpacked(models, settings, np.concatenate(numbers), portfolio)


def issuers_in(model: AbstractModel) -> Model:
    """Return a portfolio's issuers as a batch of models, and any other model as it is."""
    market = market_of(model)
    return market if market is model else issuers_of(model).models


def with_issuers(portfolio: Portfolio, outcome: Outcome, problem: Problem) -> Portfolio:
    """Return the portfolio with what was fitted. An issuer that was not has NaN of its own."""
    models = outcome.model
    frees = problem.free_parameters.frees
    xp = checks.namespace(outcome)
    fitted = member(models, xp.isfinite(outcome.rmse_bp).argmax())
    given = portfolio.model
    market = with_attributes(
        fitted, hazard=given.hazard, loss=given.loss, hazard_profile=given.hazard_profile
    )
    changes: dict[str, Any] = {"model": market}
    if frees("hazard"):
        changes |= {"hazard": models.hazard, "scale": np.ones(1)}
    if frees("loss"):
        changes["loss"] = models.loss
    if frees("hazard_profile") or problem.request.exact == "hazard":
        changes |= {"profile": models.hazard_profile, "model": with_profile(market, None)}
    changes = jax.tree.map(checks.as_array, changes)
    if frees("loss"):
        changes["has_even_loss"] = portfolio.regimes == 1
    # The constructor is passed by, since it refuses NaN.
    return with_attributes(portfolio, **changes)


def refuse_empty_tranches(problem: Problem) -> None:
    """Raise if a quote is per unit outstanding of a tranche that has nothing left."""
    for bucket in problem.quotes.buckets:
        quotes = bucket.quotes
        used = bucket.layout.split((quotes.weights > 0) & (quotes.prices == quotes.prices))
        claims: Any
        for claims, is_shared, counts in zip(
            quotes.claims, bucket.layout.shared, used, strict=True
        ):
            if not (isinstance(claims, PoolClaim) and claims.is_quoted_per_outstanding):
                continue
            for row, curve in enumerate(bucket.curves[: bucket.count]):
                claim: Any = claims if is_shared else member(claims, row)
                gone = counts[row] & (claim.outstanding(member(problem.models, curve)) == 0)
                if checks.is_concrete(gone) and gone.any():
                    points = (claim.attachment, claim.detachment)
                    low, high = (100 * np.asarray(point)[gone][0] for point in points)
                    raise InputError(
                        f"The tranche {low:g}-{high:g}% has a quote, but the pool's earlier "
                        "defaults have left nothing of it. Leave it out, or check the pool's "
                        "`lost` and `recovered`."
                    )


def refuse_shock(portfolio: Portfolio) -> None:
    """Raise if a portfolio that is to be fitted to its issuers' own claims has shocks."""
    if portfolio.shock is not None:
        raise InputError(
            "Claims on single issuers cannot tell a shock from a hazard rate. Fit "
            "portfolio.replace(shock=None), and then fit the shocks to tranches."
        )


def _as_pool(pool: Portfolio, settings: Settings) -> Portfolio:
    """Return the start, with shocks of 0 if they are free and it has none, or refuse the fit."""
    fields = {str(name).partition("[")[0].strip() for name in split_names(settings.free)}
    if settings.repriced_by != "none":
        raise InputError("A pool has no exact fit. Free the generator, the hazard and the shock.")
    if settings.previous is not None:
        raise InputError("A pool's fit cannot have a previous fit. Give that as start and prior.")
    if "loss" in fields:
        raise InputError("A pool's loss cannot be fitted. Fix it, as the market does at 0.6.")
    return with_shock(pool) if "shock" in fields else pool


def _for_issuers(portfolio: Portfolio, settings: Settings) -> Settings:
    """Return the settings with which a portfolio's issuers stay on one chain."""
    refuse_shock(portfolio)
    common = [field for field in EVERY_FIELD if field not in OWN_FIELDS]
    shared = tuple(dict.fromkeys([*common, *split_names(settings.shared)]))
    prior = settings.prior
    if isinstance(prior, Prior):
        prior = Prior(issuers_in(prior.model), prior.strength_bp)
    return dataclasses.replace(settings, shared=shared, prior=prior)
