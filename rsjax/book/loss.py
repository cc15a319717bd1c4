"""The distribution of what a pool or a book loses by a horizon."""

from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np

from rsjax import checks
from rsjax.book.holdings import Holding, at_market, holdings_of, market_prices_of, unit_values
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim
from rsjax.errors import InputError
from rsjax.kernels.compiling import side_by_side
from rsjax.methods.pools.issuers import with_hazard_ratio
from rsjax.methods.pools.method import PoolSolver
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.model.regimes import as_probabilities
from rsjax.risk.exposures import as_claims
from rsjax.risk.measures import Rates
from rsjax.risk.path_dependence import path_dependence
from rsjax.risk.pools.defaults import Defaults
from rsjax.risk.pools.distribution import LossDistribution
from rsjax.risk.pools.losses import default_loss, undiscounted
from rsjax.risk.pools.revaluation import loss_of_value
from rsjax.risk.pools.value_loss import NO_ISSUER, Labels, ValueLoss


@overload
def portfolio_loss(
    pool: Portfolio,
    horizon: float,
    *,
    regime: int | str | Numbers = ...,
    historical: Rates | None = ...,
    method: PoolSolver | None = ...,
    claims: None = ...,
    hazard_ratio: Numbers | None = ...,
) -> LossDistribution: ...


@overload
def portfolio_loss(
    pool: Portfolio,
    horizon: float,
    *,
    regime: int | str | Numbers = ...,
    historical: Rates | None = ...,
    method: PoolSolver | None = ...,
    claims: Claim | Sequence[Claim],
    positions: Numbers | None = ...,
    issuer: Any = ...,
    prices: Any = ...,
    hazard_ratio: Numbers | None = ...,
) -> ValueLoss: ...


def portfolio_loss(
    pool: Portfolio,
    horizon: float,
    *,
    regime: int | str | Numbers = 0,
    historical: Rates | None = None,
    method: PoolSolver | None = None,
    claims: Claim | Sequence[Claim] | None = None,
    positions: Numbers | None = None,
    issuer: Any = None,
    prices: Any = None,
    hazard_ratio: Numbers | None = None,
) -> LossDistribution:
    """Return the distribution of what a pool's issuers lose by a horizon, or a book of claims.

    Without `claims`, the loss is each defaulted issuer's notional times its loss given default. If
    that loss is the same in all regimes, the result is exact for identical issuers, for issuers
    that differ only in `scale`, and for up to 10 of any kind.

    With `claims`, it is the book's loss of value. The regime and the defaults run to the horizon,
    and the book is then valued as of today, in the last regime: a survivor's claims at their price,
    and a defaulted issuer's at what default pays. So it agrees with `jump_to_regime` and
    `jump_to_default` in `book_risk`, and has no carry. Gains are negative losses. The result is
    exact if the book holds up to 10 issuers.

    Otherwise seeded paths of the regime are drawn, and the loss given each path is found on a grid
    by its Fourier transform. `errors` then says how well the tail is known.

    Args:
        pool: One pool, without batch axes. With `claims`, its notionals play no part.
        horizon: In years from today.
        regime: Today's, by number or by name, or a probability for each.
        historical: The generator to use in place of the model's, as in `dynamics`.
        method: For another number of paths, or another seed.
        claims, positions, issuer, prices: The book, as in `book_risk`. Each claim is on one issuer,
            or cannot default.
        hazard_ratio: Historical hazard rates over risk-neutral ones: a number, or one for each
            regime or issuer, or issuers × N. Shocks stay as they are. Like `historical`, it changes
            the outcomes' probabilities, and values stay risk-neutral.

    Returns:
        A distribution with `expected`, `value_at_risk(level)`, `expected_shortfall(level)`,
        `errors(level)` and each issuer's `contributions(level)`. A book's also has `value`,
        `by_regime()` and `attribution(level)`, which divides the shortfall by cause and by group.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6)
        >>> pool = rs.Portfolio(model, notional=[10.0, 20.0, 70.0])
        >>> print(rs.portfolio_loss(pool, 5.0).value_at_risk([0.9, 0.99]))
        [ 6. 42.]

        Bonds also lose value if the market turns, and that is the loss at 95 %.

        >>> book = {"claims": rs.ZeroBond([3.0, 5.0, 10.0]), "positions": 100, "issuer": [0, 1, 2]}
        >>> print(rs.portfolio_loss(pool, 1.0, **book).value_at_risk(0.95).round(2))
        9.18
        >>> print(rs.book_risk(pool, **book, regime=0).total().jump_to_regime.round(2))
        [ 0.   -9.18]
    """
    world, years, method = _checked(pool, horizon, historical, method, hazard_ratio)
    today = as_probabilities(regime, pool)
    if claims is None:
        given = {"positions": positions, "issuer": issuer, "prices": prices}
        if unused := [name for name, value in given.items() if value is not None]:
            raise InputError(f"{unused[0]} is given without claims. Give the book's claims too.")
        return default_loss(world, years, today, method)
    members = as_claims("claims", claims)
    for claim in members:
        _check_claim(pool.model, claim)
    owners = issuer if isinstance(issuer, list | tuple) else [issuer] * len(members)
    if any(owner is None and own.can_default for own, owner in zip(members, owners, strict=False)):
        raise InputError("A claim is given without issuer. Give each one's, by number or by name.")
    holdings = holdings_of(pool, claims, positions, issuer)
    if prices is not None:
        holdings = at_market(pool, holdings, market_prices_of(prices, claims), today)
    return _loss_of(pool, holdings, world, years, today, method)


def holdings_loss(
    pool: Portfolio,
    holdings: Sequence[Holding],
    horizon: float,
    today: Values,
    *,
    historical: Rates | None = None,
    hazard_ratio: Numbers | None = None,
    method: PoolSolver | None = None,
) -> ValueLoss:
    """Return what `portfolio_loss` does, for holdings that are checked and perhaps at market."""
    world, years, method = _checked(pool, horizon, historical, method, hazard_ratio)
    return _loss_of(pool, holdings, world, years, today, method)


def _checked(
    pool: Portfolio, horizon: float, historical: Any, method: Any, hazard_ratio: Numbers | None
) -> tuple[Portfolio, Values, PoolSolver]:
    """Return the pool under the measure that gives the outcomes, the horizon and the method."""
    world, years, method = undiscounted(pool, horizon, historical, method)
    if world.batch_shape or years.ndim:
        raise InputError("portfolio_loss takes one pool and one horizon. Call it for each.")
    return world if hazard_ratio is None else with_hazard_ratio(world, hazard_ratio), years, method


def _check_claim(model: Model, claim: Claim) -> None:
    """Refuse a claim whose value needs more than the last regime and one issuer's default."""
    name = type(claim).__name__
    if isinstance(claim, PoolClaim):
        raise InputError(
            f"The value of a {name} is not a sum over issuers, which this distribution needs. "
            "Leave it out of claims. simulate(pool, times, claim) gives its values along paths."
        )
    if jax.eval_shape(path_dependence, model, claim) is not None:
        raise InputError(
            f"The value of this {name} depends on the regimes that the chain has been through, and "
            "the book is valued in the last one alone. Leave it out of claims."
        )


def _loss_of(
    pool: Portfolio,
    holdings: Sequence[Holding],
    world: Portfolio,
    years: Values,
    today: Values,
    method: PoolSolver,
) -> ValueLoss:
    def values_of(holding: Holding) -> Values:
        units = unit_values(pool, holding, today)
        xp = checks.namespace(units, holding)
        values = xp.stack(units, axis=-1) * xp.asarray(holding.positions)[..., None, None]
        return values.reshape(-1, pool.regimes, 2)

    def issuer_of(holding: Holding) -> Values:
        if holding.issuer is None:
            return np.full(holding.positions.size, NO_ISSUER)
        return holding.issuer.ravel()

    def joined(parts: list[Any]) -> Values:
        return checks.namespace(parts).concatenate(parts)

    values = joined(side_by_side(values_of, holdings))
    issuer = joined(list(map(issuer_of, holdings)))
    if not len(issuer):
        raise InputError("claims is empty. Give at least one.")
    if checks.is_concrete(values) and len(unpriced := np.argwhere(~np.isfinite(values))):
        raise InputError(f"Position {unpriced[0, 0]} has no price. Leave it out, or see price.")
    labels = Labels(pool.size, pool.names, pool.groups)
    return loss_of_value(Defaults(world), years, today, values, issuer, labels, method)
