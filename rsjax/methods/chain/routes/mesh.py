"""A mesh in time, on which a book's many dates become weights of a few polynomials.

The value V(t) of a payoff paid at t is a sum of exponentials in t. On a panel of the mesh it is,
to rounding, a polynomial of low degree, and so are its integrals. A payment on any date is then a
weighted sum of that polynomial's coefficients, with weights that depend on no model.

Panels double in width from today, and from each time at which the generator jumps: what decays
fast needs short panels only until it has died away. They are also cut at the curve's knots.

Why a fixed degree is enough at any speed: an N-state chain has its eigenvalues within an angle of
π/2 - π/N of the negative axis (Dmitriev and Dynkin, 1946), so V stays bounded for complex t within
π/N of the positive one. That sector holds a Bernstein ellipse around every panel [a, 2a].
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rsjax import checks
from rsjax.kernels import chebyshev
from rsjax.kernels.linalg import einsum, running_total
from rsjax.kernels.loops import in_chunks
from rsjax.kernels.propagators.doubling import MOST_STEPS
from rsjax.kernels.ranks import order_and_ranks

FIRST_PANEL = 4.0
"""The largest product of a chain's speed and the width of the first panel."""

STEEPEST = 12.0
"""The largest product of a panel's width and a rate that acts in all regimes alike."""

FEWEST_POINTS, MOST_POINTS = 24, 72
"""The fewest resolve a rate of `STEEPEST`. The most resolve any chain at `usual_depth()`."""

SPEED_MARGIN = 1.0001
"""A factor that keeps rounding from putting a speed past the limit that was made for it."""

FULL_DEPTH = round(math.log2(MOST_STEPS / FIRST_PANEL)) - 2
"""A mesh of this depth resolves any chain that doubling can solve."""

SHORTEST_SPAN = 1 / 12
PAYMENTS_AT_ONCE = 4096


class Mesh(eqx.Module):
    """Panels that cover the time from today to the last date. Spare ones lie empty at the end.

    Derivatives flow through `edges` alone. The polynomials stay where they are, and the limits of
    integration move across them.

    Attributes:
        edges: Where the panels meet.
        starts, widths: The interval of each panel's polynomial. That of a narrow panel reaches
            past it, so that the polynomial's slope is more than rounding.
        speed: The greatest speed of a chain that the mesh resolves.
        points: The number of Chebyshev points in a panel.
    """

    edges: Float[Array, " panels+1"]
    starts: Float[Array, " panels"]
    widths: Float[Array, " panels"]
    speed: Float[Array, ""]
    points: int = eqx.field(static=True)

    def __init__(
        self,
        at: Float[Array, ""],
        end: Float[Array, ""],
        jumps: Float[Array, " jumps"],
        cuts: Float[Array, " cuts"],
        speed: Float[Array, ""],
        depth: int,
        points: int,
        more_cuts: Float[Array, " more"] | None = None,
    ) -> None:
        """Grade the panels from `at` and from each of `jumps`, and cut them at each of `cuts`.

        The time after each origin is halved up to `depth` times, until its first panel resolves
        `speed`. Shapes are static, so the halvings that are not needed leave spare edges. The first
        of `more_cuts` take their places.
        """
        jumps, cuts = (jnp.where((at < x) & (x < end), x, end) for x in (jumps, cuts))
        origins = lax.stop_gradient(jnp.append(at, jumps))
        lengths = _next_after(origins, origins, end) - origins
        levels = np.arange(1, depth + 1)[None]
        halves = lengths[:, None] * jnp.asarray(0.5**levels, lengths.dtype)
        # A halving is needed while the panel that it would split is too wide for the speed.
        needed = (2 * halves * speed > FIRST_PANEL) | (levels == 1)
        graded = jnp.where(needed, origins[:, None] + halves, end).ravel()
        inner = graded
        if more_cuts is not None:
            spare = ~needed.ravel()
            filling = jnp.append(more_cuts, end).at[jnp.cumsum(spare) - 1].get(mode="clip")
            inner = jnp.where(spare, filling, graded)

        edges = jnp.concatenate([at[None], jumps, cuts, inner, end[None]])
        self.edges = edges[order_and_ranks(edges)[0]]
        fixed = lax.stop_gradient(self.edges)
        self.starts = fixed[:-1]
        # A panel that a knot cuts short keeps at least a 32nd of its uncut width, within its piece.
        uncut = jnp.append(origins, graded)
        in_piece = _next_after(self.starts, origins, end) - self.starts
        least = (_next_after(self.starts, uncut, end) - _last_until(self.starts, uncut)) / 32
        self.widths = jnp.minimum(jnp.maximum(jnp.diff(fixed), least), in_piece)
        self.speed = FIRST_PANEL / jnp.where(needed, halves, jnp.inf).min(axis=1).max()
        self.points = points

    @property
    def nodes(self) -> Float[Array, "panels points"]:
        """The times at which V is needed."""
        shares = jnp.asarray((chebyshev.points(self.points) + 1) / 2, self.starts.dtype)
        return self.starts[:, None] + self.widths[:, None] * shares[None]

    def without_spare_panels(self) -> "Mesh":
        """Return a concrete mesh with fewer of the empty panels at its end."""
        edges = np.asarray(self.edges)
        used = 2 * math.ceil(np.count_nonzero(edges[:-1] < edges[-1]) / 2)
        kept = edges[: used + 1], np.asarray(self.starts)[:used], np.asarray(self.widths)[:used]
        return eqx.tree_at(
            lambda mesh: (mesh.edges, mesh.starts, mesh.widths), self, jax.device_put(kept)
        )

    def weights(
        self, dates: Float[Array, "claims times"], amounts: Float[Array, "legs claims times"]
    ) -> Float[Array, "claims legs panels points"]:
        """Return what each leg of each claim holds of each panel's coefficients."""
        panels = len(self.starts)

        def of_claims(claims: tuple[Array, Array]) -> Array:
            dates, amounts = claims
            # A payment adds its amount times Tₖ(x) to each degree k of its own panel.
            panel = (self.starts[None, None, 1:] <= dates[..., None]).sum(axis=-1)
            basis = chebyshev.polynomials(self.position(dates, panel).ravel(), self.points)
            terms = amounts.reshape(dates.size, -1, 1) * basis.T[:, None]
            slots = panel + panels * jnp.arange(len(dates))[:, None]
            sums = jax.ops.segment_sum(
                terms, slots.ravel(), len(dates) * panels, mode="promise_in_bounds"
            )
            return sums.reshape(len(dates), panels, -1, self.points).swapaxes(1, 2)

        at_once = max(PAYMENTS_AT_ONCE // dates.shape[-1], 1)
        return in_chunks(of_claims, (dates, jnp.moveaxis(amounts, 0, -1)), at_once)

    def coefficients(self, values: Float[Array, "streams panels points columns"]) -> Array:
        """Return the Chebyshev coefficients of V on each panel, given its values at the nodes."""
        transform = jnp.asarray(chebyshev.to_coefficients(self.points), values.dtype)
        return einsum("kq,spqc->spkc", transform, values)

    def integrals(
        self, coefficients: Float[Array, "streams panels points columns"], count: int
    ) -> list[Float[Array, "streams panels points columns"]]:
        """Return the coefficients of V, and then of its first `count` repeated integrals."""
        found = [coefficients]
        if count:
            limits = self.position(jnp.stack([self.edges[:-1], self.edges[1:]]), jnp.newaxis)
            integral = functools.partial(self._integral, chebyshev.polynomials(limits, self.points))
            for _ in range(count):
                found.append(jax.vmap(integral)(found[-1]))
        return found

    def resolves(
        self, speed: Float[Array, " models"], steepness: Float[Array, "panels models"]
    ) -> Bool[Array, " models"]:
        """Tell which models are resolved. `steepness` is the rate common to a model's regimes."""
        return (speed <= self.speed) & (steepness * self.widths[:, None] <= STEEPEST).all(axis=0)

    def _integral(self, basis: Float[Array, "points 2 panels"], coefficients: Array) -> Array:
        integrate = jnp.asarray(chebyshev.antiderivative(self.points), coefficients.dtype)
        local = einsum("kq,pqc->pkc", integrate, coefficients) * self.widths[:, None, None] / 2
        at_start, at_end = einsum("kep,pkc->epc", basis, local)
        # The constant makes each panel end on the sum of the integrals over the panels so far.
        constant = running_total(at_end - at_start) - at_end
        return local + jnp.pad(constant[:, None], ((0, 0), (0, self.points - 1), (0, 0)))

    def position(self, times: checks.Values, panel: checks.Values) -> checks.Values:
        """Map times to [-1, 1] in their panels' intervals."""
        widths = self.widths + (self.widths == 0)
        return 2 * (times - self.starts[panel]) / widths[panel] - 1


def horizon(at: checks.Values, dates: checks.Values) -> Float[Array, ""]:
    """Return a time a little after the last date. Dates that are not finite are passed over."""
    xp = checks.namespace(at, dates)
    left = xp.where(xp.isfinite(dates), dates - at, 0).max(initial=SHORTEST_SPAN)
    # An odd margin keeps the halvings of the span away from round dates.
    end = at + left * (1 + 1 / 61)
    return end if xp is np else lax.stop_gradient(end)


def usual_depth() -> int:
    """Return the depth that ordinary chains need. Past it, a Poisson series loses digits."""
    return 6 if jax.enable_x64.value else 4


def allowed_error(tol: float) -> float:
    """Return what a series and a mesh may leave out: a thousandth of `tol`, or rounding."""
    return max(tol / 1000, float(np.finfo(jnp.result_type(float)).eps) / 4)


def points_needed(regimes: int, error: float) -> int:
    """Return the points in a panel that bring the error of interpolation down to `error`."""
    # The ellipse with foci 1 and 2 that touches the sector has the minor semi-axis √2 sin(π/N).
    # Scaling the panel to [-1, 1] doubles it. The error of n points falls as ρ⁻ⁿ, where ρ is the
    # sum of the scaled semi-axes.
    minor = 2 * math.sqrt(2) * math.sin(math.pi / max(regimes, 2))
    rho = minor + math.hypot(minor, 1)
    return min(max(math.ceil(-math.log(error, rho)), FEWEST_POINTS), MOST_POINTS)


def _next_after(times: Array, marks: Array, end: Array) -> Array:
    return jnp.where(marks[None] > times[:, None], marks[None], end).min(axis=1)


def _last_until(times: Array, marks: Array) -> Array:
    return jnp.where(marks[None] <= times[:, None], marks[None], -jnp.inf).max(axis=1)
