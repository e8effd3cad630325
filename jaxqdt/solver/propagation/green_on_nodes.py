"""The coupling beyond r_m, through the Green's function of the uncoupled channels.

With two reference solutions f and g of unit Wronskian, G(n, m) = g[n] f[m] - f[n] g[m], and

    F[n] = F0[n] + sum over m < n of G(n, m) coupling[m] F[m].

G is separable, so two running sums solve this to all orders. G is the same for any pair of reference solutions; each
block uses the combinations of phi and psi that start as (1, 0) and (0, 1), which never become parallel.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqdt._runtime.linalg import Stack
from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.numerov import Transfer, by_step, numerov_matrix
from jaxqdt.support.arrays import Array


def off_diagonal_couplings(channels: Channels, point: Point) -> Array:
    return channels.asymptotic(point) * (1 - np.eye(len(channels.l)))


def green_transfer(zone: Zone, channels: Channels, point: Point, q: Array) -> tuple[Transfer, Array]:
    """The transfer matrices of the outer blocks, and the uncoupled slope-to-value elements (block, channel)."""
    stack = Stack(len(channels.l))
    couplings = off_diagonal_couplings(channels, point)

    def step(state: tuple[Array, ...], node: tuple[tuple[Array, Array], tuple[Array, Array]]) -> tuple[tuple, None]:
        pair, differences, along_f, along_g = state
        uncoupled = numerov_matrix(*node[1])
        full = (stack.combine(w, couplings) + stack.rows(d) * stack.identity for w, d in zip(*node, strict=True))
        coupling = numerov_matrix(*full, stack.product, stack.identity) - stack.rows(uncoupled) * stack.identity  # type: ignore
        pair = pair + differences
        f, g = stack.rows(pair[0]), stack.rows(pair[1])
        source = stack.product(coupling, f * along_f + g * along_g)
        return (pair, differences + uncoupled * pair, along_f - g * source, along_g + f * source), None

    nodes = (by_step(zone.radial), by_step(q))
    unit = jnp.eye(2)[:, :, None, None] * jnp.ones_like(nodes[1][0][0])
    (pair, differences, along_f, along_g), _ = jax.lax.scan(step, (*unit, *stack.unit_solutions(unit.shape[2])), nodes)
    values, slopes = (stack.rows(f) * along_f + stack.rows(g) * along_g for f, g in (pair, differences))
    return (stack.blocks_first(values), stack.blocks_first(slopes)), pair[1]
