"""A plan: all that follows from a book's dates and a model's knots, and the choice of route."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

from rsjax import checks
from rsjax.batch.mapping import Batching
from rsjax.checks import Numbers, Values
from rsjax.claims.base import ChainClaim, Claim
from rsjax.claims.rows import SomeRows, as_rows, has_rows, with_standard_schedules
from rsjax.display import Table
from rsjax.errors import InputError
from rsjax.methods.base import Method, Request, Route
from rsjax.methods.coverage import fill_in
from rsjax.model.model import Model, member
from rsjax.model.portfolio import Portfolio
from rsjax.padding import padded, standard_size
from rsjax.pricing.blocks import in_blocks
from rsjax.pricing.evaluation import evaluate, model_for, prepare, review, weighted_prices
from rsjax.pricing.pairing import (
    Groups,
    Issuers,
    for_each_claim,
    issuer_numbers,
    issuers_of,
    price_groups,
)
from rsjax.pricing.routing import Inputs, Job, along, as_jax, masked, routes_for, run
from rsjax.sharding import off_the_mesh, on_any_mesh

PRICES = Job(evaluate, "prices")
WEIGHTED_PRICES = Job(weighted_prices, "prices")

FEW_CLAIMS = 64
"""`plan` does not pad so few claims, which are often priced under very many models."""

MODELS_FOR_THREADS = 1024
"""From so many models on, `Plan.price` uses every core, as `price_batch` does."""

STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What `plan` returns: claims, with the work on them that no model changes already done.

    It is a pytree, so it can be an argument of `jit`. Printing it names its route.

    Attributes:
        claim, method, at, positions: As they were given, or as they were chosen.
        issuer: The number of each claim's issuer, or None.
        route: How the models for which it was made are priced.

    Examples:
        >>> import rsjax as rs
        >>> model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], rate=0.03, hazard=[0.01, 0.08], loss=0.6)
        >>> print(rs.plan(model, rs.CDS.regular(0.01, [1.0, 3.0, 5.0])))
        Plan(CDS[3], by weights on a mesh in time)
    """

    claim: Claim
    method: Method
    at: Float[Array, ""] | float
    issuer: Int[Array, "*claims"] | None = None
    positions: Float[Array, "*claims"] | None = None
    route: str = dataclasses.field(default="", metadata=STATIC)
    # The method before it was sized for a model, and the count and names of the issuers.
    _given: Method | None = None
    _issuers: tuple[int, tuple[str, ...] | None] | None = dataclasses.field(
        default=None, metadata=STATIC
    )
    _pads: bool = dataclasses.field(default=True, metadata=STATIC)
    # The precomputed route, the models that it serves, and where each claim is among its own.
    _ready: Route | None = None
    _serves: Any = dataclasses.field(default=None, metadata=STATIC)
    _places: Int[Values, "*claims"] | None = None
    _owners: Int[Values, " groups"] | None = None

    @on_any_mesh
    def price(self, models: Model | Portfolio) -> Float[Array, "*models_then_claims n"]:
        """Return what `price` does, for one model or any batch. With `positions`, their value.

        Every number may differ from those of the plan's own model, the curve's rates too. A model
        that the plan does not cover, having other knots or a far faster chain, is priced another
        way. If it is traced it may be NaN instead, but it is never wrong.

        Examples:
            >>> import rsjax as rs
            >>> model = rs.Model([[0.0]], rate=0.0, hazard=0.02, loss=0.6)
            >>> plan = rs.plan(model, rs.CDS.regular(0.01, 5.0))
            >>> print(plan.price(model.replace(hazard=[[0.02], [0.03]])).round(4))
            [[0.0095]
             [0.0371]]
        """
        own: Any = model_for(models, self.claim)
        if self.issuer is not None:
            if own is not models:
                raise InputError(
                    "The plan is for a batch of issuers, and a Portfolio prices a claim that "
                    "cannot default by its own model. Make a plan for the Portfolio."
                )
            own = issuers_of(models)
            if _identity(models, own) != self._issuers:
                raise InputError("The issuers are not those of the plan. Make a plan for these.")
        batching = None
        many = math.prod(getattr(own, "batch_shape", ())) >= MODELS_FOR_THREADS
        if many and checks.is_eager(own) and checks.is_on_host(own) and jax.device_count() == 1:
            batching = Batching()
        is_ready = self._ready is not None and _signature(own) == self._serves
        return prices_of(self if is_ready else _for_others(self, own), own, batching)

    def table(self) -> Table:
        """Return columns for a data frame, with one row that says how the claims are priced."""
        row = {
            "kind": type(self.claim).__name__,
            "claims": math.prod(self.claim.batch_shape),
            "issuers": 1 if self._issuers is None else self._issuers[0],
            "route": self.route,
        }
        return {name: np.array([entry]) for name, entry in row.items()}

    def __repr__(self) -> str:
        parts = [f"{type(self.claim).__name__}{list(self.claim.batch_shape) or ''}"]
        parts += [f"of {self._issuers[0]:,} issuers"] if self._issuers else []
        parts += ["netted"] if self.positions is not None else []
        return f"Plan({', '.join(parts)}, by {self.route})"


@off_the_mesh
def plan(
    model: Model | Portfolio,
    claim: Claim,
    method: Method | None = None,
    *,
    at: ArrayLike = 0.0,
    issuer: Any = None,
    positions: Numbers | None = None,
) -> Plan:
    """Do once what does not depend on a model's numbers, for claims that are priced many times.

    Between a model's knots, the value today of a payment at t is smooth in t. So each bond or swap
    becomes a row of weights on a few polynomials, whatever its dates, and pricing the book is one
    matrix product. Other claims and methods are planned too, and keep their usual routes. Make a
    plan outside `jit`, and pass it in as an argument.

    Args:
        model: One like those to be priced, or a batch. Only its regimes, fields and knots matter,
            and roughly how fast its chain is.
        claim, method, at, issuer: As in `price`.
        positions: A weight for each claim. The claims' axes are summed with these before any model
            is taken, and a price is then the book's value: models, then starting regimes.

    Examples:
        >>> import jax
        >>> import rsjax as rs
        >>> model = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> plan = rs.plan(model, rs.ZeroBond([1.0, 5.0]), positions=[100.0, -50.0])
        >>> print(plan.price(model).round(2))  # 100 exp(-0.042) - 50 exp(-0.21)
        [55.36]
        >>> slopes = jax.jit(jax.grad(lambda model, plan: plan.price(model).sum()))(model, plan)
        >>> print(slopes.rate.round(1))  # -100 exp(-0.042) + 250 exp(-0.21)
        [106.8]
    """
    made, models = make_plan(model, claim, method, at, issuer, positions)
    made = dataclasses.replace(made, _pads=math.prod(claim.batch_shape) > FEW_CLAIMS)
    made = precomputed(made, models)
    inputs = Inputs(made.at, issuer=made.issuer)
    route = made._ready or routes_for(PRICES, made.method, models, claim, inputs)[0]
    return dataclasses.replace(made, route=route.method.description)


def make_plan(
    model: Any,
    claim: Claim,
    method: Method | None,
    at: ArrayLike,
    issuer: Any = None,
    positions: Numbers | None = None,
    summed: bool = False,
) -> tuple[Plan, Any]:
    """Return a checked plan with nothing precomputed, and the models as it takes them.

    With `summed`, the caller will add up each model's prices with weights of its own.
    """
    if (market := model_for(model, claim)) is not model:
        # An issuer's own chain is that of its survival, which a shock makes slower.
        model, issuer = market, None
    models = model if issuer is None else issuers_of(model)
    summed |= issuer is not None or positions is not None
    prepared, at = prepare(model if issuer is None else models.models, claim, method, at, summed)
    identity = None
    if issuer is not None:
        issuer = issuer_numbers(issuer, model, models.size, claim)
        identity = _identity(model, models)
    if positions is not None:
        sizes = checks.as_values("positions", positions)
        positions = checks.as_array(for_each_claim("positions", sizes, claim))
    return Plan(claim, prepared, at, issuer, positions, "", method, identity), models


def precomputed(plan: Plan, models: Any, weights: Array | None = None) -> Plan:
    """Return the plan with the work done that other models could share, if there is any."""
    claim: Any = plan.claim
    count = math.prod(claim.batch_shape)
    paired = plan.issuer is not None
    if weights is None and not paired:
        weights = _weights(plan, models)
    concrete = count and checks.is_eager(plan)
    if paired and not (concrete and isinstance(claim, ChainClaim)):
        return plan
    # The route holds the claims in another order, or padded. `places` finds each one again.
    index = places = owners = None
    if paired:
        index, owners, places = Groups.of(np.asarray(plan.issuer))
    elif concrete and has_rows(claim) and plan._pads and weights is None and not models.batch_shape:
        index = padded(np.arange(count), standard_size(count))
        places = np.arange(count, dtype=np.int32).reshape(claim.batch_shape)
    if index is not None and has_rows(claim):
        claim = member(with_standard_schedules(as_rows(claim)), index)
    elif index is not None:
        claim = SomeRows(claim, index)
    request = Request(models.models if paired else models, claim, plan.at, weights, paired)
    if (route := plan.method.precompute(request)) is None:
        return plan
    return dataclasses.replace(
        plan, _ready=route, _serves=_signature(models), _places=places, _owners=owners
    )


def prices_of(plan: Plan, models: Any, batching: Batching | None = None) -> Array:
    """Return the prices, or the positions' value, and explain any that fell short."""
    if plan.positions is not None and plan.issuer is None and (batching or plan._ready):
        weights = _weights(plan, models)
        values = apply(plan, WEIGHTED_PRICES, models, weights=weights, batching=batching)
        review_results(plan, models, values)
        return values
    prices = apply(plan, PRICES, models, batching=batching)
    review_results(plan, models, prices)
    if plan.positions is None:
        return prices
    xp = checks.where_it_lies(prices, plan.positions)
    held = xp.asarray(prices) * xp.asarray(plan.positions)[..., None]
    return as_jax(held.sum(axis=tuple(range(len(models.batch_shape), prices.ndim - 1))))


def review_results(plan: Plan, models: Any, prices: Array) -> None:
    """Explain concrete results, shaped like the prices, that fell short."""
    if plan.issuer is None:
        review(models, plan.claim, plan.method, plan.at, prices)
    elif checks.is_concrete(prices) and checks.has_nan(prices):
        review(models.at(plan.issuer), plan.claim, plan.method, plan.at, prices)


def apply(
    plan: Plan,
    job: Job,
    models: Any,
    rows: tuple[Array, ...] = (),
    constants: tuple[Any, ...] = (),
    weights: Array | None = None,
    batching: Batching | None = None,
) -> PyTree:
    """Return a job's results for every model and claim, by the quickest route that covers each.

    If one model's curve is padded, so are derivatives in it. See `slopes_in_own_curve`.
    """
    inputs = Inputs(plan.at, rows, constants, plan.issuer)
    if plan._ready is not None:
        return _by_precomputed(plan, job, models, inputs, weights, batching)

    def solve(models: Any, claim: Claim, inputs: Inputs) -> PyTree:
        routes = routes_for(job, plan.method, models, claim, inputs, weights)
        return along(routes, job, models, inputs, batching)

    if plan._pads and batching is None and weights is None:
        return in_blocks(solve, plan.method, models, plan.claim, inputs)
    return as_jax(solve(models, plan.claim, inputs))


def _by_precomputed(
    plan: Plan, job: Job, models: Any, inputs: Inputs, weights: Any, batching: Batching | None
) -> PyTree:
    """Take the plan's precomputed route, and the usual ones for the models that it leaves out."""

    def otherwise(some: Any) -> PyTree:
        return apply(_for_others(plan, some), job, some, weights=weights, batching=batching)

    assert plan._ready is not None
    eager = checks.is_eager(models, plan)
    if plan._owners is not None:
        count = standard_size(models.size) if eager else models.size
        issuers = Issuers(models.at(padded(np.arange(models.size), count))) if eager else models
        results, covered = price_groups(issuers, plan._ready, plan.at, plan._owners)
    else:
        results, covered = run(masked(job), models, plan._ready, inputs, batching)
    if plan._places is not None:
        xp = checks.where_it_lies(results, plan._places)
        results = as_jax(xp.asarray(results).take(plan._places, axis=-2))
    return fill_in(results, covered, models, otherwise) if eager else results


def _for_others(plan: Plan, models: Any) -> Plan:
    """Return the plan with nothing precomputed, and its method prepared for these models."""
    paired = plan.issuer is not None
    method, _ = prepare(
        models.models if paired else models,
        plan.claim,
        plan._given,
        plan.at,
        paired or plan.positions is not None,
    )
    return dataclasses.replace(plan, method=method, _ready=None, _places=None, _owners=None)


def _weights(plan: Plan, models: Any) -> Values | None:
    """Return the positions as the weight of each price."""
    if plan.positions is None:
        return None
    xp = checks.where_it_lies(plan.positions)
    return xp.broadcast_to(
        xp.asarray(plan.positions)[..., None], (*plan.positions.shape, models.regimes)
    )


def _signature(models: Any) -> Any:
    """Return what the models of any batch must have in common with those of a plan."""
    leaves, structure = jax.tree.flatten(models)
    rank = len(getattr(models, "batch_shape", ()))
    shapes = tuple((np.shape(leaf)[rank:], getattr(leaf, "dtype", None)) for leaf in leaves)
    return structure, shapes, jax.enable_x64.value


def _identity(model: Any, issuers: Issuers) -> tuple[int, tuple[str, ...] | None]:
    return issuers.size, model.names if isinstance(model, Portfolio) else None
