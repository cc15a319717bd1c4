"""Deciding what is quoted under a vague header, such as "spread", "value" or "bid"."""

import re
from dataclasses import replace

from rsjax.io.columns.titles import names_quoted_spreads, quote_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import bracketed_words, split_header
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import quoted
from rsjax.text.numbers import fold

LARGEST_YIELD = 25  # In percent. Larger numbers are guessed to be spreads in basis points.
_LAST = re.compile("(px)?(last|close|mid)|lastpx")
_TREASURY_TENORS = re.compile(r"(?m)^\d+ (Mo|Yr)$")  # The US Treasury's headers for its par yields.


def name_quote_columns(columns: Columns, *, needs_quotes: bool) -> Columns:
    """Rename each vague column to the kind of quote that it holds."""
    columns = _by_other_columns(columns)
    indices = dict(columns.indices)
    vague = [name for name in ("value", "yield") if name in indices]
    if "yield" in vague and "coupon" in indices:
        vague.remove("yield")  # Beside a coupon, it is the bond's redemption yield.
    if not vague:
        return columns
    found = indices[vague[0]]
    for name in vague:
        del indices[name]
    quote = columns.settings.quote
    if not quote and indices.keys().isdisjoint(QUOTES):
        is_price = vague == ["value"] and ("coupon" in indices or "strike" in indices)
        quote = _unflagged_quote(columns, is_price)
        if quote is None and needs_quotes:
            quote = _guess_with_doubt(columns, found[0])
    if quote:
        indices.setdefault(quote, found)
    return replace(columns, indices=indices)


def _by_other_columns(columns: Columns) -> Columns:
    """Rename the columns whose meaning follows from which other columns the table has."""
    settings = columns.settings
    indices = dict(columns.indices)
    if settings.parent:
        # A risk-free curve may share its file with credit quotes, which are not part of it.
        for name in ("upfront", "cds_spread", "quoted_spread", "spread", "strike"):
            indices.pop(name, None)
        if bid_ask_quote(columns) == "cds_spread":
            indices.pop("bid", None)
            indices.pop("ask", None)
    if "price" in indices:
        words, unit = split_header(columns.table.headers[indices["price"][0]])
        title = columns.table.title
        title_names_rate = quote_in_title(title) and not re.search("price|prc", fold(title))
        is_series = indices.keys().isdisjoint(("coupon", "strike", "value"))
        if words == "premium" and "strike" not in indices:
            # With no strike there is no option, so the premium may be a default swap's.
            indices.setdefault("spread" if unit == "bp" else "value", indices.pop("price"))
        elif _LAST.fullmatch(words) and is_series and (settings.quote or title_names_rate):
            # Market data terminals head any series "PX_LAST" or "Last", whatever it quotes.
            indices["value"] = indices.pop("price")
    if "discount" in indices and "price" not in indices:
        # A discount factor is the price of a zero-coupon bond, per 1.
        indices["price"] = indices.pop("discount")
        settings = replace(settings, units=("price=decimal", *settings.units))
    if "spot" in indices and indices.keys().isdisjoint(("strike", "kind", "coupon")):
        indices.setdefault("zero_yield", indices.pop("spot"))  # A spot rate, and not a stock.
    # Par spreads are preferred, since they need no conversion. Without them, the quoted spreads
    # serve as `cds_spread`, and keep their own name too for `has_quoted_spreads`.
    quoted_spreads = indices.pop("quoted_spread", None)
    if quoted_spreads and "cds_spread" not in indices:
        indices |= {"cds_spread": quoted_spreads, "quoted_spread": quoted_spreads}
    if "spread" in indices:
        indices.setdefault("cds_spread", indices.pop("spread"))
    return replace(columns, settings=settings, indices=indices)


def _unflagged_quote(columns: Columns, is_price: bool) -> str | None:
    """Return what a vague column quotes by the layout or the title, or else by custom."""
    parent = columns.settings.parent
    title = columns.table.title
    is_wide_curve = columns.wide and parent is not None
    usual = "par_yield" if is_wide_curve else "price" if is_price else None
    quote, source = columns.reading.resolve("values", title=quote_in_title(title), usual=usual)
    if source == "usual" and columns.wide and parent:
        if parent.quote == "zero_yield":
            columns.reading.note(
                "the curve is read as par yields, since `quote` does not apply to it. Set "
                "`curve_quote`."
            )
        elif not _TREASURY_TENORS.search(title):
            columns.reading.note(
                "nothing says whether these are par, zero or forward rates, and they are read as "
                "par yields. Say which with --curve-quote par_yield, zero_yield or forward_rate."
            )
    return quote


def _guess_with_doubt(columns: Columns, index: int) -> str:
    """Record that the kind of quote is unknown, and return a guess with which to read on."""
    what = "its columns" if columns.wide else quoted(columns.table.headers[index])
    columns.reading.doubt(
        "quote",
        f"nothing says what is quoted in {what}. Pass --quote zero_yield, --quote par_yield, "
        f"--quote cds_spread or --quote price.",
    )
    return "cds_spread" if (columns.raw_numbers(index) > LARGEST_YIELD).any() else "par_yield"


def has_quoted_spreads(columns: Columns) -> bool:
    """Tell whether the header or the title calls the spreads quoted, and not par, spreads."""
    if "quoted_spread" in columns:
        return True
    own = columns.header("cds_spread") or columns.header("bid")
    return names_quoted_spreads(f"{own}\n{columns.table.title}")


def bid_ask_quote(columns: Columns) -> str | None:
    """Return what the bid and ask quote, if their header, their unit or the title says."""
    if "bid" not in columns:
        return None
    words, unit = split_header(columns.header("bid"))
    in_title = quote_in_title(columns.table.title)
    if "spread" in words:
        return "cds_spread"
    if "yield" in words:
        return in_title if in_title and "yield" in in_title else "yield"
    in_brackets = set(bracketed_words(columns.header("bid")))
    if in_brackets & {"dirty", "full"}:
        return "dirty_price"
    if "price" in words or "px" in words or "clean" in in_brackets:
        return "price"
    if columns.settings.quote or any(name in columns for name in (*QUOTES, "kind", "strike")):
        return None
    in_bp = unit == "bp" or any("bp" in fold(cell) for cell in columns.cells("bid"))
    evidence = "cds_spread" if in_bp else None
    return columns.reading.resolve("values", title=in_title, evidence=evidence)[0]
