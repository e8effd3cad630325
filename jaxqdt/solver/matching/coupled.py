"""Full coupled channels at one point: no reference functions, no mapped grid and no Green's function."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqdt._runtime.linalg import invert
from jaxqdt.solver.matching.response import Joined, Matched, Response, entrance_response
from jaxqdt.solver.matching.rmatrix import add_tail, levels_at_match, match
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.inner_boundary import at_r_min
from jaxqdt.solver.propagation.log_derivative import chain
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.propagation.verlet import CoupledSectors, coupled_transfer
from jaxqdt.solver.propagation.wronskian import unit_pair, wronskian


def coupled_channels(
    sectors: CoupledSectors, channels: Channels, point: Point, far: Boundary, *, inner_sectors: int
) -> Matched:
    values, slopes = coupled_transfer(sectors, channels, point)
    inner = chain(at_r_min(channels, point), (values[:inner_sectors], slopes[:inner_sectors]))
    outer = chain(inner.log_derivative, (values[inner_sectors:], slopes[inner_sectors:]))

    is_open = point.is_open
    phi, psi = unit_pair(far, is_open)
    matched = add_tail(match(outer.log_derivative, phi, psi, is_open), far, channels.entrance)

    # The determinant's growth is divided out against that of uncoupled complex waves, which have no zeros.
    k = 1 / sectors.width[inner_sectors]
    wave, log_growth = _diagonal_growth(values[inner_sectors:], slopes[inner_sectors:], k)
    at_match = invert(inner.log_derivative - 1j * k * jnp.eye(len(channels.l))).log_det
    at_match = at_match if channels.traits.is_lossy else at_match.real
    at_edge = jnp.log(jnp.abs(wronskian(wave, jnp.where(is_open, psi, phi) / matched.size))).sum()
    nodes = inner.nodes + outer.nodes
    log_normalisation = outer.log_growth - log_growth - at_match - at_edge + 1j * jnp.pi * nodes

    joined = Joined(matched, outer.log_derivative, log_normalisation, is_open, channels.traits)
    amplitudes, denominator, absorbed = entrance_response(joined, channels.entrance)
    levels = nodes + levels_at_match(outer.log_derivative, phi, psi, is_open)
    uncorrected = jnp.stack([(amplitudes * channels.entrance).sum(), denominator])
    resolved = point.kappa2.real.min() * sectors.width.max() ** 2 > -2
    response = Response(amplitudes, denominator, levels, uncorrected, resolved, jnp.ones((), complex), absorbed)
    return Matched(matched, joined, response)


def _diagonal_growth(values: Array, slopes: Array, k: Array) -> tuple[Array, Array]:
    """Carry the wave (1, ik) through the diagonals of the transfer matrices. Growth is counted as in `chain`."""
    size = values.shape[1]
    blocks = [jnp.diagonal(part, offset, 1, 2) for part in (values, slopes) for offset in (0, size)]

    def cross(y: Array, block: list[Array]) -> tuple[Array, Array]:
        value = block[0] + block[1] * y
        return (block[2] + block[3] * y) / value, jnp.log(jnp.abs(value) * block[1]).sum()

    y, growth = jax.lax.scan(cross, jnp.full(size, 1j * k), blocks)
    return jnp.stack([jnp.ones(size), y]), growth.sum()
