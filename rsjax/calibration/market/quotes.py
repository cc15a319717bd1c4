"""A market's quotes, each compared with its own issuer's exact price."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rsjax.calibration.market.approximation import key_rate_shares
from rsjax.calibration.quotes.arrangement import QuoteLayout, QuoteRows
from rsjax.calibration.quotes.comparison import BASIS_POINT, STAND_IN_PRICE, Comparison, precisions
from rsjax.calibration.quotes.conventions import QuoteConvention, convention_of
from rsjax.calibration.stacks import joined, on_host
from rsjax.claims.rows import as_rows, has_rows
from rsjax.claims.swept import exercise_count
from rsjax.errors import InputError, shown
from rsjax.kernels.compiling import side_by_side
from rsjax.methods.base import Method
from rsjax.methods.sweep.method import BackwardSweep
from rsjax.model.model import member
from rsjax.model.portfolio import Portfolio
from rsjax.padding import padded
from rsjax.pricing.prices import price


class Batch(NamedTuple):
    """One batch of claims, in a row.

    Attributes:
        method: Sized for the whole batch, so that any part of it runs the same program.
        faults: Why each price cannot be used, or "" if it can.
    """

    convention: QuoteConvention
    method: Method
    issuer: Int[np.ndarray, " q"]
    faults: np.ndarray

    @classmethod
    def of(cls, market: Portfolio, claim: Any, prices: np.ndarray, issuer: np.ndarray) -> "Batch":
        """Prepare the quotes of one batch."""
        if not (has_rows(claim) and claim.quoted_as in ("yield", "spread")):
            raise InputError(
                f"claims has {shown(claim)}. The issuers' profiles are fitted to bonds and single-"
                "name default swaps. Leave it out."
            )
        claim = as_rows(claim)
        kind = convention_of(claim)
        rules = [(np.isfinite(prices), "is not finite."), *kind.rules(claim, prices)]
        # A complaint's first sentence will do, since its remedy is for a whole array of them.
        complaints = [text.split(". ")[0].removesuffix(".") + "." for _, text in rules]
        faults = np.select([~holds for holds, _ in rules], complaints, "")
        usable: Any = np.where(faults == "", prices, STAND_IN_PRICE)
        # With a profile for each issuer, the sweep is quicker than the default even without rights.
        method = BackwardSweep().prepare(market.model, claim, 0.0)
        return cls(kind.of(claim, usable, market.model), method, issuer, faults)

    @property
    def claim(self) -> Any:
        """The claims."""
        return self.convention.claim

    def repriced(
        self, values: np.ndarray | None, market: Portfolio, weights: np.ndarray, stale: np.ndarray
    ) -> Float[np.ndarray, "parts q"]:
        """Return what `compare` needs, pricing only the claims of the issuers that are `stale`."""
        claim = self.claim
        count = len(self.issuer)
        rows = np.flatnonzero(stale[self.issuer])
        if values is not None and not rows.size:
            return values
        # Fewer claims than fill a block would compile another program.
        block = self.method.claims_at_once(claim) or 1
        rows = padded(rows, max(len(rows), min(count, block)))
        parts = self.convention.parts_of(member(on_host(claim), rows))
        prices = np.asarray(price(market, parts, self.method, issuer=self.issuer[rows])) @ weights
        prices = prices.reshape(-1, len(rows))
        values = np.empty((len(prices), count)) if values is None else values.copy()
        values[:, rows] = prices
        return values


class MarketQuotes(NamedTuple):
    """All the quotes in one row, and their values when they were last priced."""

    given: QuoteRows
    batches: tuple[Batch, ...]
    probabilities: Float[np.ndarray, " n"]
    values: tuple[Any, ...]

    @classmethod
    def of(
        cls,
        market: Portfolio,
        given: QuoteRows,
        layout: QuoteLayout,
        issuer: Int[np.ndarray, " q"],
        probabilities: np.ndarray,
    ) -> "MarketQuotes":
        """Prepare the quotes. Nothing is priced yet."""
        groups = zip(given.claims, *map(layout.split, (given.prices[0], issuer)), strict=True)
        batches = tuple(
            Batch.of(market, claim, prices.ravel(), owners.ravel())
            for claim, prices, owners in groups
            if prices.size
        )
        return cls(given, batches, probabilities, (None,) * len(batches))

    @property
    def faults(self) -> np.ndarray:
        """Why each price cannot be used, or "" if it can."""
        return np.concatenate([batch.faults for batch in self.batches])

    @property
    def maturities(self) -> Float[np.ndarray, " q"]:
        """The time of each claim's last payment."""
        return np.concatenate([batch.claim.maturity for batch in self.batches])

    @property
    def has_options(self) -> Bool[np.ndarray, " q"]:
        """Which bonds are in a batch that has calls or puts."""
        return self._by_quote([exercise_count(each.claim) > 0 for each in self.batches])

    @property
    def is_swap(self) -> Bool[np.ndarray, " q"]:
        """Which claims are default swaps."""
        return self._by_quote([each.claim.quoted_as == "spread" for each in self.batches])

    @property
    def shares(self) -> Float[np.ndarray, "q steps"]:
        """How each quote's duration divides among the steps of a profile."""
        pairs = ((batch.claim, np.asarray(batch.convention.level)) for batch in self.batches)
        return np.concatenate([key_rate_shares(*pair) for pair in pairs])

    def weights(self, used: Bool[np.ndarray, " q"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the squared errors, and half of any bid-ask spreads, in bp."""
        units = abs(np.concatenate([batch.convention.unit for batch in self.batches]))
        known = used & np.isfinite(self.given.half_spreads[0])
        widths_bp = np.where(known, self.given.half_spreads[0], 0) / np.where(known, units, 1)
        widths_bp /= BASIS_POINT
        weights = np.where(used, self.given.weights[0], 0) * precisions(widths_bp, known)
        return weights, np.where(known, widths_bp, np.nan)

    def repriced(self, market: Portfolio, stale: Bool[np.ndarray, " issuers"]) -> "MarketQuotes":
        """Return the quotes with these issuers priced again."""
        # The batches compile side by side, and then each runs on every core.
        values = side_by_side(
            lambda pair: pair[0].repriced(pair[1], market, self.probabilities, stale),
            list(zip(self.batches, self.values, strict=True)),
        )
        return self._replace(values=tuple(values))

    def comparison(self) -> Comparison:
        """Compare the quotes with their last prices. One that cannot be used has NaN."""
        pairs = zip(self.batches, self.values, strict=True)
        with np.errstate(all="ignore"):
            parts = [on_host(batch.convention.compare(values)) for batch, values in pairs]
        prices, levels, units, errors = joined(parts)
        rest = (levels, units, errors / BASIS_POINT)
        usable: list[Any] = [np.where(self.faults == "", part, np.nan) for part in rest]
        return Comparison(prices, *usable)

    def _by_quote(self, by_batch: list[bool]) -> Bool[np.ndarray, " q"]:
        return np.repeat(by_batch, [len(batch.issuer) for batch in self.batches])
