"""The headers of a table of counterparties, and those that a table of trades adds to a book's.

They are matched as those of a table of instruments are, with the best synonym first.
"""

import re

from rsjax.io.known_columns import SCALE_WORDS
from rsjax.io.settings import ReadSettings, SecondTableSettings

_PARTY = "(counterpart(y|ies)?|cpty|cparty|ctpy|cpy)"
_LABEL = "(id|name|code|ref|no|number)?"
_CSA = "(csa|collateral)"

_OF_TRADES = {
    "counterparty": (
        f"{_PARTY}(short|legal|full)?(name)?",
        f"{_PARTY}(id|code|lei)",
        f"(client|customer|dealer){_LABEL}",
    ),
    "netting_set": (
        f"net(ting)?(set|group|node){_LABEL}|netting(id|code)",
        f"(netting|master|isda)agreement{_LABEL}|(isda|agreement)(id|ref)|agreement|netting",
    ),
}
_OF_COUNTERPARTIES = _OF_TRADES | {
    "counterparty": (
        *_OF_TRADES["counterparty"],
        "(legal|short)?name",
        f"(legalentity|entity|issuer|obligor|company|party){_LABEL}|id|ticker",
    ),
    "tenor": ("tenor|maturity|term",),
    "spread": ("(credit|cds|par|cdspar|parcds)?spreads?(mid)?|cds",),
    "recovery_rate": ("(assumed|cds)?recovery(rate)?|rr|rec(rate)?",),
    "loss": ("lgd|loss(givendefault)?",),
    "csa": (f"(has|active|is)?({_CSA}|collaterali[sz]ed|margined)(flag|type|agreement|yn)?",),
    "threshold": (f"({_CSA}|{_PARTY})?threshold(amount|amt)?{SCALE_WORDS}",),
    "minimum_transfer": (f"{_CSA}?(mta|min(imum)?transfer(amount|amt)?){SCALE_WORDS}",),
    "margin_period": (
        "(mpor|mpr|(margin|cure|closeout)period(ofrisk)?)(in)?(business|calendar)?(days|bd)?",
    ),
}
TRADE_COLUMNS, COUNTERPARTY_COLUMNS = (
    {name: [*map(re.compile, patterns)] for name, patterns in synonyms.items()}
    for synonyms in (_OF_TRADES, _OF_COUNTERPARTIES)
)

AGREEMENT_TERMS = re.compile(
    r"\b(nett|csa|collateral|margined|threshold|mta|mpo?r\b|transfer|margin (period|call)|cleared"
    r"|independent|i[am]\b|(initial|variation) margin|(one|two|1|2) way|unilateral|haircut|post"
    r"|trigger|break|terminat\w* event|guarant)"
)
"""Words in a header that speak of netting or of collateral."""


class TradeSettings(ReadSettings):
    """The settings of a table of trades, whose --column can name two more columns."""

    _known_columns = (*ReadSettings._known_columns, *TRADE_COLUMNS)


class CounterpartySettings(SecondTableSettings):
    """The settings of a table of counterparties, which --units does not reach."""

    def units_remedy(self, entries: str) -> str:
        return "a header that ends in (bp), (%) or (decimal)"
