"""The gradient of one point's scattering in everything that the kernels are handed.

With F = s A + c B beyond r_max, a wave is fixed by what comes in, A - t B. If g comes in for the adjoint wave G, then

    g . dB = -integral of G^T dQ F.

The entrance's B is tan(delta), so its adjoint wave is F itself. A sum of |B|^2 over exits has the one adjoint wave for
which g = 2 B* in those exits, however many they are.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact

from jaxqdt._runtime.compiler import quick_to_compile
from jaxqdt._runtime.linalg import Stack
from jaxqdt.solver.matching.mqdt import (
    Handover,
    InnerSolution,
    Outside,
    OutsideOnSectors,
    as_inner_solution,
    first_pair_of,
    handover_of,
)
from jaxqdt.solver.matching.rmatrix import add_tail, match, match_solutions, scattering_conditions
from jaxqdt.solver.propagation.equations import Channels, Point, Zone
from jaxqdt.solver.propagation.green import Crossings, cross_sectors, crossings_of, uncoupled_solutions
from jaxqdt.solver.propagation.log_derivative import Chain, Matrix, chain
from jaxqdt.solver.propagation.numerov import Solutions, numerov_step, transfer_matrices
from jaxqdt.solver.propagation.outward import (
    from_channels,
    inner_steps,
    off_diagonal_couplings,
    propagate_outward,
    steps_in_channels,
    to_channels,
)
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.propagation.variation import (
    Edges,
    as_columns,
    at_every_edge,
    inner_integral,
    of_whole_waves,
)
from jaxqdt.solver.propagation.wronskian import Pair, diagonal_q, starting_pair, unit_pair
from jaxqdt.support.tangents import holding, movable


class Potential(NamedTuple):
    """All that points share and that can depend on the parameters. The rest of the equations is the grid."""

    inner: Inexact[Array, "node t"]
    outer: Inexact[Array, "node t"]  # beyond r_m, or at the handover to the sectors
    sectors: Float[Array, "sample sector t"] | None
    channels: Channels


class Equations(NamedTuple):
    inner: Zone
    outside: Outside | OutsideOnSectors
    channels: Channels

    @property
    def potential(self) -> Potential:
        inner, outside, channels = self
        if isinstance(outside, Outside):
            return Potential(inner.radial, outside.zone.radial, None, channels)
        return Potential(inner.radial, outside.handover.zone.radial, outside.sectors.radial, channels)


class _OnNodes(NamedTuple):
    radial: Inexact[Array, "node t"]
    couplings: Float[Array, "t channel channel"]
    q: Inexact[Array, "node channel"]

    def carry(self, y: Matrix) -> Chain:
        return chain(y, transfer_matrices(Stack(len(y)), steps_in_channels(*self), self.q.dtype))

    def across(self, starts: Edges) -> Edges:
        """A few waves from the start of every block to its end."""
        stack, (matrix_at, nodes) = Stack(self.q.shape[1]), steps_in_channels(*self)

        def step(waves: Solutions, node: tuple) -> tuple[Solutions, None]:
            return numerov_step(waves, partial(stack.product, matrix_at(*node))), None

        ends, _ = jax.lax.scan(step, starts.stacked(stack), nodes)
        return Edges(*map(stack.blocks_first, ends))


class _OnSectors(NamedTuple):
    crossings: Crossings
    couplings: Float[Array, "term channel channel"]

    def carry(self, y: Matrix) -> Chain:
        return cross_sectors(y, *self)

    def across(self, starts: Edges) -> Edges:
        def cross(sector: Crossings, start: Edges) -> Edges:
            (a, b), _ = sector.apply(self.couplings, (start.values, start.slopes))
            return Edges(*(u[:, None] * a + v[:, None] * b for u, v in sector.transfer))

        return jax.vmap(cross)(self.crossings, starts)


class _OuterZone(NamedTuple):
    entering: Handover | None  # from Numerov's variables to those of the sectors, at r_m
    leaving: Handover | None  # from Numerov's variables to those of the reference functions, at r_max
    between: _OnNodes | _OnSectors
    last_pair: Pair  # the reference functions at r_max


Given = tuple[Potential, Point, Boundary]


def regular_solution(zone: Zone, channels: Channels, point: Point, *, is_weak: bool) -> tuple[Chain, InnerSolution]:
    """The outward propagation, for the gradient and for the value."""
    regular = propagate_outward(zone, channels, point, is_weak=is_weak)
    return regular, as_inner_solution(regular.log_derivative, regular.nodes)


@quick_to_compile
def scattering_gradients(
    equations: Equations,
    exits: Bool[Array, "group channel"],
    point: Point,
    far: Boundary,
    regular: Chain,
    weights: Float[Array, "wave result"],
    *,
    green: bool,
    is_weak: bool,
) -> list[Array]:
    """Of weighted sums of the results, each of which has one adjoint wave. `regular` is the solution inside r_m.

    The results are Re tan(delta), the sum of |B|^2 over each group of exits and, with absorption, Im tan(delta). The
    list follows the `movable` leaves of the potential, the point and its boundary, with a first axis of waves.
    """
    (inner, outside, channels), given = equations, (equations.potential, point, far)
    free = list(map(movable, jax.tree.leaves(given)))
    y, dtype = regular.log_derivative, regular.log_derivative.dtype
    zone, through_zone = jax.vjp(*holding(partial(_outer_zone, outside, green), given, free))
    onward = zone.between.carry(_handed_over(to_channels(y, point), zone.entering))

    # The first wave is F, and the adjoint waves follow.
    last_y = _handed_over(onward.log_derivative, zone.leaving)
    solved = _solved(last_y, zone.last_pair, exits, weights, channels, point, far)
    at_r_max, b, a = (as_columns(part.T, dtype) for part in solved)
    of_f = slice(None, None, len(solved[0]))
    outer = at_every_edge(onward, _handed_back(at_r_max, zone.leaving))
    at_match = from_channels(_handed_back(outer.values[0], zone.entering), point)
    steps, starts = inner_steps(inner, channels, point, is_weak=is_weak), at_every_edge(regular, at_match).starts

    def integrals(moving: tuple[Given, _OuterZone]) -> Float[Array, "wave"]:
        """Beyond r_m each share is the Wronskian of G with the change of F, which is the same integral."""
        (potential, point, far), zone = moving
        nodes = inner._replace(radial=potential.inner)
        whole = inner_integral(nodes, potential.channels, point, steps=steps, starts=starts, of_f=of_f)
        whole += outer.values[0].T @ _handed_over(to_channels(y, point), zone.entering) @ outer.values[0, :, of_f]
        ends = zone.between.across(Edges(*(part[..., of_f] for part in outer.starts)))
        whole += (outer.values[1:].mT @ ends.slopes - outer.slopes[1:].mT @ ends.values).sum(axis=0)
        # Beyond r_max, B and A stand in for a value and a slope.
        last = at_r_max[:, of_f], _handed_over(onward.log_derivative, zone.leaving) @ at_r_max[:, of_f]
        matched = add_tail(match_solutions(*last, *zone.last_pair, point.is_open), far, channels.entrance)
        whole += b.T @ matched.a - a.T @ matched.b
        return -of_whole_waves(whole, dtype)[1:, 0].real

    # The outer zone was needed for the waves already, so the chain rule goes through it by hand.
    in_zone, tree = jax.tree.flatten(zone)
    _, pull_back = jax.vjp(*holding(integrals, (given, zone), free + [True] * len(in_zone)))

    def gradient(of_wave: Float[Array, "wave"]) -> list[Array]:
        (both,) = pull_back(of_wave)
        (indirect,) = through_zone(jax.tree.unflatten(tree, both[sum(free) :]))
        return [one + other for one, other in zip(both[: sum(free)], indirect, strict=True)]

    return jax.lax.map(gradient, jnp.eye(len(weights)))  # side by side they would overflow a core's cache


def _outer_zone(outside: Outside | OutsideOnSectors, green: bool, given: Given) -> _OuterZone:
    """Channels that the values leave behind on the sectors are carried all the way here."""
    potential, point, far = given
    channels = potential.channels
    if isinstance(outside, Outside):
        nodes = _with_radial(outside, potential.outer)
        q, couplings = diagonal_q(nodes.zone, channels, point), green * off_diagonal_couplings(channels, point)
        leaving = handover_of(nodes, channels, point) if green else None
        pair = starting_pair(far, nodes.edge, q, point.is_open)
        return _OuterZone(None, leaving, _OnNodes(potential.outer, couplings, q), pair)
    nodes = _with_radial(outside.handover, potential.outer)
    sectors = outside.sectors._replace(radial=potential.sectors)
    uncoupled = uncoupled_solutions(sectors, channels, point, first_pair_of(nodes, channels, point))
    crossings = _OnSectors(*crossings_of(sectors, channels, point, uncoupled))
    return _OuterZone(handover_of(nodes, channels, point), None, crossings, unit_pair(far, point.is_open))


def _with_radial(nodes: Outside, radial: Inexact[Array, "node t"]) -> Outside:
    return nodes._replace(zone=nodes.zone._replace(radial=radial))


def _handed_over(y: Matrix, handover: Handover | None) -> Matrix:
    return y if handover is None else handover.outward(y)


def _handed_back(values: Inexact[Array, "channel column"], handover: Handover | None) -> Array:
    return values if handover is None else handover.shrink @ values


def _solved(
    y: Matrix, pair: Pair, exits: Array, weights: Array, channels: Channels, point: Point, far: Boundary
) -> tuple[Complex[Array, "wave channel"], ...]:
    """From Y at r_max: each wave's value there, its B and its A."""
    matched = add_tail(match(y, *pair, point.is_open), far, channels.entrance)
    conditions = scattering_conditions(point.is_open, channels.entrance)
    solutions, _ = matched.solve(conditions)
    entrance = channels.entrance[:, None]
    outflow = matched.b_of(solutions @ entrance, entrance)[:, 0] * point.is_open
    rows = [channels.entrance[None], 2 * exits * outflow.conj()]
    of_results = jnp.concatenate(rows + [-1j * channels.entrance[None]] * channels.traits.is_lossy)
    incoming = jnp.concatenate([of_results[:1], weights @ of_results])
    values = incoming @ solutions.T
    b = values @ matched.b.T
    return values, b, incoming + conditions * b  # under a barrier, the rows of A itself would cancel almost wholly
