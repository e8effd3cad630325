"""The size at r_m of the reference function of a channel that a trap holds, for unit size at r_max.

A response's denominator is divided by this size. In a trap it all but vanishes at each level of the atoms without their
interaction, which gives the denominator steps far narrower than the levels' spacing. Multiplying it back removes them.
There is one kernel for each kind of grid, and each returns the logarithm.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxqdt.solver.matching.mqdt import Outside, OutsideOnSectors, first_pair_of
from jaxqdt.solver.matching.rmatrix import row_size
from jaxqdt.solver.propagation.equations import Channels, Point
from jaxqdt.solver.propagation.green import uncoupled_solutions
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.propagation.verlet import CoupledSectors, coupled_transfer
from jaxqdt.solver.propagation.wronskian import (
    Reference,
    carry_reference,
    diagonal_q,
    propagate_inward,
    starting_pair,
    unit_pair,
    wronskian,
)


def on_grid(
    outside: Outside, channels: Channels, held: Int[Array, "held"], point: Point, far: Boundary
) -> Float[Array, "held"]:
    channels, point, far = _only(held, channels, point, far)
    q, is_open = diagonal_q(outside.zone, channels, point), point.is_open
    return _log_size(propagate_inward(starting_pair(far, outside.edge, q, is_open), q, is_open), is_open)


def on_sectors(
    outside: OutsideOnSectors, channels: Channels, held: Int[Array, "held"], point: Point, far: Boundary
) -> Float[Array, "held"]:
    channels, point, far = _only(held, channels, point, far)
    first_pair = first_pair_of(outside.handover, channels, point)
    transfer, is_open = uncoupled_solutions(outside.sectors, channels, point, first_pair).transfer, point.is_open
    return _log_size(carry_reference(unit_pair(far, is_open), transfer, is_open), is_open)


def on_coupled_sectors(
    sectors: CoupledSectors,
    channels: Channels,
    held: Int[Array, "held"],
    point: Point,
    far: Boundary,
    *,
    inner_sectors: int,
) -> Float[Array, "held"]:
    """The cross-check measures the size by the Wronskian with a wave that starts as (1, ik) at r_m."""
    values, slopes = (part[inner_sectors:] for part in coupled_transfer(sectors, channels, point))
    blocks = [part[:, held, held + offset] for part in (values, slopes) for offset in (0, len(channels.l))]

    def cross(y: Array, block: list[Array]) -> tuple[Array, Array]:
        value = block[0] + block[1] * y
        return (block[2] + block[3] * y) / value, jnp.log(jnp.abs(value))

    y, growth = jax.lax.scan(cross, jnp.full(len(held), 1j / sectors.width[inner_sectors]), blocks)
    return growth.sum(axis=0) + jnp.log(jnp.abs(wronskian(jnp.stack([jnp.ones(len(held)), y]), far.c[:, held])))


def _only(held: Array, channels: Channels, point: Point, far: Boundary) -> tuple[Channels, Point, Boundary]:
    return (
        channels._replace(l=channels.l[held], entrance=channels.entrance[held]),
        Point(point.rotation[:, held], point.kappa2[held]),
        jax.tree.map(lambda part: part[..., held], far),
    )


def _log_size(reference: Reference, is_open: Array) -> Array:
    return reference.log_scale + jnp.log(row_size(reference.phi, reference.psi, is_open))
