"""The rule behind every derivative: a small change dQ moves a result by the integral of G^T dQ F over r.

F and G both solve the coupled equations, and are held fixed while the integral is differentiated in Q.

    Y(r_m)           F = G are the regular solutions that end as the identity      `log_derivative_at_match`
    tan(delta)       F is the scattered wave, and the adjoint wave G picks a result  `solver.adjoint`
    a fit's roots    F = G is the level, and its shift is a ratio of two integrals   `roots.newton_step`

Every set of waves is a matrix with one column for each. If Q is real, a complex wave takes two real columns.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Inexact

from jaxqdt._runtime import devices
from jaxqdt._runtime.linalg import Stack
from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.log_derivative import Chain, Matrix, join_in_pairs
from jaxqdt.solver.propagation.numerov import Solutions, Steps, numerov_step
from jaxqdt.solver.propagation.outward import (
    first_log_derivative,
    inner_steps,
    inner_terms,
    inner_transfer,
    propagate_outward,
)
from jaxqdt.support.arrays import total
from jaxqdt.support.tangents import change_of

# z = u + b / 12 - T b / 480 - (second difference of b / 240 - 103 T b / 120960), where b = T u.
_FROM_NUMEROV, _DIFFERENCED = (1 / 12, -1 / 480), (-1 / 240, 103 / 120960)
_FEW_COLUMNS, _BLOCKS_AT_ONCE = 8, 8

AtNodes = Inexact[Array, "column channel node"]  # from the second node to the third last


def integral(
    weights: Inexact[Array, "node term"], matrices: Inexact[Array, "term channel channel"], g: AtNodes, f: AtNodes
) -> Inexact[Array, "g f"]:
    """Of G^T Q F, for the terms of Q that can change. All is in units of the step, so it is a plain sum."""
    if len(f) > _FEW_COLUMNS:  # it then pays to form Q at every node
        return g.T.reshape(-1, len(g)).T @ (jnp.tensordot(weights, matrices, 1) @ f.T).reshape(-1, len(f))
    applied = total(weight * (matrix @ f) for weight, matrix in zip(weights.T, matrices, strict=True))
    return g.reshape(len(g), -1) @ applied.reshape(len(f), -1).T


class Edges(NamedTuple):
    """Waves at the edges of blocks or of sectors."""

    values: Inexact[Array, "edge channel column"]
    slopes: Inexact[Array, "edge channel column"]

    @property
    def starts(self) -> "Edges":
        return Edges(self.values[:-1], self.slopes[:-1])

    def stacked(self, stack: Stack) -> Solutions:
        return stack.blocks_placed(self.values), stack.blocks_placed(self.slopes)


def at_every_edge(regular: Chain, at_end: Inexact[Array, "channel column"]) -> Edges:
    """The regular solutions that end on these values."""

    def backward(values: Array, back_step: Matrix) -> tuple[Array, Array]:
        return (back_step @ values,) * 2

    values = jnp.concatenate([jax.lax.scan(backward, at_end, regular.back_steps, reverse=True)[1], at_end[None]])
    return Edges(values, jnp.concatenate([regular.at_starts, regular.log_derivative[None]]) @ values)


def at_every_node(steps: Steps, starts: Edges) -> AtNodes:
    """The waves themselves, and not Numerov's variable, to the order of the propagator."""
    _, size, columns = starts.values.shape
    stack = Stack(size)

    def step(before: Solutions, node: tuple) -> tuple[Solutions, tuple[Array, ...]]:
        matrix = steps.matrix_at(*node)
        u, difference = numerov_step(before, partial(stack.product, matrix))
        once = difference - before[1]
        twice = stack.product(matrix, once)
        near, differenced = (first * once + second * twice for first, second in (_FROM_NUMEROV, _DIFFERENCED))
        return (u, difference), (u + near, differenced, stack.blocks_first(matrix)[np.array([0, -1])])

    (_, last_slopes), (*parts, matrices) = jax.lax.scan(step, starts.stacked(stack), steps.nodes)
    in_order = (2, 1, 3, 0) if stack.blocks_last else (3, 2, 1, 0)
    near, differenced = (part.transpose(in_order).reshape(columns, size, -1) for part in parts)

    def past_an_end(matrix: Matrix, slopes: Inexact[Array, "channel column"]) -> Inexact[Array, "column channel 1"]:
        """The difference there, as if T were constant. That makes the sum end as Numerov's recurrence does."""
        return (matrix @ (_DIFFERENCED[0] * slopes + _DIFFERENCED[1] * matrix @ slopes)).T[..., None]

    first = past_an_end(matrices[0, 0], starts.slopes[0])
    last = past_an_end(matrices[-1, -1], stack.blocks_first(last_slopes)[-1])
    return near + jnp.diff(jnp.concatenate([first, jnp.diff(differenced), last], axis=-1))


def as_columns(waves: Complex[Array, "*each wave"], dtype: jnp.dtype) -> Inexact[Array, "*each column"]:
    """For a Q of this type. If it is real, the real parts of all the waves come first."""
    return waves if dtype.kind == "c" else jnp.concatenate([waves.real, waves.imag], axis=-1)


def of_whole_waves(products: Inexact[Array, "g f"], dtype: jnp.dtype) -> Complex[Array, "wave wave"]:
    """Products of the complex waves themselves, from those of their columns."""
    if dtype.kind == "c":
        return products
    (rr, ri), (ir, ii) = (jnp.split(rows, 2, axis=1) for rows in jnp.split(products, 2))
    return jax.lax.complex(rr - ii, ri + ir)


def inner_integral(
    zone: Zone, channels: Channels, point: Point, *, steps: Steps, starts: Edges, of_f: slice = slice(None)
) -> Inexact[Array, "g f"]:
    """Its change is that of G^T Y F at r_m. A wall that moves or absorbs adds a term at r_min.

    The G are the regular solutions with these `steps` and `starts`, in the basis of `inner_terms`. Some are the F too.
    """
    _, matrices, thresholds = inner_terms(zone, channels, point)
    matrices = jnp.concatenate([matrices[:-2], thresholds[None]])
    weights = jnp.column_stack([zone.radial, zone.energy])[1:-2]

    def over(part: tuple[Array, Edges, tuple]) -> Inexact[Array, "g f"]:
        waves = at_every_node(steps._replace(nodes=part[2]), part[1])
        return integral(part[0], matrices, waves, waves[of_f])

    if starts.values[0, 0, of_f].size <= _FEW_COLUMNS or devices.is_accelerator():
        whole = over((weights, starts, steps.nodes))
    else:  # a whole matrix of waves at every node could take gigabytes
        count = len(starts.values) // math.gcd(len(starts.values), _BLOCKS_AT_ONCE)
        by_node = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), (weights, starts))
        by_step = jax.tree.map(lambda x: x.reshape(len(x), count, -1, *x.shape[2:]).swapaxes(0, 1), steps.nodes)
        whole = jax.lax.map(jax.checkpoint(over, prevent_cse=False), (*by_node, by_step)).sum(axis=0)
    if channels.inner is None:
        return whole
    return whole + starts.values[0].T @ first_log_derivative(zone, channels, point) @ starts.values[0, :, of_f]


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def log_derivative_at_match(
    zone: Zone, channels: Channels, point: Point, is_weak: bool, in_turn: bool
) -> tuple[Matrix, Float[Array, ""]]:
    """The end of `propagate_outward` alone: Y at r_m, and the nodes on the way."""
    if not devices.is_accelerator():
        return propagate_outward(zone, channels, point, is_weak=is_weak, in_turn=in_turn)[:2]
    y = None if channels.inner is None else first_log_derivative(zone, channels, point)
    return join_in_pairs(y, inner_transfer(zone, channels, point, is_weak=is_weak))


@partial(log_derivative_at_match.defjvp, symbolic_zeros=True)
def _change_at_match(is_weak: bool, in_turn: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    regular = propagate_outward(*primals, is_weak=is_weak, in_turn=in_turn)
    unit = jnp.eye(len(regular.log_derivative), dtype=regular.log_derivative.dtype)
    steps, starts = inner_steps(*primals, is_weak=is_weak), at_every_edge(regular, unit).starts
    change = change_of(lambda given: inner_integral(*given, steps=steps, starts=starts), primals, tangents)
    return regular[:2], (change, jnp.zeros_like(regular.nodes))
