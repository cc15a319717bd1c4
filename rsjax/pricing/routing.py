"""Running a function of models and claims along routes, each on what the last did not cover."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from rsjax import checks
from rsjax.batch.mapping import Batching, map_models
from rsjax.claims.base import Claim
from rsjax.claims.rows import as_rows, has_rows
from rsjax.kernels.compiling import quick_jit
from rsjax.methods.base import Attempt, Method, Request, Route, Shortcut
from rsjax.methods.coverage import fill_in
from rsjax.model.model import member
from rsjax.pricing.evaluation import prices_and_mask
from rsjax.pricing.pairing import each_pair


class Inputs(NamedTuple):
    """What a function is given beside the models and a route.

    Attributes:
        rows: Arrays that begin with the axes of the models and the claims, as the results do.
        issuer: Which issuer prices each claim, if they are paired.
    """

    at: Array | float
    rows: tuple[Array, ...] = ()
    constants: tuple[Any, ...] = ()
    issuer: checks.Values | None = None


@dataclasses.dataclass(frozen=True)
class Job:
    """A `function(models, claim, method, at, *rows, *constants)`. A route's weights come last.

    Attributes:
        wanted: The derivatives that it takes, which decide how much work a batch can share. With
            "method" it needs the method itself, and no other route will do.
        masked: Whether the mask of the models covered is returned beside its results.
    """

    function: Callable[..., PyTree]
    wanted: Literal["prices", "gradient", "derivatives", "method"] = "derivatives"
    masked: bool = False

    def __call__(self, models: Any, shared: tuple[Route, Inputs]) -> tuple[PyTree, Array | None]:
        route, (at, rows, constants, issuer) = shared
        weights = () if route.weights is None else (route.weights,)

        def of_claim(models: Any, claim: Any, *rows: Array) -> tuple[PyTree, Array | None]:
            results = self.function(models, claim, route.method, at, *rows, *constants, *weights)
            mask = prices_and_mask(models, claim, route.method, at)[1] if self.masked else None
            return results, mask

        if issuer is None:
            return of_claim(models, route.claim, *rows)
        results, mask = each_pair(of_claim, models, route.claim, issuer, rows)
        return results, None if mask is None else mask.reshape(*models.batch_shape, -1).all(axis=-1)


def routes_for(
    job: Job, method: Method, models: Any, claim: Claim, inputs: Inputs, weights: Any = None
) -> tuple[Route, ...]:
    """Return the routes that the method offers for this job, the quickest first."""
    direct = (Route(claim, method),)
    if job.wanted == "method":
        return direct
    if inputs.issuer is None:
        return method.routes(Request(models, claim, inputs.at, weights))
    # Pairs are priced one by one, so their routes are those of any one pair.
    if not (all(claim.batch_shape) and has_rows(claim) and checks.is_eager(models, claim, inputs)):
        return direct
    first = member(as_rows(claim), 0)
    routes = method.routes(Request(models.at(0), first, inputs.at))
    if any(route.claim is not first for route in routes):  # It was rewritten for that pair alone.
        return direct
    return tuple(route._replace(claim=claim) for route in routes)


def along(
    routes: Sequence[Route],
    job: Job,
    models: Any,
    inputs: Inputs,
    batching: Batching | None = None,
) -> PyTree:
    """Return the job's results, by the first route that covers each model."""
    route, *later = routes
    if not later:
        return run(job, models, route, inputs, batching)[0]
    results, covered = run(masked(job), models, route, inputs, batching)
    return fill_in(results, covered, models, lambda some: along(later, job, some, inputs, batching))


def run(job: Job, models: Any, route: Route, inputs: Inputs, batching: Batching | None) -> Any:
    """Return the job's results by one route, and its mask."""
    if batching is None:
        if job.wanted == "prices" and (found := _on_host(models, route, inputs)):
            return found
        return _program(job, models, (route, inputs))
    # A table made for the whole batch gives prices and one gradient, but no other derivatives.
    shares = job.wanted in ("prices", "gradient")
    shares &= inputs.issuer is None and all(models.batch_shape)
    if shares and isinstance(route.method, Shortcut) and checks.is_eager(models, route, inputs):
        request = Request(models, route.claim, inputs.at)
        models, method = route.method.for_batch(request, job.wanted == "gradient")
        route = route._replace(method=method)
    at_once = route.method.models_at_once(models, route.claim) if inputs.issuer is None else 1
    inputs = inputs._replace(at=checks.as_array(inputs.at))
    return map_models(job, models, (route, inputs), at_once, batching)


def _on_host(model: Any, route: Route, inputs: Inputs) -> Attempt | None:
    plain = not model.batch_shape and inputs.issuer is None and route.weights is None
    if not (plain and isinstance(route.method, Shortcut) and isinstance(inputs.at, float)):
        return None
    return route.method.on_host(model, route.claim, inputs.at)


def as_jax(results: PyTree) -> PyTree:
    """Hand prices that NumPy computed back to JAX."""
    return jax.device_put(results) if isinstance(results, np.ndarray) else results


@functools.partial(quick_jit, static_argnums=0)
def _program(job: Job, models: Any, shared: tuple[Route, Inputs]) -> Any:
    return job(models, shared)


@functools.cache
def masked(job: Job) -> Job:
    """Return the job that also tells which models its route covers."""
    return dataclasses.replace(job, masked=True)
