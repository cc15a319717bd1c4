"""A book's exposure to each quote from which its model was made."""

from typing import Any, NamedTuple

import numpy as np

from rsjax import checks
from rsjax.book.risk import book_risk
from rsjax.calibration.optimize.search import Search
from rsjax.calibration.parameters.free import resolve, split_names
from rsjax.calibration.quotes.arrangement import BidAsk
from rsjax.calibration.single_date import exact as exact_fit
from rsjax.calibration.single_date.calibrate import solve
from rsjax.calibration.single_date.fit import Fit
from rsjax.calibration.single_date.least_squares import Prior
from rsjax.calibration.single_date.problem import Problem, Settings
from rsjax.calibration.single_date.record import Record, Request
from rsjax.calibration.single_date.response import respond
from rsjax.errors import InputError
from rsjax.io.instruments.book import Book
from rsjax.io.instruments.curves import MarketCurve
from rsjax.io.instruments.quotes import Quotes
from rsjax.model.coefficients import array_of, with_array
from rsjax.model.fields import IN_FACTOR
from rsjax.model.model import Model
from rsjax.workflows.exposures import curve_quote_risk

USUAL_STRENGTH_BP = 1.0


class Refit(NamedTuple):
    """How the model follows its quotes: by a request, pulled towards `centre` or else itself."""

    quotes: Quotes
    request: Request
    strength_bp: float
    centre: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, quotes: Quotes, record: Record | None, free: str | None, strength_bp: float | None
    ) -> "Refit":
        """Repeat a recorded fit, but for what is given. What curves shared stays as it is."""
        request = record.request if record else Request(("generator",))
        names = request.free if free is None else tuple(split_names(free))
        if free is None:
            names = tuple(name for name in names if name.split("[")[0] not in request.shared)
        same = record is not None and set(names) == set(request.free)
        exact = "hazard" if request.exact == "hazard" else "none"
        request = request._replace(free=names, exact=exact, shared=())
        if record and same and record.prior_strength and strength_bp is None:
            return cls(quotes, request, record.prior_strength, record.prior)
        return cls(quotes, request, strength_bp or USUAL_STRENGTH_BP)

    def problem(self, model: Model, regime: Any) -> Problem:
        """Return the fit that starts from the model."""
        quotes = self.quotes
        request = self.request
        weights: Any = quotes.by_batch(quotes.weights)
        if request.bid_ask:
            weights = BidAsk(quotes.by_batch(quotes.bid), quotes.by_batch(quotes.ask), weights)
        centre = model
        entries = resolve(model, request.free, request.limits, or_nothing=True)[1].entries
        for (field, place), value in zip(entries, self.centre, strict=False):
            values = np.array(array_of(centre, field))
            values[place] = value
            centre = with_array(centre, field, checks.as_array(values))
        settings = Settings(
            free=request.free,
            regime=regime,
            bounds=request.limits,
            weights=weights,
            robust_bp=request.robust_bp,
            prior=Prior(centre, self.strength_bp),
            exact=request.exact,
        )
        problem = Problem.of(model, quotes.claims, quotes.by_batch(quotes.prices), settings)
        exact_fit.check(problem)
        return problem.holding_jumps() if request.holds_jumps and self.centre else problem


class QuoteRisk(NamedTuple):
    """The gain of each position, a row each, if each quote rises by a basis point.

    Attributes:
        credit: For the continuously compounded yield, par spread or volatility of each quote.
        curve: For each quote of the risk-free curve, as it is written.
        fit: The fit at today's quotes.
        moved_bp: The furthest that this fit moves the model's yield or spread for any quote.
    """

    credit: np.ndarray | None
    curve: np.ndarray | None
    fit: Fit | None = None
    moved_bp: float = 0.0


def quote_risk(
    model: Model, regime: Any, book: Book, refit: Refit | None, curve: MarketCurve | None
) -> QuoteRisk:
    """Chain the book's derivatives through the calibration, and the curve's construction.

    If a `curve` is given, it must be the model's.
    """
    credit = None
    fit = None
    moved_bp = 0.0
    if refit:
        quotes = refit.quotes
        problem = refit.problem(model, regime)
        fit = solve(problem, Settings(search=Search(starts=1)))
        response = respond(problem, fit._outcome, to_curve=curve is not None)
        model = fit.model
        moved_bp = response.moved_bp

    risk = book_risk(model, book.claims, book.by_batch(book.positions), regime=regime)
    to_zero_rates = book.in_row_order([risk.key_rates])
    if refit:
        to_parameters = np.zeros((len(book), len(response.to_quotes)))
        for column, (field, place) in enumerate(problem.free_parameters.entries):
            if field in IN_FACTOR:
                raise InputError(f"Risk by quote cannot follow a fit of {field}. Pass --free.")
            if (slopes := getattr(risk, field)) is not None:
                to_parameters[:, column] = book.in_row_order([slopes]).T[place[::-1]]
        if refit.request.exact == "hazard":
            to_profile = book.in_row_order([risk.hazard_profile])
            to_parameters[:, -to_profile.shape[1] :] = to_profile
        credit = quotes.in_row_order([to_parameters @ response.to_quotes], axis=1)
        if curve:
            to_zero_rates += to_parameters @ response.to_curve
    if not curve:
        return QuoteRisk(credit, None, fit, moved_bp)
    return QuoteRisk(credit, curve_quote_risk(to_zero_rates, curve), fit, moved_bp)
