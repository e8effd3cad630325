"""The regular solution across successive blocks, as its log-derivative matrix Y = slope / value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxqdt._runtime.linalg import invert, multiply
from jaxqdt.solver.propagation.numerov import Transfer
from jaxqdt.support.arrays import Array

HARD_WALL = 1e20


class Chain(NamedTuple):
    log_derivative: Float[Array, "channel channel"]
    nodes: Float[Array, ""]  # zeros of det F passed on the way
    log_growth: Float[Array, ""]  # of |det F|, plus that of each block's slope-to-value matrix in `chain`
    at_starts: Float[Array, "block channel channel"]  # Y at the start of each block
    back_steps: Float[Array, "block channel channel"]  # F at the start of each block over F at its end


def chain(log_derivative: Float[Array, "channel channel"], transfer: Transfer) -> Chain:
    """Carry Y across the blocks in turn. Each is shorter than half a wavelength, so its pivots' signs count nodes."""
    size = len(log_derivative)

    def cross(y: Array, block: Transfer) -> tuple[Array, tuple[Array, ...]]:
        value, slope = (part[:, :size] + multiply(part[:, size:], y) for part in block)
        symmetriser = block[0][:, size:].T
        inverse = invert(multiply(value, symmetriser))
        back = multiply(symmetriser, inverse.matrix)
        onward = multiply(slope, back)
        return (onward + onward.T) / 2, (inverse.sign_changes, inverse.log_det, y, back)

    y, (nodes, growth, at_starts, back_steps) = jax.lax.scan(cross, log_derivative, transfer)
    return Chain(y, nodes.sum(), growth.sum(), at_starts, back_steps)


def from_wall(transfer: Transfer) -> Chain:
    return chain(HARD_WALL * jnp.eye(transfer[0].shape[1]), transfer)
