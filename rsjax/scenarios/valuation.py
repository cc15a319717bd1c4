"""A book's prices in a block of scenarios, for one issuer's model, a market or a pool."""

import jax
import numpy as np
from jaxtyping import Float

from rsjax import checks
from rsjax.book.holdings import Holding
from rsjax.book.repricing import repriced
from rsjax.claims.rows import as_rows
from rsjax.model.coefficients import with_array, with_profile
from rsjax.model.model import Model, member, reshape_batch
from rsjax.model.portfolio import Portfolio
from rsjax.model.profile import Profile, ShiftedProfile
from rsjax.model.regimes import mean_over
from rsjax.padding import padded
from rsjax.pricing.prices import price_batch
from rsjax.scenarios.columns import SPREAD
from rsjax.scenarios.models import Scenarios
from rsjax.scenarios.pools import hazard_shift, pools_with, simplest_pools
from rsjax.workflows.books import HeldBook

PAIRS_AT_ONCE = 8192
"""The most pairs of a scenario and a claim whose terms are in memory together."""


class BookInScenarios:
    """Prices a book's rows in scenarios. At market, each keeps its spread or its residual."""

    def __init__(self, held: HeldBook, unchanged: Scenarios) -> None:
        self._held = held
        self._unchanged = unchanged
        self._base: dict[int, np.ndarray] = {}

    def base_prices(self) -> Float[np.ndarray, " rows"]:
        """Return the dirty prices per unit if nothing changes."""
        return self._joined(self._unchanged, list(map(self._base_of, self._batches)))[0]

    def prices(self, scenarios: Scenarios) -> Float[np.ndarray, "scenarios rows"]:
        """Return the dirty prices per unit in each scenario's own regime."""
        return self._joined(scenarios, self._by_regime(scenarios))

    @property
    def _batches(self) -> range:
        return range(len(self._held.holdings))

    def _joined(self, scenarios: Scenarios, by_regime: list[np.ndarray]) -> np.ndarray:
        batches = []
        for batch, prices in enumerate(by_regime):
            holding = self._held.holdings[batch]
            dirty = (prices @ scenarios.probabilities[:, :, None])[..., 0]
            if holding.prices is not None:
                today = mean_over(self._base_of(batch)[0], self._unchanged.probabilities[0])
                dirty = dirty + holding.residuals(today)
            batches.append(dirty)
        return self._held.book.in_row_order(batches, axis=1)

    def _base_of(self, batch: int) -> np.ndarray:
        """Return a batch's unchanged prices, 1 × claims × regimes, which are computed once."""
        if batch not in self._base:
            holding = self._held.holdings[batch]
            if holding.issuer is None:
                self._base[batch] = _by_whole_model(self._held.model, self._unchanged, holding)
            else:
                issuers = member(_issuers(self._held.model, self._unchanged), 0)
                self._base[batch] = repriced(issuers, holding)[None]
        return self._base[batch]

    def _by_regime(self, scenarios: Scenarios) -> list[np.ndarray]:
        market = self._held.model
        holdings = self._held.holdings
        if any(holding.issuer is not None for holding in holdings):
            issuers = _issuers(market, scenarios)
            changed = _differ(issuers, _issuers(market, self._unchanged))
        return [
            _by_whole_model(market, scenarios, holding)
            if holding.issuer is None
            else _by_own_issuer(issuers, changed, holding, self._base_of(batch))
            for batch, holding in enumerate(holdings)
        ]


def _by_whole_model(model: Model | Portfolio, scenarios: Scenarios, holding: Holding) -> np.ndarray:
    """Price one issuer's claims, or those on a whole pool, as scenarios × claims × regimes."""
    if isinstance(model, Model):
        models = _with_spreads(scenarios.models, scenarios.credit.get(SPREAD))
        return np.asarray(price_batch(models, holding.claim))
    if not holding.claim.can_default:
        return np.asarray(price_batch(scenarios.models, holding.claim))
    prices = np.empty((len(scenarios.probabilities), *holding.positions.shape, model.regimes))
    for rows, pools in simplest_pools(model, scenarios):
        prices[rows] = price_batch(pools, holding.claim)
    return prices


def _by_own_issuer(
    issuers: Model, changed: np.ndarray, holding: Holding, base: np.ndarray
) -> np.ndarray:
    """Price each claim in the scenarios that change its issuer, given scenarios × issuers.

    The pairs of a scenario and a claim are priced as one long book, whose blocks have the sizes of
    any other book's.
    """
    count, size = issuers.batch_shape
    owners = np.asarray(holding.issuer)
    claims = as_rows(holding.claim)
    flat = reshape_batch(issuers, (-1,))
    prices = np.repeat(base, count, axis=0)
    pairs = np.argwhere(changed[:, owners])
    for chunk in np.array_split(pairs, -(-len(pairs) // PAIRS_AT_ONCE)) if len(pairs) else ():
        # Fewer pairs than the book has claims would take a smaller block, and another program.
        scenario, row = padded(chunk, max(len(chunk), min(len(owners), PAIRS_AT_ONCE))).T
        part = holding._replace(claim=member(claims, row), issuer=scenario * size + owners[row])
        prices[scenario, row] = repriced(flat, part)
    return prices


def _issuers(market: Portfolio, scenarios: Scenarios) -> Model:
    """Return each issuer's model in each scenario, in NumPy."""
    own = {name: values for name, values in scenarios.credit.items() if name != SPREAD}
    issuers = jax.tree.map(np.asarray, pools_with(market, scenarios.models, own).issuers)
    if SPREAD not in scenarios.credit:
        return issuers
    shift = hazard_shift(scenarios.credit[SPREAD], issuers.loss)
    return jax.tree.map(np.asarray, _with_hazard_shift(issuers, shift))


def _with_spreads(models: Model, spreads: np.ndarray | None) -> Model:
    if spreads is None:
        return models
    return _with_hazard_shift(models, hazard_shift(spreads[:, 0], np.asarray(models.loss)))


def _with_hazard_shift(models: Model, shift: np.ndarray) -> Model:
    """Return the models with an amount added to each hazard rate at all times."""
    hazard = np.asarray(models.hazard) + shift
    profile = models.hazard_profile
    if profile is None and (hazard >= 0).all():
        return with_array(models, "hazard", checks.as_array(hazard))
    # A model's own hazard rates cannot be negative, so the shift needs a profile to follow.
    profile = profile or Profile(np.ones((*models.batch_shape, 1)), [1.0, 1.0])
    shifted = ShiftedProfile(profile, checks.as_array(np.broadcast_to(shift, hazard.shape)))
    return with_profile(models, shifted)


def _differ(issuers: Model, base: Model) -> np.ndarray:
    """Return a mask of the scenarios × issuers whose models are not the base's."""
    shape = issuers.batch_shape
    if jax.tree.structure(issuers) != jax.tree.structure(base):  # type: ignore[operator]
        return np.ones(shape, bool)
    pairs = zip(jax.tree.leaves(issuers), jax.tree.leaves(base), strict=True)
    return np.any([(new != old).reshape(*shape, -1).any(axis=-1) for new, old in pairs], axis=0)
