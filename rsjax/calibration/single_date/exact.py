"""Fits that reprice every quote: with a piecewise generator, or with a hazard profile."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.parameters.free import Entry, FreeParameters
from rsjax.calibration.single_date.bootstrap import Steps, bootstrap, check_steps, distinct_ends
from rsjax.calibration.single_date.explanation.findings import EXACT_MISFIT_BP
from rsjax.calibration.single_date.outcome import Outcome, masked
from rsjax.calibration.single_date.problem import Problem
from rsjax.calibration.single_date.record import bounds_of, names_of
from rsjax.calibration.stacks import on_host, without_derivatives
from rsjax.checks import Values
from rsjax.errors import InputError
from rsjax.kernels.compiling import UNOPTIMISED, quick_jit
from rsjax.model.coefficients import has_constant_generator, with_profile
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.model import Model, member
from rsjax.model.profile import Profile
from rsjax.padding import padded

STRENGTH_BP = 0.03
"""The pull towards the constant fit: enough to choose among exact fits, too little to show."""

RESOLVED_SHARE = 0.01
"""The search stops once ten steps gain less than this share of the sum of squares.

Where an exact fit exists, the steps converge much faster. Where none does, they creep on for ever.
"""

MOST_RATES = 1000


def check(problem: Problem) -> None:
    """Refuse an exact fit that cannot be made, before any search."""
    exact = problem.request.exact
    if exact == "none":
        return
    models = problem.models
    frees = problem.free_parameters.frees
    market = without_derivatives(problem.quotes.market)
    count = distinct_ends(market.maturities, market.used).shape[1]
    if exact == "hazard":
        is_known = checks.is_concrete(models.hazard) and not frees("hazard")
        if is_known and not np.asarray(models.hazard).any(axis=-1).all():
            raise InputError(
                'exact="hazard" scales the hazard rates, and they are all 0. Give the model any '
                "positive hazard, such as 0.01."
            )
        check_steps(count)
        return
    if not has_constant_generator(models):
        raise InputError(
            "exact=True (--exact) makes its own PiecewiseGenerator. Start from a matrix."
        )
    if not frees("generator"):
        raise InputError(
            'exact=True (--exact) varies the generator: free "generator", and give 2 regimes or '
            'more. Or use exact="hazard" (--exact-hazard).'
        )
    rates = count * sum(entry.field == "generator" for entry in problem.free_parameters.entries)
    if rates > MOST_RATES:
        raise InputError(
            f"An exact fit to {count} maturities has {rates} rates. The limit is {MOST_RATES}. "
            "Use fewer maturities or regimes."
        )


def piecewise_problem(problem: Problem, constant: Outcome) -> Problem:
    """Give each maturity a generator of its own, pulled gently towards the constant fit."""
    market = without_derivatives(constant.market)
    knots = distinct_ends(market.maturities, market.used)[:, :-1]
    pieces = range(knots.shape[1] + 1)
    given = on_host(problem.free_parameters)
    # The generator's entries come first among the free ones.
    rates = [entry for entry in given.entries if entry.field == "generator"]
    others = given.entries[len(rates) :]
    entries = (*(Entry("generator", (k, *rate.place)) for k in pieces for rate in rates), *others)
    source = np.array([*range(len(rates))] * len(pieces) + [*range(len(rates), len(given.entries))])
    free_parameters = FreeParameters(entries, given.lower[source], given.upper[source])
    models = on_host(_piecewise(constant.model, knots))

    pairs = zip(free_parameters.lower, free_parameters.upper, strict=True)
    limits = {e: pair for e, pair in zip(entries, pairs, strict=True) if not np.isnan(pair).all()}
    request = problem.request._replace(
        free=names_of(member(models, 0), entries, ()),
        bounds=bounds_of(member(models, 0), limits),
        robust_bp=None,
        holds_jumps=False,
    )
    return problem._replace(
        request=request,
        free_parameters=free_parameters,
        models=models,
        regimes=constant.regime,
        regime_penalty=0 * problem.regime_penalty,
        priors=models,
        strength_bp=np.full(len(knots), STRENGTH_BP),
        resolved_share=RESOLVED_SHARE,
    )


def with_exact_profile(
    problem: Problem, outcome: Outcome, probabilities: Float[Values, "curves n"]
) -> Outcome:
    """Return the outcome with the hazard profiles that reprice the quotes."""
    quotes = problem.quotes
    profiles: list[Any] = []
    comparisons = []
    for bucket in quotes.buckets:
        models, current = bucket.rows_of((outcome.model, probabilities))
        steps = Steps.of(bucket.quoted, bucket.columns[:, : quotes.counts[bucket.curves].max()])
        models, comparison = bootstrap(models, bucket.quoted, steps, current)
        profiles.append(models.hazard_profile)
        comparisons.append(comparison)
    # A profile with fewer steps than the longest repeats its last, from the last maturity on.
    most = max(profile.values.shape[1] for profile in profiles)
    last = on_host(outcome.market.maturities)
    xp = checks.namespace(profiles, last)

    def lengthened(profile: Profile, curves: np.ndarray) -> Profile:
        end = xp.nan_to_num(last[curves]).max(axis=1, keepdims=True)
        times = xp.hstack([profile.times, xp.maximum(end, profile.times.max(initial=0))])
        arrays = (padded(times, most, axis=1)[:, :-1], padded(profile.values, most, axis=1))
        return jax.tree.unflatten(jax.tree.structure(profile), arrays)

    curves = (bucket.curves for bucket in quotes.buckets)
    profile = quotes.by_curve([*map(lengthened, on_host(profiles), curves)])
    is_fitted = xp.isfinite(outcome.rmse_bp)
    repriced = outcome._replace(
        model=with_profile(outcome.model, profile),
        comparison=masked(quotes.by_quote(comparisons), outcome.market, is_fitted),
    )
    return exact_outcome(outcome, repriced)


def exact_outcome(smooth: Outcome, exact: Outcome) -> Outcome:
    """Count an exact fit as converged if it reprices the quotes, and only then."""
    close = abs(exact.comparison.errors_bp) <= EXACT_MISFIT_BP
    reprices = (close | ~exact.used).all(axis=1) & exact.used.any(axis=1)
    kept = ("regime_rmse_bp", "probabilities", "noise_bp", "unordered")
    return exact._replace(converged=reprices, **{name: getattr(smooth, name) for name in kept})


@functools.partial(quick_jit, options=UNOPTIMISED)
def _piecewise(models: Model, knots: Array) -> Model:
    matrices = jnp.repeat(models.generator_at()[:, None], knots.shape[1] + 1, axis=1)
    return eqx.tree_at(lambda model: model.generator, models, PiecewiseGenerator(knots, matrices))
