"""From checked trades and terms to netting sets, padded so that they share compiled programs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from rsjax import checks
from rsjax.checks import Values
from rsjax.counterparty.netting_set import NettingSet, Party, Sampling
from rsjax.counterparty.terms import Collateral
from rsjax.counterparty.trades import NO_ISSUER, Trades, divided, with_length
from rsjax.model.model import AbstractModel, market_of
from rsjax.padding import padded, power_above, standard_size

USUAL_STEPS = 256
STEPS_WITH_NO_FACTOR = 1024
"""With no factor to smooth it, the exposure has kinks in time. Its steps are also far cheaper."""

USUAL_PATHS = 16_384
FEWEST_REPLICATES = 16
MOST_PATHS_AT_ONCE = 1024

FEWEST_TRADES = 256
FEWEST_PAYMENTS = 2048
FEWEST_OPTIONS = 8
SMALL_SET = 16_384
"""Sets with no more payments share a program. Larger ones do within a factor of 8 in size."""

FEW_SETS = 3
"""So many quadratures run in less time than optimising their programs would take."""


class Agreement(NamedTuple):
    """The terms of one netting set."""

    counterparty: Party
    collateral: Collateral | None


class Settings(NamedTuple):
    """What all the netting sets have in common.

    Attributes:
        paths: How many to draw, or None to sample only where quadrature does not serve.
        once: Whether the process values these sets and no others.
    """

    own: Party
    probabilities: Values
    steps: int | None
    paths: int | None
    key: Values
    once: bool


class Draft(NamedTuple):
    """A netting set before it is padded."""

    trades: Trades
    agreement: Agreement
    references: Int[np.ndarray, " issuers"]
    expiries: Values

    @property
    def margin_period(self) -> float:
        collateral = self.agreement.collateral
        return 0.0 if collateral is None else collateral.margin_period

    @property
    def needs_sampling(self) -> bool:
        return len(self.references) > 1 or len(self.expiries) > 0 or self.margin_period > 0

    @property
    def kind(self) -> tuple[Any, ...]:
        """What netting sets must have in common to be padded alike."""
        entries = sum(len(payments.trade) for payments in self.trades.payments)
        return (
            self.needs_sampling,
            self.margin_period > 0,
            self.agreement.collateral is None,
            _count(self.trades.options) > 0,
            _size_class(len(self.references), 2, 4),
            _size_class(len(self.expiries), 2, 4),
            _size_class(entries, SMALL_SET, 8),
        )


def drafts_of(
    model: AbstractModel, trades: Trades, sets: np.ndarray, agreements: Sequence[Agreement]
) -> list[Draft]:
    """Divide the trades by the number of each one's set. Traced claims are one set."""
    is_concrete = checks.is_concrete(trades.payments, trades.options)
    parts = divided(trades, sets, len(agreements)) if is_concrete else [trades]

    def draft(part: Trades, agreement: Agreement) -> Draft:
        references = np.arange(getattr(model, "size", 1))
        if checks.is_concrete(part.issuer):
            references = np.unique(part.issuer[part.issuer != NO_ISSUER])
        expiries: Values = np.zeros(0)
        if part.options is not None and market_of(model).rate_factor is not None:
            expiries = np.unique(part.options.dates) if is_concrete else part.options.dates
        return Draft(part, agreement, references.astype(np.int32), expiries)

    return list(map(draft, parts, agreements))


def netting_sets(
    model: AbstractModel, drafts: Sequence[Draft], settings: Settings
) -> list[NettingSet]:
    """Return the netting sets, in which those of one kind have the same shapes."""
    groups = defaultdict(list)
    for draft in drafts:
        groups[draft.kind].append(draft)
    sizes = {kind: _Sizes.of(group) for kind, group in groups.items()}
    return [
        _padded(model, draft, sizes[draft.kind], settings, len(groups[draft.kind]))
        for draft in drafts
    ]


class _Sizes(NamedTuple):
    """The length of each list in some netting sets, which is 0 if none of them has it."""

    trades: int
    payments: list[int]
    options: int
    references: int
    expiries: int

    @classmethod
    def of(cls, drafts: Sequence[Draft]) -> "_Sizes":
        def enough(counts: Any, least: int) -> int:
            most = max(counts)
            return most and max(power_above(most), least)

        batches = zip(*(draft.trades.payments for draft in drafts), strict=True)
        payments = [enough(map(_count, batch), FEWEST_PAYMENTS) for batch in batches]
        options = enough((_count(draft.trades.options) for draft in drafts), FEWEST_OPTIONS)
        if not options and not any(payments):  # Trades that pay nothing are valued all the same.
            payments[0] = FEWEST_PAYMENTS
        references = max(len(draft.references) for draft in drafts)
        expiries = max(len(draft.expiries) for draft in drafts)
        return cls(
            trades=enough((len(draft.trades.issuer) for draft in drafts), FEWEST_TRADES),
            payments=payments,
            options=options,
            references=references and standard_size(references),
            expiries=expiries and standard_size(expiries),
        )


def _padded(
    model: AbstractModel, draft: Draft, sizes: _Sizes, settings: Settings, alike: int
) -> NettingSet:
    """Return one of `alike` netting sets that have these sizes."""
    trades = draft.trades
    expiries = draft.expiries
    if checks.is_concrete(trades.payments, trades.options):
        used = [batch for batch, size in enumerate(sizes.payments) if size]
        trades = Trades(
            positions=with_length(trades.positions, max(sizes.trades, 1)),
            issuer=with_length(trades.issuer, max(sizes.trades, 1)),
            payments=tuple(with_length(trades.payments[k], sizes.payments[k]) for k in used),
            samples=tuple(trades.samples[batch] for batch in used),
            options=with_length(trades.options, sizes.options) if sizes.options else None,
        )
        expiries = with_length(expiries, sizes.expiries)
    # Spare issuers repeat the last, and get no payments, since each trade takes its first match.
    references = draft.references if len(draft.references) else np.zeros(1, np.int32)
    collateral = draft.agreement.collateral
    sampling = None
    if draft.needs_sampling or settings.paths is not None:
        sampling = _sampling(settings.paths or USUAL_PATHS)
    floats = any(payments.deposits is not None for payments in trades.payments)
    is_costly = floats or sampling or sizes.options or market_of(model).rate_factor is not None
    netting_set = NettingSet(
        model=model,
        trades=trades,
        parties=(draft.agreement.counterparty, settings.own),
        references=padded(references, sizes.references) if sizes.references else None,
        expiries=expiries if sizes.expiries else None,
        probabilities=settings.probabilities,
        spread_shifts=np.zeros(2 + sizes.references),
        threshold=None if collateral is None else _threshold(collateral),
        margin_period=np.asarray(draft.margin_period) if draft.margin_period else None,
        key=settings.key if sampling else None,
        steps=settings.steps or (USUAL_STEPS if is_costly else STEPS_WITH_NO_FACTOR),
        sampling=sampling,
        is_optimised=not settings.once or sampling is not None or alike > FEW_SETS,
    )
    return jax.tree.map(_on_device, netting_set)


def _on_device(values: Values) -> Values:
    if not isinstance(values, np.ndarray | np.generic):
        return values
    with jax.ensure_compile_time_eval():
        return checks.as_array(values) if values.dtype.kind == "f" else jax.device_put(values)


def _threshold(collateral: Collateral) -> Values:
    xp = checks.namespace(collateral)
    return xp.asarray(collateral.threshold) + xp.asarray(collateral.minimum_transfer)


def _sampling(paths: int) -> Sampling:
    replicates = max(math.ceil(paths / MOST_PATHS_AT_ONCE), FEWEST_REPLICATES)
    return Sampling(replicates, min(power_above(paths / replicates), MOST_PATHS_AT_ONCE))


def _count(entries: Any) -> int:
    return 0 if entries is None else len(entries.trade)


def _size_class(count: int, smallest: int, ratio: int) -> int:
    return math.ceil(math.log(max(count / smallest, 1), ratio))
