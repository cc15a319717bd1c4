"""Regular payment dates."""

import numpy as np

from rsjax import checks
from rsjax.checks import Numbers
from rsjax.errors import InputError

SAME_DATE = 1e-6  # Half a minute, in years: a stub shorter than this is rounding.


def periods_before(maturity: Numbers, frequency: int) -> tuple[np.ndarray, np.ndarray]:
    """Return dates that run back from each maturity, in increasing order, and their mask.

    Shorter schedules are padded at the end with their maturity, and there the mask is False.
    """
    if not checks.is_concrete(maturity):
        raise InputError(
            "maturity fixes the number of payments, so it cannot be traced. Pass a number or a "
            "NumPy array from outside jit, or build the claim from its times."
        )
    last = checks.as_term("maturity", maturity)[..., None]
    frequency = checks.check_frequency(frequency, last.max(initial=0))
    count = np.maximum(np.ceil((last - SAME_DATE) * frequency), 1)
    most = int(count.max(initial=1))
    checks.check_payments("maturity and frequency", (*last.shape[:-1], most))
    remaining = count - 1 - np.arange(most)
    return last - np.maximum(remaining, 0) / frequency, remaining >= 0
