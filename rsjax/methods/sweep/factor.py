"""Two representations of how values depend on the Hull-White rate factor.

Let T be the claim's last date, a the factor's speed of mean reversion, σ(t) its standard deviation,
and B(τ) = (1 - exp(-aτ))/a. Take as numeraire the rate factor's part of the price of a zero-coupon
bond that matures at T. In those units the factor adds no discounting. With y the factor over σ(t),
a payment at s is worth, at t, its value on the chain alone times

    exp(βy - β²/2),    β = σ(t) exp(-a (s - t)) B(T - s),

as in Hagan's form of the Hull-White model. Multiplied by the density of y, that value is centred on
y = β, which is the mean of y under the payment's own forward measure. The largest β is that of a
payment at t itself, and is called the tilt, as in exponential tilting. `NarrowFactor` is fast, and
accurate for a small tilt. `WideFactor` is accurate for any.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from rsjax.kernels import gaussian_grid, wide_grid
from rsjax.kernels.gaussian_grid import Grid, grid_of
from rsjax.kernels.linalg import dot
from rsjax.kernels.loops import in_any_lane, is_differentiated
from rsjax.kernels.wide_grid import WideGrid
from rsjax.model.rate_factor import HullWhite, decayed_time, deviation

UNCORRELATED = -1e3
"""The logarithm of a correlation that is zero to rounding."""


class Factor(eqx.Module):
    """The rate factor over one claim's life, from 0 at the time `origin` until `end`.

    The remaining payments are held as `terms` coefficients, and the rights as values on a grid.
    """

    process: HullWhite
    origin: Float[Array, ""]
    end: Float[Array, ""]
    points: int = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """The number of coefficients."""

    @abc.abstractmethod
    def loading(self, paid: Array, seen: Array) -> Float[Array, "... terms"]:
        """Return the coefficients, at the times `seen`, of unit payments at the times `paid`."""

    @abc.abstractmethod
    def intervals(self, starts: Array, ends: Array) -> PyTree:
        """Return the argument `interval` of `carry_payments`, for each of some intervals."""

    @abc.abstractmethod
    def carry_payments(self, coefficients: Float[Array, "*rows terms"], interval: PyTree) -> Array:
        """Return the coefficients at the start of an interval, given those at its end."""

    @abc.abstractmethod
    def scale(self, times: Array) -> Float[Array, "... terms"]:
        """Return the factors that scale coefficients at each time for `on_grid` or `at_origin`."""

    @abc.abstractmethod
    def on_grid(self, scaled: Float[Array, "n terms"]) -> Float[Array, "n m"]:
        """Return the values at the grid's points."""

    @abc.abstractmethod
    def at_origin(self, scaled: Float[Array, "n terms"]) -> Float[Array, " n"]:
        """Return the value at the origin, where the factor is known."""

    @abc.abstractmethod
    def carry_rights(
        self, values: Float[Array, "n m"], start: Array, end: Array, log_correlation: Array
    ) -> Float[Array, "n m"]:
        """Return the mean of the values at the end of an interval, on the grid at its start."""

    @abc.abstractmethod
    def positive_part(self, gain: Float[Array, "n m"], time: Array, tilt: Array) -> Array:
        """Return max(gain, 0), smoothed near its kinks."""

    @abc.abstractmethod
    def layout(self, time: Array) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """Return the grid's points, and the logarithm of the unit of values at each."""

    def tilt(self, times: Array) -> Array:
        """Return the β of a payment at each time, seen from that time."""
        duration = decayed_time(self.process.speed, self.end - times)
        return deviation(self.process, times - self.origin) * duration

    def log_correlation(self, starts: Array, ends: Array) -> Array:
        """Return the logarithm of the factor's correlation between two times."""
        speed = self.process.speed
        # At the origin the factor is a known constant, and so uncorrelated with later values.
        after_origin = starts > self.origin
        earlier = jnp.where(after_origin, starts - self.origin, 1)
        later = jnp.where(after_origin, jnp.where(ends < starts, starts, ends) - self.origin, 1)
        # The covariance is the earlier variance, decayed over the time between.
        variances = decayed_time(2 * speed, earlier) / decayed_time(2 * speed, later)
        logarithm = jnp.log(variances) / 2 - speed * (later - earlier)
        return jnp.where(after_origin, logarithm, UNCORRELATED)

    def in_currency(self, values: Float[Array, "n m"], time: Array) -> Float[Array, "n m"]:
        """Convert values on the grid from units of the numeraire to units of currency."""
        points, log_unit = self.layout(time)
        tilt = self.tilt(time)
        # The exponent is capped only at points too far out for any simulated path to reach.
        largest_exponent = np.log(jnp.finfo(values.dtype).max) / 2
        exponent = jnp.minimum(log_unit + tilt * (tilt / 2 - points), largest_exponent)
        return values * jnp.exp(exponent)[None]

    def read(
        self, values: Float[Array, "n m"], time: Array, regime: Int[Array, " paths"], factor: Array
    ) -> Float[Array, " paths"]:
        """Interpolate values on the grid at each path's regime and value of the factor."""
        standard_deviation = deviation(self.process, time - self.origin)
        # Under the numeraire's measure the factor's mean is lower, by the tilt.
        standard = factor / jnp.where(standard_deviation > 0, standard_deviation, 1)
        standard += self.tilt(time)
        return gaussian_grid.interpolate(self.layout(time)[0], values, regime, standard)


class NarrowFactor(Factor):
    """Payments as series of Hermite polynomials, and rights on a grid around y = 0.

    Since exp(βy - β²/2) = Σₙ βⁿ Heₙ(y) / n!, the payments' value at every y follows from a few
    coefficients, Σ value × βⁿ. The first of them is the price. They are stored divided by `scale`,
    so that none overflows, and so that a step back in time multiplies the n-th by exp(-a n Δt).

    With a single point, the factor has no effect.
    """

    @property
    def grid(self) -> Grid:
        return grid_of(self.points)

    @property
    def terms(self) -> int:
        return 1 if self.points == 1 else len(self.grid.hermite)

    def loading(self, paid: Array, seen: Array) -> Array:
        speed = self.process.speed
        duration = decayed_time(speed, self.end - paid) / self._duration_scale
        return powers(duration * jnp.exp(-speed * (paid - seen)), self.terms)

    def intervals(self, starts: Array, ends: Array) -> Array:
        return powers(jnp.exp(-self.process.speed * (ends - starts)), self.terms)

    def carry_payments(self, coefficients: Array, interval: Array) -> Array:
        return coefficients * jnp.broadcast_to(interval, coefficients.shape)

    def scale(self, times: Array) -> Array:
        largest_beta = deviation(self.process, times - self.origin) * self._duration_scale
        return powers(largest_beta, self.terms)

    def on_grid(self, scaled: Array) -> Array:
        if self.points == 1:
            return scaled
        return dot(scaled, jnp.asarray(self.grid.hermite, scaled.dtype))

    def at_origin(self, scaled: Array) -> Array:
        return scaled[:, 0]

    def carry_rights(
        self, values: Array, start: Array, end: Array, log_correlation: Array
    ) -> Array:
        if self.points == 1:
            return values
        return gaussian_grid.conditional_mean(self.grid, values, log_correlation)

    def positive_part(self, gain: Array, time: Array, tilt: Array) -> Array:
        if self.points == 1:
            return jnp.maximum(gain, 0)
        # The gain in currency is the gain times a multiple of exp(-tilt × y). Its slope is used,
        # since the numeraire's own slope would make every point seem to be near a kink.
        slopes = gaussian_grid.slopes(gain) - tilt * self.grid.step * gain
        return gaussian_grid.positive_part(gain, slopes)

    def layout(self, time: Array) -> tuple[Array, Array]:
        points = jnp.asarray(self.grid.points, self.end.dtype)
        return points, jnp.zeros_like(points)

    @property
    def _duration_scale(self) -> Float[Array, ""]:
        """An upper bound on B(T - s), by which it is divided to keep its powers below 1."""
        return lax.stop_gradient(decayed_time(self.process.speed, self.end + 1))


class WideFactor(Factor):
    """Both payments and rights as values on a grid, which at each time spans every payment's β.

    Attributes:
        extra_width: The standard deviations by which the grid is extended towards high rates.
    """

    extra_width: Float[Array, ""]

    @property
    def terms(self) -> int:
        return self.points

    def grid(self, time: Array) -> WideGrid:
        """Return the grid at one time. Derivatives do not move it."""
        return lax.stop_gradient(WideGrid.of(self.points, self.tilt(time), self.extra_width))

    def loading(self, paid: Array, seen: Array) -> Array:
        def of_one(paid: Array, seen: Array) -> Array:
            speed = self.process.speed
            duration = jnp.exp(-speed * (paid - seen)) * decayed_time(speed, self.end - paid)
            return self.grid(seen).term(deviation(self.process, seen - self.origin) * duration)

        return jnp.vectorize(of_one, signature="(),()->(m)")(*jnp.broadcast_arrays(paid, seen))

    def intervals(self, starts: Array, ends: Array) -> tuple[Array, ...]:
        # An empty interval changes no value, so its costly quadrature is skipped. It does have
        # derivatives in its ends, so it is not skipped when those are being taken.
        needed = (starts != ends) | is_differentiated((starts, ends))
        return starts, ends, self.log_correlation(starts, ends), needed

    def carry_payments(self, coefficients: Array, interval: tuple[Array, ...]) -> Array:
        *times, needed = interval

        @jax.checkpoint
        def carry(rows: Array, times: list[Array]) -> Array:
            def mean(rows: Array) -> Array:
                return self.carry_rights(rows, *times)

            return lax.cond(in_any_lane(needed), mean, lambda rows: rows, rows)

        return carry(coefficients.reshape(-1, self.points), times).reshape(coefficients.shape)

    def scale(self, times: Array) -> Array:
        return jnp.ones((*times.shape, 1))

    def on_grid(self, scaled: Array) -> Array:
        return scaled

    def at_origin(self, scaled: Array) -> Array:
        return scaled[:, self.points // 2]

    def carry_rights(
        self, values: Array, start: Array, end: Array, log_correlation: Array
    ) -> Array:
        return wide_grid.conditional_mean(self.grid(start), self.grid(end), values, log_correlation)

    def positive_part(self, gain: Array, time: Array, tilt: Array) -> Array:
        return gaussian_grid.positive_part(gain, wide_grid.slopes(self.grid(time), gain))

    def layout(self, time: Array) -> tuple[Array, Array]:
        grid = self.grid(time)
        return grid.points, grid.log_envelope


def powers(base: Array, count: int) -> Float[Array, "... count"]:
    """Return the powers from 0."""
    # Under `vmap`, JAX needs a custom rule's value and derivative to be batched alike. A constant
    # would not be batched, whereas its derivative would.
    return jnp.ones((*base.shape, 1), base.dtype) if count == 1 else _by_squaring(base, count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_squaring(base: Array, count: int) -> Float[Array, "... count"]:
    exponents = np.arange(count).reshape(*[1] * base.ndim, -1)
    result = jnp.ones((*base.shape, count), base.dtype)
    square = base[..., None]
    for bit in range((count - 1).bit_length()):
        result *= jnp.where(exponents >> bit & 1, square, 1)
        square *= square
    return result


@_by_squaring.defjvp
def _powers_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of xⁿ is n xⁿ⁻¹, which compiles much sooner than that of the squarings.
    result = _by_squaring(*primals, count)
    lower = jnp.pad(result[..., :-1], [(0, 0)] * (result.ndim - 1) + [(1, 0)])
    exponents = jnp.broadcast_to(jnp.arange(count, dtype=result.dtype), result.shape)
    return result, exponents * lower * tangents[0][..., None]
