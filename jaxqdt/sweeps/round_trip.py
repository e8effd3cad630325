"""The response from the two reflections at r_m: that of the short range, and the reflection matrix of the zone beyond.

Both come from a table, and what is left for each point is one linear system.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxqdt._runtime.batching import Cost, map_points
from jaxqdt._runtime.compiler import quick_to_compile
from jaxqdt._runtime.linalg import solve
from jaxqdt.solver.matching.response import Response
from jaxqdt.solver.matching.rmatrix import TYPICAL_PHASE
from jaxqdt.solver.solver import Solver
from jaxqdt.sweeps.reflection import BothSides

_CACHED_ELEMENTS = 10_000  # of the matrices of a chunk's points
_MATRICES_A_POINT = 16  # that a round trip holds at its peak

Matrices = Complex[np.ndarray, "point row column"]


def round_trips(
    solver: Solver, sides: BothSides, ports: Int[np.ndarray, "port"], field: Float[np.ndarray, "point"], with_bare: bool
) -> Response:
    """At the domain's one energy."""
    is_open = solver.points(field, np.full(len(field), solver.domain.energies[0])).is_open
    cost = Cost(max(4, _CACHED_ELEMENTS // solver.size**2), 16 * _MATRICES_A_POINT * solver.size**2, "matching")
    return map_points(round_trip, (solver.channels.entrance, ports), (sides, is_open), cost, with_bare=with_bare)


@quick_to_compile
def round_trip(
    is_entrance: Bool[Array, "channel"],
    ports: Int[Array, "port"],
    sides: BothSides,
    is_open: Bool[Array, "channel"],
    *,
    with_bare: bool,
) -> Response:
    """At one point. It counts no levels, and has the uncorrected parts only `with_bare`."""
    outer, inner = sides
    # F and P of the regular solutions.
    value, k = inner.cayley, outer.impedance.imag
    outward = (outer.impedance - 1j * TYPICAL_PHASE)[:, None] * value + jnp.eye(len(k))

    exit_phase = jnp.exp(1j * (outer.phases * (is_open & ~is_entrance)).sum())
    normalisation = jnp.exp(1j * (inner.phase + outer.phases.sum())) / exit_phase  # makes a lossless determinant real

    def matched(reflected: Complex[Array, "channel channel"], source: Complex[Array, "channel"]) -> tuple[Array, Array]:
        """P of the solution that both sides agree on, and the denominator."""
        combination, log_det = solve(k[:, None] * (value - reflected), k * source)
        return outward @ combination, normalisation * jnp.exp(log_det)

    (_, bare_source), (from_part, from_source) = outer.bare_entrance
    systems = [(outer.values[:, :-1] @ outward, outer.values[:, -1])]
    systems += [(outer.bare_values[:, None] * outward, bare_source * is_entrance)] * with_bare
    parts, denominators = jax.vmap(matched)(*map(jnp.stack, zip(*systems, strict=True)))

    denominator = denominators[0] * jnp.exp(1j * outer.shared_phase)
    at_ports = outer.amplitudes[:, :-1] @ parts[0] + outer.amplitudes[:, -1]
    amplitudes = jnp.zeros(len(k), complex).at[ports].set(at_ports) * is_open * denominator
    uncorrected = jnp.full(2, jnp.nan + 0j)
    if with_bare:
        uncorrected = jnp.stack([from_part * (parts[1] * is_entrance).sum() + from_source, 1]) * denominators[1]
    return Response(amplitudes, denominator, jnp.full((), jnp.nan), uncorrected, jnp.ones((), bool), exit_phase)


def conserving_flux(sides: BothSides, is_exit: Bool[np.ndarray, "port"]) -> BothSides:
    """Interpolation makes or loses a little flux, which would pass for the decay of a long-lived level.

    So each side's scattering matrix is moved to the nearest one that conserves it.
    """
    reflection, inside = sides
    identity, root_k = np.eye(inside.cayley.shape[-1]), np.sqrt(reflection.impedance.imag)[:, None]
    inner = _nearest_isometry(identity - 2j * TYPICAL_PHASE * inside.cayley)

    to_flux = 2j * root_k * root_k.swapaxes(1, 2)
    back, out = identity - to_flux * reflection.values[..., :-1], 2 * root_k * reflection.amplitudes[:, is_exit, :-1]
    back, out = np.split(_nearest_isometry(np.concatenate([back, out], axis=1)), [len(identity)], axis=1)
    values, amplitudes = reflection.values.copy(), reflection.amplitudes.copy()
    values[..., :-1], amplitudes[:, is_exit, :-1] = (identity - back) / to_flux, out / (2 * root_k)
    return BothSides(
        reflection._replace(values=values, amplitudes=amplitudes),
        inside._replace(cayley=(identity - inner) / (2j * TYPICAL_PHASE)),
    )


def _nearest_isometry(matrix: Matrices) -> Matrices:
    """One step of Newton and Schulz, which squares the defect."""
    defect = matrix.conj().swapaxes(1, 2) @ matrix - np.eye(matrix.shape[-1])
    return matrix - matrix @ defect / 2
