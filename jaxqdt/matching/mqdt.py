"""The quantum defect calculation at one point, in its two halves."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxqdt.matching.elimination import (
    Matched,
    Response,
    add_tail,
    entrance_response,
    levels_at_match,
    match,
)
from jaxqdt.propagation.chain import chain, from_wall
from jaxqdt.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.propagation.free_waves import Boundary
from jaxqdt.propagation.green import green_transfer
from jaxqdt.propagation.numerov import inner_transfer, to_channels
from jaxqdt.propagation.reference import Edge, diagonal_q, propagate_reference, starting_pair
from jaxqdt.support.arrays import Array
from jaxqdt.support.linalg import invert

_TYPICAL_PHASE = 1 / 6
_LARGEST_Q = (jnp.pi / BLOCK) ** 2


class ShortRange(NamedTuple):
    """The regular solution at r_m, in a form that is smooth in field and energy."""

    cayley: Array  # (Y + i/6)^-1
    phase: Array  # summed over channels, pi for each node


class Outside(NamedTuple):
    zone: Zone
    edge: Edge


def short_range(zone: Zone, channels: Channels, point: Point) -> ShortRange:
    regular = from_wall(inner_transfer(zone, channels, point))
    inverse = invert(regular.log_derivative + 1j * _TYPICAL_PHASE * jnp.eye(len(channels.l)))
    return ShortRange(inverse.matrix, jnp.pi * regular.nodes + inverse.log_det.imag)


def long_range(
    outside: Outside, channels: Channels, point: Point, far: Boundary, inside: ShortRange, *, green: bool
) -> Matched:
    inverse = invert(inside.cayley)
    y = to_channels(inverse.matrix.real, point)
    inner_nodes = jnp.round((inside.phase + inverse.log_det.imag) / jnp.pi)
    log_gauge = inverse.log_det.real + 1j * jnp.pi * inner_nodes

    is_open = point.kappa2 <= 0
    q = diagonal_q(outside.zone, channels, point)
    start = starting_pair(far, outside.edge, q, is_open)
    phi, psi, log_scale, reference_nodes = propagate_reference((start[0] + far.phase * start[1], start[1]), q, is_open)
    full = bare = match(y, phi, psi, is_open)
    amplitudes, denominator = entrance_response(bare, is_open, channels.entrance, log_gauge)
    uncorrected = jnp.stack([(amplitudes * channels.entrance).sum(), denominator])

    if green:
        transfer, uncoupled = green_transfer(outside.zone, channels, point, q)
        outer = chain(y, transfer)
        full = add_tail(match(outer.log_derivative, *start, is_open), far, channels.entrance)
        # Refer the rows to their size at r_m again, so that the denominator tends to the bare one.
        log_gauge += outer.log_growth - jnp.log(uncoupled).sum() + 1j * jnp.pi * outer.nodes
        log_gauge += (jnp.log(full.size / bare.size) - log_scale).sum()
        amplitudes, denominator = entrance_response(full, is_open, channels.entrance, log_gauge)
        levels = outer.nodes + levels_at_match(outer.log_derivative, *start, is_open)
    else:
        levels = reference_nodes.sum() + levels_at_match(y, phi, psi, is_open)
    resolved = q.min() > -_LARGEST_Q
    return Matched(bare, full, Response(amplitudes, denominator, inner_nodes + levels, uncorrected, resolved))
