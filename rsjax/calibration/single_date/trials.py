"""Errors and their slopes at many points for each of many curves, for searches led from the host.

Slopes are differences, taken as more models in the same batch: the shared series prices those for
less than it takes to compile their derivatives.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax.calibration.parameters.free import FreeParameters
from rsjax.calibration.parameters.risk_order import RiskOrder
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.calibration.quotes.arrangement import QuoteLayout
from rsjax.calibration.quotes.comparison import Comparison
from rsjax.calibration.quotes.many_curves import QuotedCurves
from rsjax.calibration.single_date.least_squares import weighted_residuals
from rsjax.calibration.single_date.task import Task
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.model import Model, member


class Slopes(NamedTuple):
    """What is known at each point. The first view of the regime is the one that is fitted.

    Attributes:
        residuals, jacobian: The weighted errors in the first view, and their slopes in the point.
        error_slopes: Those of the errors themselves, in each view.
        shortfalls_bp, shortfall_slopes: How far the regimes fall short of their order.
    """

    points: Float[np.ndarray, "curves trials p"]
    comparison: Comparison
    residuals: Float[np.ndarray, "curves trials q"]
    jacobian: Float[np.ndarray, "curves trials q p"]
    error_slopes: Float[np.ndarray, "curves trials views q p"]
    shortfalls_bp: Float[np.ndarray, "curves trials pairs"]
    shortfall_slopes: Float[np.ndarray, "curves trials pairs p"]

    def where(self, chosen: np.ndarray, other: "Slopes") -> "Slopes":
        """Return these at the chosen curves and trials, and the other's elsewhere."""

        def pick(own: np.ndarray, others: np.ndarray) -> np.ndarray:
            return np.where(np.expand_dims(chosen, tuple(range(2, own.ndim))), own, others)

        return jax.tree.map(pick, self, other)


class Trials(NamedTuple):
    """Each curve's quotes and its space of models, with the box and the start in that."""

    spaces: ParameterSpace
    curves: QuotedCurves
    robust_bp: float
    lower: Float[np.ndarray, "curves 1 p"]
    upper: Float[np.ndarray, "curves 1 p"]
    origins: Float[np.ndarray, "curves 1 p"]
    order: RiskOrder | None

    @classmethod
    def of(cls, task: Task, layout: QuoteLayout, alike: np.ndarray | None = None) -> "Trials":
        """Prepare a concrete task. Entries that are `alike` have the first curve's coordinates."""
        alike = np.zeros(len(task.free_parameters.entries), bool) if alike is None else alike
        spaces, order, *corners = on_host(
            _spaces(task.models, task.free_parameters, alike, task.order)
        )
        curves = on_host(QuotedCurves.of(task.quotes, layout, task.models))
        lower, upper, origins = (corner[:, None] for corner in corners)
        return cls(spaces, curves, task.robust_bp, lower, upper, origins, order)

    def some(self, rows: np.ndarray) -> "Trials":
        """Return these of the curves."""
        own = {
            name: getattr(self, name) for name in ("spaces", "lower", "upper", "origins", "order")
        }
        return self._replace(curves=self.curves.some(rows), **member(own, rows))

    def models(self, points: Float[np.ndarray, "curves trials p"]) -> Model:
        """Return the models at the points."""
        return _models(self.spaces, points)

    def at(self, points: np.ndarray, views: Float[np.ndarray, "#trials views n"]) -> Slopes:
        """Evaluate each curve's points."""
        curves, trials, size = points.shape
        step = float(jnp.finfo(self.lower.dtype).eps) ** 0.4
        steps = np.where(points + step < self.upper, step, -step)
        moved = points[:, :, None] + np.eye(size + 1, size, -1) * steps[:, :, None]
        models = self.models(moved.reshape(curves, -1, size))
        views = np.broadcast_to(views, (curves, trials, *views.shape[1:]))
        found = on_host(self.curves.compare_nearby(models, views))
        weights = self.curves.quoted.weights[:, None, None]
        residuals = weighted_residuals(found.errors_bp[:, :, :, 0], weights, self.robust_bp)

        def slopes(values: Values) -> np.ndarray:
            changes = np.moveaxis(values[:, :, 1:] - values[:, :, :1], 2, -1)
            return changes / np.expand_dims(steps, tuple(range(2, changes.ndim - 1)))

        shortfalls = np.zeros((*moved.shape[:3], 0))
        if self.order is not None:
            order = member(self.order, np.s_[:, None])
            shortfalls = order.shortfalls_bp(on_host(models)).reshape(*moved.shape[:3], -1)
        comparison = member(found, np.s_[:, :, 0])
        return Slopes(
            points,
            comparison,
            residuals[:, :, 0],
            slopes(residuals),
            slopes(found.errors_bp),
            shortfalls[:, :, 0],
            slopes(shortfalls),
        )


def held_at_bounds(trials: Trials, points: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Tell which entries a step down the gradient would take out of the box."""
    return ((points <= trials.lower) & (gradient >= 0)) | (
        (points >= trials.upper) & (gradient <= 0)
    )


def without_held(matrix: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Put rows and columns of the identity in place of the held entries'."""
    return np.where(held[..., None] | held[..., None, :], np.eye(held.shape[-1]), matrix)


def shortened(steps: np.ndarray, longest: float | np.ndarray) -> np.ndarray:
    """Scale each step down until no entry moves further than `longest`."""
    sizes = abs(steps).max(axis=-1, keepdims=True, initial=0)
    return steps * longest / np.maximum(sizes, longest)


@functools.partial(quick_jit, options=UNOPTIMISED)
def _spaces(
    models: Model, free_parameters: FreeParameters, alike: Array, order: RiskOrder | None
) -> tuple:
    spaces = jax.vmap(ParameterSpace, (0, None))(models, free_parameters)
    spaces = spaces.with_scales(lambda x: jnp.where(jnp.broadcast_to(alike, x.shape), x[:1], x))
    lower, upper, origins = jax.vmap(lambda space: (*space.box, space.origin))(spaces)
    order = order and jax.vmap(RiskOrder.within)(order, spaces)
    return spaces, order, lower, upper, jnp.where(alike[None], origins[:1], origins)


_models = quick_jit(jax.vmap(jax.vmap(ParameterSpace.model_at, (None, 0))))
