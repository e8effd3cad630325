"""A response as piecewise Chebyshev series in field and energy.

Its amplitudes and denominator are smooth even across a microgauss resonance. So the reference functions are propagated
only at the nodes of an interpolant, and every point of a sweep shares them by interpolation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxqdt._runtime.batching import power_of_two
from jaxqdt.interpolation.adaptive import Cell, Nodes, nodes_of
from jaxqdt.interpolation.axis import Axis
from jaxqdt.interpolation.pieces import Piece, in_a_row
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, constant, fused, namespace
from jaxqdt.sweeps.probabilities import error_shares, evaluate, is_elastic, threshold_powers

_FEWEST_PIECES = (16, 4)  # to which the axes are padded, so that interpolants share compiled code


class EnergyScale(NamedTuple):
    """The energy's coordinate is asinh(k / k_unit): linear in k at threshold, and logarithmic beyond k_unit."""

    two_mu: AnyArray  # negative below threshold, where k stands for kappa
    k_unit: AnyArray

    def wavenumber(self, energy: AnyArray) -> AnyArray:
        xp = namespace(energy, self)
        return xp.sqrt(xp.maximum(self.two_mu * energy, SMALLEST_K**2))

    def coordinate(self, energy: AnyArray) -> AnyArray:
        return namespace(energy, self).arcsinh(self.wavenumber(energy) / self.k_unit)

    def energy(self, coordinate: AnyArray) -> AnyArray:
        return (self.k_unit * namespace(coordinate, self).sinh(coordinate)) ** 2 / self.two_mu


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Where a response is to be propagated. A cell that is not listed is left blank."""

    pieces: tuple[list[Piece], list[Piece]]  # of field, and of the energy's coordinate
    nodes: tuple[int, int]  # in a piece of each axis
    cells: list[Cell]
    scale: EnergyScale
    exits: np.ndarray


class AtNodes(NamedTuple):
    """The components of `Parts`, each divided by its power of k."""

    values: Complex[AnyArray, "node component"]
    resolved: Bool[AnyArray, "node"]


class Series(NamedTuple):
    """An interpolant with its numbers filled in. Each component is divided by its power of k."""

    fields: Piece
    energies: Piece
    scale: EnergyScale
    powers: Float[AnyArray, "component"]
    length_scale: Float[AnyArray, ""]
    is_elastic: Bool[AnyArray, "exit"]
    coefficients: Complex[AnyArray, "piece strip field_term energy_term component"]
    errors: Float[AnyArray, "piece strip component"]
    relative_error: Float[AnyArray, "piece strip"]  # over the response's size nearby; infinite if blank


def response_at(solver: Solver, scale: EnergyScale, exits: np.ndarray, nodes: Nodes) -> AtNodes:
    field, coordinate = nodes.coordinates.T
    energy = scale.energy(coordinate)
    if scale.two_mu > 0:
        energy[scale.two_mu * energy < 2 * SMALLEST_K**2] = 0.0  # the threshold itself
    parts = evaluate(solver, field, energy, exits, nodes.at_branch)
    law = (scale.wavenumber(energy) * solver.radii.length_scale) ** threshold_powers(solver, exits)[:, None]
    return AtNodes((parts.values / law).T, parts.resolved)


@fused()
def analyse(
    values: Complex[AnyArray, "cell field_node energy_node component"], elastic: Bool[AnyArray, "exit"]
) -> tuple[AnyArray, Float[AnyArray, "axis cell component"], Float[AnyArray, "axis cell"]]:
    """Each cell's coefficients, and along each axis its errors and its relative error."""
    xp, axes = namespace(values), [Axis(-1, 1, size) for size in values.shape[1:3]]
    coefficients = xp.moveaxis(axes[0].coefficients(axes[1].coefficients(values, 2), 2), 2, 0)
    values = constant(values)
    errors = xp.stack([axis.error(values, i + 1).max(axis=1) for i, axis in enumerate(axes)])

    # A zero between two nodes does not make a component small, so its size is the larger of two neighbours.
    size = abs(values)
    if axes[0].size > 1:
        size = xp.maximum(size[:, 1:], size[:, :-1])
    if axes[1].size > 1:
        size = xp.maximum(size[:, :, 1:], size[:, :, :-1])
    shares = error_shares(xp.moveaxis(errors, -1, 0)[..., None, None], xp.moveaxis(size, -1, 0)[:, None], elastic)
    return coefficients, errors, xp.stack(shares).max(axis=(0, 3, 4))


def relative_errors(
    sampled: dict[Cell, AtNodes], elastic: Bool[np.ndarray, "exit"]
) -> dict[Cell, Float[np.ndarray, "axis"]]:
    """Of cells of one size. They are infinite where a node has failed."""
    if not sampled:
        return {}
    sizes = [axis.size for axis in next(iter(sampled))]
    values, resolved = (np.stack(parts) for parts in zip(*sampled.values(), strict=True))
    with np.errstate(all="ignore"):
        errors = analyse(values.reshape(len(sampled), *sizes, -1), elastic)[2]
    return dict(zip(sampled, np.where(resolved.all(axis=1) & np.isfinite(errors), errors, np.inf).T, strict=True))


def fill(solver: Solver, interpolant: Interpolant, values: AtNodes | None = None) -> Series:
    """Propagate at the interpolant's nodes, unless their values are at hand."""
    values = values or response_at(solver, interpolant.scale, interpolant.exits, nodes_of(*interpolant.cells))
    lengths = [
        1 if nodes == 1 else max(fewest, power_of_two(len(pieces)))
        for pieces, nodes, fewest in zip(interpolant.pieces, interpolant.nodes, _FEWEST_PIECES, strict=True)
    ]
    source = np.full(lengths, len(interpolant.cells))
    for number, (field, energy) in enumerate(interpolant.cells):
        source[interpolant.pieces[0].index(field.piece), interpolant.pieces[1].index(energy.piece)] = number
    last = [
        np.minimum(np.arange(length), len(pieces) - 1)
        for length, pieces in zip(lengths, interpolant.pieces, strict=True)
    ]
    source = source[np.ix_(*last)]  # the padding repeats the last piece
    elastic = is_elastic(solver, interpolant.exits)
    return Series(
        in_a_row(interpolant.pieces[0], lengths[0]),
        in_a_row(interpolant.pieces[1], lengths[1]),
        interpolant.scale,
        threshold_powers(solver, interpolant.exits),
        np.float64(solver.radii.length_scale),
        elastic,
        *_arrange(values, source, interpolant.nodes, elastic),
    )


@fused(2)
def _arrange(
    found: AtNodes, source: Int[AnyArray, "piece strip"], nodes: tuple[int, int], elastic: Bool[AnyArray, "exit"]
) -> list[AnyArray]:
    """Put each cell in its place. A blank one gets harmless numbers and infinite errors."""
    xp, values = namespace(found), found.values.reshape(-1, *nodes, found.values.shape[-1])
    is_finite = xp.isfinite(values).all(axis=(1, 2, 3))
    coefficients, errors, relative = analyse(xp.where(is_finite[:, None, None, None], values, 1.0), elastic)
    failed = xp.where(found.resolved.reshape(len(values), -1).all(axis=1) & is_finite, 0.0, np.inf)
    blank = np.zeros((1, *coefficients.shape[1:]))
    blank[0, 0, 0] = 1.0
    errors, relative = errors.sum(axis=0) + failed[:, None], relative.sum(axis=0) + failed
    blanks = (blank, np.full((1, errors.shape[1]), np.inf), np.full(1, np.inf))
    return [xp.concatenate(parts)[source] for parts in zip((coefficients, errors, relative), blanks, strict=True)]
