"""Each column that a table of instruments may have, declared once.

A header is matched without its case, spaces or punctuation. What is recognised is used, or else
`unused` warns of it for the families of instrument whose prices it could change. Any other column
is judged by what it holds.
"""

from typing import Any, NamedTuple

from rsjax.text.numbers import CURRENCY


class Usual(NamedTuple):
    """A quantity's usual unit, and sizes as decimals.

    A column whose largest entry is outside `low` to `high` in that unit is probably in another.
    No entry passes `limit`.
    """

    unit: str
    low: float
    high: float
    limit: float


class Known(NamedTuple):
    """What is known of a column.

    Attributes:
        synonyms: Patterns for its header, the best first.
        usual: Its unit, if it holds rates or prices.
        hint: A pattern for the start of a word in a header that is not known but may be this one.
        of: The families for which a hint matters.
        idle: For each family that cannot use it, what is assumed in its place.
        dated: Whether it holds dates.
    """

    synonyms: tuple[str, ...]
    usual: Usual | None = None
    hint: str = ""
    of: tuple[str, ...] = ("bond",)
    idle: tuple[tuple[str, str], ...] = ()
    dated: bool = False


def _date(*synonyms: str, **facts: Any) -> Known:
    return Known(synonyms, dated=True, **facts)


def _idle(families: str, assumed: str) -> tuple[tuple[str, str], ...]:
    return tuple((family, assumed) for family in families.split())


MULTIPLES = {
    **dict.fromkeys(("k", "000", "000s", "1000", "1000s", "thousand", "thousands"), 1e3),
    **dict.fromkeys(("m", "mm", "mn", "mio", "mln", "mil", "million", "millions"), 1e6),
    **dict.fromkeys(("bn", "bln", "billion", "billions"), 1e9),
}
ALL = ("zero", "bond", "par", "cds", "option")
DATE_STAND_INS = ("close_of_business", "trade_date")
"""Columns that may date a table which has no `date`, the best first."""

EVIDENCE = ("issuer", "duration", "market_value")
"""Columns that change no price, and against which the reading is checked."""

ISSUER_COLUMNS = ("scale", "default_probability")
"""What a table of issuers has besides, with its hazards."""

QUOTES = (
    *("price", "dirty_price", "upfront", "cds_spread"),
    *("zero_yield", "par_yield", "yield", "forward_rate"),
)
OBLIGOR = "(issuer|obligor|borrower|company|counterparty|(reference)?entity)(name|id)?"

_YIELD = Usual("percent", 0.0025, 0.6, 1.0)
_PER_100 = Usual("percent", 0.025, 10.0, 10.0)
_POINT = Usual("percent", 0.011, 1.0, 1.0)
_NO_POOL = _idle("zero bond par option", "only a default swap can be on a pool")
_SPREAD = Usual("bp", 0.0005, 5.0, 5.0)
_RATE = "(rates?|yields?|curve)"
_PRICE = "(price|px)"
_MEASURE = "((quoted|conventional|conv|flat|par|cds)?spread|yield)"
_SCALE = f"(in|{CURRENCY}|{'|'.join(MULTIPLES)}){{0,3}}"
_AMOUNT = f"(amount|amt|value|size)?{_SCALE}"
_DATE = "(date|dt)?"
_COUPON = "(coupon|cpn|interest|int|payment|pay|pmt)"
_NO_BOND = _idle("par cds option", "only a bond with a price or a yield has such terms")
_NEXT = "(next|nxt|first|1st|earliest)?"
_CALL = "(call|(optional|early)redemption)"
_SCHEDULE = "(schedule|sched|dates)"
_UNDATED = _idle("par", "par yields have equal periods from today")

KNOWN = {
    "id": Known(
        (
            "id|identifier",
            "(trade|instrument|security|bond|position|deal)id",
            *("isin(code)?", "cusip", "sedol", "epic", "ticker|symbol", "code"),
            *("instrument|security|bond|trade", "(security|instrument|bond)?name", "description"),
        )
    ),
    "issuer": Known(
        (OBLIGOR.replace("|counterparty", ""), "(issuer|company)(ticker|code)|emittent")
    ),
    "maturity": _date(
        "(final)?maturity(date)?|mat(date|dt)?|maturities",
        "(redemption|exp|expir[ey]|expiration|end|termination)date|expiry|expiration|matures",
        "(time|years?)to(maturity|expiry)|ttm",
        "tenors?|term",
        "years?|yrs|months|days|time|t",
    ),
    "date": _date(
        f"settle(ment)?{_DATE}",
        "(asof|valuation|value|quote|price|pricing|observation|curve|business)?dates?",
        "asof|today|month|day|period|timeperiod|datum",
    ),
    "close_of_business": _date(f"cob|(cob|closeofbusiness|eod|market|snap(shot)?){_DATE[:-1]}"),
    "trade_date": _date(f"(trade|deal|transaction){_DATE[:-1]}"),
    "settlement_days": Known(
        ("settle(ment)?(days|lag|cycle|period|offset)|daystosettle(ment)?|spotlag|tplus",),
        hint=r"settle\w*$|lag$",
        idle=_idle("zero par option", "it settles on the day"),
    ),
    "coupon": Known(
        ("(annual|fixed|running|standard)?(coupon|cpn)(rate)?", "running(spread)?|fixedrate"),
        _YIELD,
    ),
    "frequency": Known(
        (f"{_COUPON}?(frequency|freq|frq)", "(coupons|payments)(per|a)year"),
        hint="freq|frq|per year|periodicity",
        of=ALL,
    ),
    "compounding": Known(("compounding(frequency|convention)?",), hint="compound", of=ALL),
    "day_count": Known(
        ("day(count|cnt)(er|basis|convention|des)?|dcc?", "accrualbasis"),
        hint="(?<!business )day ?c|(?<!cost )basis$|accrual (method|conv)",
        of=ALL,
    ),
    "calendar": Known(
        ("(holiday)?calendar",),
        hint="holiday|calendar",
        idle=_idle("cds", "premiums move off weekends alone"),
    ),
    "issue": _date(
        f"(dated|firstaccrual|int(erest)?acc(rual)?(?!$)|interestaccrual){_DATE}",
        f"(accrual|interest)(start|from|commencement){_DATE}|accrual{_DATE[:-1]}",
        f"(issue|start){_DATE}|issued",
        hint="issue(?!r)|dated|accru",
        idle=_UNDATED,
    ),
    "effective": _date(
        f"effective{_DATE}",
        idle=_idle("bond", "a first coupon is odd only if the issue date is given, as `issue`"),
    ),
    "first_coupon": _date(
        f"(first|1st){_COUPON}{{1,2}}{_DATE}|{_COUPON}(first|1st){_DATE}",
        hint=f"(first|1st).*{_COUPON}|{_COUPON}.*(first|1st)|stub|odd",
        idle=_UNDATED + _idle("cds", "premium dates run back from maturity"),
    ),
    "last_coupon": _date(
        f"(penultimate|lastregular){_COUPON}?{_DATE}",
        f"last{_COUPON}{_DATE}|{_COUPON}last{_DATE}",
        hint=f"penult|(last|final).*{_COUPON}",
    ),
    "next_coupon": _date(f"(next|nxt){_COUPON}{_DATE}|{_COUPON}(next|nxt){_DATE}"),
    "month_end": Known(("(eom|endofmonth|monthend)(rule|flag|convention)?",), hint=r"eom\b"),
    "ex_dividend": _date(
        "ex(dividend|div|coupon)(days|date|dt)|exdividend|exdiv|exdate|xd(date)?",
        hint="ex ?(div|coup|int)|record ?(date|day)",
    ),
    "final_period": Known(("finalperiod(yield)?",)),
    "accrued": Known(("accrued(interest|int)?|ai",)),
    "duration": Known(("(mod(ified)?|mac(aulay)?|eff(ective)?)?dur(ation)?(mod(ified)?)?",)),
    "market_value": Known((f"((market|mkt|fair|clean|dirty)val(ue)?|mv){_SCALE}",)),
    "recovery": Known(("recovery(rule|type|convention)?",)),
    "recovery_rate": Known(
        ("(assumed|real|cds|quoted?)?recoveryrates?|(assumed|real|cds)recovery|rr|rec(rate)?",),
        hint="recover",
        of=ALL,
    ),
    "loss": Known(("lgd|loss(givendefault)?",)),
    "price": Known(
        (
            f"clean{_PRICE}?|{_PRICE}clean",
            _PRICE,
            f"(mid|market|bond|option|quoted){_PRICE}|{_PRICE}mid",
            f"(last|close|closing){_PRICE}|{_PRICE}(last|close)|premium",
            "last",
        ),
        _PER_100,
    ),
    "dirty_price": Known((f"(dirty|full|invoice){_PRICE}|{_PRICE}dirty|dirty",), _PER_100),
    "discount": Known(("discount(factors?)?|df",)),
    "bid": Known((f"bid{_PRICE}?|{_PRICE}bid", f"bid{_MEASURE}|{_MEASURE}bid|quotedbidspread")),
    "ask": Known(
        (
            f"(ask|asked|offer){_PRICE}?|{_PRICE}(ask|offer)",
            f"(ask|asked|offer){_MEASURE}|{_MEASURE}(ask|offer)|quoted(ask|offer)spread",
        )
    ),
    "upfront": Known(("(points)?upfront(points)?|puf",), Usual("percent", 0.0025, 1.0, 1.0)),
    "cds_spread": Known(("(cds|par|cdspar|parcds)spreads?|cds(premium|rate|mid)?",), _SPREAD),
    "quoted_spread": Known(("(cds)?(quoted?|conventional|conv|flat)spreads?(mid)?",), _SPREAD),
    "spread": Known(("(mid)?spreads?(mid)?",)),
    "zero_yield": Known(
        (f"(zero(coupon)?|spot|zc){_RATE}|zero", f"[a-z]+zero(coupon)?{_RATE}"), _YIELD
    ),
    "par_yield": Known((f"par(coupon|swap)?{_RATE}", f"(swap|ois|deposit){_RATE}"), _YIELD),
    "forward_rate": Known((f"(instantaneous|inst)?(forward|fwd){_RATE}",), _YIELD),
    "yield": Known(
        (
            "ytm|yieldtomaturity|(gross)?redemptionyield|gry",
            "(mid)?yields?|yld",
            "ytw|(yield|yld)toworst",
        ),
        Usual("percent", 0.0025, 0.6, 10.0),
    ),
    "value": Known(("value|quote|mid", "(interest)?rates?")),
    "position": Known(
        (
            f"(net)?(positions?|pos)(size)?{_SCALE}",
            f"(notional(?!value)|nominal){_AMOUNT}",
            f"(quantity|qty|holdings?|size){_AMOUNT}",
            f"(current)?(face|par){_AMOUNT}",
            f"notionalvalue{_SCALE}",  # Which funds use for a market value.
            f"(current)?(amount|principal){_AMOUNT}",
            "(numberof)?contracts",
        )
    ),
    "attachment": Known(
        ("attach(ment)?(point)?|(lower|lo)(strike|bound)|subordination", "lower(point)?"),
        _POINT,
        hint="tranche|attach",
        of=("cds",),
        idle=_NO_POOL,
    ),
    "detachment": Known(
        ("detach(ment)?(point)?|(upper|hi)(strike|bound)|exhaustion(point)?", "upper(point)?"),
        _POINT,
        hint="detach",
        of=("cds",),
        idle=_NO_POOL,
    ),
    "nth": Known(("nth(todefault|default)?|ntd",), hint="nth|basket", of=("cds",), idle=_NO_POOL),
    "weight": Known(("weights?",)),
    "spot": Known(("spot(price)?|(underlying|stock)(price|px|last|close)|s0?",)),
    "strike": Known(("strike(price)?|exerciseprice|k",)),
    "barrier": Known(("barrier(level)?", "level"), hint="barrier|knock|trigger", of=("option",)),
    "times": Known(("(exercise)?times|exercisedates",)),
    "kind": Known(("kind", "(instrument|product|security|asset)?type|product")),
    "option_type": Known(("option(type|kind)|callput|putcall|cp|right",)),
    "style": Known(("(exercise|option)?style|exercise(type)?",)),
    "direction": Known(("direction|barrier(type|direction|kind)",)),
    "knock": Known(("knock(type)?",)),
    "side": Known(
        ("side|buysell|bs|longshort|protection",), hint="buy|sell|side|long ?short", of=ALL
    ),
    "call_date": _date(
        f"{_NEXT}{_CALL}(date|dt)|(next|nxt|first|1st)call|callablefrom",
        f"parcall{_DATE}",
        hint="call|redemp|redeem|prepay",
        idle=_NO_BOND,
    ),
    "call_price": Known(
        (f"{_NEXT}{_CALL}{_PRICE}", f"parcall{_PRICE}"), hint="call.*(price|px)", idle=_NO_BOND
    ),
    "call_premium": Known(
        (f"{_NEXT}{_CALL}premium",), Usual("percent", 0.0025, 1.5, 2.0), idle=_NO_BOND
    ),
    "call_schedule": Known((f"call{_SCHEDULE}|calls",), hint="call.*sched", idle=_NO_BOND),
    "call_style": Known(("call(style|type|frequency|freq|exercise(type)?)",)),
    "call_notice": Known(("(call)?notice(days|period)|callnotice|calldaysnotice",)),
    "make_whole": Known(("makewhole(call)?(spread|flag|premium|margin)?|mwc?(spread)?",)),
    "put_date": _date(
        f"{_NEXT}put(date|dt)|(next|nxt|first|1st)put", hint="put|tender", idle=_NO_BOND
    ),
    "put_price": Known((f"{_NEXT}put{_PRICE}",), hint="put.*(price|px)", idle=_NO_BOND),
    "put_schedule": Known((f"put{_SCHEDULE}|puts",), hint="put.*sched", idle=_NO_BOND),
    "put_style": Known(("put(style|type|frequency|freq|exercise(type)?)",)),
    "margin": Known(
        (
            "(quoted|floating|float|reset|frn|coupon)?margin",
            "(floating|floater|float|flt|reset|frn)spread|spreadover(index|sofr|sonia|euribor)",
            "(coupon|cpn)spread",
        ),
        Usual("bp", 0.0011, 0.3, 1.0),
        hint="(?<!discount )(?<!disc )margin",
        idle=_NO_BOND,
    ),
    "reset_date": _date(
        f"(first|1st)?reset{_DATE}|fix(ed)?tofloat(ing)?{_DATE[:-1]}|fixed(until|end{_DATE})",
        f"(next|nxt)reset{_DATE}|float(ing)?(start|from){_DATE}",
        hint="reset|refix|switch",
        idle=_NO_BOND,
    ),
    "coupon_schedule": Known(
        ("(coupon|cpn|step|stepup)(schedule|sched|steps)|stepups?",), idle=_NO_BOND
    ),
    "sinking_schedule": Known(
        (
            "(sink|sinking(fund)?|amorti[sz]ation|amort|repayment|redemption|principal)"
            "(schedule|sched)",
        ),
        idle=_NO_BOND,
    ),
    "factor": Known(
        ("(pool|current|principal|sink|sinking|amorti[sz]ation|index|bond)?factor",),
        idle=_idle("par option", "a position is as it is written"),
    ),
    # No instrument can use the rest.
    "dividend": Known(
        ("(cash|discrete|next|annual)?(dividends?|divs?|dvd)(amount|amt|yield|yld|rate)?",),
        hint=r"divid|dvd|divs?\b|borrow\b|repo\b",
        of=("option",),
        idle=_idle("option", "the stock pays the model's continuous `dividend` alone"),
    ),
    "rebate": Known(
        ("(cash|barrier|knockout|ko)?rebate(amount|amt)?",),
        hint="rebate",
        of=("option",),
        idle=_idle("option", "a barrier pays no rebate"),
    ),
    "payout": Known(
        ("(cash|digital)?pay(out|off)(amount|amt)?|cashamount",),
        idle=_idle("option", "a digital pays 1"),
    ),
    "adjustment": Known(
        ("bus(iness)?day(convention|conv|adjustment|rule)|bdc",),
        idle=_idle("bond", "a payment moves to the next business day of its `calendar`, unchanged"),
    ),
    "redemption": Known(
        ("redemption(price|value|amount|amt)?",), idle=_idle("zero bond", "each bond repays 100")
    ),
    "rate_limit": Known(
        ("(coupon|cpn|rate|index)?(cap|floor)(rate)?",),
        hint=r"floor|(?<!market )(?<!mkt )cap\b",
        idle=_idle("bond", "a floating coupon has no cap or floor"),
    ),
}

DATED = tuple(name for name, known in KNOWN.items() if known.dated)
USUAL = {name: known.usual for name, known in KNOWN.items() if known.usual} | {
    "cds_coupon": Usual("percent", 0.0025, 0.2, 1.0),
    "default_probability": Usual("decimal", 0.0, 0.25, 10.0),
}
UNIT_TOPICS = {
    f"unit of {name}": name
    for name in (
        *USUAL,
        *(f"{side}_{quote}" for side in ("bid", "ask") for quote in QUOTES),
        *("call_price", "put_price", "call_schedule", "put_schedule"),
        *("coupon_schedule", "sinking_schedule"),
    )
}
"""What a layout may give a unit to."""
