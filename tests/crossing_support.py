"""Cases that cross claims with markets, JAX's transformations and precisions."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sweep_support as bonds

import rsjax as rs

PRECISIONS = {"f64": np.float64, "f32": np.float32}

# Each gives a derivative of the price in x at 0, and its order.
TRANSFORMATIONS = {
    "jit": (lambda f: f(0.0), 0),
    "vmap": (lambda f: jax.vmap(f)(jnp.array([0.3, 0.0]))[1], 0),
    "grad": (lambda f: jax.jacrev(f)(0.0), 1),
    "jacfwd": (lambda f: jax.jacfwd(f)(0.0), 1),
    "hessian": (lambda f: jax.hessian(f)(0.0), 2),
}
STENCILS = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


def bond_market(x, factor=None):
    # JAX remembers the precision in which it first met a NumPy array, so tracers meet only copies.
    generator = rs.PiecewiseGenerator([bonds.SWITCH], (1 + x) * np.stack([bonds.EARLY, bonds.LATE]))
    return rs.Model(
        generator,
        bonds.RATE.copy(),
        (1 + x) * bonds.HAZARD.copy(),
        bonds.LOSS.copy(),
        curve=bonds.model().curve,
        hazard_profile=rs.Profile(bonds.STEPS.copy(), bonds.FACTORS.copy()),
        rate_factor=factor and rs.HullWhite(*factor),
    )


def check_lowering(traced):
    """It lowers for CUDA, with no host callback and no product at the default precision."""
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [target for target in targets if re.search("callback|lapack", target)]
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution) .*", text)
    assert [product for product in products if "HIGHEST" not in product] == []


def derivative(function, order, bump):
    """Return a derivative at 0, from five points."""
    weights = enumerate(STENCILS[order] / bump**order)
    return sum(weight * function(bump * (i - 2)) for i, weight in weights if weight)


def covering(choices, every=12):
    """Choose greedily until every pair of choices is in some case.

    Each case is a compilation, so only one in `every` runs unless pytest is given --thorough.
    """
    pairs = {case: set(itertools.combinations(case, 2)) for case in choices}
    missing = set().union(*pairs.values())
    cases = []
    while missing:
        case = max(pairs, key=lambda case: len(pairs[case] & missing))
        missing -= pairs[case]
        marks = [pytest.mark.thorough] if len(cases) % every else []
        cases.append(pytest.param(*case, id="-".join(case), marks=marks))
    return cases
