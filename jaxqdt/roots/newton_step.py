"""Newton's step towards a root, and the root's derivative in the whole potential, from one propagation.

The log-derivative is carried from the wall to r_max and kept. A solution F of F'' = Q F + source then costs only
products of matrices with vectors. The overlap h = source . F has a pole at each level, and

    dh = sum over nodes of F dQ F, plus a term from the boundary at r_max.

So the step to the level is h over the expectation value of dQ along the line searched, and the level's derivative in
any parameter is the ratio of two expectation values. With an incoming wave for a source, the same holds for tan(delta).

That is the `integral` of every other derivative, with G = F. A fit needs it at each step, so it is part of the step:
the gradient of seven poles is then about 30 times as quick as by following them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxqdt._runtime.linalg import Stack, invert, linear_recurrence, multiply
from jaxqdt.solver.matching.mqdt import Outside
from jaxqdt.solver.matching.rmatrix import Match, add_tail, reference_functions, row_size
from jaxqdt.solver.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.solver.propagation.log_derivative import Chain, from_wall
from jaxqdt.solver.propagation.numerov import Solutions, Steps, Transfer, numerov_step
from jaxqdt.solver.propagation.outward import off_diagonal_couplings, steps_in_channels
from jaxqdt.solver.propagation.tail import Boundary, FarChannel, Tail, boundary, free_waves
from jaxqdt.solver.propagation.variation import (
    AtNodes,
    Edges,
    as_columns,
    at_every_node,
    integral,
    of_whole_waves,
)
from jaxqdt.solver.propagation.wronskian import FASTEST_DECAY, diagonal_q, starting_pair
from jaxqdt.support.arrays import AnyArray, total

# What is wanted of an open entrance: no sine wave, no cosine wave, or that Re tan(delta) vanishes.
POLE, ZERO, TANGENT = 0, 1, 2
_ITERATIONS = 3  # each shrinks the share of another level by the ratio of the two distances
_NUDGE = 1e-5  # of kappa^2, for the boundary's slope


class Job(NamedTuple):
    """One point, with all that is needed to propagate it."""

    whole: Outside  # from the wall to r_max
    tail: Tail
    channels: Channels
    point: Point
    direction: Point  # the derivative of the point along the line searched
    goal: Int[AnyArray, ""]


class Gradient(NamedTuple):
    """The derivative of a root in all that can depend on the parameters."""

    nodes: Float[Array, "node t"]
    tail: Float[Array, "point t"]
    point: Point
    couplings: Float[Array, "t basis basis"] | None  # None unless they depend on the parameters


class Step(NamedTuple):
    step: Complex[Array, ""]  # to the root, which is complex if its level decays
    gradient: Gradient  # of the real part of the root; for TANGENT, of Re tan(delta)
    slope: Float[Array, ""]  # for TANGENT, that of Re tan(delta) along the line
    tangent: Float[Array, ""]  # for TANGENT, Re tan(delta)
    levels_below: Float[Array, ""]  # if nothing decays
    level: Float[Array, ""]  # the mean of the counts on the two sides of the root
    resolved: Bool[Array, ""]


class _Solution(NamedTuple):
    values: Complex[Array, "block channel"]  # at the start of each block
    slopes: Complex[Array, "block channel"]
    at_edge: Complex[Array, "twice_channels"]  # the values at r_max, and the slopes less Y times them
    overlap: Complex[Array, ""]


def root_step(job: Job, *, coupled_tail: bool, moving_terms: bool) -> Step:
    whole, tail, channels, point, direction, goal = job
    is_open, q = point.kappa2 <= 0, diagonal_q(whole.zone, channels, point)
    transfer, steps = _transfer(whole.zone, channels, point, q)
    regular = from_wall(transfer)

    nudge = _NUDGE * point.kappa2
    nudged = point.kappa2 + np.array([[0], [-1], [1]]) * nudge
    matches = jax.vmap(lambda kappa2: _match(job, regular, kappa2, coupled_tail))(nudged)
    conditions = _conditions(jax.tree.map(lambda leaf: leaf[0], matches), is_open, channels.entrance, goal)

    # A channel is empty where its decay is capped, and an exit has no norm, so neither is driven.
    is_alive = q[:-2] < FASTEST_DECAY**2
    metric = (is_alive * whole.zone.energy[:-2, None])[:-1:BLOCK] * direction.kappa2 * (~is_open | channels.entrance)
    incoming = channels.entrance * (goal == TANGENT) / matches.size[0]
    solution = _solve(regular, transfer, conditions, incoming, metric * (goal != TANGENT))
    waves = at_every_node(steps, Edges(*(as_columns(part[..., None], q.dtype) for part in solution[:2])))

    (sines, _, _), (cosines, _, _) = coefficients = [(part * solution.at_edge).sum(axis=-1) for part in matches[:2]]
    sine_changes, cosine_changes = (part[2] - part[1] for part in coefficients)
    at_boundary = (cosines * sine_changes - sines * cosine_changes) / (2 * jnp.where(nudge == 0, 1.0, nudge))
    beyond = _beyond(tail, channels, point, solution, sines * (goal != POLE), cosines)
    change = _expectation(job, waves * is_alive[1:].T, beyond, at_boundary, moving_terms)
    slope = total((own * part).sum() for own, part in zip(change.point, direction, strict=True))

    tangent, is_tangent = (cosines * channels.entrance).sum().real, goal == TANGENT
    divisor = jnp.where(is_tangent | (slope == 0), 1.0, slope)
    step = jnp.where(is_tangent, tangent / jnp.where(slope.real == 0, 1.0, slope.real), solution.overlap / divisor)
    # This product is congruent to Y less the log-derivative that is wanted, so its negative pivots count levels.
    on_values, on_slopes = jnp.split(conditions.real, 2, axis=1)
    count = regular.nodes + invert(multiply(on_values, on_slopes.T)).sign_changes
    return Step(
        step=jnp.where(slope == 0, jnp.nan, step),
        gradient=jax.tree.map(lambda part: -(part / divisor).real, change),
        slope=-slope.real,
        tangent=tangent,
        levels_below=count,
        level=count - jnp.sign(solution.overlap.real) / 2,
        resolved=q.min() > -((jnp.pi / BLOCK) ** 2),
    )


def _transfer(zone: Zone, channels: Channels, point: Point, q: Float[Array, "node channel"]) -> tuple[Transfer, Steps]:
    """As `transfer_in_channels`, but Numerov's matrix at each step is kept for the wave."""
    stack, steps = Stack(len(channels.l)), steps_in_channels(zone.radial, off_diagonal_couplings(channels, point), q)

    def step(solutions: Solutions, node: tuple) -> tuple[Solutions, Array]:
        matrix = steps.matrix_at(*node)
        return numerov_step(solutions, partial(stack.product, matrix)), matrix

    start = stack.unit_solutions(len(q) // BLOCK)
    (values, slopes), matrices = jax.lax.scan(step, start, steps.nodes)
    return (stack.blocks_first(values), stack.blocks_first(slopes)), Steps(lambda kept: kept, (matrices,))


def _match(job: Job, regular: Chain, kappa2: Float[Array, "channel"], coupled_tail: bool) -> Match:
    """The matrices (channel, 2 channel) from `_Solution.at_edge` to F = s A + c B."""
    channels, point, is_open = job.channels, job.point._replace(kappa2=kappa2), kappa2 <= 0
    far = _far(job.tail, channels, point, coupled_tail)
    last_nodes = Zone(*(part[-5:] for part in job.whole.zone))
    pair = starting_pair(far, job.whole.edge, diagonal_q(last_nodes, channels, point), is_open)
    (s, s_slope), (c, c_slope) = (part[..., None] for part in reference_functions(*pair, is_open))
    unit = np.eye(len(kappa2))
    values, slopes = np.hstack([unit, 0 * unit]), jnp.hstack([regular.log_derivative, unit])
    size = jnp.where(channels.entrance & (job.goal == ZERO), row_size(*pair[::-1], is_open), row_size(*pair, is_open))
    return add_tail(Match(c * slopes - c_slope * values, s_slope * values - s * slopes, size), far, channels.entrance)


def _far(tail: Tail, channels: Channels, point: Point, coupled: bool) -> Boundary:
    couplings, entrance = channels.asymptotic(point), channels.entrance.argmax()
    own = FarChannel(point.kappa2, channels.l, jnp.diagonal(couplings, axis1=1, axis2=2).T)
    incoming = FarChannel(point.kappa2[entrance], channels.l[entrance], (couplings[:, entrance] * ~channels.entrance).T)
    return jax.vmap(boundary, (None, 0, FarChannel(None, None, 0) if coupled else None), -1)(
        tail, own, incoming if coupled else None
    )


def _conditions(
    matched: Match, is_open: Array, entrance: Array, goal: Array
) -> Complex[Array, "channel twice_channels"]:
    """What must vanish at r_max: growth in a closed channel, inflow in an exit, and A or B in the entrance."""
    of_sine = jnp.where(is_open & entrance & (goal == ZERO), 0.0, 1.0)
    of_cosine = jnp.where(is_open, jnp.where(entrance, 1 - of_sine, 1j), 1.0)
    return (of_sine[:, None] * matched.a - of_cosine[:, None] * matched.b) / matched.size[:, None]


def _solve(regular: Chain, transfer: Transfer, conditions: Array, incoming: Array, metric: Array) -> _Solution:
    """Inverse iteration, with sources at the blocks' edges. Its metric singles out the root nearest along the line."""
    blocks, size = metric.shape
    inverse = invert(conditions[:, :size], True).matrix

    def apply(matrix: Array, vector: Array) -> Array:
        return (matrix * vector).sum(axis=-1)

    def iterate(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        sources = (metric * state[0]).ravel()
        largest = jax.lax.stop_gradient(sources[jnp.abs(sources).argmax()])
        sources = (sources / jnp.where(largest == 0, 1.0, largest)).reshape(blocks, size)
        at_ends = linear_recurrence(regular.back_steps.swapaxes(1, 2), sources, jnp.zeros(size, complex))
        drive, drives = at_ends[-1], sources.at[1:].add(at_ends[:-1])
        last = apply(inverse, incoming - apply(conditions[:, size:], drive))
        driven = apply(transfer[0][:, :, size:], drives[:, None])
        values = linear_recurrence(regular.back_steps[::-1], -driven[::-1], last)[::-1]
        return (values, drives, jnp.concatenate([last, drive]), (sources * values).sum()), None

    arbitrary = np.sin(np.arange(blocks * size) ** 2.0).reshape(blocks, size) + 0j
    start: tuple[AnyArray, ...] = (arbitrary, arbitrary, np.zeros(2 * size, complex), np.complex128(0))
    values, drives, at_edge, overlap = jax.lax.scan(iterate, start, length=_ITERATIONS)[0]
    return _Solution(values, apply(regular.at_starts, values[:, None]) + drives, at_edge, overlap)


def _beyond(
    tail: Tail, channels: Channels, point: Point, solution: _Solution, sines: Array, cosines: Array
) -> Complex[Array, "channel point"]:
    """The wave outside r_max. Exit waves oscillate there, and add nothing."""
    s, c = free_waves(tail.r[1:], tail.r[0], point.kappa2[:, None], channels.l[:, None], len(tail.orders) - 1)
    incoming = channels.entrance[:, None] * (s * sines[:, None] + c * cosines[:, None])
    return jnp.where(point.kappa2[:, None] <= 0, incoming, c)


def _expectation(job: Job, waves: AtNodes, beyond: Array, at_boundary: Array, moving_terms: bool) -> Gradient:
    """The derivative of the integral of F^T Q F in each sample of the potential, in the point and in the couplings."""
    zone, dtype = job.whole.zone, waves.dtype
    at_r_max = jax.lax.complex(*waves[..., -1:]) * jnp.sqrt(job.whole.edge.spacing)
    beyond = jnp.where(job.point.kappa2[:, None] <= 0, beyond, beyond * at_r_max)
    everywhere = jnp.concatenate([waves, jnp.stack([beyond.real, beyond.imag])], axis=-1)
    share = np.append(np.ones(waves.shape[-1] - 1), 0.5)  # the tail takes over in the middle of the last node's cell
    energy = jnp.pad(zone.energy[1:-2], (0, beyond.shape[1]))  # the boundary's term holds the rest

    def in_parts(given: Gradient) -> Float[Array, "2"]:
        channels = job.channels._replace(couplings=given.couplings) if moving_terms else job.channels
        radial = jnp.concatenate([given.nodes[1:-2] * share[:, None], given.tail[1:]])
        matrices = jnp.concatenate([channels.asymptotic(given.point), jnp.diag(given.point.kappa2)[None]])
        products = integral(jnp.column_stack([radial, energy]), matrices, everywhere, everywhere)
        whole = of_whole_waves(products, dtype)[0, 0]
        return jnp.stack([whole.real, whole.imag])

    given = Gradient(zone.radial, job.tail.radial, job.point, job.channels.couplings if moving_terms else None)
    change = jax.tree.map(lambda parts: jax.lax.complex(*parts), jax.jacrev(in_parts)(given))
    return change._replace(point=change.point._replace(kappa2=change.point.kappa2 + at_boundary))
