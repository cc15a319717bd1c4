"""The chain on a mesh, and the defaults of the parties and of the reference issuers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rsjax.counterparty.methods.mesh import Mesh
from rsjax.counterparty.netting_set import NettingSet
from rsjax.counterparty.terms import Counterparty
from rsjax.kernels.linalg import einsum
from rsjax.kernels.propagators.doubling import propagator
from rsjax.model.coefficients import with_array, with_profile
from rsjax.model.model import AbstractModel, Model, member, switching_rates
from rsjax.model.portfolio import Portfolio
from rsjax.model.profile import ShiftedProfile
from rsjax.model.rate_matrix import off_diagonal

TOL = 1e-9


class Obligor(NamedTuple):
    """One who may default.

    Attributes:
        hazard: The mean hazard rate in each interval and regime.
        fatal: The probability of default at a switch, which only a portfolio's shocks give.
    """

    hazard: Float[Array, "intervals n"]
    loss: Float[Array, " n"]
    fatal: Float[Array, "n n"]


class Chain(NamedTuple):
    """The switching rates in each interval, and the rate at which a path's weight decays."""

    switches: Float[Array, "intervals n n"]
    decay: Float[Array, "intervals n"]

    @classmethod
    def of(cls, market: Model, mesh: Mesh) -> "Chain":
        model = mesh.with_mean_rates(market)
        middles = mesh.starts + mesh.lengths / 2
        switches = jax.vmap(lambda time: switching_rates(model, time))(middles)
        return cls(switches, jnp.zeros(switches.shape[:2]))

    def discounted(self, market: Model) -> "Chain":
        """Weight paths by their discount factor, apart from the curve's and the rate factor's."""
        return self._replace(decay=self.decay + market.rate[None])

    def while_alive(self, *obligors: Obligor) -> "Chain":
        """Weight paths by the probability that these all survive."""
        switches, decay = self
        for obligor in obligors:
            fatal = switches * obligor.fatal[None]
            switches = switches - fatal
            decay = decay + obligor.hazard + fatal.sum(axis=-1)
        return Chain(switches, decay)


def stacked(trees: Sequence[Any]) -> Any:
    """Join pytrees on a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def propagators(chains: Chain, mesh: Mesh) -> Float[Array, "chains intervals n n"]:
    """Return the weight of going from each regime to each over an interval, for stacked chains."""
    shape = chains.switches.shape
    switches = jnp.moveaxis(chains.switches.reshape(-1, *shape[2:]), 0, -1)
    decay = chains.decay.reshape(-1, shape[-1]).T
    solved = propagator(switches, decay, jnp.tile(mesh.lengths, shape[0]), TOL)
    return jnp.moveaxis(solved, -1, 0).reshape(shape)


def laws(
    probabilities: Float[Array, " n"], steps: Float[Array, "chains intervals n n"]
) -> Float[Array, "chains points n"]:
    """Return the weight of being in each regime at each point, by the forward equation."""

    def advance(law: Array, step: Array) -> tuple[Array, Array]:
        return (law[:, :, None] * step).sum(axis=1), law

    today = jnp.broadcast_to(probabilities, (len(steps), len(probabilities)))
    last, earlier = lax.scan(advance, today, steps.swapaxes(0, 1))
    return jnp.concatenate([earlier, last[None]]).swapaxes(0, 1)


def loss_rates(chain: Chain, parties: Sequence[Obligor]) -> Float[Array, "2 intervals n n"]:
    """Return each party's rate of default times its loss, by the regimes before and after.

    The diagonal is from its hazard, and the rest from shocks. If a shock is fatal to both parties,
    each is taken to be the first with the probability 1/2.
    """

    def of(party: Obligor, other: Obligor) -> Array:
        by_hazard = einsum("ki,ij->kij", party.hazard, jnp.eye(len(party.loss)))
        by_shock = chain.switches * (party.fatal * (1 - other.fatal / 2))[None]
        return (by_hazard + by_shock) * party.loss[None, None]

    first, second = parties
    return jnp.stack([of(first, second), of(second, first)])


def parties_of(netting_set: NettingSet, mesh: Mesh) -> list[Obligor]:
    """Return the counterparty and ourselves."""
    model = netting_set.model
    pairs = zip(netting_set.parties, netting_set.spread_shifts[:2], strict=True)
    return [_obligor(model, party, shift, mesh) for party, shift in pairs]


def references_of(netting_set: NettingSet, mesh: Mesh) -> Obligor:
    """Return the reference issuers, stacked."""
    return jax.vmap(lambda number, shift: _obligor(netting_set.model, number, shift, mesh))(
        netting_set.references, netting_set.spread_shifts[2:]
    )


def reference_models(netting_set: NettingSet) -> tuple[Model, Float[Array, "issuers n"]]:
    """Return the models that price the reference issuers' claims, and their losses on default."""
    assert netting_set.references is not None
    model: Any = netting_set.model
    issuers = model.issuers if isinstance(model, Portfolio) else member(model, None)

    def shifted(number: Array, shift: Array) -> tuple[Model, Array]:
        issuer = member(issuers, number)
        loss = _own_terms(model, number)[0].loss
        added = _hazard_shift(shift, loss)
        if issuer.hazard_profile is None:
            return with_array(issuer, "hazard", issuer.hazard + added), loss
        return with_profile(issuer, ShiftedProfile(issuer.hazard_profile, added)), loss

    return jax.vmap(shifted)(netting_set.references, netting_set.spread_shifts[2:])


def _obligor(model: AbstractModel, party: Any, shift: Array, mesh: Mesh) -> Obligor:
    regimes = model.regimes
    fatal = jnp.zeros((regimes, regimes))
    if not isinstance(party, Counterparty):
        party, fatal = _own_terms(model, party)
    factors = jnp.ones_like(mesh.lengths)
    if party.hazard_profile is not None:
        factors = mesh.profile(party.hazard_profile).values
    loss = jnp.broadcast_to(party.loss, (regimes,))
    hazard = factors[:, None] * party.hazard[None] + _hazard_shift(shift, loss)[None]
    return Obligor(hazard, loss, fatal)


def _own_terms(model: Any, number: Int[Array, ""]) -> tuple[Model, Float[Array, "n n"]]:
    """Return an issuer's model apart from shocks, and the probability that a switch is fatal."""
    none = jnp.zeros((model.regimes, model.regimes))
    if not isinstance(model, Portfolio):
        return model, none
    if model.shock is None:
        return member(model.issuers, number), none
    unshocked = eqx.tree_at(lambda pool: pool.shock, model, None)
    scale = jnp.broadcast_to(model.scale, (model.size,))[number]
    return member(unshocked.issuers, number), off_diagonal(-jnp.expm1(-scale * model.shock))


def _hazard_shift(spread: Array, loss: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the rise in the hazard rates that adds `spread` to hazard × loss."""
    return spread * (loss > 0) / jnp.where(loss > 0, loss, 1)
