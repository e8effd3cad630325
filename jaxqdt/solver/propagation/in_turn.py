"""The regular solution itself through Numerov's steps, one block after another, for weakly coupled curves.

It takes half the arithmetic of transfer matrices, which suits a large basis on a CPU. It has no symmetric matrix whose
pivots count the nodes, so only the parity of its count is sure.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxqdt._runtime.linalg import invert
from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.log_derivative import HARD_WALL, Chain
from jaxqdt.solver.propagation.numerov import Transfer, by_step, inner_terms
from jaxqdt.solver.propagation.numerov_expansion import expanded_numerov_matrix
from jaxqdt.support.arrays import Array

Nodes = tuple[Float[Array, "*step term"], Float[Array, "*step term"]]  # the weights of Q's terms, and their slopes


def from_wall_in_turn(zone: Zone, channels: Channels, point: Point) -> Chain:
    weights, matrices, thresholds = inner_terms(zone, channels, point)
    kick_at, identity = expanded_numerov_matrix(matrices, thresholds), jnp.eye(len(thresholds))

    def step(solutions: Transfer, node: Nodes) -> tuple[Transfer, None]:
        values = solutions[0] + solutions[1]
        return (values, solutions[1] + kick_at(node[0][None], node[1][None])[0] @ values), None

    def cross(y: Array, block: Nodes) -> tuple[Array, tuple[Array, ...]]:
        (values, slopes), _ = jax.lax.scan(step, (identity, y), block)
        inverse = invert(values)
        onward = slopes @ inverse.matrix
        return (onward + onward.T) / 2, (inverse.sign_changes, inverse.log_det, y, inverse.matrix)

    blocks = tuple(part.swapaxes(0, 1) for part in by_step(jnp.column_stack([weights, zone.energy])))
    y, (nodes, growth, at_starts, back_steps) = jax.lax.scan(cross, HARD_WALL * identity, blocks)
    return Chain(y, nodes.sum(), growth.sum(), at_starts, back_steps)
