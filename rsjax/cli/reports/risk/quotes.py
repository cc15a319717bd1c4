"""A book's exposures to the quotes that its model was fitted to. Importing this takes a while."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rsjax.calibration.single_date.plausible import plausible_models
from rsjax.cli import layout
from rsjax.cli.inputs import Valuation
from rsjax.cli.reports.risk.exposures import Exposure, Refitted
from rsjax.errors import warn
from rsjax.io.instruments.book import Batch, note_recovery
from rsjax.io.instruments.curves import MarketCurve
from rsjax.io.instruments.quotes import parse_quotes
from rsjax.io.settings import ReadSettings
from rsjax.scenarios.results import column_names
from rsjax.workflows.books import HeldBook
from rsjax.workflows.quote_risk import Refit, quote_risk

LARGEST_REFIT_BP = 0.5


def read_refit(
    path: Path, market: Valuation, settings: ReadSettings, free: str | None, strength: float | None
) -> Refit:
    """Read the quotes, and return how the model follows them. The last two are the flags."""
    model = market.model
    quotes = parse_quotes(path, settings, one_model=True)
    note_recovery(quotes, np.asarray(model.loss))
    quotes.reading.warn()
    rate = float(np.mean(np.asarray(model.rate)))
    return Refit.of(quotes.on_curve(model.curve, rate), market.record, free, strength)


def refitted(
    market: Valuation, held: HeldBook, refit: Refit, curve: MarketCurve | None
) -> Refitted:
    """Fit the model to its quotes again, and follow each of them through to the book."""
    pairs = zip(held.holdings, held.book.batches, strict=True)
    as_held = replace(held.book, batches=tuple(Batch(own.claim, rows) for own, (_, rows) in pairs))
    found = quote_risk(market.model, market.current, as_held, refit, curve)
    assert found.fit is not None and found.credit is not None
    if found.moved_bp > LARGEST_REFIT_BP:
        warn(
            f"Refitting moves the model's quotes by up to {found.moved_bp:.1f} bp, and "
            "risk by quote is that of the refitted model. Give the quotes, --curve and --free "
            "that it was fitted with."
        )
    title = "Gain if one quote's yield, spread or volatility rises 1 bp"
    labels = column_names(refit.quotes.ids, ())
    names = layout.row_names(refit.quotes.ids, refit.quotes.maturities)
    moving = [*refit.request.free, *["the hazard profile"] * (refit.request.exact == "hazard")]
    centre = "as recorded" if refit.centre else "the model"
    used = refit.quotes.reading.conventions | {
        "refitted": f"{','.join(moving)}, to an RMSE of {found.fit.rmse_bp:.2f} bp",
        "prior": f"{centre}, at {refit.strength_bp:g} bp",
        "bumped yields": "continuous",
    }
    return Refitted(
        Exposure(title, "quote", labels, found.credit, dict(zip(labels, names, strict=True))),
        found.curve,
        plausible_models(found.fit) if found.fit.parameters else None,
        used,
    )
