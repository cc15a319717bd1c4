"""Claims on the path of the regime, given by the user's own functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.claims.base import Claim, as_regime_values, check_regimes
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import dot
from rsjax.model.model import Model

TRIAL_PATHS = 64
TRIAL_LENGTH = 5
SIGNATURES = {"segment": "segment(regimes, jumps)", "f": "f(value)", "g": "g(value)"}


class DecomposableClaim(Claim):
    """Pays Σ times `payoff[regime]` at `maturity`, where Σ depends on the regimes passed through.

    Σ must decompose wherever the path is cut in two:

        Σ(whole) = f(Σ(early)) + g(Σ(early)) Σ(late).

    `segment(regimes, jumps)` gives Σ for one short path, whose `jumps` switches lead through
    `regimes`, an integer array of any length, padded by repeating its last regime. Write all three
    with `jax.numpy`, and define them once: new functions are compiled anew. `maturity` is in years
    from today, and `payoff` is one number, or one a regime on its last axis.

    For a mutually decomposable family, `segment` and `f` return K values and `g` a K × K matrix.
    The members are then the last axis of the batch of claims.

    Recovery is of market value. A price at a later time is that of a path which starts then.

    Examples:
        The number of switches adds up across a cut. At one a year, five are expected in five years.

        >>> import rsjax as rs
        >>> switches = rs.DecomposableClaim(lambda _, jumps: jumps, lambda s: s, lambda s: 1, 5.0)
        >>> print(rs.price(rs.Model([[-1, 1], [1, -1]]), switches).round(4))
        [5. 5.]

    References:
        Capponi, Figueroa-López and Nisen, "Pricing and Semimartingale Representations of
        Vulnerable Contingent Claims in Regime-Switching Markets", on decomposable claims.
    """

    segment: Callable[[Array, Array], Numbers] = eqx.field(static=True)
    f: Callable[[Array], Numbers] = eqx.field(static=True)
    g: Callable[[Array], Numbers] = eqx.field(static=True)
    maturity: Float[Array, "*claims"]
    payoff: Float[Array, "*#claims n"]
    members: int = eqx.field(static=True, repr=False)

    def __init__(
        self,
        segment: Callable[[Array, Array], Numbers],
        f: Callable[[Array], Numbers],
        g: Callable[[Array], Numbers],
        maturity: Numbers,
        payoff: Numbers = 1.0,
    ) -> None:
        family = _family_shape(segment, f, g)
        self.segment = segment
        self.f = f
        self.g = g
        self.members = family[0] if family else 1
        years = checks.as_years("maturity", maturity)
        paid = as_regime_values("payoff", payoff)
        batch = checks.common_shape(maturity=years.shape, payoff=paid.shape[:-1])
        if family:
            years = years[..., None]
            paid = paid[..., None, :] if paid.ndim > 1 else paid
        self.maturity = checks.as_array(checks.broadcast(years, batch + family))
        self.payoff = checks.as_array(paid)

    def check(self, model: Model) -> None:
        check_regimes("payoff", self.payoff, model)

    def factor(self, regimes: ArrayLike, jumps: ArrayLike) -> Float[Array, "k+1 k+1"]:
        """Return the matrix that takes (Σ, 1) of what follows a segment to (Σ, 1) of the whole."""
        value = _call(self.segment, regimes, jumps)
        added = _call(self.f, value)
        kept = _call(self.g, value)
        rows = jnp.hstack([kept.reshape(self.members, -1), added.reshape(-1, 1)])
        return jnp.vstack([rows, jnp.eye(self.members + 1)[-1:]])

    def switch_factors(self, regimes: int) -> Float[Array, "n n k+1 k+1"]:
        """Return the factor of each path with one switch, and on the diagonal with none."""
        pairs = np.indices((regimes, regimes), np.int32).reshape(2, -1).T
        factors = jax.vmap(self.factor)(pairs, (pairs[:, 0] != pairs[:, 1]).astype(np.int32))
        return factors.reshape(regimes, regimes, *factors.shape[1:])

    def final_values(self, regimes: int) -> Float[Array, "n k+1"]:
        """Return (Σ, 1) of staying in each regime."""
        paths = np.repeat(np.arange(regimes, dtype=np.int32)[:, None], 2, axis=1)
        return jax.vmap(self._value)(paths, np.zeros(regimes, np.int32))

    def decomposes(self, regimes: int) -> Bool[Array, " trials"]:
        """Tell on which of some fixed random paths Σ obeys the rule of decomposition."""
        whole, early, late = _trials(regimes)
        factors = jax.vmap(self.factor)(*early)
        rest = jax.vmap(self._value)(*late)[..., None]
        gap = jax.vmap(self._value)(*whole)[..., None] - dot(factors, rest)
        return (jnp.abs(gap) <= 1e-5 * dot(jnp.abs(factors), jnp.abs(rest))).all(axis=(1, 2))

    def explain(self, regimes: int) -> None:
        """Raise `InputError` at the shortest trial path on which Σ breaks its rule."""
        with jax.ensure_compile_time_eval():
            holds = self.decomposes(regimes)
        if checks.is_concrete(holds) and not np.asarray(holds).all():
            trials = _trials(regimes)
            index = np.where(holds, TRIAL_LENGTH, trials[0][1]).argmin()
            whole, early, late = (path[index, : jumps[index] + 1] for path, jumps in trials)
            raise InputError(
                f"The claim does not decompose: segment on the path {whole.tolist()} is not "
                f"f(s) + g(s) × its value on {late.tolist()}, with s its value on "
                f"{early.tolist()}. Check f and g, and that segment ignores the padding."
            )

    def _value(self, regimes: ArrayLike, jumps: ArrayLike) -> Float[Array, " k+1"]:
        return jnp.append(_call(self.segment, regimes, jumps), 1.0)


def _call(function: Callable[..., Numbers], *arguments: ArrayLike) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return jnp.asarray(function(*arguments), float)


def _family_shape(segment: Any, f: Any, g: Any) -> tuple[int, ...]:
    """Check what the user's functions return, and give the shape of Σ."""
    count = jax.ShapeDtypeStruct((), np.int32)
    short, long = (
        _result_shape("segment", segment, jax.ShapeDtypeStruct((length,), np.int32), count)
        for length in (2, TRIAL_LENGTH)
    )
    if short != long or len(long) > 1 or 0 in long:
        raise InputError(
            f"segment returns shape {long} for a path of {TRIAL_LENGTH} regimes. Return one "
            "number for the whole path, or one for each member of a family."
        )
    value = jax.ShapeDtypeStruct(long, jnp.result_type(float))
    for name, function, expected in (("f", f, long), ("g", g, long * 2)):
        if (shape := _result_shape(name, function, value)) != expected:
            raise InputError(
                f"{name} returns shape {shape}, but segment returns shape {long}, so it must have "
                f"shape {expected}. For a single claim, segment, f and g each return one number."
            )
    return long


def _result_shape(name: str, function: Any, *arguments: jax.ShapeDtypeStruct) -> tuple[int, ...]:
    if not callable(function):
        raise InputError(f"{name} is {shown(function)}. Give a function, {SIGNATURES[name]}.")
    try:
        return jax.eval_shape(lambda *values: _call(function, *values), *arguments).shape
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{SIGNATURES[name]} failed under JAX. It must use jax.numpy (jnp.where, not `if`; "
            "index JAX arrays, not lists or NumPy arrays) and return numbers. It raised: "
            f"{str(error).splitlines()[0]}"
        ) from error


def _trials(regimes: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return fixed random paths, and their parts before and after a cut, as (regimes, jumps)."""
    rng = np.random.default_rng(0)
    offsets = rng.integers(1, max(regimes, 2), (TRIAL_PATHS, TRIAL_LENGTH))
    walks = (rng.integers(regimes, size=(TRIAL_PATHS, 1)) + offsets.cumsum(axis=1)) % regimes
    jumps = rng.integers(TRIAL_LENGTH if regimes > 1 else 1, size=TRIAL_PATHS)
    cut = rng.integers(jumps + 1)

    def part(first: np.ndarray, last: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        index = np.minimum(first[:, None] + np.arange(length), last[:, None])
        path = np.take_along_axis(walks, index, axis=1)
        return path.astype(np.int32), (last - first).astype(np.int32)

    # The parts are padded to different lengths, which exposes a `segment` that counts the padding.
    start = np.zeros_like(cut)
    padded = TRIAL_LENGTH + 1
    return [part(start, jumps, padded), part(start, cut, TRIAL_LENGTH), part(cut, jumps, padded)]
