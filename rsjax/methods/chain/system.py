"""From a claim's legs to the one linear system that the methods for the chain solve.

A system has switching rates J and a discount c. With G = J - diag(J1 + c), a payoff Ξ paid at t is
worth P(t) Ξ, where P' = P G and P = I at the time of valuation. Each kind of leg is a choice of G:

    Knock-out     A switch into a marked regime leaves J and joins c, so it pays nothing.
    Running       [[G, p], [0, 0]] has ∫ P(s) p ds in the corner of its propagator, so a payment
                  at the rate p is the value of 1 in an added state. One more integrates that.
    Conversion    [[G, diag κ], [0, G₂]] leads at the rate κ into a copy with its own discount.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rsjax.claims.base import ChainClaim, Leg
from rsjax.errors import InputError
from rsjax.kernels.linalg import einsum, row_sums
from rsjax.model.coefficients import all_knots, each_step, is_smooth, with_array, without_curve
from rsjax.model.model import Model, member, reshape_batch, switching_rates


class System(eqx.Module):
    """A leg in a batch of models, as a discounted chain that pays `payoff` at a given time.

    The first states are the regimes. A conversion adds a second copy of them, and each integral
    an undiscounted state that collects running payments. Arrays have the models on their last
    axis, as the kernels want.

    Attributes:
        models: The models, with one batch axis.
        alive: 0 in the regimes that end the leg.
        links: The constant rates into the added states.
        diagonal: The rate at which value decays in each state, apart from switching.
        payoff: What each state pays.
        copies: The number of copies of the regimes.
        steps: `links`, `diagonal` and `payoff` in each step of a hazard profile, on the axis before
            the models. Only a running payment's payoff can differ among them.
    """

    models: Model
    alive: Float[Array, "n models"] | None
    links: Float[Array, "states states models"] | None
    diagonal: Float[Array, "states models"]
    payoff: Float[Array, "states models"]
    copies: int = eqx.field(static=True)
    steps: tuple[Array | None, Array, Array] | None

    @property
    def is_smooth(self) -> bool:
        """Whether the rates change continuously with time."""
        return is_smooth(self.models)

    @property
    def knots(self) -> Float[Array, "models knots"]:
        """The sorted times at which the rates jump."""
        return jnp.sort(all_knots(self.models))

    @property
    def is_constant(self) -> bool:
        """Whether the rates are the same at all times."""
        return not self.is_smooth and self.knots.shape[-1] == 0

    def rates(
        self, time: Float[Array, ""], curve_time: Float[Array, ""] | None = None
    ) -> tuple[Float[Array, "states states models"], Float[Array, "states models"]]:
        """Return the switching rates, with a zero diagonal, and the discount just after `time`.

        The curve is read at `curve_time`, if that is given.
        """
        switches = switching_rates(self.models, time).transpose(1, 2, 0)
        regimes = self.models.regimes
        links, diagonal = self.in_force(
            (self.links, self.diagonal) if self.steps is None else self.steps[:2], time
        )
        states = len(diagonal)
        discount = jnp.zeros_like(diagonal[:regimes])
        if self.models.curve is not None:
            discount += self.models.curve.forward(time if curve_time is None else curve_time)[None]
        if self.alive is not None:
            # A switch into a regime that ends the leg acts as a discount.
            discount += row_sums(switches * (1 - self.alive)[None])[:, 0] * self.alive
            switches *= self.alive[None] * self.alive[:, None]
        if links is None:
            return switches, diagonal + discount
        total = links
        # The kernels take every rate out of a state from its diagonal. A link takes nothing away
        # from the state that it leaves, so its rate is given back here.
        decay = diagonal - row_sums(links)[:, 0]
        for before in range(0, self.copies * regimes, regimes):
            block = (before, states - before - regimes)
            total += jnp.pad(switches, (block, block, (0, 0)))
            decay += jnp.pad(discount, (block, (0, 0)))
        return total, decay

    def in_force(self, arrays: Any, time: Float[Array, ""]) -> Any:
        """Pick from arrays shaped like `steps` what holds just after a time, if there are any."""
        if self.models.hazard_profile is None:
            return arrays
        step = (self.models.hazard_profile.times <= time).sum(axis=-1)

        def pick(array: Array) -> Array:
            index = jnp.expand_dims(step, range(array.ndim - 1))
            return jnp.take_along_axis(array, index, axis=-2)[..., 0, :]

        return jax.tree.map(pick, arrays)

    def each_model(self, function: Callable[["System"], Array]) -> Array:
        """Apply a function to systems of one model, and join the results on their last axis."""
        if self.models.batch_shape == (1,):
            return function(self)  # This saves an axis: see `FLOAT32_MAY_CRASH`.

        def alone(model: Model, own: dict[str, Any]) -> Array:
            batch_of_one = jax.tree.map(lambda leaf: leaf[None], model)
            own = jax.tree.map(lambda array: array[..., None], own)
            return function(dataclasses.replace(self, models=batch_of_one, **own))[..., 0]

        names = ("alive", "links", "diagonal", "payoff", "steps")
        arrays = {name: getattr(self, name) for name in names}
        return jax.vmap(alone, (0, -1), -1)(self.models, arrays)


Solver: TypeAlias = Callable[
    [System, Float[Array, ""], Float[Array, " times"]], Float[Array, "states times models"]
]
"""`solve(system, at, times)`: the value at `at` of the payoff paid at each later time."""


def price_legs(
    solve: Solver, models: Model, claim: ChainClaim, at: Float[Array, ""], *, absolute: bool = False
) -> Float[Array, "models *claims n"]:
    """Price a claim with a solver. With `absolute`, add up sizes, as a bound on errors needs."""
    regimes = models.regimes
    legs, amounts = legs_and_amounts(claim, models)
    # A scalar discount factor comes out of a lump's value, but not out of an integral.
    runs = any(leg.integrals for leg in legs)
    chains, outer_curve = (models, None) if runs else (without_curve(models), models.curve)

    def of_leg(system: System, unit: Array, dates: Array, amounts: Array) -> Array:
        times = jnp.where(dates < at, at, dates).ravel()
        values = solve(system, at, times)[:regimes] * unit[None, None]
        if outer_curve is not None:
            logs = outer_curve.log_discount(times) - outer_curve.log_discount(at)[:, None]
            values *= jnp.exp(logs).T[None]
        weights = jnp.where(dates < at, 0, jnp.abs(amounts) if absolute else amounts)
        if dates.shape != weights.shape:  # The claims have their dates in common.
            return einsum("ck,nkm->ncm", weights, values)
        return (values.reshape(regimes, *weights.shape, -1) * weights[None, ..., None]).sum(axis=-2)

    def of_legs(systems: System, units: Array, dates: Array, amounts: Array) -> Array:
        if len(legs) == 1:
            return of_leg(member(systems, 0), units[0], dates, amounts[0]).T
        # All legs go through the solver together, so that it is compiled once.
        return jax.vmap(of_leg, (0, 0, None, 0))(systems, units, dates, amounts).sum(axis=0).T

    dates = claim.dates.reshape(-1, claim.dates.shape[-1])
    prices = map_systems(of_legs, chains, claim.batch_shape, legs, dates, amounts)
    return prices.reshape(*models.batch_shape, *claim.batch_shape, regimes)


def map_systems(
    function: Callable[[System, Array, Array, Array], Any],
    models: Model,
    batch: tuple[int, ...],
    legs: tuple[Leg, ...],
    dates: Float[Array, "#claims times"],
    amounts: Float[Array, "legs claims times"],
) -> Any:
    """Return `function(systems, units, dates, amounts)`, with the legs' systems on a first axis.

    Its arrays begin with the models and the claims. If the claims have payoffs or barriers of their
    own, they go through it side by side, one to a system.
    """
    regimes = models.regimes
    depth = max(leg.integrals for leg in legs)
    masked = any(jnp.ndim(leg.alive) > 1 for leg in legs)
    converts = any(leg.conversion is not None for leg in legs)
    own = () if have_one_system(legs) else batch

    def solved(payoffs: list[Array], alive: list[Array], dates: Array, amounts: Array) -> Any:
        each = [
            leg_system(models, leg, paid.T, mask.T if masked else None, depth, converts)
            for leg, paid, mask in zip(legs, payoffs, alive, strict=True)
        ]
        systems, units = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
        return function(systems, units, dates, amounts)

    @jax.vmap
    def by_claim(part: Array | float) -> Array:
        rows = jnp.broadcast_to(part, (*own, regimes))
        return rows.reshape(-1, regimes) if own else rows

    parts = [by_claim(leg.payoff) for leg in legs], [by_claim(leg.alive) for leg in legs]
    if not own:
        return solved(*parts, dates, amounts)
    dates = jnp.broadcast_to(dates, amounts.shape[1:])
    results = jax.vmap(solved, (1, 1, 0, 1), 1)(*parts, dates[:, None], amounts[:, :, None])
    return jax.tree.map(lambda result: result[:, :, 0], results)


def legs_and_amounts(
    claim: ChainClaim, models: Model
) -> tuple[tuple[Leg, ...], Float[Array, "legs claims times"]]:
    """Return the legs in each model, and apart from them their amounts, which all models share.

    With a hazard profile, the legs are those of `in_steps(models)`.
    """
    if models.hazard_profile is not None:
        check_lumps(claim, member(models, 0))
        models = in_steps(models)
    shape = (*claim.batch_shape, claim.dates.shape[-1])

    def split(model: Model) -> tuple[tuple[Leg, ...], Array]:
        legs = claim.legs(model)
        amounts = jnp.stack([jnp.broadcast_to(leg.amounts, shape) for leg in legs], dtype=float)
        bare = tuple(dataclasses.replace(leg, amounts=0.0) for leg in legs)
        return bare, amounts.reshape(len(legs), -1, shape[-1])

    return jax.vmap(split, out_axes=(0, None))(models)


def in_steps(models: Model) -> Model:
    """Return all the models in each step of their profile in turn, as one batch."""
    return models if models.hazard_profile is None else reshape_batch(each_step(models), (-1,))


def check_lumps(claim: Any, model: Model) -> None:
    """Refuse a lump payment that a hazard profile would change, as only running ones follow it."""

    def lumps(hazard: Array) -> list[Array | float]:
        legs = claim.legs(with_array(model, "hazard", hazard))
        return [leg.payoff for leg in legs if not leg.integrals]

    # `vmap` refuses `out_axes=None` for any result that depends on its argument.
    try:
        jax.eval_shape(jax.vmap(lumps, out_axes=None), model.hazard[None])
    except ValueError:
        raise InputError(
            f"A lump payment of this {type(claim).__name__} depends on the hazard rate, which is "
            "not priced with a hazard_profile. Make it a running payment, or drop the profile."
        ) from None


def have_one_system(legs: tuple[Leg, ...]) -> bool:
    """Tell whether the claims of a batch differ in their dates and amounts alone."""
    return not any(jnp.ndim(part) > 2 for leg in legs for part in (leg.payoff, leg.alive))


def leg_system(
    models: Model, leg: Leg, payoff: Array, alive: Array | None, depth: int, converts: bool
) -> tuple[System, Float[Array, " models"]]:
    """Return a leg's system, with `depth` added states for integrals, and the unit of its values.

    The leg and its arrays are those of `in_steps(models)`.
    """
    regimes, count = payoff.shape
    diagonal = leg.discount.T
    scale = jnp.ones(len(models.rate))
    payoff = payoff if alive is None else payoff * alive

    def system(links: Array | None, diagonal: Array, payoff: Array, copies: int) -> System:
        if models.hazard_profile is None:
            return System(models, alive, links, diagonal, payoff, copies, None)
        arrays = (alive, links, diagonal, payoff)
        steps = jax.tree.map(lambda array: array.reshape(*array.shape[:-1], -1, len(scale)), arrays)
        first = jax.tree.map(lambda array: array[..., 0, :], steps)
        return System(models, *first, copies, steps[1:])  # type: ignore[call-arg]

    if not depth and not converts:
        return system(None, diagonal, payoff, 1), scale

    copies = 2 if converts else 1
    chain = copies * regimes
    links = jnp.zeros((chain + depth, chain + depth, count))
    if converts:
        rate, discount = leg.conversion or (0 * leg.discount, leg.discount)
        rate = rate.T if alive is None else rate.T * alive
        links = links.at[jnp.arange(regimes), regimes + jnp.arange(regimes)].set(rate)
        diagonal = jnp.concatenate([diagonal, discount.T])
        payoff = jnp.tile(payoff, (2, 1))
    padding = ((0, depth), (0, 0))
    final = jnp.pad(payoff, padding)
    if leg.integrals:
        # A large payment must not pass for a fast switching rate.
        scale = lax.stop_gradient(jnp.maximum(jnp.abs(payoff).reshape(-1, len(scale)).max(0), 1))
        links = links.at[:chain, chain].set(payoff / jnp.tile(scale, count // len(scale))[None])
        for state in range(chain, chain + leg.integrals - 1):
            links = links.at[state, state + 1].set(1)
        final = jnp.zeros_like(final).at[chain + leg.integrals - 1].set(1)
    return system(links, jnp.pad(diagonal, padding), final, copies), scale
