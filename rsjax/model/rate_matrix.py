"""Checking a generator matrix, and deriving its diagonal."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.errors import InputError, shown
from rsjax.kernels.linalg import einsum, identity_like, row_sums

MOST_REGIMES = 4096


def off_diagonal(matrix: Values) -> Values:
    """Return the switching rates, which are a generator's free parameters."""
    xp = checks.namespace(matrix)
    return xp.where(xp.broadcast_to(np.eye(matrix.shape[-1], dtype=bool), matrix.shape), 0, matrix)


def with_diagonal(matrix: Values) -> Values:
    """Return the generator that has these off-diagonal rates."""
    rates = off_diagonal(matrix)
    eye = checks.broadcast(np.eye(matrix.shape[-1], dtype=rates.dtype), matrix.shape)
    return rates - eye * rates.sum(axis=-1, keepdims=True)


def as_generator(field: str, value: Numbers, names: Sequence[str] | None = None) -> Values:
    """Check a stack of generators and derive their diagonals. A bad traced one becomes NaN."""
    if hasattr(value, "generator"):
        raise InputError(f"{field} is {shown(value)}. Give its generator_at().")
    if hasattr(value, "shape"):  # Before an array that is too large is copied.
        check_square(field, value.shape)
    matrix = checks.as_values(field, value)
    check_square(field, matrix.shape)
    valid = _balanced(matrix).all(axis=-1) & (off_diagonal(matrix) >= 0).all(axis=(-2, -1))
    if not checks.is_concrete(matrix):
        return with_diagonal(matrix) * checks.nan_unless(valid)[..., None, None]
    if not valid.all():
        index = tuple(int(i) for i in np.argwhere(~valid)[0])
        raise InputError(f"{field}{list(index) if index else ''} {_fault(matrix[index], names)}")
    return with_diagonal(matrix)


def checked_rates(matrix: Array) -> Array:
    """Return a traced generator's rates, or NaN, by a check cheap enough for every time step."""
    size = matrix.shape[-1]
    # XLA would repeat the user's function for each use of an entry, but not across a product.
    copy_and_sum = np.vstack([np.eye(size), np.ones(size)]).astype(matrix.dtype)
    columns, sums = jnp.split(einsum("kj,...ij->ki...", copy_and_sum, matrix), [size])
    rates = columns.swapaxes(0, 1) * (1 - identity_like(columns))
    balanced = abs(sums.swapaxes(0, 1)) <= 2e-4 + 1e-3 * row_sums(rates)
    return jnp.moveaxis(rates * checks.nan_unless((rates >= 0) & balanced), (0, 1), (-2, -1))


def check_square(field: str, shape: tuple[int, ...]) -> None:
    """Refuse a shape that is not a stack of square matrices."""
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise InputError(
            f"{field} has shape {shape}, but must be square, with a row and a column for each "
            "regime. One regime is [[0.0]]."
        )
    if shape[-1] > MOST_REGIMES:
        raise InputError(f"{field} has {shape[-1]:,} regimes. Give at most {MOST_REGIMES:,}.")


def _balanced(matrix: Values) -> Values:
    """Tell which rows sum to 0, allowing for figures printed to two or more decimals."""
    xp = checks.namespace(matrix)
    excess = abs(matrix.sum(axis=-1))
    exits = abs(xp.diagonal(matrix, axis1=-2, axis2=-1))
    balanced = excess <= 1e-6 + 1e-3 * exits
    if checks.is_concrete(matrix) and balanced.all():
        return balanced
    # If every entry is a multiple of a unit, each may have been rounded by half of it.
    for unit in (1e-2, 1e-3, 1e-4, 1e-5):
        printed = (abs(matrix / unit - xp.round(matrix / unit)) < 0.02).all(axis=(-2, -1))
        rounding = xp.minimum(unit * (matrix.shape[-1] / 2 + 0.01), 1.01e-4 + 0.05 * exits)
        balanced |= printed[..., None] & (excess <= rounding)
    # Small rates can pass for rounding, but not if it is the columns that balance.
    columns = abs(matrix.sum(axis=-2)).max(axis=-1, keepdims=True)
    return balanced & ~((columns < 1e-3 * excess) & (excess > 1e-2 * exits) & (excess > 1e-9))


def _fault(matrix: np.ndarray, names: Sequence[str] | None) -> str:
    def label(row: int) -> str:
        return f'row {row} ("{names[row]}")' if names and row < len(names) else f"row {row}"

    sums = matrix.sum(axis=1)
    if (matrix >= 0).all() and any(np.allclose(sums, whole, rtol=0.01) for whole in (1, 100)):
        return (
            f"has rows that sum to {sums[0]:.3g}, not 0: it looks like a transition matrix. "
            "Convert it with rsjax.generator_from_transitions."
        )
    for row, column in np.argwhere(off_diagonal(matrix) < 0):
        return (
            f"{label(row)} has a negative rate, {matrix[row, column]:g}, in column {column}. "
            "Only the diagonal may be negative."
        )
    row = int(np.argmin(_balanced(matrix)))
    remedy = (
        "Its columns sum to 0: is it transposed?"
        if _balanced(matrix.T).all()
        else f"Set its diagonal entry to {with_diagonal(matrix)[row, row]:.6g}, or mend its rates."
        " If an optimiser has stepped its model, give model.generator_at()."
    )
    return f"{label(row)} sums to {sums[row]:.3g}, not 0. {remedy}"
