"""What each row of a table is, and which of its columns quotes it."""

import re
from bisect import bisect
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rsjax.errors import InputError, check_choice
from rsjax.io.columns.quote_columns import has_quoted_spreads, sides_quote
from rsjax.io.columns.titles import quote_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.features import TERMS, without_features
from rsjax.io.headers import meaning, split_header
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import quoted
from rsjax.text.numbers import fold

DESCRIBING_COLUMNS = ("kind", "option_type", "style", "direction", "knock", "side")
WORDS = {
    "family": {
        "zero": "zero zcb strip strips bill",
        "cds": "cds tranche basket",
        "option": "option",
        "coupon": "coupon",
        "bond": "bond note fixed bullet corp corporate govt government gilt treasury",
    },
    "payoff": {"call": "call c", "put": "put p"},
    "digital": {"digital": "digital binary"},
    "style": {
        "european": "european",
        "american": "american",
        "bermudan": "bermudan",
        "barrier": "barrier",
    },
    "direction": {"up": "up", "down": "down"},
    "knock": {"in": "in", "out": "out"},
    "side": {"buy": "buy long bought buyer b", "sell": "sell short sold seller s"},
    "": {
        "": "and knock vanilla stock equity protection rate plain straight at maturity income debt "
        "senior sr unsecured unsec secured subordinated sub junior covered debenture mtn emtn "
        "medium term global domestic euro eurobond eurodollar dollar yankee 144a reg regs private "
        "placement priv public us uk sovereign agency supranational conventional nominal "
        "single name hybrid high yield hy ig investment grade"
    },
}
# The quotes that fit each family, in the order of preference.
FAMILY_QUOTES = {
    "zero": ("price", "dirty_price", "zero_yield", "yield", "forward_rate"),
    "bond": ("price", "dirty_price", "yield"),
    "par": ("par_yield",),
    "cds": ("upfront", "cds_spread"),
    "option": ("price",),
}

MONEY_MARKET = ("deposit", "depo", "cash", "mm", "money", "market", "ois", "swap", "irs", "par")
"""In a curve, these are kinds of par yield."""

Facets = tuple[tuple[str, str], ...]

_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_FACETS = {
    word: (facet, value)
    for facet, values in WORDS.items()
    for value, words in values.items()
    for word in words.split()
}


class Kind(NamedTuple):
    """The words that describe a row. Those that were not given are empty.

    A zero-coupon bond that has features is of the family "bond", in the style "zero".
    """

    family: str = ""
    payoff: str = ""
    digital: str = ""
    style: str = ""
    direction: str = ""
    knock: str = ""
    side: str = ""


def describe_rows(columns: Columns, *, priced: bool) -> list[Kind]:
    """Return each row's kind, from its words and, where they are silent, from its columns."""
    described = [
        columns.parse(name, partial(_words, columns, name), ())
        for name in DESCRIBING_COLUMNS
        if name in columns
    ]
    if "kind" not in columns and not columns.settings.parent:
        described.append(_section_words(columns))
    has = {name: columns.filled(name) for name in ("barrier", "times")}
    featured = has_features(columns)
    guesses = _families(columns, priced, featured)
    kinds = []
    for row, guess in enumerate(guesses):
        facets = frozenset(pair for column in described for pair in column[row])
        try:
            kind = _kind(facets, guess, bool(has["barrier"][row]), bool(has["times"][row]))
        except InputError as error:
            raise columns.reading.error(str(error), columns.table.lines[row]) from None
        if featured[row] and kind.family == "zero":
            kind = kind._replace(family="bond", style="zero")
        kinds.append(kind)
    return kinds


def has_features(columns: Columns) -> np.ndarray:
    """Mark the rows that give any of a bond's terms beyond a fixed coupon."""
    return np.any([columns.filled(name) for name in TERMS], axis=0)


def quotes_of_rows(columns: Columns, kinds: list[Kind]) -> tuple[list[str], list[str]]:
    """Return the kind of quote that each row has, and the kind of its bid and ask, or ""."""
    wanted = columns.settings.quote
    has = {name: columns.filled(name) for name in (*QUOTES, "bid", "ask")}
    stated = sides_quote(columns)
    measure = stated.rpartition("_")[2] if stated else None
    quotes = []
    sides = []
    for row, kind in enumerate(kinds):
        fitting = FAMILY_QUOTES[kind.family]
        given = [quote for quote in fitting if has[quote][row]]
        side = ""
        if has["bid"][row] and has["ask"][row]:
            alike = [quote for quote in fitting if quote.rpartition("_")[2] == measure]
            named = [stated] if stated in alike else alike
            asked = [wanted] if wanted in fitting and wanted not in columns else []
            beside = [quote for quote in given if quote != "yield"]
            usual = fitting[-1 if kind.family == "cds" else 0]
            named = ["upfront"] if measure == "price" and "upfront" in given else named
            side = [*named, ""][0] if stated else [*asked, *beside, usual][0]
        usable = (q for q in fitting if q in (*given, side) and wanted in (None, q))
        quotes.append(next(usable, ""))
        sides.append(side if side == quotes[-1] else "")
    return quotes, sides


def _families(columns: Columns, priced: bool, featured: np.ndarray) -> list[str]:
    """Guess each row's family from the cells that it fills, and failing that from the headers."""
    wanted = columns.settings.quote
    has = {name: columns.filled(name) for name in (*QUOTES, "strike", "coupon")}
    if wanted:
        has |= {quote: np.full(len(columns), quote == wanted) for quote in QUOTES}
    else:
        sided = sides_quote(columns)
        if sided in ("cds_spread", "zero_yield", "par_yield"):
            has[sided] |= columns.filled("bid")
        named = meaning(columns.header("cds_spread")) in ("cds_spread", "quoted_spread")
        bare = not (named or has_quoted_spreads(columns) or _names_swaps(columns))
        if bare:  # Beside a coupon, a bare "spread" is the bond's.
            has["cds_spread"] &= ~has["coupon"]
    by_price = has["price"] | has["dirty_price"]
    by_curve = (has["zero_yield"] | has["par_yield"]) & ~by_price & ~has["yield"] & priced
    protected = columns.filled("side") & (split_header(columns.header("side"))[0] == "protection")
    on_pool = columns.filled("detachment") | columns.filled("nth")
    rules = {
        "option": has["strike"],
        "cds": has["upfront"]
        | on_pool
        | _index_swaps(columns)
        | ((has["cds_spread"] | protected) & ~by_price),
        "bond": (has["coupon"] | featured) & ~by_curve,
        "zero": has["zero_yield"] | (has["forward_rate"] & ~has["par_yield"]),
        "par": has["par_yield"] & ~by_price,
    }
    # A blank coupon or spread is a gap in the data, and does not make a zero-coupon bond.
    blank = {"coupon": "bond", "strike": "option", "price": "zero", "dirty_price": "zero"}
    blank |= {"upfront": "cds", "cds_spread": "cds", "zero_yield": "zero", "par_yield": "par"}
    otherwise = next((family for name, family in blank.items() if name in columns), "zero")
    if otherwise == "option":
        otherwise = "zero" if "kind" in columns else otherwise
    return np.select(list(rules.values()), list(rules), otherwise).tolist()


def _index_swaps(columns: Columns) -> np.ndarray:
    """Mark the rows at a standard coupon that are called swaps, as an index quoted by price is."""
    standard = np.isin(columns.figures("coupon"), (1, 5, 100, 500))
    if "kind" in columns or not standard.any():
        return np.zeros(len(columns), bool)
    running = "running" in fold(columns.header("coupon"))
    worded = columns.says(r"\b(cds|cdx|itraxx)\b")
    named = standard & (running | worded) & (columns.filled("price") | columns.filled("bid"))
    unsure = named & ~(running & worded) & ~columns.filled("upfront")
    columns.warn("coupon", unsure, "is read as a default swap's. Add a column `kind` to be sure.")
    return named


def _names_swaps(columns: Columns) -> bool:
    """Tell whether the title, or --column, says that the spreads are those of default swaps."""
    named = columns.settings.column_headers.get("cds_spread")
    return bool(named) or quote_in_title(columns.table.title) == "cds_spread"


def _section_words(columns: Columns) -> list[Facets]:
    """Give each row the words of the last heading above it that names a kind, such as "CDS"."""
    starts = list[int]()
    sections = list[Facets]([()])
    for line, heading in columns.table.headings:
        if (facets := _heading_words(heading)) is not None:
            starts.append(line)
            sections.append(facets)
        if facets:
            columns.reading.use("kinds", f"{quoted(heading)} from line {line}")
    return [sections[bisect(starts, line)] for line in columns.table.lines]


@lru_cache(maxsize=4096)  # Each date or issuer of a table asks again.
def _heading_words(heading: str) -> Facets | None:
    """Return a heading's words if it names a kind. A letter alone is taken for a rating."""
    words = [word if word in _FACETS else word.removesuffix("s") for word in _split(heading)]
    if len(heading) < 2 or not all(word in _FACETS for word in words):
        return None
    facets = tuple(_FACETS[word] for word in words)
    if not {facet for facet, _ in facets} & {"family", "payoff"}:
        return None
    # "Bonds" says no more than the rows' own cells do, and only ends the section before.
    return () if set(facets) <= {("family", "bond"), ("family", "coupon"), ("", "")} else facets


def _split(cell: str) -> list[str]:
    text = fold(_CAMEL.sub(" ", cell))
    return re.findall(r"[^\W_]+", re.sub(r"(credit.)?default.swaps?", "cds", text))


def _words(columns: Columns, column: str, cell: str) -> Facets:
    words = _split(without_features(fold(_CAMEL.sub(" ", cell)).replace("_", " ")))
    words = [word for word in words if not (columns.settings.parent and word in MONEY_MARKET)]
    for word in words:
        if word not in _FACETS:
            usual = ("zero", "bond", "cds", "call", "put", "american", "bermudan", "barrier")
            try:
                check_choice(column, word, {"side": ("buy", "sell")}.get(column, usual))
            except InputError as error:
                raise InputError(f"{error} To ignore the column, pass --column {column}=") from None
    return tuple(_FACETS[word] for word in words)


@lru_cache(maxsize=1024)
def _kind(facets: frozenset[tuple[str, str]], guess: str, barrier: bool, times: bool) -> Kind:
    # "Zero coupon bond" and "corporate CDS" name a family twice, and the narrower word counts.
    if {("family", "zero"), ("family", "cds")} & facets:
        facets -= {("family", "bond"), ("family", "coupon")}
    if ("family", "coupon") in facets:
        facets = facets - {("family", "coupon")} | {("family", "bond")}
        guess = "bond" if guess == "zero" else guess
    words = {facet: value for facet, value in sorted(facets) if facet}
    if clashes := sorted(value for facet, value in facets if facet and words[facet] != value):
        raise InputError(f"the row's words contradict {clashes[0]!r}. Keep one of them.")
    kind = Kind(**words)
    is_option = bool(kind.payoff or kind.style or kind.digital)
    family = kind.family or ("option" if is_option else guess)
    if family == "bond" and guess in ("zero", "par"):
        family = guess
    if family != "option":
        if is_option:
            raise InputError(
                f"the row's words describe both a {family} and an option on the stock. A bond's "
                "own options go in `call_date`, `call_style`, `put_date` and the like."
            )
        return Kind(family, side=kind.side)
    implied = "barrier" if barrier or kind.knock else "bermudan" if times else "european"
    style = implied if kind.style in ("", "european") else kind.style
    if not kind.payoff:
        raise InputError("the option is neither a call nor a put. Say which in a column `kind`.")
    if style == "barrier" and not (kind.direction and kind.knock):
        raise InputError("a barrier option needs `direction` (up or down) and `knock` (in or out).")
    if style != "barrier" and barrier:
        raise InputError(f"a barrier on an option of {style} style cannot be priced.")
    return kind._replace(family=family, style=style)
