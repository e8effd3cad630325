"""The gradient of one point's scattering in everything that the kernels are handed.

With F = s A + c B beyond r_max, a wave is fixed by what comes in, A - t B. If g comes in for the adjoint wave G, then

    g . dB = -integral of G^T dQ F.

The entrance's B is tan(delta), so its adjoint wave is F itself. A sum of |B|^2 over exits has the one adjoint wave for
which g = 2 B* in those exits, however many they are.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

from jaxqdt._runtime.compiler import quick_to_compile
from jaxqdt.solver.matching.mqdt import Handover, Outside, OutsideOnSectors, first_pair_of, handover_of
from jaxqdt.solver.matching.rmatrix import add_tail, match, match_solutions, scattering_conditions
from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.green import cross_sectors, crossings_of, uncoupled_solutions
from jaxqdt.solver.propagation.inner_boundary import at_first_node
from jaxqdt.solver.propagation.log_derivative import Matrix, chain
from jaxqdt.solver.propagation.outward import propagate_outward, to_channels, transfer_in_channels
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.propagation.wronskian import Pair, starting_pair, unit_pair
from jaxqdt.solver.variation import (
    Edges,
    across_nodes,
    across_sectors,
    at_every_edge,
    in_channels,
    in_parts,
    integrals,
    pulling_back,
)

_STARTS, _ENDS = slice(-1), slice(1, None)


class Potential(NamedTuple):
    """All that points share and that can depend on the parameters. The rest of the equations is the grid."""

    inner: Inexact[Array, "node t"]
    outer: Inexact[Array, "node t"]  # beyond r_m, or at the handover to the sectors
    sectors: Float[Array, "sample sector t"] | None
    channels: Channels


class Equations(NamedTuple):
    inner: Zone
    outside: Outside | OutsideOnSectors
    channels: Channels

    @property
    def potential(self) -> Potential:
        inner, outside, channels = self
        if isinstance(outside, Outside):
            return Potential(inner.radial, outside.zone.radial, None, channels)
        return Potential(inner.radial, outside.handover.zone.radial, outside.sectors.radial, channels)


class _OuterZone(NamedTuple):
    entering: Handover | None  # from Numerov's variables to those of the sectors, at r_m
    leaving: Handover | None  # from Numerov's variables to those of the reference functions, at r_max
    blocks: tuple  # the arguments of `across_nodes` or of `across_sectors`
    last_pair: Pair  # the reference functions at r_max


Given = tuple[Potential, Point, Boundary]


@quick_to_compile
def scattering_gradients(
    equations: Equations, exits: Bool[Array, "group channel"], point: Point, far: Boundary, *, green: bool, **way: bool
) -> tuple[list[Array], list[Array]]:
    """Of Re tan(delta), of the sum of |B|^2 over each group of exits and, with absorption, of Im tan(delta).

    The first list follows the `movable` leaves of the potential, and the second those of the point and its boundary.
    Each array has a first axis of results. `way` holds the options of `propagate_outward`.
    """
    (inner, outside, channels), given = equations, (equations.potential, point, far)
    regular = propagate_outward(inner, channels, point, **way)
    y = to_channels(regular.log_derivative, point)
    zone, through_zone = pulling_back(partial(_outer_zone, outside, green), given)
    if isinstance(outside, OutsideOnSectors):
        onward = cross_sectors(_handed_over(y, zone.entering), *zone.blocks)
    else:
        _, q, couplings = zone.blocks  # which are those between the channels already
        unturned = channels._replace(couplings=couplings), point._replace(rotation=np.eye(len(y)))
        transfer = transfer_in_channels(outside.zone, *unturned, q)
        onward = chain(y, transfer)
    across_outer: Callable[..., Edges] = across_sectors if isinstance(outside, OutsideOnSectors) else across_nodes

    # The first wave is F. Beyond r_max, B and A stand in for a value and a slope: they have the same Wronskian.
    last_y = _handed_over(onward.log_derivative, zone.leaving)
    at_r_max, b, a = (in_parts(part, y.dtype) for part in _solved(last_y, zone.last_pair, exits, channels, point, far))
    beyond, outer = Edges(b[:, :, None], a[:, :, None]), at_every_edge(onward, _handed_back(at_r_max, zone.leaving))
    turn = point.rotation if len(point.rotation) == len(y) else np.eye(len(y))
    at_match = _handed_back(outer.values[:, :, 0], zone.entering) @ turn.T
    inside = Edges(*(part @ turn for part in at_every_edge(regular, at_match)))
    f_inside, f_outer = (Edges(values[0], slopes[0]) for values, slopes in (inside, outer))

    def carried(moving: tuple[Given, _OuterZone]) -> list[Edges]:
        (potential, point, far), zone = moving
        nodes, channels, starts = inner._replace(radial=potential.inner), potential.channels, f_inside.at(_STARTS)
        if channels.inner is not None:
            starts = starts.starting_from(at_first_node(nodes, channels, point))
        last = at_r_max[0].T, _handed_over(onward.log_derivative, zone.leaving) @ at_r_max[0].T
        matched = add_tail(match_solutions(*last, *zone.last_pair, point.is_open), far, channels.entrance)
        return [
            across_nodes(*in_channels(nodes, channels, point), starts),
            across_outer(*zone.blocks, f_outer.at(_STARTS).starting_from(_handed_over(y, zone.entering))),
            Edges(matched.b.T[:, None], matched.a.T[:, None]),
        ]

    direct, in_zone = integrals(carried, (given, zone), [inside.at(_ENDS), outer.at(_ENDS), beyond])
    shared, *own = jax.tree.map(lambda one, other: -one - other, direct, jax.vmap(through_zone)(in_zone))
    return jax.tree.leaves(shared), jax.tree.leaves(own)


def _outer_zone(outside: Outside | OutsideOnSectors, green: bool, given: Given) -> _OuterZone:
    """Channels that the values leave behind on the sectors are carried all the way here."""
    potential, point, far = given
    channels = potential.channels
    if isinstance(outside, Outside):
        nodes = _with_radial(outside, potential.outer)
        radial, q, couplings = in_channels(nodes.zone, channels, point)
        leaving = handover_of(nodes, channels, point) if green else None
        pair = starting_pair(far, nodes.edge, q, point.is_open)
        return _OuterZone(None, leaving, (radial, q, green * couplings), pair)
    nodes = _with_radial(outside.handover, potential.outer)
    sectors = outside.sectors._replace(radial=potential.sectors)
    uncoupled = uncoupled_solutions(sectors, channels, point, first_pair_of(nodes, channels, point))
    crossings = crossings_of(sectors, channels, point, uncoupled)
    return _OuterZone(handover_of(nodes, channels, point), None, crossings, unit_pair(far, point.is_open))


def _with_radial(nodes: Outside, radial: Inexact[Array, "node t"]) -> Outside:
    return nodes._replace(zone=nodes.zone._replace(radial=radial))


def _handed_over(y: Matrix, handover: Handover | None) -> Matrix:
    return y if handover is None else handover.outward(y)


def _handed_back(values: Inexact[Array, "*wave channel"], handover: Handover | None) -> Array:
    return values if handover is None else values @ handover.shrink


def _solved(
    y: Matrix, pair: Pair, exits: Array, channels: Channels, point: Point, far: Boundary
) -> tuple[Complex[Array, "wave channel"], ...]:
    """From Y at r_max: each wave's value there, its B and its A."""
    matched = add_tail(match(y, *pair, point.is_open), far, channels.entrance)
    conditions = scattering_conditions(point.is_open, channels.entrance)
    solutions, _ = matched.solve(conditions)
    entrance = channels.entrance[:, None]
    outflow = matched.b_of(solutions @ entrance, entrance)[:, 0] * point.is_open
    rows = [channels.entrance[None], 2 * exits * outflow.conj()]
    incoming = jnp.concatenate(rows + [-1j * channels.entrance[None]] * channels.traits.is_lossy)
    values = incoming @ solutions.T
    b = values @ matched.b.T
    return values, b, incoming + conditions * b  # under a barrier, the rows of A itself would cancel almost wholly
