"""Bonds with options beside QuantLib's tree, and a book that mixes every kind."""

import datetime
import tempfile
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks.chain import Rows
from benchmarks.command_line import EXAMPLES, ROOT, cold
from benchmarks.desk import fifty_bonds, first_few, on_curve, scenarios
from benchmarks.desk_files import TODAY, maturities
from benchmarks.timing import peak_megabytes, seconds, warm_seconds

SPEED, VOLATILITY = 0.03, 0.01
TREE_STEPS = 400
CALLS = np.arange(3, 10, 0.5)


def quantlib_bond() -> ql.CallableFixedRateBond:
    today = ql.Date(15, 1, 2026)
    ql.Settings.instance().evaluationDate = today
    dates = ql.MakeSchedule(today, today + ql.Period("10Y"), ql.Period("6M"))
    calls = ql.CallabilitySchedule()
    for date in list(dates)[6:-1]:
        calls.append(
            ql.Callability(ql.BondPrice(100, ql.BondPrice.Clean), ql.Callability.Call, date)
        )
    days = ql.Thirty360(ql.Thirty360.BondBasis)
    bond = ql.CallableFixedRateBond(0, 100, dates, [0.06], days, ql.Unadjusted, 100, today, calls)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.055, days))
    model = ql.HullWhite(curve, SPEED, VOLATILITY)
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, TREE_STEPS))
    return bond


def callable_bonds(share: float) -> Rows:
    """QuantLib prices one bond in one regime, and its time is scaled."""
    count = max(round(200 * share), 2)
    rng = np.random.default_rng(0)
    ends = rng.uniform(9.6, 10, count)
    model = rs.load_model(EXAMPLES / "model.toml")
    model = model.replace(rate_factor=rs.HullWhite(SPEED, VOLATILITY))
    peer = quantlib_bond()
    rows = []
    for recovery in ("market", "face"):
        bullets = rs.CouponBond.regular(rng.uniform(0.04, 0.09, count), ends, recovery=recovery)
        bonds = rs.CallableBond(bullets, ends[:, None] - 10 + CALLS)
        first, found = seconds(lambda bonds=bonds: rs.price(model, bonds))
        peak = peak_megabytes()
        own, tree = warm_seconds(
            (lambda bonds=bonds: rs.price(model, bonds), None), (peer.recalculate, None)
        )
        versus = {"name": "QuantLib's tree", "seconds": count * tree, "ratio": count * tree / own}
        rows.append(
            {
                "work": f"{count} callable bonds, {recovery} recovery",
                "seconds": own,
                "compile_seconds": first - own,
                "error": float(abs(found - rs.price(model, bonds, rs.BackwardSweep(384))).max()),
                "tol": 1e-5,
                "peak_megabytes": peak,
                "peers": [versus | {"target": 20}],
            }
        )
    return rows


def option_adjusted_spreads(share: float) -> Rows:
    """Bonds callable at any time. The error is that of the price at the spread that is found."""
    count = max(round(150 * share), 2)
    rng = np.random.default_rng(0)
    ends = rng.uniform(5, 10, count)
    bullets = rs.CouponBond.regular(rng.uniform(0.04, 0.09, count), ends)
    bonds = rs.CallableBond(bullets, (ends * rng.uniform(0.1, 0.5, count))[:, None], any_time=True)
    targets = rng.uniform(0.92, 1.02, count)
    model = rs.load_model(EXAMPLES / "model.toml")
    model = model.replace(rate_factor=rs.HullWhite(SPEED, VOLATILITY))

    def spreads() -> jax.Array:
        return rs.oas(model, bonds, targets, regime=0)

    first, found = seconds(spreads)
    rs.price(model, bonds)
    own, prices = warm_seconds((spreads, None), (lambda: rs.price(model, bonds), None))
    shifted = model.replace(rate=np.asarray(model.rate) + np.asarray(found)[:, None])
    repriced = np.asarray(rs.price(shifted, bonds, issuer=np.arange(count)))[:, 0]
    versus = {"name": "Their prices", "seconds": prices, "ratio": prices / own, "target": 0.35}
    return [
        {
            "work": f"OAS of {count} bonds callable at any time",
            "seconds": own,
            "compile_seconds": first - own,
            "error": float(abs(repriced - targets).max()),
            "tol": 1e-5,
            "peers": [versus],
        }
    ]


def floating_bonds(share: float) -> Rows:
    """The same dates and recovery as the fixed bonds of the part `bonds`, under its scenarios."""
    models = on_curve(scenarios(share))
    fixed = fifty_bonds()
    paid = np.asarray(fixed.amounts) != 0
    principal = paid / paid.sum(axis=1, keepdims=True)
    interest = 0.025 * principal[:, ::-1].cumsum(axis=1)[:, ::-1]
    books = {
        "amortising": rs.CouponBond(fixed.times, principal + interest, "face", principal),
        "floating": rs.FloatingBond(fixed.times, 0.01, "face"),
    }
    rows = []
    for name, book in books.items():
        first, found = seconds(lambda book=book: rs.price_batch(models, book))
        rs.price_batch(models, fixed)
        own, bullets = warm_seconds(
            *((lambda b=b: rs.price_batch(models, b), None) for b in (book, fixed))
        )
        right = rs.price(first_few(models), book, rs.BackwardSweep(tol=1e-13))
        versus = {
            "name": "Fixed bullets",
            "seconds": bullets,
            "ratio": bullets / own,
            "target": 0.8,
        }
        rows.append(
            {
                "work": f"50 {name} bonds",
                "seconds": own,
                "compile_seconds": first - own,
                "error": float(abs(found[: len(right)] - right).max()),
                "tol": 1e-10,
                "peers": [versus],
            }
        )
    return rows


def write_mixed_book(path: Path, count: int) -> None:
    """Write a fund's bonds, each on its own dates: most have a par call, and some every feature."""
    rng = np.random.default_rng(0)
    lines = ["id,maturity,coupon,price,call_schedule,call_style,put_date,margin,sinking_schedule"]
    shares = {"bullet": 15, "par call": 40, "steps": 20, "any time": 5, "put": 5, "floating": 10}
    kinds = rng.choice([*shares, "sinking"], count, p=np.append([*shares.values()], 5) / 100)
    for number, (kind, day) in enumerate(zip(kinds, maturities(rng, count, 27), strict=True)):
        end = datetime.date.fromisoformat(str(day))
        end = end.replace(year=end.year + 3, day=min(end.day, 28))
        one, two, three = (end.replace(year=end.year - years) for years in (1, 2, 3))
        steps = f"{three}@103;{two}@101.5;{one}@100"
        cells = {
            "bullet": ",,,,",
            "par call": f"{end - datetime.timedelta(90)},,,,",
            "steps": f"{steps},,,,",
            "any time": f"{steps},any time,,,",
            "put": f",,{two},,",
            "floating": f",,,{rng.uniform(50, 300):.0f},",
            "sinking": f",,,,{two}@25;{one}@25",
        }
        terms = f"{rng.uniform(3, 8):.3f},{rng.uniform(92, 102):.3f}"
        lines.append(f"B{number},{end},{terms},{cells[kind]}")
    path.write_text("\n".join(lines))


def mixed_book(share: float) -> Rows:
    """Prices with OAS and effective duration, and then the risk, each with an empty cache."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        book = Path(name, "book.csv")
        for count in (round(2000 * share), round(20_000 * share)):
            write_mixed_book(book, count)
            flags = ["--date", str(TODAY), "--rate-volatility", str(VOLATILITY), "--json"]
            for command in ("price", "risk"):
                result = cold([command, str(EXAMPLES / "model.toml"), str(book), *flags], ROOT)
                rows.append({"work": f"rsjax {command}, {count:,} mixed bonds", **result})
    return rows
