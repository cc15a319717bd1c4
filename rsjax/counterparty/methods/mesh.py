"""The times at which a netting set is valued, and its payments and rates restated on them.

A mesh has a fixed number of points, however many dates the trades have. They start out as T u² for
evenly spaced u, since exposure grows as the root of time. Each then moves to the date of the
largest payment near it. Any other payment is shared between the two points around it, so that the
part that remains within the interval is the share of the interval for which it is owed.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax.counterparty.trades import Trades, pays
from rsjax.kernels.linalg import einsum, pick
from rsjax.model.coefficients import curve_growth
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.model import Model
from rsjax.model.profile import Profile

SHORTEST_HORIZON = 1e-6

USUAL_COUPON = 0.02
"""A floating coupon's size for each unit on deposit, in choosing the largest payments."""


class Mesh(NamedTuple):
    """Times in order, from 0 to a netting set's last date. Some may be equal."""

    points: Float[Array, " points"]

    @property
    def starts(self) -> Float[Array, " intervals"]:
        return self.points[:-1]

    @property
    def ends(self) -> Float[Array, " intervals"]:
        return self.points[1:]

    @property
    def lengths(self) -> Float[Array, " intervals"]:
        return self.ends - self.starts

    def shares(self, dates: Float[Array, " k"]) -> tuple[Int[Array, "2 k"], Float[Array, "2 k"]]:
        """Return the points before and after each date, and the share of its payment on each."""
        after = _search(lax.stop_gradient(self.points), lax.stop_gradient(dates))
        before = jnp.maximum(after - 1, 0)
        lengths = jnp.append(0.0, self.lengths)
        per_year = (lengths > 0) / jnp.where(lengths > 0, lengths, 1)
        early = (pick(self.points, after) - dates) * pick(per_year, after)
        return jnp.stack([before, after]), jnp.stack([early, 1 - early])

    def discounts(self, model: Model) -> Float[Array, " points"]:
        """Return the curve's discount factors."""
        return jnp.exp(-curve_growth(model, jnp.zeros(()), self.points))

    def means(self, knots: Float[Array, " knots"], pieces: Float[Array, "knots+1 ..."]) -> Array:
        """Return the mean over each interval of a function that is constant between knots."""
        elapsed = knots[None] - self.starts[:, None]
        lengths = self.lengths[:, None]
        before = jnp.clip(elapsed / jnp.where(lengths > 0, lengths, 1), 0, 1)
        weights = jnp.diff(before, prepend=0.0, append=1.0)
        return einsum("kp,p...->k...", weights, pieces)

    def profile(self, profile: Profile) -> Profile:
        """Return a profile with a step for each interval, at its mean there."""
        steps = (self.points[1:-1], self.means(lax.stop_gradient(profile.times), profile.values))
        return eqx.tree_at(lambda profile: (profile.times, profile.values), profile, steps)

    def with_mean_rates(self, model: Model) -> Model:
        """Return the model with its switching and hazard rates at their means in each interval."""
        if isinstance(generator := model.generator, PiecewiseGenerator):
            pieces = (self.points[1:-1], self.means(generator.times, generator.matrices))
            generator = eqx.tree_at(lambda own: (own.times, own.matrices), generator, pieces)
            model = eqx.tree_at(lambda model: model.generator, model, generator)
        if (profile := model.hazard_profile) is not None:
            model = eqx.tree_at(lambda model: model.hazard_profile, model, self.profile(profile))
        return model


def mesh_for(trades: Trades, intervals: int, stride: Array | int = 1) -> Mesh:
    """Return the mesh for some trades. With a stride of 2, every second interval is empty."""
    dates, sizes, used = _dates_and_sizes(lax.stop_gradient(trades))
    horizon = jnp.maximum(jnp.where(used, dates, 0).max(), SHORTEST_HORIZON)
    count = intervals // stride
    nearest = jnp.round(count * jnp.sqrt(jnp.minimum(dates / horizon, 1))).astype(np.int32)
    largest = jax.ops.segment_max(sizes, nearest, intervals + 1)
    is_largest = (sizes > 0) & (sizes == pick(largest, nearest))
    chosen = jax.ops.segment_max(jnp.where(is_largest, dates, -1), nearest, intervals + 1)
    index = jnp.arange(intervals + 1)
    points = jnp.where(chosen >= 0, chosen, horizon * (index / count) ** 2)
    points = jnp.where(index >= count, horizon, points).at[0].set(0)
    return Mesh(points[(index + stride - 1) // stride])


def _search(points: Array, dates: Array) -> Int[Array, " k"]:
    """Return the first point that is not before each date, or else the last, by bisection."""
    last = len(points) - 1

    def halve(found: Array, step: Any) -> tuple[Array, None]:
        tried = jnp.minimum(found + step, last)
        return jnp.where(pick(points, jnp.maximum(tried - 1, 0)) < dates, tried, found), None

    steps = 2 ** np.arange(last.bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halve, jnp.zeros(dates.shape, np.int32), steps)[0]


def _dates_and_sizes(trades: Trades) -> tuple[Array, Array, Array]:
    """Return every date, roughly how much changes hands on it, and whether it is not padding."""
    parts = []
    for entries in trades.payments:
        sizes = abs(entries.amounts).sum(axis=1)
        if entries.deposits is not None:
            net = entries.amounts.sum(axis=1) + entries.deposits
            sizes = abs(net) + USUAL_COUPON * abs(entries.deposits)
        parts.append(
            (entries.dates, sizes * abs(pick(trades.positions, entries.trade)), pays(entries))
        )
    if (options := trades.options) is not None:
        sizes = jnp.where(options.digital, 1, options.spot) * options.sign
        sizes = abs(sizes * trades.positions[options.trade])
        parts.append((options.dates, sizes, options.sign != 0))
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
