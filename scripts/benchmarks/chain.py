"""Bonds on the chain, beside SciPy, NumPy, JAX's expm and diffrax.

Each function takes the share of the full size to run, and returns rows for the report.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg

import rsjax as rs
from benchmarks.timing import compare, fill_seconds, warm_seconds

Fields = dict[str, np.ndarray]
Rows = list[dict[str, Any]]

QUARTERS = np.arange(1, 41) / 4
CHECKED = 64
"""Errors are taken on this many models, against a solver that is not among those timed."""


def scenarios(count: float, regimes: int) -> Fields:
    """Return models that leave a regime about every two years."""
    rng = np.random.default_rng(0)
    shape = (max(int(count), 1), regimes)
    rates = rng.uniform(0, 1 / (regimes - 1), (*shape, regimes)) * (1 - np.eye(regimes))
    return {
        "generator": rates - np.eye(regimes) * rates.sum(axis=-1, keepdims=True),
        "rate": rng.uniform(0.0, 0.06, shape),
        "hazard": rng.uniform(0.0, 0.15, shape),
        "loss": rng.uniform(0.1, 0.9, shape),
    }


def matrices(fields: Any) -> Any:
    discount = fields["rate"] + fields["hazard"] * fields["loss"]
    return fields["generator"] - np.eye(discount.shape[-1]) * discount[..., None]


def by_ode(
    matrix: Callable[[float], np.ndarray], times: np.ndarray, tol: float, max_step: float = np.inf
) -> np.ndarray:
    """Solve v' = matrix(s) v from v = 1, where s is the time left to maturity."""
    ones = np.ones(len(matrix(0.0)))
    options = {"t_eval": times, "rtol": tol, "atol": tol / 10, "max_step": max_step}
    return scipy.integrate.solve_ivp(
        lambda s, v: matrix(s) @ v, (0, times[-1]), ones, "DOP853", **options
    ).y.T


def reference(fields: Fields, times: np.ndarray) -> np.ndarray:
    """Take short steps in a fast chain, where the solver would interpolate poorly."""
    checked = matrices(fields)[:CHECKED]
    return np.array([by_ode(lambda _, m=m: m, times, 1e-13, 1 / abs(m).max()) for m in checked])


def error_from(right: np.ndarray) -> Callable[[Any], float]:
    return lambda result: float(np.abs(np.asarray(result)[: len(right)] - right).max())


def scipy_steps(fields: Fields, step: float, count: int) -> np.ndarray:
    """One batched exponential, then products with the batch last, where NumPy is quickest."""
    power = np.ascontiguousarray(scipy.linalg.expm(step * matrices(fields)).transpose(1, 2, 0))
    values = np.ones((count + 1, *power.shape[1:]))
    for index in range(count):
        np.einsum("ijm,jm->im", power, values[index], out=values[index + 1])
    return values[1:].transpose(2, 0, 1)


def jax_steps(fields: Any, step: float, count: int) -> jax.Array:
    power = jax.scipy.linalg.expm(step * matrices(fields))
    return jax.lax.scan(lambda v, _: (power @ v,) * 2, jnp.ones(len(power)), length=count)[1]


def curves(share: float, count: int, regimes: int, targets: tuple[float, float]) -> Rows:
    fields = scenarios(share * count, regimes)
    models = rs.Model(**fields)
    bonds = rs.ZeroBond(QUARTERS)
    arrays = jax.device_put(fields)
    mapped = jax.jit(jax.vmap(lambda fields: jax_steps(fields, 0.25, 40)))
    peers = {
        "SciPy expm": (lambda: scipy_steps(fields, 0.25, 40), targets[0]),
        "JAX expm": (lambda: mapped(arrays), targets[1]),
    }
    if regimes == 3:
        from benchmarks.numba_curves import zero_curves

        shape = (len(models.rate), 40, 3)
        peers["numba loop"] = (lambda: zero_curves(*fields.values(), 0.25, np.empty(shape)), 0.588)
    title = f"{len(models.rate):,} models, {regimes} regimes, 40 maturities"
    error = error_from(reference(fields, QUARTERS))
    row = compare(title, lambda: rs.price_batch(models, bonds), peers, error, 1e-10)
    return [row | {"fill_seconds": fill_seconds(models.rate.size * len(QUARTERS))}]


def three_regimes(share: float) -> Rows:
    return curves(share, 65536, 3, (40, 8))


def eight_regimes(share: float) -> Rows:
    return curves(share, 16384, 8, (15, 6))


def path_series(share: float) -> Rows:
    fields = scenarios(share * 65536, 3)
    models = rs.Model(**fields)
    bonds = rs.ZeroBond(QUARTERS)
    method = rs.PathSeries(terms=3, steps=40 * 4096, taylor_order=0, periods=40)
    peers = {"SciPy expm": (lambda: scipy_steps(fields, 0.25, 40), 10)}
    title = f"PathSeries, {len(models.rate):,} models"
    error = error_from(reference(fields, QUARTERS))
    return [compare(title, lambda: rs.price_batch(models, bonds, method), peers, error, 1e-8)]


def gradient(share: float) -> Rows:
    """The gradient of each model's summed prices, in its rates, hazards, losses and generator."""
    fields = scenarios(share * 65536, 3)
    models = rs.Model(**fields)
    bonds = rs.ZeroBond(QUARTERS)
    arrays = jax.device_put(fields)
    mapped = jax.jit(jax.vmap(jax.grad(lambda fields: jax_steps(fields, 0.25, 40).sum())))

    def in_rate(matrix: np.ndarray) -> np.ndarray:
        adjoint = (scipy.linalg.expm_frechet(t * matrix.T, np.full((3, 3), t)) for t in QUARTERS)
        return -sum(np.diag(derivative) for _, derivative in adjoint)

    def error(result: Any) -> float:
        return error_from(right)(result["rate"] if isinstance(result, dict) else result[1].rate)

    right = np.array([in_rate(matrix) for matrix in matrices(fields)[:CHECKED]])
    peers = {"JAX expm": (lambda: mapped(arrays), 5)}
    title = f"Gradients of {len(models.rate):,} models"
    slopes, prices = (
        functools.partial(f, models, bonds) for f in (rs.gradient_batch, rs.price_batch)
    )
    row = compare(title, slopes, peers, error, 1e-7)
    with_gradient, without = warm_seconds((slopes, None), (prices, None))
    return [row | {"times_own_pricing": with_gradient / without}]


def coupon_bonds(share: float) -> Rows:
    """Half-yearly coupons for up to 30 years, each moved by a few days as a calendar would."""
    fields = scenarios(share * 1000, 3)
    rng = np.random.default_rng(1)
    regular = rs.CouponBond.regular(rng.uniform(0.01, 0.08, 200), rng.uniform(0.6, 30, 200))
    amounts = np.asarray(regular.amounts)
    days = (np.asarray(regular.times) * 365).astype(int) + rng.integers(1, 5, amounts.shape)
    models = rs.Model(**fields)
    book = rs.CouponBond(days / 365, amounts)

    by_day = np.zeros((200, days.max()))
    np.add.at(by_day, (np.arange(200)[:, None], days - 1), amounts)
    paying = np.flatnonzero(by_day.any(axis=0))
    times = (paying + 1) / 365
    weights = by_day[:, paying]

    def by_eigenvectors() -> np.ndarray:
        roots, vectors = np.linalg.eig(matrices(fields))
        roots, real = roots.ravel(), roots.imag.ravel() == 0
        modes = np.empty((len(roots), 200), complex)
        modes[real] = np.exp(np.outer(roots[real].real, times)) @ weights.T
        waves = np.exp(np.outer(roots[~real][::2], times))  # One of each conjugate pair.
        halves = waves.real.copy() @ weights.T + 1j * (waves.imag.copy() @ weights.T)
        modes[~real] = np.stack([halves, halves.conj()], axis=1).reshape(-1, 200)
        loadings = np.linalg.solve(vectors, np.ones(3))[..., None]
        return (vectors @ (loadings * modes.reshape(-1, 3, 200))).real.swapaxes(1, 2)

    def by_scipy() -> np.ndarray:
        daily = scipy_steps(fields, 1 / 365, days.max()).transpose(1, 2, 0)
        return np.tensordot(weights, daily[paying], 1).transpose(2, 0, 1)

    @jax.jit
    def by_jax(fields: Any, weights: jax.Array) -> jax.Array:
        return jax.vmap(lambda one: weights @ jax_steps(one, 1 / 365, days.max())[paying])(fields)

    arrays = jax.device_put((fields, weights))
    peers = {
        "NumPy eig": (by_eigenvectors, 3),
        "SciPy expm": (by_scipy, 3),
        "JAX expm": (lambda: by_jax(*arrays), 3),
    }
    title = f"{len(models.rate):,} models by 200 coupon bonds"
    error = error_from(weights @ reference(fields, times))
    return [compare(title, lambda: rs.price_batch(models, book), peers, error, 1e-10)]


def seasonal(generator: jax.Array, t: jax.Array) -> jax.Array:
    return generator * (1 + 0.5 * jnp.sin(2 * jnp.pi * t))


def smooth_generator(share: float) -> Rows:
    """A five-year bond. Each peer gets the loosest of its tolerances that reaches 1e-8."""
    import diffrax

    fields = scenarios(share * 4096, 3)
    maturity = 5.0
    generators = fields["generator"]
    constants = matrices(fields)
    models = rs.Model(**fields | {"generator": rs.SmoothGenerator(seasonal, generators)})
    bond = rs.ZeroBond(maturity)
    method = rs.FactoredSeries(1e-8)

    def by_scipy(tol: float, count: int | None = None) -> np.ndarray:
        def solve(generator: np.ndarray, constant: np.ndarray) -> np.ndarray:
            def matrix(left: float) -> np.ndarray:
                return constant + 0.5 * np.sin(2 * np.pi * (maturity - left)) * generator

            return by_ode(matrix, np.array([maturity]), tol)[0]

        return np.array(list(map(solve, generators[:count], constants[:count])))

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def by_diffrax(generator: jax.Array, constant: jax.Array, tol: float) -> jax.Array:
        def slope(t: Any, v: jax.Array, _: None) -> jax.Array:
            return -((constant + 0.5 * jnp.sin(2 * jnp.pi * t) * generator) * v).sum(axis=1)

        control = diffrax.PIDController(rtol=tol, atol=tol)
        problem = (diffrax.ODETerm(slope), diffrax.Dopri8(), maturity, 0.0, None, jnp.ones(3))
        return diffrax.diffeqsolve(*problem, stepsize_controller=control, throw=False).ys[0]

    error = error_from(by_scipy(1e-13, CHECKED))
    arrays = jax.device_put((generators, constants))
    tolerances = np.geomspace(1e-5, 1e-12, 15)
    for_diffrax = next(tol for tol in tolerances if error(by_diffrax(*arrays, tol)) <= 1e-8)
    for_scipy = next(tol for tol in tolerances if error(by_scipy(tol, CHECKED)) <= 1e-8)
    peers = {
        "diffrax": (lambda: by_diffrax(*arrays, for_diffrax), 3),
        "solve_ivp loop": (lambda: by_scipy(for_scipy), 100),
    }
    title = f"{len(generators):,} smooth generators"
    return [compare(title, lambda: rs.price_batch(models, bond, method), peers, error, 1e-8)]


def one_model(regimes: int, title: str, speed: float = 1) -> dict[str, Any]:
    fields = scenarios(1, regimes)
    fields["generator"] *= speed
    one = {name: values[0] for name, values in fields.items()}
    model = rs.Model(**one)
    bonds = rs.ZeroBond(QUARTERS)

    def by_scipy() -> np.ndarray:
        power = scipy.linalg.expm(0.25 * matrices(one))
        values = np.ones((41, regimes))
        for index in range(40):
            np.dot(power, values[index], out=values[index + 1])
        return values[1:]

    error = error_from(reference(fields, QUARTERS)[0])
    return compare(
        title, lambda: rs.price(model, bonds), {"SciPy expm": (by_scipy, 1)}, error, 1e-10
    )


def one_call(_share: float) -> Rows:
    return [one_model(3, "One call, 3 regimes, 40 maturities")]


def one_call_synchronous(_share: float) -> Rows:
    """The same, with JAX told to compute on the calling thread."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    return [one_model(3, "One call, with synchronous dispatch")]


def many_regimes(share: float) -> Rows:
    """A slow chain needs no product of matrices, so one 100 times as fast is shown too."""
    sizes = dict.fromkeys(max(round(size * share), 13) for size in (200, 800))
    return [
        one_model(size, f"One {name} chain, {size} regimes", speed)
        for name, speed in (("slow", 1), ("fast", 100))
        for size in sizes
    ]


def table_4(share: float) -> Rows:
    """The paper's race, cell by cell. Each rival is shown in the cell where it does best."""
    from paper import ACCURACY, HORIZONS, MESHES, TABLE_4, race

    grid = [(mesh, horizon) for mesh in MESHES for horizon in HORIZONS]
    cells = [race(*cell, quick=False) for cell in grid[: max(round(share * len(grid)), 1)]]
    peers = []
    for rival in TABLE_4:
        ratio, taken = min(
            (times[rival] / times["FactoredSeries"], times[rival]) for times, _ in cells
        )
        peers.append({"name": rival, "seconds": taken, "ratio": ratio, "target": 1})
    slowest = max(times["FactoredSeries"] for times, _ in cells)
    row = {"work": "The paper's Table 4, closest cell", "seconds": slowest, "tol": ACCURACY}
    return [row | {"error": float(max(error for _, error in cells)), "peers": peers}]
