"""Default swaps on a pool of issuers: tranches and baskets."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim, Quoted
from rsjax.claims.schedule import periods_before
from rsjax.claims.swaps import CDS
from rsjax.errors import InputError, shown
from rsjax.model.model import AbstractModel
from rsjax.model.portfolio import Portfolio, past_shares
from rsjax.pytree import with_attributes

FACTOR_TOLERANCE = 0.005
"""A stated factor agrees with the pool if it does to two decimals."""

ROUNDING = 1e-12


class PoolClaim(Claim):
    """Protection on some of a pool's losses, for a premium on what is outstanding.

    Its value is to the buyer. Losses are paid as they occur, with the premium accrued on them.

    Attributes:
        swap: The premium and its dates, with the claims' whole batch.
    """

    swap: eqx.AbstractVar[CDS]

    @property
    def maturity(self) -> Float[Array, "*claims"]:
        return self.swap.maturity

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.swap.batch_shape

    @property
    def spread(self) -> Float[Array, "*claims"]:
        """The premium, as a decimal a year."""
        return self.swap.spread

    @property
    def quoted_as(self) -> Quoted:
        return "spread"

    @property
    def is_quoted_per_outstanding(self) -> bool:
        """Whether `calibrate` takes its prices per unit outstanding, and not of original size."""
        return False

    def _check_kind(self, model: AbstractModel) -> None:
        if not isinstance(model, Portfolio):
            raise InputError(
                f"claim is {shown(self)}, which needs a pool. Give Portfolio(model, size=...)."
            )

    def outstanding(self, pool: Portfolio) -> Float[Values, "*pools_then_claims"]:
        """Return the part of each claim's original size that earlier defaults have left."""
        return np.ones(pool.batch_shape + self.batch_shape)

    def size_on(self, pool: Portfolio) -> Float[Values, "*pools_then_claims"]:
        """Return the factor on the claim's price that accounts for an index's stated factor."""
        return np.ones(pool.batch_shape + self.batch_shape)

    @abc.abstractmethod
    def shares(
        self, lost: Array, recovered: Array, defaults: Array, loss: Array
    ) -> Float[Array, "2 claims states"]:
        """Return the share of each claim that has been paid, and that written down, in some states.

        A state is the shares of the pool that are `lost` and `recovered`, its number of `defaults`,
        and the `loss` given default of each. The share written down includes the share paid.
        """

    @abc.abstractmethod
    def last_kink(self, lost: Values, recovered: Values, each: Values, loss: Values) -> Values:
        """Return the numbers of defaults, each of the share `each`, at which `shares` has kinks."""


class Tranche(PoolClaim):
    """Protection on a pool's losses between two shares of its original notional.

    Its price is to the buyer, per unit of the tranche's original size. Recoveries write the pool
    down from the top, so the tranche from 0 to 1 is the mean of the issuers' swaps. The price is
    the dirty value, or upfront, and `par_spread` gives the premium at which that is 0.

    After defaults the market quotes an upfront per unit that is still outstanding, which is the
    price over `outstanding(pool)`. `calibrate` takes the upfronts from `read_quotes` in that way.

    Args:
        attachment, detachment: Decimals: 0.03 and 0.06 for the tranche from 3 % to 6 %.
        times, spread, accruals, start: The premium and its dates, as in `CDS`.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.1, 0.1], [0.5, -0.5]], rate=0.03, hazard=[0.005, 0.04], loss=0.6)
        >>> tranches = rs.Tranche.regular([0, 0.03], [0.03, 0.06], spread=0.01, maturity=5.0)
        >>> spreads = rs.par_spread(rs.Portfolio(model, size=125), tranches)
        >>> print((1e4 * spreads[:, 0]).round())
        [1894.  343.]
    """

    attachment: Float[Array, "*claims"]
    detachment: Float[Array, "*claims"]
    swap: CDS
    _factor: Float[Array, "*claims"] | None
    _is_quoted: bool = eqx.field(static=True)

    def __init__(
        self,
        attachment: Numbers,
        detachment: Numbers,
        times: Numbers,
        spread: Numbers,
        *,
        accruals: Numbers | None = None,
        start: Numbers = 0.0,
    ) -> None:
        low = checks.as_values("attachment", attachment)
        high = checks.as_values("detachment", detachment)
        self.swap = _swap(times, spread, accruals, start, attachment=low, detachment=high)
        low, high = (checks.broadcast(point, self.swap.batch_shape) for point in (low, high))
        high = checks.require("detachment", high, high <= 1, "is above 1. Give 0.03 for 3 %.")
        low = checks.require(
            "attachment", low, (low >= 0) & (low < high), "is not from 0 to below its detachment."
        )
        self.attachment = checks.as_array(low)
        self.detachment = checks.as_array(high)
        self._factor = None
        self._is_quoted = False

    @classmethod
    def regular(
        cls,
        attachment: Numbers,
        detachment: Numbers,
        spread: Numbers,
        maturity: Numbers,
        frequency: int = 4,
    ) -> Self:
        """Return tranches that start today, with premium dates as in `CDS.regular`."""
        return cls(attachment, detachment, periods_before(maturity, frequency)[0], spread)

    @property
    def is_quoted_per_outstanding(self) -> bool:
        return self._is_quoted

    def outstanding(self, pool: Portfolio) -> Float[Values, "*pools_then_claims"]:
        """Return the part of each tranche's original size that earlier defaults have left.

        It is the tranche's factor. Premiums accrue on it, and upfronts are quoted per unit of it.

        Examples:
            >>> import rsjax as rs
            >>> pool = rs.Portfolio(rs.Model([[0.0]]), size=98, lost=1.5, recovered=0.5)
            >>> print(rs.Tranche.regular(0, [0.01, 0.03, 1], 0.05, 5.0).outstanding(pool))
            [0.   0.5  0.98]
        """
        return self.size_on(pool) * self._left_in(pool)

    def size_on(self, pool: Portfolio) -> Float[Values, "*pools_then_claims"]:
        # An index is linear in its issuers. So if the pool records no earlier defaults, the index's
        # stated factor can account for them by scaling the price.
        if self._factor is None:
            return super().size_on(pool)
        xp = checks.namespace(self, pool)
        is_index = xp.asarray(self.detachment) - xp.asarray(self.attachment) == 1
        stated = xp.where(is_index, xp.nan_to_num(self._factor, nan=1.0), 1)
        lost, recovered = self._past_shares(pool)
        defaulted = lost + recovered
        return xp.where(defaulted == 0, xp.broadcast_to(stated, defaulted.shape), 1)

    def check(self, model: Any) -> None:
        known = None if self._factor is None else checks.known_values(self, model)
        if known is None:
            return
        claim, pool = known
        own = claim.outstanding(pool)
        index = 1 - sum(claim._past_shares(pool))
        # Beside a tranche, a table may give either the tranche's factor or the index's.
        wrong = np.minimum(abs(own - claim._factor), abs(index - claim._factor)) > FACTOR_TOLERANCE
        if wrong.any():
            terms = (claim.attachment, claim.detachment, claim._factor, own, index)
            low, high, stated, own, index = (x[wrong][0] for x in np.broadcast_arrays(*terms))
            raise InputError(
                f"The tranche {100 * low:g}-{100 * high:g}% has the factor {stated:g}, but the "
                f"pool has {own:.4g} of it outstanding, and {index:.4g} of the index. Give the "
                "pool its survivors, and what earlier defaults have `lost` and `recovered`: in a "
                "model file, under [pool]."
            )

    def shares(self, lost: Array, recovered: Array, defaults: Array, loss: Array) -> Array:
        paid = self.paid(lost)
        return jnp.stack([paid, paid + self.amortised(recovered)])

    def paid(self, lost: Float[Array, " states"]) -> Float[Array, "claims states"]:
        """Return the share of each tranche that is lost, given the pool's."""
        return self._within(lost, self.attachment)

    def amortised(self, recovered: Float[Array, " states"]) -> Float[Array, "claims states"]:
        """Return the share of each tranche that the pool's recoveries have written down."""
        return self._within(recovered, 1 - self.detachment)

    def last_kink(self, lost: Values, recovered: Values, each: Values, loss: Values) -> Values:
        points = np.append(self.attachment, self.detachment)[:, None]
        with np.errstate(all="ignore"):
            by_losses = (points - lost) / (each * loss)
            by_recoveries = (1 - points - recovered) / (each * (1 - loss))
            return np.append(by_losses, by_recoveries)

    def _past_shares(self, pool: Portfolio) -> list[Float[Values, "*pools_then_claims"]]:
        shape = pool.batch_shape + (1,) * len(self.batch_shape)
        whole = pool.batch_shape + self.batch_shape
        return [checks.broadcast(share.reshape(shape), whole) for share in past_shares(pool)]

    def _left_in(self, pool: Portfolio) -> Float[Values, "*pools_then_claims"]:
        xp = checks.namespace(self, pool)
        lost, recovered = self._past_shares(pool)
        low, high = (xp.broadcast_to(x, lost.shape) for x in (self.attachment, self.detachment))
        left = xp.minimum(high, 1 - recovered) - xp.maximum(low, lost)
        return xp.where(left > ROUNDING * (high - low), left / (high - low), 0)

    def _within(self, shares: Array, start: Array) -> Array:
        """Return the fraction of each tranche that an amount covers, counted from `start`."""
        width = (self.detachment - self.attachment).reshape(-1, 1)
        beyond = shares[None] - start.reshape(-1, 1)
        return jnp.where(beyond < 0, 0, jnp.where(beyond > width, 1, beyond / width))


class NthToDefault(PoolClaim):
    """A swap that pays the loss of the nth of a pool's issuers to default, and then ends.

    Its price is to the buyer, per unit of notional. Defaults are counted from today, and those at
    one shock are in random order. The issuers must have equal notionals.

    Args:
        n: 1 for the first to default.
        times, spread, accruals, start: The premium and its dates, as in `CDS`.

    Examples:
        >>> import rsjax as rs
        >>> basket = rs.Portfolio(rs.Model([[0.0]], rate=0.05, hazard=0.01, loss=0.6), size=10)
        >>> swaps = rs.NthToDefault.regular([1, 2, 3, 4], spread=0.01, maturity=5.0)
        >>> print((1e4 * rs.par_spread(basket, swaps)[:, 0]).round())
        [604.  99.  12.   1.]

    References:
        Hull and White (2004), "Valuation of a CDO and an nth to Default CDS Without Monte Carlo
        Simulation", whose basket this is.
    """

    n: Float[Array, "*claims"]
    swap: CDS

    def __init__(
        self,
        n: Numbers,
        times: Numbers,
        spread: Numbers,
        *,
        accruals: Numbers | None = None,
        start: Numbers = 0.0,
    ) -> None:
        order = checks.as_values("n", n)
        whole = (order >= 1) & (order % 1 == 0)
        order = checks.require("n", order, whole, "is not a whole number. Give 1 for the first.")
        self.swap = _swap(times, spread, accruals, start, n=order)
        self.n = checks.as_array(checks.broadcast(order, self.swap.batch_shape))

    @classmethod
    def regular(cls, n: Numbers, spread: Numbers, maturity: Numbers, frequency: int = 4) -> Self:
        """Return swaps that start today, with premium dates as in `CDS.regular`."""
        return cls(n, periods_before(maturity, frequency)[0], spread)

    def check(self, model: Any) -> None:
        assert isinstance(model, Portfolio)
        if checks.is_concrete(self.n):
            checks.require(
                "n", self.n, np.asarray(self.n) <= model.size, "is above the pool's size."
            )
        if checks.is_concrete(model.notional) and np.ptp(np.asarray(model.notional), -1).any():
            raise InputError(
                "An NthToDefault pays per unit of one notional, and the issuers' differ. Leave "
                "notional out."
            )

    def shares(self, lost: Array, recovered: Array, defaults: Array, loss: Array) -> Array:
        ended = (defaults[None] > self.n.reshape(-1, 1) - 0.5).astype(lost.dtype)
        return jnp.stack([loss * ended, ended])

    def last_kink(self, lost: Values, recovered: Values, each: Values, loss: Values) -> Values:
        return np.ravel(self.n) - 0.5


def as_in_table(tranches: Tranche, factor: np.ndarray | None, *, quoted: bool) -> Tranche:
    """Return the tranches with what a table says beyond their terms.

    Args:
        factor: The part that each row says is outstanding, or NaN. The pool must agree with it.
        quoted: Whether the table gives their upfronts, which are per unit outstanding.
    """
    stated = None if factor is None else checks.as_array(factor)
    return with_attributes(tranches, _factor=stated, _is_quoted=quoted)


def _swap(
    times: Numbers, spread: Numbers, accruals: Numbers | None, start: Numbers, **terms: Values
) -> CDS:
    rate = checks.as_values("spread", spread)
    shapes = {name: values.shape for name, values in terms.items()}
    batch = checks.common_shape(spread=rate.shape, **shapes)
    return CDS(times, checks.broadcast(rate, batch), accruals=accruals, start=start)
