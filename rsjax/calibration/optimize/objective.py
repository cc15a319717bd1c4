"""What the search needs of a function to be minimised."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rsjax.calibration.optimize.optimizers import pressed

Tree = TypeVar("Tree")


class Expansion(NamedTuple):
    """The objective near one point of each lane, and what its problem wants kept from there."""

    point: Float[Array, "lanes p"]
    value: Float[Array, " lanes"]
    gradient: Float[Array, "lanes p"]
    curvature: Float[Array, "lanes p p"]
    details: Any


class Objective(eqx.Module):
    """A function to minimise inside a box. Each start runs in a lane of its own."""

    @property
    @abc.abstractmethod
    def box(self) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The lower and upper bounds."""

    def prepared(self) -> "Objective":
        """Return the same problem, with the work done that all its evaluations share."""
        return self

    @abc.abstractmethod
    def value(self, point: Float[Array, " p"], lane: Int[Array, ""]) -> Float[Array, ""]:
        """Return the objective in one lane."""

    @abc.abstractmethod
    def expand(self, points: Float[Array, "lanes p"], lanes: Int[Array, " lanes"]) -> Expansion:
        """Return the objective with its gradient and a positive semidefinite curvature."""

    @abc.abstractmethod
    def resolution(self, value: Array) -> Array:
        """Return the least change in the objective that is worth pursuing."""


def is_stationary(problem: Objective, best: Expansion) -> Bool[Array, " lanes"]:
    """Tell in which lanes no single parameter could lower the objective much."""
    within_reach = easy_gain(problem, best) <= 10 * problem.resolution(best.value)
    return within_reach & jnp.isfinite(best.value)


def easy_gain(problem: Objective, best: Expansion) -> Float[Array, " lanes"]:
    """Estimate the most that a modest move of one parameter could lower the objective."""
    lower, upper = problem.box
    held = pressed(best.point, best.gradient, lower[None], upper[None])
    curvature = jnp.diagonal(best.curvature, axis1=1, axis2=2)
    return jnp.where(held, 0, best.gradient**2 / (2 * curvature + 2)).max(axis=1)


def with_slopes(
    function: Callable[[Array], Tree], points: Float[Array, "lanes p"]
) -> tuple[Tree, Tree]:
    """Return a function of independent lanes, and each lane's derivatives on a new last axis."""

    def shifted(shift: Array) -> Any:
        return (function(points + shift[None]),) * 2

    slopes, values = jax.jacfwd(shifted, has_aux=True)(jnp.zeros_like(points[0]))
    return values, slopes
