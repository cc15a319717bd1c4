"""How a claim's value moves at a switch of regime, on default, and with the stock."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax.claims.base import Claim
from rsjax.claims.options import EquityClaim
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import einsum
from rsjax.methods.base import Method
from rsjax.model.model import Model
from rsjax.model.portfolio import Portfolio
from rsjax.pricing.evaluation import evaluate
from rsjax.risk.path_dependence import part_prices, path_dependence


class Exposures(NamedTuple):
    """Changes in value in one model, for each claim and present regime.

    Attributes:
        switch: On a switch to each regime.
        default: On default, counting what is recovered.
        stock: Per unit of the stock's relative move, if the claim is on the stock.
    """

    price: Float[Array, "*claims n"]
    switch: Float[Array, "*claims n n"]
    default: Float[Array, "*claims n"]
    stock: Float[Array, "*claims n"] | None


def with_spot(claim: Any, spot: Array) -> Claim:
    """Return a claim on the stock at another spot."""
    return eqx.tree_at(lambda claim: claim.spot, claim, spot)


def along_spot(function: Callable[[Claim], Array]) -> Callable[[Any], tuple[Array, Array]]:
    """Turn a function of claims into one that also gives each one's derivative in its own spot."""
    return lambda claim: jax.jvp(
        lambda spot: function(with_spot(claim, spot)), (claim.spot,), (jnp.ones_like(claim.spot),)
    )


def exposures(
    model: Model, claim: Any, method: Method, at: Array, price: Array | None = None
) -> Exposures:
    """Return the exposures in a model without batch axes. Giving the price saves computing it."""
    stock = None
    if price is None and isinstance(claim, EquityClaim):
        price, delta = along_spot(lambda claim: evaluate(model, claim, method, at))(claim)
        stock = delta * claim.spot[..., None]
    if (dependence := path_dependence(model, claim)) is None:
        price = evaluate(model, claim, method, at) if price is None else price
        after = price[..., None, :]
    else:
        parts = part_prices(model, claim, method, at)
        after = einsum("...p,ij...pq,j...q->...ij", *dependence, parts)
        price = jnp.diagonal(after, axis1=-2, axis2=-1)

    def reprice(other: Model, part: Claim = claim) -> Array:
        return evaluate(other, part, method, at)

    recovered = claim.on_default(model, at, price, reprice)
    return Exposures(price, after - price[..., None], recovered - price, stock)


def refuse_other_risks(model: Model, function: str) -> None:
    """Raise for a pool, or for a model whose prices have a diffusion that `Exposures` lack."""
    if isinstance(model, Portfolio):
        raise InputError(f"{function} is for one issuer. For a pool's exposures, see book_risk.")
    if getattr(model, "rate_factor", None) is not None:
        raise InputError(
            f"{function} leaves out the moves of the model's rate factor. Pass "
            "model.replace(rate_factor=None), and see book_risk for the exposure to rates."
        )


def over_models(function: Callable[..., Any], model: Model, *batched: Any) -> Any:
    """Apply a function of one model over the batch, which any further arguments share."""
    for _ in model.batch_shape:
        function = jax.vmap(function)
    return function(model, *batched)


def as_claims(field: str, claims: Claim | Sequence[Claim]) -> tuple[Claim, ...]:
    """Return one claim or several as a tuple."""
    members = tuple(claims) if isinstance(claims, list | tuple) else (claims,)
    if not members or not all(isinstance(member, Claim) for member in members):
        raise InputError(f"{field} is {shown(claims)}. Give a claim, or a list of claims.")
    return members
