"""The zone beyond r_m as a reflection matrix, which can be worked out with no knowledge of the short range.

A solution at r_m has a value F and an outward part P = F' + impedance F, which vanishes for a wave that runs inward.
The reflection matrix gives F from P. Whatever it sends back is thus absorbed at r_m, so it has no resonances.
Each element turns with the phase of one or two channels, and so varies far more slowly with the field than the
determinant of them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxqdt._runtime.compiler import quick_to_compile
from jaxqdt._runtime.linalg import invert
from jaxqdt.solver.matching.mqdt import InnerSolution, OutsideOnSectors, handover_of, reference_on_sectors
from jaxqdt.solver.matching.rmatrix import Match, add_tail, match_solutions, scattering_conditions
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.outward import to_channels
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.propagation.two_port import TwoPort, two_port
from jaxqdt.solver.propagation.wronskian import Pair, Reference, diagonal_q

_AIRY = 0.5  # times |Q'|^(2/3): the least k^2 that a wave shows at its turning point


class Reflection(NamedTuple):
    """The last column of each matrix belongs to a unit sine wave in the entrance, and the others to P."""

    values: Complex[Array, "*point channel channel+1"]  # F at r_m
    amplitudes: Complex[Array, "*point port channel+1"]  # tan(delta), and each exit's wave less its phase
    bare_values: Complex[Array, "*point channel"]  # the diagonal of `values` without the Green's function
    bare_entrance: Complex[Array, "*point 2 2"]  # the same for the entrance: its (value, amplitude) from (P, sine wave)
    impedance: Complex[Array, "*point channel"]
    phases: Float[Array, "*point channel"]  # of P, for each channel's own solution of its boundary condition
    shared_phase: Float[Array, "*point"]  # what the coupling adds to their sum


class BothSides(NamedTuple):
    """Everything that a point's response follows from, in the point's own channels."""

    outer: Reflection
    inner: InnerSolution


@quick_to_compile
def both_sides(
    outside: OutsideOnSectors,
    channels: Channels,
    ports: Int[Array, "port"],
    point: Point,
    far: Boundary,
    inside: InnerSolution,
) -> tuple[BothSides, Bool[Array, ""]]:
    """And whether the sectors are fine enough for this point."""
    outer, resolved = reflection(outside, channels, ports, point, far)
    return BothSides(outer, inside._replace(cayley=to_channels(inside.cayley, point))), resolved


def reflection(
    outside: OutsideOnSectors, channels: Channels, ports: Int[Array, "port"], point: Point, far: Boundary
) -> tuple[Reflection, Bool[Array, ""]]:
    is_open, handover = point.kappa2 <= 0, handover_of(outside.handover, channels, point)
    start, reference, crossings, resolved = reference_on_sectors(outside, channels, point, far)
    zone = two_port(*crossings, outside.dropping, ports, point, start)
    undo_shrink = invert(handover.shrink).matrix
    y = undo_shrink @ (zone.log_derivative - handover.own_offset) @ undo_shrink + handover.offset
    zone = TwoPort(y, zone.through @ undo_shrink, zone.echo)

    impedance = _impedance(diagonal_q(outside.handover.zone, channels, point))
    at_ports = jax.tree.map(lambda part: part[..., ports], far)
    pair = start[0][:, ports], start[1][:, ports]
    values, amplitudes, phase = _terminated(zone, impedance, pair, at_ports, is_open[ports], channels.entrance[ports])

    bare_values, bare_entrance, phases = _bare(reference, impedance, is_open, channels.entrance)
    turn = jnp.where(channels.entrance, 1.0, jnp.exp(1j * phases) * is_open)[ports]
    shared_phase = jnp.angle(jnp.exp(2j * (phase - phases.sum()))) / 2  # it is small, and known up to a sign
    found = Reflection(values, amplitudes * turn[:, None], bare_values, bare_entrance, impedance, phases, shared_phase)
    return found, resolved


def _impedance(q: Float[Array, "5 channel"]) -> Complex[Array, "channel"]:
    """That of each channel's own wave. A mismatch would reflect, and bring the poles of the reflection matrix near."""
    here, slope = q[-3], (q[-2] - q[-4]) / 2
    least_k4 = _AIRY**2 * (slope**2) ** (2 / 3)
    wavenumber = (here**2 + least_k4) ** 0.25
    return -here / 2 + 1j * wavenumber  # the real part turns Numerov's forward difference into a slope


def _terminated(
    zone: TwoPort, impedance: Array, pair: Pair, far: Boundary, is_open: Array, entrance: Array
) -> tuple[Complex[Array, "channel channel+1"], Complex[Array, "port channel+1"], Float[Array, ""]]:
    """Apply the boundary conditions at both ends. Also returns the phase of their determinant."""
    ports, size = zone.through.shape
    absorbed = invert(zone.log_derivative + jnp.diag(impedance))
    # The columns are solutions with a unit slope in one port, and then those with a unit P in one channel.
    inner = jnp.hstack([-absorbed.matrix @ zone.through.T, absorbed.matrix])
    at_ports = zone.through @ inner + jnp.pad(zone.echo, ((0, 0), (0, size)))
    a, b, row_size = add_tail(match_solutions(at_ports, jnp.eye(ports, ports + size), *pair, is_open), far, entrance)

    conditions = scattering_conditions(is_open, entrance)
    inverse, log_det = Match(a[:, :ports], b[:, :ports], row_size).solve(conditions)
    port_slopes = inverse @ jnp.column_stack([(conditions[:, None] * b - a)[:, ports:], entrance])
    combinations = jnp.vstack([port_slopes, jnp.eye(size, size + 1)])
    return inner @ combinations, b @ combinations, (absorbed.log_det + log_det).imag


def _bare(
    reference: Reference, impedance: Array, is_open: Array, entrance: Array
) -> tuple[Complex[Array, "channel"], Complex[Array, "2 2"], Float[Array, "channel"]]:
    """A reflection matrix's `bare_values`, `bare_entrance` and `phases`, from each channel's own waves at r_m."""
    phi, psi = reference.phi, reference.psi
    own = jnp.where(is_open, psi + 1j * ~entrance * phi, phi)
    own_part, sine_part = (wave[1] + impedance * wave[0] for wave in (own, phi))
    values = own[0] / own_part
    if_entrance = jnp.array([[values, phi[0] - values * sine_part], [1 / own_part, -sine_part / own_part]])
    return values, (if_entrance * entrance).sum(axis=-1), jnp.angle(own_part)
