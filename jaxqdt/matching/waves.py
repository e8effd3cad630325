"""The wavefunction at one point, by substituting back from r_max to the wall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqdt.matching.elimination import add_tail, match, reference_pair, scattering_conditions
from jaxqdt.matching.mqdt import Outside
from jaxqdt.propagation.chain import from_wall
from jaxqdt.propagation.equations import Channels, Point
from jaxqdt.propagation.free_waves import Boundary, Tail, free_waves
from jaxqdt.propagation.green import green_transfer, off_diagonal_couplings
from jaxqdt.propagation.numerov import KICK_SERIES, KICK_SLOPE, Transfer, by_step
from jaxqdt.propagation.reference import diagonal_q, starting_pair, unit_pair
from jaxqdt.propagation.sectors import Sectors, sector_transfer
from jaxqdt.support.arrays import Array

_BY_TERM: list[tuple[int, ...]] = [(1, 2), (0, 1)]  # the couplings act first, as one large product


class Wave(NamedTuple):
    """An entrance wave of amplitude 1 / sqrt(k), or below the entrance threshold a level of any size."""

    values: Array  # (node, channel), from the wall to r_max
    beyond: Array  # (tail point, channel): the closed channels outside r_max


def _at_edges(
    transfer: Transfer, pair: tuple[Array, Array], far: Boundary, channels: Channels, point: Point
) -> tuple[Array, Array]:
    """The values at every edge of the blocks, and the slopes at their starts."""
    blocks, size, _ = transfer[0].shape
    is_open = point.kappa2 <= 0
    is_scattering = (is_open & channels.entrance).any()
    regular = from_wall(transfer)
    # A bound level is found by inverse iteration: at its energy, it swamps the response to any source.
    sources = np.sin(np.arange(blocks * size) ** 2.0).reshape(blocks, size) * ~is_scattering

    def forward(drive: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        return (drive + block[1]) @ block[0], drive + block[1]

    drive, drives = jax.lax.scan(forward, jnp.zeros(size), (regular.back_steps, sources))
    matched = add_tail(match(regular.log_derivative, *pair, is_open), far, channels.entrance)
    conditions = scattering_conditions(is_open, channels.entrance)
    inverse, _ = matched.solve(conditions)
    s, c = reference_pair(*pair, is_open)
    last = inverse @ (is_open * channels.entrance - (c[0] - conditions * s[0]) * drive)
    last /= jnp.where(is_scattering, jnp.abs(1 - 1j * (channels.entrance * (matched.b @ last)).sum()), 1.0)

    def backward(value: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = block[0] @ (value - block[1] @ block[2])
        return value, value

    _, values = jax.lax.scan(backward, last, (regular.back_steps, transfer[0][:, :, size:], drives), reverse=True)
    return jnp.concatenate([values, last[None]]), jnp.einsum("bij,bj->bi", regular.at_starts, values) + drives


def _with_tail(values: Array, tail: Tail, channels: Channels, point: Point) -> Wave:
    _, decaying = free_waves(tail.r[1:, None], tail.r[0], point.kappa2, channels.l, len(tail.orders) - 1)
    return Wave(values, jnp.where(point.kappa2 > 0, decaying, 0) * values[-1])


def numerov_wave(whole: Outside, spacing: Array, tail: Tail, channels: Channels, point: Point, far: Boundary) -> Wave:
    """At every node, with the Green's function carried all the way from the wall."""
    q = diagonal_q(whole.zone, channels, point)
    transfer, _ = green_transfer(whole.zone, channels, point, q)
    values, slopes = _at_edges(transfer, starting_pair(far, whole.edge, q, point.kappa2 <= 0), far, channels, point)
    couplings = off_diagonal_couplings(channels, point)

    def step(state: tuple[Array, Array], node: tuple[tuple[Array, Array], ...]) -> tuple[tuple[Array, Array], Array]:
        def times(order: int, u: Array) -> Array:
            """Q or its slope on the real and imaginary parts (2, block, channel)."""
            return jnp.einsum("bt,tij,pbj->pbi", node[0][order], couplings, u, optimize=_BY_TERM) + node[1][order] * u

        u = state[0] + state[1]
        powers = [u]
        for _ in range(4):
            powers.append(times(0, powers[-1]))
        z = u + powers[1] / 12 + powers[2] / 1440 - times(1, state[1] + powers[1] / 2) / 120
        kicked = sum(power * factor for power, factor in zip(powers[1:], KICK_SERIES, strict=True))
        return (u, state[1] + kicked + KICK_SLOPE * times(1, times(1, u))), z

    start = (jnp.stack([values[:-1].real, values[:-1].imag]), jnp.stack([slopes.real, slopes.imag]))
    _, z = jax.lax.scan(step, start, (by_step(whole.zone.radial), by_step(q)))
    z = (z[:, 0] + 1j * z[:, 1]).swapaxes(0, 1).reshape(-1, len(channels.l))
    return _with_tail(jnp.concatenate([0 * z[:1], z]) * jnp.sqrt(spacing)[:, None], tail, channels, point)


def sector_wave(sectors: Sectors, tail: Tail, channels: Channels, point: Point, far: Boundary) -> Wave:
    """At the edges of the cross-check's sectors."""
    pair = unit_pair(far, point.kappa2 <= 0)
    values, _ = _at_edges(sector_transfer(sectors, channels, point), pair, far, channels, point)
    return _with_tail(values, tail, channels, point)
