"""The fast sweep over a grid of fields and energies.

A response's amplitudes and denominator are smooth even across a microgauss resonance. So the reference functions are
propagated only at the Chebyshev nodes of a patch, and every point in it shares them by interpolation. Each point's
error is estimated: a few poor points are calculated directly, and a patch with more is split.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.running.solver import Solver
from jaxqdt.support.arrays import Array, assign, is_traced, namespace, untraced
from jaxqdt.support.interpolation import Axis

_NODES = (24, 16)  # along field, and along the logarithm of energy
_FEW_NODES, _NARROW_G = 10, 5.0  # a first try for a short range of fields
_SLAB = 1 << 16  # points interpolated at once
_LOWEST_ENERGY = 1e-40


class Parts(NamedTuple):
    """A response by components: the entrance amplitude, the denominator, then as `channels` says."""

    values: Array
    channels: np.ndarray  # of the outgoing amplitudes, which come last; two uncorrected parts may precede them
    resolved: Array

    @property
    def outgoing(self) -> Array:
        return self.values[len(self.values) - len(self.channels) :]


Reduce = Callable[[Parts], tuple[Array, ...]]


def evaluate(solver: Solver, field: Array, energy: Array, channels: np.ndarray) -> Parts:
    response = solver.respond(field, energy)
    rows = [response.amplitudes[None, :, solver.structure.entrance], response.denominator[None]]
    rows += [response.uncorrected.T] * solver.green + [response.amplitudes[:, channels].T]
    return Parts(namespace(response).concatenate(rows), channels, response.resolved)


def threshold_law(solver: Solver, energy: Array, channels: np.ndarray) -> Array:
    """The power of k that each component follows at low energy, (component, energy)."""
    l = solver.structure.l[solver.structure.entrance]
    elastic = [1 if solver.structure.spin_spin else min(2 * l + 1, 4), 0]
    powers = np.array(elastic * (1 + solver.green) + [l + 0.5] * len(channels))
    return (solver.wavenumber(energy) * solver.survey.length_scale) ** powers[:, None]


def exit_channels(solver: Solver, field: np.ndarray, highest_energy: float) -> np.ndarray:
    """The channels besides the entrance that are open anywhere."""
    field = np.unique(field)
    field = np.append(field[:: 1 + len(field) // 2000], field[-1])
    kappa2 = untraced(solver.points(field, np.full(len(field), highest_energy)).kappa2)
    return np.flatnonzero((kappa2 <= 0).any(axis=0) & ~solver.channels.entrance)


class _Side(NamedTuple):
    """One axis of a patch. With few points there is no `axis`, and the points themselves are the nodes."""

    points: slice
    axis: Axis | None


class _Sweep:
    def __init__(self, solver: Solver, field: Array, energy: Array, channels: np.ndarray, reduce: Reduce) -> None:
        self.solver, self.channels, self.reduce = solver, channels, reduce
        self.inputs = (field, energy)
        xp = namespace(energy)
        self.coordinates = (field, xp.log(xp.maximum(energy, _LOWEST_ENERGY)))
        self.known = untraced(self.coordinates)
        self.outputs: list[Array] = []

    def run(self) -> list[Array]:
        first_try = (_FEW_NODES if np.ptp(self.known[0]) < _NARROW_G else None, None)
        patches = [tuple(self._side(i, 0, len(known), first_try[i]) for i, known in enumerate(self.known))]
        stragglers: list[np.ndarray] = []
        while patches:
            nodes = [self._nodes(patch) for patch in patches]
            xp = namespace(nodes)
            field, energy = (xp.concatenate([node[i].ravel() for node in nodes]) for i in (0, 1))
            parts = evaluate(self.solver, field, energy, self.channels)
            start, halves = 0, []
            for patch, (grid, _) in zip(patches, nodes, strict=True):
                here, start = slice(start, start + grid.size), start + grid.size
                values, resolved = (
                    parts.values[:, here].reshape(-1, *grid.shape),
                    parts.resolved[here].reshape(grid.shape),
                )
                halves += self._fill(
                    patch, Parts(values, self.channels, resolved), energy[here][: grid.shape[1]], stragglers
                )
            patches = halves
        if stragglers and (where := np.concatenate(stragglers)).size:
            i, j = where.T
            self._store((i, j), evaluate(self.solver, self.inputs[0][i], self.inputs[1][j], self.channels))
        return self.outputs

    def _side(self, dimension: int, start: int, stop: int, nodes: int | None = None) -> _Side:
        nodes = nodes or _NODES[dimension]
        low, high = self.known[dimension][[start, stop - 1]]
        worthwhile = stop - start > 2 * nodes and high - low > 1e-12 * max(1, abs(low))
        return _Side(slice(start, stop), Axis(low, high, nodes) if worthwhile else None)

    def _nodes(self, patch: tuple[_Side, ...]) -> tuple[Array, Array]:
        field = self.inputs[0][patch[0].points] if patch[0].axis is None else patch[0].axis.nodes
        energy = self.inputs[1][patch[1].points] if patch[1].axis is None else np.exp(patch[1].axis.nodes)
        return tuple(namespace(field, energy).meshgrid(field, energy, indexing="ij"))

    def _fill(self, patch: tuple[_Side, ...], nodes: Parts, energy: Array, stragglers: list) -> list[tuple[_Side, ...]]:
        """Store the patch's points, or return the two halves to try in its place."""
        (rows, field_axis), (columns, energy_axis) = patch
        if field_axis is None and energy_axis is None:
            self._store((rows, columns), nodes)
            return []
        values = nodes.values / threshold_law(self.solver, energy, self.channels)[:, None]
        known = untraced(values)
        errors = np.array(
            [
                np.zeros(len(known)) if side.axis is None else side.axis.error(known, i + 1).max(axis=1)
                for i, side in enumerate(patch)
            ]
        )
        law = threshold_law(self.solver, self.inputs[1][columns], self.channels)[:, None]
        error = errors.sum(axis=0)[:, None, None] * untraced(law)
        largest = np.abs(known).max(axis=(1, 2))[:, None, None] * untraced(law)
        if not np.isfinite(error).all() or self._is_poor(largest, error).all():
            return self._halves(patch, errors / (np.abs(known).max(axis=(1, 2)) + 1e-300))

        poor: list[np.ndarray] = []
        height = max(1, _SLAB // (columns.stop - columns.start))
        if energy_axis is not None:
            values = values @ energy_axis.weights(self.coordinates[1][columns]).T
        values = values * law
        for first in range(rows.start, rows.stop, height):
            slab = slice(first, min(first + height, rows.stop))
            if field_axis is None:
                found = values[:, first - rows.start : slab.stop - rows.start]
            else:
                found = _real_times_complex(field_axis.weights(self.coordinates[0][slab]), values)
            poor.append(np.argwhere(self._is_poor(np.abs(untraced(found)), error)) + (first, columns.start))
            if sum(map(len, poor)) > known[0].size:
                return self._halves(patch, errors / (np.abs(known).max(axis=(1, 2)) + 1e-300))
            self._store(
                (slab, columns), Parts(found, self.channels, np.full(found.shape[1:], untraced(nodes.resolved).all()))
            )
        stragglers += poor
        return []

    def _is_poor(self, size: np.ndarray, error: np.ndarray) -> np.ndarray:
        accuracy = self.solver.settings.accuracy
        poor = ~(error[0] * size[1] + error[1] * size[0] <= accuracy * size[0] * size[1])
        if count := len(self.channels):  # loss rates are held to a looser standard, down to a floor
            allowed = 100 * accuracy * size[-count:].max(axis=0) + accuracy * np.sqrt(size[0] * size[1])
            poor |= error[-count:].max(axis=0) > allowed
        return poor

    def _halves(self, patch: tuple[_Side, ...], relative_errors: np.ndarray) -> list[tuple[_Side, ...]]:
        worst = np.nan_to_num(relative_errors, nan=1.0).max(axis=1)
        dimension = max((i for i in (0, 1) if patch[i].axis), key=lambda i: worst[i])
        points, axis = patch[dimension]
        assert axis is not None
        middle = points.start + int(np.searchsorted(self.known[dimension][points], (axis.low + axis.high) / 2))
        sides = (self._side(dimension, points.start, middle), self._side(dimension, middle, points.stop))
        return [(side, patch[1]) if dimension == 0 else (patch[0], side) for side in sides]

    def _store(self, index: tuple[Any, Any], parts: Parts) -> None:
        results = self.reduce(parts)
        if not self.outputs:
            shape = tuple(map(len, self.known))
            self.outputs = [
                np.zeros(result.shape[: result.ndim - parts.resolved.ndim] + shape, result.dtype) for result in results
            ]
        self.outputs = [
            assign(output, (..., *index), result) for output, result in zip(self.outputs, results, strict=True)
        ]


def _real_times_complex(weights: Array, values: Array) -> Array:
    """weights (point, node) on values (component, node, column)."""
    if is_traced(weights, values):
        return weights @ values
    return (weights @ np.ascontiguousarray(values).view(float)).view(complex)


def sweep(solver: Solver, field: Array, energy: Array, channels: np.ndarray, reduce: Reduce) -> list[Array]:
    """reduce(parts) on the grid of two 1-D arrays. Each output ends in the axes (field, energy)."""
    known = untraced((field, energy))
    solver.tabulate_short_range(len(field) * len(energy) / 2, for_slopes=is_traced(field, energy))
    orders = [np.argsort(values, kind="stable") for values in known]
    outputs = _Sweep(solver, field[orders[0]], energy[orders[1]], channels, reduce).run()
    for axis, order in zip((-2, -1), orders, strict=True):
        if (np.diff(order) < 0).any():
            outputs = [output.take(np.argsort(order), axis) for output in outputs]
    return outputs
