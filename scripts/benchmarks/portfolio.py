"""A whole fund on a ladder of nine regimes: its fit, its risk at market and its 99.9 % loss.

Each command runs with an empty cache, then on the next day's files, and then on a fund that is ten
times as large. The risk stands beside QuantLib's tree with bumped curves, which has no regimes.
QuantLib's time is scaled from a sample, on which the error compares the DV01s in one regime.
"""

import csv
import datetime
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks.callables import SPEED, TREE_STEPS, VOLATILITY
from benchmarks.chain import Rows
from benchmarks.command_line import measure
from benchmarks.desk_files import KNOTS, TODAY, ZERO_RATES
from benchmarks.fund import Fund, write_fund
from benchmarks.timing import seconds

BONDS = 3000
SAMPLE = 12
BUMP = 1e-4
DAYS = ql.Actual365Fixed()

Bond = dict[str, str]


def commands(fund: Fund, previous: Fund | None) -> dict[str, list[Any]]:
    """Return the arguments of each of a day's jobs."""
    market = fund.holdings.with_name("fitted.toml")
    start: list[Any] = ["--by", "issuer", "--free", "profile", "--model", fund.chain]
    if previous:
        start = ["--previous", previous.holdings.with_name(market.name)]
    day = ["--curve", fund.curve, "--date", fund.date, "--out", market]
    held = [fund.holdings, "--at-market", "--group", "sector"]
    return {
        "fit": ["calibrate", fund.holdings, *start, *day],
        "risk at market": ["risk", market, *held],
        "99.9 % loss": ["portfolio", market, "--level", "0.999", "--book", *held],
    }


def whole_portfolio(share: float) -> Rows:
    count = max(round(BONDS * share), 2 * SAMPLE)
    rows: Rows = []
    with tempfile.TemporaryDirectory() as name:
        # A child's peak memory counts its parent's at the start, so the files are made elsewhere.
        with ProcessPoolExecutor(1, get_context("spawn")) as helper:
            folders = [Path(name, folder) for folder in ("first", "next", "large")]
            sizes = (count, count, 10 * count)
            first, following, large = helper.map(write_fund, folders, sizes, (9,) * 3, (0, 1, 0))

        def run(when: str, fund: Fund, previous: Fund | None, limits: dict[str, float]) -> Rows:
            found = []
            for job, arguments in commands(fund, previous).items():
                # Each command has a cache of its own, so that none profits from another's.
                result = measure(Path(name, arguments[0]), *arguments)
                limit = beside("The time allowed", limits[job], result["seconds"])
                found.append({"work": f"A fund's {job}, {when}", **result, "peers": [limit]})
            return found

        jobs = [*commands(first, None)]
        rows += run(f"{count:,} bonds, empty cache", first, None, dict.fromkeys(jobs, 30))
        warm = run(f"{count:,} bonds, next day", following, first, dict.fromkeys(jobs, 10))
        linear = {job: 10 * row["seconds"] for job, row in zip(jobs, warm, strict=True)}
        rows += warm + run(f"{10 * count:,} bonds, full cache", large, None, linear)
        with first.holdings.open(encoding="utf-8") as file:
            callable_bonds = [bond for bond in csv.DictReader(file) if bond["Call schedule"]]

    sample = callable_bonds[-SAMPLE:]
    taken, theirs = seconds(lambda: np.array([*map(quantlib_dv01, sample)]))
    error = float(abs(theirs - dv01_in_one_regime(sample)).sum() / abs(theirs).sum())
    for row in rows[1], rows[4]:
        scaled = taken * len(callable_bonds) / len(sample)
        row["peers"].append(beside("QuantLib with bumping", scaled, row["seconds"]))
        row |= {"error": error, "tol": 0.01}
    return rows


def beside(name: str, theirs: float, ours: float) -> dict[str, Any]:
    return {"name": name, "seconds": theirs, "ratio": theirs / ours, "target": 1}


def dv01_in_one_regime(bonds: list[Bond]) -> np.ndarray:
    """Return each bond's DV01 at its market price, in QuantLib's model."""
    table = {header: [bond[header] for bond in bonds] for header in bonds[0]}
    book = rs.read_instruments(table, rs.ReadSettings(date=TODAY))
    factor = rs.HullWhite(SPEED, VOLATILITY)
    model = rs.Model([[0.0]], curve=rs.Curve(KNOTS, ZERO_RATES), rate_factor=factor)
    risk = rs.book_risk(model, book.claims, regime=0, prices=book.by_batch(book.prices))
    return book.table(risk)["dv01"]


def quantlib_dv01(terms: Bond) -> float:
    """Find a bond's OAS, and price it once more for its vega and for each key rate in its life."""
    today = as_date(TODAY)
    ql.Settings.instance().evaluationDate = today
    bond = quantlib_bond(terms)
    knots = [today, *(today + round(365 * time) for time in KNOTS)]
    times = np.array([DAYS.yearFraction(today, knot) for knot in knots])

    def on_curve(rates: np.ndarray, volatility: float = VOLATILITY) -> ql.YieldTermStructureHandle:
        discounts = np.exp(-times * np.append(0, rates)).tolist()
        curve = ql.YieldTermStructureHandle(ql.DiscountCurve(knots, discounts, DAYS))
        model = ql.HullWhite(curve, SPEED, volatility)
        bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, TREE_STEPS))
        return curve

    def price(rates: np.ndarray, volatility: float = VOLATILITY) -> float:
        on_curve(rates, volatility)
        return bond.dirtyPrice() / 100

    market = float(terms["Price"])
    rates = ZERO_RATES + bond.OAS(
        market, on_curve(ZERO_RATES), DAYS, ql.Continuous, ql.Annual, today, 1e-7
    )
    base = price(rates)
    price(rates, VOLATILITY + BUMP)
    shifts = BUMP * np.eye(len(KNOTS))[[knot < bond.maturityDate() for knot in knots[:-1]]]
    return sum(price(rates + shift) - base for shift in shifts)


def quantlib_bond(terms: Bond) -> ql.CallableFixedRateBond:
    """Build a bond that is callable on its listed dates, and on each coupon date after them."""
    end = as_date(terms["Maturity"])
    start = as_date(TODAY) - ql.Period("1Y")
    dates = ql.MakeSchedule(start, end, ql.Period("6M"), backwards=True)
    listed = (call.partition("@") for call in terms["Call schedule"].split(";"))
    prices = {as_date(day): float(price or 100) for day, _, price in listed}
    calls = ql.CallabilitySchedule()
    for day in sorted({*prices, *(day for day in dates if min(prices) < day < end)}):
        price = prices[max(earlier for earlier in prices if earlier <= day)]
        calls.append(
            ql.Callability(ql.BondPrice(price, ql.BondPrice.Clean), ql.Callability.Call, day)
        )
    coupons = [float(terms["Coupon"]) / 100]
    days = ql.ActualActual(ql.ActualActual.Bond)
    return ql.CallableFixedRateBond(0, 100, dates, coupons, days, ql.Unadjusted, 100, start, calls)


def as_date(day: datetime.date | str) -> ql.Date:
    return ql.DateParser.parseISO(str(day))
