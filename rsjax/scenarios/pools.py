"""A block of scenarios as batches of pools."""

import equinox as eqx
import jax
import numpy as np

from rsjax import checks
from rsjax.methods.pools.issuers import is_alike, with_events
from rsjax.model.coefficients import array_of, with_array
from rsjax.model.model import Model, member
from rsjax.model.portfolio import Portfolio
from rsjax.scenarios.columns import SPREAD
from rsjax.scenarios.models import Scenarios


def hazard_shift(spreads: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """Return the rise in hazard that raises hazard × loss by these spreads."""
    return spreads / np.where(loss > 0, loss, 1)


def pools_with(pool: Portfolio, models: Model, own: dict[str, np.ndarray]) -> Portfolio:
    """Return a pool for each model, with issuers' values that the reader has checked already."""
    for name in {"hazard", "loss"} & own.keys():
        if getattr(pool, name) is None and own[name].shape[1] == 1:
            models = with_array(models, name, checks.as_array(own[name][:, 0]))
            own = {other: values for other, values in own.items() if other != name}
    own = {
        name: np.broadcast_to(values, (len(values), pool.size, *values.shape[2:]))
        for name, values in own.items()
    }
    # The constructor takes one pool's issuers, and records whether the loss differs by regime.
    examples = {name: np.zeros(values.shape[1:]) for name, values in own.items()}
    if "loss" in own:
        examples["loss"] = own["loss"][np.ptp(own["loss"], axis=-1).max(axis=1).argmax()]
    pools = pool.replace(model=models, **examples)
    arrays = list(map(checks.as_array, own.values()))
    return eqx.tree_at(lambda pools: [getattr(pools, name) for name in own], pools, arrays)


def simplest_pools(pool: Portfolio, scenarios: Scenarios) -> list[tuple[np.ndarray, Portfolio]]:
    """Return the scenarios' numbers and their pools, in batches that are solved in one way.

    A pool is solved exactly if its issuers are alike or differ only in scale, and is sampled
    otherwise. So each scenario is written in the simplest form that holds it, whatever the others.
    """
    count = len(scenarios.probabilities)

    def values_of(name: str) -> np.ndarray:
        values = scenarios.credit.get(name, np.atleast_2d(array_of(pool, name))[None])
        return np.broadcast_to(values, (count, values.shape[1], pool.regimes))

    hazard, loss = map(values_of, ("hazard", "loss"))
    scale = np.broadcast_to(pool.scale, (count, *pool.scale.shape))
    shift = hazard_shift(scenarios.credit.get(SPREAD, np.zeros((count, 1, 1))), loss)
    if array_of(pool, "hazard_profile") is None and scale.all():
        hazard = hazard + shift / scale[..., None]
        shift = 0 * shift
    levels = hazard.sum(axis=-1)
    riskiest = hazard[np.arange(count), levels.argmax(axis=1)][:, None]
    factors = levels / np.maximum(riskiest.sum(axis=-1), np.finfo(float).tiny)
    is_scaled = np.isclose(hazard, factors[..., None] * riskiest, 1e-14, 0).all(axis=(1, 2))
    forms = {
        "alike": _same_for_all(hazard) & (pool.hazard is None),
        # The scale multiplies an issuer's shocks too, and a scenario leaves those alone.
        "scaled": is_scaled & (pool.hazard is None) & (pool.shock is None),
        "one loss": _same_for_all(loss) & (pool.loss is None),
        "even loss": (loss == loss[..., :1]).all(axis=(1, 2)),
        "shifted": shift.any(axis=(1, 2)),
        "one shift": _same_for_all(shift),
    }
    distinct, numbers = np.unique(np.column_stack([*forms.values()]), axis=0, return_inverse=True)
    batches = []
    for number, flags in enumerate(distinct):
        form = dict(zip(forms, flags, strict=True))
        rows = np.flatnonzero(numbers.ravel() == number)
        own = {"hazard": hazard[rows], "loss": loss[rows, :1] if form["one loss"] else loss[rows]}
        if form["alike"] or form["scaled"]:
            own["hazard"] = riskiest[rows]
        if form["scaled"] and not form["alike"]:
            own["scale"] = scale[rows] * factors[rows]
        models = member(jax.tree.map(np.asarray, scenarios.models), rows)
        pools = pools_with(pool, models, own)
        if form["shifted"] and not (is_alike(pools) and form["one shift"]):
            # The exact solver for scaled issuers would follow the shift to first order only.
            every = (len(rows), pool.size, pool.regimes)
            pools = pools_with(
                pool, models, {**own, "hazard": np.broadcast_to(own["hazard"], every)}
            )
        if form["shifted"]:
            shifts = shift[rows, :1] if form["one shift"] else shift[rows]
            pools = with_events(pools, hazard_shift=checks.as_array(shifts))
        batches.append((rows, pools))
    return batches


def _same_for_all(values: np.ndarray) -> np.ndarray:
    """Tell, for each scenario, whether all issuers have the same values."""
    return (values == values[:, :1]).all(axis=(1, 2))
