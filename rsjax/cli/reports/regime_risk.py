"""How well a book's risk to a switch of regime is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsjax.book.risk_result import BookRisk
from rsjax.calibration.single_date.fit import Fit
from rsjax.cli import layout
from rsjax.cli.inputs import Valuation
from rsjax.cli.layout import Words, amounts
from rsjax.model.portfolio import Portfolio


class JumpRanges(NamedTuple):
    """Each instrument's jump to each regime, and then the total's, with the `ends` of its range."""

    jumps: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, risk: BookRisk, order: np.ndarray) -> "JumpRanges":
        """Take them from a book's risk, in the order of its table."""
        total = risk.total()

        def with_total(name: str) -> np.ndarray:
            return np.concatenate([np.asarray(getattr(risk, name))[order], [getattr(total, name)]])

        return cls(with_total("jump_to_regime"), with_total("jump_range"))

    @property
    def undetermined(self) -> np.ndarray:
        """Which ranges are wider than their jumps are large."""
        return np.ptp(self.ends, axis=-1) > abs(self.jumps) + 1e-9 * abs(self.jumps).max()

    def columns(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return the ends, for a file."""
        return {
            f"jump_to_regime_{name}_{end}": self.ends[:, regime, side]
            for regime, name in enumerate(names)
            for side, end in enumerate(("low", "high"))
        }

    def table(self, ids: Words, names: Sequence[str]) -> list[str]:
        """Set each range beside its jump."""
        columns = []
        for regime in np.flatnonzero(self.ends.any(axis=(0, 2))).tolist():
            cells = amounts([*self.jumps[:, regime], *self.ends[:, regime].T.ravel()], 3)
            jumps, lows, highs = np.reshape(cells, (3, -1)).tolist()
            marks = np.where(self.undetermined[:, regime], " ?", "  ")
            spans = [f"{a} to {b}{mark}" for a, b, mark in zip(lows, highs, marks, strict=True)]
            columns += [(names[regime], jumps), (f"{names[regime]}\n95 % range  ", spans)]
        title = "Gain on a switch to each regime"
        return layout.table(title, [("Instrument", ids), *columns]) if columns else []


def how_well_known(market: Valuation, fit: Fit | None, ranges: JumpRanges | None) -> str:
    """Say in plain words how far the jumps and the derivatives in the generator can be trusted."""
    record = market.record
    if market.model.regimes == 1:
        return ""
    if isinstance(market.model, Portfolio):
        return (
            "Each jump includes the defaults that its shock brings. An index and its tranches do "
            "not determine these jumps: other models fit as well and give others."
        )
    if ranges:
        open_ended = (
            " The quotes do not determine those marked ?, whose range is wider than they are."
        )
        return (
            "Each range spans the models that fit the quotes about as well, in this regime."
            f"{open_ended * bool(ranges.undetermined.any())}"
        )
    if fit is None and record is None:
        return (
            "The model file records no fit, so nothing says how well these jumps are known: they "
            "rest on its generator and hazard rates. Pass --quotes for their ranges."
        )
    if fit is not None or (record and not record.parameters):
        return (
            "The quotes do not determine these jumps. They come from the chain and the regimes' "
            "hazard rates, which were given, and the quotes set only the hazard profile."
        )
    assert record is not None
    if record.rank < record.parameters:
        return (
            f"The quotes determine only {record.rank} combinations of the {record.parameters} free "
            "parameters. So they do not determine these jumps, or the generator's derivatives: "
            "other models fit as well and give others. Pass --quotes for the ranges."
        )
    return "These jumps are as uncertain as the fitted parameters. Pass --quotes for their ranges."
