"""Derivatives of elementwise functions that are quick to compile."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Differentiate a function of arrays of one shape entry by entry.

    Reverse mode would store every intermediate array of a long formula, and XLA would compile a
    kernel for each. The Jacobian is diagonal, so a forward pass with ones gives it whole, and only
    that is stored. Derivatives of every order stay exact.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        terms = []
        for place, (primal, tangent) in enumerate(zip(primals, tangents, strict=True)):

            def of_one(argument: Array, place: int = place) -> Array:
                return function(*primals[:place], argument, *primals[place + 1 :])

            value, slope = jax.jvp(of_one, (primal,), (jnp.ones_like(primal),))
            terms.append(slope * tangent)
        return value, functools.reduce(jnp.add, terms)

    return functools.wraps(function)(jax.jit(wrapped))
