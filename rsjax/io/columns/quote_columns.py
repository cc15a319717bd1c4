"""What is quoted under a vague header, such as "spread", "value" or "bid"."""

import re
from dataclasses import replace

from rsjax.io.columns.titles import names_quoted_spreads, quote_in_title
from rsjax.io.columns.typed import Columns
from rsjax.io.headers import remarks, split_header
from rsjax.io.known_columns import QUOTES
from rsjax.io.reading import quoted
from rsjax.text.numbers import fold

LARGEST_YIELD = 25
_LAST = re.compile("(px)?(last|close|mid)|lastpx")
_TREASURY_TENORS = re.compile(r"(?m)^\d+ (Mo|Yr)$")  # As the US Treasury heads its par yields.


def name_quote_columns(columns: Columns, *, priced: bool) -> Columns:
    """Give columns with vague headers, such as "spread", "yield" or "value", their meaning."""
    settings = columns.settings
    positions = dict(columns.positions)
    if settings.parent:
        for name in ("upfront", "cds_spread", "quoted_spread", "spread", "strike"):
            positions.pop(name, None)
        if sides_quote(columns) == "cds_spread":
            positions = {name: at for name, at in positions.items() if name not in ("bid", "ask")}
    words, unit = split_header(columns.table.headers[positions.get("price", (0,))[0]])
    if words == "premium" and "price" in positions and "strike" not in positions:
        # With no option in sight, a premium may be a default swap's.
        positions.setdefault("spread" if unit == "bp" else "value", positions.pop("price"))
    title = columns.table.title
    told = settings.quote or (quote_in_title(title) and not re.search("price|prc", fold(title)))
    if told and _LAST.fullmatch(words) and not {"coupon", "strike", "value"} & {*positions}:
        # A terminal heads any series so, whatever it quotes.
        positions |= {"value": positions.pop("price")} if "price" in positions else {}
    if "discount" in positions and "price" not in positions:
        positions["price"] = positions.pop("discount")
        units = ("price=decimal", *settings.units)
        columns = replace(columns, settings=replace(settings, units=units))
    if "spot" in positions and not {"strike", "kind", "coupon"} & set(positions):
        positions.setdefault("zero_yield", positions.pop("spot"))
    if conventional := positions.pop("quoted_spread", None):
        # Par spreads need no conversion, so they come first. Otherwise the column has both names.
        both = {"cds_spread": conventional, "quoted_spread": conventional}
        positions |= {} if "cds_spread" in positions else both
    if "spread" in positions:
        positions.setdefault("cds_spread", positions.pop("spread"))
    vague = [name for name in ("value", "yield") if name in positions]
    if "yield" in vague and "coupon" in positions:
        vague.remove("yield")
    if not vague:
        return replace(columns, positions=positions)
    found, *_ = (positions.pop(name) for name in vague)
    explicit = set(positions) & set(QUOTES)
    usual = None
    if columns.wide and settings.parent:
        usual = "par_yield"
    elif vague == ["value"] and {"coupon", "strike"} & {*positions}:
        usual = "price"
    quote, source = (settings.quote, "flag")
    if not (quote or explicit):
        quote, source = columns.reading.settle("values", title=quote_in_title(title), usual=usual)
    if source == "usual" and settings.parent and columns.wide:
        if settings.parent.quote == "zero_yield":
            columns.reading.note(
                "the curve is read as par yields: `quote` is not the curve's. Set `curve_quote`."
            )
        elif not _TREASURY_TENORS.search(title):
            columns.reading.note(
                "nothing says whether these are par, zero or forward rates, and they are read as "
                "par yields. Say which with --curve-quote par_yield, zero_yield or forward_rate."
            )
    if quote is None and not explicit and priced:
        what = "its columns" if columns.wide else quoted(columns.table.headers[found[0]])
        columns.reading.doubt(
            "quote",
            f"nothing says what is quoted in {what}. Pass --quote zero_yield, --quote par_yield, "
            f"--quote cds_spread or --quote price.",
        )
        quote = "cds_spread" if (columns.figures(found[0]) > LARGEST_YIELD).any() else "par_yield"
    if quote:
        positions.setdefault(quote, found)
    return replace(columns, positions=positions)


def has_quoted_spreads(columns: Columns) -> bool:
    """Tell whether the spreads are quoted ones, by their header or else by the title."""
    if "quoted_spread" in columns:
        return True
    own = columns.header("cds_spread") or columns.header("bid")
    return names_quoted_spreads(f"{own}\n{columns.table.title}")


def sides_quote(columns: Columns) -> str | None:
    """Return what the bid and ask quote, if their header, their unit or the title says."""
    if "bid" not in columns:
        return None
    words, unit = split_header(columns.header("bid"))
    titled = quote_in_title(columns.table.title)
    if "spread" in words:
        return "cds_spread"
    if "yield" in words:
        return titled if titled and "yield" in titled else "yield"
    said = set(remarks(columns.header("bid")))
    if said & {"dirty", "full"}:
        return "dirty_price"
    if "price" in words or "px" in words or "clean" in said:
        return "price"
    if columns.settings.quote or any(name in columns for name in (*QUOTES, "kind", "strike")):
        return None
    in_bp = unit == "bp" or any("bp" in fold(cell) for cell in columns.cells("bid"))
    return columns.reading.settle("values", title=titled, evidence="cds_spread" if in_bp else None)[
        0
    ]
