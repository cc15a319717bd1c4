"""All that an exposure depends on, as one pytree, and what is found from it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from rsjax.checks import Values
from rsjax.counterparty.terms import Counterparty
from rsjax.counterparty.trades import Trades
from rsjax.model.model import AbstractModel, Model, market_of

SIGNS = (1.0, -1.0)
"""The trades' value to us, which the counterparty's default puts at risk, and their value to it."""

Party = Counterparty | Int[Array, ""]
"""A party's own hazard rates, or its number among a portfolio's issuers."""


class Sampling(NamedTuple):
    """How many independent replicates are drawn, and how many paths each has."""

    replicates: int
    paths: int


class NettingSet(eqx.Module):
    """Trades between two parties that are closed out as one amount when either defaults.

    Attributes:
        parties: The counterparty, and then ourselves.
        references: The issuers that the trades refer to, if there are any.
        expiries: The options' distinct maturities, if they are valued with a rate factor.
        probabilities: Those of today's regime.
        spread_shifts: What is added to hazard × loss, for each of the parties and then of the
            references. It is 0, and is there to be differentiated in.
        threshold: What may be owed with no collateral, or None if none is ever posted.
        margin_period: In years, or None if collateral follows the value at once.
        key: The data of the random key, if the set is sampled.
        steps: The number of intervals in the mesh.
        is_optimised: If not, its programs compile in a third of the time, and run more slowly.
    """

    model: AbstractModel
    trades: Trades
    parties: tuple[Party, Party]
    references: Int[Array, " issuers"] | None
    expiries: Float[Array, " expiries"] | None
    probabilities: Float[Array, " n"]
    spread_shifts: Float[Values, " obligors"]
    threshold: Float[Array, ""] | None
    margin_period: Float[Values, ""] | None
    key: UInt32[Array, " words"] | None
    steps: int = eqx.field(static=True)
    sampling: Sampling | None = eqx.field(static=True)
    is_optimised: bool = eqx.field(static=True)

    @property
    def market(self) -> Model:
        return market_of(self.model)

    @property
    def shock(self) -> Float[Array, "n n"] | None:
        return getattr(self.model, "shock", None)


class Variant(NamedTuple):
    """Changes to the calculation, from which its error and the trades' shares follow.

    They are arrays, so that every variant runs in the same compiled program.

    Attributes:
        stride: The factor by which there are fewer times and frequencies.
        doubt: 1 to change the variance of accrued interest by what its normal law may miss.
        allocates: 1 to share the threshold among the trades in proportion to their values.
    """

    stride: Array | int = 1
    doubt: Array | float = 0.0
    allocates: Array | float = 0.0

    def threshold_at(self, threshold: Array, values: Array) -> Array:
        """Return the threshold. If it is allocated, its derivatives follow those of the values.

        Exposure is then homogeneous in the positions, so that Euler's shares add up to it.
        """
        fixed = lax.stop_gradient(values)
        matters = abs(fixed) > 1e-3 * threshold
        change = matters * (values - fixed) / jnp.where(matters, fixed, 1)
        return threshold * (1 + self.allocates * change)


class Exposure(NamedTuple):
    """What a method finds. An axis of length 2 is for the two `SIGNS`.

    Attributes:
        value: That of the trades today, with no counterparty risk.
        adjustments: The CVA and the DVA.
        independent: The same, if exposure and default were independent.
        expected: The expected discounted exposure at each of `times`.
        standard_errors: Those of `adjustments`, which are 0 unless they were sampled.
    """

    value: Float[Array, ""]
    adjustments: Float[Array, " 2"]
    independent: Float[Array, " 2"]
    times: Float[Array, " times"]
    expected: Float[Array, "2 times"]
    standard_errors: Float[Array, " 2"]
