"""Matrix Numerov propagation, raised to sixth order.

The variable u = (1 - Q/12 + ...) z obeys u[n+1] - 2 u[n] + u[n-1] = kick[n] u[n] with a symmetric kick, so the
discrete Wronskian is conserved exactly. A solution is carried as u[n] and the difference u[n+1] - u[n].
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxqdt._runtime.linalg import Stack
from jaxqdt.solver.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.solver.propagation.numerov_expansion import NUMEROV_SERIES, NUMEROV_SLOPE, expanded_numerov_matrix
from jaxqdt.support.arrays import Array

Transfer = tuple[Array, Array]  # values and slopes (block, N, 2N) at a block's end, from unit ones at its start


def numerov_matrix(
    q: Array, slope: Array, product: Callable[[Array, Array], Array] = jnp.multiply, one: Array = 1.0
) -> Array:
    """Numerov's Q / (1 - Q/12) with its leading error removed: 2 cosh(sqrt Q) - 2 + Q'^2 / 240."""
    square = product(q, q)
    _, second, third, fourth = NUMEROV_SERIES
    return q + product(square, second * one + third * q + fourth * square) + NUMEROV_SLOPE * product(slope, slope)


def by_step(values: Array) -> tuple[Array, Array]:
    """Values and slopes at the nodes from the second to the third last, arranged (step, block, ...)."""

    def arrange(inner: Array) -> Array:
        return inner.reshape(-1, BLOCK, *inner.shape[1:]).swapaxes(0, 1)

    return arrange(values[1:-2]), arrange((values[2:-1] - values[:-3]) / 2)


def inner_terms(zone: Zone, channels: Channels, point: Point) -> tuple[Array, Array, Array]:
    """Weights (node, t) and matrices (t, N, N) of Q inside r_m, less the thresholds, and the threshold matrix.

    The basis does not depend on the field, unless channels were dropped.
    """
    size = len(channels.l)
    if len(point.rotation) == size:
        couplings, thresholds = channels.couplings, (point.rotation * point.kappa2) @ point.rotation.T
    else:
        couplings, thresholds = channels.asymptotic(point), jnp.diag(point.kappa2)
    weights = jnp.column_stack([zone.radial, zone.centrifugal, zone.curvature])
    matrices = jnp.concatenate([couplings, jnp.stack([jnp.diag(channels.barrier), jnp.eye(size)])])
    return weights, matrices, thresholds


def to_channels(matrix: Array, point: Point) -> Array:
    """Take a matrix from the basis of `inner_terms` to the asymptotic channels."""
    return point.rotation.T @ matrix @ point.rotation if len(point.rotation) == len(matrix) else matrix


def from_channels(vector: Array, point: Point) -> Array:
    """The way back, for a vector."""
    return point.rotation @ vector if len(point.rotation) == len(vector) else vector


def inner_transfer(zone: Zone, channels: Channels, point: Point, *, is_weak: bool) -> Transfer:
    """Carry every block of the inner zone through its steps, side by side. `is_weak` allows the `weak_kick`."""
    stack = Stack(len(channels.l))
    weights, matrices, thresholds = inner_terms(zone, channels, point)

    def dense_kick(weights: Array, slopes: Array) -> Array:
        q, slope = (
            stack.combine(each[:, :-1], matrices) + stack.scalars(each[:, -1]) * stack.constant(thresholds)
            for each in (weights, slopes)
        )
        return numerov_matrix(q, slope, stack.product, stack.identity)

    kick_at = expanded_numerov_matrix(matrices, thresholds) if is_weak else dense_kick

    def step(solutions: Transfer, node: tuple[Array, Array]) -> tuple[Transfer, None]:
        values = solutions[0] + solutions[1]
        return (values, solutions[1] + stack.product(kick_at(*node), values)), None

    def cross(nodes: tuple[Array, Array]) -> Transfer:
        (values, slopes), _ = jax.lax.scan(step, stack.unit_solutions(nodes[0].shape[1]), nodes)
        return stack.blocks_first(values), stack.blocks_first(slopes)

    return stack.in_groups(cross, by_step(jnp.column_stack([weights, zone.energy])))
