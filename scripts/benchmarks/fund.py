"""A fund's files, made up from a seed: its holdings, a curve, a chain, and the true market.

There are five bonds to an issuer, and the median issuer has two or three. Four bonds in five are
callable: most at par shortly before maturity, and those of high-yield issuers on a schedule.
"""

import csv
import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rsjax as rs
from benchmarks.desk_files import GENERATOR, KNOTS, TODAY, ZERO_RATES

SECTORS = ("Banks", "Energy", "Health", "Industrials", "Retail", "Technology", "Telecom", "Utility")
RATINGS = {"AA": 0.35, "A": 0.55, "BBB": 0.9, "BB": 1.6, "B": 2.8}
"""Each rating's usual factor on the chain's hazard rates."""

RATING_SHARES = (0.08, 0.27, 0.37, 0.18, 0.1)
PROFILE_TIMES = np.array([1.0, 2, 3, 5, 7, 10, 20])
SHAPE = np.array([0.55, 0.7, 0.8, 0.9, 1.0, 1.05, 1.1, 1.1])
NOISE = 3e-4
TRADED_A_DAY = 7
HEADERS = "ISIN,Description,Issuer,Sector,Rating,Maturity,Coupon,Call schedule,Position,Price"


class Fund(NamedTuple):
    """The files of one day, and the current regime."""

    holdings: Path
    curve: Path
    chain: Path
    market: Path
    date: datetime.date
    regime: int


def chain_of(regimes: int) -> rs.Model:
    """Return three free regimes, or a ladder of any other number."""
    fields = {"loss": 0.6, "rate_factor": rs.HullWhite(0.03, 0.01)}
    if regimes == 3:
        return rs.Model(GENERATOR, hazard=[0.007, 0.03, 0.11], **fields)
    return rs.ladder(regimes, low=0.006, high=0.155, up=0.086, down=0.064, **fields)


def write_fund(folder: Path, count: int = 3000, regimes: int = 9, day: int = 0) -> Fund:
    """Write a day's files. Each later day moves the curve and the spreads, and trades some bonds.

    Prices are those of the true market, with 3 bp of yield as noise.
    """
    rs.enable_x64()
    folder.mkdir(parents=True, exist_ok=True)
    names = ("fund.csv", "curve.csv", "chain.toml", "market.toml")
    date = TODAY + datetime.timedelta(day)
    fund = Fund(*(folder / name for name in names), date, regime=(regimes - 1) // 4)
    chain = chain_of(regimes)
    rs.save_model(fund.chain, chain, regime=fund.regime)
    rates = ZERO_RATES + 5e-4 * day
    points = (f"{time},{100 * rate}" for time, rate in zip(KNOTS, rates, strict=True))
    fund.curve.write_text("\n".join(["maturity,zero_yield (continuous)", *points]))

    market = _market(chain.replace(curve=rs.Curve(KNOTS, rates)), max(count // 5, 2), day)
    rs.save_model(fund.market, market, regime=fund.regime, date=date)
    rows = _bonds(market, count + 2 * TRADED_A_DAY * day)[TRADED_A_DAY * day :]
    table = dict(zip(HEADERS.split(","), zip(*rows, strict=True), strict=False))
    book = rs.read_instruments(table, rs.ReadSettings(date=date))
    pairs = zip(book.claims, book.by_batch(table["Issuer"]), strict=True)
    dirty = book.in_row_order([rs.price(market, claim, issuer=names) for claim, names in pairs])
    durations = 18 * -np.expm1(-book.maturities / 18)
    noise = NOISE * durations * np.random.default_rng([3, day]).normal(size=len(book))
    clean = 100 * (dirty[:, fund.regime] * (1 + noise) - book.accrued)
    with fund.holdings.open("w", newline="", encoding="utf-8") as file:
        priced = ([*row, f"{price:.4f}"] for row, price in zip(rows, clean, strict=True))
        csv.writer(file).writerows([HEADERS.split(","), *priced])
    return fund


def _market(model: rs.Model, size: int, day: int) -> rs.Portfolio:
    """Give each issuer a level around its rating's, on one steep curve."""
    rng = np.random.default_rng(1)
    ratings = rng.choice([*RATINGS], size, p=RATING_SHARES)
    levels = [RATINGS[rating] for rating in ratings] * rng.lognormal(0, 0.25, size)
    levels *= np.random.default_rng([1, day]).lognormal(0.01 * day, 0.01, size)
    return rs.Portfolio(
        model,
        names=[f"Issuer {number + 1}" for number in range(size)],
        profile=rs.Profile(PROFILE_TIMES, levels[:, None] * SHAPE),
        groups={"Sector": rng.choice(SECTORS, size), "Rating": ratings},
    )


def _bonds(market: rs.Portfolio, count: int) -> list[list[str]]:
    """Return the cells of each bond but its price. A longer list begins with a shorter one."""
    weights = np.random.default_rng(2).lognormal(0, 1.3, market.size)
    cumulative = weights.cumsum() / weights.sum()
    groups = dict(market.groups)
    rows = []
    for number in range(count):
        rng = np.random.default_rng([2, number])
        # Every issuer has a bond, and a few have very many.
        issuer = number if number < market.size else int(cumulative.searchsorted(rng.random()))
        rating = groups["Rating"][issuer]
        is_high_yield = RATINGS[rating] > 1
        years = (
            rng.uniform(4, 10) if is_high_yield else rng.choice([5, 10, 30]) * rng.uniform(0.2, 1)
        )
        end = TODAY + datetime.timedelta(int(365 * years))
        end = end.replace(day=min(end.day, 28))
        coupon = round(8 * (3.8 + 1.4 * RATINGS[rating] + rng.normal(0, 0.8))) / 8
        calls = str(end - datetime.timedelta(90))
        if is_high_yield:
            steps = ((end.replace(year=end.year - back), (back - 1) / 4) for back in (3, 2, 1))
            calls = ";".join(f"{date}@{100 + share * coupon:g}" for date, share in steps)
        name = market.names[issuer]
        labels = [f"XS{number:010}", f"{name} {coupon:g}% {end.year}", name]
        terms = [str(end), f"{coupon:g}", calls if rng.random() < 0.8 else ""]
        position = f"{1000 * round(rng.lognormal(8.5, 0.8))}"
        rows.append([*labels, groups["Sector"][issuer], rating, *terms, position])
    return rows
