"""Inward propagation, Section II A of the paper: the reference functions phi and psi, from r_max in to r_m."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Inexact

from jaxqdt._runtime import devices
from jaxqdt.solver.propagation.equations import Channels, Edge, Point, Zone
from jaxqdt.solver.propagation.numerov import by_step, in_numerov_variables, numerov_matrix
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.support.arrays import squared_modulus

# A closed channel that decays faster than this per step is empty where it does, so its Q may be capped.
FASTEST_DECAY = 0.6

Pair = tuple[Float[Array, "2 channel"], Float[Array, "2 channel"]]  # phi and psi, each a value and a slope


class Reference(NamedTuple):
    """Values and differences at r_m. They are scaled so that phi' psi - psi' phi = 1."""

    phi: Inexact[Array, "2 channel"]
    psi: Inexact[Array, "2 channel"]
    log_scale: Float[Array, "channel"]  # by which a closed phi was shrunk on the way, and its psi enlarged
    nodes: Float[Array, "channel"]  # of psi if open and of phi if closed


def diagonal_q(zone: Zone, channels: Channels, point: Point) -> Float[Array, "node channel"]:
    """Q of the uncoupled channels."""
    potential = zone.radial @ jnp.diagonal(channels.asymptotic(point), axis1=1, axis2=2)
    q = potential + zone.energy[:, None] * point.kappa2 + zone.centrifugal[:, None] * channels.barrier
    q += zone.curvature[:, None]
    return jnp.where(q.real < FASTEST_DECAY**2, q, FASTEST_DECAY**2)


def wronskian(first: Inexact[Array, "2 channel"], second: Inexact[Array, "2 channel"]) -> Inexact[Array, "channel"]:
    """The left side of Eq. (A4)."""
    return first[1] * second[0] - second[1] * first[0]


def to_numerov(wave: Float[Array, "2 *each"], edge: Edge, q: Float[Array, "node channel"]) -> Array:
    """A value and slope in r as Numerov's value and difference, at the middle one of the last five nodes of q."""
    here = q[-3]
    second = q[-2] - 2 * q[-3] + q[-4]
    third = (q[-1] - q[-5]) / 2 - (q[-2] - q[-4])
    first = (q[-2] - q[-4]) / 2 - third / 6
    return jnp.stack(in_numerov_variables((wave[0], wave[1]), edge, (here, first, second, third)))


def from_numerov(edge: Edge, q: Float[Array, "node channel"]) -> Float[Array, "2 2 channel"]:
    """The inverse of `to_numerov` as a matrix, scaled to keep the Wronskian exactly."""
    (a, b), (c, d) = to_numerov(jnp.eye(2)[:, :, None], edge, q)
    return jnp.array([[d, -b], [-c, a]]) / jnp.sqrt(a * d - b * c)


def starting_pair(
    boundary: Boundary, edge: Edge, q: Float[Array, "node channel"], is_open: Bool[Array, "channel"]
) -> Pair:
    """phi and psi on the grid at r_max."""
    value, slope = boundary.c
    steepest = (edge.spacing_growth / 2 - FASTEST_DECAY) * value / edge.spacing
    c = jnp.stack([value, jnp.where(is_open | (slope.real > steepest.real), slope, steepest)])
    return unit_pair(boundary._replace(s=to_numerov(boundary.s, edge, q), c=to_numerov(c, edge, q)), is_open)


def unit_pair(boundary: Boundary, is_open: Bool[Array, "channel"]) -> Pair:
    """phi and psi at r_max, short of the tail's phase: Eqs. (A10) and (A11) if open, and Eq. (7) if closed."""
    phi = jnp.where(is_open, boundary.s, boundary.c)
    psi = jnp.where(is_open, boundary.c, _partner(jnp.where(is_open, 1.0, boundary.c)))
    return phi, psi / wronskian(phi, psi)


def _partner(phi: Array) -> Array:
    """The solution a quarter wave from phi, with unit Wronskian."""
    return jnp.stack([phi[1], -phi[0]]).conj() / squared_modulus(phi).sum(axis=0)


def step_inward(pair: Pair, numerov: Float[Array, "channel"]) -> Pair:
    """One node inward: phi by Numerov's step reversed, and psi by the Wronskian equation, (A7) and (A9).

    With differences in place of slopes that equation is exact, so psi has the order of phi and not the second.
    """
    phi, psi = pair
    difference = phi[1] - numerov * phi[0]
    value = phi[0] - difference
    # The Wronskian equation divides by phi. Within a step of a node of phi, Numerov bridges the gap.
    near_node = jnp.abs(phi[0]) <= jnp.abs(difference)
    stepped = (difference * psi[0] - 1) / jnp.where(near_node, 1.0, phi[0])
    psi_difference = jnp.where(near_node, psi[1] - numerov * psi[0], stepped)
    return jnp.stack([value, difference]), jnp.stack([psi[0] - psi_difference, psi_difference])


def _rescaled(pair: Pair, is_open: Bool[Array, "channel"]) -> tuple[Pair, Float[Array, "channel"]]:
    """Rescaling a closed pair, or adding phi to psi, leaves K unchanged and keeps both of order one."""
    phi, psi = pair
    scale = jnp.where(is_open, 1.0, jnp.sqrt(squared_modulus(jnp.where(is_open, 1.0, phi)).sum(axis=0)))
    phi = phi / scale
    return (phi, jnp.where(is_open, psi, _partner(jnp.where(is_open, 1.0, phi)))), jnp.log(scale)


def propagate_inward(start: Pair, q: Float[Array, "node channel"], is_open: Bool[Array, "channel"]) -> Reference:
    """On Numerov's nodes."""

    def step(pair: Pair, numerov: Array) -> tuple[Pair, Array]:
        inner = step_inward(pair, numerov)
        before, after = (jnp.where(is_open, psi[0], phi[0]).real for phi, psi in (pair, inner))
        return inner, (before < 0) != (after < 0)

    def block(pair: Pair, numerov: Array) -> tuple[Pair, tuple[Array, Array]]:
        pair, crossed = jax.lax.scan(step, pair, numerov, reverse=True, unroll=devices.is_accelerator())
        pair, log_scale = _rescaled(pair, is_open)
        return pair, (log_scale, crossed.sum(axis=0))

    (phi, psi), (log_scales, nodes) = jax.lax.scan(
        block, start, numerov_matrix(*by_step(q)).swapaxes(0, 1), reverse=True
    )
    return Reference(phi, psi, log_scales.sum(axis=0), nodes.sum(axis=0))


def carry_reference(
    start: Pair, transfer: Float[Array, "2 2 sector channel"], is_open: Bool[Array, "channel"]
) -> Reference:
    """The same across sectors whose uncoupled transfer matrices are known. These do not count nodes."""

    def across_sector(pair: Pair, matrix: Array) -> tuple[Pair, Array]:
        (a, b), (c, d) = matrix
        phi, psi = (jnp.stack([d * value - b * slope, a * slope - c * value]) for value, slope in pair)
        return _rescaled((phi, psi), is_open)

    (phi, psi), log_scales = jax.lax.scan(across_sector, start, jnp.moveaxis(transfer, 2, 0), reverse=True)
    return Reference(phi, psi, log_scales.sum(axis=0), jnp.full(len(is_open), jnp.nan))
