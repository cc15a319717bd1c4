"""Rating migration whose rates switch with the economy."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rsjax import checks
from rsjax.checks import Numbers, Values
from rsjax.claims.regime import RegimeClaim
from rsjax.display import as_column
from rsjax.errors import InputError, shown, suggestion
from rsjax.methods.chain.factored_series import FactoredSeries
from rsjax.model.curve import Curve
from rsjax.model.generators import PiecewiseGenerator, SmoothGenerator
from rsjax.model.model import Model
from rsjax.model.rate_matrix import as_generator, off_diagonal, with_diagonal
from rsjax.model.regimes import regime_names
from rsjax.plots.cycles import plot_default_curves
from rsjax.pricing.prices import price
from rsjax.pytree import Pytree

TOLERANCE = 1e-13
"""The best ratings default with a probability near 1e-4, which must still have nine digits."""


class Migration(Pytree):
    """Issuers whose ratings move, and who default, at rates that depend on the economy.

    The economy switches among K regimes. In each, an issuer moves among R ratings and default by
    that regime's generator. Given the economy's path, issuers move independently. So the pair of a
    regime and a rating is a Markov chain, and its probabilities are exact means over all paths of
    the economy.

    Attributes:
        economy: The regimes' switching rates a year: a K × K generator, or a `PiecewiseGenerator`.
        generators: The ratings' generator in each regime, K × (R + 1) × (R + 1), with default last.
        ratings: The R ratings' names. A name for default may follow them, and is dropped.
        names: The K regimes' names.

    Examples:
        >>> import rsjax as rs
        >>> growth = [[-0.052, 0.05, 0.002], [0.1, -0.12, 0.02], [0, 0, 0]]
        >>> recession = [[-0.16, 0.15, 0.01], [0.05, -0.15, 0.1], [0, 0, 0]]
        >>> economy = [[-0.2, 0.2], [0.8, -0.8]]
        >>> cycle = rs.Migration(economy, [growth, recession], ["IG", "HY"])
        >>> print(cycle.default_probability(1.0).round(4))  # Rating × today's regime
        [[0.0034 0.0117]
         [0.0244 0.0718]]
    """

    economy: Float[Array, "k k"] | PiecewiseGenerator
    generators: Float[Array, "k r+1 r+1"]
    ratings: tuple[str, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        economy: Numbers | PiecewiseGenerator,
        generators: Numbers,
        ratings: Sequence[str] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if isinstance(economy, SmoothGenerator):
            raise InputError(
                "economy is a SmoothGenerator. Give a PiecewiseGenerator of its values."
            )
        if not isinstance(economy, PiecewiseGenerator):
            economy = as_generator("economy", economy, names)
        chain = Model(economy, names=names)
        if chain.batch_shape:
            raise InputError(f"economy is a batch of shape {chain.batch_shape}. Give one.")
        stack = as_generator("generators", generators)
        if stack.shape[:-2] != (chain.regimes,) or stack.shape[-1] < 2:
            raise InputError(
                f"generators has shape {stack.shape}. Give one for each of the economy's "
                f"{chain.regimes} regimes, with a row for each rating and then one for default."
            )
        exits = -stack[:, -1, -1]
        complaint = "is not 0. The last state must be default, which is never left."
        exits = checks.require("The exit rate of generators", exits, exits == 0, complaint)
        self.economy = chain.generator  # type: ignore[assignment]
        self.generators = checks.as_array(stack + exits[:, None, None])  # NaN if that check failed.
        self.ratings = _as_ratings(ratings, stack.shape[-1] - 1)
        self.names = chain.names

    @property
    def regimes(self) -> int:
        """The number of the economy's regimes (K)."""
        return self.generators.shape[-3]

    def default_probability(self, times: Numbers) -> Float[Array, "*times r k"]:
        """Return the probability of default by each time, from each rating and today's regime.

        `times` are in years from today, and their axes come first.
        """
        return default_means(self, np.ones((1, self.regimes)), times)[..., 0, :, :]

    def transition_probabilities(self, time: Numbers) -> Float[Array, "*times r r+1 k"]:
        """Return the probability of each rating, or default, at a time in years from today.

        The axes are today's rating, the later one, and today's regime.
        """
        payoffs = np.tile(np.eye(state_count(self)), self.regimes)
        return means_at(self, payoffs, time).swapaxes(-3, -2)

    def model(self, rate: Numbers = 0.0, loss: Numbers = 1.0, curve: Curve | None = None) -> Model:
        """Return the model whose regime k R + r is the economy's regime k with the rating r.

        Every claim can be priced on it. `rate` and `loss` take one number, or one for each of the
        economy's regimes, or one for each of the model's. `curve` is the risk-free curve.
        """
        rates = rating_rates(self)
        ratings = rating_names(self)
        fields = {"rate": rate, "loss": loss}
        for field, value in fields.items():
            values = checks.as_values(field, value)
            if values.shape[-1:] == (self.regimes,):
                fields[field] = values.repeat(len(ratings), axis=-1)
        names = [f"{k}, {r}" for k in regime_names(economy_of(self)) for r in ratings]
        return Model(
            joint_generator(self, rates[:, :-1, :-1]),
            hazard=rates[:, :-1, -1].ravel(),
            curve=curve,
            names=names if self.names or self.ratings else None,
            **fields,  # type: ignore[arg-type]
        )

    def replace(self, **fields: Any) -> "Migration":
        """Return the migration with some of the constructor's arguments changed, and checked."""
        kept = {"economy": _map_economy(self, with_diagonal), "ratings": self.ratings}
        kept |= {"generators": with_diagonal(rating_rates(self)), "names": self.names}
        return Migration(**kept | fields)

    def plot(self, ax: Any = None, *, years: float = 10.0) -> Any:
        """Draw each rating's probability of default through time, from each of today's regimes.

        It returns the main panel's matplotlib axes. Given `ax`, it draws there.
        """
        times = np.linspace(0, float(checks.as_years("years", years)), 81)[1:]
        curves = as_column(self.default_probability(times))
        regimes = regime_names(economy_of(self))
        return plot_default_curves(ax, times, curves, rating_names(self), regimes)


def as_migration(cycle: Any) -> Migration:
    """Return the argument `cycle`, after checking that it is one `Migration`."""
    if not isinstance(cycle, Migration):
        raise InputError(f"cycle is {shown(cycle)}. Give a Migration, such as a cycle's fit.model.")
    return cycle


def economy_of(cycle: Migration) -> Model:
    """Return a model that holds the economy's chain alone."""
    return Model(_map_economy(cycle, with_diagonal), names=cycle.names)


def state_count(cycle: Migration) -> int:
    """Return the number of an issuer's states: the ratings, and default."""
    return cycle.generators.shape[-1]


def rating_names(cycle: Migration) -> tuple[str, ...]:
    """Return the ratings' names, or their numbers if they have none."""
    return cycle.ratings or tuple(map(str, range(state_count(cycle) - 1)))


def rating_rates(cycle: Migration) -> Float[Values, "k r+1 r+1"]:
    """Return the rates between an issuer's states. Those out of default are not parameters."""
    if batch := cycle.generators.shape[:-3]:
        raise InputError(f"cycle is a stack of shape {batch}. Give one, or map it with jax.vmap.")
    xp = checks.namespace(cycle)
    is_alive = np.arange(state_count(cycle)) < state_count(cycle) - 1
    return xp.where(is_alive[None, :, None], off_diagonal(xp.asarray(cycle.generators)), 0)


def as_rating_codes(rating: Any) -> tuple[Values, tuple[str, ...] | None]:
    """Return ratings as whole numbers, and the names that those stand for, if names were given."""
    codes = checks.namespace(rating).asarray(rating)
    if codes.dtype.kind in "iu":
        return codes, None
    if codes.dtype.kind in "UOT":
        labels, places = np.unique(
            codes.astype(str) if codes.dtype.kind == "O" else codes, return_inverse=True
        )
        return places.reshape(codes.shape), tuple(labels.tolist())
    raise InputError(f"rating is {shown(rating)}. Give names, or whole numbers counted from 0.")


def rating_numbers(cycle: Migration, codes: Values, labels: tuple[str, ...] | None) -> Values:
    """Return the cycle's number for each rating from `as_rating_codes`.

    A traced number is not checked, and must be turned into NaN by the caller if it is no rating's.
    """
    known = rating_names(cycle)
    xp = checks.namespace(codes)
    codes = xp.asarray(codes)
    if labels is None:
        if checks.is_concrete(codes):
            complaint = f"is not one of the cycle's ratings. Give 0 to {len(known) - 1}."
            checks.require("rating", codes, (codes >= 0) & (codes < len(known)), complaint)
        return codes
    for label in labels:
        if label not in known:
            raise InputError(
                f"rating holds {shown(label)}, and the cycle's ratings are {', '.join(known)}."
                f"{suggestion(label, known)}"
            )
    return xp.asarray(np.array([known.index(label) for label in labels], np.int32))[codes]


def joint_generator(
    cycle: Migration, rates: Float[Values, "k s s"], switches: Float[np.ndarray, " s"] | None = None
) -> Any:
    """Return the generator of the regime k and a state s together, as the state k S + s.

    Args:
        rates: The rates between the states, in each regime.
        switches: 1 for the states in which the economy goes on switching. By default it is all.
    """
    xp = checks.namespace(cycle, rates)
    regimes, states = rates.shape[:2]
    within = xp.eye(regimes)[:, None, :, None] * rates[:, :, None, :]
    same_state = np.diag(np.ones(states) if switches is None else switches)

    def joint(economy: Values) -> Values:
        between = off_diagonal(economy)[:, None, :, None] * same_state[None, :, None, :]
        return with_diagonal((within + between).reshape(regimes * states, -1))

    return _map_economy(cycle, joint)


def means_at(
    cycle: Migration, payoffs: Float[Values, "c k*(r+1)"], times: Numbers, *, stops: bool = False
) -> Float[Array, "*times c r k"]:
    """Return the means of functions of the regime and the state at some times.

    With `stops`, the regime stays as it was at the issuer's default.
    """
    states = state_count(cycle)
    switches = np.append(np.ones(states - 1), 0.0) if stops else None
    model = Model(joint_generator(cycle, rating_rates(cycle), switches))
    claims = RegimeClaim(payoffs, checks.as_years("times", times)[..., None])
    method = FactoredSeries(TOLERANCE) if jnp.result_type(float) == np.float64 else None
    means = price(model, claims, method)
    return means.reshape(*means.shape[:-1], cycle.regimes, states)[..., :-1].swapaxes(-1, -2)


def default_means(
    cycle: Migration, amounts: Float[Values, "c k"], times: Numbers
) -> Float[Array, "*times c r k"]:
    """Return the means of amounts that are lost at a default by some times, in the regime then."""
    in_default = np.eye(state_count(cycle))[-1]
    payoffs = (amounts[:, :, None] * in_default[None, None]).reshape(len(amounts), -1)
    return means_at(cycle, payoffs, times, stops=True)


def _map_economy(cycle: Migration, function: Callable[[Values], Values]) -> Any:
    """Apply a function to the economy's generator, or to each of its pieces."""
    xp = checks.namespace(cycle)
    if not isinstance(cycle.economy, PiecewiseGenerator):
        return function(xp.asarray(cycle.economy))
    pieces = [function(matrix) for matrix in xp.asarray(cycle.economy.matrices)]
    return PiecewiseGenerator(cycle.economy.times, checks.namespace(pieces).stack(pieces))


def _as_ratings(ratings: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if ratings is None:
        return None
    labels = () if isinstance(ratings, str) or not np.iterable(ratings) else (*map(str, ratings),)
    if len(labels) not in (count, count + 1) or len(set(labels)) != len(labels):
        raise InputError(
            f"ratings is {shown(ratings)}. Give {count} different names, one a rating."
        )
    return labels[:count]
