"""The method that a claim gets when none is named: the first here that accepts it."""

from rsjax.methods.base import Method
from rsjax.methods.chain.factored_series import FactoredSeries
from rsjax.methods.equity.finite_difference import FiniteDifference
from rsjax.methods.equity.fourier import Fourier
from rsjax.methods.pools.method import PoolSolver
from rsjax.methods.sweep.method import BackwardSweep

DEFAULT_METHODS: tuple[Method, ...] = (
    FactoredSeries(),
    Fourier(),
    FiniteDifference(),
    BackwardSweep(),
    PoolSolver(),
)
