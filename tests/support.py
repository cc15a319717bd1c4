"""Models that many tests use, and prices for them that share no code with rsjax."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import rsjax as rs

# Capponi, Figueroa-López and Nisen, Table 1, with the short rate that reproduces their Table 2.
PAPER = {
    "generator": np.array(
        [[-0.380313, 0.33687, 0.043443], [0.254397, -0.254397, 0.0], [0.208683, 6e-06, -0.208689]]
    ),
    "rate": np.full(3, 0.03),
    "hazard": np.array([0.00741, 0.04261, 0.11137]),
    "loss": np.array([0.1, 0.4, 0.9]),
    "volatility": np.array([0.05, 0.1, 0.2]),
}
SWAP = np.array([[-1.0, 1.0], [1.0, -1.0]])


def paper_model(**changes):
    return rs.Model(**{**PAPER, **changes})


def seasonal(params, t):
    """A generator times 1 + amplitude * sin(2πt), for SmoothGenerator."""
    generator, amplitude = params
    return generator * (1 + amplitude * jnp.sin(2 * jnp.pi * t))


def random_generator(rng, regimes, scale=1.0, batch=()):
    """Exit rates up to about `scale`, with a fifth of the rates exactly 0."""
    shape = (*batch, regimes, regimes)
    rates = rng.uniform(0, scale / max(regimes - 1, 1), shape) * (rng.random(shape) > 0.2)
    rates *= 1 - np.eye(regimes)
    return rates - np.eye(regimes) * rates.sum(axis=-1, keepdims=True)


def random_fields(rng, regimes, scale=1.0, batch=()):
    shape = (*batch, regimes)
    return {
        "generator": random_generator(rng, regimes, scale, batch),
        "rate": rng.uniform(-0.01, 0.08, shape),
        "hazard": rng.uniform(0, 0.2, shape),
        "loss": rng.uniform(0, 1, shape),
        "volatility": rng.uniform(0.05, 0.5, shape),
    }


def system_matrix(fields):
    return fields["generator"] - np.diag(fields["rate"] + fields["hazard"] * fields["loss"])


def expm_prices(fields, maturities, payoff=None):
    """Claims on one constant model, as maturity x starting regime."""
    matrix = system_matrix(fields)
    payoff = np.ones(len(matrix)) if payoff is None else np.asarray(payoff)
    return np.array([expm(t * matrix) @ payoff for t in np.atleast_1d(maturities)])


def ode_price(matrix_at, payoff, maturity, at=0.0, running=lambda t: 0.0, knots=()):
    """Solve v' = -matrix_at(t) v - running(t) backwards, stopping at the knots."""
    value = np.asarray(payoff, float)
    stops = sorted({at, maturity, *(k for k in knots if at < k < maturity)}, reverse=True)
    for end, start in itertools.pairwise(stops):

        def slope(t, v, start=start, end=end):
            inside = np.clip(t, start + 1e-13, end - 1e-13)
            return -matrix_at(inside) @ v - running(inside)

        value = solve_ivp(slope, (end, start), value, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return value


@contextlib.contextmanager
def compiling_nothing():
    compiled = []

    def note(event, _, fun_name="", **__):
        if "backend_compile" in event:
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert compiled == [], f"Compiled {compiled}"
