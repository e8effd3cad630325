"""The quantum defect calculation at one point: the short range, and its match to the reference functions at r_m."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.matching.response import Joined, Matched, Response, entrance_response
from jaxqdt.solver.matching.rmatrix import TYPICAL_PHASE, Match, add_tail, levels_at_match, match
from jaxqdt.solver.propagation.dropping import DroppedChannels, cross_dropping_channels
from jaxqdt.solver.propagation.equations import BLOCK, Channels, Edge, Point, Zone
from jaxqdt.solver.propagation.green import Crossings, Sectors, cross_sectors, crossings_of, uncoupled_solutions
from jaxqdt.solver.propagation.log_derivative import Chain, Matrix, chain
from jaxqdt.solver.propagation.numerov import by_step, numerov_matrix, numerov_step
from jaxqdt.solver.propagation.outward import (
    off_diagonal_couplings,
    to_channels,
    transfer_in_channels,
)
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.propagation.variation import log_derivative_at_match
from jaxqdt.solver.propagation.wronskian import (
    Pair,
    Reference,
    carry_reference,
    diagonal_q,
    from_numerov,
    propagate_inward,
    starting_pair,
    unit_pair,
)

_LARGEST_Q = (jnp.pi / BLOCK) ** 2  # past this a block holds more than half a wavelength


class InnerSolution(NamedTuple):
    """The regular solution at r_m, in a form that is smooth in field and energy."""

    cayley: Complex[Array, "basis basis"]  # (Y* + i/6)^-1; with absorption, Y itself could cancel the i/6
    phase: Float[Array, ""]  # summed over channels, pi for each node; zero with absorption


class Outside(NamedTuple):
    """Numerov's grid from r_m to r_max."""

    zone: Zone
    edge: Edge


class OutsideOnSectors(NamedTuple):
    """The five nodes of Numerov's grid around r_m, and the sectors that take over from it."""

    handover: Outside
    sectors: Sectors
    dropping: DroppedChannels | None


class Handover(NamedTuple):
    """Leaving Numerov's variables takes the coupling's share out of them, and then each channel's own."""

    shrink: Float[Array, "channel channel"]
    offset: Float[Array, "channel channel"]  # by which Numerov's forward difference exceeds the slope
    own_offset: Float[Array, "channel channel"]  # the same without the coupling

    def outward(self, y: Float[Array, "channel channel"]) -> Float[Array, "channel channel"]:
        return self.shrink @ (y - self.offset) @ self.shrink + self.own_offset


class _AtMatch(NamedTuple):
    log_derivative: Float[Array, "channel channel"]
    nodes: Float[Array, ""]
    log_normalisation: Complex[Array, ""]  # of det F, which takes the poles out of a determinant that holds Y


def short_range(zone: Zone, channels: Channels, point: Point, *, is_weak: bool, in_turn: bool = False) -> InnerSolution:
    """With `in_turn`, the phase may be off by whole turns."""
    return as_inner_solution(*log_derivative_at_match(zone, channels, point, is_weak, in_turn))


def as_inner_solution(y: Matrix, nodes: Float[Array, ""]) -> InnerSolution:
    inverse = invert(y.conj() + 1j * TYPICAL_PHASE * jnp.eye(len(y)))
    return InnerSolution(
        inverse.matrix, jnp.zeros(()) if jnp.iscomplexobj(y) else jnp.pi * nodes + inverse.log_det.imag
    )


def at_match(inside: InnerSolution, channels: Channels, point: Point) -> _AtMatch:
    inverse = invert(inside.cayley)
    if channels.traits.is_lossy:
        y = inverse.matrix.conj() + 1j * TYPICAL_PHASE * jnp.eye(len(channels.l))
        return _AtMatch(to_channels(y, point), jnp.zeros(()), inverse.log_det.conj())
    nodes = jnp.round((inside.phase + inverse.log_det.imag) / jnp.pi)
    return _AtMatch(to_channels(inverse.matrix.real, point), nodes, inverse.log_det.real + 1j * jnp.pi * nodes)


def long_range(
    outside: Outside, channels: Channels, point: Point, far: Boundary, inside: InnerSolution, *, green: bool
) -> Matched:
    """Match to reference functions on Numerov's nodes. With `green`, the coupling beyond r_m is put back."""
    inner, q = at_match(inside, channels, point), diagonal_q(outside.zone, channels, point)
    start = starting_pair(far, outside.edge, q, point.is_open)
    reference = propagate_inward(_with_tail_phase(start, far), q, point.is_open)
    outer = None
    if green:
        outer = chain(inner.log_derivative, transfer_in_channels(outside.zone, channels, point, q))
        # The last node stands for half a step of the coupling beyond r_max, where the tail has it too.
        y = handover_of(outside, channels, point).outward(outer.log_derivative)
        outer = outer._replace(log_derivative=y, log_growth=outer.log_growth - _log_uncoupled_symmetrisers(q))
    return _matched(inner, reference, outer, start, far, channels, point, q.real.min() > -_LARGEST_Q)


def long_range_on_sectors(
    outside: OutsideOnSectors, channels: Channels, point: Point, far: Boundary, inside: InnerSolution
) -> Matched:
    """The same by the Green's function, on sectors that follow the potential and not the wavelength."""
    inner, handover = at_match(inside, channels, point), handover_of(outside.handover, channels, point)
    start, reference, crossings, resolved = reference_on_sectors(outside, channels, point, far)
    y = handover.outward(inner.log_derivative)
    if outside.dropping is None:
        outer = cross_sectors(y, *crossings)
    else:
        outer = cross_dropping_channels(y, *crossings, outside.dropping, point, start)
    return _matched(inner, reference, outer, start, far, channels, point, resolved)


def reference_on_sectors(
    outside: OutsideOnSectors, channels: Channels, point: Point, far: Boundary
) -> tuple[Pair, Reference, tuple[Crossings, Array], Bool[Array, ""]]:
    """The uncoupled waves at r_max, at r_m and on the sectors between, and whether those are fine enough."""
    is_open = point.is_open
    uncoupled = uncoupled_solutions(outside.sectors, channels, point, first_pair_of(outside.handover, channels, point))
    start = unit_pair(far, is_open)
    reference = carry_reference(_with_tail_phase(start, far), uncoupled.transfer, is_open)

    resolved = outside.sectors.serve(channels, point)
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
    )


def first_pair_of(nodes: Outside, channels: Channels, point: Point) -> Float[Array, "2 2 channel"]:
    """The uncoupled solutions with which the first sector begins: unit ones in Numerov's variables."""
    return from_numerov(nodes.edge, diagonal_q(nodes.zone, channels, point))


def _with_tail_phase(start: Pair, far: Boundary) -> Pair:
    return start[0] + far.phase * start[1], start[1]


def _log_uncoupled_symmetrisers(q: Float[Array, "node channel"]) -> Float[Array, ""]:
    """A chain's growth holds those of its blocks. They are divided out as if the channels were uncoupled."""
    matrices = numerov_matrix(*by_step(q))
    start = jnp.zeros_like(matrices[0]), jnp.ones_like(matrices[0])
    (values, _), _ = jax.lax.scan(lambda pair, t: (numerov_step(pair, t.__mul__), None), start, matrices)
    return jnp.log(values).sum()


def _matched(
    inner: _AtMatch,
    reference: Reference,
    outer: Chain | None,
    start: Pair,
    far: Boundary,
    channels: Channels,
    point: Point,
    resolved: Bool[Array, ""],
) -> Matched:
    """The bare match at r_m, Eq. (13), and the full one if the solution has been carried on to r_max."""
    is_open, entrance, y = point.is_open, channels.entrance, inner.log_derivative
    bare = match(y, reference.phi, reference.psi, is_open)
    # The phases of the exit waves at r_m turn quickly with the field, so they are divided out.
    outgoing = _exit_waves(bare, reference, is_open, entrance)
    turning = outgoing * _decaying_waves(bare, reference, point) if channels.traits.has_decay else outgoing
    joined = Joined(bare, y, inner.log_normalisation - jnp.log(turning).sum(), is_open, channels.traits)
    amplitudes, denominator, absorbed = entrance_response(joined, entrance)
    uncorrected = jnp.stack([(amplitudes * entrance).sum(), denominator])

    if outer is None:
        levels = inner.nodes + reference.nodes.sum() + levels_at_match(y, reference.phi, reference.psi, is_open)
    else:
        full = add_tail(match(outer.log_derivative, *start, is_open), far, entrance)
        # Refer the rows to their size at r_m again, so that the denominator tends to the bare one.
        log_normalisation = joined.log_normalisation + outer.log_growth + 1j * jnp.pi * outer.nodes
        log_normalisation += (jnp.log(full.size) - jnp.log(bare.size) - reference.log_scale).sum()
        joined = Joined(full, outer.log_derivative, log_normalisation, is_open, channels.traits)
        amplitudes, denominator, absorbed = entrance_response(joined, entrance)
        levels = inner.nodes + outer.nodes + levels_at_match(outer.log_derivative, *start, is_open)
    amplitudes *= outgoing / jnp.abs(outgoing)
    return Matched(
        bare, joined, Response(amplitudes, denominator, levels, uncorrected, resolved, outgoing.prod(), absorbed)
    )


def _decaying_waves(bare: Match, reference: Reference, point: Point) -> Complex[Array, "channel"]:
    """The same for a channel that decays, which counts as closed but may oscillate all the way to r_max."""
    value, slope = reference.phi
    return jnp.where(point.kappa2.imag != 0, (value - 1j * slope / TYPICAL_PHASE) / bare.size, 1.0)


def _exit_waves(bare: Match, reference: Reference, is_open: Array, entrance: Array) -> Complex[Array, "channel"]:
    """Each exit's outgoing wave at r_m, over the size of its row. It is one for the other channels.

    Behind a barrier the wave is nearly real, and its nodes would be poles of the response. So its slope is added.
    """
    value, slope = (reference.psi[part] + 1j * reference.phi[part] for part in range(2))
    return jnp.where(is_open & ~entrance, (value - 1j * slope / TYPICAL_PHASE) / bare.size, 1.0)
