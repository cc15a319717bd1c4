"""Finding the number of steps at which a method's error bound meets a tolerance."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rsjax import checks
from rsjax.claims.base import Claim
from rsjax.errors import InputError
from rsjax.methods.base import Method
from rsjax.model.model import Model, is_valid, reshape_batch

Stepped = TypeVar("Stepped", bound=Method)

MOST_ROUNDS = 8
BLIND_GROWTH = 16


def refine(
    with_steps: Callable[[int], Stepped],
    order: int,
    model: Model,
    claim: Claim,
    tol: float,
    at: float,
) -> Stepped:
    """Return `with_steps(k)` for a k, not far above the least, at which no bound exceeds `tol`.

    The error is expected to fall as k to the power -`order`. Each round compiles the bound anew,
    so it jumps to where that, or the slower fall seen so far, would meet the tolerance.
    """
    tol = checks.check_tolerance(tol)
    if not checks.is_concrete(model, claim, at):
        raise InputError("The settings are static, so choose them outside jit, vmap and grad.")
    if not (method := with_steps(1)).accepts(claim):
        name = type(method).__name__
        raise InputError(f"{name} cannot price this {type(claim).__name__}. Leave the method out.")
    claim.check(model)
    models = reshape_batch(model, (-1,))
    time = checks.as_array(checks.as_years("at", at))

    def bound(steps: int) -> float:
        return float(_largest_bound(with_steps(steps), models, claim, time))

    exits = -np.diagonal(models.generator_at(time), axis1=1, axis2=2)
    # Start from a step for each switch at the fastest rate: with fewer, the bound says little.
    steps = 1 + int(np.nanmax(exits, initial=0) * np.nanmax(claim.maturity, initial=0))
    error = bound(steps)
    slope = float(order)
    for _ in range(MOST_ROUNDS):
        if error <= tol:
            return with_steps(steps)
        # A bound that hardly falls is at its cap, or at rounding, and says nothing of the distance.
        growth = (error / tol) ** (1 / min(slope, order)) if slope > 0.7 else BLIND_GROWTH
        more = math.ceil(1.02 * growth * steps)
        try:
            smaller = bound(more)
        except InputError:  # More steps than the method takes.
            break
        # The order observed: if the bound is C k⁻ᵖ, this is p.
        slope = math.log(error / smaller) / math.log(more / steps)
        steps = more
        error = smaller
    raise InputError(
        f"tol is {tol:g}, which is out of reach: the bound is {error:.1e} with {steps:,} steps. "
        "Give a larger tol or more terms, or use FactoredSeries."
    )


@jax.jit
def _largest_bound(method: Method, models: Model, claim: Claim, at: Array) -> Array:
    """Return the largest bound of any valid model. One that overflows counts as large."""
    bounds = method.error_bound(models, claim, at).reshape(len(models.rate), -1)
    capped = jnp.nan_to_num(bounds, nan=1e3, posinf=1e3)
    return jnp.where(is_valid(models)[:, None], capped, 0).max(initial=jnp.finfo(at.dtype).tiny)
