"""Conversion of users' numbers to arrays, and checks of their values.

A value is concrete if it is known now, and traced if it is a placeholder inside `jit`, `vmap` or
`grad`. Concrete values are checked in NumPy, so that building a model compiles nothing. A traced
value cannot raise an error, so one that fails a check becomes NaN.
"""

import contextlib
import math
import numbers
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace
from jax.typing import ArrayLike

from rsjax.errors import InputError, shown, warn

Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""What constructors take: a number, nested lists of them, or a NumPy or JAX array."""

Values: TypeAlias = Any
"""A NumPy array if concrete, and a JAX tracer if not."""

LONGEST_USUAL_MATURITY = 1000.0
LONGEST_SCHEDULE = 200.0
"""In years. Tables have the same limit on a maturity."""

FIRST_DATE, LAST_DATE = 19000101, 22001231
"""A maturity between these is a date written as YYYYMMDD, and not a number of years."""

GIVE_YEARS = "Give years from today, such as 5.5. dated_bonds and read_instruments take dates."

MOST_DATES = 1_000_000
"""The most payment dates that one claim may have."""

MOST_PAYMENTS = 100_000_000
"""The most payments in a batch of claims, padding included."""

FEW_NUMBERS = 1024
"""An array smaller than this is cheap to copy from a device to the host."""

_ZERO = np.float32(0)


def is_concrete(*trees: Any) -> bool:
    """Tell whether every value is known now, and not traced by a JAX transformation."""
    if _is_untransformed():
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _is_untransformed() -> bool:
    """Tell whether no JAX transformation is under way. It is quicker than searching leaves."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def namespace(*values: Values) -> ModuleType:
    """Return NumPy for concrete values and `jax.numpy` for traced ones."""
    return np if is_concrete(*values) else jnp


def is_eager(*trees: Any) -> bool:
    """Tell whether a JAX operation on these values would run now, and not be traced.

    Inside `jit`, even an operation on concrete values gives a tracer.
    """
    return _is_untransformed() or is_concrete(trees, jax.lax.stop_gradient(_ZERO))


def known_values(*trees: Any) -> Any:
    """Return the values as NumPy arrays, or None if they are not known.

    They are known under `grad`, whose tracers carry their values, but not under `jit` or `vmap`.
    """
    if not is_concrete(trees):
        trees = jax.lax.stop_gradient(trees)
    return jax.tree.map(np.asarray, trees) if is_concrete(trees) else None


def is_on_host(*trees: Any) -> bool:
    """Tell whether every array is concrete and on one CPU, where NumPy reads it with no copy."""
    if _is_untransformed() and jax.default_backend() == "cpu" and jax.device_count() == 1:
        return True
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return all(
        not isinstance(array, jax.core.Tracer)
        and [device.platform for device in array.devices()] == ["cpu"]
        for array in arrays
    )


def where_it_lies(*trees: Any) -> ModuleType:
    """Return NumPy for arrays on the host, and `jax.numpy` for those on devices or traced."""
    return np if is_on_host(*trees) else jnp


def stays_on_device(value: Any) -> bool:
    """Tell whether this is a concrete array that is too large to bring to the host for a check."""
    is_large = isinstance(value, jax.Array) and value.size >= FEW_NUMBERS
    return is_large and is_eager(value) and not is_on_host(value)


def has_nan(values: jax.Array) -> bool:
    """Tell whether a concrete array holds a NaN. A large one is tested on its own device."""
    few = values.size < FEW_NUMBERS
    return bool((np if few else where_it_lies(values)).isnan(values).any())


def as_values(field: str, value: Numbers) -> Values:
    """Convert to an array of finite floats. `field` names the argument in any error."""
    if isinstance(value, list | tuple):
        # Trying is far quicker than looking through a long list for tracers.
        with contextlib.suppress(jax.errors.TracerArrayConversionError, ValueError):
            value = np.asarray(value)
    xp = namespace(value)
    try:
        values = xp.asarray(value)
        # NumPy would convert text, dates, durations and complex numbers to floats.
        if value is None or values.dtype.kind in "USMmc":
            raise TypeError
        values = values.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"{field} is {shown(value)}, which is not a number or a rectangular array of numbers. "
            "Give real numbers, in rows of equal length."
        ) from None
    return require(field, values, xp.isfinite(values), "is not finite. Give a finite number.")


def as_years(field: str, value: Numbers) -> Values:
    """Convert to times in years from today."""
    years = as_values(field, value)
    if is_concrete(years) and (dates := (years >= FIRST_DATE) & (years <= LAST_DATE)).any():
        raise InputError(
            f"{_describe_first(field, years, dates, '.10g')}, which is a date. {GIVE_YEARS}"
        )
    suspect(field, years, years > LONGEST_USUAL_MATURITY, "is very long. Times are in years.")
    return require(field, years, years >= 0, "is negative. Give years from today.")


def as_term(field: str, value: Numbers, longest: float = LONGEST_SCHEDULE) -> Values:
    """Convert to a schedule's length in years. It is limited, since its dates fill memory."""
    years = as_values(field, value)
    if is_concrete(years) and (too_long := years > longest).any():
        found = _describe_first(field, years, too_long, ".10g")
        raise InputError(f"{found}, and the limit is {longest:,.0f} years. {GIVE_YEARS}")
    return as_years(field, years)


def check_frequency(frequency: Any, years: float) -> int:
    """Return the payments a year, after checking that `years` of them are within `MOST_DATES`."""
    count = check_count("frequency", frequency)
    if count > MOST_DATES / max(years, 1 / MOST_DATES):
        raise InputError(
            f"frequency is {count}, which over {years:g} years passes the limit of {MOST_DATES:,} "
            "payments. Give the payments a year, such as 2 or 4."
        )
    return count


def check_payments(fields: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return `shape`, a batch's with its dates last, after checking it against `MOST_PAYMENTS`."""
    if math.prod(shape) > MOST_PAYMENTS:
        raise InputError(
            f"{fields} make {math.prod(shape[:-1]):,} claims, of shape {shape[:-1]}, with up to "
            f"{shape[-1]:,} dates each. The limit is {MOST_PAYMENTS:,} dates in all. Check that no "
            "axes are crossed by mistake, or split the batch."
        )
    return shape


def as_array(values: Values) -> jax.Array:
    """Convert checked values to a JAX array in the current precision."""
    if not is_concrete(values):
        return jnp.asarray(values, jnp.result_type(float))
    # Evaluating at compile time keeps the array concrete even inside `jit`.
    with contextlib.nullcontext() if _is_untransformed() else jax.ensure_compile_time_eval():
        return jax.device_put(np.array(values, jnp.result_type(float), order="C"))


def require(field: str, values: Values, holds: Values, complaint: str) -> Values:
    """Return `values`, or raise an error that names the first place where `holds` is false.

    Traced values cannot raise, so they become NaN in those places.
    """
    if not is_concrete(values, holds):
        return values * nan_unless(holds)
    if not np.all(holds):
        raise InputError(f"{_describe_first(field, values, ~np.asarray(holds))}, which {complaint}")
    return values


def suspect(field: str, values: Values, is_suspect: Values, complaint: str) -> None:
    """Warn of the first place where `is_suspect` is true, if the values are concrete."""
    if is_concrete(values, is_suspect) and np.any(is_suspect):
        warn(f"{_describe_first(field, values, is_suspect)}, which {complaint}")


def nan_unless(holds: Values) -> jax.Array:
    """Return 1 where `holds` is true and NaN elsewhere, to multiply a result by.

    Multiplying makes the result's derivatives NaN too. Selecting with `where` would make them 0.
    """
    return jnp.where(holds, 1.0, jnp.nan)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the batch shapes of named fields together."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{field} {shape}" for field, shape in shapes.items() if shape)
        raise InputError(
            f"The batch shapes do not broadcast: {listed}. Give them equal sizes, or add axes "
            "of size 1 to cross them."
        ) from None


def broadcast(values: Values, shape: tuple[int, ...]) -> Values:
    """Broadcast, staying in NumPy if the values are concrete."""
    return namespace(values).broadcast_to(values, shape)


def check_count(field: str, value: Any, least: int = 1) -> int:
    """Return a setting as an `int`, after checking that it is whole and at least `least`."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise InputError(f"{field} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def check_tolerance(tol: Any) -> float:
    """Return a method's `tol`, after checking that it is between 0 and 1."""
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol is {tol!r}. Give a number between 0 and 1, such as 1e-8.")
    return float(tol)


def _describe_first(field: str, values: Values, marked: Values, form: str = "g") -> str:
    """Describe the first marked entry, as in "hazard[1] is -0.02"."""
    values, marked = np.broadcast_arrays(values, marked)
    index = tuple(int(i) for i in np.argwhere(marked)[0])
    return f"{field}{list(index) if index else ''} is {values[index]:{form}}"
