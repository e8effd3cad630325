"""The rule behind every derivative: a small change dQ moves a result by the integral of G^T dQ F over r.

F and G both solve the coupled equations, and are held fixed while the integral is differentiated in Q.

    Y(r_m)           F = G are the regular solutions that end as the identity      `log_derivative_at_match`
    tan(delta)       F is the scattered wave, and the adjoint wave G picks a result  `solver.adjoint`
    a fit's roots    F = G is the level, and its shift is a ratio of two integrals   `roots.newton_step`

Every set of waves is a matrix with one column for each. If Q is real, a complex wave takes two real columns.
"""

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
from jaxqdt.support.tangents import change_of

# z = u + b / 12 - T b / 480 - (second difference of b / 240 - 103 T b / 120960), where b = T u.
_FROM_NUMEROV, _DIFFERENCED = (1 / 12, -1 / 480), (-1 / 240, 103 / 120960)
_ONE_WAVE = 2  # columns

AtNodes = Inexact[Array, "column node channel"]  # from the second node to the third last


class Terms(NamedTuple):
    """The part of Q that can change, at the nodes of the waves: weights . matrices, plus each channel's own."""

    weights: Inexact[Array, "node term"]
    matrices: Inexact[Array, "term channel channel"]
    own: Inexact[Array, "node channel"] | None = None


def integral(q: Terms, g: AtNodes, f: AtNodes) -> Inexact[Array, "g f"]:
    """Of G^T Q F. The waves and Q are in units of the step, so it is a plain sum."""
    if len(f) <= _ONE_WAVE:  # forming Q at every node would cost more than applying each term
        applied = (q.weights[..., None] * jnp.einsum("fnj,tij->fnti", f, q.matrices)).sum(axis=2)
    else:
        applied = jnp.einsum("nij,fnj->fni", jnp.tensordot(q.weights, q.matrices, 1), f)
    if q.own is not None:
        applied += q.own * f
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
    in_order = (2, 3, 0, 1) if stack.blocks_last else (3, 1, 0, 2)
    near, differenced = (part.transpose(in_order).reshape(columns, -1, size) for part in parts)

    def past_an_end(matrix: Matrix, slopes: Inexact[Array, "channel column"]) -> Inexact[Array, "column 1 channel"]:
        """The difference there, as if T were constant. That makes the sum end as Numerov's recurrence does."""
        return (matrix @ (_DIFFERENCED[0] * slopes + _DIFFERENCED[1] * matrix @ slopes)).T[:, None]

    first = past_an_end(matrices[0, 0], starts.slopes[0])
    last = past_an_end(matrices[-1, -1], stack.blocks_first(last_slopes)[-1])
    return near + jnp.diff(jnp.concatenate([first, jnp.diff(differenced, axis=1), last], axis=1), axis=1)


def as_columns(waves: Complex[Array, "*each wave"], dtype: jnp.dtype) -> Inexact[Array, "*each column"]:
    """For a Q of this type. If it is real, the real parts of all the waves come first."""
    return waves if dtype.kind == "c" else jnp.concatenate([waves.real, waves.imag], axis=-1)


def of_whole_waves(products: Inexact[Array, "g f"], dtype: jnp.dtype) -> Complex[Array, "wave wave"]:
    """Products of the complex waves themselves, from those of their columns."""
    if dtype.kind == "c":
        return products
    (rr, ri), (ir, ii) = (jnp.split(rows, 2, axis=1) for rows in jnp.split(products, 2))
    return jax.lax.complex(rr - ii, ri + ir)


class InnerWaves(NamedTuple):
    """Regular solutions inside r_m, in the basis of `inner_terms`."""

    at_r_min: Inexact[Array, "column basis"]
    at_nodes: AtNodes

    @classmethod
    def ending_on(cls, at_match: Inexact[Array, "basis column"], regular: Chain, steps: Steps) -> "InnerWaves":
        edges = at_every_edge(regular, at_match)
        return cls(edges.values[0].T, at_every_node(steps, edges.starts))


def inner_integral(
    zone: Zone, channels: Channels, point: Point, *, g: InnerWaves, f: InnerWaves
) -> Inexact[Array, "g f"]:
    """Its change is that of G^T Y F at r_m. A wall that moves or absorbs adds a term at r_min."""
    _, matrices, thresholds = inner_terms(zone, channels, point)
    weights = jnp.column_stack([zone.radial, zone.energy])[1:-2]
    inside = integral(Terms(weights, jnp.concatenate([matrices[:-2], thresholds[None]])), g.at_nodes, f.at_nodes)
    if channels.inner is None:
        return inside
    return inside + g.at_r_min @ first_log_derivative(zone, channels, point) @ f.at_r_min.T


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
    waves = InnerWaves.ending_on(unit, regular, inner_steps(*primals, is_weak=is_weak))
    change = change_of(lambda given: inner_integral(*given, g=waves, f=waves), primals, tangents)
    return regular[:2], (change, jnp.zeros_like(regular.nodes))
