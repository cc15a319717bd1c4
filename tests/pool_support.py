"""A small pool by brute force in SciPy, which shares no code with rsjax.

A state is the regime and, for each issuer, 0 if it lives and else 1 + the regime of its default.
"""

import functools
import itertools

import numpy as np
from scipy.linalg import expm
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

GENERATOR = np.array([[-0.3, 0.3], [0.8, -0.8]])
RATE = np.array([0.04, 0.01])
HAZARD = np.array([0.02, 0.15])
SHOCK = np.array([[0, 0.2], [0.05, 0]])


class Chain:
    def __init__(
        self,
        hazards,
        losses,
        notionals=None,
        shock=0 * SHOCK,
        scales=1.0,
        switches=GENERATOR,
        rate=RATE,
    ):
        self.hazards = np.asarray(hazards)
        self.switches = switches
        self.rate = rate
        size = len(self.hazards)
        self.losses = np.broadcast_to(losses, (size, 2))
        self.notionals = np.ones(size) if notionals is None else np.asarray(notionals)
        self.even = not np.ptp(self.losses, axis=1).any()
        self.fates = list(itertools.product(range(2 if self.even else 3), repeat=size))
        self.index = {fate: n for n, fate in enumerate(self.fates)}
        self.fatal = -np.expm1(-np.broadcast_to(scales, size)[:, None, None] * shock)

    @functools.cached_property
    def moves(self):
        """Each way out of each state: its rate, and the issuers that default in it."""
        found = []
        for fate, regime in itertools.product(self.fates, range(2)):
            alive = [n for n, gone in enumerate(fate) if not gone]
            found += [(fate, regime, regime, (n,), self.hazards[n, regime]) for n in alive]
            fatal = self.fatal[:, regime, 1 - regime]
            for count in range(len(alive) + 1 if fatal.any() else 1):
                for hit in itertools.combinations(alive, count):
                    chance = np.prod([fatal[n] if n in hit else 1 - fatal[n] for n in alive])
                    found.append(
                        (fate, regime, 1 - regime, hit, chance * self.switches[regime, 1 - regime])
                    )
        return found

    def after(self, fate, hit, regime):
        return tuple(
            (1 if self.even else 1 + regime) if n in hit else x for n, x in enumerate(fate)
        )

    def state(self, fate, regime):
        return 2 * self.index[fate] + regime

    @functools.cached_property
    def generator(self):
        matrix = np.zeros((2 * len(self.fates),) * 2)
        for fate, regime, target, hit, rate in self.moves:
            matrix[self.state(fate, regime), self.state(self.after(fate, hit, target), target)] += (
                rate
            )
        return matrix - np.diag(matrix.sum(axis=1))

    def lost(self, fate):
        return sum(self.notionals[n] * self.losses[n, x - 1] for n, x in enumerate(fate) if x)

    def chances(self, horizon):
        """From each regime, of each fate."""
        rows = expm_multiply(csr_array(horizon * self.generator.T), np.eye(len(self.generator), 2))
        return rows.reshape(-1, 2, 2).sum(axis=1).T

    def system(self, paid, left):
        """For the state (values, 1, minus the premium accrued, the spread), backwards in time."""
        flows = np.zeros((len(self.generator), 2))
        for fate, regime, target, hit, rate in self.moves:
            after = self.after(fate, hit, target)
            flows[self.state(fate, regime)] += rate * np.array(
                [paid(fate, hit, after), left(fate) - left(after)]
            )
        size = len(flows)
        matrix = np.zeros((size + 3, size + 3))
        matrix[:size, :size] = self.generator - np.diag(np.tile(self.rate, size // 2))
        matrix[:size, size : size + 2] = flows
        matrix[size + 1, size + 2] = 1
        return matrix

    def pieces(self, start):
        """The chains that hold in turn through the quarter from `start`, and for how long."""
        return [(self, 0.25)]

    def swap(self, paid, left, spread, maturity):
        """`paid(fate, hit, after)` is the protection at a move, and `left(fate)` is outstanding."""
        step = functools.cache(lambda chain, length: expm(length * chain.system(paid, left)))
        outstanding = np.repeat([left(fate) for fate in self.fates], 2)
        value = np.zeros(len(outstanding))
        for start in np.arange(0, maturity, 0.25)[::-1]:
            state = np.append(value - spread / 4 * outstanding, [1, -spread / 4, spread])
            for chain, length in reversed(self.pieces(start)):
                state = step(chain, length) @ state
            value = state[:-3]
        return value[:2]

    def tranche(self, low, high, spread=0.03, maturity=3.0, lost=0.0, recovered=0.0):
        size = self.notionals.sum() + lost + recovered

        def share(amount, start):
            return np.clip((amount / size - start) / (high - low), 0, 1)

        @functools.cache
        def paid(fate):
            return share(lost + self.lost(fate), low)

        @functools.cache
        def left(fate):
            back = self.notionals @ np.minimum(fate, 1) - self.lost(fate)
            return 1 - paid(fate) - share(recovered + back, 1 - high)

        return self.swap(lambda fate, _, after: paid(after) - paid(fate), left, spread, maturity)

    def basket(self, n, spread=0.03, maturity=3.0):
        def left(fate):
            return float(np.count_nonzero(fate) < n)

        def paid(fate, hit, after):
            ends = left(fate) - left(after)
            return ends and np.mean([self.losses[k, after[k] - 1] for k in hit])

        return self.swap(paid, left, spread, maturity)


class Changing(Chain):
    """A pool whose rates jump at the knots. `terms_at(time)` gives the arguments of a `Chain`."""

    def __init__(self, knots, terms_at):
        super().__init__(**terms_at(0.0))
        self.knots = sorted(knots)
        self.chains = [Chain(**terms_at(knot + 1e-9)) for knot in (0.0, *self.knots)]

    def pieces(self, start):
        stops = sorted({start, start + 0.25, *(t for t in self.knots if start < t < start + 0.25)})
        return [
            (self.chains[np.searchsorted(self.knots, early, "right")], late - early)
            for early, late in itertools.pairwise(stops)
        ]
