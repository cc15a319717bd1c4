"""The columns that put a default swap on a pool: a tranche's points, or a basket's order."""

import re
from typing import Any, NamedTuple

import numpy as np

from rsjax.claims.base import Claim
from rsjax.claims.pools import NthToDefault, Tranche
from rsjax.claims.swaps import CDS
from rsjax.io.columns.typed import Columns
from rsjax.io.columns.units import read_rates
from rsjax.text.numbers import fold

POOL_KINDS = ("tranche", "nth_to_default")


class PoolTerms(NamedTuple):
    """Each swap's kind and pool terms, with NaN where it has none. `order` is the n of nth."""

    kinds: np.ndarray
    attachment: np.ndarray
    detachment: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, columns: Columns, converted: np.ndarray) -> "PoolTerms":
        """Read and check the terms. `converted` marks the rows that have quoted spreads."""
        blank = np.full(len(columns), np.nan)
        low, high = (
            read_rates(columns, name, name) if name in columns else blank
            for name in ("attachment", "detachment")
        )
        order = columns.numbers("nth") if "nth" in columns else blank
        tranches = ~np.isnan(low) | ~np.isnan(high)
        baskets = ~np.isnan(order)
        kinds = columns.cells("kind")
        named = np.array([bool(re.search("tranche|basket", fold(cell))) for cell in kinds])
        is_whole = (order >= 1) & (order % 1 == 0)
        require = columns.require
        require("kind", ~named | tranches | baskets, "needs attachment and detachment, or nth.")
        require(
            "attachment", ~tranches | (low >= 0), "is not 0 or more. A tranche needs both points."
        )
        require("detachment", ~tranches | (high > low), "is not above the attachment.")
        require(
            "nth", ~baskets | is_whole, "is not a whole number. Give 1 for the first to default."
        )
        require("nth", ~(baskets & tranches), "is given for a tranche. Empty one or the other.")
        require(
            "cds_spread",
            ~(converted & (baskets | (high - low < 1))),
            "is a quoted spread, and only the index has one. Give the upfront.",
        )
        return cls(np.select([tranches, baskets], POOL_KINDS, "cds"), low, high, order)

    def claim(self, rows: np.ndarray, **premium: Any) -> Claim:
        """Return some swaps of one kind, given the arguments of `CDS`."""
        if self.kinds[rows[0]] == "tranche":
            return Tranche(self.attachment[rows], self.detachment[rows], **premium)
        if self.kinds[rows[0]] == "nth_to_default":
            return NthToDefault(self.order[rows], **premium)
        return CDS(**premium)

    def labels(self) -> list[str]:
        """Return text that distinguishes swaps of one maturity, such as " 3-6%" or " n=2"."""
        labels = []
        for kind, low, high, order in zip(*self, strict=True):
            if kind == "tranche":
                labels.append(f" {100 * low:g}-{100 * high:g}%")
            else:
                labels.append(f" n={order:g}" if kind == "nth_to_default" else "")
        return labels
