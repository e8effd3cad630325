"""Integrals over a level's wavefunction, zone by zone, for a grid with sectors.

Outside r_m the wave comes from inverse iteration. Inside, it is the regular solution that ends on the same value, and
that solution is smooth in field and energy, so that many levels can share a few propagations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxqdt.solver.matching.mqdt import (
    InnerSolution,
    OutsideOnSectors,
    as_inner_solution,
    at_match,
    first_pair_of,
    handover_of,
)
from jaxqdt.solver.matching.rmatrix import TYPICAL_PHASE
from jaxqdt.solver.matching.wavefunction import at_edges, beyond_edge
from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.green import (
    COUPLING_WEIGHTS,
    cross_sectors,
    crossings_of,
    uncoupled_solutions,
    waves_at_coupling_points,
)
from jaxqdt.solver.propagation.numerov import by_step, numerov_step
from jaxqdt.solver.propagation.outward import from_channels, inner_terms, propagate_outward, to_channels
from jaxqdt.solver.propagation.tail import Boundary, Tail
from jaxqdt.solver.propagation.variation import at_every_edge
from jaxqdt.solver.propagation.wronskian import unit_pair

# Gregory's correction to the last nodes of a sum, of seventh order.
END_WEIGHTS = np.array([61343, 55031, 75242, 37738, 84199, 19087]) / 60480


class Outer(NamedTuple):
    overlap: Float[Array, "channel channel"]
    at_coupling_points: Float[Array, "point sector t"]  # the integral of F couplings F that each point stands for
    on_tail: Float[Array, "point t"]  # F couplings F itself
    regular: Complex[Array, "basis"]  # the combination of `regular_solutions` that continues it inside r_m


class Inner(NamedTuple):
    overlap: Float[Array, "channel channel"]
    at_nodes: Float[Array, "node t"]  # z couplings z, from the second node to r_m


def term_densities(values: Float[Array, "*r channel"], couplings: Float[Array, "t channel channel"]) -> Array:
    """F couplings F, shaped (*r, t)."""
    applied = (values @ couplings.reshape(-1, couplings.shape[-1]).T).reshape(*values.shape[:-1], *couplings.shape[:2])
    return (applied * values[..., None, :]).sum(axis=-1)


def outer_integrals(
    outside: OutsideOnSectors,
    tail: Tail,
    channels: Channels,
    point: Point,
    far: Boundary,
    inside: InnerSolution,
) -> Outer:
    """The exit channels, whose waves have no norm, are left out."""
    sectors, is_open, y_inside = outside.sectors, point.is_open, at_match(inside, channels, point).log_derivative
    handover = handover_of(outside.handover, channels, point)
    y = handover.outward(y_inside)
    uncoupled = uncoupled_solutions(sectors, channels, point, first_pair_of(outside.handover, channels, point))
    crossings = crossings_of(sectors, channels, point, uncoupled)
    regular = cross_sectors(y, *crossings)
    slope_to_value = uncoupled.transfer[0, 1][..., None] * np.eye(len(y))  # only the sources feel its coupling
    values, slopes, _ = at_edges(regular, slope_to_value, unit_pair(far, is_open), far, channels, point, is_level=True)
    values, counted = values.real, ~is_open | channels.entrance

    waves = waves_at_coupling_points(*crossings, values[:-1], slopes.real) * counted
    beyond = beyond_edge(values[-1], tail, channels, point)
    weights, couplings = COUPLING_WEIGHTS[:, None] * sectors.width, channels.asymptotic(point)
    overlap = jnp.einsum("ks,ksi,ksj->ij", weights, waves, waves) + (beyond.T * tail.weights[1:]) @ beyond
    return Outer(
        overlap,
        term_densities(waves, couplings) * weights[..., None],
        term_densities(beyond, couplings),
        from_channels(y_inside @ values[0] + 1j * TYPICAL_PHASE * values[0], point),
    )


def regular_solutions(
    zone: Zone, channels: Channels, point: Point, *, is_weak: bool, in_turn: bool
) -> tuple[Float[Array, "block 2 basis basis"], Complex[Array, "basis basis"]]:
    """The value and difference at the start of each block, of the solutions that end as the identity.

    Also returns (Y + i/6)^-1. The solutions that end as that are smooth in field and energy.
    """
    regular = propagate_outward(zone, channels, point, is_weak=is_weak, in_turn=in_turn)
    edges = at_every_edge(regular, jnp.eye(len(channels.l), dtype=regular.back_steps.dtype))
    starts = jnp.stack(edges.starts, axis=1)
    return starts, as_inner_solution(regular.log_derivative, regular.nodes).cayley


def inner_integrals(zone: Zone, channels: Channels, point: Point, starts: Float[Array, "block 2 basis"]) -> Inner:
    """Numerov's plain steps carry the wave across each block, which is short enough for their lower order."""
    weights, matrices, thresholds = inner_terms(zone, channels, point)
    weights = jnp.column_stack([zone.radial, zone.energy])
    dense, size = jnp.concatenate([matrices[:-2], thresholds[None]]), len(channels.l)
    diagonal = zone.centrifugal[:, None] * channels.barrier + zone.curvature[:, None]

    def step(state: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        def apply(u: Array) -> tuple[Array, Array]:
            terms = (u @ dense.reshape(-1, size).T).reshape(len(u), -1, size)
            return (node[0][..., None] * terms).sum(axis=1) + node[1] * u, terms

        u, difference = numerov_step(state, lambda u: apply(u + apply(u)[0] / 12)[0])
        once, terms = apply(u)
        z = u + once / 12
        return (u, difference), (z, (terms[:, :-1] * (2 * z - u)[:, None]).sum(axis=-1))

    _, found = jax.lax.scan(step, (starts[:, 0], starts[:, 1]), (by_step(weights)[0], by_step(diagonal)[0]))
    z, densities = (part.swapaxes(0, 1).reshape(-1, part.shape[-1]) for part in found)
    ends = np.append(np.ones(len(z) - len(END_WEIGHTS)), END_WEIGHTS)
    return Inner(to_channels((z.T * ends * zone.energy[1:-2]) @ z, point), densities * ends[:, None])
