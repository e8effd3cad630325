"""Running `root_step` for the points of many solvers.

Solvers are padded to a few common shapes, since running a larger problem costs far less than compiling another.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxqdt._runtime.batching import map_points, side_by_side
from jaxqdt.roots.newton_step import Job, Step, root_step
from jaxqdt.solver.grid.radial_grid import Grid
from jaxqdt.solver.matching.mqdt import Outside
from jaxqdt.solver.propagation.equations import BLOCK, Point, Zone
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, concatenate, namespace

_SMALL = 8  # channels; a point of this size takes milliseconds, so any padding is cheap
_MOST_WASTE = 1.6  # the factor by which padding may raise the cost of a larger one, or the length of a small one's grid
_SHARED_BLOCKS = 16


class Shape(NamedTuple):
    size: int
    blocks: int
    tail_points: int
    orders: int
    terms: int
    coupled_tail: bool
    moving_terms: bool  # their matrices depend on the parameters

    @property
    def cost(self) -> int:
        return self.blocks * max(self.size, _SMALL) ** 3


class Potential(NamedTuple):
    """The samples of a padded solver's potential, and their derivatives in some parameters."""

    nodes: Float[AnyArray, "node t"]
    tail: Float[AnyArray, "point t"]
    grid_slopes: Float[AnyArray, "node t parameter"]
    tail_slopes: Float[AnyArray, "point t parameter"]
    couplings: Float[AnyArray, "t basis basis"] | None = None  # None unless they depend on the parameters
    coupling_slopes: Float[AnyArray, "t basis basis parameter"] | None = None


def _own_shape(solver: Solver) -> Shape:
    grid, hamiltonian = solver.grid, solver.hamiltonian
    blocks = len(solver.nodes.r) // BLOCK
    if not _wall_is_fixed(solver):
        blocks += -blocks % _SHARED_BLOCKS
    # Between alkali atoms only the spins' coupling reaches r_max.
    coupled = grid.is_coupled_outside and (hamiltonian.has_dipolar_tail or not hamiltonian.is_trusted)
    terms, moving = len(hamiltonian.couplings), bool(hamiltonian.moving_terms)
    return Shape(solver.size, blocks, len(grid.tail_r), grid.highest_order + 1, terms, coupled, moving)


def _wall_is_fixed(solver: Solver) -> bool:
    """Any other grid starts where the wave has died out, and can be lengthened inward."""
    return solver.hamiltonian.hard_wall or solver.settings.r_min_bohr is not None


def common_shapes(solvers: Sequence[Solver]) -> list[Shape]:
    """A shape for each solver, as few different ones as can be had cheaply."""
    own = [_own_shape(solver) for solver in solvers]
    groups: list[list[int]] = []

    def merged(group: list[int]) -> Shape:
        return Shape(*map(max, zip(*(own[member] for member in group), strict=True)))

    def suits(shape: Shape, member: int) -> bool:
        is_alike = (shape.terms, shape.size == 1) == (own[member].terms, own[member].size == 1)
        can_grow = shape.blocks == own[member].blocks or not _wall_is_fixed(solvers[member])
        return is_alike and can_grow and (shape.size == 1 or shape.cost <= _MOST_WASTE * own[member].cost)

    for number in sorted(range(len(own)), key=lambda number: own[number].cost):
        for group in groups:
            if all(suits(merged([*group, number]), member) for member in (*group, number)):
                group.append(number)
                break
        else:
            groups.append([number])
    by_number = {number: merged(group) for group in groups for number in group}
    return [by_number[number] for number in range(len(own))]


def _inward(values: AnyArray, shape: Shape) -> AnyArray:
    """Continue the wall at its height, to fill the shape's blocks."""
    widths = [(BLOCK * shape.blocks + 3 - len(values), 0)] + [(0, 0)] * (values.ndim - 1)
    return namespace(values).pad(values, widths, "edge")


@lru_cache(maxsize=256)
def radial_program(
    grids: tuple[Grid, ...], fixed: tuple[tuple[str, float], ...], varied: tuple[str, ...]
) -> Callable[[Float[AnyArray, "parameter"]], list[Float[AnyArray, "radius t value_and_slopes"]]]:
    """2 mu W and its derivatives on each of some grids that share their curves.

    If the terms' matrices depend on the parameters too, a row for each of their elements follows those of the radii.
    The fixed parameters stay NumPy numbers, so that only what moves is traced and compiled.
    """
    hamiltonian, radii = grids[0].hamiltonian, [np.concatenate([grid.nodes.samples, grid.tail_r]) for grid in grids]

    def rows(values: AnyArray) -> tuple[list[AnyArray], list[AnyArray]]:
        params = dict(fixed) | {name: values[i] for i, name in enumerate(varied)}
        radial = 2 * hamiltonian.mass * jnp.asarray(hamiltonian.radial(params, np.concatenate(radii)))
        by_grid = jnp.split(radial, np.cumsum([len(r) for r in radii[:-1]]))
        if hamiltonian.moving_terms:
            elements = hamiltonian.matrices(params).reshape(radial.shape[1], -1).T
            by_grid = [jnp.concatenate([own, elements]) for own in by_grid]
        return by_grid, by_grid

    def with_slopes(values: AnyArray) -> list[AnyArray]:
        slopes, potentials = jax.jacfwd(rows, has_aux=True)(values)
        return [jnp.dstack(pair) for pair in zip(potentials, slopes, strict=True)]

    return jax.jit(with_slopes)


class Padded:
    """A solver laid out for waves, in a shape that it shares with others."""

    def __init__(self, solver: Solver, shape: Shape) -> None:
        self.solver, self.shape = solver.with_domain(size=shape.size), shape
        whole, tail = self.solver.whole_grid, self.solver.tail
        self._whole = Outside(Zone(*(_inward(part, shape) for part in whole.zone)), whole.edge)
        spare = (0, shape.tail_points - len(tail.r))
        self._tail = tail._replace(
            r=np.pad(tail.r, spare, "edge"), weights=np.pad(tail.weights, spare), orders=np.arange(shape.orders)
        )

    @property
    def planned_potential(self) -> Float[np.ndarray, "node t"]:
        return self._whole.zone.radial

    def potential(self, radial: Float[AnyArray, "radius t value_and_slopes"]) -> Potential:
        """From what `radial_program` gives."""
        grid, shape, split = self.solver.grid, self.shape, len(self.solver.nodes.samples)
        nodes = _inward(grid.nodes.weigh(radial[:split].reshape(split, -1)), shape).reshape(-1, *radial.shape[1:])
        padding = ((0, shape.tail_points - len(grid.tail_r)), (0, 0), (0, 0))
        xp, end = namespace(radial), split + len(grid.tail_r)
        tail = xp.pad(radial[split:end] * grid.tail_weights[:, None, None], padding)
        potential = Potential(nodes[..., 0], tail[..., 0], nodes[..., 1:], tail[..., 1:])
        if not grid.hamiltonian.moving_terms:
            return potential
        matrices = radial[end:].swapaxes(0, 1).reshape(*grid.hamiltonian.couplings.shape, -1)
        empty = (0, shape.size - matrices.shape[1])
        matrices = xp.pad(matrices, ((0, 0), empty, empty, (0, 0)))
        return potential._replace(couplings=matrices[..., 0], coupling_slopes=matrices[..., 1:])

    def jobs(self, potential: Potential, points: Point, directions: Point, goals: Int[np.ndarray, "point"]) -> Job:
        """With a copy of the solver's arrays for each point, so that the jobs of different solvers can be joined."""
        whole = self._whole._replace(zone=self._whole.zone._replace(radial=potential.nodes))
        channels = self.solver.channels
        if potential.couplings is not None:
            channels = channels._replace(couplings=potential.couplings)
        shared = (whole, self._tail._replace(radial=potential.tail), channels)
        whole, tail, channels = jax.tree.map(
            lambda leaf: namespace(leaf).broadcast_to(leaf, (len(goals), *np.shape(leaf))), shared
        )
        return Job(whole, tail, channels, points, directions, goals)


def root_steps(work: Sequence[tuple[Padded, Job]]) -> list[Step]:
    """The jobs of one shape share a launch, and so under jit one copy of the kernel."""
    alike: dict[Shape, list[int]] = {}
    for number, (padded, _) in enumerate(work):
        alike.setdefault(padded.shape, []).append(number)

    def launch(numbers: list[int]) -> dict[int, Step]:
        padded = work[numbers[0]][0]
        jobs, cost = (
            concatenate([work[n][1] for n in numbers]),
            padded.solver.cost(2 * padded.shape.blocks, 1, "following levels"),
        )
        options = {"coupled_tail": padded.shape.coupled_tail, "moving_terms": padded.shape.moving_terms}
        steps = map_points(root_step, (), (jobs,), cost, **options)
        answers, start = {}, 0
        for number in numbers:
            part = slice(start, start := start + len(work[number][1].goal))
            answers[number] = jax.tree.map(lambda leaf, part=part: leaf[part], steps)
        return answers

    is_plain = namespace([jobs for _, jobs in work]) is np
    answers = side_by_side(launch, alike.values()) if is_plain else map(launch, alike.values())
    by_number = {number: step for answer in answers for number, step in answer.items()}
    return [by_number[number] for number in range(len(work))]


def in_parameters(step: Step, potential: Potential) -> Float[AnyArray, "point parameter"]:
    """The gradient carried from the potential's samples to its parameters."""
    pairs = [(step.gradient.nodes, potential.grid_slopes), (step.gradient.tail, potential.tail_slopes)]
    if step.gradient.couplings is not None:
        pairs.append((step.gradient.couplings, potential.coupling_slopes))
    return sum(own.reshape(len(own), -1) @ slopes.reshape(-1, slopes.shape[-1]) for own, slopes in pairs)


def along(step: Step, change: Point) -> Float[AnyArray, "... point"]:
    """The gradient along a change of the points, which may have leading axes."""
    gradient = step.gradient.point
    return (gradient.rotation * change.rotation).sum(axis=(-2, -1)) + (gradient.kappa2 * change.kappa2).sum(axis=-1)
