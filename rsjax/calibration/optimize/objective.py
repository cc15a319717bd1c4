"""What the search needs of a function to be minimised."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax import checks
from rsjax.calibration.optimize.optimizers import active_bounds
from rsjax.checks import Values

Tree = TypeVar("Tree")

NEAR_MINIMUM = 10
"""A point counts as a minimum if no parameter could gain more than this many resolutions."""


class Expansion(NamedTuple):
    """The objective to second order at each start's point, and what else it keeps from there."""

    point: Float[Array, "starts p"]
    value: Float[Array, " starts"]
    gradient: Float[Array, "starts p"]
    curvature: Float[Array, "starts p p"]
    details: Any


class Objective(eqx.Module):
    """A function to minimise inside a box.

    A start is one run of the optimiser, from a starting point of its own. The methods are told the
    starts' indices, since the function may differ among them, as in the regime that it assumes.
    """

    @property
    @abc.abstractmethod
    def box(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The lower and upper bounds."""

    @property
    def starts_at_once(self) -> int:
        """How many starts a CPU evaluates together. Eight fill its vector unit."""
        return 8

    def prepared(self) -> "Objective":
        """Return the same objective, with the work done that all its evaluations share."""
        return self

    @abc.abstractmethod
    def value(self, point: Float[Array, " p"], start: Int[Array, ""]) -> Float[Array, ""]:
        """Return the objective at one start's point."""

    @abc.abstractmethod
    def expand(self, points: Float[Array, "starts p"], starts: Int[Array, " starts"]) -> Expansion:
        """Return the objective with its gradient and a positive semidefinite curvature."""

    @abc.abstractmethod
    def resolution(self, value: Array) -> Array:
        """Return the least change in the objective that is worth pursuing."""


def is_stationary(objective: Objective, best: Expansion) -> Bool[Array, " starts"]:
    """Tell which starts are where no single parameter could lower the objective much."""
    lower, upper = objective.box
    gain = coordinate_gain(best, lower[None], upper[None])
    return (gain <= NEAR_MINIMUM * objective.resolution(best.value)) & jnp.isfinite(best.value)


def coordinate_gain(best: Expansion, lower: Values, upper: Values) -> Float[Values, "*starts"]:
    """Estimate the most that a modest move of one parameter could lower the objective."""
    xp = checks.namespace(best, lower, upper)
    held = active_bounds(best.point, best.gradient, lower, upper)
    curvature = xp.diagonal(best.curvature, axis1=-2, axis2=-1)
    # Along one coordinate, g s + (c + 1) s² / 2 falls by at most g² / (2c + 2). The 1 that is
    # added to the curvature c keeps the move modest where the objective is flat.
    return xp.where(held, 0, best.gradient**2 / (2 * curvature + 2)).max(axis=-1, initial=0)


def value_and_jacobian(
    function: Callable[[Array], Tree], points: Float[Array, "starts p"]
) -> tuple[Tree, Tree]:
    """Return a function of independent starts, and each one's derivatives on a new last axis.

    No start depends on another's point, so one shift of them all gives every Jacobian in p passes.
    """

    def shifted(shift: Array) -> Any:
        values = function(points + shift[None])
        return values, values

    slopes, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros_like(points[0]))
    return values, slopes
