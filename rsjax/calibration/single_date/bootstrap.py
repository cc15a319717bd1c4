"""The hazard profile that reprices every quote, with a step at each maturity.

A quote depends on the steps up to its own maturity, so the Jacobian of the errors in the steps is
triangular. Newton's method solves for all steps of all curves at once, by forward substitution. A
step that would be negative stays at 0, and the later ones still fit their own quotes. Quotes of one
maturity share a step, which brings their weighted mean error to 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax import checks
from rsjax.calibration.quotes.comparison import Comparison
from rsjax.calibration.quotes.many_curves import QuotedCurves
from rsjax.calibration.stacks import on_host, repeat_while, without_derivatives
from rsjax.checks import Values
from rsjax.errors import InputError
from rsjax.kernels.compiling import quick_jit
from rsjax.kernels.linalg import einsum
from rsjax.model.coefficients import with_profile
from rsjax.model.model import Model, member
from rsjax.model.profile import Profile
from rsjax.padding import padded, standard_size

MOST_STEPS = 100
FEWEST_STEPS = 12
"""A profile is padded to at least so many steps while it is sought, so that few shapes compile."""

MOST_ITERATIONS = 40
LAST_STEP_BP = 0.01
"""A step this small is the last. It leaves errors of the order of its square, as a decimal."""

HIGHEST_HAZARD = 200.0
"""A year, in the worst regime. A quote that needs more is taken to be out of reach."""


class Steps(NamedTuple):
    """Where each curve's profile steps, and which quotes set each value.

    Attributes:
        owners: The step whose value each takes: its own, unless no quote ends with it.
        shares: Each quote's weight in the mean error of each step.
    """

    times: Float[Values, "curves steps-1"]
    owners: Int[Values, "curves steps"]
    shares: Float[Values, "curves steps q"]

    @classmethod
    def of(cls, quoted: QuotedCurves, columns: Int[np.ndarray, "curves own"]) -> "Steps":
        """Lay out the steps, given the columns in which the curves have their own quotes."""
        maturities, weights = without_derivatives((quoted.maturities, quoted.curves.weights))
        xp = checks.namespace(maturities, weights)
        weights = xp.nan_to_num(xp.asarray(weights))
        maturities = xp.asarray(maturities)
        own_maturities, used = (
            xp.take_along_axis(x, columns, 1) for x in (maturities, weights > 0)
        )
        ends = distinct_ends(own_maturities, used)
        if xp is np and used.any():
            # Curves with much the same maturities share their steps, and are priced together.
            everywhere = np.unique(own_maturities[used])
            if len(everywhere) <= min(2 * used.sum(axis=1).max(), MOST_STEPS):
                ends = np.tile(everywhere, (len(ends), 1))
        count = ends.shape[1]
        numbers = np.arange(count)
        own = (ends[:, None, :-1] < maturities[..., None] - 1e-9).sum(axis=-1)
        shares = (own[:, None] == numbers[None, :, None]) * weights[:, None]
        totals = shares.sum(axis=-1)
        quoted = totals > 0
        later = quoted[:, None] & (numbers[:, None] <= numbers[None])[None]
        last = (quoted * numbers[None]).max(axis=1, keepdims=True)
        owners = xp.where(later.any(axis=-1), later.argmax(axis=-1), last)
        return cls(ends[:, :-1], owners, shares / xp.where(quoted, totals, 1)[..., None])

    def lengthened(self, count: int) -> "Steps":
        """Return `count` steps. Those that are added have no quotes, and copy the last value."""
        return Steps(
            _padded_times(self.times, count),
            padded(self.owners, count, axis=1),
            padded(self.shares, count, axis=1, fill=0.0),
        )

    def applied(self, models: Model, values: Float[Array, "curves trials steps"]) -> Model:
        """Return each curve's model with each trial's values."""
        trials = values.shape[1]
        values = jnp.take_along_axis(values, self.owners[:, None], axis=-1)
        models, times = jax.tree.map(
            lambda x: jnp.repeat(x[:, None], trials, 1), (models, self.times)
        )
        return with_profile(models, _unchecked(times, values))


def distinct_ends(maturities: Values, used: Values) -> Float[Values, "curves steps"]:
    """Return each curve's distinct maturities, in order. One with fewer repeats its last.

    Traced ones cannot be counted, and so all are kept.
    """
    xp = checks.namespace(maturities, used)
    if xp is not np:
        return xp.sort(xp.where(xp.isnan(maturities), xp.nanmax(maturities), maturities), axis=1)
    ends = np.sort(np.where(used, maturities, np.inf), axis=1)
    ends[:, 1:][ends[:, 1:] == ends[:, :-1]] = np.inf
    ends = np.sort(ends, axis=1)[:, : max((ends < np.inf).sum(axis=1).max(), 1)]
    last = np.where(ends < np.inf, ends, 0).max(axis=1, keepdims=True)
    return np.minimum(ends, np.where(last > 0, last, 1))


def check_steps(count: int) -> None:
    """Refuse a profile for more maturities than the limit."""
    if count > MOST_STEPS:
        raise InputError(
            f"An exact fit to {count:,} maturities has a step at each, and the limit is "
            f"{MOST_STEPS}. Choose fewer quotes, with maturities well apart (--where), or fit each "
            "issuer on its own (--by)."
        )


def bootstrap(
    models: Model, curves: QuotedCurves, steps: Steps, probabilities: Float[Values, "curves n"]
) -> tuple[Model, Comparison]:
    """Return each curve's model with the profile that reprices its quotes, and how they compare."""
    views = probabilities[:, None, None]
    problem = (models, curves, steps, views)
    if not checks.is_concrete(problem):
        return _differentiable(*problem, _search(*lax.stop_gradient(problem))[0])
    # Many curves that are priced together are quoted on a grid of tenors, which seldom changes.
    is_on_grid = len(steps.owners) > 1 and all(curves.common)
    count = steps.owners.shape[1]
    standard = steps if is_on_grid else steps.lengthened(standard_size(count, FEWEST_STEPS))
    values, comparison = _search(models, curves, standard, views)
    own: Any = np.take_along_axis(np.asarray(values), steps.owners, axis=1)
    return with_profile(models, _unchecked(steps.times, own)), comparison


def with_standard_profile(models: Model) -> Model:
    """Return a stack of concrete models with a standard count of steps in any hazard profile."""
    profile = on_host(models.hazard_profile)
    if profile is None:
        return models
    count = standard_size(profile.values.shape[1], FEWEST_STEPS)
    values = padded(profile.values, count, axis=1)
    return with_profile(models, _unchecked(_padded_times(profile.times, count), values))


def _padded_times(times: Values, steps: int) -> Values:
    """Repeat each curve's last knot, so that the steps that are added have no length."""
    if not times.shape[1]:
        return np.ones((len(times), steps - 1))
    return padded(times, steps - 1, axis=1)


def _search(
    models: Model, curves: QuotedCurves, steps: Steps, views: Values
) -> tuple[Array, Comparison]:
    def iterate(state: tuple) -> tuple:
        count, values, *_ = state
        trials = curves.compare(_trials(models, steps, values), views)
        return count + 1, *_newton(models, steps, values, trials)

    def unfinished(state: tuple) -> Array:
        return (state[0] < MOST_ITERATIONS) & ~state[-1]

    ones = checks.as_array(np.ones(steps.owners.shape))
    blank = checks.as_array(np.zeros(curves.maturities.shape))
    first = (0, ones, Comparison(*[blank] * 4), np.False_)
    return repeat_while(unfinished, iterate, first, models, curves, steps, views)[1:3]


def _bump(values: Array) -> Array:
    return jnp.finfo(values.dtype).eps ** 0.4 * (values + 0.1)


@quick_jit
def _trials(models: Model, steps: Steps, values: Array) -> Model:
    """Return the models as they are, and then with each value raised a little."""
    count = values.shape[1]
    return steps.applied(
        models, values[:, None] + jnp.eye(count + 1, count, -1)[None] * _bump(values)[:, None]
    )


@quick_jit
def _newton(
    models: Model, steps: Steps, values: Array, trials: Comparison
) -> tuple[Array, Comparison, Array]:
    """Return the next values, the comparison, and whether all curves have settled."""
    errors = einsum("ckq,ctq->ckt", steps.shares, trials.errors_bp[:, :, 0])
    slopes = (errors[..., 1:] - errors[..., :1]) / _bump(values)[:, None]
    most = _highest(models)

    def substitute(changes: Array, k: Array) -> tuple[Array, None]:
        expected = errors[:, k, 0] + (slopes[:, k] * changes).sum(axis=1)
        slope = slopes[:, k, k]
        change = jnp.where(abs(slope) > 1e-6, -expected / slope, 0)
        value = values[:, k]
        return changes.at[:, k].set(jnp.clip(value + change, 0, most) - value), None

    changes = lax.scan(substitute, jnp.zeros_like(values), jnp.arange(values.shape[1]))[0]
    # What a change would do to its own quote. A curve that is NaN counts as settled.
    effects_bp = abs(changes * jnp.diagonal(slopes, axis1=1, axis2=2))
    small = effects_bp <= max(LAST_STEP_BP, 1e5 * float(jnp.finfo(values.dtype).eps))
    shares = jnp.where(small.all(axis=1, keepdims=True), changes / _bump(values), 0)

    def after_last_step(found: Array) -> Array:
        gains = found[:, 1:, 0] - found[:, :1, 0]
        return found[:, 0, 0] + einsum("ck,ckq->cq", shares, gains)

    settled = (small | jnp.isnan(effects_bp)).all()
    return jnp.maximum(values + changes, 0), jax.tree.map(after_last_step, trials), settled


@jax.jit
def _differentiable(
    models: Model, curves: QuotedCurves, steps: Steps, views: Array, found: Array
) -> tuple[Model, Comparison]:
    """Give the values that were found their derivatives, by the implicit function theorem."""
    moving = (found > 0) & (found < _highest(models)[:, None]) & steps.shares.any(axis=-1)

    def compare(values: Array) -> Comparison:
        comparison = curves.compare(steps.applied(models, values[:, None]), views)
        return jax.tree.map(lambda leaf: leaf[:, 0, 0], comparison)

    def errors(values: Array) -> Array:
        means = einsum("ckq,cq->ck", steps.shares, compare(values).errors_bp)
        return jnp.where(moving, means, values - found)

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        units = jnp.broadcast_to(jnp.eye(found.shape[1])[:, None], (found.shape[1], *found.shape))
        matrices = jax.vmap(linear, out_axes=-1)(units)
        return jax.scipy.linalg.solve_triangular(matrices, right[..., None], lower=True)[..., 0]

    values = lax.custom_root(errors, found, lambda _, start: start, solve)
    return member(steps.applied(models, values[:, None]), np.s_[:, 0]), compare(values)


def _highest(models: Model) -> Float[Array, " curves"]:
    return HIGHEST_HAZARD / jnp.maximum(lax.stop_gradient(models.hazard).max(axis=1), 1e-8)


def _unchecked(times: Values, values: Values) -> Profile:
    blank = Profile((), 1.0)
    return eqx.tree_at(lambda profile: (profile.times, profile.values), blank, (times, values))
