"""Outward propagation, Section II B of the paper: the regular solution of Eq. (5) on Numerov's nodes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxqdt._runtime.linalg import Stack
from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.inner_boundary import at_first_node
from jaxqdt.solver.propagation.log_derivative import AtBlockEnd, Chain, Matrix, carry, chain
from jaxqdt.solver.propagation.numerov import (
    Solutions,
    Steps,
    Transfer,
    by_step,
    numerov_matrix,
    numerov_step,
    transfer_matrices,
)
from jaxqdt.solver.propagation.numerov_expansion import Weights, expanded_numerov_matrix


def propagate_outward(zone: Zone, channels: Channels, point: Point, *, is_weak: bool, in_turn: bool = False) -> Chain:
    """From r_min to the zone's end, in the basis of `inner_terms`.

    Args:
        is_weak: The curves are weakly coupled, which allows the `expanded_numerov_matrix`.
        in_turn: Step the solution itself, and not each block's transfer matrix. That saves a third of the time of a
            large, weakly coupled basis on a CPU, but only the parity of its count of nodes is sure.
    """
    y = first_log_derivative(zone, channels, point)
    if not in_turn:
        return chain(y, inner_transfer(zone, channels, point, is_weak=is_weak))
    matrix_at, nodes = inner_steps(zone, channels, point, is_weak=is_weak)

    def step(solutions: Solutions, node: tuple[Array, Array]) -> tuple[Solutions, None]:
        return numerov_step(solutions, partial(jnp.matmul, matrix_at(node[0][None], node[1][None])[0])), None

    def across(y: Matrix, block: tuple[Array, Array]) -> AtBlockEnd:
        return AtBlockEnd(*jax.lax.scan(step, (jnp.eye(len(y), dtype=y.dtype), y), block)[0])

    return carry(y, tuple(part.swapaxes(0, 1) for part in nodes), across)


def inner_terms(
    zone: Zone, channels: Channels, point: Point
) -> tuple[Inexact[Array, "node term"], Float[Array, "term basis basis"], Inexact[Array, "basis basis"]]:
    """The weights and matrices of Q inside r_m, less the thresholds, and the matrix of the thresholds.

    The basis does not depend on the field, unless channels were left out.
    """
    size = len(channels.l)
    if len(point.rotation) == size:
        couplings, thresholds = channels.couplings, (point.rotation * point.kappa2) @ point.rotation.T
    else:
        couplings, thresholds = channels.asymptotic(point), jnp.diag(point.kappa2)
    weights = jnp.column_stack([zone.radial, zone.centrifugal, zone.curvature])
    matrices = jnp.concatenate([couplings, jnp.stack([jnp.diag(channels.barrier), jnp.eye(size)])])
    return weights, matrices, thresholds


def to_channels(matrix: Matrix, point: Point) -> Matrix:
    """Take a matrix from the basis of `inner_terms` to the asymptotic channels."""
    return point.rotation.T @ matrix @ point.rotation if len(point.rotation) == len(matrix) else matrix


def from_channels(vector: Inexact[Array, "channel *column"], point: Point) -> Inexact[Array, "basis *column"]:
    """The way back, for vectors."""
    return point.rotation @ vector if len(point.rotation) == len(vector) else vector


def inner_transfer(zone: Zone, channels: Channels, point: Point, *, is_weak: bool) -> Transfer:
    steps = inner_steps(zone, channels, point, is_weak=is_weak)
    return transfer_matrices(Stack(len(channels.l)), steps, jnp.result_type(zone.radial, point.kappa2))


def transfer_in_channels(zone: Zone, channels: Channels, point: Point, q: Inexact[Array, "node channel"]) -> Transfer:
    """The same in the asymptotic channels, whose own Q is given. Beyond r_m that of a decayed channel is capped.

    On Numerov's nodes, this is what the Green's function of the uncoupled channels gives when summed to all orders.
    """
    steps = steps_in_channels(zone.radial, off_diagonal_couplings(channels, point), q)
    return transfer_matrices(Stack(len(channels.l)), steps, q.dtype)


def steps_in_channels(
    radial: Inexact[Array, "node t"], couplings: Float[Array, "t channel channel"], q: Inexact[Array, "node channel"]
) -> Steps:
    stack = Stack(q.shape[1])

    def matrix_at(weights: tuple[Array, Array], own: tuple[Array, Array]) -> Array:
        here, slope = (stack.combine(weights[i], couplings) + stack.rows(own[i]) * stack.identity for i in (0, 1))
        return numerov_matrix(here, slope, stack.product, stack.identity)

    return Steps(matrix_at, (by_step(radial), by_step(q)))


def off_diagonal_couplings(channels: Channels, point: Point) -> Float[Array, "t channel channel"]:
    return channels.asymptotic(point) * (1 - np.eye(len(channels.l)))


def first_log_derivative(zone: Zone, channels: Channels, point: Point) -> Matrix:
    y = at_first_node(zone, channels, point)
    is_rotated = channels.inner is not None and len(point.rotation) == len(y)
    return point.rotation @ y @ point.rotation.T if is_rotated else y


def inner_steps(zone: Zone, channels: Channels, point: Point, *, is_weak: bool) -> Steps:
    """Numerov's matrix as a function of the weights of Q's terms and of their slopes, and those at each step."""
    stack = Stack(len(channels.l))
    weights, matrices, thresholds = inner_terms(zone, channels, point)

    def in_full(weights: Weights, slopes: Weights) -> Array:
        q, slope = (
            stack.combine(each[:, :-1], matrices) + stack.scalars(each[:, -1]) * stack.constant(thresholds)
            for each in (weights, slopes)
        )
        return numerov_matrix(q, slope, stack.product, stack.identity)

    matrix_at = expanded_numerov_matrix(matrices, thresholds, channels.traits.curves) if is_weak else in_full
    return Steps(matrix_at, by_step(jnp.column_stack([weights, zone.energy])))
