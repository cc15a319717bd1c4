"""Warnings about a fitted model that reprices its quotes but makes no economic sense.

A curve that rises steeply is fitted best by a market that is riskless today and drifts for good
into a crisis. The prices are then right, and every figure of regime risk is wrong.
"""

from collections.abc import Collection, Iterator

import numpy as np

from rsjax.checks import Values
from rsjax.model.coefficients import array_of, is_smooth
from rsjax.model.model import Model
from rsjax.model.regimes import likeliest, regime_names

NEGLIGIBLE_SPREAD = 1e-5
"""Hazard × loss below a tenth of a basis point counts as 0."""

NEGLIGIBLE_RATE = 0.005
"""A switch that comes less than once in 200 years counts as one that never does."""

FROM_A_HISTORY = (
    "Take the chain from a history (rsjax panel --ladder 9 --out chain.toml), and fit only today's "
    "level (--model chain.toml --free none --exact-hazard)."
)


def economic_warnings(
    model: Model,
    regime: int | Values,
    fitted: Collection[str] = ("generator", "hazard"),
    remedy: str = FROM_A_HISTORY,
) -> list[str]:
    """Return a warning for a hazard at 0 and for regimes that are never left, and then a remedy.

    Args:
        model: One concrete model, or a batch of issuers on one chain.
        regime: The current regime's number, or a probability for each.
        fitted: The fields that were free. What the user fixed is not questioned.
        remedy: What to do instead.
    """
    findings: list[str] = []
    if "hazard" in fitted:
        findings += _zero_hazards(model, likeliest(np.asarray(regime)))
    if "generator" in fitted and not is_smooth(model):
        findings += _regimes_never_left(model)
    if model.regimes == 1:
        remedy = "Check the quotes, and the risk-free rate or curve."
    return [*findings[:-1], f"{findings[-1]} {remedy}"] if findings else []


def _zero_hazards(model: Model, current: int) -> Iterator[str]:
    spreads = np.asarray(array_of(model, "hazard")) * np.asarray(array_of(model, "loss"))
    is_zero = spreads.reshape(-1, model.regimes) < NEGLIGIBLE_SPREAD
    if not is_zero.any():
        return
    today = is_zero[:, current].any()
    regimes = [current] if today else np.flatnonzero(is_zero.any(axis=0)).tolist()
    count = is_zero[:, regimes].any(axis=1).sum()
    among = f" for {count:,} of {len(is_zero):,} issuers" if len(is_zero) > 1 else ""
    if today:
        yield (
            f"Today's hazard rate is 0{among}, so the model allows no default until "
            f"{_named(model, regimes)} ends. Do not rely on its regime risk."
        )
    else:
        yield (
            f"A hazard rate is 0{among}, so the model allows no default in "
            f"{_named(model, regimes)}. Do not rely on its regime risk."
        )


def _regimes_never_left(model: Model) -> Iterator[str]:
    """Describe the closed classes of the chain, unless the whole chain is one."""
    size = model.regimes
    rates = np.asarray(array_of(model, "generator")).reshape(-1, size, size)
    # The issuers share the chain, and a switch is possible if any piece of the generator has it.
    switches = (rates >= NEGLIGIBLE_RATE).any(axis=0) | np.eye(size, dtype=bool)
    reaches = np.linalg.matrix_power(switches, size)
    if reaches.all() or np.isnan(rates).all():
        return
    # A regime is in a closed class if it can be reached again from wherever it leads.
    is_recurrent = (reaches <= reaches.T).all(axis=1)
    classes = {tuple(np.flatnonzero(row).tolist()) for row in reaches[is_recurrent]}
    listed = ", or ".join(_named(model, list(regimes)) for regimes in sorted(classes))
    yield (
        f"The chain never leaves {listed}, once there. Its rates describe the slope of the quotes, "
        "and not a credit cycle."
    )


def _named(model: Model, regimes: list[int]) -> str:
    *others, last = (regime_names(model)[regime] for regime in regimes)
    return f"regimes {', '.join(others)} and {last}" if others else f"regime {last}"
