"""A cheap approximation of every quote's error, which exact prices correct as the fit goes on.

Differentiating a callable bond's price costs about twenty times as much as the price. But a
quote's spread over the risk-free rate is nearly an average of its issuer's forward spreads,

    spread ≈ gain × Σₖ share[k] × forward[k],

over the steps k of the profile. The shares are key-rate durations that sum to 1. The fit takes its
steps on that formula. After each exact pricing the formula is shifted to agree with it, and its
gain is updated by the secant method. So the errors with which the fit ends are exact.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rsjax.calibration.quotes.comparison import BASIS_POINT
from rsjax.model.coefficients import array_of, generator_knots
from rsjax.model.model import Model
from rsjax.model.rate_matrix import with_diagonal

TENORS = np.array([0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0])
"""The times at which every profile steps. They are fixed, so tomorrow's fit compiles nothing."""

EDGES = np.array([0.0, *TENORS, 30.0])
"""The ends of the steps. The last holds for ever, and is represented by its first ten years."""

LOWEST, HIGHEST = np.log([1e-6, 10.0])
"""The range of a level: the logarithm of hazard × loss × profile, averaged over the regimes."""

LEVELS = np.linspace(LOWEST, HIGHEST, 65)

USUAL_RATE = 0.03
"""The discount rate with which a swap's annuity is shared among the steps."""

MOST_CHANGE = 3.0
"""One exact pricing changes a gain by no more than this factor."""

SMALL_MOVE = 0.005
GAINS = (1e-3, 10.0)


class Approximation(NamedTuple):
    """Each quote's error as a function of its issuer's levels, which have an entry for each step.

    Attributes:
        table: The logarithm of each step's forward spread, in basis points, at each of `LEVELS`.
        forwards, errors_bp: The forward spreads at the last exact pricing, and the errors then.
    """

    issuer: Int[np.ndarray, " q"]
    shares: Float[np.ndarray, "q steps"]
    table: Float[np.ndarray, "levels steps"]
    gains: Float[np.ndarray, " q"]
    forwards: Float[np.ndarray, "q steps"]
    errors_bp: Float[np.ndarray, " q"]

    @classmethod
    def of(
        cls, issuer: np.ndarray, shares: np.ndarray, table: np.ndarray, spreads_bp: np.ndarray
    ) -> "Approximation":
        """Start from no hazard at all, where each error is minus the quote's spread."""
        return cls(issuer, shares, table, np.ones(len(issuer)), 0 * shares, -spreads_bp)

    def at(self, levels: Float[np.ndarray, "issuers steps"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors, and their derivatives in the levels."""
        forwards, slopes = self._forwards(levels)
        weights = self.gains[:, None] * self.shares
        return self.errors_bp + (weights * (forwards - self.forwards)).sum(axis=1), weights * slopes

    def corrected(self, levels: np.ndarray, errors_bp: np.ndarray) -> "Approximation":
        """Return the approximation that has these exact errors at these levels."""
        forwards = self._forwards(levels)[0]
        moves = self.shares * (forwards - self.forwards)
        move = moves.sum(axis=1)
        miss = errors_bp - self.errors_bp - self.gains * move
        # This is the secant's slope if the steps all moved far, and one way. Otherwise it is
        # damped, since the miss is then mostly in the shares.
        sizes = abs(moves).sum(axis=1) + SMALL_MOVE * (self.shares * forwards).sum(axis=1)
        gains = self.gains + miss * move / sizes.clip(1e-6) ** 2
        gains = gains.clip(self.gains / MOST_CHANGE, self.gains * MOST_CHANGE).clip(*GAINS)
        return self._replace(gains=gains, forwards=forwards, errors_bp=errors_bp)

    def flat_levels(self, spreads_bp: np.ndarray) -> Float[np.ndarray, " q"]:
        """Return roughly the level of the flat profile that gives each quote its spread."""
        middle = len(LEVELS) // 2
        ratios = spreads_bp / (self.shares @ np.exp(self.table[middle])).clip(1e-12)
        return (LEVELS[middle] + np.log(ratios)).clip(LOWEST, HIGHEST)

    def _forwards(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate each quote's forward spreads in the table, and return their slopes too."""
        spacing = LEVELS[1] - LEVELS[0]
        below = ((levels - LOWEST) // spacing).astype(int).clip(0, len(LEVELS) - 2)
        start = np.take_along_axis(self.table, below, axis=0)
        elasticities = (np.take_along_axis(self.table, below + 1, axis=0) - start) / spacing
        forwards = np.exp(start + elasticities * (levels - LEVELS[below]))
        return forwards[self.issuer], (forwards * elasticities.clip(0.05))[self.issuer]


def forward_table(
    chain: Model, credit: Float[np.ndarray, " n"], probabilities: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "levels steps"]:
    """Return `Approximation.table` for flat profiles, given hazard × loss with a mean of 1."""
    from scipy.linalg import expm  # Slow to import, and few runs need it.

    pieces = with_diagonal(np.asarray(array_of(chain, "generator"), float))
    pieces = pieces.reshape(-1, chain.regimes, chain.regimes)
    spreads = np.exp(LEVELS)[:, None] * credit
    # The least spread is taken out of the exponential, which would otherwise underflow.
    least = spreads.min(axis=1)
    excess = (spreads - least[:, None])[..., None] * np.eye(chain.regimes)
    state = np.tile(probabilities, (len(LEVELS), 1))
    columns = []
    for start, length in zip(EDGES, np.diff(EDGES), strict=False):
        generator = pieces[np.searchsorted(generator_knots(chain), start + length / 2)]
        state = np.einsum("li,lij->lj", state, expm(length * (generator - excess)))
        survival = state.sum(axis=1).clip(1e-300)
        columns.append(least - np.log(survival) / length)
        state /= survival[:, None]
    return np.log(np.stack(columns, axis=1).clip(1e-12) / BASIS_POINT)


def key_rate_shares(claim: Any, levels: np.ndarray) -> Float[np.ndarray, "q steps"]:
    """Return how each quote's duration divides among the steps, given its yield or par spread."""
    edges = np.append(EDGES[:-1], np.inf)
    if claim.quoted_as == "spread":
        begins = np.asarray(claim.start).clip(0)[:, None]
        times = edges.clip(begins, np.asarray(claim.times)[:, -1:])
        durations = -np.exp(-(USUAL_RATE + abs(levels))[:, None] * times)
    else:
        times, amounts = map(np.asarray, claim.cash_flows)
        values = amounts * np.exp(-levels[:, None] * times)
        durations = np.stack([(values * times.clip(max=end)).sum(axis=1) for end in edges], axis=1)
    shares = np.diff(durations, axis=1)
    return shares / shares.sum(axis=1, keepdims=True).clip(1e-300)
