"""What a fit was asked for and what it found: enough to repeat it, or to start from it."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rsjax.calibration.parameters.free import Entry, entries_named
from rsjax.checks import Values
from rsjax.model.model import Model

Limits = tuple[tuple[str, float, float], ...]


class Request(NamedTuple):
    """The settings of a fit.

    Attributes:
        free: The names of the free fields, or of single entries.
        bounds: A name, with its least and greatest value: infinite where there is no limit.
        exact: What reprices every quote: "none", "generator" or "hazard".
        shared: The fields that several curves had in common.
        holds_jumps: Whether the prior was an earlier fit, and so held the jumps between regimes.
        group: In a fit of the issuers' profiles, the heading of the groups that shared a shape.
        by: The header under which its table named the issuers.
    """

    free: tuple[str, ...] = ()
    bounds: Limits = ()
    exact: str = "none"
    robust_bp: float | None = None
    bid_ask: bool = False
    shared: tuple[str, ...] = ()
    holds_jumps: bool = False
    group: str = ""
    by: str = ""

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The bounds, as `calibrate` takes them."""
        return {name: (low, high) for name, low, high in self.bounds}


class Record(NamedTuple):
    """One curve's request, and what came of it.

    Attributes:
        prior_strength: In basis points, or 0 if there was no prior.
        prior: The values towards which it pulled the free parameters.
        noise_bp: The quotes' estimated noise about the model, before any exact fit.
        rank, parameters: How many combinations the quotes determine, of how many parameters.
        probabilities: Of each regime's being the current one.
    """

    request: Request
    prior_strength: float
    prior: tuple[float, ...]
    noise_bp: float
    rank: int
    parameters: int
    probabilities: tuple[float, ...]


class SavedFit(NamedTuple):
    """What a model file holds: the model, and any current regime, date and record of its fit.

    Examples:
        >>> import rsjax as rs
        >>> rs.save_model("flat.toml", rs.Model([[0.0]], hazard=0.02), regime=0)
        >>> model, regime, date, record = rs.load_fit("flat.toml")
        >>> model.hazard.tolist(), regime, date
        ([0.02], 0, None)
    """

    model: Model
    regime: int | Values | None
    date: datetime.date | None
    record: Record | None = None


def names_of(model: Model, entries: Sequence[Entry], fixed: Iterable[Entry]) -> tuple[str, ...]:
    """Name free entries, a whole field at a time where all of it is free or fixed by bounds."""
    names = []
    for field in dict.fromkeys(entry.field for entry in entries):
        whole = set(entries_named(model, "free", field)) <= {*entries, *fixed}
        names += [field] if whole else [str(entry) for entry in entries if entry.field == field]
    return tuple(names)


def bounds_of(model: Model, limits: Mapping[Entry, tuple[float, float]]) -> Limits:
    """List bounds, a whole field at a time where all of it has the same."""
    pairs = {
        entry: (float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf)))
        for entry, (low, high) in limits.items()
    }
    listed = []
    for field in dict.fromkeys(entry.field for entry in pairs):
        own = {entry: pairs.get(entry) for entry in entries_named(model, "bounds", field)}
        if len(set(own.values())) == 1:
            listed.append((field, *pairs[next(iter(own))]))
        else:
            listed += [(str(entry), *pair) for entry, pair in own.items() if pair]
    return tuple(listed)
