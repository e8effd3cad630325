"""The quantum defect calculation at one point, in its two halves."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Complex, Float

from jaxqdt._runtime import devices
from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.matching.rmatrix import (
    TYPICAL_PHASE,
    Match,
    Matched,
    Response,
    add_tail,
    entrance_response,
    levels_at_match,
    match,
)
from jaxqdt.solver.propagation.dropping import DroppedChannels, cross_dropping_channels
from jaxqdt.solver.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.solver.propagation.green import Crossings, Sectors, cross_sectors, crossings_of, uncoupled_solutions
from jaxqdt.solver.propagation.green_on_nodes import green_transfer, off_diagonal_couplings
from jaxqdt.solver.propagation.in_turn import from_wall_in_turn
from jaxqdt.solver.propagation.log_derivative import Chain, chain, from_wall
from jaxqdt.solver.propagation.numerov import inner_transfer, numerov_matrix, to_channels
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.propagation.tree import from_wall_by_pairs
from jaxqdt.solver.propagation.wronskian import (
    Edge,
    Pair,
    Reference,
    carry_reference,
    diagonal_q,
    from_numerov,
    propagate_reference,
    starting_pair,
    unit_pair,
)
from jaxqdt.support.arrays import Array

_LARGEST_Q = (jnp.pi / BLOCK) ** 2  # past this a block holds more than half a wavelength


class InnerSolution(NamedTuple):
    """The regular solution at r_m, in a form that is smooth in field and energy."""

    cayley: Complex[Array, "basis basis"]  # (Y + i/6)^-1
    phase: Float[Array, ""]  # summed over channels, pi for each node


class Outside(NamedTuple):
    """Numerov's grid from r_m to r_max."""

    zone: Zone
    edge: Edge


class WeakOutside(NamedTuple):
    """The five nodes of Numerov's grid around r_m, and the sectors that take over from it."""

    handover: Outside
    sectors: Sectors
    dropping: DroppedChannels | None


class Handover(NamedTuple):
    """Leaving Numerov's variables at r_m takes the coupling's share out of them, and then each channel's own."""

    shrink: Float[Array, "channel channel"]
    offset: Float[Array, "channel channel"]  # by which Numerov's forward difference exceeds the slope
    own_offset: Float[Array, "channel channel"]  # the same without the coupling
    first_pair: Float[Array, "2 2 channel"]  # with which the first sector begins

    def outward(self, y: Float[Array, "channel channel"]) -> Float[Array, "channel channel"]:
        return self.shrink @ (y - self.offset) @ self.shrink + self.own_offset


class _AtMatch(NamedTuple):
    log_derivative: Float[Array, "channel channel"]
    nodes: Float[Array, ""]
    log_normalisation: Complex[Array, ""]  # of det F, which takes the poles out of a determinant that holds Y


def short_range(zone: Zone, channels: Channels, point: Point, *, is_weak: bool) -> InnerSolution:
    transfer = inner_transfer(zone, channels, point, is_weak=is_weak)
    return as_inner_solution(*(from_wall_by_pairs(transfer) if devices.is_accelerator() else from_wall(transfer)[:2]))


def short_range_in_turn(zone: Zone, channels: Channels, point: Point) -> InnerSolution:
    """The same with half the arithmetic, but with a phase that may be off by whole turns."""
    return as_inner_solution(*from_wall_in_turn(zone, channels, point)[:2])


def as_inner_solution(y: Float[Array, "basis basis"], nodes: Float[Array, ""]) -> InnerSolution:
    inverse = invert(y + 1j * TYPICAL_PHASE * jnp.eye(len(y)))
    return InnerSolution(inverse.matrix, jnp.pi * nodes + inverse.log_det.imag)


def at_match(inside: InnerSolution, point: Point) -> _AtMatch:
    inverse = invert(inside.cayley)
    nodes = jnp.round((inside.phase + inverse.log_det.imag) / jnp.pi)
    return _AtMatch(to_channels(inverse.matrix.real, point), nodes, inverse.log_det.real + 1j * jnp.pi * nodes)


def long_range(
    outside: Outside, channels: Channels, point: Point, far: Boundary, inside: InnerSolution, *, green: bool
) -> Matched:
    """Match to Numerov's reference functions. With `green`, the coupling beyond r_m is put back to all orders."""
    inner, is_open = at_match(inside, point), point.kappa2 <= 0
    q = diagonal_q(outside.zone, channels, point)
    start = starting_pair(far, outside.edge, q, is_open)
    reference = propagate_reference(_with_tail_phase(start, far), q, is_open)
    resolved = q.min() > -_LARGEST_Q

    if green:
        transfer, slope_to_value = green_transfer(outside.zone, channels, point, q)
        outer = chain(inner.log_derivative, transfer)
        outer = outer._replace(log_growth=outer.log_growth - jnp.log(slope_to_value).sum())
        return _corrected(inner, reference, outer, start, far, is_open, channels.entrance, resolved)

    phi, psi = reference.phi, reference.psi
    bare = match(inner.log_derivative, phi, psi, is_open)
    amplitudes, denominator = _respond(bare, inner.log_normalisation, bare, reference, is_open, channels.entrance)
    levels = inner.nodes + reference.nodes.sum() + levels_at_match(inner.log_derivative, phi, psi, is_open)
    uncorrected = jnp.stack([(amplitudes * channels.entrance).sum(), denominator])
    exit_phase = _exit_waves(bare, reference, is_open, channels.entrance).prod()
    return Matched(bare, bare, Response(amplitudes, denominator, levels, uncorrected, resolved, exit_phase))


def weak_long_range(
    outside: WeakOutside, channels: Channels, point: Point, far: Boundary, inside: InnerSolution
) -> Matched:
    """The same with the Green's function for a weak coupling, on steps that follow the potential."""
    inner, is_open = at_match(inside, point), point.kappa2 <= 0
    handover = handover_of(outside.handover, channels, point)
    start, reference, crossings, resolved = weak_reference(outside, channels, point, far, handover)
    y = handover.outward(inner.log_derivative)
    if outside.dropping is None:
        outer = cross_sectors(y, *crossings)
    else:
        outer = cross_dropping_channels(y, *crossings, outside.dropping, point, start)
    return _corrected(inner, reference, outer, start, far, is_open, channels.entrance, resolved)


def weak_reference(
    outside: WeakOutside, channels: Channels, point: Point, far: Boundary, handover: Handover
) -> tuple[Pair, Reference, tuple[Crossings, Array], Bool[Array, ""]]:
    """The uncoupled waves at r_max, at r_m and on the sectors between, and whether those are fine enough."""
    is_open = point.kappa2 <= 0
    uncoupled = uncoupled_solutions(outside.sectors, channels, point, handover.first_pair)
    start = unit_pair(far, is_open)
    reference = carry_reference(_with_tail_phase(start, far), uncoupled.transfer, is_open)

    longest = outside.sectors.width.max()
    resolved = (point.kappa2 * channels.entrance).sum() * longest**2 > -(jnp.pi**2)
    if outside.dropping is not None:
        resolved &= outside.dropping.serves(point)
    return start, reference, crossings_of(outside.sectors, channels, point, uncoupled), resolved


def handover_of(nodes: Outside, channels: Channels, point: Point) -> Handover:
    q, radial = diagonal_q(nodes.zone, channels, point), nodes.zone.radial
    couplings, identity = off_diagonal_couplings(channels, point), jnp.eye(len(channels.l))
    own, own_slope = jnp.diag(q[-3]), jnp.diag(q[-2] - q[-4]) / 2
    coupling, coupling_slope = (jnp.tensordot(w, couplings, 1) for w in (radial[-3], (radial[-2] - radial[-4]) / 2))

    def offset(here: Array, slope: Array) -> Array:
        return numerov_matrix(here, slope, multiply, identity) / 2 + slope / 12

    return Handover(
        identity - coupling / 12,
        offset(own + coupling, own_slope + coupling_slope),
        offset(own, own_slope),
        from_numerov(nodes.edge, q),
    )


def _with_tail_phase(start: Pair, far: Boundary) -> Pair:
    return start[0] + far.phase * start[1], start[1]


def _corrected(
    inner: _AtMatch,
    reference: Reference,
    outer: Chain,
    start: Pair,
    far: Boundary,
    is_open: Array,
    entrance: Array,
    resolved: Array,
) -> Matched:
    """The bare match at r_m, and the full one of a solution that has been carried on to r_max."""
    bare = match(inner.log_derivative, reference.phi, reference.psi, is_open)
    amplitudes, denominator = _respond(bare, inner.log_normalisation, bare, reference, is_open, entrance)
    uncorrected = jnp.stack([(amplitudes * entrance).sum(), denominator])

    full = add_tail(match(outer.log_derivative, *start, is_open), far, entrance)
    # Refer the rows to their size at r_m again, so that the denominator tends to the bare one.
    log_normalisation = inner.log_normalisation + outer.log_growth + 1j * jnp.pi * outer.nodes
    log_normalisation += (jnp.log(full.size) - jnp.log(bare.size) - reference.log_scale).sum()
    amplitudes, denominator = _respond(full, log_normalisation, bare, reference, is_open, entrance)
    levels = inner.nodes + outer.nodes + levels_at_match(outer.log_derivative, *start, is_open)
    exit_phase = _exit_waves(bare, reference, is_open, entrance).prod()
    return Matched(bare, full, Response(amplitudes, denominator, levels, uncorrected, resolved, exit_phase))


def _exit_waves(bare: Match, reference: Reference, is_open: Array, entrance: Array) -> Complex[Array, "channel"]:
    """Each exit's outgoing wave at r_m, over the size of its row. It is one for the other channels."""
    return jnp.where(is_open & ~entrance, (reference.psi[0] + 1j * reference.phi[0]) / bare.size, 1.0)


def _respond(
    matched: Match, log_normalisation: Array, bare: Match, reference: Reference, is_open: Array, entrance: Array
) -> tuple[Complex[Array, "channel"], Complex[Array, ""]]:
    """The amplitudes and denominator, less the phases of the exit waves at r_m, which turn quickly with the field."""
    outgoing = _exit_waves(bare, reference, is_open, entrance)
    amplitudes, denominator = entrance_response(matched, is_open, entrance, log_normalisation - jnp.log(outgoing).sum())
    return amplitudes * outgoing / jnp.abs(outgoing), denominator
