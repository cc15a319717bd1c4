"""Taking a book from one day's market to another's, one cause at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax import checks
from rsjax.book.explain.cash import Period, Settled, ShortRate
from rsjax.book.explain.days import (
    GONE,
    are_equal,
    delayed,
    has_same_regimes,
    just_after,
    later_numbers,
    with_rates_of,
)
from rsjax.book.explain.result import Explanation
from rsjax.book.holdings import Holding, at_market, holdings_of, market_prices_of
from rsjax.book.repricing import repriced
from rsjax.checks import Numbers
from rsjax.claims.base import Claim
from rsjax.claims.pools import PoolClaim, Tranche
from rsjax.errors import InputError, shown, warn
from rsjax.kernels.compiling import side_by_side
from rsjax.model.model import Model, market_of
from rsjax.model.portfolio import Portfolio, issuer_names, past_shares
from rsjax.model.regimes import as_probabilities, mean_over
from rsjax.pricing.pairing import for_each_claim

NAMES_SHOWN = 5


class Day(NamedTuple):
    """One day's model, and the probability that each regime is the current one."""

    model: Any
    probabilities: np.ndarray


def explain(
    before: Model | Portfolio,
    after: Model | Portfolio,
    claims: Claim | Sequence[Claim],
    positions: Numbers | None = None,
    *,
    elapsed: float,
    regime: int | str | Numbers,
    regime_after: int | str | Numbers | None = None,
    issuer: Any = None,
    prices: Any = None,
    prices_after: Any = None,
) -> Explanation:
    """Return the change in the value of positions between two days, in money, by cause.

    The book is valued again after each of these steps, and each part is one step's gain:

        carry      Time passes and cash is paid. Each tenor keeps its rate and its hazard.
        curve      The curve, the short rates and the rate factor become the second day's.
        regime     The current regime becomes the second day's.
        credit     So does the rest of the model: hazard rates, losses, and the chain itself.
        residual   The prices become the market's.

    So the parts add up to the change, and the joint effect of two causes goes to the later one.

    Args:
        before, after: Each day's model or market, with its times counted from its own day. Issuers
            are matched by name. One that `after` lacks keeps its credit, with a warning.
        claims, positions, issuer: The book on the first day, as in `book_risk`.
        elapsed: The years between the days: 1 / 365 from one day to the next.
        regime, regime_after: Each day's regime, or its probabilities. By default it is the same.
        prices: The market's dirty prices on the first day, as in `book_risk`. Each bond then keeps
            that day's option-adjusted spread until the last step.
        prices_after: Those on the second day, per unit that is then outstanding. A claim with None
            or NaN stays at its first day's spread.

    Returns:
        An `Explanation`, with a row for each of the claims' members: `start_value`, `end_value`,
        `cash`, `change` and the five parts. It has `total()`, `table()` and `plot()`.

    Examples:
        >>> import rsjax as rs
        >>> monday = rs.Model([[0.0]], rate=0.03, hazard=0.02, loss=0.6)
        >>> tuesday = monday.replace(rate=0.031)
        >>> bond = rs.ZeroBond(5.0)
        >>> day = rs.explain(monday, tuesday, bond, 1_000_000, elapsed=1 / 365, regime=0)
        >>> print(day.carry.round())  # A day's interest on 810,584 at 4.2 %
        [93.]
        >>> print(day.curve.round(), day.change.round())  # Five years × 10 basis points
        [-4041.] [-3948.]
    """
    for name, model in (("before", before), ("after", after)):
        if not isinstance(model, Model | Portfolio) or model.batch_shape:
            raise InputError(f"{name} is {shown(model)}. Give one Model or one Portfolio.")
    if not checks.is_concrete(before, after, claims, positions, elapsed, prices, prices_after):
        raise InputError("explain takes no traced values. Call it outside jit and grad.")
    years = checks.as_years("elapsed", elapsed)
    if years.ndim:
        raise InputError(f"elapsed has shape {years.shape}. Give one time, in years.")
    first = Day(before, np.asarray(as_probabilities(regime, before)))
    later_regime = regime if regime_after is None else regime_after
    second = Day(after, np.asarray(as_probabilities(later_regime, after, "regime_after")))
    holdings = holdings_of(before, claims, positions, issuer)
    if prices is not None:
        weights = checks.as_array(first.probabilities)
        holdings = at_market(before, holdings, market_prices_of(prices, claims), weights)
    pairs = zip(market_prices_of(prices_after, claims), holdings, strict=True)
    later = [_as_prices_after(given, holding.claim) for given, holding in pairs]
    return explanation_of(first, second, float(years), holdings, later)


def explanation_of(
    first: Day,
    second: Day,
    elapsed: float,
    holdings: Sequence[Holding],
    prices_after: Sequence[np.ndarray],
) -> Explanation:
    """Return what `explain` does, given checked holdings and their flat second prices or NaN."""
    if isinstance(first.model, Portfolio) != isinstance(second.model, Portfolio):
        raise InputError(
            "One day has a market of several issuers, and the other has one issuer's model. Give "
            "two of a kind."
        )
    end = just_after(elapsed, first.model)
    market = market_of(first.model)
    rate = ShortRate(market.curve, float(np.asarray(market.rate) @ first.probabilities))
    new_rates = with_rates_of(first.model, second.model, second.probabilities)
    unchanged, new_rates, new = (
        delayed(model, end, market.curve) for model in (first.model, new_rates, second.model)
    )
    new_regime = second.probabilities
    if not has_same_regimes(first.model, second.model):
        warn("The two days' chains have different regimes, so any move of regime is in `credit`.")
        new_regime = first.probabilities
    numbers = _later_issuers(first.model, second.model, holdings)

    def of_batch(pair: tuple[Holding, np.ndarray]) -> Explanation:
        holding, quoted = pair
        period = Period(holding.claim, end, rate)
        size, protection = _pool_terms(holding.claim, first.model, second.model)

        def prices_in(model: Any, holding: Holding = holding, at: float = end) -> np.ndarray:
            return repriced(model, holding, at).reshape(-1, model.regimes)

        def settled(prices: np.ndarray, probabilities: np.ndarray) -> Settled:
            cash, value, left = (mean_over(x, probabilities) for x in period.settled(prices))
            return Settled(cash * size, value, left)

        start = mean_over(prices_in(first.model, at=0.0), first.probabilities)
        carried = prices_in(unchanged)
        moved = carried if are_equal(unchanged, new_rates) else prices_in(new_rates)
        steps = [
            settled(carried, first.probabilities),
            settled(moved, first.probabilities),
            settled(moved, new_regime),
        ]
        is_gone: Any = False
        if holding.issuer is not None:
            later = numbers[np.asarray(holding.issuer)]
            is_gone = (later == GONE).ravel()
            holding = holding._replace(issuer=np.maximum(later, 0))
        last = settled(prices_in(new, holding), second.probabilities)
        last = last._replace(cash=last.cash + protection)
        steps.append(Settled(*np.where(is_gone, steps[-1], last)))

        # A claim that has a price on the second day was not called. One that has none keeps the
        # part of its first price that the model and its spread did not give.
        premium = np.ravel(holding.residuals(start.reshape(holding.positions.shape)))
        is_quoted = ~np.isnan(quoted) & (period.outstanding > 0)
        if (ended := ~np.isnan(quoted) & ~is_quoted & (quoted != 0)).any():
            warn(
                f"{ended.sum():,} claims end by the second day, so their prices then are not used."
            )
        cash = np.where(is_quoted, period.cash * size + protection, steps[-1].cash)
        modelled = steps[-1].value + premium * steps[-1].outstanding
        value = np.where(is_quoted, quoted * period.outstanding, modelled)
        wealth = [start, *(step.cash + step.value for step in steps), cash + value - premium]
        figures = (start + premium, value, cash, wealth[-1] - start, *np.diff(wealth, axis=0))
        return Explanation(*(figure * np.ravel(holding.positions) for figure in figures))

    parts = side_by_side(of_batch, list(zip(holdings, prices_after, strict=True)))
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


def _as_prices_after(given: Any, claim: Claim) -> np.ndarray:
    """Return a user's prices for one batch, flat, with NaN for none."""
    try:
        prices = np.asarray(np.nan if given is None else given, float)
    except (TypeError, ValueError):
        raise InputError(f"prices_after is {shown(given)}. Give numbers, or NaN.") from None
    checks.require("prices_after", prices, ~np.isinf(prices), "is not finite. Give NaN for none.")
    if getattr(claim, "claim", claim).quoted_as == "yield":
        checks.require("prices_after", prices, ~(prices < 0), "is negative.")
        complaint = "looks like a price per 100. Face is 1."
        checks.suspect("prices_after", prices, prices > 20, complaint)
    return np.ravel(for_each_claim("prices_after", prices, claim))


def _later_issuers(before: Any, after: Any, holdings: Sequence[Holding]) -> np.ndarray:
    """Return each issuer's number on the second day, and warn of those in the book with none."""
    owners = [np.ravel(holding.issuer) for holding in holdings if holding.issuer is not None]
    if not owners:
        return np.zeros(0, int)
    numbers = later_numbers(before, after)
    held = np.unique(np.concatenate(owners))
    if gone := [issuer_names(before)[number] for number in held[numbers[held] == GONE]]:
        more = f" and {len(gone) - NAMES_SHOWN:,} more" * (len(gone) > NAMES_SHOWN)
        warn(
            f"The second day's market lacks {', '.join(map(shown, gone[:NAMES_SHOWN]))}{more}. "
            "Such an issuer's credit is taken as unchanged, so a move in it or a default shows "
            "only in `residual`, and only with the second day's prices."
        )
    return numbers


def _pool_terms(claim: Claim, before: Any, after: Any) -> tuple[Any, Any]:
    """Return the part of a claim on which premiums are paid, and what new defaults paid on it."""
    if not isinstance(claim, PoolClaim):
        return 1.0, 0.0
    (lost, recovered), (lost_after, recovered_after) = map(past_shares, (before, after))
    has_defaults = lost_after + recovered_after > lost + recovered + 1e-12
    members = [set(issuer_names(pool)) for pool in (before, after)]
    if not has_defaults and members[0] != members[1]:
        warn(
            "The pool's issuers differ between the days, and it records no new default. Claims on "
            "the pool are taken to follow it, which is in `credit`."
        )
    size = np.ravel(claim.outstanding(before))
    if not has_defaults:
        return size, 0.0
    if not isinstance(claim, Tranche):
        raise InputError(
            "The pool has had a default between the days, and does not record what that paid on a "
            "basket. Leave the baskets out."
        )
    paid = np.asarray(claim.paid(checks.as_array(np.array([lost, lost_after]))))
    return size, paid[:, 1] - paid[:, 0]
