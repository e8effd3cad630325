"""The first-order change of a result: the integral of G^T dQ F over r, and the terms of the two boundaries.

F and G both solve the coupled equations. F is the wave itself, and the adjoint wave G picks the result out. A change of
Q within one block moves F at that block's end, and the Wronskian of G with that move keeps its value out to infinity:

    sum over blocks of (G dF' - G' dF) = integral of G^T dQ F.

Taken block by block, this is the exact derivative of the discrete equations, on nodes and on sectors alike. Only single
waves are differentiated, across one block each, and never the propagation of Y.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Inexact

from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.green import Crossings
from jaxqdt.solver.propagation.log_derivative import Chain, Matrix
from jaxqdt.solver.propagation.numerov import NUMEROV_SERIES, NUMEROV_SLOPE, by_step, numerov_step
from jaxqdt.solver.propagation.outward import off_diagonal_couplings
from jaxqdt.solver.propagation.wronskian import diagonal_q

_FEW_TERMS = 6  # up to so many, applying each term's matrix to the waves costs less than adding the terms up


class Edges(NamedTuple):
    """Waves at the edges of blocks. If Q is real, a wave's real and imaginary parts are carried apart."""

    values: Inexact[Array, "*wave part edge channel"]
    slopes: Inexact[Array, "*wave part edge channel"]

    def at(self, edges: slice) -> "Edges":
        return Edges(self.values[..., edges, :], self.slopes[..., edges, :])

    def starting_from(self, y: Matrix) -> "Edges":
        """With the first slope written as Y F, so that a change of Y counts."""
        return self._replace(slopes=self.slopes.at[:, 0].set(self.values[:, 0] @ y))


def in_parts(waves: Complex[Array, "wave *each"], dtype: jnp.dtype) -> Inexact[Array, "wave part *each"]:
    is_real = not jnp.issubdtype(dtype, jnp.complexfloating)
    return jnp.stack([waves.real, waves.imag], axis=1) if is_real else waves[:, None]


def at_every_edge(regular: Chain, at_end: Inexact[Array, "wave part channel"]) -> Edges:
    """The regular solutions that end on these values."""

    def backward(values: Array, back_step: Matrix) -> tuple[Array, Array]:
        return (values @ back_step.T,) * 2

    last = at_end.reshape(-1, at_end.shape[-1])
    values = jnp.concatenate([jax.lax.scan(backward, last, regular.back_steps, reverse=True)[1], last[None]])
    slopes = values @ jnp.concatenate([regular.at_starts, regular.log_derivative[None]])
    return Edges(*(part.swapaxes(0, 1).reshape(*at_end.shape[:2], len(part), -1) for part in (values, slopes)))


def in_channels(zone: Zone, channels: Channels, point: Point) -> tuple[Array, Array, Array]:
    """Q among the asymptotic channels: the terms' weights, each channel's own Q, and the terms' couplings."""
    return zone.radial, diagonal_q(zone, channels, point), off_diagonal_couplings(channels, point)


def across_nodes(
    radial: Inexact[Array, "node t"],
    own_q: Inexact[Array, "node channel"],
    couplings: Float[Array, "t channel channel"],
    starts: Edges,
) -> Edges:
    """One wave from the start of every block to its end."""

    def times_q(radial: Inexact[Array, "block t"], own: Inexact[Array, "block channel"]) -> Callable[[Array], Array]:
        if len(couplings) > _FEW_TERMS:
            summed = jnp.tensordot(radial, couplings, 1)
            return lambda u: own * u + (summed * u[..., None, :]).sum(axis=-1)
        stacked = couplings.reshape(-1, own.shape[-1])
        return lambda u: own * u + (radial[..., None] * u[..., None, :]).reshape(*u.shape[:-1], -1) @ stacked

    def step(wave: Edges, node: tuple[tuple[Array, Array], tuple[Array, Array]]) -> tuple[Edges, None]:
        q, slope = map(times_q, *node)

        def times_numerov_matrix(u: Array) -> Array:
            series = q(NUMEROV_SERIES[-1] * u)
            for factor in reversed(NUMEROV_SERIES[:-1]):
                series = q(factor * u + series)
            return series + NUMEROV_SLOPE * slope(slope(u))

        return Edges(*numerov_step(wave, times_numerov_matrix)), None

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), starts, (by_step(radial), by_step(own_q)))[0]


def across_sectors(crossings: Crossings, couplings: Float[Array, "term channel channel"], starts: Edges) -> Edges:
    """The same for the sectors of the Green's function."""

    def cross(sector: Crossings, start: Edges) -> Edges:
        (a, b), _ = sector.apply(couplings, (start.values.T, start.slopes.T))
        return Edges(*(u * a.T + v * b.T for u, v in sector.transfer))

    return jax.vmap(cross, (0, 1), 1)(crossings, starts)


def movable(leaf: Array) -> bool:
    """Whether an array can have a derivative, as whole numbers and masks cannot."""
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def pulling_back(function: Callable[[Any], Any], given: Any) -> tuple[Any, Callable[[Any], Any]]:
    """`jax.vjp` for a pytree that also holds what is not `movable`. Its gradient has None in those places."""
    leaves, tree = jax.tree.flatten(given)

    def of_movable(moving: list) -> Any:
        merged = [old if new is None else new for old, new in zip(leaves, moving, strict=True)]
        return function(jax.tree.unflatten(tree, merged))

    result, pull_back = jax.vjp(of_movable, [leaf if movable(leaf) else None for leaf in leaves])
    return result, lambda weights: jax.tree.unflatten(tree, pull_back(weights)[0])


def integrals(carried: Callable[[Any], list[Edges]], given: Any, adjoints: list[Edges]) -> Any:
    """For each adjoint wave, the gradient of the real part of the integral of G^T dQ F in the pytree `given`.

    Args:
        carried: Takes F across the blocks of each zone, from starts that are held fixed.
        adjoints: The adjoint waves at the ends of those blocks.
    """

    def wronskian_weights(adjoint: Edges) -> Edges:
        sign = np.array([1, -1])[: adjoint.values.shape[1], None, None]  # Re(G F) = Re G Re F - Im G Im F
        return Edges(-sign * adjoint.slopes, sign * adjoint.values)

    return jax.vmap(pulling_back(carried, given)[1])([wronskian_weights(adjoint) for adjoint in adjoints])
