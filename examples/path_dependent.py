"""Claims on the path of the regime, written as three small functions each."""

import jax.numpy as jnp

import rsjax as rs

rs.enable_x64()

model = rs.Model(
    generator=[[-0.38, 0.34, 0.04], [0.25, -0.25, 0.0], [0.21, 0.0, -0.21]],
    rate=0.03,
    hazard=[0.007, 0.043, 0.111],
    loss=[0.1, 0.4, 0.9],
)
DISTRESS = 2


def hit(regimes, jumps):
    return jnp.any(regimes == DISTRESS)


def missed(regimes, jumps):
    return jnp.all(regimes != DISTRESS)


def switches(regimes, jumps):
    return jumps


# Cut a path anywhere. With s the value of its early part, the whole is f(s) + g(s) × the late part.
claims = {
    "knock-out": rs.DecomposableClaim(missed, f=lambda s: 0, g=lambda s: s, maturity=5.0),
    "knock-in": rs.DecomposableClaim(hit, f=lambda s: s, g=lambda s: 1 - s, maturity=5.0),
    "switches": rs.DecomposableClaim(switches, f=lambda s: s, g=lambda s: 1, maturity=5.0),
}
for name, claim in claims.items():
    print(f"{name:20}", rs.price(model, claim))

method = rs.PathSeries(terms=5, steps=100)
print(f"{'on the path tensors':20}", rs.price(model, claims["switches"], method))

# The square of the count does not decompose alone, but does with the count:
# (a + b)² = a² + 2ab + b².
moments = rs.DecomposableClaim(
    segment=lambda regimes, jumps: jnp.array([jumps, jumps**2]),
    f=lambda s: s,
    g=lambda s: jnp.array([[1, 0], [2 * s[0], 1]]),
    maturity=5.0,
)
print(f"{'switches squared':20}", rs.price(model, moments)[1])
