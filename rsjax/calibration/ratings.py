"""Generators and models from published rating transitions."""

import re
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Float
from scipy.linalg import expm, expm_frechet, logm

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.errors import AccuracyWarning, InputError, check_choice, warn
from rsjax.model.model import Model
from rsjax.model.rate_matrix import as_generator, off_diagonal, with_diagonal

Adjustment = Literal["diagonal", "weighted", "nearest", "likelihood"]
Matrix = Float[np.ndarray, "n n"]

ROW_ROUNDING = 0.025
LARGEST_QUIET_MISS = 0.01
MOST_EM_STEPS = 20_000
WITHDRAWN = re.compile(
    r"(to|rating)?(nr|wr|wd|rw|na|notrated|unrated|norating|withdraw\w*|withoutrating)(ratings?)?"
)
DEFAULTED = re.compile(r"d|def|default(ed|s)?|dsd|sdd")


def generator_from_transitions(
    transitions: Numbers, *, horizon: float = 1.0, method: Adjustment | None = None
) -> Matrix:
    """Return a generator whose transition matrix over `horizon` years is near the one given.

    The matrix logarithm of real data has small negative rates. The methods remove them:

    - "diagonal" sets them to 0, and derives the diagonal;
    - "weighted" takes them from the row's other entries in proportion (Israel, Rosenthal and Wei);
    - "nearest", the default for probabilities, is the generator closest to the logarithm in the
      sum of squares (Kreinin and Sidelnikova);
    - "likelihood", the default for counts, is the maximum-likelihood generator, by the EM
      algorithm of Bladt and Sørensen.

    Args:
        transitions: A row for each starting state: probabilities, percentages or counts. An empty
            row is an absorbing state, and the last row may be left out if it is one.
        horizon: The years over which the transitions were observed.
        method: One of the above.

    Examples:
        >>> import rsjax as rs
        >>> rs.generator_from_transitions([[0.9, 0.1], [0.0, 1.0]])[0].round(4).tolist()  # log 0.9
        [-0.1054, 0.1054]
    """
    if not checks.is_concrete(transitions, horizon):
        raise InputError("generator_from_transitions takes concrete numbers. Call it outside jit.")
    years = checks.as_years("horizon", horizon)
    if years.ndim or years == 0:
        raise InputError(f"horizon is {horizon!r}. Give one positive number of years.")
    table, counted = _table(transitions)
    method = ("likelihood" if counted else "nearest") if method is None else method
    check_choice("method", method, get_args(Adjustment))

    totals = table.sum(axis=1, keepdims=True)
    probabilities = np.where(
        totals > 0, table / np.where(totals > 0, totals, 1), np.eye(len(table))
    )
    if method == "likelihood":
        rates = _most_likely(table if counted else probabilities, probabilities)
    else:
        adjust = {"diagonal": _clipped, "weighted": _weighted, "nearest": _nearest}[method]
        rates = adjust(_logarithm(probabilities))
    generator = with_diagonal(rates)

    # Counts may differ from any generator's probabilities by sampling error alone.
    allowed = LARGEST_QUIET_MISS + (1.5 / np.sqrt(np.maximum(totals, 1)) if counted else 0)
    misses = np.abs(expm(generator) - probabilities)
    if (misses > allowed).any():
        row, column = np.unravel_index((misses - allowed).argmax(), misses.shape)
        warn(
            "The transition matrix is not embeddable: no generator gives it. The one returned "
            f"misses the probability in row {row}, column {column} by {misses[row, column]:.3f}.",
            AccuracyWarning,
        )
    return generator / float(years)


def model_from_ratings(
    generator: Numbers, *, names: Sequence[str] | None = None, **fields: Any
) -> Model:
    """Return the model whose regimes are ratings, from a generator whose last state is default.

    The last column becomes the hazard. `names` may include the default state's, and `fields` are
    `Model`'s other arguments, such as `rate`, `loss` and `curve`.

    Examples:
        >>> import rsjax as rs
        >>> generator = [[-0.11, 0.1, 0.01], [0.05, -0.1, 0.05], [0.0, 0.0, 0.0]]
        >>> model = rs.model_from_ratings(generator, names=["A", "B", "D"], loss=0.6)
        >>> model.names, model.hazard.tolist()
        (('A', 'B'), [0.01, 0.05])
    """
    matrix = as_generator("generator", generator, names)
    if matrix.shape[-1] < 2:
        raise InputError("generator has one state. Give the ratings, and then default.")
    if names is not None and (withdrawn := next(filter(is_withdrawn, names), None)):
        raise InputError(
            f"names holds {withdrawn!r}, which is a withdrawn rating and not default. Drop its "
            "column and rescale the rows, as read_transitions does."
        )
    if "hazard" in fields:
        raise InputError("The hazard is the generator's last column. Leave hazard out.")
    exits = -matrix[..., -1, -1]
    complaint = "is not 0. The last state must be default, which is never left."
    exits = checks.require("The last state's exit rate", exits, exits == 0, complaint)
    if names is not None and len(names) == matrix.shape[-1]:
        names = list(names)[:-1]
    hazard = matrix[..., :-1, -1] + exits[..., None]
    return Model(with_diagonal(matrix[..., :-1, :-1]), hazard=hazard, names=names, **fields)


def is_withdrawn(name: str) -> bool:
    """Tell whether a state's name, such as NR or WR, means that the rating was withdrawn."""
    return bool(WITHDRAWN.fullmatch(_letters(name)))


def is_default(name: str) -> bool:
    """Tell whether a state's name means default."""
    return bool(DEFAULTED.fullmatch(_letters(name)))


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, re.sub(r"\(.*\)", "", str(name)).casefold()))


def _table(transitions: Numbers) -> tuple[Matrix, bool]:
    """Check the table, and tell whether it holds counts."""
    table = checks.as_values("transitions", transitions)
    if table.ndim == 2 and len(table) == table.shape[1] - 1:
        table = np.pad(table, ((0, 1), (0, 0)))
    if table.ndim != 2 or len(table) != table.shape[1] or not table.any():
        raise InputError(
            f"transitions has shape {np.shape(table)}. Give a square table that is not all 0, with "
            "a row and a column for each state."
        )
    complaint = "is negative. Give probabilities or counts, not a generator."
    checks.require("transitions", table, table >= 0, complaint)
    totals = table.sum(axis=1)
    for whole in (1, 100):
        if np.all((totals == 0) | (np.abs(totals / whole - 1) <= ROW_ROUNDING)):
            # Whole numbers whose rows differ are more likely counts than rounded percentages.
            return table, bool(whole > 1 and not (table % 1).any() and np.ptp(totals[totals > 0]))
    if not (table % 1).any():
        return table, True
    whole = 100 if np.median(totals[totals > 0]) > 10 else 1
    row = int(np.where(totals > 0, np.abs(totals - whole), 0).argmax())
    remedy = "If withdrawn ratings were removed, divide each row by its sum."
    if np.allclose(table.sum(axis=0), whole, rtol=ROW_ROUNDING):
        remedy = "Its columns do: is it transposed?"
    raise InputError(f"transitions row {row} sums to {totals[row]:.4g}, not {whole}. {remedy}")


def _logarithm(probabilities: Matrix) -> Matrix:
    eigenvalues = np.linalg.eigvals(probabilities)
    if (np.abs(eigenvalues) < 1e-12).any():
        raise InputError(
            "The horizon is too long to recover a generator: the matrix has an eigenvalue of 0 to "
            "rounding, so it has no logarithm. Use transitions over a shorter horizon, or "
            'method="likelihood" for one of the generators that fit best.'
        )
    impossible = (np.abs(eigenvalues.imag) < 1e-9) & (eigenvalues.real < 1e-12)
    if impossible.any():
        raise InputError(
            "The transition matrix is not embeddable: no generator gives it, since it has the "
            f"eigenvalue {eigenvalues.real[impossible].min():.3g}. Check it, or use transitions "
            "over a shorter horizon."
        )
    logarithm = logm(probabilities).real
    return np.where(np.abs(logarithm) < 1e-14, 0, logarithm)


def _clipped(logarithm: Matrix) -> Matrix:
    return np.maximum(off_diagonal(logarithm), 0)


def _weighted(logarithm: Matrix) -> Matrix:
    rates = _clipped(logarithm)
    removed = (rates - off_diagonal(logarithm)).sum(axis=1)
    size = np.abs(np.diag(logarithm)) + rates.sum(axis=1)
    return rates * np.maximum(1 - removed / np.where(size > 0, size, 1), 0)[:, None]


def _nearest(logarithm: Matrix) -> Matrix:
    """Lower each row by the one amount at which it sums to 0 once its rates are clipped."""
    size = len(logarithm)
    rates = logarithm[~np.eye(size, dtype=bool)].reshape(size, size - 1)
    largest_first = np.column_stack([np.diag(logarithm), -np.sort(-rates)])
    shift = (largest_first.cumsum(axis=1) / np.arange(1, size + 1)).max(axis=1)
    return _clipped(logarithm - shift[:, None])


def _most_likely(counts: Matrix, probabilities: Matrix) -> Matrix:
    """Set each rate to its expected number of switches over the expected time in its state."""
    leaves = (np.diag(probabilities) < 1)[:, None]
    # EM keeps a rate of 0 at 0, so all rates out of a state that is ever left start positive.
    rates = off_diagonal(probabilities + 1e-3) * leaves
    previous = -np.inf
    for _ in range(MOST_EM_STEPS):
        generator = with_diagonal(rates)
        chances = np.where(counts > 0, expm(generator), 1)
        likelihood = (counts * np.log(chances)).sum()
        if likelihood - previous <= 1e-13 * counts.sum():
            break
        visits = expm_frechet(generator.T, counts / chances, compute_expm=False)
        rates = rates * visits / np.where(leaves, np.diag(visits)[:, None], 1)
        previous = likelihood
    return np.where(rates > 1e-12, rates, 0)
