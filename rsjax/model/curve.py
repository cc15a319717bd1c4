"""The risk-free term structure."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.display import Displayed
from rsjax.errors import InputError
from rsjax.kernels import linalg
from rsjax.padding import standard_size

MOST_WEIGHTS = 500_000_000
NEWTON_STEPS = 12
FEWEST_KNOTS = 16
EXTRA_KNOT_SPACING = 0.25
PERCENT_FOR_DECIMAL = "looks like percent. Rates are decimals: 0.05 for 5 %."


class Curve(Displayed):
    """Risk-free discount factors, log-linear between knots, with the last forward rate held.

    The discount factor at a knot t with the zero rate z is exp(-z t). The instantaneous forward
    rate is constant between knots, and from today to the first. A `Model` adds it to each regime's
    short rate.

    Attributes:
        times: The knots, in years, on the last axis. They may come in any order and are stored
            sorted. Axes before the last are a batch of curves.
        zero_rates: A continuously compounded decimal for each knot, or one number for all.

    Examples:
        >>> import rsjax as rs
        >>> curve = rs.Curve([1.0, 2.0], [0.03, 0.04])
        >>> print(curve.forwards.round(4))  # The second is 2 × 0.04 - 1 × 0.03
        [0.03 0.05]
        >>> print(curve.discount(1.5).round(4))  # exp(-0.03 - 0.5 × 0.05)
        0.9465
        >>> print(rs.Curve.from_par_yields([1.0, 2.0], 0.04).zero_rates.round(4))  # 2 log(1.02)
        [0.0396 0.0396]
    """

    times: Float[Array, "*batch knots"]
    zero_rates: Float[Array, "*batch knots"]

    def __init__(self, times: Numbers, zero_rates: Numbers) -> None:
        times, zero_rates = _knots(times, "zero_rates", zero_rates)
        self.times = checks.as_array(checks.broadcast(times, zero_rates.shape))
        self.zero_rates = checks.as_array(zero_rates)

    @classmethod
    def from_par_yields(cls, times: Numbers, yields: Numbers, frequency: int = 2) -> "Curve":
        """Return the curve on which a bond paying each yield until its maturity is worth par.

        `times` are the maturities in years, as one list. `yields` are decimals a year, one for each
        time on the last axis, and axes before it are a batch of curves. Coupons run back from
        maturity, `frequency` times a year, and a short first period pays in proportion. The result
        is differentiable in `yields`; `times` fix the schedules.
        """
        if not checks.is_concrete(times) or np.ndim(times) > 1:
            raise InputError(
                "times fix the par bonds' coupon dates, so they cannot be traced or batched. "
                "Pass one list or NumPy array, from outside jit."
            )
        knots, quotes = _knots(checks.as_term("times", times), "yields", yields)
        frequency = checks.check_frequency(frequency, knots[-1])
        zero_rates = _bootstrap(quotes, knots, frequency)
        solved = checks.namespace(zero_rates).isfinite(zero_rates)
        complaint = "starts a curve that no positive discount factors fit. Check all the yields."
        checks.require("yields", quotes, solved, complaint)
        return cls(knots, zero_rates)

    @property
    def forwards(self) -> Float[Array, "*batch knots"]:
        """The continuously compounded forward rate over the interval that ends at each knot."""
        growth = jnp.diff(self.zero_rates * self.times, prepend=0.0)
        return growth / jnp.diff(self.times, prepend=0.0)

    def forward(self, time: Numbers) -> Float[Array, "..."]:
        """Return the instantaneous forward rate just after each time, as a decimal a year.

        `time` is in years from today. The shape is the curves' batch, then that of `time`.
        """
        return self._look_up(time)[0]

    def log_discount(self, time: Numbers) -> Float[Array, "..."]:
        """Return the logarithm of the discount factor, which is minus the zero rate times `time`.

        `time` is in years from today. The shape is the curves' batch, then that of `time`.
        """
        return self._look_up(time)[1]

    def discount(self, time: Numbers) -> Float[Array, "..."]:
        """Return the discount factor: the value today of 1 that is sure to be paid at each time.

        `time` is in years from today. The shape is the curves' batch, then that of `time`.
        """
        return jnp.exp(self.log_discount(time))

    def _look_up(self, time: Numbers) -> tuple[Array, Array]:
        if self.times.ndim > 1:
            return jax.vmap(lambda curve: curve._look_up(time))(self)
        time = jnp.asarray(time, self.times.dtype)
        index = jnp.searchsorted(self.times[:-1], time, side="right", method="compare_all")
        forward = self.forwards[index]
        start = jnp.pad(self.times, (1, 0))[index]
        growth = jnp.pad(self.zero_rates * self.times, (1, 0))[index]
        return forward, -growth - forward * (time - start)


def padded_curve(curve: Curve) -> Curve:
    """Return the same concrete discount factors, in NumPy, with knots added past the last."""
    arrays = _extended(np.asarray(curve.times), np.asarray(curve.zero_rates))
    return jax.tree.unflatten(jax.tree.structure(curve), arrays)


def slopes_in_own_curve(slopes: Values, times: Values) -> Values:
    """Turn derivatives in the zero rates of a padded curve into those at its own knots, `times`.

    The knots are on the last axis. Derivatives that are not padded are returned as they are.
    """
    count = times.shape[-1]
    if slopes.shape[-1] == count:
        return slopes
    # The added rates are linear in the curve's own, so padding the identity gives the Jacobian.
    jacobian = _extended(np.asarray(times)[..., None, :], np.eye(count))[1]
    return checks.as_array(np.einsum("...ij,...j->...i", jacobian, np.asarray(slopes)))


def _extended(times: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add knots up to a standard count, at which the last forward rate holds."""
    extra = standard_size(times.shape[-1], FEWEST_KNOTS) - times.shape[-1]
    last = times[..., -1:]
    forward = rates[..., -1:]
    if times.shape[-1] > 1:
        before = times[..., -2:-1]
        forward = (last * forward - before * rates[..., -2:-1]) / (last - before)
    later = last + EXTRA_KNOT_SPACING * np.arange(1, extra + 1)
    # z(t) t = z(T) T + f (t - T) past the last knot T, at which the forward rate is f.
    held = forward + (rates[..., -1:] - forward) * last / later
    if rates.shape[:-1] != held.shape[:-1]:
        rates = np.broadcast_to(rates, held.shape[:-1] + rates.shape[-1:])
    all_times = np.concatenate([times, later], -1, dtype=times.dtype)
    return all_times, np.concatenate([rates, held], -1, dtype=times.dtype)


def _knots(times: Numbers, field: str, rates: Numbers) -> tuple[Values, Values]:
    """Check and sort a curve's knots. Repeated knots, and one at time 0, are dropped."""
    knots = checks.as_years("times", times)
    values = checks.as_values(field, rates)
    checks.suspect(field, values, abs(values) >= 1, PERCENT_FOR_DECIMAL)
    xp = checks.namespace(knots, values)
    knots = checks.namespace(knots).atleast_1d(knots)
    if values.ndim and values.shape[-1] != knots.shape[-1]:
        raise InputError(
            f"The curve has {knots.shape[-1]} times but {values.shape[-1]} {field}. "
            "Give one for each time."
        )
    values = xp.broadcast_to(values, checks.common_shape(times=knots.shape, rates=values.shape))
    if checks.is_concrete(knots) and knots.ndim == 1:
        distinct, first, group = np.unique(knots, return_index=True, return_inverse=True)
        agrees = (values == values[..., first[group]]) | xp.isnan(values)
        values = checks.require(
            field, values, agrees, "differs from an earlier value for the same time. Keep one."
        )
        if not (distinct > 0).any():
            raise InputError("The curve has no knot after time 0. Give at least one.")
        return distinct[distinct > 0], values[..., first[distinct > 0]]
    knots = xp.broadcast_to(knots, values.shape)
    order = xp.argsort(knots, axis=-1)
    knots = xp.take_along_axis(knots, order, -1)
    values = xp.take_along_axis(values, order, -1)
    increasing = xp.diff(knots, prepend=0.0) > 0
    return checks.require("times", knots, increasing, "is 0 or repeated. Remove it."), values


def _par_schedules(knots: np.ndarray, frequency: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each bond's accruals, and the weights that interpolate to its coupon dates."""
    periods = np.arange(int(np.ceil(knots[-1] * frequency)))
    if len(knots) ** 2 * len(periods) > MOST_WEIGHTS:
        raise InputError(
            f"{len(knots):,} par bonds with up to {len(periods):,} coupons each are too many for "
            "one curve. Give fewer times or a lower frequency."
        )
    dates = np.maximum(knots[:, None] - periods / frequency, 0.0)
    grid = np.append(0.0, knots)
    corners = np.eye(len(knots) + 1)[1:]
    weights = np.stack([np.interp(dates, grid, corner) for corner in corners], axis=-1)
    return np.minimum(dates, 1 / frequency), weights


def _bootstrap(yields: Values, knots: np.ndarray, frequency: int) -> Values:
    """Solve for all the log discount factors at once, by Newton's method.

    Concrete yields are solved in NumPy, so that a curve with new tenors compiles nothing.
    """
    xp = checks.namespace(yields)
    einsum = np.einsum if xp is np else linalg.einsum
    accruals, weights = _par_schedules(knots, frequency)
    lead = (None,) * (yields.ndim - 1)

    def newton(logs: Values) -> tuple[Values, Values]:
        dated = xp.exp(einsum("bdk,...k->...bd", weights, logs))
        coupons = yields[..., None] * accruals[lead] * dated
        principal = xp.exp(logs)
        value = coupons.sum(axis=-1) + principal
        slope = einsum("...bd,bdk->...bk", coupons, weights)
        slope += principal[..., None] * np.eye(len(knots))[lead]
        # Newton's step for log(value) = 0, which is nearly linear in the unknowns.
        step = xp.linalg.solve(slope, (value * xp.log(value))[..., None])[..., 0]
        return logs - step, abs(value - 1)

    logs = -yields * knots[lead]
    if xp is np:
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(NEWTON_STEPS):
                logs, error = newton(logs)
    else:
        logs, errors = lax.scan(lambda logs, _: newton(logs), logs, length=NEWTON_STEPS)
        error = errors[-1]
    return -logs / knots[lead] * xp.where(error < 100 * np.finfo(logs.dtype).eps, 1, np.nan)
