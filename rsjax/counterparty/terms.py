"""Who the trades are with, and what collateral is posted."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.base import as_regime_values
from rsjax.display import Displayed
from rsjax.errors import InputError, shown
from rsjax.model.curve import PERCENT_FOR_DECIMAL
from rsjax.model.fields import FIELDS
from rsjax.model.profile import Profile

LONGEST_MARGIN_PERIOD = 1.0


class Counterparty(Displayed):
    """A party to a netting set, whose default intensity follows the model's chain.

    Attributes:
        hazard: The default intensity a year: one number, or one for each regime. One that is high
            in the regimes where the trades are worth most is wrong-way risk.
        loss: The share of the exposure that is lost on default: one number, or one for each regime.
        hazard_profile: A `Profile` that multiplies the hazard rates at each time.

    Examples:
        >>> import rsjax as rs
        >>> print(rs.Counterparty(hazard=[0.005, 0.06], loss=0.6))
        Counterparty(hazard=[0.005, 0.06], loss=[0.6])
    """

    hazard: Float[Array, " #n"]
    loss: Float[Array, " #n"]
    hazard_profile: Profile | None

    def __init__(
        self, hazard: Numbers, loss: Numbers, hazard_profile: Profile | None = None
    ) -> None:
        rates = as_regime_values("hazard", hazard)
        losses = as_regime_values("loss", loss)
        if hazard_profile is not None and not isinstance(hazard_profile, Profile):
            raise InputError(
                f"hazard_profile is {shown(hazard_profile)}. Give a Profile(times, values)."
            )
        steps = np.ones(1) if hazard_profile is None else hazard_profile.values
        if max(rates.ndim, losses.ndim, steps.ndim) > 1:
            raise InputError(
                "A Counterparty is one party, and these fields have batch axes. Give one number or "
                "one for each regime, and use jax.vmap for several parties."
            )
        like_percent = rates >= FIELDS["hazard"].like_percent
        checks.suspect("hazard", rates, like_percent, PERCENT_FOR_DECIMAL)
        rates = checks.require("hazard", rates, rates >= 0, "is negative. Give 0 or more.")
        in_range = (losses >= 0) & (losses <= 1)
        losses = checks.require("loss", losses, in_range, "is not from 0 to 1. Give 0.6 for 60 %.")
        self.hazard = checks.as_array(rates)
        self.loss = checks.as_array(losses)
        self.hazard_profile = hazard_profile


class Collateral(Displayed):
    """An agreement under which each side posts cash for what it owes beyond a threshold.

    At a default, the collateral held is what the trades' value called for one margin period
    earlier. Payments on the trades go on during that period.

    Attributes:
        threshold: What may be owed with no collateral, in the positions' currency.
        minimum_transfer: The smallest call that is made. So much may go uncalled, and so it is
            added to the threshold.
        margin_period: The margin period of risk, in years. It cannot be traced. Unless it is 0, the
            exposure is found by sampling.

    Examples:
        >>> import rsjax as rs
        >>> print(rs.Collateral(threshold=250_000, margin_period=0))
        Collateral(threshold=250000, minimum_transfer=0, margin_period=0.0)
    """

    threshold: Float[Array, ""]
    minimum_transfer: Float[Array, ""]
    margin_period: float = eqx.field(static=True)

    def __init__(
        self,
        threshold: Numbers = 0.0,
        minimum_transfer: Numbers = 0.0,
        margin_period: float = 10 / 365,
    ) -> None:
        self.threshold = checks.as_array(_amount("threshold", threshold))
        self.minimum_transfer = checks.as_array(_amount("minimum_transfer", minimum_transfer))
        if not checks.is_concrete(margin_period):
            raise InputError("margin_period cannot be traced. Pass a number from outside jit.")
        years = _amount("margin_period", margin_period)
        complaint = "is a year or more. Give years: 10 / 365 for ten days."
        checks.require("margin_period", years, years < LONGEST_MARGIN_PERIOD, complaint)
        self.margin_period = float(years)


def _amount(field: str, value: Numbers) -> checks.Values:
    amount = checks.as_values(field, value)
    if amount.ndim:
        raise InputError(f"{field} has shape {amount.shape}. Give one number.")
    return checks.require(field, amount, amount >= 0, "is negative. Give 0 or more.")
