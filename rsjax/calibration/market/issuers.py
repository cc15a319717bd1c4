"""Who is in today's market: the issuers, their groups, and what was known of each before."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rsjax.book.proxies import with_proxies
from rsjax.calibration.market.approximation import EDGES, HIGHEST, LOWEST, TENORS
from rsjax.calibration.quotes.arrangement import QuoteLayout
from rsjax.calibration.single_date.portfolios import refuse_shock
from rsjax.errors import InputError, shown, suggestion
from rsjax.model.coefficients import with_profile
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.profile import Profile
from rsjax.pricing.pairing import issuer_numbers

GROUP = "group"
"""The heading under which a market keeps the labels that `calibrate` was given."""


class Issuers(NamedTuple):
    """A market whose profiles are yet to be fitted.

    Attributes:
        of_quote: The number of each quote's issuer.
        heading: That of the groups which share a shape, or "" if all the issuers do.
        credit: Each issuer's hazard × loss in each regime, before its profile.
        earlier: Each issuer's levels in the earlier market, or NaN if it was not in one.
    """

    market: Portfolio
    of_quote: Int[np.ndarray, " q"]
    heading: str
    credit: Float[np.ndarray, "issuers n"]
    earlier: Float[np.ndarray, "issuers steps"]

    @classmethod
    def of(
        cls, model: Any, layout: QuoteLayout, issuer: Any, group: Any, previous: Portfolio | None
    ) -> "Issuers":
        """Check the arguments of `calibrate`. `group` may be a heading in `previous` too."""
        labels = _in_a_row("issuer", issuer, layout)
        market = _market(model, labels, may_grow=previous is not None)
        of_quote = issuer_numbers(labels, market, market.size, _Row(labels.shape))
        places = _places_in(previous, market)
        # The labels of the earlier market fill the gaps in today's.
        groups = {
            heading: [cells[place] if place >= 0 else "" for place in places]
            for heading, cells in (previous.groups if previous else ())
        }
        for heading, cells in market.groups:
            before = groups.get(heading, cells)
            groups[heading] = [own or other for own, other in zip(cells, before, strict=True)]
        if group is not None and not isinstance(group, str):
            groups[GROUP] = commonest(_in_a_row("group", group, layout), of_quote, market.size)
            group = GROUP
        if group and group not in groups:
            raise InputError(
                f"group is {shown(group)}, which is not a heading in the model's groups."
                f"{suggestion(group, groups)} Give a label for each claim."
            )
        credit = _credit(market)
        if not credit.any(axis=1).all():
            raise InputError(
                "A profile scales the hazard rates, and hazard × loss is 0 in every regime. Give "
                "the model a positive hazard and loss, such as 0.01 and 0.6."
            )
        earlier = _levels_of(previous or market)
        if previous is not None:
            earlier = np.where(places[:, None] >= 0, earlier[places], np.nan)
        return cls(market.replace(groups=groups), of_quote, group or "", credit, earlier)

    @property
    def groups(self) -> tuple[list[str], Int[np.ndarray, " issuers"]]:
        """The groups' labels, and the number of each issuer's group."""
        cells = dict(self.market.groups).get(self.heading, [""] * self.market.size)
        labels, numbers = np.unique(cells, return_inverse=True)
        return labels.tolist(), numbers

    def market_at(self, levels: Float[np.ndarray, "issuers steps"]) -> Portfolio:
        """Return the market whose profiles have these levels."""
        factors = np.exp(levels) / self.credit.mean(axis=1, keepdims=True)
        return self.market.replace(profile=Profile(TENORS, factors))


class _Row(NamedTuple):
    """Stands for all the claims, in a row."""

    batch_shape: tuple[int, ...]


def commonest(labels: Any, issuer: Int[np.ndarray, " q"], size: int) -> list[str]:
    """Return the label that most of each issuer's quotes have, or "" if none has one."""
    pairs = Counter(zip(issuer.tolist(), map(str, labels), strict=True))
    found = {number: label for (number, label), _ in reversed(pairs.most_common()) if label}
    return [found.get(number, "") for number in range(size)]


def _in_a_row(field: str, given: Any, layout: QuoteLayout) -> np.ndarray:
    """Return labels that are arranged like the claims, in one row."""
    parts = given if layout.grouped else [given]
    try:
        if isinstance(parts, str):
            raise TypeError
        pairs = zip(parts, layout.shapes, strict=True)
        return np.concatenate([np.broadcast_to(part, shape).ravel() for part, shape in pairs])
    except (TypeError, ValueError):
        shapes = list(layout.shapes) if layout.grouped else layout.shapes[0]
        raise InputError(
            f"{field} is {shown(given)}. Give one for each claim, in the claims' shape: {shapes}."
        ) from None


def _market(model: Any, labels: np.ndarray, *, may_grow: bool) -> Portfolio:
    """Return the portfolio that was given, or else one of the issuers that are quoted."""
    names = [label for label in dict.fromkeys(labels.tolist()) if isinstance(label, str)]
    if model.batch_shape:
        raise InputError(f"model is a batch, {model.batch_shape}. Give one chain for all issuers.")
    if not isinstance(model, Portfolio):
        chain = with_profile(model, None)
        if labels.dtype.kind in "iu":
            return Portfolio(chain, size=max(int(labels.max()) + 1, 1))
        if not names or not all(isinstance(label, str) and label for label in labels.tolist()):
            raise InputError(f"issuer is {shown(labels)}. Give every claim a name, or a number.")
        return Portfolio(chain, names=names)
    refuse_shock(model)
    known = set(model.names or names)
    newcomers = {name: range(model.size) for name in names if name not in known}
    if not (may_grow and newcomers):
        return model
    return with_proxies(model, newcomers)


def _places_in(previous: Portfolio | None, market: Portfolio) -> Int[np.ndarray, " issuers"]:
    """Return each issuer's number in the earlier market, or -1."""
    if previous is not None and (previous.names is None) != (market.names is None):
        raise InputError(
            "Issuers are found in the previous fit by name, and only one of the two has names. "
            "Give issuer as it was given then, or fit afresh."
        )
    numbers = {name: n for n, name in enumerate(issuer_names(previous) if previous else ())}
    return np.array([numbers.get(name, -1) for name in issuer_names(market)])


def _credit(market: Portfolio) -> Float[np.ndarray, "issuers n"]:
    issuers = market.replace(shock=None).issuers
    return np.asarray(issuers.hazard, float) * np.asarray(issuers.loss, float)


def _levels_of(market: Portfolio) -> Float[np.ndarray, "issuers steps"]:
    """Return the levels of each issuer's own profile, in the middle of each step, or else NaN."""
    middles = (EDGES[1:] + EDGES[:-1]) / 2
    if market.profile is None:
        return np.full((market.size, len(middles)), np.nan)
    steps = (np.asarray(market.profile.times)[:, None] <= middles[:, None]).sum(axis=-1)
    factors = np.take_along_axis(np.asarray(market.profile.values), steps, axis=1)
    spreads = factors * _credit(market).mean(axis=1, keepdims=True)
    return np.log(spreads.clip(np.exp(LOWEST), np.exp(HIGHEST)))
