"""The ratings' generator in each regime, from a long-run matrix and a fitted cycle."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rsjax.calibration.cycle.likelihood import Counts
from rsjax.calibration.ratings import generator_from_transitions
from rsjax.cycle.migration import Migration, rating_names
from rsjax.errors import InputError, shown, warn
from rsjax.model.rate_matrix import off_diagonal, with_diagonal


def without_migration(hazards: Float[np.ndarray, "k r"]) -> Float[np.ndarray, "k r+1 r+1"]:
    """Return the generators of ratings that are left only by default."""
    regimes, ratings = hazards.shape
    rates = np.zeros((regimes, ratings + 1, ratings + 1))
    rates[:, :-1, -1] = hazards
    return with_diagonal(rates)


class LongRun(NamedTuple):
    """The generator of a long-run transition matrix.

    Attributes:
        counted: The matrix's row for each of the counts' ratings.
    """

    generator: Float[np.ndarray, "r+1 r+1"]
    ratings: tuple[str, ...] | None
    counted: Int[np.ndarray, " counted"]

    @classmethod
    def of(cls, transitions: Any, counted: Migration) -> "LongRun":
        """Take a matrix, or one with its names, and find in it the ratings of `counted`."""
        names = None
        is_pair = isinstance(transitions, tuple) and len(transitions) == 2
        if is_pair and np.ndim(transitions[0]) == 2:
            transitions, names = transitions
        generator = generator_from_transitions(transitions)
        own = Migration([[0.0]], generator[None], names)
        wanted = rating_names(counted)
        if own.ratings and counted.ratings:
            rows = np.array([_row_of(rating, own.ratings) for rating in wanted])
        elif len(wanted) == len(generator) - 1:
            rows = np.arange(len(wanted))
        else:
            raise InputError(
                f"transitions has {len(generator) - 1} ratings and the counts have {len(wanted)}. "
                "Name both: give ratings=, and transitions=(matrix, names)."
            )
        five_years = np.linalg.matrix_power(np.eye(len(generator)) + generator / 64, 5 * 64)
        if five_years[0, -1] > five_years[-2, -1]:
            warn(
                "The first rating of transitions defaults more than the last. List the best first."
            )
        return cls(generator, own.ratings or counted.ratings, rows)

    def through_cycle(
        self, law: Float[np.ndarray, " k"], hazards: Float[np.ndarray, "k counted"], counts: Counts
    ) -> Float[np.ndarray, "k r+1 r+1"]:
        """Return the generator in each regime. Their mean under `law` is the long-run one.

        A counted rating's rate of default is scaled as its fitted hazard rate is. Downgrades, and
        the other ratings' defaults, are scaled as all the counted defaults are. Upgrades stay.
        """
        pooled = hazards @ counts.obligors.sum(axis=0)
        size = len(self.generator)
        is_downgrade = np.triu(np.ones((size, size), bool), 1)
        factors = np.where(is_downgrade, (pooled / (law @ pooled))[:, None, None], 1.0)
        seen = counts.defaults.any(axis=0)
        factors[:, self.counted[seen], -1] = (hazards / (law @ hazards))[:, seen]
        return with_diagonal(off_diagonal(self.generator) * factors)


def _row_of(rating: str, ratings: tuple[str, ...]) -> int:
    """Find a rating by its name, or else as the first part of one such as CCC/C."""
    for spelling in (str, lambda name: name.casefold().partition("/")[0].strip()):
        names = [spelling(name) for name in ratings]
        if names.count(spelling(rating)) == 1:
            return names.index(spelling(rating))
    raise InputError(
        f"The counts have the rating {shown(rating)}, and transitions has {', '.join(ratings)}. "
        "Name the ratings alike in both."
    )
