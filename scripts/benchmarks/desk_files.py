"""A desk's files, made up: a model on a curve, books of swaps and dated bonds, and quotes."""

import datetime
from pathlib import Path

import numpy as np

import rsjax as rs

TODAY = datetime.date(2026, 2, 10)
KNOTS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 31])
ZERO_RATES = 0.03 + 0.015 * (1 - np.exp(-KNOTS / 5))
GENERATOR = [[-0.38, 0.33, 0.05], [0.25, -0.35, 0.1], [0.2, 0.1, -0.3]]


def market() -> rs.Model:
    return rs.Model(
        GENERATOR, hazard=[0.007, 0.03, 0.11], loss=0.6, curve=rs.Curve(KNOTS, ZERO_RATES)
    )


def maturities(rng: np.random.Generator, count: int, years: int) -> list[datetime.date]:
    return [TODAY + datetime.timedelta(int(days)) for days in rng.integers(200, 365 * years, count)]


def write_swaps(path: Path, count: int) -> Path:
    rng = np.random.default_rng(0)
    rows = [
        f"S{row},cds,{end},{rng.choice([100, 500])},{rng.integers(1, 20)}000000"
        for row, end in enumerate(maturities(rng, count, 10))
    ]
    path.write_text("\n".join(["id,kind,maturity,coupon (bp),position", *rows]))
    return path


def write_bonds(path: Path, count: int, *, quoted: bool = False) -> Path:
    """Write bonds that recover face value. Quotes are the market's, with 2 bp of yield as noise."""
    rng = np.random.default_rng(count)
    ends = maturities(rng, count, 30)
    coupons = rng.integers(8, 64, count) / 8
    header = "id,maturity,coupon,recovery,position"
    rows = [
        f"B{row},{end},{coupon},face,{rng.integers(1, 20)}000000"
        for row, (end, coupon) in enumerate(zip(ends, coupons, strict=True))
    ]
    if quoted:
        bonds = rs.dated_bonds(
            coupon=coupons / 100, maturity=ends, settlement=TODAY, recovery="face"
        )
        dirty = np.asarray(rs.price(market(), bonds.claim))[:, 0]
        dirty = dirty * (
            1 + 2e-4 * rng.normal(size=count) * np.asarray(rs.duration(bonds.claim, dirty))
        )
        header += ",price"
        rows = [
            f"{row},{100 * clean:.4f}"
            for row, clean in zip(rows, dirty - bonds.accrued, strict=True)
        ]
    path.write_text("\n".join([header, *rows]))
    return path


def write_all(folder: Path, share: float) -> dict[str, list[str]]:
    """Write the files, and return the arguments of each job on them."""
    rs.enable_x64()
    model = folder / "model.toml"
    start = folder / "start.toml"
    curve = folder / "curve.csv"
    rs.save_model(model, market(), regime=0, date=TODAY)
    flat = np.full((3, 3), 0.15) - 0.45 * np.eye(3)
    rs.save_model(start, rs.Model(flat, hazard=[0.01, 0.04, 0.08], loss=0.6))
    points = (f"{time},{100 * rate}" for time, rate in zip(KNOTS, ZERO_RATES, strict=True))
    curve.write_text("\n".join(["maturity,zero_yield (continuous)", *points]))

    swaps = round(1000 * share)
    bonds = round(10_000 * share)
    books = {
        f"{swaps:,} CDS": write_swaps(folder / "swaps.csv", swaps),
        f"{bonds:,} dated bonds": write_bonds(folder / "bonds.csv", bonds),
    }
    jobs = {
        f"rsjax {command}, {name}": [command, model, book]
        for name, book in books.items()
        for command in ("price", "risk")
    }
    free = ["--free", "generator,hazard"]
    for count in (30, 300):
        quotes = write_bonds(folder / f"quotes_{count}.csv", count, quoted=True)
        fit = ["--model", start, "--curve", curve, "--date", TODAY, "--json", *free]
        jobs[f"rsjax calibrate, {count} bonds"] = ["calibrate", quotes, *fit]
    quotes = folder / "quotes_30.csv"
    jobs["rsjax risk --quotes, 30 bonds"] = ["risk", model, quotes, "--quotes", quotes, *free]
    return {title: list(map(str, arguments)) for title, arguments in jobs.items()}
