"""A response as piecewise Chebyshev series in field and energy.

Its amplitudes and denominator are smooth even across a microgauss resonance. So the reference functions are propagated
only at the nodes of an interpolant, and every point of a sweep shares them by interpolation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt._runtime.batching import power_of_two
from jaxqdt.interpolation.axis import Axis
from jaxqdt.interpolation.pieces import Piece, in_a_row
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import Array, constant, fused, namespace
from jaxqdt.sweeps.probabilities import Parts, evaluate, is_elastic, threshold_powers

Cell = tuple[Piece, Piece]  # of field, and of the energy's coordinate
_FEWEST_PIECES = (16, 4)  # to which the axes are padded, so that interpolants share compiled code
EXIT_LENIENCE = 100.0  # loss rates are held to a looser standard than the scattering length
_LEAST_EXIT = 1e-2  # times sqrt(|amplitude denominator|): a weaker exit need only be right to this size


class EnergyScale(NamedTuple):
    """The energy's coordinate is asinh(k / k_unit): linear in k at threshold, and logarithmic beyond k_unit."""

    two_mu: Array  # negative below threshold, where k stands for kappa
    k_unit: Array

    def wavenumber(self, energy: Array) -> Array:
        xp = namespace(energy, self)
        return xp.sqrt(xp.maximum(self.two_mu * energy, SMALLEST_K**2))

    def coordinate(self, energy: Array) -> Array:
        return namespace(energy, self).arcsinh(self.wavenumber(energy) / self.k_unit)

    def energy(self, coordinate: Array) -> Array:
        return (self.k_unit * namespace(coordinate, self).sinh(coordinate)) ** 2 / self.two_mu


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Where a response is to be propagated. A cell that is not listed is left blank."""

    pieces: tuple[list[Piece], list[Piece]]
    nodes: tuple[int, int]  # in a piece of each axis
    cells: list[Cell]
    scale: EnergyScale
    exits: np.ndarray


class Series(NamedTuple):
    """An interpolant with its numbers filled in. Each component is divided by its power of k."""

    fields: Piece
    energies: Piece
    scale: EnergyScale
    powers: Float[Array, "component"]
    length_scale: Float[Array, ""]
    is_elastic: Bool[Array, "exit"]
    coefficients: Complex[Array, "piece strip field_term energy_term component"]
    errors: Float[Array, "piece strip component"]
    doubt: Float[Array, "piece strip"]  # the error relative to the response's size nearby; infinite if blank


def node_values(solver: Solver, interpolant: Interpolant, cells: list[Cell]) -> Parts:
    """Shaped (cell, field node, energy node, component) and (cell,)."""
    grids = [
        np.meshgrid(*(p.nodes(n) for p, n in zip(cell, interpolant.nodes, strict=True)), indexing="ij")
        for cell in cells
    ]
    field, coordinate = (np.concatenate([grid[axis].ravel() for grid in grids]) for axis in (0, 1))
    energy = interpolant.scale.energy(coordinate)
    energy[interpolant.scale.two_mu * energy < 2 * SMALLEST_K**2] *= (
        interpolant.scale.two_mu < 0
    )  # threshold is exactly zero
    at_branch = np.repeat([any(piece.meets_branch for piece in cell) for cell in cells], np.prod(interpolant.nodes))
    parts = evaluate(solver, field, energy, interpolant.exits, at_branch)
    law = (interpolant.scale.wavenumber(energy) * solver.radii.length_scale) ** threshold_powers(
        solver, interpolant.exits
    )[:, None]
    values = (parts.values / law).T.reshape(len(cells), *interpolant.nodes, -1)
    return Parts(values, parts.resolved.reshape(len(cells), -1).all(axis=1))


@fused(1)
def analyse(
    values: Complex[Array, "cell field_node energy_node component"], exits: int
) -> tuple[Array, Float[Array, "axis cell component"], Float[Array, "axis cell"]]:
    """Each cell's coefficients, and along each axis its errors and its doubt."""
    xp, axes = namespace(values), [Axis(-1, 1, size) for size in values.shape[1:3]]
    coefficients = xp.moveaxis(axes[0].coefficients(axes[1].coefficients(values, 2), 2), 2, 0)
    values = constant(values)
    errors = xp.stack([axis.error(values, i + 1).max(axis=1) for i, axis in enumerate(axes)])

    # A zero between two nodes does not make a component small, so its size is the larger of two neighbours.
    size = abs(values) + 1e-300
    if axes[0].size > 1:
        size = xp.maximum(size[:, 1:], size[:, :-1])
    if axes[1].size > 1:
        size = xp.maximum(size[:, :, 1:], size[:, :, :-1])
    doubt = (errors[..., :2] / size[..., :2].min(axis=(1, 2))).max(axis=-1)
    if exits:
        outflow = size[..., -exits:].max(axis=-1) + _LEAST_EXIT * xp.sqrt(size[..., 0] * size[..., 1])
        doubt = xp.maximum(doubt, errors[..., -exits:].max(axis=-1) / outflow.min(axis=(1, 2)) / EXIT_LENIENCE)
    return coefficients, errors, doubt


def fill(solver: Solver, interpolant: Interpolant, values: Parts | None = None) -> Series:
    """Propagate at the interpolant's nodes, unless their values are at hand."""
    values = values or node_values(solver, interpolant, interpolant.cells)
    lengths = [
        1 if nodes == 1 else max(fewest, power_of_two(len(pieces)))
        for pieces, nodes, fewest in zip(interpolant.pieces, interpolant.nodes, _FEWEST_PIECES, strict=True)
    ]
    source = np.full(lengths, len(interpolant.cells))
    for number, cell in enumerate(interpolant.cells):
        source[interpolant.pieces[0].index(cell[0]), interpolant.pieces[1].index(cell[1])] = number
    last = [
        np.minimum(np.arange(length), len(pieces) - 1)
        for length, pieces in zip(lengths, interpolant.pieces, strict=True)
    ]
    source = source[np.ix_(*last)]  # the padding repeats the last piece
    return Series(
        in_a_row(interpolant.pieces[0], lengths[0]),
        in_a_row(interpolant.pieces[1], lengths[1]),
        interpolant.scale,
        threshold_powers(solver, interpolant.exits),
        np.float64(solver.radii.length_scale),
        is_elastic(solver, interpolant.exits),
        *_arrange(values, source, len(interpolant.exits)),
    )


@fused(2)
def _arrange(values: Parts, source: Array, exits: int) -> list[Array]:
    """Put each cell in its place. A blank one gets harmless numbers and infinite errors."""
    xp, is_finite = namespace(values), namespace(values).isfinite(values.values).all(axis=(1, 2, 3))
    coefficients, errors, doubt = analyse(xp.where(is_finite[:, None, None, None], values.values, 1.0), exits)
    failed = xp.where(values.resolved & is_finite, 0.0, np.inf)
    blank = np.zeros((1, *coefficients.shape[1:]))
    blank[0, 0, 0] = 1.0
    errors, doubt = errors.sum(axis=0) + failed[:, None], doubt.sum(axis=0) + failed
    blanks = (blank, np.full((1, errors.shape[1]), np.inf), np.full(1, np.inf))
    return [xp.concatenate(parts)[source] for parts in zip((coefficients, errors, doubt), blanks, strict=True)]
