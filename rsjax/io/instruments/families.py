"""Building the claims of each family of instrument, and converting its quotes to prices."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from rsjax.claims.base import Claim
from rsjax.claims.bonds import CouponBond, Recovery, ZeroBond
from rsjax.claims.options import AmericanOption, BermudanOption, EuropeanOption, StockBarrier
from rsjax.errors import InputError
from rsjax.io.columns.quote_columns import has_quoted_spreads
from rsjax.io.columns.stated_conventions import (
    basis_factors,
    frequencies,
    stated_frequency,
    zero_compounding,
)
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.io.instruments.bond_features import note_features, read_features
from rsjax.io.instruments.review.evidence import check_accrued
from rsjax.io.instruments.rows import Rows
from rsjax.io.instruments.terms import bond_terms, for_each_row, swap_schedules
from rsjax.io.instruments.tranches import PoolTerms
from rsjax.io.reading import quoted
from rsjax.market.compounding import to_continuous, to_par_coupon
from rsjax.market.conventions import FREQUENCIES, FREQUENCY_NAMES, RECOVERIES
from rsjax.market.dated_bonds import padded, price_at_yield
from rsjax.market.schedules import Schedule, plain_schedule
from rsjax.market.standard_cds import standard_annuity
from rsjax.market.structured_bonds import (
    Features,
    Periods,
    StructuredBond,
    as_claim,
    bullet,
    price_at_street_yield,
    structured_bond,
)
from rsjax.padding import standard_size
from rsjax.text.numbers import fold, parse_number
from rsjax.text.words import choose

# A CDS coupon up to this is in percent, as 1 and 5 are. A larger one, such as 100, is in bp.
LARGEST_PERCENT = 10
# A bond with features, or a longer one than this, gets a separate batch if it has many payments.
# Otherwise a few perpetual bonds would pad every other bond to their length.
LONGEST_BULLET = 110.0
MOST_PAYMENTS_IN_SHARED_BATCH = 128
FEW_BULLETS = 1000
USUAL_LONGEST = 31.0
RECOVERY_COLUMNS = ("recovery_rate", "recovery", "loss")
_PAR = re.compile("par", re.IGNORECASE)


class _BondKey(NamedTuple):
    """What the coupon bonds of a batch have in common."""

    recovery: Recovery
    floats: bool
    has_options: bool
    any_time: bool
    is_long: bool


@dataclass(frozen=True)
class FamilyClaims:
    """The claims of one family's rows, and what is known of each row.

    Attributes:
        keys: Each row's kind, and whatever else must be the same throughout a batch.
        claim: Builds the batch for some rows that share a key.
        price: Converts each row's quote, bid or ask to the price that the model should give.
        accrued: Each coupon bond's accrued interest.
        schedules, coupons: Each row's payment schedule and coupon rate, if it has them.
        quoted_spreads: Marks the swaps whose quoted spreads must be converted on the risk-free
            curve.
        kinds: Each row's kind, if one batch can hold several kinds.
        factors: The part of each bond's original face value that is outstanding.
        labels: Text to add to the maturity, to name a row that has no identifier.
        bonds: Each coupon bond's payments.
    """

    keys: Sequence[tuple[str, Hashable]]
    claim: Callable[[np.ndarray], Claim]
    price: Callable[[np.ndarray], np.ndarray]
    accrued: np.ndarray | float = np.nan
    schedules: Sequence[Schedule] | None = None
    coupons: np.ndarray | float = np.nan
    quoted_spreads: np.ndarray | None = None
    kinds: Sequence[str] | None = None
    factors: np.ndarray | None = None
    labels: Sequence[str] | None = None
    bonds: Sequence[StructuredBond] | None = None


def zero_bonds(rows: Rows, quotes: np.ndarray) -> FamilyClaims:
    """Zero-coupon bonds, quoted by price or yield."""
    recoveries = _recoveries(rows.columns)
    years = rows.years
    by_yield = np.isin(rows.quotes, ("zero_yield", "yield"))
    compounding = "semiannual"
    day_count_years = years
    if (rows.quotes == "forward_rate").any():
        raise rows.columns.reading.error(
            "it holds forward rates, which only a risk-free curve may. Give zero or par yields."
        )
    if by_yield.any() and not np.isnan(quotes).all():
        compounding = zero_compounding(rows.columns)
        day_count_years = years * basis_factors(rows.columns)

    def claim(batch: np.ndarray) -> Claim:
        # `ZeroBond` has recovery of market value only.
        if recoveries[batch[0]] == "market":
            return ZeroBond(years[batch])
        return CouponBond(years[batch, None], 1.0, recoveries[batch[0]])

    def price(values: np.ndarray) -> np.ndarray:
        return np.where(
            by_yield,
            np.exp(-day_count_years * to_continuous(values, day_count_years, compounding)),
            values,
        )

    return FamilyClaims([("zero_bond", rule) for rule in recoveries], claim, price)


def coupon_bonds(rows: Rows, quotes: np.ndarray) -> FamilyClaims:
    """Coupon bonds, quoted by clean price, dirty price or redemption yield."""
    columns = rows.columns
    coupons, schedules, terms = bond_terms(rows)
    features = read_features(columns, coupons)

    def build(
        coupon: float, schedule: Schedule, terms: Any, bond_features: Features | None
    ) -> StructuredBond:
        if bond_features is None:
            return bullet(schedule, coupon)
        return structured_bond(Periods(schedule, terms, columns.date), coupon, bond_features)

    if any(bond_features is not None for bond_features in features):
        columns.reading.refuse_doubts()
    bonds = for_each_row(columns, build, coupons.tolist(), schedules, terms, features)
    accrued = np.array([bond.accrued for bond in bonds])
    check_accrued(columns, accrued)
    note_features(columns, bonds)
    recoveries = _recoveries(columns)
    by_yield = (rows.quotes == "yield") & ~np.isnan(quotes)
    structured = np.array([bond_features is not None for bond_features in features])
    to_worst = _is_yield_to_worst(rows, bonds, by_yield)
    compounding = columns.settings.compounding
    if by_yield.any():
        columns.reading.use("compounding", str(compounding or "as each bond's coupons"))

    def price(values: np.ndarray) -> np.ndarray:
        dirty = np.where(rows.quotes == "price", values + accrued, values)
        if by_yield.any():
            dirty[by_yield] = price_at_yield(schedules, coupons, values, compounding)[by_yield]
        for row in np.flatnonzero(by_yield & structured):
            dirty[row] = price_at_street_yield(
                bonds[row], schedules[row], values[row], compounding, to_worst=to_worst
            )
        return dirty

    def claim(batch: np.ndarray) -> Claim:
        return as_claim([bonds[row] for row in batch], recoveries[batch[0]])

    long = structured | (rows.years > LONGEST_BULLET)
    long &= [len(bond.times) > MOST_PAYMENTS_IN_SHARED_BATCH for bond in bonds]
    keys = [
        ("coupon_bond", _BondKey(rule, bond.floats, bond.has_options, bond.any_time, is_long))
        for rule, bond, is_long in zip(recoveries, bonds, long, strict=True)
    ]
    return FamilyClaims(
        keys,
        claim,
        price,
        accrued=accrued,
        schedules=schedules,
        coupons=np.array([bond.coupon for bond in bonds]),
        kinds=[bond.kind for bond in bonds],
        factors=np.array([bond.factor for bond in bonds]) if structured.any() else None,
        bonds=bonds,
    )


def with_bullets_joined(family: FamilyClaims) -> FamilyClaims:
    """Put bonds without options in the batch of like bonds that have some, if that costs little.

    Their prices are the same there, and one program is compiled in place of two.
    """
    bonds = family.bonds or ()
    members = defaultdict(list)
    for key, bond in zip(family.keys, bonds, strict=False):
        members[key].append(bond)
    joined = {}
    for key, bullets in members.items():
        terms: Any = key[1]
        host_key = (key[0], terms._replace(has_options=True))
        hosts = members.get(host_key, [])
        if hosts and len(bullets) <= len(hosts) + FEW_BULLETS:
            most = standard_size(max(len(bond.times) for bond in hosts))
            last = max(USUAL_LONGEST, *(bond.times[-1] for bond in hosts))
            if all(len(bond.times) <= most and bond.times[-1] <= last for bond in bullets):
                joined[key] = host_key
    return replace(family, keys=[joined.get(key, key) for key in family.keys])


def _is_yield_to_worst(rows: Rows, bonds: Sequence[StructuredBond], by_yield: np.ndarray) -> bool:
    """Tell whether the yields are to worst. Warn if it matters and the header does not say."""
    columns = rows.columns
    floats = np.array([bond.floats for bond in bonds])
    columns.require("yield", ~(by_yield & floats), "quotes a floating bond. Give its price.")
    header = columns.header("yield")
    if re.search("ytw|worst", fold(header)):
        return True
    called = by_yield & [bool(bond.calls.times.size) for bond in bonds]
    if called.any() and not re.search("ytm|matur|redemption|gry", fold(header)):
        columns.reading.note(
            f"{quoted(header)} is read as the yield to maturity, even of a callable bond. Head it "
            '"yield to worst" if it is that.'
        )
    return False


def par_bonds(rows: Rows, quotes: np.ndarray) -> FamilyClaims:
    """Bonds issued today at par, whose coupons are the quoted par yields."""
    columns = rows.columns
    settings = columns.settings
    yields = read_quoted(rows, "par_yield")
    compounding = str(settings.compounding or "")
    usual, _ = columns.reading.resolve(
        "par_frequency", **stated_frequency(columns), usual=FREQUENCIES.get(compounding, 2)
    )
    counts = np.array(frequencies(columns, usual))
    for count in np.unique(counts):
        columns.reading.use("par coupons", FREQUENCY_NAMES[count])
    schedules = [plain_schedule(y, int(n), True) for y, n in zip(rows.years, counts, strict=True)]

    factors = basis_factors(columns)

    def coupon(values: np.ndarray) -> np.ndarray:
        rates = values * factors
        return to_par_coupon(rates, rows.years, compounding, counts) if compounding else rates

    def price(values: np.ndarray) -> np.ndarray:
        # At its bid or ask yield, the bond's price is 1 + (its coupon - the par coupon) × the
        # annuity.
        rates = coupon(values)
        annuity = price_at_yield(schedules, np.ones(len(rows)), rates, None)
        annuity -= price_at_yield(schedules, np.zeros(len(rows)), rates, None)
        return 1 + (coupon(yields) - rates) * annuity

    if compounding:
        columns.reading.use("compounding", compounding)
    recoveries = _recoveries(columns)
    coupons = coupon(yields)

    def claim(batch: np.ndarray) -> Claim:
        return as_claim(
            [bullet(schedules[row], coupons[row]) for row in batch], recoveries[batch[0]]
        )

    keys = [("coupon_bond", rule) for rule in recoveries]
    return FamilyClaims(keys, claim, price, schedules=schedules, coupons=coupons)


def default_swaps(rows: Rows, quotes: np.ndarray) -> FamilyClaims:
    """Default swaps.

    A swap quoted by par spread pays that spread, and is worth 0. One quoted by upfront or by quoted
    spread pays its `coupon`.
    """
    columns = rows.columns
    schedules = swap_schedules(rows)
    by_spread = (rows.quotes == "cds_spread") & ~np.isnan(quotes)
    converted = by_spread & columns.filled("coupon") & has_quoted_spreads(columns)
    _note_spreads(columns, by_spread, converted)
    pool = PoolTerms.of(columns, converted)
    running = columns.filled("coupon") & (converted | ~by_spread)
    spreads = np.empty(len(rows))
    if running.any():
        spreads[running] = _running_coupons(columns.select(running))
    if not running.all():
        is_market_spread = re.search(
            "par|quot|conv|flat|mid|^$", fold(columns.header("cds_spread"))
        )
        held = ~running & np.isnan(quotes) & columns.filled("position") & bool(is_market_spread)
        columns.warn("coupon", held, "is missing, so a swap is taken to pay the market's spread.")
        spreads[~running] = read_quoted(rows.select(~running), "cds_spread")

    def claim(batch: np.ndarray) -> Claim:
        times = padded([schedules[row].times for row in batch])
        accruals = padded([schedules[row].fractions for row in batch], 0.0)
        plain = np.allclose(accruals, np.diff(times, prepend=0.0), rtol=1e-9)
        return pool.claim(
            batch, times=times, spread=spreads[batch], accruals=None if plain else accruals
        )

    def price(values: np.ndarray) -> np.ndarray:
        # Calibration turns a bid and an ask back into spreads by the same annuity.
        ends = np.array([schedule.times[-1] for schedule in schedules])
        return np.where(by_spread, (values - spreads) * standard_annuity(spreads, ends), values)

    keys = [(kind, None) for kind in pool.kinds.tolist()]
    return FamilyClaims(
        keys,
        claim,
        price,
        schedules=schedules,
        coupons=spreads,
        quoted_spreads=converted,
        labels=pool.labels(),
    )


def _note_spreads(columns: Columns, by_spread: np.ndarray, converted: np.ndarray) -> None:
    """Record how spreads are read, and warn if they could be either par or quoted spreads."""
    header = quoted(columns.header("cds_spread") or columns.header("bid"))
    if converted.any():
        columns.reading.use("CDS spreads", "quoted, and converted to upfronts by the ISDA model")
        no_loss = converted & (recovery_rates(columns) == 1)
        for name in filter(columns.__contains__, RECOVERY_COLUMNS):
            columns.require(name, ~no_loss, "leaves no loss for a spread to pay for. Mend it.")
    doubtful = by_spread & ~converted
    if doubtful.any() and has_quoted_spreads(columns):
        columns.reading.note(
            f"{header} is read as par spreads where a row has no `coupon`. Add each swap's coupon."
        )
    elif (doubtful & columns.filled("coupon")).any() and not _PAR.search(header):
        columns.reading.note(
            f"{header} is read as par spreads, so {quoted(columns.header('coupon'))} is not used. "
            "If they are quoted spreads, pass --column quoted_spread=HEADER."
        )


def options(rows: Rows, quotes: np.ndarray) -> FamilyClaims:
    """Options on the stock, quoted by premium."""
    columns = rows.columns
    years = rows.years
    spot, strike, level = (columns.numbers(name) for name in ("spot", "strike", "barrier"))
    for name, values in {"spot": spot, "strike": strike, "barrier": level}.items():
        columns.require(name, ~(values <= 0), "is not positive. Mend it.")
    exercises = _exercise_times(rows)
    payoffs = [f"digital_{kind.payoff}" if kind.digital else kind.payoff for kind in rows.kinds]

    def claim(batch: np.ndarray) -> Claim:
        kind = rows.kinds[batch[0]]
        terms = (payoffs[batch[0]], spot[batch], strike[batch])
        if kind.style == "bermudan":
            return BermudanOption(*terms, padded([exercises[row] for row in batch]))
        if kind.style == "barrier":
            return StockBarrier(*terms, years[batch], level[batch], kind.direction, kind.knock)
        style = AmericanOption if kind.style == "american" else EuropeanOption
        return style(*terms, years[batch])

    pairs = zip(rows.kinds, payoffs, strict=True)
    keys = [(f"{kind.style}_{payoff}", (kind.direction, kind.knock)) for kind, payoff in pairs]
    return FamilyClaims(keys, claim, lambda values: values)


def read_quoted(rows: Rows, quote: str, side: str | None = None) -> np.ndarray:
    """Return one kind of quote as decimals, or with `side` its "bid" or "ask".

    A row with no quote gets the middle of its bid and ask.
    """

    def read(name: str, chosen: np.ndarray) -> np.ndarray:
        values = np.full(len(rows), np.nan)
        if chosen.any():
            columns = rows.columns.select(chosen)
            is_premium = rows.kinds[0].family == "option"
            values[chosen] = (
                columns.numbers(name) if is_premium else read_rates(columns, name, quote)
            )
            if quote in ("price", "dirty_price", "cds_spread"):
                may_be_zero = is_premium and name == "bid"  # As it is far out of the money.
                wrong = values[chosen] < 0 if may_be_zero else values[chosen] <= 0
                columns.require(name, ~wrong, "is not positive. Mend or empty the cell.")
        return values

    two_sided = rows.bid_ask_quotes == quote
    if side:
        return read(side, two_sided)
    stated = rows.columns.filled(quote)
    middle = (read("bid", two_sided & ~stated) + read("ask", two_sided & ~stated)) / 2
    return np.where(stated, read(quote, stated), middle)


def _recoveries(columns: Columns) -> list[Recovery]:
    """Return each row's recovery rule. A number there is a rate, which `recovery_rates` reads."""
    default = columns.settings.recovery or "market"

    def rule(cell: str) -> str:
        return default if parse_number(cell) else choose("recovery", cell, RECOVERIES)

    chosen = columns.parse("recovery", rule, default)
    for name in sorted(set(chosen)):
        columns.reading.use("recovery", "of treasury" if name == "treasury" else f"of {name} value")
    return cast(list[Recovery], chosen)


def recovery_rates(columns: Columns) -> np.ndarray:
    """Return the recovery rate that each row states, or NaN. A number above 1 is percent."""

    def rate(name: str, cell: str) -> float:
        value, unit = parse_number(cell) or (np.nan, None)
        if unit == "percent" or value > 1:
            value /= 100
        if not 0 <= value <= 1 and (name != "recovery" or parse_number(cell)):
            raise InputError(f"{name} is {quoted(cell)}. Give a rate from 0 to 100 %.")
        return 1 - value if name == "loss" else value

    rates = np.full(len(columns), np.nan)
    for name in RECOVERY_COLUMNS:
        found = np.array(columns.parse(name, partial(rate, name), np.nan))
        rates = np.where(np.isnan(rates), found, rates)
    return rates


def _running_coupons(columns: Columns) -> np.ndarray:
    """Read 1 and 5 as percent, like any coupon, but 100 and 500 as basis points."""
    coupons = np.empty(len(columns))
    small = (
        columns.with_units("coupon", ("percent", "bp"), may_be_large=False)[0] <= LARGEST_PERCENT
    )
    for alike in filter(np.any, (small, ~small)):
        coupons[alike] = read_rates(columns.select(alike), "coupon", "cds_coupon", hint="bp")
    if small.any() and not small.all():
        columns.reading.note(
            f"{quoted(columns.header('coupon'))} of a CDS is read as percent up to "
            f"{LARGEST_PERCENT}, and as basis points above. Write % or bp in the cells to be sure."
        )
    columns.require("coupon", ~(coupons < 0), "is negative. Give the premium that the buyer pays.")
    return coupons


def _exercise_times(rows: Rows) -> list[np.ndarray]:
    """Return the times listed for each row, or else regular ones, ending at maturity."""
    columns = rows.columns

    def listed(cell: str) -> list[float]:
        # With ; or | between the times, a comma is a decimal mark.
        parts = re.split(r"[;| ]+" if re.search(r"[;|]", cell) else r",? +|,", cell.strip("[] "))
        return [columns.maturity(part).years for part in parts if part]

    given = columns.parse("times", listed, None)
    counts = frequencies(columns, 1)
    exercises = []
    for line, times, years, count in zip(
        columns.table.lines, given, rows.years, counts, strict=True
    ):
        if times and max(times) > years + 1e-9:
            raise columns.reading.error("an exercise time is after the maturity. Mend it.", line)
        times = times or plain_schedule(years, count, True).times.tolist()
        exercises.append(np.unique([*(time for time in times if 0 <= time < years), years]))
    return exercises
