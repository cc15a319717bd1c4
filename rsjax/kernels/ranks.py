"""The order of a list of times."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# Up to this many times are ranked by comparing every pair.
MOST_COMPARED = 128


def order_and_ranks(times: Float[Array, " k"]) -> tuple[Int[Array, " k"], Int[Array, " k"]]:
    """Return the indices that sort the times, and those that undo it. Ties keep their order.

    A few are ranked by comparing every pair, since a sort would rule out `one_kernel`.
    """
    times = jnp.where(jnp.isnan(times), jnp.inf, times)
    index = jnp.arange(len(times))
    if len(times) > MOST_COMPARED:
        order = jnp.argsort(times)
        return order, jnp.argsort(order)
    # A time's rank is the number of times before it, and the order is the inverse permutation.
    earlier = times[None] < times[:, None]
    ranks = (earlier | (times[None] == times[:, None]) & (index[None] < index[:, None])).sum(axis=1)
    return jnp.where(ranks[None] == index[:, None], index[None], 0).sum(axis=1), ranks
