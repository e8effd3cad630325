"""What a level is made of, and how it moves: integrals over its wavefunction.

A resonance's level is treated like a bound one. The exit channels have no norm and are left out.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxqdt._runtime.batching import map_points
from jaxqdt.interpolation.adaptive import node_weights
from jaxqdt.interpolation.axis import Axis
from jaxqdt.solver.grid.sampling import Sampled
from jaxqdt.solver.matching.integrals import inner_integrals, outer_integrals, regular_solutions, term_densities
from jaxqdt.solver.propagation.equations import Point
from jaxqdt.solver.propagation.green import COUPLING_POINTS
from jaxqdt.solver.quadrature import quadrature
from jaxqdt.solver.short_range_table import table_nodes
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, concatenate, namespace
from jaxqdt.support.progress import stage
from jaxqdt.systems.hamiltonian import Hamiltonian

_FIELD_STEP = 1e-3  # gauss, for the slope of the Zeeman Hamiltonian
_BYTES_AT_ONCE = 200_000_000  # of wavefunctions held in memory together
_DOING = "finding the levels' make-up"


class States(NamedTuple):
    """Each state has a size of its own, which cancels in every ratio."""

    overlap: Float[AnyArray, "state channel channel"]  # the integral of F F^T
    zeeman: Float[AnyArray, "state channel channel"]  # the same times dH/dB, less that of the entrance threshold
    densities: Sampled  # the change of 2 mu E times the norm, for a unit change of each sample of the potential

    @property
    def norms(self) -> Float[AnyArray, "state channel"]:
        return namespace(self.overlap).diagonal(self.overlap, axis1=1, axis2=2)


def states_at(solver: Solver, field: AnyArray, energy: AnyArray, inner_axes: tuple[Axis, Axis] | None = None) -> States:
    """With `inner_axes`, the waves inside r_m are interpolated between the nodes of those fields and energies."""
    points = solver.points(field, energy)
    if solver.grid.sectors is None:
        slab = max(1, min(16, _BYTES_AT_ONCE // (16 * solver.sampled.nodes.size * solver.size)))
        parts = [_from_waves(solver, field[i : i + slab], energy[i : i + slab]) for i in range(0, len(field), slab)]
        overlap, densities = concatenate(parts)
    else:
        overlap, densities = _by_zones(solver, points, field, energy, inner_axes)
    counted = ~points.is_open | solver.channels.entrance
    overlap = overlap * counted[:, None] * counted[:, :, None]
    above, below = (_thresholds_in(points, solver, field + step, energy) for step in (_FIELD_STEP, -_FIELD_STEP))
    return States(overlap, overlap * (above - below) / (2 * _FIELD_STEP), densities)


def densities_suffice(hamiltonian: Hamiltonian) -> bool:
    """Whether the parameters reach a level only through real radial functions and thresholds."""
    return not (hamiltonian.is_lossy or hamiltonian.moving_terms)


def energy_shift(
    states: States, solver: Solver, other: Solver, field: AnyArray, energy: AnyArray
) -> Float[AnyArray, "state"]:
    """The first-order change of each energy, times its norm, from one solver's parameters to the other's.

    It is NaN if the terms' matrices or the inner boundary have changed, which the densities know nothing of.
    """
    changes = (after - before for before, after in zip(solver.sampled, other.sampled, strict=True))
    pairs = zip(states.densities, changes, strict=True)
    shift = sum(density.reshape(len(field), -1) @ change.real.ravel() for density, change in pairs)
    shift = shift / (2 * solver.hamiltonian.mass)
    if not densities_suffice(solver.hamiltonian):
        before, after = (jax.tree.leaves((each.channels.couplings, each.channels.inner)) for each in (solver, other))
        is_same = len(before) == len(after) and all(map(np.array_equal, before, after))
        shift = shift if is_same else np.nan * shift
    if not solver.hamiltonian.has_moving_thresholds:
        return shift
    points = solver.points(field, energy)
    before, after = (_thresholds_in(points, each, field, energy) for each in (solver, other))
    return shift + (states.overlap * (after - before)).sum(axis=(1, 2))


def _thresholds_in(
    basis: Point, solver: Solver, field: AnyArray, energy: AnyArray
) -> Float[AnyArray, "state channel channel"]:
    """The Hamiltonian of the separated atoms, in the channels of another point."""
    rotation, kappa2 = solver.points(field, 0 * energy)
    turn = basis.rotation.swapaxes(1, 2) @ rotation
    return (turn * kappa2.real[:, None]) @ turn.swapaxes(1, 2) / (2 * solver.system.mass)


def _from_waves(solver: Solver, field: AnyArray, energy: AnyArray) -> tuple[AnyArray, Sampled]:
    points, wave = solver.points(field, energy), solver.waves(field, energy, is_level=True)
    xp, weights = namespace(wave), quadrature(solver)[1]
    counted = ~points.is_open | solver.channels.entrance
    values = xp.concatenate([wave.values, wave.beyond], axis=1).real * counted[:, None]
    overlap = values.swapaxes(1, 2) @ (values * np.append(weights, solver.grid.tail_weights[1:])[:, None])

    densities = term_densities(values @ points.rotation.swapaxes(1, 2), solver.channels.couplings)
    on_grid = (
        densities[:, : len(weights)]
        * (weights / solver.nodes.spacing[:-2] ** 2 if solver.is_mqdt else weights)[:, None]
    )
    if not solver.is_mqdt:
        on_grid = on_grid[:, :-1]  # the first visit to each sector is to its inner edge
    nodes, tail = (
        _placed(on_grid, 0, solver.sampled.nodes),
        _placed(densities[:, len(weights) :], 1, solver.sampled.tail),
    )
    return overlap, Sampled(nodes, nodes[:, :0], tail)


def _by_zones(
    solver: Solver, points: Point, field: AnyArray, energy: AnyArray, inner_axes: tuple[Axis, Axis] | None
) -> tuple[AnyArray, Sampled]:
    outside, blocks = solver.outside_on_sectors, solver.nodes.inner_blocks
    shared = (outside, solver.tail, solver.channels)
    each = (points, solver.far(points, coupled=solver.grid.is_coupled_outside), solver.inside(field, energy))
    outer = map_points(
        outer_integrals, shared, each, solver.cost(2 * len(outside.sectors.width), solver.widths[0], _DOING)
    )

    starts = _inner_starts(solver, points, field, energy, outer.regular, inner_axes).real
    cost = solver.cost(blocks // solver.size, solver.widths[0], _DOING)
    inner = map_points(inner_integrals, (solver.inner_zone, solver.channels), (points, starts), cost)

    at_coupling_points = outer.at_coupling_points.reshape(len(field), -1, outer.at_coupling_points.shape[-1])
    first_coupling_point = len(solver.sampled.sectors) - COUPLING_POINTS * len(outside.sectors.width)
    densities = map(
        _placed, (inner.at_nodes, at_coupling_points, outer.on_tail), (1, first_coupling_point, 1), solver.sampled
    )
    return inner.overlap + outer.overlap, Sampled(*densities)


def _inner_starts(
    solver: Solver, points: Point, field: AnyArray, energy: AnyArray, regular: AnyArray, axes: tuple[Axis, Axis] | None
) -> Float[AnyArray, "state block 2 basis"]:
    """Each wave's value and difference at the start of every inner block."""
    xp, blocks = namespace(regular), solver.nodes.inner_blocks
    nodes = points if axes is None else solver.points(*table_nodes(axes))
    weights = None if axes is None else node_weights(axes, field, energy)
    cost = solver.cost(2 * blocks, min(solver.widths[0], 4), _DOING)
    slab = max(1, _BYTES_AT_ONCE // (32 * blocks * solver.size**2))

    starts, total = [], 0.0
    with stage(_DOING):
        for i in range(0, len(nodes.kappa2), slab):
            here = slice(i, i + slab)
            shared, some = (solver.inner_zone, solver.channels), Point(*(part[here] for part in nodes))
            options = {"is_weak": solver.expands_numerov_matrix, "in_turn": solver.steps_in_turn}
            solutions, cayley = map_points(regular_solutions, shared, (some,), cost, **options)
            if weights is None:
                starts.append((solutions @ (cayley @ regular[here, :, None]).real[:, None, None])[..., 0])
                continue
            at_match = (cayley @ (weights[:, here].T[:, None] * regular.T)).real  # (node, basis, state)
            total = total + (solutions.reshape(len(solutions), -1, solver.size) @ at_match).sum(axis=0)
    return xp.concatenate(starts) if weights is None else xp.reshape(xp.transpose(total), (len(field), blocks, 2, -1))


def _placed(part: Float[AnyArray, "state some t"], first: int, whole: Float[AnyArray, "sample t"]) -> AnyArray:
    return namespace(part).pad(part, ((0, 0), (first, len(whole) - first - part.shape[1]), (0, 0)))
