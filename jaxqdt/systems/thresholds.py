"""The channels of a matrix of thresholds: its eigenvectors, counted upwards in energy within each partial wave."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Inexact, Int

from jaxqdt.support.arrays import AnyArray, constant, namespace

Eigensystem = tuple[Inexact[AnyArray, "*batch channel"], Inexact[AnyArray, "*batch basis channel"]]


def mixed_sets(is_coupled: Bool[np.ndarray, "basis basis"]) -> tuple[tuple[int, ...], ...]:
    """The sets of basis functions that a matrix mixes among themselves.

    Each is diagonalised alone. Equal thresholds in two of them then neither mix nor spoil a derivative.
    """
    reaches = is_coupled | np.eye(len(is_coupled), dtype=bool)
    for _ in range(len(reaches).bit_length()):
        reaches = 1.0 * reaches @ reaches > 0
    return tuple(sorted({tuple(np.flatnonzero(row).tolist()) for row in reaches}))


def channels_of(
    matrix: Inexact[AnyArray, "field basis basis"], sets: tuple[tuple[int, ...], ...], l: Int[np.ndarray, "basis"]
) -> Eigensystem:
    xp, unit = namespace(matrix), np.eye(len(l))
    energies, vectors, owners = [], [], []
    for size in sorted(set(map(len, sets))):
        members = np.array([each for each in sets if len(each) == size])  # (set, member)
        blocks = matrix[:, members[:, :, None], members[:, None]]
        values, columns = _eigensystem(blocks) if xp is np else _differentiable_eigensystem(blocks)
        energies.append(values.reshape(len(matrix), -1))
        vectors.append(xp.einsum("smb,fsmc->fbsc", unit[members], columns).reshape(len(matrix), len(l), -1))
        owners.append(members.ravel())
    energy, vector = xp.concatenate(energies, axis=-1), xp.concatenate(vectors, axis=-1)
    owner = np.broadcast_to(np.concatenate(owners), energy.shape)
    ascending = xp.lexsort((owner, constant(energy).real, l[owner]))
    order = ascending[:, np.argsort(np.argsort(l, kind="stable"))]
    return xp.take_along_axis(energy, order, axis=-1), xp.take_along_axis(vector, order[:, None], axis=-1)


def _eigensystem(matrix: Inexact[AnyArray, "*batch basis basis"]) -> Eigensystem:
    """Of a real or complex symmetric matrix, with V^T V = 1. A positive first row keeps V continuous in the field."""
    xp = namespace(matrix)
    if matrix.shape[-1] == 1:
        return matrix[..., 0], xp.ones_like(matrix)
    values, vectors = xp.linalg.eig(matrix) if xp.iscomplexobj(matrix) else xp.linalg.eigh(matrix)
    vectors = vectors / xp.sqrt((vectors**2).sum(axis=-2, keepdims=True))
    return values, vectors * xp.where(vectors[..., :1, :].real < 0, -1, 1)


_differentiable_eigensystem = jax.custom_jvp(_eigensystem)


@_differentiable_eigensystem.defjvp
def _perturbation_theory(primals: tuple[AnyArray], tangents: tuple[AnyArray]) -> tuple[Eigensystem, Eigensystem]:
    """At a degeneracy the channels have no derivative, and this gives NaN."""
    values, vectors = _differentiable_eigensystem(primals[0])
    change, unit = vectors.mT @ tangents[0] @ vectors, np.eye(values.shape[-1])
    mixing = change * ((1 - unit) / (values[..., None, :] - values[..., None] + unit))
    return (values, vectors), (jnp.diagonal(change, axis1=-2, axis2=-1), vectors @ mixing)
