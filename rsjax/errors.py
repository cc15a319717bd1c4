"""The errors and warnings of rsjax, and helpers that word their messages."""

import dataclasses
import inspect
import re
import warnings
from collections.abc import Callable, Collection
from difflib import get_close_matches

LONGEST_SHOWN = 60


class InputError(ValueError):
    """Input that cannot be used. The message names the field, the value and the remedy.

    It is a `ValueError`. A value that is traced, under `jit` or `vmap`, cannot raise: a bad one
    makes the price and its derivatives NaN instead.

    Examples:
        >>> import rsjax as rs
        >>> rs.ZeroBond(-1.0)
        Traceback (most recent call last):
        rsjax.errors.InputError: maturity is -1, which is negative. Give years from today.
    """


class InputWarning(UserWarning):
    """Input that can be used but looks like a mistake, such as percent given for a decimal.

    The input is taken as it was given. Python's `warnings` filters silence the warning, or make it
    an error.

    Examples:
        >>> import rsjax as rs
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=rs.InputWarning):
        ...     rs.Model([[0.0]], rate=3.0)
        Traceback (most recent call last):
        rsjax.errors.InputWarning: rate is 3, which looks like percent.
        Rates are decimals: 0.05 for 5 %.
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for.

    The usual causes are float32, a grid that is too coarse for the model, and a tolerance that
    cannot be met. The message says which, and whether any result is NaN. Results that are traced,
    as under `jit`, are not inspected, so look for NaN in them.

    Examples:
        >>> import rsjax as rs
        >>> import warnings
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6, volatility=0.2)
        >>> call = rs.EuropeanOption("call", spot=100.0, strike=100.0, maturity=1.0)
        >>> with warnings.catch_warnings(action="error", category=rs.AccuracyWarning):
        ...     rs.price(model, call, rs.Fourier(tol=1e-16))
        Traceback (most recent call last):
        rsjax.errors.AccuracyWarning: tol is 1e-16, which rounding does not allow.
        Prices are good to about 1e-14.
    """


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Issue a warning that points at the user's line, and not at a line inside rsjax."""
    frame = inspect.currentframe()
    level = 1
    # Equinox's frames are skipped too, because it wraps the constructors of models and claims.
    while frame and frame.f_globals.get("__name__", "").startswith(("rsjax.", "equinox.")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def shown(value: object) -> str:
    """Describe a value in one short line, for use in an error message."""
    if dataclasses.is_dataclass(value):
        if isinstance(value, type):
            return f"the class {value.__name__}"
        name = type(value).__name__
        return f"{'an' if name[0] in 'AEIO' else 'a'} {name}"
    text = re.sub(r"\s*\n\s*", " ", repr(value))
    return text if len(text) <= LONGEST_SHOWN else f"{text[:LONGEST_SHOWN]}..."


def check_choice(field: str, value: object, choices: Collection[str]) -> None:
    """Raise an `InputError` unless `value` is one of `choices`, and suggest the closest."""
    if isinstance(value, str) and value in choices:
        return
    listed = ", ".join(map(repr, choices))
    raise InputError(
        f"{field} is {value!r}, but must be one of {listed}.{suggestion(value, choices)}"
    )


def suggestion(value: object, choices: Collection[str], quote: Callable[[str], str] = repr) -> str:
    """Return " Did you mean ...?" with the closest choice, or "" if none is close."""
    spellings = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(value).lower(), spellings, n=1)
    return f" Did you mean {quote(spellings[nearest[0]])}?" if nearest else ""
