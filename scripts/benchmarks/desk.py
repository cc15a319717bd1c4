"""A desk's swaps and bonds under many scenarios, on a curve, beside the same series in NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rsjax as rs
from benchmarks import numpy_series
from benchmarks.chain import Fields, Rows, error_from
from benchmarks.desk_files import KNOTS, TODAY, ZERO_RATES, maturities
from benchmarks.timing import compare, seconds, warm_seconds

COUNT = 8192
CHECKED = 8
TARGET = 1.5
EXACT = rs.MatrixExponential()

Book = rs.CDS | rs.CouponBond


def scenarios(share: float, regimes: int = 3) -> Fields:
    """Return models that leave a regime about every two and a half years."""
    rng = np.random.default_rng(0)
    shape = (max(round(share * COUNT), CHECKED), regimes)
    rates = rng.uniform(0, 0.8 / (regimes - 1), (*shape, regimes)) * (1 - np.eye(regimes))
    return {
        "generator": rates - np.eye(regimes) * rates.sum(axis=-1, keepdims=True),
        "rate": rng.uniform(-0.005, 0.01, shape),
        "hazard": rng.uniform(0.001, 0.12, shape),
        "loss": rng.uniform(0.3, 0.8, shape),
    }


def on_curve(fields: Fields, **changes: Any) -> rs.Model:
    return rs.Model(**{**fields, "curve": rs.Curve(KNOTS, ZERO_RATES), **changes})


def six_swaps() -> rs.CDS:
    return rs.CDS.regular(0.01, [1, 2, 3, 5, 7, 10])


def fifty_bonds(recovery: Any = "face") -> rs.CouponBond:
    ends = np.random.default_rng(1).uniform(1, 30, 50)
    return rs.CouponBond.regular(0.05, ends, recovery=recovery)


def first_few(models: rs.Model) -> rs.Model:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:CHECKED], models)


def beside_numpy(
    title: str,
    fields: Fields,
    book: Book,
    *,
    models: rs.Model | None = None,
    price: Callable[[rs.Model, Book], jax.Array] = rs.price_batch,
    target: float = TARGET,
) -> dict[str, Any]:
    """NumPy prices the plain scenarios, even where rsjax is given harder `models`."""
    plain = on_curve(fields)
    models = plain if models is None else models
    peer = numpy_series.pricer(fields, rs.Curve(KNOTS, ZERO_RATES), book)

    def error(prices: Any) -> float:
        priced = plain if isinstance(prices, np.ndarray) else models
        return error_from(np.asarray(rs.price(first_few(priced), book, EXACT)))(prices)

    return compare(title, lambda: price(models, book), {"NumPy": (peer, target)}, error, 1e-10)


def with_gradients(title: str, fields: Fields, book: Book) -> Rows:
    """The gradient is of each model's summed prices, in every parameter and the curve."""
    prices = beside_numpy(title, fields, book)
    models = on_curve(fields)
    slopes = functools.partial(rs.gradient_batch, models, book)
    first, (_, found) = seconds(slopes)
    warm, pricing = warm_seconds((slopes, None), (lambda: rs.price_batch(models, book), None))

    def bumped(step: float) -> np.ndarray:
        moved = first_few(on_curve(fields, hazard=fields["hazard"] + step))
        return np.asarray(rs.price(moved, book, EXACT)).sum(axis=(1, 2))

    right = (8 * (bumped(1e-4) - bumped(-1e-4)) - bumped(2e-4) + bumped(-2e-4)) / 12e-4
    gradients = {
        "work": f"{title}, gradients",
        "seconds": warm,
        "compile_seconds": first - warm,
        "times_own_pricing": warm / pricing,
        "error": error_from(right)(np.asarray(found.hazard).sum(axis=1)) / abs(right).max(),
        "tol": 1e-8,
    }
    return [prices, gradients]


def swaps(share: float) -> Rows:
    return with_gradients("6 CDS", scenarios(share), six_swaps())


def bonds(share: float) -> Rows:
    return with_gradients("50 bonds, face recovery", scenarios(share), fifty_bonds())


def other_books(share: float) -> Rows:
    ends = maturities(np.random.default_rng(2), 50, 30)
    dated = rs.dated_bonds(coupon=0.05, maturity=ends, settlement=TODAY, recovery="face")
    books = {f"50 bonds, {rule} recovery": fifty_bonds(rule) for rule in ("market", "treasury")}
    books["50 dated bonds"] = dated.claim
    return [beside_numpy(title, scenarios(share), book) for title, book in books.items()]


def other_regimes(share: float) -> Rows:
    return [
        beside_numpy(f"{title}, {regimes} regimes", scenarios(share, regimes), book)
        for title, book in (("6 CDS", six_swaps()), ("50 bonds", fifty_bonds()))
        for regimes in (2, 5, 8)
    ]


def harder_swaps(share: float) -> Rows:
    fields = scenarios(share)
    rng = np.random.default_rng(3)
    generators = fields["generator"]
    one_fast = generators.copy()
    one_fast[3] *= 10_000
    shifts = rng.normal(0, 0.005, (len(generators), len(KNOTS)))
    pieces = generators[:, None] * rng.uniform(0.5, 1.5, (len(generators), 4, 1, 1))
    harder = {
        "with one fast model": ({"generator": one_fast}, 2),
        "with a curve each": ({"curve": rs.Curve(KNOTS, ZERO_RATES + shifts / (1 + KNOTS / 5))}, 6),
        "with four pieces": ({"generator": rs.PiecewiseGenerator([1.0, 3.0, 6.0], pieces)}, 6),
    }
    row = functools.partial(beside_numpy, fields=fields, book=six_swaps())
    return [
        row("6 CDS inside jit", price=jax.jit(rs.price), target=1 / 2),
        *(
            row(f"6 CDS {name}", models=on_curve(fields, **changes), target=round(1 / times, 3))
            for name, (changes, times) in harder.items()
        ),
    ]
