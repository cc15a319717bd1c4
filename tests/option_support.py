"""Option prices that share no code with rsjax: QuantLib's, and two of SciPy's."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import i0, i1, ndtr
from support import seasonal

import rsjax as rs

# Han and Kim (2016), doi:10.1155/2016/2474305, Table 3: spot and strike 100, one year.
HAN_KIM = {
    "generator": [[-0.5, 0.5], [0.5, -0.5]],
    "rate": [0.04, 0.06],
    "volatility": [0.25, 0.35],
}
HAN_KIM_CALL, HAN_KIM_AMERICAN_PUT = [12.7584, 15.7658], [8.9077, 10.8972]
TWO = {
    "generator": np.array([[-0.8, 0.8], [0.5, -0.5]]),
    "rate": np.array([0.01, 0.04]),
    "hazard": np.array([0.02, 0.2]),
    "loss": np.array([0.3, 0.7]),
    "volatility": np.array([0.15, 0.35]),
    "dividend": np.array([0.03, 0.01]),
}
CURVE = np.array([[0.5, 1.2, 4.0], [0.01, 0.03, 0.025]])
KNOTS, SPEEDS = np.array([0.6, 1.1, 9.0]), np.array([1.0, 4.0, 0.2, 2.0])


def two_regimes(**changes):
    return rs.Model(**{**TWO, **changes})


def one_regime(**fields):
    """Two equal regimes: Black and Scholes's market, in the shapes that other tests compile."""
    return rs.Model(TWO["generator"], **fields)


def black(forward, strike, variance, digital=False):
    if variance == 0:
        return float(forward > strike) if digital else max(forward - strike, 0)
    low = (np.log(forward / strike) - variance / 2) / variance**0.5
    return ndtr(low) if digital else forward * ndtr(low + variance**0.5) - strike * ndtr(low)


def occupation_call(model, spot, strike, maturity, digital=False):
    """Integrate Black's formula over the time that a two-regime chain spends where it starts."""
    exits = -np.diag(np.asarray(model.generator, float))
    rate, dividend, volatility, hazard, loss = (
        np.asarray(getattr(model, field), float)
        for field in ("rate", "dividend", "volatility", "hazard", "loss")
    )
    terms = np.array([rate - dividend, volatility**2, rate + hazard * loss + exits])

    def from_regime(home):
        leave, back = exits[home], exits[1 - home]

        def given(time):
            carry, variance, decay = terms[:, home] * time + terms[:, 1 - home] * (maturity - time)
            return np.exp(-decay) * black(spot * np.exp(carry), strike, variance, digital)

        def weighted(time):
            x = 2 * np.sqrt(leave * back * time * (maturity - time))
            return given(time) * leave * (i0(x) + back * time * (2 * i1(x) / x if x else 1))

        # Without volatility, the integrand has a kink where the forward is the strike.
        gap = terms[0, home] - terms[0, 1 - home]
        kink = (np.log(strike / spot) - terms[0, 1 - home] * maturity) / gap if gap else 0
        settings = {"points": [np.clip(kink, 0, maturity)], "epsabs": 1e-11, "epsrel": 1e-11}
        return given(maturity) + quad(weighted, 0, maturity, limit=400, **settings)[0]

    return np.array([from_regime(0), from_regime(1)])


def lewis_call(fields, spot, strike, maturity, at=0.0, speed=None, knots=(), curve=None):
    """Lewis's formula by Gauss-Legendre panels. `speed(t)` multiplies the generator."""
    variance, carry = fields["volatility"] ** 2, fields["rate"] - fields.get("dividend", 0)
    top = 8 / np.sqrt(variance.min() * (maturity - at))
    edges = np.concatenate([[0, 0.25, 0.5], np.geomspace(1, top, 20)])
    nodes, weights = np.polynomial.legendre.leggauss(24)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * weights / 2).ravel() / (u**2 + 0.25) / np.pi
    z = np.append(0.5 + 1j * u, 1)[:, None]
    growth = (
        z * carry + (z * z - z) * variance / 2 - fields["rate"] - fields["hazard"] * fields["loss"]
    )
    values = np.ones_like(growth)
    stops = sorted({at, maturity, *(k for k in knots if at < k < maturity)})
    for start, end in zip(stops[-2::-1], stops[:0:-1], strict=True):
        if speed is None or len(knots):
            generator = fields["generator"] * (1 if speed is None else speed((start + end) / 2))
            matrices = expm((end - start) * (generator + growth[..., None] * np.eye(len(carry))))
            values = (matrices @ values[..., None])[..., 0]
            continue

        def slope(t, flat):
            v = flat.reshape(growth.shape)
            return -(growth * v + speed(t) * v @ fields["generator"].T).ravel()

        solution = solve_ivp(slope, (end, start), values.ravel(), "DOP853", rtol=1e-11, atol=1e-12)
        values = solution.y[:, -1].reshape(growth.shape)
    if curve is not None:
        logs = np.interp([at, maturity], np.append(0, curve[0]), np.append(0, curve[0] * curve[1]))
        strike = strike * np.exp(logs[0] - logs[1])
    lesser = (weights * (spot / strike) ** (1j * u) @ values[:-1]).real * np.sqrt(spot * strike)
    return spot * values[-1].real - lesser


def quantlib_price(kind, spot, strike, maturity, rate, volatility, dividend=0.0, **terms):
    """An American option, a Bermudan with `times`, or a barrier. Times are multiples of 1/360."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (dividend, rate)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), volatility, days)
        ),
    )
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), strike)
    expiry = today + round(360 * maturity)
    if "level" in terms:
        style = getattr(ql.Barrier, terms["direction"].title() + terms["knock"].title())
        option = ql.BarrierOption(style, terms["level"], 0, payoff, ql.EuropeanExercise(expiry))
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    elif "times" in terms:
        dates = [today + round(360 * time) for time in terms["times"]]
        option = ql.VanillaOption(payoff, ql.BermudanExercise(dates))
        option.setPricingEngine(
            ql.FdBlackScholesVanillaEngine(process, round(1440 * maturity), 2500)
        )
    else:
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, expiry))
        scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
        option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
    return option.NPV()


def differences(function, x, direction):
    """The value, and its first two derivatives along `direction`, whose length is the step."""
    low, middle, high = (np.asarray(function(x + k * direction)) for k in (-1, 0, 1))
    step = np.abs(direction).max()
    return middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2


NAMES = ["spot", "strike", "maturity", "at", "knot", "zero_rate", "switch", *list(TWO)[1:]]
POINT = np.array([100, 105, 2, 0.25, 1.1, 0.03, 0.8, 0.01, 0.02, 0.3, 0.15, 0.03])


def unpack(x, xp):
    """Put each of NAMES in its place. The model's fields vary in the first regime."""
    fields = {name: xp.stack([x[7 + k], TWO[name][1]]) for k, name in enumerate(NAMES[7:])}
    fields["generator"] = xp.array([[-x[6], x[6]], TWO["generator"][1]])
    curve = (CURVE[0], xp.array([CURVE[1, 0], x[5], CURVE[1, 2]]))
    return fields, curve, xp.array([KNOTS[0], x[4], KNOTS[2]])


def model_at(x):
    """A model on a curve, with dividends and a piecewise generator."""
    fields, curve, knots = unpack(x, jnp)
    generator = rs.PiecewiseGenerator(knots, SPEEDS[:, None, None] * fields["generator"][None])
    return rs.Model(**{**fields, "generator": generator}, curve=rs.Curve(*curve))


def two_derivatives(function):
    """Compile a function's value with its first two derivatives along a direction."""

    @jax.jit
    def along(x, direction):
        def slope(x):
            return jax.jvp(function, (x,), (direction,))

        (value, first), (_, second) = jax.jvp(slope, (x,), (direction,))
        return jnp.stack([value, first, second])

    return lambda x, direction: np.asarray(along(np.asarray(x, float), direction))


def unit(name):
    return np.eye(len(NAMES))[NAMES.index(name)]


@functools.cache
def call_derivatives(name):
    """The call at POINT, and its first two derivatives in one of NAMES."""

    def call(x):
        fields, curve, knots = unpack(x, np)

        def speed(t):
            return SPEEDS[np.searchsorted(knots, t)]

        return lewis_call(fields, *x[:4], speed, knots, curve)

    return differences(call, POINT, (1e-2 if name in ("spot", "strike") else 1e-4) * unit(name))


def seasonal_model():
    return two_regimes(generator=rs.SmoothGenerator(seasonal, (TWO["generator"], 0.5)))


def seasonal_call(spot, strike, maturity, at):
    return lewis_call(TWO, spot, strike, maturity, at, lambda t: 1 + np.sin(2 * np.pi * t) / 2)


@contextlib.contextmanager
def float32():
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "float64 is off")
        yield
