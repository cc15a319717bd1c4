"""A book's risk to a switch of regime, and how well it is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsjax.book.risk_result import BookRisk
from rsjax.cli import layout
from rsjax.cli.inputs import Valuation
from rsjax.cli.layout import Words, amounts, fixed
from rsjax.cli.reports.books import money
from rsjax.model.coefficients import array_of, has_constant_generator
from rsjax.model.portfolio import Portfolio


class JumpRanges(NamedTuple):
    """Each instrument's jump to each regime, and then the total's, with the `ends` of its range."""

    jumps: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, risk: BookRisk) -> "JumpRanges":
        """Take them from a book's risk."""
        total = risk.total()

        def with_total(name: str) -> np.ndarray:
            return np.concatenate([getattr(risk, name), [getattr(total, name)]])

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

    def table(self, ids: Words, names: Sequence[str], shown: Sequence[int]) -> list[str]:
        """Set each range beside its jump, for the regimes that are `shown`."""
        columns = []
        for regime in (regime for regime in shown if self.ends[:, regime].any()):
            cells = amounts([*self.jumps[:, regime], *self.ends[:, regime].T.ravel()], 3)
            jumps, lows, highs = np.reshape(cells, (3, -1)).tolist()
            marks = np.where(self.undetermined[:, regime], " ?", "  ")
            spans = [f"{a} to {b}{mark}" for a, b, mark in zip(lows, highs, marks, strict=True)]
            columns += [(names[regime], jumps), (f"{names[regime]}\n95 % range  ", spans)]
        title = "Gain on a switch to each regime"
        return layout.table(title, [("Instrument", ids), *columns]) if columns else []


def switch_table(market: Valuation, jumps: np.ndarray, ranges: JumpRanges | None) -> list[str]:
    """Return the book's gain on a switch to each regime, beside the rate at which that happens."""
    if len(market.names) == 1:
        return []
    columns: list[tuple[str, Sequence[str]]] = [("Regime", Words(market.names))]
    if has_constant_generator(market.model):
        rates = np.asarray(array_of(market.model, "generator")) * (1 - np.eye(len(jumps)))
        columns.append(("Switches\na year", fixed(market.probabilities @ rates, 3)))
    columns.append(("Gain", money(jumps)))
    if ranges:
        lows, highs = ranges.ends[-1].T
        marks = Words("?" * int(is_wide) for is_wide in ranges.undetermined[-1])
        columns += [("95 % range\nfrom", amounts(lows, 3)), ("to", amounts(highs, 3)), ("", marks)]
    return layout.table("Gain on a switch to each regime", columns)


def how_well_known(
    market: Valuation, on_whole_model: bool, is_refitted: bool, ranges: JumpRanges | None
) -> str:
    """Say in plain words how far the jumps and the derivatives in the generator can be trusted."""
    record = market.record
    if market.model.regimes == 1:
        return ""
    if isinstance(market.model, Portfolio) and not on_whole_model:
        return (
            "These jumps rest on the chain and the regimes' hazard rates, which all the issuers "
            "share. One day's prices of their bonds and swaps do not determine them."
        )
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
    if not is_refitted and record is None:
        return (
            "The model file records no fit, so nothing says how well these jumps are known: they "
            "rest on its generator and hazard rates. Pass --quotes for their ranges."
        )
    if is_refitted or (record and not record.parameters):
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
