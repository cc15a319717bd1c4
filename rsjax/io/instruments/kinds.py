"""What kind of instrument each row is, and which of its columns holds its quote."""

import re
from bisect import bisect
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rsjax.errors import InputError, check_choice
from rsjax.io.columns.quote_columns import bid_ask_quote, has_quoted_spreads
from rsjax.io.columns.titles import quote_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.features import FEATURE_COLUMNS, without_features
from rsjax.io.headers import meaning, split_header
from rsjax.io.instruments.rate_swaps.words import FAMILY, is_plain, names_swap, swap_sides
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import quoted
from rsjax.text.numbers import fold

DESCRIBING_COLUMNS = ("kind", "option_type", "style", "direction", "knock", "side")
# For each field of `Kind`, its values and the words that give each. The words under "" are accepted
# and ignored, as in "senior unsecured note".
KIND_WORDS = {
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
    FAMILY: (),
}

MONEY_MARKET = ("deposit", "depo", "cash", "mm", "money", "market", "ois", "swap", "irs", "par")
"""In a curve's table, these kinds are all quoted by par yield, so the words are ignored."""

Attributes = tuple[tuple[str, str], ...]
"""Pairs of a field of `Kind` and its value, such as ("payoff", "call")."""

_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_ATTRIBUTE_OF_WORD = {
    word: (attribute, value)
    for attribute, values in KIND_WORDS.items()
    for value, words in values.items()
    for word in words.split()
}


class Kind(NamedTuple):
    """What a row's words say that it is. A field that they do not give is empty.

    A zero-coupon bond with features, such as a call, has the family "bond" and the style "zero".
    """

    family: str = ""
    payoff: str = ""
    digital: str = ""
    style: str = ""
    direction: str = ""
    knock: str = ""
    side: str = ""


def describe_rows(columns: Columns, swaps: np.ndarray, *, needs_quotes: bool) -> list[Kind]:
    """Return each row's kind, given which rows are interest rate swaps."""
    if not swaps.any():
        return _kinds(columns, needs_quotes)
    sides = iter(swap_sides(columns.select(swaps)))
    others = iter(() if swaps.all() else _kinds(columns.select(~swaps), needs_quotes))
    return [Kind(FAMILY, side=next(sides)) if is_swap else next(others) for is_swap in swaps]


def _kinds(columns: Columns, needs_quotes: bool) -> list[Kind]:
    """Return each row's kind: from its words, or else from which columns it fills."""
    described = [
        columns.parse(name, partial(_cell_attributes, columns, name), ())
        for name in DESCRIBING_COLUMNS
        if name in columns
    ]
    if "kind" not in columns and not columns.settings.parent:
        described.append(_section_attributes(columns))
    has = {name: columns.filled(name) for name in ("barrier", "times")}
    with_features = has_features(columns)
    guesses = _guess_families(columns, needs_quotes, with_features)
    kinds = []
    for row, guess in enumerate(guesses):
        attributes = frozenset(pair for column in described for pair in column[row])
        try:
            kind = _kind(attributes, guess, bool(has["barrier"][row]), bool(has["times"][row]))
        except InputError as error:
            raise columns.reading.error(str(error), columns.table.lines[row]) from None
        if with_features[row] and kind.family == "zero":
            kind = kind._replace(family="bond", style="zero")
        kinds.append(kind)
    return kinds


def has_features(columns: Columns) -> np.ndarray:
    """Mark the rows that give any of a bond's terms beyond a fixed coupon."""
    return np.any([columns.filled(name) for name in FEATURE_COLUMNS], axis=0)


def quotes_of_rows(columns: Columns, kinds: list[Kind]) -> tuple[list[str], list[str]]:
    """Return each row's kind of quote, and the same again if its bid and ask are of that kind.

    Either is "" where it does not apply.
    """
    wanted = columns.settings.quote
    has = {name: columns.filled(name) for name in (*QUOTES, "bid", "ask")}
    stated = bid_ask_quote(columns)
    quotes = []
    bid_ask_quotes = []
    for row, kind in enumerate(kinds):
        allowed = FAMILY_QUOTES[kind.family]
        given = [quote for quote in allowed if has[quote][row]]
        bid_ask = ""
        if allowed and has["bid"][row] and has["ask"][row]:
            if stated:
                bid_ask = _matching_quote(stated, allowed, given)
            elif wanted and wanted in allowed and wanted not in columns:
                bid_ask = wanted
            else:
                # A bond's yield often stands beside bid and ask prices, so it does not decide.
                usual = "cds_spread" if kind.family == "cds" else allowed[0]
                bid_ask = next((quote for quote in given if quote != "yield"), usual)
        usable = (q for q in allowed if q in (*given, bid_ask) and wanted in (None, q))
        quote = next(usable, "")
        quotes.append(quote)
        bid_ask_quotes.append(quote if bid_ask == quote else "")
    return quotes, bid_ask_quotes


def _matching_quote(stated: str, allowed: tuple[str, ...], given: list[str]) -> str:
    """Return the quote of a row's family that is in the measure stated for the bid and ask."""
    measure = stated.rpartition("_")[2]  # "price", "yield" or "spread"
    if measure == "price" and "upfront" in given:
        return "upfront"
    if stated in allowed:
        return stated
    return next((quote for quote in allowed if quote.rpartition("_")[2] == measure), "")


def _guess_families(columns: Columns, needs_quotes: bool, with_features: np.ndarray) -> list[str]:
    """Guess each row's family from the cells that it fills, and failing that from the headers."""
    wanted = columns.settings.quote
    has = {name: columns.filled(name) for name in (*QUOTES, "strike", "coupon")}
    if wanted:
        has |= {quote: np.full(len(columns), quote == wanted) for quote in QUOTES}
    else:
        bid_ask = bid_ask_quote(columns)
        if bid_ask in ("cds_spread", "zero_yield", "par_yield"):
            has[bid_ask] |= columns.filled("bid")
        named = meaning(columns.header("cds_spread")) in ("cds_spread", "quoted_spread")
        is_vague = not (named or has_quoted_spreads(columns) or _names_swaps(columns))
        if is_vague:  # Beside a coupon, a plain "spread" is a bond's spread.
            has["cds_spread"] &= ~has["coupon"]
    by_price = has["price"] | has["dirty_price"]
    by_curve = (has["zero_yield"] | has["par_yield"]) & ~by_price & ~has["yield"] & needs_quotes
    says_protection = columns.filled("side") & (
        split_header(columns.header("side"))[0] == "protection"
    )
    on_pool = columns.filled("detachment") | columns.filled("nth")
    is_swap = has["upfront"] | on_pool | _index_swaps(columns)
    is_swap |= (has["cds_spread"] | says_protection) & ~by_price
    # The first rule that holds decides.
    rules = {
        "option": has["strike"],
        "cds": is_swap,
        "bond": (has["coupon"] | with_features) & ~by_curve,
        "zero": has["zero_yield"] | (has["forward_rate"] & ~has["par_yield"]),
        "par": has["par_yield"] & ~by_price,
    }
    # Otherwise the headers decide. A blank coupon is a gap in the data, and not a zero-coupon bond.
    by_header = {"coupon": "bond", "strike": "option", "price": "zero", "dirty_price": "zero"}
    by_header |= {"upfront": "cds", "cds_spread": "cds", "zero_yield": "zero", "par_yield": "par"}
    otherwise = next((family for name, family in by_header.items() if name in columns), "zero")
    if otherwise == "option" and "kind" in columns:
        otherwise = "zero"
    return np.select(list(rules.values()), list(rules), otherwise).tolist()


def _index_swaps(columns: Columns) -> np.ndarray:
    """Mark the swaps that are quoted by price, as a high-yield index is.

    Such a row looks like a bond. It is taken for a swap if its coupon is a standard one, and either
    its words or a header such as "running coupon" say so.
    """
    standard = np.isin(columns.raw_numbers("coupon"), (1, 5, 100, 500))
    if "kind" in columns or not standard.any():
        return np.zeros(len(columns), bool)
    running = "running" in fold(columns.header("coupon"))
    has_swap_words = columns.mentions(r"\b(cds|cdx|itraxx)\b")
    swaps = (
        standard & (running | has_swap_words) & (columns.filled("price") | columns.filled("bid"))
    )
    unsure = swaps & ~(running & has_swap_words) & ~columns.filled("upfront")
    columns.warn("coupon", unsure, "is read as a default swap's. Add a column `kind` to be sure.")
    return swaps


def _names_swaps(columns: Columns) -> bool:
    """Tell whether the title, or --column, says that the spreads are those of default swaps."""
    named = columns.settings.column_headers.get("cds_spread")
    return bool(named) or quote_in_title(columns.table.title) == "cds_spread"


def _section_attributes(columns: Columns) -> list[Attributes]:
    """Give each row the attributes of the last heading above it that names a kind."""
    starts = list[int]()
    sections = list[Attributes]([()])
    for line, heading in columns.table.headings:
        if (attributes := _heading_attributes(heading)) is not None:
            starts.append(line)
            sections.append(attributes)
        if attributes:
            columns.reading.use("kinds", f"{quoted(heading)} from line {line}")
    return [sections[bisect(starts, line)] for line in columns.table.lines]


@lru_cache(maxsize=4096)  # This is called again for each date or issuer of a table.
def _heading_attributes(heading: str) -> Attributes | None:
    """Return a heading's attributes, or None if it names no kind. A lone letter is a rating."""
    words = [
        word if word in _ATTRIBUTE_OF_WORD else word.removesuffix("s")
        for word in _split_words(heading)
    ]
    if len(heading) < 2 or not all(word in _ATTRIBUTE_OF_WORD for word in words):
        return None
    attributes = tuple(_ATTRIBUTE_OF_WORD[word] for word in words)
    if not {attribute for attribute, _ in attributes} & {"family", "payoff"}:
        return None
    # The heading "Bonds" only ends the section before it. The rows' own cells say which bonds.
    return (
        ()
        if set(attributes) <= {("family", "bond"), ("family", "coupon"), ("", "")}
        else attributes
    )


def _split_words(cell: str) -> list[str]:
    text = fold(_CAMEL.sub(" ", cell))
    return re.findall(r"[^\W_]+", re.sub(r"(credit.)?default.swaps?", "cds", text))


def is_known_kind(cell: str) -> bool:
    """Tell whether a cell of the column `kind` can be read, as "swaption" cannot."""
    if names_swap(cell):
        return is_plain(cell)
    return all(word in _ATTRIBUTE_OF_WORD for word in _kind_words(cell))


def _kind_words(cell: str) -> list[str]:
    return _split_words(without_features(fold(_CAMEL.sub(" ", cell)).replace("_", " ")))


def _cell_attributes(columns: Columns, column: str, cell: str) -> Attributes:
    words = _kind_words(cell)
    words = [word for word in words if not (columns.settings.parent and word in MONEY_MARKET)]
    for word in words:
        if word not in _ATTRIBUTE_OF_WORD:
            usual = ("zero", "bond", "cds", "call", "put", "american", "bermudan", "barrier")
            try:
                choices = {"side": ("buy", "sell"), "kind": (*usual, FAMILY)}
                check_choice(column, word, choices.get(column, usual))
            except InputError as error:
                raise InputError(f"{error} To ignore the column, pass --column {column}=") from None
    return tuple(_ATTRIBUTE_OF_WORD[word] for word in words)


@lru_cache(maxsize=1024)
def _kind(attributes: frozenset[tuple[str, str]], guess: str, barrier: bool, times: bool) -> Kind:
    """Combine a row's attributes with the family that its columns suggest, and check them."""
    # "Zero coupon bond" and "corporate CDS" name a family twice, and the narrower word counts.
    if {("family", "zero"), ("family", "cds")} & attributes:
        attributes -= {("family", "bond"), ("family", "coupon")}
    if ("family", "coupon") in attributes:
        attributes = attributes - {("family", "coupon")} | {("family", "bond")}
        guess = "bond" if guess == "zero" else guess
    words = {attribute: value for attribute, value in sorted(attributes) if attribute}
    if clashes := sorted(
        value for attribute, value in attributes if attribute and words[attribute] != value
    ):
        raise InputError(
            f"other words in the row contradict {clashes[0]!r}. Keep only one of them."
        )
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
