"""The wavefunction at one point, by substituting back from r_max to the wall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxqdt.solver.matching.mqdt import Outside
from jaxqdt.solver.matching.rmatrix import add_tail, match, reference_functions, scattering_conditions
from jaxqdt.solver.propagation import equations
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.inner_boundary import at_first_node, at_r_min
from jaxqdt.solver.propagation.log_derivative import Chain, chain
from jaxqdt.solver.propagation.numerov import NUMEROV_SERIES, NUMEROV_SLOPE, Solutions, by_step, numerov_step
from jaxqdt.solver.propagation.outward import off_diagonal_couplings, transfer_in_channels
from jaxqdt.solver.propagation.tail import Boundary, Tail, free_waves
from jaxqdt.solver.propagation.verlet import CoupledSectors, coupled_transfer
from jaxqdt.solver.propagation.wronskian import Pair, diagonal_q, starting_pair, unit_pair

_ITERATIONS = 2
_FREE_SOURCE = 1e-6  # a source in a channel at or above its threshold would mostly drive the continuum
_AT_THRESHOLD = 1e-18  # of kappa^2
_BY_TERM: list[tuple[int, ...]] = [(1, 2), (0, 1)]  # the couplings act first, as one large product


class Wave(NamedTuple):
    """An entrance wave of amplitude 1 / sqrt(k), or a level of any size."""

    values: Complex[Array, "node channel"]  # from the wall to r_max
    beyond: Complex[Array, "tail_point channel"]  # the closed channels outside r_max
    asymptote: Complex[Array, "2 channel"]  # the multiples of the free s and c that an open channel tends to


def at_edges(
    regular: Chain,
    slope_to_value: Float[Array, "block channel channel"],
    pair: Pair,
    far: Boundary,
    channels: Channels,
    point: Point,
    is_level: bool,
) -> tuple[Complex[Array, "edge channel"], Complex[Array, "block channel"], Complex[Array, "2 channel"]]:
    """The values at every edge of the blocks, the slopes at their starts, and the asymptote.

    A level is found by inverse iteration: at its energy, it swamps the response to any source.
    """
    blocks, size, _ = slope_to_value.shape
    is_open = point.is_open
    matched = add_tail(match(regular.log_derivative, *pair, is_open), far, channels.entrance)
    conditions = scattering_conditions(is_open, channels.entrance)
    inverse, _ = matched.solve(conditions)
    s, c = reference_functions(*pair, is_open)

    def forward(drive: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        return (drive + block[1]) @ block[0], drive + block[1]

    def backward(value: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = block[0] @ (value - block[1] @ block[2])
        return value, value

    def answer(incoming: Array, sources: Array) -> tuple[Array, Array]:
        """To a wave that comes in, and to a jump in the slope at the start of each block."""
        drive, drives = jax.lax.scan(forward, jnp.zeros(size, regular.back_steps.dtype), (regular.back_steps, sources))
        last = inverse @ (incoming - (c[0] + conditions * s[0]) * drive)
        _, values = jax.lax.scan(backward, last, (regular.back_steps, slope_to_value, drives), reverse=True)
        return jnp.concatenate([values, last[None]]), jnp.einsum("bij,bj->bi", regular.at_starts, values) + drives

    if not is_level:
        values, slopes = answer(1.0 * channels.entrance, jnp.zeros((blocks, size)))
        # A's rows cancel almost wholly under a barrier, so they are taken from the boundary conditions instead.
        cosine = matched.b @ values[-1]
        asymptote = jnp.stack([channels.entrance + conditions * cosine, cosine]) * is_open
        incoming = jnp.abs(1 - 1j * (channels.entrance * cosine).sum())
        return values / incoming, slopes / incoming, asymptote / incoming

    driven = jnp.where(point.kappa2.real > _AT_THRESHOLD, 1.0, _FREE_SOURCE * (channels.entrance | ~is_open))

    def iterate(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        values, slopes = answer(jnp.zeros(size), state[0][:-1].real * driven)
        largest = (values * driven).ravel()[jnp.abs(values * driven).argmax()]
        return (values / largest, slopes / largest), None

    arbitrary = np.sin(np.arange((blocks + 1) * size) ** 2.0).reshape(-1, size) + 0j
    return *jax.lax.scan(iterate, (arbitrary, arbitrary[:-1]), length=_ITERATIONS)[0], jnp.zeros((2, size), complex)


def beyond_edge(at_edge: Array, tail: Tail, channels: Channels, point: Point) -> Array:
    _, decaying = free_waves(tail.r[1:, None], tail.r[0], point.kappa2, channels.l, len(tail.orders) - 1)
    return jnp.where(point.is_open, 0, decaying) * at_edge


def continued(
    r: Float[Array, "r"], tail: Tail, l: Array, kappa2: Array, at_edge: Complex[Array, "channel"], asymptote: Array
) -> Complex[Array, "r channel"]:
    """A wave at any radii beyond r_max. The little that the tail still changes it there dies away with r."""
    radii = jnp.append(tail.r[0], r)[:, None]
    s, c = free_waves(radii, tail.r[0], kappa2, l, len(tail.orders) - 1)
    is_open = equations.is_open(kappa2)
    free = jnp.where(is_open, s * asymptote[0] + c * asymptote[1], c * at_edge)
    return free[1:] + (at_edge - free[0]) * is_open * (asymptote != 0).any() * (tail.r[0] / radii[1:]) ** 2


def numerov_wave(
    whole: Outside,
    spacing: Float[Array, "node"],
    tail: Tail,
    channels: Channels,
    point: Point,
    far: Boundary,
    *,
    is_level: bool,
) -> Wave:
    """At every node."""
    q = diagonal_q(whole.zone, channels, point)
    transfer = transfer_in_channels(whole.zone, channels, point, q)
    regular = chain(at_first_node(whole.zone, channels, point), transfer)
    pair = starting_pair(far, whole.edge, q, point.is_open)
    values, slopes, asymptote = at_edges(
        regular, transfer[0][:, :, len(channels.l) :], pair, far, channels, point, is_level
    )
    couplings = off_diagonal_couplings(channels, point)

    def step(state: Solutions, node: tuple[tuple[Array, Array], ...]) -> tuple[Solutions, Array]:
        def times(order: int, u: Array) -> Array:
            """Q or its slope on the real and imaginary parts (2, block, channel)."""
            return jnp.einsum("bt,tij,pbj->pbi", node[0][order], couplings, u, optimize=_BY_TERM) + node[1][order] * u

        def times_matrix(u: Array) -> Array:
            total = NUMEROV_SLOPE * times(1, times(1, u))
            for factor in NUMEROV_SERIES:
                u = times(0, u)
                total += factor * u
            return total

        u, difference = numerov_step(state, times_matrix)
        once = times(0, u)
        return (u, difference), u + once / 12 + times(0, once) / 1440 - times(1, state[1] + once / 2) / 120

    value, slope = (jnp.stack([part.real, part.imag]).astype(q.dtype) for part in (values[:-1], slopes))
    _, z = jax.lax.scan(step, (value, slope), (by_step(whole.zone.radial), by_step(q)))
    z = (z[:, 0] + 1j * z[:, 1]).swapaxes(0, 1).reshape(-1, len(channels.l))
    first = values[0] + (q[0] * values[0] + jnp.tensordot(whole.zone.radial[0], couplings, 1) @ values[0]) / 12
    values = jnp.concatenate([first[None] * (channels.inner is not None), z]) * jnp.sqrt(spacing)[:, None]
    return Wave(values, beyond_edge(values[-1], tail, channels, point), asymptote)


def coupled_wave(
    sectors: CoupledSectors, tail: Tail, channels: Channels, point: Point, far: Boundary, *, is_level: bool
) -> Wave:
    """At the edges of the cross-check's sectors."""
    pair, transfer = unit_pair(far, point.is_open), coupled_transfer(sectors, channels, point)
    regular = chain(at_r_min(channels, point), transfer)
    values, _, asymptote = at_edges(regular, transfer[0][:, :, len(channels.l) :], pair, far, channels, point, is_level)
    return Wave(values, beyond_edge(values[-1], tail, channels, point), asymptote)
