"""The method that a claim gets when none is named: the first here that accepts it."""

from rsjax.methods.base import Method
from rsjax.methods.factored_series import FactoredSeries
from rsjax.methods.finite_difference import FiniteDifference
from rsjax.methods.fourier import Fourier

DEFAULT_METHODS: tuple[Method, ...] = (
    FactoredSeries(),
    Fourier(),
    FiniteDifference(),
)
