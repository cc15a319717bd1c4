"""The order of risk that named regimes keep through a fit.

It is a constraint, which the quadratic penalty method enforces. The first search is without it,
and shows whether another order would fit better. If its best fit is out of order, the search is
repeated with ½ K² max(0, margin - gap)² added to the objective for each pair of regimes, where the
gap is the riskier one's risk less the safer one's. K grows until the best fit is in order.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.calibration.optimize.objective import Expansion, value_and_jacobian
from rsjax.calibration.parameters.free import FreeParameters
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.kernels.linalg import einsum
from rsjax.model.coefficients import array_of
from rsjax.model.model import Model, market_of

PENALTIES = (0.0, 1e1, 1e2, 1e3, 1e4, 1e5)
"""K in each search: the error in a quote that costs as much as a gap that is 1 bp short."""

MARGIN_BP = 0.05
"""The gap that the penalty asks for. A finite K leaves the gap a little short of it."""

LEAST_GAP_BP = 0.005
"""Regimes that are closer than this are tied, and a tie has no order to pass on to the next fit."""

ROUNDING_BP = 1e-4
SPREAD = "hazard × loss"
DISCOUNT = "rate + hazard × loss"


class RiskOrder(eqx.Module):
    """Which of each pair of regimes is the riskier, by each measure that a fit can change.

    Attributes:
        start_bp: The risks in the starting model, which set the order.
        enforced: The pairs that the start does not tie, and the bounds allow to stay in order.
        penalty: K.
    """

    measures: tuple[str, ...] = eqx.field(static=True)
    start_bp: Float[Values, "*curves measures n"]
    enforced: Bool[Values, "*curves pairs"]
    penalty: Float[Values, "*curves"]

    @classmethod
    def of(cls, start: Model, free_parameters: FreeParameters) -> "RiskOrder | None":
        """Return the start's order, or None if its regimes have no names or no risk is free."""
        frees = free_parameters.frees
        changes = {
            DISCOUNT: frees("rate"),
            SPREAD: frees("hazard") or frees("loss"),
            "volatility": frees("volatility"),
        }
        measures = tuple(measure for measure, changed in changes.items() if changed)
        if not measures or market_of(start).names is None or start.regimes == 1:
            return None
        risks = _risks_bp(on_host(start), measures)
        enforced = abs(_differences(risks)) > ROUNDING_BP
        if DISCOUNT in measures:
            # A crisis may have so low a rate that it discounts the least. Its spread ranks it then.
            spreads = _differences(_risks_bp(on_host(start), (SPREAD,) * len(measures)))
            other = np.repeat(np.array(measures) != DISCOUNT, spreads.shape[-1] // len(measures))
            agrees = spreads * _differences(risks) >= 0
            enforced &= agrees | np.broadcast_to(other, agrees.shape)
        return cls(measures, risks, enforced, np.zeros(start.batch_shape))

    def with_ties_broken_by(self, models: Model) -> "RiskOrder":
        """Return the order, with other models' for any measure in which the start is all ties."""
        xp = checks.namespace(self, models)
        tied = xp.ptp(self.start_bp, axis=-1, keepdims=True) <= ROUNDING_BP
        risks = xp.where(tied, self.risks_bp(on_host(models)), self.start_bp)
        untied = (abs(_differences(risks)) > ROUNDING_BP) & (_differences(tied * risks) != 0)
        return dataclasses.replace(self, start_bp=risks, enforced=self.enforced | untied)

    def within(self, space: ParameterSpace) -> "RiskOrder":
        """Return one curve's order without the pairs that the bounds force out of it."""
        # Every risk rises with every parameter, so the corners of the box hold its extremes.
        least, most = (self.risks_bp(space.model_at(corner)) for corner in space.box)
        first, second = np.triu_indices(space.model.regimes, 1)
        rising = (most[:, second] - least[:, first]).ravel()
        falling = (most[:, first] - least[:, second]).ravel()
        widest = jnp.where(_differences(self.start_bp) > 0, rising, falling)
        return dataclasses.replace(self, enforced=self.enforced & (widest > 2 * LEAST_GAP_BP))

    def with_penalty(self, penalty: Values) -> "RiskOrder":
        """Return the order with another K."""
        xp = checks.namespace(penalty)
        penalty = xp.full(self.penalty.shape, penalty, self.penalty.dtype)
        return dataclasses.replace(self, penalty=penalty)

    def risks_bp(self, model: Model) -> Float[Values, "*batch measures n"]:
        """Return each regime's risk by each measure."""
        return _risks_bp(model, self.measures)

    def shortfalls_bp(self, model: Model) -> Float[Values, "*batch pairs"]:
        """Return the margin less each gap, or 0 for a pair that is not enforced."""
        return self.shortfalls_from(self.risks_bp(model))

    def shortfalls_from(self, risks_bp: Values) -> Float[Values, "*batch pairs"]:
        """Return what `shortfalls_bp` does, given the model's `risks_bp`."""
        xp = checks.namespace(self, risks_bp)
        gaps = _differences(risks_bp)
        signs = xp.broadcast_to(xp.sign(_differences(self.start_bp)), gaps.shape)
        return xp.where(xp.broadcast_to(self.enforced, gaps.shape), MARGIN_BP - signs * gaps, 0)

    def cost(self, shortfalls_bp: Float[Array, "*starts pairs"]) -> Float[Array, "*starts"]:
        """Return what the penalty adds to one curve's objective."""
        return ((self.penalty * jnp.maximum(shortfalls_bp, 0)) ** 2).sum(axis=-1) / 2

    def added_to(self, expansion: Expansion, shortfalls_bp: Array, slopes: Array) -> Expansion:
        """Add the penalty to an expansion, with its gradient and its Gauss-Newton curvature."""
        pulls = jnp.where(shortfalls_bp > 0, self.penalty**2, 0)[..., None] * slopes
        return expansion._replace(
            value=expansion.value + self.cost(shortfalls_bp),
            gradient=expansion.gradient + einsum("skp,sk->sp", pulls, shortfalls_bp),
            curvature=expansion.curvature + einsum("skp,skr->spr", pulls, slopes),
        )


class Unordered(NamedTuple):
    """The best fit with the regimes in any order. Its RMSE is NaN if that is the start's order."""

    rmse_bp: Float[Values, "*curves"]
    ordered_rmse_bp: Float[Values, "*curves"]
    risks_bp: Float[Values, "*curves measures n"]


def shortfalls_at(
    order: RiskOrder | None, space: ParameterSpace, points: Float[Array, "starts p"]
) -> tuple[Float[Array, "starts pairs"], Float[Array, "starts pairs p"]]:
    """Return the shortfalls and their slopes, at points that begin with the space's coordinates."""
    if order is None:
        return jnp.zeros((len(points), 0)), jnp.zeros((len(points), 0, points.shape[1]))

    def shortfalls(point: Array) -> Array:
        return order.shortfalls_bp(space.model_at(point[: len(space.entries)]))

    return value_and_jacobian(jax.vmap(shortfalls), points)


def is_in_order(shortfalls_bp: Float[Values, "*batch pairs"]) -> Bool[Values, "*batch"]:
    """Tell which models keep the order."""
    return ~(shortfalls_bp > MARGIN_BP - LEAST_GAP_BP).any(axis=-1)


def explain_order(
    order: RiskOrder | None, model: Model, unordered: Unordered | None
) -> Iterator[str]:
    """Say where one curve's fit is out of order, or was held in order against its quotes."""
    if order is None or unordered is None:
        return
    risks = order.risks_bp(on_host(model))
    names = market_of(model).names or ()
    if reversal := _reversal(order, risks, names, ~np.asarray(order.enforced), DISCOUNT):
        yield (
            f"The regimes do not keep the start's order of risk: the bounds leave {reversal}. "
            "Check the bounds, and what is fixed."
        )
    if reversal := _reversal(order, risks, names, order.enforced):
        yield (
            f"The regimes do not keep the start's order of risk: the search ended with {reversal}. "
            "Do not rely on their names."
        )
    elif unordered.rmse_bp < unordered.ordered_rmse_bp - 0.01:
        reversal = _reversal(order, unordered.risks_bp, names, order.enforced)
        held = (order.shortfalls_bp(on_host(model)) > 0).any()
        yield (
            f"Another order of the regimes would fit better: with {reversal or 'two of them tied'}"
            f", the RMSE would be {unordered.rmse_bp:,.2f} bp and not "
            f"{unordered.ordered_rmse_bp:,.2f} bp. Named regimes keep the start's order of risk"
            f"{', which leaves two of them all but equal' if held else ''}. Check the current "
            "regime and what is fixed, or start from a model without names."
        )


def _reversal(
    order: RiskOrder, risks: np.ndarray, names: tuple[str, ...], among: Values, unless: str = ""
) -> str:
    """Describe the marked pair that is furthest out of order, by any measure but `unless`."""
    signs = np.sign(_differences(np.asarray(order.start_bp)))
    first, second = np.triu_indices(len(names), 1)
    counted = among & np.repeat(np.array(order.measures) != unless, len(first))
    gaps = np.where(counted, signs * _differences(np.asarray(risks)), 0)
    worst = gaps.argmin()
    if not gaps[worst] < 0:
        return ""
    measure, pair = divmod(worst, len(first))
    safer, riskier = (first[pair], second[pair])[:: int(signs[worst])]
    return f'"{names[safer]}" above "{names[riskier]}" in {order.measures[measure]}'


def _risks_bp(model: Model, measures: tuple[str, ...]) -> Float[Values, "*batch measures n"]:
    def by_issuer(field: str) -> Values:
        return array_of(model, field).reshape(*model.batch_shape, -1, model.regimes)

    spread = (by_issuer("hazard") * by_issuer("loss")).mean(axis=-2)
    market = market_of(model)
    risks = {SPREAD: spread, DISCOUNT: market.rate + spread, "volatility": market.volatility}
    return 1e4 * checks.namespace(model).stack([risks[name] for name in measures], axis=-2)


def _differences(risks: Float[Values, "*batch measures n"]) -> Float[Values, "*batch pairs"]:
    """Return the later regime's risk less the earlier one's, for each measure and pair."""
    first, second = np.triu_indices(risks.shape[-1], 1)
    return (risks[..., second] - risks[..., first]).reshape(*risks.shape[:-2], -1)
