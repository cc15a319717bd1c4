"""Credit and debit valuation adjustments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from rsjax import checks
from rsjax.book.holdings import for_each_batch
from rsjax.checks import Numbers, Values
from rsjax.claims.base import Claim
from rsjax.claims.bonds import ZeroBond
from rsjax.claims.options import EquityClaim
from rsjax.counterparty.building import Agreement, Draft, Settings, drafts_of, netting_sets
from rsjax.counterparty.netting_set import Party
from rsjax.counterparty.result import CounterpartyRisk, result_of
from rsjax.counterparty.terms import Collateral, Counterparty
from rsjax.counterparty.trades import NO_ISSUER, Trades, check_is_valued, trades_of
from rsjax.errors import InputError, shown, warn
from rsjax.kernels.compiling import side_by_side
from rsjax.methods.monte_carlo.sampling import as_key
from rsjax.methods.sweep.method import TOO_WIDE
from rsjax.model.coefficients import check_generator
from rsjax.model.model import AbstractModel, Model, market_of
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.model.regimes import as_probabilities
from rsjax.precision import in_default_precision, warn_of_float32
from rsjax.pricing.pairing import for_each_claim, issuer_numbers
from rsjax.risk.exposures import as_claims

FEWEST_STEPS = 32
MOST_STEPS = 2048
FEWEST_PATHS = 1024


def cva(
    model: Model | Portfolio,
    claims: Claim | Sequence[Claim],
    positions: Numbers | None,
    counterparty: Counterparty | int | str,
    *,
    own: Counterparty | int | str | None = None,
    regime: int | str | Numbers = 0,
    issuer: Any = None,
    collateral: Collateral | None = None,
    paths: int | None = None,
    key: PRNGKeyArray | int = 0,
    steps: int | None = None,
) -> CounterpartyRisk:
    """Return the exposure of one netting set, and what its counterparty's default costs.

        CVA = E[ ∫ D(t) S(t) h(Xₜ) L(Xₜ) max(V(t) - collateral, 0) dt ]

    D is the discount factor, h and L are the counterparty's hazard and loss, and S is its survival
    along the path, times ours if `own` is given. V is the trades' value with no counterparty risk.
    One chain X moves both V and h, which gives wrong-way risk. The DVA is the same from the other
    side. The function works under `jit`, `vmap` and `grad`.

    It is a quadrature where V depends on the regime, on the rate factor or the stock, and on at
    most one issuer. Several issuers, both factors, or a margin period are sampled.

    Args:
        model: The market, or a `Portfolio` of issuers on it. A batch gives a batch of results.
        claims: A claim or a list of them, each of which may be a batch: interest rate swaps and
            European options, which are free of default, and bonds and CDS, which carry their
            issuer's. All options are on the model's one stock.
        positions: An entry for each claim: notionals or numbers of options, negative if short.
        counterparty: A `Counterparty`, or the name or number of one of a portfolio's issuers. The
            portfolio's shocks then strike it together with the others.
        own: Ourselves, in the same way. With None we cannot default, and the DVA is 0.
        regime: Today's regime, by number or by name, or a probability for each.
        issuer: With a `Portfolio`, an entry for each claim, as in `price`. That of swaps and of
            options is None.
        collateral: The agreement under which both sides post, if there is one.
        paths: The number of paths to draw, even where quadrature would serve. By default a set that
            must be sampled has 16,384. Memory does not grow with it.
        key: A JAX key or a seed, for sampling.
        steps: The number of intervals of time, which is a multiple of 4. By default it is 256, or
            1,024 for fixed bonds and CDS with no rate factor.

    Examples:
        Protection is worth most in a crisis, which is when its seller is likeliest to default.

        >>> import rsjax as rs
        >>> model = rs.Model([[-0.2, 0.2], [0.5, -0.5]], rate=0.03, hazard=[0.01, 0.1], loss=0.6)
        >>> dealer = rs.Counterparty(hazard=[0.005, 0.06], loss=0.6)
        >>> result = rs.cva(model, rs.CDS.regular(0.01, 5.0), 10_000_000, dealer)
        >>> print(result.cva.round(-2), result.independent_cva.round(-2))
        15900.0 6800.0
    """
    if not isinstance(model, AbstractModel):
        raise InputError(f"model is {shown(model)}. Give a model, such as Model(generator, ...).")
    if isinstance(model, Model) and issuer is not None and len(model.batch_shape) == 1:
        model = Portfolio.from_issuers(model)
    options: Any = {"own": own, "regime": regime, "issuer": issuer}
    options |= {"paths": paths, "key": key, "steps": steps}
    if model.batch_shape:
        options |= {"collateral": collateral}
        return jax.vmap(lambda one: cva(one, claims, positions, counterparty, **options))(model)
    return cva_by_set(model, claims, positions, None, [(counterparty, collateral)], **options)[0]


def cva_by_set(
    model: AbstractModel,
    claims: Claim | Sequence[Claim],
    positions: Numbers | None,
    sets: Any,
    terms: Sequence[tuple[Any, Collateral | None]],
    *,
    own: Any = None,
    regime: Any = 0,
    issuer: Any = None,
    paths: int | None = None,
    key: PRNGKeyArray | int = 0,
    steps: int | None = None,
    once: bool = False,
    then: Callable[[CounterpartyRisk], Any] = lambda result: result,
) -> list[Any]:
    """Return what `cva` does for each of many netting sets, which share a few compiled programs.

    `terms` has each set's counterparty and collateral. `sets` has an entry for each claim, like
    `positions`, with each trade's place in `terms`. A set's trades keep the order of the claims.
    `once` says that no others will follow, so that a few are compiled quickly rather than well.
    `then` is applied to each result as it is found, on one of several threads.
    """
    market = market_of(model)
    if market.rate.dtype != np.float64:
        warn_of_float32()
    members = as_claims("claims", claims)
    sizes = for_each_batch("positions", positions, claims)
    trades = _trades(model, members, sizes, for_each_batch("issuer", issuer, claims))
    places = zip(for_each_batch("sets", sets, claims), members, strict=True)
    numbers = [np.broadcast_to(0 if at is None else at, claim.batch_shape) for at, claim in places]
    agreements = [
        Agreement(_party("counterparty", party, model), _collateral(collateral))
        for party, collateral in terms
    ]
    settings = Settings(
        own=_party("own", Counterparty(0.0, 0.0) if own is None else own, model),
        probabilities=as_probabilities(regime, model) * 1.0,
        steps=None if steps is None else _steps(steps),
        paths=None if paths is None else checks.check_count("paths", paths, FEWEST_PATHS),
        key=_key_data(key),
        once=once,
    )
    drafts = drafts_of(model, trades, np.concatenate(numbers, axis=None), agreements)
    for draft in drafts:
        _check_parties(model, draft, settings.own)
    if market.rate.dtype != checks.as_array(0.0).dtype:
        model = in_default_precision(model)
    names = issuer_names(model) if isinstance(model, Portfolio) else ["issuer"]

    padded = netting_sets(model, drafts, settings)

    def solve(number: int) -> Any:
        draft = drafts[number]
        issuers = tuple(names[issuer] for issuer in draft.references)
        result = result_of(padded[number], len(draft.trades.issuer), issuers)
        _explain_nan(model, result)
        return then(result)

    # One set of each kind goes first, so that the kinds are compiled side by side.
    firsts = set({draft.kind: number for number, draft in enumerate(drafts)}.values())
    order = sorted(range(len(drafts)), key=lambda number: number not in firsts)
    results = dict(zip(order, side_by_side(solve, order), strict=True))
    return [results[number] for number in range(len(drafts))]


def _trades(
    model: AbstractModel, claims: Sequence[Claim], positions: Sequence[Any], issuers: Sequence[Any]
) -> Trades:
    market = market_of(model)
    sizes = []
    numbers = []
    for claim, position, issuer in zip(claims, positions, issuers, strict=True):
        check_is_valued(market, claim)
        number = _issuers(model, claim, issuer)
        size = checks.as_values("positions", 1.0 if position is None else position)
        size = for_each_claim("positions", size, claim)
        if not checks.is_concrete(number):
            size = size * checks.nan_unless(number < model.size)  # type: ignore[attr-defined]
        sizes.append(size)
        numbers.append(number)
    if not any(size.size for size in sizes):
        raise InputError("claims is an empty batch. Give at least one trade.")
    return trades_of(market.regimes, claims, sizes, numbers)


def _issuers(model: AbstractModel, claim: Claim, issuer: Any) -> Values:
    """Return the reference issuer of each claim in a batch."""
    if isinstance(claim, EquityClaim) or not claim.can_default:
        if issuer is not None and claim.can_default:
            warn(
                f"issuer is not used for {shown(claim)}, whose writer is a party to the netting "
                "set. Give None as its entry."
            )
        return np.full(claim.batch_shape, NO_ISSUER, np.int32)
    if isinstance(model, Portfolio):
        if issuer is None:
            raise InputError(f"In a Portfolio, {shown(claim)} needs its issuer. Give issuer=.")
        return issuer_numbers(issuer, model, model.size, claim)
    if issuer is not None:
        raise InputError("issuer is given, but the model has no issuers. Give a Portfolio.")
    return np.zeros(claim.batch_shape, np.int32)


def _party(field: str, party: Any, model: AbstractModel) -> Party:
    if isinstance(party, Counterparty):
        for name, values in (("hazard", party.hazard), ("loss", party.loss)):
            if values.shape not in ((1,), (model.regimes,)):
                raise InputError(
                    f"{field}.{name} has shape {values.shape}, but the model has {model.regimes} "
                    "regimes. Give one number, or one for each regime."
                )
        # One shape for all parties lets netting sets share a compiled program.
        own = (checks.broadcast(values, (model.regimes,)) for values in (party.hazard, party.loss))
        return jax.tree.unflatten(
            jax.tree.structure(party), [*own, *jax.tree.leaves(party.hazard_profile)]
        )
    if not isinstance(model, Portfolio) or party is None or np.ndim(party):
        raise InputError(
            f"{field} is {shown(party)}. Give a Counterparty(hazard, loss), or with a Portfolio "
            "the name or number of one issuer."
        )
    try:
        number = issuer_numbers(party, model, model.size, ZeroBond(0.0))
    except InputError as error:
        raise InputError(f"{field}: {error}") from None
    return checks.namespace(number).where(number < model.size, number, -1)


def _collateral(collateral: Any) -> Collateral | None:
    if collateral is not None and not isinstance(collateral, Collateral):
        raise InputError(f"collateral is {shown(collateral)}. Give a Collateral(...), or None.")
    return collateral


def _steps(steps: Any) -> int:
    count = checks.check_count("steps", steps, FEWEST_STEPS)
    if count % 4 or count > MOST_STEPS:
        raise InputError(f"steps is {count}. Give a multiple of 4, up to {MOST_STEPS:,}.")
    return count


def _key_data(key: Any) -> Values:
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(as_key(key))


def _check_parties(model: AbstractModel, draft: Draft, own: Party) -> None:
    """Refuse one issuer in two roles, whose defaults would be taken as independent."""
    parties = (draft.agreement.counterparty, own)
    numbers: list[Any] = [party for party in parties if not isinstance(party, Counterparty)]
    if not numbers or not checks.is_concrete(numbers, draft.trades.issuer):
        return
    names = issuer_names(model)  # type: ignore[arg-type]
    if len(numbers) == 2 and numbers[0] == numbers[1]:
        raise InputError(f"counterparty and own are both {names[numbers[0]]!r}. Give two issuers.")
    for number in numbers:
        if number in draft.references:
            raise InputError(
                f"{names[number]!r} is a party to the netting set, and also the issuer of a claim "
                "in it. Such a claim defaults with the party, so leave it out and value it apart."
            )


def _explain_nan(model: AbstractModel, result: CounterpartyRisk) -> None:
    if not checks.is_concrete(model, result.cva) or np.isfinite(np.asarray(result.cva)):
        return
    if faults := model.faults():
        raise InputError(f"The model is not valid: {faults[0]}")
    market = market_of(model)
    check_generator(market, 0.0, checks.LONGEST_SCHEDULE)
    if market.rate_factor is not None:
        raise InputError(TOO_WIDE)
