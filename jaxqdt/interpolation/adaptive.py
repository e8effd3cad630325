"""The adaptive Chebyshev interpolant, which serves every quantity that is tabulated.

A range is tiled with cells, and a cell is a product of axes. The function is sampled at their nodes, and the last terms
of each series show its error. A cell that falls short gets more nodes or is halved. Each round samples all its new
nodes as one batch, and no node is sampled twice.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.interpolation.axis import Axis
from jaxqdt.interpolation.chebyshev import combine
from jaxqdt.support.arrays import AnyArray, concatenate

Cell = tuple[Axis, ...]
Values = TypeVar("Values")  # any pytree whose arrays have the nodes as their first axis


class Nodes(NamedTuple):
    coordinates: Float[np.ndarray, "node axis"]
    at_branch: Bool[np.ndarray, "node"]  # whether the node's cell ends on a branch point


def nodes_of(*cells: Cell) -> Nodes:
    """Cell by cell, with the last axis varying fastest."""
    parts = []
    for cell in cells:
        coordinates = _product([axis.nodes for axis in cell])
        parts.append(Nodes(coordinates, np.full(len(coordinates), any(axis.meets_branch for axis in cell))))
    return concatenate(parts)


def node_weights(cell: Cell, *coordinates: Float[AnyArray, "point"]) -> Float[AnyArray, "point node"]:
    """The matrix that takes the values at a cell's nodes to those at the points."""
    weights = cell[0].weights(coordinates[0])
    for axis, x in zip(cell[1:], coordinates[1:], strict=True):
        weights = (weights[:, :, None] * axis.weights(x)[:, None]).reshape(len(x), -1)
    return weights


def interpolate(cell: Cell, values: Values, *coordinates: Float[AnyArray, "point"]) -> Values:
    weights = node_weights(cell, *coordinates)
    return jax.tree.map(lambda leaf: combine(weights, leaf), values)


def split(values: Values, counts: list[int]) -> list[Values]:
    """Into runs of so many nodes."""
    return [_rows(values, slice(*ends)) for ends in pairwise(np.cumsum([0, *counts]))]


def refine(
    function: Callable[[Nodes], Values],
    cells: list[Cell],
    improved: Callable[[dict[Cell, Values]], list[Cell]],
    known: Mapping[Cell, Values] | None = None,
) -> dict[Cell, Values]:
    """Sample the function on the cells, and then on those that `improved` asks for, until it asks for no new one.

    Args:
        improved: Given the present cells with their values, the cells that should take their place.
        known: What an earlier call returned.
    """
    found = dict(known or {})
    while new := [cell for cell in cells if cell not in found]:
        found |= _sampled(function, new, found)
        found = {cell: found[cell] for cell in cells}
        cells = improved(found)
    return {cell: found[cell] for cell in cells}


def _sampled(function: Callable[[Nodes], Values], cells: list[Cell], known: dict[Cell, Values]) -> dict[Cell, Values]:
    """A cell that has grown from a known one keeps that one's values."""
    latest = {_as_begun(cell): cell for cell in known}
    before = [latest.get(_as_begun(cell)) for cell in cells]
    is_new = [_is_new(cell, old) for cell, old in zip(cells, before, strict=True)]
    fresh = split(function(_rows(nodes_of(*cells), np.concatenate(is_new))), [mask.sum() for mask in is_new])
    return {
        cell: values if old is None else _interleaved(known[old], values, mask)
        for cell, old, mask, values in zip(cells, before, is_new, fresh, strict=True)
    }


def _as_begun(cell: Cell) -> Cell:
    return tuple(axis.grown(-axis.added) for axis in cell)


def _is_new(cell: Cell, old: Cell | None) -> Bool[np.ndarray, "node"]:
    if old is None:
        return np.ones(np.prod([axis.size for axis in cell]), bool)
    is_kept = [np.isin(axis.unit_nodes, before.unit_nodes) for axis, before in zip(cell, old, strict=True)]
    return np.logical_not(_product(is_kept).all(axis=1))


def _interleaved(old: Values, new: Values, is_new: Bool[np.ndarray, "node"]) -> Values:
    return _rows(concatenate([old, new]), is_new.argsort(kind="stable").argsort())


def _product(rows: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*rows, indexing="ij"), axis=-1).reshape(-1, len(rows))


def _rows(values: Values, index: Any) -> Values:
    return jax.tree.map(lambda leaf: leaf[index], values)
