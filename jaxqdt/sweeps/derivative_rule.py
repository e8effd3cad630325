"""Derivatives of points that are propagated one by one, from the integral of G^T dQ F.

The values come from the ordinary kernels. One more kernel gives each point's gradient in all that those were handed, so
the rule itself is a sum of products, and serves forward and reverse mode in any argument. A higher derivative
differentiates that kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from jaxqdt._runtime.batching import map_points
from jaxqdt.solver.adjoint import Equations, scattering_gradients
from jaxqdt.solver.propagation.equations import BLOCK, Point, Zone
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.variation import movable
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.flagging import spoilt
from jaxqdt.support.tracing import settle
from jaxqdt.sweeps.probabilities import Probabilities, is_elastic

_MOST_GRADIENT_BYTES = 1 << 30  # past this, plain autodiff takes over, which can recompute what it does not store
_MOST_RESULTS = 4  # tan(delta) in two parts, the loss and the change of wave

Handed = tuple[Equations, Point, Boundary]  # the last two have a leading axis of points


class _Request(NamedTuple):
    gradients: Callable[[Handed], tuple[list, list]]  # with axes (point, result) in front of each point's arrays
    has_exits: tuple[bool, bool]  # of other states, and of other waves of the entrance's state


def rule_serves(solver: Solver, points: int) -> bool:
    """The cross-check keeps plain autodiff, so that it checks the rule too."""
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves((solver.sampled, solver.channels)))
    return solver.is_mqdt and 8 * _MOST_RESULTS * numbers * points <= _MOST_GRADIENT_BYTES


def with_derivatives(
    found: Probabilities,
    solver: Solver,
    field: Float[AnyArray, "point"],
    energy: Float[AnyArray, "point"],
    exits: np.ndarray,
) -> Probabilities:
    """`found` was worked out from the same numbers as the other arguments hold, but without their derivatives."""
    elastic = is_elastic(solver, exits)
    groups = np.array([np.isin(np.arange(solver.size), exits[kind]) for kind in (~elastic, elastic)])
    has_exits = bool(groups[0].any()), bool(groups[1].any())
    cost = solver.cost(2 * len(solver.nodes.r) // BLOCK, 1, "differentiating")
    options = {"green": solver.grid.green, "is_weak": solver.expands_numerov_matrix, "in_turn": solver.steps_in_turn}

    def gradients(handed: Handed) -> tuple[list, list]:
        return map_points(scattering_gradients, (handed[0], groups[np.array(has_exits)]), handed[1:], cost, **options)

    points = solver.points(field, energy)
    handed = _equations(solver), points, solver.far(points, coupled=solver.grid.green)
    return Probabilities._make((*_attached(_Request(gradients, has_exits), found, handed), *found[-2:]))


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
    gradients = request.gradients(settle(handed))

    def moving(gradients: list[AnyArray], arrays: Any, changes: Any) -> list[tuple[AnyArray, AnyArray]]:
        each = zip(jax.tree.leaves(arrays), jax.tree.leaves(changes), strict=True)
        pairs = zip(gradients, (change for array, change in each if movable(array)), strict=True)
        return [pair for pair in pairs if not isinstance(pair[1], SymbolicZero)]

    changes = tangents[1]
    shared = moving(gradients[0], handed[0].potential, changes[0].potential)
    own = moving(gradients[1], handed[1:], changes[1:])
    return values, _changes(values, found.ok, shared, own, request.has_exits)


@partial(jax.jit, static_argnums=4)
def _changes(
    values: tuple[AnyArray, ...],
    ok: Bool[AnyArray, "point"],
    shared: list[tuple[AnyArray, AnyArray]],
    own: list[tuple[AnyArray, AnyArray]],
    has_exits: tuple[bool, bool],
) -> tuple[AnyArray, ...]:
    """From pairs of a gradient and a change. A point that failed must not put its NaN into the others' derivatives."""

    def cleared(array: AnyArray) -> AnyArray:
        return jnp.where(ok.reshape(-1, *[1] * (array.ndim - 1)), array, 0)

    pairs = [*shared, *((gradient, change[:, None]) for gradient, change in own)]
    terms = ((cleared(gradient) * change).real.sum(axis=tuple(range(2, gradient.ndim))) for gradient, change in pairs)
    d_real, *rest = jnp.asarray(sum(terms)).T
    d_outflows = [rest.pop(0) if has else 0 * d_real for has in has_exits]
    d_imaginary = rest[0] if rest else sum(d_outflows)
    d_outflows.append(d_imaginary - sum(d_outflows))  # by the optical theorem, this much more is absorbed

    # Each probability is its share of Im tan(delta), times the flux 4 / |1 - i tan(delta)|^2.
    tan_delta, *probabilities = map(cleared, values)
    flux = 4 / (tan_delta.real**2 + (1 + tan_delta.imag) ** 2)
    d_log_flux = -flux / 2 * (tan_delta.real * d_real + (1 + tan_delta.imag) * d_imaginary)
    d_probabilities = (flux * d + whole * d_log_flux for d, whole in zip(d_outflows, probabilities, strict=True))
    return tuple(spoilt(change, ok) for change in (d_real + 1j * d_imaginary, *d_probabilities))
