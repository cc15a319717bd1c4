"""Every column that a table of instruments may have, declared once.

Headers are matched in lower case, with no spaces or punctuation, so the pattern "cleanprice"
matches "Clean Price". A known column is either used, or warned of if it could change a price.
`instruments/review/unused.py` gives those warnings, and judges unknown columns by their cells.
"""

from typing import Any, NamedTuple

from rsjax.text.numbers import CURRENCY


class UsualUnit(NamedTuple):
    """A quantity's usual unit, and its plausible sizes as decimals.

    Attributes:
        low, high: A column whose largest entry is outside this range is probably in another unit.
        limit: A larger entry is refused.
    """

    unit: str
    low: float
    high: float
    limit: float


class ColumnSpec(NamedTuple):
    """How a column is recognised, and how it is used.

    A family is one of `ALL_FAMILIES`: zero bonds, coupon bonds, par bonds, default swaps,
    options or interest rate swaps.

    Attributes:
        synonyms: Patterns for its header, the best first.
        usual_unit: Its unit, if it holds rates or prices.
        hint: A pattern for a word that suggests this column in an unknown header. The header is
            then warned of, but not read.
        hint_families: The families for which that warning is given.
        unused_by: Each family that cannot use the column, with what is assumed in its place.
        holds_dates: Whether its cells may be dates.
    """

    synonyms: tuple[str, ...]
    usual_unit: UsualUnit | None = None
    hint: str = ""
    hint_families: tuple[str, ...] = ("bond",)
    unused_by: tuple[tuple[str, str], ...] = ()
    holds_dates: bool = False


def _date_column(*synonyms: str, **fields: Any) -> ColumnSpec:
    return ColumnSpec(synonyms, holds_dates=True, **fields)


def _unused_by(families: str, assumed: str) -> tuple[tuple[str, str], ...]:
    return tuple((family, assumed) for family in families.split())


# Words that scale a column of amounts, as in "Notional (mm)" or "Face ('000)".
MULTIPLIERS = {
    **dict.fromkeys(("k", "000", "000s", "1000", "1000s", "thousand", "thousands"), 1e3),
    **dict.fromkeys(("m", "mm", "mn", "mio", "mln", "mil", "million", "millions"), 1e6),
    **dict.fromkeys(("bn", "bln", "billion", "billions"), 1e9),
}
ALL_FAMILIES = ("zero", "bond", "par", "cds", "option", "irs")
FALLBACK_DATES = ("close_of_business", "trade_date")
"""Columns that give the date of a table with no `date` column, the best first."""

CHECK_COLUMNS = ("issuer", "duration", "market_value")
"""Columns that change no price. They serve only to check that the rest was read correctly."""

COUNT_COLUMNS = ("period", "rating", "obligors", "defaults", "default_rate")
"""The columns of a table of defaults."""

ISSUER_COLUMNS = ("scale", "default_probability")
"""Columns that only a table of issuers has, apart from its hazards."""

SWAP_COLUMNS = (
    *("pay_receive", "fixed_rate", "fixed_frequency", "fixed_day_count"),
    *("floating_frequency", "floating_day_count", "fixing", "floating_accrued"),
)
"""Columns that only interest rate swaps have."""

QUOTES = (
    *("price", "dirty_price", "upfront", "cds_spread"),
    *("zero_yield", "par_yield", "yield", "forward_rate"),
)
OBLIGOR = "(issuer|obligor|borrower|company|counterparty|(reference)?entity)(name|id)?"

_YIELD = UsualUnit("percent", low=0.0025, high=0.6, limit=1.0)
_PER_100 = UsualUnit("percent", low=0.025, high=10.0, limit=10.0)
_POINT = UsualUnit("percent", low=0.011, high=1.0, limit=1.0)
_NO_POOL = _unused_by("zero bond par option", "only a default swap can be on a pool")
_SPREAD = UsualUnit("bp", low=0.0005, high=5.0, limit=5.0)
_RATE = "(rates?|yields?|curve)"
_PRICE = "(price|px)"
_MEASURE = "((quoted|conventional|conv|flat|par|cds)?spread|yield)"
SCALE_WORDS = f"(in|{CURRENCY}|{'|'.join(MULTIPLIERS)}){{0,3}}"
_AMOUNT = f"(amount|amt|value|size)?{SCALE_WORDS}"
_DATE = "(date|dt)?"
_COUPON = "(coupon|cpn|interest|int|payment|pay|pmt)"
_NO_BOND = _unused_by("par cds option", "only a bond with a price or a yield has such terms")
_NEXT = "(next|nxt|first|1st|earliest)?"
_CALL = "(call|(optional|early)redemption)"
_SCHEDULE = "(schedule|sched|dates)"
_UNDATED = _unused_by("par", "par yields have equal periods from today")
_NO_SWAP = _unused_by("zero bond par cds option", "only an interest rate swap has such terms")
_FIXED = "fix(ed)?(leg|rate)?"
_FLOATING = "(floating|float|flt)(leg|rate)?"
_FREQUENCY = f"({_COUPON}|reset)?(frequency|freq|frq|tenor|period)"
_DAY_COUNT = "(day(count|cnt)(er|basis|convention)?|dc[cf]?|basis)"

KNOWN_COLUMNS = {
    "id": ColumnSpec(
        (
            "id|identifier",
            "(trade|instrument|security|bond|position|deal|swap|contract|transaction)id",
            *("isin(code)?", "cusip", "sedol", "epic", "ticker|symbol", "code"),
            "(trade|deal|contract|transaction|ticket)(ref|reference|no|num|number)|deal",
            *("instrument|security|bond|trade", "(security|instrument|bond)?name", "description"),
        )
    ),
    "issuer": ColumnSpec(
        (OBLIGOR.replace("|counterparty", ""), "(issuer|company)(ticker|code)|emittent")
    ),
    "maturity": _date_column(
        "(final)?maturity(date)?|mat(date|dt)?|maturities",
        "(redemption|exp|expir[ey]|expiration|end|termination)date|expiry|expiration|matures",
        "(time|years?)to(maturity|expiry)|ttm",
        "tenors?|term",
        "years?|yrs|months|days|time|t",
    ),
    "date": _date_column(
        f"settle(ment)?{_DATE}",
        "(asof|valuation|value|quote|price|pricing|observation|curve|business)?dates?",
        "asof|today|month|day|period|timeperiod|datum",
    ),
    # _DATE[:-1] drops the "?", so that the word "date" is required.
    "close_of_business": _date_column(
        f"cob|(cob|closeofbusiness|eod|market|snap(shot)?){_DATE[:-1]}"
    ),
    "trade_date": _date_column(f"(trade|deal|transaction){_DATE[:-1]}"),
    "settlement_days": ColumnSpec(
        ("settle(ment)?(days|lag|cycle|period|offset)|daystosettle(ment)?|spotlag|tplus",),
        hint=r"settle\w*$|lag$",
        unused_by=_unused_by("zero par option", "it settles on the day"),
    ),
    "coupon": ColumnSpec(
        ("(annual|fixed|running|standard)?(coupon|cpn)(rate)?", "running(spread)?|fixedrate"),
        _YIELD,
    ),
    "frequency": ColumnSpec(
        (f"{_COUPON}?(frequency|freq|frq)", "(coupons|payments)(per|a)year"),
        hint="freq|frq|per year|periodicity",
        hint_families=ALL_FAMILIES,
    ),
    "compounding": ColumnSpec(
        ("compounding(frequency|convention)?",), hint="compound", hint_families=ALL_FAMILIES
    ),
    "day_count": ColumnSpec(
        ("day(count|cnt)(er|basis|convention|des)?|dcc?", "accrualbasis"),
        hint="(?<!business )day ?c|(?<!cost )basis$|accrual (method|conv)",
        hint_families=ALL_FAMILIES,
    ),
    "calendar": ColumnSpec(
        ("(holiday)?calendar",),
        hint="holiday|calendar",
        unused_by=_unused_by("cds", "premiums move off weekends alone"),
    ),
    "issue": _date_column(
        f"(dated|firstaccrual|int(erest)?acc(rual)?(?!$)|interestaccrual){_DATE}",
        f"(accrual|interest)(start|from|commencement){_DATE}|accrual{_DATE[:-1]}",
        f"(issue|start){_DATE}|issued",
        hint="issue(?!r)|dated|accru",
        unused_by=_UNDATED,
    ),
    "effective": _date_column(
        f"effective{_DATE}",
        unused_by=_unused_by(
            "bond", "a first coupon is odd only if the issue date is given, as `issue`"
        ),
    ),
    "first_coupon": _date_column(
        f"(first|1st){_COUPON}{{1,2}}{_DATE}|{_COUPON}(first|1st){_DATE}",
        hint=f"(first|1st).*{_COUPON}|{_COUPON}.*(first|1st)|stub|odd",
        unused_by=_UNDATED + _unused_by("cds", "premium dates run back from maturity"),
    ),
    "last_coupon": _date_column(
        f"(penultimate|lastregular){_COUPON}?{_DATE}",
        f"last{_COUPON}{_DATE}|{_COUPON}last{_DATE}",
        hint=f"penult|(last|final).*{_COUPON}",
    ),
    "next_coupon": _date_column(f"(next|nxt){_COUPON}{_DATE}|{_COUPON}(next|nxt){_DATE}"),
    "month_end": ColumnSpec(("(eom|endofmonth|monthend)(rule|flag|convention)?",), hint=r"eom\b"),
    "ex_dividend": _date_column(
        "ex(dividend|div|coupon)(days|date|dt)|exdividend|exdiv|exdate|xd(date)?",
        hint="ex ?(div|coup|int)|record ?(date|day)",
    ),
    "final_period": ColumnSpec(("finalperiod(yield)?",)),
    "accrued": ColumnSpec(("accrued(interest|int)?|ai",)),
    "duration": ColumnSpec(("(mod(ified)?|mac(aulay)?|eff(ective)?)?dur(ation)?(mod(ified)?)?",)),
    "market_value": ColumnSpec((f"((market|mkt|fair|clean|dirty)val(ue)?|mv){SCALE_WORDS}",)),
    "recovery": ColumnSpec(("recovery(rule|type|convention)?",)),
    "recovery_rate": ColumnSpec(
        ("(assumed|real|cds|quoted?)?recoveryrates?|(assumed|real|cds)recovery|rr|rec(rate)?",),
        hint="recover",
        hint_families=ALL_FAMILIES,
    ),
    "loss": ColumnSpec(("lgd|loss(givendefault)?",)),
    "price": ColumnSpec(
        (
            f"clean{_PRICE}?|{_PRICE}clean",
            _PRICE,
            f"(mid|market|bond|option|quoted){_PRICE}|{_PRICE}mid",
            f"(last|close|closing){_PRICE}|{_PRICE}(last|close)|premium",
            "last",
        ),
        _PER_100,
    ),
    "dirty_price": ColumnSpec((f"(dirty|full|invoice){_PRICE}|{_PRICE}dirty|dirty",), _PER_100),
    "discount": ColumnSpec(("discount(factors?)?|df",)),
    "bid": ColumnSpec(
        (f"bid{_PRICE}?|{_PRICE}bid", f"bid{_MEASURE}|{_MEASURE}bid|quotedbidspread")
    ),
    "ask": ColumnSpec(
        (
            f"(ask|asked|offer){_PRICE}?|{_PRICE}(ask|offer)",
            f"(ask|asked|offer){_MEASURE}|{_MEASURE}(ask|offer)|quoted(ask|offer)spread",
        )
    ),
    "upfront": ColumnSpec(
        ("(points)?upfront(points)?|puf",), UsualUnit("percent", low=0.0025, high=1.0, limit=1.0)
    ),
    "cds_spread": ColumnSpec(("(cds|par|cdspar|parcds)spreads?|cds(premium|rate|mid)?",), _SPREAD),
    "quoted_spread": ColumnSpec(("(cds)?(quoted?|conventional|conv|flat)spreads?(mid)?",), _SPREAD),
    # "spread" and "value" are vague. `columns/quote_columns.py` decides what they quote.
    "spread": ColumnSpec(("(mid)?spreads?(mid)?",)),
    "zero_yield": ColumnSpec(
        (f"(zero(coupon)?|spot|zc){_RATE}|zero", f"[a-z]+zero(coupon)?{_RATE}"), _YIELD
    ),
    "par_yield": ColumnSpec((f"par(coupon|swap)?{_RATE}", f"(swap|ois|deposit){_RATE}"), _YIELD),
    "forward_rate": ColumnSpec((f"(instantaneous|inst)?(forward|fwd){_RATE}",), _YIELD),
    "yield": ColumnSpec(
        (
            "ytm|yieldtomaturity|(gross)?redemptionyield|gry",
            "(mid)?yields?|yld",
            "ytw|(yield|yld)toworst",
        ),
        UsualUnit("percent", low=0.0025, high=0.6, limit=10.0),
    ),
    "value": ColumnSpec(("value|quote|mid", "(interest)?rates?")),
    "position": ColumnSpec(
        (
            f"(net)?(positions?|pos)(size)?{SCALE_WORDS}",
            f"(notional(?!value)|nominal){_AMOUNT}",
            f"(quantity|qty|holdings?|size){_AMOUNT}",
            f"(current)?(face|par){_AMOUNT}",
            f"notionalvalue{SCALE_WORDS}",  # Ranked low, since funds use it for a market value.
            f"(current)?(amount|principal){_AMOUNT}",
            "(numberof)?contracts",
        )
    ),
    "attachment": ColumnSpec(
        ("attach(ment)?(point)?|(lower|lo)(strike|bound)|subordination", "lower(point)?"),
        _POINT,
        hint="tranche|attach",
        hint_families=("cds",),
        unused_by=_NO_POOL,
    ),
    "detachment": ColumnSpec(
        ("detach(ment)?(point)?|(upper|hi)(strike|bound)|exhaustion(point)?", "upper(point)?"),
        _POINT,
        hint="detach",
        hint_families=("cds",),
        unused_by=_NO_POOL,
    ),
    "nth": ColumnSpec(
        ("nth(todefault|default)?|ntd",),
        hint="nth|basket",
        hint_families=("cds",),
        unused_by=_NO_POOL,
    ),
    "weight": ColumnSpec(("weights?",)),
    "spot": ColumnSpec(("spot(price)?|(underlying|stock)(price|px|last|close)|s0?",)),
    "strike": ColumnSpec(("strike(price)?|exerciseprice|k",)),
    "barrier": ColumnSpec(
        ("barrier(level)?", "level"), hint="barrier|knock|trigger", hint_families=("option",)
    ),
    "times": ColumnSpec(("(exercise)?times|exercisedates",)),
    "kind": ColumnSpec(("kind", "(instrument|product|security|asset)?type|product")),
    "option_type": ColumnSpec(("option(type|kind)|callput|putcall|cp|right",)),
    "style": ColumnSpec(("(exercise|option)?style|exercise(type)?",)),
    "direction": ColumnSpec(("direction|barrier(type|direction|kind)",)),
    "knock": ColumnSpec(("knock(type)?",)),
    "side": ColumnSpec(
        ("side|buysell|bs|longshort|protection",),
        hint="buy|sell|side|long ?short",
        hint_families=ALL_FAMILIES,
    ),
    "call_date": _date_column(
        f"{_NEXT}{_CALL}(date|dt)|(next|nxt|first|1st)call|callablefrom",
        f"parcall{_DATE}",
        hint="call|redemp|redeem|prepay",
        unused_by=_NO_BOND,
    ),
    "call_price": ColumnSpec(
        (f"{_NEXT}{_CALL}{_PRICE}", f"parcall{_PRICE}"), hint="call.*(price|px)", unused_by=_NO_BOND
    ),
    "call_premium": ColumnSpec(
        (f"{_NEXT}{_CALL}premium",),
        UsualUnit("percent", low=0.0025, high=1.5, limit=2.0),
        unused_by=_NO_BOND,
    ),
    "call_schedule": ColumnSpec(
        (f"call{_SCHEDULE}|calls",), hint="call.*sched", unused_by=_NO_BOND
    ),
    "call_style": ColumnSpec(("call(style|type|frequency|freq|exercise(type)?)",)),
    "call_notice": ColumnSpec(("(call)?notice(days|period)|callnotice|calldaysnotice",)),
    "make_whole": ColumnSpec(("makewhole(call)?(spread|flag|premium|margin)?|mwc?(spread)?",)),
    "put_date": _date_column(
        f"{_NEXT}put(date|dt)|(next|nxt|first|1st)put", hint="put|tender", unused_by=_NO_BOND
    ),
    "put_price": ColumnSpec((f"{_NEXT}put{_PRICE}",), hint="put.*(price|px)", unused_by=_NO_BOND),
    "put_schedule": ColumnSpec((f"put{_SCHEDULE}|puts",), hint="put.*sched", unused_by=_NO_BOND),
    "put_style": ColumnSpec(("put(style|type|frequency|freq|exercise(type)?)",)),
    "margin": ColumnSpec(
        (
            "(quoted|floating|float|reset|frn|coupon)?margin",
            "(floating|floater|float|flt|reset|frn)spread|spreadover(index|sofr|sonia|euribor)",
            f"(coupon|cpn)spread|{_FLOATING}(spread|margin)",
        ),
        UsualUnit("bp", low=0.0011, high=0.3, limit=1.0),
        hint="(?<!discount )(?<!disc )margin",
        unused_by=_NO_BOND,
    ),
    "reset_date": _date_column(
        f"(first|1st)?reset{_DATE}|fix(ed)?tofloat(ing)?{_DATE[:-1]}|fixed(until|end{_DATE})",
        f"(next|nxt)reset{_DATE}|float(ing)?(start|from){_DATE}",
        hint="reset|refix|switch",
        unused_by=_NO_BOND,
    ),
    "coupon_schedule": ColumnSpec(
        ("(coupon|cpn|step|stepup)(schedule|sched|steps)|stepups?",), unused_by=_NO_BOND
    ),
    "sinking_schedule": ColumnSpec(
        (
            "(sink|sinking(fund)?|amorti[sz]ation|amort|repayment|redemption|principal)"
            "(schedule|sched)",
        ),
        unused_by=_NO_BOND,
    ),
    "factor": ColumnSpec(
        ("(pool|current|principal|sink|sinking|amorti[sz]ation|index|bond)?factor",),
        unused_by=_unused_by("par option", "a position is as it is written"),
    ),
    "pay_receive": ColumnSpec(
        (
            "pay(er)?(or)?(receiver?|rec|rcv)(fix(ed)?)?|(receive|rec)pay|pr",
            f"({_FIXED}|swap)(direction|side|payrec(eive)?)|fixedleg",
        ),
        unused_by=_NO_SWAP,
    ),
    # A lone header "fixed rate" is the `coupon`, which a swap reads too.
    "fixed_rate": ColumnSpec(("fixedlegrate",), _YIELD),
    "fixed_frequency": ColumnSpec((_FIXED + _FREQUENCY,), unused_by=_NO_SWAP),
    "fixed_day_count": ColumnSpec((_FIXED + _DAY_COUNT,), unused_by=_NO_SWAP),
    "floating_frequency": ColumnSpec((_FLOATING + _FREQUENCY,), unused_by=_NO_SWAP),
    "floating_day_count": ColumnSpec((_FLOATING + _DAY_COUNT,), unused_by=_NO_SWAP),
    "fixing": ColumnSpec(
        (
            f"(current|last|latest)?({_FLOATING})?fixing(rate)?",
            "(current|last)(floating|float|reset)rate|compoundedrate",
        ),
        _YIELD,
        unused_by=_NO_SWAP,
    ),
    "floating_accrued": ColumnSpec(
        (f"{_FLOATING}accrued(interest)?|accrued{_FLOATING}(interest)?",), unused_by=_NO_SWAP
    ),
    # No instrument can use the rest. They are listed so that they can be warned of.
    "dividend": ColumnSpec(
        ("(cash|discrete|next|annual)?(dividends?|divs?|dvd)(amount|amt|yield|yld|rate)?",),
        hint=r"divid|dvd|divs?\b|borrow\b|repo\b",
        hint_families=("option",),
        unused_by=_unused_by("option", "the stock pays the model's continuous `dividend` alone"),
    ),
    "rebate": ColumnSpec(
        ("(cash|barrier|knockout|ko)?rebate(amount|amt)?",),
        hint="rebate",
        hint_families=("option",),
        unused_by=_unused_by("option", "a barrier pays no rebate"),
    ),
    "payout": ColumnSpec(
        ("(cash|digital)?pay(out|off)(amount|amt)?|cashamount",),
        unused_by=_unused_by("option", "a digital pays 1"),
    ),
    "adjustment": ColumnSpec(
        ("bus(iness)?day(convention|conv|adjustment|rule)|bdc",),
        unused_by=_unused_by(
            "bond", "a payment moves to the next business day of its `calendar`, unchanged"
        ),
    ),
    "redemption": ColumnSpec(
        ("redemption(price|value|amount|amt)?",),
        unused_by=_unused_by("zero bond", "each bond repays 100"),
    ),
    "rate_limit": ColumnSpec(
        ("(coupon|cpn|rate|index)?(cap|floor)(rate)?",),
        hint=r"floor|(?<!market )(?<!mkt )cap\b",
        unused_by=_unused_by("bond", "a floating coupon has no cap or floor"),
    ),
}

DATE_COLUMNS = tuple(name for name, known in KNOWN_COLUMNS.items() if known.holds_dates)
USUAL_UNITS = {
    name: known.usual_unit for name, known in KNOWN_COLUMNS.items() if known.usual_unit
} | {
    "cds_coupon": UsualUnit("percent", low=0.0025, high=0.2, limit=1.0),
    "swap_margin": UsualUnit("bp", low=0.0001, high=0.1, limit=1.0),
    "default_probability": UsualUnit("decimal", low=0.0, high=0.25, limit=10.0),
    "interest_rate": UsualUnit("percent", low=0.01, high=1.0, limit=1.0),
    "loss_given_default": UsualUnit("decimal", low=0.0, high=1.0, limit=1.0),
    "prepayment_rate": UsualUnit("decimal", low=0.0, high=0.6, limit=0.99),
}
UNIT_TOPICS = {
    f"unit of {name}": name
    for name in (
        *USUAL_UNITS,
        *(f"{side}_{quote}" for side in ("bid", "ask") for quote in QUOTES),
        *("call_price", "put_price", "call_schedule", "put_schedule"),
        *("coupon_schedule", "sinking_schedule"),
    )
}
"""The quantities whose units a layout can save, under their topics in `Reading.resolve`."""
