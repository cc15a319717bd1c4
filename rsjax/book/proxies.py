"""Issuers that a market lacks, each given the median credit curve of its peers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.profile import Profile


def with_proxies(
    market: Portfolio, peers: Mapping[str, Sequence[int]], *, in_pool: bool = True
) -> Portfolio:
    """Return one market with more issuers at its end, given each one's name and peers' numbers.

    A proxy defaults apart from its peers. Unless it is `in_pool` its notional is 0, so that
    tranches on the market keep their prices.
    """
    own = {"scale": market.scale, "hazard": market.hazard, "loss": market.loss}
    if market.profile is not None:
        own |= {"times": market.profile.times, "values": market.profile.values}
    if market.notional.size > 1 or not in_pool:
        own["notional"] = market.notional
    rows = {
        name: np.broadcast_to(array, (market.size, *array.shape[1:]))
        for name, array in own.items()
        if array is not None
    }
    medians = {members: _median(rows, list(members)) for members in {*map(tuple, peers.values())}}
    added = [medians[tuple(members)] for members in peers.values()]
    fields: dict[str, Any] = {
        name: np.concatenate([array, [proxy[name] for proxy in added]])
        for name, array in rows.items()
    }
    if not in_pool:
        fields["notional"][market.size :] = 0
    if market.profile is not None:
        fields["profile"] = Profile(fields.pop("times"), fields.pop("values"))
    return market.replace(
        **fields,
        size=market.size + len(peers),
        names=[*issuer_names(market), *peers],
        groups={heading: [*labels, *[""] * len(peers)] for heading, labels in market.groups},
    )


def _median(rows: Mapping[str, np.ndarray], members: list[int]) -> dict[str, np.ndarray]:
    """Return the fields of an issuer whose hazard rates are the medians of some others'.

    A hazard rate is a product of a scale, a rate for the regime and a profile, and the median of a
    product is not the product of the medians. So each issuer's level is first moved into the last.
    """
    peers = {name: array[members] for name, array in rows.items()}
    proxy = {name: np.median(array, axis=0) for name, array in peers.items()}
    scale = proxy["scale"] if proxy["scale"] > 0 else 1.0
    levels = peers["scale"] / scale
    if "hazard" in peers:
        proxy["hazard"] = np.median(levels[:, None] * peers["hazard"], axis=0)
        if proxy["hazard"].any():
            levels = levels * peers["hazard"].mean(axis=1) / proxy["hazard"].mean()
    if "values" in peers:
        # The proxy steps where the peer with the most steps does.
        proxy["times"] = max(peers["times"], key=lambda times: len(np.unique(times)))
        starts = np.append(0.0, proxy["times"])
        middles = starts + np.diff(starts, append=starts[-1] + 1) / 2
        steps = (peers["times"][:, None, :] <= middles[:, None]).sum(axis=-1)
        factors = np.take_along_axis(peers["values"], steps, axis=1)
        proxy["values"] = np.median(levels[:, None] * factors, axis=0)
    return proxy
