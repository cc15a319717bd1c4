"""Fits that reprice every quote, and the way there by a piecewise generator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.calibration.parameters.free import Entry, FreeParameters
from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows
from rsjax.calibration.single_date.explanation.findings import EXACT_MISFIT_BP
from rsjax.calibration.single_date.outcome import Outcome
from rsjax.calibration.single_date.record import Request, bounds_of, names_of
from rsjax.calibration.single_date.task import Task
from rsjax.calibration.stacks import on_host
from rsjax.checks import Values
from rsjax.errors import InputError
from rsjax.model.coefficients import has_constant_generator
from rsjax.model.generators import PiecewiseGenerator
from rsjax.model.model import Model, member

STRENGTH_BP = 0.03
"""The pull towards the constant fit: enough to choose among exact fits, too little to show."""

MOST_RATES = 1000


def check_start(model: Model, free_parameters: FreeParameters) -> None:
    """Refuse a calibration from which no piecewise generator can be made."""
    if not has_constant_generator(model):
        raise InputError(
            "exact=True (--exact) makes its own PiecewiseGenerator. Start from a matrix."
        )
    if not free_parameters.frees("generator"):
        raise InputError(
            'exact=True (--exact) varies the generator: free "generator", and give 2 regimes or '
            'more. Or use exact="hazard" (--exact-hazard).'
        )


def check_hazard(model: Model, free_parameters: FreeParameters) -> None:
    """Refuse a model whose hazard no profile could raise."""
    if free_parameters.frees("hazard") or not checks.is_concrete(model.hazard):
        return
    if not np.asarray(model.hazard).any(axis=-1).all():
        raise InputError(
            'exact="hazard" scales the hazard rates, and they are all 0. Give the model any '
            "positive hazard, such as 0.01."
        )


def check_rates(pieces: int, free_parameters: FreeParameters) -> None:
    """Refuse a piecewise generator with more free rates than the limit."""
    count = pieces * sum(entry.field == "generator" for entry in free_parameters.entries)
    if count > MOST_RATES:
        raise InputError(
            f"An exact fit to {pieces} maturities has {count} rates. The limit is {MOST_RATES}. "
            "Use fewer maturities or regimes."
        )


def most_maturities(quotes: QuoteRows, layout: QuoteLayout) -> int:
    """Count the distinct maturities of the curve that has the most, or return 0 if it is traced."""
    if not checks.is_eager(quotes):
        return 0
    curves = len(quotes.prices)
    groups = zip(quotes.claims, layout.shapes, strict=True)
    parts = [np.broadcast_to(claim.maturity, (curves, *shape)) for claim, shape in groups]
    maturities = np.hstack([part.reshape(curves, -1) for part in parts])
    used = (quotes.weights > 0) & ~np.isnan(quotes.prices)
    return max(len(set(row[mask].tolist())) for row, mask in zip(maturities, used, strict=True))


def exact_request(request: Request, task: Task) -> Request:
    """Return the request that repeats the piecewise stage, in which entries have a piece."""
    model = member(task.models, 0)
    entries = task.free_parameters.entries
    bounds = zip(*on_host((task.free_parameters.lower, task.free_parameters.upper)), strict=True)
    pairs = zip(entries, bounds, strict=True) if checks.is_concrete(task.free_parameters) else ()
    limits = {entry: pair for entry, pair in pairs if not np.isnan(pair).all()}
    return request._replace(
        free=names_of(model, entries, ()),
        bounds=bounds_of(model, limits),
        robust_bp=None,
        holds_jumps=False,
    )


def exact_task(task: Task, constant: Outcome) -> Task:
    """Give each maturity a generator of its own, pulled gently towards the constant fit."""
    knots = _knots(*on_host(jax.lax.stop_gradient((constant.maturities, constant.used))))
    pieces = knots.shape[1] + 1
    free_parameters = on_host(task.free_parameters)
    rates = [i for i, entry in enumerate(free_parameters.entries) if entry.field == "generator"]
    check_rates(pieces, free_parameters)
    entries = [
        Entry("generator", (piece, *free_parameters.entries[i].place))
        for piece in range(pieces)
        for i in rates
    ]
    source = np.array([*rates * pieces, *range(len(rates), len(free_parameters.entries))])
    models = _piecewise(constant.model, knots)
    return task._replace(
        models=models,
        priors=models,
        regimes=constant.regime,
        free_parameters=FreeParameters(
            (*entries, *free_parameters.entries[len(rates) :]),
            free_parameters.lower[source],
            free_parameters.upper[source],
        ),
        strength_bp=np.full(len(knots), STRENGTH_BP),
        surprise=0 * task.surprise,
        holds_jumps=None,
        robust_bp=np.inf,
    )


def exact_outcome(constant: Outcome, piecewise: Outcome) -> Outcome:
    """Count an exact fit as converged if it reprices the quotes, and only then."""
    close = abs(on_host(piecewise.comparison.errors_bp)) <= EXACT_MISFIT_BP
    reprices = (close | ~on_host(piecewise.used)).all(axis=1) & on_host(piecewise.used).any(axis=1)
    kept = ("regime_rmse_bp", "probabilities", "noise_bp", "unordered")
    return piecewise._replace(
        converged=reprices, **{name: getattr(constant, name) for name in kept}
    )


def _knots(maturities: Values, used: Values) -> Float[Values, "curves knots"]:
    """Return every maturity but the last. A curve with fewer than the others repeats its last."""
    if not checks.is_concrete(maturities, used):
        return jnp.sort(maturities, axis=1)[:, :-1]
    rows = [np.unique(row[mask]) for row, mask in zip(maturities, used, strict=True)]
    count = max(map(len, rows))
    padded = [
        np.pad(row, (0, count - len(row)), constant_values=row.max(initial=0)) for row in rows
    ]
    return np.array(padded)[:, :-1]


@jax.jit
def _piecewise(models: Model, knots: Array) -> Model:
    matrices = jnp.repeat(models.generator_at()[:, None], knots.shape[1] + 1, axis=1)
    return eqx.tree_at(lambda model: model.generator, models, PiecewiseGenerator(knots, matrices))
