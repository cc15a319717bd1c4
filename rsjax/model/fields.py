"""Each of a model's numbers, declared once. Checks, files, scenarios and fits read this table."""

import math
from typing import NamedTuple


class SearchRange(NamedTuple):
    """Where a calibration looks for a field's values.

    Attributes:
        unit: The size below which the search is linear, and above which it is logarithmic.
        least, most: The bounds, where the user sets none.
        low_start, high_start: The range of random starts.
    """

    unit: float
    least: float
    most: float
    low_start: float
    high_start: float


class Field(NamedTuple):
    """What is known of a field, apart from its values.

    Attributes:
        least, most: The range outside which it is refused.
        like_percent: The size from which it looks like percent given for a decimal.
        spellings: Its names in the header of a scenario table, the longest first.
        of_stock: Whether only claims on the stock depend on it.
    """

    least: float
    most: float
    like_percent: float
    spellings: tuple[str, ...]
    search: SearchRange
    of_stock: bool = False


FIELDS = {
    "generator": Field(
        least=0.0,
        most=math.inf,
        like_percent=math.inf,
        spellings=("generator", "switch", "q", "a"),
        search=SearchRange(0.01, 0.0, 100.0, 0.0, 3.0),
    ),
    "rate": Field(
        least=-math.inf,
        most=math.inf,
        like_percent=1.0,
        spellings=("short rate", "rate", "r"),
        search=SearchRange(0.01, -0.99, 0.99, -0.01, 0.1),
    ),
    "hazard": Field(
        least=0.0,
        most=math.inf,
        like_percent=10.0,
        spellings=("hazard rate", "hazard", "intensity", "h"),
        # These are for hazard times loss, so that bonds treat all regimes alike.
        search=SearchRange(0.002, 0.0, 50.0, 0.0, 0.3),
    ),
    "loss": Field(
        least=0.0,
        most=1.0,
        like_percent=math.inf,
        spellings=("loss", "lgd", "l"),
        search=SearchRange(0.3, 0.0, 1.0, 0.1, 0.9),
    ),
    "volatility": Field(
        least=0.0,
        most=math.inf,
        like_percent=5.0,
        spellings=("volatility", "vol", "sigma"),
        search=SearchRange(0.05, 0.02, 2.0, 0.08, 0.6),
        of_stock=True,
    ),
    "dividend": Field(
        least=-math.inf,
        most=math.inf,
        like_percent=1.0,
        spellings=("dividend yield", "dividend"),
        search=SearchRange(0.01, -0.99, 0.99, 0.0, 0.05),
        of_stock=True,
    ),
}

PER_REGIME = tuple(name for name in FIELDS if name != "generator")
"""The fields that hold one number for each regime."""

FACTOR_FIELDS = {
    "rate_volatility": Field(
        least=0.0,
        most=math.inf,
        like_percent=0.1,
        spellings=("rate volatility", "rate vol"),
        search=SearchRange(0.002, 0.0, 0.05, 0.002, 0.02),
    ),
    "mean_reversion": Field(
        least=0.0,
        most=math.inf,
        like_percent=3.0,
        spellings=("mean reversion", "speed"),
        search=SearchRange(0.02, 0.0, 2.0, 0.0, 0.2),
    ),
}
"""The rate factor's numbers, one each for a model, as they are called outside `HullWhite`."""

PROFILE_FIELD = Field(
    least=0.0,
    most=math.inf,
    like_percent=math.inf,
    spellings=(),
    search=SearchRange(0.05, 0.0, 1000.0, 0.3, 3.0),
)

SHOCK_FIELD = Field(
    least=0.0,
    most=math.inf,
    like_percent=math.inf,
    spellings=(),
    search=SearchRange(0.003, 0.0, 10.0, 0.0, 0.6),
)

OF_POOL = ("scale", "hazard", "loss", "shock")
"""What a pool may hold itself, and not in its model."""

BY_SWITCH = ("generator", "shock")
"""The fields that hold a number for each switch, and none on the diagonal."""

EVERY_FIELD = FIELDS | FACTOR_FIELDS | {"hazard_profile": PROFILE_FIELD, "shock": SHOCK_FIELD}
"""All that `array_of` finds, and that a calibration can free."""

IN_FACTOR = {"rate_volatility": "volatility", "mean_reversion": "speed"}


def by_regime(field: str) -> bool:
    """Tell whether a field's last axis is the regime."""
    return field in FIELDS or field in BY_SWITCH
