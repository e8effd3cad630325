"""Derivatives of points that are propagated one by one, from the integral of G^T dQ F.

The values come from the ordinary kernels. One more kernel gives each point's gradient in all that those were handed, so
it serves every argument. Reverse mode needs one adjoint wave for a point, and forward mode one for each of its results.
A higher derivative differentiates that kernel.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxqdt._runtime.batching import map_points
from jaxqdt._runtime.linear_maps import linear_map
from jaxqdt.solver.adjoint import Equations, regular_solution, scattering_gradients
from jaxqdt.solver.matching.mqdt import InnerSolution
from jaxqdt.solver.propagation.equations import BLOCK, Channels, Point, Zone
from jaxqdt.solver.propagation.log_derivative import Chain
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, fused, namespace, total
from jaxqdt.support.flagging import spoilt
from jaxqdt.support.tangents import movable, moves
from jaxqdt.support.tracing import is_differentiated_at_once, is_traced, untraced
from jaxqdt.sweeps.probabilities import Probabilities, is_elastic, parts_of, probabilities

_MOST_GRADIENT_BYTES = 1 << 30  # past this, plain autodiff takes over, which can recompute what it does not store
_MOST_RESULTS = 4  # tan(delta) in two parts, the loss and the change of wave

Handed = tuple[Equations, Point, Boundary]  # the last two have a leading axis of points


class _Request(NamedTuple):
    # For weights (point, adjoint wave, result), the gradients with axes (point, adjoint wave) in front.
    gradients: Callable[[Handed, AnyArray], list]
    has_exits: tuple[bool, bool]  # of other states, and of other waves of the entrance's state


def rule_serves(solver: Solver, points: int) -> bool:
    """The cross-check keeps plain autodiff, so that it checks the rule too."""
    gradients = _MOST_RESULTS * sum(np.size(leaf) for leaf in jax.tree.leaves((solver.sampled, solver.channels)))
    regular = 2 * solver.nodes.inner_blocks * solver.size**2
    return solver.is_mqdt and 8 * (gradients + regular) * points <= _MOST_GRADIENT_BYTES


def with_derivatives(
    solver: Solver, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"], exits: np.ndarray
) -> Probabilities:
    """At each pair of field and energy."""
    points, fixed = solver.points(field, energy), solver.without_derivatives()
    far = solver.far(points, coupled=solver.grid.green)
    at, regular = untraced((field, energy)), None
    if is_differentiated_at_once(solver.system, field, energy) and fixed.table is None:
        regular, inside = _regular(fixed, fixed.inner_zone, fixed.channels, untraced(points))
    else:
        inside = fixed.inside(*at)
    response, elastic = fixed.respond_to(untraced(points), untraced(far), inside), is_elastic(solver, exits)
    with np.errstate(all="ignore"):
        found = probabilities(parts_of(fixed, fixed.as_served(response, *at), exits), elastic)

    groups = np.array([np.isin(np.arange(solver.size), exits[kind]) for kind in (~elastic, elastic)])
    has_exits = bool(groups[0].any()), bool(groups[1].any())
    cost = solver.cost(2 * len(solver.nodes.r) // BLOCK, 1, "differentiating")
    options = {"green": solver.grid.green, "is_weak": solver.expands_numerov_matrix}

    def gradients(handed: Handed, weights: Float[AnyArray, "point wave result"]) -> list:
        (equations, points, far), kept = handed, regular
        if kept is None or is_traced(handed):  # a higher derivative needs its change too
            kept, _ = _regular(fixed, equations.inner, equations.channels, points)
        shared = equations, groups[np.array(has_exits)]
        return map_points(scattering_gradients, shared, (points, far, kept, weights), cost, **options)

    handed = _equations(solver), points, far
    return Probabilities._make((*_attached(_Request(gradients, has_exits), found, handed), *found[-2:]))


def _regular(solver: Solver, zone: Zone, channels: Channels, points: Point) -> tuple[Chain, InnerSolution]:
    cost = solver.cost(solver.nodes.inner_blocks, min(solver.widths[0], 2), "propagating the short range")
    return map_points(regular_solution, (zone, channels), (points,), cost, is_weak=solver.expands_numerov_matrix)


def _equations(solver: Solver) -> Equations:
    if solver.grid.sectors is not None:
        return Equations(solver.inner_zone, solver.outside_on_sectors._replace(dropping=None), solver.channels)
    whole, r_match = solver.whole_grid, BLOCK * solver.nodes.inner_blocks
    outside = whole._replace(zone=Zone(*(part[r_match:] for part in whole.zone)))
    return Equations(solver.inner_zone, outside, solver.channels)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(request: _Request, found: Probabilities, handed: Handed) -> tuple[AnyArray, ...]:
    """tan(delta) and the three probabilities."""
    return found[:-2]


@partial(_attached.defjvp, symbolic_zeros=True)
def _rule(request: _Request, primals: tuple, tangents: tuple) -> tuple[tuple[AnyArray, ...], tuple[AnyArray, ...]]:
    (found, handed), values = primals, _attached(request, *primals)
    arrays, changes = (jax.tree.leaves((each[0].potential, *each[1:])) for each in (handed, tangents[1]))
    moving = [moves(change) for array, change in zip(arrays, changes, strict=True) if movable(array)]
    changes = list(filter(moves, changes))
    shared = sum(map(moves, jax.tree.leaves(tangents[1][0].potential)))
    results = np.eye(1 + sum(request.has_exits) + handed[0].channels.traits.is_lossy)
    each_result = np.broadcast_to(results, (len(found.ok), *results.shape))

    def forward(place: tuple[Handed, AnyArray], changes: list) -> list:
        gradients = list(compress(request.gradients(place[0], each_result), moving))
        return [_along(gradients, place[1], changes, shared)]

    def transposed(place: tuple[Handed, AnyArray], weights: list) -> list:
        # Weights that are not known may be a whole batch, as for a Jacobian, which the results' own waves all serve.
        waves, shares = (each_result, weights[0]) if is_traced(weights) else (weights[0][:, None], np.ones((1, 1)))
        counts = place[1] | (weights[0] != 0).any(axis=1)
        return _weighted(list(compress(request.gradients(place[0], waves), moving)), counts, shares, shared)

    (d_results,) = linear_map(forward, transposed, (handed, found.ok), changes, [each_result[:, 0]])
    return values, _changes(values, found.ok, d_results, request.has_exits)


def _cleared(array: AnyArray, ok: Bool[AnyArray, "point"]) -> AnyArray:
    """A point that failed must not put its NaN into the others' derivatives."""
    return namespace(array, ok).where(ok.reshape(-1, *[1] * (array.ndim - 1)), array, 0)


@fused(3)
def _along(gradients: list, ok: Bool[AnyArray, "point"], changes: list, shared: int) -> Float[AnyArray, "point result"]:
    """The first `shared` changes have no axis of points."""
    changes = [*changes[:shared], *(change[:, None] for change in changes[shared:])]
    products = (_cleared(gradient, ok) * change for gradient, change in zip(gradients, changes, strict=True))
    return total(product.real.sum(axis=tuple(range(2, product.ndim))) for product in products)


@fused(3)
def _weighted(
    gradients: list, ok: Bool[AnyArray, "point"], shares: Float[AnyArray, "#point wave"], shared: int
) -> list:
    """The transpose of `_along`."""
    own = [(_cleared(gradient, ok).T * shares.T).T.sum(axis=1) for gradient in gradients]
    return [*(gradient.sum(axis=0) for gradient in own[:shared]), *own[shared:]]


@partial(jax.jit, static_argnums=3)
def _changes(
    values: tuple[AnyArray, ...],
    ok: Bool[AnyArray, "point"],
    d_results: Float[AnyArray, "point result"],
    has_exits: tuple[bool, bool],
) -> tuple[AnyArray, ...]:
    d_real, *rest = d_results.T
    d_outflows = [rest.pop(0) if has else 0 * d_real for has in has_exits]
    d_imaginary = rest[0] if rest else sum(d_outflows)
    d_outflows.append(d_imaginary - sum(d_outflows))  # by the optical theorem, this much more is absorbed

    # Each probability is its share of Im tan(delta), times the flux 4 / |1 - i tan(delta)|^2.
    tan_delta, *probabilities = (_cleared(value, ok) for value in values)
    flux = 4 / (tan_delta.real**2 + (1 + tan_delta.imag) ** 2)
    d_log_flux = -flux / 2 * (tan_delta.real * d_real + (1 + tan_delta.imag) * d_imaginary)
    d_probabilities = (flux * d + whole * d_log_flux for d, whole in zip(d_outflows, probabilities, strict=True))
    return tuple(spoilt(change, ok) for change in (d_real + 1j * d_imaginary, *d_probabilities))
