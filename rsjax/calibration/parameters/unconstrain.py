"""A model's free numbers as a real vector, for an optimiser or a sampler of one's own."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.parameters.free import Bounds, resolve
from rsjax.calibration.parameters.space import ParameterSpace
from rsjax.errors import InputError, shown
from rsjax.model.model import Model, reshape_batch
from rsjax.model.portfolio import Portfolio


def unconstrain(
    model: Model | Portfolio,
    free: str | Iterable[str] = ("generator",),
    bounds: Bounds | None = None,
) -> tuple[Float[Array, " p"], Callable[[Array], Model]]:
    """Return a vector for a model's free numbers, and the function that makes a model of one.

    As with `ravel_pytree`, `to_model(params)` is the model given. Any other real vector gives a
    valid model too, within the bounds and with its generator's diagonal derived. Each entry is the
    logit of where asinh(value / unit) lies between its bounds, and so about a logarithm.

    `free` and `bounds` are as in `calibrate`, with one issuer's default bounds. A value that starts
    on a bound, such as a rate of 0, is far out in the logit and will hardly move: start it inside.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], hazard=[0.01, 0.08])
        >>> params, to_model = rs.unconstrain(model, free=("generator", "hazard[1]"))
        >>> params.shape
        (3,)
        >>> print(to_model(params).hazard.round(6), to_model(params - 1e6).hazard)
        [0.01 0.08] [0.01 0.  ]
    """
    if not hasattr(model, "regimes"):
        raise InputError(f"model is {shown(model)}. Give a Model(generator, ...).")
    model, free_parameters = resolve(model, free, bounds)
    batch = model.batch_shape
    spaces = jax.vmap(ParameterSpace, (0, None))(reshape_batch(model, (-1,)), free_parameters)
    lower, upper, origins = jax.vmap(lambda space: (*space.box, space.origin))(spaces)
    margin = jnp.finfo(origins.dtype).eps ** 0.8
    shares = jnp.clip((origins - lower) / (upper - lower), margin, 1 - margin)

    def to_model(params: Array) -> Model:
        if jnp.shape(params) != (shares.size,):
            raise InputError(
                f"params has shape {jnp.shape(params)}. Give {shares.size} numbers, and jax.vmap "
                "for more vectors."
            )
        inside = jax.nn.sigmoid(checks.as_array(params).reshape(shares.shape))
        models = jax.vmap(ParameterSpace.model_at)(spaces, lower + (upper - lower) * inside)
        return reshape_batch(models, batch)

    return jax.scipy.special.logit(shares).ravel(), to_model
