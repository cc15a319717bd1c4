"""Plans: large books in three regimes beside QuantLib in one, many issuers, and netted books.

QuantLib's instruments are built beforehand, as a plan is. Bonds under recovery of market value or
of treasury race its plain discounting engine, which is its quickest. Errors are rsjax's alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks import books, desk
from benchmarks.books import CHECKED, first_rows
from benchmarks.chain import Rows, error_from
from benchmarks.desk_files import ZERO_RATES
from benchmarks.timing import compare, peak_megabytes, seconds, warm_seconds

GENERATOR = [[-0.2, 0.15, 0.05], [0.3, -0.4, 0.1], [0.1, 0.3, -0.4]]
HAZARD = np.array([0.005, 0.02, 0.08])


def market(**changes: Any) -> rs.Model:
    curve = rs.Curve(books.KNOT_DAYS / 365, ZERO_RATES)
    return rs.Model(GENERATOR, **{"hazard": HAZARD, "loss": books.LOSS, "curve": curve} | changes)


def discounting(_: Any, recovery: float, curve: Any) -> Any:
    spread = ql.makeQuoteHandle(books.HAZARD * (1 - recovery))
    risky = ql.ZeroSpreadedTermStructure(curve, spread)
    return ql.DiscountingBondEngine(ql.YieldTermStructureHandle(risky))


def quantlib(instruments: list[Any], engine: Any) -> Callable[[], None]:
    """Return work that moves one quote, and reprices instruments that keep their engine."""
    books.quantlib_prices(instruments, engine, [books.HAZARD, books.LOSS, *ZERO_RATES])

    def work() -> None:
        for instrument in instruments:
            instrument.recalculate()
            instrument.NPV()

    return work


def error_against(right: Any) -> Callable[[Any], float]:
    return lambda prices: 0.0 if prices is None else error_from(np.asarray(right))(prices)


def race(title: str, claim: Any, theirs: Callable[[], None]) -> Rows:
    model = market()
    error = error_against(rs.price(model, first_rows(claim), desk.EXACT))
    once = compare(
        f"{title}, by price",
        lambda: rs.price(model, claim),
        {"QuantLib": (theirs, 2)},
        error,
        1e-10,
    )
    plan = rs.plan(model, claim)
    planned = compare(
        f"{title}, by a plan", lambda: plan.price(model), {"QuantLib": (theirs, 20)}, error, 1e-10
    )
    gradient = jax.jit(jax.grad(lambda model, plan: plan.price(model)[:, 0].sum()))
    first, _ = seconds(lambda: gradient(model, plan))
    works = (
        lambda: gradient(model, plan),
        lambda: plan.price(model),
        lambda: rs.plan(model, claim),
    )
    warm, pricing, planning = warm_seconds(*((work, None) for work in works))
    slopes = {"seconds": warm, "compile_seconds": first - warm, "times_own_pricing": warm / pricing}
    return [
        once,
        planned,
        {"work": f"{title}, the total's gradient", **slopes},
        {"work": f"{title}, making the plan", "seconds": planning},
    ]


def planned_bonds(share: float) -> Rows:
    rows = []
    for recovery in ("market", "face", "treasury"):
        claim, theirs = books.bonds(share, recovery)
        engine = ql.RiskyBondEngine if recovery == "face" else discounting
        rows += race(f"{len(theirs):,} bonds, {recovery} recovery", claim, quantlib(theirs, engine))
    return rows


def planned_swaps(share: float) -> Rows:
    claim, theirs = books.swaps(share)
    return race(f"{len(theirs):,} CDS", claim, quantlib(theirs, ql.MidPointCdsEngine))


def first_gradient(_: float) -> Rows:
    model = market()
    planning, plan = seconds(lambda: rs.plan(model, rs.CDS.regular(0.01, [1, 3, 5, 7, 10])))
    gradient = jax.jit(jax.grad(lambda model, plan: plan.price(model).sum()))
    return [
        {"work": "5 CDS, the first plan", "seconds": planning},
        {"work": "5 CDS, the first gradient", "seconds": seconds(lambda: gradient(model, plan))[0]},
    ]


def many_issuers(share: float) -> Rows:
    """A few issuers have many bonds, and most have few."""
    claim, theirs = books.bonds(share, "market")
    rng = np.random.default_rng(0)
    count = max(len(theirs) // 10, 2)
    sizes = rng.lognormal(0, 1, count)
    others = rng.choice(count, len(theirs) - count, p=sizes / sizes.sum())
    issuer = rng.permutation(np.append(np.arange(count), others))
    pool = rs.Portfolio(market(), hazard=HAZARD * rng.lognormal(0, 0.5, (count, 3)))
    own = market(hazard=np.asarray(pool.hazard)[issuer[:CHECKED]])
    right = np.asarray(rs.price(own, first_rows(claim), desk.EXACT))[range(CHECKED), range(CHECKED)]
    plan = rs.plan(pool, claim, issuer=issuer)
    title = f"{len(theirs):,} bonds of {count:,} issuers, by a plan"
    peers = {"QuantLib": (quantlib(theirs, discounting), 2)}
    return [compare(title, lambda: plan.price(pool), peers, error_against(right), 1e-10)]


def netted_scenarios(share: float) -> Rows:
    models = desk.on_curve(desk.scenarios(share * 1e6 / desk.COUNT))
    rows = []
    for count in (50, 500, 5000):
        rng = np.random.default_rng(count)
        book = rs.CouponBond.regular(0.05, rng.uniform(1, 30, count), recovery="face")
        positions = rng.uniform(0, 2 / count, count)
        right = positions @ np.asarray(rs.price(desk.first_few(models), book))

        def work(book: Any = book, positions: Any = positions) -> Any:
            return rs.price_batch(models, book, positions=positions)

        title = f"{len(models.rate):,} scenarios on {count:,} netted bonds"
        rows.append(compare(title, work, {}, error_from(right), 1e-10))
        rows[-1]["peak_megabytes"] = peak_megabytes()
    return rows


def planned_scenarios(share: float) -> Rows:
    rows = []
    for title, book in (("6 CDS", desk.six_swaps()), ("50 bonds", desk.fifty_bonds())):
        for regimes in (2, 3, 5, 8):
            fields = desk.scenarios(share, regimes)
            plan = rs.plan(desk.on_curve(fields), book)

            def price(models: rs.Model, _: Any, plan: rs.Plan = plan) -> Any:
                return plan.price(models)

            name = f"{title} by a plan, {regimes} regimes"
            rows.append(desk.beside_numpy(name, fields, book, price=price))
    return rows
