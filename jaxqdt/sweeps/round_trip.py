"""The response from the two reflections at r_m: that of the short range, and the reflection matrix of the zone beyond.

Both come from tables, and what is left for each point is one linear system. The arrays have the points as their first
axis, and hold plain numbers.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxqdt.solver.matching.mqdt import InnerSolution
from jaxqdt.solver.matching.rmatrix import TYPICAL_PHASE, Response
from jaxqdt.solver.propagation.equations import Point
from jaxqdt.sweeps.reflection import Reflection

Matrices = Complex[np.ndarray, "point row column"]


def round_trip(
    reflection: Reflection,
    inside: InnerSolution,
    point: Point,
    entrance: int,
    ports: Int[np.ndarray, "port"],
    *,
    with_bare: bool,
) -> Response:
    """It counts no levels, and has the uncorrected parts only `with_bare`."""
    count, size = point.kappa2.shape
    is_open, is_entrance, k = point.kappa2 <= 0, np.arange(size) == entrance, reflection.impedance.imag[..., None]
    # F and P of the regular solutions.
    value = _to_channels(inside.cayley, point.rotation)
    outward = (reflection.impedance - 1j * TYPICAL_PHASE)[..., None] * value + np.eye(size)

    exit_phase = np.exp(1j * (reflection.phases * (is_open & ~is_entrance)).sum(axis=1))
    normalisation = (
        np.exp(1j * (inside.phase + reflection.phases.sum(axis=1))) / exit_phase
    )  # makes a lossless determinant real

    def matched(reflected: Matrices, source: Matrices) -> tuple[Matrices, Complex[np.ndarray, "point"]]:
        """P of the solution that both sides agree on, and the denominator."""
        mismatch = k * (value - reflected)
        return outward @ np.linalg.solve(mismatch, k * source), normalisation * np.linalg.det(mismatch)

    part, denominator = matched(reflection.values[..., :-1] @ outward, reflection.values[..., -1:])
    denominator *= np.exp(1j * reflection.shared_phase)
    amplitudes = np.zeros((count, size), complex)
    amplitudes[:, ports] = (reflection.amplitudes[..., :-1] @ part)[..., 0] + reflection.amplitudes[..., -1]
    amplitudes *= is_open * denominator[:, None]

    uncorrected = np.full((count, 2), np.nan + 0j)
    if with_bare:
        (_, source), (from_part, from_source) = np.moveaxis(reflection.bare_entrance, 0, -1)
        part, bare = matched(reflection.bare_values[..., None] * outward, np.outer(source, is_entrance)[..., None])
        uncorrected = np.column_stack([(from_part * part[:, entrance, 0] + from_source) * bare, bare])
    return Response(amplitudes, denominator, np.full(count, np.nan), uncorrected, np.ones(count, bool), exit_phase)


def conserving_flux(
    reflection: Reflection, inside: InnerSolution, is_exit: Bool[np.ndarray, "port"]
) -> tuple[Reflection, InnerSolution]:
    """Interpolation makes or loses a little flux, which would pass for the decay of a long-lived level.

    So each side's scattering matrix is moved to the nearest one that conserves it.
    """
    identity, root_k = np.eye(inside.cayley.shape[-1]), np.sqrt(reflection.impedance.imag)[:, None]
    inner = _nearest_isometry(identity - 2j * TYPICAL_PHASE * inside.cayley)

    to_flux = 2j * root_k * root_k.swapaxes(1, 2)
    back, out = identity - to_flux * reflection.values[..., :-1], 2 * root_k * reflection.amplitudes[:, is_exit, :-1]
    back, out = np.split(_nearest_isometry(np.concatenate([back, out], axis=1)), [len(identity)], axis=1)
    values, amplitudes = reflection.values.copy(), reflection.amplitudes.copy()
    values[..., :-1], amplitudes[:, is_exit, :-1] = (identity - back) / to_flux, out / (2 * root_k)
    return (
        reflection._replace(values=values, amplitudes=amplitudes),
        inside._replace(cayley=(identity - inner) / (2j * TYPICAL_PHASE)),
    )


def _nearest_isometry(matrix: Matrices) -> Matrices:
    """One step of Newton and Schulz, which squares the defect."""
    defect = matrix.conj().swapaxes(1, 2) @ matrix - np.eye(matrix.shape[-1])
    return matrix - matrix @ defect / 2


def _to_channels(symmetric: Matrices, rotation: Float[np.ndarray, "point basis channel"]) -> Matrices:
    """As `numerov.to_channels`. Real products take half the time of complex ones."""
    if rotation.shape[1] != symmetric.shape[1]:
        return symmetric
    for _ in range(2):  # each pass turns one index, with the real and imaginary parts as neighbouring columns
        side_by_side = np.ascontiguousarray(symmetric.swapaxes(1, 2)).view(float)
        symmetric = (rotation.swapaxes(1, 2) @ side_by_side).view(complex)
    return symmetric
